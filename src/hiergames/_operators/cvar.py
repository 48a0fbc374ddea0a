"""The hidden thresholds of leaders with CVaR, for the calls that must keep them out of sight."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hiergames._compiler.problem import Compiled, Problem
from hiergames._compiler.upper_level import Leader
from hiergames._kernels.machine import QuantileRunner
from hiergames._model.spec import Floats
from hiergames._operators.operator import Operator
from hiergames._runtime.session import Session
from hiergames._sampling.plan import Batch, SamplePlan

FAR = 1e100


class Bracket(NamedTuple):
    """Two points that differ in their thresholds, which lie on either side of the quantiles.

    Where a loss has an atom at its quantile, only a part of the atom belongs to the tail, and no
    single threshold gives the gradient. A mixture of the gradients at these two points does.
    """

    below: Floats
    above: Floats
    share: Floats  # By entry, the weight of `below`.
    quantiles: Floats  # The point with its thresholds on the quantiles themselves.


def averse_leaders(problem: Problem) -> list[Leader]:
    return [leader for leader in problem.upper.leaders if leader.threshold is not None]


def tail_chance(leader: Leader) -> float:
    assert leader.player.risk is not None
    return 1 - leader.player.risk[0]


def bracket(session: Session, point: Floats, key: int, samples: int = 0) -> Bracket:
    """For a gradient on the first `samples` independent draws of `key`; with none, for a start.

    An undefined loss counts as zero here, and is explained when the map meets it.
    """
    averse, losses = averse_leaders(session.problem), losses_at_risk(session.problem)
    runner, rows = session.runner(losses), np.empty((4, len(averse)))
    kernel = QuantileRunner(
        runner, np.array([leader.player.risk for leader in averse])[:, 0].copy()
    )
    status = kernel.find(np.ascontiguousarray(point), key, samples, rows)
    drawn, quasi = kernel.stream
    if not session.succeeded(
        status, runner, losses, point, Batch(np.array([drawn], np.uint64), 1, quasi)
    ):
        raise session.error()
    session.spend(kernel.evaluations)
    found = Bracket(point.copy(), point.copy(), np.ones(len(point)), point.copy())
    for leader, (below, above, share, quantile) in zip(averse, rows.T, strict=True):
        found.below[leader.threshold], found.above[leader.threshold] = below, above
        found.share[leader.entries], found.quantiles[leader.threshold] = share, quantile
    return found


class LossSlopes:
    """How steeply each loss at risk moves with its leader's decisions, in root mean square."""

    def __init__(self, operator: Operator, point: Floats) -> None:
        self._averse, self._slopes = averse_leaders(operator.session.problem), np.zeros_like(point)
        if not self._averse:
            return
        # With every draw in the tail and then with none, the maps differ by the loss's gradient.
        points = np.tile(point, (2, 1))
        points[:, [leader.threshold or 0 for leader in self._averse]] = [[-FAR], [FAR]]
        with operator.session.off_budget():
            plan = SamplePlan.single_draws(32)
            inside, outside = operator.evaluate(points, plan, operator.session.keys(plan))
        jumps = np.sqrt((np.nan_to_num(inside - outside) ** 2).mean(axis=0))
        for leader in self._averse:
            self._slopes[leader.entries] = jumps[leader.entries] / (jumps[leader.threshold] or 1.0)

    def metric(self, metric: Floats) -> Floats:
        """Zero but at thresholds: the metric at which each keeps up with its loss.

        A threshold that moves less than a step of the decisions shifts the loss holds them back.
        """
        return self._by_leader(self._slopes**2 * metric)

    def shift(self, distances: Floats) -> Floats:
        """Zero but at thresholds: how far each loss moves if the decisions move so far."""
        return self._by_leader(self._slopes * distances)

    def _by_leader(self, terms: Floats) -> Floats:
        sums = np.zeros_like(terms)
        for leader in self._averse:
            sums[leader.threshold] = terms[leader.entries[:-1]].sum()
        return sums


def losses_at_risk(problem: Problem) -> Compiled:
    nodes = [leader.loss or 0 for leader in averse_leaders(problem)]
    return problem.kept("losses at risk", lambda: problem.compile_samples(problem.solved(nodes)))
