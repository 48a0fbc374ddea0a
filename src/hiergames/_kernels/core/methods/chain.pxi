# The one-sample loop behind both VR-SPP's resolvent and the stochastic subgradient method:
#
#     z <- project(z - length_j * (metric * F(z, draw_j) + (z - centre) / prox)).

# Fills `value` with the map at `z` under draw number `sample`.
ctypedef int (*ChainOracle)(
    void* context, int64_t sample, const double* z, double* value) noexcept nogil


# Step j, counted from 1, has length step / (j + offset), or step / sqrt(j + offset) if `slow`;
# or it is read from `lengths`, which then starts at the first step of this call.
cdef struct ChainPlan:
    double step, offset, prox  # `prox` is infinite for plain subgradient steps.
    bint slow
    const double* lengths
    const double* metric
    const double* centre
    # The region covers the first `decisions` entries. The rest, multipliers, have only bounds.
    int decisions
    const double* lower
    const double* upper


cdef int chain_run(
    ChainOracle oracle, void* context, Region* region, Watch* watch, int64_t poll_every,
    const ChainPlan* plan, int size, int64_t first_sample, int64_t* done, int64_t steps,
    double* z, double* work
) noexcept nogil:
    """Steps `done + 1` to `steps`, the first on draw `first_sample`. `work` has `size` entries.

    On failure, `z` is the point at which the oracle failed, and `done` counts the steps taken.
    """
    cdef const double* metric = plan.metric
    cdef const double* centre = plan.centre
    cdef double pull = 1 / plan.prox, length
    cdef int64_t start = done[0], until_poll = 0, j
    cdef int i, status
    cdef int64_t undefined
    for j in range(start, steps):
        until_poll -= 1
        if until_poll <= 0:
            until_poll = poll_every
            if watch_poll(watch):
                return INTERRUPTED
        status = oracle(context, first_sample + j - start, z, work)
        if status != OK:
            return status
        if plan.lengths != NULL:
            length = plan.lengths[j - start]
        else:
            length = j + 1 + plan.offset
            length = plan.step / (sqrt(length) if plan.slow else length)
        undefined = 0
        for i in range(size):
            work[i] = z[i] - length * (metric[i] * work[i] + (z[i] - centre[i]) * pull)
            undefined |= not fabs(work[i]) < 1e150
        if undefined:
            return NOT_FINITE
        status = region_project(region, work)
        if status != OK:
            return status
        for i in range(plan.decisions):
            z[i] = work[i]
        for i in range(plan.decisions, size):
            z[i] = clip(work[i], plan.lower[i], plan.upper[i])
        done[0] = j + 1
    return OK


# A program as an oracle. Its sample section holds what depends on the draw alone, so that part
# still runs a block at a time; each step then carries one lane over to the scalar registers.
cdef struct ProgramOracle:
    Machine* machine
    int64_t first, end  # The samples now in the lanes.


cdef void program_oracle_start(ProgramOracle* oracle, Machine* m, uint64_t key) noexcept nogil:
    oracle.machine, oracle.first, oracle.end = m, 0, 0
    m.workers.stream.key, m.workers.stream.quasi = key, False
    worker_forget(m.workers)


cdef int program_oracle(
    void* context, int64_t sample, const double* z, double* value
) noexcept nogil:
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
    status = machine_move(m, z)
    if status == OK:
        status = machine_conclude(m, value)
    if status != OK:
        m.failure.sample = sample
    return status
