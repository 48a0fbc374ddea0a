# Nonlinear maps from a warm start, by Newton steps that keep their factors for as long as that
# pays (Shamanskii's method). Each step pivots, so the active set is never held fixed. There is no
# line search: a run that does not converge is left to mcp/nonlinear.pxi.


cdef enum:
    NETWORK_STEPS = 40
    NETWORK_JACOBIANS = 10
    NETWORK_STEPS_PER_JACOBIAN = 4  # About what new factors cost.


cdef double network_linearise(Mcp* s, const McpProblem* p) noexcept nogil:
    """Set s.offset so that the matrix in store gives s.trial_F at s.trial, and s.magnitude.
    Return the largest violation beside its row's terms."""
    cdef Network* t = s.network
    cdef double* size = t.room + t.order
    cdef double error = 0, part
    cdef int j
    hg_evaluate_columns(t.simd, False, &t.matrix, t.zeros, s.trial, t.room, size)
    for j in range(t.n):
        s.offset[j] = s.trial_F[j] - t.room[j]
        s.magnitude[j] = size[j] + fabs(s.offset[j])
    for j in range(t.n):
        part = mcp_violation(s.trial_F[j], s.trial[j], p.lower[j], p.upper[j])
        if not part <= error * s.magnitude[j]:
            error = part / s.magnitude[j]
            if isnan(error):
                return INFINITY
    return error if mcp_all_finite(s.magnitude, t.n) else INFINITY


cdef double network_follow_map(Mcp* s) noexcept nogil:
    """As `network_linearise` after a step, whose own F is known, with the old rows' terms.

    It only steers: an answer is accepted by the other.
    """
    cdef Network* t = s.network
    cdef double error = 0, force, part
    cdef int j, holds
    for j in range(t.n):
        holds, force = t.holds[j], s.trial_F[j]
        s.offset[j] += force - (t.side[j] != MCP_FREE) * t.value[t.position[j]]
        part = mcp_max(force * (~holds & 1), -force * (~holds >> 1 & 1))
        if part > error * s.magnitude[j]:
            error = part / s.magnitude[j]
    return error if mcp_all_finite(s.offset, t.n) else INFINITY


cdef bint network_is_slow(double error, double before) noexcept nogil:
    """Whether, at the last step's rate, the steps to come would cost more than new factors."""
    cdef double left = error
    cdef int _
    for _ in range(NETWORK_STEPS_PER_JACOBIAN):
        left *= error / before
    return not left <= NETWORK_ACCEPTED


cdef bint network_has_arrived(Mcp* s) noexcept nogil:
    """Whether the last step was short. Beside a pole or where terms underflow, a residual can be
    small without that."""
    cdef int j
    cdef bint is_short = True
    for j in range(s.n):
        is_short &= (fabs(s.trial[j] - s.iterate[j])
                     <= NETWORK_SHIFT * (s.network.unit_z[j] + fabs(s.trial[j])))
    return is_short


cdef int network_newton(Mcp* s, const McpProblem* p) noexcept nogil:
    """From s.iterate, which gets the solution; s.F and s.side then match it."""
    cdef Network* t = s.network
    cdef int j, turn, status, jacobians = 0
    cdef double error, before = INFINITY
    cdef bint defined = False, is_stale = not t.is_warm, has_arrived
    if t.failures >= NETWORK_PATIENCE or not network_resume(s):
        return NOT_SOLVED
    for j in range(s.n):
        s.origin[j] = s.iterate[j]
        s.trial[j] = clip(s.iterate[j], p.lower[j], p.upper[j])
    for turn in range(NETWORK_STEPS):
        status = mcp_call_map_for(
            s, p, s.trial, s.trial_values if s.slopes == NULL else NULL, &defined)
        if status != OK:
            return status
        if not defined:
            break
        error = INFINITY
        if turn > 0:
            error = network_follow_map(s)
        has_arrived = turn > 0 and error <= NETWORK_ACCEPTED and network_has_arrived(s)
        if has_arrived or not (is_stale or error < INFINITY):
            error = network_linearise(s, p)
        if has_arrived and error <= NETWORK_ACCEPTED:
            mcp_copy(s.iterate, s.trial, s.n)
            mcp_copy(s.F, s.trial_F, s.n)
            network_show_sides(s)
            s.have_units = s.warm = False
            s.regularisation = s.shifted_share = 1e-7
            return OK
        if is_stale or (error > NETWORK_ACCEPTED and network_is_slow(error, before)):
            jacobians, is_stale = jacobians + 1, False
            if s.slopes != NULL:
                s.slopes(p.context, s.trial_values)
            mcp_load(s, s.trial_values, False)
            network_copy_matrix(s)
            error = network_linearise(s, p)
        if jacobians > NETWORK_JACOBIANS or not error < INFINITY:
            break
        mcp_copy(s.iterate, s.trial, s.n)
        before, status = error, network_solve_unchecked(s, p, s.trial, turn > 0)
        if status == INTERRUPTED:
            return status
        if status != OK:
            break
    mcp_copy(s.iterate, s.origin, s.n)
    t.is_factored = False
    return NOT_SOLVED


cdef void network_note_solution(Mcp* s, const McpProblem* p) noexcept nogil:
    """Take units from a solution that was found from afar, where the map was nothing like this."""
    cdef Network* t = s.network
    if t.is_warm:
        t.lower, t.upper = p.lower, p.upper
        network_copy_matrix(s)
        network_adapt(t, s.offset, s.iterate, s.iterate_F)
