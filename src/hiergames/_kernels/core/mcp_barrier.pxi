# The smoothed solution F_j = barrier / (z_j - lower_j) - barrier / (upper_j - z_j), found from
# the exact one in s.centre.


cdef void mcp_leave_bounds(Mcp* s, const McpProblem* p, double barrier) noexcept nogil:
    """Start where each unknown would settle if the others stayed at the exact solution."""
    cdef int n = s.n, j, b
    cdef double slope, push, root, depth, z
    for j in range(n):
        z = s.point[j] = s.centre[j]
        s.slack[j], s.slack[n + j] = z - p.lower[j], p.upper[j] - z
        s.force[j] = s.force[n + j] = 0
        b = j if s.slack[j] <= s.slack[n + j] else n + j
        if p.lower[j] == p.upper[j] or s.slack[b] == INFINITY:
            continue
        slope = s.matrix[<size_t>j * n + j] if s.dense else 0
        if not slope > 0:
            mcp_need_units(s, p)
            slope = s.unit_f[j] / s.unit_z[j]
        push = (s.F[j] if b < n else -s.F[j]) - slope * s.slack[b]
        root = sqrt(push * push + 4 * slope * barrier)
        depth = 2 * barrier / (root + push) if push > 0 else (root - push) / (2 * slope)
        depth = mcp_min(depth, (p.upper[j] - p.lower[j]) / 2)
        if depth > s.slack[b]:
            z = s.point[j] = p.lower[j] + depth if b < n else p.upper[j] - depth
            s.slack[j], s.slack[n + j] = z - p.lower[j], p.upper[j] - z
            s.slack[b] = depth
        s.force[j], s.force[n + j] = barrier / s.slack[j], barrier / s.slack[n + j]


cdef int mcp_evaluate_point(Mcp* s, const McpProblem* p) noexcept nogil:
    cdef bint defined = False
    cdef int status
    if p.map == NULL:
        mcp_evaluate(s, p.q, s.point)
        return OK
    status = mcp_call_map(s, p, s.point, &defined)
    if status != OK or not defined:
        return NOT_SOLVED if status == OK else status
    mcp_load(s, s.trial_values, True)
    mcp_linearise(s, s.point, s.trial_F)
    return OK


cdef double mcp_barrier_error(Mcp* s, const McpProblem* p, double barrier) noexcept nogil:
    cdef int n = s.n, j
    cdef double error = 0, part, terms
    cdef double floor = 0.01 * mcp_size(s, s.point) if s.have_units else 0
    for j in range(n):
        part = fabs(mcp_imbalance(s, j))
        if p.lower[j] < p.upper[j] and part != 0:
            terms = s.magnitude[j] + s.force[j] + s.force[n + j]
            part /= terms + floor * s.unit_f[j] if s.have_units else terms
            if isnan(part):
                return INFINITY
            error = mcp_max(error, part)
    for j in range(2 * n):
        if s.force[j] > 0:
            error = mcp_max(error, 0.1 * fabs(s.slack[j] * s.force[j] / barrier - 1))
    return error


cdef double mcp_smoothed_size(Mcp* s, double barrier) noexcept nogil:
    """How large the smoothed solution should be, in natural units."""
    cdef int j
    cdef double size = mcp_max(1, mcp_size(s, s.centre))
    for j in range(s.n):
        size = mcp_max(size, sqrt(barrier / (s.unit_z[j] * s.unit_f[j])))
    return size


cdef int mcp_centre(
    Mcp* s, const McpProblem* p, double barrier, int limit, bint careful
) noexcept nogil:
    """Newton's method for products equal to `barrier`. SINGULAR if the point runs away, as it
    does when the feasible set has no interior."""
    cdef int b, turn, status
    cdef double error, before = INFINITY, length, largest = INFINITY
    for b in range(2 * s.n):
        s.aim[b] = barrier
    for turn in range(limit):
        if turn == 6:
            mcp_need_units(s, p)
            largest = 1e4 * mcp_smoothed_size(s, barrier)
        if turn >= 6 and not mcp_size(s, s.point) <= largest:
            return SINGULAR
        error = mcp_barrier_error(s, p, barrier)
        if error <= 1e-15 or (error <= 1e-10 and error > 0.5 * before):
            return OK
        before = error
        if mcp_interior_factor(s, p, careful) != OK:
            return INTERRUPTED
        length = mcp_min(1, 0.99 * mcp_direction(s, careful if s.dense else 4))
        if not length > 1e-8:
            break
        status = mcp_take_step(s, p, &length, careful)
        if status != OK:
            return status
        if length == 1 and p.map == NULL and error <= 1e-7:
            # Convergence is quadratic, so what is left after this step is rounding.
            before = mcp_min(before, 1e-15)
    return NOT_SOLVED


cdef int mcp_descend(Mcp* s, const McpProblem* p, double barrier, bint pulled) noexcept nogil:
    """Reach the barrier from a larger one, which is slower than going straight there but safer.

    If `pulled`, a spring as weak as the barrier ties the point to the exact solution.
    """
    cdef int j, status, _
    cdef double size = mcp_smoothed_size(s, barrier), gap = barrier, length = 0, reach
    for j in range(s.n):
        s.weight[j] = 1
        gap = mcp_max(gap, 1e-2 * s.unit_z[j] * s.unit_f[j])
    mcp_copy(s.point, s.centre, s.n)
    status = mcp_evaluate_point(s, p)
    if status != OK:
        return status
    mcp_leave_bounds(s, p, gap)
    status = mcp_evaluate_point(s, p)
    for _ in range(100):
        for j in range(s.n if pulled else 0):
            reach = size * s.unit_z[j]
            s.pull[j] = mcp_max(gap, barrier) / (reach * reach)
        if status != OK or gap <= 30 * barrier:
            break
        status = mcp_interior_step(s, p, &gap, &length)
    if status != OK:
        return status
    for j in range(s.n if pulled else 0):
        reach = size * s.unit_z[j]
        s.pull[j] = barrier / (reach * reach)
    return mcp_centre(s, p, barrier, 50, True)


cdef int mcp_smooth(
    Mcp* s, const McpProblem* p, double barrier, double* z, double* weights
) noexcept nogil:
    """Replace the exact solution z and its weights by the smoothed ones. They stay as they are
    if the smoothing is lost in rounding or cannot be found."""
    cdef int n = s.n, j, status
    cdef double below, above, total
    mcp_copy(s.centre, z, n)
    memset(s.pull, 0, n * sizeof(double))
    mcp_leave_bounds(s, p, barrier)
    status = mcp_evaluate_point(s, p)
    if status == OK:
        status = mcp_centre(s, p, barrier, 25, False)
    if status == NOT_SOLVED:
        mcp_need_units(s, p)
        status = mcp_descend(s, p, barrier, False)
    if status == NOT_SOLVED or status == SINGULAR:
        status = mcp_descend(s, p, barrier, True)
    if status != OK:
        return OK if status == NOT_SOLVED or status == SINGULAR else status
    mcp_copy(z, s.point, n)
    for j in range(n if weights != NULL else 0):
        if p.lower[j] == p.upper[j]:
            weights[j], weights[n + j], weights[2 * n + j] = 0, s.F[j] >= 0, s.F[j] < 0
        else:
            below, above = s.force[j] / s.slack[j], s.force[n + j] / s.slack[n + j]
            total = 1 + below + above
            weights[j], weights[n + j], weights[2 * n + j] = 1 / total, below / total, above / total
    return OK
