# The Python face of core/methods/quantiles.pxi.

cdef class QuantileRunner:
    """The quantiles, at these levels, of the outputs of a program of samples."""

    cdef Arena arena
    cdef Quantiles quantiles
    cdef Runner runner
    cdef const double[::1] levels

    def __init__(self, Runner runner, const double[::1] levels):
        check_length(levels.shape[0], runner.program.header.outputs)
        self.runner, self.levels = runner, levels
        quantiles_setup(&self.quantiles, &self.arena, &runner.machine, first_of(levels))
        if self.arena.failed:
            raise MemoryError

    def __dealloc__(self):
        arena_release(&self.arena)

    @property
    def evaluations(self):
        """Of the program, in the latest call."""
        return self.quantiles.evaluations

    @property
    def stream(self):
        """The key that the latest call drew from, and whether it drew Sobol points."""
        return self.runner.machine.workers.stream.key, self.runner.machine.workers.stream.quasi

    def find(self, const double[::1] point, uint64_t key, int64_t samples, double[:, ::1] out):
        """For a gradient on so many independent draws of `key`; or roughly, if there are none.

        The rows of `out` get the lower and upper thresholds, the share and the quantile.
        """
        cdef Quantiles* q = &self.quantiles
        cdef int k, status
        check_length(point.shape[0], self.runner.program.header.inputs)
        check_length(out.shape[0], 4)
        check_length(out.shape[1], q.count)
        self.runner.begin()
        with nogil:
            if samples > 0:
                status = quantiles_for_mean(q, first_of(point), key, samples)
            else:
                status = quantiles_for_start(q, first_of(point), key)
            for k in range(q.count):
                out[0, k], out[1, k] = q.each[k].below, q.each[k].above
                out[2, k], out[3, k] = q.each[k].share, q.each[k].value
        return status
