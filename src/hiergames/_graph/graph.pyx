"""An append-only graph of scalar operations, in which equal subexpressions are one node."""

import numpy as np

from hiergames._graph import operations as ops

from libc.stdint cimport int64_t
from libc.string cimport memcpy

from hiergames._graph.buffers cimport Term
from hiergames._graph.nodes cimport (
    IS_CHAIN, IS_CONSTANT, IS_DIVIDE, IS_LINEAR, IS_MULTIPLY, IS_POWER, Node, code_of, operation_of,
)


cdef class Graph(NodeStore):
    """Builds nodes, simplified where that is exact. Arguments always precede their users."""

    def __cinit__(self):
        # Holds the arguments of the node being built, and only while no Python code can run.
        self._scratch = Terms()
        self.zero = self.intern(IS_CONSTANT, NULL, 0, 0.0)
        self.one = self.intern(IS_CONSTANT, NULL, 0, 1.0)

    def fork(self):
        """A graph that starts with these nodes and then grows apart."""
        twin = Graph()
        twin.copy_nodes(self)
        return twin

    def node(self, op, args=(), data=None):
        """The node with exactly this content, with no simplification."""
        cdef int code = code_of(op)
        cdef double value = self._unpack(code, args, data)
        return self.intern(code, self._scratch.items, self._scratch.size, value)

    def apply(self, op, *args, data=None):
        """Any operation on any arguments."""
        cdef int code = code_of(op)
        cdef double value = self._unpack(code, args, data)
        return self.simplified(code, self._scratch, value)

    cpdef int constant(self, double value) except -1:
        return self.intern(IS_CONSTANT, NULL, 0, value + 0.0)

    def is_constant(self, int node):
        return self.at(node).op == IS_CONSTANT

    def linear(self, terms, double offset=0.0):
        """`offset` plus the sum of coefficient times node.

        Sums within the sum are kept as they are: they are the aggregates that players share.
        """
        cdef Terms found = Terms()
        for node, weight in terms:
            found.push(node, 0, weight)
        return self.add_up(found, offset)

    def add(self, int a, int b):
        return self.add_up(self._pair(a, b, 1.0), 0.0)

    def subtract(self, int a, int b):
        return self.add_up(self._pair(a, b, -1.0), 0.0)

    cpdef int scale(self, int a, double factor) except -1:
        if factor == 1.0:
            return a
        self._scratch.size = 0
        self._scratch.push(a, 0, factor)
        return self.add_up(self._scratch, 0.0)

    def sum(self, nodes):
        if len(nodes) == 1:
            return nodes[0]
        cdef Terms found = Terms()
        for node in nodes:
            found.push(node, 0, 1.0)
        return self.add_up(found, 0.0)

    def combine(self, weights, nodes):
        """`weights @ nodes`, for a vector of numbers and a matrix of nodes."""
        cdef bytes numbers = np.asarray(weights, np.float64).tobytes()
        cdef bytes entries = np.asarray(nodes, np.int64).tobytes("F")
        cdef Py_ssize_t rows = len(numbers) // sizeof(double), columns = nodes.shape[1], k, column
        cdef Terms found = Terms()
        cdef list sums = []
        cdef double weight
        cdef int64_t node
        if <size_t>len(entries) != rows * columns * sizeof(node):
            raise ValueError(f"{rows} weights do not fit nodes of shape {nodes.shape}.")
        for column in range(columns):
            found.size = 0
            for k in range(rows):
                memcpy(&weight, <char*>numbers + k * sizeof(weight), sizeof(weight))
                memcpy(&node, <char*>entries + (column * rows + k) * sizeof(node), sizeof(node))
                found.push(<int>node, 0, weight)
            sums.append(self.add_up(found, 0.0))
        return sums

    def multiply(self, int a, int b, op=None):
        return self.product(a, b, IS_MULTIPLY if op is None else code_of(op))

    def chain(self, int a, int b):
        """The product of two derivatives."""
        return self.product(a, b, IS_CHAIN)

    cpdef int divide(self, int a, int b) except -1:
        cdef Node divisor = self.at(b)
        if divisor.op == IS_CONSTANT and divisor.value != 0.0:
            return self.scale(a, 1.0 / divisor.value)
        return self._folded(IS_DIVIDE, self._pair(a, b, 0.0), self.encode(None))

    cpdef int power(self, int base, int exponent) except -1:
        cdef double value = self.at(exponent).value
        cdef int square
        if self.nodes[exponent].op == IS_CONSTANT:
            if value == 0.0 or value == 1.0:
                return base if value else ONE
            if value == 2.0 or value == 3.0 or value == 4.0:
                square = self.product(base, base, IS_MULTIPLY)
                return self.product(
                    square, square if value == 4.0 else base if value == 3.0 else ONE, IS_MULTIPLY)
            if value == 0.5:
                return self.apply(ops.SQRT, base)
            if value == -1.0:
                return self.divide(ONE, base)
        return self._folded(IS_POWER, self._pair(base, exponent, 0.0), self.encode(None))

    cdef int product(self, int a, int b, int op) except -1:
        cdef Node left = self.at(a), right = self.at(b)
        cdef double factor = 1.0
        if a == ONE or b == ONE:
            return b if a == ONE else a
        if left.op == IS_CONSTANT:
            return self.scale(b, left.value)
        if right.op == IS_CONSTANT:
            return self.scale(a, right.value)
        if left.op == IS_LINEAR and left.count == 1 and left.value == 0.0:
            a, factor = self.edges.items[left.first].node, self.edges.items[left.first].weight
        if right.op == IS_LINEAR and right.count == 1 and right.value == 0.0:
            b = self.edges.items[right.first].node
            factor *= self.edges.items[right.first].weight
        self._pair(min(a, b), max(a, b), 0.0)
        return self.scale(self.intern(op, self._scratch.items, 2, self.encode(None)), factor)

    cdef int add_up(self, Terms terms, double offset) except -1:
        """`linear`. It uses up `terms`."""
        cdef int k, kept = 0
        cdef Term term
        cdef Node node
        for k in range(terms.size):
            term = terms.items[k]
            if term.weight == 0.0:
                continue
            node = self.at(term.node)
            if node.op == IS_CONSTANT or (node.op == IS_LINEAR and node.count == 1):
                offset += term.weight * node.value
                if node.op == IS_CONSTANT:
                    continue
                term.node = self.edges.items[node.first].node
                term.weight *= self.edges.items[node.first].weight
            terms.items[kept] = term
            kept += 1
        terms.size = kept
        if kept > 1:
            terms.sort()
        k = kept = 0
        while k < terms.size:
            term = Term(terms.items[k].node, 0, 0.0)
            while k < terms.size and terms.items[k].node == term.node:
                term.weight += terms.items[k].weight
                k += 1
            if term.weight != 0.0:
                terms.items[kept] = term
                kept += 1
        if kept == 0:
            return self.intern(IS_CONSTANT, NULL, 0, offset + 0.0)
        if kept == 1 and offset == 0.0 and terms.items[0].weight == 1.0:
            return terms.items[0].node
        return self.intern(IS_LINEAR, terms.items, kept, offset)

    cdef int simplified(self, int op, Terms args, double value) except -1:
        """`apply`, with `value` as in `Node`. It uses up `args`."""
        if op == IS_LINEAR:
            return self.add_up(args, value)
        if op == IS_CONSTANT or op > IS_POWER:
            return self._folded(op, args, value)
        if args.size != 2:
            raise TypeError(f"{operation_of(op)} takes two arguments, not {args.size}.")
        if op == IS_DIVIDE:
            return self.divide(args.items[0].node, args.items[1].node)
        if op == IS_POWER:
            return self.power(args.items[0].node, args.items[1].node)
        return self.product(args.items[0].node, args.items[1].node, op)

    cdef int rebuilt(self, NodeStore source, int node, Terms args) except -1:
        """The operation and data of a node of `source`, on `args`, which carry its weights."""
        cdef Node found = source.at(node)
        if source is not self and found.op > IS_LINEAR and found.value < -1:
            found.value = self.encode(source.decode(found.value))
        return self.simplified(found.op, args, found.value)

    cdef int _folded(self, int op, Terms args, double value) except -1:
        cdef int k = 0
        while k < args.size and self.at(args.items[k].node).op == IS_CONSTANT:
            k += 1
        if k == args.size and op != IS_CONSTANT and operation_of(op).value is not None:
            numbers = [self.nodes[args.items[k].node].value for k in range(args.size)]
            with np.errstate(all="ignore"):
                return self.constant(operation_of(op).value(*numbers))
        return self.intern(op, args.items, args.size, value)

    cdef Terms _pair(self, int a, int b, double weight):
        """The scratch list, holding `a` with weight one and `b` with this weight."""
        self._scratch.items[0], self._scratch.items[1] = Term(a, 0, 1.0), Term(b, 0, weight)
        self._scratch.size = 2
        return self._scratch

    cdef double _unpack(self, int op, args, data) except? -1:
        """Put Python's form of a node's arguments in the scratch list, and return its value."""
        cdef double value = (
            data if op == IS_CONSTANT else data[1] if op == IS_LINEAR else self.encode(data))
        cdef tuple nodes = tuple(args), weights = tuple(data[0]) if op == IS_LINEAR else None
        cdef Py_ssize_t k
        if op == IS_LINEAR and len(weights) != len(nodes):
            raise ValueError(f"A sum of {len(nodes)} nodes was given {len(weights)} weights.")
        self._scratch.size = 0
        for k in range(len(nodes)):
            self._scratch.push(nodes[k], 0, weights[k] if op == IS_LINEAR else 0.0)
        return value
