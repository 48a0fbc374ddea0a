# What a sample of a game's map may have missed. Replicates that have all missed a rare, costly
# event agree with each other, so their spread cannot show it.
#
# Every input is an inverse distribution of one uniform, so its rare values lie near 0 and 1. Level
# l of a tail holds the tail probabilities from 16^-(l + 2) to 16^-(l + 1). The change in the map's
# mean from one level to the next, times the level's probability, is what that level adds to the
# whole mean. Of that, n draws may miss no more than a few draws' worth. An input with listed
# outcomes may also have rare ones between likely ones, and its table says where.

cdef enum:
    TAIL_LEVELS = 10  # Down to a probability of 1e-12.
    TAIL_MISSED_DRAWS = 4  # An event that is expected this often is met 98% of the time.
    TAIL_FEWEST_DRAWS = 64  # On a level. An event may need other inputs to be somewhat unusual.
    TAIL_FEWEST_GROUPS = 64  # More inputs than this are probed in groups, unless draws abound.
    TAIL_MOST_PAIRED = 8  # Up to so many inputs, the corners of every pair are probed too.


cdef struct RareEvents:
    Machine* machine
    int size, count  # Of the map; and of the dimensions that it draws.
    int32_t* dimensions
    int64_t rows  # Of its largest table. A row lies in no tail, so a sample must meet them all.
    double* window
    # For each of `dimensions`: 1 to probe its upper tail, -1 its lower, 0 to draw it whole.
    int32_t* sides
    double* previous
    double* level
    double* found
    double* corner
    # The search in flight.
    const double* mean
    uint64_t key
    int64_t draws, samples
    double chance_seen


cdef int rare_events_setup(RareEvents* r, Arena* arena, Machine* m, int inputs) noexcept nogil:
    """A game has no more dimensions than random `inputs`."""
    cdef const Program* program = m.program
    cdef const Instruction* ins
    cdef const Table* table
    cdef int k
    r.machine, r.size = m, program.header.outputs
    r.dimensions = take_ints(arena, program.header.sample_end)
    r.sides = take_ints(arena, program.header.sample_end)
    r.window = take_doubles(arena, 2 * <size_t>inputs)
    r.previous, r.level = take_doubles(arena, r.size), take_doubles(arena, r.size)
    r.found, r.corner = take_doubles(arena, r.size), take_doubles(arena, r.size)
    if arena.failed:
        return NO_MEMORY
    for k in range(program.header.point_end, program.header.sample_end):
        ins = program.instructions + k
        if ins.op == OP_UNIFORM:
            if not 0 <= ins.detail[0] < inputs:
                return HG_BAD_FILE
            r.dimensions[r.count] = ins.detail[0]
            r.count += 1
        elif ins.op == OP_LOOKUP:
            table = program.tables + ins.detail[0]
            r.rows = max(r.rows, table.length // ins.detail[1])
    return OK


cdef bint rare_events_mean(RareEvents* r) noexcept nogil:
    """Within `window`, into `level`. Says whether the game is defined there."""
    r.machine.workers.window = r.window
    cdef int status = machine_means(r.machine, &r.key, 1, True, r.draws, r.level)
    r.machine.workers.window = NULL
    r.samples += r.draws
    return status == OK and all_finite(r.level, r.size)


cdef void rare_events_probe(RareEvents* r, bint is_corner) noexcept nogil:
    """Into `found`, what may be missed along `sides`, for as far as the game is defined.

    In a corner the inputs are unusual together; otherwise each is as rare as the level.
    """
    cdef double chance = 1.0 / 16, outer, inner
    cdef double* span
    cdef int k, probed = 0
    for k in range(r.count):
        probed += r.sides[k] != 0
    memset(r.found, 0, r.size * sizeof(double))
    memcpy(r.previous, r.mean, r.size * sizeof(double))
    for _ in range(TAIL_LEVELS):
        outer = pow(chance, 1.0 / probed) if is_corner else chance
        inner = 0 if is_corner else chance / 16
        for k in range(r.count):
            span = r.window + 2 * <size_t>r.dimensions[k]
            span[0] = 0 if r.sides[k] == 0 else inner if r.sides[k] < 0 else 1 - outer
            span[1] = 1 if r.sides[k] == 0 else outer - inner
        if not rare_events_mean(r):
            break
        for k in range(r.size):
            r.found[k] += fabs(r.level[k] - r.previous[k]) * min(chance, r.chance_seen)
        r.previous, r.level, chance = r.level, r.previous, chance / 16


cdef void rare_events_in_corner(RareEvents* r) noexcept nogil:
    """Corners overlap, so only the worst counts."""
    cdef int k
    rare_events_probe(r, True)
    for k in range(r.size):
        r.corner[k] = max(r.corner[k], r.found[k])


cdef void rare_events_in_corners(RareEvents* r) noexcept nogil:
    cdef int first, second, signs, k
    memset(r.corner, 0, r.size * sizeof(double))
    for signs in range(2 if r.count > 2 else 0):
        for k in range(r.count):
            r.sides[k] = 1 - 2 * signs
        rare_events_in_corner(r)
    for first in range(r.count if r.count <= TAIL_MOST_PAIRED else 0):
        for second in range(first):
            memset(r.sides, 0, r.count * sizeof(int32_t))
            for signs in range(4):
                r.sides[first], r.sides[second] = 1 - 2 * (signs % 2), 1 - 2 * (signs // 2)
                rare_events_in_corner(r)


cdef void rare_events_in_table(
    RareEvents* r, const Table* table, double* span, double* missed
) noexcept nogil:
    """Add each run of rare outcomes that lies between likely ones; see `table_search`."""
    cdef const double* cumulative = table.values + 1
    cdef double begin = 0, end = 0, chance
    cdef int64_t j, outcomes = table_index(table.values[0], table.length - 1)
    cdef int k
    for j in range(outcomes):
        end = cumulative[j - 1] if j else 0
        if not cumulative[j] - end >= r.chance_seen:
            continue
        if 0 < begin < end <= 1:
            span[0], span[1], chance = begin, end - begin, min(end - begin, r.chance_seen)
            for k in range(r.size if rare_events_mean(r) else 0):
                missed[k] += fabs(r.level[k] - r.mean[k]) * chance
        begin = cumulative[j]
    span[0], span[1] = 0, 1


cdef void rare_events_in_tables(RareEvents* r, double* missed) noexcept nogil:
    """A search follows the draw that it reads, since the compiler emits depth first."""
    cdef const Program* program = r.machine.program
    cdef const Instruction* ins
    cdef double* span = NULL
    cdef int k
    for k in range(r.count):
        r.window[2 * <size_t>r.dimensions[k]], r.window[2 * <size_t>r.dimensions[k] + 1] = 0, 1
    for k in range(program.header.point_end, program.header.sample_end):
        ins = program.instructions + k
        if ins.op == OP_UNIFORM:
            span = r.window + 2 * <size_t>ins.detail[0]
        elif ins.op == OP_SEARCH and span != NULL:
            rare_events_in_table(r, program.tables + ins.detail[0], span, missed)


cdef int rare_events_bound(
    RareEvents* r, uint64_t key, int64_t seen, const double* point, const double* mean,
    double* missed
) noexcept nogil:
    """How far `mean`, from `seen` draws, may be off. It takes about as many, in `samples`."""
    cdef int64_t affordable = seen // (2 * TAIL_LEVELS * TAIL_FEWEST_DRAWS)
    cdef int groups = <int>min(<int64_t>r.count, max(affordable, <int64_t>TAIL_FEWEST_GROUPS))
    cdef int pairs = r.count * (r.count - 1) // 2 if r.count <= TAIL_MOST_PAIRED else 0
    cdef int group, flip, k, status = machine_set_point(r.machine, point)
    if status != OK:
        return status
    r.mean, r.key, r.samples, r.chance_seen = mean, key, 0, <double>TAIL_MISSED_DRAWS / seen
    r.draws = TAIL_FEWEST_DRAWS
    while 2 * r.draws <= seen // (TAIL_LEVELS * (2 * <int64_t>groups + 4 * pairs + 2)):
        r.draws *= 2
    rare_events_in_corners(r)
    memcpy(missed, r.corner, r.size * sizeof(double))
    rare_events_in_tables(r, missed)
    for group in range(groups):
        for flip in range(2):
            # Sides are mixed at random, so that opposite effects within a group seldom cancel.
            for k in range(r.count):
                r.sides[k] = (k % groups == group) * (1 - 2 * <int>((mix_key(key, k) ^ flip) & 1))
            rare_events_probe(r, False)
            for k in range(r.size):
                missed[k] += r.found[k]
    return OK
