"""Pushing expectations inward, so that each sample computes as little as possible."""

from hiergames._graph import operations as ops
from hiergames._graph.rewrite import rewrite

from hiergames._graph.buffers cimport NodeTable, Term, Terms
from hiergames._graph.graph cimport ONE, Graph
from hiergames._graph.nodes cimport IS_CHAIN, IS_DIVIDE, IS_LINEAR, IS_MULTIPLY, Node

cdef enum:
    MOST_TERMS = 4

cdef int ON_RANDOM = ops.ON_RANDOM


def push_means(Graph g not None, roots, known):
    """The expectations of `roots`. `known` holds the exact means of some RANDOM leaves."""
    cdef Terms inner = Terms(), products = Terms()
    cdef NodeTable seen = NodeTable()
    cdef Node node
    cdef int k = 0
    for root in roots:
        meet(g, root, seen)
    while k < seen.size:
        node = g.nodes[seen.items[k].node]
        if commutes(g, node):
            meet_arguments(g, node, seen)
        else:
            inner.push(seen.items[k].node)
            if is_product(node):
                products.push(seen.items[k].node)
        k += 1
    inner.sort()
    cdef dict separated = separate(g, products), memo = {}
    for top in inner.nodes():
        terms = []
        for drawn, fixed in parts_of(g, top, separated).items():
            if drawn in known:
                drawn = g.constant(known[drawn])
            elif is_random(g, drawn):
                drawn = g.node(ops.MEAN, (drawn,))
            terms.append(g.product(fixed, drawn, IS_CHAIN))
        memo[top] = g.sum(terms)
    return rewrite(g, roots, memo, ON_RANDOM)


def carry_draws(Graph g not None, roots):
    """Mark where values that depend on the draw alone meet the decisions of a one-sample chain."""
    cdef int both = ON_RANDOM | ops.ON_LEADER, k = 0
    cdef NodeTable seen = NodeTable()
    cdef Terms drawn = Terms()
    for root in roots:
        meet(g, root, seen)
    while k < seen.size:
        if g.nodes[seen.items[k].node].depends & both == both:
            meet_arguments(g, g.nodes[seen.items[k].node], seen)
        else:
            drawn.push(seen.items[k].node)
        k += 1
    drawn.sort()
    return rewrite(g, roots, {n: g.node(ops.MEAN, (n,)) for n in drawn.nodes()}, ON_RANDOM)


cdef dict separate(Graph g, Terms products):
    """Pull what does not depend on the draw out of products of random factors.

    In x_i * slope * response only the last two are then averaged, once for all leaders. Two sums
    are never multiplied out, since expanding a square loses digits. A node's result is a sum of
    products, as {factor that depends on the draw (or one): factor that does not}.
    """
    cdef NodeTable seen = NodeTable()
    cdef Terms opened = Terms()
    cdef dict found = {}, left, right, terms
    cdef list pairs
    cdef Node node
    cdef Term edge
    cdef int k, j
    for k in range(products.size):
        seen.place(products.items[k].node)
    k = 0
    while k < seen.size:
        node = g.nodes[seen.items[k].node]
        if is_product(node) or (node.op == IS_LINEAR and node.count <= MOST_TERMS):
            opened.push(seen.items[k].node)
            meet_arguments(g, node, seen)
        k += 1
    opened.sort()
    for k in range(opened.size):
        node = g.nodes[opened.items[k].node]
        if node.op == IS_LINEAR:
            pairs = [(ONE, g.constant(node.value))] if node.value else []
            for j in range(node.first, node.first + node.count):
                edge = g.edges.items[j]
                for drawn, fixed in parts_of(g, edge.node, found).items():
                    pairs.append((drawn, g.scale(fixed, edge.weight)))
        else:
            left = parts_of(g, g.edges.items[node.first].node, found)
            right = parts_of(g, g.edges.items[node.first + 1].node, found)
            if min(len(left), len(right)) > 1:
                continue
            pairs = [
                (g.product(a, b, node.op), g.product(left[a], right[b], node.op))
                for a in left
                for b in right
            ]
        terms = {}
        for drawn, fixed in pairs:
            terms[drawn] = g.add(terms[drawn], fixed) if drawn in terms else fixed
        if len(terms) <= MOST_TERMS:
            found[opened.items[k].node] = terms
    return found


cdef dict parts_of(Graph g, int node, dict separated):
    return (separated.get(node) or {node: ONE}) if is_random(g, node) else {ONE: node}


cdef bint commutes(Graph g, Node node) except -1:
    """Whether the mean of a random node is the same operation on its arguments' means."""
    if not (is_product(node) or node.op == IS_DIVIDE):
        return node.op == IS_LINEAR
    if not is_random(g, g.edges.items[node.first + 1].node):
        return True
    return is_product(node) and not is_random(g, g.edges.items[node.first].node)


cdef inline bint is_product(Node node) noexcept:
    return node.op == IS_MULTIPLY or node.op == IS_CHAIN


cdef inline bint is_random(Graph g, int node) except -1:
    return g.at(node).depends & ON_RANDOM != 0


cdef inline int meet(Graph g, int node, NodeTable seen) except -1:
    return seen.place(node) if is_random(g, node) else 0


cdef int meet_arguments(Graph g, Node node, NodeTable seen) except -1:
    cdef int k
    for k in range(node.first, node.first + node.count):
        meet(g, g.edges.items[k].node, seen)
    return 0
