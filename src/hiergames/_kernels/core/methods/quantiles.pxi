# Where the tail of each loss at risk begins: the thresholds of CVaR.
#
# Draws are addressed, so they need not be stored. Each pass over them takes the first few losses
# that lie in the current interval as pivots, counts the losses on and between these, and keeps the
# cell that holds the quantile. That is Floyd and Rivest's selection, with many pivots.
#
# If the quantile is an atom, only a part of it belongs to the tail (Rockafellar and Uryasev,
# 2002), and no one threshold gives the gradient. A mixture of those at `below` and `above` does.

cdef enum:
    QUANTILE_MOST_PIVOTS = 512
    QUANTILE_FEWEST_PIVOTS = 16
    QUANTILE_ALL_PIVOTS = 131072  # Many losses share this many, which bounds the memory.
    # A quantile rests on at least so many draws beyond it: for a start, and for a gradient.
    QUANTILE_ROUGH_TAIL = 16
    QUANTILE_FINE_TAIL = 256
    QUANTILE_FEWEST_DRAWS = 512
    QUANTILE_MOST_ROUGH_DRAWS = 1048576
    QUANTILE_MOST_FINE_DRAWS = 1073741824


cdef struct LossCell:
    double count, least, most


cdef struct Quantile:
    # The answer: thresholds that lie between losses, the weight of the first, and the quantile.
    double below, above, share, value
    bint is_found
    # The quantile is in `cell`. `beyond` losses are greater; `under` and `over` are the nearest.
    LossCell cell
    double beyond, under, over
    # Cell c holds the losses that have passed c edges. The odd ones surround a pivot.
    int pivots, edge_count
    double* edges
    LossCell* cells


cdef struct Quantiles:
    Machine* machine  # Its outputs are the losses, sample by sample.
    const double* levels
    Quantile* each
    int count, room
    double* pilot
    int64_t evaluations
    bint is_undefined  # Whether a loss was not finite. It then counts as zero.


cdef void quantiles_setup(
    Quantiles* q, Arena* arena, Machine* m, const double* levels
) noexcept nogil:
    cdef int k
    q.machine, q.levels, q.count = m, levels, m.program.header.outputs
    q.room = max(min(QUANTILE_ALL_PIVOTS // max(q.count, 1), <int>QUANTILE_MOST_PIVOTS),
                 <int>QUANTILE_FEWEST_PIVOTS)
    q.each = <Quantile*>arena_take(arena, q.count, sizeof(Quantile))
    q.pilot = take_doubles(arena, 2 * q.room)
    for k in range(q.count):
        if not arena.failed:
            q.each[k].edges = take_doubles(arena, 2 * q.room)
            q.each[k].cells = <LossCell*>arena_take(arena, 2 * q.room + 1, sizeof(LossCell))


cdef int64_t quantiles_draws(const Quantiles* q, double in_tail, int64_t most) noexcept nogil:
    """How many Sobol points put so many in every tail."""
    cdef int64_t draws = QUANTILE_FEWEST_DRAWS
    cdef int k
    for k in range(q.count):
        while draws < most and 0 < draws * (1 - q.levels[k]) < in_tail:
            draws *= 2
    return draws


cdef inline void quantile_count(Quantile* each, double loss) noexcept nogil:
    cdef const double* edge = each.edges
    cdef int span = each.edge_count, half
    while span > 1:
        half = span // 2
        edge += half * <int>(edge[half - 1] <= loss)
        span -= half
    cdef LossCell* cell = each.cells + (edge - each.edges) + <int>(edge[0] <= loss)
    cell.count += 1
    cell.least, cell.most = min(cell.least, loss), max(cell.most, loss)


cdef void quantile_cut(Quantiles* q, Quantile* each) noexcept nogil:
    """Turn the pivots, gathered in `edges`, into cells. Those equal but for rounding share one."""
    cdef double* pivots = q.pilot
    cdef double margin
    cdef int j, count = 0
    memcpy(pivots, each.edges, each.pivots * sizeof(double))
    knots_sort(pivots, pivots + q.room, each.pivots)
    for j in range(each.pivots):
        margin = 1e-12 * fabs(pivots[j]) + 1e-300
        if count == 0 or pivots[j] - margin > each.edges[count - 1]:
            each.edges[count] = pivots[j] - margin
            count += 2
        each.edges[count - 1] = pivots[j] + margin
    each.edge_count = count
    for j in range(count + 1):
        each.cells[j] = LossCell(0, INFINITY, -INFINITY)
    for j in range(each.pivots):
        quantile_count(each, pivots[j])


cdef void quantile_gather(Quantiles* q, int k, int count) noexcept nogil:
    """Take in a block of lanes."""
    cdef Quantile* each = q.each + k
    cdef const Worker* w = q.machine.workers
    cdef const double* losses = operand_at(w, w.program.outputs[k])
    cdef int lane, step = w.program.outputs[k] < 0
    cdef double loss
    for lane in range(count):
        loss = losses[lane * step]
        if not fabs(loss) < 1e300:
            loss, q.is_undefined = 0, True
        if not (each.cell.least <= loss) & (loss <= each.cell.most):
            continue
        if each.edge_count:
            quantile_count(each, loss)
            continue
        each.edges[each.pivots] = loss
        each.pivots += 1
        if each.pivots == q.room:
            quantile_cut(q, each)


cdef void quantile_narrow(Quantiles* q, Quantile* each, double tail) noexcept nogil:
    """After a pass. `tail` of the draws belong to the tail."""
    cdef int c, chosen = -1
    if each.pivots == 0:
        # A simulator has not repeated its values, so no more can be learnt.
        each.is_found = True
        return
    if not each.edge_count:
        quantile_cut(q, each)
    for c in range(each.edge_count, -1, -1):
        if each.cells[c].count == 0:
            continue
        if chosen >= 0:
            if each.beyond + each.cells[chosen].count >= tail:
                each.under = each.cells[c].most
                break
            each.beyond += each.cells[chosen].count
            each.over = each.cells[chosen].least
        chosen = c
    each.cell = each.cells[chosen]
    # A cell with fewer draws than the tail's count is uncertain by is not worth another pass.
    each.is_found = chosen % 2 == 1 or each.cell.count * each.cell.count <= tail


cdef void quantile_conclude(Quantile* each, double tail) noexcept nogil:
    cdef double least = each.cell.least, most = each.cell.most
    cdef double reach = 1e-9 * max(fabs(least), fabs(most)) + 1e-297
    if isfinite(each.under):
        reach = max(reach, least - each.under)
    if isfinite(each.over):
        reach = max(reach, each.over - most)
    each.below = (each.under + least) / 2 if isfinite(each.under) else least - reach
    each.above = (each.over + most) / 2 if isfinite(each.over) else most + reach
    each.share = clip((tail - each.beyond) / each.cell.count, 0, 1)
    each.value = most - each.share * (most - least)


cdef int quantiles_pass(Quantiles* q, int64_t samples) noexcept nogil:
    cdef Machine* m = q.machine
    cdef Worker* w = m.workers
    cdef int64_t first = 0
    cdef int k, count, status
    worker_forget(w)
    for k in range(q.count):
        q.each[k].pivots = q.each[k].edge_count = 0
    while first < samples:
        count = <int>min(<int64_t>m.program.header.lanes, samples - first)
        status = INTERRUPTED if watch_poll(&m.watch) else worker_run_samples(w, first, count)
        if status != OK:
            return machine_report(m, status)
        for k in range(q.count):
            if not q.each[k].is_found:
                quantile_gather(q, k, count)
        first += count
        q.evaluations += count
    return OK


cdef int quantiles_find(
    Quantiles* q, const double* point, uint64_t key, bint quasi, int64_t samples
) noexcept nogil:
    """Those of a stream's first `samples` draws, of which there is at least one."""
    cdef Quantile* each
    cdef int k, pending = q.count, status = machine_set_point(q.machine, point)
    q.machine.workers.stream.key, q.machine.workers.stream.quasi = key, quasi
    q.evaluations, q.is_undefined = 0, False
    for k in range(q.count):
        each = q.each + k
        each.cell, each.is_found = LossCell(samples, -INFINITY, INFINITY), False
        each.beyond, each.under, each.over = 0, -INFINITY, INFINITY
    while pending and status == OK:
        status = quantiles_pass(q, samples)
        for k in range(q.count if status == OK else 0):
            each = q.each + k
            if not each.is_found:
                quantile_narrow(q, each, (1 - q.levels[k]) * samples)
                quantile_conclude(each, (1 - q.levels[k]) * samples)
                pending -= each.is_found
    return status


cdef int quantiles_for_start(Quantiles* q, const double* point, uint64_t key) noexcept nogil:
    cdef int64_t draws = quantiles_draws(q, QUANTILE_ROUGH_TAIL, QUANTILE_MOST_ROUGH_DRAWS)
    return quantiles_find(q, point, key, True, draws)


cdef int quantiles_for_mean(
    Quantiles* q, const double* point, uint64_t key, int64_t samples
) noexcept nogil:
    """For a gradient on the first `samples` independent draws of `key`.

    On those very draws, how many happen to fall in a tail adds nothing to the gradient's noise.
    If they are so few that this would bias it, the quantiles get draws of their own.
    """
    cdef int64_t fewest = quantiles_draws(q, QUANTILE_FINE_TAIL, QUANTILE_MOST_FINE_DRAWS)
    if samples >= fewest:
        return quantiles_find(q, point, key, False, samples)
    return quantiles_find(q, point, ~key, True, fewest)
