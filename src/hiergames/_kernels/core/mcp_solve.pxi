# Set-up, and the affine solve: pivoting from the last active set, then Lemke's method, then an
# interior point.


cdef inline double* mcp_carve(double** block, size_t count) noexcept nogil:
    block[0] += count
    return block[0] - count


cdef int mcp_take_vectors(Mcp* s, Arena* arena) noexcept nogil:
    """One block for all the vectors, because a thread may hold thousands of tiny problems."""
    cdef size_t n = s.n, order = s.n + s.k, count = s.row_start[order]
    cdef double* block = take_doubles(arena, 28 * n + 14 * order + 2 * count)
    if block == NULL:
        return NO_MEMORY
    s.side = <int32_t*>mcp_carve(&block, 2 * n)
    s.next_side, s.nonzero = s.side + n, s.side + 2 * n
    s.F, s.magnitude, s.shift = mcp_carve(&block, n), mcp_carve(&block, n), mcp_carve(&block, n)
    s.lifted, s.previous = mcp_carve(&block, 2 * order), mcp_carve(&block, n)
    s.step, s.residual = mcp_carve(&block, n), mcp_carve(&block, n)
    s.correction, s.target = mcp_carve(&block, n), mcp_carve(&block, n)
    s.values, s.trial_values = mcp_carve(&block, count), mcp_carve(&block, count)
    s.point, s.weight = mcp_carve(&block, n), mcp_carve(&block, n)
    s.centre, s.pull = mcp_carve(&block, n), mcp_carve(&block, n)
    s.slack, s.force = mcp_carve(&block, 2 * n), mcp_carve(&block, 2 * n)
    s.force_step, s.aim = mcp_carve(&block, 2 * n), mcp_carve(&block, 2 * n)
    s.iterate, s.iterate_F = mcp_carve(&block, n), mcp_carve(&block, n)
    s.trial, s.trial_F = mcp_carve(&block, n), mcp_carve(&block, n)
    s.offset, s.newton = mcp_carve(&block, n), mcp_carve(&block, n)
    s.unit_z, s.unit_f = mcp_carve(&block, order), mcp_carve(&block, order)
    s.logs = mcp_carve(&block, 10 * order)
    return OK


cdef int mcp_take_matrices(Mcp* s, Arena* arena) noexcept nogil:
    cdef size_t n = s.n, factors = 0, tableau = 0, i
    cdef double total
    cdef double* block
    if s.n <= MCP_LEMKE_LIMIT:
        tableau = 2 * n * (2 * n + 2)
    elif not s.dense:
        return OK
    if s.dense:
        s.slots = 1 << n if n <= 3 else 8 if n <= MCP_ALWAYS_DENSE else 1
        factors = s.slots + 1
    total = (<double>factors + 1) * n * (n + 1) + <double>s.k * n + max(tableau, n * n) + 6 * n + 1
    if total * sizeof(double) > MCP_MOST_BYTES:
        return NO_MEMORY
    block = take_doubles(arena, <size_t>total)
    s.factors = <McpFactor*>arena_take(arena, factors, sizeof(McpFactor))
    if arena.failed:
        return NO_MEMORY
    s.matrix = mcp_carve(&block, n * n)
    for i in range(factors):
        s.factors[i].rows = <int32_t*>mcp_carve(&block, n)
        s.factors[i].columns = s.factors[i].rows + n
        s.factors[i].lu = mcp_carve(&block, n * n)
    s.aggregate_rows = mcp_carve(&block, s.k * n)
    s.labels = <int32_t*>mcp_carve(&block, 6 * n + 1)
    s.tableau = s.error_bounds = block
    return OK


cdef int mcp_take_tiny(Mcp* s, Arena* arena) noexcept nogil:
    cdef int n = s.n, size = n * (n + n % 2)
    cdef double* block
    s.tiny.n, s.tiny.slots = n, 1 << n if n <= 5 else 32 if n == 6 else 8
    block = take_doubles(arena, (size + 1) * s.tiny.slots + size)
    if block == NULL:
        return NO_MEMORY
    s.tiny.matrix = mcp_carve(&block, size)
    s.tiny.inverses = mcp_carve(&block, size * s.tiny.slots)
    s.tiny.tags = <int64_t*>block
    return OK


cdef int mcp_setup(
    Mcp* s, Arena* arena, int n, int k, const int32_t* row_start, const int32_t* column
) noexcept nogil:
    """Prepare for matrices with this lifted pattern, which must outlive s."""
    cdef Arena scratch
    cdef int status = OK
    memset(s, 0, sizeof(Mcp))
    s.n, s.k, s.row_start, s.column = n, k, row_start, column
    if row_start[n + k] > MCP_MOST_BYTES // 24:
        return NO_MEMORY
    s.dense = n <= MCP_ALWAYS_DENSE or row_start[n + k] > 0.4 * n * n
    if not s.dense:
        scratch.last, scratch.failed = NULL, False
        status = mcp_sparse_setup(s, arena, &scratch)
        arena_release(&scratch)
    if status == OK:
        status = mcp_take_matrices(s, arena)
    if status == OK and n <= HG_TINY_MOST:
        status = mcp_take_tiny(s, arena)
    return mcp_take_vectors(s, arena) if status == OK else status


cdef void mcp_forget(Mcp* s) noexcept nogil:
    """Drop the warm start. The factors that stay in store cannot change a result."""
    s.warm = s.warm_nonlinear = False


cdef void mcp_set_poll(Mcp* s, int (*poll)(void*) noexcept nogil, void* context) noexcept nogil:
    """Have poll(context) called before each costly factorisation. Nonzero interrupts the solve."""
    s.poll, s.poll_context = poll, context


cdef inline int mcp_check_box(int n, const double* lower, const double* upper) noexcept nogil:
    cdef int j
    for j in range(n):
        if not upper[j] - lower[j] >= 0:
            return NOT_FINITE if isnan(lower[j]) or isnan(upper[j]) else EMPTY_SET
    return OK


cdef inline void mcp_choose_sides(Mcp* s, const McpProblem* p) noexcept nogil:
    """The last sides where this box has them; from cold, those that the sign of q suggests."""
    cdef int j, side
    for j in range(s.n):
        side = s.side[j]
        if not s.warm:
            side = MCP_LOWER if p.q[j] > 0 else MCP_FREE
        if p.lower[j] == p.upper[j]:
            side = MCP_LOWER
        s.side[j] = side & (
            MCP_LOWER * (p.lower[j] > -INFINITY) | MCP_UPPER * (p.upper[j] < INFINITY)
        )


cdef int mcp_recover(Mcp* s, const McpProblem* p, double* z) noexcept nogil:
    """Solve without a good guess of the sides."""
    cdef int status = NOT_SOLVED, verdict = OK
    cdef double size
    mcp_need_units(s, p)
    if s.n <= MCP_LEMKE_LIMIT and s.dense:
        verdict = mcp_lemke(s, p, z)
        status = mcp_pivot(s, p, z, 1 if verdict == NO_SOLUTION else 4, False)
        if status == NOT_SOLVED and verdict == OK:
            status = mcp_pivot(s, p, z, 4, True)
        if status != NOT_SOLVED or verdict == NO_SOLUTION:
            return verdict if status == NOT_SOLVED else status
    size = 10 * mcp_data_size(s, p)
    status = mcp_interior_affine(s, p, z, size)
    if status == NOT_SOLVED and s.n <= MCP_LEMKE_LIMIT and not s.dense:
        verdict = mcp_lemke(s, p, z)
        status = mcp_pivot(s, p, z, 4, False)
        if status == NOT_SOLVED and verdict == NO_SOLUTION:
            return NO_SOLUTION
    if status == NOT_SOLVED:
        s.regularisation = 1e-10
        status = mcp_interior_affine(s, p, z, 1e3 * size)
    return status


cdef inline int mcp_exact(Mcp* s, const McpProblem* p, double* z) noexcept nogil:
    """Solve the affine problem, leaving s.F and s.side to match z."""
    s.have_units = False
    mcp_choose_sides(s, p)
    if s.tiny.n > 0 and hg_tiny_solve(&s.tiny, p.q, p.lower, p.upper, s.side, z, s.F):
        s.warm, s.factor = True, NULL
        return OK
    return mcp_solve_general(s, p, z)


cdef int mcp_solve_general(Mcp* s, const McpProblem* p, double* z) noexcept nogil:
    cdef int status, j
    s.regularisation = s.shifted_share = 1e-7
    if s.dense:
        status = mcp_pivot_strictly(s, p, z)
        if status == SINGULAR:
            status = mcp_pivot(s, p, z, 1, False)
    else:
        for j in range(s.n):
            z[j] = clip(s.previous[j] if s.warm else 0, p.lower[j], p.upper[j])
        status = mcp_pivot(s, p, z, 12, False)
    if status == NOT_SOLVED:
        status = mcp_recover(s, p, z)
    s.warm = status == OK
    if not s.dense:
        mcp_copy(s.previous, z, s.n)
    return status


cdef inline void mcp_write_sides(Mcp* s, const McpProblem* p, double* weights) noexcept nogil:
    cdef int n = s.n, j, side
    for j in range(n):
        side = s.side[j]
        if p.lower[j] == p.upper[j]:
            side = MCP_UPPER if s.F[j] < 0 else MCP_LOWER
        weights[j] = side == MCP_FREE
        weights[n + j] = side == MCP_LOWER
        weights[2 * n + j] = side == MCP_UPPER


cdef int mcp_solve_affine(
    Mcp* s, const double* values, bint same_matrix, const double* q, const double* lower,
    const double* upper, double barrier, double* z, double* weights,
) noexcept nogil:
    """Solve with F = q + J z: exactly, or smoothed if `barrier` is positive.

    `same_matrix` promises the values of the previous call. `weights`, unless NULL, receives
    free[n], at_lower[n] and at_upper[n], which state the linearised solution:
    free dF + at_lower (dz - dlower) + at_upper (dz - dupper) = 0.
    """
    cdef McpProblem p
    cdef int status
    p.q, p.lower, p.upper, p.map, p.context = q, lower, upper, NULL, NULL
    if not (same_matrix and s.finite):
        mcp_load(s, values, False)
    if not (s.finite and mcp_all_finite(q, s.n)):
        return NOT_FINITE
    status = mcp_check_box(s.n, lower, upper)
    if status == OK:
        status = mcp_exact(s, &p, z)
    if status == OK and weights != NULL:
        mcp_write_sides(s, &p, weights)
        if s.factor != NULL and barrier == 0 and s.factor.rank < s.factor.size:
            if mcp_find_vertex(s, &p, z):
                mcp_write_sides(s, &p, weights)
    if status == OK and barrier > 0:
        status = mcp_smooth(s, &p, barrier, z, weights)
    return status
