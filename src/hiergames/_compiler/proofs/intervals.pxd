from hiergames._graph.buffers cimport NodeTable, Terms
from hiergames._graph.graph cimport Graph


cdef struct Interval:
    double low, high

ctypedef double (*Function)(double) noexcept nogil


cdef Interval plus(Interval a, Interval b) noexcept
cdef Interval scaled(Interval a, double factor) noexcept
cdef Interval times(Interval a, Interval b) noexcept
cdef Interval squared(Interval a) noexcept
cdef Interval positive_part(Interval a) noexcept
cdef Interval power(Interval a, double exponent) noexcept
cdef Interval image(Function function, Interval a) noexcept
cdef Interval sine(Interval a) noexcept
cdef Interval cosine(Interval a) noexcept
cdef double logistic(double x) noexcept nogil


cdef class Ranges:
    cdef Graph _g
    cdef NodeTable _lows  # In the weights.
    cdef Terms _highs
    cdef Interval of(self, int node) except *
    cdef Interval _from_arguments(self, int number) except *
