from libc.stdint cimport int32_t, uint32_t


# The one record that passes over the graph collect. Each says what its tags and weights mean.
cdef struct Term:
    int32_t node, tag
    double weight


cdef void* resized(void* block, size_t count, size_t item_size) except NULL


cdef class Terms:
    # Growing moves `items`, so a pointer into it must not be kept across a push.
    cdef Term* items
    cdef int size, _room
    cdef int reserve(self, Py_ssize_t size) except -1
    cdef int push(self, int node, int tag=*, double weight=*) except -1
    cdef int extend(self, const Term* items, int count) except -1
    cdef int sort(self) except -1
    cdef list nodes(self)


cdef class NodeTable(Terms):
    cdef int32_t* _slots
    cdef uint32_t _mask, _slot_room
    cdef int find(self, int node) noexcept
    cdef int place(self, int node) except -1
    cdef void clear(self) noexcept
    cdef uint32_t _slot_of(self, int node) noexcept
    cdef int _spread(self, uint32_t slots) except -1


cdef class TermLists:
    cdef NodeTable keys
    cdef Terms _terms, _ends
    cdef int add(self, int key, int node, double weight) except -1
    cdef int gather(self, int position, Terms out) except -1
    cdef void clear(self) noexcept
