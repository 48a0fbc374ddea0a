# Where solutions are not unique, slide to one whose active set is nonsingular, so that the
# linearised solution can follow every change of the data. Dense matrices only.


cdef void mcp_null_direction(Mcp* s, int dependent) noexcept nogil:
    """Into s.step, the direction along a dependent column that leaves the free rows unchanged."""
    cdef const McpFactor* f = s.factor
    cdef int i, j
    cdef double total, terms, term
    memset(s.step, 0, s.n * sizeof(double))
    s.step[f.columns[dependent]] = 1
    for i in range(f.rank - 1, -1, -1):
        total = f.lu[<size_t>dependent * f.size + i]
        terms = fabs(total)
        for j in range(i + 1, f.rank):
            term = f.lu[<size_t>j * f.size + i] * s.step[f.columns[j]]
            total += term
            terms += fabs(term)
        if fabs(total) > 1e-11 * terms:
            s.step[f.columns[i]] = -total * f.lu[<size_t>i * f.size + i]


cdef bint mcp_slide(Mcp* s, const McpProblem* p, double* z) noexcept nogil:
    """Move along s.step or against it until the first unknown changes side. False if none does."""
    cdef int n = s.n, j, blocking = -1, new_side = MCP_FREE
    cdef double shortest = INFINITY, length
    mcp_evaluate(s, p.q, z)
    mcp_copy(s.residual, s.F, n)
    memset(s.target, 0, n * sizeof(double))
    mcp_evaluate(s, s.target, s.step)
    for j in range(n):
        if s.side[j] == MCP_FREE and s.step[j] != 0:
            length = mcp_min(z[j] - p.lower[j], p.upper[j] - z[j])
            if length / fabs(s.step[j]) < fabs(shortest):
                new_side = MCP_LOWER if length == z[j] - p.lower[j] else MCP_UPPER
                blocking = j
                shortest = (-length if new_side == MCP_LOWER else length) / s.step[j]
        elif s.side[j] != MCP_FREE and p.lower[j] < p.upper[j]:
            length = -s.residual[j] / s.F[j]
            if fabs(s.F[j]) > 1e-9 * s.magnitude[j] and fabs(length) < fabs(shortest):
                blocking, new_side, shortest = j, MCP_FREE, length
    if blocking < 0:
        return False
    for j in range(n):
        z[j] += shortest * s.step[j]
    s.side[blocking] = new_side
    return True


cdef bint mcp_find_vertex(Mcp* s, const McpProblem* p, double* z) noexcept nogil:
    """Try to replace the solution z, whose factor is current, by one with a factor of full rank."""
    cdef int dependent, _
    cdef bint moved = False
    mcp_copy(s.point, z, s.n)
    for _ in range(2 * (s.factor.size - s.factor.rank)):
        for dependent in range(s.factor.rank, s.factor.size):
            mcp_null_direction(s, dependent)
            if mcp_slide(s, p, s.point):
                break
        else:
            break
        moved = True
        if mcp_place(s, p, s.point, False) != OK:
            break
    if moved and mcp_pivot(s, p, s.point, 1, False) == OK:
        mcp_copy(z, s.point, s.n)
        return True
    return False
