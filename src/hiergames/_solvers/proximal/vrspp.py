"""VR-SPP: the proximal point method, with each resolvent taken by a longer stochastic chain."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hiergames._model.spec import Floats
from hiergames._operators.cvar import averse_leaders
from hiergames._operators.jumps import JumpSearch
from hiergames._operators.operator import Field
from hiergames._runtime.session import Session
from hiergames._solvers.driver import Run
from hiergames._solvers.estimate import Estimate
from hiergames._solvers.proximal.chain import Chain, Lengths, adjoint_field, refuse_jumps
from hiergames._solvers.proximal.step_sizes import Tuner, Tuning
from hiergames._solvers.schedules import Schedule, check_schedule, value_at
from hiergames._util.deadline import BudgetSpent
from hiergames._util.errors import SolveError

GROWTH = 1.5
# Slightly more than one over the modulus gives the best rate with little extra variance.
GAIN = 1.5
MOST_RETRIES = 6


def chain_lengths(tuning: Tuning, prox: float, caution: float = 1.0) -> Lengths:
    step = GAIN / tuning.chain_rate(prox)
    # The offset keeps the first steps, the longest, from overshooting in a stiff game.
    return Lengths(step, max(step / (caution * tuning.stable_step(prox)) - 1, 0.0))


@dataclass(frozen=True, kw_only=True)
class VRSPP:
    """Settings of the variance-reduced stochastic proximal point method, for monotone games.

    A setting left out is chosen from the game. With neither `prox` nor `step` given, each decision
    is also scaled by its curvature. Counters start at 1.

    Parameters
    ----------
    prox : float or callable, optional
        The proximal parameter, or a function of the outer iteration k.
    step : float or callable, optional
        Step j of each chain has length ``step / j``, or ``step(j)``.
    inner_steps : float or callable, optional
        The length of the k-th chain, rounded down: ``lambda k: 1.1**k`` is a geometric schedule
        and ``lambda k: k**3`` a polynomial one. The last chain takes what is left of the budget.
    """

    __module__ = "hiergames"
    prox: Schedule | None = None
    step: Schedule | None = None
    inner_steps: Schedule | None = None

    def __post_init__(self) -> None:
        for name in ("prox", "step", "inner_steps"):
            check_schedule(getattr(self, name), name)

    def _field(self, session: Session) -> Field:
        return adjoint_field(session, "VR-SPP")

    def _iterate(self, run: Run, start: Floats) -> Iterator[Estimate]:
        session, scales = run.session, run.goal.scales
        chain, jumps = Chain(session), JumpSearch(session, scales)
        tuner = Tuner(self._field(session), scales, chain.region, start)
        point, tuned_at, steps, retries = start * ~chain.region.is_projected, None, 0, 0
        tuned_after, has_thresholds = 0, bool(averse_leaders(session.problem))
        for k in itertools.count(1):
            is_far = (
                tuned_at is None or (np.abs(point - tuned_at) > 0.1 * scales.units(point)).any()
            )
            # Slopes measured across a kink give steps too short ever to get far from it.
            if is_far or (has_thresholds and steps > 4 * tuned_after):
                tuned_at, tuned_after, tuning = point, steps, None
                if self.prox is None or self.step is None:
                    tuning = tuner.at(point, rescale=self.prox is None and self.step is None)
            prox, lengths = self._plan(k, tuning, 4.0**-retries)
            metric = np.ones_like(point) if tuning is None else tuning.metric
            steps = self._chain_length(k, steps, lengths, session.max_samples - session.samples)
            try:
                moved = chain.advance(point, metric, lengths, 0, steps, prox)
            except SolveError as error:
                # Steps that we chose may have left the game's domain; the user's are kept as given.
                retries += 1
                is_simulators = session.failure is not None and session.failure.is_simulators
                if (
                    self.step is not None
                    or retries > MOST_RETRIES
                    or is_simulators
                    or error.__cause__
                ):
                    raise
                continue
            movement, point = np.abs(moved - point), moved
            if k & (k - 1) == 0 or steps > session.samples / 8:
                refuse_jumps(jumps, point, "VR-SPP")
            weights = ~chain.region.is_projected / (prox * metric)
            yield Estimate(
                point,
                float(np.linalg.norm(movement * weights)),
                "VR-SPP",
                movement=movement,
                unpriced=chain.region.is_projected,
                proximal_weights=weights,
            )

    def _plan(self, k: int, tuning: Tuning | None, caution: float) -> tuple[float, Lengths]:
        if self.prox is not None:
            prox = value_at(self.prox, k, "prox")
        else:
            assert tuning is not None
            prox = tuning.prox()
        if self.step is not None:
            return prox, Lengths(self.step)
        assert tuning is not None
        return prox, chain_lengths(tuning, prox, caution)

    def _chain_length(self, k: int, last: int, lengths: Lengths, left: float) -> int:
        if left < 1:
            raise BudgetSpent
        if self.inner_steps is None:
            # The chains must outlast their offset, but leave room for several of them.
            steps = max(GROWTH * last, 32, min(4 * lengths.offset, left / 64))
            following = GROWTH * steps
        else:
            steps, following = (value_at(self.inner_steps, j, "inner_steps") for j in (k, k + 1))
        # A short last chain would undo the accuracy of the long one before it.
        return max(1, math.floor(left if steps + following > left else steps))
