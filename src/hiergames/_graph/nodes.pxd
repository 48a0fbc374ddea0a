from libc.stdint cimport int32_t, uint32_t

from hiergames._graph.buffers cimport Term, Terms


# Operations are numbered as a process first meets them. These come first.
cdef enum:
    IS_CONSTANT, IS_LINEAR, IS_MULTIPLY, IS_CHAIN, IS_DIVIDE, IS_POWER

# As a mask: every node, even one that depends on nothing.
cdef enum:
    EVERYTHING = -1


# Its arguments are `count` edges from `first`, which for a sum also hold the weights. `value` is
# a constant's, a sum's offset, or any other node's data as `NodeStore.encode` gives it.
cdef struct Node:
    int32_t first, count, op, depends
    double value


cdef struct Slot:
    uint32_t digest
    int32_t node


cdef int code_of(op) except -1
cdef object operation_of(int code)


cdef class NodeStore:
    # Adding a node moves these arrays, and so may any call into Python: keep no pointer to them.
    cdef Node* nodes
    cdef Terms edges
    cdef int size, _room
    cdef Slot* _slots
    cdef uint32_t _mask
    cdef list _objects
    cdef dict _object_numbers, _wide_args, _wide_data
    cdef readonly dict infinities

    cdef Node at(self, int node) except *
    cdef int intern(self, int op, const Term* args, int count, double value) except -1
    cdef double encode(self, data) except? -1
    cdef object decode(self, double value)
    cdef tuple args_of(self, int node)
    cdef object data_of(self, int node)
    cdef Terms below(self, roots, int mask, dict known, enter)
    cdef int _spread(self, uint32_t slots) except -1
