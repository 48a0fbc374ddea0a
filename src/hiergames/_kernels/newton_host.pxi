# Answers the core's `Host` from a Python object, which _operators/host.py describes.

cdef class Matrix:
    """A Jacobian with its workspace."""

    cdef Arena arena
    cdef Jacobian core
    cdef readonly object layout

    def __cinit__(self, layout):
        cdef JacobianLayout c
        self.layout = layout
        c.size, c.sums, c.terms, c.colours = layout.size, layout.sums, layout.terms, layout.colours
        c.row_start, c.column = ints_at(layout.row_start), ints_at(layout.column)
        c.diagonal, c.colour = ints_at(layout.diagonal), ints_at(layout.colour)
        c.part_start, c.parts = ints_at(layout.part_start), ints_at(layout.parts)
        c.weight_start, c.weight_term = ints_at(layout.weight_start), ints_at(layout.weight_term)
        c.factors, c.weights = doubles_at(layout.factors), doubles_at(layout.weights)
        if jacobian_setup(&self.core, &self.arena, &c) != OK:
            raise MemoryError(f"The factors of {c.size:,} coupled unknowns are too large.")

    def __dealloc__(self):
        arena_release(&self.arena)

    @property
    def values(self):
        return new_vector(self.core.values, self.core.cells)

    def times(self, vector, *, bint magnitudes=False):
        cdef const double[::1] given = vector_of(vector, self.core.layout.size)
        jacobian_times(&self.core, &given[0], magnitudes, self.core.product)
        return new_vector(self.core.product, self.core.layout.size)

    def metric(self, units, value):
        cdef const double[::1] over = vector_of(units, self.core.layout.size)
        cdef const double[::1] force = vector_of(value, self.core.layout.size)
        jacobian_metric(&self.core, &over[0], &force[0], self.core.metric)
        return new_vector(self.core.metric, self.core.layout.size)

    def step(self, Box box not None, point, value, shift):
        """The Newton step with `shift` added to the diagonal, or None."""
        cdef const double[::1] at = vector_of(point, self.core.layout.size)
        cdef const double[::1] field = vector_of(value, box.space.size)
        cdef const double[::1] added = vector_of(shift, at.shape[0])
        if field.shape[0] == at.shape[0] and jacobian_steps(
                &self.core, &box.space, &at[0], &field[0], 1, &added[0], self.core.metric):
            return new_vector(self.core.metric, at.shape[0])
        return None


cdef const int32_t* ints_at(const int32_t[::1] array) noexcept:
    return &array[0] if array.shape[0] else NULL


cdef Given doubles_at(const double[::1] array) noexcept:
    return &array[0] if array.shape[0] else NULL


cdef class Bridge:
    cdef Host core
    cdef object host, like, raised, drawn
    cdef size_t size, dimensions
    cdef dict plans, views, matrices

    def __init__(self, host, like, size_t size):
        """`like` is a plan, whose fixed key any plan of the core's takes."""
        self.like, self.size, self.plans, self.matrices = like, size, {}, {}
        self.core.context, self.core.evaluate = <void*>self, bridge_evaluate
        self.core.draw_keys, self.core.view = bridge_keys, bridge_view
        self.core.inputs, self.core.jacobian = bridge_inputs, bridge_jacobian
        self.core.ask = bridge_ask
        self.serve(host)

    cdef int serve(self, host) except -1:
        self.host, self.views, self.dimensions = host, {}, host.dimensions
        self.core.traits = host.traits._asdict()
        self.core.restore = NULL
        if host.has_dependent_entries:
            self.core.restore = bridge_restore
        return 0

    cdef object plan_of(self, const Plan* plan):
        cdef const Tail* tail
        cdef int t, level
        cdef object fields, window, shares, tails = []
        for t in range(plan.tail_count):
            tail = &plan.tails[t]
            shares = tuple([tail.shares[level] for level in range(tail.end)])
            tails.append((tail.dimension, bool(tail.is_upper), shares))
        fields = (plan.points, plan.replicates, plan.summing_work, plan.summed, tuple(tails),
                  bool(plan.is_fixed))
        if plan.window != NULL:
            window = new_vector(plan.window, 2 * self.dimensions).reshape(-1, 2)
            return self.like.rebuilt(*fields, window)
        if fields not in self.plans:
            self.plans[fields] = self.like.rebuilt(*fields, None)
        return self.plans[fields]

    cdef object keys_of(self, const Request* request):
        return new_vector(<Given>request.keys, request.plan.replicates).view(np.uint64)

    cdef void fail(self, error) noexcept:
        self.raised, self.core.status = error, CALLBACK_FAILED

    cdef int finish(self) except -1:
        """Raise what ended the core's work, if anything did."""
        error, self.raised = self.raised, None
        if self.core.status != OK:
            raise self.host.undefined() if error is None else error
        return 0


cdef int read_plan(Plan* plan, given) except -1:
    plan_first(plan)
    plan.points, plan.replicates, plan.summed = given.points, given.replicates, given.summed
    plan.summing_work, plan.is_fixed = given.summing_work, given.fixed_key is not None
    return read_tails(plan, given.tails)


cdef int bridge_evaluate(void* context, const Request* request, Vector out) noexcept with gil:
    cdef Bridge bridge = <Bridge>context
    cdef const double[:, :, ::1] found
    cdef object points
    try:
        points = new_vector(request.points, request.count * request.inputs)
        found = np.ascontiguousarray(bridge.host.evaluate(
            request.kind, points.reshape(request.count, -1), bridge.plan_of(request.plan),
            bridge.keys_of(request), request.width, request.is_exploring), float)
        if not (found.shape[0] == request.count and 0 < found.shape[1] <= request.plan.replicates
                and <size_t>found.shape[2] == request.outputs):
            raise ValueError(f"An operator gave values of shape {np.shape(found)}.")
        vector_copy(out, &found[0, 0, 0], request.count * found.shape[1] * request.outputs)
        return found.shape[1]
    except BaseException as error:
        bridge.fail(error)
        return 0


cdef void bridge_keys(void* context, const Plan* plan, uint64_t* keys) noexcept with gil:
    cdef Bridge bridge = <Bridge>context
    cdef int r
    try:
        drawn = bridge.host.keys(bridge.plan_of(plan)).tolist()
        for r in range(plan.replicates):
            keys[r] = drawn[r]
    except BaseException as error:
        bridge.fail(error)


cdef void bridge_view(void* context, const Plan* plan, View* view) noexcept with gil:
    cdef Bridge bridge = <Bridge>context
    try:
        known = bridge.plan_of(plan)
        if known not in bridge.views:
            bridge.views[known] = bridge.host.view(known)
        view.is_exact, view.bias_order, view.outcomes = bridge.views[known]
    except BaseException as error:
        bridge.fail(error)


cdef void bridge_inputs(void* context, const Plan* plan, Inputs* out) noexcept with gil:
    cdef Bridge bridge = <Bridge>context
    try:
        found = bridge.host.inputs(bridge.plan_of(plan))
        bridge.drawn = np.array(found.drawn, np.int32)
        if len(bridge.drawn) > bridge.dimensions or (bridge.drawn >= bridge.dimensions).any():
            raise ValueError("A program draws a dimension that its game does not have.")
        out[0] = Inputs(found.is_summed, found.cost, found.outcomes, found.table_rows,
                        ints_at(bridge.drawn), len(bridge.drawn), found.levels, found.is_frugal,
                        found.key)
    except BaseException as error:
        bridge.fail(error)


cdef Jacobian* bridge_jacobian(void* context, const Plan* plan) noexcept with gil:
    cdef Bridge bridge = <Bridge>context
    cdef Matrix matrix
    try:
        layout = bridge.host.layout(bridge.plan_of(plan))
        if id(layout) not in bridge.matrices:
            bridge.matrices[id(layout)] = Matrix(layout)
        matrix = bridge.matrices[id(layout)]
        mcp_set_poll(&matrix.core.solver, bridge_poll, context)
        return &matrix.core
    except BaseException as error:
        bridge.fail(error)
        return NULL


cdef int bridge_poll(void* context) noexcept with gil:
    cdef Bridge bridge = <Bridge>context
    try:
        PyErr_CheckSignals()
    except BaseException as error:
        bridge.fail(error)
    return bridge.core.status != OK


cdef double bridge_ask(void* context, int question, double width, Given vector) noexcept with gil:
    cdef Bridge bridge = <Bridge>context
    try:
        return bridge.host.ask(
            question, width, None if vector == NULL else new_vector(vector, bridge.size))
    except BaseException as error:
        bridge.fail(error)
        return 0


cdef void bridge_restore(
    void* context, const Request* request, Given value, Vector trial
) noexcept with gil:
    cdef Bridge bridge = <Bridge>context
    cdef size_t n = bridge.size
    try:
        vector_copy(trial, doubles_at(vector_of(bridge.host.restore(
            bridge.plan_of(request.plan), bridge.keys_of(request), new_vector(request.points, n),
            new_vector(value, n), new_vector(trial, n)), n)), n)
    except BaseException as error:
        bridge.fail(error)


cdef Matrix matrix_of(Bridge bridge, const Jacobian* jacobian):
    """It no longer listens for signals through `bridge`, which it may outlive."""
    cdef Matrix matrix
    for matrix in bridge.matrices.values():
        if &matrix.core == jacobian:
            mcp_set_poll(&matrix.core.solver, NULL, NULL)
            return matrix
    return None
