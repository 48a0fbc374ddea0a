# The Python face of core/tape/machine.pxi.

cdef const void* address_of(object array, object dtype) except? NULL:
    """The data of a C-contiguous array, which the caller keeps alive."""
    if array.dtype != dtype or not array.flags.c_contiguous:
        raise TypeError(f"expected a C-contiguous array of {np.dtype(dtype)}")
    return <const void*><size_t>array.ctypes.data


cdef inline double* first_of(const double[::1] values) noexcept nogil:
    return <double*>&values[0] if values.shape[0] else NULL


cdef int check_length(Py_ssize_t length, Py_ssize_t expected) except -1:
    if length != expected:
        raise ValueError(f"expected {expected} entries, got {length}")
    return 0


cdef class Interruptions:
    """Why kernels should stop: a deadline on `time.monotonic`, or an exception met on the way.

    An exception cannot cross the core, so it waits here until `raise_pending`.
    """

    cdef public double deadline
    cdef public object pending

    def __init__(self):
        self.deadline = INFINITY

    def raise_pending(self):
        error, self.pending = self.pending, None
        if error is not None:
            raise error


cdef int poll_interpreter(void* interruptions) noexcept nogil:
    with gil:
        try:
            PyErr_CheckSignals()
            return time.monotonic() > (<Interruptions>interruptions).deadline
        except BaseException as error:
            (<Interruptions>interruptions).pending = error
            return 1


cdef int call_python_simulator(
    void* context, int count, int arity, const double* inputs, int size, double* outputs
) noexcept nogil:
    with gil:
        function, interruptions = <tuple>context
        try:
            given = np.empty((count, arity))
            memcpy(<void*>address_of(given, np.float64), inputs, given.nbytes)
            returned = function(given)
            check_length(returned.size, <Py_ssize_t>count * size)
            memcpy(outputs, address_of(returned, np.float64), returned.nbytes)
            return 0
        except BaseException as error:
            interruptions.pending = error
            return 1


cdef class Runner:
    """One program with its workspaces. It serves one Python thread at a time.

    Each simulator is a capsule, or a function from rows of inputs to rows of outputs. Methods
    return a status; after any but OK, `failure` describes what went wrong.
    """

    cdef Arena arena
    cdef Program program
    cdef Machine machine
    cdef Py_ssize_t dimensions
    cdef list borrowed
    cdef Interruptions interruptions

    def __init__(self, program, directions, simulators, int threads, Interruptions interruptions):
        cdef Program* p = &self.program
        cdef Table* tables = <Table*>arena_take(&self.arena, len(program.tables), sizeof(Table))
        cdef Simulator* calls = <Simulator*>arena_take(
            &self.arena, len(simulators), sizeof(Simulator))
        cdef int status
        if self.arena.failed:
            raise MemoryError
        header = np.array(program.header, np.int32)
        check_length(header.nbytes, sizeof(Header))
        memcpy(&p.header, address_of(header, np.int32), sizeof(Header))
        self.borrowed, self.interruptions = [program, directions, list(simulators)], interruptions
        p.instructions = <const Instruction*>address_of(program.instructions, np.int32)
        p.operands = <const int32_t*>address_of(program.operands, np.int32)
        p.reals = <const double*>address_of(program.reals, np.float64)
        p.constants = <const double*>address_of(program.constants, np.float64)
        p.outputs = <const int32_t*>address_of(program.outputs, np.int32)
        p.means = <const int32_t*>address_of(program.means, np.int32)
        p.blocks = <const Block*>address_of(program.blocks, np.int32)
        p.directions = <const uint32_t*>address_of(directions, np.uint32)
        p.tables, p.sobol_dimensions = tables, len(directions)
        self.dimensions = program.dimensions
        for k, table in enumerate(program.tables):
            tables[k].values = <const double*>address_of(table, np.float64)
            tables[k].length = table.size
        for k, simulator in enumerate(simulators):
            if callable(simulator):
                context = (simulator, interruptions)
                self.borrowed.append(context)
                calls[k].batch, calls[k].context = call_python_simulator, <void*>context
            else:
                calls[k].sample = <int (*)(double*, double*, void*) noexcept nogil>(
                    PyCapsule_GetPointer(simulator, PyCapsule_GetName(simulator)))
                calls[k].context = PyCapsule_GetContext(simulator)
        with nogil:
            status = machine_setup(&self.machine, &self.arena, p, calls, usable_threads(threads))
        if status != OK:
            raise MemoryError("There is not enough memory for the followers' solver.")
        if program.nominal_row is not None:
            check_length(program.nominal_row.size, p.header.varying)
            self.machine.nominal_row = <const double*>address_of(program.nominal_row, np.float64)
        self.machine.watch.should_stop = poll_interpreter
        self.machine.watch.context = <void*>interruptions

    def __dealloc__(self):
        arena_release(&self.arena)

    @property
    def threads(self):
        return self.machine.threads

    @property
    def failure(self):
        """Status, operation, block or simulator, sample, replicate, simulator's code and inputs."""
        cdef Failure* f = &self.machine.failure
        inputs = [f.inputs[k] for k in range(f.input_count if f.op == OP_EXTERNAL else 0)]
        replicate = f.task // self.machine.chunks if f.sample >= 0 and self.machine.chunks else 0
        return f.status, f.op, f.label, f.sample, replicate, f.code, inputs

    cdef void begin(self) noexcept:
        self.machine.watch.stopped = 0
        self.machine.failure.op, self.machine.failure.sample = -1, -1
        self.machine.failure.input_count, self.machine.chunks = 0, 0
        for t in range(self.machine.threads):
            self.machine.workers[t].window = NULL

    cdef int begin_within(self, const double[:, ::1] window) except -1:
        """The caller keeps `window` alive until its run ends."""
        self.begin()
        if window is not None:
            check_length(window.shape[1], 2)
            check_length(min(window.shape[0], self.dimensions), self.dimensions)
            for t in range(self.machine.threads if self.dimensions else 0):
                self.machine.workers[t].window = &window[0, 0]
        return 0

    def configure(self, const double[::1] parameters):
        cdef int status
        check_length(parameters.shape[0], self.program.header.parameters)
        self.begin()
        with nogil:
            status = machine_configure(&self.machine, first_of(parameters))
        return status

    def means(self, const double[:, ::1] points, const uint64_t[::1] keys, bint quasi,
              int64_t samples, double[:, :, ::1] out, const double[:, ::1] window=None):
        """Fill out[point, key]. Returns the status and how many points were completed."""
        cdef int status = OK
        cdef Py_ssize_t done = 0
        check_length(points.shape[1], self.program.header.inputs)
        check_length(out.shape[0], points.shape[0])
        check_length(out.shape[1], keys.shape[0])
        check_length(out.shape[2], self.program.header.outputs)
        self.begin_within(window)
        with nogil:
            while done < points.shape[0]:
                status = machine_set_point(&self.machine, first_of(points[done]))
                if status == OK:
                    status = machine_means(&self.machine, &keys[0], keys.shape[0], quasi, samples,
                                           first_of(out[done, 0]))
                if status == OK and watch_poll(&self.machine.watch):
                    status = INTERRUPTED
                if status != OK:
                    break
                done += 1
        return status, done

    def chunk_sums(self, const double[::1] point, const uint64_t[::1] keys, bint quasi,
                   int64_t samples, int64_t first, double[:, ::1] out,
                   const double[:, ::1] window=None):
        """A part of `means` for another process to do: the sums of tasks `first` onward.

        Task t is chunk t % chunks of key t // chunks. Adding a key's rows in order, from zero,
        gives the same bits as `means` does.
        """
        cdef Machine* m = &self.machine
        cdef int64_t done = 0, count
        cdef int status
        check_length(point.shape[0], self.program.header.inputs)
        check_length(out.shape[1], self.program.header.means)
        self.begin_within(window)
        machine_plan(m, &keys[0], quasi, samples, self.program.header.chunk)
        if first < 0 or first + out.shape[0] > keys.shape[0] * m.chunks:
            raise ValueError("there is no such task")
        with nogil:
            status = machine_set_point(m, first_of(point))
            while status == OK and done < out.shape[0]:
                count = min(m.wave_size, out.shape[0] - done)
                status = machine_wave(m, first + done, count)
                memcpy(first_of(out[done]), m.wave_sums, count * out.shape[1] * sizeof(double))
                done += count
        return status

    def finish(self, const double[::1] point, const double[::1] sums, int64_t samples,
               double[::1] out):
        """The outputs, from one key's total of `chunk_sums`."""
        cdef int status
        check_length(point.shape[0], self.program.header.inputs)
        check_length(sums.shape[0], self.program.header.means)
        check_length(out.shape[0], self.program.header.outputs)
        self.begin()
        with nogil:
            status = machine_set_point(&self.machine, first_of(point))
            if status == OK:
                status = machine_finish(&self.machine, first_of(sums), samples, first_of(out))
        return status

    def samples(self, const double[::1] point, uint64_t key, bint quasi, int64_t first,
                const double[:, ::1] varying, double[:, ::1] out, const double[:, ::1] window=None):
        """Fill a row of `out` for each sample from `first` on, given a row of `varying` each."""
        cdef int status
        check_length(point.shape[0], self.program.header.inputs)
        check_length(varying.shape[0], out.shape[0])
        check_length(varying.shape[1], self.program.header.varying)
        check_length(out.shape[1], self.program.header.outputs)
        if out.shape[0] == 0:
            return OK
        self.begin_within(window)
        with nogil:
            status = machine_set_point(&self.machine, first_of(point))
            if status == OK:
                status = machine_samples(&self.machine, key, quasi, first, out.shape[0],
                                         first_of(varying[0]), first_of(out[0]))
        return status


def thread_total(int threads):
    """How many threads a runner would now get; 0 asks for the default."""
    return usable_threads(threads)


def simd_level():
    """0 for portable code, 1 for AVX2 and 2 for AVX-512."""
    return lane_level()
