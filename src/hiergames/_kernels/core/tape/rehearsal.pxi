# Gives each network solver an anchor, by running the program once on nominal inputs.
#
# No warm start may cross a chunk, and a network's cold start costs hundreds of scenarios. A start
# that every chunk shares, and that no earlier call affects, leaves the bits alone.


cdef bint machine_has_networks(const Machine* m) noexcept nogil:
    cdef int k
    for k in range(m.program.header.blocks):
        if m.workers.solvers[k].network != NULL:
            return True
    return False


cdef void machine_drop_anchors(Machine* m) noexcept nogil:
    cdef Network* first
    cdef int k, t
    for k in range(m.program.header.blocks):
        first = m.workers.solvers[k].network
        for t in range(m.threads if first != NULL else 0):
            m.workers[t].solvers[k].network.anchor = first.anchor
            first.anchor.is_set = False


cdef void machine_set_rehearsing(Machine* m, bint is_rehearsing) noexcept nogil:
    cdef int k
    for k in range(m.program.header.blocks):
        if m.workers.solvers[k].network != NULL:
            m.workers.solvers[k].network.is_rehearsing = is_rehearsing


cdef int worker_run_median(Worker* w, const double* varying) noexcept nogil:
    """One sample, with every uniform at a half."""
    cdef const Program* program = w.program
    cdef const double* window = w.window
    cdef Arena scratch = Arena(NULL, False)
    cdef size_t dimensions = 0, d
    cdef int k, status
    cdef bint paired = w.paired
    for k in range(program.header.point_end, program.header.sample_end):
        if program.instructions[k].op == OP_UNIFORM:
            dimensions = max(dimensions, <size_t>program.instructions[k].detail[0] + 1)
    # Only a damaged file numbers its dimensions so far beyond the Sobol table.
    if dimensions > <size_t>program.sobol_dimensions + MCP_MOST_BYTES // 1000:
        return NOT_SOLVED
    cdef double* median = take_doubles(&scratch, 2 * dimensions)
    if median == NULL:
        return NO_MEMORY
    for d in range(dimensions):
        median[2 * d] = 0.5
    for k in range(program.header.varying):
        operand_at(w, ~k)[0] = varying[k]
    w.window, w.paired, w.stream.key, w.stream.quasi = median, False, 0, False
    status = worker_run_samples(w, 0, 1)
    w.window, w.paired = window, paired
    arena_release(&scratch)
    return status


cdef int machine_rehearse(Machine* m) noexcept nogil:
    """Anchor at the point that the program's constants hold, and the median scenario.

    Where the followers have no solution there is no anchor, and no harm done. A user's simulator
    is not called on inputs that the user never asked for.
    """
    cdef const Header* header = &m.program.header
    cdef int k, status = OK
    cdef bint can_run = m.nominal_row != NULL or header.varying == 0
    if not machine_has_networks(m):
        return OK
    for k in range(header.setup_end, header.sample_end):
        can_run &= m.program.instructions[k].op != OP_EXTERNAL
    if can_run:
        machine_set_rehearsing(m, True)
        memcpy(m.workers.scalars + header.parameters, m.program.constants + header.parameters,
               header.inputs * sizeof(double))
        status = worker_run_scalars(m.workers, header.setup_end, header.point_end)
        if status == OK:
            status = worker_run_median(m.workers, m.nominal_row)
        machine_set_rehearsing(m, False)
    if status == INTERRUPTED or status == NO_MEMORY:
        return status
    for k in range(header.blocks):
        if m.workers.solvers[k].network != NULL:
            network_set_anchor(m.workers.solvers + k)
    m.workers.failure.status = OK
    worker_forget(m.workers)
    return OK
