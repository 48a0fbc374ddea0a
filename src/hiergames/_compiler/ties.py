"""What followers do when they are indifferent: as the leaders like, or as a table says."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from hiergames._compiler.kkt import ON_UNKNOWN, Condition, independent_groups
from hiergames._graph import operations as ops
from hiergames._graph.derivatives import Differentials
from hiergames._graph.graph import Graph
from hiergames._graph.rewrite import rewrite
from hiergames._model.spec import Floats, Model
from hiergames._util.errors import ModelError

if TYPE_CHECKING:
    from hiergames._compiler.problem import Problem

# The weight of the leaders' costs in the followers', relative to the slopes of both: a hundred
# times what the followers' solvers take for zero, and a hundredth of the default tolerance.
FAVOUR = 1e-6
# The curvature of more decisions than this is judged by its diagonal alone.
MAX_DENSE = 300


def with_ties(model: Model, ties: Any) -> Model:
    """The model under the `ties` argument of a public function."""
    if ties is None:
        return model
    if not isinstance(ties, str) or ties != "optimistic":
        raise ModelError(f'ties must be None or "optimistic", not {ties!r}.')
    if all(variable.is_leader for variable in model.variables):
        return model
    found: Model = model.cache.setdefault(
        "optimistic", dataclasses.replace(model, is_optimistic=True, cache={})
    )
    return found


def with_responses(model: Model, responses: Floats | None) -> Model:
    if responses is model.responses:
        return model
    return dataclasses.replace(model, responses=responses, cache={})


def tabulated(problem: Problem, responses: Floats) -> list[Condition]:
    """Conditions that hold each unknown at its entry in `responses[0]`.

    That has a row for each distinct outcome: the random inputs, then the stated unknowns.
    `responses[1]` is the same table, moved by its error.
    """
    g = problem.g
    outcomes, values = np.hsplit(responses[0], [len(problem.randoms)])
    # An irregular sum of the inputs tells the outcomes apart.
    spread = np.ptp(outcomes, axis=0)
    mix = np.random.default_rng(0).uniform(1, 2, len(spread)) / np.where(spread > 0, spread, np.inf)
    mark, marks = g.linear(zip(problem.randoms, mix.tolist(), strict=True)), outcomes @ mix
    order = np.argsort(marks)
    middles = (marks[order][1:] + marks[order][:-1]) / 2
    past = [g.one, *(g.apply(ops.STEP, g.linear([(mark, 1.0)], -m)) for m in middles.tolist())]
    chosen = [g.subtract(a, b) for a, b in zip(past, [*past[1:], g.zero], strict=True)]
    below, above = g.constant(-math.inf), g.constant(math.inf)
    return [
        c._replace(
            field=g.subtract(c.unknown, g.linear(zip(chosen, column, strict=True))),
            lower=below,
            upper=above,
        )
        for c, column in zip(problem.stated_conditions, values[order].T.tolist(), strict=True)
    ]


def favouring_leaders(problem: Problem) -> list[Condition]:
    """The conditions of followers who also count a very small share of the leaders' costs.

    As the share vanishes they choose, among their best replies, the leaders' favourite. For a
    linear program that is so at every small share (Mangasarian and Meyer, 1979).
    """
    g, conditions = problem.g, problem.stated_conditions
    total = g.sum([leader.loss for leader in problem.upper.leaders if leader.loss is not None])
    wishes = Differentials(g, [total], (ops.FOLLOWER,), ops.ON_FOLLOWER).gradient(total)
    curvature = Differentials(g, [c.field for c in conditions], (ops.FOLLOWER,), ops.ON_FOLLOWER)
    added: dict[int, int] = {}
    for group in independent_groups(g, conditions):
        decisions = [c for c in group if c.player is not None]
        tied = [c.unknown for c in _may_be_tied(g, decisions, curvature) if c.unknown in wishes]
        if tied:
            own = _typical(problem, [c.field for c in decisions])
            theirs = _typical(problem, [wishes[leaf] for leaf in tied])
            share = g.scale(g.divide(own, theirs), FAVOUR)
            added.update((leaf, g.multiply(share, wishes[leaf])) for leaf in tied)
    return [
        c._replace(field=g.add(c.field, added[c.unknown])) if c.unknown in added else c
        for c in conditions
    ]


def _may_be_tied(g: Graph, decisions: list[Condition], curvature: Differentials) -> list[Condition]:
    """All if their matrix is constant and singular; otherwise those whose cost is straight."""
    if len(decisions) <= MAX_DENSE:
        rows = [curvature.gradient(c.field) for c in decisions]
        if all(g.is_constant(slope) for row in rows for slope in row.values()):
            matrix = np.array(
                [[g.data[row.get(c.unknown, g.zero)] for c in decisions] for row in rows], ndmin=2
            )
            if not decisions or (np.diagonal(matrix) <= 0).any():
                return decisions
            matrix /= np.sqrt(np.outer(np.diagonal(matrix), np.diagonal(matrix)))
            return [] if np.linalg.eigvalsh(matrix + matrix.T)[0] > 1e-8 else decisions
    return [c for c in decisions if not curvature.gradient(c.field, {c.unknown})]


def _typical(problem: Problem, slopes: list[int]) -> int:
    """Their mean size with inputs at their means and variables near one; one if that is zero."""
    g, mask = problem.g, ON_UNKNOWN | ops.ON_LEADER | ops.ON_RANDOM
    means = [mean for random in problem.model.randoms for mean in random.law.mean.ravel().tolist()]
    memo = {
        leaf: g.constant(mean)
        for leaf, mean in zip(problem.randoms, means, strict=True)
        if math.isfinite(mean)
    }
    for k, leaf in enumerate(g.reachable(slopes, lambda n: g.depends[n] & mask)):
        if not g.args[leaf] and leaf not in memo:
            # Irregular, so that no difference of two variables vanishes.
            memo[leaf] = g.constant(1 + math.sqrt(k + 0.3) % 1)
    sizes = [g.apply(ops.ABS, node) for node in rewrite(g, slopes, memo, mask)]
    mean = g.linear([(size, 1 / len(sizes)) for size in sizes])
    return g.linear([(mean, 1.0), (g.apply(ops.STEP, g.scale(mean, -1.0)), 2.0)])
