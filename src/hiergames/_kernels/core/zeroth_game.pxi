# A game as the zeroth-order methods see it: a program for each leader's cost, as laid out by
# _compiler/leader_costs.py, and each leader's feasible set.

cdef struct LeaderCost:
    Machine* machine  # Its lane registers begin with the leader's own entries.
    CostOracle oracle
    const int32_t* entries  # The leader's own, in a point.
    const int32_t* sources  # For each input of the program, its place in `SmoothedGame.known`.
    const int32_t* pieces  # Of the regions.
    int piece_count


cdef struct SmoothedGame:
    LeaderCost* leaders
    int count, size, widest
    Machine* common  # Computes the sums that several leaders read.
    Estimator estimator
    Watch watch
    Region region
    # Centres from which a ball of `inner_radii` stays within `region`.
    Region inner
    const double* radii
    const double* inner_radii
    bint stays_inside  # Otherwise the ball is moved inside only where the cost is undefined.
    double* known  # The point, then the outputs of `common`.
    double* gathered
    double* projected
    double* centre
    double* reach
    int64_t evaluations
    # After a failure: the leader whose machine holds the record, or -1; the stream; the point.
    int failed_leader
    uint64_t failed_key
    double* failed_point


cdef double* machine_room(void* machine, int thread) noexcept nogil:
    return (<Machine*>machine).workers[thread].lanes


cdef int machine_cost(void* machine, int thread, CostBatch* batch) noexcept nogil:
    cdef Worker* w = (<Machine*>machine).workers + thread
    cdef int32_t output = w.program.outputs[0]
    cdef int lane, status
    if batch.opens_chunk:
        worker_forget(w)
    w.stream.key, w.stream.quasi, w.paired = batch.key, batch.quasi, batch.sides == 2
    w.failure.op = -1
    status = worker_run_samples(w, batch.first, batch.draws * batch.sides)
    if status != OK:
        batch.failed_lane = <int>(w.failure.sample - batch.first)
    elif output < 0:
        batch.costs = operand_at(w, output)
    else:
        for lane in range(batch.draws * batch.sides):
            batch.costs[lane] = w.scalars[output]
    return status


cdef void leader_cost_attach(
    LeaderCost* leader, Machine* m, int dimensions, Watch* watch
) noexcept nogil:
    """The machine must serve nothing else from now on."""
    cdef const Header* header = &m.program.header
    cdef CostOracle* oracle = &leader.oracle
    cdef int k
    leader.machine = m
    oracle.evaluate, oracle.room, oracle.context = machine_cost, machine_room, m
    oracle.size, oracle.lanes, oracle.chunk = header.varying, header.lanes, header.chunk
    oracle.threads, oracle.dimensions, oracle.nanoseconds = m.threads, dimensions, header.cost
    oracle.may_stall = header.blocks or header.simulators
    for k in range(m.threads):
        m.workers[k].watch = watch


cdef int smoothed_game_setup(
    SmoothedGame* game, Arena* arena, const int32_t* layout, int64_t layout_length
) noexcept nogil:
    """Call it once `leaders`, `count` and `common` are set."""
    cdef const CostOracle* oracle
    cdef size_t cells = 0
    cdef int i, lanes = 0, threads = 1, inputs = 0, status
    game.size = game.common.program.header.inputs
    for i in range(game.count):
        oracle = &game.leaders[i].oracle
        game.widest, lanes = max(game.widest, oracle.size), max(lanes, oracle.lanes)
        cells = max(cells, <size_t>oracle.size * oracle.lanes)
        threads = max(threads, oracle.threads)
        inputs = max(inputs, game.leaders[i].machine.program.header.inputs)
    game.common.workers.watch = &game.watch
    game.known = take_doubles(arena, game.size + game.common.program.header.outputs)
    game.gathered, game.projected = take_doubles(arena, inputs), take_doubles(arena, game.size)
    game.centre, game.reach = take_doubles(arena, game.widest), take_doubles(arena, game.widest)
    game.failed_point = take_doubles(arena, game.size)
    status = estimator_setup(
        &game.estimator, arena, &game.watch, game.widest, lanes, cells, threads)
    if status == OK:
        status = region_setup(&game.region, arena, layout, layout_length)
    if status == OK:
        status = region_setup(&game.inner, arena, layout, layout_length)
    return status


cdef int smoothed_game_fail(SmoothedGame* game, int leader, int status) noexcept nogil:
    game.failed_leader = leader
    memcpy(game.failed_point, game.known, game.size * sizeof(double))
    return status


cdef inline int smoothed_game_move(SmoothedGame* game) noexcept nogil:
    """Bring the shared sums up to date with the point in `known`."""
    cdef const Program* program = game.common.program
    cdef int k, status
    if program.header.outputs:
        status = machine_set_point(game.common, game.known)
        if status != OK:
            return smoothed_game_fail(game, -1, status)
        for k in range(program.header.outputs):
            game.known[game.size + k] = game.common.workers.scalars[program.outputs[k]]
    return OK


cdef inline int leader_face_rivals(SmoothedGame* game, int i) noexcept nogil:
    """Do the part of leader i's cost that its own move leaves alone."""
    cdef LeaderCost* leader = game.leaders + i
    cdef int k, status
    for k in range(leader.machine.program.header.inputs):
        game.gathered[k] = game.known[leader.sources[k]]
    status = machine_set_point(leader.machine, game.gathered)
    return OK if status == OK else smoothed_game_fail(game, i, status)


cdef inline int leader_project(
    SmoothedGame* game, int i, Region* region, double* own
) noexcept nogil:
    """Entries past the region's, which are CVaR thresholds, are free."""
    cdef const LeaderCost* leader = game.leaders + i
    cdef int k, entry, status
    for k in range(leader.oracle.size):
        entry = leader.entries[k]
        if entry < region.n:
            own[k] = clip(own[k], region.loose_lower[entry], region.loose_upper[entry])
        game.projected[entry] = own[k]
    if leader.piece_count:
        for k in range(leader.piece_count):
            status = region_project_piece(region, leader.pieces[k], game.projected)
            if status != OK:
                return status
        for k in range(leader.oracle.size):
            own[k] = game.projected[leader.entries[k]]
    return OK


cdef int leader_overflow(SmoothedGame* game, int i) noexcept nogil:
    cdef Failure* failure = &game.leaders[i].machine.failure
    failure.status, failure.op, failure.sample = NOT_FINITE, -1, -1
    return smoothed_game_fail(game, i, NOT_FINITE)


cdef inline int leader_estimate(
    SmoothedGame* game, int i, const double* own, bint inside, double shrink, int sides,
    uint64_t key, bint quasi, int64_t samples, double* gradient
) noexcept nogil:
    cdef LeaderCost* leader = game.leaders + i
    cdef Estimator* e = &game.estimator
    cdef const double* radii = game.inner_radii if inside else game.radii
    cdef int k, status
    for k in range(leader.oracle.size):
        game.centre[k], game.reach[k] = own[k], shrink * radii[leader.entries[k]]
    if inside and leader_project(game, i, &game.inner, game.centre) != OK:
        return leader_overflow(game, i)
    status = estimator_run(
        e, &leader.oracle, game.centre, game.reach, sides, key, quasi, samples, gradient)
    if status == OK:
        game.evaluations += sides * samples
        return OK
    leader.machine.failure = leader.machine.workers[e.failed_thread].failure
    leader.machine.failure.status = status
    leader.machine.failure.sample = e.work[e.failed_thread].sample
    game.failed_key = key
    smoothed_game_fail(game, i, status)
    for k in range(leader.oracle.size):
        game.failed_point[leader.entries[k]] = e.work[e.failed_thread].sums[k]
    return status


cdef bint leader_failed_outside(SmoothedGame* game, int i) noexcept nogil:
    cdef const LeaderCost* leader = game.leaders + i
    cdef int k
    for k in range(leader.oracle.size):
        game.centre[k] = game.failed_point[leader.entries[k]]
    if leader_project(game, i, &game.region, game.centre) == OK:
        for k in range(leader.oracle.size):
            if game.centre[k] != game.failed_point[leader.entries[k]]:
                return True
    return False


cdef int leader_gradient(
    SmoothedGame* game, int i, const double* own, double shrink, int sides, uint64_t key,
    bint quasi, int64_t samples, double* gradient
) noexcept nogil:
    """After `leader_face_rivals`: its smoothed gradient at `own`, with the radii times `shrink`."""
    cdef int status = leader_estimate(
        game, i, own, game.stays_inside, shrink, sides, key, quasi, samples, gradient)
    if status == OK or status == INTERRUPTED or status == CALLBACK_FAILED or game.stays_inside:
        return status
    if not leader_failed_outside(game, i):
        return status
    return leader_estimate(game, i, own, True, shrink, sides, key, quasi, samples, gradient)
