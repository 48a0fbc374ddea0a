# Measures the operator's Jacobian by differences on common draws: over which steps, and from how
# many draws. Second derivatives would not do, because a sampled map jumps where a follower enters
# and its sample-wise derivative misses those jumps.

cdef struct Slopes:
    Host* host
    const Settings* settings
    const Space* space
    const Plan* plan  # That of the operator's values.
    double width
    int64_t sample_factor
    Jacobian* jacobian  # The latest; NULL before the first.
    Vector singles, spread, spans, steps, shortest, longest


cdef void slopes_setup(Slopes* s, Arena* arena, size_t n) noexcept nogil:
    s.singles, s.spread = take_doubles(arena, FIRST_POINTS * n), take_doubles(arena, n)
    s.spans, s.steps = take_doubles(arena, n), take_doubles(arena, n)
    s.shortest, s.longest = take_doubles(arena, n), take_doubles(arena, n)


cdef inline Plan slopes_side_plan(const Slopes* s) noexcept nogil:
    """For each side. It may sample a costly table that the values sum."""
    cdef int64_t points = min(plan_draws(s.plan) // 2, <int64_t>s.settings.usual_slope_points)
    return plan_sized(s.plan, SIDE_REPLICATES, points * s.sample_factor)


cdef void side_aim(Jacobian* j, const Space* space, Given steps, double sign) noexcept nogil:
    """Into `moves`, each step; or its opposite, if there is more room that way."""
    cdef double lower, upper, forward, backward
    cdef int i
    for i in range(space.size):
        lower, upper = space.lower[i] - j.origin[i], space.upper[i] - j.origin[i]
        forward = clip(sign * steps[i], lower, upper)
        backward = clip(-sign * steps[i], lower, upper)
        j.moves[i] = backward if fabs(backward) > fabs(forward) else forward


cdef void side_aim_sums(Jacobian* j, Host* host, Request* request, double longest) noexcept nogil:
    """A wide sum moves about as far as the entries do, relatively; and as far as any one term."""
    cdef const JacobianLayout* layout = &j.layout
    cdef double moved = 0, size = 0, whole, most, change
    cdef int n = layout.size, i, k
    cdef size_t term
    for i in range(n):
        j.points[i] = j.origin[i] + j.moves[i]
        moved, size = moved + fabs(j.moves[i]), size + fabs(j.origin[i])
    vector_fill(j.points + n, NAN, layout.sums)
    request.points, request.count = j.points, 1
    cdef int rows = host_evaluate(host, request, j.found)
    for i in range(layout.sums):
        whole = most = 0
        for k in range(layout.weight_start[i], layout.weight_start[i + 1]):
            term = j.order + layout.weight_term[k]
            change = fabs(column_mean(j.found + term, rows, j.outputs) - j.centre[term])
            whole += layout.weights[k] * fabs(j.centre[term])
            most = max(most, layout.weights[k] * (change if isfinite(change) else 0))
        most = max(most, min(moved / max(size, moved, 1e-300), longest) * whole)
        j.moves[n + i] = most if most > 0 else longest


cdef bint side_move(
    Jacobian* j, const Space* space, int colour, double factor, Vector point
) noexcept nogil:
    """Says whether any input has moved."""
    cdef bint has_moved = False
    cdef size_t i
    vector_copy(point, j.origin, j.order)
    for i in range(j.order):
        if j.layout.colour[i] == colour:
            point[i] += factor * j.moves[i]
            if i < <size_t>space.size:
                point[i] = clip(point[i], space.lower[i], space.upper[i])
            has_moved |= point[i] != j.origin[i]
    return has_moved


cdef void side_record(Jacobian* j, int colour, Given point, Given found, Vector out) noexcept nogil:
    cdef const int32_t* part
    cdef double taken
    cdef size_t k
    cdef int p, r
    for p in range(j.layout.part_start[colour], j.layout.part_start[colour + 1]):
        part = j.layout.parts + 3 * <size_t>p
        taken = point[part[1]] - j.origin[part[1]]
        for r in range(j.replicates if taken else 0):
            k = r * j.outputs + part[0]
            out[r * j.cells + part[2]] += j.layout.factors[p] * ((found[k] - j.base[k]) / taken)


cdef void side_try(
    Jacobian* j, Host* host, const Space* space, Request* request, double factor, Vector out
) noexcept nogil:
    """Move each pending colour by `factor` times its step, and record those that stay defined."""
    cdef size_t block = j.replicates * j.outputs
    cdef int colour = 0, first, c, k
    request.points = j.points
    while colour < j.layout.colours and host.status == OK:
        first, request.count = colour, 0
        while colour < j.layout.colours and request.count < j.batch:
            if j.pending[colour] and side_move(
                    j, space, colour, factor, j.points + request.count * j.order):
                j.pending[colour], request.count = -1, request.count + 1
            colour += 1
        if request.count == 0 or host_evaluate(host, request, j.found) != j.replicates:
            continue
        k = 0
        for c in range(first, colour):
            if j.pending[c] < 0:
                j.pending[c] = not all_finite(j.found + k * block, block)
                if not j.pending[c]:
                    side_record(j, c, j.points + k * j.order, j.found + k * block, out)
                k += 1


cdef bint slopes_measure(Slopes* s, Given point, Given steps, double longest) noexcept nogil:
    """On both sides, each twice if sampled. A wide sum moves by at most `longest` of its size."""
    cdef Host* host = s.host
    cdef Plan plan = slopes_side_plan(s)
    cdef Jacobian* j = host.jacobian(host.context, &plan) if host.status == OK else NULL
    cdef uint64_t keys[<int>SIDE_REPLICATES]
    cdef size_t n = s.space.size, i
    cdef double factor
    cdef Vector out
    cdef int side, k
    if j == NULL:
        return False
    host_draw_keys(host, &plan, keys)
    cdef Request request = Request(
        ASK_SLOPE_OUTPUTS, &plan, &keys[0], s.width, j.origin, 1, j.order, j.outputs, False)
    vector_copy(j.origin, point, n)
    if j.layout.sums:
        vector_fill(j.origin + n, NAN, j.layout.sums)
        rows_mean(j.base, host_evaluate(host, &request, j.base), j.outputs, j.centre)
        vector_copy(j.origin + n, j.centre + n, j.layout.sums)
    j.replicates = host_evaluate(host, &request, j.base)
    if not all_finite(j.base, j.replicates * j.outputs):
        host_halt(host, NOT_FINITE)
    for side in range(2 if host.status == OK else 0):
        out = j.measurements + side * j.replicates * j.cells
        vector_fill(out, 0, j.replicates * j.cells)
        side_aim(j, s.space, steps, 1 - 2 * side)
        if j.layout.sums:
            side_aim_sums(j, host, &request, longest)
        for k in range(j.layout.colours):
            j.pending[k] = 1
        # Near the edge of the game's domain, the other side is tried and then shorter steps.
        for factor in (1.0, -1.0, 1e-2, -1e-2, 1e-5, -1e-5):
            side_try(j, host, s.space, &request, factor, out)
        for k in range(j.replicates):
            for i in range(n, j.order):
                out[k * j.cells + j.layout.diagonal[i]] = -1
    if host.status != OK:
        return False
    jacobian_take_all(j)
    vector_copy(j.point, point, n)
    vector_copy(j.lengths, steps, n)
    vector_fill(j.kink_spacing, 0, n)
    s.jacobian, j.keeps_face = j, s.settings.keeps_face
    return True


cdef void slopes_find_spread(Slopes* s, Given point, Given values, int rows) noexcept nogil:
    """Of the operator between single scenarios."""
    cdef Plan singles = plan_sized(s.plan, FIRST_POINTS, 1)
    cdef uint64_t keys[<int>FIRST_POINTS]
    cdef size_t n = s.space.size, i
    singles.summed, singles.summing_work, singles.is_fixed = 0, 0, False
    host_draw_keys(s.host, &singles, keys)
    cdef Request request = values_request(&singles, keys, s.host.traits.first_width, point, n)
    cdef int count = host_evaluate(s.host, &request, s.singles)
    for i in range(n):
        # A few single draws miss a rare kink, which the replicates did not.
        s.spread[i] = max(column_deviation(values + i, rows, n) * sqrt(s.plan.points),
                          column_deviation(s.singles + i, count, n))


cdef void slopes_find_spans(Slopes* s, Given units) noexcept nogil:
    """How far each entry moves to make up for one draw's noise."""
    cdef double span
    cdef int i
    for i in range(s.space.size):
        span = s.spread[i] / max(fabs(jacobian_diagonal(s.jacobian, i)), 1e-300)
        s.spans[i] = min(span, units[i]) if span > 0 else units[i]


cdef double slopes_spacing(Slopes* s, const Plan* plan) noexcept nogil:
    """In spans, that of the scenarios' kinks, which lie over about four standard deviations."""
    cdef View view = host_view(s.host, plan)
    return 4.0 / (max(view.outcomes, 1) if view.is_exact else plan_draws(plan))


cdef bint slopes_fit(
    Slopes* s, Given point, Given units, double usual, bint has_earlier
) noexcept nogil:
    """With differences that are short beside the spans, which each measurement revises."""
    cdef double share = s.settings.span_share, stairs = 0, fitting, spacing
    cdef Plan side = slopes_side_plan(s)
    cdef bint is_fit = False
    cdef int n = s.space.size, i
    vector_copy(s.spans, units, n)
    if has_earlier:
        slopes_find_spans(s, units)
        stairs = s.settings.least_stairs * slopes_spacing(s, &side)
    for i in range(n):
        s.longest[i] = max(s.longest[i], min(stairs * s.spans[i], usual * units[i]))
        s.steps[i] = clip(share * s.spans[i], s.shortest[i], s.longest[i])
    while not is_fit:
        if not slopes_measure(s, point, s.steps, usual):
            return False
        slopes_find_spans(s, units)
        is_fit = True
        for i in range(n):
            fitting = clip(share * s.spans[i], s.shortest[i], s.steps[i])
            is_fit, s.steps[i] = is_fit and not fitting <= s.steps[i] / 2 > 0, fitting
    spacing = slopes_spacing(s, s.plan)
    for i in range(n):
        s.jacobian.kink_spacing[i] = spacing * s.spans[i]
    return True


cdef bint linearise(
    Slopes* s, Given point, Given units, Given values, int rows, double reach, bint has_earlier
) noexcept nogil:
    """With steps of at most `reach` units. `values` is the operator at `point`, by replicate."""
    cdef double usual = host_ask(s.host, DIFFERENCE_STEP, s.width, units)
    cdef int i
    for i in range(s.space.size):
        s.longest[i] = min(max(reach, NARROW_STEP), usual) * units[i]
        s.shortest[i] = NARROW_STEP / WIDE_STEP * s.longest[i]
    if s.width or not s.host.traits.has_many_outcomes:
        return slopes_measure(s, point, s.longest, usual)
    slopes_find_spread(s, point, values, rows)
    return slopes_fit(s, point, units, usual, has_earlier)
