# Projections with one multiplier: a box cut by a half-space, a hyperplane or a ball. The simplex
# is the first kind. Each reads `w.given` and writes `w.x`.


cdef inline double region_shortfall(
    const RegionWork* w, int size, double target, double t
) noexcept nogil:
    cdef int j
    for j in range(size):
        target -= clip(w.start[j] + t * w.rate[j], w.least[j], w.most[j])
    return target


cdef double region_root(RegionWork* w, int size, double target) noexcept nogil:
    """The least t >= 0 at which the sum of clip(start + t * rate, least, most) reaches `target`,
    or stops growing. Rates are nonnegative.

    The sum is piecewise linear. Newton steps, or else trials at breakpoints, shrink a bracket
    until it holds no breakpoint before the root, which is then exact.
    """
    cdef double low = 0.0, high = INFINITY, shortfall = region_shortfall(w, size, target, 0.0)
    cdef double slope, nearest, trial, enters, leaves, remaining
    cdef double* breaks = w.breaks
    cdef uint64_t scatter = 1
    cdef int j, step, inside
    for j in range(size):
        breaks[j] = breaks[size + j] = 0.0
        if w.rate[j] > 0.0:
            breaks[j] = (w.least[j] - w.start[j]) / w.rate[j]
            breaks[size + j] = (w.most[j] - w.start[j]) / w.rate[j]
    for step in range(2 * size + 16):
        if not shortfall > 0.0:
            break
        slope, nearest = 0.0, INFINITY
        for j in range(size):
            enters, leaves = breaks[j], breaks[size + j]
            slope += w.rate[j] * <int>((enters <= low) & (leaves > low))
            trial = enters if enters > low else leaves
            trial = trial if trial > low else INFINITY
            nearest = trial if trial < nearest else nearest
        trial = low + shortfall / slope if slope > 0.0 else INFINITY
        if trial <= nearest or nearest >= high:
            trial = min(trial, high)
            return trial if trial < INFINITY else low
        if step >= 12 or not trial < high:
            # A breakpoint at random from those in the bracket, by reservoir sampling.
            inside = 0
            for j in range(2 * size):
                if low < breaks[j] < high:
                    inside += 1
                    scatter = scatter * 6364136223846793005ULL + 1442695040888963407ULL
                    if (scatter >> 32) * <uint64_t>inside >> 32 == 0:
                        trial = breaks[j]
        remaining = region_shortfall(w, size, target, trial)
        if remaining >= 0.0:
            low, shortfall = trial, remaining
        else:
            high = trial
    return low


cdef bint region_cut_is_empty(const RegionPiece* p) noexcept nogil:
    cdef double sign, least, magnitude, term
    cdef int j, side
    for side in range(1 + p.equalities):
        sign = 1 - 2 * side
        least, magnitude = -sign * p.limit[0], fabs(p.limit[0])
        for j in range(p.size):
            if p.matrix[j] != 0.0:
                term = sign * p.matrix[j]
                term *= p.lower[j] if term > 0.0 else p.upper[j]
                least += term
                magnitude += fabs(term)
        if least > 0.01 * REGION_ACCEPTED * magnitude:
            return True
    return False


cdef int region_cut(const RegionPiece* p, RegionWork* w) noexcept nogil:
    """x = clip(given - t a) for the t that meets the row.

    From a distant point the subtraction cancels, so t is corrected from the unclipped result.
    """
    cdef const double* source = w.given
    cdef double excess, magnitude = 0.0, sign, a, t, accepted = 0.0
    cdef int j, attempt
    for j in range(p.size):
        w.x[j] = clip(source[j], p.lower[j], p.upper[j])
    for attempt in range(24):
        excess = region_excess(p, 0, w.x, &magnitude)
        if not isfinite(excess):
            return OK if p.limit[0] == INFINITY else NOT_FINITE
        if (fabs(excess) if p.equalities or attempt else excess) <= REGION_ROUNDING * magnitude:
            return OK
        if attempt == 1:
            accepted = REGION_ROUNDING * REGION_ROUNDING * region_reach(p.size, w.given)
        if attempt > 1 and fabs(excess) <= REGION_ACCEPTED * magnitude + accepted:
            return OK
        sign = 1.0 if excess > 0.0 else -1.0
        for j in range(p.size):
            a = -sign * p.matrix[j]
            w.start[j], w.rate[j] = a * source[j], a * a
            w.least[j] = min(a * p.lower[j], a * p.upper[j]) if a != 0.0 else 0.0
            w.most[j] = max(a * p.lower[j], a * p.upper[j]) if a != 0.0 else 0.0
        t = sign * region_root(w, p.size, -sign * p.limit[0])
        for j in range(p.size):
            w.direction[j] = source[j] - t * p.matrix[j]
            w.x[j] = clip(w.direction[j], p.lower[j], p.upper[j])
        source = w.direction
    return NOT_SOLVED


cdef inline bint region_outside_ball(const RegionPiece* p, const double* x) noexcept nogil:
    """Whether x is outside by more than its own rounding can explain."""
    cdef double total = 0.0, noise = 0.0, offset
    cdef int j
    for j in range(p.size):
        offset = x[j] - p.matrix[j]
        total += offset * offset
        noise += fabs(offset * x[j])
    return not total - REGION_ROUNDING * noise <= p.limit[0] * (1.0 + REGION_ACCEPTED)


cdef bint region_ball_is_empty(const RegionPiece* p, RegionWork* w) noexcept nogil:
    cdef int j
    for j in range(p.size):
        w.x[j] = clip(p.matrix[j], p.lower[j], p.upper[j])
    return region_outside_ball(p, w.x)


cdef int region_ball(const RegionPiece* p, RegionWork* w) noexcept nogil:
    """x = clip(centre + s d) with d along given - centre: |x - centre|^2 is piecewise linear
    in s^2."""
    cdef const double* centre = p.matrix
    cdef double* d = w.direction
    cdef double total = 0.0, reach, s, near, far
    cdef bint within_box = True
    cdef int j
    for j in range(p.size):
        w.x[j] = clip(w.given[j], p.lower[j], p.upper[j])
        total += (w.x[j] - centre[j]) * (w.x[j] - centre[j])
        d[j] = w.given[j] - centre[j]
    if total <= p.limit[0]:
        return OK
    reach, total = region_reach(p.size, d), 0.0
    if reach > 0.0:
        for j in range(p.size):
            d[j] /= reach
            total += d[j] * d[j]
        s = min(sqrt(p.limit[0] / total), reach)
        for j in range(p.size):
            w.x[j] = centre[j] + s * d[j]
            within_box &= (p.lower[j] <= w.x[j]) & (w.x[j] <= p.upper[j])
    if not within_box:
        for j in range(p.size):
            near = clip(centre[j], p.lower[j], p.upper[j]) - centre[j]
            far = clip(INFINITY if d[j] > 0.0 else -INFINITY, p.lower[j], p.upper[j]) - centre[j]
            w.start[j], w.rate[j], w.least[j] = 0.0, d[j] * d[j], near * near
            w.most[j] = far * far if far * d[j] > 0.0 else near * near
        s = min(sqrt(region_root(w, p.size, p.limit[0])), reach)
        for j in range(p.size):
            w.x[j] = clip(centre[j] + s * d[j], p.lower[j], p.upper[j])
    return NOT_SOLVED if region_outside_ball(p, w.x) else OK
