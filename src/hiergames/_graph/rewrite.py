"""Rebuilding parts of a graph around changed nodes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from hiergames._graph.graph import Graph

# Given a node and its rewritten arguments, its replacement; or None to keep its operation.
Rule = Callable[[int, list[int]], int | None]


def rewrite(
    g: Graph, roots: Sequence[int], memo: dict[int, int], mask: int, rule: Rule | None = None
) -> list[int]:
    """`roots` with the nodes in `memo` replaced. Only nodes that depend on `mask` are visited.

    `memo` gains every node visited, so later calls share the work.
    """
    depends, get = g.depends, memo.get
    for node in g.reachable(roots, lambda n: depends[n] & mask and n not in memo):
        args = [get(arg, arg) for arg in g.args[node]]
        new = rule(node, args) if rule else None
        if new is None:
            unchanged = tuple(args) == g.args[node]
            new = node if unchanged else g.apply(g.op[node], *args, data=g.data[node])
        memo[node] = new
    return [get(root, root) for root in roots]


def transcribe(
    source: Graph, target: Graph, roots: Sequence[int], memo: dict[int, int]
) -> list[int]:
    """Copy `roots` and what they need into another graph."""
    for node in source.reachable(roots, lambda n: n not in memo):
        args = [memo[arg] for arg in source.args[node]]
        memo[node] = target.apply(source.op[node], *args, data=source.data[node])
    return [memo[root] for root in roots]


def count_uses(g: Graph, nodes: Iterable[int], roots: Iterable[int]) -> dict[int, int]:
    """How often each node is an argument among `nodes`. A root counts as used twice."""
    uses = dict.fromkeys(roots, 2)
    for node in nodes:
        for arg in g.args[node]:
            uses[arg] = uses.get(arg, 0) + 1
    return uses
