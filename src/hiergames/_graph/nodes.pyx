"""The typed arrays behind a graph, in which a hash table finds the node with a given content."""

import copyreg

from hiergames._graph import operations as ops
from hiergames._util.deadline import check_time

cimport cython
from cpython.mem cimport PyMem_Free
from cpython.number cimport PyIndex_Check
from libc.math cimport isinf, isnan
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from hiergames._graph.buffers cimport NodeTable, resized

cdef enum:
    # Python's view of a node with more arguments is kept: every player may read one long sum.
    WIDE = 8
    NODES_BETWEEN_CHECKS = 256
    NO_DATA = -1

cdef enum Field:
    OP, ARGS, DATA, DEPENDS

cdef list OPERATIONS = [ops.CONSTANT, ops.LINEAR, ops.MULTIPLY, ops.CHAIN, ops.DIVIDE, ops.POWER]
cdef dict CODES = {op: code for code, op in enumerate(OPERATIONS)}
cdef list MARKS = [op.marks for op in OPERATIONS]


cdef int code_of(op) except -1:
    code = CODES.get(op)
    if code is None:
        MARKS.append(op.marks)
        OPERATIONS.append(op)
        code = CODES[op] = len(OPERATIONS) - 1
    return code


cdef object operation_of(int code):
    return OPERATIONS[code]


cdef inline uint64_t mixed(uint64_t digest, uint64_t word) noexcept:
    digest = (digest ^ word) * 0x9E3779B97F4A7C15ULL
    return digest ^ (digest >> 32)


cdef inline uint64_t bits_of(double number) noexcept:
    """The same for both zeros, and for every NaN."""
    cdef uint64_t bits = 0
    if number != 0 and not isnan(number):
        memcpy(&bits, &number, sizeof(bits))
    return bits ^ (bits >> 32)


cdef inline bint is_same(double a, double b) noexcept:
    return a == b or (isnan(a) and isnan(b))


cdef inline bint holds(
    const Node* node, const Term* edges, int op, const Term* args, int count, double value
) noexcept:
    cdef int k
    if node.op != op or node.count != count or not is_same(node.value, value):
        return False
    edges += node.first
    for k in range(count):
        if edges[k].node != args[k].node:
            return False
        if op == IS_LINEAR and not is_same(edges[k].weight, args[k].weight):
            return False
    return True


cdef class NodeStore:
    """Nodes are integers that index `op`, `args`, `data` and `depends`. It only ever grows."""

    def __cinit__(self):
        self.edges, self.infinities = Terms(), {}
        self._objects, self._object_numbers, self._wide_args, self._wide_data = [], {}, {}, {}
        self._spread(64)

    def __dealloc__(self):
        PyMem_Free(self.nodes)
        PyMem_Free(self._slots)

    def __len__(self):
        return self.size

    @property
    def op(self):
        return column(self, OP)

    @property
    def args(self):
        return column(self, ARGS)

    @property
    def data(self):
        return column(self, DATA)

    @property
    def depends(self):
        return column(self, DEPENDS)

    def count_arguments(self, nodes):
        """Of all these nodes together."""
        cdef Py_ssize_t total = 0
        for node in nodes:
            total += self.at(node).count
        return total

    def reachable(self, roots, enter=None, *, int on=EVERYTHING, only=None):
        """The nodes that `roots` need, arguments first.

        The search goes only through nodes that depend on a bit of `on`, and that `enter` accepts.
        With `only`, it lists the nodes of these operations alone.
        """
        cdef Terms order = self.below(roots, on, None, enter)
        if only is None:
            return order.nodes()
        cdef set codes = {code_of(op) for op in only}
        return [
            order.items[k].node
            for k in range(order.size)
            if self.nodes[order.items[k].node].op in codes
        ]

    def copy_nodes(self, NodeStore source not None):
        """Begin with all the nodes of `source`. For a graph that has just been made."""
        cdef uint32_t slots = source._mask + 1
        self.nodes = <Node*>resized(self.nodes, source.size + 1, sizeof(Node))
        self._room = source.size + 1
        self._slots = <Slot*>resized(self._slots, slots, sizeof(Slot))
        self.edges.size = 0
        self.edges.extend(source.edges.items, source.edges.size)
        if source.size:
            memcpy(self.nodes, source.nodes, source.size * sizeof(Node))
        memcpy(self._slots, source._slots, slots * sizeof(Slot))
        self.size, self._mask = source.size, source._mask
        self._objects, self._object_numbers = source._objects[:], source._object_numbers.copy()
        self.infinities = source.infinities.copy()

    def __reduce__(self):
        cdef bytes nodes = (<char*>self.nodes)[:self.size * sizeof(Node)] if self.size else b""
        cdef bytes edges = (<char*>self.edges.items)[:self.edges.size * sizeof(Term)]
        used = {self.nodes[node].op for node in range(self.size)}
        names = {code: OPERATIONS[code] for code in used}
        state = names, nodes, edges, self._objects[:], getattr(self, "__dict__", None)
        return copyreg.__newobj__, (type(self),), state

    def __setstate__(self, state):
        """Add the nodes one by one, since another process numbers the operations differently."""
        cdef bytes nodes, edges
        cdef Node node
        cdef Terms args = Terms()
        cdef size_t k
        names, nodes, edges, objects, attributes = state
        for item in objects:
            self.encode(item)
        args.reserve(len(edges) // sizeof(Term) + 1)
        memcpy(args.items, <char*>edges, len(edges))
        for k in range(len(nodes) // sizeof(Node)):
            memcpy(&node, <char*>nodes + k * sizeof(Node), sizeof(Node))
            if min(node.first, node.count) < 0 or (
                (<size_t>node.first + node.count) * sizeof(Term) > <size_t>len(edges)
                or k != <size_t>self.intern(
                    code_of(names[node.op]), args.items + node.first, node.count, node.value)
            ):
                raise ValueError("The pickled game is damaged: its graph does not fit together.")
        if attributes:
            self.__dict__.update(attributes)

    cdef Node at(self, int node) except *:
        if not 0 <= node < self.size:
            raise IndexError(f"The graph has no node {node}.")
        return self.nodes[node]

    cdef int intern(self, int op, const Term* args, int count, double value) except -1:
        """The node with exactly this content. `args` must not point into `edges`."""
        cdef uint64_t digest = mixed(op + 1, bits_of(value))
        cdef int k, node, depends
        for k in range(count):
            digest = mixed(digest, args[k].node)
            if op == IS_LINEAR:
                digest = mixed(digest, bits_of(args[k].weight))
        cdef uint32_t slot = digest & self._mask
        while self._slots[slot].node >= 0:
            node = self._slots[slot].node
            if self._slots[slot].digest == <uint32_t>digest and holds(
                self.nodes + node, self.edges.items, op, args, count, value
            ):
                return node
            slot = (slot + 1) & self._mask
        node, depends = self.size, MARKS[op]
        for k in range(count):
            depends |= self.at(args[k].node).depends
        if node == self._room:
            self.nodes = <Node*>resized(self.nodes, <size_t>node + node // 2 + 32, sizeof(Node))
            self._room = node + node // 2 + 32
        self.nodes[node] = Node(self.edges.size, count, op, depends, value)
        if count:
            self.edges.extend(args, count)
        self._slots[slot] = Slot(<uint32_t>digest, node)
        self.size += 1
        # The graph is whole again, so from here on anything may raise.
        if op == IS_CONSTANT and isinf(value):
            self.infinities[node] = value
        if <uint32_t>self.size > self._mask // 2:
            self._spread(2 * (self._mask + 1))
        if self.size % NODES_BETWEEN_CHECKS == 0:
            check_time()
        return node

    cdef double encode(self, data) except? -1:
        """Serial numbers stand for themselves, and other objects count down from None."""
        if data is None:
            return NO_DATA
        if PyIndex_Check(data) and 0 <= data < 9007199254740992:
            return data
        number = self._object_numbers.setdefault(data, len(self._objects))
        if number == len(self._objects):
            self._objects.append(data)
        return NO_DATA - 1 - number

    @cython.boundscheck(True)
    cdef object decode(self, double value):
        if value >= 0:
            return <long long>value
        return None if value == NO_DATA else self._objects[<Py_ssize_t>(NO_DATA - 1 - value)]

    cdef tuple args_of(self, int node):
        cdef Node found = self.at(node)
        cdef int k
        args = self._wide_args.get(node) if found.count > WIDE else None
        if args is None:
            args = tuple([self.edges.items[found.first + k].node for k in range(found.count)])
            if found.count > WIDE:
                self._wide_args[node] = args
        return args

    cdef object data_of(self, int node):
        cdef Node found = self.at(node)
        cdef int k
        if found.op != IS_LINEAR:
            return found.value if found.op == IS_CONSTANT else self.decode(found.value)
        data = self._wide_data.get(node) if found.count > WIDE else None
        if data is None:
            weights = [self.edges.items[found.first + k].weight for k in range(found.count)]
            data = tuple(weights), found.value
            if found.count > WIDE:
                self._wide_data[node] = data
        return data

    cdef Terms below(self, roots, int mask, dict known, enter):
        """`reachable`, which also stops short of the keys of `known`. Either test may be None."""
        cdef NodeTable seen = NodeTable()
        cdef Terms order = Terms()
        cdef int k, done = 0
        cdef Node node
        check_time()
        if not known:
            known = None
        for root in roots:
            visit(self, root, seen, mask, known, enter)
        while done < seen.size:
            node = self.nodes[seen.items[done].node]
            for k in range(node.first, node.first + node.count):
                visit(self, self.edges.items[k].node, seen, mask, known, enter)
            done += 1
        order.extend(seen.items, seen.size)
        order.sort()
        return order

    cdef int _spread(self, uint32_t slots) except -1:
        cdef Slot* spread = <Slot*>resized(NULL, slots, sizeof(Slot))
        cdef uint32_t k, slot
        memset(spread, -1, slots * sizeof(Slot))
        for k in range(self._mask + 1 if self._slots else 0):
            if self._slots[k].node >= 0:
                slot = self._slots[k].digest & (slots - 1)
                while spread[slot].node >= 0:
                    slot = (slot + 1) & (slots - 1)
                spread[slot] = self._slots[k]
        PyMem_Free(self._slots)
        self._slots, self._mask = spread, slots - 1
        return 0


cdef inline int visit(
    NodeStore store, int node, NodeTable seen, int mask, dict known, enter
) except -1:
    if store.at(node).depends & mask or mask == EVERYTHING:
        if (known is None and enter is None) or (
            seen.find(node) < 0
            and (known is None or node not in known)
            and (enter is None or enter(node))
        ):
            seen.place(node)
    return 0


@cython.final
@cython.freelist(8)
cdef class Column:
    """One field of every node, as a sequence that follows the graph's growth."""

    cdef NodeStore store
    cdef Field field

    def __len__(self):
        return self.store.size

    def __getitem__(self, int node):
        if node < 0:
            node += self.store.size
        if self.field == OP:
            return OPERATIONS[self.store.at(node).op]
        if self.field == DEPENDS:
            return self.store.at(node).depends
        return self.store.args_of(node) if self.field == ARGS else self.store.data_of(node)


cdef inline Column column(NodeStore store, Field field):
    cdef Column made = Column.__new__(Column)
    made.store, made.field = store, field
    return made
