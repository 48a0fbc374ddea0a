# The method's numbers, sizes and strata, for the rest of the package.

globals().update(
    WIDE_STEP=WIDE_STEP, NARROW_STEP=NARROW_STEP, FINEST=FINEST, ROUNDING=ROUNDING,
    SUMMING_WORK=SUMMING_WORK, FIRST_POINTS=FIRST_POINTS, SCRAMBLES=SCRAMBLES,
    FEW_OUTCOMES=FEW_OUTCOMES, LEVELS=LEVELS, NATURAL_FLOOR=NATURAL_FLOOR, RESPONSE=RESPONSE,
    SLIGHT_WEIGHT=SLIGHT_WEIGHT,
)


def default_settings():
    """The tuning numbers by name."""
    cdef Settings settings
    settings_default(&settings)
    return settings


cdef Settings settings_with(changes) except *:
    settings = default_settings()
    if not settings.keys() >= changes.keys():
        raise ValueError(f"There is no setting {(changes.keys() - settings.keys()).pop()}.")
    return settings | dict(changes)


cdef object new_vector(Given source, size_t count):
    answer = np.empty(count)
    cdef double[::1] out = answer
    if count:
        vector_copy(&out[0], source, count)
    return answer


cdef const double[::1] vector_of(values, size_t count):
    cdef const double[::1] vector = np.ascontiguousarray(values, float)
    if <size_t>vector.shape[0] != count or count == 0:
        raise ValueError(f"Expected {count} numbers, not {vector.shape[0]}.")
    return vector


cdef class Sizes:
    """Steps and errors, measured by the groups of a point that begin at `starts`."""

    cdef Space space
    cdef const int32_t[::1] _starts
    cdef const double[::1] _natural

    def __init__(self, starts, natural, int decisions):
        self._starts = np.ascontiguousarray(starts, np.int32)
        self.space.groups, self.space.starts = self._starts.shape[0] - 1, &self._starts[0]
        self.space.size, self.space.decisions = self._starts[self.space.groups], decisions
        self._natural = vector_of(natural, self.space.size)
        self.space.natural = &self._natural[0]

    def __reduce__(self):
        return Sizes, (np.array(self._starts), np.array(self._natural), self.space.decisions)

    cdef object mapped(self, void (*measure)(const Space*, Given, Vector) noexcept nogil, values):
        cdef const double[::1] given = vector_of(values, self.space.size)
        answer = np.empty(self.space.size)
        cdef double[::1] out = answer
        measure(&self.space, &given[0], &out[0])
        return answer

    def largest(self, values):
        return self.mapped(space_largest, values)

    def units(self, point):
        return self.mapped(space_units, point)

    def own_sizes(self, point):
        return self.mapped(space_own_sizes, point)

    def room(self, point):
        return self.mapped(space_room, point)

    def scaled_norm(self, point, error):
        cdef const double[::1] at = vector_of(point, self.space.size)
        cdef const double[::1] by = vector_of(error, self.space.size)
        return scaled_norm(&self.space, &at[0], &by[0], False)

    def allowed(self, point, error, double rtol, atol):
        cdef const double[::1] at = vector_of(point, self.space.size)
        cdef const double[::1] by = vector_of(error, self.space.size)
        cdef Tolerance tolerance = Tolerance(rtol, NAN if atol is None else atol, 0, NULL, 0)
        answer = np.empty(self.space.size)
        cdef double[::1] out = answer
        allowed_errors(&self.space, &tolerance, &at[0], &by[0], &out[0])
        return answer


cdef class Box:
    """A game's unknowns: their sizes and bounds, and who owns each."""

    cdef Space space
    cdef Sizes sizes
    cdef const double[::1] _lower, _upper
    cdef const int32_t[::1] _owners, _is_equality

    def __init__(self, Sizes sizes not None, lower, upper, owners, int leaders, is_equality):
        self.sizes, self.space = sizes, sizes.space
        self._lower = vector_of(lower, self.space.size)
        self._upper = vector_of(upper, self.space.size)
        self._owners = np.broadcast_to(owners, self.space.size).astype(np.int32)
        self._is_equality = np.array([*is_equality, 0], np.int32)
        self.space.lower, self.space.upper = &self._lower[0], &self._upper[0]
        self.space.owners, self.space.leaders = &self._owners[0], leaders
        self.space.controls = self.space.size - len(is_equality)


cdef int read_tails(Plan* plan, tails) except -1:
    cdef Tail* tail
    cdef int level
    if len(tails) > MAX_TAILS or any([not 0 < len(each[2]) <= LEVELS for each in tails]):
        raise ValueError("A plan has too many tails, or a tail too many levels.")
    plan.tail_count = 0
    for dimension, is_upper, shares in tails:
        tail, plan.tail_count = &plan.tails[plan.tail_count], plan.tail_count + 1
        tail.dimension, tail.is_upper = dimension, is_upper
        tail.first, tail.end = shares.count(0.0), len(shares)
        for level in range(LEVELS):
            tail.shares[level] = shares[level] if level < tail.end else 0
    return 0


def strata(tails, int64_t samples, size_t dimensions):
    """For each part of a batch: its chance, what is added to its keys, its samples, its window."""
    cdef Plan plan
    cdef Strata parts
    plan.points = samples
    read_tails(&plan, tails)
    if any([not 0 <= tail[0] < dimensions for tail in tails]):
        raise ValueError("A tail lies in no dimension of the window.")
    window, found = np.empty(2 * dimensions + 2), []
    cdef double[::1] room = window
    strata_start(&parts, &plan, &room[0], dimensions)
    while strata_next(&parts):
        found.append((parts.chance, parts.key_offset, parts.samples,
                      window[: 2 * dimensions].reshape(dimensions, 2).copy()))
    return found


def tail_range(int level, bint is_upper):
    """The start and the width of the range of a uniform, on one level of a tail."""
    cdef double span[2]
    level_range(level, is_upper, span)
    return span[0], span[1]


def most_summed(int64_t summed, int64_t draws, double summing_work, double cost):
    return summable_rows(summed, draws, summing_work, cost)


def uneven_count(double samples):
    return uneven(samples)


def student_quantile(int count):
    return student(count)
