# A primal-dual interior-point method, for large, degenerate or strongly nonlinear problems.
#
# It keeps slack > 0 and force > 0 at each bound, and drives F - force_lower + force_upper to zero
# while the products slack * force fall in proportion to `weight`. Slacks are stored apart from
# the point because they get smaller than its last digit.


cdef inline double mcp_slack_step(Mcp* s, int b) noexcept nogil:
    return s.step[b] if b < s.n else -s.step[b - s.n]


cdef inline double mcp_weight(Mcp* s, int b) noexcept nogil:
    return s.weight[b if b < s.n else b - s.n]


cdef double mcp_gap(Mcp* s, double length, double* least) noexcept nogil:
    """The mean weighted product after a step of this length, and the least one."""
    cdef int b, count = 0
    cdef double total = 0, product
    least[0] = INFINITY
    for b in range(2 * s.n):
        if s.force[b] > 0:
            product = s.slack[b] * s.force[b]
            if length > 0:
                product = s.slack[b] + length * mcp_slack_step(s, b)
                product *= s.force[b] + length * s.force_step[b]
            product /= mcp_weight(s, b)
            total += product
            least[0] = mcp_min(least[0], product)
            count += 1
    return total / count if count > 0 else 0


cdef void mcp_enter(Mcp* s, const McpProblem* p, double gap) noexcept nogil:
    """Start from s.point, which is inside the box, with every weighted product equal to `gap`."""
    cdef int n = s.n, j
    for j in range(n):
        s.slack[j], s.slack[n + j] = s.point[j] - p.lower[j], p.upper[j] - s.point[j]
        s.force[j] = s.force[n + j] = s.pull[j] = s.centre[j] = 0
        if p.lower[j] < p.upper[j]:
            s.slack[j] = mcp_max(s.slack[j], 1e-16 * fabs(s.point[j]))
            s.slack[n + j] = mcp_max(s.slack[n + j], 1e-16 * fabs(s.point[j]))
            s.force[j] = gap * s.weight[j] / s.slack[j]
            s.force[n + j] = gap * s.weight[j] / s.slack[n + j]


cdef inline double mcp_inside(double z, double lower, double upper, double depth) noexcept nogil:
    """The nearest point to z that is `depth` inside the interval, or else its middle."""
    if upper - lower <= 2 * depth:
        return lower + (upper - lower) / 2
    return clip(z, lower + depth, upper - depth)


cdef int mcp_interior_factor(Mcp* s, const McpProblem* p, bint careful) noexcept nogil:
    cdef int n = s.n, j
    for j in range(n):
        s.shift[j] = INFINITY
        if p.lower[j] < p.upper[j]:
            s.shift[j] = s.force[j] / s.slack[j] + s.force[n + j] / s.slack[n + j] + s.pull[j]
    return mcp_factor_shifted(s, careful)


cdef double mcp_direction(Mcp* s, int rounds) noexcept nogil:
    """The Newton step toward products equal to `aim`. Returns the length that reaches a bound."""
    cdef int n = s.n, j, b
    cdef double rate = 1e-300, change
    for j in range(n):
        s.target[j] = s.pull[j] * (s.centre[j] - s.point[j]) - s.F[j]
        if s.force[j] > 0:
            s.target[j] += s.aim[j] / s.slack[j]
        if s.force[n + j] > 0:
            s.target[j] -= s.aim[n + j] / s.slack[n + j]
    mcp_refined_solve(s, s.target, s.step, False, rounds, 1e-8)
    if not mcp_all_finite(s.step, n):
        return 0
    for b in range(2 * n):
        s.force_step[b] = 0
        if s.force[b] > 0:
            change = mcp_slack_step(s, b) / s.slack[b]
            s.force_step[b] = s.aim[b] / s.slack[b] - s.force[b] * (1 + change)
            rate = mcp_max(rate, mcp_max(-change, -s.force_step[b] / s.force[b]))
    return 1 / rate


cdef void mcp_advance(Mcp* s, const McpProblem* p, double length, double* z) noexcept nogil:
    """Write the point after a step into z. If that is s.point, the slacks and forces follow."""
    cdef int n = s.n, j
    cdef double move, moved, below, above
    for j in range(n):
        move = length * s.step[j]
        moved, below, above = s.point[j] + move, s.slack[j] + move, s.slack[n + j] - move
        if p.lower[j] < p.upper[j]:
            if below <= above and below <= 2 * fabs(moved):
                moved = p.lower[j] + below
            elif above < below and above <= 2 * fabs(moved):
                moved = p.upper[j] - above
            if below > 2 * fabs(moved):
                below = moved - p.lower[j]
            if above > 2 * fabs(moved):
                above = p.upper[j] - moved
        z[j] = clip(moved, p.lower[j], p.upper[j])
        if z == s.point:
            s.slack[j], s.slack[n + j] = below, above
            s.force[j] += length * s.force_step[j]
            s.force[n + j] += length * s.force_step[n + j]


cdef inline double mcp_imbalance(Mcp* s, int j) noexcept nogil:
    return s.F[j] + s.pull[j] * (s.point[j] - s.centre[j]) - s.force[j] + s.force[s.n + j]


cdef double mcp_largest_imbalance(Mcp* s, const McpProblem* p) noexcept nogil:
    cdef int j
    cdef double largest = 0
    for j in range(s.n):
        if p.lower[j] < p.upper[j]:
            largest = mcp_max(largest, fabs(mcp_imbalance(s, j)) / s.unit_f[j])
    return largest


cdef int mcp_call_map(Mcp* s, const McpProblem* p, const double* z, bint* defined) noexcept nogil:
    """Evaluate into trial_F and trial_values. A fixed unknown's F may be infinite."""
    return mcp_call_map_for(s, p, z, s.trial_values, defined)


cdef int mcp_call_map_for(
    Mcp* s, const McpProblem* p, const double* z, double* values, bint* defined
) noexcept nogil:
    cdef int j, status = p.map(p.context, z, s.trial_F, values)
    defined[0] = True
    for j in range(0 if mcp_all_finite(s.trial_F, s.n) else s.n):
        if not isfinite(s.trial_F[j]):
            defined[0] &= p.lower[j] == p.upper[j] and not isnan(s.trial_F[j])
            s.trial_F[j] = 1 if s.trial_F[j] > 0 else -1
    return status


cdef int mcp_take_step(Mcp* s, const McpProblem* p, double* length, bint damp) noexcept nogil:
    """Step and evaluate. Under a map the step is cut until the map is defined and, if `damp`,
    until the linearisation predicts it well beside the imbalance and the forces."""
    cdef int n = s.n, j, turn, status
    cdef bint good = False
    cdef double allowed = 0
    if p.map == NULL:
        mcp_advance(s, p, length[0], s.point)
        mcp_evaluate(s, p.q, s.point)
        return OK
    if damp:
        allowed = mcp_largest_imbalance(s, p)
        memset(s.newton, 0, n * sizeof(double))
        mcp_add_product(s, s.step, s.newton)
    for turn in range(60):
        mcp_advance(s, p, length[0], s.trial)
        status = mcp_call_map(s, p, s.trial, &good)
        if status != OK:
            return status
        for j in range(n if damp and turn < 40 else 0):
            good &= p.lower[j] == p.upper[j] or (
                fabs(s.trial_F[j] - s.F[j] - length[0] * s.newton[j])
                <= 0.7 * length[0] * allowed * s.unit_f[j]
                + 0.5 * (s.force[j] + s.force[n + j]) + 0.02 * s.magnitude[j]
            )
        if good:
            mcp_advance(s, p, length[0], s.point)
            mcp_load(s, s.trial_values, True)
            mcp_linearise(s, s.point, s.trial_F)
            return OK
        length[0] *= 0.5
    return NOT_SOLVED


cdef int mcp_interior_step(Mcp* s, const McpProblem* p, double* gap, double* length) noexcept nogil:
    """One predictor-corrector step, or a plain centring one where that would be short."""
    cdef int b, turn, rounds = 1 if s.dense else 4, _
    cdef double least = 0, centring = 0.3, reach
    # About a network's exact solution, only the split of the flows has far to go.
    cdef bint is_predictable = p.map == NULL or s.smooths_network
    if mcp_interior_factor(s, p, False) != OK:
        return INTERRUPTED
    if is_predictable:
        memset(s.aim, 0, 2 * s.n * sizeof(double))
        reach = mcp_min(1, mcp_direction(s, rounds))
        centring = mcp_gap(s, reach, &least) / gap[0] if gap[0] > 0 else 0
        centring = clip(centring * centring * centring, 1e-3, 0.9)
    for turn in range(not is_predictable, 3):
        for b in range(2 * s.n):
            s.aim[b] = centring * gap[0] * mcp_weight(s, b)
            if turn == 0:
                s.aim[b] -= mcp_slack_step(s, b) * s.force_step[b]
        length[0] = mcp_min(1, 0.99 * mcp_direction(s, rounds))
        for _ in range(20):
            if 1e-3 * mcp_gap(s, length[0], &least) <= least:
                break
            length[0] *= 0.8
        if length[0] > 0.1:
            break
        centring = mcp_max(centring, 0.3) if turn == 0 else 0.9
    if not length[0] > 0:
        return NOT_SOLVED
    b = mcp_take_step(s, p, length, True)
    gap[0] = mcp_gap(s, 0, &least)
    return b


cdef void mcp_guess_sides(Mcp* s, const McpProblem* p, double* z) noexcept nogil:
    """A bound is active if the last step cut its slack by more than its force."""
    cdef int n = s.n, j, b
    mcp_copy(z, s.point, n)
    for j in range(n):
        b = j if s.slack[j] <= s.slack[n + j] else n + j
        s.side[j] = MCP_FREE if p.lower[j] < p.upper[j] else MCP_LOWER
        if s.force[b] > 0 and mcp_slack_step(s, b) / s.slack[b] < s.force_step[b] / s.force[b]:
            s.side[j] = MCP_LOWER if b < n else MCP_UPPER


cdef int mcp_interior_affine(Mcp* s, const McpProblem* p, double* z, double size) noexcept nogil:
    """Follow the path from a start of this size, trying to finish by pivoting as the gap closes."""
    cdef int j, status, short_steps = 0, _
    cdef double gap = size * size, length = 0, left = 1, next_try = 1e-7
    for j in range(s.n):
        s.point[j] = mcp_inside(0, p.lower[j], p.upper[j], size * s.unit_z[j])
        s.weight[j] = s.unit_z[j] * s.unit_f[j]
    mcp_enter(s, p, gap)
    mcp_evaluate(s, p.q, s.point)
    for _ in range(150):
        status = mcp_interior_step(s, p, &gap, &length)
        if status != OK:
            return status
        left *= 1 - length
        s.negative_pivots += s.dense and mcp_has_negative_pivot(s.factor)
        short_steps = short_steps + 1 if length < 0.02 else 0
        if gap < next_try and left < 1e-3:
            next_try = 1e-2 * gap
            mcp_guess_sides(s, p, z)
            status = mcp_pivot(s, p, z, 4, s.dense and gap < 1e-10)
            if status != NOT_SOLVED:
                return status
            # What refinement could not remove from a singular system is a ray.
            for j in range(s.n):
                s.step[j] = -s.step[j]
            if mcp_refutes(s, p, s.step):
                return NO_SOLUTION
            mcp_evaluate(s, p.q, s.point)
        elif length < 0.5 and (mcp_refutes(s, p, s.step) or mcp_refutes(s, p, s.point)):
            return NO_SOLUTION
        if short_steps > 8 or s.negative_pivots > 8 or not 1e-30 < gap < 1e20 * size * size:
            break
    return NOT_SOLVED
