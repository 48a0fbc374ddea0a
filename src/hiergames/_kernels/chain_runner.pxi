# The Python face of core/methods/chain.pxi.

cdef class ChainRunner:
    """Projected one-sample steps on a chain program, over a region and bounds on the rest."""

    cdef Arena arena
    cdef Region region
    cdef ChainPlan plan
    cdef ProgramOracle oracle
    cdef Runner runner
    cdef double* work
    cdef tuple borrowed

    def __init__(self, Runner runner, uint64_t key, const int32_t[::1] layout,
                 const double[::1] numbers, int decisions, const double[::1] lower,
                 const double[::1] upper):
        cdef int size = runner.program.header.inputs
        check_length(lower.shape[0], size)
        check_length(upper.shape[0], size)
        check_length(runner.program.header.outputs, size)
        self.runner, self.borrowed = runner, (layout, numbers, lower, upper)
        self.work = take_doubles(&self.arena, size)
        cdef int status = region_setup(&self.region, &self.arena, &layout[0], layout.shape[0])
        if self.arena.failed:
            raise MemoryError
        if status == OK:
            check_length(numbers.shape[0], region_number_count(&self.region))
            status = region_load(&self.region, first_of(numbers))
        if status != OK:
            raise ValueError(f"the region is unusable: status {status}")
        self.plan.decisions, self.plan.lower, self.plan.upper = decisions, &lower[0], &upper[0]
        program_oracle_start(&self.oracle, &runner.machine, key)

    def __dealloc__(self):
        arena_release(&self.arena)

    def run(self, double[::1] z, const double[::1] centre, const double[::1] metric, double prox,
            double step, double offset, bint slow, const double[::1] lengths, int64_t first_sample,
            int64_t done, int64_t steps):
        """Advance `z` from step `done` to step `steps`; return the status and the steps taken.

        The result does not depend on earlier calls.
        """
        cdef Machine* m = &self.runner.machine
        cdef const Header* header = &m.program.header
        cdef int status
        # Checking the clock costs as much as a cheap step.
        cdef bint is_cheap = header.scalars < 2000 and not header.blocks and not header.simulators
        check_length(z.shape[0], header.inputs)
        check_length(centre.shape[0], header.inputs)
        check_length(metric.shape[0], header.inputs)
        self.plan.lengths = NULL
        if lengths is not None:
            check_length(lengths.shape[0], steps - done)
            self.plan.lengths = first_of(lengths)
        self.plan.step, self.plan.offset, self.plan.prox, self.plan.slow = step, offset, prox, slow
        self.plan.centre, self.plan.metric = &centre[0], &metric[0]
        self.runner.begin()
        program_oracle_start(&self.oracle, m, m.workers.stream.key)
        with nogil:
            status = chain_run(program_oracle, &self.oracle, &self.region, &m.watch,
                               256 if is_cheap else 1, &self.plan, header.inputs, first_sample,
                               &done, steps, &z[0], self.work)
        return status, done
