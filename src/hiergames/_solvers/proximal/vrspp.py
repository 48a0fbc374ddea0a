"""VR-SPP: the proximal point method, with each resolvent taken by a longer stochastic chain."""

from __future__ import annotations

import enum
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hiergames._kernels.machine import OuterLoop
from hiergames._model.spec import Floats
from hiergames._operators.cvar import averse_leaders
from hiergames._operators.jumps import JumpSearch
from hiergames._operators.operator import Operator
from hiergames._runtime.session import Session
from hiergames._solvers.driver import Run
from hiergames._solvers.estimate import Estimate
from hiergames._solvers.proximal.chain import Chain, Course, Lengths, adjoint_operator, refuse_jumps
from hiergames._solvers.proximal.step_sizes import Tuner, Tuning
from hiergames._solvers.schedules import (
    BatchSchedule,
    Schedule,
    batches_at,
    check_schedule,
    checked_batch,
    value_at,
)
from hiergames._util.deadline import BudgetSpent
from hiergames._util.errors import SimulatorError, SolveError

# Slightly more than one over the modulus gives the best rate with little extra variance.
GAIN = 1.5


class Request(enum.IntEnum):
    """What the outer loop asks for; core/methods/vrspp.pxi says what each means."""

    PLAN = 1
    CHAIN = 2
    JUDGE = 3
    SPENT = 4
    FAILED = 5


def chain_lengths(tuning: Tuning, prox: float) -> Lengths:
    step = GAIN / tuning.chain_rate(prox)
    # The offset keeps the first steps, the longest, from overshooting in a stiff game.
    return Lengths(step, max(step / tuning.stable_step(prox) - 1, 0.0))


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
    batch : int or callable, optional
        How many independent draws each step averages, or a function of the outer iteration k,
        rounded up. If any other setting is given it defaults to 1, as in the paper. If none is,
        batches are scrambled Sobol points, and grow as the run goes.
    """

    __module__ = "hiergames"
    prox: Schedule | None = None
    step: Schedule | None = None
    inner_steps: Schedule | None = None
    batch: BatchSchedule | None = None

    def __post_init__(self) -> None:
        for name in ("prox", "step", "inner_steps"):
            check_schedule(getattr(self, name), name)
        if self.batch is not None:
            object.__setattr__(self, "batch", checked_batch(self.batch))

    def _operator(self, session: Session) -> Operator:
        return adjoint_operator(session, "VR-SPP")

    def _iterate(self, run: Run, start: Floats) -> Iterator[Estimate]:
        session, scales = run.session, run.goal.scales
        chain = Chain(session, None if self == VRSPP() else self.batch or 1)
        jumps = JumpSearch(session, scales)
        tuner = Tuner(self._operator(session), scales, chain.region, start)
        point = start * ~chain.region.is_projected
        loop = OuterLoop(
            point,
            may_retry=self.step is None,
            has_thresholds=bool(averse_leaders(session.problem)),
        )
        tuning, failure = None, None
        while (request := loop.next(session.max_samples - session.samples)) != Request.SPENT:
            k, (steps, batch, offset) = loop.counter, loop.sizes
            if request == Request.PLAN:
                if loop.retune and (self.prox is None or self.step is None):
                    tuning = tuner.at(point, rescale=self.prox is None and self.step is None)
                course = self._course(k, point, tuning)
                loop.plan(scales.units(point), course.lengths.offset, *self._sizes(k, chain))
            elif request == Request.CHAIN:
                lengths = course.lengths._replace(offset=offset)
                try:
                    leg = chain.advance(
                        course._replace(lengths=lengths, batch=batch), point, 0, steps
                    )
                except SimulatorError:
                    # Shorter steps are no remedy for a simulator's fault.
                    raise
                except SolveError as error:
                    failure = error
                    loop.chain_failed()
                else:
                    point = leg.point
                    loop.chain(point, leg.strides)
            elif request == Request.JUDGE:
                if k & (k - 1) == 0 or steps * batch > session.samples / 8:
                    refuse_jumps(jumps, point, "VR-SPP")
                yield _estimate(chain, course, point)
            else:
                assert failure is not None
                raise failure
        raise BudgetSpent

    def _course(self, k: int, point: Floats, tuning: Tuning | None) -> Course:
        if self.prox is not None:
            prox = value_at(self.prox, k, "prox")
        else:
            assert tuning is not None
            prox = tuning.prox()
        if self.step is not None:
            lengths = Lengths(self.step)
        else:
            assert tuning is not None
            lengths = chain_lengths(tuning, prox)
        metric = np.ones_like(point) if tuning is None else tuning.metric
        return Course(point, metric, lengths, prox=prox)

    def _sizes(self, k: int, chain: Chain) -> tuple[list[float], list[float]]:
        """The steps and the batches of this chain and the next. Zero leaves one to the loop."""
        steps = [
            0 if self.inner_steps is None else value_at(self.inner_steps, j, "inner_steps")
            for j in (k, k + 1)
        ]
        if callable(self.batch):
            return steps, batches_at(self.batch, k, 2).tolist()
        return steps, [0 if chain.chooses_batch else self.batch or 1] * 2


def _estimate(chain: Chain, course: Course, point: Floats) -> Estimate:
    movement = np.abs(point - course.centre)
    weights = ~chain.region.is_projected / (course.prox * course.metric)
    return Estimate(
        point,
        float(np.linalg.norm(movement * weights)),
        "VR-SPP",
        movement=movement,
        unpriced=chain.region.is_projected,
        proximal_weights=weights,
    )
