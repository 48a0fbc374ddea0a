# The best point so far, which a run does not give up for one from which a leader would go back.
# Newton steps seek roots and never compare costs, so they can leave a good basin for a poor one.

cdef struct Incumbent:
    Vector point, error
    Vector preferred  # The present point, with the decision of a leader who gains by going back.
    const int32_t* is_equality  # For each multiplier's row.
    Vector distances, here, there, gains, trial
    uint64_t* keys


cdef void incumbent_setup(
    Incumbent* s, Arena* arena, const Space* space, int replicates
) noexcept nogil:
    cdef size_t n = space.size, outputs = n + space.leaders
    s.point, s.error = take_doubles(arena, n), take_doubles(arena, n)
    s.preferred, s.distances = take_doubles(arena, n), take_doubles(arena, n)
    s.here = take_doubles(arena, replicates * outputs)
    s.there = take_doubles(arena, replicates * outputs)
    s.gains, s.trial = take_doubles(arena, replicates), take_doubles(arena, n)
    s.keys = <uint64_t*>arena_take(arena, replicates, sizeof(uint64_t))


cdef bint incumbent_is_apart(
    Incumbent* s, const Space* space, Given point, Given error
) noexcept nogil:
    """Into `distances`, how many units further from `point` it is than both errors explain."""
    cdef double gap
    cdef int i
    space_units(space, point, s.distances)
    for i in range(space.decisions):
        gap = fabs(point[i] - s.point[i]) - 2 * (error[i] + s.error[i])
        s.distances[i] = gap / s.distances[i] if gap > 0 else 0
    return any_nonzero(s.distances, space.decisions)


cdef int incumbent_next_mover(Incumbent* s, const Space* space) noexcept nogil:
    """The leader who has moved furthest, of those not yet asked; or -1."""
    cdef double furthest = 0
    cdef int mover = -1, i
    for i in range(space.decisions):
        if space.owners[i] >= 0 and s.distances[i] > furthest:
            mover, furthest = space.owners[i], s.distances[i]
    for i in range(space.decisions):
        s.distances[i] *= space.owners[i] != mover
    return mover


cdef int incumbent_costs(
    Incumbent* s, Host* host, const Space* space, const Plan* plan, Given point, Vector out
) noexcept nogil:
    cdef size_t n = space.size
    cdef Request request = Request(
        ASK_COSTS, plan, s.keys, 0, s.trial, 1, n, n + space.leaders, True)
    vector_fill(s.trial, 0, n)
    vector_copy(s.trial, point, space.controls)
    return host_evaluate(host, &request, out)


cdef bint incumbent_pays(Incumbent* s, const Space* space, int leader, int rows) noexcept nogil:
    """Whether `there` costs the leader less than `here`, and breaks no constraint by more."""
    cdef size_t outputs = space.size + space.leaders
    cdef double here, there, size = 0
    cdef int i, r
    for i in range(space.controls, space.size):
        here = -column_mean(s.here + space.leaders + i, rows, outputs)
        there = -column_mean(s.there + space.leaders + i, rows, outputs)
        if s.is_equality[i - space.controls]:
            here, there = fabs(here), fabs(there)
        if not there <= max(here, 0):
            return False
    for r in range(rows):
        here, there = s.here[r * outputs + leader], s.there[r * outputs + leader]
        s.gains[r], size = here - there, max(size, fabs(here))
    return column_mean(s.gains, rows, 1) > mean_half_width(s.gains, rows, 1) + ROUNDING * size


cdef bint incumbent_is_preferred(
    Incumbent* s, Host* host, const Space* space, const Plan* plan, Given point
) noexcept nogil:
    """Those who moved furthest are asked, as many as a plan has replicates. The closing check asks
    the rest."""
    cdef int rows = 0, leader, i
    for _ in range(plan.replicates):
        leader = incumbent_next_mover(s, space)
        if leader < 0:
            break
        if rows == 0:
            host_draw_keys(host, plan, s.keys)
            rows = incumbent_costs(s, host, space, plan, point, s.here)
        for i in range(space.size):
            s.preferred[i] = s.point[i] if space.owners[i] == leader else point[i]
        if incumbent_costs(s, host, space, plan, s.preferred, s.there) == rows and incumbent_pays(
                s, space, leader, rows):
            return True
    return False
