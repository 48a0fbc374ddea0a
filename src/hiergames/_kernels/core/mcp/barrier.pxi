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


cdef bint mcp_repeat_move(Mcp* s, const McpProblem* p, double barrier) noexcept nogil:
    """Start as far from the exact solution as last time. False if its sides have changed, or if
    that leaves the box."""
    cdef int n = s.n, j
    cdef double z
    if barrier != s.smoothed_barrier or memcmp(s.side, s.smoothed_side, n * sizeof(int32_t)) != 0:
        return False
    for j in range(n):
        z = s.centre[j] + (s.smoothed_move[j] if p.lower[j] < p.upper[j] else 0)
        s.point[j], s.slack[j], s.slack[n + j] = z, z - p.lower[j], p.upper[j] - z
        s.force[j] = s.force[n + j] = 0
        if p.lower[j] < p.upper[j]:
            if s.side[j] == MCP_LOWER:
                s.slack[j] = s.smoothed_move[j]
            elif s.side[j] == MCP_UPPER:
                s.slack[n + j] = -s.smoothed_move[j]
            if not (s.slack[j] > 0 and s.slack[n + j] > 0):
                return False
            s.force[j], s.force[n + j] = barrier / s.slack[j], barrier / s.slack[n + j]
    return True


cdef void mcp_keep_move(Mcp* s, double barrier) noexcept nogil:
    cdef int j
    s.smoothed_barrier = barrier
    for j in range(s.n):
        s.smoothed_side[j] = s.side[j]
        if s.side[j] == MCP_FREE:
            s.smoothed_move[j] = s.point[j] - s.centre[j]
        else:
            s.smoothed_move[j] = s.slack[j] if s.side[j] == MCP_LOWER else -s.slack[s.n + j]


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
    """The largest error of a row: its imbalance, and forces that are not barrier / slack."""
    cdef int n = s.n, j
    cdef double error = 0, part, terms
    cdef double floor = 0
    if s.have_units:
        floor = 0.01 * mcp_min(mcp_noise_size(s, s.point), mcp_max(1, mcp_size(s, s.centre)))
    for j in range(n):
        part = fabs(s.force[j] - barrier / s.slack[j])
        part += fabs(s.force[n + j] - barrier / s.slack[n + j])
        part = fabs(mcp_imbalance(s, j)) + 0.25 * part
        if p.lower[j] < p.upper[j] and part != 0:
            terms = s.magnitude[j] + s.force[j] + s.force[n + j]
            part /= terms + floor * s.unit_f[j] if s.have_units else terms
            if isnan(part):
                return INFINITY
            error = mcp_max(error, part)
    return error


cdef inline double mcp_reach(Mcp* s, int j, double size, double barrier) noexcept nogil:
    """How large z_j should be when the exact solution has this size in natural units."""
    return mcp_max(size * s.unit_z[j], sqrt(barrier * s.unit_z[j] / s.unit_f[j]))


cdef bint mcp_has_run_away(Mcp* s, double barrier) noexcept nogil:
    cdef int j
    cdef double size = mcp_max(1, mcp_size(s, s.centre))
    for j in range(s.n):
        if not fabs(s.point[j]) <= 1e3 * mcp_reach(s, j, size, barrier):
            # Between two bounds a point cannot run away, however far apart they are.
            if s.force[j] == 0 or s.force[s.n + j] == 0:
                return True
    return False


cdef void mcp_set_pull(Mcp* s, double barrier) noexcept nogil:
    cdef int j
    cdef double size = mcp_max(1, mcp_size(s, s.centre)), reach
    for j in range(s.n):
        reach = mcp_reach(s, j, size, barrier)
        s.pull[j] = barrier / (reach * reach)


cdef int mcp_centre(
    Mcp* s, const McpProblem* p, double barrier, int limit, bint careful
) noexcept nogil:
    """Newton's method for products equal to `barrier`. SINGULAR if the point runs away, as it
    does when the feasible set has no interior."""
    cdef int b, turn, status
    cdef double error, before = INFINITY, length
    for b in range(2 * s.n):
        s.aim[b] = barrier
    for turn in range(limit):
        if turn == 6 and (p.map != NULL or not s.have_units):
            mcp_find_units(s, p, 1)
        if turn >= 6 and mcp_has_run_away(s, barrier):
            return SINGULAR
        error = mcp_barrier_error(s, p, barrier)
        if error <= 1e-15 or (error > 0.7 * before and error <= (1e-13 if turn < 12 else 1e-10)):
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
    return NOT_SOLVED


cdef int mcp_descend(Mcp* s, const McpProblem* p, double barrier, bint pulled) noexcept nogil:
    """Reach the barrier from a larger one, which is slower than going straight there but safer.

    If `pulled`, a spring as weak as the barrier ties the point to the exact solution.
    """
    cdef int j, status, _
    cdef double gap, exponent = 0, length = 0
    for j in range(s.n):
        s.weight[j] = 1
        exponent += mcp_log2(s.unit_z[j] * s.unit_f[j]) / s.n
    gap = mcp_max(barrier, 1e-2 * mcp_power_of_two(exponent))
    mcp_copy(s.point, s.centre, s.n)
    status = mcp_evaluate_point(s, p)
    if status != OK:
        return status
    mcp_leave_bounds(s, p, gap)
    status = mcp_evaluate_point(s, p)
    for _ in range(100):
        if pulled:
            mcp_set_pull(s, mcp_max(gap, barrier))
        if status != OK or gap <= 30 * barrier:
            break
        status = mcp_interior_step(s, p, &gap, &length)
    if status != OK:
        return status
    if pulled:
        mcp_set_pull(s, barrier)
    return mcp_centre(s, p, barrier, 50, True)


cdef int mcp_centre_afresh(Mcp* s, const McpProblem* p, double barrier) noexcept nogil:
    cdef int status
    # Of many solutions the network solver gives a vertex, which is far from their centre.
    cdef bint is_far = s.network != NULL and network_has_ties(s)
    if p.map == NULL and not s.have_units and mcp_units_still_fit(s, p):
        s.have_units, s.data_size = True, mcp_data_size(s, p)
    mcp_leave_bounds(s, p, barrier)
    status = mcp_evaluate_point(s, p)
    if p.map != NULL and s.have_units:
        # Slopes on a bound can be nothing like those inside.
        mcp_find_units(s, p, 1)
    if status == OK:
        status = NOT_SOLVED if is_far else mcp_centre(s, p, barrier, 25, False)
    if status == NOT_SOLVED:
        mcp_need_units(s, p)
        status = mcp_descend(s, p, barrier, False)
    return status


cdef int mcp_smooth(
    Mcp* s, const McpProblem* p, double barrier, double* z, double* weights
) noexcept nogil:
    """Replace the exact solution z and its weights by the smoothed ones. They stay as they are
    if the smoothing is lost in rounding or cannot be found."""
    cdef int n = s.n, j, status = NOT_SOLVED
    cdef double below, above, total
    mcp_copy(s.centre, z, n)
    if s.smooths_network:
        s.regularisation = NETWORK_REGULARISATION
    memset(s.pull, 0, n * sizeof(double))
    if s.dense and mcp_repeat_move(s, p, barrier):
        mcp_copy(s.origin, s.F, n)
        status = mcp_evaluate_point(s, p)
        if status == OK:
            status = mcp_centre(s, p, barrier, 6, False)
        if status == NOT_SOLVED:
            mcp_copy(s.F, s.origin, n)
    if status == NOT_SOLVED:
        status = mcp_centre_afresh(s, p, barrier)
    s.smoothed_barrier = 0
    if status == OK:
        mcp_keep_move(s, barrier)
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
