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

/* Puts the bound unknowns on their bounds and the free ones at zero. Returns whether any bound
   in use is not zero. */
HG_ROWS_BODY int hg_rows_place_body(size_t n, const int32_t *side, const double *lower,
                                    const double *upper, double *restrict z,
                                    double *restrict shift) {
    int64_t displaced = 0;
    for (size_t j = 0; j < n; j++) {
        const double low = lower[j], high = upper[j], which = side[j];
        z[j] = which == 0 ? 0 : which == 1 ? low : high;
        shift[j] = which == 0 ? 0 : INFINITY;
        displaced |= z[j] != 0;
    }
    return (int)displaced;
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
                double *shift),
               (n, side, lower, upper, z, shift))
HG_ROWS_DEFINE(hg_rows_judge,
               (int n, const int32_t *side, const double *q, const double *z, const double *f,
                const double *terms, const double *lower, const double *upper, int32_t *next),
               (n, side, q, z, f, terms, lower, upper, next))

#endif
