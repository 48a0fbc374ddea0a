# Deals the samples of a mean to its chunks so that each gets neighbours, in order.
#
# A nonlinear network pays for the distance from one scenario to the next. Sobol points whose
# numbers agree in their last k bits share a 2^-k part of the first dimension, scrambled or not.
# So chunk c of C takes the samples c, c + C, ..., and sorts them by their first uniform. The
# samples of the mean are the same, and which go together still depends on the program alone.

cdef inline bint dealt_precedes(const Dealt* a, const Dealt* b) noexcept nogil:
    return a.uniform < b.uniform or (a.uniform == b.uniform and a.sample < b.sample)


cdef void dealt_sift(Dealt* heap, int64_t at, int64_t count) noexcept nogil:
    cdef Dealt moved = heap[at]
    cdef int64_t child
    while 2 * at + 1 < count:
        child = 2 * at + 1
        child += child + 1 < count and dealt_precedes(heap + child, heap + child + 1)
        if not dealt_precedes(&moved, heap + child):
            break
        heap[at] = heap[child]
        at = child
    heap[at] = moved


cdef void dealt_sort(Dealt* hand, int64_t count) noexcept nogil:
    """Heapsort, since the C library's `qsort` may allocate, which the core does only at set-up."""
    cdef Dealt last
    cdef int64_t k
    for k in reversed(range(count // 2)):
        dealt_sift(hand, k, count)
    for k in reversed(range(1, count)):
        last = hand[0]
        hand[0] = hand[k]
        hand[k] = last
        dealt_sift(hand, 0, k)


cdef int dealt_dimension(const Worker* w) noexcept nogil:
    """The dimension to sort by; or -1, if the program gains nothing or counts through a table."""
    cdef const Instruction* ins
    cdef bint gains = False
    cdef int k, least = -1
    for k in range(w.program.header.point_end, w.program.header.sample_end):
        ins = w.program.instructions + k
        if ins.op == OP_DIGIT:
            return -1
        if ins.op == OP_UNIFORM and (least < 0 or ins.detail[0] < least):
            least = ins.detail[0]
        gains |= ins.op == OP_SOLVE_NONLINEAR and is_curved_network(w, ins.detail[0])
    return least if gains else -1


cdef int64_t deal_chunk(
    Worker* w, int dimension, int64_t chunk, int64_t chunks, int64_t samples
) noexcept nogil:
    """Fill `w.hand`, and return how many samples it holds."""
    cdef int64_t count = (samples - 1 - chunk) // chunks + 1, k
    for k in range(count):
        w.hand[k].sample = chunk + k * chunks
        draw_uniform(&w.stream, dimension, w.hand[k].sample, 1, &w.hand[k].uniform)
    dealt_sort(w.hand, count)
    return count
