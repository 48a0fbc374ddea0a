# Euclidean projection on a region: a box, cut down by pieces on disjoint lists of coordinates.
# Needs base.pxi. A region holds workspace, so each thread needs its own; no result depends on
# earlier calls.
#
# layout:  n, the number of pieces, then for each piece its kind, size, rows, equalities and
#          `size` coordinates.
# numbers: n lower bounds, n upper bounds, then `rows * (size + 1)` for each piece. A row of a
#          polyhedron is (a, b) for a.x <= b, or a.x = b in the first `equalities` rows. The one
#          row of a ball is its centre and its squared radius.

include "types.pxi"
include "scalar.pxi"
include "polyhedron.pxi"


cdef int region_setup(
    Region* r, Arena* arena, const int32_t* layout, int64_t layout_length
) noexcept nogil:
    """Check and copy the layout. NOT_SOLVED means that it is malformed."""
    cdef int64_t at = 2, largest = 0, most_rows = 0, most_basis = 0, rank
    cdef RegionPiece* piece
    cdef int p, j
    memset(r, 0, sizeof(Region))
    r.status = NOT_SOLVED
    if layout_length < 2 or layout[0] < 0 or not 0 <= layout[1] <= (layout_length - 2) // 5:
        return NOT_SOLVED
    cdef int32_t* own = take_ints(arena, layout_length)
    cdef int32_t* taken = take_ints(arena, layout[0])
    r.pieces = <RegionPiece*>arena_take(arena, layout[1], sizeof(RegionPiece))
    if arena.failed:
        return NO_MEMORY
    memcpy(own, layout, layout_length * sizeof(int32_t))
    r.number_count = 2 * <int64_t>layout[0]
    for p in range(layout[1]):
        if layout_length - at < 4:
            return NOT_SOLVED
        piece = r.pieces + p
        piece.kind, piece.size = own[at], own[at + 1]
        piece.rows, piece.equalities = own[at + 2], own[at + 3]
        at += 4
        if not (
            1 <= piece.size <= layout_length - at
            and 0 <= piece.equalities <= piece.rows
            and 1 <= piece.rows <= REGION_MOST_NUMBERS // piece.size
            and (
                piece.kind == REGION_POLYHEDRON
                or (piece.kind == REGION_BALL and piece.rows == 1 and piece.equalities == 0)
            )
        ):
            return NOT_SOLVED
        piece.coordinates = own + at
        at += piece.size
        for j in range(piece.size):
            if not 0 <= piece.coordinates[j] < layout[0] or taken[piece.coordinates[j]]:
                return NOT_SOLVED
            taken[piece.coordinates[j]] = True
        r.number_count += piece.rows * (<int64_t>piece.size + 1)
        piece.lower = take_doubles(arena, piece.size)
        piece.upper = take_doubles(arena, piece.size)
        piece.matrix = take_doubles(arena, piece.rows * piece.size)
        piece.limit = take_doubles(arena, piece.rows)
        rank = min(piece.rows, piece.size)
        largest, most_rows = max(largest, piece.size), max(most_rows, piece.rows)
        most_basis = max(most_basis, rank * piece.size)
    if at != layout_length:
        return NOT_SOLVED
    r.lower, r.upper = take_doubles(arena, layout[0]), take_doubles(arena, layout[0])
    r.loose_lower, r.loose_upper = take_doubles(arena, layout[0]), take_doubles(arena, layout[0])
    region_take_work(&r.work, arena, largest, most_rows, most_basis)
    if arena.failed:
        return NO_MEMORY
    r.n, r.piece_count = layout[0], layout[1]
    return OK


cdef inline int64_t region_number_count(const Region* r) noexcept nogil:
    return r.number_count


cdef int region_load(Region* r, const double* numbers) noexcept nogil:
    """Copy the numbers. After NOT_FINITE or EMPTY_SET, every projection returns the same."""
    cdef double lower, upper
    cdef int p, j
    r.status = OK
    for j in range(r.n):
        lower, upper = numbers[j], numbers[<int64_t>r.n + j]
        if isnan(lower) or isnan(upper):
            r.status = NOT_FINITE
        elif lower == INFINITY or upper == -INFINITY:
            r.status = EMPTY_SET
        elif lower > upper:
            if lower - upper > REGION_ROUNDING * fabs(lower):
                r.status = EMPTY_SET
            lower = upper
        r.lower[j] = r.loose_lower[j] = lower
        r.upper[j] = r.loose_upper[j] = upper
    numbers += 2 * <int64_t>r.n
    for p in range(r.piece_count):
        if r.status != OK:
            break
        r.status = region_load_piece(r, r.pieces + p, numbers)
        numbers += r.pieces[p].rows * (<int64_t>r.pieces[p].size + 1)
    return r.status


cdef int region_load_piece(Region* r, RegionPiece* piece, const double* numbers) noexcept nogil:
    cdef int i, j, size = piece.size
    cdef double largest, length
    cdef double* row
    for j in range(size):
        i = piece.coordinates[j]
        piece.lower[j], piece.upper[j] = r.lower[i], r.upper[i]
        r.loose_lower[i], r.loose_upper[i] = -INFINITY, INFINITY
        r.work.given[j] = 0.0
    for i in range(piece.rows):
        row, largest, length = piece.matrix + i * size, 0.0, 0.0
        for j in range(size):
            row[j] = numbers[j]
            if not isfinite(row[j]):
                return NOT_FINITE
            largest = max(largest, fabs(row[j]))
        piece.limit[i] = numbers[size]
        numbers += size + 1
        if isnan(piece.limit[i]):
            return NOT_FINITE
        if piece.kind == REGION_BALL:
            return EMPTY_SET if region_ball_is_empty(piece, &r.work) else OK
        if largest > 0.0:
            for j in range(size):
                length += (row[j] / largest) * (row[j] / largest)
            length = largest * sqrt(length)
            for j in range(size):
                row[j] /= length
            piece.limit[i] /= length
        if piece.limit[i] == -INFINITY or (piece.limit[i] == INFINITY and i < piece.equalities):
            return EMPTY_SET
    if piece.rows == 1:
        return EMPTY_SET if region_cut_is_empty(piece) else OK
    return EMPTY_SET if region_polyhedron(piece, &r.work) == EMPTY_SET else OK


cdef inline int region_project(Region* r, double* x) noexcept nogil:
    """Move x to the nearest point. Outside the pieces a NaN stays a NaN and is not reported."""
    cdef const double* lower = r.loose_lower
    cdef const double* upper = r.loose_upper
    cdef int j, n = r.n, status = r.status
    if status != OK:
        return status
    for j in range(n):
        x[j] = clip(x[j], lower[j], upper[j])
    for j in range(r.piece_count):
        status = region_project_piece(r, j, x)
        if status != OK:
            break
    return status


cdef int region_project_piece(Region* r, int piece, double* x) noexcept nogil:
    """Project one piece's coordinates of the whole vector x, on the piece and their bounds."""
    cdef int j, status
    if r.status != OK:
        return r.status
    if not 0 <= piece < r.piece_count:
        return NOT_SOLVED
    cdef const RegionPiece* p = r.pieces + piece
    for j in range(p.size):
        r.work.given[j] = x[p.coordinates[j]]
        if not isfinite(r.work.given[j]):
            return NOT_FINITE
    if p.kind == REGION_BALL:
        status = region_ball(p, &r.work)
    elif p.rows == 1:
        status = region_cut(p, &r.work)
    else:
        status = region_polyhedron(p, &r.work)
    if status == OK:
        for j in range(p.size):
            x[p.coordinates[j]] = r.work.x[j]
    return status
