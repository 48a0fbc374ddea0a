# The Python face of core/methods/chain.pxi and core/methods/vrspp.pxi.

cdef class ChainRunner:
    """Projected steps over a region, and within bounds on the entries past it.

    The program is one of means if `is_batched`, and otherwise arranged for one sample at a time.
    """

    cdef Arena arena
    cdef Region region
    cdef ChainPlan plan
    cdef ProgramOracle oracle
    cdef Runner runner
    cdef bint is_batched
    cdef double* work

    def __init__(self, Runner runner, uint64_t key, bint is_batched, bint quasi,
                 const int32_t[::1] layout, const double[::1] numbers, const double[::1] lower,
                 const double[::1] upper):
        cdef const Header* header = &runner.program.header
        cdef ChainPlan* plan = &self.plan
        cdef int size = lower.shape[0]
        check_length(upper.shape[0], size)
        check_length(min(header.inputs, header.outputs, size), size)
        self.runner, self.is_batched = runner, is_batched
        self.work = take_doubles(&self.arena, header.outputs)
        chain_setup(plan, &self.arena, size)
        cdef int status = region_setup(&self.region, &self.arena, &layout[0], layout.shape[0])
        if self.arena.failed:
            raise MemoryError
        if status == OK:
            check_length(min(self.region.n, size), self.region.n)
            check_length(numbers.shape[0], region_number_count(&self.region))
            status = region_load(&self.region, first_of(numbers))
        if status != OK:
            raise ValueError(f"the region is unusable: status {status}")
        memcpy(plan.lower, first_of(lower), size * sizeof(double))
        memcpy(plan.upper, first_of(upper), size * sizeof(double))
        chain_confine(plan, &self.region)
        program_oracle_start(&self.oracle, &runner.machine, size, key, quasi)

    def __dealloc__(self):
        arena_release(&self.arena)

    @property
    def last_key(self):
        """Of the stream that the latest step drew from."""
        return self.oracle.batch_key

    def run(self, double[::1] z, double[::1] strides, const double[::1] centre,
            const double[::1] metric, double prox, double step, double offset, bint slow,
            const double[::1] lengths, int64_t batch, const int64_t[::1] batches,
            int64_t first_sample, int64_t done, int64_t steps):
        """Advance `z` from step `done` to step `steps`; return the status and the step reached.

        `strides`, `lengths` and `batches` may be None. The result does not depend on earlier calls.
        """
        cdef Machine* m = &self.runner.machine
        cdef const Header* header = &m.program.header
        cdef ChainPlan* plan = &self.plan
        cdef ProgramOracle* oracle = &self.oracle
        cdef ChainClock clock = ChainClock(done, first_sample)
        cdef int status
        # Checking the clock costs as much as a cheap step.
        cdef bint is_cheap = header.scalars < 2000 and not header.blocks and not header.simulators
        cdef int64_t poll_every = 256 if is_cheap else 1
        check_length(z.shape[0], plan.size)
        check_length(centre.shape[0], plan.size)
        check_length(metric.shape[0], plan.size)
        plan.strides, plan.lengths, plan.batches = NULL, NULL, NULL
        if strides is not None:
            check_length(strides.shape[0], plan.size)
            plan.strides = &strides[0]
        if lengths is not None:
            check_length(lengths.shape[0], steps - done)
            plan.lengths = first_of(lengths)
        if batches is not None:
            check_length(batches.shape[0], steps - done)
            plan.batches = &batches[0]
        plan.step, plan.offset, plan.prox, plan.slow, plan.batch = step, offset, prox, slow, batch
        plan.centre, plan.metric = &centre[0], &metric[0]
        self.runner.begin()
        program_oracle_start(oracle, m, plan.size, oracle.key, oracle.quasi)
        cdef double* point = program_oracle_inputs(oracle)
        with nogil:
            memcpy(point, &z[0], plan.size * sizeof(double))
            if self.is_batched:
                status = chain_run(batch_oracle, oracle, &self.region, &m.watch, poll_every, plan,
                                   &clock, steps, point, self.work)
            else:
                status = chain_run(sample_oracle, oracle, &self.region, &m.watch, poll_every, plan,
                                   &clock, steps, point, self.work)
            memcpy(&z[0], point, plan.size * sizeof(double))
        return status, clock.step


def next_batch(int64_t batch, double most, const double[::1] strides, const double[::1] before,
               const double[::1] after, const double[::1] units):
    """The batch to follow `batch`, which took a chain from `before` to `after`."""
    cdef int size = strides.shape[0]
    check_length(before.shape[0], size)
    check_length(after.shape[0], size)
    check_length(units.shape[0], size)
    return chain_next_batch(
        batch, most, chain_is_rattling(size, &strides[0], &before[0], &after[0], &units[0]))


cdef class OuterLoop:
    """VR-SPP's outer loop. Each method answers the request of its name, and `next` makes one."""

    cdef Arena arena
    cdef Vrspp loop

    def __init__(self, const double[::1] start, *, bint may_retry, bint has_thresholds):
        vrspp_setup(&self.loop, &self.arena, start.shape[0])
        if self.arena.failed:
            raise MemoryError
        self.loop.may_retry, self.loop.has_thresholds = may_retry, has_thresholds
        vrspp_start(&self.loop, first_of(start))

    def __dealloc__(self):
        arena_release(&self.arena)

    @property
    def counter(self):
        return self.loop.counter

    @property
    def retune(self):
        return self.loop.retune

    @property
    def sizes(self):
        """Of the chain asked for: its steps, batch and offset."""
        return self.loop.steps, self.loop.batch, self.loop.offset

    def next(self, double left):
        return vrspp_next(&self.loop, left)

    cdef int fill(self, double* target, const double[::1] values) except -1:
        check_length(values.shape[0], self.loop.size)
        memcpy(target, first_of(values), self.loop.size * sizeof(double))
        return 0

    def plan(self, const double[::1] units, double offset, steps, batches):
        """`steps` and `batches` are pairs, for this iteration and the next."""
        self.fill(self.loop.units, units)
        self.loop.settings = VrsppSettings(offset, steps[0], steps[1], batches[0], batches[1])

    def chain(self, const double[::1] moved, const double[::1] strides):
        self.fill(self.loop.moved, moved)
        self.fill(self.loop.strides, strides)

    def chain_failed(self):
        self.loop.has_failed = True
