"""Copies part of a graph with its sums flattened, and then split by the stage of their terms."""

from hiergames._graph import operations as ops

from hiergames._graph.buffers cimport NodeTable, Term, Terms
from hiergames._graph.graph cimport Graph
from hiergames._graph.nodes cimport EVERYTHING, IS_LINEAR, Node, code_of, operation_of


cdef enum:
    AT_SETUP, AT_POINT, AT_SAMPLE, AT_FINISH

SETUP, POINT, SAMPLE, FINISH = AT_SETUP, AT_POINT, AT_SAMPLE, AT_FINISH

cdef int IS_MEAN = code_of(ops.MEAN), ON_RANDOM = ops.ON_RANDOM, ON_LEADER = ops.ON_LEADER

# The tag of a sum that its one user, another sum, takes in.
cdef enum:
    ABSORBED = -1


cdef class Flattener:
    """Writes to a graph of its own, `g`."""

    cdef readonly Graph g
    cdef list _stages

    def __cinit__(self):
        self.g, self._stages = Graph(), []

    @property
    def stage(self):
        """The stage of every node of `g`."""
        self._stage_new_nodes()
        return self._stages

    def copy(self, Graph source not None, roots, dict rules not None):
        """The counterparts of `roots`.

        `rules[op]` is given the copied arguments and the data of each such node, and returns its
        counterpart, or None for the usual one.
        """
        cdef Terms order = source.below(roots, EVERYTHING, None, None)
        cdef NodeTable copies = mark_absorbed(source, order, roots)
        cdef Terms args = Terms(), spare = Terms()
        cdef Node node
        cdef int k, j, new
        for k in range(order.size):
            node = source.nodes[order.items[k].node]
            if node.op == IS_LINEAR:
                if copies.items[k].tag == ABSORBED:
                    continue
                new = self._sum(
                    args, open_sum(source, order.items[k].node, copies, args, spare), spare)
            else:
                args.size = 0
                for j in range(node.first, node.first + node.count):
                    args.push(copies.items[copies.find(source.edges.items[j].node)].tag)
                rule = rules.get(operation_of(node.op))
                made = rule and rule(args.nodes(), source.data_of(order.items[k].node))
                new = self.g.rebuilt(source, order.items[k].node, args) if made is None else made
            copies.items[k].tag = new
        return [copies.items[copies.find(root)].tag for root in roots]

    cdef int _stage_new_nodes(self) except -1:
        cdef Graph g = self.g
        cdef Node node
        cdef int k, j, stage
        for k in range(len(self._stages), g.size):
            node, stage = g.nodes[k], AT_SETUP
            if node.op == IS_MEAN:
                stage = AT_FINISH
            elif node.count:
                for j in range(node.first, node.first + node.count):
                    stage = max(stage, <int>self._stages[g.edges.items[j].node])
            elif node.depends & (ON_RANDOM | ON_LEADER):
                stage = AT_SAMPLE if node.depends & ON_RANDOM else AT_POINT
            self._stages.append(stage)
        return 0

    cdef int _sum(self, Terms terms, double offset, Terms hoisted) except -1:
        """Two or more terms of an earlier stage are added up there."""
        cdef int k, early, kept, last = AT_SETUP
        self._stage_new_nodes()
        for k in range(terms.size):
            terms.items[k].tag = self._stages[terms.items[k].node]
            last = max(last, terms.items[k].tag)
        for early in range(min(last, 2 if last == AT_SAMPLE else 1)):
            hoisted.size = kept = 0
            for k in range(terms.size):
                if terms.items[k].tag <= early:
                    hoisted.extend(terms.items + k, 1)
            if hoisted.size > 1:
                for k in range(terms.size):
                    if terms.items[k].tag > early:
                        terms.items[kept] = terms.items[k]
                        kept += 1
                terms.size, k = kept, self.g.add_up(hoisted, 0.0)
                self._stage_new_nodes()
                terms.push(k, self._stages[k], 1.0)
        return self.g.add_up(terms, offset)


cdef NodeTable mark_absorbed(Graph source, Terms order, roots):
    """`order` as a table. The weights count uses, and any use but a sum's counts twice."""
    cdef NodeTable table = NodeTable()
    cdef Node node
    cdef int k, j
    for k in range(order.size):
        table.place(order.items[k].node)
        node = source.nodes[order.items[k].node]
        for j in range(node.first, node.first + node.count):
            table.items[table.find(source.edges.items[j].node)].weight += 1 + (node.op != IS_LINEAR)
    for root in roots:
        table.items[table.find(root)].weight += 2
    for k in range(order.size):
        if table.items[k].weight == 1 and source.nodes[table.items[k].node].op == IS_LINEAR:
            table.items[k].tag = ABSORBED
    return table


cdef double open_sum(Graph source, int top, NodeTable copies, Terms out, Terms pending) except? -1:
    """Fill `out` with the copied terms of a sum and of those it absorbs. Returns the offset."""
    cdef double offset = 0.0
    cdef Term inner, edge
    cdef Node node
    cdef int k, copy
    out.size = pending.size = 0
    pending.push(top, 0, 1.0)
    while pending.size:
        pending.size -= 1
        inner = pending.items[pending.size]
        node = source.nodes[inner.node]
        offset += inner.weight * node.value
        for k in range(node.first, node.first + node.count):
            edge = source.edges.items[k]
            copy = copies.items[copies.find(edge.node)].tag
            if copy == ABSORBED:
                pending.push(edge.node, 0, inner.weight * edge.weight)
            else:
                out.push(copy, 0, inner.weight * edge.weight)
    return offset
