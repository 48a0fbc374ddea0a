# VR-SPP's outer loop and its verdict, for a game or a callback.
#
# The residual is the largest entry of |x - project(x - F(x) / slope)| / size, plus three standard
# errors. A size is the largest magnitude in the entry's variable. A slope is measured at x, so no
# change of units or of parameters can make the residual small.

cdef enum:
    PROBE_DIRECTIONS = 4
    PROBE_SAMPLES = 256  # Under few draws the map may be a staircase, with no slope to measure.
    REPLICATES = 8
    SHORTEST_CHAIN = 32
    MOST_RETRIES = 6


# Where values of the map come from. `start` selects the stream that `oracle` then reads.
cdef struct Source:
    void (*start)(void* context, uint64_t key) noexcept nogil
    ChainOracle oracle
    int (*mean)(
        void* context, uint64_t key, int64_t samples, const double* x, double* out) noexcept nogil
    void* context


cdef struct Method:
    Source source
    Region* region
    int size, decisions
    double prox, step, offset, tolerance, max_samples, least_scale  # A step of 0 stands for prox.
    int64_t samples
    # A variable is a run of entries with one number. `floors` are the least sizes.
    const int32_t* variables
    const double* floors
    # A game has a tuned metric, which holds where its slopes were `tuned_slopes`; both are then
    # measured with sizes of at least `units`. For a callback these three are NULL.
    const double* tuned_metric
    const double* tuned_slopes
    const double* units
    double* metric
    double* sizes
    double* slopes
    double* value
    double* moved
    double* trial
    double* rows  # REPLICATES of them.


cdef void method_setup(Method* m, Arena* arena, Region* region, int size) noexcept nogil:
    cdef int i
    m.region, m.size, m.decisions = region, size, size
    m.prox, m.tolerance, m.max_samples = 1, 1e-3, 1 << 26
    m.metric, m.sizes = take_doubles(arena, size), take_doubles(arena, size)
    m.slopes, m.value = take_doubles(arena, size), take_doubles(arena, size)
    m.moved, m.trial = take_doubles(arena, size), take_doubles(arena, size)
    m.rows = take_doubles(arena, REPLICATES * <size_t>size)
    if not arena.failed:
        for i in range(size):
            m.metric[i] = 1


cdef int method_set(Method* m, int setting, double value) noexcept nogil:
    if not 0 <= value < INFINITY:
        return HG_BAD_ARGUMENT
    if setting == HG_PROX and value > 0:
        m.prox = value
    elif setting == HG_STEP and value > 0:
        m.step = value
    elif setting == HG_OFFSET:
        m.offset = value
    elif setting == HG_TOLERANCE and value < 1:
        m.tolerance = value
    elif setting == HG_MAX_SAMPLES and value >= 1:
        m.max_samples = min(value, 1e18)
    elif setting == HG_LEAST_SCALE:
        m.least_scale = value
    else:
        return HG_BAD_ARGUMENT
    return OK


cdef int method_chain(
    Method* m, uint64_t key, int64_t steps, double offset, const double* centre
) noexcept nogil:
    """One resolvent, into `moved`."""
    cdef ChainPlan plan
    cdef Watch never
    cdef int64_t done = 0
    memset(&plan, 0, sizeof(plan))
    memset(&never, 0, sizeof(never))
    plan.step, plan.offset, plan.prox = m.step if m.step else m.prox, offset, m.prox
    plan.metric, plan.centre, plan.decisions = m.metric, centre, m.size
    memcpy(m.moved, centre, m.size * sizeof(double))
    m.source.start(m.source.context, key)
    cdef int status = chain_run(m.source.oracle, m.source.context, m.region, &never, steps, &plan,
                                m.size, 0, &done, steps, m.moved, m.trial)
    m.samples += done + (status != OK)
    return status


cdef int method_mean(
    Method* m, uint64_t key, int64_t samples, const double* x, double* out
) noexcept nogil:
    cdef int status = m.source.mean(m.source.context, key, samples, x, out)
    m.samples += samples
    return NOT_FINITE if status == OK and not all_finite(out, m.size) else status


cdef void method_measure_sizes(
    Method* m, const double* x, const double* floors, double least
) noexcept nogil:
    cdef int first = 0, end, i
    cdef double largest
    while first < m.size:
        end, largest = first, least if first < m.decisions else 0
        while end < m.size and m.variables[end] == m.variables[first]:
            largest = max(largest, fabs(x[end]))
            end += 1
        for i in range(first, end):
            m.sizes[i] = max(largest, floors[i], 1e-100)
        first = end


cdef int method_measure_slopes(
    Method* m, const double* x, int64_t samples, bint least
) noexcept nogil:
    """Fill `value` with the map, and `slopes` with its response to moves of 2% on common draws.

    Of two opposite moves the `least` response ignores a jump on one side, and the greater a bound.
    """
    cdef double* response = m.rows
    cdef double* seen = m.rows + m.size
    cdef double reach = 0.02, share, change
    cdef int direction, side, sides, i, found = 0
    cdef int status = method_mean(m, 0, samples, x, m.value)
    if status != OK:
        return status
    memset(m.slopes, 0, m.size * sizeof(double))
    for direction in range(PROBE_DIRECTIONS):
        sides = 0
        for side in range(2):
            for i in range(m.size):
                share = (mix_key(direction, i) >> 11) / 9007199254740992.0
                share = share - 1 if share < 0.5 else share
                m.trial[i] = x[i] + (1 - 2 * side) * reach * share * m.sizes[i]
            status = region_project(m.region, m.trial)
            if status == OK:
                status = method_mean(m, 0, samples, m.trial, seen)
            if status == CALLBACK_FAILED:
                return status
            if status == OK:
                for i in range(m.size):
                    change = fabs(seen[i] - m.value[i])
                    if sides == 0 or (change < response[i]) == least:
                        response[i] = change
                sides += 1
        if sides:
            found += 1
            for i in range(m.size):
                m.slopes[i] += response[i]
    for i in range(m.size):
        m.slopes[i] /= max(found, 1) * reach * m.sizes[i]
    return OK


cdef void method_level_pieces(Method* m, double* values, bint least) noexcept nogil:
    """A Euclidean projection suits only weights that are constant on its piece."""
    cdef const RegionPiece* piece
    cdef double smallest, total
    cdef int p, j
    for p in range(m.region.piece_count):
        piece, smallest, total = m.region.pieces + p, INFINITY, 0
        for j in range(piece.size):
            smallest = min(smallest, values[piece.coordinates[j]])
            total += values[piece.coordinates[j]]
        for j in range(piece.size):
            values[piece.coordinates[j]] = smallest if least else total / piece.size


cdef int method_retune(Method* m, const double* x) noexcept nogil:
    """Make up for what new parameters, or a new point, have done to the game's slopes."""
    cdef double ratio
    cdef int i
    method_measure_sizes(m, x, m.units, 0)
    cdef int status = method_measure_slopes(m, x, PROBE_SAMPLES, False)
    if status != OK:
        return status
    for i in range(m.size):
        ratio = m.tuned_slopes[i] / m.slopes[i]
        if 0.5 <= ratio <= 2 or not 0 < ratio < INFINITY:
            ratio = 1
        elif ratio > 1:
            # Where the map is nearly flat, a step must not leave the neighbourhood measured.
            ratio = clip(m.sizes[i] / fabs(m.tuned_metric[i] * m.value[i]), 1, ratio)
        m.metric[i] = ratio * m.tuned_metric[i]
    method_level_pieces(m, m.metric, True)
    return OK


cdef int method_displace(Method* m, const double* x, double* value) noexcept nogil:
    """Replace a value of the map by the relative displacement that it asks of x."""
    cdef int i
    for i in range(m.size):
        value[i] = x[i] - value[i] / m.slopes[i]
    cdef int status = region_project(m.region, value)
    for i in range(m.size):
        value[i] = (value[i] - x[i]) / m.sizes[i]
    return status


cdef int method_residual(
    Method* m, uint64_t key, int64_t samples, const double* x, double* residual
) noexcept nogil:
    cdef double* row
    cdef double spread, bound
    cdef int i, r
    method_measure_sizes(m, x, m.floors, m.least_scale)
    cdef int status = method_measure_slopes(m, x, samples, True)
    memset(m.value, 0, m.size * sizeof(double))
    memset(m.trial, 0, m.size * sizeof(double))
    for r in range(REPLICATES):
        row = m.rows + <size_t>r * m.size
        if status == OK:
            status = method_mean(m, mix_key(key, r), samples, x, row)
        for i in range(m.size):
            m.value[i] += row[i] / REPLICATES
            m.trial[i] = max(m.trial[i], fabs(row[i]))
    if status != OK:
        return status
    for i in range(m.size):
        m.slopes[i] = max(m.slopes[i], 1e-6 * m.trial[i] / m.sizes[i], 1e-200)
    method_level_pieces(m, m.slopes, False)
    for r in range(REPLICATES + 1):
        status = method_displace(m, x, m.rows + <size_t>r * m.size if r < REPLICATES else m.value)
        if status != OK:
            return status
    if not all_finite(m.slopes, m.size):
        return NOT_FINITE
    residual[0] = 0
    for i in range(m.size):
        spread = 0
        for r in range(REPLICATES):
            bound = m.rows[<size_t>r * m.size + i] - m.value[i]
            spread += bound * bound
        bound = fabs(m.value[i]) + 3 * sqrt(spread / (REPLICATES * (REPLICATES - 1)))
        if isnan(bound):
            return NOT_FINITE
        residual[0] = max(residual[0], bound)
    return OK


cdef double method_advance(Method* m, double* x) noexcept nogil:
    """Accept the chain's end, and return how far the decisions moved relative to their sizes."""
    cdef double movement = 0
    cdef int i
    method_measure_sizes(m, m.moved, m.floors, m.least_scale)
    for i in range(m.decisions):
        movement = max(movement, fabs(m.moved[i] - x[i]) / m.sizes[i])
    memcpy(x, m.moved, m.size * sizeof(double))
    return movement


cdef int method_iterate(Method* m, uint64_t seed, double* x, double* residual) noexcept nogil:
    """x is feasible. A small residual can hide a large error in an ill-conditioned game, so the
    last resolvent, which sees further, must also have stayed close."""
    cdef bint is_game = m.tuned_metric != NULL, is_last = False, is_still
    cdef double steps = 0, left, offset = m.offset, travelled = INFINITY, movement, fresh
    cdef int status, retries = 0
    cdef uint64_t k = 0
    while not is_last:
        k += 2
        if is_game and travelled > 0.1:
            status, travelled = method_retune(m, x), 0
            if status != OK:
                return status
        left = max(m.max_samples - m.samples, 1)
        steps = max(1.5 * steps, <double>SHORTEST_CHAIN, min(4 * offset, left / 64))
        # A short last chain would undo the accuracy of the long one before it.
        is_last = 2.5 * steps > left
        steps = left if is_last else steps
        status = method_chain(m, mix_key(seed, k), <int64_t>steps, offset, x)
        if status != OK:
            # Steps tuned for other parameters may have left the game's domain.
            retries, offset = retries + 1, 4 * offset + 3
            if is_game and retries <= MOST_RETRIES and not is_last:
                continue
            return status
        movement = method_advance(m, x)
        travelled += movement
        is_still = movement <= 2 * m.tolerance
        if is_still or is_last:
            # Enough draws to meet an event as rare as the tolerance; Sobol ones go further.
            fresh = max(steps / (64 if is_game else REPLICATES), clip(1 / m.tolerance, 256, 4096))
            status = method_residual(m, mix_key(seed, k + 1), <int64_t>fresh, x, residual)
            if status != OK or (is_still and residual[0] <= m.tolerance):
                return status
    return HG_BUDGET


cdef int method_report(
    const Method* m, int status, double found, double* residual, int64_t* samples
) noexcept nogil:
    if residual != NULL:
        residual[0] = found if status == OK or status == HG_BUDGET else NAN
    if samples != NULL:
        samples[0] = 0 if m == NULL else m.samples
    return status
