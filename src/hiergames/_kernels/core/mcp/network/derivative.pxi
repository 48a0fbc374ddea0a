# Linear systems on the present active set, from the factors that solved it.


cdef enum:
    NETWORK_REFINEMENTS = 3


cdef void network_push(Network* t, const double* b, double* x) noexcept nogil:
    """Solve for x: J x = b in the free rows, and x = b in the held. Those parked stay at zero."""
    cdef int j
    for j in range(t.n):
        t.lone_q[j] = -b[j] if t.side[j] == MCP_FREE else 0
        t.resting[j] = 0 if t.side[j] == NETWORK_PARKED else b[j]
    t.q, t.stride = t.lone_q, 1
    network_find_origin(t)
    network_find_values(t, 0, t.n)
    for j in range(t.n):
        x[j] = t.value[t.position[j]] if t.side[j] == MCP_FREE else t.resting[j]


cdef void network_pull(Network* t, const double* b, double* x) noexcept nogil:
    """Solve J' x = b in the free columns, with x zero elsewhere: `network_push` in reverse."""
    cdef const hg_columns* a = &t.matrix
    cdef double* right = t.room
    cdef double* y = t.room + 2 * t.order
    cdef const double* entries
    cdef double total
    cdef int j, m, k, count = 0
    cdef int32_t* used = t.list + t.n + 1
    memset(right, 0, t.order * sizeof(double))
    for j in range(t.n):
        if t.in_base[j] and t.side[j] == MCP_FREE and b[j] != 0:
            right[j], used[count], count = b[j], j, count + 1
    for m in range(t.members):
        total, entries = 0 if t.in_base[t.member[m]] else b[t.member[m]], t.member_column[m]
        for k in range(count):
            total += b[used[k]] * entries[t.position[used[k]]]
        t.gap[m] = total
    for m in range(t.members):
        total, entries = 0, network_table(t, m)
        for k in range(t.members):
            total += entries[k] * t.gap[k]
        t.weight[m] = total
    memset(t.value, 0, t.n * sizeof(double))
    for m in range(t.members):
        j = t.member[m]
        if t.in_base[j]:
            right[j] -= t.weight[m]
        else:
            t.value[j] = t.weight[m]
    for m in range(t.factors.rank if t.members else 0):
        j = t.factors.column[m]
        for k in range(a.start[j], a.start[j + 1]):
            if a.row[k] < t.n:
                right[j] -= a.entry[k] * t.value[a.row[k]]
    lu_solve_transposed(&t.factors, right, t.room + t.order, y)
    for j in range(t.n):
        x[j] = 0 if t.side[j] != MCP_FREE else y[j] if t.in_base[j] else t.value[j]


cdef double network_system_error(
    Mcp* s, const double* b, const double* x, bint transpose
) noexcept nogil:
    """Put b - J x, or b - J' x, in s.residual. Return its size in the rows that are not held,
    beside that of the right-hand side."""
    cdef Network* t = s.network
    cdef double error = 0, size = 1e-300, unit
    cdef int j
    memset(s.residual, 0, t.n * sizeof(double))
    if transpose:
        mcp_add_transposed_product(s, x, s.residual, False)
    else:
        hg_evaluate_columns(t.simd, False, &t.matrix, t.zeros, x, t.room, t.room + t.order)
        mcp_copy(s.residual, t.room, t.n)
    for j in range(t.n):
        s.residual[j] = b[j] - s.residual[j]
        if t.side[j] == MCP_FREE or t.side[j] == NETWORK_PARKED:
            unit = t.unit_z[j] if transpose else 1 / t.unit_f[j]
            if isnan(s.residual[j]):
                return INFINITY
            error = mcp_max(error, fabs(s.residual[j]) * unit)
            size = mcp_max(size, fabs(b[j]) * unit)
        elif not transpose:
            size = mcp_max(size, fabs(b[j]) / t.unit_z[j])
    return error / size


cdef bint network_solve_system(Mcp* s, const double* b, bint transpose, double* x) noexcept nogil:
    """One system of `mcp_linear_solve`, refined until its residual is rounding."""
    cdef Network* t = s.network
    cdef int j, _
    cdef double error
    memset(x, 0, t.n * sizeof(double))
    mcp_copy(s.residual, b, t.n)
    for _ in range(NETWORK_REFINEMENTS):
        if transpose:
            network_pull(t, s.residual, s.correction)
        else:
            network_push(t, s.residual, s.correction)
        for j in range(t.n):
            x[j] += s.correction[j]
        error = network_system_error(s, b, x, transpose)
        for j in range(t.n):
            if t.side[j] == MCP_LOWER or t.side[j] == MCP_UPPER:
                if transpose and error <= NETWORK_CANCELLED:
                    x[j] = s.residual[j]
                s.residual[j] = 0
        if error <= NETWORK_CANCELLED:
            return True
    return False


cdef bint network_take_sides(Network* t, const double* weights) noexcept nogil:
    """Make the active set the one that these weights state. False if they are smoothed ones."""
    cdef int n = t.n, j, side, count = 0
    cdef bint is_plain = True
    for j in range(n):
        is_plain &= weights[j] + weights[n + j] + weights[2 * n + j] == 1 and (
            weights[j] == 0 or weights[j] == 1)
    if not is_plain:
        return False
    for j in range(n):
        side = MCP_FREE if weights[j] == 1 else MCP_LOWER if weights[n + j] > 0 else MCP_UPPER
        if side != MCP_FREE or t.side[j] != NETWORK_PARKED:
            t.list[count] = j
            count += (side == MCP_FREE) != (t.side[j] == MCP_FREE)
            t.side[j] = side
    t.is_factored = t.is_factored and network_flip(t, t.list, count)
    return t.is_factored or network_rebase(t) != NOT_SOLVED


cdef int network_linear_solve(
    Mcp* s, const double* weights, bint transpose, int count, const double* rhs, double* out
) noexcept nogil:
    """As `mcp_linear_solve`. Returns how many of the systems it has solved."""
    cdef Network* t = s.network
    cdef size_t k
    if not (t.failures < NETWORK_PATIENCE and network_resume(s) and network_take_sides(t, weights)):
        return 0
    for k in range(<size_t>count):
        if not network_solve_system(s, rhs + k * t.n, transpose, s.step):
            if t.members == 0 or network_rebase(t) == NOT_SOLVED or not network_solve_system(
                    s, rhs + k * t.n, transpose, s.step):
                return k
        mcp_copy(out + k * t.n, s.step, t.n)
    return count
