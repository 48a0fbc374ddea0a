/* Vector primitives over a block of lanes, one table of them for each instruction set.

   Counts are rounded up to a multiple of HG_GROUP, for which registers have room. An operand is
   a pointer and a step: 1 for a register of lanes, 0 for one value repeated HG_GROUP times. */
#ifndef HG_LANES_H
#define HG_LANES_H

#define HG_GROUP 8

typedef void (*hg_binary)(int count, double *out, const double *a, int a_step, const double *b,
                          int b_step);
typedef void (*hg_unary)(int count, double *out, const double *a);

typedef struct {
    hg_binary multiply, chain, divide, maximum, minimum, power;
    hg_unary step, abs, sqrt, log_slope, exp, log, log1p, expit;
    void (*add_one)(int count, double *out, const double *base, int base_step, const double *a,
                    double a_weight);
    void (*add_two)(int count, double *out, const double *base, int base_step, const double *a,
                    double a_weight, const double *b, double b_weight);
    double (*sum)(int count, const double *a);
    void (*piecewise)(int count, const double *at, int knot_count, const double *knots,
                      const double *intercepts, const double *slopes, double *value, double *slope);
    int (*pass_unless_negative)(int count, double *out, const double *value, const double *test);
} hg_lanes;

#define HG_VARIANT "tape/lanes_variant.h"
#include "vector.h"

static inline const hg_lanes *hg_lanes_for(int level) { return HG_FOR_LEVEL(level, table); }

#endif
