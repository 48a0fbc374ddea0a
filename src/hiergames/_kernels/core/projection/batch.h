/* Projections of several points side by side, one in each lane, on a box cut by one plane or by a
   ball. A lane's arithmetic does not depend on its neighbours, so every width gives the same bits. */
#ifndef HG_PROJECTION_BATCH_H
#define HG_PROJECTION_BATCH_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>

#include "dispatch.h"

enum {
    HG_BATCH_WIDEST = 8,
    /* Newton's method needs about the logarithm of a simplex's size. In a box it may also cycle. */
    HG_BATCH_STEPS = 20,
    HG_BATCH_DETOUR = 16 /* Its steps may add up to this many times the way: four bits lost. */
};

/* The fields of a RegionPiece with one row, and its tolerances. */
typedef struct {
    int size, is_ball, is_equality;
    const int32_t *coordinates;
    const double *lower, *upper, *row;
    double limit, rounding, accepted;
} hg_batch_piece;

/* Projects up to `width` points, `stride` apart, and returns a bit for each that it left as it was
   for the scalar routines. `work` has room for `size * HG_BATCH_WIDEST` doubles. */
typedef struct {
    int width;
    unsigned (*project)(const hg_batch_piece *piece, double *points, size_t stride, int count,
                        double *work);
} hg_batch_kernel;

#define HG_WIDTH 2
#define HG_TARGET
#define HG_NAME(name) hg_batch_portable_##name
#include "batch_variant.h"

#if HG_X86
#define HG_WIDTH 4
#define HG_TARGET HG_TARGET_AVX2
#define HG_NAME(name) hg_batch_avx2_##name
#include "batch_variant.h"

#define HG_WIDTH 8
#define HG_TARGET HG_TARGET_AVX512
#define HG_NAME(name) hg_batch_avx512_##name
#include "batch_variant.h"
#endif

static inline hg_batch_kernel hg_batch_kernel_here(void) {
#if HG_X86
    int level = hg_simd_level();
    if (level == HG_AVX512) return (hg_batch_kernel){8, hg_batch_avx512_project};
    if (level == HG_AVX2) return (hg_batch_kernel){4, hg_batch_avx2_project};
#endif
    return (hg_batch_kernel){2, hg_batch_portable_project};
}

#endif
