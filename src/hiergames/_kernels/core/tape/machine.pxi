# Runs a program: its sections on one worker, and means over samples on many.
#
# Samples are summed chunk by chunk, and the chunks in order. No warm start crosses a chunk. So
# the bits do not depend on which thread or process computed which chunk.

cdef enum:
    WAVE_DOUBLES = 262144  # Room for the sums of the chunks that are in flight.
    WAVE_CHUNKS = 512
    THREAD_WORTH_NANOSECONDS = 200000  # Less work than this is not worth waking threads for.


cdef struct Machine:
    const Program* program
    Worker* workers
    int threads
    Watch watch
    Failure failure
    double* wave_sums
    double* totals
    int64_t wave_size
    # For rehearsal.pxi, and each may be NULL: typical values of the inputs that vary, a window
    # that puts every uniform at a half, and the rounded points that have anchors.
    const double* nominal_row
    double* median
    double* cells
    int cell, most_cells, rungs
    int64_t cells_met  # Since the parameters were set.
    bint counts_rows  # Whether the rungs are the rows of a table.
    int dealt_by  # The dimension that dealing.pxi sorts samples by, or -1.
    # The job in flight. Task t is chunk t % chunks of replicate t // chunks.
    const uint64_t* keys
    bint quasi
    int64_t samples, chunk, chunks, wave_first


cdef void worker_setup(Worker* w, Arena* arena) noexcept nogil:
    cdef const Program* program = w.program
    cdef const Instruction* ins
    cdef size_t scratch = 0, local_count = 0, size
    cdef int k
    for k in range(program.header.finish_end):
        ins = program.instructions + k
        size = <size_t>ins.arity + ins.count
        if ins.op == OP_SOLVE_BORDERED:
            size += bordered_room(program.blocks + ins.detail[0])
        elif ins.op == OP_LINEAR_BORDERED:
            size += ins.arity
        elif ins.op == OP_EXTERNAL:
            size *= program.header.lanes
        if ins.op == OP_KNOTS or is_call(ins.op):
            scratch = max(scratch, size)
    for k in range(program.header.blocks):
        local_count = max(local_count, <size_t>program.blocks[k].locals)
    w.lanes = take_doubles(arena, <size_t>program.header.registers * program.header.lanes)
    w.locals, w.scratch = take_doubles(arena, local_count), take_doubles(arena, scratch)
    w.solvers = <Mcp*>arena_take(arena, program.header.blocks, sizeof(Mcp))
    w.stream.directions, w.stream.sobol_dimensions = program.directions, program.sobol_dimensions
    w.stream.simd = lane_level()
    w.kernels = lane_kernels(w.stream.simd)
    worker_take_tilings(w, arena)


include "dealing.pxi"


cdef void worker_take_curved_room(Worker* w, Arena* arena) noexcept nogil:
    cdef const Header* header = &w.program.header
    cdef size_t most = 0
    cdef int k
    for k in range(header.blocks):
        if is_curved_network(w, k):
            most = max(most, <size_t>w.program.blocks[k].locals)
            w.solvers[k].slopes, w.solvers[k].network.is_curved = block_slopes, True
    if most:
        w.group_locals = take_doubles(arena, ABREAST * most)
        w.keys = take_doubles(arena, header.lanes)
        w.shelf.room = min(SHELF_DOUBLES_PER_LOCAL * most * header.lanes, <size_t>SHELF_DOUBLES)
        w.shelf.memory = take_doubles(arena, w.shelf.room)
        w.shelf.by_lane = <hg_factors*>arena_take(arena, header.lanes, sizeof(hg_factors))
        w.hand = <Dealt*>arena_take(arena, header.chunk, sizeof(Dealt))


cdef int machine_setup(
    Machine* m, Arena* arena, const Program* program, const Simulator* simulators, int threads
) noexcept nogil:
    """`program` and `simulators` must outlive the machine. Call `machine_configure` next."""
    cdef const Header* header = &program.header
    cdef const Block* block
    cdef const int32_t* pattern
    cdef double* scalars = take_doubles(arena, header.scalars)
    cdef Worker* w
    cdef int t, k, status
    memset(m, 0, sizeof(Machine))
    m.program = program
    m.threads = threads if header.means or header.varying else 1
    m.wave_size = max(4 * m.threads, min(<int>WAVE_CHUNKS, WAVE_DOUBLES // max(1, header.means)))
    m.wave_sums = take_doubles(arena, m.wave_size * header.means)
    m.totals = take_doubles(arena, header.means)
    m.workers = <Worker*>arena_take(arena, m.threads, sizeof(Worker))
    if arena.failed:
        return NO_MEMORY
    memcpy(scalars, program.constants, header.scalars * sizeof(double))
    for t in range(m.threads):
        w = m.workers + t
        w.program, w.simulators, w.scalars = program, simulators, scalars
        w.watch, w.is_caller = &m.watch, t == 0
        worker_setup(w, arena)
        w.sums = take_doubles(arena, header.means)
        if arena.failed:
            return NO_MEMORY
        for k in range(header.blocks):
            block = program.blocks + k
            if block.size:
                pattern = program.operands + block.pattern
                status = mcp_setup(w.solvers + k, arena, block.size, block.aggregates, pattern,
                                   pattern + block.size + block.aggregates + 1)
                if status != OK:
                    return status
                mcp_set_poll(w.solvers + k, worker_should_stop, w)
        worker_take_curved_room(w, arena)
        if arena.failed:
            return NO_MEMORY
    m.dealt_by = dealt_dimension(m.workers)
    return machine_setup_rehearsals(m, arena)


cdef void worker_forget(Worker* w) noexcept nogil:
    cdef int k
    w.epoch += 1
    if w.keys != NULL:
        memset(w.keys, 0, w.program.header.lanes * sizeof(double))
        shelf_clear(w, -1)
    for k in range(w.program.header.blocks):
        if w.program.blocks[k].size:
            mcp_forget(w.solvers + k)


cdef inline int worker_run_scalars(Worker* w, int begin, int end) noexcept nogil:
    cdef const Instruction* ins
    cdef int k, status
    w.first = -1
    for k in range(begin, end):
        ins = w.program.instructions + k
        if is_arithmetic(ins.op):
            scalar_arithmetic(w.program, ins, w.scalars)
        else:
            status = run_call(w, ins, 1)
            if status != OK:
                return status
    return OK


cdef int worker_run_samples(Worker* w, int64_t first, int count) noexcept nogil:
    """The sample section, on samples `first` onward of `w.stream`; at most one block of them."""
    cdef const Instruction* ins
    cdef int k, status
    w.first = first
    for k in range(w.program.header.point_end, w.program.header.sample_end):
        ins = w.program.instructions + k
        if is_arithmetic(ins.op):
            lane_arithmetic(w, ins, count)
        elif ins.op == OP_ACCUMULATE:
            w.sums[ins.target] += w.kernels.sum(
                count, operand_at(w, w.program.operands[ins.operands]))
        elif OP_UNIFORM <= ins.op <= OP_LOOKUP:
            lane_draw(w, ins, count)
        else:
            status = run_call(w, ins, count)
            if status != OK:
                return status
    return OK


cdef inline int machine_report(Machine* m, int status) noexcept nogil:
    """Pass on the status of a run on the caller's worker, keeping the record of a failure."""
    if status != OK:
        m.failure = m.workers.failure
        m.failure.status = status
    return status


include "rehearsal.pxi"


cdef int machine_configure(Machine* m, const double* parameters) noexcept nogil:
    cdef const Header* header = &m.program.header
    memcpy(m.workers.scalars, parameters, header.parameters * sizeof(double))
    machine_drop_anchors(m)
    worker_forget(m.workers)
    cdef int status = worker_run_scalars(m.workers, 0, header.setup_end)
    if status == OK:
        status = machine_rehearse(m, m.program.constants + header.parameters, -1)
    return machine_report(m, status)


cdef inline int machine_move(Machine* m, const double* point) noexcept nogil:
    """The point section. It keeps the solvers' warm starts."""
    cdef const Header* header = &m.program.header
    memcpy(m.workers.scalars + header.parameters, point, header.inputs * sizeof(double))
    return machine_report(m, worker_run_scalars(m.workers, header.setup_end, header.point_end))


cdef int machine_set_point(Machine* m, const double* point) noexcept nogil:
    """The point section, with a result that does not depend on earlier calls."""
    if m.cells != NULL and machine_anchor_near(m, point) != OK:
        return machine_report(m, INTERRUPTED)
    worker_forget(m.workers)
    return machine_move(m, point)


cdef inline int machine_conclude(Machine* m, double* out) noexcept nogil:
    """The finish section, once the means are in their registers, and the scalar outputs."""
    cdef const Program* program = m.program
    cdef const double* scalars = m.workers.scalars
    cdef int k
    cdef int status = worker_run_scalars(
        m.workers, program.header.sample_end, program.header.finish_end)
    for k in range(program.header.outputs):
        out[k] = scalars[program.outputs[k]]
    return machine_report(m, status)


cdef int machine_finish(
    Machine* m, const double* sums, int64_t samples, double* out
) noexcept nogil:
    cdef int k
    for k in range(m.program.header.means):
        m.workers.scalars[m.program.means[2 * k + 1]] = sums[k] / samples
    worker_forget(m.workers)
    return machine_conclude(m, out)


cdef void machine_task(void* machine, int thread, int64_t slot) noexcept nogil:
    cdef Machine* m = <Machine*>machine
    cdef Worker* w = m.workers + thread
    cdef const Header* header = &m.program.header
    cdef int64_t task = m.wave_first + slot
    cdef int64_t first = task % m.chunks * m.chunk
    cdef int64_t end = min(first + m.chunk, m.samples)
    cdef bint is_dealt = m.dealt_by >= 0 and m.chunk <= header.chunk and not w.paired
    cdef int status = OK
    if w.failure.status != OK:
        return
    w.failure.task = task
    if worker_should_stop(w):
        w.failure.status = INTERRUPTED
        return
    w.stream.key, w.stream.quasi = m.keys[task // m.chunks], m.quasi
    memset(w.sums, 0, header.means * sizeof(double))
    worker_forget(w)
    if is_dealt:
        first, end = 0, deal_chunk(w, m.dealt_by, task % m.chunks, m.chunks, m.samples)
    while first < end and status == OK:
        w.dealt = w.hand + first if is_dealt else NULL
        status = worker_run_samples(w, first, <int>min(<int64_t>header.lanes, end - first))
        first += header.lanes
    w.dealt = NULL
    memcpy(m.wave_sums + slot * header.means, w.sums, header.means * sizeof(double))


cdef void machine_plan(
    Machine* m, const uint64_t* keys, bint quasi, int64_t samples, int64_t chunk
) noexcept nogil:
    m.keys, m.quasi, m.samples, m.chunk = keys, quasi, samples, chunk
    m.chunks = (samples - 1) // chunk + 1


cdef int machine_wave(Machine* m, int64_t first, int64_t count) noexcept nogil:
    """Tasks `first` onward into `wave_sums`. Of several failures, the earliest is reported."""
    cdef const Header* header = &m.program.header
    cdef double work = <double>header.cost * count * min(m.samples, m.chunk)
    cdef Failure* failure
    cdef int t, status = OK
    for t in range(m.threads):
        m.workers[t].failure.status = OK
    m.wave_first = first
    parallel_for(m.threads if work > THREAD_WORTH_NANOSECONDS else 1, count, machine_task, m)
    for t in range(m.threads):
        failure = &m.workers[t].failure
        if failure.status != OK and (status == OK or failure.task < m.failure.task):
            m.failure, status = failure[0], failure.status
    return status


cdef int machine_means(
    Machine* m, const uint64_t* keys, int64_t replicates, bint quasi, int64_t samples, double* out
) noexcept nogil:
    """At the current point, a row of outputs for each key, from that stream's first samples."""
    cdef const Header* header = &m.program.header
    machine_plan(m, keys, quasi, samples if header.means else 1, header.chunk)
    return machine_planned_means(m, replicates, out)


cdef int machine_planned_means(Machine* m, int64_t replicates, double* out) noexcept nogil:
    cdef const Header* header = &m.program.header
    cdef int64_t first = 0, count, slot
    cdef int k, status
    while first < replicates * m.chunks:
        count = min(m.wave_size, replicates * m.chunks - first)
        status = machine_wave(m, first, count) if header.means else OK
        for slot in range(count):
            if status != OK:
                break
            if (first + slot) % m.chunks == 0:
                memset(m.totals, 0, header.means * sizeof(double))
            for k in range(header.means):
                m.totals[k] += m.wave_sums[slot * header.means + k]
            if (first + slot + 1) % m.chunks == 0:
                status = machine_finish(m, m.totals, m.samples, out)
                out += header.outputs
        if status != OK:
            return status
        first += count
    return OK


cdef int machine_samples(
    Machine* m, uint64_t key, bint quasi, int64_t first, int64_t samples, const double* varying,
    double* out
) noexcept nogil:
    """At the current point, a row of outputs for each sample, given a row of `varying` inputs."""
    cdef const Header* header = &m.program.header
    cdef Worker* w = m.workers
    cdef int64_t done = 0
    cdef int count, lane, k, status
    w.stream.key, w.stream.quasi = key, quasi
    while done < samples:
        if watch_poll(&m.watch):
            return machine_report(m, INTERRUPTED)
        count = <int>min(<int64_t>header.lanes, samples - done)
        for lane in range(count):
            for k in range(header.varying):
                operand_at(w, ~k)[lane] = varying[(done + lane) * header.varying + k]
        status = worker_run_samples(w, first + done, count)
        if status != OK:
            return machine_report(m, status)
        for lane in range(count):
            operands_read(w, m.program.outputs, header.outputs, lane,
                          out + (done + lane) * header.outputs)
        done += count
    return OK
