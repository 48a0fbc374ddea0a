# Solves one sample problem by proximal Josephy-Newton steps in a trust region.
#
# A step solves the linearised inclusion with a proximal term, so it is an inexact proximal point
# step. It is taken only if the correction that the true map asks for is small beside it, which is
# Deuflhard's natural monotonicity test. That test does not depend on units, carries on across flat
# regions, and converges on any monotone game.

cdef enum:
    STEPS_RUNNING
    STEPS_SOLVED
    STEPS_STALLED  # Ever shorter steps fail, as they do at a jump of the map.
    STEPS_AT_EDGE  # The way on leads to where the map is undefined.


# The map at a point, and the Newton step from there.
cdef struct Linearised:
    Vector point, values, mean  # `values` has a row for each replicate.
    int rows
    bint has_step
    # The step, then `error_rows` rows: how each replicate would change it, at the scale of a
    # standard error.
    Vector step, errors
    int error_rows


cdef struct Newton:
    Slopes slopes  # It holds the host, the settings, the space, the plan and the width.
    uint64_t* keys
    double enough  # A step of this many units is not worth taking.
    double linear_range  # Over this many units the map is known to be nearly linear.
    Linearised at, trial
    Vector units
    int status
    bint is_fresh  # Whether the Jacobian was measured at the present point.
    double radius  # Of the trust region, in units.
    # Extra curvature for entries that ran into a wall. Stiffening those alone lets thousands of
    # leaders each find their own kink at the same time.
    Vector stiffness
    # The point, the step's length and the residual at the last real progress.
    Vector landmark
    double least_length, last_residual
    double weight  # The proximal weight that the last step needed.
    double correction  # That of the last step taken, relative to the step.
    int tries
    int failures  # Since the landmark.
    int repairs  # Failures since the last step taken.
    int held_steps  # For so many more steps the radius does not grow.
    bint met_edge
    Vector fields, metric, shift, proposal, surprise, corrected


cdef void linearised_setup(Linearised* at, Arena* arena, size_t n, int replicates) noexcept nogil:
    at.point, at.mean = take_doubles(arena, n), take_doubles(arena, n)
    at.values = take_doubles(arena, replicates * n)
    at.step = take_doubles(arena, (replicates + 1) * n)
    at.errors = at.step + n if at.step != NULL else NULL


cdef void newton_setup(Newton* s, Arena* arena, size_t n, int replicates) noexcept nogil:
    slopes_setup(&s.slopes, arena, n)
    linearised_setup(&s.at, arena, n, replicates)
    linearised_setup(&s.trial, arena, n, replicates)
    s.keys = <uint64_t*>arena_take(arena, replicates, sizeof(uint64_t))
    s.units, s.stiffness = take_doubles(arena, n), take_doubles(arena, n)
    s.landmark, s.fields = take_doubles(arena, n), take_doubles(arena, (replicates + 1) * n)
    s.metric, s.shift = take_doubles(arena, n), take_doubles(arena, n)
    s.proposal, s.surprise = take_doubles(arena, n), take_doubles(arena, n)
    s.corrected = take_doubles(arena, n)


cdef bint newton_evaluate(Newton* s, Linearised* at, double width) noexcept nogil:
    """The sample problem's map at `at.point`. Says whether it is defined there."""
    cdef size_t n = s.slopes.space.size
    cdef Request request = values_request(s.slopes.plan, s.keys, width, at.point, n)
    at.rows = host_evaluate(s.slopes.host, &request, at.values)
    rows_mean(at.values, at.rows, n, at.mean)
    if s.slopes.plan.is_fixed:
        vector_copy(at.values, at.mean, n)
        at.rows = 1
    return all_finite(at.mean, n)


cdef bint newton_find_step(Newton* s, const Linearised* at, Linearised* out) noexcept nogil:
    """The step and its errors for the map in `at`, which may be `out`."""
    cdef int rows = at.rows if at.rows > 1 else 0, r
    cdef size_t n = s.slopes.space.size, i
    cdef double root = sqrt(rows)
    vector_copy(s.fields, at.mean, n)
    for r in range(rows):
        for i in range(n):
            s.fields[(r + 1) * n + i] = at.mean[i] + (at.values[r * n + i] - at.mean[i]) / root
    out.has_step = jacobian_full_steps(
        s.slopes.jacobian, s.slopes.space, at.point, s.fields, rows + 1, out.step)
    out.error_rows = rows if out.has_step else 0
    for r in range(out.error_rows):
        for i in range(n):
            out.errors[r * n + i] -= out.step[i]
    return out.has_step


cdef void newton_mark_progress(Newton* s, double length) noexcept nogil:
    cdef const Linearised* at = &s.at
    cdef int n = s.slopes.space.size, i
    cdef double residual = 0
    for i in range(n):
        if not at.has_step or at.step[i] != 0:
            residual = max(residual, fabs(at.mean[i] * s.units[i]))
    # Across a jump the slopes steepen and the step shrinks, but the map stays as large.
    cdef bint is_closer = length < s.least_length / s.slopes.settings.shrink and (
        residual < s.last_residual / 2 or not s.slopes.host.traits.is_nonsmooth)
    if is_closer or distance_in(at.point, s.landmark, s.units, n) > 0.5:
        vector_copy(s.landmark, at.point, n)
        s.least_length, s.last_residual, s.failures = min(length, s.least_length), residual, 0


cdef void newton_judge(Newton* s) noexcept nogil:
    cdef const Settings* settings = s.slopes.settings
    cdef const Jacobian* j = s.slopes.jacobian
    cdef const Linearised* at = &s.at
    cdef int n = s.slopes.space.size, rows = at.error_rows, i
    cdef bint is_linear = at.has_step, is_nonsmooth = s.slopes.host.traits.is_nonsmooth
    cdef double length = length_in(at.step, s.units, n) if at.has_step else INFINITY, noise = 0
    for i in range(n if at.has_step else 0):
        is_linear &= fabs(at.step[i]) <= max(j.lengths[i], s.linear_range * s.units[i])
        if rows:
            noise = max(noise, column_deviation(at.errors + i, rows, n) / s.units[i])
    noise *= sqrt(<double>rows / max(rows - 1, 1))
    if length <= s.enough or (is_linear and length <= settings.trusted_errors * noise):
        s.status = STEPS_SOLVED
        return
    newton_mark_progress(s, length)
    cdef bint is_on_stairs = is_nonsmooth and length <= length_in(j.kink_spacing, s.units, n)
    if (
        (is_on_stairs and (s.failures > 1 or s.slopes.plan.is_fixed))
        or s.failures > settings.patience * (1 if is_nonsmooth else settings.shrink)
        or s.radius < max(min(noise, 1) / settings.trusted_errors, ROUNDING)
        or s.tries >= settings.max_tries
    ):
        s.status = STEPS_AT_EDGE if s.met_edge else STEPS_STALLED


cdef bint newton_propose(Newton* s) noexcept nogil:
    """The step under about the least proximal weight that keeps it in the trust region."""
    cdef const Settings* settings = s.slopes.settings
    cdef const Space* space = s.slopes.space
    cdef Jacobian* j = s.slopes.jacobian
    cdef double weight = SLIGHTEST_WEIGHT, shrink = settings.shrink, downhill
    cdef Vector room = s.corrected
    cdef bint fits
    cdef int i
    space_room(space, s.at.point, room)
    jacobian_metric(j, s.units, s.at.mean, s.metric)
    while weight < 1 / (SLIGHTEST_WEIGHT * SLIGHTEST_WEIGHT) and s.slopes.host.status == OK:
        for i in range(space.size):
            # Turning negative curvature round leads a minimiser downhill rather than to a summit.
            downhill = -2 * min(jacobian_diagonal(j, i), 0) * (space.owners[i] >= 0)
            s.shift[i] = s.stiffness[i] + downhill + weight * s.metric[i]
        fits = jacobian_steps(j, space, s.at.point, s.at.mean, 1, s.shift, s.proposal)
        for i in range(space.size if fits else 0):
            fits &= fabs(s.proposal[i]) <= min(s.radius * s.units[i], settings.max_growth * room[i])
        if fits:
            s.weight = weight
            return True
        weight = max(shrink * weight, s.weight / (shrink * shrink * shrink), SLIGHT_WEIGHT)
    return False


cdef double newton_correction(Newton* s) noexcept nogil:
    """How much the map at the trial point would change the step to it, relative to that step."""
    cdef Jacobian* j = s.slopes.jacobian
    cdef int n = s.slopes.space.size, i
    cdef double error = 0, length = 0, entry
    for i in range(n):
        s.fields[i] = s.trial.point[i] - s.at.point[i]
    jacobian_times(j, s.fields, False, s.surprise)
    for i in range(n):
        s.surprise[i] = s.trial.mean[i] - s.at.mean[i] - s.surprise[i]
        s.fields[i] = s.at.mean[i] + s.surprise[i]
    if not jacobian_steps(j, s.slopes.space, s.at.point, s.fields, 1, s.shift, s.corrected):
        return INFINITY
    for i in range(n):
        entry = (s.corrected[i] - s.proposal[i]) / s.units[i]
        error += entry * entry
        entry = s.proposal[i] / s.units[i]
        length += entry * entry
    return sqrt(error) / sqrt(length)


cdef void newton_accept(Newton* s, double correction, double length) noexcept nogil:
    cdef double shrink = s.slopes.settings.shrink
    cdef int i
    s.at, s.trial = s.trial, s.at
    space_units(s.slopes.space, s.at.point, s.units)
    s.radius = max(s.radius, length * (1 if s.held_steps else 1 / max(correction, 1 / shrink)))
    for i in range(s.slopes.space.size):
        s.stiffness[i] *= clip(correction, 1 / (shrink * shrink), 1 / shrink)
    s.correction, s.repairs, s.held_steps = correction, 0, max(s.held_steps - 1, 0)
    s.is_fresh = False


cdef void newton_repair(Newton* s, double length) noexcept nogil:
    """Stiffen the entries that ran into a wall; or if all did, or none, shrink the region."""
    cdef int n = s.slopes.space.size, walls = 0, i
    cdef Vector added = s.corrected
    cdef double curvature, step
    s.failures, s.repairs = s.failures + 1, s.repairs + 1
    for i in range(n):
        curvature = fabs(jacobian_diagonal(s.slopes.jacobian, i)) + s.shift[i]
        step, added[i] = s.proposal[i], 0
        if s.surprise[i] * step > curvature * step * step / 2:
            added[i], walls = max(s.surprise[i] / step, curvature), walls + 1
    if walls == 0 or walls == n or 2 * s.repairs > s.slopes.settings.patience:
        s.radius = length / s.slopes.settings.shrink
        return
    for i in range(n):
        s.stiffness[i] += added[i]


cdef bint newton_try(Newton* s) noexcept nogil:
    """Says whether the point has moved."""
    cdef const Space* space = s.slopes.space
    cdef Host* host = s.slopes.host
    cdef int n = space.size, i
    cdef Request request = values_request(s.slopes.plan, s.keys, s.slopes.width, s.at.point, n)
    if not newton_propose(s):
        s.radius = 0
        return False
    cdef double length = length_in(s.proposal, s.units, n)
    for i in range(n):
        s.trial.point[i] = clip(s.at.point[i] + s.proposal[i], space.lower[i], space.upper[i])
        s.proposal[i] = s.trial.point[i] - s.at.point[i]
    if host.restore != NULL and host.status == OK:
        host.restore(host.context, &request, s.at.mean, s.trial.point)
    s.met_edge = not newton_evaluate(s, &s.trial, s.slopes.width)
    if s.met_edge or not any_nonzero(s.proposal, n):
        s.radius = length / s.slopes.settings.shrink if any_nonzero(s.proposal, n) else 0
        return False
    cdef double correction = newton_correction(s)
    if correction <= s.slopes.settings.accepted_correction:
        newton_accept(s, correction, length)
        return True
    if s.is_fresh:
        newton_repair(s, length)
    return False


cdef bint newton_linearise(Newton* s, double reach, bint has_earlier) noexcept nogil:
    s.is_fresh = linearise(
        &s.slopes, s.at.point, s.units, s.at.values, s.at.rows, reach, has_earlier)
    return s.is_fresh


cdef void newton_step(Newton* s) noexcept nogil:
    """Try one step, and measure the Jacobian again if the outcome casts doubt on it."""
    cdef const Settings* settings = s.slopes.settings
    cdef const Jacobian* j = s.slopes.jacobian
    cdef int n = s.slopes.space.size
    cdef bint has_moved = newton_try(s), is_doubted
    if has_moved:
        is_doubted = max(
            s.correction, distance_in(s.at.point, j.point, s.units, n)) > settings.reuse_correction
    else:
        # The slopes were taken elsewhere, or over more ground than can be trusted.
        is_doubted = not s.is_fresh or settings.shrink * s.radius < length_in(j.lengths, s.units, n)
    if is_doubted and not newton_linearise(s, s.radius, True):
        return
    if is_doubted or has_moved:
        newton_find_step(s, &s.at, &s.at)
    s.tries += 1
    newton_judge(s)
    if has_moved:
        host_ask(s.slopes.host, STEPPED, s.slopes.width, s.at.point)


cdef void newton_solve(Newton* s, Given start, double radius, bint has_slopes) noexcept nogil:
    """On fresh draws. A finite `radius` holds for the first steps: a flat stretch hides what lies
    past it. With `has_slopes`, the last Jacobian serves if it was measured nearby."""
    cdef Host* host = s.slopes.host
    cdef int n = s.slopes.space.size, i
    cdef bint is_stale = not has_slopes
    host_draw_keys(host, s.slopes.plan, s.keys)
    vector_copy(s.at.point, start, n)
    if not newton_evaluate(s, &s.at, s.slopes.width):
        host_halt(host, NOT_FINITE)
        return
    space_units(s.slopes.space, start, s.units)
    for i in range(n if has_slopes else 0):
        is_stale |= fabs(start[i] - s.slopes.jacobian.point[i]) > 2 * s.slopes.jacobian.lengths[i]
    s.is_fresh = False
    if is_stale and not newton_linearise(s, INFINITY, has_slopes):
        return
    newton_find_step(s, &s.at, &s.at)
    vector_fill(s.stiffness, 0, n)
    vector_copy(s.landmark, start, n)
    s.status, s.radius, s.met_edge = STEPS_RUNNING, radius, False
    s.least_length = s.last_residual = INFINITY
    s.weight = s.correction = 0
    s.tries = s.failures = s.repairs = 0
    s.held_steps = s.slopes.settings.patience * (radius < INFINITY)
    newton_judge(s)
    while s.status == STEPS_RUNNING and host.status == OK:
        newton_step(s)
