/* The primitives of lanes.h for vectors of HG_WIDTH doubles. Included once for each width. */

#define EACH_VECTOR for (int i = 0; i < count; i += HG_WIDTH)

#include "elementary.h"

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

#define UNARY(name, formula)                                                        \
    HG_TARGET static void HG_NAME(name)(int count, double *out, const double *in) { \
        EACH_VECTOR {                                                               \
            VEC a = AT(in + i);                                                     \
            AT(out + i) = formula;                                                  \
        }                                                                           \
    }
UNARY(step, PICK(a > 0, ALL(1.0), PICK(a < 0, ALL(0.0), a + 0.5)))
UNARY(abs, ABS(a))
UNARY(sqrt, SQRT(a))
UNARY(log_slope, PICK(a >= 0, 1.0 / ABS(a), ALL((double)NAN)))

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

/* Copy `value`. Returns whether no `test` is negative, the padding's included. */
HG_TARGET static int HG_NAME(pass_unless_negative)(int count, double *out, const double *value,
                                                   const double *test) {
    MASK negative = {0};
    EACH_VECTOR {
        negative |= AT(test + i) < 0;
        AT(out + i) = AT(value + i);
    }
    return !BITS(negative);
}

static const hg_lanes HG_NAME(table) = {
    HG_NAME(multiply),  HG_NAME(chain),   HG_NAME(divide), HG_NAME(maximum), HG_NAME(minimum),
    HG_NAME(power),     HG_NAME(step),    HG_NAME(abs),    HG_NAME(sqrt),    HG_NAME(log_slope),
    HG_NAME(exp),       HG_NAME(log),     HG_NAME(log1p),  HG_NAME(expit),   HG_NAME(add_one),
    HG_NAME(add_two),   HG_NAME(sum),     HG_NAME(piecewise), HG_NAME(pass_unless_negative),
};

#undef EACH_VECTOR
#undef BINARY
#undef UNARY
