/* Calls every function of hiergames.h against closed forms. It is both C and C++.
   Usage: interface FILE, where FILE holds `stackelberg` of tests/embedding.py. */
#include <math.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <hiergames.h>

#define CHECK(condition)                                      \
    do {                                                      \
        if (!(condition)) {                                   \
            printf("line %d: %s\n", __LINE__, #condition);    \
            exit(1);                                          \
        }                                                     \
    } while (0)
#define OK(call) CHECK((call) == HG_OK)
#define NEAR(value, expected, tolerance) CHECK(fabs((value) - (expected)) <= (tolerance))

/* Counts the library's allocations, where the C library lets a program stand in for them. */
#if defined(__GLIBC__) && !defined(__SANITIZE_ADDRESS__) && !defined(__cplusplus)
static long allocations;
void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t);
#define COUNTED(call) (__atomic_add_fetch(&allocations, 1, __ATOMIC_RELAXED), call)
void *malloc(size_t size) { return COUNTED(__libc_malloc(size)); }
void *calloc(size_t count, size_t size) { return COUNTED(__libc_calloc(count, size)); }
void *realloc(void *old, size_t size) { return COUNTED(__libc_realloc(old, size)); }
#define SET_UP_ENDS() CHECK(allocations > 0); allocations = 0
#define NOTHING_WAS_ALLOCATED() CHECK(allocations == 0)
#else
#define SET_UP_ENDS()
#define NOTHING_WAS_ALLOCATED()
#endif

static void test_messages(void) {
    for (int status = 0; status <= HG_NEWER_FILE; status++) {
        int is_known = status <= HG_CALLBACK_FAILED || status >= HG_BUDGET;
        CHECK(is_known == (strcmp(hg_status_message(status), hg_status_message(-1)) != 0));
    }
}

static void test_region(void) {
    const double lower[] = {0, 0, 0, -9, -9, -9}, ones[] = {1, 1, 1}, centre[] = {1, 0};
    const double one = 1, impossible = -10;
    const int simplex[] = {0, 1, 2}, disc[] = {4, 3}, overlapping[] = {5, 0}, last = 5, beyond = 6;
    double x[] = {1, 0.5, -3, 4, 4, -20};
    hg_region *region;
    CHECK(hg_region_new(&region, 0, NULL, NULL) == HG_BAD_ARGUMENT && region == NULL);
    OK(hg_region_new(&region, 6, lower, NULL));
    OK(hg_region_add_polyhedron(region, 3, simplex, 1, 1, ones, &one));
    OK(hg_region_add_ball(region, 2, disc, centre, 2.5));
    CHECK(hg_region_add_ball(region, 2, overlapping, centre, 1) == HG_BAD_ARGUMENT);
    CHECK(hg_region_add_ball(region, 1, &beyond, centre, 1) == HG_BAD_ARGUMENT);
    CHECK(hg_region_add_ball(region, 1, &last, centre, -1) == HG_BAD_ARGUMENT);
    OK(hg_region_project(region, x));
    SET_UP_ENDS();
    OK(hg_region_project(region, x));
    NOTHING_WAS_ALLOCATED();
    const double nearest[] = {0.75, 0.25, 0, 2, 2.5, -9};
    for (int j = 0; j < 6; j++) NEAR(x[j], nearest[j], 1e-12);
    OK(hg_region_add_polyhedron(region, 1, &last, 1, 0, ones, &impossible));
    CHECK(hg_region_project(region, x) == HG_EMPTY_SET);
    x[5] = NAN;
    CHECK(hg_region_project(region, x) == HG_NOT_FINITE);
    hg_region_free(region);
}

static int exponentials(void *context, const double *y, double *value, double *jacobian) {
    for (int j = 0; j < 2; j++) value[j] = exp(y[j]) - (j ? 0.5 : 3), jacobian[j] = exp(y[j]);
    return context != NULL;
}

static void test_complementarity(void) {
    const double matrix[] = {2, 1, -1, 2}, q[] = {-4, -3}, upper[] = {9, 1};
    const double zeros[] = {0, 0}, undefined[] = {NAN, 0};
    const int row_start[] = {0, 1, 2}, diagonal[] = {0, 1}, outside[] = {0, 2};
    double y[2];
    hg_mcp *dense, *sparse;
    CHECK(hg_mcp_new(&sparse, 2, row_start, outside) == HG_BAD_ARGUMENT && sparse == NULL);
    CHECK(hg_mcp_new(&dense, 2000000000, NULL, NULL) == HG_NO_MEMORY);
    OK(hg_mcp_new(&dense, 2, NULL, NULL));
    OK(hg_mcp_new(&sparse, 2, row_start, diagonal));
    SET_UP_ENDS();
    OK(hg_mcp_solve_affine(dense, matrix, q, NULL, NULL, y));
    NEAR(y[0], 1, 1e-12);
    NEAR(y[1], 2, 1e-12);
    OK(hg_mcp_solve_affine(dense, matrix, q, zeros, upper, y));
    NEAR(y[0], 1.5, 1e-12);
    NEAR(y[1], 1, 0);
    CHECK(hg_mcp_solve_affine(dense, matrix, undefined, NULL, NULL, y) == HG_NOT_FINITE);
    CHECK(hg_mcp_solve_affine(sparse, zeros, q, NULL, NULL, y) == HG_NO_SOLUTION);
    OK(hg_mcp_solve_nonlinear(sparse, exponentials, NULL, NULL, NULL, y));
    NEAR(y[0], log(3), 1e-9);
    NEAR(y[1], 0, 0);
    CHECK(hg_mcp_solve_nonlinear(sparse, exponentials, y, NULL, NULL, y) == HG_CALLBACK_FAILED);
    NOTHING_WAS_ALLOCATED();
    hg_mcp_free(dense);
    hg_mcp_free(sparse);
}

/* Its mean is *context times (2 x0 + x1 - 4, 2 x1 - x0 - 3), which vanishes at (1, 2). */
static int noisy_map(void *context, uint64_t draw, const double *x, double *value) {
    double unit = *(double *)context;
    value[0] = unit * (2 * x[0] + x[1] - 3.5 - hg_uniform(draw, 0));
    value[1] = unit * (2 * x[1] - x[0] - 2.5 - hg_uniform(draw, 1));
    return unit == 0;
}

static int forgetful_map(void *context, uint64_t draw, const double *x, double *value) {
    (void)context, (void)draw;
    value[0] = x[0];
    return 0;
}

/* Over a disc of radius r, the slope of x^3 averages 3 x^2 + 3 r^2 / 4. */
static int noisy_cost(void *context, uint64_t draw, const double *x, double *value) {
    *value = x[0] * x[0] * x[0] - 4 * hg_uniform(draw, 0) * x[1] + 1e6 * hg_uniform(draw, 1);
    return context != NULL;
}

static void test_solver(void) {
    double unit = 1, x[] = {0, 0}, gradient[2], residual;
    int64_t samples;
    hg_region *plane;
    hg_solver *solver;
    OK(hg_region_new(&plane, 2, NULL, NULL));
    OK(hg_solver_new(&solver, plane));
    SET_UP_ENDS();
    CHECK(hg_solver_set(solver, HG_PROX, 0) == HG_BAD_ARGUMENT);
    CHECK(hg_solver_set(solver, HG_STEP, NAN) == HG_BAD_ARGUMENT);
    CHECK(hg_solver_set(solver, 99, 1) == HG_BAD_ARGUMENT);
    OK(hg_solver_set(solver, HG_STEP, 0.5));
    OK(hg_solver_resolvent(solver, noisy_map, &unit, 20000, 1, x));
    NEAR(x[0], 0.9, 4e-3);
    NEAR(x[1], 1.3, 4e-3);
    OK(hg_solver_vrspp(solver, noisy_map, &unit, 1, x, &residual, &samples));
    CHECK(residual <= 1e-3 && samples > 1000);
    NEAR(x[0], 1, 4e-3);
    NEAR(x[1], 2, 4e-3);

    /* Steps far too short for the map leave x still, which must not pass for convergence. */
    unit = 1e-9, x[0] = x[1] = 5;
    OK(hg_solver_set(solver, HG_MAX_SAMPLES, 50000));
    CHECK(hg_solver_vrspp(solver, noisy_map, &unit, 1, x, &residual, NULL) == HG_BUDGET);
    CHECK(residual > 0.1);
    unit = 0;
    CHECK(hg_solver_vrspp(solver, noisy_map, &unit, 1, x, &residual, NULL) == HG_CALLBACK_FAILED);
    CHECK(residual != residual);
    CHECK(hg_solver_vrspp(solver, forgetful_map, NULL, 1, x, NULL, NULL) == HG_NOT_FINITE);
    CHECK(hg_solver_vrspp(solver, NULL, NULL, 1, x, NULL, NULL) == HG_BAD_ARGUMENT);

    x[0] = 1;
    OK(hg_solver_smoothed_gradient(solver, noisy_cost, NULL, x, 1, 100001, 1, gradient));
    NEAR(gradient[0], 3.75, 0.05);
    NEAR(gradient[1], -2, 0.05);
    CHECK(hg_solver_smoothed_gradient(solver, noisy_cost, x, x, 1, 9, 1, gradient) ==
          HG_CALLBACK_FAILED);
    NOTHING_WAS_ALLOCATED();
    hg_solver_free(solver);
    hg_region_free(plane);
}

static void test_game(const char *path) {
    const double cost[] = {0, 5, 30}, level = 20, shock = 1, undefined = NAN;
    double x[3], y[3], gradient[3], error[3], residual;
    int64_t samples;
    int first, count;
    hg_game *game;
    CHECK(hg_game_load(&game, "") == HG_UNREADABLE_FILE && game == NULL);
    CHECK(hg_game_load(&game, ".") == HG_UNREADABLE_FILE);
    CHECK(hg_game_load_bytes(&game, cost, sizeof cost) == HG_BAD_FILE);
    OK(hg_game_load(&game, path));
    SET_UP_ENDS();
    CHECK(hg_game_size(game, HG_PARAMETERS) == 5 && hg_game_size(game, HG_RANDOM_INPUTS) == 1);
    CHECK(hg_game_size(game, 4) == -1);
    OK(hg_game_find(game, HG_PARAMETERS, "cost", &first, &count));
    CHECK(first == 2 && count == 3);
    CHECK(hg_game_find(game, HG_LEADERS, "y", NULL, NULL) == HG_UNKNOWN_NAME);
    CHECK(hg_game_extent(game, "cost", 0) == 1 && hg_game_extent(game, "cost", 1) == 3);
    CHECK(hg_game_extent(game, "cost", 2) == -1 && hg_game_extent(game, "costs", 0) == -1);
    CHECK(hg_game_set_parameter(game, "cost", cost, 2) == HG_BAD_ARGUMENT);
    CHECK(hg_game_set_parameter(game, "level", &undefined, 1) == HG_NOT_FINITE);

    OK(hg_game_start(game, x));
    for (int j = 0; j < 3; j++) NEAR(x[j], (9 - j) / 2.5, 1e-2);
    OK(hg_game_set_parameter(game, "cost", cost, 3));
    OK(hg_game_set_parameter(game, "level", &level, 1));
    OK(hg_game_reaction(game, x, &shock, y));
    OK(hg_game_pseudo_gradient(game, x, 100000, 1, gradient));
    for (int j = 0; j < 3; j++) {
        NEAR(y[j], (22 - x[j]) / 2, 1e-12);
        NEAR(gradient[j], 1.25 * x[j] - (level - cost[j]) / 2, 0.01);
    }
    CHECK(hg_game_reaction(game, x, NULL, y) == HG_BAD_ARGUMENT);
    CHECK(hg_game_reaction(game, x, &undefined, y) == HG_NOT_FINITE);
    OK(hg_game_set(game, HG_TOLERANCE, 5e-4));
    OK(hg_game_vrspp(game, 1, x, &residual, NULL));
    CHECK(residual <= 5e-4);
    for (int j = 0; j < 3; j++) NEAR(x[j], fmax(level - cost[j], 0) / 2.5, 8e-3);
    OK(hg_game_set(game, HG_TOLERANCE, 1e-7));
    OK(hg_game_solve(game, 1, x, error, &samples));
    CHECK(samples > 0 && error[0] <= 8e-7);
    for (int j = 0; j < 3; j++) NEAR(x[j], fmax(level - cost[j], 0) / 2.5, error[j]);
    CHECK(hg_game_solve(game, 1, NULL, error, NULL) == HG_BAD_ARGUMENT);
    CHECK(hg_game_solve(NULL, 1, x, NULL, NULL) == HG_BAD_ARGUMENT);
    NOTHING_WAS_ALLOCATED();
    hg_game_free(game);
}

typedef struct {
    const char *path;
    double x[3];
} Job;

static void *solve_from_zero(void *context) {
    Job *job = (Job *)context;
    hg_game *game;
    OK(hg_game_load(&game, job->path));
    OK(hg_game_vrspp(game, 7, job->x, NULL, NULL));
    OK(hg_game_solve(game, 7, job->x, NULL, NULL));
    hg_game_free(game);
    return NULL;
}

static void test_threads(const char *path) {
    Job jobs[] = {{path, {0}}, {path, {0}}, {path, {0}}};
    pthread_t threads[2];
    for (int t = 0; t < 2; t++) CHECK(!pthread_create(threads + t, NULL, solve_from_zero, jobs + t));
    for (int t = 0; t < 2; t++) CHECK(!pthread_join(threads[t], NULL));
    solve_from_zero(jobs + 2);
    for (int t = 0; t < 2; t++) CHECK(!memcmp(jobs[t].x, jobs[2].x, sizeof jobs[2].x));
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    test_messages();
    test_region();
    test_complementarity();
    test_solver();
    test_game(argv[1]);
    test_threads(argv[1]);
    hg_region_free(NULL), hg_mcp_free(NULL), hg_solver_free(NULL), hg_game_free(NULL);
    printf("%s\n", hg_version());
    return 0;
}
