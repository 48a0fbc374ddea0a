# hg_solver: the stochastic methods on the caller's own map or cost.

cdef struct SolverHandle "hg_solver":
    Arena arena
    RegionHandle* region
    Method method
    hg_map map
    void* context
    uint64_t key
    double* sample
    Estimator estimator
    Watch never


cdef public double hg_uniform(uint64_t draw, int index) noexcept nogil:
    return ((mix_key(draw, index) >> 12) + 0.5) / 4503599627370496.0


cdef void solver_start(void* solver, uint64_t key) noexcept nogil:
    (<SolverHandle*>solver).key = key


cdef int solver_oracle(
    void* solver, int64_t sample, int64_t count, const double* x, double* value
) noexcept nogil:
    """Under one draw: a callback is never given a batch."""
    cdef SolverHandle* s = <SolverHandle*>solver
    cdef int i
    # An entry that the callback leaves unset must not pass for an answer.
    for i in range(s.method.size):
        value[i] = NAN
    return CALLBACK_FAILED if s.map(s.context, mix_key(s.key, sample), x, value) else OK


cdef int solver_mean(
    void* solver, uint64_t key, int64_t samples, const double* x, double* out
) noexcept nogil:
    cdef SolverHandle* s = <SolverHandle*>solver
    cdef int64_t k
    cdef int i
    s.key = key
    memset(out, 0, s.method.size * sizeof(double))
    for k in range(samples):
        if solver_oracle(s, k, 1, x, s.sample) != OK:
            return CALLBACK_FAILED
        for i in range(s.method.size):
            out[i] += s.sample[i]
    for i in range(s.method.size):
        out[i] /= samples
    return OK


cdef public int hg_solver_new(SolverHandle** solver, RegionHandle* region) noexcept nogil:
    if solver == NULL:
        return HG_BAD_ARGUMENT
    solver[0] = NULL
    cdef int status = HG_BAD_ARGUMENT if region == NULL else region_handle_prepare(region)
    if status != OK:
        return status
    cdef SolverHandle* s = <SolverHandle*>calloc(1, sizeof(SolverHandle))
    if s == NULL:
        return NO_MEMORY
    s.region, s.sample = region, take_doubles(&s.arena, region.size)
    method_setup(&s.method, &s.arena, &region.core, region.size)
    s.method.source = Source(solver_start, solver_oracle, solver_mean, s)
    s.method.variables = take_ints(&s.arena, region.size)
    s.method.floors = take_doubles(&s.arena, region.size)
    estimator_setup(&s.estimator, &s.arena, &s.never, region.size, GROUP,
                    <size_t>region.size * GROUP, 1)
    if s.arena.failed:
        hg_solver_free(s)
        return NO_MEMORY
    solver[0] = s
    return OK


cdef public void hg_solver_free(SolverHandle* solver) noexcept nogil:
    if solver != NULL:
        arena_release(&solver.arena)
        free(solver)


cdef public int hg_solver_set(SolverHandle* solver, int setting, double value) noexcept nogil:
    return HG_BAD_ARGUMENT if solver == NULL else method_set(&solver.method, setting, value)


cdef int solver_begin(SolverHandle* s, hg_map map, void* context, const double* x) noexcept nogil:
    if s == NULL or map == NULL or x == NULL:
        return HG_BAD_ARGUMENT
    s.map, s.context, s.method.samples = map, context, 0
    return region_handle_prepare(s.region) if all_finite(x, s.method.size) else NOT_FINITE


cdef public int hg_solver_resolvent(
    SolverHandle* solver, hg_map map, void* context, int64_t steps, uint64_t seed, double* x
) noexcept nogil:
    cdef int status = solver_begin(solver, map, context, x) if steps >= 1 else HG_BAD_ARGUMENT
    if status == OK:
        status = method_chain(&solver.method, seed, steps, 1, solver.method.offset, x)
    if status == OK:
        memcpy(x, solver.method.loop.moved, solver.method.size * sizeof(double))
    return status


cdef public int hg_solver_vrspp(
    SolverHandle* solver, hg_map map, void* context, uint64_t seed, double* x, double* residual,
    int64_t* samples
) noexcept nogil:
    cdef double found = NAN
    cdef int status = solver_begin(solver, map, context, x)
    if status != OK:
        return method_report(NULL, status, found, residual, samples)
    status = region_project(solver.method.region, x)
    if status == OK:
        status = method_iterate(&solver.method, seed, x, &found)
    return method_report(&solver.method, status, found, residual, samples)


cdef int solver_costs(void* solver, int thread, CostBatch* batch) noexcept nogil:
    cdef SolverHandle* s = <SolverHandle*>solver
    cdef int lane, i
    for lane in range(batch.draws * batch.sides):
        for i in range(s.method.size):
            s.sample[i] = batch.points[<size_t>i * GROUP + lane]
        batch.costs[lane] = NAN
        if s.map(s.context, mix_key(batch.key, batch.first + lane % batch.draws), s.sample,
                 batch.costs + lane):
            batch.failed_lane = lane
            return CALLBACK_FAILED
    return OK


cdef public int hg_solver_smoothed_gradient(
    SolverHandle* solver, hg_cost cost, void* context, const double* x, double radius,
    int64_t samples, uint64_t seed, double* gradient
) noexcept nogil:
    cdef CostOracle oracle
    cdef int i
    if gradient == NULL or samples < 1 or not 0 < radius < INFINITY:
        return HG_BAD_ARGUMENT
    cdef int status = solver_begin(solver, cost, context, x)
    if status != OK:
        return status
    cdef Method* m = &solver.method
    memset(&oracle, 0, sizeof(oracle))
    oracle.evaluate, oracle.context, oracle.size = solver_costs, solver, m.size
    oracle.lanes, oracle.chunk, oracle.threads = GROUP, 256 * GROUP, 1
    for i in range(m.size):
        m.sizes[i] = radius
    status = estimator_run(&solver.estimator, &oracle, x, m.sizes, 2, seed, False, samples, m.value)
    if status == OK:
        memcpy(gradient, m.value, m.size * sizeof(double))
    return NOT_FINITE if status == OK and not all_finite(gradient, m.size) else status
