/* Vector primitives over a block of lanes, one table of them for each instruction set.

   Counts are rounded up to a multiple of HG_GROUP, for which registers have room. An operand is
   a pointer and a step: 1 for a register of lanes, 0 for one value repeated HG_GROUP times. */
#ifndef HG_LANES_H
#define HG_LANES_H

#include <math.h>
#include <stdint.h>

#include "dispatch.h"

#define HG_GROUP 8

typedef void (*hg_binary)(int count, double *out, const double *a, int a_step, const double *b,
                          int b_step);

typedef struct {
    hg_binary multiply, chain, divide, maximum, minimum;
    void (*step)(int count, double *out, const double *a);
    void (*add_one)(int count, double *out, const double *base, int base_step, const double *a,
                    double a_weight);
    void (*add_two)(int count, double *out, const double *base, int base_step, const double *a,
                    double a_weight, const double *b, double b_weight);
    double (*sum)(int count, const double *a);
    void (*piecewise)(int count, const double *at, int knot_count, const double *knots,
                      const double *intercepts, const double *slopes, double *value, double *slope);
    void (*clip_sums)(int terms, const double *const *fields, const int32_t *steps, int first,
                      const double *at, double *sum, double *slope, double *size);
} hg_lanes;

#define HG_WIDTH 2
#define HG_TARGET
#define HG_NAME(name) hg_portable_##name
#include "lanes_variant.h"

#if HG_X86
#define HG_WIDTH 4
#define HG_TARGET HG_TARGET_AVX2
#define HG_NAME(name) hg_avx2_##name
#include "lanes_variant.h"

#define HG_WIDTH 8
#define HG_TARGET HG_TARGET_AVX512
#define HG_NAME(name) hg_avx512_##name
#include "lanes_variant.h"
#endif

static inline const hg_lanes *hg_lanes_for(int level) {
#if HG_X86
    if (level == HG_AVX512) return &hg_avx512_table;
    if (level == HG_AVX2) return &hg_avx2_table;
#endif
    (void)level;
    return &hg_portable_table;
}

#endif
