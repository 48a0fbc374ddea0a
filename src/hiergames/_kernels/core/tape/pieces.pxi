# Cuts lines into the pieces on which the followers keep one regime.
#
# The program's varying inputs are a position on the line, then the line's row of data. Its first
# two outputs are the reciprocals of how far the regime at that position reaches, down and up.
# So one probe settles a whole piece, and what is left on either side of it is probed in turn.
# Unlike a walk from piece to piece, this never has to solve on a boundary, and it fills the lanes.
#
# A piece is a record of `PIECE_HEAD` numbers, then the program's outputs at its probe. Where the
# followers have no solution these are NaN. Until it is probed, a record stands for a whole gap.

cdef enum:
    PIECE_LINE = 0
    PIECE_START = 1
    PIECE_END = 2
    PIECE_PROBE = 3
    PIECE_HEAD = 4


cdef struct Tracing:
    Machine* machine
    const double* rows
    int64_t lines, task_lines
    double low, high
    double anchor  # The first probe.
    double unit  # The usual size of a move along the line.
    double* pieces  # `room` records for each task.
    int64_t room
    int64_t* counts  # By task; above `room` if its pieces did not fit.


cdef inline double tracing_scale(const Tracing* t, double position) noexcept nogil:
    return t.unit + fabs(position - t.anchor)


cdef inline double* tracing_record(const Tracing* t, int64_t task, int64_t index) noexcept nogil:
    return t.pieces + (task * t.room + index) * (PIECE_HEAD + t.machine.program.header.outputs)


cdef void tracing_add(
    Tracing* t, int64_t task, double line, double start, double end, double probe
) noexcept nogil:
    cdef double* gap
    if t.counts[task] < t.room:
        gap = tracing_record(t, task, t.counts[task])
        gap[PIECE_LINE], gap[PIECE_START], gap[PIECE_END] = line, start, end
        gap[PIECE_PROBE] = probe
    t.counts[task] += 1


cdef bint tracing_add_gap(
    Tracing* t, int64_t task, double line, double start, double end
) noexcept nogil:
    """Queue a gap, unless it is so narrow that rounding explains it.

    The odd factors keep probes off the round numbers at which regimes tend to change.
    """
    cdef bint is_above = end > t.anchor
    cdef double inner = start if is_above else end
    cdef double scale = tracing_scale(t, inner)
    cdef double step = min(0.4596976941318603 * (end - start), 1.8392867552141612 * scale)
    if not end - start > 1e-9 * scale + 1e-13 * fabs(inner):
        return False
    tracing_add(t, task, line, start, end, inner + step if is_above else inner - step)
    return True


cdef void tracing_settle(Tracing* t, int64_t task, double* piece) noexcept nogil:
    cdef double start = piece[PIECE_PROBE] - 1 / fabs(piece[PIECE_HEAD])
    cdef double end = piece[PIECE_PROBE] + 1 / fabs(piece[PIECE_HEAD + 1])
    if tracing_add_gap(t, task, piece[PIECE_LINE], piece[PIECE_START], start):
        piece[PIECE_START] = start
    if tracing_add_gap(t, task, piece[PIECE_LINE], end, piece[PIECE_END]):
        piece[PIECE_END] = end


cdef void tracing_abandon(Tracing* t, int64_t task, double* piece) noexcept nogil:
    """Where the followers have a solution is an interval, so they have none past this probe.

    The nearer part of the gap is probed at its very edge, which usually disposes of it.
    """
    cdef double probe = piece[PIECE_PROBE]
    cdef bint is_above = probe > t.anchor
    cdef double inner = piece[PIECE_START] if is_above else piece[PIECE_END]
    cdef double edge = 1e-6 * tracing_scale(t, inner)
    cdef int k
    for k in range(t.machine.program.header.outputs):
        piece[PIECE_HEAD + k] = NAN
    if probe == t.anchor or fabs(probe - inner) < 2 * edge:
        return
    if is_above:
        tracing_add(t, task, piece[PIECE_LINE], inner, probe, inner + edge)
        piece[PIECE_START] = probe
    else:
        tracing_add(t, task, piece[PIECE_LINE], probe, inner, inner - edge)
        piece[PIECE_END] = probe


cdef int tracing_probe(
    Tracing* t, Worker* w, int64_t task, int64_t first, int count
) noexcept nogil:
    """Turn `count` gaps into pieces. Only an interruption is a failure."""
    cdef const Header* header = &w.program.header
    cdef const double* row
    cdef double* piece
    cdef int lane, k, status
    for lane in range(count):
        piece = tracing_record(t, task, first + lane)
        row = t.rows + <int64_t>piece[PIECE_LINE] * (header.varying - 1)
        operand_at(w, ~0)[lane] = piece[PIECE_PROBE]
        for k in range(1, header.varying):
            operand_at(w, ~k)[lane] = row[k - 1]
    status = INTERRUPTED if worker_should_stop(w) else worker_run_samples(w, 0, count)
    if status == INTERRUPTED:
        return status
    for lane in range(count):
        piece = tracing_record(t, task, first + lane)
        if status != OK and count > 1:
            # One lane's failure has stopped them all.
            if tracing_probe(t, w, task, first + lane, 1) != OK:
                return INTERRUPTED
            continue
        if status == OK:
            operands_read(w, w.program.outputs, header.outputs, lane, piece + PIECE_HEAD)
        if status == OK and not isnan(piece[PIECE_HEAD] + piece[PIECE_HEAD + 1]):
            tracing_settle(t, task, piece)
        else:
            tracing_abandon(t, task, piece)
    return OK


cdef void tracing_task(void* tracing, int thread, int64_t task) noexcept nogil:
    cdef Tracing* t = <Tracing*>tracing
    cdef Worker* w = t.machine.workers + thread
    cdef int64_t line, done = 0
    cdef int count
    t.counts[task] = 0
    worker_forget(w)
    for line in range(task * t.task_lines, min((task + 1) * t.task_lines, t.lines)):
        tracing_add(t, task, <double>line, t.low, t.high, t.anchor)
    while done < t.counts[task] <= t.room:
        count = <int>min(<int64_t>w.program.header.lanes, t.counts[task] - done)
        if tracing_probe(t, w, task, done, count) != OK:
            return
        done += count


cdef int machine_trace(Tracing* t) noexcept nogil:
    """At the current point, the pieces of every line, in no order within a task."""
    cdef Machine* m = t.machine
    cdef int64_t tasks = (t.lines + t.task_lines - 1) // t.task_lines
    cdef double work = <double>m.program.header.cost * t.lines
    parallel_for(m.threads if work > THREAD_WORTH_NANOSECONDS else 1, tasks, tracing_task, t)
    return INTERRUPTED if flag_read(&m.watch.stopped) else OK
