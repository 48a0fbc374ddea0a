/* Principal pivoting for at most 12 unknowns, where mispredicted branches cost more than
   arithmetic. Sides are bit masks, and each active set has an explicit inverse padded with zeros,
   so every loop has a fixed length. Anything doubtful is left to the general solver. */
#ifndef HG_MCP_TINY_H
#define HG_MCP_TINY_H

#include <math.h>
#include <stdint.h>
#include <stddef.h>

enum { HG_TINY_MOST = 12 };

typedef double hg_pair __attribute__((vector_size(16), aligned(8), may_alias));
typedef int64_t hg_pair_bits __attribute__((vector_size(16), aligned(8), may_alias));

/* Matrices are stored by columns, with the order rounded up to an even number. */
typedef struct {
    int n, slots;
    int64_t version;
    double *matrix, *inverses;
    int64_t *tags; /* Per slot: version, free mask, and a last bit set if elimination failed. */
} hg_tiny;

#define HG_TINY_INLINE static inline __attribute__((always_inline))
#define HG_TINY_EACH(i, count) _Pragma("GCC unroll 12") for (int i = 0; i < (count); i++)

/* Stops the compiler from copying whole arrays to the stack ahead of the pivoting loop. */
#define HG_TINY_RELOAD(pointer) __asm__ volatile("" : "+r"(pointer))

HG_TINY_INLINE hg_pair hg_tiny_abs(hg_pair x) {
    return (hg_pair)((hg_pair_bits)x & INT64_MAX);
}

HG_TINY_INLINE void hg_tiny_load(int n, hg_pair *to, const double *x) {
    HG_TINY_EACH(i, n / 2) to[i] = ((const hg_pair *)x)[i];
    if (n % 2) to[n / 2] = (hg_pair){x[n - 1], 0};
}

/* out = start + a x */
HG_TINY_INLINE void hg_tiny_product(int n, hg_pair *out, const hg_pair *start, const hg_pair *a,
                                    const hg_pair *x) {
    const int h = (n + 1) / 2;
    hg_pair total[HG_TINY_MOST / 2];
    HG_TINY_RELOAD(a);
    HG_TINY_EACH(i, h) total[i] = start[i];
    for (int j = 0; j < n; j++) HG_TINY_EACH(i, h) total[i] += a[j * h + i] * x[j / 2][j % 2];
    HG_TINY_EACH(i, h) out[i] = total[i];
}

/* Gauss-Jordan down the diagonal. Leaves minus the inverse of the free block, zero elsewhere. */
HG_TINY_INLINE int hg_tiny_invert(int n, hg_pair *g, const hg_pair *a, unsigned free) {
    const int h = (n + 1) / 2;
    hg_pair keep[HG_TINY_MOST / 2], pivots[HG_TINY_MOST / 2];
    double terms[HG_TINY_MOST], *entry = (double *)g;
    HG_TINY_EACH(i, h) keep[i] = (hg_pair){free >> 2 * i & 1, free >> (2 * i + 1) & 1};
    for (int j = 0; j < n; j++) {
        const double sign = -(double)(free >> j & 1);
        HG_TINY_EACH(i, h) g[j * h + i] = a[j * h + i] * keep[i] * sign;
        terms[j] = fabs(a[j * h + j / 2][j % 2]);
    }
    for (unsigned todo = free; todo; todo &= todo - 1) {
        const int p = __builtin_ctz(todo);
        const double pivot = entry[p * 2 * h + p], inverse = 1 / pivot;
        if (!(fabs(pivot) > 1e-5 * terms[p])) return 0;
        entry[p * 2 * h + p] = -1;
        HG_TINY_EACH(i, h) pivots[i] = g[p * h + i] * -inverse;
        for (unsigned rest = free ^ 1u << p; rest; rest &= rest - 1) {
            const int j = __builtin_ctz(rest);
            const double factor = entry[j * 2 * h + p];
            terms[j] += fabs(entry[p * 2 * h + j] * inverse * factor);
            HG_TINY_EACH(i, h) g[j * h + i] += pivots[i] * factor;
            entry[j * 2 * h + p] = inverse * factor;
        }
        HG_TINY_EACH(i, h) g[p * h + i] = pivots[i];
    }
    return 1;
}

/* The same result for a block with zeros on its diagonal, as a linear program has: Gauss-Jordan
   with exchanges of rows. Beside each entry runs the size of the terms it came from, and one that
   has lost five digits cannot be a pivot. */
static __attribute__((noinline)) int hg_tiny_invert_exchanging(int n, double *g, const double *a,
                                                               unsigned free) {
    const int stride = n + n % 2;
    double rows[HG_TINY_MOST][2 * HG_TINY_MOST], terms[HG_TINY_MOST][HG_TINY_MOST];
    double largest[HG_TINY_MOST];
    int at[HG_TINY_MOST], pivot_row[HG_TINY_MOST], size = 0;
    unsigned used = 0;
    for (; free; free &= free - 1) at[size++] = __builtin_ctz(free);
    for (int i = 0; i < size; i++) {
        largest[i] = 0;
        for (int j = 0; j < size; j++) {
            rows[i][j] = a[at[j] * stride + at[i]], rows[i][size + j] = i == j;
            terms[i][j] = fabs(rows[i][j]);
            if (terms[i][j] > largest[i]) largest[i] = terms[i][j];
        }
        if (largest[i] == 0) return 0;
    }
    for (int p = 0; p < size; p++) {
        double best = 0, inverse;
        int r = -1;
        for (int i = 0; i < size; i++)
            if (!(used >> i & 1) && fabs(rows[i][p]) > best * largest[i])
                best = fabs(rows[i][p]) / largest[i], r = i;
        if (r < 0 || !(fabs(rows[r][p]) > 1e-5 * terms[r][p])) return 0;
        used |= 1u << r, pivot_row[p] = r, inverse = 1 / rows[r][p];
        for (int j = p + 1; j < 2 * size; j++) rows[r][j] *= inverse;
        for (int j = p + 1; j < size; j++) terms[r][j] *= fabs(inverse);
        for (int i = 0; i < size; i++) {
            const double factor = rows[i][p];
            if (i == r || factor == 0) continue;
            for (int j = p + 1; j < 2 * size; j++) rows[i][j] -= factor * rows[r][j];
            for (int j = p + 1; j < size; j++) terms[i][j] += terms[i][p] * terms[r][j];
        }
    }
    for (int i = 0; i < n * stride; i++) g[i] = 0;
    for (int j = 0; j < size; j++)
        for (int i = 0; i < size; i++) g[at[j] * stride + at[i]] = -rows[pivot_row[i]][size + j];
    return 1;
}

HG_TINY_INLINE const hg_pair *hg_tiny_inverse(int n, hg_tiny *t, unsigned free) {
    const unsigned slot = (n <= 5 ? free : free * 0x9E3779B1u >> 24) & (t->slots - 1);
    const int64_t tag = t->version << (HG_TINY_MOST + 1) | free << 1;
    hg_pair *g = (hg_pair *)t->inverses + slot * n * ((n + 1) / 2);
    if (t->tags[slot] >> 1 != tag >> 1)
        t->tags[slot] = tag | !(hg_tiny_invert(n, g, (const hg_pair *)t->matrix, free) ||
                                hg_tiny_invert_exchanging(n, (double *)g, t->matrix, free));
    return t->tags[slot] & 1 ? NULL : g;
}

/* Whether the free rows vanish beside their own terms, and q is not lost among those. */
HG_TINY_INLINE int hg_tiny_is_exact(int n, const hg_pair *a, const hg_pair *q, const hg_pair *z,
                                    const hg_pair *f, unsigned free) {
    const int h = (n + 1) / 2;
    hg_pair terms[HG_TINY_MOST / 2];
    hg_pair_bits good = {-1, -1};
    HG_TINY_RELOAD(a);
    HG_TINY_EACH(i, h) terms[i] = hg_tiny_abs(q[i]);
    for (int j = 0; j < n; j++)
        HG_TINY_EACH(i, h) terms[i] += hg_tiny_abs(a[j * h + i] * z[j / 2][j % 2]);
    HG_TINY_EACH(i, h) {
        const hg_pair keep = {free >> 2 * i & 1, free >> (2 * i + 1) & 1};
        const hg_pair excused = (hg_pair)((hg_pair_bits)(q[i] == 0) & (hg_pair_bits)terms[i]);
        const hg_pair room = 4e-15 * terms[i] - hg_tiny_abs(f[i] * keep);
        const hg_pair visible = hg_tiny_abs(q[i]) + excused - 1e-11 * terms[i];
        good &= (hg_pair_bits)(room >= 0) & (hg_pair_bits)(visible >= 0);
    }
    return (good[0] & good[1]) != 0;
}

/* `side` holds 0 for free, 1 for lower and 2 for upper. Nothing is written unless it returns 1.
   After `turns` wrong guesses it returns -1 - 2 j, less 1 if above its upper bound, where j is the
   first unknown that was wrong in the last. It returns 0 when in doubt. */
HG_TINY_INLINE int hg_tiny_solve_order(int n, hg_tiny *t, int turns, const double *offset,
                                       const double *lower, const double *upper, int32_t *side,
                                       double *z_out, double *f_out) {
    const hg_pair *a = (const hg_pair *)t->matrix;
    hg_pair q[HG_TINY_MOST / 2], z[HG_TINY_MOST / 2], f[HG_TINY_MOST / 2];
    unsigned low = 0, high = 0, movable = 0;
    hg_tiny_load(n, q, offset);
    HG_TINY_EACH(j, n) {
        low |= (side[j] & 1u) << j;
        high |= (unsigned)(side[j] >> 1) << j;
        movable |= (unsigned)(lower[j] < upper[j]) << j;
    }
    for (int turn = 0;; turn++) {
        const unsigned free = ~(low | high) & ((1u << n) - 1);
        const hg_pair *g = hg_tiny_inverse(n, t, free);
        unsigned below, above, falling, rising, wrong;
        hg_pair_bits any = {0, 0};
        if (!g) return 0;
        HG_TINY_RELOAD(lower);
        HG_TINY_RELOAD(upper);
        HG_TINY_EACH(i, (n + 1) / 2) {
            const int j = 2 * i, k = j + 1 < n ? j + 1 : j;
            const hg_pair_bits at_low = {-(int64_t)(low >> j & 1), -(int64_t)(low >> (j + 1) & 1)};
            const hg_pair_bits at_high = {-(int64_t)(high >> j & 1), -(int64_t)(high >> (j + 1) & 1)};
            const hg_pair_bits bits = (at_low & (hg_pair_bits)(hg_pair){lower[j], lower[k]}) |
                                      (at_high & (hg_pair_bits)(hg_pair){upper[j], upper[k]});
            z[i] = (hg_pair)bits, f[i] = q[i], any |= bits;
        }
        if (any[0] | any[1]) hg_tiny_product(n, f, q, a, z);
        for (int round = 0;; round++) {
            hg_tiny_product(n, z, z, g, f);
            hg_tiny_product(n, f, q, a, z);
            below = above = falling = rising = 0;
            HG_TINY_EACH(j, n) {
                below |= (unsigned)(z[j / 2][j % 2] < lower[j]) << j;
                above |= (unsigned)(z[j / 2][j % 2] > upper[j]) << j;
                rising |= (unsigned)(f[j / 2][j % 2] < 0) << j;
                falling |= (unsigned)(f[j / 2][j % 2] > 0) << j;
            }
            wrong = below | above | (movable & ((low & rising) | (high & falling)));
            if (wrong) break;
            if (hg_tiny_is_exact(n, a, q, z, f, free)) {
                HG_TINY_EACH(j, n) {
                    side[j] = (low >> j & 1) | (high >> j & 1) << 1;
                    z_out[j] = z[j / 2][j % 2], f_out[j] = f[j / 2][j % 2];
                }
                return 1;
            }
            if (round == 1) return 0;
        }
        if (turn + 1 == turns) return -1 - 2 * __builtin_ctz(wrong) - ((above & wrong & -wrong) != 0);
        if (turn >= 4) wrong &= -wrong; /* One at a time cannot cycle on a P-matrix. */
        low = (low & ~wrong) | (below & wrong);
        high = (high & ~wrong) | (above & wrong);
    }
}

/* out = start + a' x */
HG_TINY_INLINE void hg_tiny_transposed_product(int n, hg_pair *out, const hg_pair *start,
                                               const hg_pair *a, const hg_pair *x) {
    const int h = (n + 1) / 2;
    hg_pair result[HG_TINY_MOST / 2];
    for (int k = 0; k < h; k++) {
        hg_pair first = {0, 0}, second = {0, 0};
        HG_TINY_EACH(i, h) {
            first += a[2 * k * h + i] * x[i];
            if (2 * k + 1 < n) second += a[(2 * k + 1) * h + i] * x[i];
        }
        result[k] = start[k] + (hg_pair){first[0] + first[1], second[0] + second[1]};
    }
    HG_TINY_EACH(i, h) out[i] = result[i];
}

/* Solves with the matrix that has the free rows of J and the other rows of the identity. */
HG_TINY_INLINE int hg_tiny_linear_order(int n, hg_tiny *t, unsigned free, int transpose, int count,
                                        const double *rhs, double *out) {
    const int h = (n + 1) / 2;
    const hg_pair *a = (const hg_pair *)t->matrix, *g = hg_tiny_inverse(n, t, free);
    hg_pair bound[HG_TINY_MOST / 2], b[HG_TINY_MOST / 2], x[HG_TINY_MOST / 2], r[HG_TINY_MOST / 2];
    if (!g) return 0;
    HG_TINY_EACH(i, h) bound[i] = (hg_pair){~free >> 2 * i & 1, ~free >> (2 * i + 1) & 1};
    for (; count > 0; count--, rhs += n, out += n) {
        hg_tiny_load(n, b, rhs);
        HG_TINY_EACH(i, h) {
            x[i] = b[i] * bound[i] * (double)!transpose;
            r[i] = b[i] = -b[i];
        }
        for (int round = 0; round < 2; round++) {
            if (transpose) {
                hg_tiny_transposed_product(n, x, x, g, r);
                hg_tiny_transposed_product(n, r, b, a, x);
            } else {
                hg_tiny_product(n, r, b, a, x);
                hg_tiny_product(n, x, x, g, r);
            }
        }
        if (transpose) HG_TINY_EACH(i, h) x[i] -= r[i] * bound[i];
        HG_TINY_EACH(j, n) out[j] = x[j / 2][j % 2];
    }
    return 1;
}

#define HG_TINY_BY_ORDER(function, ...)             \
    switch (t->n) {                                 \
        case 1: return function(1, __VA_ARGS__);    \
        case 2: return function(2, __VA_ARGS__);    \
        case 3: return function(3, __VA_ARGS__);    \
        case 4: return function(4, __VA_ARGS__);    \
        case 5: return function(5, __VA_ARGS__);    \
        case 6: return function(6, __VA_ARGS__);    \
        case 7: return function(7, __VA_ARGS__);    \
        case 8: return function(8, __VA_ARGS__);    \
        case 9: return function(9, __VA_ARGS__);    \
        case 10: return function(10, __VA_ARGS__);  \
        case 11: return function(11, __VA_ARGS__);  \
        default: return function(12, __VA_ARGS__);  \
    }

static int hg_tiny_solve(hg_tiny *t, int turns, const double *q, const double *lower,
                         const double *upper, int32_t *side, double *z, double *f) {
    HG_TINY_BY_ORDER(hg_tiny_solve_order, t, turns, q, lower, upper, side, z, f)
}

static int hg_tiny_linear(hg_tiny *t, unsigned free, int transpose, int count, const double *rhs,
                          double *out) {
    HG_TINY_BY_ORDER(hg_tiny_linear_order, t, free, transpose, count, rhs, out)
}

#endif
