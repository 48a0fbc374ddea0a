# The library's answers to VR-SPP's outer loop, for a game or a callback: tuning, chains, verdict.
#
# The residual is the largest entry of |x - project(x - F(x) / slope)| / size, plus three standard
# errors, plus for a game what rare events may add. A size is the largest magnitude in the entry's
# variable. A slope is measured at x, so no change of units or of parameters can make it small.

cdef enum:
    PROBE_DIRECTIONS = 4
    PROBE_SAMPLES = 256  # Under few draws the map may be a staircase, with no slope to measure.
    REPLICATES = 8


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
    RareEvents* rare  # NULL for a callback, whose draws are its own.
    Vrspp loop
    ChainPlan plan
    int size, decisions
    bint chooses_batch  # For a game, until the caller sets the steps.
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
    double* mean
    double* trial
    double* rows  # REPLICATES of them.


cdef void method_setup(Method* m, Arena* arena, Region* region, int size) noexcept nogil:
    cdef int i
    m.region, m.size, m.decisions = region, size, size
    m.prox, m.tolerance, m.max_samples = 1, 1e-3, 1 << 26
    m.metric, m.sizes = take_doubles(arena, size), take_doubles(arena, size)
    m.slopes, m.value = take_doubles(arena, size), take_doubles(arena, size)
    m.mean, m.trial = take_doubles(arena, size), take_doubles(arena, size)
    m.plan.metric = m.metric
    chain_setup(&m.plan, arena, size)
    vrspp_setup(&m.loop, arena, size)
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
    if setting == HG_PROX or setting == HG_STEP or setting == HG_OFFSET:
        m.chooses_batch = False
    return OK


cdef int method_chain(
    Method* m, uint64_t key, int64_t steps, int64_t batch, double offset, const double* centre
) noexcept nogil:
    """One resolvent, into `loop.moved`."""
    cdef ChainPlan* plan = &m.plan
    cdef ChainClock clock = ChainClock(0, 0)
    cdef Watch never
    memset(&never, 0, sizeof(never))
    plan.step, plan.offset, plan.prox = m.step if m.step else m.prox, offset, m.prox
    plan.batch, plan.centre = batch, centre
    plan.strides = m.loop.strides if m.chooses_batch else NULL
    chain_confine(plan, m.region)
    memcpy(m.loop.moved, centre, m.size * sizeof(double))
    m.source.start(m.source.context, key)
    cdef int status = chain_run(m.source.oracle, m.source.context, m.region, &never, steps, plan,
                                &clock, steps, m.loop.moved, m.trial)
    m.samples += clock.sample + (batch if status != OK else 0)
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


cdef int method_sampled_residual(
    Method* m, uint64_t key, int64_t samples, const double* x, int64_t* seen
) noexcept nogil:
    """Fill `value` with each entry's residual and `mean` with the map, from `seen` draws."""
    cdef double* row
    cdef double spread, gap
    cdef int64_t count
    cdef int i, r
    method_measure_sizes(m, x, m.floors, m.least_scale)
    cdef int status = method_measure_slopes(m, x, samples, True)
    memset(m.value, 0, m.size * sizeof(double))
    memset(m.trial, 0, m.size * sizeof(double))
    seen[0] = 0
    for r in range(REPLICATES):
        # Sobol replicates of one length would often put equally many points past a step, and agree.
        row, count = m.rows + <size_t>r * m.size, samples + r * (samples // REPLICATES)
        if status == OK:
            status = method_mean(m, mix_key(key, r), count, x, row)
        seen[0] += count
        for i in range(m.size):
            m.value[i] += row[i] / REPLICATES
            m.trial[i] = max(m.trial[i], fabs(row[i]))
    if status != OK:
        return status
    memcpy(m.mean, m.value, m.size * sizeof(double))
    for i in range(m.size):
        m.slopes[i] = max(m.slopes[i], 1e-6 * m.trial[i] / m.sizes[i], 1e-200)
    method_level_pieces(m, m.slopes, False)
    for r in range(REPLICATES + 1):
        status = method_displace(m, x, m.rows + <size_t>r * m.size if r < REPLICATES else m.value)
        if status != OK:
            return status
    for i in range(m.size):
        spread = 0
        for r in range(REPLICATES):
            gap = m.rows[<size_t>r * m.size + i] - m.value[i]
            spread += gap * gap
        m.value[i] = fabs(m.value[i]) + 3 * sqrt(spread / (REPLICATES * (REPLICATES - 1)))
        if isnan(m.value[i]):
            return NOT_FINITE
    return OK if all_finite(m.slopes, m.size) else NOT_FINITE


cdef int method_add_rare_events(
    Method* m, uint64_t key, int64_t seen, const double* x
) noexcept nogil:
    """Add to `value` how much further they could displace each entry, as far as its bounds let."""
    cdef double* missed = m.trial
    cdef double lower, upper, aim, reach, held
    cdef int i, status = rare_events_bound(m.rare, key, seen, x, m.mean, missed)
    if status != OK:
        return status
    m.samples += m.rare.samples
    for i in range(m.size):
        lower, upper = m.region.loose_lower[i], m.region.loose_upper[i]
        aim, reach = x[i] - m.mean[i] / m.slopes[i], missed[i] / m.slopes[i]
        held = clip(aim, lower, upper)
        reach = max(clip(aim + reach, lower, upper) - held, held - clip(aim - reach, lower, upper))
        m.value[i] += INFINITY if isnan(reach) else reach / m.sizes[i]
    return OK


cdef double method_largest(const Method* m) noexcept nogil:
    cdef double largest = 0
    cdef int i
    for i in range(m.size):
        largest = max(largest, m.value[i])
    return largest


cdef int method_residual(Method* m, uint64_t key, double* residual) noexcept nogil:
    """At the loop's point. Its dearer parts wait until they could decide the verdict."""
    cdef const Vrspp* v = &m.loop
    # A share of the last chain's draws, and enough to meet an event as rare as the tolerance.
    cdef double share = <double>v.steps * v.batch / (2 * REPLICATES if m.rare else REPLICATES)
    cdef int64_t seen = 0, samples = <int64_t>max(share, clip(1 / m.tolerance, 256, 4096))
    cdef int status = method_sampled_residual(m, key, samples, v.point, &seen)
    if status == OK and m.rare and samples < m.rare.rows and method_largest(m) <= m.tolerance:
        status = method_sampled_residual(m, key, m.rare.rows, v.point, &seen)
    if status == OK and m.rare and method_largest(m) <= m.tolerance:
        status = method_add_rare_events(m, key, seen, v.point)
    residual[0] = method_largest(m)
    return status


cdef bint method_is_still(Method* m) noexcept nogil:
    """A small residual can hide a large error in an ill-conditioned game, so the last resolvent,
    which sees further, must also have stayed close."""
    cdef int i
    method_measure_sizes(m, m.loop.point, m.floors, m.least_scale)
    for i in range(m.decisions):
        if fabs(m.loop.point[i] - m.loop.moved[i]) > 2 * m.tolerance * m.sizes[i]:
            return False
    return True


cdef int method_plan(Method* m) noexcept nogil:
    cdef Vrspp* v = &m.loop
    cdef double batch = 0 if m.chooses_batch else 1
    cdef int status = OK
    v.settings = VrsppSettings(m.offset, 0, 0, batch, batch)
    if v.retune and m.tuned_metric != NULL:
        status = method_retune(m, v.point)
        memcpy(v.units, m.sizes, m.size * sizeof(double))
    return status


cdef int method_iterate(Method* m, uint64_t seed, double* x, double* residual) noexcept nogil:
    """x is feasible, and is left at the last good iterate."""
    cdef Vrspp* v = &m.loop
    cdef int request, status = OK
    cdef bint is_still
    vrspp_start(v, x)
    while True:
        # However small the budget, the loop ends with a chain, and so with a verdict.
        request = vrspp_next(v, max(m.max_samples - m.samples, 1))
        if request == VRSPP_PLAN:
            status = method_plan(m)
        elif request == VRSPP_CHAIN:
            status = method_chain(
                m, mix_key(seed, 2 * v.counter), v.steps, v.batch, v.offset, v.point)
            v.has_failed = status != OK
            continue
        elif request == VRSPP_JUDGE:
            memcpy(x, v.point, m.size * sizeof(double))
            is_still = method_is_still(m)
            if is_still or v.is_last:
                status = method_residual(m, mix_key(seed, 2 * v.counter + 1), residual)
                if is_still and status == OK and residual[0] <= m.tolerance:
                    return OK
        else:
            return HG_BUDGET if request == VRSPP_SPENT else status
        if status != OK:
            return status


cdef int method_report(
    const Method* m, int status, double found, double* residual, int64_t* samples
) noexcept nogil:
    if residual != NULL:
        residual[0] = found if status == OK or status == HG_BUDGET else NAN
    if samples != NULL:
        samples[0] = 0 if m == NULL else m.samples
    return status
