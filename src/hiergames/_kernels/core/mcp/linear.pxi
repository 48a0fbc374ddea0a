# Linear systems in J + diag(shift), dense or sparse.


cdef inline int mcp_factor_active(Mcp* s, uint64_t key, bint careful) noexcept nogil:
    """Factor with shifts of zero or infinity. Bit j % 64 of `key` is set where j is free."""
    cdef McpFactor* f
    cdef int j, size = 0, status
    cdef bint same
    if not s.dense:
        return mcp_sparse_factor(s)
    if careful:
        return mcp_factor_shifted(s, True)
    if s.n <= 3:
        f = s.factors + key
    else:
        f = s.factors + ((key * <uint64_t>0x9E3779B97F4A7C15ULL >> 40) & (s.slots - 1))
        for j in range(s.regime_count if s.tiny.n == 0 else 0):
            if s.regimes[j].key == key:
                f = s.factors + s.slots + 1 + j
                break
    s.factor = f
    same = f.version == s.version and f.key == key
    if same and s.n > MCP_ALWAYS_DENSE:
        for j in range(s.n):
            size += s.shift[j] == 0
        same = size == f.size
        for j in range(f.size):
            same &= s.shift[f.rows[j]] == 0
    if same:
        return OK
    status = mcp_dense_factor(s, f, False)
    f.key, f.version = key, s.version if status == OK else 0
    return status


cdef int mcp_factor_shifted(Mcp* s, bint careful) noexcept nogil:
    if not s.dense:
        return mcp_sparse_factor(s)
    s.factor = s.factors + s.slots
    return mcp_dense_factor(s, s.factor, careful)


cdef inline void mcp_substitute(Mcp* s, double* vector, bint transpose) noexcept nogil:
    if s.dense:
        mcp_dense_solve(s, vector, transpose)
    else:
        mcp_sparse_solve(s, vector, transpose)


cdef void mcp_system_residual(
    Mcp* s, const double* rhs, const double* x, bint transpose
) noexcept nogil:
    """residual = (J + diag(shift)) x - rhs."""
    cdef int j
    for j in range(s.n):
        s.residual[j] = (s.shift[j] * x[j] if s.shift[j] < INFINITY else 0) - rhs[j]
    if transpose:
        mcp_add_transposed_product(s, x, s.residual, False)
    else:
        mcp_add_product(s, x, s.residual)


cdef void mcp_refined_solve(
    Mcp* s, const double* rhs, double* x, bint transpose, int rounds, double tolerance
) noexcept nogil:
    """Solve, and refine while the corrections shrink and exceed `tolerance`."""
    cdef int n = s.n, j, _
    cdef double change = 0, before = INFINITY, size, unit
    mcp_copy(x, rhs, n)
    mcp_substitute(s, x, transpose)
    for _ in range(rounds):
        mcp_system_residual(s, rhs, x, transpose)
        mcp_substitute(s, s.residual, transpose)
        change, size = 0, 1e-300
        for j in range(n):
            unit = 1 if s.dense else s.unit_f[j] if transpose else 1 / s.unit_z[j]
            change = mcp_max(change, fabs(s.residual[j]) * unit)
            size = mcp_max(size, fabs(x[j]) * unit)
        if not change < before:
            return
        for j in range(n):
            x[j] -= s.residual[j]
        if change <= tolerance * size or change > 0.7 * before:
            return
        before = change


cdef double mcp_system_error(Mcp* s, const double* rhs, bint transpose) noexcept nogil:
    """The size of s.residual beside that of the right-hand side."""
    cdef int j
    cdef double error = 0, size = 1e-300, unit
    for j in range(s.n):
        if s.shift[j] == INFINITY:
            continue
        if isnan(s.residual[j]):
            return INFINITY
        unit = 1
        if not s.dense:
            unit = s.unit_f[j] + s.shift[j] * s.unit_z[j]
            unit = 1 / s.unit_z[j] if transpose else unit
        elif not transpose:
            unit += s.shift[j]
        error = mcp_max(error, fabs(s.residual[j]) / unit)
        size = mcp_max(size, fabs(rhs[j]) / unit)
    return error / size


cdef int mcp_solve_surely(Mcp* s, const double* rhs, double* x, bint transpose) noexcept nogil:
    """Solve, trying other factors where tiny shifts have made the first one unstable."""
    cdef int attempt
    cdef double error, least = INFINITY
    for attempt in range(2 if s.dense else 4):
        if attempt > 0:
            s.shifted_share = 1e-3 if attempt == 1 else 1 if attempt == 2 else 1e-7
            s.regularisation = 1e-10 if attempt == 3 else 1e-7
            if mcp_factor_shifted(s, True) != OK:
                return INTERRUPTED
        mcp_refined_solve(s, rhs, s.point, transpose, 1 if s.dense else 30, 1e-14)
        mcp_system_residual(s, rhs, s.point, transpose)
        error = mcp_system_error(s, rhs, transpose)
        if attempt == 0 or error < least:
            least = error
            mcp_copy(x, s.point, s.n)
        if least <= 1e-11:
            break
    return OK


cdef inline int mcp_tiny_mask(int n, const double* weights) noexcept nogil:
    """The free unknowns as bits, or -1 unless the weights are one-hot."""
    cdef int j, mask = 0
    cdef bint plain = True
    cdef double held
    for j in range(n):
        held = weights[n + j] + weights[2 * n + j]
        plain &= (weights[j] + held == 1) & (weights[j] * held == 0)
        mask |= (weights[j] > held) << j
    return mask if plain else -1


cdef bint mcp_needs_infinite_entry(
    Mcp* s, const double* values, const double* weights
) noexcept nogil:
    """Whether an entry that is not finite joins two unknowns that are both free to move."""
    cdef int i, e
    for i in range(s.n):
        for e in range(s.row_start[i], s.row_start[i + 1]):
            if not isfinite(values[e]) and weights[i] != 0:
                if s.column[e] < s.n and weights[s.column[e]] != 0:
                    return True
    return False


cdef int mcp_linear_solve(
    Mcp* s, const double* values, bint same_matrix, const double* weights, bint transpose,
    int count, const double* rhs, double* out,
) noexcept nogil:
    """Solve (diag(free) J + diag(at_lower + at_upper)) out = rhs, or its transpose.

    There are `count` vectors end to end, and `out` may be `rhs`. A singular system gets a finite
    answer, which is exact if the system is consistent.
    """
    cdef int n = s.n, j, status, _
    cdef uint64_t key = 0
    cdef bint shifted = False
    cdef double held
    cdef double* b = s.target
    cdef double* x = s.step
    if not (same_matrix and s.finite):
        mcp_load(s, values, False)
    if not s.finite and mcp_needs_infinite_entry(s, values, weights):
        return NOT_FINITE
    if s.network != NULL:
        j = network_linear_solve(s, weights, transpose, count, rhs, out)
        count, rhs, out = count - j, rhs + <size_t>j * n, out + <size_t>j * n
        if count == 0:
            return OK
    j = mcp_tiny_mask(n, weights) if s.tiny.n > 0 else -1
    if j >= 0 and hg_tiny_linear(&s.tiny, j, transpose, count, rhs, out):
        return OK if mcp_all_finite(out, n * count) else NOT_FINITE
    for j in range(n):
        held = weights[n + j] + weights[2 * n + j]
        s.shift[j] = held / weights[j] if weights[j] != 0 else INFINITY
        shifted |= s.shift[j] != 0 and s.shift[j] != INFINITY
        key |= <uint64_t>(s.shift[j] == 0) << (j & 63)
    if not s.dense:
        if not (s.warm and s.units_version == s.version):
            s.smooths_network = shifted and s.network != NULL and s.network.is_curved
            mcp_find_units(s, NULL, 0)
            s.smooths_network = False
        s.regularisation = s.shifted_share = 1e-7
    status = mcp_factor_shifted(s, False) if shifted else mcp_factor_active(s, key, False)
    if status != OK:
        return status
    for _ in range(count):
        if transpose:
            mcp_copy(b, rhs, n)
        else:
            for j in range(n):
                held = weights[n + j] + weights[2 * n + j]
                b[j] = 0 if s.shift[j] == INFINITY else rhs[j] / weights[j]
                s.correction[j] = -rhs[j] / held if s.shift[j] == INFINITY else 0
            mcp_add_product(s, s.correction, b)
        if mcp_solve_surely(s, b, x, transpose) != OK:
            return INTERRUPTED
        if transpose:
            mcp_system_residual(s, b, x, True)
        for j in range(n):
            if s.shift[j] != INFINITY:
                out[j] = x[j] / weights[j] if transpose else x[j]
            elif transpose:
                out[j] = -s.residual[j] / (weights[n + j] + weights[2 * n + j])
            else:
                out[j] = -s.correction[j]
        if not mcp_all_finite(out, n):
            status = NOT_FINITE
        rhs += n
        out += n
    return status
