# Followers who interact through one aggregate p, such as a price: a diagonal plus rank-one
# complementarity problem on a box. It comes down to the scalar equation
#
#     p = c + sum over j of weight_j * clip(offset_j + rate_j * p, lower_j, upper_j),
#
# whose five fields per term are in that order: offset, rate, lower, upper, weight. The solvers
# return p and dp/dc. Where only c varies, p is a piecewise linear function of it, tabulated once.
# Otherwise lanes go to bordered/, and what that leaves is solved here one lane at a time.

include "../bordered/bordered.pxi"


cdef enum:
    FEW_KNOTS = 32  # Up to here, comparing against every knot beats a binary search.
    ROOT_ITERATIONS = 200


cdef void knots_sift(double* at, double* change, int parent, int end) noexcept nogil:
    cdef int child = 2 * parent + 1
    while child < end:
        if child + 1 < end and at[child + 1] > at[child]:
            child += 1
        if not at[child] > at[parent]:
            return
        at[parent], at[child] = at[child], at[parent]
        change[parent], change[child] = change[child], change[parent]
        parent, child = child, 2 * child + 1


cdef void knots_sort(double* at, double* change, int count) noexcept nogil:
    """Heapsort, because the C library's sort may allocate."""
    cdef int k
    for k in range(count // 2 - 1, -1, -1):
        knots_sift(at, change, k, count)
    for k in range(count - 1, 0, -1):
        at[0], at[k] = at[k], at[0]
        change[0], change[k] = change[k], change[0]
        knots_sift(at, change, 0, k)


cdef int knots_build(Worker* w, const Instruction* ins) noexcept nogil:
    """Fill [count, 2m knots in c, 2m + 1 intercepts, 2m + 1 slopes] for m terms.

    The pieces are built outward from p = 0, so a huge bound costs the others no accuracy.
    """
    cdef int terms = ins.arity // 5, count = 0, home = 0, j, k, piece, direction
    cdef double* knots = w.scalars + ins.target + 1
    cdef double* intercepts = knots + 2 * terms
    cdef double* slopes = intercepts + 2 * terms + 1
    cdef double* at = w.scratch
    cdef double* change = at + 2 * terms
    cdef double f[5]
    cdef double enter, leave, gain, p, c, rise, home_c = 0, home_rise = 1
    for j in range(terms):
        operands_read(w, w.program.operands + ins.operands + 5 * j, 5, 0, f)
        home_c -= f[4] * clip(f[0], f[2], f[3])
        gain = -f[4] * f[1]
        if isnan(f[2]) or isnan(f[3]) or not isfinite(gain + home_c):
            return worker_fail(w, ins, NOT_FINITE, 0)
        if gain == 0:
            continue
        enter, leave = (f[2] - f[0]) / f[1], (f[3] - f[0]) / f[1]
        if enter > leave:
            enter, leave = leave, enter
        if enter <= 0 < leave:
            home_rise += gain
        for k in range(2):
            at[count], change[count] = (leave, -gain) if k else (enter, gain)
            if enter < leave and isfinite(at[count]):
                home += at[count] <= 0
                count += 1
    knots_sort(at, change, count)
    w.scalars[ins.target] = count
    for k in range(2):
        direction = 1 - 2 * k
        piece, p, c, rise = home, 0, home_c, home_rise
        while True:
            if not rise > 0:
                return worker_fail(w, ins, NOT_MONOTONE, 0)
            intercepts[piece], slopes[piece] = p - c / rise, 1 / rise
            j = piece - k
            if not 0 <= j < count:
                break
            c += rise * (at[j] - p)
            knots[j], p = c, at[j]
            rise += direction * change[j]
            piece += direction
    return OK


cdef inline void knots_look_up(Worker* w, const Instruction* ins, int count) noexcept nogil:
    """Operands: c, the table, then the targets for p and its slope."""
    cdef const int32_t* operands = w.program.operands + ins.operands
    cdef const double* c = operand_at(w, operands[0])
    cdef const double* knots = w.scalars + operands[1] + 1
    cdef double* p = operand_at(w, operands[2])
    cdef double* slope = operand_at(w, operands[3])
    cdef int room = 2 * ins.detail[1], lane, piece, span, half
    cdef double stated = w.scalars[operands[1]]
    cdef int size = <int>stated if 0 <= stated < room else room
    cdef const double* intercepts = knots + room
    cdef const double* slopes = intercepts + room + 1
    if count > 1 and size <= FEW_KNOTS:
        w.kernels.piecewise(count, c, size, knots, intercepts, slopes, p, slope)
        return
    for lane in range(count):
        piece, span = 0, size
        while span > FEW_KNOTS // 2:
            half = span // 2
            piece += half if c[lane] > knots[piece + half - 1] else 0
            span -= half
        half = piece
        for span in range(half, half + span):
            piece += c[lane] > knots[span]
        p[lane], slope[lane] = intercepts[piece] + slopes[piece] * c[lane], slopes[piece]


cdef inline void root_sums(
    int terms, const double* f, double width, double p, double* total, double* slope, double* size
) noexcept nogil:
    """The sum of the terms at p, its slope and its magnitude; smoothed if `width` is positive."""
    cdef double loose, held, share
    total[0] = slope[0] = size[0] = 0
    for _ in range(terms):
        loose = f[0] + f[1] * p
        if width > 0:
            held = smooth_clip(loose, f[2], f[3], width)
            share = smooth_step(loose - f[2], width) - smooth_step(loose - f[3], width)
        else:
            held = clip(loose, f[2], f[3])
            share = held == loose
        total[0] += f[4] * held
        size[0] += fabs(f[4] * held)
        slope[0] += f[4] * f[1] * share
        f += 5


cdef int root_solve_lane(Worker* w, const Instruction* ins, int lane) noexcept nogil:
    """Newton's method inside a shrinking bracket. Operands: c, the width, the terms' fields."""
    cdef const int32_t* operands = w.program.operands + ins.operands
    cdef int terms = (ins.arity - 2) // 5
    cdef double c = operand_value(w, operands[0], lane), width = operand_value(w, operands[1], 0)
    cdef double p = 0, low = -INFINITY, high = INFINITY, total = 0, slope = 0, size = 0
    cdef double miss, rise, guess, scale
    cdef double results[2]
    operands_read(w, operands + 2, 5 * terms, lane, w.scratch)
    for _ in range(ROOT_ITERATIONS):
        root_sums(terms, w.scratch, width, p, &total, &slope, &size)
        miss, rise = p - c - total, 1 - slope
        if not isfinite(miss):
            return NOT_FINITE
        if not rise > 0:
            return NOT_MONOTONE
        guess, scale = p - miss / rise, fabs(c) + size + fabs(p) * (1 + rise)
        if fabs(miss) <= 1e-14 * scale or high - low <= 1e-15 * fabs(p):
            results[0], results[1] = guess, 1 / rise
            operands_write(w, operands + ins.arity, 2, lane, results)
            return OK
        if miss > 0:
            high = p
        else:
            low = p
        p = guess if low < guess < high else (low + high) / 2
    return NOT_SOLVED


cdef int root_solve(Worker* w, const Instruction* ins, int count) noexcept nogil:
    cdef const uint32_t* left = lanes_left(w, ins)
    cdef int lane, status
    for lane in range(count):
        status = root_solve_lane(w, ins, lane) if has_lane(left, lane) else OK
        if status != OK:
            return worker_fail(w, ins, status, lane)
    return OK
