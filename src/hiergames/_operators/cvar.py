"""The hidden thresholds of leaders with CVaR, for the calls that must keep them out of sight."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hiergames._compiler.problem import Compiled, Problem
from hiergames._compiler.upper_level import Leader
from hiergames._model.spec import Floats
from hiergames._operators.operator import Field
from hiergames._runtime.session import Session

# However few samples are asked for, a quantile rests on this many draws beyond it.
FEWEST_IN_TAIL = 256
MOST_DRAWS, NUMBERS_AT_ONCE = 2**30, 2**21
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


def bracket(session: Session, point: Floats, samples: int) -> Bracket:
    """From at least `samples` draws of its own, so that it is as accurate as a mean of so many."""
    averse, program = averse_leaders(session.problem), _losses(session.problem)
    wanted = max(samples, FEWEST_IN_TAIL / min(map(tail_chance, averse)))
    total = 1 << int(np.ceil(np.log2(min(wanted, MOST_DRAWS))))
    rows = min(total, 1 << max(NUMBERS_AT_ONCE // len(averse), 1).bit_length() - 1)
    key = int(session.fresh_batch(1, 1).keys[0])
    cuts: list[Floats] = []
    beyond: list[Floats] = []
    for first in range(0, total, rows):
        losses = session.draws(program, point, key, rows, quasi=True, first=first)
        ordered = np.sort(np.nan_to_num(losses.T), axis=1)
        if not first:
            pilot, cuts = ordered, [_cuts(loss) for loss in ordered]
            beyond = [np.zeros(len(each)) for each in cuts]
        for loss, each, count in zip(ordered, cuts, beyond, strict=True):
            count += rows - np.searchsorted(loss, each)
    found = Bracket(point.copy(), point.copy(), np.ones(len(point)), point.copy())
    for leader, each, count, loss in zip(averse, cuts, beyond, pilot, strict=True):
        tail = tail_chance(leader) * total
        k = int(np.clip(np.count_nonzero(count >= tail), 1, len(each) - 1))
        found.below[leader.threshold], found.above[leader.threshold] = each[k - 1], each[k]
        found.quantiles[leader.threshold] = loss[np.searchsorted(loss, each[k - 1])]
        share = (tail - count[k]) / max(count[k - 1] - count[k], 1)
        found.share[leader.entries] = np.clip(share, 0, 1)
    return found


class LossSlopes:
    """How steeply each loss at risk moves with its leader's decisions, in root mean square."""

    def __init__(self, field: Field, point: Floats) -> None:
        self._averse, self._slopes = averse_leaders(field.problem), np.zeros_like(point)
        if not self._averse:
            return
        # With every draw in the tail and then with none, the maps differ by the loss's gradient.
        points = np.tile(point, (2, 1))
        points[:, [leader.threshold or 0 for leader in self._averse]] = [[-FAR], [FAR]]
        with field.session.off_budget():
            inside, outside = field(points, field.session.fresh_batch(32, 1))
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


def _cuts(ordered: Floats) -> Floats:
    """Values between and around the losses, clear of any that differ only by rounding."""
    margin = 1e-12 * np.abs(ordered) + 1e-300
    is_gap = np.diff(ordered) > margin[1:]
    between = (ordered[:-1] / 2 + ordered[1:] / 2)[is_gap]
    reach = ordered[-1] - ordered[0] + 1e3 * margin.max()
    return np.concatenate([[ordered[0] - reach], between, [ordered[-1] + reach]])


def _losses(problem: Problem) -> Compiled:
    nodes = [leader.loss or 0 for leader in averse_leaders(problem)]
    return problem.kept("losses at risk", lambda: problem.compile_samples(problem.solved(nodes)))
