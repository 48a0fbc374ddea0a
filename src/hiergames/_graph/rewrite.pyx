"""Rebuilding parts of a graph around changed nodes."""

from hiergames._graph.buffers cimport NodeTable, Term, Terms
from hiergames._graph.graph cimport Graph
from hiergames._graph.nodes cimport EVERYTHING, Node, operation_of


def rewrite(Graph g not None, roots, dict memo not None, int mask, rule=None, *, only=None):
    """`roots` with the nodes in `memo` replaced. Only nodes that depend on `mask` are visited.

    `memo` gains every node visited, so later calls share the work. `rule`, given a node and its
    rewritten arguments, returns its replacement, or None to keep its operation. With `only`, it is
    asked about these operations alone.
    """
    cdef Terms order = g.below(roots, mask, memo, None), args = Terms()
    cdef int k, node
    cdef bint changed
    for k in range(order.size):
        node, new = order.items[k].node, None
        changed = replace_arguments(g, node, memo, args)
        if rule is not None and (only is None or operation_of(g.nodes[node].op) in only):
            new = rule(node, args.nodes())
        if new is None:
            new = g.rebuilt(g, node, args) if changed else node
        memo[node] = new
    return [memo.get(root, root) for root in roots]


def transcribe(Graph source not None, Graph target not None, roots, dict memo not None):
    """Copy `roots` and what they need into another graph."""
    cdef Terms order = source.below(roots, EVERYTHING, memo, None), args = Terms()
    cdef int k, node
    for k in range(order.size):
        node = order.items[k].node
        replace_arguments(source, node, memo, args)
        memo[node] = target.rebuilt(source, node, args)
    return [memo[root] for root in roots]


def count_uses(Graph g not None, nodes, roots):
    """How often each node is an argument among `nodes`. A root counts as used twice."""
    cdef NodeTable uses = NodeTable()
    cdef Node found
    cdef int k, position
    for root in roots:
        position = uses.place(root)
        uses.items[position].tag = 2
    for node in nodes:
        found = g.at(node)
        for k in range(found.first, found.first + found.count):
            position = uses.place(g.edges.items[k].node)
            uses.items[position].tag += 1
    return {uses.items[k].node: uses.items[k].tag for k in range(uses.size)}


cdef bint replace_arguments(Graph g, int node, dict memo, Terms args) except -1:
    """Fill `args` with those of `node` as `memo` has them, and say whether any is another."""
    cdef Node found = g.nodes[node]
    cdef Term edge
    cdef bint changed = False
    cdef int k, arg
    args.size = 0
    for k in range(found.first, found.first + found.count):
        edge = g.edges.items[k]
        new = memo.get(edge.node)
        arg = edge.node if new is None else new
        changed |= arg != edge.node
        args.push(arg, 0, edge.weight)
    return changed
