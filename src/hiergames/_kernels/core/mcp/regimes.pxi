# The sides that solved earlier problems, tried before any pivoting.
#
# Pivoting stalls on a linear program, because the active sets between two optimal ones are
# singular; but as its data vary it visits few optimal ones. They are collected from the first time
# that pivoting stalls, and dropped when pivoting does as well without them.


cdef inline int mcp_try_sides(Mcp* s, const McpProblem* p, double* z) noexcept nogil:
    """1 if s.side gives a solution. Otherwise -1 - the first fault, or 0 if none is clear.

    A fault is twice an unknown's index, plus 1 if the unknown lies above its upper bound.
    """
    cdef int n = s.n, j, verdict, _
    cdef uint64_t key = 0
    if s.tiny.n > 0:
        s.factor = NULL
        verdict = hg_tiny_solve(&s.tiny, 1, p.q, p.lower, p.upper, s.side, z, s.F)
        if verdict != 0:
            return verdict
    hg_rows_place(s.simd, n, s.side, p.lower, p.upper, z, s.shift, &key)
    mcp_evaluate(s, p.q, z)
    mcp_factor_active(s, key, False)
    for _ in range(2):
        mcp_correct(s, s.F, z)
        mcp_evaluate(s, p.q, z)
        verdict = hg_rows_judge(
            s.simd, n, s.side, p.q, z, s.F, s.magnitude, p.lower, p.upper, s.next_side
        )
        if verdict != HG_ROWS_INEXACT:
            break
    if verdict == 0:
        return 1
    for j in range(n):
        if s.next_side[j] != s.side[j]:
            return -1 - 2 * j - (s.next_side[j] == MCP_UPPER)
    return 0


cdef inline void mcp_take_regime(Mcp* s, int index) noexcept nogil:
    cdef uint64_t low = s.regimes[index].low, high = s.regimes[index].high
    cdef int j
    for j in range(s.n):
        s.side[j] = <int>(low >> j & 1 | (high >> j & 1) << 1) & s.allowed[j] | s.required[j]


cdef inline void mcp_use_regime(Mcp* s, int index) noexcept nogil:
    s.latest_regime = index
    s.regimes[index].uses += 1
    if s.open_link != NULL:
        s.open_link[0], s.open_link = index, NULL


cdef bint mcp_recall(Mcp* s, const McpProblem* p, double* z) noexcept nogil:
    """Try the latest regime, then the one that last cured its fault, or else the most used."""
    cdef int index = s.latest_regime, turn, verdict, other
    cdef uint32_t tried = 0
    # Under a new matrix each trial costs a factorisation.
    cdef int most = s.regime_count if s.regime_version == s.version else min(s.regime_count, 4)
    s.regime_version, s.open_link = s.version, NULL
    for turn in range(most):
        if tried >> index & 1:
            for other in range(s.regime_count):
                if not tried >> other & 1:
                    if tried >> index & 1 or s.regimes[other].uses > s.regimes[index].uses:
                        index = other
        mcp_take_regime(s, index)
        verdict = mcp_try_sides(s, p, z)
        if verdict > 0:
            mcp_use_regime(s, index)
            s.regime_credit = min(s.regime_credit + (turn > 0), MCP_FULL_CREDIT)
            return True
        tried |= 1U << index
        if verdict < 0:
            s.open_link = s.links + 2 * s.n * index - 1 - verdict
            index = s.open_link[0]
    mcp_take_regime(s, s.latest_regime)
    return False


cdef void mcp_store_regime(Mcp* s, int index) noexcept nogil:
    """Make s.side this regime, with no history."""
    cdef McpRegime* regime = s.regimes + index
    mcp_pack_sides(s, regime)
    regime.uses = 0
    memset(s.links + 2 * s.n * index, index, 2 * s.n)


cdef inline void mcp_pack_sides(Mcp* s, McpRegime* regime) noexcept nogil:
    cdef int j
    regime.low = regime.high = regime.key = 0
    for j in range(s.n):
        regime.low |= <uint64_t>(s.side[j] == MCP_LOWER) << j
        regime.high |= <uint64_t>(s.side[j] == MCP_UPPER) << j
        regime.key |= <uint64_t>(s.side[j] == MCP_FREE) << j


cdef void mcp_remember(Mcp* s) noexcept nogil:
    """Note the sides of a solution that `mcp_recall` did not find."""
    cdef McpRegime found
    cdef int index, rarest = 0
    s.regime_credit -= 2
    if s.regime_credit <= 0:
        mcp_drop_regimes(s)
        return
    mcp_pack_sides(s, &found)
    for index in range(s.regime_count):
        if s.regimes[index].low == found.low and s.regimes[index].high == found.high:
            mcp_use_regime(s, index)
            return
        if s.regimes[index].uses < s.regimes[rarest].uses:
            rarest = index
    if s.regime_count < s.regime_room:
        rarest = s.regime_count
        s.regime_count += 1
    else:
        # Old favourites must fade, or the newcomers would only ever replace one another.
        for index in range(s.regime_count):
            s.regimes[index].uses -= s.regimes[index].uses // 8
    mcp_store_regime(s, rarest)
    mcp_use_regime(s, rarest)


cdef inline void mcp_drop_regimes(Mcp* s) noexcept nogil:
    s.regime_count = s.regime_credit = s.regime_version = 0
    s.open_link = NULL
