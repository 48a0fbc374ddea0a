# The Python face of core/tape/pieces.pxi.

def trace_lines(Runner runner, const double[::1] point, const double[:, ::1] rows,
                tuple span, int64_t task_lines, double[:, :, ::1] pieces, int64_t[::1] counts):
    """Fill pieces[task] and counts[task]. `span` is (low, high, anchor, unit)."""
    cdef const Header* header = &runner.program.header
    cdef Tracing t
    cdef int status
    if task_lines < 1 or 0 in (rows.shape[0], rows.shape[1], pieces.shape[1]) or header.outputs < 2:
        raise ValueError("there is nothing to trace")
    check_length(point.shape[0], header.inputs)
    check_length(rows.shape[1] + 1, header.varying)
    check_length(pieces.shape[0], (rows.shape[0] + task_lines - 1) // task_lines)
    check_length(pieces.shape[2], PIECE_HEAD + header.outputs)
    check_length(counts.shape[0], pieces.shape[0])
    t.machine, t.rows = &runner.machine, &rows[0, 0]
    t.lines, t.task_lines = rows.shape[0], task_lines
    t.low, t.high, t.anchor, t.unit = span
    t.pieces, t.room, t.counts = &pieces[0, 0, 0], pieces.shape[1], &counts[0]
    runner.begin()
    with nogil:
        status = machine_set_point(t.machine, first_of(point))
        if status == OK:
            status = machine_trace(&t)
    return status
