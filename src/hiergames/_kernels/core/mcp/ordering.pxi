# A fill-reducing order for the sparse factor: approximate minimum degree on a quotient graph.


# The pattern of the lifted matrix plus its transpose, without the diagonal.
cdef struct McpGraph:
    int order
    int32_t* start
    int32_t* length
    int32_t* neighbour


# Doubly linked lists of the nodes of each degree.
cdef struct McpBuckets:
    int32_t* head
    int32_t* after
    int32_t* before
    int32_t* degree


cdef inline void mcp_bucket_add(McpBuckets* b, int node, int degree) noexcept nogil:
    b.degree[node], b.after[node], b.before[node] = degree, b.head[degree], -1
    if b.head[degree] >= 0:
        b.before[b.head[degree]] = node
    b.head[degree] = node


cdef inline void mcp_bucket_remove(McpBuckets* b, int node) noexcept nogil:
    if b.after[node] >= 0:
        b.before[b.after[node]] = b.before[node]
    if b.before[node] >= 0:
        b.after[b.before[node]] = b.after[node]
    else:
        b.head[b.degree[node]] = b.after[node]


cdef int mcp_build_graph(Mcp* s, Arena* scratch, McpGraph* g) noexcept nogil:
    cdef int order = s.n + s.k, i, c, e, kept
    cdef int32_t* seen = take_ints(scratch, order)
    g.order = order
    g.start, g.length = take_ints(scratch, order + 1), take_ints(scratch, order)
    g.neighbour = take_ints(scratch, 2 * <size_t>s.row_start[order])
    if scratch.failed:
        return NO_MEMORY
    for i in range(order):
        for e in range(s.row_start[i], s.row_start[i + 1]):
            g.start[i + 1] += 1
            g.start[s.column[e] + 1] += 1
    for i in range(order):
        g.start[i + 1] += g.start[i]
    for i in range(order):
        for e in range(s.row_start[i], s.row_start[i + 1]):
            c = s.column[e]
            if c != i:
                g.neighbour[g.start[i] + g.length[i]] = c
                g.neighbour[g.start[c] + g.length[c]] = i
                g.length[i] += 1
                g.length[c] += 1
    for i in range(order):
        kept = 0
        for e in range(g.start[i], g.start[i] + g.length[i]):
            c = g.neighbour[e]
            if seen[c] != i + 1:
                seen[c] = i + 1
                g.neighbour[g.start[i] + kept] = c
                kept += 1
        g.length[i] = kept
    return OK


cdef enum:
    MCP_WAITING = 0
    MCP_CLIQUE = 1  # Eliminated: stands for the clique that its neighbours now form.
    MCP_GONE = 2  # A clique inside a later one, or a node left for the end.


cdef int mcp_minimum_degree(McpGraph* g, Arena* scratch, int32_t* node) noexcept nogil:
    """Write the order into `node`. Consumes the graph, whose lists never grow."""
    cdef int order = g.order, remaining = 0, last = order, least = 0, done = 0
    cdef int i, j, c, e, pivot, size, kept, degree
    cdef int64_t used = 0, capacity = 0
    cdef int32_t* pool = NULL  # The members of each clique, end to end.
    cdef int32_t* members
    cdef McpBuckets b
    cdef int32_t* kind = take_ints(scratch, order)
    cdef int32_t* mark = take_ints(scratch, order)
    cdef int32_t* outside = take_ints(scratch, order)  # Members not in the newest clique.
    cdef int32_t* first = take_ints(scratch, order)
    b.head, b.degree = take_ints(scratch, order + 1), take_ints(scratch, order)
    b.after, b.before = take_ints(scratch, order), take_ints(scratch, order)
    if scratch.failed:
        return NO_MEMORY
    memset(b.head, 255, (order + 1) * sizeof(int32_t))
    for i in range(order - 1, -1, -1):
        if g.length[i] > mcp_max(16, mcp_min(10 * sqrt(order), order / 3.0)):
            kind[i] = MCP_GONE
            last -= 1
            node[last] = i
        else:
            mcp_bucket_add(&b, i, g.length[i])
            remaining += 1

    while remaining > 0:
        if used + order > capacity:
            capacity = 2 * (used + order)
            members = NULL
            if used < MCP_MOST_BYTES // 24:
                members = <int32_t*>realloc(pool, capacity * sizeof(int32_t))
            if members == NULL:
                free(pool)
                return NO_MEMORY
            pool = members
        while b.head[least] < 0:
            least += 1
        pivot = b.head[least]
        mcp_bucket_remove(&b, pivot)
        node[done] = pivot
        done += 1
        remaining -= 1
        kind[pivot] = MCP_GONE

        members, size = pool + used, 0
        for e in range(g.start[pivot], g.start[pivot] + g.length[pivot]):
            c = g.neighbour[e]
            if kind[c] == MCP_CLIQUE:
                kind[c] = MCP_GONE
                for j in range(first[c], first[c] + g.length[c]):
                    i = pool[j]
                    if kind[i] == MCP_WAITING and mark[i] != done:
                        mark[i], members[size] = done, i
                        size += 1
            elif kind[c] == MCP_WAITING and mark[c] != done:
                mark[c], members[size] = done, c
                size += 1
        if size == remaining:
            memcpy(node + done, members, size * sizeof(int32_t))
            break
        if <int64_t>size * size // 2 > MCP_MOST_BYTES // 24:
            free(pool)
            return NO_MEMORY

        for j in range(size):
            i = members[j]
            for e in range(g.start[i], g.start[i] + g.length[i]):
                c = g.neighbour[e]
                if kind[c] == MCP_CLIQUE:
                    if mark[c] != done:
                        mark[c], outside[c] = done, g.length[c]
                    outside[c] -= 1
        for j in range(size):
            i, kept, degree = members[j], 0, size - 1
            for e in range(g.start[i], g.start[i] + g.length[i]):
                c = g.neighbour[e]
                if kind[c] == MCP_CLIQUE and outside[c] > 0:
                    degree += outside[c]
                elif kind[c] == MCP_WAITING and mark[c] != done:
                    degree += 1
                else:
                    continue
                g.neighbour[g.start[i] + kept] = c
                kept += 1
            g.neighbour[g.start[i] + kept] = pivot
            g.length[i] = kept + 1
            degree = min(degree, remaining - 1, b.degree[i] + size - 1)
            mcp_bucket_remove(&b, i)
            mcp_bucket_add(&b, i, degree)
            least = min(least, degree)
        kind[pivot], first[pivot], g.length[pivot] = MCP_CLIQUE, <int32_t>used, size
        used += size
    free(pool)
    return OK
