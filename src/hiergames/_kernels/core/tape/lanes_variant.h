/* The primitives of lanes.h for vectors of HG_WIDTH doubles. Included once for each width. */

typedef double HG_NAME(vec) __attribute__((vector_size(8 * HG_WIDTH), aligned(8), may_alias));
typedef int64_t HG_NAME(mask) __attribute__((vector_size(8 * HG_WIDTH)));
#define VEC HG_NAME(vec)
#define MASK HG_NAME(mask)
#define AT(pointer) (*(VEC *)(pointer))
#define ALL(value) ((value) - (VEC){0})
#define PICK(test, yes, no) ((VEC)(((MASK)(test) & (MASK)(yes)) | (~(MASK)(test) & (MASK)(no))))
#define EACH_VECTOR for (int i = 0; i < count; i += HG_WIDTH)

#define BINARY(name, formula)                                                                \
    HG_TARGET static void HG_NAME(name)(int count, double *out, const double *left,          \
                                        int left_step, const double *right, int right_step) { \
        EACH_VECTOR {                                                                        \
            VEC a = AT(left + i * left_step), b = AT(right + i * right_step);                \
            AT(out + i) = formula;                                                           \
        }                                                                                    \
    }
BINARY(multiply, a * b)
BINARY(chain, PICK(a == 0, ALL(0.0), PICK(b == 0, ALL(0.0), a * b)))
BINARY(divide, a / b)
BINARY(maximum, PICK(a != a, a, PICK(a > b, a, b)))
BINARY(minimum, PICK(a != a, a, PICK(a < b, a, b)))

HG_TARGET static void HG_NAME(step)(int count, double *out, const double *in) {
    EACH_VECTOR {
        VEC a = AT(in + i);
        AT(out + i) = PICK(a > 0, ALL(1.0), PICK(a < 0, ALL(0.0), a + 0.5));
    }
}

HG_TARGET static void HG_NAME(add_one)(int count, double *out, const double *base, int base_step,
                                       const double *a, double a_weight) {
    EACH_VECTOR AT(out + i) = AT(base + i * base_step) + a_weight * AT(a + i);
}

HG_TARGET static void HG_NAME(add_two)(int count, double *out, const double *base, int base_step,
                                       const double *a, double a_weight, const double *b,
                                       double b_weight) {
    EACH_VECTOR AT(out + i) =
        AT(base + i * base_step) + a_weight * AT(a + i) + b_weight * AT(b + i);
}

/* Exactly `count` lanes, in HG_GROUP running sums whatever the width, so the bits agree. */
HG_TARGET static double HG_NAME(sum)(int count, const double *a) {
    VEC running[HG_GROUP / HG_WIDTH] = {{0}};
    double part[HG_GROUP];
    int i = 0;
    for (; i + HG_GROUP <= count; i += HG_GROUP)
        for (int k = 0; k < HG_GROUP / HG_WIDTH; k++) running[k] += AT(a + i + k * HG_WIDTH);
    for (int k = 0; k < HG_GROUP / HG_WIDTH; k++) AT(part + k * HG_WIDTH) = running[k];
    double total =
        ((part[0] + part[1]) + (part[2] + part[3])) + ((part[4] + part[5]) + (part[6] + part[7]));
    for (; i < count; i++) total += a[i];
    return total;
}

/* A piecewise linear function with ascending knots, and its slope. */
HG_TARGET static void HG_NAME(piecewise)(int count, const double *at, int knot_count,
                                         const double *knots, const double *intercepts,
                                         const double *slopes, double *value, double *slope) {
    EACH_VECTOR {
        VEC x = AT(at + i), height = ALL(intercepts[0]), rate = ALL(slopes[0]);
        for (int k = 0; k < knot_count; k++) {
            height = PICK(x > knots[k], ALL(intercepts[k + 1]), height);
            rate = PICK(x > knots[k], ALL(slopes[k + 1]), rate);
        }
        AT(value + i) = height + rate * x;
        AT(slope + i) = rate;
    }
}

/* For one group of lanes, the sum over terms of weight * clip(offset + rate * at, lower, upper),
   its slope and its sum of magnitudes. A term's five fields are offset, rate, lower, upper, weight. */
HG_TARGET static void HG_NAME(clip_sums)(int terms, const double *const *fields,
                                         const int32_t *steps, int first, const double *at,
                                         double *sum, double *slope, double *size) {
    const int count = HG_GROUP;
    EACH_VECTOR {
        VEC x = AT(at + i), total = {0}, rise = {0}, magnitude = {0};
        for (int k = 0; k < 5 * terms; k += 5) {
#define FIELD(f) AT(fields[k + f] + (first + i) * steps[k + f])
            VEC rate = FIELD(1), lower = FIELD(2), upper = FIELD(3), weight = FIELD(4);
            VEC loose = FIELD(0) + rate * x, held = PICK(loose < lower, lower, loose);
#undef FIELD
            held = PICK(held > upper, upper, held);
            VEC term = weight * held;
            total += term;
            magnitude += (VEC)((MASK)term & INT64_MAX);
            rise += PICK(held == loose, weight * rate, ALL(0.0));
        }
        AT(sum + i) = total, AT(slope + i) = rise, AT(size + i) = magnitude;
    }
}

static const hg_lanes HG_NAME(table) = {
    HG_NAME(multiply), HG_NAME(chain),     HG_NAME(divide),    HG_NAME(maximum),
    HG_NAME(minimum),  HG_NAME(step),      HG_NAME(add_one),   HG_NAME(add_two),
    HG_NAME(sum),      HG_NAME(piecewise), HG_NAME(clip_sums),
};

#undef VEC
#undef MASK
#undef AT
#undef ALL
#undef PICK
#undef EACH_VECTOR
#undef BINARY
#undef HG_WIDTH
#undef HG_TARGET
#undef HG_NAME
