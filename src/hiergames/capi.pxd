# The functions of hiergames.h, which documents them. Compile with hiergames.get_include() on the
# include path, and link with hiergames.get_library().

from libc.stdint cimport int64_t, uint64_t


cdef extern from "hiergames.h" nogil:
    enum:
        HG_OK, HG_NO_MEMORY, HG_NOT_FINITE, HG_NO_SOLUTION, HG_NOT_SOLVED, HG_NOT_MONOTONE
        HG_SINGULAR, HG_EMPTY_SET, HG_CALLBACK_FAILED, HG_BUDGET, HG_BAD_ARGUMENT, HG_UNKNOWN_NAME
        HG_UNREADABLE_FILE, HG_BAD_FILE, HG_NEWER_FILE, HG_OLDER_FILE, HG_UNSUPPORTED, HG_STALLED
    enum:
        HG_PROX, HG_STEP, HG_OFFSET, HG_TOLERANCE, HG_MAX_SAMPLES, HG_LEAST_SCALE
    enum:
        HG_LEADERS, HG_FOLLOWERS, HG_RANDOM_INPUTS, HG_PARAMETERS

    ctypedef struct hg_region
    ctypedef struct hg_mcp
    ctypedef struct hg_solver
    ctypedef struct hg_game

    ctypedef int (*hg_mcp_function)(
        void* context, const double* y, double* value, double* jacobian) noexcept
    ctypedef int (*hg_map)(void* context, uint64_t draw, const double* x, double* value) noexcept
    ctypedef int (*hg_cost)(void* context, uint64_t draw, const double* x, double* value) noexcept

    const char* hg_version()
    const char* hg_status_message(int status)

    int hg_region_new(hg_region** region, int size, const double* lower, const double* upper)
    void hg_region_free(hg_region* region)
    int hg_region_add_polyhedron(hg_region* region, int count, const int* coordinates, int rows,
                                 int equalities, const double* matrix, const double* limits)
    int hg_region_add_ball(hg_region* region, int count, const int* coordinates,
                           const double* centre, double radius)
    int hg_region_project(hg_region* region, double* x)

    int hg_mcp_new(hg_mcp** mcp, int size, const int* row_start, const int* columns)
    void hg_mcp_free(hg_mcp* mcp)
    int hg_mcp_solve_affine(hg_mcp* mcp, const double* matrix, const double* q,
                            const double* lower, const double* upper, double* y)
    int hg_mcp_solve_nonlinear(hg_mcp* mcp, hg_mcp_function function, void* context,
                               const double* lower, const double* upper, double* y)

    double hg_uniform(uint64_t draw, int index)
    int hg_solver_new(hg_solver** solver, hg_region* region)
    void hg_solver_free(hg_solver* solver)
    int hg_solver_set(hg_solver* solver, int setting, double value)
    int hg_solver_resolvent(hg_solver* solver, hg_map map, void* context, int64_t steps,
                            uint64_t seed, double* x)
    int hg_solver_vrspp(hg_solver* solver, hg_map map, void* context, uint64_t seed, double* x,
                        double* residual, int64_t* samples)
    int hg_solver_smoothed_gradient(hg_solver* solver, hg_cost cost, void* context,
                                    const double* x, double radius, int64_t samples,
                                    uint64_t seed, double* gradient)

    int hg_game_load(hg_game** game, const char* path)
    int hg_game_load_bytes(hg_game** game, const void* bytes, size_t length)
    void hg_game_free(hg_game* game)
    int hg_game_size(const hg_game* game, int kind)
    int hg_game_find(const hg_game* game, int kind, const char* name, int* first, int* count)
    int hg_game_extent(const hg_game* game, const char* name, int axis)
    int hg_game_set_parameter(hg_game* game, const char* name, const double* values, int count)
    int hg_game_set(hg_game* game, int setting, double value)
    int hg_game_start(const hg_game* game, double* x)
    int hg_game_reaction(hg_game* game, const double* x, const double* scenario, double* y)
    int hg_game_pseudo_gradient(hg_game* game, const double* x, int64_t samples, uint64_t seed,
                                double* gradient)
    int hg_game_solve(hg_game* game, uint64_t seed, double* x, double* error, int64_t* samples)
    int hg_game_vrspp(hg_game* game, uint64_t seed, double* x, double* residual, int64_t* samples)
