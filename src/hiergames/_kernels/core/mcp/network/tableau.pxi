# The present active set as a change to the base: cached columns, and the members' tableau.


cdef void network_watch(Network* t, int j) noexcept nogil:
    cdef int p = t.position[j], first = t.watched, other, k
    cdef double* x
    if p < first:
        return
    t.watched += 1
    if p == first:
        return
    other = t.unknown[first]
    t.unknown[first], t.unknown[p], t.position[j], t.position[other] = j, other, first, p
    for k in range(7 + t.filled):
        x = t.origin + <size_t>k * t.n if k < 7 else t.columns + <size_t>(k - 7) * t.n
        x[first], x[p] = x[p], x[first]


cdef inline void network_set_limits(Network* t, int j) noexcept nogil:
    """Where j rests, and the range of its basic value, under its side and the bounds in hand."""
    cdef int p = t.position[j], side = t.side[j]
    cdef double lower = t.lower[j], upper = t.upper[j], z, noise
    if side == MCP_FREE:
        t.unit[p], t.holds[j] = t.unit_z[j], 0
        t.low[p] = lower - NETWORK_ROUNDING * (t.unit_z[j] + fabs(lower))
        t.high[p] = upper + NETWORK_ROUNDING * (t.unit_z[j] + fabs(upper))
        return
    z = lower if side == MCP_LOWER else upper
    noise = NETWORK_ROUNDING * t.unit_f[j]
    if side == NETWORK_PARKED or not isfinite(z):
        z = clip(0, lower, upper)
        t.side[j] = side = MCP_LOWER if z == lower else MCP_UPPER if z == upper else NETWORK_PARKED
        if side == NETWORK_PARKED:
            # A redundant row gathers the rounding of all those that imply it.
            noise = 0.3 * NETWORK_ACCEPTED * t.unit_f[j]
    side = MCP_LOWER | MCP_UPPER if lower == upper else side
    t.resting[j], t.holds[j], t.unit[p] = z, side, t.unit_f[j]
    t.low[p] = -INFINITY if side & MCP_UPPER else -noise
    t.high[p] = INFINITY if side & MCP_LOWER else noise


cdef void network_drop_members(Network* t) noexcept nogil:
    cdef int m
    for m in range(t.members):
        t.place[t.member[m]] = -1
    t.members = 0


cdef int network_rebase(Network* t) noexcept nogil:
    """Make the present active set the base. SINGULAR if some of it had to be parked for that.

    The independent rows of a monotone matrix are also independent columns. Should that fail, or
    an aggregate's row be the dependent one, everything is parked.
    """
    cdef int j, turn, status = OK
    cdef bint is_lost
    network_drop_members(t)
    for j in range(t.filled):
        t.slot[t.owner[j]] = -1
    t.filled = t.next_slot = t.upkeep = 0
    t.bases += 1
    for turn in range(4):
        for j in range(t.n):
            t.in_base[j] = t.side[j] == MCP_FREE
        status = lu_factor(t)
        t.is_factored = status == OK
        if status != SINGULAR:
            return NOT_SOLVED if status != OK else SINGULAR if turn else OK
        is_lost, t.has_new_parked = turn == 2, True
        for j in range(t.n, t.order):
            is_lost |= t.elimination.step[j] < 0
        for j in range(t.n):
            if t.in_base[j] and (is_lost or t.elimination.step[j] < 0):
                t.side[j] = NETWORK_PARKED
    return NOT_SOLVED


cdef void network_basic_values(
    Network* t, const double* q, const double* held, double* out
) noexcept nogil:
    """The base's basic values, by position."""
    cdef double* basic = t.room + 2 * t.order
    cdef int p
    hg_basic_values(t.simd, False, &t.matrix, &t.factors, q, held, t.room, t.room + t.order, basic)
    for p in range(t.n):
        out[p] = basic[t.unknown[p]]


cdef double* network_take_slot(Network* t, int j) noexcept nogil:
    """Room for j's column, in place of the oldest that is no member's."""
    cdef int slot = t.next_slot
    while slot < t.filled and t.place[t.owner[slot]] >= 0:
        slot = (slot + 1) % t.slots
    if slot < t.filled:
        t.slot[t.owner[slot]] = -1
    t.filled, t.next_slot = max(t.filled, slot + 1), (slot + 1) % t.slots
    t.slot[j], t.owner[slot] = slot, j
    return t.columns + <size_t>slot * t.n


cdef const double* network_column(Network* t, int j) noexcept nogil:
    if t.slot[j] >= 0:
        return t.columns + <size_t>t.slot[j] * t.n
    cdef double* column = network_take_slot(t, j)
    t.spike[j] = -1 if t.in_base[j] else 1
    network_basic_values(t, t.spike if t.in_base[j] else t.zeros,
                         t.zeros if t.in_base[j] else t.spike, column)
    t.spike[j] = 0
    return column


cdef void network_find_columns(Network* t, const int32_t* unknowns, int count) noexcept nogil:
    """Put up to ABREAST columns in the cache in one pass. They are those of `network_column`."""
    cdef size_t size = <size_t>ABREAST * t.order
    cdef double* basic = t.group_room + 2 * size
    cdef double* columns[ABREAST]
    cdef const double* row
    cdef int k, p, j
    for k in range(count):
        j, columns[k] = unknowns[k], network_take_slot(t, unknowns[k])
        (t.group_q if t.in_base[j] else t.group_z)[<size_t>j * ABREAST + k] = 1 - 2 * t.in_base[j]
    hg_basic_values(t.simd, True, &t.matrix, &t.factors, t.group_q, t.group_z, t.group_room,
                    t.group_room + size, basic)
    for k in range(count):
        t.group_q[<size_t>unknowns[k] * ABREAST + k] = 0
        t.group_z[<size_t>unknowns[k] * ABREAST + k] = 0
    for p in range(t.n):
        row = basic + <size_t>t.unknown[p] * ABREAST
        for k in range(count):
            columns[k][p] = row[k]


cdef void network_clear_moves(Network* t) noexcept nogil:
    cdef int k
    for k in range(t.moves):
        t.has_moved[t.moved[k]] = False
    t.moves = 0


cdef void network_find_origin(Network* t) noexcept nogil:
    """Solve the base for the scenario in hand, alone."""
    cdef int j
    for j in range(t.n):
        t.lone_q[j] = t.q[<size_t>j * t.stride]
        t.lone_held[j] = 0 if t.in_base[j] or t.side[j] == MCP_FREE else t.resting[j]
    t.q, t.held, t.stride = t.lone_q, t.lone_held, 1
    network_basic_values(t, t.q, t.held, t.origin)


cdef void network_move_origin(Network* t, int j) noexcept nogil:
    """Account for j resting elsewhere than `origin` assumed, as on its other bound."""
    cdef double* held = t.held + <size_t>j * t.stride
    cdef double change = t.resting[j] - held[0]
    cdef const double* column
    if not t.in_base[j] and t.side[j] != MCP_FREE and change != 0:
        column, held[0] = network_column(t, j), t.resting[j]
        hg_combine_columns(t.simd, 1, &column, &change, t.origin, 0, t.n, t.origin)


cdef inline double* network_table(Network* t, int m) noexcept nogil:
    return t.table + <size_t>m * t.most_members


cdef void network_weigh_gaps(Network* t, double* out) noexcept nogil:
    """out = the tableau times `gap`."""
    cdef int m, count = 0
    for m in range(t.members):
        t.term[count], t.term_weight[count] = network_table(t, m), t.gap[m]
        count += t.gap[m] != 0
    hg_combine_columns(t.simd, count, t.term, t.term_weight, t.zeros, 0, t.members, out)


cdef void network_spread(
    Network* t, const double* first, int begin, int end, double* out
) noexcept nogil:
    """On these positions, `first` plus the effect of the members' `weight`."""
    cdef int m, count = 0
    for m in range(t.members):
        t.term[count], t.term_weight[count] = t.member_column[m], t.weight[m]
        count += t.weight[m] != 0
    hg_combine_columns(t.simd, count, t.term, t.term_weight, first, begin, end, out)
    t.upkeep += <int64_t>count * (end - begin)
    for m in range(t.members if begin == 0 else 0):
        out[t.position[t.member[m]]] = t.weight[m]


cdef void network_find_values(Network* t, int begin, int end) noexcept nogil:
    """The present basic values. Members are watched, so they lie before any `begin` but 0."""
    cdef int m, j
    for m in range(t.members):
        j = t.member[m]
        t.gap[m] = (t.resting[j] if t.in_base[j] else 0) - t.origin[t.position[j]]
    network_weigh_gaps(t, t.weight)
    network_spread(t, t.origin, begin, end, t.value)
    for m in range(t.members if begin == 0 else 0):
        j = t.member[m]
        if not t.in_base[j]:
            t.value[t.position[j]] += t.held[<size_t>j * t.stride]


cdef void network_find_direction(Network* t, int j, int begin, int end) noexcept nogil:
    """How the present basic values answer j's other value."""
    cdef const double* first = t.zeros
    cdef int m
    if t.place[j] >= 0:
        mcp_copy(t.weight, network_table(t, t.place[j]), t.members)
    else:
        first = network_column(t, j)
        for m in range(t.members):
            t.gap[m] = -first[t.position[t.member[m]]]
        network_weigh_gaps(t, t.weight)
    network_spread(t, first, begin, end, t.direction)


cdef void network_border(Network* t, int j, int flipped) noexcept nogil:
    """Give the tableau a row and a column for j, on the side that it has in the base.

    So have the members that came after the first `flipped`.
    """
    cdef int size = t.members, m, c, count = 0
    cdef int32_t* rows = t.list + t.n + 1
    cdef double total
    cdef double* entries
    network_watch(t, j)
    cdef const double* column = network_column(t, j)
    for m in range(size):
        t.gap[m] = -column[t.position[t.member[m]]] if m < flipped else 0
    network_weigh_gaps(t, network_table(t, size))
    for m in range(flipped, size):
        network_table(t, size)[m] += column[t.position[t.member[m]]]
    t.member[size], t.place[j], t.member_column[size], t.members = j, size, column, size + 1
    for m in range(flipped):
        rows[count], t.gap[count] = m, t.member_column[m][t.position[j]]
        count += t.gap[count] != 0
    for c in range(size + 1):
        entries = network_table(t, c)
        total = t.member_column[c][t.position[j]] if c >= flipped else 0
        for m in range(count):
            total += t.gap[m] * entries[rows[m]]
        entries[size] = total


cdef void network_exchange(Network* t, int c) noexcept nogil:
    """Jordan's exchange on the tableau's diagonal entry c."""
    cdef double* pivots = network_table(t, c)
    cdef double* entries
    cdef double reciprocal = 1 / pivots[c], factor
    cdef int m, other, size = t.members
    for other in range(size):
        entries = network_table(t, other)
        if other != c and entries[c] != 0:
            factor = entries[c] * reciprocal
            for m in range(size):
                entries[m] -= factor * pivots[m]
            entries[c] = -factor
    for m in range(size):
        pivots[m] *= reciprocal
    pivots[c] = reciprocal


cdef void network_dismiss(Network* t, int j) noexcept nogil:
    cdef int c = t.place[j], last = t.members - 1, m
    if c != last:
        mcp_copy(network_table(t, c), network_table(t, last), t.members)
        for m in range(last):
            network_table(t, m)[c] = network_table(t, m)[last]
    t.member[c], t.member_column[c] = t.member[last], t.member_column[last]
    t.place[t.member[c]] = c
    t.place[j], t.members = -1, last


cdef bint network_flip(Network* t, const int32_t* changed, int count) noexcept nogil:
    """Update the tableau for unknowns whose sides have gone from free to held, or back.

    False if it has no room for them or the new active set is singular: a new base is then due.
    """
    cdef int32_t* swapped = t.list + t.n + 1
    cdef double* units = t.weight
    cdef double* entries
    cdef double* others
    cdef int k, m, c, r, best, flipped = t.members, size = t.members
    for k in range(count):
        size += t.place[changed[k]] < 0
    if size > t.most_members:
        return False
    for k in range(count):
        if t.place[changed[k]] < 0:
            network_border(t, changed[k], flipped)
    for k in range(count):
        m = changed[k]
        units[k] = t.unit_f[m] if t.side[m] == MCP_FREE else t.unit_z[m]
    for k in range(count):
        c, best = t.place[changed[k]], k
        entries = network_table(t, c)
        for m in range(k + 1, count):
            if (fabs(entries[t.place[changed[m]]]) * units[best]
                    > fabs(entries[t.place[changed[best]]]) * units[m]):
                best = m
        r = swapped[k] = t.place[changed[best]]
        if not 0 < fabs(entries[r]) < INFINITY:
            return False
        units[best] = units[k]
        for m in range(size if r != c else 0):
            others = network_table(t, m)
            others[r], others[c] = others[c], others[r]
        network_exchange(t, c)
    for k in range(count - 1, -1, -1):
        entries, others = network_table(t, t.place[changed[k]]), network_table(t, swapped[k])
        for m in range(size if entries != others else 0):
            entries[m], others[m] = others[m], entries[m]
    for k in range(count):
        if (t.side[changed[k]] == MCP_FREE) == t.in_base[changed[k]]:
            network_dismiss(t, changed[k])
    return True
