# What an instruction of OP_SOLVE_BORDERED returns for a lane that the scalar solver took.

cdef void lift_through_aggregates(
    const Mcp* s, const double* values, const double* constants, double* vector
) noexcept nogil:
    """Complete a vector of unknowns with the aggregates, given their rows' constants."""
    cdef int row, e
    for row in range(s.n, s.n + s.k):
        vector[row] = constants[row - s.n]
        for e in range(s.row_start[row], s.row_start[row + 1]):
            if s.column[e] != row:
                vector[row] += chain_product(values[e], vector[s.column[e]])


cdef double* constants_at_zero(
    const Mcp* s, const double* values, const double* lifted, double* room
) noexcept nogil:
    """The map with all unknowns at zero, from a constant for every row. It lies after the first
    n + k entries of `room`."""
    cdef double* q = room + s.n + s.k
    cdef int row, e
    memset(room, 0, s.n * sizeof(double))
    lift_through_aggregates(s, values, lifted + s.n, room)
    for row in range(s.n):
        q[row] = lifted[row]
        for e in range(s.row_start[row], s.row_start[row + 1]):
            if s.column[e] >= s.n:
                q[row] += chain_product(values[e], room[s.column[e]])
    return q


cdef int scalar_response(
    Mcp* s, const double* values, bint same_matrix, const double* weights, int port, double* move
) noexcept nogil:
    """How all rows' unknowns move with aggregate `port`. `move` has room for 3 (n + k)."""
    cdef int order = s.n + s.k, row, status
    cdef double* push = move + 2 * order
    memset(push, 0, order * sizeof(double))
    push[s.n + port] = 1
    cdef double* side = constants_at_zero(s, values, push, move)
    for row in range(s.n):
        side[row] = -chain_product(weights[row], side[row])
    status = mcp_linear_solve(s, values, same_matrix, weights, False, 1, side, move)
    lift_through_aggregates(s, values, push + s.n, move)
    return status


cdef inline void scalar_values(
    const Mcp* s, const double* inputs, const double* z, double* out
) noexcept nogil:
    """An affine solution with its aggregates."""
    mcp_copy(out, z, s.n)
    lift_through_aggregates(s, inputs, inputs + s.row_start[s.n + s.k] + s.n, out)


cdef void tiling_adopt(
    Tiling* t, const Mcp* s, const double* values, const double* z, int lane, double* spare
) noexcept nogil:
    """Have a lane that has no start begin from this solution next time."""
    cdef int j
    if not ((t.cold & ~t.adopted) >> lane) & 1:
        return
    if not t.problem.is_nonlinear:
        scalar_values(s, values, z, spare)
    for j in range(t.order):
        if t.problem.is_nonlinear and j < s.n:
            member_given(t.members + j).iterate[lane] = z[j]
        elif t.members[j].hub != NULL:
            t.members[j].hub.value[lane] = 0 if t.problem.is_nonlinear else spare[j]
        if t.members[j].hub != NULL:
            t.members[j].hub.guess[lane] = 1
    t.adopted |= <uint32_t>1 << lane


cdef inline bint wants_weights(const Worker* w, const Instruction* ins) noexcept nogil:
    cdef int n = w.program.blocks[ins.detail[0]].size
    if ins.op == OP_SOLVE_BORDERED:
        return wanted_results(w.program, ins)[ins.count - 1] >= n
    return ins.count > n


cdef int solution_write(Worker* w, const Instruction* ins, int lane, double* z) noexcept nogil:
    """Store a scalar solve's results. The weights follow `z`, and after them is `bordered_room`."""
    cdef const int32_t* targets = w.program.operands + ins.operands + ins.arity
    if ins.op != OP_SOLVE_BORDERED:
        operands_write(w, targets, ins.count, lane, z)
        return OK
    cdef const int32_t* wanted = wanted_results(w.program, ins)
    cdef Mcp* s = w.solvers + ins.detail[0]
    cdef Tiling* t = tiling_of(w, ins)
    cdef int n = s.n, order = s.n + s.k, port = -1, vector, k, status
    cdef bint is_nonlinear = solves_nonlinear(ins)
    cdef double* move = z + 4 * n
    cdef double* values = move + 3 * order if is_nonlinear else w.scratch
    if t != NULL and t.epoch == w.epoch:
        tiling_adopt(t, s, values, z, lane % TILE, move)
    for k in range(ins.count):
        if wanted[k] < 4 * n:
            operands_write(w, targets + k, 1, lane, z + wanted[k])
            continue
        vector = (wanted[k] - 4 * n) // order
        if vector != port and vector == s.k:
            scalar_values(s, values, z, move)
        elif vector != port:
            if is_nonlinear and port < 0:
                block_map(w, z, move, values)
            status = scalar_response(s, values, port >= 0 or not is_nonlinear, z + n, vector, move)
            if status != OK:
                return status
        port = vector
        operands_write(w, targets + k, 1, lane, move + (wanted[k] - 4 * n) % order)
    return OK


cdef inline size_t bordered_room(const Block* block) noexcept nogil:
    """For a solution and its weights, `scalar_response`, and a Jacobian."""
    return 7 * <size_t>block.size + 3 * <size_t>block.aggregates + block.entries
