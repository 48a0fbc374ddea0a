/* The functions of bordered.h, for each instruction set. */
#include "bordered.h"

#include <stddef.h>

/* A residual is rounding if it is this small beside its terms; or the second, twice running. */
#define HG_SETTLED 1e-13
#define HG_STALLED 1e-10
/* A pivot that is this small beside what was subtracted from it may be a rounded zero. */
#define HG_LEAST_PIVOT 1e-9
/* A nonlinear map's last step. It is taken too, so only the Jacobian is left with this error. */
#define HG_LAST_STEP 1e-10
/* Markets take two to five steps. Where more are needed they may be circling, and are damped. */
#define HG_FULL_STEPS 4
#define HG_MOST_STEPS 40

#define ALL_LANES UINT32_MAX
#define EACH for (int i = 0; i < HG_TILE; i += HG_WIDTH)
#define EACH_BIT(k, word) \
    for (uint64_t left = (word), k; left && (k = __builtin_ctzll(left), 1); left &= left - 1)
#define CELL(base, number) ((base) + (size_t)(number) * HG_TILE)

static inline uint64_t root_columns(const hg_bordered *p) {
    return (UINT64_C(1) << p->nodes->hub_count) - 1;
}

static inline hg_hub *hub_at(const hg_bordered *p, const hg_node *node, uint64_t column) {
    uint64_t shared = (uint64_t)p->nodes->hub_count;
    return column < shared ? p->nodes->hubs + column : node->hubs + (column - shared);
}

#define HG_VARIANT "bordered/variant.h"
#include "vector.h"

const hg_tiles *hg_tiles_for(int level) { return HG_FOR_LEVEL(level, tiles); }
