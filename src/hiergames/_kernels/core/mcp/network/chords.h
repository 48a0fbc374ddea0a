/* Passes for scenarios abreast that share an active set and its factors, but not their matrix.
   The layout, and the agreement of the bits, are as in sweeps.h. */
#ifndef HG_NETWORK_CHORDS_H
#define HG_NETWORK_CHORDS_H

#include "mcp/network/sweeps.h"

/* A linear system as the tape gives it, by rows. Entry e of the columns is entries[source[e]].
   Operand r is scalars[r], or if negative the HG_ABREAST values from lanes[~r * stride]. */
typedef struct {
    const double *scalars, *lanes;
    size_t stride;
    const int32_t *row_start, *column, *entries, *source, *b;
} hg_system;

typedef int64_t hg_mask __attribute__((vector_size(32)));
#define HG_FOURS(l) HG_SWEEP_EACH(l, HG_ABREAST / 4)
#define HG_AT(array, i, l) HG_FOUR((array) + (size_t)(i) * HG_ABREAST + 4 * (l))
#define HG_ALL(x) ((hg_four){(x), (x), (x), (x)})
#define HG_OPERAND(s, r, l) \
    ((r) >= 0 ? HG_ALL((s).scalars[r]) : HG_AT((s).lanes + ~(r) * (s).stride, 0, l))
#define HG_ABS(x) ((hg_four)((hg_mask)(x) & INT64_MAX))
#define HG_PICK(test, yes, no) \
    ((hg_four)(((hg_mask)(test) & (hg_mask)(yes)) | (~(hg_mask)(test) & (hg_mask)(no))))
/* Magnitudes are ordered as their bits are, with NaN on top, so a NaN is never lost. */
#define HG_RAISE(most, x) ((most) = HG_PICK((hg_mask)(x) > (hg_mask)(most), x, most))

/* Ask for `count` doubles that are about to be written. */
HG_SWEEP void hg_expect_writes(const double *first, int count) {
    for (int k = 0; k < count; k += 8) __builtin_prefetch(first + k, 1);
    __builtin_prefetch(first + count - 1, 1);
}

/* A run of a body's linear operations, as the tape lays them out. */
HG_SWEEP int hg_chord_linear(int count, int arity, const int32_t *source, const double *real,
                             const double *in, double *out) {
    for (int k = 0; k < count; k++, source += arity, real += arity + 1) {
        hg_four total[HG_ABREAST / 4] = {0};
        for (int j = 0; j < arity; j++)
            HG_FOURS(l) total[l] += real[j + 1] * HG_AT(in, source[j], l);
        HG_FOURS(l) HG_AT(out, k, l) = real[0] + total[l];
    }
    return 0;
}

/* The step that takes the factored rows of F to zero, by column. Row j is F's entry `where[j]`,
   or j if `where` is NULL. */
HG_SWEEP int hg_chord_step(const hg_factors *factors, int n, const int32_t *where, const double *F,
                           double *work, double *step) {
    const hg_factors f = *factors;
    hg_four total[HG_ABREAST / 4];
    for (int p = 0; p < f.rank; p++) {
        const int i = f.row[p];
        HG_FOURS(l) total[l] = i < n ? HG_AT(F, where ? where[i] : i, l) : HG_ALL(0);
        for (int32_t e = f.lower_start[p]; e < f.lower_start[p + 1]; e++)
            HG_FOURS(l) total[l] -= f.lower[e] * HG_AT(work, f.lower_index[e], l);
        HG_FOURS(l) HG_AT(work, p, l) = total[l];
    }
    for (int p = f.rank; p-- > 0;) {
        HG_FOURS(l) total[l] = HG_AT(work, p, l);
        for (int32_t e = f.upper_start[p]; e < f.upper_start[p + 1]; e++)
            HG_FOURS(l) total[l] += f.upper[e] * HG_AT(step, f.upper_index[e], l);
        HG_FOURS(l) HG_AT(step, f.column[p], l) = -f.reciprocal[p] * total[l];
    }
    return 0;
}

HG_SWEEP int hg_chord_add(const hg_factors *f, const double *step, double *x) {
    for (int p = 0, rank = f->rank; p < rank; p++) {
        const int j = f->column[p];
        HG_FOURS(l) HG_AT(x, j, l) += HG_AT(step, j, l);
    }
    return 0;
}

/* Move the factored unknowns by `step`, within the box and rid of `rounding` about zero. By
   scenario and in units, `out` gets the longest move and then the most that the box cut off. */
HG_SWEEP int hg_chord_move(const hg_factors *f, int n, const double *step, const double *lower,
                           const double *upper, const double *unit, double rounding, double *z,
                           double *out) {
    hg_four longest[HG_ABREAST / 4] = {0}, cut[HG_ABREAST / 4] = {0};
    for (int p = 0; p < f->rank; p++) {
        const int j = f->column[p];
        if (j >= n) continue;
        const double scale = 1 / unit[j];
        const hg_four low = HG_ALL(lower[j]), high = HG_ALL(upper[j]);
        HG_FOURS(l) {
            const hg_four wanted = HG_AT(z, j, l) + HG_AT(step, j, l);
            hg_four x = HG_PICK(HG_ABS(wanted) * scale <= rounding, HG_ALL(0), wanted);
            x = HG_PICK(x > high, high, x);
            HG_AT(z, j, l) = x = HG_PICK(x < low, low, x);
            const hg_four move = HG_ABS(HG_AT(step, j, l) * scale);
            const hg_four lost = HG_ABS((x - wanted) * scale);
            HG_RAISE(longest[l], move);
            HG_RAISE(cut[l], lost);
        }
    }
    HG_FOURS(l) HG_AT(out, 0, l) = longest[l], HG_AT(out, 1, l) = cut[l];
    return 0;
}

/* The least magnitude that each entry of z has in the first `count` scenarios. */
HG_SWEEP int hg_chord_least(int n, int count, const double *z, double *out) {
    hg_four barred[HG_ABREAST / 4] = {0};
    for (int k = count; k < HG_ABREAST; k++) barred[k / 4][k % 4] = INFINITY;
    for (int j = 0; j < n; j++) {
        hg_four least = HG_ALL(INFINITY);
        HG_FOURS(l) {
            const hg_four size = HG_ABS(HG_AT(z, j, l)) + barred[l];
            least = HG_PICK(size < least, size, least);
        }
        const double left = least[0] < least[1] ? least[0] : least[1];
        const double right = least[2] < least[3] ? least[2] : least[3];
        out[j] = left < right ? left : right;
    }
    return 0;
}

/* By scenario, the largest weighted F of the rows that must vanish, and then the largest of the
   wrong sign in the others. Bit 0 of `holds` allows F > 0, and bit 1 allows F < 0. */
HG_SWEEP int hg_chord_judge(int n, const int32_t *holds, const int32_t *where, const double *F,
                            const double *weight, double *out) {
    hg_four free[HG_ABREAST / 4] = {0}, held[HG_ABREAST / 4] = {0};
    for (int j = 0; j < n; j++) {
        const int64_t above = -(int64_t)(holds[j] & 1), below = -(int64_t)(holds[j] >> 1 & 1);
        HG_FOURS(l) {
            const hg_four f = HG_AT(F, where[j], l) * weight[j];
            const hg_mask allowed = ((hg_mask)(f > 0) & above) | ((hg_mask)(f < 0) & below);
            const hg_four wrong = (hg_four)((hg_mask)f & INT64_MAX & ~allowed);
            const hg_four of_held = (hg_four)((hg_mask)wrong & (above | below));
            const hg_four of_free = (hg_four)((hg_mask)wrong & ~(above | below));
            HG_RAISE(held[l], of_held);
            HG_RAISE(free[l], of_free);
        }
    }
    HG_FOURS(l) HG_AT(out, 0, l) = free[l], HG_AT(out, 1, l) = held[l];
    return 0;
}

/* residual = b - J' x. The aggregates' part of x is worked out here; their residual is zero. */
HG_SWEEP int hg_chord_transposed(const hg_columns *columns, const hg_system *system, double *x,
                                 double *residual) {
    const hg_columns a = *columns;
    const hg_system s = *system;
    for (int j = a.order; j-- > 0;) {
        hg_four total[HG_ABREAST / 4] = {0};
        for (int32_t e = a.start[j]; e < a.start[j + 1]; e++) {
            const int32_t entry = s.entries[s.source[e]];
            HG_FOURS(l) total[l] += HG_OPERAND(s, entry, l) * HG_AT(x, a.row[e], l);
        }
        HG_FOURS(l) {
            if (j >= a.n) HG_AT(x, j, l) = total[l], HG_AT(residual, j, l) = HG_ALL(0);
            else HG_AT(residual, j, l) = HG_OPERAND(s, s.b[j], l) - total[l];
        }
    }
    return 0;
}

/* residual = J x - b in the rows that `holds` leaves free. The aggregates' part of x is worked out
   here. By scenario, `out` gets the largest residual times `scales`. */
HG_SWEEP int hg_chord_forward(const hg_columns *a, const hg_system *system, const int32_t *holds,
                              const double *scales, double *x, double *residual, double *out) {
    const hg_system s = *system;
    const int n = a->n, order = a->order;
    hg_four most[HG_ABREAST / 4] = {0};
    for (int turn = 0; turn < order; turn++) {
        const int i = turn < order - n ? n + turn : turn - (order - n);
        hg_four total[HG_ABREAST / 4] = {0};
        if (i < n && holds[i]) continue;
        if (i >= n) HG_FOURS(l) HG_AT(x, i, l) = total[l];
        for (int32_t e = s.row_start[i], end = s.row_start[i + 1]; e < end; e++) {
            const int32_t entry = s.entries[e], j = s.column[e];
            HG_FOURS(l) total[l] += HG_OPERAND(s, entry, l) * HG_AT(x, j, l);
        }
        if (i >= n) HG_FOURS(l) HG_AT(x, i, l) = total[l];
        else HG_FOURS(l) {
            const hg_four miss = HG_AT(residual, i, l) = total[l] - HG_OPERAND(s, s.b[i], l);
            const hg_four part = HG_ABS(miss * scales[i]);
            HG_RAISE(most[l], part);
        }
    }
    HG_FOURS(l) HG_AT(out, 0, l) = most[l];
    return 0;
}

/* By scenario, the largest of `values` times `scales`. */
HG_SWEEP int hg_chord_largest(int n, const double *scales, const double *values, double *out) {
    hg_four most[HG_ABREAST / 4] = {0};
    for (int j = 0; j < n; j++) {
        const double scale = scales[j];
        HG_FOURS(l) {
            const hg_four part = HG_ABS(HG_AT(values, j, l) * scale);
            HG_RAISE(most[l], part);
        }
    }
    HG_FOURS(l) HG_AT(out, 0, l) = most[l];
    return 0;
}

/* Add to x the solution with the factors' transpose. `b` is by column and is lost. */
HG_SWEEP int hg_chord_pull(const hg_factors *factors, double *b, double *work, double *x) {
    const hg_factors f = *factors;
    hg_four y[HG_ABREAST / 4];
    for (int p = 0; p < f.rank; p++) {
        HG_FOURS(l) HG_AT(work, p, l) = y[l] = HG_AT(b, f.column[p], l) * f.reciprocal[p];
        for (int32_t e = f.upper_start[p]; e < f.upper_start[p + 1]; e++)
            HG_FOURS(l) HG_AT(b, f.upper_index[e], l) -= f.upper[e] * y[l];
    }
    for (int p = f.rank; p-- > 0;) {
        HG_FOURS(l) HG_AT(x, f.row[p], l) += y[l] = HG_AT(work, p, l);
        for (int32_t e = f.lower_start[p]; e < f.lower_start[p + 1]; e++)
            HG_FOURS(l) HG_AT(work, f.lower_index[e], l) -= f.lower[e] * y[l];
    }
    return 0;
}

/* Each scenario's factored x becomes a mix of three of the present ones, with these two rows of
   weights. Unless `box` is NULL, it holds the lower and then the upper bounds to stay within. */
HG_SWEEP int hg_chord_mix(const hg_factors *f, int n, const int *from, const double *weights,
                          const double *box, double *x) {
    const int first = from[0], second = from[1], last = from[2];
    for (int p = 0, rank = f->rank; p < rank; p++) {
        const int j = f->column[p];
        if (j >= n) continue;
        const double *old = x + (size_t)j * HG_ABREAST;
        const double base = old[last], a = old[first] - base, b = old[second] - base;
        const hg_four low = HG_ALL(box ? box[j] : -INFINITY);
        const hg_four high = HG_ALL(box ? box[n + j] : INFINITY);
        HG_FOURS(l) {
            hg_four mixed = base + (a * HG_AT(weights, 0, l) + b * HG_AT(weights, 1, l));
            mixed = HG_PICK(mixed > high, high, mixed);
            HG_AT(x, j, l) = HG_PICK(mixed < low, low, mixed);
        }
    }
    return 0;
}

HG_SWEEP_DEFINE(hg_linear_abreast,
                (int count, int arity, const int32_t *source, const double *real, const double *in,
                 double *out),
                (count, arity, source, real, in, out),
                return hg_chord_linear(count, arity, source, real, in, out))
HG_SWEEP_DEFINE(hg_step_abreast,
                (const hg_factors *f, int n, const int32_t *where, const double *F, double *work,
                 double *step),
                (f, n, where, F, work, step), return hg_chord_step(f, n, where, F, work, step))
HG_SWEEP_DEFINE(hg_add_abreast, (const hg_factors *f, const double *step, double *x), (f, step, x),
                return hg_chord_add(f, step, x))
HG_SWEEP_DEFINE(hg_move_abreast,
                (const hg_factors *f, int n, const double *step, const double *lower,
                 const double *upper, const double *unit, double rounding, double *z, double *out),
                (f, n, step, lower, upper, unit, rounding, z, out),
                return hg_chord_move(f, n, step, lower, upper, unit, rounding, z, out))
HG_SWEEP_DEFINE(hg_least_abreast, (int n, int count, const double *z, double *out),
                (n, count, z, out), return hg_chord_least(n, count, z, out))
HG_SWEEP_DEFINE(hg_judge_abreast,
                (int n, const int32_t *holds, const int32_t *where, const double *F,
                 const double *weight, double *out),
                (n, holds, where, F, weight, out),
                return hg_chord_judge(n, holds, where, F, weight, out))
HG_SWEEP_DEFINE(hg_residual_abreast,
                (int transpose, const hg_columns *a, const hg_system *s, const int32_t *holds,
                 const double *scales, double *x, double *residual, double *out),
                (transpose, a, s, holds, scales, x, residual, out),
                if (!transpose) return hg_chord_forward(a, s, holds, scales, x, residual, out);
                hg_chord_transposed(a, s, x, residual);
                return hg_chord_largest(a->n, scales, residual, out))
HG_SWEEP_DEFINE(hg_pull_abreast, (const hg_factors *f, double *b, double *work, double *x),
                (f, b, work, x), return hg_chord_pull(f, b, work, x))
HG_SWEEP_DEFINE(hg_mix_abreast,
                (const hg_factors *f, int n, const int *from, const double *weights,
                 const double *box, double *x),
                (f, n, from, weights, box, x), return hg_chord_mix(f, n, from, weights, box, x))

#endif
