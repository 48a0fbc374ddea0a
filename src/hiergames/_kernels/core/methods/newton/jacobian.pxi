# The Jacobian of the leaders' map, and the steps that are taken with it. The matrix is kept as the
# complementarity solver takes it: sparse, with an extra row and column for each wide sum.

cdef extern from * nogil:
    # Proximal weights, relative to each row's size, that still count as a plain Newton step.
    const double SLIGHTEST_WEIGHT "1e-10"
    const double SLIGHT_WEIGHT "1e-7"
    const double LARGEST_SLIGHT_WEIGHT "1e-4"


cdef enum:
    SIDE_REPLICATES = 2  # On each side of a point, so that the slopes have an error.
    MOVED_DOUBLES = 262144  # Room for the points that are evaluated in one call.


# Which differences are taken, and which cells of the matrix each adds to. Inputs of one colour are
# moved together. It is built by _compiler/backend/jacobian_layout.py.
cdef struct JacobianLayout:
    int size, sums, terms, colours
    const int32_t* row_start
    const int32_t* column
    const int32_t* diagonal  # The cell of each row's own entry.
    const int32_t* colour
    const int32_t* part_start  # By colour.
    const int32_t* parts  # Rows of three: an output, an input, a cell.
    Given factors  # By part.
    # The magnitudes of the weights with which each sum takes its terms, as sparse rows.
    const int32_t* weight_start
    const int32_t* weight_term
    Given weights


cdef struct Jacobian:
    JacobianLayout layout
    size_t order, cells, outputs
    Mcp solver
    Vector measurements  # A row of cells for each side and replicate; those of one side first.
    int replicates
    Vector values  # Their mean.
    Vector point, lengths  # Where, and over what differences.
    # How far apart the kinks of single scenarios lie. Over less, these slopes mean nothing.
    Vector kink_spacing
    # Whether, of several steps that solve the linearised game, one on the present face is taken.
    bint keeps_face
    Vector shifted, lifted, metric, below, above, face, product
    # For slopes.pxi, which moves `batch` colours at once.
    int batch
    Vector origin, moves, base, centre, points, found
    int32_t* pending


cdef int jacobian_setup(Jacobian* j, Arena* arena, const JacobianLayout* layout) noexcept nogil:
    cdef size_t n = layout.size, order = n + layout.sums
    memset(j, 0, sizeof(Jacobian))
    j.layout, j.order = layout[0], order
    j.cells, j.outputs = layout.row_start[order], order + layout.terms
    j.batch = <int>clip(<double>MOVED_DOUBLES / j.outputs, 1, layout.colours)
    j.measurements = take_doubles(arena, 2 * SIDE_REPLICATES * j.cells)
    j.values, j.shifted = take_doubles(arena, j.cells), take_doubles(arena, j.cells)
    j.point, j.lengths = take_doubles(arena, n), take_doubles(arena, n)
    j.kink_spacing, j.metric = take_doubles(arena, n), take_doubles(arena, n)
    j.below, j.above = take_doubles(arena, n), take_doubles(arena, n)
    j.face, j.product = take_doubles(arena, 2 * n), take_doubles(arena, n)
    j.lifted, j.origin = take_doubles(arena, order), take_doubles(arena, order)
    j.moves, j.centre = take_doubles(arena, order), take_doubles(arena, j.outputs)
    j.base = take_doubles(arena, SIDE_REPLICATES * j.outputs)
    j.points = take_doubles(arena, j.batch * order)
    j.found = take_doubles(arena, j.batch * SIDE_REPLICATES * j.outputs)
    j.pending = take_ints(arena, layout.colours)
    if arena.failed:
        return NO_MEMORY
    return mcp_setup(&j.solver, arena, layout.size, layout.sums, layout.row_start, layout.column)


cdef void jacobian_average(Jacobian* j, int first, int count, int stride) noexcept nogil:
    """Take `values` from some of the measurements."""
    cdef size_t c
    for c in range(j.cells):
        j.values[c] = column_mean(j.measurements + first * j.cells + c, count, stride * j.cells)


cdef inline void jacobian_take_all(Jacobian* j) noexcept nogil:
    jacobian_average(j, 0, 2 * j.replicates, 1)


cdef bint jacobian_take_half(Jacobian* j, int half) noexcept nogil:
    """From one side alone, or from half of the draws alone; false if there is no such half."""
    if half < 2:
        jacobian_average(j, half * j.replicates, j.replicates, 1)
    elif half < 4 and j.replicates > 1:
        jacobian_average(j, half - 2, 2, j.replicates)
    else:
        return False
    return True


cdef inline double jacobian_diagonal(const Jacobian* j, int i) noexcept nogil:
    """Without the effect that goes through wide sums."""
    return j.values[j.layout.diagonal[i]]


cdef inline double jacobian_row_times(const Jacobian* j, int row, bint magnitudes) noexcept nogil:
    cdef double total = 0
    cdef int c
    for c in range(j.layout.row_start[row], j.layout.row_start[row + 1]):
        total += (fabs(j.values[c]) if magnitudes else j.values[c]) * j.lifted[j.layout.column[c]]
    return total


cdef void jacobian_times(Jacobian* j, Given vector, bint magnitudes, Vector out) noexcept nogil:
    cdef int n = j.layout.size, row
    vector_copy(j.lifted, vector, n)
    # A sum feeds only later sums.
    for row in range(n, n + j.layout.sums):
        j.lifted[row] = 0
        j.lifted[row] = jacobian_row_times(j, row, magnitudes)
    for row in range(n):
        out[row] = jacobian_row_times(j, row, magnitudes)


cdef void jacobian_metric(Jacobian* j, Given units, Given value, Vector out) noexcept nogil:
    """A curvature for each entry that would balance its row over one unit."""
    cdef double force
    cdef int i
    jacobian_times(j, units, True, out)
    for i in range(j.layout.size):
        force = out[i] + fabs(value[i])
        out[i] = (force if force > 0 else 1) / units[i]


cdef bint jacobian_solve_rows(
    Jacobian* j, Given fields, int rows, Given lower, Given upper, Vector steps
) noexcept nogil:
    cdef size_t n = j.layout.size
    cdef int r
    mcp_forget(&j.solver)
    for r in range(rows):
        if mcp_solve_affine(
                &j.solver, j.shifted, r > 0, fields + r * n, lower, upper, 0, steps + r * n, NULL):
            return False
    return True


cdef bint jacobian_steps_on_face(Jacobian* j, Given fields, int rows, Vector steps) noexcept nogil:
    cdef int n = j.layout.size, i
    cdef Vector lower = j.face, upper = j.face + n
    cdef double push
    for i in range(n):
        lower[i], upper[i] = -INFINITY, INFINITY
        # A projection leaves an entry a rounding away from its bound.
        if fields[i] >= 0 and -j.below[i] <= j.lengths[i]:
            lower[i] = upper[i] = j.below[i]
        elif fields[i] < 0 and j.above[i] <= j.lengths[i]:
            lower[i] = upper[i] = j.above[i]
    if not jacobian_solve_rows(j, fields, rows, lower, upper, steps):
        return False
    jacobian_times(j, steps, False, j.product)
    for i in range(n):
        if not j.below[i] <= steps[i] <= j.above[i]:
            return False
        push = (fields[i] + j.product[i]) * (1 if fields[i] >= 0 else -1)
        if lower[i] == upper[i] and j.below[i] < j.above[i] and push < 0:
            return False
    return True


cdef bint jacobian_steps(
    Jacobian* j, const Space* space, Given point, Given fields, int rows, Given shift, Vector steps
) noexcept nogil:
    """For each row g, the step d within the box to which g + (J + diag(shift)) d is complementary.
    """
    cdef int i
    vector_copy(j.shifted, j.values, j.cells)
    for i in range(space.size):
        j.shifted[j.layout.diagonal[i]] += shift[i]
        j.below[i], j.above[i] = space.lower[i] - point[i], space.upper[i] - point[i]
    if j.keeps_face and jacobian_steps_on_face(j, fields, rows, steps):
        return True
    return jacobian_solve_rows(j, fields, rows, j.below, j.above, steps)


cdef bint jacobian_full_steps(
    Jacobian* j, const Space* space, Given point, Given fields, int rows, Vector steps
) noexcept nogil:
    """The Newton step for each row of `fields`."""
    cdef double weight
    cdef int i
    for weight in (SLIGHTEST_WEIGHT, SLIGHT_WEIGHT, LARGEST_SLIGHT_WEIGHT):
        space_units(space, point, j.product)
        jacobian_metric(j, j.product, fields, j.metric)
        for i in range(space.size):
            j.metric[i] *= weight
        if jacobian_steps(j, space, point, fields, rows, j.metric, steps):
            return True
    return False
