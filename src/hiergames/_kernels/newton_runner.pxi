# The default method and those of its parts that others use, run for a Python host.

cdef class Method:
    """`start`, and then `decide` and `act` in turn. Each raises what the host raised."""

    cdef Arena arena
    cdef Controller core
    cdef Action action
    cdef Bridge bridge
    cdef Box box
    cdef const double[::1] beside

    def __cinit__(self, host, Box box not None, like, settings):
        """`like` is a plan with as many replicates as any that is to be used."""
        self.bridge, self.box = Bridge(host, like, box.space.size), box
        if controller_setup(
                &self.core, &self.arena, &self.bridge.core, &box.space, &box._is_equality[0],
                host.dimensions, max(like.replicates, SCRAMBLES)) != OK:
            raise MemoryError(f"No memory for Newton steps on {box.space.size:,} unknowns.")
        self.core.settings = settings_with(settings)

    def __dealloc__(self):
        arena_release(&self.arena)

    def aim(self, rtol, atol, beside=None, double sharpness=0):
        self.core.has_goal = rtol is not None
        self.core.tolerance = Tolerance(
            FINEST if rtol is None else rtol, NAN if atol is None else atol, 0, NULL, sharpness)
        if beside is not None:
            self.beside = vector_of(beside, self.core.space.size)
            self.core.tolerance.beside = &self.beside[0]

    def start(self, point, bint has_plan, double radius, width, bint keeps_incumbent):
        """With `has_plan`, on the plan that was given as `like`."""
        cdef const double[::1] start = vector_of(point, self.core.space.size)
        cdef double first = NAN if width is None else width
        cdef Plan plan
        read_plan(&plan, self.bridge.like)
        with nogil:
            controller_start(
                &self.core, &start[0], &plan if has_plan else NULL, radius, first, keeps_incumbent)
        self.bridge.finish()

    def decide(self):
        """The action's kind; its reason, or else the largest term; and whether to report first."""
        with nogil:
            self.action = controller_decide(&self.core)
        self.bridge.finish()
        return (self.action.kind, self.action.reason.decode(), self.action.term,
                has_estimate(&self.core, &self.action))

    def act(self):
        with nogil:
            controller_act(&self.core, &self.action)
        self.bridge.finish()

    def switch(self, host, point):
        cdef const double[::1] start = vector_of(point, self.core.space.size)
        self.bridge.serve(host)
        with nogil:
            controller_restart(&self.core, &start[0], first_width(&self.core))
        self.bridge.finish()

    @property
    def standing(self):
        return self.core.standing

    @property
    def point(self):
        return new_vector(self.core.point, self.core.space.size)

    @property
    def value(self):
        """The operator's, where the last sample problem ended."""
        return new_vector(self.core.newton.at.mean, self.core.space.size)

    @property
    def is_at_edge(self):
        return self.core.newton.status == STEPS_AT_EDGE

    @property
    def residual(self):
        return self.core.residual

    @property
    def plan(self):
        return self.bridge.plan_of(&self.core.plan)

    @property
    def errors(self):
        """A row for each term, and the last for their total."""
        cdef size_t n = self.core.space.size
        return new_vector(self.core.errors, TERMS * n).reshape(-1, n)

    @property
    def replicate_errors(self):
        cdef const Pool* pool = &self.core.pool
        return new_vector(pool.errors, pool.passes * pool.rows * pool.size).reshape(-1, pool.size)

    @property
    def jacobian(self):
        return matrix_of(self.bridge, self.core.newton.slopes.jacobian)


def choose_action(standing):
    """The kind, and the factors on the sample and on that of the slopes."""
    cdef Settings settings = settings_with({})
    cdef Standing at = standing
    cdef Action action = next_action(&settings, &at)
    return action.kind, action.factor, action.slope_factor


def measure_jacobian(host, Box box not None, plan, point, double step):
    """With differences of so many units, on a part of `plan`."""
    cdef Bridge bridge = Bridge(host, plan, box.space.size)
    cdef Settings settings = settings_with({})
    cdef const double[::1] at = vector_of(point, box.space.size)
    cdef const double[::1] steps = step * box.sizes.units(point)
    cdef Plan values
    cdef Slopes slopes
    read_plan(&values, plan)
    slopes.host, slopes.settings, slopes.space = &bridge.core, &settings, &box.space
    slopes.plan, slopes.width, slopes.sample_factor = &values, 0, 1
    with nogil:
        slopes_measure(&slopes, &at[0], &steps[0], step)
    bridge.finish()
    return matrix_of(bridge, slopes.jacobian)


def natural_scales(host, Box box not None, like, const int32_t[::1] kinds, origin):
    """The game's own scale for each entry; and where the map gave none, so that it is a guess."""
    cdef size_t n = box.space.size
    cdef Bridge bridge = Bridge(host, like, n)
    cdef const double[::1] at = vector_of(origin, n)
    cdef Arena arena = Arena(NULL, False)
    cdef ScaleProbe probe
    if kinds.shape[0] != box.space.groups:
        raise ValueError("Each group must have a kind.")
    try:
        scale_probe_setup(&probe, &arena, n)
        if arena.failed:
            raise MemoryError(f"No memory for the scales of {n:,} unknowns.")
        with nogil:
            measure_scales(&probe, &bridge.core, &box.space, &kinds[0], &at[0], probe.own)
        bridge.finish()
        return new_vector(probe.own, n), new_vector(probe.found, n) == 0
    finally:
        arena_release(&arena)


def enriched_plan(host, plan, settings, const double[:, ::1] values, allowed):
    """`plan` with the rare events that matter to the host's means, which it is asked for at no
    point; whether that is richer; what it still misses; and whether every table was visited."""
    cdef size_t count = values.shape[1]
    cdef Bridge bridge = Bridge(host, plan, 0)
    cdef Settings chosen = settings_with(settings)
    cdef const double[::1] slack = vector_of(allowed, count)
    cdef Arena arena = Arena(NULL, False)
    cdef TailSearch search
    cdef Plan given
    cdef Request request = Request(ASK_VALUES, &given, NULL, 0, NULL, 1, 0, count, True)
    cdef int rows = values.shape[0]
    read_plan(&given, plan)
    try:
        tail_search_setup(&search, &arena, count, host.dimensions, rows)
        if arena.failed:
            raise MemoryError(f"No memory for probing the tails of {count:,} means.")
        with nogil:
            search_tails(&search, &bridge.core, &chosen, &request, &values[0, 0], rows, &slack[0])
        bridge.finish()
        return (bridge.plan_of(&search.plan), bool(search.is_richer),
                new_vector(search.missed, count), bool(search.has_seen_tables))
    finally:
        arena_release(&arena)
