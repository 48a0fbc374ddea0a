/* The step of chain.pxi within a box, compiled for every instruction set. */
#ifndef HG_STEP_H
#define HG_STEP_H

#include "random.h"

/* `work` holds the map, and is left with the point before the step. */
HG_DRAW_INLINE void hg_box_step_loop(int size, double length, double pull,
                                     const double *restrict metric, const double *restrict centre,
                                     const double *restrict lower, const double *restrict upper,
                                     double *restrict z, double *restrict work, int *overflowed) {
    int64_t undefined = 0;
    for (int i = 0; i < size; i++) {
        double before = z[i];
        double after = before - length * (metric[i] * work[i] + (before - centre[i]) * pull);
        undefined |= fabs(after) < 1e150 ? 0 : -1;
        after = after < lower[i] ? lower[i] : after;
        z[i] = after > upper[i] ? upper[i] : after;
        work[i] = before;
    }
    *overflowed = undefined != 0;
}
HG_DRAW_VARIANTS(hg_box_step, (size, length, pull, metric, centre, lower, upper, z, work, overflowed),
                 int size, double length, double pull, const double *restrict metric,
                 const double *restrict centre, const double *restrict lower,
                 const double *restrict upper, double *restrict z, double *restrict work,
                 int *overflowed)

#endif
