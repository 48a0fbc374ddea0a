# hg_region: collects pieces in the format of core/projection/projection.pxi, and sets them up
# when first used.

from libc.stdlib cimport realloc


cdef struct Growing:
    char* data
    size_t used, room


cdef struct RegionHandle "hg_region":
    Growing layout, numbers
    Arena arena  # Of `core`, released when a piece is added.
    Region core
    bint is_ready
    int size
    char* is_taken


cdef bint growing_reserve(Growing* list, size_t extra) noexcept nogil:
    cdef size_t room = max(list.used + extra, 2 * list.room)
    cdef char* data
    if list.used + extra > list.room:
        data = <char*>realloc(list.data, room)
        if data == NULL:
            return False
        list.data, list.room = data, room
    return True


cdef inline void growing_append(Growing* list, const void* data, size_t size) noexcept nogil:
    memcpy(list.data + list.used, data, size)
    list.used += size


cdef public int hg_region_new(
    RegionHandle** region, int size, const double* lower, const double* upper
) noexcept nogil:
    cdef RegionHandle* r
    cdef double* bounds
    cdef int j
    if region == NULL:
        return HG_BAD_ARGUMENT
    region[0] = NULL
    if size < 1:
        return HG_BAD_ARGUMENT
    r = <RegionHandle*>calloc(1, sizeof(RegionHandle))
    if r == NULL:
        return NO_MEMORY
    r.size, r.is_taken = size, <char*>calloc(size, 1)
    if not (r.is_taken != NULL and growing_reserve(&r.layout, 8)
            and growing_reserve(&r.numbers, 16 * <size_t>size)):
        hg_region_free(r)
        return NO_MEMORY
    r.layout.used, r.numbers.used = 8, 16 * <size_t>size
    (<int32_t*>r.layout.data)[0], (<int32_t*>r.layout.data)[1] = size, 0
    bounds = <double*>r.numbers.data
    for j in range(size):
        bounds[j] = -INFINITY if lower == NULL else lower[j]
        bounds[<size_t>size + j] = INFINITY if upper == NULL else upper[j]
    region[0] = r
    return OK


cdef public void hg_region_free(RegionHandle* region) noexcept nogil:
    if region != NULL:
        arena_release(&region.arena)
        free(region.layout.data)
        free(region.numbers.data)
        free(region.is_taken)
        free(region)


cdef int region_handle_add(
    RegionHandle* r, int kind, int count, const int* coordinates, int rows, int equalities,
    const double* matrix, const double* limits
) noexcept nogil:
    """A piece that is refused leaves the region as it was."""
    cdef int32_t head[4]
    cdef int j, claimed = 0
    if r == NULL or coordinates == NULL or matrix == NULL or limits == NULL:
        return HG_BAD_ARGUMENT
    if not (1 <= count <= r.size and 1 <= rows and 0 <= equalities <= rows):
        return HG_BAD_ARGUMENT
    if rows > REGION_MOST_NUMBERS // count or not (
            growing_reserve(&r.layout, 4 * (4 + <size_t>count))
            and growing_reserve(&r.numbers, 8 * <size_t>rows * (count + 1))):
        return NO_MEMORY
    while claimed < count:
        j = coordinates[claimed]
        if not 0 <= j < r.size or r.is_taken[j]:
            for j in range(claimed):
                r.is_taken[coordinates[j]] = False
            return HG_BAD_ARGUMENT
        r.is_taken[j] = True
        claimed += 1
    head[0], head[1], head[2], head[3] = kind, count, rows, equalities
    growing_append(&r.layout, head, sizeof(head))
    growing_append(&r.layout, coordinates, 4 * <size_t>count)
    for j in range(rows):
        growing_append(&r.numbers, matrix + <size_t>j * count, 8 * <size_t>count)
        growing_append(&r.numbers, limits + j, 8)
    (<int32_t*>r.layout.data)[1] += 1
    r.is_ready = False
    return OK


cdef public int hg_region_add_polyhedron(
    RegionHandle* region, int count, const int* coordinates, int rows, int equalities,
    const double* matrix, const double* limits
) noexcept nogil:
    return region_handle_add(
        region, REGION_POLYHEDRON, count, coordinates, rows, equalities, matrix, limits)


cdef public int hg_region_add_ball(
    RegionHandle* region, int count, const int* coordinates, const double* centre, double radius
) noexcept nogil:
    cdef double square = radius * radius
    if not radius >= 0:
        return HG_BAD_ARGUMENT
    return region_handle_add(region, REGION_BALL, count, coordinates, 1, 0, centre, &square)


cdef int region_handle_prepare(RegionHandle* r) noexcept nogil:
    cdef int status
    if not r.is_ready:
        arena_release(&r.arena)
        r.arena.failed = False
        status = region_setup(&r.core, &r.arena, <int32_t*>r.layout.data, r.layout.used // 4)
        if status != OK:
            return status
        region_load(&r.core, <double*>r.numbers.data)
        r.is_ready = True
    return r.core.status


cdef public int hg_region_project(RegionHandle* region, double* x) noexcept nogil:
    if region == NULL or x == NULL:
        return HG_BAD_ARGUMENT
    if not all_finite(x, region.size):
        return NOT_FINITE
    cdef int status = region_handle_prepare(region)
    return region_project(&region.core, x) if status == OK else status
