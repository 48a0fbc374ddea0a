/* The passes over all rows that each dense pivoting step makes. They are compiled
   once for any processor and once for AVX2; no sum changes its order, so the bits agree.
   Sides are 0 for free, 1 for lower and 2 for upper. */
#ifndef HG_MCP_ROWS_H
#define HG_MCP_ROWS_H

#include <math.h>
#include <stdint.h>

#include "dispatch.h"

/* Flags that hg_rows_judge adds to the number of unknowns on the wrong side. */
enum { HG_ROWS_INEXACT = 1 << 29, HG_ROWS_LOST = 1 << 30 };

#define HG_ROWS_BODY static inline __attribute__((always_inline))

typedef double hg_quad __attribute__((vector_size(32), aligned(8), may_alias));
typedef int64_t hg_quad_bits __attribute__((vector_size(32), aligned(8), may_alias));
#define HG_ROWS_ABS(x) ((hg_quad)((hg_quad_bits)(x) & INT64_MAX))
#define HG_ROWS_QUAD(pointer) (*(hg_quad *)(pointer))
#define HG_ROWS_SUBTRACT(at, i) \
    at(x + i) -= (at(c0 + i) * x0 + at(c1 + i) * x1) + (at(c2 + i) * x2 + at(c3 + i) * x3)
#define HG_ROWS_EACH(i, count) _Pragma("GCC unroll 4") for (int i = 0; i < (count); i++)

/* The sums of 4 * quads rows, which stay in registers while the listed columns pass. */
HG_ROWS_BODY void hg_rows_band(int quads, size_t n, const double *a, const double *q,
                               const double *z, const int32_t *at, size_t count, double *f,
                               double *terms) {
    hg_quad total[4], size[4];
    HG_ROWS_EACH(i, quads) total[i] = ((const hg_quad *)q)[i], size[i] = HG_ROWS_ABS(total[i]);
    for (size_t j = 0; j < count; j++) {
        const hg_quad *column = (const hg_quad *)(a + at[j] * n);
        HG_ROWS_EACH(i, quads) {
            const hg_quad term = column[i] * z[at[j]];
            total[i] += term, size[i] += HG_ROWS_ABS(term);
        }
    }
    HG_ROWS_EACH(i, quads) ((hg_quad *)f)[i] = total[i], ((hg_quad *)terms)[i] = size[i];
}

/* f = q + a z, and the sum of each row's absolute terms. `at` is room for n indices. */
HG_ROWS_BODY int hg_rows_evaluate_body(size_t n, const double *a, const double *q, const double *z,
                                       int32_t *restrict at, double *restrict f,
                                       double *restrict terms) {
    size_t count = 0, i = 0;
    for (size_t j = 0; j < n; j++) at[count] = (int32_t)j, count += !(fabs(z[j]) <= 0);
    if (n >= 4 && n <= 256) {
        for (; i + 16 <= n; i += 16) hg_rows_band(4, n, a + i, q + i, z, at, count, f + i, terms + i);
        for (; i < n; i += 4) {
            if (i + 4 > n) i = n - 4; /* The last band repeats rows rather than overrun. */
            hg_rows_band(1, n, a + i, q + i, z, at, count, f + i, terms + i);
        }
        return 0;
    }
    /* A matrix that outgrows the cache is best read in the order it is stored. */
    for (i = 0; i < n; i++) f[i] = q[i], terms[i] = fabs(q[i]);
    for (size_t j = 0; j < count; j++) {
        const double value = z[at[j]], *column = a + at[j] * n;
        for (i = 0; i < n; i++) f[i] += column[i] * value, terms[i] += fabs(column[i] * value);
    }
    return 0;
}

/* Puts the bound unknowns on their bounds and the free ones at zero, and sets bit j % 64 of `key`
   for each free j. Returns whether any bound in use is not zero. */
HG_ROWS_BODY int hg_rows_place_body(size_t n, const int32_t *side, const double *lower,
                                    const double *upper, double *restrict z,
                                    double *restrict shift, uint64_t *key) {
    typedef uint64_t __attribute__((may_alias)) bits;
    uint64_t displaced = 0, free = 0;
    for (size_t j = 0; j < n; j++) {
        const uint64_t which = (uint32_t)side[j], low = -(which & 1), high = -(which >> 1);
        const uint64_t bound = (((const bits *)lower)[j] & low) | (((const bits *)upper)[j] & high);
        ((bits *)z)[j] = bound;
        ((bits *)shift)[j] = (low | high) & 0x7FF0000000000000; /* Infinity, or zero. */
        free |= ~(low | high) >> 63 << (j & 63);
        displaced |= bound;
    }
    *key = free;
    return displaced != 0;
}

/* Solves L U x = x in place, four columns at a time. The factor has columns of length `size`,
   and reciprocal pivots on its diagonal. */
HG_ROWS_BODY int hg_rows_substitute_body(size_t rank, size_t size, const double *lu,
                                         double *restrict x) {
    const size_t whole = rank - rank % 4;
    for (size_t j = 0; j < whole; j += 4) {
        const double *c0 = lu + j * size, *c1 = c0 + size, *c2 = c1 + size, *c3 = c2 + size;
        const double x0 = x[j], x1 = x[j + 1] - c0[j + 1] * x0;
        const double x2 = x[j + 2] - c0[j + 2] * x0 - c1[j + 2] * x1;
        const double x3 = x[j + 3] - c0[j + 3] * x0 - c1[j + 3] * x1 - c2[j + 3] * x2;
        x[j + 1] = x1, x[j + 2] = x2, x[j + 3] = x3;
        for (size_t i = j + 4; i < whole; i += 4) HG_ROWS_SUBTRACT(HG_ROWS_QUAD, i);
        for (size_t i = whole; i < rank; i++) HG_ROWS_SUBTRACT(*, i);
    }
    for (size_t j = whole; j < rank; j++)
        for (size_t i = j + 1; i < rank; i++) x[i] -= lu[j * size + i] * x[j];
    for (size_t j = rank; j-- > whole;) {
        const double *column = lu + j * size, value = x[j] *= column[j];
        for (size_t i = whole; i < j; i++) x[i] -= column[i] * value;
        for (size_t i = 0; i < whole; i += 4) HG_ROWS_QUAD(x + i) -= HG_ROWS_QUAD(column + i) * value;
    }
    for (size_t j = whole; j > 0;) {
        j -= 4;
        const double *c0 = lu + j * size, *c1 = c0 + size, *c2 = c1 + size, *c3 = c2 + size;
        const double x3 = x[j + 3] * c3[j + 3], x2 = (x[j + 2] - c3[j + 2] * x3) * c2[j + 2];
        const double x1 = (x[j + 1] - c3[j + 1] * x3 - c2[j + 1] * x2) * c1[j + 1];
        const double x0 = (x[j] - c3[j] * x3 - c2[j] * x2 - c1[j] * x1) * c0[j];
        x[j] = x0, x[j + 1] = x1, x[j + 2] = x2, x[j + 3] = x3;
        for (size_t i = 0; i < j; i += 4) HG_ROWS_SUBTRACT(HG_ROWS_QUAD, i);
    }
    return 0;
}

/* Writes the side that each unknown asks for. INEXACT: a free row does not vanish beside its own
   terms. LOST: q is invisible among a row's terms, or they are not finite. */
HG_ROWS_BODY int hg_rows_judge_body(size_t n, const int32_t *side, const double *q, const double *z,
                                    const double *f, const double *terms, const double *lower,
                                    const double *upper, int32_t *restrict next) {
    int64_t wrong = 0, flags = 0;
    for (size_t j = 0; j < n; j++) {
        const double noise = 4e-15 * terms[j], limit = q[j] != 0 ? 1e11 * fabs(q[j]) : INFINITY;
        const int64_t now = side[j], released = (f[j] < -noise ? 1 : 0) | (f[j] > noise ? 2 : 0);
        const int64_t outside = (z[j] < lower[j] ? 1 : 0) | (z[j] > upper[j] ? 2 : 0);
        const int64_t wanted = outside | (now & ~(lower[j] < upper[j] ? released : 0));
        next[j] = (int32_t)wanted;
        wrong += wanted != now;
        flags |= (now == 0) & (released != 0) ? HG_ROWS_INEXACT : 0;
        flags |= terms[j] < limit ? 0 : HG_ROWS_LOST;
    }
    return (int)(wrong | flags);
}

#define HG_ROWS_LIST(...) __VA_ARGS__
#if HG_X86
#define HG_ROWS_DEFINE(name, parameters, arguments)                                    \
    static HG_TARGET_AVX2 int name##_avx2 parameters { return name##_body arguments; } \
    static int name(int level, HG_ROWS_LIST parameters) {                              \
        return level >= HG_AVX2 ? name##_avx2 arguments : name##_body arguments;       \
    }
#else
#define HG_ROWS_DEFINE(name, parameters, arguments) \
    static int name(int level, HG_ROWS_LIST parameters) { return (void)level, name##_body arguments; }
#endif

HG_ROWS_DEFINE(hg_rows_evaluate,
               (int n, const double *a, const double *q, const double *z, int32_t *at, double *f,
                double *terms),
               (n, a, q, z, at, f, terms))
HG_ROWS_DEFINE(hg_rows_place,
               (int n, const int32_t *side, const double *lower, const double *upper, double *z,
                double *shift, uint64_t *key),
               (n, side, lower, upper, z, shift, key))
HG_ROWS_DEFINE(hg_rows_substitute, (int rank, int size, const double *lu, double *x),
               (rank, size, lu, x))
HG_ROWS_DEFINE(hg_rows_judge,
               (int n, const int32_t *side, const double *q, const double *z, const double *f,
                const double *terms, const double *lower, const double *upper, int32_t *next),
               (n, side, q, z, f, terms, lower, upper, next))

#endif
