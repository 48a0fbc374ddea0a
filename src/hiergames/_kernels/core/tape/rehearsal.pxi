# Gives each network solver an anchor, by running the program on the median scenario.
#
# No warm start may cross a chunk, and a network's cold start costs hundreds of scenarios. A start
# that every chunk shares, and that no earlier call affects, leaves the bits alone. One anchor is
# at the nominal point, which the program's constants hold. A nonlinear network pays dearly for
# every pivot, so it has a second at the present point, rounded so that nearby points share it.

cdef enum:
    CELL_BITS = 3  # Kept after the leading one: a point is within 6% of its anchor.
    MOST_REHEARSED_DIMENSIONS = 2000000  # Only a damaged file numbers them further.


cdef inline Network* machine_network(const Machine* m, int thread, int block) noexcept nogil:
    return m.workers[thread].solvers[block].network


cdef int machine_setup_rehearsals(Machine* m, Arena* arena) noexcept nogil:
    """A user's simulator is not called on inputs that the user never asked for."""
    cdef const Program* program = m.program
    cdef const Instruction* ins
    cdef bint has_network = False, is_nonlinear = False
    cdef size_t dimensions = 0, d
    cdef int k
    for k in range(program.header.blocks):
        if machine_network(m, 0, k) != NULL:
            has_network = True
            is_nonlinear |= program.blocks[k].body_end > program.blocks[k].body_begin
    for k in range(program.header.setup_end, program.header.sample_end if has_network else 0):
        ins = program.instructions + k
        has_network &= ins.op != OP_EXTERNAL
        if ins.op == OP_UNIFORM:
            dimensions = max(dimensions, <size_t>ins.detail[0] + 1)
    if not has_network or dimensions > MOST_REHEARSED_DIMENSIONS:
        return OK
    m.median = take_doubles(arena, 2 * dimensions)
    if is_nonlinear and program.header.varying == 0:
        m.cell = take_doubles(arena, program.header.inputs)
    if arena.failed:
        return NO_MEMORY
    for d in range(dimensions):
        m.median[2 * d] = 0.5
    return OK


cdef void machine_choose_anchors(Machine* m, bint is_near) noexcept nogil:
    """Have every thread start from the first one's anchors: the second where set, if `is_near`."""
    cdef Network* first
    cdef int k, t
    for k in range(m.program.header.blocks):
        first = machine_network(m, 0, k)
        for t in range(m.threads if first != NULL else 0):
            machine_network(m, t, k).anchor = &first.anchors[is_near and first.anchors[1].is_set]


cdef void machine_drop_anchors(Machine* m) noexcept nogil:
    cdef int k
    m.has_cell = False
    machine_choose_anchors(m, False)
    for k in range(m.program.header.blocks):
        if machine_network(m, 0, k) != NULL:
            machine_network(m, 0, k).anchor.is_set = False


cdef int machine_run_median(Machine* m, const double* point) noexcept nogil:
    cdef const Header* header = &m.program.header
    cdef Worker* w = m.workers
    cdef const double* window = w.window
    cdef Stream stream = w.stream
    cdef bint paired = w.paired
    cdef int k, status
    memcpy(w.scalars + header.parameters, point, header.inputs * sizeof(double))
    status = worker_run_scalars(w, header.setup_end, header.point_end)
    if status != OK:
        return status
    for k in range(header.varying):
        operand_at(w, ~k)[0] = m.nominal_row[k]
    w.window, w.paired, w.stream.quasi = m.median, False, False
    status = worker_run_samples(w, 0, 1)
    w.window, w.paired, w.stream = window, paired, stream
    return status


cdef int machine_rehearse(Machine* m, const double* point, bint is_near) noexcept nogil:
    """Set the first or the second anchors. Where the followers have no solution there is none."""
    cdef Mcp* s
    cdef int k, status = OK
    for k in range(m.program.header.blocks):
        if machine_network(m, 0, k) != NULL:
            machine_network(m, 0, k).is_rehearsing = True
    if m.median != NULL and (m.nominal_row != NULL or m.program.header.varying == 0):
        status = machine_run_median(m, point)
    for k in range(m.program.header.blocks):
        s = m.workers.solvers + k
        if s.network != NULL:
            s.network.is_rehearsing = False
            network_set_anchor(s, is_near)
    if status == INTERRUPTED:
        return status
    m.workers.failure.status = OK
    worker_forget(m.workers)
    return OK


cdef int machine_anchor_near(Machine* m, const double* point) noexcept nogil:
    cdef int inputs = m.program.header.inputs, k, status
    cdef uint64_t bits = 0, last = <uint64_t>1 << (52 - <int>CELL_BITS)
    for k in range(inputs):
        memcpy(&bits, point + k, 8)
        if isfinite(point[k]):
            bits = (bits + last // 2) & ~(last - 1)
        m.has_cell &= memcmp(&bits, m.cell + k, 8) == 0
        memcpy(m.cell + k, &bits, 8)
    if not m.has_cell:
        machine_choose_anchors(m, False)
        worker_forget(m.workers)
        status = machine_rehearse(m, m.cell, True)
        if status != OK:
            return status
    m.has_cell = True
    machine_choose_anchors(m, True)
    return OK
