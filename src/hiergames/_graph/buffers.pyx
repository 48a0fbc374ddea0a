"""Typed lists and tables of nodes. They free themselves, so a pass may raise at any point."""

from cpython.mem cimport PyMem_Free, PyMem_Realloc
from libc.stdint cimport INT32_MAX
from libc.string cimport memcpy, memset

cdef enum:
    FIRST_ROOM = 16
    SHORT_SORT = 48  # Up to here, insertion beats a pass over 256 buckets.


cdef void* resized(void* block, size_t count, size_t item_size) except NULL:
    if count > INT32_MAX:
        raise MemoryError("The game's graph has outgrown 32-bit indices.")
    block = PyMem_Realloc(block, count * item_size)
    if block == NULL:
        raise MemoryError
    return block


cdef class Terms:
    """A list of terms."""

    def __cinit__(self):
        self.reserve(FIRST_ROOM)

    def __dealloc__(self):
        PyMem_Free(self.items)

    cdef int reserve(self, Py_ssize_t size) except -1:
        if size > self._room:
            size = max(size, <Py_ssize_t>self._room + self._room // 2)
            self.items = <Term*>resized(self.items, size, sizeof(Term))
            self._room = size
        return 0

    cdef int push(self, int node, int tag=0, double weight=0.0) except -1:
        """Append a term, and return its position."""
        if self.size == self._room:
            self.reserve(<Py_ssize_t>self.size + 1)
        self.items[self.size] = Term(node, tag, weight)
        self.size += 1
        return self.size - 1

    cdef int extend(self, const Term* items, int count) except -1:
        self.reserve(<Py_ssize_t>self.size + count)
        memcpy(self.items + self.size, items, count * sizeof(Term))
        self.size += count
        return 0

    cdef int sort(self) except -1:
        """By node. Terms of one node keep their order, and so the rounding of their sum."""
        cdef int k = 1, j
        cdef Term term
        while k < self.size and self.items[k - 1].node <= self.items[k].node:
            k += 1
        if k < self.size and self.size > SHORT_SORT:
            return radix_sort(self)
        while k < self.size:
            term, j = self.items[k], k
            while j > 0 and self.items[j - 1].node > term.node:
                self.items[j] = self.items[j - 1]
                j -= 1
            self.items[j] = term
            k += 1
        return 0

    cdef list nodes(self):
        cdef int k
        return [self.items[k].node for k in range(self.size)]


cdef int radix_sort(Terms terms) except -1:
    cdef Terms spare = Terms()
    cdef int starts[257]
    cdef int k, shift = 0, bucket
    cdef uint32_t differing = 0
    spare.reserve(terms.size)
    for k in range(terms.size):
        differing |= terms.items[k].node ^ terms.items[0].node
    while shift < 32 and differing >> shift:
        memset(starts, 0, sizeof(starts))
        for k in range(terms.size):
            starts[((terms.items[k].node >> shift) & 255) + 1] += 1
        for k in range(256):
            starts[k + 1] += starts[k]
        for k in range(terms.size):
            bucket = (terms.items[k].node >> shift) & 255
            spare.items[starts[bucket]] = terms.items[k]
            starts[bucket] += 1
        terms.items, spare.items = spare.items, terms.items
        terms._room, spare._room = spare._room, terms._room
        shift += 8
    return 0


cdef class NodeTable(Terms):
    """Terms with distinct nodes, in the order of arrival. Add to it only with `place`.

    Its cost follows its content and not the graph, since many passes visit a few nodes only.
    """

    def __cinit__(self):
        self._spread(2 * FIRST_ROOM)

    def __dealloc__(self):
        PyMem_Free(self._slots)

    cdef int find(self, int node) noexcept:
        """The position of `node`, or -1."""
        return self._slots[self._slot_of(node)]

    cdef int place(self, int node) except -1:
        """The position of `node`, which is appended with a zero tag and weight if it is new."""
        cdef uint32_t slot = self._slot_of(node)
        if self._slots[slot] >= 0:
            return self._slots[slot]
        self._slots[slot] = self.push(node)
        if <uint32_t>self.size > self._mask // 2:
            self._spread(2 * (self._mask + 1))
        return self.size - 1

    cdef void clear(self) noexcept:
        self.size, self._mask = 0, 2 * FIRST_ROOM - 1
        memset(self._slots, -1, 2 * FIRST_ROOM * sizeof(int32_t))

    cdef uint32_t _slot_of(self, int node) noexcept:
        # Neighbouring nodes start in neighbouring slots, so a collision must leap out of a long
        # run. Once `stray` is used up, the recurrence alone reaches every slot.
        cdef uint32_t slot = node & self._mask, stray = <uint32_t>node * 2654435761U
        while self._slots[slot] >= 0 and self.items[self._slots[slot]].node != node:
            stray >>= 5
            slot = (5 * slot + 1 + stray) & self._mask
        return slot

    cdef int _spread(self, uint32_t slots) except -1:
        cdef int k
        if slots > self._slot_room:
            self._slots = <int32_t*>resized(self._slots, slots, sizeof(int32_t))
            self._slot_room = slots
        self._mask = slots - 1
        memset(self._slots, -1, slots * sizeof(int32_t))
        for k in range(self.size):
            self._slots[self._slot_of(self.items[k].node)] = k
        return 0


cdef class TermLists:
    """A list of terms for each of `keys`. A key's tag is the length of its list."""

    def __cinit__(self):
        # A term's tag is the next of its list. `_ends` has each list's first term and its last.
        self.keys, self._terms, self._ends = NodeTable(), Terms(), Terms()

    cdef int add(self, int key, int node, double weight) except -1:
        cdef int position = self.keys.place(key), term = self._terms.push(node, -1, weight)
        if position == self._ends.size:
            self._ends.push(term, term)
        else:
            self._terms.items[self._ends.items[position].tag].tag = term
            self._ends.items[position].tag = term
        self.keys.items[position].tag += 1
        return 0

    cdef int gather(self, int position, Terms out) except -1:
        """Fill `out` with the list of the key at `position`."""
        cdef int term = self._ends.items[position].node
        out.size = 0
        while term >= 0:
            out.push(self._terms.items[term].node, 0, self._terms.items[term].weight)
            term = self._terms.items[term].tag
        return 0

    cdef void clear(self) noexcept:
        self.keys.clear()
        self._terms.size = self._ends.size = 0
