# Solves the linear systems of consecutive lanes of a nonlinear network abreast.
#
# Lanes with one active set share factors, and each refines its solution against its own matrix,
# to the tolerance of mcp/network/derivative.pxi. The solutions lie at the start of `group_room`.


cdef void systems_find_changes(
    const Worker* w, const int32_t* free, int n, int first, int count, uint64_t* changes
) noexcept nogil:
    """Nonzero for each lane from `first` whose free unknowns are not those of the lane before."""
    cdef const double* row
    cdef uint64_t before = 0, now = 0
    cdef int j, k
    memset(changes, 0, count * sizeof(uint64_t))
    for j in range(n):
        row = operand_at(w, free[j]) + (first if free[j] < 0 else 0)
        for k in range(1, count if free[j] < 0 else 0):
            memcpy(&before, row + k - 1, 8)
            memcpy(&now, row + k, 8)
            changes[k] |= before ^ now


cdef void systems_take_data(
    Network* t, const hg_system* system, bint transpose, const double* scales, double* sizes
) noexcept nogil:
    """Find the size of each lane's right-hand side. Forward, that is also the x of those held."""
    cdef const double* given
    cdef double* x
    cdef bint is_given
    cdef double scale
    cdef int j, k, b, step
    for k in range(ABREAST):
        sizes[k] = 1e-300
    for j in range(t.n):
        b = system.b[j]
        if b >= 0 and system.scalars[b] == 0:
            continue
        is_given = not transpose and t.group_holds[j] != MCP_FREE
        scale, x = 1 / t.unit_z[j] if is_given else scales[j], t.group_room + <size_t>j * ABREAST
        step = b < 0
        given = system.lanes + ~b * system.stride if step else system.scalars + b
        for k in range(ABREAST):
            sizes[k] = mcp_max(sizes[k], fabs(given[k * step]) * scale)
            if is_given:
                x[k] = given[k * step]


cdef int systems_converge(
    Mcp* s, const hg_system* system, const hg_factors* factors, bint transpose, int skipped,
    int count, int* steps
) noexcept nogil:
    """Refine the guesses. Returns how many of the `count` after the `skipped` are solved."""
    cdef Network* t = s.network
    cdef double* x = t.group_room
    cdef double* residual = x + <size_t>ABREAST * t.order
    cdef double* work = residual + <size_t>ABREAST * t.order
    cdef double sizes[ABREAST]
    cdef double errors[ABREAST]
    cdef int k, solved
    systems_take_data(t, system, transpose, s.target, sizes)
    steps[0] = 0
    while True:
        hg_residual_abreast(
            t.simd, transpose, &t.matrix, system, t.group_holds, s.target, x, residual, errors)
        solved = 0
        for k in range(skipped, skipped + count):
            solved += solved == k - skipped and errors[k] <= NETWORK_CANCELLED * sizes[k] < INFINITY
        if solved == count or steps[0] == CHORD_STEPS:
            return solved
        if transpose:
            hg_pull_abreast(t.simd, factors, residual, work, x)
        else:
            hg_step_abreast(t.simd, factors, t.n, NULL, residual, work, residual)
            hg_add_abreast(t.simd, factors, residual, x)
        steps[0] += 1


cdef void systems_write(
    const Worker* w, const Network* t, const int32_t* targets, bint transpose, int lane,
    int skipped, int count
) noexcept nogil:
    """Under the transpose, a held unknown's result is the residual of its column."""
    cdef const double* source
    cdef double* out
    cdef int j, k
    for j in range(t.n):
        if is_unread(targets, j, t.n):
            continue
        source = t.group_room + <size_t>ABREAST * (
            j + t.order * (transpose and t.group_holds[j] != MCP_FREE))
        out = operand_at(w, targets[j]) + lane
        for k in range(count):
            out[k] = source[skipped + k]


cdef bint systems_read_sides(Worker* w, const Instruction* ins, Mcp* s, int lane) noexcept nogil:
    """Into `group_holds`, and the rows' scales into s.target. False for smoothed weights."""
    cdef Network* t = s.network
    cdef const int32_t* weights = w.program.operands + ins.operands + s.row_start[t.order]
    cdef double free, held
    cdef int n = t.n, j
    for j in range(n):
        free = operand_value(w, weights[j], lane)
        held = operand_value(w, weights[n + j], lane) + operand_value(w, weights[2 * n + j], lane)
        if free + held != 1 or free * held != 0:
            return False
        t.group_holds[j] = MCP_LOWER * (free == 0)
        s.target[j] = free * (t.unit_z[j] if ins.detail[1] else 1 / t.unit_f[j])
    return True


cdef bint systems_fit(const Network* t, const hg_factors* f) noexcept nogil:
    """Whether these factors leave all held unknowns alone. Residuals judge the rest."""
    cdef int p
    for p in range(f.rank if f != NULL else 0):
        if f.column[p] < t.n and t.group_holds[f.column[p]] != MCP_FREE:
            return False
    return f != NULL


cdef bint systems_factor(Worker* w, const Instruction* ins, Mcp* s, int lane) noexcept nogil:
    """Take this lane's matrix and active set for the base."""
    cdef Network* t = s.network
    cdef int entries = s.row_start[t.order]
    operands_read(w, w.program.operands + ins.operands, entries + 3 * t.n, lane, w.scratch)
    mcp_load(s, w.scratch, False)
    network_copy_matrix(s)
    t.is_factored = False
    return s.finite and network_take_sides(t, w.scratch + entries)


cdef int systems_solve_one(
    Worker* w, const Instruction* ins, Mcp* s, int number, int begin, int end
) noexcept nogil:
    cdef Network* t = s.network
    cdef const int32_t* operands = w.program.operands + ins.operands
    cdef int lane = begin, steps = CHORD_STEPS, solved = ABREAST, first, last, k
    cdef const hg_factors* factors = NULL
    cdef const hg_factors* found
    cdef double wanted[ABREAST]
    cdef hg_system system
    system.scalars, system.stride = w.scalars, w.program.header.lanes
    system.entries, system.source = operands, t.source
    system.row_start, system.column = s.row_start, s.column
    system.b = operands + ins.arity - ins.count + number * t.n
    memset(t.group_room, 0, ABREAST * sizeof(double) * t.order)
    while lane < end and solved == ABREAST:
        last = min(lane + <int>ABREAST, end) - 1
        found = shelf_find(&w.shelf, ins.detail[0], lane, last + 1)
        if systems_fit(t, found):
            factors = found
        elif steps > CHORD_USUAL_STEPS:
            # The group's last lane is nearest to those still to come.
            if not systems_factor(w, ins, s, last):
                break
            factors = &t.factors
        # A group never reaches past the end of a register.
        first = min(lane, w.program.header.lanes - <int>ABREAST)
        system.lanes = w.lanes + first
        if lane > begin:
            for k in range(ABREAST):
                wanted[k] = w.keys[min(first + k, end - 1)]
            chord_predict(t, factors, w.keys + lane - ABREAST, wanted, NULL, t.group_room)
        solved = systems_converge(
            s, &system, factors, ins.detail[1], lane - first, last + 1 - lane, &steps)
        systems_write(w, t, operands + ins.arity + number * t.n, ins.detail[1], lane, lane - first,
                      solved)
        # From zero, the first step does only what a guess would.
        steps -= lane == begin
        lane += solved
    return lane


cdef int systems_solve(
    Worker* w, const Instruction* ins, Mcp* s, int begin, int end
) noexcept nogil:
    """All the systems, on lanes with the same weights. Returns the first that is not solved."""
    cdef int number
    if not (s.network.failures < NETWORK_PATIENCE and network_resume(s)
            and systems_read_sides(w, ins, s, begin)):
        return begin
    for number in range(ins.count // s.n):
        end = systems_solve_one(w, ins, s, number, begin, end)
    return end
