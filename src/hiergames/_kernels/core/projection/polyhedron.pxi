# Projection on a polyhedron by a dual active-set method, after Goldfarb and Idnani.
#
# x is always the projection on the active constraints, with multipliers of the right sign. A
# violated constraint enters, and those whose multipliers would turn negative leave on the way.
# The distance only grows, so no active set recurs, and active normals stay independent, so zero
# and repeated rows do no harm. An active bound just removes its coordinate.


cdef inline double region_dot(int size, const double* a, const double* b) noexcept nogil:
    cdef double first = 0.0, second = 0.0, third = 0.0, fourth = 0.0
    cdef int j, whole = size - size % 4
    for j in range(0, whole, 4):
        first += a[j] * b[j]
        second += a[j + 1] * b[j + 1]
        third += a[j + 2] * b[j + 2]
        fourth += a[j + 3] * b[j + 3]
    for j in range(whole, size):
        first += a[j] * b[j]
    return (first + third) + (second + fourth)


cdef inline void region_add(int size, double factor, const double* a, double* out) noexcept nogil:
    cdef int j
    for j in range(size):
        out[j] += factor * a[j]


cdef inline double* region_triangle_row(const RegionWork* w, int i) noexcept nogil:
    return w.triangle + i * (i + 1) // 2


cdef double region_orthogonalise(
    const RegionPiece* p, const RegionWork* w, int count, double sign, const double* vector,
    double* rest, double* parts,
) noexcept nogil:
    """Split the free coordinates of sign * vector into `parts` along the first `count` basis
    rows and the `rest`, whose length is returned."""
    cdef double part, before, after
    cdef int i, j, _sweep
    for j in range(p.size):
        rest[j] = sign * vector[j] * <int>(w.side[p.rows + j] == 0)
    memset(parts, 0, count * sizeof(double))
    after = region_dot(p.size, rest, rest)
    # A sweep that removes most of the vector leaves rounding errors, which the next removes.
    for _sweep in range(3):
        for i in range(count):
            part = region_dot(p.size, w.basis + i * p.size, rest)
            region_add(p.size, -part, w.basis + i * p.size, rest)
            parts[i] += part
        before, after = after, region_dot(p.size, rest, rest)
        if after >= 0.1 * before:
            break
    return sqrt(after)


cdef void region_factor(const RegionPiece* p, RegionWork* w) noexcept nogil:
    cdef double* row
    cdef double* parts
    cdef double inverse
    cdef int i, j
    for i in range(w.factored, w.count):
        row, parts = w.basis + i * p.size, region_triangle_row(w, i)
        parts[i] = region_orthogonalise(
            p, w, i, w.side[w.active[i]], p.matrix + w.active[i] * p.size, row, parts
        )
        inverse = 1.0 / parts[i]
        for j in range(p.size):
            row[j] *= inverse
    w.factored = w.count


cdef void region_refine(const RegionPiece* p, RegionWork* w) noexcept nogil:
    """Put x back on the active rows, from which rounding moves it."""
    cdef double magnitude = 0.0
    cdef const double* parts
    cdef int i
    region_factor(p, w)
    for i in range(w.count):
        parts = region_triangle_row(w, i)
        w.small[i] = w.side[w.active[i]] * region_excess(p, w.active[i], w.x, &magnitude)
        if fabs(w.small[i]) <= 0.25 * REGION_ROUNDING * magnitude:
            w.small[i] = 0.0
        w.small[i] = (w.small[i] - region_dot(i, parts, w.small)) / parts[i]
    for i in range(w.count):
        region_add(p.size, -w.small[i], w.basis + i * p.size, w.x)


cdef inline double region_violation(
    const RegionPiece* p, const RegionWork* w, int c, int* side, double* magnitude
) noexcept nogil:
    """How far x is beyond constraint c, and on which side."""
    cdef double excess
    cdef int j = c - p.rows
    if j < 0:
        excess = region_excess(p, c, w.x, magnitude)
        side[0] = -1 if c < p.equalities and excess < 0.0 else 1
        return side[0] * excess
    magnitude[0] = 2.0 * fabs(w.x[j])
    side[0] = 1 if w.x[j] > p.upper[j] else -1
    return w.x[j] - p.upper[j] if side[0] == 1 else p.lower[j] - w.x[j]


cdef inline bint region_may_leave(const RegionPiece* p, int c) noexcept nogil:
    return c >= p.equalities and (c < p.rows or p.lower[c - p.rows] < p.upper[c - p.rows])


cdef double region_split(const RegionPiece* p, RegionWork* w) noexcept nogil:
    """Write `normal` as `share`s of the active normals plus a `direction` orthogonal to them.

    Returns the direction's length, or zero if it is only rounding.
    """
    cdef double* shares = w.share + p.rows
    cdef double length, weight = 0.0
    cdef const double* parts
    cdef int i, j, c
    region_factor(p, w)
    length = region_orthogonalise(p, w, w.count, 1.0, w.normal, w.direction, w.small)
    memcpy(shares, w.normal, p.size * sizeof(double))
    for i in range(w.count - 1, -1, -1):
        c, parts = w.active[i], region_triangle_row(w, i)
        w.share[c] = w.small[i] / parts[i]
        region_add(i, -w.share[c], parts, w.small)
        region_add(p.size, -w.share[c] * w.side[c], p.matrix + c * p.size, shares)
        weight += fabs(w.share[c]) * sqrt(region_dot(i + 1, parts, parts))
    for j in range(p.size):
        shares[j] *= w.side[p.rows + j]
    return length if length > 4.0 * REGION_ROUNDING * weight else 0.0


cdef bint region_is_implied(
    const RegionPiece* p, const RegionWork* w, double violation, double magnitude, double allowed
) noexcept nogil:
    """Whether a constraint that depends on the active ones is violated by rounding alone."""
    cdef double own = 0.0
    cdef int i, c
    for i in range(w.count):
        c = w.active[i]
        violation -= w.share[c] * w.side[c] * region_excess(p, c, w.x, &own)
        magnitude += fabs(w.share[c]) * own
    return violation <= allowed * magnitude


cdef int region_enter(const RegionPiece* p, RegionWork* w, int entering, int step) noexcept nogil:
    """Make a violated constraint active, or excuse it for this step if it is implied."""
    cdef int c, i, leaving, side = 0, j = entering - p.rows
    cdef double magnitude = 0.0, gained = 0.0, length, full, t
    cdef double violation = region_violation(p, w, entering, &side, &magnitude)
    memset(w.normal, 0, p.size * sizeof(double))
    if j < 0:
        region_add(p.size, side, p.matrix + entering * p.size, w.normal)
    else:
        w.normal[j] = side
    while True:
        length = region_split(p, w)
        if j < 0 and w.count == p.size:
            length = 0.0
        if gained == 0.0 and region_is_implied(
            p, w, violation, magnitude, REGION_ROUNDING * (16.0 if length == 0.0 else 0.25)
        ):
            w.excused[entering] = step
            return OK
        full = violation / length / length if length > 0.0 else INFINITY
        t, leaving = full, -1
        for c in range(p.rows + p.size):
            if (
                w.side[c] != 0 and w.share[c] > 0.0 and w.multiplier[c] < t * w.share[c]
                and region_may_leave(p, c)
            ):
                t, leaving = w.multiplier[c] / w.share[c], c
        if not t < INFINITY:
            return EMPTY_SET if length == 0.0 else NOT_FINITE
        if length > 0.0:
            region_add(p.size, -t, w.direction, w.x)
            violation = max(violation - t * length * length, 0.0)
        gained += t
        for c in range(p.rows + p.size):
            if w.side[c] != 0:
                w.multiplier[c] -= t * w.share[c]
                if w.multiplier[c] < 0.0 and region_may_leave(p, c):
                    w.multiplier[c] = 0.0
        if leaving < 0:
            break
        w.side[leaving] = 0
        if leaving >= p.rows:
            w.factored = 0
            continue
        w.factored = 0
        while w.active[w.factored] != leaving:
            w.factored += 1
        w.count -= 1
        for i in range(w.factored, w.count):
            w.active[i] = w.active[i + 1]
    w.side[entering], w.multiplier[entering] = side, gained
    if j < 0:
        w.active[w.count] = entering
        w.count += 1
    else:
        w.x[j] = p.upper[j] if side == 1 else p.lower[j]
        w.factored = 0
    region_refine(p, w)
    return OK


cdef int region_certify(const RegionPiece* p, RegionWork* w) noexcept nogil:
    """Recompute feasibility, complementarity and stationarity at x."""
    cdef double magnitude = 0.0, violation, force, reach = region_reach(p.size, w.x)
    cdef double distance = region_reach(p.size, w.given), total = reach + distance
    cdef double* balance = w.direction
    cdef int c, j, side = 0
    for j in range(p.size):
        w.x[j] = clip(w.x[j], p.lower[j], p.upper[j])
        force = w.side[p.rows + j] * w.multiplier[p.rows + j]
        balance[j] = w.x[j] - w.given[j] + force
    for c in range(p.rows):
        violation = region_violation(p, w, c, &side, &magnitude)
        if w.side[c] != 0:
            violation = fabs(violation)
            region_add(p.size, w.side[c] * w.multiplier[c], p.matrix + c * p.size, balance)
            total += fabs(w.multiplier[c])
        if not violation <= REGION_ACCEPTED * (magnitude + reach + REGION_ACCEPTED * distance):
            return NOT_SOLVED
    for j in range(p.size):
        if not fabs(balance[j]) <= 1e-7 * total:
            return NOT_SOLVED
    return OK


cdef int region_polyhedron(const RegionPiece* p, RegionWork* w) noexcept nogil:
    """Project `w.given` into `w.x`."""
    cdef int c, j, entering, status, step = 1, side = 0, constraints = p.rows + p.size
    cdef double worst, violation, magnitude = 0.0
    memset(w.side, 0, constraints * sizeof(int32_t))
    memset(w.excused, 0, constraints * sizeof(int32_t))
    w.count = w.factored = 0
    for j in range(p.size):
        w.x[j] = clip(w.given[j], p.lower[j], p.upper[j])
        w.multiplier[p.rows + j] = fabs(w.given[j] - w.x[j])
        if w.x[j] != w.given[j] or p.lower[j] == p.upper[j]:
            w.side[p.rows + j] = 1 if w.given[j] > w.x[j] else -1
    while step // 50 <= constraints:
        worst, entering = 0.0, -1
        for c in range(constraints):
            if w.side[c] == 0 and w.excused[c] != step:
                violation = region_violation(p, w, c, &side, &magnitude)
                if violation > worst and violation > REGION_ROUNDING * magnitude:
                    worst, entering = violation, c
        if entering < 0:
            return region_certify(p, w)
        status = region_enter(p, w, entering, step)
        if status != OK:
            return status
        step += <int>(w.excused[entering] != step)
    return NOT_SOLVED
