"""Symbolic derivatives of many outputs in time linear in the graph.

A sweep per player through a shared sum would be quadratic. Instead, a shared node that depends on
several variables becomes an *aggregate*: it is differentiated once, and the rows that use it name
it rather than its variables. The Jacobian comes out as a sparse part plus low-rank terms.

A constant slope is kept as a number, so a dense matrix in the model adds no nodes to the graph.
"""

from collections import namedtuple

import numpy as np

from hiergames._graph.coefficients import Coefficients
from hiergames._graph.operations import STEP
from hiergames._util.deadline import check_time

cimport cython
from libc.math cimport NAN

from hiergames._graph.buffers cimport NodeTable, Term, TermLists, Terms
from hiergames._graph.graph cimport ONE, ZERO, Graph
from hiergames._graph.nodes cimport (
    IS_CHAIN, IS_CONSTANT, IS_LINEAR, IS_MULTIPLY, Node, code_of, operation_of,
)

# A differential: coefficients on those of variables, and on those of earlier aggregates.
Row = namedtuple("Row", ["variables", "aggregates"])
Jacobian = namedtuple("Jacobian", ["aggregates", "row_start", "column", "entries"])

cdef enum:
    # The roles of nodes that have no row. The role of any other is the number of its row.
    VARIABLE = -1
    PRIVATE = -2  # It has one user, whose row takes it in.
    FLAT = -3
    WIDE = 8  # A longer row gets an index, and its Python form is kept.


# A row's slopes on variables lie from `begin` to `middle`, and those on aggregates up to `end`.
cdef struct Span:
    int begin, middle, end


@cython.final
cdef class Differentials:
    """The rows of `roots`, for variables that are the nodes whose operation is in `kinds`.

    `mask` holds their dependency bits. A shared node of at most `inline` terms is no aggregate,
    unless it is among the `kept`.
    """

    cdef readonly Graph g
    cdef readonly set variables
    cdef int _inline_terms
    cdef frozenset _kept
    cdef NodeTable _roles  # In the tags.
    # A slope is tagged with the variable or aggregate that it is on. It is its node times its
    # weight, and one of the two is one.
    cdef Terms _slopes
    cdef Terms _spans  # Each row's `begin` and `middle`.
    cdef NodeTable _swept  # Each root's first adjoint, and in the weight how many it has.
    cdef Terms _adjoints  # The node of each, tagged with its aggregate.
    cdef dict _indexes, _wide_rows

    def __init__(self, Graph g not None, roots, kinds, int mask, int inline=1, kept=()):
        self.g, self._inline_terms, self._kept, self.variables = g, inline, frozenset(kept), set()
        self._roles, self._slopes, self._spans = NodeTable(), Terms(), Terms()
        self._swept, self._adjoints, self._indexes, self._wide_rows = NodeTable(), Terms(), {}, {}
        self._assign_roles(roots, kinds, mask)
        cdef TermLists variables = TermLists(), aggregates = TermLists()
        cdef Terms pending = Terms()
        cdef int k
        for k in range(self._roles.size):
            if self._roles.items[k].tag == PRIVATE and self._roles.items[k].weight > 1:
                self._differentiate(self._roles.items[k].node, variables, aggregates, pending)
                self._roles.items[k].tag = self._spans.size - 1

    def row(self, int node):
        """The row of a root, an aggregate or a variable."""
        cdef Span span = self._span(node)
        if self._role(node) == VARIABLE:
            return Row({node: ONE}, {})
        found = self._wide_rows.get(node) if span.end - span.begin > WIDE else None
        if found is None:
            found = tuple.__new__(Row, (
                self._as_dict(span.begin, span.middle), self._as_dict(span.middle, span.end)))
            if span.end - span.begin > WIDE:
                self._wide_rows[node] = found
        return found

    def sweep(self, int root):
        """The derivative of `root` in itself and in every aggregate beneath it."""
        cdef Span span = self._sweep(root)
        cdef int k
        return {
            self._adjoints.items[k].tag: self._adjoints.items[k].node
            for k in range(span.begin, span.end)
        }

    def gradient(self, int root, wanted=None):
        """The derivatives of `root` in the `wanted` variables (a set or dict), zeros left out."""
        cdef TermLists parts = TermLists()
        cdef Terms slopes = Terms()
        cdef Span span = self._sweep(root)
        cdef Term adjoint
        cdef int k, j
        for k in range(span.begin, span.end):
            adjoint = self._adjoints.items[k]
            self._choose_slopes(adjoint.tag, wanted, slopes)
            for j in range(slopes.size):
                self._add_times(parts, adjoint.node, 1.0, slopes.items[j])
        return {
            parts.keys.items[k].node: self._total(parts, k, slopes) for k in range(parts.keys.size)
        }

    def jacobian(self, roots, variables, int inline, kept=()):
        """The rows of `roots` as a square sparse matrix in `variables`, which must be all they use.

        An aggregate that has more than `inline` terms, or is among the `kept`, gets a further
        column, and a row that defines it.
        """
        cdef Differentials rows = self._written_out(roots, inline, kept)
        cdef Terms below = rows._beneath(roots), slopes = Terms()
        cdef int k
        aggregates = [below.items[k].node for k in range(below.size) if below.items[k].tag]
        cdef dict position = {node: k for k, node in enumerate([*variables, *aggregates])}
        cdef list row_start = [0]
        cdef Span span
        for node in [*roots, *aggregates]:
            span = rows._span(node)
            slopes.extend(rows._slopes.items + span.begin, span.end - span.begin)
            if len(row_start) > len(roots):
                slopes.push(ONE, node, -1.0)
            row_start.append(slopes.size)
        column = [position[slopes.items[k].tag] for k in range(slopes.size)]
        return Jacobian(aggregates, row_start, column, coefficients_of(self.g, slopes))

    cdef int _assign_roles(self, roots, kinds, int mask) except -1:
        """List the nodes that variables move, in order, with their uses in the weights."""
        cdef Graph g = self.g
        cdef NodeTable roles = self._roles, seen = NodeTable()
        cdef Terms order = Terms()
        cdef Carriers carriers = Carriers(kinds)
        cdef Node node
        cdef int k = 0, j, arg, position
        cdef bint is_moved
        check_time()
        for arg in roots:
            if g.at(arg).depends & mask and carriers.role(g.nodes[arg].op) != FLAT:
                seen.place(arg)
        while k < seen.size:
            node = g.nodes[seen.items[k].node]
            for j in range(node.first, node.first + node.count):
                arg = g.edges.items[j].node
                if g.nodes[arg].depends & mask and carriers.role(g.nodes[arg].op) != FLAT:
                    seen.place(arg)
            k += 1
        order.extend(seen.items, seen.size)
        order.sort()
        for k in range(order.size):
            node, is_moved = g.nodes[order.items[k].node], False
            if carriers.role(node.op) == VARIABLE:
                self.variables.add(order.items[k].node)
                is_moved = True
            else:
                for j in range(node.first, node.first + node.count):
                    position = roles.find(g.edges.items[j].node)
                    if position >= 0:
                        roles.items[position].weight += 1
                        is_moved = True
            if is_moved:
                position = roles.place(order.items[k].node)
                roles.items[position].tag = carriers.role(node.op)
        for arg in roots:
            position = roles.find(arg)
            if position >= 0:
                roles.items[position].weight += 2
        return 0

    cdef inline int _role(self, int node) noexcept:
        cdef int position = self._roles.find(node)
        return FLAT if position < 0 else self._roles.items[position].tag

    cdef Span _span(self, int node) noexcept:
        cdef int row = self._role(node)
        if row < 0:
            return Span(0, 0, 0)
        return Span(
            self._spans.items[row].node,
            self._spans.items[row].tag,
            self._spans.items[row + 1].node if row + 1 < self._spans.size else self._slopes.size,
        )

    cdef int _differentiate(
        self, int top, TermLists variables, TermLists aggregates, Terms pending
    ) except -1:
        """One reverse sweep through the tree of nodes that only `top` uses."""
        cdef Graph g = self.g
        cdef Term item, edge
        cdef Node node
        cdef int k, role, slope
        cdef double factor
        check_time()
        pending.size = 0
        pending.push(top, ONE, 1.0)
        while pending.size:
            pending.size -= 1
            item = pending.items[pending.size]
            node, partials = g.nodes[item.node], self._partials(item.node)
            for k in range(node.count):
                edge = g.edges.items[node.first + k]
                role = self._role(edge.node)
                if role == FLAT:
                    continue
                if node.op == IS_LINEAR:
                    slope, factor = item.tag, item.weight * edge.weight
                else:
                    slope = (
                        g.edges.items[node.first + 1 - k].node if partials is None else partials[k])
                    if slope == ZERO:
                        continue
                    slope, factor = g.product(item.tag, slope, IS_CHAIN), item.weight
                if role == VARIABLE:
                    variables.add(edge.node, slope, factor)
                elif role == PRIVATE:
                    pending.push(edge.node, slope, factor)
                else:
                    self._add_shared(edge.node, slope, factor, variables, aggregates)
        return self._close_row(variables, aggregates, pending)

    cdef int _add_shared(
        self, int node, int slope, double factor, TermLists variables, TermLists aggregates
    ) except -1:
        """Add a slope on a node that has a row: by name, or written out if that row is short."""
        cdef Span span = self._span(node)
        cdef int k
        if span.end - span.begin > self._inline_terms or (self._kept and node in self._kept):
            return aggregates.add(node, slope, factor)
        for k in range(span.begin, span.end):
            self._add_times(
                variables if k < span.middle else aggregates, slope, factor, self._slopes.items[k])
        return 0

    cdef int _close_row(self, TermLists variables, TermLists aggregates, Terms scratch) except -1:
        cdef int begin = self._slopes.size
        self._collect(variables, scratch)
        self._spans.push(begin, self._slopes.size)
        self._collect(aggregates, scratch)
        variables.clear()
        aggregates.clear()
        return 0

    cdef tuple _partials(self, int node):
        """None for a sum or a product, whose rules are written out above."""
        cdef Node found = self.g.nodes[node]
        if found.op == IS_LINEAR or (found.op in (IS_MULTIPLY, IS_CHAIN) and found.count == 2):
            return None
        op = operation_of(found.op)
        partials = tuple(op.partials(self.g, node, *self.g.args_of(node)))
        if len(partials) != found.count:
            raise ValueError(f"{op} gave {len(partials)} partials for {found.count} arguments.")
        return partials

    cdef int _collect(self, TermLists lists, Terms scratch) except -1:
        """Append the slope on each key, unless it is zero."""
        cdef Graph g = self.g
        cdef int k, j, total
        cdef double number
        for k in range(lists.keys.size):
            lists.gather(k, scratch)
            total, number, j = ONE, 0.0, 0
            while j < scratch.size and g.nodes[scratch.items[j].node].op == IS_CONSTANT:
                if scratch.items[j].weight != 0.0:
                    number += scratch.items[j].weight * g.nodes[scratch.items[j].node].value
                j += 1
            if j < scratch.size:
                total, number = self._total(lists, k, scratch), 1.0
                if g.nodes[total].op == IS_CONSTANT:
                    total, number = ONE, g.nodes[total].value
            if number != 0.0:
                self._slopes.push(total, lists.keys.items[k].node, number)
        return 0

    cdef int _total(self, TermLists lists, int position, Terms scratch) except -1:
        lists.gather(position, scratch)
        if scratch.size == 1:
            return self.g.scale(scratch.items[0].node, scratch.items[0].weight)
        return self.g.add_up(scratch, 0.0)

    cdef int _add_times(self, TermLists lists, int adjoint, double factor, Term slope) except -1:
        return lists.add(
            slope.tag, self.g.product(adjoint, slope.node, IS_CHAIN), factor * slope.weight)

    cdef dict _as_dict(self, int begin, int end):
        cdef dict found = {}
        cdef Term slope
        cdef int k
        for k in range(begin, end):
            slope = self._slopes.items[k]
            found[slope.tag] = self.g.scale(slope.node, slope.weight)
        return found

    cdef Terms _beneath(self, roots):
        """The roots and every aggregate beneath them, in order. Tags count the rows naming each."""
        cdef NodeTable below = NodeTable()
        cdef Terms order = Terms()
        cdef Span span
        cdef int k, position, done = 0
        for root in roots:
            below.place(root)
        while done < below.size:
            span = self._span(below.items[done].node)
            for k in range(span.middle, span.end):
                position = below.place(self._slopes.items[k].tag)
                below.items[position].tag += 1
            done += 1
        order.extend(below.items, below.size)
        order.sort()
        return order

    cdef Differentials _written_out(self, roots, int inline, kept):
        """The rows that `roots` need, with the aggregates of at most `inline` terms taken in."""
        cdef Differentials new = Differentials(self.g, (), (), 0, inline, kept)
        cdef TermLists variables = TermLists(), aggregates = TermLists()
        cdef Terms order = self._beneath(roots), scratch = Terms()
        cdef Term slope
        cdef Span span
        cdef int k, j
        for k in range(order.size):
            span = self._span(order.items[k].node)
            if self._role(order.items[k].node) == VARIABLE:
                variables.add(order.items[k].node, ONE, 1.0)
            for j in range(span.begin, span.end):
                slope = self._slopes.items[j]
                if j < span.middle:
                    variables.add(slope.tag, slope.node, slope.weight)
                else:
                    new._add_shared(slope.tag, slope.node, slope.weight, variables, aggregates)
            new._close_row(variables, aggregates, scratch)
            new._roles.place(order.items[k].node)
            new._roles.items[k].tag = k
        return new

    cdef Span _sweep(self, int root) except *:
        """Where the adjoints of `root` lie."""
        cdef int k = self._swept.find(root), j, adjoint, begin = self._adjoints.size
        if k >= 0:
            begin = self._swept.items[k].tag
            return Span(begin, begin, begin + <int>self._swept.items[k].weight)
        cdef Terms below = self._beneath([root])
        cdef TermLists parts = TermLists()
        cdef Terms scratch = Terms()
        cdef Span span
        parts.add(root, ONE, 1.0)
        for k in reversed(range(below.size)):
            adjoint = self._total(parts, parts.keys.find(below.items[k].node), scratch)
            self._adjoints.push(adjoint, below.items[k].node)
            span = self._span(below.items[k].node)
            for j in range(span.middle, span.end):
                self._add_times(parts, adjoint, 1.0, self._slopes.items[j])
        k = self._swept.place(root)
        self._swept.items[k].tag, self._swept.items[k].weight = begin, below.size
        return Span(begin, begin, begin + below.size)

    cdef int _choose_slopes(self, int node, wanted, Terms out) except -1:
        """Those of a row on the `wanted` variables, at a cost set by the smaller side."""
        cdef Span span = self._span(node)
        cdef NodeTable index
        cdef int k, variable
        out.size = 0
        if self._role(node) == VARIABLE:
            if wanted is None or node in wanted:
                out.push(ONE, node, 1.0)
        elif wanted is None or span.middle - span.begin <= len(wanted):
            for k in range(span.begin, span.middle):
                if wanted is None or self._slopes.items[k].tag in wanted:
                    out.extend(self._slopes.items + k, 1)
        else:
            index = self._indexes.get(node)
            if index is None:
                index = NodeTable()
                for k in range(span.begin, span.middle):
                    index.place(self._slopes.items[k].tag)
                if index.size > WIDE:
                    self._indexes[node] = index
            for variable in wanted:
                k = index.find(variable)
                if k >= 0:
                    out.extend(self._slopes.items + span.begin + k, 1)
        return 0


@cython.final
cdef class Carriers:
    """Whether each operation is a variable, passes derivatives on, or is flat."""

    cdef NodeTable _known

    def __init__(self, kinds):
        self._known = NodeTable()
        self._learn(IS_LINEAR, PRIVATE)
        for kind in kinds:
            self._learn(code_of(kind), VARIABLE)

    cdef int role(self, int code) except 0:
        cdef int position = self._known.find(code)
        if position >= 0:
            return self._known.items[position].tag
        op = operation_of(code)
        return self._learn(code, FLAT if op.partials is None or op is STEP else PRIVATE)

    cdef int _learn(self, int code, int role) except 0:
        cdef int position = self._known.place(code)
        self._known.items[position].tag = role
        return role


cdef coefficients_of(Graph g, Terms slopes):
    cdef bytearray numbers = bytearray(slopes.size * sizeof(double))
    cdef double* out = <double*><char*>numbers
    cdef dict varying = {}
    cdef int k
    for k in range(slopes.size):
        out[k] = slopes.items[k].weight
        if slopes.items[k].node != ONE:
            out[k], varying[k] = NAN, slopes.items[k].node
    return Coefficients(g, np.frombuffer(numbers), varying)


def common_keys(first, second):
    """The shared keys, at a cost set by the smaller side."""
    if len(first) <= len(second):
        return [key for key in first if key in second]
    return [key for key in second if key in first]
