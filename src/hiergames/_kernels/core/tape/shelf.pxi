# Keeps the factors that solved a block of lanes until its derivatives are due.
#
# They only speed up a refinement against each lane's own matrix, so any may be missing.

cdef enum:
    SHELF_DOUBLES_PER_LOCAL = 4  # Factors take about half of that on road networks.
    SHELF_DOUBLES = 2000000  # Beyond a last-level cache, copies gain little.


cdef void shelf_clear(Worker* w, int block) noexcept nogil:
    cdef int lane
    w.shelf.block, w.shelf.used = block, 0
    for lane in range(w.program.header.lanes):
        w.shelf.by_lane[lane].rank = 0


cdef inline void* shelf_copy(Shelf* shelf, const void* source, size_t size) noexcept nogil:
    cdef double* place = shelf.memory + shelf.used
    memcpy(place, source, size)
    shelf.used += (size + 7) // 8
    return place


cdef void shelf_put(Shelf* shelf, int lane, const hg_factors* f) noexcept nogil:
    cdef size_t rank = f.rank, below = f.lower_start[rank], above = f.upper_start[rank]
    cdef hg_factors* copy = shelf.by_lane + lane
    if shelf.block < 0 or shelf.used + 3 * rank + 2 * (below + above) + 8 > shelf.room:
        return
    copy.rank = f.rank
    copy.row = <int32_t*>shelf_copy(shelf, f.row, 4 * rank)
    copy.column = <int32_t*>shelf_copy(shelf, f.column, 4 * rank)
    copy.lower_start = <int32_t*>shelf_copy(shelf, f.lower_start, 4 * rank + 4)
    copy.upper_start = <int32_t*>shelf_copy(shelf, f.upper_start, 4 * rank + 4)
    copy.lower_index = <int32_t*>shelf_copy(shelf, f.lower_index, 4 * below)
    copy.upper_index = <int32_t*>shelf_copy(shelf, f.upper_index, 4 * above)
    copy.reciprocal = <double*>shelf_copy(shelf, f.reciprocal, 8 * rank)
    copy.lower = <double*>shelf_copy(shelf, f.lower, 8 * below)
    copy.upper = <double*>shelf_copy(shelf, f.upper, 8 * above)


cdef const hg_factors* shelf_find(const Shelf* shelf, int block, int begin, int end) noexcept nogil:
    """Those of the last of these lanes that has any; or NULL."""
    cdef int lane
    for lane in range(end - 1, begin - 1 if shelf.block == block else end, -1):
        if shelf.by_lane[lane].rank:
            return shelf.by_lane + lane
    return NULL
