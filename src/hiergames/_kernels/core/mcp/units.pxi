# Natural units for each unknown and each row, so that no tolerance depends on the caller's.
#
# Their logarithms are the least-squares fit that brings the matrix entries, q and the bounds
# nearest to 1. Unlike equilibration by norms, the fit has one answer however the problem was
# scaled, and it tells quantities from prices where the matrix alone cannot.


cdef inline double mcp_log2(double x) noexcept nogil:
    """log2 |x| to within 0.09, read from the bits."""
    cdef int64_t bits = 0
    x = fabs(x)
    memcpy(&bits, &x, 8)
    return <double>bits / 4503599627370496.0 - 1023


cdef inline double mcp_power_of_two(double exponent) noexcept nogil:
    cdef int64_t bits = <int64_t>(clip(exponent, -480, 480) + 1023.5) << 52
    cdef double power = 0
    memcpy(&power, &bits, 8)
    return power


cdef void mcp_fit_logs(Mcp* s) noexcept nogil:
    """Conjugate gradients on the normal equations, whose matrix is a graph Laplacian.

    `logs` holds five vectors, each with the columns' entries and then the rows'.
    """
    cdef int order = s.n + s.k, count = 2 * order, i, e, _
    cdef double* x = s.logs
    cdef double* residual = x + count
    cdef double* degree = residual + count
    cdef double* direction = degree + count
    cdef double* image = direction + count
    cdef double energy, before = 1, curvature, total, length, worst
    memset(direction, 0, count * sizeof(double))
    for _ in range(100):
        energy = worst = 0
        for i in range(count):
            image[i] = residual[i] / degree[i]
            energy += residual[i] * image[i]
            worst = mcp_max(worst, fabs(image[i]))
        if worst < 0.02:
            return
        for i in range(count):
            direction[i] = image[i] + energy / before * direction[i]
            image[i] = degree[i] * direction[i]
        for i in range(order):
            total = 0
            for e in range(s.row_start[i], s.row_start[i + 1]):
                if s.values[e] != 0:
                    total += direction[s.column[e]]
                    image[s.column[e]] -= direction[order + i]
            image[order + i] -= total
        curvature = 0
        for i in range(count):
            curvature += direction[i] * image[i]
        if not curvature > 0:
            return
        length, before = energy / curvature, energy
        for i in range(count):
            x[i] += length * direction[i]
            residual[i] -= length * image[i]


cdef inline void mcp_anchor(Mcp* s, int node, double value, double weight) noexcept nogil:
    cdef int count = 2 * (s.n + s.k)
    if value != 0 and isfinite(value):
        s.logs[count + node] += weight * (mcp_log2(value) - s.logs[node])
        s.logs[2 * count + node] += weight


cdef bint mcp_borrow_units(Mcp* s, const McpProblem* p) noexcept nogil:
    """Smooth in the network solver's units: a fit for each Jacobian costs as much as the steps.
    No exact solution is ever judged by them."""
    cdef const Network* t = s.network
    if not (s.smooths_network and t.is_warm):
        return False
    mcp_copy(s.unit_z, t.unit_z, t.order)
    mcp_copy(s.unit_f, t.unit_f, t.order)
    s.have_units, s.units_version = p != NULL, 0
    s.data_size = mcp_data_size(s, p) if p != NULL else 1
    return True


cdef void mcp_find_units(Mcp* s, const McpProblem* p, double trust) noexcept nogil:
    """Set unit_z and unit_f to powers of two; from the matrix alone if p is NULL.

    `trust` weighs an entry of q against one of the matrix.
    """
    cdef int n = s.n, order = n + s.k, i, c, e, turn
    cdef double* x = s.logs
    cdef double* residual = x + 2 * order
    cdef double* degree = x + 4 * order
    cdef double misfit, largest
    if mcp_borrow_units(s, p):
        return
    for i in range(2 * order):
        x[i] = residual[i] = 0
        degree[i] = 1e-9
    if p != NULL:
        for i in range(n):
            mcp_anchor(s, order + i, p.q[i], trust)
            s.anchors[i], s.anchors[n + i] = mcp_log2(p.q[i]), mcp_log2(p.lower[i])
            s.anchors[2 * n + i] = mcp_log2(p.upper[i])
            # A bound that keeps zero inside may be a stand-in for infinity.
            mcp_anchor(s, i, p.lower[i], trust * (1 if p.lower[i] > 0 else 0.02))
            mcp_anchor(s, i, p.upper[i], trust * (1 if p.upper[i] < 0 else 0.02))
    for i in range(order):
        for e in range(s.row_start[i], s.row_start[i + 1]):
            if s.values[e] != 0:
                c, misfit = s.column[e], mcp_log2(s.values[e])
                residual[c] -= misfit
                residual[order + i] += misfit
                degree[c] += 1
                degree[order + i] += 1
    mcp_fit_logs(s)
    for i in range(order):
        s.unit_z[i] = mcp_power_of_two(x[i])
    for turn in range(order):
        i = n + turn if turn < s.k else turn - s.k
        largest = 0
        for e in range(s.row_start[i], s.row_start[i + 1]):
            if i < n or s.column[e] != i:
                largest = mcp_max(largest, fabs(s.values[e]) * s.unit_z[s.column[e]])
        s.unit_f[i] = mcp_power_of_two(mcp_log2(largest) if largest > 0 else x[order + i])
        if i >= n:
            s.unit_z[i] = s.unit_f[i] if largest > 0 else s.unit_z[i]
    s.have_units = p != NULL
    s.data_size = mcp_data_size(s, p) if p != NULL else 1
    s.units_version = s.version if p != NULL else 0


cdef bint mcp_units_still_fit(Mcp* s, const McpProblem* p) noexcept nogil:
    """Whether the data are like those of the last fit. Keeping the units keeps a sparse factor."""
    cdef int n = s.n, j
    cdef double drift = 0
    for j in range(n):
        drift = mcp_max(drift, fabs(mcp_log2(p.q[j]) - s.anchors[j]))
        drift = mcp_max(drift, fabs(mcp_log2(p.lower[j]) - s.anchors[n + j]))
        drift = mcp_max(drift, fabs(mcp_log2(p.upper[j]) - s.anchors[2 * n + j]))
    return s.units_version == s.version and drift <= 5


cdef inline void mcp_need_units(Mcp* s, const McpProblem* p) noexcept nogil:
    if not s.have_units:
        mcp_find_units(s, p, 1)


cdef double mcp_size(Mcp* s, const double* z) noexcept nogil:
    """The largest entry of z, in natural units."""
    cdef int j
    cdef double size = 0
    for j in range(s.n):
        size = mcp_max(size, fabs(z[j]) / s.unit_z[j])
    return size


cdef inline double mcp_noise_size(Mcp* s, const double* z) noexcept nogil:
    """The size whose rounding error any row may carry. One huge unknown must not excuse all."""
    return mcp_min(mcp_size(s, z), 1e4 * s.data_size)


cdef double mcp_data_size(Mcp* s, const McpProblem* p) noexcept nogil:
    """The size, in natural units, that q and the bounds give a solution reason to have."""
    cdef int j
    cdef double size = 1
    for j in range(s.n):
        size = mcp_max(size, fabs(clip(0, p.lower[j], p.upper[j])) / s.unit_z[j])
        if p.lower[j] < p.upper[j] and not isfinite(p.upper[j] if p.q[j] < 0 else p.lower[j]):
            size = mcp_max(size, fabs(p.q[j]) / s.unit_f[j])
    return size
