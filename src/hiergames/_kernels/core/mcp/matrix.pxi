# Storing the Jacobian, and products with it.


cdef void mcp_expand(Mcp* s) noexcept nogil:
    """Form J from the lifted values."""
    cdef int n = s.n, i, j, c, e
    cdef double value
    cdef double* row
    cdef double* source
    memset(s.matrix, 0, <size_t>n * n * sizeof(double))
    for i in range(n, n + s.k):
        row = s.aggregate_rows + <size_t>(i - n) * n
        memset(row, 0, n * sizeof(double))
        for e in range(s.row_start[i], s.row_start[i + 1]):
            c, value = s.column[e], s.values[e]
            if c < n:
                row[c] += value
            elif c != i:
                source = s.aggregate_rows + <size_t>(c - n) * n
                for j in range(n):
                    row[j] += value * source[j]
    for i in range(n):
        for e in range(s.row_start[i], s.row_start[i + 1]):
            c, value = s.column[e], s.values[e]
            if c < n:
                s.matrix[<size_t>c * n + i] += value
            else:
                source = s.aggregate_rows + <size_t>(c - n) * n
                for j in range(n):
                    s.matrix[<size_t>j * n + i] += value * source[j]


cdef void mcp_load(Mcp* s, const double* values, bint keep_old) noexcept nogil:
    """Take a new matrix. An entry that is not finite keeps its old value, or becomes zero."""
    cdef int count = s.row_start[s.n + s.k], e
    if s.version > 0 and (count == 0 or memcmp(values, s.values, count * sizeof(double)) == 0):
        s.finite = True
        return
    s.finite = mcp_all_finite(values, count)
    if s.finite:
        mcp_copy(s.values, values, count)
    else:
        for e in range(count):
            if isfinite(values[e]):
                s.values[e] = values[e]
            elif not keep_old:
                s.values[e] = 0
    s.version += 1
    if s.dense:
        mcp_expand(s)
    s.tiny.version = s.version
    for e in range(s.tiny.n):
        mcp_copy(s.tiny.matrix + e * (s.n + s.n % 2), s.matrix + e * s.n, s.n)


cdef inline int mcp_list_nonzero(Mcp* s, const double* z) noexcept nogil:
    cdef int j, count = 0
    for j in range(s.n):
        s.nonzero[count] = j
        count += z[j] != 0
    return count


cdef inline void mcp_add_product(Mcp* s, const double* z, double* out) noexcept nogil:
    """out += J z."""
    cdef int n = s.n, i, j
    cdef double value
    cdef const double* column
    if not s.dense:
        mcp_add_lifted_product(s, z, out)
        return
    for j in range(mcp_list_nonzero(s, z)):
        value, column = z[s.nonzero[j]], s.matrix + <size_t>s.nonzero[j] * n
        for i in range(n):
            out[i] += column[i] * value


cdef void mcp_add_lifted_product(Mcp* s, const double* z, double* out) noexcept nogil:
    cdef int n = s.n, i, e
    cdef double total
    cdef double* x = s.lifted
    mcp_copy(x, z, n)
    for i in range(n, n + s.k):
        x[i] = total = 0
        for e in range(s.row_start[i], s.row_start[i + 1]):
            total += s.values[e] * x[s.column[e]]
        x[i] = total
    for i in range(n):
        total = out[i]
        for e in range(s.row_start[i], s.row_start[i + 1]):
            total += s.values[e] * x[s.column[e]]
        out[i] = total


cdef void mcp_add_transposed_product(
    Mcp* s, const double* y, double* out, bint absolute
) noexcept nogil:
    """out += J' y, or the sum of that product's absolute terms."""
    cdef int n = s.n, turn, i, e
    cdef double value, term
    cdef double* x = s.lifted
    mcp_copy(x, out, n)
    memset(x + n, 0, s.k * sizeof(double))
    for turn in range(n + s.k):
        i = turn if turn < n else 2 * n + s.k - 1 - turn
        value = y[i] if i < n else x[i]
        if value != 0:
            for e in range(s.row_start[i], s.row_start[i + 1]):
                term = s.values[e] * value
                x[s.column[e]] += fabs(term) if absolute else term
    mcp_copy(out, x, n)


cdef inline void mcp_evaluate(Mcp* s, const double* q, const double* z) noexcept nogil:
    """F = q + J z, and the magnitude that its rounding error is relative to."""
    if s.dense:
        hg_rows_evaluate(s.simd, s.n, s.matrix, q, z, s.nonzero, s.F, s.magnitude)
    else:
        mcp_evaluate_lifted(s, q, z)


cdef void mcp_evaluate_lifted(Mcp* s, const double* q, const double* z) noexcept nogil:
    cdef int n = s.n, turn, i, e
    cdef double total, size
    cdef double* x = s.lifted
    cdef double* sizes = s.lifted + n + s.k
    for i in range(n):
        x[i] = z[i]
        sizes[i] = fabs(z[i])
    for turn in range(n + s.k):
        i = n + turn if turn < s.k else turn - s.k
        if i >= n:
            x[i] = sizes[i] = 0
        total = q[i] if i < n else 0
        size = fabs(total)
        for e in range(s.row_start[i], s.row_start[i + 1]):
            total += s.values[e] * x[s.column[e]]
            size += fabs(s.values[e]) * sizes[s.column[e]]
        if i < n:
            s.F[i], s.magnitude[i] = total, size
        else:
            x[i], sizes[i] = total, size


cdef void mcp_linearise(Mcp* s, const double* z, const double* F) noexcept nogil:
    """Put into `offset` the q for which q + J z = F, and set s.F and its magnitude."""
    cdef int j
    for j in range(s.n):
        s.offset[j] = -F[j]
    mcp_add_product(s, z, s.offset)
    for j in range(s.n):
        s.offset[j] = -s.offset[j]
    mcp_evaluate(s, s.offset, z)
    mcp_copy(s.F, F, s.n)


cdef bint mcp_refutes(Mcp* s, const McpProblem* p, const double* direction) noexcept nogil:
    """Whether `direction`, rid of its noise, is a Farkas certificate.

    Every solution has y'F >= 0 for each y along which the box is unbounded. So there is none if
    y'(q + J z) is negative on the whole box.
    """
    cdef int n = s.n, j
    cdef double largest = 0, best = 0, size = 0, term, bound
    cdef double* y = s.target
    cdef double* slope = s.residual
    cdef double* slope_size = s.correction
    for j in range(n):
        bound = p.upper[j] if direction[j] > 0 else p.lower[j]
        y[j] = 0 if isfinite(bound) else direction[j]
        largest = mcp_max(largest, fabs(y[j]) / s.unit_z[j])
    for j in range(n):
        if fabs(y[j]) < 1e-7 * largest * s.unit_z[j]:
            y[j] = 0
        slope[j] = slope_size[j] = 0
    mcp_add_transposed_product(s, y, slope, False)
    mcp_add_transposed_product(s, y, slope_size, True)
    for j in range(n):
        term = y[j] * p.q[j]
        best += term
        size += fabs(term)
        if fabs(slope[j]) > 1e-9 * slope_size[j] + 1e-11 * largest * s.unit_f[j]:
            term = slope[j] * (p.upper[j] if slope[j] > 0 else p.lower[j])
            best += term
            size += fabs(term)
    return best < -1e-9 * size
