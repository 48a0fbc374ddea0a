# ARSPBR: a leader picked at random moves part of the way to its smoothed proximal best response,
#
#     x_i <- x_i + relaxation * (argmin_v [f_i(v, x_-i) smoothed + weight |v - x_i|^2 / 2] - x_i),
#
# which ZSOL finds by projected steps along zeroth-order gradients.

cdef extern from *:
    """
    #define RESPONSE_WEIGHT_SHARE 0.1
    #define RESPONSE_STEP_SHARE 0.9
    #define RESPONSE_OVERSHOOT 1.25
    #define RESPONSE_UNRESOLVED 1e-5
    #define RESPONSE_FARTHEST 1e6
    """
    const double RESPONSE_WEIGHT_SHARE  # A weight left to us, times the step length.
    const double RESPONSE_STEP_SHARE  # A step length left to us, times the curvature.
    const double RESPONSE_OVERSHOOT  # A step is taken back if that product proves larger.
    const double RESPONSE_UNRESOLVED  # Over this share of a radius, a secant is mostly rounding.
    const double RESPONSE_FARTHEST  # A move before projection, relative to the decision.


cdef struct ResponsePlan:
    int sides
    # With `shares_draws`, all steps of a response use one batch of Sobol points.
    bint shares_draws
    const int64_t* batches  # By inner step.
    const double* lengths  # By inner step. If NULL, they follow the curvature.
    double* fitted  # Each leader's latest such length; zero at first.
    # By entry: its share of the step length, equal within a piece. It scales the weight inversely.
    const double* metric
    # Of the response in flight. A weight of zero is chosen from the step length.
    int64_t steps
    double weight, shrink
    uint64_t key
    # Each has room for the widest leader.
    double* start
    double* answer
    double* trial
    double* slope
    double* trial_slope


cdef void response_setup(ResponsePlan* plan, Arena* arena, int widest) noexcept nogil:
    plan.start, plan.answer = take_doubles(arena, widest), take_doubles(arena, widest)
    plan.trial, plan.slope = take_doubles(arena, widest), take_doubles(arena, widest)
    plan.trial_slope = take_doubles(arena, widest)


cdef inline int response_gradient(
    SmoothedGame* game, ResponsePlan* plan, int i, int64_t t, const double* own, double* gradient
) noexcept nogil:
    return leader_gradient(
        game, i, own, plan.shrink, plan.sides, mix_key(plan.key, 0 if plan.shares_draws else t),
        plan.shares_draws, plan.batches[t], gradient)


cdef inline int response_try(
    SmoothedGame* game, ResponsePlan* plan, int i, double length, double weight
) noexcept nogil:
    """One projected step from `answer` to `trial`."""
    cdef const LeaderCost* leader = game.leaders + i
    cdef int k
    for k in range(leader.oracle.size):
        plan.trial[k] = plan.answer[k] - length * (
            plan.metric[leader.entries[k]] * plan.slope[k]
            + weight * (plan.answer[k] - plan.start[k]))
        if not fabs(plan.trial[k]) < 1e150:
            return leader_overflow(game, i)
    if leader_project(game, i, &game.region, plan.trial) != OK:
        return leader_overflow(game, i)
    return OK


cdef int response_with_given_steps(SmoothedGame* game, ResponsePlan* plan, int i) noexcept nogil:
    cdef double weight = plan.weight or RESPONSE_WEIGHT_SHARE / plan.lengths[0]
    cdef int64_t t
    cdef int status
    for t in range(plan.steps):
        status = response_gradient(game, plan, i, t, plan.answer, plan.slope)
        if status == OK:
            status = response_try(game, plan, i, plan.lengths[t], weight)
        if status != OK:
            return status
        plan.answer, plan.trial = plan.trial, plan.answer
    return OK


cdef int response_with_fitted_steps(SmoothedGame* game, ResponsePlan* plan, int i) noexcept nogil:
    """Both ends of a step are evaluated on the same draws, which gives the curvature along it."""
    cdef const LeaderCost* leader = game.leaders + i
    cdef double length = plan.fitted[i], weight = plan.weight
    cdef double radius, extent, push, moved, change, share, curvature
    cdef int64_t t
    cdef int k, status
    for t in range(plan.steps):
        if t == 0 or not plan.shares_draws:
            status = response_gradient(game, plan, i, t, plan.answer, plan.slope)
            if status != OK:
                return status
        radius = extent = push = moved = change = 0
        for k in range(leader.oracle.size):
            share = plan.metric[leader.entries[k]]
            radius += game.reach[k] * game.reach[k] / share
            extent += plan.answer[k] * plan.answer[k] / share
            push += plan.slope[k] * plan.slope[k] * share
        radius, push = sqrt(radius), sqrt(push)
        if push == 0 and t == 0:
            break
        # A linear cost has no curvature to stop the length from growing.
        length = min(length or radius / push, RESPONSE_FARTHEST * (radius + sqrt(extent)) / push)
        weight = weight or RESPONSE_WEIGHT_SHARE / length
        length = min(length, 1 / weight)
        status = response_try(game, plan, i, length, weight)
        if status != OK:
            return status
        for k in range(leader.oracle.size):
            moved += (plan.trial[k] - plan.answer[k]) ** 2 / plan.metric[leader.entries[k]]
        moved = sqrt(moved)
        if moved <= RESPONSE_UNRESOLVED * radius:
            # Left as it is, a length that has become too short could never recover.
            if length * push <= RESPONSE_UNRESOLVED * radius:
                length *= 2
            elif plan.shares_draws:
                plan.answer, plan.trial = plan.trial, plan.answer
                break
            continue
        status = response_gradient(game, plan, i, t, plan.trial, plan.trial_slope)
        if status != OK:
            if status == INTERRUPTED or leader.machine.failure.op == OP_EXTERNAL:
                return status
            length /= 4  # The step left the cost's domain.
            continue
        for k in range(leader.oracle.size):
            change += (plan.trial_slope[k] - plan.slope[k]) ** 2 * plan.metric[leader.entries[k]]
        curvature = sqrt(change) / moved + weight
        if length * curvature <= RESPONSE_OVERSHOOT:
            plan.answer, plan.trial = plan.trial, plan.answer
            plan.slope, plan.trial_slope = plan.trial_slope, plan.slope
        length = min(2 * length, RESPONSE_STEP_SHARE / curvature)
    plan.fitted[i] = length
    return OK


cdef int response_find(SmoothedGame* game, ResponsePlan* plan, int i, double* gap) noexcept nogil:
    """Leave leader i's response to `known` in `answer`, and its distance from there in `gap`."""
    cdef const LeaderCost* leader = game.leaders + i
    cdef double total = 0
    cdef int k
    cdef int status = leader_face_rivals(game, i)
    if status != OK:
        return status
    for k in range(leader.oracle.size):
        plan.start[k] = plan.answer[k] = game.known[leader.entries[k]]
    if plan.lengths == NULL:
        status = response_with_fitted_steps(game, plan, i)
    else:
        status = response_with_given_steps(game, plan, i)
    for k in range(leader.oracle.size):
        if leader.entries[k] < game.region.n:
            total += (plan.answer[k] - plan.start[k]) ** 2
    gap[0] = sqrt(total)
    return status


cdef inline int response_pick(const double* cumulative, int count, uint64_t key) noexcept nogil:
    cdef double u = (hg_mix(key) >> 11) * (cumulative[count - 1] / 9007199254740992.0)
    cdef int low = 0, high = count - 1, middle
    while low < high:
        middle = (low + high) >> 1
        if u < cumulative[middle]:
            high = middle
        else:
            low = middle + 1
    return low


cdef int response_update(
    SmoothedGame* game, ResponsePlan* plan, const double* cumulative, double relaxation,
    double* gaps
) noexcept nogil:
    """One update of the point in `known`, by a leader drawn with these cumulative weights."""
    cdef int k, i = response_pick(cumulative, game.count, plan.key)
    cdef const LeaderCost* leader = game.leaders + i
    cdef int status = smoothed_game_move(game)
    if status == OK:
        status = response_find(game, plan, i, gaps + i)
    if status != OK:
        return status
    for k in range(leader.oracle.size):
        plan.trial[k] = plan.answer[k] + (1 - relaxation) * (plan.start[k] - plan.answer[k])
    # Rounding could leave the set; and so would a relaxation above one.
    if leader_project(game, i, &game.region, plan.trial) != OK:
        return leader_overflow(game, i)
    for k in range(leader.oracle.size):
        game.known[leader.entries[k]] = plan.trial[k]
    return OK
