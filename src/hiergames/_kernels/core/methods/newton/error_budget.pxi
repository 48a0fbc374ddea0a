# The terms of an answer's error. Each bounds one cause, entry by entry. That of sampling is an
# interval's half-width; the rest are estimates, and get a safety factor.

cdef enum:
    SAMPLING, ITERATION, SMOOTHING, TAILS, JACOBIAN, TOTAL, TERMS


# The roots of sample problems of one size, and their mean. What they disagree by counts as noise.
cdef struct Pool:
    size_t size, stride
    int passes, rows  # Of errors, in each pass.
    # Each pass holds its root, its iteration's term and its Jacobian's, and then its errors.
    Vector each
    Vector root, iteration, jacobian, errors


cdef void pool_setup(Pool* p, Arena* arena, size_t n, int replicates) noexcept nogil:
    p.size, p.stride = n, (3 + replicates) * n
    p.each = take_doubles(arena, MAX_POOLED * p.stride)
    p.root, p.iteration = take_doubles(arena, n), take_doubles(arena, n)
    p.jacobian, p.errors = take_doubles(arena, n), take_doubles(arena, MAX_POOLED * replicates * n)


cdef Vector pool_open(Pool* p, int rows) noexcept nogil:
    """The place of a new pass. Fill it, and then call `pool_close`."""
    if rows != p.rows:
        p.passes, p.rows = 0, rows
    if p.passes == MAX_POOLED:
        p.passes -= 1
        memmove(p.each, p.each + p.stride, p.passes * p.stride * sizeof(double))
    p.passes += 1
    return p.each + (p.passes - 1) * p.stride


cdef void pool_close(Pool* p) noexcept nogil:
    cdef double root_rows = sqrt(p.rows), root_passes = sqrt(p.passes)
    cdef size_t n = p.size, i
    cdef Given one
    cdef int k, r
    for i in range(n):
        p.root[i] = column_mean(p.each + i, p.passes, p.stride)
        p.iteration[i] = column_mean(p.each + n + i, p.passes, p.stride)
        p.jacobian[i] = column_mean(p.each + 2 * n + i, p.passes, p.stride)
    for k in range(p.passes):
        one = p.each + k * p.stride
        for r in range(p.rows):
            for i in range(n):
                p.errors[(k * p.rows + r) * n + i] = (
                    one[(3 + r) * n + i] + (one[i] - p.root[i]) / root_rows) / root_passes


cdef inline double sampling_error(const Pool* p, size_t i, double least_spread) noexcept nogil:
    """Where the integrand jumps, a few scrambles often put equally many points past the jump, and
    agree by luck. Those of the sample before did not, and give the `least_spread`."""
    return half_width(p.errors + i, p.passes * p.rows, p.size, least_spread)


cdef void iteration_error(
    const Newton* s, double kink_width, bint takes_step, Vector out
) noexcept nogil:
    """The distance to the root of the sample problem, from its last point or from a step further.

    A step that is not taken begins a geometric series, with the last correction as its ratio. One
    that is taken errs by its square over the width of a kink; the Jacobian's term has the rest.
    """
    cdef const Space* space = s.slopes.space
    cdef double length = length_in(s.at.step, s.units, space.size), step
    cdef int i
    for i in range(space.size):
        step = fabs(s.at.step[i])
        out[i] = ROUNDING * s.units[i] * (space.lower[i] < s.at.point[i] < space.upper[i])
        if s.status != STEPS_SOLVED:
            out[i] += 2 * step + s.slopes.jacobian.kink_spacing[i] / 2
        elif not takes_step:
            out[i] += 2 * step / (1 - s.correction)
        elif kink_width:
            out[i] += step * min(length / kink_width, 1)


cdef void jacobian_error(Newton* s, Vector out) noexcept nogil:
    """The most that the step and its interval change when half of the measurements are left out.

    Slopes that rest on one rare draw, or on a difference across a jump, are far too steep, and make
    any point look close to a root. Half-samples expose both, in every direction.
    """
    cdef size_t n = s.slopes.space.size, i
    cdef int rows = s.at.error_rows, half = 0
    cdef double wider
    vector_fill(out, 0, n)
    while jacobian_take_half(s.slopes.jacobian, half):
        if not newton_find_step(s, &s.at, &s.trial):
            vector_fill(out, INFINITY, n)
            break
        for i in range(n):
            wider = half_width(s.trial.errors + i, rows, n, 0)
            wider -= half_width(s.at.errors + i, rows, n, 0)
            out[i] = larger(out[i], fabs(s.trial.step[i] - s.at.step[i]) + max(wider, 0))
        half += 1
    jacobian_take_all(s.slopes.jacobian)


cdef void shift_error(Newton* s, Given change, Vector out) noexcept nogil:
    """How far the root moves if the map changes by so much; a whole unit if that is unknown."""
    cdef size_t n = s.slopes.space.size, i
    cdef Vector steps = s.trial.step
    if not any_nonzero(change, n):
        vector_fill(out, 0, n)
        return
    for i in range(n):
        s.fields[i], s.fields[n + i] = s.at.mean[i], s.at.mean[i] + change[i]
    if all_finite(change, n) and jacobian_full_steps(
            s.slopes.jacobian, s.slopes.space, s.at.point, s.fields, 2, steps):
        for i in range(n):
            out[i] = fabs(steps[n + i] - steps[i])
    else:
        vector_copy(out, s.units, n)


cdef void hidden_steps(Newton* s, Vector out) noexcept nogil:
    """One draw's effect on a replicate's root, through the entries whose noise may be hidden.

    The map steps at a kink, and between the values of a discrete input. Every scramble may put
    equally many points past the step. That is suspected at the first size, with no earlier one to
    compare with, and wherever replicates agree better than they would on a smooth map.
    """
    cdef const Settings* settings = s.slopes.settings
    cdef double points = s.slopes.plan.points
    cdef double lucky = settings.lucky_share / pow(points, settings.best_rate)
    cdef size_t n = s.slopes.space.size, i
    if s.slopes.width or not s.slopes.host.traits.has_many_outcomes:
        slopes_find_spread(&s.slopes, s.at.point, s.at.values, s.at.rows)
    for i in range(n):
        s.surprise[i] = s.slopes.spread[i] / points * (points <= FIRST_POINTS or column_deviation(
            s.at.values + i, s.at.rows, n) < lucky * s.slopes.spread[i])
    shift_error(s, s.surprise, out)


cdef inline double smoothing_error(double shift, double factor, int order) noexcept nogil:
    """Richardson's estimate, from how far the root moves under a multiple of the width."""
    return shift / fabs(pow(factor, order) - 1)


cdef struct IntervalTest:
    bint changes_sign  # Whether the steps from both ends point inward.
    double slope  # The map's true slope along the line, over that of the Jacobian.


cdef IntervalTest interval_test(
    const Linearised* first, const Linearised* last, Given error, size_t n
) noexcept nogil:
    """From the Newton steps at two ends, on either side of a root that is claimed to `error`."""
    cdef double length = 0, behind = 0, ahead = 0, line, weight
    cdef size_t i
    for i in range(n):
        line = last.point[i] - first.point[i]
        weight = line / (error[i] * error[i]) if error[i] * error[i] > 0 else 0
        length += line * weight
        behind, ahead = behind + first.step[i] * weight, ahead + last.step[i] * weight
    if not length > 0:
        return IntervalTest(True, 1)
    return IntervalTest(ahead <= 0 <= behind, (behind - ahead) / length)
