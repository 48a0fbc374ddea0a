/* The hiergames kernels, for programs with no Python in them. C99, and valid C++.

   The library never prints, exits or starts a thread, and has no global state. A handle serves one
   thread at a time; separate handles may be used at once. Memory is taken only while a handle is
   set up. Arrays belong to the caller and are in C order; indices start at 0. A function that
   returns int returns a status, unless it says otherwise. Freeing NULL does nothing. */
#ifndef HIERGAMES_H
#define HIERGAMES_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Later releases may add statuses. Anything but HG_OK is a failure. */
enum {
    HG_OK = 0,
    HG_NO_MEMORY = 1,
    HG_NOT_FINITE = 2,
    HG_NO_SOLUTION = 3,
    HG_NOT_SOLVED = 4,
    HG_NOT_MONOTONE = 5,
    HG_SINGULAR = 6,
    HG_EMPTY_SET = 7,
    HG_CALLBACK_FAILED = 8,
    HG_BUDGET = 20,
    HG_BAD_ARGUMENT = 21,
    HG_UNKNOWN_NAME = 22,
    HG_UNREADABLE_FILE = 23,
    HG_BAD_FILE = 24,
    HG_NEWER_FILE = 25,
    HG_OLDER_FILE = 26,
    HG_UNSUPPORTED = 27,
    HG_STALLED = 28
};

/* Both strings are static. */
const char *hg_version(void);
const char *hg_status_message(int status);

/* ---- Projections ---- */

/* A box, cut down by polyhedra and balls on disjoint lists of coordinates. */
typedef struct hg_region hg_region;

/* Bounds may be infinite; NULL stands for no bounds on that side. */
int hg_region_new(hg_region **region, int size, const double *lower, const double *upper);
void hg_region_free(hg_region *region);

/* With z = x[coordinates], of length `count`: matrix z = limits in the first `equalities` of the
   `rows` rows, and matrix z <= limits in the others. */
int hg_region_add_polyhedron(hg_region *region, int count, const int *coordinates, int rows,
                             int equalities, const double *matrix, const double *limits);
int hg_region_add_ball(hg_region *region, int count, const int *coordinates, const double *centre,
                       double radius);

/* Moves x to the nearest point. The first use of a region after a change completes its set-up, and
   is where HG_EMPTY_SET is found. */
int hg_region_project(hg_region *region, double *x);

/* ---- Complementarity ---- */

/* Finds y in a box with F(y) >= 0 at a lower bound, <= 0 at an upper one, and = 0 between. Each
   solve starts from the one before. A NULL `lower` is zero, and a NULL `upper` infinite. */
typedef struct hg_mcp hg_mcp;

/* The pattern of F's Jacobian, as compressed sparse rows without duplicates; or both NULL for a
   dense one. A matrix is then given as its entries in that order. */
int hg_mcp_new(hg_mcp **mcp, int size, const int *row_start, const int *columns);
void hg_mcp_free(hg_mcp *mcp);

/* F(y) = matrix y + q. */
int hg_mcp_solve_affine(hg_mcp *mcp, const double *matrix, const double *q, const double *lower,
                        const double *upper, double *y);

/* Fills F(y) and its Jacobian, with NaN where they are undefined. It is called inside the box only.
   Like every callback it returns 0, or anything else to end the call with HG_CALLBACK_FAILED. */
typedef int (*hg_mcp_function)(void *context, const double *y, double *value, double *jacobian);
int hg_mcp_solve_nonlinear(hg_mcp *mcp, hg_mcp_function function, void *context,
                           const double *lower, const double *upper, double *y);

/* ---- Stochastic methods on the caller's own functions ---- */

/* A callback must derive its scenario from `draw` alone. This gives it independent uniform numbers
   in (0, 1), one for each index. */
double hg_uniform(uint64_t draw, int index);

/* Fills the map F(x) under one draw. Its mean must be monotone. */
typedef int (*hg_map)(void *context, uint64_t draw, const double *x, double *value);

/* For hg_solver_set and hg_game_set. Step j of a chain has length step / (j + offset). */
enum {
    HG_PROX = 0,        /* By default 1; a game brings its own, and its own step and offset. */
    HG_STEP = 1,        /* By default equal to prox. */
    HG_OFFSET = 2,      /* By default 0. */
    HG_TOLERANCE = 3,   /* For the relative error, or in VR-SPP the residual; by default 1e-3. */
    HG_MAX_SAMPLES = 4, /* For one solve, its closing residual aside; by default 2^26. */
    HG_LEAST_SCALE = 5  /* A variable counts as at least this large: for equilibria near zero. */
};

typedef struct hg_solver hg_solver;

/* The region must outlive the solver, and counts as in use while the solver is. */
int hg_solver_new(hg_solver **solver, hg_region *region);
void hg_solver_free(hg_solver *solver);
int hg_solver_set(hg_solver *solver, int setting, double value);

/* Replaces x by the end of one chain of one-sample steps toward (I + prox T)^-1 (x). */
int hg_solver_resolvent(hg_solver *solver, hg_map map, void *context, int64_t steps, uint64_t seed,
                        double *x);

/* VR-SPP from x, which is left at the last good iterate. HG_OK means that a residual recomputed on
   fresh draws met the tolerance; HG_BUDGET that the samples ran out first. `residual`, NaN after
   any other status, and `samples` may be NULL. */
int hg_solver_vrspp(hg_solver *solver, hg_map map, void *context, uint64_t seed, double *x,
                    double *residual, int64_t *samples);

/* Sets *value to a cost at x under one draw. */
typedef int (*hg_cost)(void *context, uint64_t draw, const double *x, double *value);

/* The gradient of the mean cost averaged over the ball around x, from two opposite points on its
   surface for each sample. These may lie outside the region. */
int hg_solver_smoothed_gradient(hg_solver *solver, hg_cost cost, void *context, const double *x,
                                double radius, int64_t samples, uint64_t seed, double *gradient);

/* ---- A game written by hiergames.export ---- */

typedef struct hg_game hg_game;

/* Each kind has one flat vector: its named arrays end to end, in the order declared. */
enum { HG_LEADERS = 0, HG_FOLLOWERS = 1, HG_RANDOM_INPUTS = 2, HG_PARAMETERS = 3 };

int hg_game_load(hg_game **game, const char *path);
/* The bytes are copied. */
int hg_game_load_bytes(hg_game **game, const void *bytes, size_t length);
void hg_game_free(hg_game *game);

/* Returns the length of a kind's vector, or -1 if there is no such kind. */
int hg_game_size(const hg_game *game, int kind);
/* Where a name, in UTF-8, lies in its kind's vector. `first` and `count` may be NULL. */
int hg_game_find(const hg_game *game, int kind, const char *name, int *first, int *count);
/* Returns the length of a named array along an axis, or -1 if there is no such name or axis. */
int hg_game_extent(const hg_game *game, const char *name, int axis);

/* `count` must be the parameter's size. */
int hg_game_set_parameter(hg_game *game, const char *name, const double *values, int count);
int hg_game_set(hg_game *game, int setting, double value);

/* The leaders' decisions that the export found for the declared parameters. */
int hg_game_start(const hg_game *game, double *x);

/* The followers' equilibrium y, given the leaders' x and a value for every random input. An array
   of length 0 may be NULL. */
int hg_game_reaction(hg_game *game, const double *x, const double *scenario, double *y);

/* Each leader's loss gradient in its own decisions, averaged over independent draws. With CVaR
   it is that of the risk-adjusted loss, whose tail is located on the same draws, or on more if those
   are few. */
int hg_game_pseudo_gradient(hg_game *game, const double *x, int64_t samples, uint64_t seed,
                            double *gradient);

/* The default method of hiergames.solve, from the warm start x to the relative tolerance
   HG_TOLERANCE. `error` gets the half-width of a 95% interval for each decision; it and `samples`
   may be NULL. The multipliers of leaders' constraints start where the last such solve left them.

   No search is made for a profitable deviation: unless each leader's problem is convex, x may be
   only a stationary point. After HG_BUDGET, x and `error` are the best that was reached. After any
   other failure x is as it was, and `error` is infinite. HG_UNSUPPORTED means that the answer is on
   a kink or an edge, or that a price jumps near it, which only hiergames.solve can handle.
   HG_OLDER_FILE means that the game was exported by a release before 0.2. */
int hg_game_solve(hg_game *game, uint64_t seed, double *x, double *error, int64_t *samples);

/* As hg_solver_vrspp. The multipliers of leaders' constraints start where the last solve left them.
   Unless HG_PROX, HG_STEP or HG_OFFSET was set, steps average growing batches of Sobol points. The
   residual includes what its draws may have missed in the inputs' tails and tables. No search is
   made for a profitable deviation. */
int hg_game_vrspp(hg_game *game, uint64_t seed, double *x, double *residual, int64_t *samples);

#ifdef __cplusplus
}
#endif

#endif
