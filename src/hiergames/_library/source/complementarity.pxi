# hg_mcp: the complementarity solver on the caller's matrix or function.

cdef struct McpHandle "hg_mcp":
    Arena arena
    Mcp core
    double* zeros
    double* infinities
    double* answer  # So that y may be one of the inputs, and is left alone by a failure.
    hg_mcp_function function
    void* context


cdef int mcp_handle_setup(
    McpHandle* h, int size, const int* row_start, const int* columns
) noexcept nogil:
    cdef int64_t entries = <int64_t>size * size if row_start == NULL else row_start[size], e
    if entries < 0:
        return HG_BAD_ARGUMENT
    if entries > MCP_MOST_BYTES // 24:
        return NO_MEMORY
    cdef int32_t* starts = take_ints(&h.arena, <size_t>size + 1)
    cdef int32_t* indices = take_ints(&h.arena, entries)
    cdef int32_t* marks = take_ints(&h.arena, size)
    h.zeros, h.infinities = take_doubles(&h.arena, size), take_doubles(&h.arena, size)
    h.answer = take_doubles(&h.arena, size)
    if h.arena.failed:
        return NO_MEMORY
    for e in range(size):
        h.infinities[e] = INFINITY
    for e in range(<int64_t>size + 1):
        starts[e] = e * size if row_start == NULL else row_start[e]
    for e in range(entries):
        indices[e] = e % size if columns == NULL else columns[e]
    if not pattern_is_sound(size, 0, starts, indices, marks):
        return HG_BAD_ARGUMENT
    return mcp_setup(&h.core, &h.arena, size, 0, starts, indices)


cdef public int hg_mcp_new(
    McpHandle** mcp, int size, const int* row_start, const int* columns
) noexcept nogil:
    if mcp == NULL:
        return HG_BAD_ARGUMENT
    mcp[0] = NULL
    if size < 1 or (row_start == NULL) != (columns == NULL):
        return HG_BAD_ARGUMENT
    cdef McpHandle* h = <McpHandle*>calloc(1, sizeof(McpHandle))
    cdef int status = NO_MEMORY if h == NULL else mcp_handle_setup(h, size, row_start, columns)
    if status == OK:
        mcp[0] = h
    else:
        hg_mcp_free(h)
    return status


cdef public void hg_mcp_free(McpHandle* mcp) noexcept nogil:
    if mcp != NULL:
        arena_release(&mcp.arena)
        free(mcp)


cdef int mcp_handle_deliver(const McpHandle* h, int status, double* y) noexcept nogil:
    if status == OK:
        memcpy(y, h.answer, h.core.n * sizeof(double))
    return status


cdef public int hg_mcp_solve_affine(
    McpHandle* mcp, const double* matrix, const double* q, const double* lower,
    const double* upper, double* y
) noexcept nogil:
    if mcp == NULL or matrix == NULL or q == NULL or y == NULL:
        return HG_BAD_ARGUMENT
    cdef int status = mcp_solve_affine(
        &mcp.core, matrix, False, q, lower if lower != NULL else mcp.zeros,
        upper if upper != NULL else mcp.infinities, 0, mcp.answer, NULL)
    return mcp_handle_deliver(mcp, status, y)


cdef int mcp_handle_call(
    void* handle, const double* y, double* value, double* jacobian
) noexcept nogil:
    cdef McpHandle* h = <McpHandle*>handle
    cdef int j
    # An entry that the callback leaves unset must not pass for an answer.
    for j in range(h.core.n):
        value[j] = NAN
    return CALLBACK_FAILED if h.function(h.context, y, value, jacobian) else OK


cdef public int hg_mcp_solve_nonlinear(
    McpHandle* mcp, hg_mcp_function function, void* context, const double* lower,
    const double* upper, double* y
) noexcept nogil:
    if mcp == NULL or function == NULL or y == NULL:
        return HG_BAD_ARGUMENT
    mcp.function, mcp.context = function, context
    cdef int status = mcp_solve_nonlinear(
        &mcp.core, mcp_handle_call, mcp, lower if lower != NULL else mcp.zeros,
        upper if upper != NULL else mcp.infinities, 0, mcp.answer, NULL)
    return mcp_handle_deliver(mcp, status, y)
