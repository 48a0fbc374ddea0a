/* The projections of batch.h for vectors of HG_WIDTH doubles. Included once for each width.
   Vector j of `x` holds coordinate j of every point. A mask is returned for the lanes solved. */

typedef double HG_NAME(vec) __attribute__((vector_size(8 * HG_WIDTH), aligned(8), may_alias));
typedef int64_t HG_NAME(mask) __attribute__((vector_size(8 * HG_WIDTH)));
#define VEC HG_NAME(vec)
#define MASK HG_NAME(mask)
#define ALL(value) ((value) - (VEC){0})
#define ABS(value) ((VEC)((MASK)(value) & INT64_MAX))
#define PICK(test, yes, no) ((VEC)(((MASK)(test) & (MASK)(yes)) | (~(MASK)(test) & (MASK)(no))))
#define EACH_LANE for (int lane = 0; lane < HG_WIDTH; lane++)

HG_TARGET static inline VEC HG_NAME(clip)(VEC value, double lower, double upper) {
    value = PICK(value < lower, ALL(lower), value);
    return PICK(value > upper, ALL(upper), value);
}

/* clip(x - t row), by Newton's method on t (on a simplex, Michelot's). Each step is taken out of x
   itself, so the next one corrects what cancellation has lost. */
HG_TARGET static MASK HG_NAME(cut)(const hg_batch_piece *p, VEC *x) {
    const int size = p->size;
    const double *row = p->row, *lower = p->lower, *upper = p->upper;
    VEC move = {0}, net = {0}, travelled = {0};
    MASK solved = {0};
    for (int step = 0, pending = 1; step < HG_BATCH_STEPS && pending; step++) {
        VEC excess = ALL(-p->limit), magnitude = ALL(fabs(p->limit)), slope = {0};
        for (int j = 0; j < size; j++) {
            VEC loose = x[j] - move * row[j], held = HG_NAME(clip)(loose, lower[j], upper[j]);
            x[j] = PICK(solved, x[j], loose);
            excess += row[j] * held;
            magnitude += ABS(row[j] * held);
            slope += (VEC)((held == loose) & (MASK)ALL(row[j] * row[j]));
        }
        VEC miss = p->is_equality || step ? ABS(excess) : excess;
        solved |= (miss <= p->rounding * magnitude) & (magnitude < INFINITY);
        /* The row has length one, so that is the greatest slope, and its step never overshoots. */
        move = PICK(solved, ALL(0.0), excess / PICK(slope > 0, slope, ALL(1.0)));
        net += move, travelled += ABS(move);
        pending = 0;
        EACH_LANE pending |= !solved[lane];
    }
    for (int j = 0; j < size; j++) x[j] = HG_NAME(clip)(x[j], lower[j], upper[j]);
    /* A step far past the answer has rounded away the point that was given. */
    return solved & (travelled <= HG_BATCH_DETOUR * ABS(net));
}

/* The nearest point of the ball alone, which is the answer wherever it lies in the box. */
HG_TARGET static MASK HG_NAME(ball)(const hg_batch_piece *p, VEC *x) {
    const int size = p->size;
    const double *centre = p->row, *lower = p->lower, *upper = p->upper;
    VEC square = {0}, reached = {0}, share = {0};
    for (int j = 0; j < size; j++) square += (x[j] - centre[j]) * (x[j] - centre[j]);
    /* Outside this range a square may have lost its digits. */
    MASK solved = (square > 1e-280) & (square < 1e280), inside = square <= p->limit;
    EACH_LANE share[lane] = sqrt(p->limit) / sqrt(square[lane]);
    for (int j = 0; j < size; j++) {
        VEC nearest = PICK(inside, x[j], centre[j] + share * (x[j] - centre[j]));
        solved &= (nearest >= lower[j]) & (nearest <= upper[j]);
        reached += (nearest - centre[j]) * (nearest - centre[j]);
        x[j] = nearest;
    }
    return solved & (reached <= p->limit * (1 + p->accepted));
}

HG_TARGET static unsigned HG_NAME(project)(const hg_batch_piece *p, double *points, size_t stride,
                                           int count, double *work) {
    const int size = p->size;
    const int32_t *coordinates = p->coordinates;
    VEC *x = (VEC *)work;
    MASK finite = ~(MASK){0};
    const double *rows[HG_WIDTH];
    unsigned left = 0;
    EACH_LANE rows[lane] = points + (lane < count ? lane : 0) * stride;
    for (int j = 0; j < size; j++) {
        VEC given = {0};
        EACH_LANE given[lane] = rows[lane][coordinates[j]];
        finite &= ABS(given) < INFINITY;
        x[j] = given;
    }
    MASK solved = finite & (p->is_ball ? HG_NAME(ball)(p, x) : HG_NAME(cut)(p, x));
    for (int lane = 0; lane < count; lane++) {
        double *point = points + lane * stride;
        if (!solved[lane]) left |= 1u << lane;
        else for (int j = 0; j < size; j++) point[coordinates[j]] = work[(size_t)j * HG_WIDTH + lane];
    }
    return left;
}

#undef VEC
#undef MASK
#undef ALL
#undef ABS
#undef PICK
#undef EACH_LANE
#undef HG_WIDTH
#undef HG_TARGET
#undef HG_NAME
