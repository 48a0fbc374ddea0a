# The mini-batch zeroth-order estimator. With u uniform on the unit sphere of n dimensions,
#
#     n / (2 radius) * (f(x + radius u, draw) - f(x - radius u, draw)) * u      (two points)
#     n / radius * f(x + radius u, draw) * u                                    (one point)
#
# are unbiased for the gradient of f averaged over the draws and over the ball around x. Each entry
# has a radius of its own, so the ball may be an ellipsoid; a zero radius leaves its entry out.
# Sums are taken chunk by chunk and added in order, so threads do not change the bits.
# Needs base, threads, random and program.pxi, and machine.pxi for its constants.

cdef enum:
    ESTIMATOR_POLL_NANOSECONDS = 50000  # Reading the clock costs as much as a small batch.


# One block of evaluations. Lane `side * draws + j` is under draw `first + j` of the stream `key`,
# and entry k of its point is points[k * oracle.lanes + lane].
cdef struct CostBatch:
    uint64_t key
    bint quasi
    bint opens_chunk  # A warm start must not be carried into this block.
    int64_t first
    int draws, sides
    double* points
    double* costs  # To be filled; or pointed at the oracle's own, with GROUP spare entries after.
    int failed_lane  # To be set with any status but OK.


cdef struct CostOracle:
    int (*evaluate)(void* context, int thread, CostBatch* batch) noexcept nogil
    # Optional: where a thread's points should be written. They must survive `evaluate`.
    double* (*room)(void* context, int thread) noexcept nogil
    void* context
    int size  # Entries of a point.
    int lanes  # The most evaluations in a block: a multiple of GROUP.
    int chunk  # Draws in a unit of summation: a multiple of `lanes`.
    int threads  # How many may call `evaluate` at once.
    int dimensions  # Those of the stream that it reads itself. Directions use the next ones.
    double nanoseconds  # Of one evaluation, roughly.
    bint may_stall  # Its time is hard to foresee, so the watch is polled before every block.


cdef struct EstimatorWork:
    double* points
    double* directions
    double* costs
    double* weights
    double* spare
    double* sums
    # After a failure: the status, the task, the draw, and in `sums` the point.
    int status
    int64_t task, sample


cdef struct Estimator:
    const LaneKernels* kernels
    Watch* watch
    Stream stream  # For Sobol directions, set its `directions` and `sobol_dimensions`.
    EstimatorWork** work
    int threads
    double* wave_sums
    int64_t wave_size
    double effort  # Nanoseconds since the watch was polled.
    int failed_thread
    # The job in flight.
    const CostOracle* oracle
    const double* centre
    const double* radii
    int sides, moving
    int64_t samples, wave_first


cdef int estimator_setup(
    Estimator* e, Arena* arena, Watch* watch, int size, int lanes, size_t cells, int threads
) noexcept nogil:
    """For oracles of at most this `size` and `lanes`, and with `size * lanes` at most `cells`."""
    cdef EstimatorWork* work
    cdef int t
    memset(e, 0, sizeof(Estimator))
    e.stream.simd = lane_level()
    e.kernels, e.watch, e.threads = lane_kernels(e.stream.simd), watch, threads
    e.wave_size = max(4 * threads, min(<int>WAVE_CHUNKS, WAVE_DOUBLES // max(1, size)))
    e.wave_sums = take_doubles(arena, e.wave_size * size)
    e.work = <EstimatorWork**>arena_take(arena, threads, sizeof(EstimatorWork*))
    for t in range(threads):
        work = <EstimatorWork*>arena_take(arena, 1, sizeof(EstimatorWork))
        if arena.failed:
            return NO_MEMORY
        e.work[t] = work
        work.points, work.directions = take_doubles(arena, cells), take_doubles(arena, cells)
        work.costs, work.weights = take_doubles(arena, lanes + GROUP), take_doubles(arena, lanes)
        work.spare, work.sums = take_doubles(arena, lanes), take_doubles(arena, size)
    return NO_MEMORY if arena.failed else OK


cdef inline bint estimator_is_axial(const Estimator* e) noexcept nogil:
    """On a line both directions give the same two points, so none need be drawn."""
    return e.moving <= 1 and e.sides == 2


cdef inline void estimator_place_on_axis(const Estimator* e, CostBatch* batch) noexcept nogil:
    cdef double* row
    cdef double ahead, behind
    cdef int k, lane, draws = batch.draws
    for k in range(e.oracle.size):
        row = batch.points + <size_t>k * e.oracle.lanes
        ahead, behind = e.centre[k] + e.radii[k], e.centre[k] - e.radii[k]
        for lane in range(draws):
            row[lane] = ahead
        for lane in range(draws):
            row[draws + lane] = behind


cdef void estimator_place_on_sphere(
    const Estimator* e, EstimatorWork* work, CostBatch* batch
) noexcept nogil:
    """Normal vectors, scaled to length one."""
    cdef double* lengths = work.weights
    cdef double* row
    cdef double* u
    cdef double centre, radius
    cdef int k, lane, draws = batch.draws
    memset(lengths, 0, draws * sizeof(double))
    for k in range(e.oracle.size):
        u = work.directions + <size_t>k * e.oracle.lanes
        if e.radii[k] == 0:
            memset(u, 0, draws * sizeof(double))
            continue
        draw_uniform(&e.stream, e.oracle.dimensions + k, batch.first, draws, u)
        normal_quantile(e.stream.simd, draws, u, u)
        for lane in range(draws):
            lengths[lane] += u[lane] * u[lane]
    for lane in range(draws):
        lengths[lane] = 1 / sqrt(lengths[lane] + 1e-300)
    for k in range(e.oracle.size):
        u = work.directions + <size_t>k * e.oracle.lanes
        row = batch.points + <size_t>k * e.oracle.lanes
        centre, radius = e.centre[k], e.radii[k]
        for lane in range(draws):
            u[lane] *= lengths[lane]
            row[lane] = centre + radius * u[lane]
        if e.sides == 2:
            for lane in range(draws):
                row[draws + lane] = centre - radius * u[lane]


cdef inline int estimator_accumulate(
    const Estimator* e, EstimatorWork* work, CostBatch* batch
) noexcept nogil:
    cdef const double* weights = batch.costs
    cdef double total
    cdef int k, draws = batch.draws
    if e.sides == 2:
        e.kernels.add_one(draws, work.weights, batch.costs, 1, batch.costs + draws, -1.0)
        weights = work.weights
    total = e.kernels.sum(draws, weights)
    if not isfinite(total):
        for k in range(draws * e.sides - 1, -1, -1):
            if not isfinite(batch.costs[k]):
                batch.failed_lane = k
        return NOT_FINITE
    for k in range(e.oracle.size):
        if not estimator_is_axial(e):
            e.kernels.multiply(
                draws, work.spare, weights, 1, work.directions + <size_t>k * e.oracle.lanes, 1)
            total = e.kernels.sum(draws, work.spare)
        work.sums[k] += total
    return OK


cdef inline bint estimator_should_stop(
    Estimator* e, int thread, double nanoseconds, bint may_stall
) noexcept nogil:
    if thread:
        return flag_read(&e.watch.stopped)
    e.effort += 100 + nanoseconds
    if e.effort < ESTIMATOR_POLL_NANOSECONDS and not may_stall:
        return False
    e.effort = 0
    return watch_poll(e.watch)


cdef void estimator_task(void* estimator, int thread, int64_t slot) noexcept nogil:
    cdef Estimator* e = <Estimator*>estimator
    cdef const CostOracle* oracle = e.oracle
    cdef EstimatorWork* work = e.work[thread]
    cdef CostBatch batch
    cdef int k, placed = 0, most = oracle.lanes >> (e.sides - 1)
    if work.status != OK:
        return
    work.task = e.wave_first + slot
    batch.key, batch.quasi, batch.sides = e.stream.key, e.stream.quasi, e.sides
    batch.first, batch.opens_chunk, batch.failed_lane = work.task * oracle.chunk, True, 0
    batch.points = work.points if oracle.room == NULL else oracle.room(oracle.context, thread)
    cdef int64_t end = min(batch.first + oracle.chunk, e.samples)
    for k in range(oracle.size):
        work.sums[k] = 0
    while batch.first < end:
        if (batch.opens_chunk or oracle.may_stall) and estimator_should_stop(
            e, thread, (end - batch.first) * e.sides * oracle.nanoseconds, oracle.may_stall
        ):
            work.status = INTERRUPTED
            return
        batch.draws, batch.costs = <int>min(<int64_t>most, end - batch.first), work.costs
        if not estimator_is_axial(e):
            estimator_place_on_sphere(e, work, &batch)
        elif batch.draws != placed:
            estimator_place_on_axis(e, &batch)
            placed = batch.draws
        k = oracle.evaluate(oracle.context, thread, &batch)
        if k == OK:
            k = estimator_accumulate(e, work, &batch)
        if k != OK:
            work.status, work.sample = k, batch.first + batch.failed_lane % batch.draws
            for k in range(oracle.size):
                work.sums[k] = batch.points[<size_t>k * oracle.lanes + batch.failed_lane]
            return
        batch.first += batch.draws
        batch.opens_chunk = False
    for k in range(oracle.size):
        e.wave_sums[slot * oracle.size + k] = work.sums[k]


cdef inline int estimator_wave(Estimator* e, int64_t first, int64_t count) noexcept nogil:
    """Tasks `first` onward into `wave_sums`. Of several failures, the earliest is reported."""
    cdef int t, threads = 1, status = OK
    if count > 1 and (
        e.oracle.nanoseconds * e.sides * e.oracle.chunk * count > THREAD_WORTH_NANOSECONDS
    ):
        threads = min(e.threads, e.oracle.threads)
    for t in range(threads):
        e.work[t].status = OK
    e.wave_first = first
    parallel_for(threads, count, estimator_task, e)
    for t in range(threads):
        if e.work[t].status != OK and (
            status == OK or e.work[t].task < e.work[e.failed_thread].task
        ):
            e.failed_thread, status = t, e.work[t].status
    return status


cdef int estimator_run(
    Estimator* e, const CostOracle* oracle, const double* centre, const double* radii, int sides,
    uint64_t key, bint quasi, int64_t samples, double* gradient
) noexcept nogil:
    """The mean over the stream's first `samples` draws, with `sides` points (1 or 2) for each.

    After a failure, `e.work[e.failed_thread]` says where it happened.
    """
    cdef int64_t first = 0, tasks = 1, count, slot
    cdef int k, status
    if samples > oracle.chunk:
        tasks = (samples - 1) // oracle.chunk + 1
    e.oracle, e.centre, e.radii, e.sides, e.samples = oracle, centre, radii, sides, samples
    e.stream.key, e.stream.quasi, e.moving = key, quasi, 0
    for k in range(oracle.size):
        gradient[k] = 0
        e.moving += radii[k] > 0
    while first < tasks:
        count = min(e.wave_size, tasks - first)
        status = estimator_wave(e, first, count)
        if status != OK:
            return status
        for slot in range(count):
            for k in range(oracle.size):
                gradient[k] += e.wave_sums[slot * oracle.size + k]
        first += count
    for k in range(oracle.size):
        gradient[k] *= e.moving / (radii[k] * sides * samples) if radii[k] > 0 else 0.0
    return OK
