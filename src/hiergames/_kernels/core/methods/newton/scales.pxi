# The size of each variable, found from the game so that no method depends on its units.

cdef extern from * nogil:
    # A change by this share of the operator's size, or of its rate of growth, is a response.
    const double RESPONSE "0.3"


cdef enum:
    LOWEST_RUNG = -14  # Rungs are powers of ten.
    RUNGS = 30
    RUNGS_AT_ONCE = 3
    FEW_GROUPS = 12  # With more groups than this, all of a kind are probed together.
    GROUP_KINDS = 4
    MULTIPLIERS = 3  # The last kind.


cdef struct ScaleProbe:
    Host* host
    const Space* space  # Its `natural` is not read.
    Given origin
    Plan plan
    uint64_t keys[<int>SCRAMBLES]
    int rows
    Vector at_origin, points, values, previous, size, change, direction, own, found


cdef void scale_probe_setup(ScaleProbe* p, Arena* arena, size_t n) noexcept nogil:
    p.at_origin, p.previous = take_doubles(arena, SCRAMBLES * n), take_doubles(arena, SCRAMBLES * n)
    p.points = take_doubles(arena, RUNGS_AT_ONCE * n)
    p.values = take_doubles(arena, RUNGS_AT_ONCE * SCRAMBLES * n)
    p.size, p.change = take_doubles(arena, n), take_doubles(arena, n)
    p.direction, p.own = take_doubles(arena, n), take_doubles(arena, n)
    p.found = take_doubles(arena, n)


cdef double rung_length(int rung) noexcept nogil:
    cdef double power = 1
    for _ in range(max(rung + LOWEST_RUNG, -rung - LOWEST_RUNG)):
        power *= 10
    return power if rung + LOWEST_RUNG >= 0 else 1 / power


cdef Given scale_probe_rung(ScaleProbe* p, int rung) noexcept nogil:
    """The values so far along `direction`. Rungs must be asked for in order, from zero."""
    cdef size_t n = p.space.size, i
    cdef Request request = values_request(&p.plan, p.keys, p.host.traits.first_width, p.points, n)
    cdef double length
    cdef int k
    if rung % RUNGS_AT_ONCE == 0:
        for k in range(RUNGS_AT_ONCE):
            length = rung_length(rung + k)
            for i in range(n):
                p.points[k * n + i] = p.origin[i] + length * p.direction[i]
            space_clip(p.space, p.points + k * n)
        request.count = RUNGS_AT_ONCE
        p.rows = host_evaluate(p.host, &request, p.values)
    return p.values + rung % RUNGS_AT_ONCE * p.rows * n


cdef void scale_probe_changes(ScaleProbe* p, Given values, Given before, Vector out) noexcept nogil:
    """By group, the most that a replicate differs from `before`, or from zero."""
    cdef size_t n = p.space.size, i, k
    cdef int r
    vector_fill(out, 0, n)
    for r in range(p.rows):
        for i in range(n):
            k = r * n + i
            out[i] = larger(out[i], fabs(values[k] - (before[k] if before != NULL else 0)))
    space_largest(p.space, out, out)


cdef double scale_probe_climb(ScaleProbe* p, bint is_price) noexcept nogil:
    """Into `own`, the first rung at which each moving group responds. Returns that for the rest:
    the first at which any group does."""
    cdef size_t n = p.space.size, i
    cdef double other = 0, length
    cdef bint is_done
    cdef Given values
    cdef int rung
    vector_fill(p.own, 0, n)
    for rung in range(RUNGS):
        values = scale_probe_rung(p, rung)
        length = rung_length(rung)
        if not all_finite(values, p.rows * n):
            return length if rung else 0
        # Comparing neighbouring rungs keeps a jump at the origin from passing for a scale.
        scale_probe_changes(p, values, <Given>p.previous if rung else values, p.change)
        vector_copy(p.previous, values, p.rows * n)
        is_done = True
        for i in range(n):
            if p.change[i] > RESPONSE * p.size[i] > 0:
                other = other or length
                p.own[i] = p.own[i] or length
            is_done &= p.own[i] > 0 or p.direction[i] == 0
        if is_done or (other and (is_price or length >= 1e4 * other)):
            break
    return other


cdef void scale_probe_member(ScaleProbe* p, const int32_t* kinds, int member) noexcept nogil:
    """Of one group, or if there are many, of one kind."""
    cdef const Space* s = p.space
    cdef int kind = -1, g, i
    cdef double downhill, other
    vector_fill(p.direction, 0, s.size)
    for g in range(s.groups):
        if (g if s.groups <= FEW_GROUPS else kinds[g]) != member:
            continue
        kind = kinds[g]
        for i in range(s.starts[g], s.starts[g + 1]):
            downhill = -1 if column_mean(p.at_origin + i, p.rows, s.size) > 0 else 1
            if (p.origin[i] >= s.upper[i]) if downhill > 0 else (p.origin[i] <= s.lower[i]):
                downhill = -downhill
            p.direction[i] = downhill
    if kind >= 0:
        other = scale_probe_climb(p, kind == MULTIPLIERS)
        for i in range(s.size):
            if p.direction[i]:
                p.found[i] = p.own[i] or other


cdef void scale_probe_bend(ScaleProbe* p) noexcept nogil:
    """For a map that is zero at the origin, the first rung at which it leaves a power law."""
    cdef const Space* s = p.space
    cdef Vector growth = p.change, is_lawful = p.own
    cdef double sign, change
    cdef Given values
    cdef int rung, i
    vector_fill(p.found, INFINITY, s.size)
    for sign in (1.0, -1.0):
        for i in range(s.size):
            p.direction[i], is_lawful[i] = sign * (1 - 0.5 * i / max(s.size - 1, 1)), False
        for rung in range(RUNGS):
            values = scale_probe_rung(p, rung)
            for i in range(s.size):
                change = fabs(values[i] / p.previous[i] / growth[i] - 1) if rung >= 2 else NAN
                # Near the origin a map can be all rounding, so a law must hold before it is left.
                is_lawful[i] = is_lawful[i] or change < 1e-3
                if is_lawful[i] and change > RESPONSE and (
                        s.lower[i] <= p.origin[i] + rung_length(rung) * p.direction[i]
                        <= s.upper[i]):
                    p.found[i] = min(p.found[i], rung_length(rung))
                growth[i], p.previous[i] = values[i] / p.previous[i], values[i]
    for i in range(s.size):
        p.found[i] = p.found[i] if isfinite(p.found[i]) else 0
    space_largest(s, p.found, p.found)


cdef void scale_probe_settle(ScaleProbe* p, Vector natural) noexcept nogil:
    """Where the map gave no scale, the box or the origin does; and a box is never exceeded."""
    cdef const Space* s = p.space
    cdef double room, width, fallback
    cdef bint is_boxed
    cdef int g, i
    for g in range(s.groups):
        room, is_boxed = 0, True
        for i in range(s.starts[g], s.starts[g + 1]):
            width = s.upper[i] - s.lower[i]
            room, is_boxed = max(room, width if isfinite(width) else 0), is_boxed & isfinite(width)
        fallback = room or group_largest(s, g, p.origin) or 1
        for i in range(s.starts[g], s.starts[g + 1]):
            natural[i] = p.found[i] or fallback
            natural[i] = min(natural[i], fallback) if is_boxed else natural[i]


cdef void measure_scales(
    ScaleProbe* p, Host* host, const Space* space, const int32_t* kinds, Given origin,
    Vector natural,
) noexcept nogil:
    """`found` is left at zero where `natural` is only the box's width or a default."""
    cdef size_t n = space.size
    cdef int member
    p.host, p.space, p.origin = host, space, origin
    # Single draws, so that noise gives a scale to a game whose equilibrium is at the origin.
    plan_first(&p.plan)
    p.plan.points = 1
    host_draw_keys(host, &p.plan, p.keys)
    cdef Request request = values_request(&p.plan, p.keys, host.traits.first_width, origin, n)
    p.rows = host_evaluate(host, &request, p.at_origin)
    vector_fill(p.found, 0, n)
    if not any_nonzero(p.at_origin, p.rows * n):
        if not host.traits.sees_jumps:
            scale_probe_bend(p)
    elif all_finite(p.at_origin, p.rows * n):
        scale_probe_changes(p, p.at_origin, NULL, p.size)
        for member in range(space.groups if space.groups <= FEW_GROUPS else <int>GROUP_KINDS):
            if host.status == OK:
                scale_probe_member(p, kinds, member)
    scale_probe_settle(p, natural)
