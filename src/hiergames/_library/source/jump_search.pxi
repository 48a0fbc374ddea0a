# Whether a price that the leaders are paid jumps near a point. Derivatives miss such jumps, and
# the parameters may have brought one into play since the export looked.
#
# A segment joins two pairs of decisions and scenario, and is halved toward its larger change. The
# bend of a continuous price fades as it shrinks; a jump's does not. _operators/jumps.py, which
# also places the jumps for the routes that integrate them, gives the reasons for the numbers.

cdef extern from * nogil:
    const double JUMP_REACH "0.1"  # In units.
    const double SMALLEST_JUMP "1e-4"  # Of a price's size.
    const double JUMP_NANOSECONDS "2.5e6"  # For each halving of all the segments.


cdef enum:
    JUMP_HALVINGS = 22
    JUMP_SEGMENTS = 128  # At most, for the plain draws; and an eighth of that for each tail.
    JUMP_TAIL_LEVEL = 4
    JUMP_TAIL_GROUPS = 8


cdef struct JumpSearch:
    Machine* machine  # From a row of a point and a scenario, the suspects. The draws' is the next.
    size_t size, width, suspects, dimensions
    Vector ends, at_ends  # Two rows for each segment.
    Vector middle, at_middle  # Two rows.
    Vector largest, window
    int64_t samples


cdef void jump_search_setup(
    JumpSearch* s, Arena* arena, Machine* machine, const GameFile* f
) noexcept nogil:
    s.machine, s.size, s.suspects = machine, f.size, f.route.facts[<int>FACT_SUSPECTS]
    s.width = s.size + f.sizes[<int>HG_RANDOM_INPUTS] if s.suspects else 0
    s.dimensions = f.route.facts[<int>FACT_DIMENSIONS]
    s.ends = take_doubles(arena, 2 * JUMP_SEGMENTS * s.width)
    s.at_ends = take_doubles(arena, 2 * JUMP_SEGMENTS * s.suspects)
    s.middle, s.at_middle = take_doubles(arena, 2 * s.width), take_doubles(arena, 2 * s.suspects)
    s.largest, s.window = take_doubles(arena, s.suspects), take_doubles(arena, 2 * s.dimensions)


cdef inline double signed_uniform(uint64_t key, uint64_t index) noexcept nogil:
    return (mix_key(key, index) >> 11) / 4503599627370496.0 - 1


cdef bint jump_prices(JumpSearch* s, Given rows, int count, Vector out) noexcept nogil:
    """NaN where the followers have no solution, and then false."""
    s.samples += count
    if machine_samples(s.machine, 0, False, 0, count, rows, out) != OK:
        vector_fill(out, NAN, count * s.suspects)
    return all_finite(out, count * s.suspects)


cdef bint jump_is_crossed(
    JumpSearch* s, const Space* space, Given units, Given near, Given at_near, uint64_t key
) noexcept nogil:
    """A jump matters only if leaders can cross it: hold the scenario, and move them a little."""
    cdef double height, nudge
    cdef size_t i
    vector_copy(s.middle, near, s.width)
    vector_copy(s.middle + s.width, near, s.width)
    for i in range(s.size):
        nudge = 1e-3 * JUMP_REACH * units[i] * (1 if signed_uniform(key, i) > 0 else -1)
        s.middle[i], s.middle[s.width + i] = near[i] + nudge, near[i] - nudge
    space_clip(space, s.middle)
    space_clip(space, s.middle + s.width)
    for i in range(s.suspects if jump_prices(s, s.middle, 2, s.at_middle) else 0):
        height = fabs(at_near[s.suspects + i] - at_near[i])
        if 2 * fabs(s.at_middle[s.suspects + i] - s.at_middle[i]) > height > (
                SMALLEST_JUMP * s.largest[i]):
            return True
    return False


cdef bint jump_bisect(JumpSearch* s, Vector near, Vector at_near) noexcept nogil:
    """Whether the segment from `near` to the row after it stays bent, however short it gets."""
    cdef Vector far = near + s.width, at_far = at_near + s.suspects
    cdef double bend
    cdef bint is_first
    cdef size_t i
    for _ in range(JUMP_HALVINGS):
        for i in range(s.width):
            s.middle[i] = (near[i] + far[i]) / 2
        bend = 0
        for i in range(s.suspects if jump_prices(s, s.middle, 1, s.at_middle) else 0):
            bend = max(bend, fabs(at_near[i] + at_far[i] - 2 * s.at_middle[i]) / s.largest[i])
        if not bend > SMALLEST_JUMP:
            return False
        is_first = (distance_in(s.at_middle, at_near, s.largest, s.suspects)
                    > distance_in(s.at_middle, at_far, s.largest, s.suspects))
        vector_copy(far if is_first else near, s.middle, s.width)
        vector_copy(at_far if is_first else at_near, s.at_middle, s.suspects)
    return True


cdef bint jump_search_segments(
    JumpSearch* s, const Space* space, Given point, Given units, int count, uint64_t key
) noexcept nogil:
    """The far end of each has its scenario drawn from `window`."""
    cdef Machine* draws = s.machine + 1
    cdef Vector row, prices
    cdef size_t i
    cdef int k
    vector_fill(s.largest, 1e-300, s.suspects)
    for k in range(2 * count):
        row, prices = s.ends + k * s.width, s.at_ends + k * s.suspects
        for i in range(s.size):
            row[i] = point[i] + JUMP_REACH * units[i] * signed_uniform(key, k * s.size + i)
        space_clip(space, row)
        draws.workers.window = s.window if k % 2 else NULL
        machine_samples(draws, key + k % 2, True, k // 2, 1, NULL, row + s.size)
        draws.workers.window = NULL
        for i in range(s.suspects if jump_prices(s, row, 1, prices) else 0):
            s.largest[i] = max(s.largest[i], fabs(prices[i]))
    for k in range(count):
        row, prices = s.ends + 2 * k * s.width, s.at_ends + 2 * k * s.suspects
        if jump_bisect(s, row, prices) and jump_is_crossed(s, space, units, row, prices, key + k):
            return True
    return False


cdef bint jump_search_near(
    JumpSearch* s, const Space* space, Given point, Given units, uint64_t key
) noexcept nogil:
    """Both machines must be configured."""
    cdef int count = <int>clip(
        JUMP_NANOSECONDS / max(s.machine.program.header.cost, 1), 16, JUMP_SEGMENTS)
    cdef int groups = <int>min(s.dimensions, <size_t>JUMP_TAIL_GROUPS), tail
    cdef size_t d
    s.samples = 0
    if machine_set_point(s.machine, NULL) or machine_set_point(s.machine + 1, NULL):
        return False
    window_open(s.window, s.dimensions)
    if jump_search_segments(s, space, point, units, count, key):
        return True
    for tail in range(2 * groups):
        window_open(s.window, s.dimensions)
        for d in range(s.dimensions):
            if d % groups == <size_t>(tail // 2):
                level_range(JUMP_TAIL_LEVEL, tail % 2, s.window + 2 * d)
        if jump_search_segments(s, space, point, units, count // 8, mix_key(key, tail)):
            return True
    return False
