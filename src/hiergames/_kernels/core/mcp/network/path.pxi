# Parametric principal pivoting (Cottle, Pang and Stone, The Linear Complementarity Problem, 4.5).
#
# The data move along a line, from some for which the present active set is strictly right to the
# scenario's own. Where a basic value meets its limit, that unknown changes sides: alone if it has
# curvature, and otherwise in exchange for the first that its move pushes to a limit. On a linear
# program this is Dantzig's self-dual simplex method, so costs and loads may both have changed.


cdef enum:
    NETWORK_TERMS_PER_FACTOR_ENTRY = 200  # Summed over columns in the time of factoring one.
    NETWORK_COLUMNS_PER_PASS = 4  # Found alone in the time of a pass abreast, and one to spare.


cdef inline bint network_needs_base(const Network* t) noexcept nogil:
    """Whether a long path has spent as much on its members as new factors would cost."""
    cdef const hg_factors* f = &t.factors
    cdef int64_t entries = <int64_t>f.rank + f.lower_start[f.rank] + f.upper_start[f.rank]
    return t.upkeep > NETWORK_TERMS_PER_FACTOR_ENTRY * (entries + t.order)


cdef inline double network_inside(Network* t, int p) noexcept nogil:
    """Where a path starts for the basic value at p. A hash of the unknown breaks ties."""
    cdef double scatter = 1 + (<uint32_t>t.unknown[p] * 2654435761U >> 8) / 67108864.0
    cdef double value = t.value[p], low = t.low[p], high = t.high[p], depth = t.unit[p]
    # The same depth for all that are outside has the worst of them mended first.
    if low <= value <= high:
        depth *= NETWORK_SHIFT
    depth = scatter * mcp_min(depth, 0.375 * (high - low))
    return clip(value, low + depth, high - depth)


cdef int network_advance(Network* t) noexcept nogil:
    """Move `now` toward `value` until a limit is met, and return its position; -1 if none is."""
    cdef int p, first = -1
    cdef double share, least = INFINITY, value
    cdef double* now = t.now
    cdef const double* values = t.value
    for p in range(t.watched):
        value = values[p]
        if value < t.low[p] or value > t.high[p]:
            share = 0
            if t.low[p] < now[p] if value < t.low[p] else now[p] < t.high[p]:
                share = (now[p] - clip(value, t.low[p], t.high[p])) / (now[p] - value)
            if share < least:
                least, first = share, p
    for p in range(t.watched if first >= 0 else 0):
        now[p] += least * (values[p] - now[p])
    return first


cdef int network_blocker(
    Network* t, int driven, double sign, double unit, int begin, int end, double* length
) noexcept nogil:
    """The unknown that a move along sign * `direction` brings to a limit within `length`, or -1."""
    cdef int p, found = -1
    cdef double rate, room, least = length[0], noise = NETWORK_CANCELLED / unit
    for p in range(begin, end):
        rate = sign * t.direction[p]
        room = t.high[p] - t.now[p] if rate > 0 else t.now[p] - t.low[p]
        rate = fabs(rate)
        # The order of the unwatched depends on history, and so must not decide a tie. Hence the
        # factor 2 in this test, which only saves divisions.
        if room <= 2 * least * rate and rate > noise * t.unit[p] and t.unknown[p] != driven:
            room = mcp_max(room, 0) / rate
            if room < least or (room == least and t.unknown[p] < found):
                least, found = room, t.unknown[p]
    length[0] = least
    return found


cdef int network_unwatched_blocker(
    Network* t, int driven, double sign, double unit, double* length
) noexcept nogil:
    cdef int p, j
    network_find_values(t, t.watched, t.n)
    network_find_direction(t, driven, t.watched, t.n)
    for p in range(t.watched, t.n):
        t.now[p] = network_inside(t, p)
    j = network_blocker(t, driven, sign, unit, t.watched, t.n, length)
    if j >= 0:
        network_watch(t, j)
    return j


cdef void network_set_side(Network* t, int j, int side, double basic) noexcept nogil:
    t.side[j], t.now[t.position[j]] = side, basic
    network_set_limits(t, j)
    if not t.has_moved[j]:
        t.has_moved[j], t.moved[t.moves] = True, j
        t.moves += 1


cdef inline void network_turn(Network* t, int j, bint is_low, double move) noexcept nogil:
    """Free j, or hold it on the bound that it has met. Its other value has made this move."""
    if t.side[j] == MCP_FREE:
        network_set_side(t, j, MCP_LOWER if is_low else MCP_UPPER, move)
    else:
        network_set_side(t, j, MCP_FREE, t.resting[j] + move)


cdef int network_renew(Mcp* s) noexcept nogil:
    """A new base for the scenario in hand. SINGULAR if that has changed the active set."""
    cdef Network* t = s.network
    cdef int j, status = network_rebase(t)
    if status == NOT_SOLVED:
        return status
    for j in range(t.n if status == SINGULAR else 0):
        network_set_limits(t, j)
    network_find_origin(t)
    return INTERRUPTED if mcp_interrupted(s) else status


cdef int network_pivot(Mcp* s, int j, double sign, double reach) noexcept nogil:
    """Change the side of j, whose basic value must rise if `sign` is 1 and fall if it is -1.

    NO_SOLUTION if j has no curvature and nothing stops it within `reach` of its units.
    """
    cdef Network* t = s.network
    cdef bint is_free = t.side[j] == MCP_FREE
    cdef int p = t.position[j], count = 1, other = -1, k
    cdef double unit = t.unit_f[j] if is_free else t.unit_z[j]
    cdef double curvature, entry = 1, length = reach * unit, own = INFINITY
    cdef int32_t changed[2]
    network_find_direction(t, j, 0, t.watched)
    curvature = t.direction[p] * unit / t.unit[p]
    if not curvature > -NETWORK_FLAT:
        return NOT_SOLVED
    if curvature < NETWORK_FLAT:
        if not is_free:
            own = t.upper[j] - t.resting[j] if sign > 0 else t.resting[j] - t.lower[j]
        if own < length:
            length, other = own, j
        k = network_blocker(t, j, sign, unit, 0, t.watched, &length)
        if k < 0 and other < 0:
            k = network_unwatched_blocker(t, j, sign, unit, &length)
        if k >= 0:
            other, entry = k, fabs(t.direction[t.position[k]]) * unit / t.unit[t.position[k]]
        if curvature <= NETWORK_ROUNDING and other < 0:
            return NO_SOLUTION
        if curvature > NETWORK_ROUNDING and (
            curvature > NETWORK_FLAT * entry
            or t.direction[p] * length > fabs(t.value[p] - t.now[p])
        ):
            other = -1
    for k in range(t.watched if other >= 0 else 0):
        t.now[k] += sign * length * t.direction[k]
    changed[0], changed[1] = j, other
    if other == j:
        count = 0
        network_set_side(t, j, MCP_UPPER if sign > 0 else MCP_LOWER, 0)
    else:
        network_turn(t, j, sign > 0, sign * length if other >= 0 else 0)
        if other >= 0:
            count = 2
            network_turn(t, other, sign * t.direction[t.position[other]] < 0, 0)
    if network_needs_base(t) or not network_flip(t, changed, count):
        return network_renew(s)
    for k in range(max(count, 1)):
        network_move_origin(t, changed[k])
    return OK


cdef void network_begin_path(Network* t) noexcept nogil:
    cdef int p
    for p in range(t.watched):
        t.now[p] = network_inside(t, p)


cdef void network_keep_ray(Mcp* s, int j, double sign) noexcept nogil:
    """Into s.step, the move of z along which `network_pivot` found no end."""
    cdef Network* t = s.network
    cdef int i
    for i in range(t.n):
        s.step[i] = sign * t.direction[t.position[i]] if t.side[i] == MCP_FREE else 0
    s.step[j] = 0 if t.side[j] == MCP_FREE else sign


cdef void network_look_ahead(Network* t) noexcept nogil:
    """Find the columns of the next few unknowns that the path would meet, if it ran straight on.

    Under a nonlinear map a base is soon replaced, so few columns are ever found in the cache.
    """
    cdef int32_t unknowns[ABREAST + 1]
    cdef double shares[ABREAST + 1]
    cdef double value, share
    cdef int p, k, count = 0
    for p in range(t.watched):
        value = t.value[p]
        if (value < t.low[p] or value > t.high[p]) and t.slot[t.unknown[p]] < 0:
            share, k = (t.now[p] - clip(value, t.low[p], t.high[p])) / (t.now[p] - value), count
            while k > 0 and shares[k - 1] > share:
                unknowns[k], shares[k] = unknowns[k - 1], shares[k - 1]
                k -= 1
            unknowns[k], shares[k], count = t.unknown[p], share, min(count + 1, <int>ABREAST)
    if count >= NETWORK_COLUMNS_PER_PASS and t.members + count < t.slots:
        network_find_columns(t, unknowns, count)


cdef int network_follow_path(Mcp* s, int64_t* pivots_left) noexcept nogil:
    """Pivot until no watched value is outside its limits."""
    cdef Network* t = s.network
    cdef int p, j, status
    cdef double sign
    network_begin_path(t)
    while True:
        p = network_advance(t)
        if p < 0:
            return OK
        pivots_left[0] -= 1
        t.pivots += 1
        if pivots_left[0] < 0:
            return NOT_SOLVED
        j, sign = t.unknown[p], 1 if t.value[p] < t.low[p] else -1
        if t.is_curved and t.slot[j] < 0:
            network_look_ahead(t)
        status = network_pivot(s, j, sign, NETWORK_RUNAWAY)
        if status == NO_SOLUTION:
            t.stuck, t.shortfall = j, fabs(t.value[p] - clip(t.value[p], t.low[p], t.high[p]))
            if t.shortfall > NETWORK_CANCELLED * t.unit[p]:
                network_keep_ray(s, j, sign)
                return status
            # A miss this small may be rounding, and is left to the closing check.
            t.low[p], t.high[p], t.has_excused = -INFINITY, INFINITY, True
        elif status != OK and status != SINGULAR:
            return status
        network_find_values(t, 0, t.watched)
        if status == SINGULAR:
            network_begin_path(t)


cdef int network_unpark(Mcp* s) noexcept nogil:
    """Slide parked unknowns to a vertex, so that the linearised solution can follow the data.

    Those that nothing stops nearby are redundant, and stay.
    """
    cdef Network* t = s.network
    cdef int j, status = OK
    t.has_new_parked = False
    for j in range(t.n):
        if t.side[j] == NETWORK_PARKED:
            network_watch(t, j)
            network_find_values(t, 0, t.watched)
            network_begin_path(t)
            status = network_pivot(s, j, 1, sqrt(NETWORK_RUNAWAY))
            if status == NO_SOLUTION:
                status = network_pivot(s, j, -1, sqrt(NETWORK_RUNAWAY))
            if status == NOT_SOLVED or status == INTERRUPTED:
                return status
    t.has_new_parked = False
    return OK


cdef int network_settle(Mcp* s) noexcept nogil:
    """From `origin`, an active set whose `value` is within all limits.

    Each round solves the problem of the watched unknowns, and then watches any others that it has
    pushed outside. The watched only grow, so the rounds end.
    """
    cdef Network* t = s.network
    cdef int64_t pivots_left = 100 + 10 * <int64_t>t.n
    cdef int j, p, status = OK
    t.upkeep = 0
    while status == OK:
        network_find_values(t, 0, t.watched)
        if hg_count_outside(t.simd, t.value, t.low, t.high, 0, t.watched):
            status = network_follow_path(s, &pivots_left)
            if status != OK:
                break
        network_find_values(t, t.watched, t.n)
        if hg_count_outside(t.simd, t.value, t.low, t.high, t.watched, t.n):
            for j in range(t.n):
                p = t.position[j]
                if t.value[p] < t.low[p] or t.value[p] > t.high[p]:
                    network_watch(t, j)
        elif t.has_new_parked and pivots_left > 0:
            pivots_left -= t.n
            status = network_unpark(s)
        else:
            break
    return status


cdef bint network_read(Network* t, int stride, double* z, int32_t* holds) noexcept nogil:
    """Write z, inside its box and rid of rounding about zero. False if it has run away."""
    cdef int j
    cdef double x
    cdef bint is_near = True
    for j in range(t.n):
        if t.side[j] == MCP_FREE:
            x = t.value[t.position[j]]
            is_near &= fabs(x) <= NETWORK_RUNAWAY * t.unit_z[j]
            x = clip(0 if fabs(x) <= NETWORK_ROUNDING * t.unit_z[j] else x, t.lower[j], t.upper[j])
        else:
            x = t.resting[j]
        z[<size_t>j * stride], holds[<size_t>j * stride] = x, t.holds[j]
    return is_near
