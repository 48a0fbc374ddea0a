# Each sample problem is solved only as far as its sampling error warrants, and independent
# scrambles give that error. The largest term of the error decides what is done next.
#
# A host calls `controller_start`, and then `controller_decide` and `controller_act` in turn until
# it is told to stop or its own status is set. A switch of operators is the host's to make.

cdef extern from * nogil:
    const double MAX_POINTS "2147483648.0"  # The length of a Sobol sequence.


cdef int controller_setup(
    Controller* c, Arena* arena, Host* host, const Space* space, const int32_t* is_equality,
    size_t dimensions, int replicates,
) noexcept nogil:
    """For plans of at most so many `replicates`. Nothing is allocated after this."""
    cdef size_t n = space.size
    cdef Slopes* slopes = &c.newton.slopes
    memset(c, 0, sizeof(Controller))
    c.host, c.space = host, space[0]
    settings_default(&c.settings)
    newton_setup(&c.newton, arena, n, replicates)
    slopes.host, slopes.settings, slopes.space, slopes.plan = host, &c.settings, &c.space, &c.plan
    pool_setup(&c.pool, arena, n, replicates)
    incumbent_setup(&c.incumbent, arena, space, replicates)
    c.incumbent.is_equality = is_equality
    tail_search_setup(&c.tails, arena, n, dimensions, replicates)
    linearised_setup(&c.other, arena, n, replicates)
    c.point, c.smoothing = take_doubles(arena, n), take_doubles(arena, n)
    c.last_spread, c.least_spread = take_doubles(arena, n), take_doubles(arena, n)
    c.wider_root, c.wider_noise = take_doubles(arena, n), take_doubles(arena, n)
    c.work, c.spare = take_doubles(arena, n), take_doubles(arena, n)
    c.step_spread, c.errors = take_doubles(arena, n), take_doubles(arena, TERMS * n)
    return NO_MEMORY if arena.failed else OK


cdef double affordable_points(Controller* c) noexcept nogil:
    """Those at which the budget pays for a last few passes; or, with no goal, for many."""
    cdef const Traits* traits = &c.host.traits
    cdef double cost = c.settings.max_passes if c.has_goal else <int>MAX_POOLED
    cost *= <double>c.plan.replicates * traits.evaluations * plan_strata_factor(&c.plan)
    cost *= 1 + (traits.other_widths[0] != 0) + (traits.other_widths[1] != 0)
    return min(host_ask(c.host, SPARE_SAMPLES, 0, NULL) / cost, MAX_POINTS)


cdef double first_width(Controller* c) noexcept nogil:
    """Where a density blurs every jump, a narrower difference is only noisier."""
    cdef double width = c.host.traits.first_width
    return min(width, c.radius) if width and host_view(c.host, &c.plan).bias_order == 1 else width


cdef void controller_restart(Controller* c, Given point, double width) noexcept nogil:
    """Forget all that was learnt of the last root, and solve again."""
    cdef size_t n = c.space.size
    memmove(c.point, point, n * sizeof(double))
    vector_fill(c.last_spread, INFINITY, n)
    vector_fill(c.least_spread, 0, n)
    vector_fill(c.smoothing, 0, n)
    c.newton.slopes.width, c.newton.slopes.sample_factor = width, 1
    c.has_slopes = c.is_probed = False
    c.pool.passes, c.wider_width = 0, 0
    solve_pass(c)


cdef void controller_start(
    Controller* c, Given start, const Plan* plan, double radius, double width, bint keeps_incumbent
) noexcept nogil:
    """A finite `radius` limits the first steps and the first width, to keep near `start`. With no
    `plan`, or a `width` that is NaN, the method takes its own."""
    if plan != NULL:
        c.plan = plan[0]
    else:
        plan_first(&c.plan)
        # A small budget must still buy some steps.
        c.plan.points = power_of_two_below(
            clip(affordable_points(c) / c.settings.shrink, 2, FIRST_POINTS))
    c.radius, c.returns, c.keeps_incumbent = radius, 0, keeps_incumbent
    vector_copy(c.incumbent.point, start, c.space.size)
    vector_fill(c.incumbent.error, 0, c.space.size)
    vector_fill(c.tails.missed, 0, c.space.size)
    controller_restart(c, start, first_width(c) if isnan(width) else width)


cdef void find_ratios(Controller* c) noexcept nogil:
    cdef double ratio, worst
    cdef int term, i
    find_errors(c)
    allowed_errors(&c.space, &c.tolerance, c.point, error_term(c, TOTAL), c.work)
    for term in range(TERMS):
        worst = 0
        for i in range(c.space.decisions):
            ratio = error_term(c, term)[i] / larger(c.work[i], 1e-300)
            worst = max(worst, ratio if ratio < 1e300 else 1e300)
        c.standing.ratios[term] = worst


cdef bint is_noisy(Controller* c) noexcept nogil:
    cdef const Linearised* at = &c.newton.at
    cdef double noise = 0
    cdef int r
    if not at.has_step:
        return c.plan.points < c.settings.telling_points
    for r in range(at.error_rows):
        noise = max(
            noise, scaled_norm(&c.space, at.point, at.errors + r * <size_t>c.space.size, False))
    return scaled_norm(&c.space, at.point, at.step, False) < c.settings.trusted_errors * noise


cdef Action controller_decide(Controller* c) noexcept nogil:
    """If there are passes, it also leaves the terms of the error in `errors`."""
    cdef Standing* at = &c.standing
    cdef Plan side = slopes_side_plan(&c.newton.slopes)
    cdef double draws = plan_draws(&c.plan)
    if c.pool.passes:
        find_ratios(c)
    at.is_exact, at.points, at.affordable = is_exact(c), c.plan.points, affordable_points(c)
    at.passes, at.width, at.has_objector = c.pool.passes, c.newton.slopes.width, c.has_objector
    at.is_solved, at.is_noisy = c.newton.status == STEPS_SOLVED, is_noisy(c)
    at.is_probed, at.is_confirmed = c.is_probed or at.is_exact, c.is_confirmed
    # Asking for the kinks compiles the smoothed game.
    at.can_smooth = at.has_sharp_kinks = False
    if at.passes and (at.is_exact or at.width != 0) and at.ratios[<int>TOTAL] > 1:
        at.can_smooth = host_ask(c.host, CAN_SMOOTH, 0, NULL) != 0
    elif not (at.passes or at.is_exact):
        at.has_sharp_kinks = host_ask(c.host, HAS_SHARP_KINKS, 0, c.point) != 0
    at.can_grow_slopes = 2 * side.points < draws
    if at.is_exact:
        at.can_grow_slopes = (
            host_view(c.host, &c.plan).is_exact and not host_view(c.host, &side).is_exact)
    at.slope_cost = 2.0 * (c.newton.slopes.jacobian.layout.colours + 1) * plan_draws(&side) / draws
    return next_action(&c.settings, at)


cdef inline bint has_estimate(const Controller* c, const Action* action) noexcept nogil:
    """Whether the point and its errors are worth reporting before this action."""
    return c.pool.passes and action.kind != PROBE and action.kind != RETURN


cdef void grow_sample(Controller* c, const Action* action) noexcept nogil:
    cdef Slopes* slopes = &c.newton.slopes
    cdef int64_t before = slopes_side_plan(slopes).points
    cdef int rows = c.pool.passes * c.pool.rows, i
    cdef double noise
    c.pool.passes, slopes.sample_factor = 0, slopes.sample_factor * action.slope_factor
    if action.factor == 1:
        c.has_slopes = False
        return
    for i in range(c.space.size):
        noise = replicate_spread(c.pool.errors + i, rows, c.space.size)
        # Noise that rose with the sample comes from draws so rare that Sobol points gain nothing.
        c.least_spread[i] = max(
            noise / pow(action.factor, 0.5 if noise > c.last_spread[i] else c.settings.best_rate),
            c.least_spread[i] / pow(action.factor, c.settings.best_rate))
        c.last_spread[i] = noise if action.factor > 2 and rows else INFINITY
    c.plan.points, c.is_probed = c.plan.points * action.factor, False
    c.has_slopes &= slopes_side_plan(slopes).points <= 2 * before and not is_exact(c)


cdef void narrow_width(Controller* c) noexcept nogil:
    """On a kink the root moves in proportion to the width, which gives the next start."""
    cdef double last = c.newton.slopes.width, width = c.settings.narrowing * last
    cdef Vector ahead = c.other.point, moved = c.work
    cdef Plan small = plan_sized(&c.plan, 1, FIRST_POINTS)
    cdef int n = c.space.size, i
    cdef uint64_t key = 0
    cdef Request request = values_request(&small, &key, width, ahead, n)
    cdef bint is_foreseen = c.wider_width != 0
    for i in range(n):
        moved[i] = c.point[i] - c.wider_root[i]
        ahead[i] = c.point[i] + moved[i] * (last - width) / (c.wider_width - last)
        c.wider_root[i], c.wider_noise[i] = c.point[i], sampling_error(&c.pool, i, 0)
    space_clip(&c.space, ahead)
    # A longer move was to another kink, and says nothing of this one.
    if is_foreseen and c.settings.narrowing * scaled_norm(
            &c.space, c.point, moved, False) < c.wider_width:
        host_draw_keys(c.host, &small, &key)
        host_evaluate(c.host, &request, c.other.values)
        if all_finite(c.other.values, n):
            vector_copy(c.point, ahead, n)
    space_units(&c.space, c.point, c.work)
    c.has_slopes = host_ask(c.host, DIFFERENCE_STEP, width, c.work) >= last
    c.newton.slopes.width, c.wider_width, c.pool.passes = width, last, 0


cdef void return_to_incumbent(Controller* c) noexcept nogil:
    cdef Given preferred = c.incumbent.preferred
    cdef double width = c.newton.slopes.width
    cdef int i
    for i in range(c.space.size):
        c.work[i] = preferred[i] - c.point[i]
    c.radius = c.settings.narrowing * min(
        c.radius, width or INFINITY, scaled_norm(&c.space, preferred, c.work, False), 1)
    c.returns += 1
    controller_restart(c, preferred, min(width, first_width(c)))


cdef void controller_act(Controller* c, const Action* action) noexcept nogil:
    """Any action but a switch or a stop."""
    if action.kind == CONFIRM:
        confirm_interval(c)
    elif action.kind == RETURN:
        return_to_incumbent(c)
    elif action.kind == PROBE:
        if probe_tails(c):
            c.plan.points = max(c.plan.points, <int64_t>c.settings.telling_points)
            controller_restart(c, c.point, c.newton.slopes.width)
    else:
        if action.kind == GROW:
            grow_sample(c, action)
        elif action.kind == NARROW:
            narrow_width(c)
        solve_pass(c)
