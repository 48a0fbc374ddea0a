# Laying out the network solver's workspace, and the states from which it starts.


cdef enum:
    # Up to this size, dense factors of whole active sets are cheaper. See network_costs.py.
    NETWORK_SMALL = 32
    NETWORK_FILL = 48  # Room in the factors for each row, beyond twice the matrix's own entries.
    NETWORK_CACHE_DOUBLES = 4000000


cdef bint network_suits(Mcp* s) noexcept nogil:
    """Whether a third of the unknowns have no diagonal entry. Block pivoting then stalls, since
    most active sets are singular; otherwise it is the better method, moving many at once."""
    cdef int flat = s.n, j, k
    for j in range(s.n):
        for k in range(s.row_start[j], s.row_start[j + 1]):
            flat -= s.column[k] == j
    return s.n > NETWORK_SMALL and flat >= (s.n + 2) // 3


cdef inline int32_t* network_carve(int32_t** block, size_t count) noexcept nogil:
    block[0] += count
    return block[0] - count


cdef int network_take_factors(Network* t, Arena* arena, size_t entries) noexcept nogil:
    cdef Elimination* e = &t.elimination
    cdef hg_factors* f = &t.factors
    cdef size_t order = t.order, room = 2 * entries + NETWORK_FILL * order
    if room > MCP_MOST_BYTES // 8:
        return NO_MEMORY
    cdef int32_t* ints = take_ints(arena, 8 * room + 16 * order + 4)
    cdef double* reals = take_doubles(arena, 5 * room + order)
    if arena.failed:
        return NO_MEMORY
    e.room = room
    e.begin, e.length = network_carve(&ints, order), network_carve(&ints, order)
    e.capacity, e.count = network_carve(&ints, order), network_carve(&ints, order)
    e.head, e.single = network_carve(&ints, order), network_carve(&ints, order)
    e.after, e.before = network_carve(&ints, order), network_carve(&ints, order)
    e.bucket, e.step = network_carve(&ints, order + 1), network_carve(&ints, order)
    e.mark = network_carve(&ints, 2 * order)
    f.row, f.column = network_carve(&ints, order), network_carve(&ints, order)
    f.lower_start, f.upper_start = network_carve(&ints, order + 2), network_carve(&ints, order + 1)
    e.index, e.value = network_carve(&ints, 2 * room), mcp_carve(&reals, 2 * room)
    e.link_row, e.link_next = network_carve(&ints, room), network_carve(&ints, room)
    e.multiplier_row, e.multiplier_step = network_carve(&ints, room), network_carve(&ints, room)
    f.lower_index, f.upper_index = network_carve(&ints, room), network_carve(&ints, room)
    e.multiplier, f.reciprocal = mcp_carve(&reals, room), mcp_carve(&reals, order)
    f.lower, f.upper = mcp_carve(&reals, room), mcp_carve(&reals, room)
    return OK


cdef void network_take_anchors(
    const Network* t, Arena* arena, Anchor* anchors, size_t count
) noexcept nogil:
    """In large blocks, so that those never set cost no memory."""
    cdef int32_t* ints = take_ints(arena, 2 * count * t.n)
    cdef double* reals = take_doubles(arena, count * (t.n + 2 * <size_t>t.order))
    cdef size_t k
    for k in range(0 if arena.failed else count):
        anchors[k].side, anchors[k].unknown = network_carve(&ints, t.n), network_carve(&ints, t.n)
        anchors[k].z, anchors[k].units = mcp_carve(&reals, t.n), mcp_carve(&reals, 2 * t.order)


cdef int network_take_vectors(Network* t, Arena* arena, size_t entries) noexcept nogil:
    cdef size_t n = t.n, order = t.order
    # An update costs the square of the members, and should stay near a pass over the unknowns.
    cdef size_t most = max(4, min(<size_t>(3 * sqrt(n)), NETWORK_CACHE_DOUBLES // (2 * n)))
    t.most_members, t.slots = most, min(3 * most, max(most + 1, NETWORK_CACHE_DOUBLES // n))
    cdef int32_t* ints = take_ints(
        arena, 2 * entries + (10 + ABREAST) * n + 2 * order + most + t.slots + 3)
    cdef double* reals = take_doubles(
        arena, entries + (12 + 2 * ABREAST) * n + (5 + 3 * ABREAST) * order + most * (most + 3))
    t.columns = take_doubles(arena, t.slots * n)
    t.term = <const double**>arena_take(arena, 2 * most, sizeof(double*))
    network_take_anchors(t, arena, &t.nominal, 1)
    t.anchor = t.choices = &t.nominal
    t.choice_count = 1
    if arena.failed:
        return NO_MEMORY
    t.matrix.start, t.matrix.row = network_carve(&ints, order + 1), network_carve(&ints, entries)
    t.source, t.in_base = network_carve(&ints, entries), network_carve(&ints, order)
    t.side, t.holds = network_carve(&ints, n), network_carve(&ints, n)
    t.slot, t.owner = network_carve(&ints, n), network_carve(&ints, t.slots)
    t.place, t.member = network_carve(&ints, n), network_carve(&ints, most)
    t.position, t.unknown = network_carve(&ints, n), network_carve(&ints, n)
    t.moved, t.has_moved = network_carve(&ints, n), network_carve(&ints, n)
    t.list, t.group_holds = network_carve(&ints, 2 * n + 2), network_carve(&ints, ABREAST * n)
    t.group_q, t.group_z = mcp_carve(&reals, ABREAST * n), mcp_carve(&reals, ABREAST * n)
    t.group_room, t.room = mcp_carve(&reals, 3 * ABREAST * order), mcp_carve(&reals, 3 * order)
    t.origin = mcp_carve(&reals, 7 * n)
    t.value, t.now, t.direction = t.origin + n, t.origin + 2 * n, t.origin + 3 * n
    t.low, t.high, t.unit = t.origin + 4 * n, t.origin + 5 * n, t.origin + 6 * n
    t.zeros, t.spike, t.resting = mcp_carve(&reals, n), mcp_carve(&reals, n), mcp_carve(&reals, n)
    t.lone_q, t.lone_held = mcp_carve(&reals, n), mcp_carve(&reals, n)
    t.unit_z, t.matrix.entry = mcp_carve(&reals, 2 * order), mcp_carve(&reals, entries)
    t.unit_f, t.member_column = t.unit_z + order, t.term + most
    t.table, t.gap = mcp_carve(&reals, most * most), mcp_carve(&reals, most)
    t.weight, t.term_weight = mcp_carve(&reals, most), mcp_carve(&reals, most)
    return OK


cdef int network_setup(Mcp* s, Arena* arena) noexcept nogil:
    cdef Network* t = <Network*>arena_take(arena, 1, sizeof(Network))
    cdef int order = s.n + s.k, i, j, k
    if t == NULL:
        return NO_MEMORY
    t.n = t.matrix.n = s.n
    t.order = t.matrix.order = order
    t.simd = s.simd
    if (network_take_factors(t, arena, s.row_start[order]) != OK
            or network_take_vectors(t, arena, s.row_start[order]) != OK):
        return NO_MEMORY
    cdef int32_t* ends = t.elimination.count
    for i in range(order):
        for k in range(s.row_start[i], s.row_start[i + 1]):
            ends[s.column[k]] += i < s.n or s.column[k] != i
    for j in range(order):
        t.matrix.start[j + 1], ends[j] = t.matrix.start[j] + ends[j], t.matrix.start[j]
        t.in_base[j] = j >= s.n
    for i in range(order):
        for k in range(s.row_start[i], s.row_start[i + 1]):
            j = s.column[k]
            if i < s.n or j != i:
                t.matrix.row[ends[j]], t.source[ends[j]] = i, k
                ends[j] += 1
    for j in range(s.n):
        t.position[j] = t.unknown[j] = j
        t.slot[j] = t.place[j] = -1
    s.network = t
    return OK


cdef void network_copy_matrix(Mcp* s) noexcept nogil:
    cdef Network* t = s.network
    cdef int k
    if t.version != s.version:
        for k in range(t.matrix.start[t.order]):
            t.matrix.entry[k] = s.values[t.source[k]]
        t.version, t.is_factored = s.version, False


cdef bint network_resume(Mcp* s) noexcept nogil:
    """Have an active set to start from, the last one or else the anchor's, under Mcp's matrix."""
    cdef Network* t = s.network
    cdef const Anchor* anchor = t.anchor
    cdef int j
    network_copy_matrix(s)
    if t.is_warm or not anchor.is_set:
        return t.is_warm
    if t.units_serial != anchor.serial:
        mcp_copy(t.unit_z, anchor.units, 2 * t.order)
        t.units_serial, t.is_factored = anchor.serial, False
    for j in range(t.n):
        t.side[j] = anchor.side[j]
        t.is_factored &= t.in_base[j] == (anchor.side[j] == MCP_FREE)
    network_drop_members(t)
    t.watched, t.is_warm, t.has_new_parked = 0, True, False
    for j in range(anchor.watched):
        network_watch(t, anchor.unknown[j])
    return True


cdef void network_return_to(Mcp* s, const Anchor* anchor) noexcept nogil:
    cdef Network* t = s.network
    t.anchor, t.key = anchor, anchor.key
    t.is_warm = t.is_adopted = False
    if anchor.is_set and anchor.is_nonlinear:
        mcp_copy(s.iterate, anchor.z, t.n)
        s.warm_nonlinear = True


cdef void network_approach(Mcp* s, double key) noexcept nogil:
    """Have the scenario with this key start from an anchor, if one is much nearer than the last."""
    cdef Network* t = s.network
    cdef const Anchor* best = NULL
    # An anchor is at a rounded point, and needs new factors.
    cdef double least = fabs(key - t.key) / (2 if t.is_warm else 1)
    cdef int k
    for k in range(t.choice_count if t.choice_count > 1 else 0):
        if t.choices[k].is_set and fabs(key - t.choices[k].key) < least:
            best, least = t.choices + k, fabs(key - t.choices[k].key)
    if best != NULL:
        network_return_to(s, best)
    t.key = key


cdef void network_forget(Mcp* s) noexcept nogil:
    cdef Network* t = s.network
    t.is_descending = t.is_waiting = False
    t.failures = 0
    network_return_to(s, t.choices)


cdef void network_set_anchor(Mcp* s, Anchor* anchor) noexcept nogil:
    """Make the last solution an anchor, if there was one. Only nonlinear maps have near ones."""
    cdef Network* t = s.network
    t.serials += 1
    anchor.is_set = t.is_warm and (s.warm_nonlinear or anchor == &t.nominal)
    anchor.is_nonlinear, anchor.watched = s.warm_nonlinear, t.watched
    anchor.serial, anchor.key = t.serials, t.key
    memcpy(anchor.side, t.side, t.n * sizeof(int32_t))
    memcpy(anchor.unknown, t.unknown, t.n * sizeof(int32_t))
    mcp_copy(anchor.units, t.unit_z, 2 * t.order)
    mcp_copy(anchor.z, s.iterate, t.n)
