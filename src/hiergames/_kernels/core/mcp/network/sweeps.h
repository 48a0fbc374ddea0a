/* The network solver's passes over a matrix, its factors and its cached columns. Each is compiled
   for any processor and for AVX2; no sum changes its order, so the bits agree.

   A pass serves one scenario, or HG_ABREAST of them side by side: entry i of scenario l is then
   at [i * HG_ABREAST + l]. */
#ifndef HG_NETWORK_SWEEPS_H
#define HG_NETWORK_SWEEPS_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#include "dispatch.h"

#define HG_ABREAST 8

/* The lifted Jacobian by columns, without the -1 on the diagonal of each aggregate. */
typedef struct {
    int n, order;
    int32_t *start, *row;
    double *entry;
} hg_columns;

/* L U by rows, in pivot order. L's indices are earlier pivots, and U's are columns. */
typedef struct {
    int rank;
    int32_t *row, *column, *lower_start, *lower_index, *upper_start, *upper_index;
    double *reciprocal, *lower, *upper;
} hg_factors;

#define HG_SWEEP static inline __attribute__((always_inline))
#define HG_SWEEP_EACH(l, count) _Pragma("GCC unroll 8") for (int l = 0; l < (count); l++)
typedef double hg_four __attribute__((vector_size(32), aligned(8), may_alias));
#define HG_FOUR(pointer) (*(hg_four *)(pointer))

/* total += weight * x, across the scenarios. */
HG_SWEEP void hg_sweep_add(int width, double *total, double weight, const double *x) {
    if (width == 1) *total += weight * *x;
    HG_SWEEP_EACH(l, width / 4) HG_FOUR(total + 4 * l) += weight * HG_FOUR(x + 4 * l);
}

HG_SWEEP int hg_sweep_any(int width, const double *x) {
    uint64_t bits[HG_ABREAST], any = 0;
    memcpy(bits, x, width * sizeof(double));
    HG_SWEEP_EACH(l, width) any |= bits[l];
    return any << 1 != 0;
}

/* Most unknowns rest at zero, so the work follows the active columns alone. */
HG_SWEEP void hg_sweep_column(int width, const hg_columns *a, size_t j, const double *x,
                              double *out) {
    double given[HG_ABREAST];
    const int32_t *row = a->row, end = a->start[j + 1];
    const double *entry = a->entry;
    if (!hg_sweep_any(width, x + j * width)) return;
    memcpy(given, x + j * width, width * sizeof(double));
    for (int32_t e = a->start[j]; e < end; e++)
        hg_sweep_add(width, out + (size_t)row[e] * width, entry[e], given);
}

/* The basic value of each unknown: z where it is in the factors, and F where it is not. `held`
   has the z of the latter and zero for the former. `z` and `work` are room. */
HG_SWEEP void hg_sweep_basic(int width, const hg_columns *a, const hg_factors *factors,
                             const double *q, const double *held, double *z, double *work,
                             double *out) {
    const hg_factors f = *factors;
    const size_t bytes = width * sizeof(double);
    double total[HG_ABREAST];
    memcpy(out, q, a->n * bytes);
    memset(out + (size_t)a->n * width, 0, (a->order - a->n) * bytes);
    for (int j = 0; j < a->n; j++) hg_sweep_column(width, a, j, held, out);
    for (size_t p = 0; p < (size_t)f.rank; p++) {
        memcpy(total, out + (size_t)f.row[p] * width, bytes);
        for (int32_t e = f.lower_start[p]; e < f.lower_start[p + 1]; e++)
            hg_sweep_add(width, total, -f.lower[e], work + (size_t)f.lower_index[e] * width);
        memcpy(work + p * width, total, bytes);
    }
    for (size_t p = f.rank; p-- > 0;) {
        memcpy(total, work + p * width, bytes);
        for (int32_t e = f.upper_start[p]; e < f.upper_start[p + 1]; e++)
            hg_sweep_add(width, total, f.upper[e], z + (size_t)f.upper_index[e] * width);
        HG_SWEEP_EACH(l, width) total[l] *= -f.reciprocal[p];
        memcpy(z + (size_t)f.column[p] * width, total, bytes);
    }
    for (int p = 0; p < f.rank; p++) hg_sweep_column(width, a, f.column[p], z, out);
    for (int p = 0; p < f.rank; p++)
        memcpy(out + (size_t)f.column[p] * width, z + (size_t)f.column[p] * width, bytes);
}

/* F = q + J z and each row's sum of absolute terms; after the first n, the aggregates' own. */
HG_SWEEP void hg_sweep_evaluate(int width, const hg_columns *columns, const double *q,
                                const double *z, double *F, double *size) {
    const hg_columns a = *columns;
    const size_t given = (size_t)a.n * width, all = (size_t)a.order * width;
    double x[HG_ABREAST], terms[HG_ABREAST];
    for (size_t i = 0; i < given; i++) F[i] = q[i], size[i] = fabs(q[i]);
    for (size_t i = given; i < all; i++) F[i] = size[i] = 0;
    for (size_t j = 0; j < (size_t)a.order; j++) {
        const double *sizes = (j < (size_t)a.n ? z : size) + j * width;
        if (!hg_sweep_any(width, sizes)) continue;
        memcpy(x, (j < (size_t)a.n ? z : F) + j * width, width * sizeof(double));
        HG_SWEEP_EACH(l, width) terms[l] = fabs(sizes[l]);
        for (int32_t e = a.start[j]; e < a.start[j + 1]; e++) {
            const size_t i = (size_t)a.row[e] * width;
            const double entry = a.entry[e];
            hg_sweep_add(width, F + i, entry, x);
            hg_sweep_add(width, size + i, fabs(entry), terms);
        }
    }
}

/* A bit for each scenario in which some F has a sign that its bounds do not hold, beyond
   `tolerance` of the row's terms. Bit 0 of `holds` allows F > 0, and bit 1 allows F < 0. */
HG_SWEEP int hg_sweep_judge(int width, int n, const int32_t *holds, const double *F,
                            const double *size, double tolerance) {
    int64_t wrong[HG_ABREAST] = {0};
    int mask = 0;
    for (size_t i = 0; i < (size_t)n * width; i += width)
        for (int l = 0; l < width; l++) {
            const double room = tolerance * size[i + l], f = F[i + l];
            const int64_t held = holds[i + l];
            wrong[l] |= ((int64_t)(f > room) & ~held) | ((int64_t)(f < -room) & ~(held >> 1)) |
                        (int64_t)!(room < INFINITY);
        }
    for (int l = 0; l < width; l++) mask |= (int)(wrong[l] & 1) << l;
    return mask;
}

/* out = first + the sum of weight[m] * column[m], on rows [begin, end). */
HG_SWEEP int hg_sweep_combine(int count, const double *const *column, const double *weight,
                              const double *first, int begin, int end, double *out) {
    int i = begin;
    for (; i + 32 <= end; i += 32) {
        hg_four total[8];
        HG_SWEEP_EACH(l, 8) total[l] = HG_FOUR(first + i + 4 * l);
        for (int m = 0; m < count; m++)
            HG_SWEEP_EACH(l, 8) total[l] += weight[m] * HG_FOUR(column[m] + i + 4 * l);
        HG_SWEEP_EACH(l, 8) HG_FOUR(out + i + 4 * l) = total[l];
    }
    for (; i + 4 <= end; i += 4) {
        hg_four total = HG_FOUR(first + i);
        for (int m = 0; m < count; m++) total += weight[m] * HG_FOUR(column[m] + i);
        HG_FOUR(out + i) = total;
    }
    for (; i < end; i++) {
        double total = first[i];
        for (int m = 0; m < count; m++) total += weight[m] * column[m][i];
        out[i] = total;
    }
    return 0;
}

HG_SWEEP int hg_sweep_outside(const double *x, const double *low, const double *high, int begin,
                              int end) {
    int64_t count = 0;
    for (int i = begin; i < end; i++) count += (int64_t)(x[i] < low[i]) | (int64_t)(x[i] > high[i]);
    return (int)count;
}

#if HG_X86
#define HG_SWEEP_TARGET HG_TARGET_AVX2
#else
#define HG_SWEEP_TARGET
#endif
#define HG_SWEEP_LIST(...) __VA_ARGS__
/* Defines name(level, parameters), which runs `body` with the instructions of that level. */
#define HG_SWEEP_DEFINE(name, parameters, arguments, body)                        \
    static int name##_portable parameters { body; }                               \
    HG_SWEEP_TARGET static int name##_avx2 parameters { body; }                   \
    static inline int name(int level, HG_SWEEP_LIST parameters) {                 \
        return level >= HG_AVX2 ? name##_avx2 arguments : name##_portable arguments; \
    }

HG_SWEEP_DEFINE(hg_basic_values,
                (int abreast, const hg_columns *a, const hg_factors *f, const double *q,
                 const double *held, double *z, double *work, double *out),
                (abreast, a, f, q, held, z, work, out),
                if (abreast) hg_sweep_basic(HG_ABREAST, a, f, q, held, z, work, out);
                else hg_sweep_basic(1, a, f, q, held, z, work, out);
                return 0)
HG_SWEEP_DEFINE(hg_evaluate_columns,
                (int abreast, const hg_columns *a, const double *q, const double *z, double *F,
                 double *size),
                (abreast, a, q, z, F, size),
                if (abreast) hg_sweep_evaluate(HG_ABREAST, a, q, z, F, size);
                else hg_sweep_evaluate(1, a, q, z, F, size);
                return 0)
HG_SWEEP_DEFINE(hg_wrong_scenarios,
                (int abreast, int n, const int32_t *holds, const double *F, const double *size,
                 double tolerance),
                (abreast, n, holds, F, size, tolerance),
                return abreast ? hg_sweep_judge(HG_ABREAST, n, holds, F, size, tolerance)
                               : hg_sweep_judge(1, n, holds, F, size, tolerance))
HG_SWEEP_DEFINE(hg_combine_columns,
                (int count, const double *const *column, const double *weight, const double *first,
                 int begin, int end, double *out),
                (count, column, weight, first, begin, end, out),
                return hg_sweep_combine(count, column, weight, first, begin, end, out))
HG_SWEEP_DEFINE(hg_count_outside,
                (const double *x, const double *low, const double *high, int begin, int end),
                (x, low, high, begin, end), return hg_sweep_outside(x, low, high, begin, end))

#endif
