"""Who moves each node, and which nodes share an unknown."""

from hiergames._graph.buffers cimport NodeTable, Terms
from hiergames._graph.nodes cimport Node, NodeStore

cdef enum:
    MANY = -1
    NONE = -2

SEVERAL, NOBODY = MANY, NONE


def find_owners(NodeStore g not None, roots, dict owner not None, int mask):
    """For each root, the one player who moves it, or NOBODY, or SEVERAL.

    `owner` starts with the players' leaves, which have the dependency bits of `mask`. It gains
    every node on the way that has one of those bits, so later calls share the work.
    """
    cdef Terms order = g.below(roots, mask, owner, None)
    cdef Node node
    cdef int k, j, found, other
    for k in range(order.size):
        node, found = g.nodes[order.items[k].node], NONE
        for j in range(node.first, node.first + node.count):
            other = owner.get(g.edges.items[j].node, NONE)
            if other != NONE and other != found:
                found = other if found == NONE else MANY
        owner[order.items[k].node] = found
    return [owner.get(root, NONE) for root in roots]


def find_groups(NodeStore g not None, leaves, roots, int mask):
    """Positions in `leaves`, grouped so that no root reads a leaf of another group than its own.

    Root k belongs to leaf k. Only nodes that depend on `mask` connect.
    """
    cdef Terms order = g.below([*leaves, *roots], mask, None, None)
    cdef NodeTable forest = NodeTable()  # A tag is the position of the parent.
    cdef Node node
    cdef int k, j
    for k in range(order.size):
        forest.place(order.items[k].node)
        forest.items[k].tag, node = k, g.nodes[order.items[k].node]
        for j in range(node.first, node.first + node.count):
            join(forest, forest.find(g.edges.items[j].node), k)
    for leaf, root in zip(leaves, roots, strict=True):
        if forest.find(leaf) < 0:
            raise ValueError(f"Node {leaf} does not depend on the mask {mask}.")
        join(forest, forest.find(root), forest.find(leaf))
    cdef dict groups = {}
    for k, leaf in enumerate(leaves):
        groups.setdefault(top_of(forest, forest.find(leaf)), []).append(k)
    return list(groups.values())


cdef inline void join(NodeTable forest, int first, int second) noexcept:
    if first >= 0:
        first, second = top_of(forest, first), top_of(forest, second)
        forest.items[max(first, second)].tag = min(first, second)


cdef inline int top_of(NodeTable forest, int position) noexcept:
    while forest.items[position].tag != position:
        forest.items[position].tag = forest.items[forest.items[position].tag].tag
        position = forest.items[position].tag
    return position
