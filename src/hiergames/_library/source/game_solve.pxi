# hg_game_solve: a start, the game's scales, the default method's loop, and a verdict.

cdef int route_place(GameHandle* g, Vector point) noexcept nogil:
    """Make the decisions feasible and set the thresholds. The multipliers stay."""
    cdef const Space* space = &g.route.controller.space
    vector_copy(g.point, point, space.size)
    cdef int status = region_project(&g.region, g.point) or game_place_thresholds(g, g.point)
    vector_copy(point, g.point, space.controls)
    space_clip(space, point)
    return status


cdef void route_measure_scales(GameHandle* g) noexcept nogil:
    """They must not come from a far-off start, unless the game is defined nowhere else."""
    cdef Route* r = &g.route
    cdef const Space* space = &r.controller.space
    vector_copy(r.origin, g.file.route.origin, space.size)
    if route_place(g, r.origin) == OK:
        measure_scales(&r.scales, &r.host, space, g.file.route.kinds, r.origin, r.natural)
        if all_finite(r.scales.at_origin, space.size):
            return
    measure_scales(&r.scales, &r.host, space, g.file.route.kinds, r.point, r.natural)


cdef int route_begin(GameHandle* g, uint64_t seed, Given x) noexcept nogil:
    cdef Route* r = &g.route
    cdef Controller* c = &r.controller
    cdef double rtol = g.method.tolerance, least = g.method.least_scale
    r.seed, r.keys_drawn, r.max_samples = seed, 0, g.method.max_samples
    r.host.status, r.failure = OK, NOT_FINITE
    c.has_goal = rtol > 0
    c.tolerance = Tolerance(rtol or FINEST, 0 if least else NAN, least, NULL, 0)
    vector_copy(r.point, x, c.space.decisions)
    cdef int status = (
        game_configure(g, PROGRAM_REGION) or game_configure(g, PROGRAM_BOUNDS)
        or game_sample(g, PROGRAM_BOUNDS, NULL, 1, NULL, r.bounds) or route_place(g, r.point))
    if status == OK:
        route_measure_scales(g)
        space_room(&c.space, r.point, r.first_room)
    return status or r.host.status


cdef int route_iterate(Route* r) noexcept nogil:
    cdef Controller* c = &r.controller
    cdef Action action
    cdef bint is_met
    controller_start(c, r.point, NULL, INFINITY, NAN, True)
    while r.host.status == OK:
        action = controller_decide(c)
        if has_estimate(c, &action):
            r.has_estimate = True
            vector_copy(r.point, c.point, c.space.size)
            vector_copy(r.error, error_term(c, TOTAL), c.space.size)
        if action.kind == STOP:
            is_met = c.has_goal and c.is_confirmed and c.standing.ratios[<int>TOTAL] <= 1
            return OK if is_met else HG_BUDGET
        if action.kind == SWITCH:
            if c.newton.status == STEPS_AT_EDGE and r.failure != NO_SOLUTION:
                return r.failure
            return HG_UNSUPPORTED if r.host.traits.is_nonsmooth else HG_STALLED
        controller_act(c, &action)
    return r.failure if r.host.status == NOT_FINITE else r.host.status


cdef int route_judge(GameHandle* g, int status) noexcept nogil:
    """A gradient can be finite where its cost is not, and zero where a price jumps."""
    cdef Route* r = &g.route
    cdef Controller* c = &r.controller
    r.host.status, r.max_samples = OK, INFINITY
    if status == OK and not is_defined(c, r.point):
        return r.host.status or r.failure
    if not r.jumps.suspects or not (status == OK or status == HG_BUDGET):
        return status
    cdef int failure = game_configure(g, PROGRAM_PRICES) or game_configure(g, PROGRAM_SCENARIOS)
    space_units(&c.space, r.point, c.work)
    if failure == OK and jump_search_near(&r.jumps, &c.space, r.point, c.work, ~r.seed):
        failure = HG_UNSUPPORTED
    r.samples += r.jumps.samples
    return failure or status


cdef public int hg_game_solve(
    GameHandle* game, uint64_t seed, double* x, double* error, int64_t* samples
) noexcept nogil:
    cdef int status = game_take_decisions(game, x)
    if samples != NULL:
        samples[0] = 0
    if status == HG_BAD_ARGUMENT or game.method.decisions == 0:
        return HG_BAD_ARGUMENT
    cdef Route* r = &game.route
    cdef int decisions = game.method.decisions
    if error != NULL:
        vector_fill(error, INFINITY, decisions)
    if status != OK or game.file.route.facts == NULL:
        return status or HG_OLDER_FILE
    r.samples, r.has_estimate = 0, False
    status = route_begin(game, seed, x) or route_judge(game, route_iterate(r))
    if samples != NULL:
        samples[0] = <int64_t>r.samples
    if status != OK and status != HG_BUDGET:
        # Multipliers that diverged must not spoil the next solve.
        vector_copy(r.point, game.file.start, game.file.size)
        return status
    vector_copy(x, r.point, decisions)
    if error != NULL and r.has_estimate:
        vector_copy(error, r.error, decisions)
    return status
