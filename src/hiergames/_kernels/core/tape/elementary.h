/* exp, log and powers on vectors, to within three units in the last place. Part of lanes_variant.h.

   Each has a range in which a polynomial serves. A lane outside it, and that lane alone, gets the
   C library's answer, so no result depends on its neighbours or on the width. */

#ifndef HG_ELEMENTARY_H
#define HG_ELEMENTARY_H
/* log 2 in two parts. The first has 32 digits, so its products with exponents are exact. */
#define HG_LN2_HEAD 0x1.62e42feep-1
#define HG_LN2_TAIL 0x1.a39ef35793c76p-33
/* Adding this rounds a small number to an integer, which is then in the sum's lowest bits. */
#define HG_ROUNDER 0x1.8p52
#define HG_LARGEST_LOG 700.0
/* The logarithm's error grows with the exponent, and so does that of repeated products. */
#define HG_LARGEST_EXPONENT 8.0
#define HG_LARGEST_REPEATED 3.0
#define HG_OUTSIDE(inside, out, formula)                                 \
    for (uint32_t left = BITS(~(inside)); left; left &= left - 1) {      \
        int k = __builtin_ctz(left);                                     \
        (out)[k] = formula;                                              \
    }
#endif

/* exp(head + tail) = 2^n exp(r), with |r| at most half of log 2, by Taylor's series. */
HG_INLINE VEC HG_NAME(exp_of)(VEC head, VEC tail) {
    VEC rounded = (head + tail) * 0x1.71547652b82fep0 + HG_ROUNDER, n = rounded - HG_ROUNDER;
    VEC r = (head - n * HG_LN2_HEAD) + (tail - n * HG_LN2_TAIL), r2 = r * r, r4 = r2 * r2;
    VEC low = (1.0 / 2 + r * (1.0 / 6)) + r2 * (1.0 / 24 + r * (1.0 / 120));
    VEC middle = (1.0 / 720 + r * (1.0 / 5040)) + r2 * (1.0 / 40320 + r * (1.0 / 362880));
    VEC high = (1.0 / 3628800 + r * (1.0 / 39916800)) +
               r2 * (1.0 / 479001600 + r * (1.0 / 6227020800));
    VEC value = 1.0 + (r + r2 * (low + r4 * (middle + r4 * high)));
    return (VEC)((WORD)value + ((WORD)rounded << 52));
}

/* For a positive normal x = 2^e (1 + f), with 1 + f within a factor of root 2 of 1:
   log x = e HG_LN2_HEAD + f + the value returned, by the series of 2 atanh(f / (2 + f)). */
HG_INLINE VEC HG_NAME(log_rest)(VEC x, VEC *e, VEC *f) {
    const uint64_t one = UINT64_C(0x3FF0000000000000), root_half = UINT64_C(0x3FE6A09E667F3BCD);
    WORD biased = ((WORD)x + (one - root_half)) >> 52;
    *f = (VEC)((WORD)x - (biased << 52) + one) - 1.0;
    *e = (VEC)(biased | UINT64_C(0x4330000000000000)) - (0x1p52 + 1023);
    VEC s = *f / (2.0 + *f), s2 = s * s, s4 = s2 * s2, s8 = s4 * s4, half_square = 0.5 * *f * *f;
    VEC low = (2.0 / 3 + s2 * (2.0 / 5)) + s4 * (2.0 / 7 + s2 * (2.0 / 9));
    VEC middle = (2.0 / 11 + s2 * (2.0 / 13)) + s4 * (2.0 / 15 + s2 * (2.0 / 17));
    VEC series = s2 * (low + s8 * (middle + s8 * (2.0 / 19 + s2 * (2.0 / 21))));
    return (s * (half_square + series) + *e * HG_LN2_TAIL) - half_square;
}

HG_INLINE MASK HG_NAME(is_normal)(VEC x) { return (x >= 0x1p-1022) & (x < INFINITY); }

HG_TARGET static void HG_NAME(exp)(int count, double *out, const double *in) {
    EACH_VECTOR {
        VEC x = AT(in + i);
        AT(out + i) = HG_NAME(exp_of)(x, ALL(0.0));
        HG_OUTSIDE(ABS(x) <= HG_LARGEST_LOG, out + i, exp(x[k]))
    }
}

HG_TARGET static void HG_NAME(expit)(int count, double *out, const double *in) {
    EACH_VECTOR {
        VEC x = AT(in + i);
        AT(out + i) = 1.0 / (1.0 + HG_NAME(exp_of)(-x, ALL(0.0)));
        HG_OUTSIDE(ABS(x) <= HG_LARGEST_LOG, out + i, 1 / (1 + exp(-x[k])))
    }
}

HG_TARGET static void HG_NAME(log)(int count, double *out, const double *in) {
    EACH_VECTOR {
        VEC x = AT(in + i), e, f, rest = HG_NAME(log_rest)(x, &e, &f);
        AT(out + i) = e * HG_LN2_HEAD + (f + rest);
        HG_OUTSIDE(HG_NAME(is_normal)(x), out + i, log(x[k]))
    }
}

HG_TARGET static void HG_NAME(log1p)(int count, double *out, const double *in) {
    EACH_VECTOR {
        VEC x = AT(in + i), sum = 1.0 + x, e, f, rest = HG_NAME(log_rest)(sum, &e, &f);
        AT(out + i) = e * HG_LN2_HEAD + (f + (rest + (x - (sum - 1.0)) / sum));
        HG_OUTSIDE(HG_NAME(is_normal)(sum), out + i, log1p(x[k]))
    }
}

/* The leading 26 digits, so that the product of two such numbers is exact. */
HG_INLINE VEC HG_NAME(head)(VEC a) { return (VEC)((WORD)a & (~UINT64_C(0) << 27)); }

/* A whole or half exponent, the same in every lane: a root and products. */
HG_TARGET static void HG_NAME(repeated_power)(int count, double *out, const double *base,
                                              int base_step, double exponent) {
    int halves = (int)(2 * fabs(exponent));
    EACH_VECTOR {
        VEC x = AT(base + i * base_step), value = halves % 2 ? SQRT(x) : ALL(1.0);
        for (int k = 0; k < halves / 2; k++) value *= x;
        AT(out + i) = exponent < 0 ? 1.0 / value : value;
        HG_OUTSIDE(HG_NAME(is_normal)(ABS(value)) | ((x == 0) & (ALL(exponent) > 0)), out + i,
                   pow(x[k], exponent))
    }
}

HG_TARGET static void HG_NAME(power)(int count, double *out, const double *base, int base_step,
                                     const double *exponent, int exponent_step) {
    double first = exponent[0];
    if (!exponent_step && fabs(first) <= HG_LARGEST_REPEATED && 2 * first == (int)(2 * first)) {
        HG_NAME(repeated_power)(count, out, base, base_step, first);
        return;
    }
    EACH_VECTOR {
        VEC x = AT(base + i * base_step), y = AT(exponent + i * exponent_step);
        VEC e, f, rest = HG_NAME(log_rest)(x, &e, &f), whole = e * HG_LN2_HEAD;
        /* The logarithm and its product with y are carried in two parts each. */
        VEC head = HG_NAME(head)(whole + (f + rest)), tail = ((whole - head) + f) + rest;
        VEC y_head = HG_NAME(head)(y), product = y_head * head;
        VEC value = HG_NAME(exp_of)(product, (y - y_head) * head + y * tail);
        /* Followers often stand at zero. Whole powers, such as 2^k, should come out exact. */
        MASK vanishes = (x == 0) & (y > 0), is_fraction = y + HG_ROUNDER - HG_ROUNDER != y;
        MASK inside = (HG_NAME(is_normal)(x) & (ABS(product) <= HG_LARGEST_LOG)) | vanishes;
        AT(out + i) = WHERE(~vanishes, value);
        HG_OUTSIDE(inside & is_fraction & (ABS(y) <= HG_LARGEST_EXPONENT), out + i, pow(x[k], y[k]))
    }
}
