# The library's answers to the default method: see core/methods/newton/host.pxi. It has the exact
# derivatives as its one operator, so nothing is ever smoothed.

cdef struct Route:
    Host host
    Controller controller
    ScaleProbe scales
    JumpSearch jumps
    Jacobian jacobians[2]
    uint64_t seed, keys_drawn
    double samples, max_samples
    int failure  # Why the game was last undefined.
    Vector bounds, natural, origin, first_room
    Vector point, error  # The best estimate. Its multipliers start the next solve.
    bint has_estimate
    int32_t* drawn
    Vector window, inputs, part


cdef inline bint is_sampled(const Program* program) noexcept nogil:
    return program.header.sample_end > program.header.point_end


cdef int64_t route_outcomes(const GameHandle* g, int role) noexcept nogil:
    """Of the map or of the costs; zero if they are too many to count."""
    if not is_sampled(&g.file.programs[role]):
        return 1
    return g.file.route.facts[<int>(FACT_MAP_OUTCOMES if role == PROGRAM_MAP
                                    else FACT_COST_OUTCOMES)]


cdef bint route_sums(const GameHandle* g, int role, const Plan* plan) noexcept nogil:
    cdef const Program* program = &g.file.programs[role]
    return not is_sampled(program) or 0 < route_outcomes(g, role) <= summable_rows(
        plan.summed if plan.window == NULL else 0, plan_draws(plan), plan.summing_work,
        max(program.header.cost, 1))


cdef inline int route_role(const GameHandle* g, int role, const Plan* plan) noexcept nogil:
    """A program that sums a table follows the one that draws from it."""
    return role + (is_sampled(&g.file.programs[role]) and route_sums(g, role, plan))


cdef bint route_spend(Route* r, double samples) noexcept nogil:
    if r.samples + samples > r.max_samples:
        host_halt(&r.host, HG_BUDGET)
    else:
        r.samples += samples
    return r.host.status == OK


cdef int route_add_part(
    Route* r, Machine* m, const Request* request, int rows, const Strata* part, Vector out
) noexcept nogil:
    cdef uint64_t keys[<int>FIRST_POINTS]
    cdef size_t outputs = m.program.header.outputs, i
    cdef int status, row
    if not route_spend(r, <double>rows * part.samples):
        return HG_BUDGET
    for row in range(rows):
        keys[row] = request.keys[row] + part.key_offset
    m.workers.window = part.window
    status = machine_means(m, keys, rows, True, part.samples, r.part)
    m.workers.window = NULL
    for row in range(rows if status == OK else 0):
        for i in range(request.outputs):
            out[row * request.outputs + i] += part.chance * r.part[row * outputs + i]
    return status


cdef int route_means_at(
    GameHandle* g, Machine* m, const Request* request, int64_t summed, Vector out
) noexcept nogil:
    """At the machine's point, over `summed` outcomes if there are any and else as the plan says."""
    cdef const Plan* plan = request.plan
    cdef Route* r = &g.route
    cdef int status = OK
    cdef Strata part
    if summed or plan.window != NULL or not plan.tail_count:
        part.chance, part.samples, part.key_offset = 1, summed or plan.points, 0
        part.window = NULL if summed else <Vector>plan.window
        return route_add_part(r, m, request, 1 if summed else plan.replicates, &part, out)
    strata_start(&part, plan, r.window, g.file.route.facts[<int>FACT_DIMENSIONS])
    while status == OK and strata_next(&part):
        status = route_add_part(r, m, request, plan.replicates, &part, out)
    return status


cdef int route_evaluate(void* game, const Request* request, Vector out) noexcept nogil:
    cdef GameHandle* g = <GameHandle*>game
    cdef Route* r = &g.route
    cdef int mean = PROGRAM_COSTS if request.kind == ASK_COSTS else PROGRAM_MAP
    cdef int role = route_role(g, mean, request.plan), status, k
    cdef int64_t summed = route_outcomes(g, mean) if route_sums(g, mean, request.plan) else 0
    cdef int rows = 1 if summed else request.plan.replicates
    cdef size_t block = rows * request.outputs
    cdef Machine* m = &g.machines[role]
    host_halt(&r.host, game_configure(g, role))
    vector_fill(r.inputs, NAN, m.program.header.inputs)
    for k in range(request.count if r.host.status == OK else 0):
        vector_copy(r.inputs, request.points + k * request.inputs, request.inputs)
        vector_fill(out + k * block, 0, block)
        status = machine_set_point(m, r.inputs) or route_means_at(
            g, m, request, summed, out + k * block)
        if status != OK:
            vector_fill(out + k * block, NAN, block)
        if not (request.is_exploring or all_finite(out + k * block, block)):
            r.failure = status or NOT_FINITE
    return rows


cdef void route_draw_keys(void* game, const Plan* plan, uint64_t* keys) noexcept nogil:
    cdef Route* r = &(<GameHandle*>game).route
    cdef int k
    for k in range(plan.replicates):
        keys[k], r.keys_drawn = mix_key(r.seed, r.keys_drawn), r.keys_drawn + 1


cdef void route_view(void* game, const Plan* plan, View* view) noexcept nogil:
    cdef const GameHandle* g = <GameHandle*>game
    view[0] = View(route_sums(g, PROGRAM_MAP, plan), 1, route_outcomes(g, PROGRAM_MAP))


cdef void route_inputs(void* game, const Plan* plan, Inputs* inputs) noexcept nogil:
    cdef GameHandle* g = <GameHandle*>game
    cdef const Program* program = &g.file.programs[<int>PROGRAM_MAP]
    cdef int64_t outcomes = route_outcomes(g, PROGRAM_MAP)
    cdef int count = 0, k
    for k in range(program.header.point_end, program.header.sample_end):
        if program.instructions[k].op == OP_UNIFORM:
            g.route.drawn[count], count = program.instructions[k].detail[0], count + 1
    inputs[0] = Inputs(
        route_sums(g, PROGRAM_MAP, plan), max(program.header.cost, 1), outcomes,
        outcomes or g.file.route.facts[<int>FACT_TABLE_ROWS], g.route.drawn, count, LEVELS, False,
        g.route.seed)


cdef Jacobian* route_jacobian(void* game, const Plan* plan) noexcept nogil:
    cdef GameHandle* g = <GameHandle*>game
    return &g.route.jacobians[route_role(g, PROGRAM_MAP, plan) - <int>PROGRAM_MAP]


cdef void route_note_step(Route* r, Given point) noexcept nogil:
    """It has run away once it is so large that the room at its start is lost in its rounding."""
    cdef int size = r.controller.space.size
    if length_in(point, r.first_room, size) * ROUNDING > 1:
        host_halt(&r.host, NO_SOLUTION)
    elif not r.has_estimate:
        vector_copy(r.point, point, size)


cdef double route_ask(void* game, int question, double width, Given vector) noexcept nogil:
    cdef Route* r = &(<GameHandle*>game).route
    if question == DIFFERENCE_STEP:
        return WIDE_STEP if r.host.traits.has_many_outcomes else NARROW_STEP
    if question == CAN_SMOOTH:
        return r.host.traits.is_nonsmooth
    if question == SPARE_SAMPLES:
        return r.max_samples - r.samples
    if question == STEPPED:
        route_note_step(r, vector)
    return 0


cdef int route_setup(GameHandle* g) noexcept nogil:
    cdef const RouteFile* f = &g.file.route
    cdef Route* r = &g.route
    cdef Arena* arena = &g.arena
    cdef size_t n = f.space.size, dimensions = f.facts[<int>FACT_DIMENSIONS], widest = 0
    cdef int status = OK, role
    for role in range(PROGRAM_MAP, PROGRAM_SUMMED_COSTS + 1):
        widest = max(widest, <size_t>g.file.programs[role].header.outputs)
    r.bounds, r.natural = take_doubles(arena, 2 * n), take_doubles(arena, n)
    r.origin, r.first_room = take_doubles(arena, n), take_doubles(arena, n)
    r.point, r.error = take_doubles(arena, n), take_doubles(arena, n)
    r.drawn, r.window = take_ints(arena, dimensions), take_doubles(arena, 2 * dimensions)
    r.inputs, r.part = take_doubles(arena, widest), take_doubles(arena, FIRST_POINTS * widest)
    scale_probe_setup(&r.scales, arena, n)
    jump_search_setup(&r.jumps, arena, &g.machines[<int>PROGRAM_PRICES], &g.file)
    for role in range(1 + route_has_program(f, PROGRAM_SUMMED_MAP)):
        status = status or jacobian_setup(&r.jacobians[role], arena, &f.layouts[role])
    status = status or controller_setup(
        &r.controller, arena, &r.host, &f.space, f.is_equality, dimensions, SCRAMBLES)
    if status != OK:
        return status
    vector_copy(r.point, g.file.start, n)
    r.controller.space.lower, r.controller.space.upper = r.bounds, r.bounds + n
    r.controller.space.natural = r.natural
    r.host.context, r.host.evaluate, r.host.draw_keys = g, route_evaluate, route_draw_keys
    r.host.view, r.host.inputs, r.host.jacobian = route_view, route_inputs, route_jacobian
    r.host.ask, r.host.traits.evaluations = route_ask, 1
    r.host.traits.has_many_outcomes = not 0 < route_outcomes(g, PROGRAM_MAP) <= FEW_OUTCOMES
    r.host.traits.is_nonsmooth = f.facts[<int>FACT_HAS_KINKS] != 0
    return OK
