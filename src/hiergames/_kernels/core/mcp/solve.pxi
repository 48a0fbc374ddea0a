# The affine solve: pivoting from the last active set, then Lemke's method, then an interior point.


cdef inline int mcp_check_box(Mcp* s, const McpProblem* p) noexcept nogil:
    """Check the bounds, and note the sides that each unknown may and must take."""
    cdef int j
    cdef size_t size = s.n * sizeof(double)
    cdef bint far_below, far_above
    if s.have_box and memcmp(p.lower, s.box, size) == 0 and memcmp(p.upper, s.box + s.n, size) == 0:
        return OK
    s.have_box = s.has_far_bound = False
    for j in range(s.n):
        if not p.upper[j] - p.lower[j] >= 0:
            return NOT_FINITE if isnan(p.lower[j]) or isnan(p.upper[j]) else EMPTY_SET
        s.box[j], s.box[s.n + j] = p.lower[j], p.upper[j]
        far_below = -INFINITY < p.lower[j] <= -1e12 < p.upper[j]
        far_above = p.lower[j] < 1e12 <= p.upper[j] < INFINITY
        s.has_far_bound |= far_below or far_above
        s.box[2 * s.n + j] = -INFINITY if far_below else p.lower[j]
        s.box[3 * s.n + j] = INFINITY if far_above else p.upper[j]
        s.required[j] = MCP_LOWER * (p.lower[j] == p.upper[j])
        s.allowed[j] = (p.lower[j] < p.upper[j]) * (
            MCP_LOWER * (p.lower[j] > -INFINITY) | MCP_UPPER * (p.upper[j] < INFINITY)
        )
    s.have_box = True
    return OK


cdef inline void mcp_choose_sides(Mcp* s, const McpProblem* p) noexcept nogil:
    """The last sides where this box has them; from cold, those that the sign of q suggests."""
    cdef int n = s.n, j
    if not s.warm:
        for j in range(n):
            s.side[j] = MCP_LOWER if p.q[j] > 0 else MCP_FREE
    for j in range(n):
        s.side[j] = (s.side[j] & s.allowed[j]) | s.required[j]


cdef int mcp_recover(Mcp* s, const McpProblem* p, double* z) noexcept nogil:
    """Solve without a good guess of the sides."""
    cdef int status = NOT_SOLVED, verdict = OK
    mcp_need_units(s, p)
    if s.n <= MCP_LEMKE_LIMIT and s.dense:
        verdict = mcp_lemke(s, p, z)
        status = mcp_pivot(s, p, z, 1 if verdict == NO_SOLUTION else 4, False)
        if status == NOT_SOLVED and verdict == OK:
            status = mcp_pivot(s, p, z, 4, True)
        if status != NOT_SOLVED or verdict == NO_SOLUTION:
            return verdict if status == NOT_SOLVED else status
    s.negative_pivots = 0
    status = mcp_interior_affine(s, p, z, 10 * s.data_size)
    if status == NOT_SOLVED and s.n <= MCP_LEMKE_LIMIT and not s.dense:
        verdict = mcp_lemke(s, p, z)
        status = mcp_pivot(s, p, z, 4, False)
        if status == NOT_SOLVED and verdict == NO_SOLUTION:
            return NO_SOLUTION
    if status == NOT_SOLVED and s.negative_pivots == 0:
        # Perhaps the matrix is ill-conditioned, and the solution far larger than the data.
        s.regularisation = 1e-12
        status = mcp_interior_affine(s, p, z, 1e8 * s.data_size)
    if status == NOT_SOLVED and s.negative_pivots == 0:
        # Perhaps negligible entries of the matrix have distorted the units.
        s.regularisation = 1e-8
        mcp_find_units(s, p, 300)
        status = mcp_interior_affine(s, p, z, 100 * s.data_size)
    return status


cdef inline int mcp_exact(Mcp* s, const McpProblem* p, double* z) noexcept nogil:
    """Solve the affine problem, leaving s.F and s.side to match z."""
    s.have_units = False
    return mcp_exact_generally(s, p, z) if s.network == NULL else mcp_exact_network(s, p, z)


cdef int mcp_exact_network(Mcp* s, const McpProblem* p, double* z) noexcept nogil:
    cdef int status = network_solve(s, p, z)
    if s.network.is_waiting:
        status = network_take_over(s, p, z, mcp_exact_generally(s, p, z))
    elif status == NOT_SOLVED and not s.network.is_rehearsing:
        return mcp_exact_generally(s, p, z)
    s.warm, s.factor = False, NULL
    s.regularisation = s.shifted_share = 1e-7
    return status


cdef inline int mcp_exact_generally(Mcp* s, const McpProblem* p, double* z) noexcept nogil:
    cdef int status = OK
    if s.regime_count > 0 and s.warm and mcp_recall(s, p, z):
        return OK
    mcp_choose_sides(s, p)
    if s.tiny.n > 0 and hg_tiny_solve(&s.tiny, 12, p.q, p.lower, p.upper, s.side, z, s.F) > 0:
        s.warm, s.factor = True, NULL
    else:
        status = mcp_solve_near(s, p, z) if s.has_far_bound else mcp_solve_general(s, p, z)
    if status == OK and s.regime_credit > 0:
        mcp_remember(s)
    return status


cdef int mcp_solve_near(Mcp* s, const McpProblem* p, double* z) noexcept nogil:
    """Try first without the bounds that probably stand for infinity, which spoil precision."""
    cdef McpProblem relaxed = p[0]
    cdef int j, status
    relaxed.lower, relaxed.upper = s.box + 2 * s.n, s.box + 3 * s.n
    for j in range(s.n):
        if not isfinite(relaxed.lower[j] if s.side[j] == MCP_LOWER else relaxed.upper[j]):
            s.side[j] = MCP_FREE
    status = mcp_solve_general(s, &relaxed, z)
    for j in range(s.n):
        if status == OK and not p.lower[j] <= z[j] <= p.upper[j]:
            status = NOT_SOLVED
    if status == OK or status == INTERRUPTED:
        return status
    s.warm = s.have_units = False
    mcp_choose_sides(s, p)
    return mcp_solve_general(s, p, z)


cdef int mcp_solve_general(Mcp* s, const McpProblem* p, double* z) noexcept nogil:
    cdef int status, j
    s.regularisation = s.shifted_share = 1e-7
    if s.dense:
        status = mcp_pivot_strictly(s, p, z)
        if status == SINGULAR:
            status = mcp_pivot(s, p, z, 1, False)
    else:
        s.have_units = s.warm and mcp_units_still_fit(s, p)
        for j in range(s.n):
            z[j] = clip(s.previous[j] if s.warm else 0, p.lower[j], p.upper[j])
        status = mcp_pivot(s, p, z, 12, False)
    if status == NOT_SOLVED:
        s.regime_credit = MCP_FULL_CREDIT if s.regime_room > 0 else 0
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
    status = mcp_check_box(s, &p)
    if status == OK:
        status = mcp_exact(s, &p, z)
    if status == OK and weights != NULL:
        mcp_write_sides(s, &p, weights)
        if s.factor != NULL and barrier == 0 and s.factor.rank < s.factor.size:
            if mcp_find_vertex(s, &p, z):
                mcp_write_sides(s, &p, weights)
                if s.regime_count > 0:
                    mcp_pack_sides(s, s.regimes + s.latest_regime)
    if status == OK and barrier > 0:
        status = mcp_smooth(s, &p, barrier, z, weights)
    return status
