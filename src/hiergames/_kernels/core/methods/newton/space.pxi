# The box that holds a game's unknowns, how steps in it are measured, and what error is allowed.

cdef extern from * nogil:
    # The least size of an entry, relative to the largest in its group and to the game's own scale.
    const double GROUP_FLOOR "0.1"
    const double NATURAL_FLOOR "1e-3"


# A point holds the leaders' decisions, then their other controls, then multipliers. A group is a
# run of entries that share a unit.
cdef struct Space:
    int size, decisions, controls, groups
    const int32_t* starts  # Of the groups, and then the size.
    Given lower, upper
    Given natural  # How far each entry's group moves before the map changes by its own size.
    const int32_t* owners  # The leader of whose cost an entry's map is the gradient; or -1.
    int leaders


cdef struct Tolerance:
    double rtol
    double atol  # NaN if the game's own scale stands in for it.
    double least_size
    # If given, an error of `sharpness` times the distance from this point is allowed too.
    Given beside
    double sharpness


cdef inline double group_largest(const Space* s, int group, Given values) noexcept nogil:
    cdef double largest = 0
    cdef int i
    for i in range(s.starts[group], s.starts[group + 1]):
        largest = larger(largest, fabs(values[i]))
    return largest


cdef void space_largest(const Space* s, Given values, Vector out) noexcept nogil:
    """For each entry, the largest magnitude in its group. `out` may be `values`."""
    cdef int g
    for g in range(s.groups):
        vector_fill(out + s.starts[g], group_largest(s, g, values), s.starts[g + 1] - s.starts[g])


cdef inline double entry_size(double value, double largest, double natural) noexcept nogil:
    return max(fabs(value), GROUP_FLOOR * largest, NATURAL_FLOOR * natural)


cdef void space_own_sizes(const Space* s, Given point, Vector out) noexcept nogil:
    """The size of each entry. Unlike its unit, it is continuous at zero."""
    cdef int i
    space_largest(s, point, out)
    for i in range(s.size):
        out[i] = entry_size(point[i], out[i], s.natural[i])


cdef void space_units(const Space* s, Given point, Vector out) noexcept nogil:
    """What counts as a step of length one near `point`."""
    cdef int i
    space_largest(s, point, out)
    for i in range(s.size):
        out[i] = entry_size(point[i], out[i], s.natural[i]) if out[i] > 0 else s.natural[i]


cdef void space_room(const Space* s, Given point, Vector out) noexcept nogil:
    """The size of each entry's group, or the game's own scale if that is larger."""
    cdef int i
    space_largest(s, point, out)
    for i in range(s.size):
        out[i] = larger(out[i], s.natural[i])


cdef inline void space_clip(const Space* s, Vector point) noexcept nogil:
    cdef int i
    for i in range(s.size):
        point[i] = clip(point[i], s.lower[i], s.upper[i])


cdef inline double group_size(const Space* s, int group, Given point) noexcept nogil:
    cdef double largest = group_largest(s, group, point), natural = s.natural[s.starts[group]]
    return max(largest, NATURAL_FLOOR * natural) if largest > 0 else natural


cdef double scaled_norm(const Space* s, Given point, Given error, bint is_whole) noexcept nogil:
    """The largest error of a decision, or of any entry if `is_whole`, relative to its group."""
    cdef double norm = 0
    cdef int g
    for g in range(s.groups):
        if is_whole or s.starts[g] < s.decisions:
            norm = larger(norm, group_largest(s, g, error) / group_size(s, g, point))
    return norm


cdef void allowed_errors(
    const Space* s, const Tolerance* t, Given point, Given error, Vector out
) noexcept nogil:
    cdef double distance = 0, size, natural, allowed
    cdef int g, i
    if t.beside != NULL:
        for i in range(s.size):
            out[i] = point[i] - t.beside[i]
        distance = scaled_norm(s, point, out, False)
    for g in range(s.groups):
        size, natural = group_largest(s, g, point), s.natural[s.starts[g]]
        if not isnan(t.atol):
            allowed = t.atol + t.rtol * max(size, t.least_size)
        else:
            # Only a variable that cannot be told from zero is judged by the game's scale.
            natural *= size <= 3 * group_largest(s, g, error) + FINEST * natural
            allowed = t.rtol * (size + natural)
        allowed = larger(allowed, t.sharpness * distance * group_size(s, g, point))
        vector_fill(out + s.starts[g], allowed, s.starts[g + 1] - s.starts[g])


cdef double natural_residual(const Space* s, Given point, Given value) noexcept nogil:
    cdef double total = 0, entry
    cdef int i
    for i in range(s.size):
        entry = clip(value[i], point[i] - s.upper[i], point[i] - s.lower[i])
        total += entry * entry
    return sqrt(total)
