# The Python face of core/methods/zeroth_game.pxi and core/methods/zeroth_response.pxi.

cdef class SmoothedRunner:
    """Smoothed gradients and best responses. The runners must serve nothing else.

    `leaders` holds for each one its runner, the dimensions that it draws, and as arrays of int32
    its entries, its sources and its pieces. Methods return a status; see `failure`.
    """

    cdef Arena arena
    cdef SmoothedGame game
    cdef ResponsePlan plan
    cdef tuple borrowed, balls

    def __init__(self, Runner common, list leaders, directions, const int32_t[::1] layout,
                 const double[::1] numbers):
        cdef SmoothedGame* game = &self.game
        cdef LeaderCost* leader
        cdef Runner runner
        self.borrowed = (common, tuple(leaders), directions)
        game.leaders = <LeaderCost*>arena_take(&self.arena, len(leaders), sizeof(LeaderCost))
        if self.arena.failed:
            raise MemoryError
        game.count, game.common = len(leaders), &common.machine
        game.watch.should_stop, game.watch.context = poll_interpreter, <void*>common.interruptions
        for i, (runner, dimensions, entries, sources, pieces) in enumerate(leaders):
            check_length(len(entries), max(runner.program.header.varying, 1))
            check_length(len(sources), runner.program.header.inputs)
            leader = game.leaders + <int>i
            leader_cost_attach(leader, &runner.machine, dimensions, &game.watch)
            leader.entries = <const int32_t*>address_of(entries, np.int32)
            leader.sources = <const int32_t*>address_of(sources, np.int32)
            leader.pieces = <const int32_t*>address_of(pieces, np.int32)
            leader.piece_count = len(pieces)
        cdef int status = smoothed_game_setup(game, &self.arena, &layout[0], layout.shape[0])
        response_setup(&self.plan, &self.arena, game.widest)
        if self.arena.failed:
            raise MemoryError
        if status == OK:
            check_length(numbers.shape[0], region_number_count(&game.region))
            status = region_load(&game.region, first_of(numbers))
        if status != OK:
            raise ValueError(f"the region is unusable: status {status}")
        game.estimator.stream.directions = <const uint32_t*>address_of(directions, np.uint32)
        game.estimator.stream.sobol_dimensions = len(directions)

    def __dealloc__(self):
        arena_release(&self.arena)

    @property
    def evaluations(self):
        """Of a leader's cost, in the latest call."""
        return self.game.evaluations

    @property
    def failure(self):
        """Whose runner has the record (-1: the common one); the key; its samples; the point."""
        point = np.array([self.game.failed_point[k] for k in range(self.game.size)])
        return self.game.failed_leader, self.game.failed_key, self.game.failed_samples, point

    def set_balls(self, const double[::1] radii, const double[::1] inner_radii,
                  const double[::1] inner_numbers, bint stays_inside):
        """Needed before any run. The status is that of the inner region."""
        check_length(radii.shape[0], self.game.size)
        check_length(inner_radii.shape[0], self.game.size)
        check_length(inner_numbers.shape[0], region_number_count(&self.game.inner))
        self.balls, self.game.stays_inside = (radii, inner_radii), stays_inside
        self.game.radii, self.game.inner_radii = first_of(radii), first_of(inner_radii)
        return region_load(&self.game.inner, first_of(inner_numbers))

    cdef int begin(self, const double[::1] point) except -1:
        check_length(point.shape[0], self.game.size)
        if self.balls is None:
            raise ValueError("the balls are not set")
        self.game.watch.stopped, self.game.evaluations = 0, 0
        memcpy(self.game.known, first_of(point), self.game.size * sizeof(double))
        return 0

    def gradients(self, const double[::1] point, const uint64_t[::1] keys, bint quasi,
                  int64_t samples, double[:, ::1] out):
        """Fill the leaders' entries of a row of `out` for each key, with two points a draw."""
        cdef SmoothedGame* game = &self.game
        cdef ResponsePlan* plan = &self.plan
        cdef const LeaderCost* leader
        cdef Py_ssize_t row
        cdef int i = 0, k, status
        check_length(out.shape[0], keys.shape[0])
        check_length(out.shape[1], game.size)
        self.begin(point)
        with nogil:
            status = smoothed_game_move(game)
            while status == OK and i < game.count:
                leader = game.leaders + i
                status = leader_face_rivals(game, i)
                for k in range(leader.oracle.size):
                    plan.start[k] = point[leader.entries[k]]
                for row in range(keys.shape[0]):
                    if status != OK:
                        break
                    status = leader_gradient(
                        game, i, plan.start, 1.0, 2, keys[row], quasi, samples, plan.slope)
                    for k in range(leader.oracle.size):
                        out[row, leader.entries[k]] = plan.slope[k]
                i += 1
        return status

    cdef int adopt(self, int sides, bint shares_draws, const int64_t[::1] batches,
                   const double[::1] lengths, const double[::1] metric,
                   double[::1] fitted) except -1:
        cdef ResponsePlan* plan = &self.plan
        check_length(metric.shape[0], self.game.size)
        check_length(fitted.shape[0], self.game.count)
        plan.sides, plan.shares_draws, plan.batches = sides, shares_draws, &batches[0]
        plan.metric, plan.fitted, plan.lengths = &metric[0], &fitted[0], NULL
        if lengths is not None:
            check_length(lengths.shape[0], batches.shape[0])
            plan.lengths = &lengths[0]
        return 0

    def update(self, double[::1] point, double[::1] fitted, double[::1] gaps, uint64_t key,
               int64_t done, const double[:, ::1] settings, int sides, bint shares_draws,
               const int64_t[::1] batches, const double[::1] lengths, const double[::1] metric,
               const double[::1] cumulative):
        """Updates `done + 1` onward, of the first three arguments in place.

        `settings` has a column for each update. Its rows are the inner steps, the proximal weight,
        the share of the radii and the relaxation. The result does not depend on earlier calls.
        """
        cdef SmoothedGame* game = &self.game
        cdef ResponsePlan* plan = &self.plan
        cdef Py_ssize_t k
        cdef int status = OK
        check_length(settings.shape[0], 4)
        check_length(gaps.shape[0], game.count)
        check_length(cumulative.shape[0], game.count)
        self.begin(point)
        self.adopt(sides, shares_draws, batches, lengths, metric, fitted)
        with nogil:
            for k in range(settings.shape[1]):
                plan.steps = <int64_t>min(settings[0, k], <double>batches.shape[0])
                plan.weight, plan.shrink = settings[1, k], settings[2, k]
                plan.key = mix_key(key, done + k)
                status = response_update(game, plan, &cumulative[0], settings[3, k], &gaps[0])
                if status != OK:
                    break
            memcpy(&point[0], game.known, game.size * sizeof(double))
        return status

    def gaps(self, const double[::1] point, double[::1] fitted, double[::1] gaps, uint64_t key,
             const double[::1] weights, const int64_t[::1] batches, const double[::1] metric):
        """Each leader's distance to its response, by a fitted step for each of `batches`."""
        cdef SmoothedGame* game = &self.game
        cdef ResponsePlan* plan = &self.plan
        cdef int i = 0, status
        check_length(gaps.shape[0], game.count)
        check_length(weights.shape[0], game.count)
        self.begin(point)
        self.adopt(2, True, batches, None, metric, fitted)
        plan.steps, plan.shrink, plan.key = batches.shape[0], 1.0, key
        with nogil:
            status = smoothed_game_move(game)
            while status == OK and i < game.count:
                plan.weight = weights[i]
                status = response_find(game, plan, i, &gaps[i])
                i += 1
        return status
