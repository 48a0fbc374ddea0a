# Dense factors of J + diag(shift) on the unknowns whose shift is finite.


cdef void mcp_gather(Mcp* s, McpFactor* f) noexcept nogil:
    cdef int size = 0, i, j
    cdef const double* source
    cdef double* column
    for j in range(s.n):
        f.rows[size] = f.columns[size] = j
        size += s.shift[j] < INFINITY
    for j in range(size):
        source = s.matrix + <size_t>f.rows[j] * s.n
        column = f.lu + <size_t>j * size
        for i in range(size):
            column[i] = source[f.rows[i]]
        column[j] += s.shift[f.rows[j]]
    f.size = f.rank = size


cdef bint mcp_eliminate_in_order(McpFactor* f) noexcept nogil:
    """Pivot down the diagonal, which no scaling affects. False if a pivot loses too many digits."""
    cdef int size = f.size, i, j, p
    cdef double terms, u0, u1, u2, u3
    cdef double* column
    cdef const double* l0
    cdef const double* l1
    cdef const double* l2
    cdef const double* l3
    for j in range(size):
        column = f.lu + <size_t>j * size
        terms = fabs(column[j])
        p = 0
        while p + 4 <= j:
            l0 = f.lu + <size_t>p * size
            l1, l2, l3 = l0 + size, l0 + 2 * size, l0 + 3 * size
            u0 = column[p]
            u1 = column[p + 1] - l0[p + 1] * u0
            u2 = column[p + 2] - l0[p + 2] * u0 - l1[p + 2] * u1
            u3 = column[p + 3] - l0[p + 3] * u0 - l1[p + 3] * u1 - l2[p + 3] * u2
            column[p + 1], column[p + 2], column[p + 3] = u1, u2, u3
            terms += fabs(l0[j] * u0) + fabs(l1[j] * u1) + fabs(l2[j] * u2) + fabs(l3[j] * u3)
            p += 4
            for i in range(p, size):
                column[i] -= (l0[i] * u0 + l1[i] * u1) + (l2[i] * u2 + l3[i] * u3)
        while p < j:
            l0, u0 = f.lu + <size_t>p * size, column[p]
            terms += fabs(l0[j] * u0)
            p += 1
            for i in range(p, size):
                column[i] -= l0[i] * u0
        if not fabs(column[j]) > 1e-5 * terms:
            return False
        u0 = column[j] = 1 / column[j]
        for i in range(j + 1, size):
            column[i] *= u0
    return True


cdef bint mcp_has_negative_pivot(const McpFactor* f) noexcept nogil:
    cdef int j
    for j in range(0 if f.pivoted else f.size):
        if f.lu[<size_t>j * f.size + j] < 0:
            return True
    return False


cdef inline void mcp_swap(double* a, double* b, int count, size_t stride) noexcept nogil:
    cdef int i
    for i in range(count):
        a[i * stride], b[i * stride] = b[i * stride], a[i * stride]


cdef void mcp_eliminate_pivoting(Mcp* s, McpFactor* f) noexcept nogil:
    """Complete pivoting, which stops at the rank.

    Beside each entry runs the size of the terms it came from. An entry that is mere rounding
    error of those becomes zero, a test of rank that no scaling affects.
    """
    cdef int size = f.size, i, j, p, row = 0, best_column = 0
    cdef double best, largest, value, u, u_bound
    cdef double* row_scale = s.lifted
    cdef double* column_scale = s.lifted + s.n
    cdef double* column
    cdef double* bound
    cdef double* pivots
    cdef double* pivot_bound
    for i in range(size):
        row_scale[i] = 1e-300
    for j in range(size):
        column, bound = f.lu + <size_t>j * size, s.error_bounds + <size_t>j * size
        for i in range(size):
            bound[i] = fabs(column[i])
            row_scale[i] = mcp_max(row_scale[i], bound[i])
    for i in range(size):
        row_scale[i] = 1 / row_scale[i]
    for j in range(size):
        largest = 1e-300
        for i in range(size):
            largest = mcp_max(largest, s.error_bounds[<size_t>j * size + i] * row_scale[i])
        column_scale[j] = 1 / largest

    for p in range(size):
        best = 0
        for j in range(p, size):
            column = f.lu + <size_t>j * size
            for i in range(p, size):
                value = fabs(column[i]) * row_scale[i] * column_scale[j]
                if value > best:
                    best, row, best_column = value, i, j
        if best == 0:
            f.rank = p
            return
        pivots, pivot_bound = f.lu + <size_t>p * size, s.error_bounds + <size_t>p * size
        mcp_swap(f.lu + p, f.lu + row, size, size)
        mcp_swap(s.error_bounds + p, s.error_bounds + row, size, size)
        mcp_swap(pivots, f.lu + <size_t>best_column * size, size, 1)
        mcp_swap(pivot_bound, s.error_bounds + <size_t>best_column * size, size, 1)
        row_scale[row], column_scale[best_column] = row_scale[p], column_scale[p]
        f.rows[p], f.rows[row] = f.rows[row], f.rows[p]
        f.columns[p], f.columns[best_column] = f.columns[best_column], f.columns[p]
        u = pivots[p] = 1 / pivots[p]
        for i in range(p + 1, size):
            pivots[i] *= u
            pivot_bound[i] = pivot_bound[i] * fabs(u) if pivots[i] != 0 else 0
        for j in range(p + 1, size):
            column, bound = f.lu + <size_t>j * size, s.error_bounds + <size_t>j * size
            u, u_bound = column[p], bound[p]
            if u != 0:
                for i in range(p + 1, size):
                    value = column[i] - pivots[i] * u
                    largest = mcp_max(pivot_bound[i] * fabs(u), fabs(pivots[i]) * u_bound)
                    largest = mcp_max(largest, bound[i])
                    bound[i] = largest
                    column[i] = value if fabs(value) > 1e-13 * largest else 0


cdef int mcp_dense_factor(Mcp* s, McpFactor* f, bint careful) noexcept nogil:
    if mcp_interrupted(s):
        return INTERRUPTED
    mcp_gather(s, f)
    f.pivoted = careful
    if not careful and not mcp_eliminate_in_order(f):
        mcp_gather(s, f)
        f.pivoted = True
    if f.pivoted:
        mcp_eliminate_pivoting(s, f)
    return OK


cdef void mcp_dense_solve(Mcp* s, double* vector, bint transpose) noexcept nogil:
    """Solve in place. Unknowns that are left out or dependent get zero."""
    cdef const McpFactor* f = s.factor
    cdef const int32_t* before = f.columns if transpose else f.rows
    cdef const int32_t* after = f.rows if transpose else f.columns
    cdef double* x = s.lifted
    cdef const double* column
    cdef double total
    cdef int i, j
    for j in range(f.rank):
        x[j] = vector[before[j]]
    if transpose:
        for j in range(f.rank):
            column, total = f.lu + <size_t>j * f.size, x[j]
            for i in range(j):
                total -= column[i] * x[i]
            x[j] = total * column[j]
        for j in range(f.rank - 1, -1, -1):
            column, total = f.lu + <size_t>j * f.size, x[j]
            for i in range(j + 1, f.rank):
                total -= column[i] * x[i]
            x[j] = total
    else:
        hg_rows_substitute(s.simd, f.rank, f.size, f.lu, x)
    memset(vector, 0, s.n * sizeof(double))
    for j in range(f.rank):
        vector[after[j]] = x[j]
