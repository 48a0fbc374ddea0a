"""Simplifies a nonlinear map and its Jacobian, which each sample evaluates several times."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from hiergames._graph import operations as ops
from hiergames._graph.graph import Graph
from hiergames._graph.rewrite import count_uses, rewrite

MAX_PRODUCTS = 4  # `Graph.power` multiplies out exponents up to this.


def simplify_body(g: Graph, roots: Sequence[int], mask: int) -> list[int]:
    """The same values, with less work in the nodes that depend on `mask`."""
    return _flatten_sums(g, _share_powers(g, roots, mask), mask)


def _flatten_sums(g: Graph, roots: Sequence[int], mask: int) -> list[int]:
    """Each sum takes in the sums that nothing else uses."""
    nodes = g.reachable(roots, on=mask)
    uses = count_uses(g, nodes, roots)
    sums = {node for node in nodes if g.op[node] is ops.LINEAR}
    absorbed = {arg for node in sums for arg in g.args[node] if arg in sums and uses[arg] == 1}
    new: dict[int, int] = {}
    for node in nodes:
        if node not in sums and g.args[node]:
            args = [new.get(arg, arg) for arg in g.args[node]]
            new[node] = g.apply(g.op[node], *args, data=g.data[node])
        elif node in sums and node not in absorbed:
            terms, offset, pending = [], 0.0, [(node, 1.0)]
            while pending:
                inner, factor = pending.pop()
                weights, shift = g.data[inner]
                offset += factor * shift
                for arg, weight in zip(g.args[inner], weights, strict=True):
                    if arg in absorbed:
                        pending.append((arg, factor * weight))
                    else:
                        terms.append((new.get(arg, arg), factor * weight))
            new[node] = g.linear(terms, offset)
    return [new.get(root, root) for root in roots]


def _share_powers(g: Graph, roots: Sequence[int], mask: int) -> list[int]:
    """One power, or a square root, for all of one base whose exponents differ by whole numbers.

    The exponent nearest zero is kept. The signs are kept apart, so a base of zero gives no NaN.
    """
    exponents: defaultdict[int, set[float]] = defaultdict(set)
    for node in g.reachable(roots, on=mask):
        if g.op[node] is ops.POWER and g.is_constant(g.args[node][1]):
            exponents[g.args[node][0]].add(g.data[g.args[node][1]])

    def from_least(node: int, args: list[int]) -> int | None:
        family = exponents.get(g.args[node][0])
        if not family or not g.is_constant(args[1]):
            return None
        base, exponent = args[0], g.data[args[1]]
        for least in sorted({0.5, *family}, key=abs):
            gap = abs(exponent) - abs(least)
            is_near = least * exponent > 0 and 0.5 < gap < MAX_PRODUCTS + 0.5
            if is_near and abs(gap - round(gap)) <= 1e-15 * abs(exponent):
                kept, rest = (g.power(base, g.constant(e)) for e in (least, round(gap)))
                return g.multiply(kept, rest) if exponent > 0 else g.divide(kept, rest)
        return None

    return rewrite(g, roots, {}, mask, from_least, only=(ops.POWER,))
