# Gives each network solver an anchor, by running the program on the median scenario.
#
# No warm start may cross a chunk, and a network's cold start costs hundreds of scenarios. A start
# that every chunk shares, and that no earlier call affects, leaves the bits alone. One anchor is
# at the nominal point, which the program's constants hold. A nonlinear network pays dearly for
# every pivot, so it has more in the present point's *cell*, a rounding that nearby points share:
# one for each *rung*. Those are the rows of a short table; or else the median scenario, and a low
# one from which samples that are dealt in order begin. The latest cells are kept, and what is kept
# cannot change a result.

cdef enum:
    CELL_BITS = 3  # Kept after the leading one: a point is within 6% of its anchor.
    MOST_ROWS = 8  # A longer table costs more to rehearse in every cell than a scan of it saves.
    # Enough for a scan of a few octaves on a short table, unless the network is huge.
    MOST_NEAR_ANCHORS = 128
    NEAR_ANCHOR_BYTES = 16000000
    LOW_RUNG_SHARE = 32  # The low rung is where the least of this many draws is expected.
    MOST_REHEARSED_DIMENSIONS = 2000000  # Only a damaged file numbers them further.


cdef inline Network* machine_network(const Machine* m, int thread, int block) noexcept nogil:
    return m.workers[thread].solvers[block].network


cdef void machine_count_rungs(Machine* m) noexcept nogil:
    cdef const Instruction* ins
    cdef int64_t rows = 1
    cdef int k
    for k in range(m.program.header.point_end, m.program.header.sample_end):
        ins = m.program.instructions + k
        if ins.op == OP_DIGIT:
            rows = max(rows, <int64_t>ins.detail[0] * ins.detail[1])
    m.counts_rows = 1 < rows <= MOST_ROWS
    m.rungs = <int>rows if m.counts_rows else 2 if m.dealt_by >= 0 else 1


cdef void machine_take_cells(Machine* m, Arena* arena) noexcept nogil:
    cdef Network* t
    cdef size_t size = 1
    cdef int k
    machine_count_rungs(m)
    for k in range(m.program.header.blocks):
        if is_curved_network(m.workers, k):
            size += 4 * sizeof(double) * machine_network(m, 0, k).order
    m.most_cells = max(1, min(NEAR_ANCHOR_BYTES // size, <size_t>MOST_NEAR_ANCHORS) // m.rungs)
    m.cells = take_doubles(arena, (m.most_cells + 1) * <size_t>m.program.header.inputs)
    for k in range(m.program.header.blocks):
        if is_curved_network(m.workers, k):
            t = machine_network(m, 0, k)
            t.near = <Anchor*>arena_take(arena, m.most_cells * m.rungs, sizeof(Anchor))
            network_take_anchors(t, arena, t.near, m.most_cells * m.rungs)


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
        machine_take_cells(m, arena)
    if arena.failed:
        return NO_MEMORY
    for d in range(dimensions):
        m.median[2 * d] = 0.5
    return OK


cdef void machine_choose_anchors(Machine* m, bint is_near) noexcept nogil:
    """Have every thread start from the first one's anchors: the cell's where set, if `is_near`."""
    cdef Network* first
    cdef Network* other
    cdef int k, t, place = m.cell * m.rungs
    for k in range(m.program.header.blocks):
        first = machine_network(m, 0, k)
        for t in range(m.threads if first != NULL else 0):
            other = machine_network(m, t, k)
            other.choices, other.choice_count = &first.nominal, 1
            if is_near and first.near != NULL and first.near[place].is_set:
                other.choices, other.choice_count = first.near + place, m.rungs
            other.anchor = other.choices


cdef void machine_drop_anchors(Machine* m) noexcept nogil:
    cdef int k
    m.cells_met = 0
    machine_choose_anchors(m, False)
    for k in range(m.program.header.blocks):
        if machine_network(m, 0, k) != NULL:
            machine_network(m, 0, k).nominal.is_set = False


cdef int machine_run_median(Machine* m, const double* point, int rung) noexcept nogil:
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
    cdef bint is_low = rung > 0 and not m.counts_rows
    if is_low:
        m.median[2 * m.dealt_by] = 1.0 / LOW_RUNG_SHARE
    status = worker_run_samples(w, rung * m.counts_rows, 1)
    if is_low:
        m.median[2 * m.dealt_by] = 0.5
    w.window, w.paired, w.stream = window, paired, stream
    return status


cdef int machine_rehearse(Machine* m, const double* point, int cell) noexcept nogil:
    """Set a cell's anchors, or the nominal ones. Where followers have no solution there is none."""
    cdef Mcp* s
    cdef int k, rung, status = OK
    for rung in range(m.rungs if cell >= 0 else 1):
        for k in range(m.program.header.blocks):
            if machine_network(m, 0, k) != NULL:
                machine_network(m, 0, k).is_rehearsing = True
        if m.median != NULL and (m.nominal_row != NULL or m.program.header.varying == 0):
            status = machine_run_median(m, point, rung)
        for k in range(m.program.header.blocks):
            s = m.workers.solvers + k
            if s.network != NULL:
                s.network.is_rehearsing = False
                if cell < 0:
                    network_set_anchor(s, &s.network.nominal)
                elif s.network.near != NULL:
                    network_set_anchor(s, s.network.near + cell * m.rungs + rung)
        if status == INTERRUPTED:
            return status
    m.workers.failure.status = OK
    worker_forget(m.workers)
    return OK


cdef int machine_anchor_near(Machine* m, const double* point) noexcept nogil:
    cdef size_t inputs = m.program.header.inputs, k
    cdef double* rounded = m.cells + m.most_cells * inputs
    cdef uint64_t bits = 0, last = <uint64_t>1 << (52 - <int>CELL_BITS)
    cdef int cell, status
    for k in range(inputs):
        memcpy(&bits, point + k, 8)
        if isfinite(point[k]):
            bits = (bits + last // 2) & ~(last - 1)
        memcpy(rounded + k, &bits, 8)
    for cell in range(min(m.cells_met, m.most_cells)):
        if memcmp(m.cells + cell * inputs, rounded, inputs * sizeof(double)) == 0:
            m.cell = cell
            machine_choose_anchors(m, True)
            return OK
    cell = m.cells_met % m.most_cells
    machine_choose_anchors(m, False)
    worker_forget(m.workers)
    status = machine_rehearse(m, rounded, cell)
    if status != OK:
        # Some of the anchors in that place are no longer its old cell's.
        m.cells_met = 0
        return status
    mcp_copy(m.cells + cell * inputs, rounded, inputs)
    m.cell, m.cells_met = cell, m.cells_met + 1
    machine_choose_anchors(m, True)
    return OK
