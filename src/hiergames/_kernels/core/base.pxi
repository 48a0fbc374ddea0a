# What every part of the core shares: status codes and set-up memory.

from libc.math cimport INFINITY, NAN, fabs, isfinite, isnan, sqrt
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memset


# C's own is undefined on a null pointer, which is what an empty array has.
cdef extern from * nogil:
    """
    #include <string.h>
    static inline void hg_memcpy(void *to, const void *from, size_t size) {
        if (size) memcpy(to, from, size);
    }
    """
    void memcpy "hg_memcpy"(void* to, const void* source, size_t size) noexcept


# Mirrored by `Status` in _kernels/status.py.
cdef enum:
    OK = 0
    NO_MEMORY = 1
    NOT_FINITE = 2
    NO_SOLUTION = 3  # Shown to be infeasible or unbounded.
    NOT_SOLVED = 4  # The solver gave up.
    NOT_MONOTONE = 5
    SINGULAR = 6
    EMPTY_SET = 7
    CALLBACK_FAILED = 8
    INTERRUPTED = 9


# Everything one handle allocated while it was set up, as a list whose links head the blocks.
cdef struct Arena:
    void* last
    bint failed


cdef void* arena_take(Arena* arena, size_t count, size_t size) noexcept nogil:
    """Zeroed memory on a cache line of its own; NULL, and `arena.failed`, if there is none."""
    cdef char* block = NULL
    if size == 0 or count <= (<size_t>-1 - 192) // size:
        block = <char*>calloc(count * size + 192, 1)
    if block == NULL:
        arena.failed = True
        return NULL
    (<void**>block)[0] = arena.last
    arena.last = block
    return block + 128 - <size_t>block % 64


cdef inline double* take_doubles(Arena* arena, size_t count) noexcept nogil:
    return <double*>arena_take(arena, count, sizeof(double))


cdef inline int32_t* take_ints(Arena* arena, size_t count) noexcept nogil:
    return <int32_t*>arena_take(arena, count, sizeof(int32_t))


cdef void arena_release(Arena* arena) noexcept nogil:
    cdef void* block
    while arena.last != NULL:
        block = arena.last
        arena.last = (<void**>block)[0]
        free(block)


cdef inline double clip(double value, double lower, double upper) noexcept nogil:
    """The nearest point of [lower, upper]. A NaN stays a NaN."""
    value = lower if value < lower else value
    return upper if value > upper else value
