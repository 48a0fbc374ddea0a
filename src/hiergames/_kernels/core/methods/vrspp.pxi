# VR-SPP's outer loop: when to tune, how long each chain is and on what batch, when to try again
# with shorter steps, and when the budget is spent.
#
# It is a state machine, so that Python can answer it through its checkpoints and the C library
# directly. Each call of `vrspp_next` asks for one thing:
#
#     PLAN    Fill `settings` for iteration `counter`. If `retune`, first measure the game at
#             `point`, and fill `units`.
#     CHAIN   Run `steps` steps on `batch` draws from `point`, with this `offset`. Fill `moved` and,
#             if the batch is chosen, `strides`. Or set `has_failed`.
#     JUDGE   `point` is the next iterate, and `moved` the one before. Stop if it is good enough.
#     SPENT   The budget is, and the run is over.
#     FAILED  The last chain's failure stands, and the run is over.

# Mirrored by `Request` in _solvers/proximal/vrspp.py.
cdef enum:
    VRSPP_START, VRSPP_PLAN, VRSPP_CHAIN, VRSPP_JUDGE, VRSPP_SPENT, VRSPP_FAILED


cdef extern from *:
    """
    #define VRSPP_GROWTH 1.5
    #define VRSPP_SHORTEST_CHAIN 32.0
    #define VRSPP_OFFSETS 4.0
    #define VRSPP_FEWEST_CHAINS 64.0
    #define VRSPP_TUNING_REACH 0.1
    #define VRSPP_TUNING_LIFE 4.0
    #define VRSPP_MOST_RETRIES 6
    #define VRSPP_MOST_SAMPLES 1e18
    """
    const double VRSPP_GROWTH  # Of the samples, from one chain to the next.
    const double VRSPP_SHORTEST_CHAIN
    const double VRSPP_OFFSETS  # A chain this many times its offset forgets 90% of its start.
    const double VRSPP_FEWEST_CHAINS  # A long offset must leave the budget for about so many.
    const double VRSPP_TUNING_REACH  # In units, how far the measured slopes are trusted.
    # Slopes measured across a threshold's kink give steps too short ever to get far from it. So
    # they are also measured again when the chains have grown by this factor.
    const double VRSPP_TUNING_LIFE
    const int VRSPP_MOST_RETRIES  # Each shortens the first steps four times.
    const double VRSPP_MOST_SAMPLES  # Of a chain, so that counts fit in 64 bits.


# For an iteration and the next. Steps of zero are left to the loop. So is a batch of zero, and
# then the steps must be too.
cdef struct VrsppSettings:
    double offset, steps, next_steps, batch, next_batch


cdef struct Vrspp:
    int size, request
    bint may_retry  # The steps are ours, so one that leaves the game's domain may be shortened.
    bint has_thresholds
    double* point
    double* moved
    double* strides
    double* units
    double* tuned_at
    VrsppSettings settings
    int64_t counter, steps, batch
    double offset
    bint retune, has_failed, is_last, is_rattling
    int retries
    double tuned_after  # The samples of the chain before the latest tuning.


cdef void vrspp_setup(Vrspp* v, Arena* arena, int size) noexcept nogil:
    memset(v, 0, sizeof(Vrspp))
    v.size = size
    v.point, v.moved = take_doubles(arena, size), take_doubles(arena, size)
    v.strides, v.units = take_doubles(arena, size), take_doubles(arena, size)
    v.tuned_at = take_doubles(arena, size)


cdef void vrspp_start(Vrspp* v, const double* point) noexcept nogil:
    memcpy(v.point, point, v.size * sizeof(double))
    v.request, v.counter, v.steps, v.batch, v.retries = VRSPP_START, 0, 0, 1, 0
    v.has_failed = v.is_last = v.is_rattling = False


cdef int vrspp_next(Vrspp* v, double left) noexcept nogil:
    """Take the answer to the last request, and make another. `left` is the budget, in samples."""
    if v.request == VRSPP_PLAN:
        v.request = vrspp_size_chain(v, left)
    elif v.request == VRSPP_CHAIN and not v.has_failed:
        v.request = vrspp_accept(v)
    elif v.request == VRSPP_CHAIN:
        v.retries, v.has_failed, v.is_last = v.retries + 1, False, False
        v.request = VRSPP_FAILED
        if v.may_retry and v.retries <= VRSPP_MOST_RETRIES:
            v.request = vrspp_open_iteration(v, left)
    elif v.request == VRSPP_START or v.request == VRSPP_JUDGE:
        v.request = vrspp_open_iteration(v, left)
    return v.request


cdef int vrspp_open_iteration(Vrspp* v, double left) noexcept nogil:
    cdef double samples = <double>v.steps * v.batch
    cdef int i
    if v.is_last or left < 1:
        return VRSPP_SPENT
    v.counter += 1
    v.retune = v.counter == 1 or (v.has_thresholds and samples > VRSPP_TUNING_LIFE * v.tuned_after)
    for i in range(v.size):
        v.retune |= fabs(v.point[i] - v.tuned_at[i]) > VRSPP_TUNING_REACH * v.units[i]
    if v.retune:
        memcpy(v.tuned_at, v.point, v.size * sizeof(double))
        v.tuned_after = samples
    return VRSPP_PLAN


cdef int vrspp_size_chain(Vrspp* v, double left) noexcept nogil:
    cdef const VrsppSettings* given = &v.settings
    cdef double steps = given.steps, batch = given.batch, fewest, samples, following
    if left < 1:
        return VRSPP_SPENT
    left, v.offset = min(left, VRSPP_MOST_SAMPLES), given.offset
    if v.retries:
        v.offset = (given.offset + 1) * (1 << 2 * v.retries) - 1
    fewest = min(VRSPP_OFFSETS * v.offset, left / (VRSPP_FEWEST_CHAINS * max(batch, 1.0)))
    fewest = max(fewest, VRSPP_SHORTEST_CHAIN)
    if batch == 0:
        samples = max(VRSPP_GROWTH * v.steps * v.batch, fewest)
        batch = chain_next_batch(v.batch, min(samples, left) / fewest, v.is_rattling)
        steps, following = samples / batch, VRSPP_GROWTH * samples
    elif steps == 0:
        steps = max(VRSPP_GROWTH * v.steps, fewest)
        following = VRSPP_GROWTH * steps * given.next_batch
    else:
        following = given.next_steps * given.next_batch
    # A short last chain would undo the accuracy of the long one before it.
    v.is_last = steps * batch + following > left
    v.batch = <int64_t>min(batch, left)
    v.steps = <int64_t>max(left / v.batch if v.is_last else steps, 1.0)
    return VRSPP_CHAIN


cdef int vrspp_accept(Vrspp* v) noexcept nogil:
    cdef int i
    if v.settings.batch == 0:
        v.is_rattling = chain_is_rattling(v.size, v.strides, v.point, v.moved, v.units)
    for i in range(v.size):
        v.point[i], v.moved[i] = v.moved[i], v.point[i]
    return VRSPP_JUDGE
