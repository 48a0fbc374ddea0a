# A game as the zeroth-order methods see it: a program for each leader's cost, as laid out by
# _compiler/leader_costs.py, and each leader's feasible set.

# The program gives a cost for each lane, and its lane registers begin with the leader's entries.
# Or it has no such registers, for a leader with one entry: then its first two inputs are the ends
# of an interval, and it gives the mean difference between the costs there.
cdef struct LeaderCost:
    Machine* machine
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
    int64_t failed_samples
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
    oracle.size, oracle.lanes, oracle.chunk = max(header.varying, 1), header.lanes, header.chunk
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
    game.failed_leader, game.failed_samples = leader, 1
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
    cdef const Header* header = &leader.machine.program.header
    # On a line, the point section waits for the two ends, which are its first inputs.
    cdef double* inputs = (
        game.gathered if header.varying else leader.machine.workers.scalars + header.parameters)
    cdef int k, status
    for k in range(header.inputs):
        inputs[k] = game.known[leader.sources[k]]
    if not header.varying:
        return OK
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


cdef inline int leader_difference(
    SmoothedGame* game, Machine* m, double ahead, double behind, uint64_t key, bint quasi,
    int64_t samples, double* difference
) noexcept nogil:
    cdef const Header* header = &m.program.header
    cdef double* inputs = m.workers.scalars + header.parameters
    cdef int status
    inputs[0], inputs[1] = ahead, behind
    machine_choose_anchors(m, False)
    worker_forget(m.workers)
    status = machine_report(m, worker_run_scalars(m.workers, header.setup_end, header.point_end))
    if status == OK and samples <= header.chunk:
        status = machine_small_mean(m, key, quasi, samples, difference)
    elif status == OK:
        status = machine_means(m, &key, 1, quasi, samples, difference)
    if status == OK and not isfinite(difference[0]):
        status, m.failure.op, m.failure.sample = NOT_FINITE, -1, -1
    elif status == OK and estimator_should_stop(
            &game.estimator, 0, <double>samples * header.cost + header.scalars, header.blocks):
        status = INTERRUPTED
    m.failure.status, m.failure.task = status, 0
    return status


cdef inline int leader_estimate_on_line(
    SmoothedGame* game, int i, uint64_t key, bint quasi, int64_t samples, double* gradient
) noexcept nogil:
    cdef Machine* m = game.leaders[i].machine
    cdef double ahead = game.centre[0] + game.reach[0], behind = game.centre[0] - game.reach[0]
    cdef int status = leader_difference(game, m, ahead, behind, key, quasi, samples, gradient)
    cdef Failure failure
    if status == OK:
        gradient[0] = gradient[0] / (ahead - behind) if ahead > behind else 0.0
        return OK
    failure = m.failure
    if status != INTERRUPTED:
        # Find out which end is at fault.
        status = leader_difference(game, m, ahead, ahead, key, quasi, samples, gradient)
    if status == OK:
        status, m.failure, ahead = failure.status, failure, behind
    smoothed_game_fail(game, i, status)
    game.failed_point[game.leaders[i].entries[0]] = ahead
    return status


cdef inline int leader_estimate_in_lanes(
    SmoothedGame* game, int i, int sides, uint64_t key, bint quasi, int64_t samples,
    double* gradient
) noexcept nogil:
    cdef LeaderCost* leader = game.leaders + i
    cdef Estimator* e = &game.estimator
    cdef int k
    cdef int status = estimator_run(
        e, &leader.oracle, game.centre, game.reach, sides, key, quasi, samples, gradient)
    if status != OK:
        leader.machine.failure = leader.machine.workers[e.failed_thread].failure
        leader.machine.failure.status = status
        leader.machine.failure.sample = e.work[e.failed_thread].sample
        smoothed_game_fail(game, i, status)
        for k in range(leader.oracle.size):
            game.failed_point[leader.entries[k]] = e.work[e.failed_thread].sums[k]
    return status


cdef bint leader_failed_outside(SmoothedGame* game, int i) noexcept nogil:
    """Whether the failed point was infeasible. It uses `reach` as workspace."""
    cdef const LeaderCost* leader = game.leaders + i
    cdef int k
    for k in range(leader.oracle.size):
        game.reach[k] = game.failed_point[leader.entries[k]]
    if leader_project(game, i, &game.region, game.reach) == OK:
        for k in range(leader.oracle.size):
            if game.reach[k] != game.failed_point[leader.entries[k]]:
                return True
    return False


cdef int leader_gradient(
    SmoothedGame* game, int i, const double* own, double shrink, int sides, uint64_t key,
    bint quasi, int64_t samples, double* gradient
) noexcept nogil:
    """After `leader_face_rivals`: its smoothed gradient at `own`, with the radii times `shrink`.

    A ball in which the cost is undefined is moved: into the feasible set, if it failed outside;
    otherwise, on a line, until `own` is its end, since the domain has an edge that nobody stated.
    """
    cdef const LeaderCost* leader = game.leaders + i
    cdef bint inside = game.stays_inside, has_moved = False
    cdef const double* radii
    cdef int k, status
    for k in range(leader.oracle.size):
        game.centre[k] = own[k]
    while True:
        radii = game.inner_radii if inside else game.radii
        if inside and leader_project(game, i, &game.inner, game.centre) != OK:
            return leader_overflow(game, i)
        for k in range(leader.oracle.size):
            game.reach[k] = shrink * radii[leader.entries[k]]
        if leader.machine.program.header.varying:
            status = leader_estimate_in_lanes(game, i, sides, key, quasi, samples, gradient)
        else:
            status = leader_estimate_on_line(game, i, key, quasi, samples, gradient)
        if status == OK:
            game.evaluations += sides * samples
            return OK
        game.failed_key, game.failed_samples = key, samples
        if status == INTERRUPTED or status == CALLBACK_FAILED or has_moved:
            return status
        if not inside and leader_failed_outside(game, i):
            inside = True
        elif leader.oracle.size == 1 and leader.machine.failure.op != OP_EXTERNAL:
            game.centre[0] = own[0] + (game.centre[0] - game.failed_point[leader.entries[0]])
            has_moved = True
        else:
            return status
