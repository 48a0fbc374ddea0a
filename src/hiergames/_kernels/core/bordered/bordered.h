/* Complementarity problems with a bordered block-diagonal Jacobian, a tile of scenarios at once.

   Each row of the lifted Jacobian (see mcp/types.pxi) is a leaf or a hub.
   - A *leaf* is an unknown with a positive slope of its own that meets only hubs. Given their
     values it is solved exactly: clip(offset + sum of rate * hub, lower, upper).
   - *Hubs* are aggregates, multipliers and whatever else is left. They make up small dense
     systems, the *nodes*. The root's hubs are shared; a child's belong to a few unknowns, and
     meet no other child.
   A node takes semismooth Newton steps on its hubs, with its leaves and children solved at every
   step. The Jacobian of that reduced system is their Schur complement.

   Every number is a *cell* of HG_TILE lanes. Branches are taken by whole tiles, and a set of lanes
   is a word with a bit for each, so the bits do not depend on the width. A lane that is not solved
   beyond doubt is reported, and is the caller's to solve otherwise. */
#ifndef HG_BORDERED_H
#define HG_BORDERED_H

#include <stdint.h>

#define HG_TILE 32
/* A row has a column for each of the root's hubs, then for each of one child's. */
#define HG_MOST_HUBS 24

typedef struct hg_hub hg_hub;
typedef struct hg_node hg_node;

/* An entry in a hub's column. */
typedef struct {
    const double *entry;
    hg_hub *hub;
    double *rate; /* In a leaf's row: minus the entry over the leaf's own slope. */
    int column, owns_rate;
} hg_link;

/* What the problem gives for a row, and for its unknown. */
typedef struct {
    const double *q, *lower, *upper;
    double *iterate, *previous; /* Under a nonlinear map, q is its value at the iterate. */
} hg_given;

struct __attribute__((aligned(64))) hg_hub {
    /* `size` is the sum of the magnitudes in `residual`, and `bulk` that of the pivot's updates. */
    double value[HG_TILE], residual[HG_TILE], size[HG_TILE], bulk[HG_TILE];
    /* The reciprocal of the pivot, or zero if held; and where the hub would go with no bounds. */
    double inverse[HG_TILE], loose[HG_TILE], step[HG_TILE];
    double guess[HG_TILE]; /* Stands in for `inverse` where no leaf responds. */
    double last[HG_TILE], unit[HG_TILE]; /* The step before, and the scale it is measured on. */
    /* The constant of a nonlinear map's linearisation, and the size of the terms within it. */
    double offset[HG_TILE], scale[HG_TILE];
    double *row;
    const double *constant;
    hg_given given;
    hg_link *links;
    hg_node *node;
    /* By column: this row's entries with fill-in, those after its pivot, the rows below that. */
    uint64_t entries, right, below;
    int link_count, column, is_aggregate, is_free;
};

typedef struct {
    double *offset;
    hg_link *links;
    int link_count, is_idle; /* Idle: held at zero in every lane when last seen. */
    hg_given given;
    const double *slope; /* NULL if the offset and the rates are given as they are. */
    double *reciprocal;
    int owns_reciprocal;
    int starts_at_zero, is_uncapped; /* Its bounds are 0, and infinity, in every lane. */
} hg_leaf;

/* An entry in a hub's row and a leaf's column. */
typedef struct {
    hg_leaf *leaf;
    const double *weight;
    hg_hub *hub;
    int is_first; /* Of the leaf's terms. */
    /* How many from here on have one hub, weight and kind of leaf: one that starts at zero, and
       has the same one or two links. Such a run is summed in registers. */
    int run;
} hg_term;

/* An entry in one of the root's rows and a child's column. */
typedef struct {
    hg_hub *hub;
    hg_link link;
} hg_feed;

struct hg_node {
    hg_hub *hubs; /* In the order of elimination. */
    hg_term *terms; /* First those in its own rows, then those in the root's. */
    hg_feed *feeds;
    int hub_count, own_terms, term_count, feed_count;
    /* Apart: only leaves join it to the root. Steady: its hubs' rows are the same in every tile.
       Quiet: apart and solved, with its hubs held and its leaves idle. */
    int is_apart, is_steady, is_quiet;
};

typedef struct {
    hg_node *nodes; /* The root comes first. */
    hg_leaf *leaves;
    int node_count, leaf_count;
    int is_linear; /* Every unknown is unbounded or pinned, so one step solves a node. */
    int is_nonlinear;
    int is_hard; /* It has no start, or last gave trouble: so every step is damped. */
    int has_steady_leaves; /* Their offsets are those of the last tile. */
    int64_t terms, pivots; /* How many have been worked out, for the benchmarks. */
} hg_bordered;

/* What to write of an unknown. The last is for a transposed solve: its value, or if pinned that. */
enum { HG_VALUE, HG_FREE, HG_AT_LOWER, HG_AT_UPPER, HG_RESPONSE, HG_MINUS_MAP };

/* Functions that return a word return the lanes at fault. */
typedef struct {
    void (*copy)(double *to, const double *from);
    uint32_t (*crossed)(const double *lower, const double *upper);
    uint32_t (*divide_rows)(hg_bordered *p);
    uint32_t (*prepare)(hg_bordered *p);
    uint32_t (*solve)(hg_bordered *p, uint32_t ignored);
    uint32_t (*advance)(hg_bordered *p, const double *retreat, uint32_t watched);
    void (*respond)(hg_bordered *p, const hg_hub *port, int in_children);
    void (*write_leaf)(const hg_leaf *leaf, int what, double *out);
    void (*write_hub)(const hg_bordered *p, const hg_hub *hub, int what, double *out);
    void (*pin)(const double *is_free, const double *side, int at_zero, double *q, double *lower,
                double *upper);
    void (*linear_run)(int count, int arity, const int32_t *source, const double *real,
                       const double *cells, double *out);
    void (*product_run)(int count, int is_chain, const int32_t *source, const double *cells,
                        double *out);
    void (*total_size)(int count, const int32_t *source, const double *cells, double *out);
    void (*begin)(const hg_given *given, uint32_t cold);
    void (*interpolate)(const double *keys, double least, double per_step, int steps,
                        const double *grid, int count, double **cells);
} hg_tiles;

const hg_tiles *hg_tiles_for(int level);

#endif
