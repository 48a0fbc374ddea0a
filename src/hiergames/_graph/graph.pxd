from hiergames._graph.buffers cimport Terms
from hiergames._graph.nodes cimport NodeStore


# The nodes that every graph begins with.
cdef enum:
    ZERO, ONE


cdef class Graph(NodeStore):
    cdef readonly int zero, one
    cdef Terms _scratch

    cpdef int constant(self, double value) except -1
    cpdef int scale(self, int a, double factor) except -1
    cpdef int divide(self, int a, int b) except -1
    cpdef int power(self, int base, int exponent) except -1
    cdef int product(self, int a, int b, int op) except -1
    cdef int add_up(self, Terms terms, double offset) except -1
    cdef int simplified(self, int op, Terms args, double value) except -1
    cdef int rebuilt(self, NodeStore source, int node, Terms args) except -1
    cdef int _folded(self, int op, Terms args, double value) except -1
    cdef Terms _pair(self, int a, int b, double weight)
    cdef double _unpack(self, int op, args, data) except? -1
