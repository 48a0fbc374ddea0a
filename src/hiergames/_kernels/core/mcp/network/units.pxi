# The size of each z and each F, measured at a point. Pivots and ties are judged by them; whether
# a solution is accepted is not.
#
# They are spread from the terms that the point has, where mcp/units.pxi fits them to all entries.
# A matrix of shift factors holds rounding noise, and a line with no limit may be given a huge one:
# either would drag a fit, and neither matters to the largest term or to a harmonic mean.


cdef enum:
    NETWORK_UNIT_SWEEPS = 64  # Each carries sizes one row further from the data.


cdef void network_measure(Network* t, const double* q, const double* z) noexcept nogil:
    cdef const hg_columns* a = &t.matrix
    cdef double* known = t.room + t.order
    cdef double total, unit
    cdef int j, k, _
    cdef bint has_grown = True
    hg_evaluate_columns(t.simd, False, a, q, z, t.room, t.unit_f)
    memset(t.unit_z, 0, t.order * sizeof(double))
    for _ in range(NETWORK_UNIT_SWEEPS):
        mcp_copy(known, t.unit_f, t.order)
        has_grown = False
        for j in range(t.order):
            if t.unit_z[j] > 0:
                continue
            total = 0
            for k in range(a.start[j], a.start[j + 1]):
                if known[a.row[k]] > 0 and a.entry[k] != 0:
                    total += fabs(a.entry[k]) / known[a.row[k]]
            unit = fabs(z[j]) if j < t.n else t.unit_f[j]
            if total > 0 and (j < t.n or unit == 0):
                unit = mcp_max(unit, 1 / total)
            if not 0 < unit < INFINITY:
                continue
            t.unit_z[j], has_grown = unit, True
            if j >= t.n:
                t.unit_f[j] = unit
            for k in range(a.start[j], a.start[j + 1]):
                t.unit_f[a.row[k]] = mcp_max(t.unit_f[a.row[k]], fabs(a.entry[k]) * unit)
        if not has_grown:
            break
    for j in range(2 * t.order):
        if not 0 < t.unit_z[j] < INFINITY:
            t.unit_z[j] = 1
    t.units_serial, t.is_factored = 0, False
