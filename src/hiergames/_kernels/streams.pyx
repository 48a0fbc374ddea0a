"""The core's random streams and transforms, on arrays."""

import numpy as np

include "core/base.pxi"
include "core/random.pxi"

cdef extern from "dispatch.h" nogil:
    int hg_simd_level() noexcept

ctypedef void (*TableFunction)(const double*, int64_t, int, const double*, double*) noexcept nogil


def derive_key(uint64_t key, uint64_t index):
    """A key unrelated to `key` and to those of other indices."""
    return mix_key(key, index)


def uniforms(
    uint64_t key, bint quasi, directions, Py_ssize_t dimensions, int64_t first, Py_ssize_t count
):
    """Samples `first` onward as rows. `directions` may be None if `quasi` is false."""
    cdef const uint32_t[:, ::1] numbers
    cdef Stream stream = Stream(key, quasi, NULL, 0, hg_simd_level())
    cdef Py_ssize_t dimension, done
    if quasi and len(directions):
        numbers = directions
        if numbers.shape[1] != 32:
            raise ValueError("Each dimension needs 32 direction numbers.")
        stream.directions, stream.sobol_dimensions = &numbers[0, 0], numbers.shape[0]
    result = np.empty((dimensions, count))
    cdef double[:, ::1] out = result
    with nogil:
        for dimension in range(dimensions):
            for done in range(0, count, 4096):
                draw_uniform(
                    &stream, dimension, <int64_t>(<uint64_t>first + done),
                    min(4096, count - done), &out[dimension, done],
                )
    return result.T


def normal_quantiles(u):
    """The inverse of the standard normal distribution function."""
    result = np.empty(np.shape(u))
    cdef const double[::1] source = np.asarray(u, dtype=np.float64).ravel()
    cdef double[::1] out = result.reshape(-1)
    cdef Py_ssize_t done, count = out.shape[0]
    cdef int simd = hg_simd_level()
    with nogil:
        for done in range(0, count, 4096):
            normal_quantile(simd, min(4096, count - done), &source[done], &out[done])
    return result


def table_quantiles(const double[::1] table, u):
    """A tabulated inverse distribution function."""
    return through_table(table_quantile, table, u)


def table_outcomes(const double[::1] table, u):
    """The number of the outcome on which each uniform falls."""
    return through_table(table_search, table, u)


cdef through_table(TableFunction function, const double[::1] table, u):
    if table.shape[0] == 0:
        raise ValueError("The table is empty.")
    result = np.array(u, dtype=np.float64, order="C")
    cdef double[::1] out = result.reshape(-1)
    cdef Py_ssize_t done, count = out.shape[0]
    with nogil:
        for done in range(0, count, 4096):
            function(&table[0], table.shape[0], min(4096, count - done), &out[done], &out[done])
    return result
