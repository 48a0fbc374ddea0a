# Hands the lanes of a nonlinear block to the network solver: in order, and abreast where it pays.

include "shelf.pxi"
include "chords.pxi"
include "chord_systems.pxi"


cdef inline bint is_curved_network(const Worker* w, int block) noexcept nogil:
    cdef const Block* b = w.program.blocks + block
    return b.body_end > b.body_begin and w.solvers[block].network != NULL


cdef void curved_order(const double* keys, int first, int count, int* order) noexcept nogil:
    """By key, unless the lanes come in order already, up or down."""
    cdef bint rises = True, falls = True
    cdef int k, lane
    for lane in range(first + 1, first + count):
        rises &= keys[lane] >= keys[lane - 1]
        falls &= keys[lane] <= keys[lane - 1]
    for lane in range(count):
        k = lane
        while k > 0 and not (rises or falls) and keys[order[k - 1]] > keys[first + lane]:
            order[k] = order[k - 1]
            k -= 1
        order[k] = first + lane


cdef void curved_note_keys(Worker* w, const int32_t* operands, int arity, int count) noexcept nogil:
    """The sum of the data that vary, such as the total of the trips."""
    cdef const double* values
    cdef int k, lane
    memset(w.keys, 0, count * sizeof(double))
    for k in range(arity):
        values = operand_at(w, operands[k])
        for lane in range(count if operands[k] < 0 else 0):
            w.keys[lane] += values[lane]


cdef int call_curved(Worker* w, const Instruction* ins, int count) noexcept nogil:
    """As `call_nonlinear`, for a block that has the network solver."""
    cdef const int32_t* operands = w.program.operands + ins.operands
    cdef Mcp* s = w.solvers + ins.detail[0]
    cdef int n = s.n, own = 2 * n + 1, turn = 0, failed = count, failure = OK
    cdef int lane, status, left, solved, wait = 0, next_wait = 1
    cdef double* z = w.scratch + own
    cdef int order[SORTED_LANES]
    cdef bint can_share = not operands_vary(operands, own) and w.scalars[operands[2 * n]] == 0
    w.block = w.program.blocks + ins.detail[0]
    curved_note_keys(w, operands, ins.arity, count)
    shelf_clear(w, ins.detail[0] if ins.count > n else -1)
    while turn < count:
        if turn % SORTED_LANES == 0:
            curved_order(w.keys, turn, min(count - turn, <int>SORTED_LANES), order)
        lane = order[turn % SORTED_LANES]
        left = min(count - turn, SORTED_LANES - turn % SORTED_LANES) - 1
        turn += 1
        if lane > failed:
            continue
        operands_read(w, operands, own, lane, w.scratch)
        operands_read(w, operands + own, ins.arity - own, lane, w.locals + n)
        network_approach(s, w.keys[lane])
        s.network.pivots = 0
        status = mcp_solve_nonlinear(s, block_map, w, w.scratch, w.scratch + n, w.scratch[2 * n],
                                     z, z + n if ins.count > n else NULL)
        if status == INTERRUPTED:
            return worker_fail(w, ins, status, lane)
        elif status != OK:
            failed, failure = lane, status
            continue
        wait, solved = wait - 1, 0
        if can_share and wait < 0 and left > CHORD_FEWEST and s.network.pivots <= CHORD_PIVOTS:
            solved = chord_solve(w, ins, s, w.keys, order + turn % SORTED_LANES, left)
            turn += solved
            # Where every lane has an active set of its own, tries grow ever rarer.
            wait = next_wait * (solved < CHORD_FEWEST)
            next_wait = max(1, 2 * wait)
            s.network.key = w.keys[order[(turn - 1) % SORTED_LANES]]
        elif can_share and s.network.is_factored and s.network.members == 0:
            shelf_put(&w.shelf, lane, &s.network.factors)
        operands_write(w, operands + ins.arity, n if solved else ins.count, lane, z)
    return OK if failure == OK else worker_fail(w, ins, failure, failed)


cdef int call_curved_systems(Worker* w, const Instruction* ins, int count) noexcept nogil:
    """As `call_linear_solve`, for a block that has the network solver."""
    cdef const int32_t* operands = w.program.operands + ins.operands
    cdef Mcp* s = w.solvers + ins.detail[0]
    cdef int n = s.n, entries = w.program.blocks[ins.detail[0]].entries
    cdef int turn = 0, failed = count, failure = OK, first = 0, size = 0, lane, end, status
    cdef double* weights = w.scratch + entries
    cdef double* out = w.scratch + ins.arity
    cdef int order[SORTED_LANES]
    cdef uint64_t changes[SORTED_LANES]
    cdef bint can_share = False
    while turn < count:
        if turn == first + size:
            first, size = turn, min(count - turn, <int>SORTED_LANES)
            curved_order(w.keys, first, size, order)
            can_share = True
            for lane in range(size):
                can_share &= order[lane] == first + lane
            if can_share:
                systems_find_changes(w, operands + entries, n, first, size, changes)
        end = turn + 1
        while can_share and end < first + size and not changes[end - first]:
            end += 1
        if can_share and (end - turn >= CHORD_FEWEST or w.shelf.by_lane[turn].rank):
            turn = systems_solve(w, ins, s, turn, end)
        for turn in range(turn, end):
            lane = order[turn - first]
            if lane > failed:
                continue
            operands_read(w, operands, ins.arity, lane, w.scratch)
            status = mcp_linear_solve(s, w.scratch, False, weights, ins.detail[1],
                                      (ins.arity - entries) // n - 3, weights + 3 * n, out)
            if status == OK:
                operands_write(w, operands + ins.arity, ins.count, lane, out)
            elif status == INTERRUPTED:
                return worker_fail(w, ins, status, lane)
            else:
                failed, failure = lane, status
        turn = end
    return OK if failure == OK else worker_fail(w, ins, failure, failed)
