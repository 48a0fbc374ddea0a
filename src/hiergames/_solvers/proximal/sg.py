"""SG: the projected stochastic subgradient method, the paper's baseline."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hiergames._kernels.machine import next_batch
from hiergames._model.spec import Floats
from hiergames._operators.jumps import JumpSearch
from hiergames._operators.operator import Operator
from hiergames._runtime.session import Session
from hiergames._sampling.plan import SamplePlan
from hiergames._solvers.driver import Run
from hiergames._solvers.estimate import Estimate, natural_residual
from hiergames._solvers.proximal.chain import Chain, Course, Lengths, adjoint_operator, refuse_jumps
from hiergames._solvers.proximal.step_sizes import Tuner
from hiergames._solvers.schedules import BatchSchedule, Schedule, check_schedule, checked_batch
from hiergames._util.deadline import BudgetSpent

# The run is recorded each time its length grows by this factor.
GROWTH = 1.25
# The first step, times the slowest rate. Noise is what keeps it short, and our batches have little.
GAIN, BATCHED_GAIN = 0.1, 0.5
# A batch left to us stays at one until the steps add up to this many times the slowest motion's
# time. Until then the error is what remains of the start, which only more steps can remove.
SETTLING = 5.0
# After that it is at most this share of the steps so far, so that they too keep growing.
BATCH_PER_STEP = 1 / 16
ROTATION = (
    "The leaders' map is not strictly monotone here, as with a linear cost under a constraint, so "
    'SG may circle the equilibrium on any budget: use method="auto" or "vr-spp".'
)


@dataclass(frozen=True, kw_only=True)
class SG:
    """Settings of the projected stochastic subgradient method.

    Parameters
    ----------
    step : float or callable, optional
        Step k, counted from 1, has length ``step / sqrt(k)``, or ``step(k)``. By default it is
        chosen from the game, and each decision is scaled by its curvature.
    batch : int or callable, optional
        How many independent draws step k averages, or a function of k, rounded up. If `step` is
        given it defaults to 1, as in the paper. If not, batches are scrambled Sobol points, and
        grow as the run goes.
    """

    __module__ = "hiergames"
    step: Schedule | None = None
    batch: BatchSchedule | None = None

    def __post_init__(self) -> None:
        check_schedule(self.step, "step")
        if self.batch is not None:
            object.__setattr__(self, "batch", checked_batch(self.batch))

    def _operator(self, session: Session) -> Operator:
        return adjoint_operator(session, "SG")

    def _iterate(self, run: Run, start: Floats) -> Iterator[Estimate]:
        session, scales, operator = run.session, run.goal.scales, self._operator(run.session)
        batch = self.batch or 1
        chain, jumps = Chain(session, None if self == SG() else batch), JumpSearch(session, scales)
        tuner = Tuner(operator, scales, chain.region, start)
        point, done, tuned_at = start * ~chain.region.is_projected, 0, None
        tuned_after, note, settled_after = 0, "", math.inf
        metric, lengths = np.ones_like(point), Lengths(self.step or 0.0, slow=True)
        while session.max_samples - session.samples >= 1:
            is_far = (
                tuned_at is None or (np.abs(point - tuned_at) > 0.2 * scales.units(point)).any()
            )
            if self.step is None and (is_far or done > 8 * tuned_after):
                tuned_at, tuned_after, tuning = point, max(done, 16), tuner.at(point, rescale=True)
                gain = BATCHED_GAIN if chain.chooses_batch else GAIN
                step = min(tuning.stable_step(math.inf), gain / tuning.slowest)
                metric, lengths = tuning.metric, Lengths(step, slow=True)
                settled_after = (SETTLING / 2 / max(step * tuning.decay, 1e-100)) ** 2
                note = ROTATION if tuning.rotates else ""
            steps = int(max(GROWTH * done, done + 16))
            leg = chain.advance(Course(point, metric, lengths, batch), point, done, steps)
            if chain.chooses_batch and not callable(batch):
                most = BATCH_PER_STEP * leg.steps if leg.steps >= settled_after else 1
                batch = next_batch(batch, most, leg.strides, point, leg.point, scales.units(point))
            movement, point, done = np.abs(leg.point - point), leg.point, leg.steps
            refuse_jumps(jumps, point, "SG")
            residual = self._residual(operator, chain, point)
            yield Estimate(
                point,
                residual,
                "SG",
                movement=movement,
                unpriced=chain.region.is_projected,
                note=note,
            )
        raise BudgetSpent

    @staticmethod
    def _residual(operator: Operator, chain: Chain, point: Floats) -> float:
        """For the history, from a sample that is small beside the run so far."""
        session, decisions = operator.session, operator.session.problem.upper.decisions
        samples = int(np.clip(session.samples / 256, 1, 4096))
        with session.off_budget():
            value = operator.sampled(point, SamplePlan(samples, 1, summing_work=0))[0]
        value = np.nan_to_num(value * ~chain.region.is_projected)
        value[:decisions] = point[:decisions] - chain.region.project((point - value)[:decisions])
        return natural_residual(point, value, session.bounds)
