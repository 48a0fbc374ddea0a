# Laying out the complementarity solver's workspace.


cdef inline double* mcp_carve(double** block, size_t count) noexcept nogil:
    block[0] += count
    return block[0] - count


cdef int mcp_take_vectors(Mcp* s, Arena* arena) noexcept nogil:
    """One block for all the vectors, because a thread may hold thousands of tiny problems."""
    cdef size_t n = s.n, order = s.n + s.k, count = s.row_start[order]
    cdef double* block = take_doubles(arena, 39 * n + 14 * order + 2 * count)
    if block == NULL:
        return NO_MEMORY
    s.side = <int32_t*>mcp_carve(&block, 3 * n)
    s.next_side, s.nonzero = s.side + n, s.side + 2 * n
    s.allowed, s.required, s.box = s.side + 3 * n, s.side + 4 * n, mcp_carve(&block, 4 * n)
    s.smoothed_side, s.smoothed_move = s.side + 5 * n, mcp_carve(&block, n)
    s.F, s.magnitude, s.shift = mcp_carve(&block, n), mcp_carve(&block, n), mcp_carve(&block, n)
    s.lifted, s.previous = mcp_carve(&block, 2 * order), mcp_carve(&block, n)
    s.step, s.residual = mcp_carve(&block, n), mcp_carve(&block, n)
    s.correction, s.target = mcp_carve(&block, n), mcp_carve(&block, n)
    s.values, s.trial_values = mcp_carve(&block, count), mcp_carve(&block, count)
    s.point, s.weight = mcp_carve(&block, n), mcp_carve(&block, n)
    s.centre, s.pull = mcp_carve(&block, n), mcp_carve(&block, n)
    s.slack, s.force = mcp_carve(&block, 2 * n), mcp_carve(&block, 2 * n)
    s.force_step, s.aim = mcp_carve(&block, 2 * n), mcp_carve(&block, 2 * n)
    s.iterate, s.iterate_F = mcp_carve(&block, n), mcp_carve(&block, n)
    s.trial, s.trial_F = mcp_carve(&block, n), mcp_carve(&block, n)
    s.offset, s.newton = mcp_carve(&block, n), mcp_carve(&block, n)
    s.unit_z, s.unit_f = mcp_carve(&block, order), mcp_carve(&block, order)
    s.anchors, s.last_magnitude = mcp_carve(&block, 3 * n), mcp_carve(&block, n)
    s.logs, s.origin = mcp_carve(&block, 10 * order), mcp_carve(&block, n)
    return OK


cdef int mcp_take_matrices(Mcp* s, Arena* arena) noexcept nogil:
    cdef size_t n = s.n, factors = 0, tableau = 0, i
    cdef double total
    cdef double* block
    if s.n <= MCP_LEMKE_LIMIT:
        tableau = 2 * n * (2 * n + 2)
    elif not s.dense:
        return OK
    if s.dense:
        s.slots = 1 << n if n <= 3 else 8 if n <= MCP_ALWAYS_DENSE else 1
        s.regime_room = 8 if n <= 3 else 24 if n <= 24 else 8 if n <= MCP_ALWAYS_DENSE else 0
        factors = s.slots + 1 + (s.regime_room if n > HG_TINY_MOST else 0)
    total = (<double>factors + 1) * n * (n + 1) + <double>s.k * n + max(tableau, n * n) + 6 * n + 1
    if total * sizeof(double) > MCP_MOST_BYTES:
        return NO_MEMORY
    block = take_doubles(arena, <size_t>total)
    s.factors = <McpFactor*>arena_take(arena, factors, sizeof(McpFactor))
    s.regimes = <McpRegime*>arena_take(arena, s.regime_room, sizeof(McpRegime) + 2 * n)
    if arena.failed:
        return NO_MEMORY
    s.links = <unsigned char*>(s.regimes + s.regime_room)
    s.matrix = mcp_carve(&block, n * n)
    for i in range(factors):
        s.factors[i].rows = <int32_t*>mcp_carve(&block, n)
        s.factors[i].columns = s.factors[i].rows + n
        s.factors[i].lu = mcp_carve(&block, n * n)
    s.aggregate_rows = mcp_carve(&block, s.k * n)
    s.labels = <int32_t*>mcp_carve(&block, 6 * n + 1)
    s.tableau = s.error_bounds = block
    return OK


cdef int mcp_take_tiny(Mcp* s, Arena* arena) noexcept nogil:
    cdef int n = s.n, size = n * (n + n % 2)
    cdef double* block
    s.tiny.n, s.tiny.slots = n, 1 << n if n <= 5 else 32 if n <= 10 else 16
    block = take_doubles(arena, (size + 1) * s.tiny.slots + size)
    if block == NULL:
        return NO_MEMORY
    s.tiny.matrix = mcp_carve(&block, size)
    s.tiny.inverses = mcp_carve(&block, size * s.tiny.slots)
    s.tiny.tags = <int64_t*>block
    return OK


cdef int mcp_setup(
    Mcp* s, Arena* arena, int n, int k, const int32_t* row_start, const int32_t* column
) noexcept nogil:
    """Prepare for matrices with this lifted pattern, which must outlive s."""
    cdef Arena scratch
    cdef int status = OK
    memset(s, 0, sizeof(Mcp))
    s.n, s.k, s.row_start, s.column = n, k, row_start, column
    s.simd = mcp_simd_level()
    if row_start[n + k] > MCP_MOST_BYTES // 24:
        return NO_MEMORY
    s.dense = n <= MCP_ALWAYS_DENSE or row_start[n + k] > 0.4 * n * n
    if not s.dense:
        scratch.last, scratch.failed = NULL, False
        status = mcp_sparse_setup(s, arena, &scratch)
        arena_release(&scratch)
    if status == OK:
        status = mcp_take_matrices(s, arena)
    if status == OK and n <= HG_TINY_MOST:
        status = mcp_take_tiny(s, arena)
    if status == OK and network_suits(s):
        status = network_setup(s, arena)
    return mcp_take_vectors(s, arena) if status == OK else status


cdef void mcp_forget(Mcp* s) noexcept nogil:
    """Drop the warm start. The factors that stay in store cannot change a result."""
    s.warm = s.warm_nonlinear = False
    s.smoothed_barrier = s.units_version = 0
    mcp_drop_regimes(s)
    if s.network != NULL:
        network_forget(s)


cdef void mcp_set_poll(Mcp* s, int (*poll)(void*) noexcept nogil, void* context) noexcept nogil:
    """Have poll(context) called before each costly factorisation. Nonzero interrupts the solve."""
    s.poll, s.poll_context = poll, context
