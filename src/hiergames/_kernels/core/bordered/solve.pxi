# Runs an instruction's lanes through bordered.h, a tile at a time.

cdef enum:
    FEWEST_LANES = 6  # A tile costs about as much as this many scalar solves.
    MOST_STRIKES = 2  # After so many poor calls in a row, the rest of the chunk is left alone.
    MOST_EVALUATIONS = 24
    # Beside a pole, steps are tiny though no root is near. The Jacobian gives that away.
    MOST_STEEPENING = 1000000


cdef void tiling_forget(Tiling* t) noexcept nogil:
    cdef int k
    t.cold, t.adopted, t.strikes, t.starts.tiles = UINT32_MAX, 0, 0, 0
    t.starts.known, t.starts.is_ready, t.problem.is_hard = 0, False, True
    for k in range(t.problem.leaf_count):
        if t.problem.leaves[k].owns_reciprocal:
            cell_fill(t.problem.leaves[k].reciprocal, -1)


cdef bint tiling_load_uniform(const Worker* w, Tiling* t, bint is_new) noexcept nogil:
    """Returns whether anything has changed, as it has if the tiling `is_new`."""
    cdef const double* value
    cdef hg_leaf* leaf
    cdef int k
    for k in range(t.uniform_count):
        value = w.scalars + t.sources[k].operand
        if memcmp(value, t.sources[k].cell, sizeof(double)) != 0:
            cell_fill(t.sources[k].cell, value[0])
            is_new = True
    for k in range(t.problem.leaf_count if is_new else 0):
        leaf = t.problem.leaves + k
        leaf.starts_at_zero = (
            tiling_is_uniform(t, leaf.given.lower) and leaf.given.lower[0] == 0)
        leaf.is_uncapped = (
            tiling_is_uniform(t, leaf.given.upper) and leaf.given.upper[0] == INFINITY)
        leaf.is_idle = False
    for k in range(t.problem.node_count if is_new else 0):
        t.problem.nodes[k].is_quiet = False
        layout_runs(t.problem.nodes + k)
    return is_new


cdef inline void tile_read(
    const Tiling* t, double* cell, const double* lanes, int count
) noexcept nogil:
    """A short tile repeats its last lane."""
    cdef int lane
    if count == TILE:
        t.kernels.copy(cell, lanes)
    else:
        for lane in range(TILE):
            cell[lane] = lanes[min(lane, count - 1)]


cdef void tile_point_at_terms(
    const Worker* w, Tiling* t, const Instruction* ins, int first, int count
) noexcept nogil:
    """Have the leaves of an OP_CLIPPED_ROOT read a whole tile's offsets and rates in place."""
    cdef const int32_t* operands = w.program.operands + ins.operands
    cdef double* places[2]
    cdef int j, k, field
    for j in range(t.size):
        for k in range(2):
            field = 2 + 5 * j + k
            if operands[field] < 0 and count == TILE:
                places[k] = operand_at(w, operands[field]) + first
            else:
                places[k] = <double*>t.inputs[field]
        t.problem.leaves[j].offset, t.problem.leaves[j].links.rate = places[0], places[1]


cdef void tile_check(Tiling* t, bint is_new) noexcept nogil:
    """Check the bounds and divide the leaves' rows, unless that still stands."""
    cdef const hg_given* given
    cdef int j
    if is_new or t.has_varying_bounds:
        t.crossed = 0
        for j in range(t.size):
            given = member_given(t.members + j)
            t.crossed |= t.kernels.crossed(given.lower, given.upper)
    if (is_new or t.has_varying_matrix) and not t.problem.is_nonlinear:
        t.flat = t.kernels.divide_rows(&t.problem)


cdef void tile_restart_hubs(Tiling* t, uint32_t lanes) noexcept nogil:
    cdef hg_hub* hub
    cdef int k, lane
    for k in range(t.order - t.problem.leaf_count if lanes else 0):
        hub = t.problem.nodes.hubs + k
        for lane in range(TILE):
            if (lanes >> lane) & 1:
                hub.value[lane], hub.guess[lane] = 0, 1


cdef void tile_evaluate(const Worker* w, Tiling* t, const Block* block) noexcept nogil:
    """Run a nonlinear map's body on cells."""
    cdef const Instruction* ins
    cdef const int32_t* source
    cdef double* out
    cdef const double* arguments[4]
    cdef int k, item, j
    cdef bint is_same
    t.evaluations += 1
    for k in range(block.body_begin, block.body_end):
        ins = w.program.instructions + k
        source, out = w.program.operands + ins.operands, t.cells + <size_t>ins.target * TILE
        if ins.op == OP_LINEAR:
            t.kernels.linear_run(
                ins.count, ins.arity, source, w.program.reals + ins.detail[0], t.cells, out)
            continue
        if ins.op == OP_MULTIPLY or ins.op == OP_CHAIN:
            t.kernels.product_run(ins.count, ins.op == OP_CHAIN, source, t.cells, out)
            continue
        for item in range(ins.count):
            if ins.op == OP_NORM:
                cell_fill(out, 0)
                for j in range(ins.arity * TILE):
                    out[j % TILE] = hypot(
                        out[j % TILE], t.cells[<size_t>source[j // TILE] * TILE + j % TILE])
            else:
                for j in range(ins.arity):
                    arguments[j] = t.cells + <size_t>source[j] * TILE
                # Whole and half powers are faster if the exponent is known to be the same.
                is_same = ins.op == OP_POWER and memcmp(
                    arguments[1], arguments[1] + 1, (TILE - 1) * sizeof(double)) == 0
                vector_operation(
                    w.kernels, ins.op, ins.arity, arguments, 1 if is_same else 15, TILE, out)
            source, out = source + ins.arity, out + TILE


cdef uint32_t tile_begin_newton(
    const Worker* w, Tiling* t, const Block* block, uint32_t cold
) noexcept nogil:
    """Linearise at the start. Returns the lanes in which the map is undefined there."""
    cdef int j
    for j in range(t.size):
        t.kernels.begin(member_given(t.members + j), cold)
    tile_evaluate(w, t, block)
    return t.kernels.prepare(&t.problem)


cdef inline void tile_steepness(
    const Worker* w, const Tiling* t, const Block* block, double* out
) noexcept nogil:
    t.kernels.total_size(block.entries, w.program.operands + block.results + t.size, t.cells, out)


cdef uint32_t tile_newton(
    const Worker* w, Tiling* t, const Block* block, uint32_t cold
) noexcept nogil:
    """Josephy's method: each step solves the linearised problem. Returns the lanes unsolved."""
    cdef double retreat[TILE]
    cdef double steepness[TILE]
    cdef uint32_t undefined = tile_begin_newton(w, t, block, cold), before = 0
    cdef uint32_t failed, doubt, moving = 0
    cdef int turn, lane
    if undefined & ~(cold | t.crossed):
        undefined = tile_begin_newton(w, t, block, undefined)
    failed, undefined = undefined | t.crossed, 0
    if t.cold:
        tile_steepness(w, t, block, t.steepness)
    for turn in range(MOST_EVALUATIONS):
        if turn:
            tile_evaluate(w, t, block)
            undefined = t.kernels.prepare(&t.problem) & ~failed
        doubt = t.kernels.solve(&t.problem, failed | undefined)
        failed |= doubt & ~undefined
        for lane in range(TILE if undefined else 0):
            # A map is often undefined on a bound alone, so the first retreat is short.
            retreat[lane] = (0.5 if (before >> lane) & 1 else 0.1) * ((undefined >> lane) & 1)
        moving = undefined | t.kernels.advance(
            &t.problem, retreat if undefined else NULL,
            ~failed if turn < MOST_EVALUATIONS - 1 else 0)
        before = undefined
        if not moving & ~failed:
            break
    tile_steepness(w, t, block, steepness)
    for lane in range(TILE):
        moving |= <uint32_t>(not steepness[lane] <= MOST_STEEPENING * t.steepness[lane]) << lane
        t.steepness[lane] = steepness[lane]
    return failed | moving


cdef inline void tile_write(
    const Worker* w, const Tiling* t, int row, int what, int32_t target, int first, int count
) noexcept nogil:
    cdef double spare[TILE]
    cdef double* lanes = operand_at(w, target) + first
    cdef double* out = lanes if count == TILE else spare
    if t.members[row].leaf != NULL:
        t.kernels.write_leaf(t.members[row].leaf, what, out)
    else:
        t.kernels.write_hub(&t.problem, t.members[row].hub, what, out)
    if count < TILE:
        memcpy(lanes, spare, count * sizeof(double))


cdef void tile_write_solution(
    const Worker* w, Tiling* t, const Instruction* ins, int first, int count
) noexcept nogil:
    """Responses come from the factors that the last step left."""
    cdef const int32_t* targets = w.program.operands + ins.operands + ins.arity
    cdef const int32_t* wanted
    cdef int k, port = -1, n = t.size, base = 0, what = HG_VALUE
    if ins.op == OP_CLIPPED_ROOT:
        tile_write(w, t, n, HG_VALUE, targets[0], first, count)
        t.kernels.respond(&t.problem, t.members[n].hub, False)
        tile_write(w, t, n, HG_RESPONSE, targets[1], first, count)
        return
    wanted = wanted_results(w.program, ins)
    for k in range(ins.count):
        if wanted[k] < 4 * n:
            while wanted[k] >= base + n:
                base, what = base + n, what + 1
        elif port < 0 or wanted[k] >= base + t.order:
            port = (wanted[k] - 4 * n) // t.order
            base, what = 4 * n + port * t.order, HG_RESPONSE if n + port < t.order else HG_VALUE
            if what == HG_RESPONSE:
                t.kernels.respond(&t.problem, t.members[n + port].hub, t.responds_in_children)
        tile_write(w, t, wanted[k] - base, what, targets[k], first, count)


cdef uint32_t tile_solve(
    const Worker* w, Tiling* t, const Instruction* ins, int first, int count, bint is_new
) noexcept nogil:
    cdef uint32_t cold = t.cold & ~t.adopted, unsolved
    tile_check(t, is_new)
    tile_restart_hubs(t, cold)
    cdef bint has_starts = starts_suggest(t)
    if t.problem.is_nonlinear:
        unsolved = tile_newton(w, t, w.program.blocks + ins.detail[0], 0 if has_starts else cold)
    else:
        t.problem.has_steady_leaves = not (is_new or t.has_varying_leaves or t.has_varying_matrix)
        unsolved = t.kernels.prepare(&t.problem)
        if not (t.has_varying_leaves or t.has_varying_matrix):
            t.flat |= unsolved
        unsolved |= t.crossed | t.flat
        unsolved |= t.kernels.solve(&t.problem, unsolved)
    if t.key != NULL:
        starts_record(&t.starts, t.key, ~unsolved)
    t.cold, t.adopted = unsolved, 0
    tile_write_solution(w, t, ins, first, count)
    return unsolved


cdef uint32_t tile_solve_linear(
    const Worker* w, Tiling* t, const Instruction* ins, int first, int count
) noexcept nogil:
    """Each side is a problem in which the free unknowns have no bounds, and the rest are pinned."""
    cdef const int32_t* targets = w.program.operands + ins.operands + ins.arity
    cdef const int32_t* wanted = wanted_results(w.program, ins)
    cdef const double** is_free = t.inputs + w.program.blocks[ins.detail[0]].entries
    cdef uint32_t unsolved = t.solved_by.unsolved[first // TILE]
    cdef int n = t.size, base = -n, k, j
    cdef double* own
    tile_restart_hubs(t, t.cold)
    for k in range(ins.count if unsolved != UINT32_MAX else 0):
        if not base <= wanted[k] < base + n:
            base = wanted[k] // n * n
            for j in range(n):
                own = t.cells + 3 * <size_t>j * TILE
                t.kernels.pin(is_free[j], is_free[3 * n + base + j], ins.detail[2], own, own + TILE,
                              own + 2 * TILE)
            if k == 0:
                unsolved |= t.kernels.divide_rows(&t.problem)
            unsolved |= t.kernels.prepare(&t.problem)
            unsolved |= t.kernels.solve(&t.problem, 0)
        tile_write(w, t, wanted[k] - base, HG_MINUS_MAP if ins.detail[2] else HG_VALUE, targets[k],
                   first, count)
    t.cold = unsolved
    return unsolved


cdef inline bint tiling_solves_all(Worker* w, const Instruction* ins, int count) noexcept nogil:
    cdef Tiling* t = tiling_of(w, ins)
    return t != NULL and tiling_run(w, t, ins, count)


cdef bint tiling_run(const Worker* w, Tiling* t, const Instruction* ins, int count) noexcept nogil:
    """Solve what can be. Returns whether that was all; `t.unsolved` has the rest."""
    cdef bint is_new = t.epoch != w.epoch
    cdef int first = 0, span, k, left = 0
    cdef uint32_t unsolved
    t.lanes += count
    if count < FEWEST_LANES or has_barrier(w, ins) or (t.strikes >= MOST_STRIKES and not is_new):
        memset(t.unsolved, 255, (count // TILE + 1) * sizeof(uint32_t))
        t.left += count
        return False
    if is_new:
        t.epoch = w.epoch
        tiling_forget(t)
    is_new = tiling_load_uniform(w, t, is_new)
    while first < count:
        span = min(<int>TILE, count - first)
        for k in range(t.uniform_count, t.source_count):
            if span < TILE or not t.sources[k].is_read_in_place:
                tile_read(t, t.sources[k].cell, operand_at(w, t.sources[k].operand) + first, span)
        if ins.op == OP_CLIPPED_ROOT:
            tile_point_at_terms(w, t, ins, first, span)
        if t.problem.is_linear:
            unsolved = tile_solve_linear(w, t, ins, first, span)
        else:
            unsolved = tile_solve(w, t, ins, first, span, is_new and first == 0)
        t.unsolved[first // TILE] = unsolved
        for k in range(span if unsolved else 0):
            left += (unsolved >> k) & 1
        first += TILE
    t.strikes = t.strikes + 1 if 2 * left > count else 0
    t.left += left
    return left == 0


cdef inline bint has_barrier(const Worker* w, const Instruction* ins) noexcept nogil:
    """Smoothed problems are left to the scalar solver."""
    cdef const int32_t* operands = w.program.operands + ins.operands
    cdef int place = 1 if ins.op == OP_CLIPPED_ROOT else ins.arity - 1
    if solves_nonlinear(ins):
        place = 2 * w.program.blocks[ins.detail[0]].size
    return ins.op != OP_LINEAR_BORDERED and operand_value(w, operands[place], 0) > 0
