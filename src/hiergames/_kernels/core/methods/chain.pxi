# The loop behind both VR-SPP's resolvent and the stochastic subgradient method:
#
#     z <- project(z - length_j * (metric * F_j(z) + (z - centre) / prox)),
#
# where F_j is the map averaged over the batch of step j.

cdef extern from "methods/step.h" nogil:
    void box_step "hg_box_step" (
        int simd, int size, double length, double pull, const double* metric, const double* centre,
        const double* lower, const double* upper, double* z, double* work, int* overflowed
    ) noexcept


cdef enum:
    # A batch is summed in parts of about this much work: enough to outweigh handing one out.
    PART_NANOSECONDS = 20000


# Fills `value` with the mean of the map at `z` over `count` draws. `sample` counts the draws taken
# before them, and so tells one batch from another.
ctypedef int (*ChainOracle)(
    void* context, int64_t sample, int64_t count, const double* z, double* value) noexcept nogil


# Step j, counted from 1, has length step / (j + offset), or step / sqrt(j + offset) if `slow`.
# If given, `lengths` and `batches` are read instead, and start at the first step of this call.
cdef struct ChainPlan:
    double step, offset, prox  # `prox` is infinite for plain subgradient steps.
    bint slow
    int64_t batch
    const double* lengths
    const int64_t* batches
    const double* metric
    const double* centre
    # The region covers the first of these entries, and the bounds all: see `chain_confine`.
    int size, simd
    double* lower
    double* upper
    # If given, it gets each entry's longest step in the last quarter of the call.
    double* strides


# How far a chain has come. After a failure, `sample` is the first of the batch that failed.
cdef struct ChainClock:
    int64_t step, sample


cdef void chain_setup(ChainPlan* plan, Arena* arena, int size) noexcept nogil:
    plan.size, plan.simd = size, lane_level()
    plan.lower, plan.upper = take_doubles(arena, size), take_doubles(arena, size)


cdef void chain_confine(ChainPlan* plan, const Region* region) noexcept nogil:
    """Take the bounds that a step can apply by itself. Those past the region's are left alone."""
    memcpy(plan.lower, region.loose_lower, region.n * sizeof(double))
    memcpy(plan.upper, region.loose_upper, region.n * sizeof(double))


cdef inline int chain_step(
    const ChainPlan* plan, Region* region, double length, double pull, double* z, double* work
) noexcept nogil:
    """`work` holds the map, and is left with the point before the step."""
    cdef int i, status = OK
    box_step(plan.simd, plan.size, length, pull, plan.metric, plan.centre, plan.lower, plan.upper,
             z, work, &status)
    status = NOT_FINITE if status else OK
    for i in range(region.piece_count):
        status = status or region_project_piece(region, i, z)
    if status != OK:
        memcpy(z, work, plan.size * sizeof(double))
    return status


cdef inline int chain_run(
    ChainOracle oracle, void* context, Region* region, Watch* watch, int64_t poll_every,
    const ChainPlan* plan, ChainClock* clock, int64_t steps, double* z, double* work
) noexcept nogil:
    """Steps `clock.step + 1` to `steps`. `work` has room for what the oracle writes.

    The watch is polled every so many samples. On failure, `z` is the point at which it happened.
    """
    cdef double pull = 1 / plan.prox, length
    cdef int64_t start = clock.step, until_poll = 0, batch = plan.batch, watched = steps, j
    cdef int i, status = region.status
    if status != OK:
        return status
    if plan.strides != NULL:
        watched -= (steps - start + 3) // 4
        memset(plan.strides, 0, plan.size * sizeof(double))
    for j in range(start, steps):
        if plan.batches != NULL:
            batch = plan.batches[j - start]
        until_poll -= batch
        if until_poll <= 0:
            until_poll = poll_every
            if watch_poll(watch):
                return INTERRUPTED
        if plan.lengths != NULL:
            length = plan.lengths[j - start]
        else:
            length = j + 1 + plan.offset
            length = plan.step / (sqrt(length) if plan.slow else length)
        status = oracle(context, clock.sample, batch, z, work)
        if status == OK:
            status = chain_step(plan, region, length, pull, z, work)
        if status != OK:
            return status
        if j >= watched:
            for i in range(plan.size):
                plan.strides[i] = max(plan.strides[i], fabs(z[i] - work[i]))
        clock.step, clock.sample = j + 1, clock.sample + batch
    return OK


cdef bint chain_is_rattling(
    int size, const double* strides, const double* before, const double* after, const double* units
) noexcept nogil:
    """Whether single steps were about as long as the whole move, as they are across a kink.

    More steps, which are shorter, then reduce the error, and a larger batch does not.
    """
    cdef double stride = 0, move = 0
    cdef int i
    for i in range(size):
        stride = max(stride, strides[i] / units[i])
        move = max(move, fabs(after[i] - before[i]) / units[i])
    return stride > move / 2


cdef int64_t chain_next_batch(int64_t batch, double most, bint is_rattling) noexcept nogil:
    """A batch left to us doubles whenever that can help. Sobol points need a power of two."""
    if not is_rattling:
        batch *= 2
    while batch > 1 and not batch <= most:
        batch //= 2
    return batch


# A program as an oracle. Its inputs past the first `size` are pinned sums, which are left free.
cdef struct ProgramOracle:
    Machine* machine
    int size
    uint64_t key
    bint quasi
    uint64_t batch_key  # The stream of the latest batch.
    int64_t first, end  # Of one-sample steps: the samples now in the lanes.


cdef inline double* program_oracle_inputs(const ProgramOracle* oracle) noexcept nogil:
    """A chain that keeps its point here saves a copy in every step."""
    return oracle.machine.workers.scalars + oracle.machine.program.header.parameters


cdef void program_oracle_start(
    ProgramOracle* oracle, Machine* m, int size, uint64_t key, bint quasi
) noexcept nogil:
    cdef int k
    oracle.machine, oracle.size, oracle.key, oracle.quasi = m, size, key, quasi
    oracle.batch_key, oracle.first, oracle.end = key, 0, 0
    m.workers.stream.key, m.workers.stream.quasi = key, quasi
    machine_choose_anchors(m, False)
    worker_forget(m.workers)
    for k in range(size, m.program.header.inputs):
        program_oracle_inputs(oracle)[k] = NAN


cdef inline int program_oracle_move(const ProgramOracle* oracle, const double* z) noexcept nogil:
    cdef Machine* m = oracle.machine
    cdef const Header* header = &m.program.header
    if z != program_oracle_inputs(oracle):
        memcpy(program_oracle_inputs(oracle), z, oracle.size * sizeof(double))
    if header.point_end == header.setup_end:
        return OK
    return machine_report(m, worker_run_scalars(m.workers, header.setup_end, header.point_end))


cdef inline int sample_oracle(
    void* context, int64_t sample, int64_t count, const double* z, double* value
) noexcept nogil:
    """One draw, of a program whose sample section holds what depends on the draw alone.

    That part still runs a block at a time; each step carries one lane to the scalar registers.
    """
    cdef ProgramOracle* oracle = <ProgramOracle*>context
    cdef Machine* m = oracle.machine
    cdef Worker* w = m.workers
    cdef const Header* header = &m.program.header
    cdef const int32_t* means = m.program.means
    cdef int k, status = OK
    if not oracle.first <= sample < oracle.end:
        oracle.first, oracle.end = sample, sample + header.lanes
        status = worker_run_samples(w, sample, header.lanes)
        if status != OK:
            oracle.end = sample
            return machine_report(m, status)
    for k in range(header.means):
        w.scalars[means[2 * k + 1]] = operand_at(w, means[2 * k])[sample - oracle.first]
    status = program_oracle_move(oracle, z)
    if status == OK:
        status = machine_conclude(m, value)
    if status != OK:
        m.failure.sample = sample
    return status


cdef inline int machine_small_mean(
    Machine* m, uint64_t key, bint quasi, int64_t samples, double* out
) noexcept nogil:
    """Like `machine_means` for one key, with none of the cost of sharing the samples out.

    It runs on the caller's worker, keeps its warm starts, and does not poll the watch.
    """
    cdef Worker* w = m.workers
    cdef const Header* header = &m.program.header
    cdef int64_t first = 0
    cdef int k, status
    w.stream.key, w.stream.quasi, w.failure.task = key, quasi, 0
    for k in range(header.means):
        w.sums[k] = 0
    while first < samples and header.means:
        status = worker_run_samples(w, first, <int>min(<int64_t>header.lanes, samples - first))
        if status != OK:
            return machine_report(m, status)
        first += header.lanes
    for k in range(header.means):
        w.scalars[m.program.means[2 * k + 1]] = w.sums[k] / samples
    return machine_conclude(m, out)


cdef int batch_oracle(
    void* context, int64_t sample, int64_t count, const double* z, double* value
) noexcept nogil:
    """The first `count` draws of a stream of the step's own, under a program of means.

    A batch of one part stays on the caller's worker, and keeps the warm starts of the step before.
    """
    cdef ProgramOracle* oracle = <ProgramOracle*>context
    cdef Machine* m = oracle.machine
    cdef const Header* header = &m.program.header
    cdef int64_t part = header.lanes
    cdef int status = program_oracle_move(oracle, z)
    oracle.batch_key = mix_key(oracle.key, sample)
    if status != OK:
        return status
    while part < header.chunk and part * header.cost < PART_NANOSECONDS:
        part *= 2
    if count > part and header.means:
        machine_plan(m, &oracle.batch_key, oracle.quasi, count, part)
        return machine_planned_means(m, 1, value)
    return machine_small_mean(m, oracle.batch_key, oracle.quasi, count, value)
