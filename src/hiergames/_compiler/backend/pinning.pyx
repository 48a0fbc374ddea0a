"""The passes over every node and every entry behind `sparsity.pin_wide_sums`."""

import numpy as np
from scipy import sparse

from hiergames._compiler.backend.flatten import SAMPLE
from hiergames._graph import operations as ops

from hiergames._graph.buffers cimport NodeTable, Term, Terms
from hiergames._graph.graph cimport Graph
from hiergames._graph.nodes cimport IS_LINEAR, Node, code_of

cdef enum:
    WIDE_SUM = 12
    DENSE_ROW = 256


cdef class Pinning:
    """Copies of the nodes that leaders move, in which each wide sum is pinned by a new input.

    The inputs of the sums are numbered from `size`.
    """

    cdef readonly list sums  # Their copies, before pinning.
    cdef readonly bint is_dense  # If so, the pass was given up.
    # A tag is the node's copy. The inputs that it reads are a span of `_inputs`, in rising order,
    # given by the first position and the end in `_reads`.
    cdef NodeTable _copies
    cdef Terms _reads, _inputs
    cdef NodeTable _terms
    cdef Terms _weights  # Each one's node is the position of a term, and its tag that of a sum.

    def __init__(self, Graph g not None, roots, list stage not None, int size):
        self.sums, self._terms, self._weights = [], NodeTable(), Terms()
        self._copies, self._reads, self._inputs = NodeTable(), Terms(), Terms()
        cdef Terms order = g.below(roots, ops.ON_LEADER, None, None), args = Terms()
        cdef NodeTable read = NodeTable()
        cdef Term edge, span = Term(0, 0, 0.0)
        cdef Node node
        cdef int k, j, i, moving, new, position, leader = code_of(ops.LEADER)
        for k in range(order.size):
            node, args.size, moving = g.nodes[order.items[k].node], 0, 0
            read.clear()
            for j in range(node.first, node.first + node.count):
                edge = g.edges.items[j]
                position = self._copies.find(edge.node)
                if position >= 0:
                    moving, span = moving + 1, self._reads.items[position]
                    edge.node = self._copies.items[position].tag
                    for i in range(span.node, span.tag):
                        read.place(self._inputs.items[i].node)
                args.push(edge.node, 0, edge.weight)
            new = g.intern(node.op, args.items, args.size, node.value)
            if node.op == leader:
                span = self._only(<int>node.value)
            elif (
                node.op == IS_LINEAR and read.size > WIDE_SUM and moving > 1
                and stage[order.items[k].node] != SAMPLE
            ):
                span = self._only(size + len(self.sums))
                new = self._pin(g, node, new, size)
            elif read.size > DENSE_ROW:
                self.is_dense = True
                return
            elif read.size > span.tag - span.node:
                read.sort()
                span = Term(self._inputs.size, self._inputs.size + read.size, 0.0)
                self._inputs.extend(read.items, read.size)
            self._copies.place(order.items[k].node)
            self._copies.items[k].tag = new
            self._reads.push(span.node, span.tag)

    def terms(self):
        """The moving terms of the sums."""
        return self._terms.nodes()

    def weights(self):
        """The matrix that adds up the terms."""
        cdef bytes raw = (<char*>self._weights.items)[:self._weights.size * sizeof(Term)]
        table = np.frombuffer(raw, [("term", "i4"), ("sum", "i4"), ("weight", "f8")])
        shape = len(self.sums), self._terms.size
        return sparse.csr_array((table["weight"], (table["sum"], table["term"])), shape)

    def copies(self, nodes):
        cdef int position
        cdef list found = []
        for node in nodes:
            position = self._copies.find(node)
            found.append(node if position < 0 else self._copies.items[position].tag)
        return found

    def pattern(self, rows, nodes):
        """The row and the column of every input that these nodes, in these rows, read."""
        cdef list in_row = [], in_column = []
        cdef int position, k
        for row, node in zip(rows, nodes, strict=True):
            position = self._copies.find(node)
            if position >= 0:
                for k in range(self._reads.items[position].node, self._reads.items[position].tag):
                    in_row.append(row)
                    in_column.append(self._inputs.items[k].node)
        return in_row, in_column

    cdef Term _only(self, int serial) except *:
        self._inputs.push(serial)
        return Term(self._inputs.size - 1, self._inputs.size, 0.0)

    cdef int _pin(self, Graph g, Node node, int copy, int size) except -1:
        cdef Term edge
        cdef int k
        for k in range(node.first, node.first + node.count):
            edge = g.edges.items[k]
            if self._copies.find(edge.node) >= 0:
                self._weights.push(self._terms.place(edge.node), len(self.sums), edge.weight)
        self.sums.append(copy)
        return g.node(ops.PIN, (copy, g.node(ops.LEADER, (), size + len(self.sums) - 1)))


def colour_columns(list in_row not None, list in_column not None, int columns):
    """Greedy colouring, with the colours already in each row kept as the bits of an integer."""
    cdef list rows_of = [[] for _ in range(columns)], colours = [], rows
    cdef dict taken = {}
    for row, column in zip(in_row, in_column, strict=True):
        if not 0 <= column < columns:
            raise IndexError(f"Input {column} is not among the program's {columns}.")
        (<list>rows_of[column]).append(row)
    for rows in rows_of:
        barred = 0
        for row in rows:
            barred |= taken.get(row, 0)
        lowest_free = ~barred & (barred + 1)
        for row in rows:
            taken[row] = taken.get(row, 0) | lowest_free
        colours.append(lowest_free.bit_length() - 1)
    return colours
