# Which scenarios a mean is taken over: all of a table, or Sobol points in strata.

cdef struct Tail:
    int32_t dimension, is_upper
    int32_t first, end  # Its levels. The last stands in for all that lies beyond it.
    double shares[<int>LEVELS]  # Of a plan's points, by level.


# As `SamplePlan` in _sampling/plan.py.
cdef struct Plan:
    int64_t points, summed
    double summing_work
    int32_t replicates, tail_count
    bint is_fixed  # Whether every evaluation has the same draws.
    # If given, for each dimension the start and the width of the range of its uniform. The mean is
    # then conditional on it, and tails are not sampled apart.
    Given window
    Tail tails[<int>MAX_TAILS]


cdef inline void plan_first(Plan* plan) noexcept nogil:
    memset(plan, 0, sizeof(Plan))
    plan.points, plan.replicates = FIRST_POINTS, SCRAMBLES
    plan.summed, plan.summing_work = FEW_OUTCOMES, SUMMING_WORK


cdef inline Plan plan_sized(const Plan* plan, int replicates, int64_t points) noexcept nogil:
    cdef Plan sized = plan[0]
    sized.replicates, sized.points = replicates, points
    return sized


cdef inline int64_t plan_draws(const Plan* plan) noexcept nogil:
    return plan.points * plan.replicates


cdef inline double summable_rows(
    int64_t summed, int64_t draws, double summing_work, double cost
) noexcept nogil:
    """The most outcomes that are summed rather than drawn, if each takes `cost` nanoseconds."""
    return max(<double>summed, <double>draws, summing_work / cost) if summed else 0


cdef double plan_strata_factor(const Plan* plan) noexcept nogil:
    """How many evaluations it takes for each of its draws."""
    cdef double factor = 1
    cdef int t, level
    for t in range(plan.tail_count):
        for level in range(plan.tails[t].first, plan.tails[t].end):
            factor += plan.tails[t].shares[level]
    return factor


cdef inline int64_t power_of_two_below(double count) noexcept nogil:
    return <int64_t>1 << <int>floor(log2(clip(count, 1, 1e18)))


cdef inline int64_t uneven(double samples) noexcept nogil:
    """On a power of two, most scrambles put equally many points past a step, and agree."""
    return max(<int64_t>1, <int64_t>(0.9 * samples))


cdef inline double level_edge(int level) noexcept nogil:
    """A level of a tail holds the tail probabilities from its edge down to the next one's."""
    return ldexp(1, -4 * (level + 1))


cdef inline void level_range(int level, bint is_upper, Vector span) noexcept nogil:
    span[0] = 1 - level_edge(level) if is_upper else level_edge(level + 1)
    span[1] = level_edge(level) - level_edge(level + 1)


cdef void window_open(Vector window, size_t dimensions) noexcept nogil:
    cdef size_t d
    for d in range(dimensions):
        window[2 * d], window[2 * d + 1] = 0, 1


# Disjoint parts with probabilities that sum to one. A draw is in the first tail that it lies in.
cdef struct Strata:
    const Plan* plan
    int number, level
    double left  # The probability of what no earlier tail holds.
    double rest[2]  # The present tail's dimension, before this tail.
    # The present part.
    Vector window
    double chance
    int64_t samples
    uint64_t key_offset


cdef void strata_start(
    Strata* s, const Plan* plan, Vector window, size_t dimensions
) noexcept nogil:
    s.plan, s.window, s.number, s.level, s.left = plan, window, 0, -1, 1
    s.rest[0], s.rest[1] = 0, 1
    window_open(window, dimensions)


cdef bint strata_next(Strata* s) noexcept nogil:
    cdef const Tail* tail
    cdef Vector span
    cdef double held
    while s.number < s.plan.tail_count:
        tail = &s.plan.tails[s.number]
        span = s.window + 2 * <size_t>tail.dimension
        if s.level < 0:
            s.rest[0], s.rest[1], s.level = span[0], span[1], tail.first
        if s.level < tail.end:
            level_range(s.level, tail.is_upper, span)
            s.chance = span[1] if s.level + 1 < tail.end else level_edge(s.level)
            s.chance *= s.left / s.rest[1]
            s.samples = uneven(s.plan.points * tail.shares[s.level])
            s.key_offset = 1 + s.number * (<int>LEVELS + 1) + s.level
            s.level += 1
            return True
        held = level_edge(tail.first)
        span[0], span[1] = s.rest[0] + (0 if tail.is_upper else held), s.rest[1] - held
        s.left, s.number, s.level = s.left / s.rest[1] * span[1], s.number + 1, -1
    s.chance, s.samples, s.key_offset = s.left, s.plan.points, 0
    s.number += 1
    return s.number == s.plan.tail_count + 1
