# Hands the lanes of an affine block to the network solver, several abreast.
#
# Scenarios abreast share the passes over the factors and the matrix, so each pivots alone only
# from the base's solution to its own. One that this does not solve is solved again alone.


cdef void group_gather(
    const Worker* w, int32_t operand, const int* lanes, double* out
) noexcept nogil:
    cdef const double* values = operand_at(w, operand)
    cdef int k
    if operand >= 0:
        for k in range(ABREAST):
            out[k] = values[0]
    else:
        for k in range(ABREAST):
            out[k] = values[lanes[k]]


cdef int group_find_origins(
    const Worker* w, Network* t, const int32_t* operands, const int* lanes, int32_t* bounded
) noexcept nogil:
    """Solve the base in these lanes. `operands` are q and the bounds; `bounded` gets the unknowns
    whose bounds vary, and their number is returned."""
    cdef int n = t.n, j, k, count = 0
    cdef size_t size = <size_t>ABREAST * t.order
    cdef double* held = t.group_z
    for j in range(n):
        network_set_limits(t, j)
        group_gather(w, operands[j], lanes, t.group_q + <size_t>j * ABREAST)
        bounded[count] = j
        count += operands[n + j] < 0 or operands[2 * n + j] < 0
        if t.in_base[j] or t.side[j] == MCP_FREE or t.side[j] == NETWORK_PARKED:
            for k in range(ABREAST):
                held[k] = 0
        else:
            group_gather(w, operands[t.side[j] * n + j], lanes, held)
        held += ABREAST
    network_clear_moves(t)
    hg_basic_values(t.simd, True, &t.matrix, &t.factors, t.group_q, t.group_z, t.group_room + size,
                    t.group_room + 2 * size, t.group_room)
    return count


cdef bint group_take_bounds(
    const Worker* w, Network* t, const int32_t* operands, int lane, const int32_t* bounded,
    int count, double* box
) noexcept nogil:
    """False, with the bounds as they were, if some box is empty."""
    cdef int n = t.n, k, j
    for k in range(count):
        j = bounded[k]
        if not (operand_value(w, operands[2 * n + j], lane)
                - operand_value(w, operands[n + j], lane) >= 0):
            return False
    for k in range(count):
        j = bounded[k]
        box[j] = operand_value(w, operands[n + j], lane)
        box[n + j] = operand_value(w, operands[2 * n + j], lane)
        network_set_limits(t, j)
    return True


cdef void group_write(
    const Worker* w, const Network* t, const int32_t* targets, bint has_weights, const int* lanes,
    int count
) noexcept nogil:
    cdef int n = t.n, j, k, side
    cdef size_t first
    cdef double* z
    cdef double* free
    cdef double* at_lower
    cdef double* at_upper
    for j in range(n):
        z, first = operand_at(w, targets[j]), <size_t>j * ABREAST
        for k in range(count):
            z[lanes[k]] = t.group_z[first + k]
        if not has_weights:
            continue
        free, at_lower = operand_at(w, targets[n + j]), operand_at(w, targets[2 * n + j])
        at_upper = operand_at(w, targets[3 * n + j])
        for k in range(count):
            side = t.group_holds[first + k] & (MCP_LOWER | MCP_UPPER)
            if side == MCP_LOWER | MCP_UPPER:
                side = MCP_UPPER if t.group_room[first + k] < 0 else MCP_LOWER
            free[lanes[k]], at_lower[lanes[k]] = side == MCP_FREE, side == MCP_LOWER
            at_upper[lanes[k]] = side == MCP_UPPER


cdef int group_solve(
    Worker* w, const Instruction* ins, Mcp* s, const int* order, int count, double* box
) noexcept nogil:
    """Solve up to ABREAST lanes, after a solve that has left the bounds in `box`.

    Returns a bit for each that is still to be solved.
    """
    cdef Network* t = s.network
    cdef const int32_t* operands = w.program.operands + ins.operands + ins.arity - 3 * t.n - 1
    cdef int32_t* bounded = s.nonzero
    cdef int lanes[ABREAST]
    cdef int k, p, varying, unsolved = (1 << count) - 1
    cdef double* size = t.group_room + <size_t>ABREAST * t.order
    if not t.is_factored and network_rebase(t) == NOT_SOLVED:
        return unsolved
    for k in range(ABREAST):
        lanes[k] = order[min(k, count - 1)]
    t.lower, t.upper, t.has_excused = box, box + t.n, False
    varying = group_find_origins(w, t, operands, lanes, bounded)
    cdef int64_t base = t.bases
    for k in range(count):
        if t.has_excused or not group_take_bounds(w, t, operands, lanes[k], bounded, varying, box):
            break
        t.q, t.held, t.stride = t.group_q + k, t.group_z + k, ABREAST
        if t.bases != base:
            network_find_origin(t)
        else:
            for p in range(t.n):
                t.origin[p] = t.group_room[<size_t>t.unknown[p] * ABREAST + k]
            for p in range(t.moves):
                network_move_origin(t, t.moved[p])
            for p in range(varying):
                network_move_origin(t, bounded[p])
        if network_settle(s) != OK:
            break
        if not network_read(t, ABREAST, t.group_z + k, t.group_holds + k):
            break
        unsolved ^= 1 << k
    hg_evaluate_columns(t.simd, True, &t.matrix, t.group_q, t.group_z, t.group_room, size)
    group_write(w, t, operands + 3 * t.n + 1, ins.count > t.n, lanes, count)
    return unsolved | hg_wrong_scenarios(
        t.simd, True, t.n, t.group_holds, t.group_room, size, NETWORK_ACCEPTED) & ((1 << count) - 1)


cdef void network_order_lanes(
    const Worker* w, Network* t, const int32_t* operands, int arity, int first, int count,
    int* order
) noexcept nogil:
    """By the sum of the data that vary, such as the total load; up and down in turn."""
    cdef double keys[SORTED_LANES]
    cdef const double* values
    cdef int k, lane
    memset(keys, 0, sizeof(keys))
    for k in range(arity):
        values = operand_at(w, operands[k]) + (first if operands[k] < 0 else 0)
        for lane in range(count if operands[k] < 0 else 0):
            keys[lane] += -values[lane] if t.is_descending else values[lane]
    t.is_descending = not t.is_descending
    for lane in range(count):
        k = lane
        while k > 0 and keys[order[k - 1] - first] > keys[lane]:
            order[k] = order[k - 1]
            k -= 1
        order[k] = first + lane


cdef int call_network(Worker* w, const Instruction* ins, int count) noexcept nogil:
    """As `call_affine`, for a block that has the network solver."""
    cdef const int32_t* operands = w.program.operands + ins.operands
    cdef Mcp* s = w.solvers + ins.detail[0]
    cdef int n = s.n, entries = ins.arity - 3 * n - 1, turn = 0, failed = count, failure = OK
    cdef int k, lane, size, unsolved, status, kept = 0
    cdef double* q = w.scratch + entries
    cdef double* z = w.scratch + ins.arity
    cdef bint is_fixed = not operands_vary(operands, entries), is_ready = False
    cdef bint is_exact = operands[ins.arity - 1] >= 0 and w.scalars[operands[ins.arity - 1]] == 0
    cdef int order[SORTED_LANES]
    while turn < count:
        if turn % SORTED_LANES == 0:
            network_order_lanes(w, s.network, operands + entries, 3 * n, turn,
                                min(count - turn, <int>SORTED_LANES), order)
        size = min(count - turn, SORTED_LANES - turn % SORTED_LANES, <int>ABREAST)
        if is_ready and size > 2:
            unsolved = group_solve(w, ins, s, order + turn % SORTED_LANES, size, q + n)
        else:
            size = unsolved = 1
        for k in range(size):
            lane = order[turn % SORTED_LANES + k]
            if not unsolved >> k & 1 or lane > failed:
                continue
            operands_read(w, operands + kept, ins.arity - kept, lane, w.scratch + kept)
            status = mcp_solve_affine(s, w.scratch, kept > 0, q, q + n, q + 2 * n, q[3 * n], z,
                                      z + n if ins.count > n else NULL)
            kept = entries if is_fixed else 0
            is_ready = (status == OK and is_fixed and is_exact and s.network.is_warm
                        and not s.network.is_adopted)
            if status == OK:
                operands_write(w, operands + ins.arity, ins.count, lane, z)
            elif status == INTERRUPTED:
                return worker_fail(w, ins, status, lane)
            else:
                failed, failure = lane, status
        turn += size
    return OK if failure == OK else worker_fail(w, ins, failure, failed)
