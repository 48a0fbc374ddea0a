# What the default method does next: a pure function of where it stands and of its errors.

# Mirrored by `Kind` in _solvers/newton/controller.py.
cdef enum:
    GROW, REPEAT, NARROW, SWITCH, PROBE, RETURN, CONFIRM, STOP


cdef struct Action:
    int kind
    const char* reason  # Empty if it is `term`, the largest of the error.
    int term
    int64_t factor  # On the points of the sample,
    int64_t slope_factor  # and on those from which slopes are measured.


cdef struct Standing:
    bint is_exact
    int64_t points  # In each replicate.
    double affordable  # The most points that the budget leaves room for.
    int passes  # Pooled at this size. With none, the steps stalled too far from a root for errors.
    double width
    bint is_solved  # Whether the last sample problem was.
    bint is_noisy  # Whether its noise may be why it was not.
    bint is_probed, is_confirmed, can_smooth, has_sharp_kinks, can_grow_slopes
    double slope_cost  # Of a Jacobian, in passes.
    bint has_objector  # Whether a leader would rather go back to the incumbent.
    double ratios[<int>TERMS]  # Each term of the error, and their total, over the tolerance.


cdef inline Action plain_action(int kind, const char* reason) noexcept nogil:
    return Action(kind, reason, TOTAL, 1, 1)


cdef Action action_after_stall(const Settings* s, const Standing* at) noexcept nogil:
    cdef bint is_telling = at.is_exact or at.points >= s.telling_points
    cdef int slopes = s.usual_factor if at.can_grow_slopes else 1
    if is_telling and not at.is_probed:
        return plain_action(PROBE, "the steps stalled, perhaps on a rare event")
    # A small sample, the noise, and the lack of a kink to blame each speak for growth.
    if not at.is_exact and (not is_telling) + (at.is_noisy != 0) + (not at.has_sharp_kinks) >= 2:
        return Action(
            GROW, "the steps stalled, perhaps on so small a sample", TOTAL, s.usual_factor, slopes)
    if at.is_exact and at.can_grow_slopes:
        return Action(GROW, "the steps stalled, perhaps on poor slopes", TOTAL, 1, slopes)
    return plain_action(SWITCH, "the steps stalled")


cdef Action action_on_sample(const Settings* s, const Standing* at, int term) noexcept nogil:
    """Grow to the size at which pooled passes would do, if the error falls as the points grow."""
    cdef const double* ratios = &at.ratios[0]
    cdef double needed = ratios[<int>SAMPLING] * sqrt(<double>at.passes / s.max_passes)
    needed += ratios[<int>ITERATION] + ratios[<int>JACOBIAN] + ratios[<int>TAILS]
    needed /= max(1 - ratios[<int>SMOOTHING], 0.5)
    cdef int64_t factor = <int64_t>1 << <int>ceil(log2(clip(needed, 2, s.max_factor)))
    factor = min(factor, power_of_two_below(at.affordable / at.points))
    if factor == 1 or (needed <= 1 and at.passes < s.max_passes):
        return Action(REPEAT, "", term, 1, 1)
    # The slopes' term is a share of the sampling error that only their own sample lessens.
    cdef bint is_felt = s.usual_factor * ratios[<int>JACOBIAN] > ratios[<int>SAMPLING]
    cdef bint is_cheap = at.can_grow_slopes and s.usual_factor * at.slope_cost <= 2 * factor
    return Action(GROW, "", term, factor, s.usual_factor if is_felt and is_cheap else 1)


cdef Action action_on_largest_term(const Settings* s, const Standing* at) noexcept nogil:
    cdef int term = SAMPLING, other
    for other in range(TOTAL):
        term = other if at.ratios[other] > at.ratios[term] else term
    if term == SMOOTHING and at.width > FINEST:
        return Action(NARROW, "", term, 1, 1)
    if term == JACOBIAN and at.can_grow_slopes:
        return Action(GROW, "", term, 1, s.usual_factor)
    # A step that no sample shortens is across a kink that was spared, and that draws do not blur.
    if term == ITERATION and at.width and at.can_smooth and at.points >= s.telling_points:
        return Action(SWITCH, "", term, 1, 1)
    if not at.is_exact:
        return action_on_sample(s, at, term)
    if at.can_smooth and (term == JACOBIAN or not at.is_solved):
        return Action(SWITCH, "", term, 1, 1)
    return Action(NARROW if at.width > FINEST else STOP, "", term, 1, 1)


cdef Action next_action(const Settings* s, const Standing* at) noexcept nogil:
    if not at.passes:
        return action_after_stall(s, at)
    if at.has_objector:
        return plain_action(RETURN, "a leader would rather go back")
    if at.is_confirmed and at.ratios[<int>TOTAL] <= 1:
        return plain_action(STOP, "the tolerance is met")
    cdef bint is_wide = at.is_exact and at.width > s.widest
    # The test's own draws are pooled with the rest.
    cdef double spared = at.ratios[<int>SAMPLING] * (1 - sqrt(at.passes / (at.passes + 1.0)))
    cdef bint is_close = at.ratios[<int>TOTAL] - spared <= 1 and not is_wide
    if not at.is_probed and (is_close or at.is_exact or at.points >= s.telling_points):
        return plain_action(PROBE, "the draws may all have missed a costly event")
    if is_close:
        return plain_action(CONFIRM, "the error seems within the tolerance")
    if is_wide:
        return plain_action(NARROW, "so wide a smoothing can hide a slope")
    return action_on_largest_term(s, at)
