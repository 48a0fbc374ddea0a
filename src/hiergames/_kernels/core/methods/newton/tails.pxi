# Searches the inputs for events too rare to have been drawn, and too costly to miss. Replicates
# that have all missed such an event agree with each other, so no error bar can show it.

cdef struct TailSearch:
    size_t count, dimensions  # Of the means; and of a window.
    Vector window, means, mean, lost, negligible, unseen, work
    int32_t* sides  # For each drawn dimension: 1 to probe its upper tail, -1 its lower, or 0.
    # The search in flight.
    Host* host
    const Settings* settings
    Inputs inputs
    Request request
    Plan within  # A few draws in `window`.
    uint64_t key
    int levels, known, probes
    int last_seen  # The deepest level that each replicate has drawn.
    # What it finds.
    Plan plan
    bint is_richer  # Whether that takes in events that the plan before it did not.
    bint has_seen_tables  # False if one was too costly to visit in full.
    Vector missed  # What the tails add that there was no room to sample.


cdef void tail_search_setup(
    TailSearch* s, Arena* arena, size_t count, size_t dimensions, int replicates
) noexcept nogil:
    s.count, s.dimensions = count, dimensions
    s.window, s.means = take_doubles(arena, 2 * dimensions), take_doubles(arena, LEVELS * count)
    s.mean, s.lost = take_doubles(arena, count), take_doubles(arena, count)
    s.negligible, s.unseen = take_doubles(arena, count), take_doubles(arena, count)
    s.missed, s.work = take_doubles(arena, count), take_doubles(arena, replicates)
    s.sides = take_ints(arena, dimensions)


cdef bint tail_search_mean(TailSearch* s, const Plan* plan, int row) noexcept nogil:
    """Into a row of `means`. Says whether the game is defined there."""
    s.request.plan = plan
    host_evaluate(s.host, &s.request, s.means + row * s.count)
    return all_finite(s.means + row * s.count, s.count)


cdef inline double tail_step(const TailSearch* s, int row, size_t i) noexcept nogil:
    """From the row of `means` before; or for the first, from the whole mean."""
    return s.means[row * s.count + i] - (s.means[(row - 1) * s.count + i] if row else s.mean[i])


cdef int tail_search_levels(TailSearch* s, int first, int end, bint is_corner) noexcept nogil:
    """A row of `means` for each level along `sides`, while the game is defined. Returns how many.

    In a corner the inputs are that unusual together; otherwise each is as rare as the level.
    """
    cdef int probed = 0, level, k
    cdef Vector span
    for k in range(s.inputs.count):
        probed += s.sides[k] != 0
    window_open(s.window, s.dimensions)
    for level in range(first, end):
        for k in range(s.inputs.count):
            span = s.window + 2 * <size_t>s.inputs.drawn[k]
            if s.sides[k] and is_corner:
                span[1] = pow(level_edge(level), 1.0 / probed)
                span[0] = 1 - span[1] if s.sides[k] > 0 else 0
            elif s.sides[k]:
                level_range(level, s.sides[k] > 0, span)
        if not tail_search_mean(s, &s.within, level - first):
            return level - first
    return max(end - first, 0)


cdef bint tail_search_aim_at(TailSearch* s, const Tail* tail) noexcept nogil:
    """False if the program does not read that input."""
    cdef bint is_drawn = False
    cdef int k
    for k in range(s.inputs.count):
        s.sides[k] = (2 * tail.is_upper - 1) * (s.inputs.drawn[k] == tail.dimension)
        is_drawn |= s.sides[k] != 0
    return is_drawn


cdef void tail_search_miss(TailSearch* s) noexcept nogil:
    cdef size_t i
    for i in range(s.count):
        s.missed[i] += s.unseen[i] if fabs(s.unseen[i]) > s.lost[i] else 0


cdef bint tail_search_responds(TailSearch* s) noexcept nogil:
    """Into `unseen`, what sets in beyond the levels that are drawn. Says whether that matters, or
    the tail is a heavy one.

    A steady trend is what the draws already show. In a heavy tail the later levels add more than
    the first, and strata remove most of the noise.
    """
    cdef int levels = tail_search_levels(s, 0, s.levels, False), level
    cdef double step, onset, later
    cdef bint responds = False
    cdef size_t i
    vector_fill(s.unseen, 0, s.count)
    for i in range(s.count if levels else 0):
        later = 0
        for level in range(1, levels):
            step = tail_step(s, level, i)
            onset = max(fabs(step) - fabs(tail_step(s, level - 1, i)), 0)
            later += level_edge(level) * step
            if level > s.last_seen:
                s.unseen[i] += level_edge(level) * (onset if step > 0 else -onset)
        responds |= fabs(s.unseen[i]) > s.negligible[i]
        responds |= fabs(later) > level_edge(0) * fabs(tail_step(s, 0, i)) + s.negligible[i]
    return responds


cdef bint tail_search_share(TailSearch* s, Tail* tail) noexcept nogil:
    """Most samples go to the levels that weigh most. With none that does, `tail` is left alone."""
    cdef int levels = tail_search_levels(s, 0, s.levels, False), level
    cdef double light = s.settings.light_share, heaviest = 0
    cdef double weights[<int>LEVELS + 1]
    cdef bint is_heavy
    cdef size_t i
    vector_fill(weights, 0, LEVELS + 1)
    for level in range(1, levels):
        for i in range(s.count):
            weights[level] = max(weights[level], fabs(tail_step(s, level, i)) * level_edge(level)
                                 / max(s.negligible[i], 1e-300))
        heaviest = max(heaviest, weights[level])
    if not 0 < heaviest < INFINITY:
        return False
    vector_fill(tail.shares, 0, LEVELS)
    tail.first = tail.end = levels
    for level in range(levels):
        # A step between two levels may lie in either.
        is_heavy = max(weights[level], weights[level + 1]) > light * heaviest
        # Within one input's strata the others are drawn plainly, so those should be no wider than
        # they must.
        tail.first = min(tail.first, level) if is_heavy else tail.first
        tail.shares[level] = 0.5 if is_heavy else light if level > tail.first else 0
    return True


cdef int tail_search_aim(TailSearch* s, int first, int stride, int flip) noexcept nogil:
    """At one tail of every `stride`th input, unless it is known. Returns how many there are.

    Sides are mixed at random, so that opposite effects within a group seldom cancel.
    """
    cdef int aimed = 0, k = first, is_upper, t
    memset(s.sides, 0, s.inputs.count * sizeof(int32_t))
    while k < s.inputs.count:
        is_upper = (mix_key(s.key, k) & 1) ^ flip
        s.sides[k] = 2 * is_upper - 1
        for t in range(s.known):
            if s.plan.tails[t].dimension == s.inputs.drawn[k]:
                s.sides[k] *= s.plan.tails[t].is_upper != is_upper
        aimed, k = aimed + (s.sides[k] != 0), k + stride
    return aimed


cdef void tail_search_group(TailSearch* s, int first, int stride, int flip) noexcept nogil:
    cdef int aimed = tail_search_aim(s, first, stride, flip), k = first
    cdef Tail* tail = &s.plan.tails[min(s.plan.tail_count, <int>MAX_TAILS - 1)]
    cdef size_t i
    if not aimed:
        return
    s.probes += 1
    if not tail_search_responds(s):
        tail_search_miss(s)
    elif max(s.probes // s.settings.groups, s.plan.tail_count) >= MAX_TAILS:
        for i in range(s.count):
            s.missed[i] += s.unseen[i]
    elif aimed > 1:
        tail_search_group(s, first + stride, 2 * stride, flip)
        tail_search_group(s, first, 2 * stride, flip)
    elif tail_search_share(s, tail):
        while not s.sides[k]:
            k += stride
        tail.dimension, tail.is_upper = s.inputs.drawn[k], s.sides[k] > 0
        s.plan.tail_count += 1


cdef void tail_search_beyond(TailSearch* s, const Tail* tail) noexcept nogil:
    """What lies past a sampled tail's last level, if the levels go on shrinking as they do."""
    cdef int first = max(tail.end - 3, 0)
    cdef double before, last, ratio
    cdef size_t i
    if not tail_search_aim_at(s, tail) or tail_search_levels(
            s, first, min(first + 3, s.levels), False) < 3:
        return
    for i in range(s.count):
        before = tail_step(s, 1, i) * level_edge(first + 1)
        last = tail_step(s, 2, i) * level_edge(first + 2)
        ratio = min(fabs(last) / max(fabs(before), 1e-300), 1 - level_edge(1))
        s.unseen[i] = last * ratio / (1 - ratio)
    tail_search_miss(s)


cdef void tail_search_corners(TailSearch* s) noexcept nogil:
    """About what is added by events for which all plainly drawn inputs must be high, or all low."""
    cdef int first = max(s.last_seen - 1, 0), side, plain, k, t, row
    cdef double onset
    cdef size_t i
    vector_fill(s.unseen, 0, s.count)
    for side in range(-1, 2, 2):
        plain = 0
        for k in range(s.inputs.count):
            s.sides[k] = side
            for t in range(s.plan.tail_count):
                s.sides[k] *= s.plan.tails[t].dimension != s.inputs.drawn[k]
            plain += s.sides[k] != 0
        if not 1 < plain <= s.settings.groups * s.settings.groups:
            return
        for row in range(2, tail_search_levels(s, first, s.levels, True)):
            for i in range(s.count):
                # A steady trend is what the draws already show. A corner holds only a small part
                # of the outcomes in which a sum is as large.
                onset = max(fabs(tail_step(s, row, i)) - 2 * fabs(tail_step(s, row - 1, i)), 0)
                s.unseen[i] += 0.5 * plain * plain * level_edge(first + row) * onset
    tail_search_miss(s)


cdef void tail_search_inputs(TailSearch* s) noexcept nogil:
    cdef int t, first, flip
    s.known, s.probes = s.plan.tail_count, 0
    # The point may have moved since a tail was found, and its event with it.
    for t in range(s.known):
        if tail_search_aim_at(s, &s.plan.tails[t]):
            tail_search_share(s, &s.plan.tails[t])
    for first in reversed(range(s.settings.groups)):
        for flip in range(2):
            tail_search_group(s, first, s.settings.groups, flip)
    for t in range(s.plan.tail_count):
        tail_search_beyond(s, &s.plan.tails[t])
    tail_search_corners(s)
    s.is_richer = s.plan.tail_count > s.known


cdef bint tail_search_tables(TailSearch* s, Given values, int rows, Given allowed) noexcept nogil:
    """Whether the plan must, and now does, meet each row of a table in every replicate."""
    cdef Plan covering = s.plan
    cdef size_t i
    if s.inputs.table_rows <= s.plan.points // 2:
        return False
    if s.inputs.outcomes:
        covering.summed = max(covering.summed, s.inputs.outcomes)
    else:
        covering.points = max(covering.points, 4 * power_of_two_below(s.inputs.table_rows - 1))
    covering.replicates = 1
    # The plan's draws estimate the same mean, whether the program sums or samples it.
    tail_search_mean(s, &covering, 0)
    covering.replicates = s.plan.replicates
    for i in range(s.count):
        if fabs(tail_step(s, 0, i)) > 2 * mean_half_width(values + i, rows, s.count) + allowed[i]:
            s.plan = covering
            return True
    return False


cdef void search_tails(
    TailSearch* s, Host* host, const Settings* settings, const Request* asked, Given values,
    int rows, Given allowed,
) noexcept nogil:
    """Take in each event that changes a mean by more than its noise and what is `allowed`.

    `values` is what was found as `asked`, by replicate.
    """
    cdef double draws = FIRST_POINTS
    cdef size_t i
    s.host, s.settings, s.request, s.plan = host, settings, asked[0], asked.plan[0]
    s.is_richer, s.has_seen_tables = False, True
    vector_fill(s.missed, 0, s.count)
    if host.status == OK:
        host.inputs(host.context, &s.plan, &s.inputs)
    if host.status != OK or s.inputs.is_summed:
        return
    # Not from the host's generator, so that a search that finds nothing changes nothing.
    s.key = mix_key(s.inputs.key, plan_draws(&s.plan))
    s.request.keys, s.request.is_exploring = &s.key, True
    s.levels, s.last_seen = min(settings.levels, s.inputs.levels), 0
    while s.last_seen < LEVELS and 1.0 / s.plan.points <= level_edge(s.last_seen + 1):
        s.last_seen += 1
    if not s.inputs.is_frugal:
        draws = max(draws, settings.level_work / s.inputs.cost)
    s.within = plan_sized(&s.plan, 1, power_of_two_below(min(draws, plan_draws(&s.plan))))
    s.within.window = s.window
    rows_mean(values, rows, s.count, s.mean)
    for i in range(s.count):
        s.lost[i] = usual_noise(values + i, rows, s.count, s.work)
        s.negligible[i] = s.lost[i] + allowed[i]
    s.has_seen_tables = s.inputs.table_rows * s.inputs.cost <= settings.table_work
    s.is_richer = s.has_seen_tables and tail_search_tables(s, values, rows, allowed)
    if not s.is_richer:
        tail_search_inputs(s)
