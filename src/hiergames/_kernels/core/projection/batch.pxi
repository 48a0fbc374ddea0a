# Projection of many points. Pieces with one row take them in lanes, as batch.h describes, and
# leave the hard cases to projection.pxi, which this needs.

cdef extern from "projection/batch.h" nogil:
    enum:
        BATCH_WIDEST "HG_BATCH_WIDEST"
    ctypedef struct BatchPiece "hg_batch_piece":
        int size, is_ball, is_equality
        const int32_t* coordinates
        const double* lower
        const double* upper
        const double* row
        double limit, rounding, accepted
    ctypedef struct BatchKernel "hg_batch_kernel":
        int width
        unsigned (*project)(const BatchPiece*, double*, size_t, int, double*) noexcept nogil
    BatchKernel batch_kernel "hg_batch_kernel_here" () noexcept nogil


cdef struct RegionBatch:
    Region* region
    BatchKernel kernel
    double* work
    bint is_covered  # Whether every coordinate belongs to a piece.


cdef void region_batch_setup(RegionBatch* b, Arena* arena, Region* region) noexcept nogil:
    cdef int p, largest = 0, covered = 0
    for p in range(region.piece_count):
        largest, covered = max(largest, region.pieces[p].size), covered + region.pieces[p].size
    b.region, b.kernel, b.is_covered = region, batch_kernel(), covered == region.n
    b.work = take_doubles(arena, <size_t>largest * BATCH_WIDEST)


cdef int region_batch_piece(
    RegionBatch* b, int piece, double* points, int64_t count
) noexcept nogil:
    """As `region_project_piece`, for `count` points in a row."""
    cdef Region* r = b.region
    cdef const RegionPiece* p = r.pieces + piece
    cdef BatchPiece lanes = BatchPiece(
        p.size, p.kind == REGION_BALL, p.equalities, p.coordinates, p.lower, p.upper, p.matrix,
        p.limit[0], REGION_ROUNDING, REGION_ACCEPTED)
    cdef int64_t first = 0
    cdef unsigned left = 0xFFFFFFFFU
    cdef int lane, width, status = r.status
    while first < count and status == OK:
        width = <int>min(<int64_t>b.kernel.width, count - first)
        # A lone point gets the bits that a chain would give it.
        if p.rows == 1 and count > 1:
            left = b.kernel.project(&lanes, points + first * r.n, r.n, width, b.work)
        for lane in range(width):
            if left >> lane & 1 and status == OK:
                status = region_project_piece(r, piece, points + (first + lane) * r.n)
        first += width
    return status


cdef int region_batch_project(RegionBatch* b, double* points, int64_t count) noexcept nogil:
    """As `region_project`, for `count` points in a row; but a NaN anywhere is reported."""
    cdef Region* r = b.region
    cdef double* x = points
    cdef int j, status = r.status
    for _ in range(0 if b.is_covered or status != OK else count):
        for j in range(r.n):
            x[j] = clip(x[j], r.loose_lower[j], r.loose_upper[j])
            status = status if isfinite(x[j]) else NOT_FINITE
        x += r.n
    for j in range(r.piece_count):
        status = status or region_batch_piece(b, j, points, count)
    return status
