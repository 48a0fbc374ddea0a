# Nonlinear maps: Newton's method, each step solving the linearised complementarity problem.
# Full steps come first, then steps with a line search, then an interior point to start from.


cdef void mcp_accept_trial(Mcp* s, bint keep_old) noexcept nogil:
    mcp_copy(s.iterate, s.trial, s.n)
    mcp_copy(s.iterate_F, s.trial_F, s.n)
    mcp_load(s, s.trial_values, keep_old)
    mcp_linearise(s, s.iterate, s.iterate_F)
    s.have_units = False


cdef int mcp_find_start(Mcp* s, const McpProblem* p, int first) noexcept nogil:
    """Find an inner point where the map is defined, and make it the iterate.

    Depths run 1, 4, 1/4, 16, ...: first equal for all unknowns, then scattered.
    """
    cdef int turn, j, status, level
    cdef uint32_t scatter = 1
    cdef double depth, size, width
    cdef bint defined = False
    for turn in range(first, 660):
        level = turn if turn < 60 else (turn - 60) // 10
        size = mcp_power_of_two(level + 1 if level % 2 else -level)
        for j in range(s.n):
            scatter = scatter * 1664525U + 1013904223U
            depth = size if turn < 60 else size * mcp_power_of_two((scatter >> 29) - 4.0)
            width = p.upper[j] - p.lower[j]
            if isfinite(width):
                depth = width * depth / (1 + depth)
                s.trial[j] = clip(p.lower[j] + depth, p.lower[j], p.upper[j])
                if turn == 0 and width > 1e12:
                    s.trial[j] = mcp_inside(0, p.lower[j], p.upper[j], 1)
            elif isfinite(p.lower[j]):
                s.trial[j] = p.lower[j] + depth * mcp_max(1, fabs(p.lower[j]))
            elif isfinite(p.upper[j]):
                s.trial[j] = p.upper[j] - depth * mcp_max(1, fabs(p.upper[j]))
            elif turn >= 60 and (turn % 10 == 0 or (turn % 2 and scatter & 0x10000000U)):
                s.trial[j] = -depth
            else:
                s.trial[j] = depth
        status = mcp_call_map(s, p, s.trial, &defined)
        if status != OK:
            return status
        if defined:
            mcp_accept_trial(s, False)
            return OK
    return NOT_FINITE


cdef double mcp_strict_error(Mcp* s, const McpProblem* p) noexcept nogil:
    cdef int j
    cdef double error = 0, part
    for j in range(s.n):
        part = mcp_violation(s.F[j], s.iterate[j], p.lower[j], p.upper[j])
        if not s.magnitude[j] < INFINITY:
            return INFINITY
        if part != 0:
            error = mcp_max(error, part / s.magnitude[j])
    return error


cdef bint mcp_is_steady(Mcp* s, const McpProblem* p) noexcept nogil:
    """Whether each unsolved row's terms are those of the last iterate. Beside a pole they are
    not, and there a residual that is small beside them means nothing."""
    cdef int j
    cdef bint steady = True
    for j in range(s.n):
        if mcp_violation(s.F[j], s.iterate[j], p.lower[j], p.upper[j]) > 2e-15 * s.magnitude[j]:
            steady &= fabs(s.magnitude[j] - s.last_magnitude[j]) <= 1e-3 * s.magnitude[j]
    mcp_copy(s.last_magnitude, s.magnitude, s.n)
    return steady


cdef bint mcp_has_underflowed(Mcp* s, bint is_far_start) noexcept nogil:
    """Whether a row vanishes only because its terms do, as a logit share does at a huge price.

    From an ordinary start, that takes an unknown which has run far and is not truly balanced.
    """
    cdef int j, k
    for j in range(s.n):
        if s.side[j] != MCP_FREE:
            continue
        if s.magnitude[j] == 0 and is_far_start:
            return True
        if fabs(s.iterate[j]) > 8 * mcp_max(1, fabs(s.origin[j])) and (
            s.magnitude[j] < 1e-250 or fabs(s.F[j]) > 1e-6 * s.magnitude[j]
        ):
            for k in range(s.row_start[j], s.row_start[j + 1]):
                if s.column[k] == j:
                    return True
    return False


cdef double mcp_merit(Mcp* s, const McpProblem* p, const double* z, const double* F) noexcept nogil:
    """The squared natural residual, in natural units."""
    cdef int j
    cdef double total = 0, part, unit
    for j in range(s.n):
        unit = s.unit_z[j]
        part = clip(F[j] / s.unit_f[j], (z[j] - p.upper[j]) / unit, (z[j] - p.lower[j]) / unit)
        total += part * part
    return total


cdef bint mcp_has_arrived(Mcp* s, const McpProblem* p, double error) noexcept nogil:
    """The check for a solution that the iterate can only approach: one on a bound where the map
    is undefined, or at a zero where all the terms of a row vanish."""
    cdef int j
    cdef double z, near
    for j in range(s.n):
        z = s.iterate[j]
        if mcp_violation(s.F[j], z, p.lower[j], p.upper[j]) > error * s.magnitude[j]:
            near = 1e-14 * fabs(z) + 1e-30
            if not (fabs(s.newton[j] - z) <= near and fabs(s.newton[j]) <= 2 * fabs(z)):
                return False
            if not (z - p.lower[j] if s.F[j] > 0 else p.upper[j] - z) <= near and fabs(z) > 1e-29:
                return False
    return True


cdef double mcp_relative_step(Mcp* s) noexcept nogil:
    """The Newton step, relative to the larger of where this run began and where it is."""
    cdef int j
    cdef double largest = 0
    for j in range(s.n):
        if s.newton[j] != s.iterate[j]:
            largest = mcp_max(largest, fabs(s.newton[j] - s.iterate[j]) / mcp_max(
                fabs(s.origin[j]), fabs(s.iterate[j])))
    return largest


cdef int mcp_search(Mcp* s, const McpProblem* p, bint damp) noexcept nogil:
    """Move toward s.newton as far as the map is defined and, if `damp`, the residual falls."""
    cdef int turn, j, status
    cdef double length = 1, merit = 0
    cdef bint defined = False
    if damp:
        mcp_need_units(s, p)
        merit = mcp_merit(s, p, s.iterate, s.iterate_F)
    for turn in range(70):
        for j in range(s.n):
            s.trial[j] = s.newton[j] + (1 - length) * (s.iterate[j] - s.newton[j])
            if length < 0.5:
                s.trial[j] = s.iterate[j] + length * (s.newton[j] - s.iterate[j])
            s.trial[j] = clip(s.trial[j], p.lower[j], p.upper[j])
        status = mcp_call_map(s, p, s.trial, &defined)
        if status != OK:
            return status
        if defined and (
            not damp or mcp_merit(s, p, s.trial, s.trial_F) <= (1 - 1e-4 * length) * merit
        ):
            mcp_accept_trial(s, True)
            return OK
        length *= 0.9 if turn == 0 and not defined else 0.5
    return NOT_SOLVED


cdef int mcp_newton(Mcp* s, const McpProblem* p, int limit, bint damp) noexcept nogil:
    """Iterate from the linearisation in store until the map's own residual is rounding."""
    cdef McpProblem linear = p[0]
    cdef int turn, status, idle = 0
    cdef double error, step, before = INFINITY, first_idle_step = 0
    cdef bint stalled, steady
    linear.map = NULL
    mcp_copy(s.origin, s.iterate, s.n)
    for turn in range(limit):
        error = mcp_strict_error(s, p)
        stalled, before, steady = error > 0.5 * before, error, mcp_is_steady(s, p)
        if turn > 0 and (error <= 2e-15 or (error <= 1e-9 and stalled and steady)):
            return OK
        if stalled and turn > 3:
            mcp_need_units(s, p)
            if mcp_row_error(s, p, s.iterate, False) <= 1e-14:
                return OK
        status = mcp_exact(s, &linear, s.newton)
        if status != OK:
            return status if status == INTERRUPTED else NOT_SOLVED
        # Terms can cancel inside the map, as in exp(z) - 1 near zero, where the residual's scale
        # cannot see them. The steps then hover at rounding level; near a pole they would double,
        # and toward a solution that is merely small they would shrink.
        step = mcp_relative_step(s)
        if idle and step <= 1e-14 and first_idle_step / 30 <= step <= 30 * first_idle_step:
            idle += 1
        else:
            idle, first_idle_step = step <= 1e-14, step
        if idle > 12:
            return OK
        if stalled:
            mcp_linearise(s, s.iterate, s.iterate_F)
            if mcp_has_arrived(s, p, 1e-14):
                return OK
        status = mcp_search(s, p, damp and error > 1e-7)
        if status != OK:
            return status
    return NOT_SOLVED


cdef int mcp_approach(Mcp* s, const McpProblem* p) noexcept nogil:
    """Follow the central path from the iterate, and make the point reached the iterate."""
    cdef int j, status = OK, turn
    cdef double gap = 1, length = 0, left = 1, size
    cdef bint defined = False
    mcp_find_units(s, p, 1)
    mcp_copy(s.point, s.iterate, s.n)
    for j in range(s.n):
        s.weight[j] = mcp_min(s.point[j] - p.lower[j], p.upper[j] - s.point[j])
        s.weight[j] = mcp_min(s.weight[j], mcp_max(s.unit_z[j], fabs(s.point[j])))
        s.weight[j] = mcp_max(s.weight[j] * mcp_max(s.magnitude[j], s.unit_f[j]), 1e-300)
    mcp_enter(s, p, gap)
    for turn in range(200):
        status = mcp_interior_step(s, p, &gap, &length)
        if status != OK:
            break
        mcp_find_units(s, p, 1)
        left = 0
        size = mcp_size(s, s.point)
        for j in range(2 * s.n):
            if s.force[j] > 0:
                left = mcp_max(left, mcp_min(
                    s.slack[j] / s.unit_z[j % s.n], s.force[j] / s.unit_f[j % s.n]
                ))
        if turn > 2 and mcp_max(left, mcp_largest_imbalance(s, p)) <= 1e-6 * size:
            break
    if status != OK and status != NOT_SOLVED:
        return status
    mcp_copy(s.trial, s.point, s.n)
    status = mcp_call_map(s, p, s.trial, &defined)
    if status != OK or not defined:
        return NOT_SOLVED if status == OK else status
    mcp_accept_trial(s, True)
    return OK


cdef int mcp_cold_nonlinear(Mcp* s, const McpProblem* p) noexcept nogil:
    cdef int attempt, depth, status = NOT_SOLVED
    for attempt in range(9):
        s.warm = False
        # Later attempts start a million times shallower, a million times deeper, and then 4 and
        # 16 times deeper.
        depth = 0 if attempt < 3 else 20 if attempt < 5 else 19 if attempt < 7 else 2 * attempt - 13
        status = mcp_find_start(s, p, depth)
        if status == NOT_FINITE and attempt > 0:
            return NOT_SOLVED
        if status == OK and 0 < attempt < 7 and attempt % 2 == 0:
            status = mcp_approach(s, p)
        if status == OK:
            status = mcp_newton(s, p, 200 if attempt % 2 and attempt < 7 else 40,
                                attempt % 2 or attempt > 7)
        if status == OK and mcp_has_underflowed(s, 3 <= attempt < 7):
            status = NOT_SOLVED
        if status != NOT_SOLVED:
            break
    return status


cdef inline void mcp_suggest(Mcp* s, const double* z) noexcept nogil:
    """Have the next nonlinear solve start from z rather than from the last solution."""
    mcp_copy(s.iterate, z, s.n)


cdef int mcp_solve_nonlinear(
    Mcp* s, McpMap map, void* context, const double* lower, const double* upper, double barrier,
    double* z, double* weights,
) noexcept nogil:
    """As `mcp_solve_affine`, for the F and the Jacobian that map(context, ...) computes.

    The map is only called inside the box. A status other than OK from it ends the solve.
    """
    cdef McpProblem p
    cdef int j, status
    cdef bint defined = False
    p.q, p.lower, p.upper, p.map, p.context = s.offset, lower, upper, map, context
    status = mcp_check_box(s, &p)
    if status != OK:
        return status
    status = network_newton(s, &p) if s.network != NULL and s.warm_nonlinear else NOT_SOLVED
    if status == NOT_SOLVED and s.warm_nonlinear:
        for j in range(s.n):
            s.trial[j] = clip(s.iterate[j], lower[j], upper[j])
        status = mcp_call_map(s, &p, s.trial, &defined)
        if status == OK and defined:
            mcp_accept_trial(s, False)
            status = mcp_newton(s, &p, 15, False)
            if status == OK and mcp_has_underflowed(s, False):
                status = NOT_SOLVED
        elif status == OK:
            status = NOT_SOLVED
    if status == NOT_SOLVED:
        status = mcp_cold_nonlinear(s, &p)
        if status == OK and s.network != NULL:
            network_note_solution(s, &p)
    s.warm_nonlinear = status == OK
    if status == OK:
        mcp_copy(z, s.iterate, s.n)
        if weights != NULL:
            mcp_write_sides(s, &p, weights)
        # An anchor is an exact solution.
        if barrier > 0 and not (s.network != NULL and s.network.is_rehearsing):
            s.smooths_network = s.network != NULL
            status = mcp_smooth(s, &p, barrier, z, weights)
            s.smooths_network = False
    # The store holds the last linearisation, which need not be the caller's next matrix.
    s.finite = False
    return status
