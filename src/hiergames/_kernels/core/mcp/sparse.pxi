# A sparse L U of the lifted matrix with pivots fixed at set-up.
#
# A monotone matrix with a positive number added to its diagonal has a factor in any symmetric
# order. Callers remove that regularisation by refinement.


cdef void mcp_group_entries(Mcp* s, const int32_t* position, int32_t* filled) noexcept nogil:
    cdef McpSparse* f = &s.sparse
    cdef int order = s.n + s.k, i, e, a, b, slot
    for i in range(order):
        for e in range(s.row_start[i], s.row_start[i + 1]):
            f.entry_start[max(position[i], position[s.column[e]]) + 1] += 1
    for i in range(order):
        f.entry_start[i + 1] += f.entry_start[i]
        filled[i] = f.entry_start[i]
    for i in range(order):
        for e in range(s.row_start[i], s.row_start[i + 1]):
            a, b = position[i], position[s.column[e]]
            slot = filled[max(a, b)]
            filled[max(a, b)] += 1
            f.entry_other[slot], f.entry_source[slot] = 2 * min(a, b) + (a < b), e


cdef int64_t mcp_walk_tree(Mcp* s, int32_t* parent, int32_t* mark, bint record) noexcept nogil:
    """Count the factor's entries by column, or record them, through the elimination tree."""
    cdef McpSparse* f = &s.sparse
    cdef int64_t total = 0
    cdef int p, i, e
    for p in range(s.n + s.k):
        parent[p], mark[p], f.filled[p] = -1, p, 0
        for e in range(f.entry_start[p], f.entry_start[p + 1]):
            i = f.entry_other[e] >> 1
            while mark[i] != p:
                mark[i] = p
                if parent[i] < 0:
                    parent[i] = p
                if record:
                    f.index[f.start[i] + f.filled[i]] = p
                f.filled[i] += 1
                total += 1
                i = parent[i]
        if total > MCP_MOST_BYTES // 24:
            break
        f.reach_start[p + 1] = <int32_t>total
    return total


cdef int mcp_sparse_setup(Mcp* s, Arena* arena, Arena* scratch) noexcept nogil:
    """Order and lay out the factor, or set s.dense if a dense one would be as cheap."""
    cdef McpSparse* f = &s.sparse
    cdef McpGraph graph
    cdef int order = s.n + s.k, p, e, i
    cdef int64_t total
    cdef double work = 0
    cdef int32_t* position = take_ints(scratch, order)
    cdef int32_t* mark = take_ints(scratch, order)
    f.node, f.filled = take_ints(arena, order), take_ints(arena, order)
    f.start, f.reach_start = take_ints(arena, order + 1), take_ints(arena, order + 1)
    f.entry_start = take_ints(arena, order + 1)
    f.entry_other = take_ints(arena, s.row_start[order])
    f.entry_source = take_ints(arena, s.row_start[order])
    if arena.failed or mcp_build_graph(s, scratch, &graph) != OK:
        return NO_MEMORY
    if mcp_minimum_degree(&graph, scratch, f.node) != OK:
        return NO_MEMORY
    for p in range(order):
        position[f.node[p]] = p
    mcp_group_entries(s, position, f.filled)
    total = mcp_walk_tree(s, position, mark, False)
    if total > MCP_MOST_BYTES // 24:
        return NO_MEMORY
    for p in range(order):
        f.start[p + 1] = f.start[p] + f.filled[p]
        work += <double>f.filled[p] * f.filled[p]
    if work > 0.1 * s.n * s.n * s.n:
        s.dense = True
        return OK

    f.index, f.reach = take_ints(arena, total), take_ints(arena, total)
    f.below, f.above = take_doubles(arena, total), take_doubles(arena, total)
    f.inverse_pivot, f.work = take_doubles(arena, order), take_doubles(arena, 2 * order)
    f.diagonal = take_doubles(arena, s.n)
    if arena.failed:
        return NO_MEMORY
    mcp_walk_tree(s, position, mark, True)
    memcpy(f.filled, f.reach_start, order * sizeof(int32_t))
    for p in range(order):
        for e in range(f.start[p], f.start[p + 1]):
            i = f.index[e]
            f.reach[f.filled[i]] = p
            f.filled[i] += 1
    return OK


cdef int mcp_sparse_factor(Mcp* s) noexcept nogil:
    """Factor J + diag(shift) + regularisation, a row and a column at a time."""
    cdef McpSparse* f = &s.sparse
    cdef int n = s.n, order = n + s.k, p, i, j, e, r, end
    cdef double pivot, terms, left, up, value
    cdef double* work = f.work  # Row p at the even places, column p at the odd ones.
    cdef bint same = f.version == s.version
    for j in range(n):
        value = s.regularisation * s.unit_f[j] / s.unit_z[j]
        # A small shift may be all that determines a flow, so it must not be drowned.
        value = s.shift[j] + (s.shifted_share * value if s.shift[j] > 0 else value)
        same &= value == f.diagonal[j]
        f.diagonal[j] = value
    if same:
        return OK
    f.version = 0
    for p in range(order):
        if p % 1024 == 0 and mcp_interrupted(s):
            return INTERRUPTED
        j, f.filled[p] = f.node[p], f.start[p]
        pivot = f.diagonal[j] if j < n else 0
        if pivot < INFINITY:
            for e in range(f.entry_start[p], f.entry_start[p + 1]):
                work[f.entry_other[e]] = s.values[f.entry_source[e]]
        terms = fabs(pivot) + fabs(work[2 * p])
        pivot += work[2 * p]
        work[2 * p] = 0
        for r in range(f.reach_start[p], f.reach_start[p + 1]):
            i = f.reach[r]
            left = work[2 * i] * f.inverse_pivot[i]
            up = work[2 * i + 1] if f.inverse_pivot[i] != 0 else 0
            work[2 * i] = work[2 * i + 1] = 0
            end = f.filled[i]
            if left != 0 or up != 0:
                for e in range(f.start[i], end):
                    work[2 * f.index[e]] -= left * f.above[e]
                    work[2 * f.index[e] + 1] -= up * f.below[e]
                pivot -= left * up
                terms += fabs(left * up)
            f.below[end], f.above[end], f.filled[i] = left, up, end + 1
        if pivot < INFINITY and not fabs(pivot) > 1e-15 * terms:
            pivot = 1e-14 * terms
        f.inverse_pivot[p] = 1 / pivot
    f.version = s.version
    return OK


cdef void mcp_sparse_solve(Mcp* s, double* vector, bint transpose) noexcept nogil:
    """Solve in place. Unknowns that are left out get zero."""
    cdef McpSparse* f = &s.sparse
    cdef int n = s.n, order = n + s.k, p, e
    cdef const double* forward = f.above if transpose else f.below
    cdef const double* backward = f.below if transpose else f.above
    cdef double* x = s.lifted
    cdef double value
    for p in range(order):
        x[p] = vector[f.node[p]] if f.node[p] < n and f.inverse_pivot[p] != 0 else 0
    for p in range(order):
        if transpose:
            x[p] *= f.inverse_pivot[p]
        value = x[p]
        if value != 0:
            for e in range(f.start[p], f.start[p + 1]):
                x[f.index[e]] -= forward[e] * value
    for p in range(order - 1, -1, -1):
        value = 0
        if f.inverse_pivot[p] != 0:
            value = x[p]
            for e in range(f.start[p], f.start[p + 1]):
                value -= backward[e] * x[f.index[e]]
        x[p] = value if transpose else value * f.inverse_pivot[p]
        if f.node[p] < n:
            vector[f.node[p]] = x[p]
