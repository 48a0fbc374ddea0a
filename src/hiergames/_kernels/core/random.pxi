# Draws addressed by (key, dimension, sample index), and the transforms that give them a law.
# Needs base.pxi. In every transform `out` may be `u`.

cdef extern from "random.h" nogil:
    uint64_t hg_mix(uint64_t bits) noexcept
    void hg_independent(int simd, uint64_t key, uint64_t first, int count, double* out) noexcept
    void hg_scrambled(
        int simd, uint64_t key, const uint32_t* directions, uint32_t first, int count, double* out
    ) noexcept
    void hg_normal_quantile(int simd, int count, const double* u, double* out) noexcept


cdef struct Stream:
    uint64_t key
    bint quasi
    const uint32_t* directions  # 32 for each dimension.
    int64_t sobol_dimensions  # Later dimensions are drawn independently.
    int simd


# The layout of a quantile table, described in _model/distributions/quantile_tables.py.
cdef enum:
    QUANTILE_CELLS = 208
    QUANTILE_HEADER = 418
    QUANTILE_PIECE = 12


cdef inline uint64_t mix_key(uint64_t key, uint64_t index) noexcept nogil:
    """A key unrelated to `key` and to those of other indices."""
    return hg_mix(hg_mix(key + 0x632BE59BD9B4E019ULL) + (index + 1) * 0xD1342543DE82EF95ULL)


cdef void draw_uniform(
    const Stream* s, int64_t dimension, int64_t first, int count, double* out
) noexcept nogil:
    """Samples `first` to `first + count - 1`, each an odd multiple of 2**-53 in (0, 1)."""
    # The complement keeps these keys apart from those that callers derive from the same key.
    cdef uint64_t key = mix_key(s.key, ~(<uint64_t>dimension))
    cdef uint64_t index = <uint64_t>first, room
    cdef int run
    if not s.quasi or dimension < 0 or dimension >= s.sobol_dimensions:
        hg_independent(s.simd, key, index, count, out)
        return
    # The sequence has 2**32 points. Each further pass through it is scrambled afresh.
    while count > 0:
        room = 0x100000000ULL - <uint32_t>index
        run = count if <uint64_t>count < room else <int>room
        hg_scrambled(
            s.simd, mix_key(key, index >> 32), s.directions + 32 * dimension, <uint32_t>index,
            run, out,
        )
        index += run
        out += run
        count -= run


cdef inline void normal_quantile(int simd, int count, const double* u, double* out) noexcept nogil:
    hg_normal_quantile(simd, count, u, out)


cdef inline int64_t table_index(double value, int64_t last) noexcept nogil:
    """`value` rounded down into [0, last], even if it is NaN."""
    value = value if value > 0.0 else 0.0
    return <int64_t>(value if value < <double>last else <double>last)


cdef void table_quantile(
    const double* table, int64_t length, int count, const double* u, double* out
) noexcept nogil:
    """A tabulated inverse distribution function. A table with no pieces gives NaN."""
    cdef int64_t last = (length - QUANTILE_HEADER) // QUANTILE_PIECE - 1
    cdef int64_t cell, low, high, middle
    cdef uint64_t bits = 0
    cdef const double* guide
    cdef const double* c
    cdef double p, t, square
    cdef int i
    for i in range(count):
        if last < 0:
            out[i] = NAN
            continue
        p = 1.0 - u[i]
        p = p if p < u[i] else u[i]
        p = 1.1102230246251565e-16 if p < 1.1102230246251565e-16 else p
        # The exponent and two leading digits of p count quarters of an octave from 2**-53.
        memcpy(&bits, &p, 8)
        bits = (bits >> 50) - 4 * 970
        cell = bits if bits < QUANTILE_CELLS else QUANTILE_CELLS - 1
        guide = table + cell + (QUANTILE_CELLS + 1) * <int>(u[i] > 0.5)
        low, high = table_index(guide[0], last), table_index(guide[1], last)
        while high - low > 1:
            middle = (low + high) >> 1
            if table[QUANTILE_HEADER + QUANTILE_PIECE * middle] <= p:
                low = middle
            else:
                high = middle
        low += (high - low) * <int>(table[QUANTILE_HEADER + QUANTILE_PIECE * high] <= p)
        c = table + QUANTILE_HEADER + QUANTILE_PIECE * low
        t = (p - c[0]) * c[1] - 1.0
        square = t * t
        out[i] = clip(
            (c[4] + c[5] * t + square * (c[6] + c[7] * t))
            + square * square * (c[8] + c[9] * t + square * (c[10] + c[11] * t)),
            c[2],
            c[3],
        )


cdef void table_search(
    const double* table, int64_t length, int count, const double* u, double* out
) noexcept nogil:
    """The first outcome whose cumulative weight exceeds u; see `search_table` for the layout.

    The answer is always a whole number from 0 to 2**52, whatever the table holds.
    """
    cdef int64_t outcomes = table_index(table[0] - 1.0, 0x10000000000000LL) + 1
    cdef int64_t cells = length - outcomes - 2, cell, low, high, middle
    cdef const double* cumulative = table + 1
    cdef const double* guide
    cdef int i
    if cells < 1:
        for i in range(count):
            out[i] = <double>table_index(u[i] * <double>outcomes, outcomes - 1)
        return
    guide = cumulative + outcomes
    for i in range(count):
        cell = table_index(u[i] * <double>cells, cells - 1)
        low = table_index(guide[cell], outcomes - 1)
        high = table_index(guide[cell + 1], outcomes - 1)
        while high - low > 1:
            middle = (low + high) >> 1
            if u[i] < cumulative[middle]:
                high = middle
            else:
                low = middle + 1
        out[i] = <double>(low + (high - low) * <int>(u[i] >= cumulative[low]))
