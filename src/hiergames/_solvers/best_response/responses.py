"""Runs ARSPBR's updates in the compiled loop, and measures its residual."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hiergames._model.spec import Floats
from hiergames._solvers.best_response.smoothed_game import SmoothedGame
from hiergames._util.deadline import BudgetSpent

# Evaluations in one call of the kernel: no more than this is lost when the time runs out.
SEGMENT_EVALUATIONS = 2**21
# Or as many as take this long, if they are so cheap that planning a call would weigh beside them.
SEGMENT_NANOSECONDS = 4e7
SEGMENT_UPDATES = 2**15
RESIDUAL_STEPS = 64


class Updates(NamedTuple):
    """The settings of some consecutive updates."""

    # By update.
    steps: Floats
    weights: Floats  # Zero leaves the proximal weight to the kernel.
    shrinks: Floats  # The radii, as a share of those that were set.
    relaxations: Floats
    # By inner step.
    batches: NDArray[np.int64]
    lengths: Floats | None  # None leaves them to the kernel.
    sides: int
    shares_draws: bool

    def most_evaluations(self) -> Floats:
        """For each update. A step of fitted length is evaluated at both its ends."""
        draws = np.cumsum(self.batches.astype(np.float64))[self.steps.astype(np.intp) - 1]
        if self.lengths is None:
            draws += self.batches[0] if self.shares_draws else draws
        return self.sides * draws


class Responses:
    def __init__(self, game: SmoothedGame, probabilities: Floats) -> None:
        self.game, self.session = game, game.session
        self.done = 0
        self.appetite = 256  # The most updates that are worth offering to `advance`.
        # Updates in which each leader can expect a turn, unless it is picked very rarely.
        self.sweep = min(1 / probabilities.min(), 16 * len(probabilities))
        self._room = max(SEGMENT_EVALUATIONS, SEGMENT_NANOSECONDS / game.costs.most_nanoseconds)
        self._cumulative = np.cumsum(probabilities)
        self._key = int(self.session.fresh_batch(1, 1).keys[0])
        # By leader: its step length; and its latest distance to a response, negative if none.
        self._fitted, self._gaps = np.zeros(len(probabilities)), np.full(len(probabilities), -1.0)

    @property
    def running_residual(self) -> float:
        return float(self._gaps[self._gaps >= 0].mean())

    def advance(self, point: Floats, updates: Updates, metric: Floats) -> Floats:
        """The point after as many of the updates as the budget and one segment allow."""
        session, spent = self.session, np.cumsum(updates.most_evaluations())
        left = session.max_samples - session.samples
        count = int(np.searchsorted(spent, min(left, max(self._room, spent[0])), "right"))
        if not count:
            raise BudgetSpent
        session.spend(0)
        arguments = (
            *(self._key, self.done, np.array([row[:count] for row in updates[:4]])),
            *(updates.sides, updates.shares_draws, updates.batches, updates.lengths),
            *(metric, self._cumulative),
        )
        state = np.concatenate([point, self._fitted, self._gaps, [0.0]])

        def segment() -> Floats:
            moved, fitted, gaps, evaluations = self._split(after := state.copy())
            status = self.game.kernel.update(moved, fitted, gaps, *arguments)
            evaluations[0] = self.game.kernel.evaluations
            self._require(status, updates.shares_draws)
            return after

        after = session.remembered((self.game.identity, state, arguments), segment)
        point, self._fitted, self._gaps, evaluations = self._split(after)
        session.samples += int(evaluations[0])
        self.done += count
        self.appetite = min(max(2 * count, 256), SEGMENT_UPDATES)
        return point

    def residual_check(self, point: Floats, weight: float, metric: Floats) -> partial[Floats]:
        """A call that finds each leader's distance to its response afresh, and accurately."""
        weights = np.full(len(self._fitted), weight)
        return partial(self._distances, point, self._fitted, weights, metric, self.game.balls)

    def _distances(
        self,
        point: Floats,
        fitted: Floats,
        weights: Floats,
        metric: Floats,
        balls: tuple[Floats, bool],
    ) -> Floats:
        game, session, count = self.game, self.session, len(weights)
        batch = 1 << int(np.log2(np.clip(session.samples / (256 * count), 256, 2**13)))
        batches = np.full(RESIDUAL_STEPS, batch if game.is_noisy else 1, dtype=np.int64)
        key, gaps = int(session.fresh_batch(1, 1).keys[0]), np.zeros(count)
        session.spend(0)
        current = game.balls
        game.set_radii(balls[0], stay_inside=balls[1])
        status = game.kernel.gaps(point, fitted.copy(), gaps, key, weights, batches, metric)
        game.set_radii(current[0], stay_inside=current[1])
        self._require(status, quasi=True)
        session.samples += game.kernel.evaluations
        return gaps

    def _split(self, state: Floats) -> list[Floats]:
        size, count = self.session.problem.size, len(self._cumulative)
        return [state[:size], state[size : size + count], state[size + count : -1], state[-1:]]

    def _require(self, status: int, quasi: bool) -> None:
        if status:
            self.session.samples += self.game.kernel.evaluations
        if not self.game.succeeded(status, quasi):
            raise self.session.error()
