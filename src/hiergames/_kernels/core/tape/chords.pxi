# Solves neighbouring lanes of a nonlinear network abreast, for as long as one active set holds.
#
# They take Newton steps on shared factors (the chord method), from a parabola through the lanes
# before. Each is accepted by the residual of its own map. The first that is not is solved alone.

cdef extern from "mcp/network/chords.h" nogil:
    ctypedef struct hg_system:
        const double* scalars
        const double* lanes
        size_t stride
        const int32_t* row_start
        const int32_t* column
        const int32_t* entries
        const int32_t* source
        const int32_t* b
    void hg_expect_writes(const double* first, int count) noexcept
    int hg_linear_abreast(
        int level, int count, int arity, const int32_t* source, const double* real,
        const double* given, double* out,
    ) noexcept
    int hg_step_abreast(
        int level, const hg_factors* f, int n, const int32_t* where, const double* F, double* work,
        double* step,
    ) noexcept
    int hg_add_abreast(int level, const hg_factors* f, const double* step, double* x) noexcept
    int hg_move_abreast(
        int level, const hg_factors* f, int n, const double* step, const double* lower,
        const double* upper, const double* unit, double rounding, double* z, double* out,
    ) noexcept
    int hg_least_abreast(int level, int n, int count, const double* z, double* out) noexcept
    int hg_judge_abreast(
        int level, int n, const int32_t* holds, const int32_t* where, const double* F,
        const double* weight, double* out,
    ) noexcept
    int hg_residual_abreast(
        int level, bint transpose, const hg_columns* a, const hg_system* system,
        const int32_t* holds, const double* scales, double* x, double* residual, double* out,
    ) noexcept
    int hg_pull_abreast(
        int level, const hg_factors* f, double* b, double* work, double* x
    ) noexcept
    int hg_mix_abreast(
        int level, const hg_factors* f, int n, const int* sources, const double* weights,
        const double* box, double* x,
    ) noexcept


cdef enum:
    CHORD_STEPS = 10  # By then a lane is sooner solved alone.
    CHORD_USUAL_STEPS = 4  # After more, new factors save the next few groups what they cost.
    CHORD_FEWEST = 2  # Lanes that repay the factors which a run abreast begins with.
    CHORD_PIVOTS = 4  # More since the last lane, and the next will hardly be on this active set.
    CHORD_LOOKAHEAD = 16  # Registers lie too far apart for the processor to fetch them early.
    # A parabola magnifies the errors of its points. Evenly spaced ones have weights below 20.
    CHORD_MOST_WEIGHT = 1000
    # A held row's error is a sum of free rows' along a route. One this much larger is its own.
    CHORD_OWN_ERROR = 1000


cdef inline bint is_unread(const int32_t* targets, int k, int count) noexcept nogil:
    """Results that nothing reads share a register. This tells most of them."""
    return k + 1 < count and targets[k] == targets[k + 1]


cdef void chord_predict(
    const Network* t, const hg_factors* f, const double* known, const double* keys,
    const double* box, double* x
) noexcept nogil:
    """Replace the solutions in x, whose keys are `known`, by guesses for `keys`."""
    cdef int sources[3]
    cdef double weights[2 * ABREAST]
    cdef int k
    sources[0], sources[1], sources[2] = 0, ABREAST // 2, ABREAST - 1
    cdef double a = known[0], b = known[sources[1]], c = known[sources[2]], first, second
    for k in range(ABREAST):
        first = (keys[k] - b) / (a - b) * ((keys[k] - c) / (a - c))
        second = (keys[k] - a) / (b - a) * ((keys[k] - c) / (b - c))
        if not fabs(first) + fabs(second) <= CHORD_MOST_WEIGHT:
            first = second = 0
        weights[k], weights[ABREAST + k] = first, second
    hg_mix_abreast(t.simd, f, t.n, sources, weights, box, x)


cdef void chord_map(const Worker* w, int simd) noexcept nogil:
    """As `block_map`, on the registers of `w.group_locals`."""
    cdef const Instruction* ins
    cdef const int32_t* source
    cdef const double* r = w.group_locals
    cdef double* out
    cdef double arguments[4]
    cdef int i, k, j, lane
    for i in range(w.block.body_begin, w.block.body_end):
        ins = w.program.instructions + i
        source = w.program.operands + ins.operands
        out = w.group_locals + ABREAST * <size_t>ins.target
        if ins.op == OP_LINEAR:
            hg_linear_abreast(
                simd, ins.count, ins.arity, source, w.program.reals + ins.detail[0], r, out)
            continue
        for k in range(ins.count):
            if ins.op == OP_MULTIPLY or ins.op == OP_CHAIN:
                lane_binary(w.kernels, ins.op)(ABREAST, out, r + ABREAST * <size_t>source[0], 1,
                                               r + ABREAST * <size_t>source[1], 1)
            elif ins.op == OP_NORM:
                memset(out, 0, ABREAST * sizeof(double))
                for j in range(ins.arity):
                    for lane in range(ABREAST):
                        out[lane] = hypot(out[lane], r[ABREAST * <size_t>source[j] + lane])
            else:
                for lane in range(ABREAST):
                    for j in range(ins.arity):
                        arguments[j] = r[ABREAST * <size_t>source[j] + lane]
                    out[lane] = operation_value(ins.op, arguments)
            source, out = source + ins.arity, out + ABREAST


cdef bint chord_factor(Mcp* s, const double* values) noexcept nogil:
    """Make the present active set the base, under this matrix. False if it is singular."""
    mcp_load(s, values, False)
    network_copy_matrix(s)
    if s.network.is_factored and s.network.members == 0:
        return s.finite
    return s.finite and network_rebase(s.network) == OK


cdef void chord_weigh_rows(Network* t, const double* z, int count, double* weight) noexcept nogil:
    """One over a sum of terms that each row has at least, in all of the first `count` lanes."""
    cdef double* least = t.room + 2 * t.order
    cdef int j
    hg_least_abreast(t.simd, t.n, count, z, least)
    hg_evaluate_columns(t.simd, False, &t.matrix, t.zeros, least, t.room, weight)
    for j in range(t.n):
        # Terms that overflow give NaN, which no residual passes.
        weight[j] = 1 / (weight[j] + 1e-300) + 0 * weight[j]


cdef int chord_converge(
    const Worker* w, Network* t, const double* box, int count, int* steps
) noexcept nogil:
    """Step from the guesses in `w.group_locals`. Returns how many leading lanes are solved."""
    cdef const int32_t* results = w.program.operands + w.block.results
    cdef double* z = w.group_locals
    cdef size_t size = <size_t>ABREAST * t.order
    cdef double* weight = t.room + t.order
    cdef double moves[2 * ABREAST]
    cdef double errors[2 * ABREAST]
    cdef int k, short, solved = 0, weighed = 0
    chord_map(w, t.simd)
    steps[0] = 0
    while solved < count and steps[0] < CHORD_STEPS:
        steps[0] += 1
        hg_step_abreast(t.simd, &t.factors, t.n, results, z, t.group_room, t.group_room + size)
        hg_move_abreast(t.simd, &t.factors, t.n, t.group_room + size, box, box + t.n, t.unit_z,
                        NETWORK_ROUNDING, z, moves)
        solved = short = 0
        for k in range(count):
            # When the bounds take a good part of a step, it is a pivot that the lane needs.
            if not moves[ABREAST + k] <= NETWORK_CANCELLED + 0.1 * moves[k] < INFINITY:
                count = k
                break
            short += short == k and moves[k] <= NETWORK_SHIFT
        if count == 0:
            break
        chord_map(w, t.simd)
        if short < count and steps[0] < CHORD_STEPS:
            weighed = 0
            continue
        if weighed < short:
            # Short steps leave the terms as they are, so these serve for the steps to come.
            chord_weigh_rows(t, z, short, weight)
            weighed = short
        hg_judge_abreast(t.simd, t.n, t.group_holds, results, z, weight, errors)
        for k in range(short):
            if not errors[ABREAST + k] <= NETWORK_ACCEPTED + CHORD_OWN_ERROR * errors[k]:
                count = k
                break
            solved += (solved == k and errors[k] <= NETWORK_ACCEPTED
                       and errors[ABREAST + k] <= NETWORK_ACCEPTED)
    return solved


cdef inline bint is_range(const int* lanes, int count) noexcept nogil:
    cdef int k
    for k in range(count):
        if lanes[k] != lanes[0] + k:
            return False
    return True


cdef void chord_write_common(
    const Worker* w, const Instruction* ins, const Mcp* s, const int* lanes, int count
) noexcept nogil:
    """What all the lanes of a run share: the z of those held, and the weights."""
    cdef const int32_t* targets = w.program.operands + ins.operands + ins.arity
    cdef const Network* t = s.network
    cdef const int32_t* was_free = t.group_holds + t.n
    cdef int n = t.n, part, j, k, ranged = count * is_range(lanes, count)
    cdef double* out
    cdef double value
    for part in range(ins.count // n):
        for j in range(n):
            k = part * n + j + CHORD_LOOKAHEAD
            if ranged and k < ins.count and (k >= n or not was_free[k]):
                hg_expect_writes(operand_at(w, targets[k]) + lanes[0], ranged)
            if (part == 0 and was_free[j]) or is_unread(targets, part * n + j, ins.count):
                continue
            out = operand_at(w, targets[part * n + j])
            value = s.iterate[j] if part == 0 else <double>(t.group_holds[j] == part - 1)
            for k in range(lanes[0], lanes[0] + ranged):
                out[k] = value
            for k in range(ranged, count):
                out[lanes[k]] = value


cdef void chord_write_free(
    const Worker* w, const int32_t* targets, Mcp* s, const int* lanes, int count
) noexcept nogil:
    """A group's own results. The last also goes to s.iterate, where the next lone lane starts."""
    cdef const hg_factors* f = &s.network.factors
    cdef bint is_whole = count == ABREAST and is_range(lanes, count)
    cdef const double* z
    cdef double* out
    cdef int p, j, k
    for p in range(f.rank):
        j = f.column[min(p + <int>CHORD_LOOKAHEAD, f.rank - 1)]
        if is_whole and j < s.n:
            hg_expect_writes(operand_at(w, targets[j]) + lanes[0], ABREAST)
        j = f.column[p]
        if j >= s.n:
            continue
        z, out = w.group_locals + <size_t>j * ABREAST, operand_at(w, targets[j])
        s.iterate[j] = z[count - 1]
        if is_whole:
            memcpy(out + lanes[0], z, ABREAST * sizeof(double))
        for k in range(0 if is_whole else count):
            out[lanes[k]] = z[k]


cdef int chord_solve(
    Worker* w, const Instruction* ins, Mcp* s, const double* keys, const int* order, int count
) noexcept nogil:
    """Go on from the lane before `order`, which was solved alone on the bounds in `w.scratch`.

    Returns how many of the lanes in `order`, from the first, are solved. If any are, the weights
    of the lone lane are written with theirs.
    """
    cdef Network* t = s.network
    cdef const int32_t* operands = w.program.operands + ins.operands
    cdef const int32_t* results = w.program.operands + w.block.results
    cdef const double* box = w.scratch
    cdef double* z = w.group_locals
    cdef int n = t.n, own = 2 * n + 1, done = 0, solved = ABREAST, steps = 0, size = 0, j, k
    cdef int lanes[ABREAST]
    cdef double known[ABREAST]
    cdef double wanted[ABREAST]
    block_slopes(w, s.trial_values)
    if not (t.is_warm and not t.is_adopted and chord_factor(s, s.trial_values)):
        return 0
    shelf_put(&w.shelf, (order - 1)[0], &t.factors)
    for j in range(n):
        # Sides are read from z itself, so the verdict does not rest on the solver's state.
        t.group_holds[j] = 0 if t.in_base[j] else (
            MCP_LOWER * (s.iterate[j] == box[j]) | MCP_UPPER * (s.iterate[j] == box[n + j]))
        # Kept apart, since a factorisation that fails in mid-run changes `in_base`.
        t.group_holds[n + j] = t.in_base[j]
        if box[j] == box[n + j]:
            t.group_holds[j] = MCP_UPPER if s.F[j] < 0 else MCP_LOWER
        for k in range(ABREAST):
            z[<size_t>j * ABREAST + k] = s.iterate[j]
    while done < count and solved == ABREAST:
        if steps > CHORD_USUAL_STEPS:
            for k in range(w.block.entries):
                s.trial_values[k] = z[<size_t>results[n + k] * ABREAST + ABREAST - 1]
            if not chord_factor(s, s.trial_values):
                break
            shelf_put(&w.shelf, order[done], &t.factors)
        size = min(count - done, <int>ABREAST)
        for k in range(ABREAST):
            lanes[k] = order[done + min(k, size - 1)]
            wanted[k] = keys[lanes[k]]
        for k in range(own, ins.arity):
            group_gather(w, operands[k], lanes, z + <size_t>(n + k - own) * ABREAST)
        if done:
            chord_predict(t, &t.factors, known, wanted, box, z)
        solved = chord_converge(w, t, box, size, &steps)
        if solved:
            chord_write_free(w, operands + ins.arity, s, lanes, solved)
        memcpy(known, wanted, sizeof(known))
        done += solved
    if done:
        chord_write_common(w, ins, s, order - 1, done + 1)
    if solved < size and steps < CHORD_STEPS:
        # The lane that needs a pivot is nearer its solution than the one before it is.
        for j in range(n):
            s.newton[j] = z[<size_t>j * ABREAST + solved]
        if mcp_all_finite(s.newton, n):
            mcp_suggest(s, s.newton)
    return done
