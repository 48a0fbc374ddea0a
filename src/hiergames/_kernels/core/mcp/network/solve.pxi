# The network solver's affine solve: start, pivot, and check the answer against the matrix itself.


cdef enum:
    NETWORK_ATTEMPTS = 3  # Each after the first has new factors, and units from the last answer.
    # Pivots from cold cost the square of the size. Beyond this, and with fewer entries than these
    # to a row, an interior point is sooner there.
    NETWORK_LARGE = 1024
    NETWORK_SPARSE = 8


cdef void network_start_cold(Network* t, double* z) noexcept nogil:
    """Everything as near zero as it may be, and free unless that is on a bound."""
    cdef int j
    for j in range(t.n):
        z[j] = clip(0, t.lower[j], t.upper[j])
        t.side[j] = MCP_LOWER if z[j] == t.lower[j] else MCP_UPPER * (z[j] == t.upper[j])
    network_measure(t, t.q, z)
    for j in range(t.n):
        t.position[j] = t.unknown[j] = j
    t.watched, t.has_new_parked = t.n, False


cdef void network_adapt(
    Network* t, const double* q, const double* z, const double* F
) noexcept nogil:
    """Take units from this solution, and watch those that other scenarios are likely to move: the
    free that have a bound, and the held whose F is within a quarter of its terms."""
    cdef int j
    network_measure(t, q, z)
    network_drop_members(t)
    t.watched = 0
    for j in range(t.n):
        if (isfinite(t.lower[j]) or isfinite(t.upper[j]) if t.side[j] == MCP_FREE
                else fabs(F[j]) <= 0.25 * t.unit_f[j]):
            network_watch(t, j)


cdef int network_solve_unchecked(
    Mcp* s, const McpProblem* p, double* z, bint has_limits
) noexcept nogil:
    """Pivot from the present active set. SINGULAR if the z that it finds has run away.

    `has_limits` promises that nothing but q and the matrix has changed since the last call.
    """
    cdef Network* t = s.network
    cdef int j, status
    has_limits &= not t.has_excused
    t.q, t.stride, t.lower, t.upper, t.has_excused = p.q, 1, p.lower, p.upper, False
    if not t.is_factored:
        status = network_rebase(t)
        if status == NOT_SOLVED:
            return NOT_SOLVED
        if mcp_interrupted(s):
            return INTERRUPTED
        has_limits &= status == OK
    for j in range(0 if has_limits else t.n):
        network_set_limits(t, j)
    network_find_origin(t)
    status = network_settle(s)
    return SINGULAR if status == OK and not network_read(t, 1, z, t.holds) else status


cdef bint network_is_solution(Mcp* s, const McpProblem* p, const double* z) noexcept nogil:
    """Whether each row vanishes beside its own terms. Sets s.F and s.magnitude."""
    cdef Network* t = s.network
    cdef double* size = t.room + t.order
    hg_evaluate_columns(t.simd, False, &t.matrix, p.q, z, t.room, size)
    mcp_copy(s.F, t.room, t.n)
    mcp_copy(s.magnitude, size, t.n)
    return not hg_wrong_scenarios(t.simd, False, t.n, t.holds, t.room, size, NETWORK_ACCEPTED)


cdef void network_refine(Mcp* s, const McpProblem* p, double* z) noexcept nogil:
    cdef Network* t = s.network
    cdef int j
    for j in range(t.n):
        s.residual[j] = s.F[j] if t.side[j] == MCP_FREE else 0
    network_push(t, s.residual, s.correction)
    for j in range(t.n):
        z[j] = clip(z[j] - s.correction[j], p.lower[j], p.upper[j])
        t.resting[j] = z[j]


cdef void network_show_sides(Mcp* s) noexcept nogil:
    cdef int j
    for j in range(s.n):
        s.side[j] = s.network.side[j] & (MCP_LOWER | MCP_UPPER)


cdef void network_need_fitted_units(Mcp* s, const McpProblem* p) noexcept nogil:
    if not s.have_units and mcp_units_still_fit(s, p):
        s.have_units, s.data_size = True, mcp_data_size(s, p)
    mcp_need_units(s, p)


cdef bint network_accepts(Mcp* s, const McpProblem* p, double* z, bint has_run_away) noexcept nogil:
    """The strict check; then the general solver's, which allows for rows of nothing but noise."""
    network_show_sides(s)
    if not has_run_away:
        if network_is_solution(s, p, z):
            return True
        network_refine(s, p, z)
        if network_is_solution(s, p, z):
            return True
    network_need_fitted_units(s, p)
    return mcp_is_solution(s, p, z)


cdef bint network_refutes(Mcp* s, const McpProblem* p) noexcept nogil:
    """Whether the ray in s.step proves that there is no solution.

    Our own units would take a row whose data are all rounding noise at its word.
    """
    cdef Network* t = s.network
    network_need_fitted_units(s, p)
    cdef double unit = (s.unit_z if t.side[t.stuck] == MCP_FREE else s.unit_f)[t.stuck]
    return t.shortfall > NETWORK_CANCELLED * unit and mcp_refutes(s, p, s.step)


cdef bint network_has_ties(Mcp* s) noexcept nogil:
    """Whether the last solution holds an unknown with no force."""
    cdef Network* t = s.network
    cdef int j
    for j in range(t.n if t.is_warm else 0):
        if t.side[j] != MCP_FREE and fabs(s.F[j]) <= NETWORK_CANCELLED * t.unit_f[j]:
            return True
    return False


cdef bint network_should_wait(Mcp* s) noexcept nogil:
    cdef Network* t = s.network
    return (t.n > NETWORK_LARGE and not t.is_waiting
            and t.matrix.start[t.order] < NETWORK_SPARSE * <int64_t>t.order)


cdef int network_take_over(Mcp* s, const McpProblem* p, double* z, int status) noexcept nogil:
    """Go on from the general solver's cold start, which ended with this status."""
    cdef Network* t = s.network
    cdef int j
    if status == NOT_SOLVED:
        status = network_solve(s, p, z)
    elif status == OK:
        for j in range(t.n):
            t.side[j] = s.side[j]
            t.position[j] = t.unknown[j] = j
        network_measure(t, p.q, z)
        t.watched, t.is_warm, t.is_adopted, t.has_new_parked = t.n, True, True, False
        # An anchor must be a vertex already. A lone solve need never pay for one.
        if t.is_rehearsing:
            status = network_solve(s, p, z)
    t.is_waiting = False
    return status


cdef int network_solve(Mcp* s, const McpProblem* p, double* z) noexcept nogil:
    """As `mcp_exact`. NOT_SOLVED leaves the problem to the general solver."""
    cdef Network* t = s.network
    cdef int attempt, status = NOT_SOLVED
    if t.failures >= NETWORK_PATIENCE:
        return NOT_SOLVED
    cdef bint is_cold = not network_resume(s)
    t.q, t.lower, t.upper = p.q, p.lower, p.upper
    if is_cold and network_should_wait(s):
        t.is_waiting = True
        return NOT_SOLVED
    if is_cold:
        network_start_cold(t, z)
    for attempt in range(NETWORK_ATTEMPTS):
        status = network_solve_unchecked(s, p, z, False)
        if status == INTERRUPTED or (status == NO_SOLUTION and network_refutes(s, p)):
            # An active set on the way to no solution is still a fair start.
            t.is_warm = not is_cold and status == NO_SOLUTION
            return status
        if (status == OK or status == SINGULAR) and network_accepts(s, p, z, status == SINGULAR):
            if is_cold or t.is_adopted or status == SINGULAR:
                network_adapt(t, p.q, z, s.F)
            t.is_warm, t.is_adopted, t.failures = True, False, 0
            return OK
        if status == OK:
            network_measure(t, p.q, z)
        elif attempt == NETWORK_ATTEMPTS - 2:
            is_cold = True
            network_start_cold(t, z)
        t.is_factored = False
    t.is_warm = False
    t.failures += 1
    return NOT_SOLVED
