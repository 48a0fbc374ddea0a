# Block principal pivoting: guess each unknown's side, solve, and move those that are wrong.
# Every exact affine solution is finished and checked here, whichever method found its sides.


cdef inline double mcp_violation(double F, double z, double lower, double upper) noexcept nogil:
    """The part of F that no bound holds. A NaN gives a NaN."""
    if (F >= 0 and z == lower) or (F <= 0 and z == upper):
        return 0
    return fabs(F)


cdef int mcp_place(Mcp* s, const McpProblem* p, double* z, bint careful) noexcept nogil:
    """Put the bound unknowns on their bounds and factor the rest."""
    cdef int j
    cdef uint64_t key = 0
    hg_rows_place(s.simd, s.n, s.side, p.lower, p.upper, s.lifted, s.shift, &key)
    for j in range(s.n):
        if s.side[j] != MCP_FREE:
            z[j] = s.lifted[j]
    return mcp_factor_active(s, key, careful)


cdef inline void mcp_correct(Mcp* s, const double* F, double* z) noexcept nogil:
    """A Newton step on the free unknowns, with a dense factor."""
    cdef const McpFactor* f = s.factor
    cdef double* x = s.lifted
    cdef int j
    for j in range(f.rank):
        x[j] = F[f.rows[j]]
    hg_rows_substitute(s.simd, f.rank, f.size, f.lu, x)
    for j in range(f.rank):
        z[f.columns[j]] -= x[j]


cdef inline int mcp_next_side(
    int side, double z, double F, double lower, double upper, double z_slack, double F_slack
) noexcept nogil:
    """Written without branches, whose outcome would be a coin toss."""
    cdef int outside = MCP_LOWER * (z < lower - z_slack) | MCP_UPPER * (z > upper + z_slack)
    cdef int released = MCP_LOWER * (F < -F_slack) | MCP_UPPER * (F > F_slack)
    return outside | (side & ~(released * (lower < upper)))


cdef inline bint mcp_move(Mcp* s, int wrong, int* fewest, int* patience) noexcept nogil:
    """Move every wrong unknown while their number falls, then the first alone, which cannot cycle
    on a P-matrix. False when another method would be quicker."""
    cdef int j
    if wrong < fewest[0]:
        fewest[0], patience[0] = wrong, 3
    patience[0] -= 1
    if patience[0] >= 0:
        s.side, s.next_side = s.next_side, s.side
        return True
    for j in range(s.n):
        if s.side[j] != s.next_side[j]:
            s.side[j] = s.next_side[j]
            break
    return s.n <= 8 or (wrong <= 3 and patience[0] > -6)


cdef inline int mcp_release_dependent(Mcp* s, const McpProblem* p) noexcept nogil:
    """Send to a bound each free unknown whose row a singular factor could not zero."""
    cdef int i, j, moved = 0
    for i in range(s.factor.rank, s.factor.size):
        j = s.factor.rows[i]
        if fabs(s.F[j]) > 1e-9 * s.magnitude[j]:
            if isfinite(p.lower[j] if s.F[j] > 0 else p.upper[j]):
                s.next_side[j] = MCP_LOWER if s.F[j] > 0 else MCP_UPPER
                moved += 1
    return moved


cdef int mcp_pivot_strictly(Mcp* s, const McpProblem* p, double* z) noexcept nogil:
    """The dense fast path. It needs no units: each row must vanish beside its own terms."""
    cdef int n = s.n, wrong, fewest = n + 1, patience = 0, refinements = 0, _
    cdef bint inexact, lost
    cdef uint64_t key = 0
    cdef const double* F
    for _ in range(30):
        F = s.F
        if refinements == 0:
            if hg_rows_place(s.simd, n, s.side, p.lower, p.upper, z, s.shift, &key):
                mcp_evaluate(s, p.q, z)
            else:
                F = p.q
            if mcp_factor_active(s, key, False) != OK:
                return INTERRUPTED
        mcp_correct(s, F, z)
        mcp_evaluate(s, p.q, z)
        wrong = hg_rows_judge(
            s.simd, n, s.side, p.q, z, s.F, s.magnitude, p.lower, p.upper, s.next_side
        )
        inexact, lost = wrong & HG_ROWS_INEXACT != 0, wrong & HG_ROWS_LOST != 0
        wrong &= HG_ROWS_INEXACT - 1
        if wrong == 0 and inexact:
            wrong = mcp_release_dependent(s, p)
        if wrong > 0:
            refinements = 0
            if not mcp_move(s, wrong, &fewest, &patience):
                break
        elif not inexact and not lost:
            return OK
        elif not inexact or refinements == 2:
            # Where q is lost in the other terms, z may be the huge answer of a singular system.
            return SINGULAR
        else:
            refinements += 1
    return NOT_SOLVED


cdef double mcp_row_error(
    Mcp* s, const McpProblem* p, const double* z, bint free_rows
) noexcept nogil:
    """The largest violation relative to its row's terms and to the noise that all rows share."""
    cdef int j
    cdef double error = 0, floor = 0.01 * mcp_noise_size(s, z), part
    for j in range(s.n):
        if free_rows:
            part = fabs(s.F[j]) if s.side[j] == MCP_FREE else 0
        else:
            part = mcp_violation(s.F[j], z[j], p.lower[j], p.upper[j])
        if part != 0:
            part /= s.magnitude[j] + floor * s.unit_f[j]
            if isnan(part):
                return INFINITY
            error = mcp_max(error, part)
    return error


cdef bint mcp_is_solution(Mcp* s, const McpProblem* p, double* z) noexcept nogil:
    """Clip z and check it afresh. Its own size may not excuse what the data's size would not."""
    cdef int j
    cdef double data = s.data_size
    for j in range(s.n):
        z[j] = clip(z[j], p.lower[j], p.upper[j])
        if z[j] == p.lower[j] or z[j] == p.upper[j]:
            data = mcp_max(data, fabs(z[j]) / s.unit_z[j])
        if s.side[j] == MCP_FREE:
            data = mcp_max(data, fabs(p.q[j]) / s.unit_f[j])
    mcp_evaluate(s, p.q, z)
    if not (mcp_all_finite(z, s.n) and mcp_row_error(s, p, z, False) <= 1e-11):
        return False
    for j in range(s.n):
        if mcp_violation(s.F[j], z[j], p.lower[j], p.upper[j]) > 1e-6 * data * s.unit_f[j]:
            return False
    return mcp_size(s, z) <= 1e12 * data


cdef int mcp_settle(Mcp* s, const McpProblem* p, double* z, bint careful) noexcept nogil:
    """Zero the free rows as far as refinement goes. Dependent unknowns stay near their values."""
    cdef int j, turn
    cdef double error, before = INFINITY
    if mcp_place(s, p, z, careful) != OK:
        return INTERRUPTED
    for turn in range(25):
        mcp_evaluate(s, p.q, z)
        error = mcp_row_error(s, p, z, True)
        if error <= 4e-16 or (turn > 1 and not error < 0.5 * before):
            return OK
        before = error
        mcp_copy(s.step, s.F, s.n)
        mcp_substitute(s, s.step, False)
        for j in range(s.n):
            z[j] -= s.step[j]
    mcp_evaluate(s, p.q, z)
    return OK


cdef int mcp_pivot(Mcp* s, const McpProblem* p, double* z, int limit, bint careful) noexcept nogil:
    """Pivot from the point z and the sides in store, overlooking violations that are noise."""
    cdef int n = s.n, j, wrong, fewest = n + 1, patience = 0, _
    cdef double size
    mcp_need_units(s, p)
    for _ in range(limit):
        if mcp_settle(s, p, z, careful) != OK:
            return INTERRUPTED
        if not mcp_all_finite(z, n):
            break
        wrong, size = 0, mcp_noise_size(s, z)
        for j in range(n):
            s.next_side[j] = mcp_next_side(
                s.side[j], z[j], s.F[j], p.lower[j], p.upper[j], 1e-14 * size * s.unit_z[j],
                1e-13 * s.magnitude[j] + 1e-14 * size * s.unit_f[j],
            )
            wrong += s.next_side[j] != s.side[j]
        if wrong == 0 and s.dense:
            wrong = mcp_release_dependent(s, p)
        if mcp_is_solution(s, p, z):
            return OK
        if wrong == 0 or not mcp_move(s, wrong, &fewest, &patience):
            break
    return NOT_SOLVED
