# Lemke's method with the lexicographic rule, for the small problems on which pivoting stalls.
#
# The box becomes w = r + M x with x, w >= 0 and m <= 2 n pairs. Pair i < `primal` moves unknown
# owner[i] from its origin in the direction sign[i]; an unknown without bounds has two such pairs.
# Each later pair is the multiplier of the far bound of pair owner[i]. This keeps a monotone
# matrix monotone, and a P-matrix sufficient.
#
# The tableau has a row for each basic variable: m + 1 coefficients of the nonbasic ones, then
# its value. Labels: w_i is i, x_i is m + i, and the artificial variable is 2 m.


cdef struct McpLemke:
    int m
    int primal
    double* table
    int32_t* owner
    int32_t* sign
    int32_t* basic
    int32_t* tied
    int32_t* place  # Of each label: its column, or -1 - its row.


cdef void mcp_lemke_pairs(Mcp* s, const McpProblem* p, McpLemke* t, double* origin) noexcept nogil:
    cdef int m = 0, i, j
    for j in range(s.n):
        t.owner[m], t.sign[m] = j, 1 if fabs(p.lower[j]) <= fabs(p.upper[j]) else -1
        origin[j] = p.lower[j] if t.sign[m] > 0 else p.upper[j]
        if not isfinite(origin[j]):
            origin[j] = 0
            m += 1
            t.owner[m], t.sign[m] = j, -1
        m += p.lower[j] < p.upper[j]
    t.primal = m
    for i in range(t.primal):
        if isfinite(p.upper[t.owner[i]] - p.lower[t.owner[i]]):
            t.owner[m] = i
            m += 1
    t.m = m


cdef void mcp_lemke_fill(Mcp* s, const McpProblem* p, McpLemke* t) noexcept nogil:
    cdef int m = t.m, i, j, a, b
    cdef double scale
    cdef double* row
    memset(t.table, 0, m * (m + 2) * sizeof(double))
    for i in range(m):
        row = t.table + i * (m + 2)
        t.basic[i], t.place[i], t.place[m + i] = i, -1 - i, i
        if i < t.primal:
            a = t.owner[i]
            scale = t.sign[i] / s.unit_f[a]
            for j in range(t.primal):
                b = t.owner[j]
                row[j] = scale * s.matrix[b * s.n + a] * t.sign[j] * s.unit_z[b]
            row[m], row[m + 1] = 1, scale * s.F[a]
        else:
            j = t.owner[i]
            a = t.owner[j]
            row[j], t.table[j * (m + 2) + i] = -1, 1
            row[m + 1] = (p.upper[a] - p.lower[a]) / s.unit_z[a]
    t.place[2 * m] = m


cdef int mcp_lemke_exchange(McpLemke* t, int leaving_row, int entering) noexcept nogil:
    """Pivot, and return the label that left the basis."""
    cdef int width = t.m + 2, c = t.place[entering], left = t.basic[leaving_row], i, j
    cdef double* pivots = t.table + leaving_row * width
    cdef double* row
    cdef double factor = -1 / pivots[c], value
    pivots[c] = -1
    for j in range(width):
        pivots[j] *= factor
    for i in range(t.m):
        row = t.table + i * width
        factor = row[c]
        if i != leaving_row and factor != 0:
            row[c] = 0
            for j in range(width):
                value = row[j] + factor * pivots[j]
                row[j] = value if fabs(value) > 1e-13 * fabs(row[j]) else 0
    t.basic[leaving_row], t.place[entering], t.place[left] = entering, -1 - leaving_row, c
    return left


cdef inline double mcp_lemke_inverse(McpLemke* t, int row, int label) noexcept nogil:
    """How the row's variable responds to a perturbation of r[label]."""
    cdef int c = t.place[label]
    return -t.table[row * (t.m + 2) + c] if c >= 0 else <double>(c == -1 - row)


cdef int mcp_lemke_blocking_row(McpLemke* t, int c) noexcept nogil:
    """The row that first reaches zero as column c grows, or -1 on a ray."""
    cdef int m = t.m, width = m + 2, i, label, count = 0, kept
    cdef double threshold = 0, least = INFINITY, rate, ratio
    for i in range(m):
        threshold = mcp_max(threshold, 1e-11 * fabs(t.table[i * width + c]))
    for i in range(m):
        rate = -t.table[i * width + c]
        if rate > threshold:
            least = mcp_min(least, mcp_max(t.table[i * width + m + 1], 0) / rate)
    for i in range(m):
        rate = -t.table[i * width + c]
        if rate > threshold and t.table[i * width + m + 1] <= (1 + 1e-11) * least * rate:
            if t.basic[i] == 2 * m:
                return i
            t.tied[count] = i
            count += 1
    for label in range(m):
        if count <= 1:
            break
        least, kept = INFINITY, 0
        for i in range(count):
            ratio = mcp_lemke_inverse(t, t.tied[i], label) / -t.table[t.tied[i] * width + c]
            least = mcp_min(least, ratio)
        for i in range(count):
            ratio = mcp_lemke_inverse(t, t.tied[i], label) / -t.table[t.tied[i] * width + c]
            if ratio <= least + 1e-11 * fabs(least):
                t.tied[kept] = t.tied[i]
                kept += 1
        count = kept
    return t.tied[0] if count > 0 else -1


cdef void mcp_lemke_read(Mcp* s, const McpProblem* p, McpLemke* t, double* z) noexcept nogil:
    """Move z from the origin to the tableau's point, and set the sides."""
    cdef int m = t.m, i, j, row
    for j in range(s.n):
        s.side[j] = MCP_LOWER if z[j] == p.lower[j] else MCP_UPPER
        if z[j] != p.lower[j] and z[j] != p.upper[j]:
            s.side[j] = MCP_FREE
    for i in range(m):
        row = -1 - t.place[m + i]
        if row >= 0 and i < t.primal:
            j = t.owner[i]
            z[j] += t.sign[i] * s.unit_z[j] * t.table[row * (m + 2) + m + 1]
            s.side[j] = MCP_FREE
        elif row >= 0:
            s.side[t.owner[t.owner[i]]] = MCP_UPPER if t.sign[t.owner[i]] > 0 else MCP_LOWER


cdef bint mcp_lemke_ray_refutes(
    Mcp* s, const McpProblem* p, McpLemke* t, int entering
) noexcept nogil:
    cdef int m = t.m, i, row
    cdef double rate
    memset(s.step, 0, s.n * sizeof(double))
    for i in range(t.primal):
        row = -1 - t.place[m + i]
        rate = t.table[row * (m + 2) + t.place[entering]] if row >= 0 else m + i == entering
        s.step[t.owner[i]] += t.sign[i] * s.unit_z[t.owner[i]] * rate
    return mcp_refutes(s, p, s.step)


cdef int mcp_lemke(Mcp* s, const McpProblem* p, double* z) noexcept nogil:
    """Write a candidate and its sides, still to be checked. NO_SOLUTION if it ended on a ray
    that proves there is none."""
    cdef McpLemke t
    cdef int n = s.n, m, i, row = -1, entering, left, status = OK, _
    cdef double deepest = 0
    t.table, t.owner, t.sign = s.tableau, s.labels, s.labels + 2 * n
    t.basic, t.tied, t.place = s.labels + 4 * n, s.labels + 6 * n, s.labels + 8 * n
    if not s.dense:
        mcp_expand(s)
    mcp_lemke_pairs(s, p, &t, z)
    mcp_evaluate(s, p.q, z)
    mcp_lemke_fill(s, p, &t)
    m, entering = t.m, 2 * t.m
    for i in range(t.primal):
        if t.table[i * (m + 2) + m + 1] <= deepest and t.table[i * (m + 2) + m + 1] < 0:
            row, deepest = i, t.table[i * (m + 2) + m + 1]
    for _ in range(50 + 30 * m):
        if row < 0:
            break
        left = mcp_lemke_exchange(&t, row, entering)
        if left == 2 * m or t.table[(-1 - t.place[2 * m]) * (m + 2) + m + 1] < -1e-14 * deepest:
            break
        entering = left + m if left < m else left - m
        row = mcp_lemke_blocking_row(&t, t.place[entering])
        if row < 0 and mcp_lemke_ray_refutes(s, p, &t, entering):
            status = NO_SOLUTION
    mcp_lemke_read(s, p, &t, z)
    return status
