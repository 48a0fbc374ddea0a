"""A relation as a quantity to report: one where it holds, and zero where it does not."""

from __future__ import annotations

from hiergames._graph import operations as ops
from hiergames._model.expressions import arithmetic
from hiergames._model.expressions.expression import Expression, Relation

# Two prices that are equal in theory differ in their last digits, and neither is the higher.
# Sides closer than this share of their size count as equal; the floor serves sides that are zero.
EQUAL_WITHIN, EQUAL_FLOOR = 1e-9, 1e-300


def indicator(relation: Relation) -> Expression:
    """It has no derivative, so it never enters a game: only results see it."""
    graph = relation.left._graph

    def exceeds(a: int, b: int) -> int:
        if a in graph.infinities or b in graph.infinities:
            return graph.constant(graph.infinities.get(a, 0.0) > graph.infinities.get(b, 0.0))
        margin = [(graph.apply(ops.ABS, side), -EQUAL_WITHIN) for side in (a, b)]
        return graph.apply(
            ops.STEP, graph.linear([(graph.subtract(a, b), 1.0), *margin], -EQUAL_FLOOR)
        )

    def holds(a: int, b: int) -> int:
        is_negated = relation.symbol in ("<=", ">=", "==")
        pairs = {">": [(a, b)], "<=": [(a, b)], "<": [(b, a)], ">=": [(b, a)]}
        steps = [exceeds(*pair) for pair in pairs.get(relation.symbol, [(a, b), (b, a)])]
        return graph.linear(
            [(step, -1.0 if is_negated else 1.0) for step in steps], float(is_negated)
        )

    nodes = arithmetic.entrywise(graph, holds, relation.left._nodes, relation.right._nodes)
    return Expression(graph, nodes, relation.labels)
