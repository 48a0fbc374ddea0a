"""The entries of followers' constraints that hold no follower, and so limit the leaders."""

from __future__ import annotations

import numpy as np

from hiergames._graph import operations as ops
from hiergames._graph.graph import Graph
from hiergames._model.constraints import Audience
from hiergames._model.distributions.laws import GaussianLaw, TableLaw
from hiergames._model.expressions.named_graph import NamedGraph
from hiergames._model.spec import Constraint, Model


def implied_constraints(graph: NamedGraph, model: Model) -> tuple[Constraint, ...]:
    """Those entries as leaders' constraints, where they can be written free of the draw.

    An entry binds the one leader written in it, or else all of them, as a shared constraint does.
    """
    leaders = tuple(i for i, player in enumerate(model.players) if player.is_leader)
    audience, found = None, []
    for constraint in model.constraints:
        if constraint.is_leader:
            continue
        pairs = zip(
            *(a.ravel().tolist() for a in (constraint.rows, constraint.multipliers)), strict=True
        )
        kept = [
            (worst, multiplier)
            for row, multiplier in pairs
            if graph.depends[row] & (ops.ON_LEADER | ops.ON_FOLLOWER) == ops.ON_LEADER
            and (worst := _worst_case(graph, model, row, constraint.is_equality)) is not None
        ]
        if not kept:
            continue
        rows, multipliers = np.array(kept, dtype=np.int64).T
        decisions = [model.players[i].decisions for i in leaders]
        audience = audience or Audience(graph, decisions, ops.ON_LEADER)
        binds = tuple(leaders if k < 0 else (leaders[k],) for k in audience.owners(rows))
        found.append(
            Constraint(constraint.name, True, constraint.is_equality, rows, multipliers, binds)
        )
    return tuple(found)


def _worst_case(graph: NamedGraph, model: Model, row: int, is_equality: bool) -> int | None:
    """The row in its worst scenario, if random inputs are only added to it, and are bounded."""
    if not graph.depends[row] & ops.ON_RANDOM:
        return row
    terms = _terms(graph, row)
    drawn = {n: weight for n, weight in terms.items() if graph.depends[n] & ops.ON_RANDOM}
    if is_equality or any(graph.op[node] is not ops.RANDOM for node in drawn):
        return None
    worst = 0.0
    for random in model.randoms:
        law = random.law
        weights = np.array([drawn.get(leaf, 0.0) for leaf in random.nodes.ravel().tolist()])
        if not weights.any():
            continue
        if isinstance(law, TableLaw):
            is_possible = True if law.rows.weights is None else law.rows.weights > 0
            worst += (law.values @ weights).max(where=is_possible, initial=-np.inf)
        elif isinstance(law, GaussianLaw):
            return None
        else:
            worst += np.where(weights > 0, law.high, law.low)[weights != 0] @ weights[weights != 0]
    fixed = [(node, weight) for node, weight in terms.items() if node not in drawn]
    return graph.linear(fixed, float(worst)) if np.isfinite(worst) else None


def _terms(graph: Graph, row: int) -> dict[int, float]:
    """The row as a weighted sum, with its random sums opened. Its offset weighs on `graph.one`."""
    terms = {row: 1.0, graph.one: 0.0}
    for node in reversed(
        graph.reachable(
            [row], lambda n: graph.op[n] is ops.LINEAR and graph.depends[n] & ops.ON_RANDOM
        )
    ):
        factor, (weights, offset) = terms.pop(node), graph.data[node]
        terms[graph.one] += factor * offset
        for arg, weight in zip(graph.args[node], weights, strict=True):
            terms[arg] = terms.get(arg, 0.0) + factor * weight
    return terms
