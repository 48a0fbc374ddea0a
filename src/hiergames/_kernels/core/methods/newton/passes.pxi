# The default method's measurements: a sample problem solved, an interval tested, the errors.

# All that the method knows between two actions.
cdef struct Controller:
    Host* host
    Settings settings
    Space space
    Tolerance tolerance
    bint has_goal  # Without one it runs until the budget is spent.
    Vector point
    Plan plan
    double radius  # Of the first steps of each sample problem, in units.
    Newton newton  # The last sample problem. Its `slopes` hold the width.
    bint has_slopes  # Whether its Jacobian suits the next one.
    Pool pool  # Empty if it stalled far from a root.
    double residual
    Vector last_spread, least_spread  # Of one replicate's root: at the size before, and so now.
    Vector step_spread  # What steps of the operator that no replicate has shown could add to it.
    Vector smoothing
    double wider_width  # The last width, or zero;
    Vector wider_root, wider_noise  # and what was found there.
    Incumbent incumbent
    bint keeps_incumbent, has_objector
    int returns
    TailSearch tails  # Its `missed` is what events that are not sampled add to the operator.
    bint is_probed, is_confirmed
    double slope_ratio  # As the interval test found it.
    Vector errors  # A row for each term.
    Standing standing
    Linearised other
    Vector work, spare


cdef inline Vector error_term(const Controller* c, int term) noexcept nogil:
    return c.errors + term * <size_t>c.space.size


cdef inline bint is_exact(Controller* c) noexcept nogil:
    """Whether the sample problem is the very one to be solved."""
    return c.plan.is_fixed or host_view(c.host, &c.plan).is_exact


cdef inline double kink_width(Controller* c) noexcept nogil:
    return host_ask(c.host, KINK_WIDTH, c.newton.slopes.width, NULL) if c.newton.slopes.width else 0


cdef bint is_defined(Controller* c, Given point) noexcept nogil:
    """Whether the true game is, which has less room than a smoothed one."""
    cdef Plan small = plan_sized(&c.plan, 1, FIRST_POINTS)
    cdef size_t n = c.space.size, outputs = n + c.space.leaders
    cdef uint64_t key = 0
    cdef Request request = Request(ASK_COSTS, &small, &key, 0, point, 1, n, outputs, False)
    host_evaluate(c.host, &request, c.incumbent.there)
    return all_finite(c.incumbent.there, outputs)


cdef void find_errors(Controller* c) noexcept nogil:
    cdef double safety = c.settings.safety, sampling, iteration, jacobian
    cdef Vector tails = error_term(c, TAILS)
    cdef int i
    vector_fill(tails, 0, c.space.size)
    if not is_exact(c):
        shift_error(&c.newton, c.tails.missed, tails)
    for i in range(c.space.size):
        sampling = sampling_error(&c.pool, i, max(c.least_spread[i], c.step_spread[i]))
        iteration, jacobian = safety * c.pool.iteration[i], safety * c.pool.jacobian[i]
        if c.slope_ratio < 1:
            jacobian += (sampling + iteration) * (1 / max(c.slope_ratio, ROUNDING) - 1)
        tails[i] *= safety
        error_term(c, SAMPLING)[i], error_term(c, ITERATION)[i] = sampling, iteration
        error_term(c, SMOOTHING)[i], error_term(c, JACOBIAN)[i] = c.smoothing[i], jacobian
        error_term(c, TOTAL)[i] = sampling + iteration + c.smoothing[i] + tails[i] + jacobian


cdef void set_accuracy(Controller* c) noexcept nogil:
    """How far the next sample problem is solved."""
    cdef double negligible = c.settings.negligible, width = c.newton.slopes.width
    cdef double kink = kink_width(c), enough = negligible * c.tolerance.rtol
    cdef const Traits* traits = &c.host.traits
    if width:
        # Under sampling the last step is taken, and leaves only its square.
        enough = negligible * kink * (1 if is_exact(c) else width)
    elif not (is_exact(c) and traits.has_many_outcomes and traits.is_nonsmooth):
        # Convergence is quadratic, so all the digits cost only a step more; and a step that is
        # short only because its slopes are wrong gets tested.
        enough = min(enough, negligible * FINEST) + ROUNDING
    c.newton.enough, c.newton.linear_range = enough, c.settings.narrowing / 2 * kink


cdef void pull_inside(Controller* c) noexcept nogil:
    """Smoothing gives the followers room. A leader's constraint may be their very edge."""
    cdef Newton* s = &c.newton
    cdef Vector force = c.work, step = c.spare, inside = s.trial.point
    cdef int n = c.space.size, power, i
    if is_defined(c, s.at.point):
        return
    jacobian_metric(s.slopes.jacobian, s.units, s.at.mean, force)
    for i in range(n):
        force[i] *= s.units[i] * (
            i >= c.space.controls and not c.incumbent.is_equality[i - c.space.controls])
    for power in range(3 if s.at.has_step and n > c.space.controls else 0, 0, -1):
        for i in range(n):
            s.fields[i] = s.at.mean[i] - (
                s.slopes.width * pow(c.settings.negligible, power) * force[i])
        if not jacobian_full_steps(s.slopes.jacobian, &c.space, s.at.point, s.fields, 1, step):
            continue
        for i in range(n):
            inside[i] = s.at.point[i] + step[i]
        if is_defined(c, inside):
            for i in range(n):
                s.at.point[i], s.at.step[i] = inside[i], s.at.step[i] - step[i]
            space_units(&c.space, s.at.point, s.units)
            return
    s.status, s.at.has_step = STEPS_AT_EDGE, False


cdef bint is_near_root(Controller* c) noexcept nogil:
    """After a stall, whether the step that is left is within noise, stairs or rounding."""
    cdef const Newton* s = &c.newton
    cdef const Jacobian* j = s.slopes.jacobian
    if not s.at.has_step or s.status == STEPS_SOLVED:
        return s.at.has_step
    cdef bint is_sampled = not is_exact(c), is_whole
    cdef bint is_on_kink = not (is_sampled or c.host.traits.has_many_outcomes) and host_ask(
        c.host, CAN_SMOOTH, 0, NULL)
    cdef double kink = kink_width(c)
    cdef Vector bound = c.work
    cdef int n = c.space.size, i
    for i in range(n):
        if is_sampled:
            bound[i] = 2 * half_width(s.at.errors + i, s.at.error_rows, n, 0)
            bound[i] = min(bound[i], WIDE_STEP * s.units[i])
        elif is_on_kink:
            bound[i] = FINEST * s.units[i]
        else:
            bound[i] = c.settings.narrowing / 2 * max(j.lengths[i], kink * s.units[i])
            bound[i] = max(bound[i], j.kink_spacing[i])
    # Decisions alone are not enough: they may rest on a threshold or price that is wrong.
    for is_whole in (False, True):
        if not (scaled_norm(&c.space, s.at.point, s.at.step, is_whole)
                <= scaled_norm(&c.space, s.at.point, bound, is_whole)):
            return False
    return True


cdef void take_last_step(Controller* c, Vector root, Vector iteration) noexcept nogil:
    """Only half of it, if it lands on a bound at which the game is undefined."""
    cdef const Linearised* at = &c.newton.at
    cdef const Space* space = &c.space
    cdef bint lands = False
    cdef int i
    for i in range(space.size):
        root[i] = clip(at.point[i] + at.step[i], space.lower[i], space.upper[i])
        lands |= root[i] != at.point[i] and not space.lower[i] < root[i] < space.upper[i]
    for i in range(space.size if lands and not is_defined(c, root) else 0):
        root[i], iteration[i] = at.point[i] + at.step[i] / 2, iteration[i] + fabs(at.step[i])


cdef void add_pass(Controller* c) noexcept nogil:
    cdef Newton* s = &c.newton
    cdef size_t n = c.space.size, i
    cdef Plan side = slopes_side_plan(&s.slopes)
    cdef bint is_summed = host_view(c.host, &c.plan).is_exact
    c.pool.passes *= not is_exact(c)
    cdef Vector root = pool_open(&c.pool, s.at.error_rows)
    cdef Vector iteration = root + n, jacobian = root + 2 * n
    vector_copy(root, s.at.point, n)
    vector_copy(root + 3 * n, s.at.errors, s.at.error_rows * n)
    # On an exact problem the last step is not taken: it could cross a kink, unseen.
    iteration_error(s, kink_width(c), not is_summed, iteration)
    if not is_summed:
        take_last_step(c, root, iteration)
    elif not s.slopes.width and s.correction > c.settings.reuse_correction:
        # Slow convergence on fresh slopes means that they vanish, which differences cannot resolve.
        for i in range(n):
            iteration[i] += s.correction * NARROW_STEP * s.units[i]
    # On exact values, slopes within a width are true, and may differ by side.
    if (s.slopes.width and host_view(c.host, &side).is_exact) or not c.settings.has_jacobian_term:
        vector_fill(jacobian, 0, n)
    else:
        jacobian_error(s, jacobian)
    vector_fill(c.step_spread, 0, n)
    if not is_exact(c):
        hidden_steps(s, c.step_spread)
    pool_close(&c.pool)
    vector_copy(c.point, c.pool.root, n)
    space_clip(&c.space, c.point)


cdef void measure_smoothing(Controller* c) noexcept nogil:
    cdef Newton* s = &c.newton
    cdef const Space* space = &c.space
    cdef int order = host_view(c.host, &c.plan).bias_order, n = space.size, i, k
    cdef double width = s.slopes.width, factor, moved, end
    cdef Vector error = c.smoothing, units = c.work
    vector_fill(error, 0, n)
    vector_copy(c.other.point, s.at.point, n)
    for k in range(2):
        factor = c.host.traits.other_widths[k]
        if factor:
            newton_evaluate(s, &c.other, factor * width)
            for i in range(n):
                c.work[i] = c.other.mean[i] - s.at.mean[i]
            shift_error(s, c.work, c.spare)
            for i in range(n):
                error[i] = larger(error[i], smoothing_error(c.spare[i], factor, order))
    space_units(space, c.point, units)
    for i in range(n):
        units[i] *= space.lower[i] < space.upper[i]
        if not c.wider_width:
            error[i] = larger(c.settings.safety * error[i], pow(width, order) * units[i])
            continue
        # A kink that moves with the width by more than its own breadth defeats those.
        moved = fabs(c.point[i] - c.wider_root[i]) - c.wider_noise[i]
        moved -= half_width(s.at.errors + i, s.at.error_rows, n, 0)
        error[i] = larger(error[i], smoothing_error(moved, c.wider_width / width, order))
        # While the width is large, an answer held at a bound can hide how much it matters.
        end = s.at.point[i] + s.at.step[i]
        error[i] = c.settings.safety * error[i] + width * width * units[i] * (
            not space.lower[i] < end < space.upper[i])


cdef void compare_with_incumbent(Controller* c) noexcept nogil:
    cdef Incumbent* s = &c.incumbent
    find_errors(c)
    if not incumbent_is_apart(s, &c.space, c.point, error_term(c, TOTAL)):
        return
    c.has_objector = c.returns < c.settings.max_returns and incumbent_is_preferred(
        s, c.host, &c.space, &c.plan, c.point)
    if not c.has_objector:
        vector_copy(s.point, c.point, c.space.size)
        vector_copy(s.error, error_term(c, TOTAL), c.space.size)


cdef void solve_pass(Controller* c) noexcept nogil:
    """One sample problem, on fresh draws."""
    cdef Newton* s = &c.newton
    cdef double width = s.slopes.width
    cdef const Traits* traits = &c.host.traits
    # A first step must not leap over a jump, or out of the basin that it is meant to stay in.
    cdef bint is_careful = width != 0 and (traits.sees_jumps or c.radius < INFINITY)
    set_accuracy(c)
    newton_solve(s, c.point, min(c.radius, width) if is_careful else c.radius, c.has_slopes)
    if c.host.status == OK and width and not traits.sees_jumps:
        pull_inside(c)
    if c.host.status != OK:
        return
    c.residual = natural_residual(&c.space, s.at.point, s.at.mean)
    c.slope_ratio, c.is_confirmed, c.has_objector = 1, False, False
    c.has_slopes = is_near_root(c)
    if not c.has_slopes:
        vector_copy(c.point, s.at.point, c.space.size)
        c.pool.passes = 0
        return
    add_pass(c)
    if width:
        measure_smoothing(c)
    if c.keeps_incumbent:
        compare_with_incumbent(c)


cdef void place_ends(Controller* c, Given error) noexcept nogil:
    """On either side of the point, along the largest error of a replicate or else the last step."""
    cdef size_t n = c.space.size, i
    cdef int rows = c.pool.passes * c.pool.rows, r
    cdef double largest = 0, size, reach
    cdef Given line = NULL, row
    for r in range(rows + is_exact(c)):
        row, size = c.pool.errors + r * n if r < rows else c.newton.at.step, 0
        for i in range(n):
            size = max(size, fabs(row[i]) / error[i] if error[i] > 0 else 0)
        if size > largest:
            line, largest = row, size
    for i in range(n):
        reach = c.settings.test_reach * line[i] / largest if line != NULL else 0
        c.other.point[i], c.newton.trial.point[i] = c.point[i] - reach, c.point[i] + reach
    space_clip(&c.space, c.other.point)
    space_clip(&c.space, c.newton.trial.point)


cdef bint evaluate_end(Controller* c, Linearised* end) noexcept nogil:
    """And find the step from there. An end at which the game is undefined goes to the centre."""
    if not newton_evaluate(&c.newton, end, c.newton.slopes.width):
        vector_copy(end.point, c.point, c.space.size)
        if not newton_evaluate(&c.newton, end, c.newton.slopes.width):
            host_halt(c.host, NOT_FINITE)
            return False
    return newton_find_step(&c.newton, end, end)


cdef void confirm_interval(Controller* c) noexcept nogil:
    """Ask, on fresh draws, that the operator change sign across the interval."""
    cdef Newton* s = &c.newton
    cdef Linearised* first = &c.other
    cdef Linearised* last = &s.trial
    cdef size_t n = c.space.size, i
    cdef Vector error = c.work
    if is_exact(c) and s.status == STEPS_SOLVED:
        # Its slopes on either side have already been compared.
        c.is_confirmed = True
        return
    vector_fill(error, 0, n)
    for i in range(<size_t>c.space.decisions):
        error[i] = (error_term(c, SAMPLING)[i] + error_term(c, ITERATION)[i]
                    + error_term(c, JACOBIAN)[i])
    place_ends(c, error)
    host_draw_keys(c.host, &c.plan, s.keys)
    c.slope_ratio = 0
    if not (evaluate_end(c, first) and evaluate_end(c, last)):
        return
    cdef IntervalTest test = interval_test(first, last, error, n)
    if is_exact(c):
        c.slope_ratio, c.is_confirmed = test.slope * test.changes_sign, test.changes_sign
        return
    # The mean of both ends is one more pass.
    for i in range(n):
        first.point[i] = (first.point[i] + last.point[i]) / 2
    for i in range(first.rows * n):
        first.values[i] = (first.values[i] + last.values[i]) / 2
    rows_mean(first.values, first.rows, n, first.mean)
    if not newton_find_step(s, first, first):
        return
    s.at, c.other, s.status = c.other, s.at, STEPS_SOLVED
    space_units(&c.space, s.at.point, s.units)
    add_pass(c)
    c.residual = natural_residual(&c.space, s.at.point, s.at.mean)
    c.slope_ratio, c.is_confirmed = test.slope, test.changes_sign


cdef bint probe_tails(Controller* c) noexcept nogil:
    """Search for rare events, and say whether the plan now takes in more."""
    cdef Newton* s = &c.newton
    cdef int64_t points = c.plan.points
    cdef Plan plan = c.plan
    cdef Request request = values_request(&plan, NULL, s.slopes.width, s.at.point, c.space.size)
    cdef Vector allowed = c.work
    cdef int i
    jacobian_metric(s.slopes.jacobian, s.units, s.at.mean, allowed)
    for i in range(c.space.size):
        allowed[i] *= c.settings.negligible * c.tolerance.rtol * s.units[i]
    if not c.pool.passes:
        # Steps also stall on an event that the whole batch has seen, but only a few times.
        plan.points = max(points // plan.replicates, 1)
    search_tails(&c.tails, c.host, &c.settings, &request, s.at.values, s.at.rows, allowed)
    c.plan, c.is_probed = c.tails.plan, True
    c.plan.points = max(c.plan.points, points)
    return c.tails.is_richer
