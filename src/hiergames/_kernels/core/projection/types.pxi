# The data and workspace of a region; see projection.pxi.

cdef extern from *:
    """
    #define REGION_ROUNDING 4e-15
    #define REGION_ACCEPTED 1e-10
    """
    # Both are relative to the sum of the absolute terms of a constraint.
    const double REGION_ROUNDING  # A violation this small is not worth a step.
    const double REGION_ACCEPTED  # The most that an answer may have.


cdef enum:
    REGION_POLYHEDRON = 0
    REGION_BALL = 1
    REGION_MOST_NUMBERS = 100000000  # In one piece, so that an int indexes them.


cdef struct RegionPiece:
    int kind
    int size
    int rows
    int equalities
    const int32_t* coordinates
    double* lower
    double* upper
    double* matrix  # Rows of length one or zero; or a ball's centre.
    double* limit  # Right-hand sides; or a ball's squared radius.


# Shared by the pieces of a region, and indexed by position within the piece.
cdef struct RegionWork:
    double* given
    double* x

    # The terms clip(start + t * rate, least, most) of `region_root`.
    double* start
    double* rate
    double* least
    double* most
    double* breaks

    # The active set of `region_polyhedron`. Constraint c is row c, or the bound of coordinate
    # c - rows. Its outward normal is `side[c]` times the row or the unit vector.
    int32_t* side  # 0 if inactive.
    int32_t* excused  # The step at which a constraint was last found to be implied.
    double* multiplier
    double* share  # Its coefficient in the entering normal.
    int32_t* active  # The active rows.
    int count
    int factored  # How many of them `basis` and `triangle` are up to date for.
    double* basis  # Orthonormal rows that span the active rows on the free coordinates.
    double* triangle  # Packed by rows: active row i is the sum of triangle[i][k] * basis[k].
    double* normal
    double* direction
    double* small


cdef struct Region:
    int n
    int piece_count
    int status  # Of the latest load.
    int64_t number_count
    double* lower
    double* upper
    double* loose_lower  # The box, without the bounds that pieces take care of.
    double* loose_upper
    RegionPiece* pieces
    RegionWork work


cdef void region_take_work(
    RegionWork* w, Arena* arena, size_t size, size_t rows, size_t basis
) noexcept nogil:
    w.given, w.x = take_doubles(arena, size), take_doubles(arena, size)
    w.start, w.rate = take_doubles(arena, size), take_doubles(arena, size)
    w.least, w.most = take_doubles(arena, size), take_doubles(arena, size)
    w.breaks = take_doubles(arena, 2 * size)
    w.side, w.excused = take_ints(arena, rows + size), take_ints(arena, rows + size)
    w.multiplier, w.share = take_doubles(arena, rows + size), take_doubles(arena, rows + size)
    w.active, w.small = take_ints(arena, rows), take_doubles(arena, rows)
    w.basis, w.triangle = take_doubles(arena, basis), take_doubles(arena, basis)
    w.normal, w.direction = take_doubles(arena, size), take_doubles(arena, size)


cdef inline double region_excess(
    const RegionPiece* p, int row, const double* x, double* magnitude
) noexcept nogil:
    """a.x - b for one row, and in `magnitude` the sum of its absolute terms."""
    cdef const double* a = p.matrix + row * p.size
    cdef double total = -p.limit[row], absolute = fabs(total)
    cdef int j
    for j in range(p.size):
        total += a[j] * x[j]
        absolute += fabs(a[j] * x[j])
    magnitude[0] = absolute
    return total


cdef inline double region_reach(int size, const double* x) noexcept nogil:
    cdef double largest = 0.0
    cdef int j
    for j in range(size):
        largest = max(largest, fabs(x[j]))
    return largest
