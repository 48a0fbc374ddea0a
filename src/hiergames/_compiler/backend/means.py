"""Pushing expectations inward, so that each sample computes as little as possible."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from hiergames._graph import operations as ops
from hiergames._graph.graph import Graph
from hiergames._graph.operations import MEAN
from hiergames._graph.rewrite import rewrite

# A sum of products, as {factor that depends on the draw (or one): factor that does not}.
Separated = dict[int, int]
MOST_TERMS = 4
PRODUCTS = (ops.MULTIPLY, ops.CHAIN)


def push_means(g: Graph, roots: Sequence[int], known: Mapping[int, float]) -> list[int]:
    """The expectations of `roots`. `known` holds the exact means of some RANDOM leaves."""
    depends = g.depends

    def is_random(node: int) -> bool:
        return bool(depends[node] & ops.ON_RANDOM)

    def commutes(node: int) -> bool:
        op, args = g.op[node], g.args[node]
        return is_random(node) and (
            op is ops.LINEAR
            or (op in PRODUCTS and not all(map(is_random, args)))
            or (op is ops.DIVIDE and not is_random(args[1]))
        )

    def plain_mean(node: int) -> int:
        if not is_random(node):
            return node
        return g.constant(known[node]) if node in known else g.node(MEAN, (node,))

    outer = g.reachable(roots, commutes)
    inner = {*roots, *(arg for node in outer for arg in g.args[node])}.difference(outer)
    separated = _separate(g, [node for node in inner if g.op[node] in PRODUCTS])
    memo = {
        node: g.sum(
            [
                g.chain(fixed, plain_mean(drawn))
                for drawn, fixed in separated.get(node, {node: g.one}).items()
            ]
        )
        for node in sorted(inner)
        if is_random(node)
    }
    return rewrite(g, roots, memo, ops.ON_RANDOM)


def _separate(g: Graph, products: list[int]) -> dict[int, Separated]:
    """Pull what does not depend on the draw out of products of random factors.

    In x_i * slope * response only the last two are then averaged, once for all leaders. Two sums
    are never multiplied out, since expanding a square loses digits.
    """
    found: dict[int, Separated] = {}

    def parts(node: int) -> Separated:
        if g.depends[node] & ops.ON_RANDOM:
            return found.get(node, {node: g.one})
        return {g.one: node}

    def is_open(node: int) -> bool:
        op = g.op[node]
        is_short_sum = op is ops.LINEAR and len(g.args[node]) <= MOST_TERMS
        return bool(g.depends[node] & ops.ON_RANDOM) and (op in PRODUCTS or is_short_sum)

    for node in g.reachable(products, is_open):
        op, args = g.op[node], g.args[node]
        if op is ops.LINEAR:
            weights, offset = g.data[node]
            pairs = [(g.one, g.constant(offset))] if offset else []
            for arg, weight in zip(args, weights, strict=True):
                pairs += [(drawn, g.scale(fixed, weight)) for drawn, fixed in parts(arg).items()]
        else:
            left, right = parts(args[0]), parts(args[1])
            if min(len(left), len(right)) > 1:
                continue
            pairs = [
                (g.multiply(a, b, op), g.multiply(left[a], right[b], op))
                for a in left
                for b in right
            ]
        terms: Separated = {}
        for drawn, fixed in pairs:
            terms[drawn] = g.add(terms[drawn], fixed) if drawn in terms else fixed
        if len(terms) <= MOST_TERMS:
            found[node] = terms
    return found


def carry_draws(g: Graph, roots: Sequence[int]) -> list[int]:
    """Mark where values that depend on the draw alone meet the decisions of a one-sample chain."""
    both = ops.ON_RANDOM | ops.ON_LEADER
    moving = g.reachable(roots, lambda node: g.depends[node] & both == both)
    read = {*roots, *(arg for node in moving for arg in g.args[node])}
    memo = {n: g.node(MEAN, (n,)) for n in sorted(read) if g.depends[n] & both == ops.ON_RANDOM}
    return rewrite(g, roots, memo, ops.ON_RANDOM)
