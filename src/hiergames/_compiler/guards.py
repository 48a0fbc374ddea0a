"""Makes a program fail wherever some followers have no solution, whether it reads them or not.

A *guard* is a node whose value is zero, and which cannot be computed where its followers fail.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from hiergames._compiler.lower_level import Block, LowerLevel
from hiergames._graph import operations as ops
from hiergames._graph.graph import Graph
from hiergames._model.spec import Model

# A point that a solve returned may be outside a leaders' constraint by this share of its terms.
SLACK = 1e-4


def missing_guards(lower: LowerLevel, roots: Sequence[int]) -> list[int]:
    """A guard for each way in which followers can fail that `roots` would not meet anyway."""
    g = lower.g
    closed = [c.unknown for block in lower.blocks if not block.weights for c in block.conditions]
    guards = {
        node: (g.args[node][1], g.data[node])
        for node in g.reachable(lower.solved(closed))
        if g.op[node] is ops.REQUIRE
    }
    for label, block in enumerate(lower.blocks):
        if block.weights and _can_fail(g, block):
            call = g.args[block.unknowns[0]][0]
            # A weight, unlike an unknown, is not taken for a price that may jump.
            guards[call] = g.multiply(block.weights[0], block.weights[0]), (label, ops.EMPTY_SET)
    met = set(g.reachable(roots)) if guards else set()
    return [
        g.node(ops.REQUIRE, (g.zero, condition), data)
        for node, (condition, data) in guards.items()
        if node not in met
    ]


def guarded_field(lower: LowerLevel, field: list[int]) -> list[int]:
    """Each guard joins the entry of one decision that moves it, so the Jacobian stays sparse."""
    g, guards = lower.g, missing_guards(lower, field)
    first: dict[int, int] = {}
    for node in g.reachable(guards, lambda n: g.depends[n] & ops.ON_LEADER):
        is_leaf = g.op[node] is ops.LEADER
        first[node] = g.data[node] if is_leaf else min(first[a] for a in g.args[node] if a in first)
    added = defaultdict(list)
    for guard in guards:
        if guard in first:
            added[first[guard]].append(guard)
    return [g.sum([node, *added[k]]) if k in added else node for k, node in enumerate(field)]


def implied_guards(lower: LowerLevel, model: Model) -> list[int]:
    """Guards for `Model.implied`, for programs that are given a point rather than look for one."""
    g, guards = lower.g, []
    labels = {b.conditions[0].unknown: k for k, b in enumerate(lower.blocks) if model.implied}
    for constraint in model.implied:
        for row, leaf in zip(
            constraint.rows.tolist(), constraint.multipliers.tolist(), strict=True
        ):
            terms = [(row, 1.0)]
            if g.op[row] is ops.LINEAR:
                terms = list(zip(g.args[row], g.data[row][0], strict=True))
            room = [(g.apply(ops.ABS, term), SLACK * abs(weight)) for term, weight in terms]
            excess = g.apply(ops.ABS, row) if constraint.is_equality else row
            condition = g.linear([*room, (excess, -1.0)], 1e-12)
            guards.append(g.node(ops.REQUIRE, (g.zero, condition), (labels[leaf], ops.EMPTY_SET)))
    return guards


def _can_fail(g: Graph, block: Block) -> bool:
    """A continuous map on a fixed, bounded box always has a solution."""
    bounds = (bound for c in block.conditions for bound in (c.lower, c.upper))
    return any(not g.is_constant(bound) or ops.is_infinite(g, bound) for bound in bounds)
