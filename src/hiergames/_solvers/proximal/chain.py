"""What VR-SPP and SG share: a chain of projected stochastic steps in the compiled loop."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hiergames._kernels.machine import ChainRunner
from hiergames._kernels.status import Status
from hiergames._model.spec import Floats
from hiergames._operators.jumps import JumpSearch
from hiergames._operators.operator import Operator
from hiergames._runtime.failures import Failure
from hiergames._runtime.projector import FeasibleRegion
from hiergames._runtime.session import Session
from hiergames._sampling.plan import Batch
from hiergames._solvers.schedules import BatchSchedule, batches_at, values_at
from hiergames._util.errors import ModelError, SolveError

# The most steps in one call of the kernel. Warm starts end with a call, so it is part of the bits.
SEGMENT = 2**16
# Batches make a call take more samples than that only while it lasts no longer than this.
SEGMENT_NANOSECONDS = 1e7


class Lengths(NamedTuple):
    """Step j has length `step / (j + offset)`, its root if `slow`; or `step(j)`, if a function."""

    step: float | Callable[[Any], Any]
    offset: float = 0.0
    slow: bool = False


class Course(NamedTuple):
    """What stays the same along a chain. Without a `prox`, nothing pulls it to its `centre`."""

    centre: Floats
    metric: Floats
    lengths: Lengths
    batch: BatchSchedule = 1  # A function is one of the step.
    prox: float = math.inf


class Leg(NamedTuple):
    """Where some steps of a chain have led."""

    point: Floats
    strides: Floats  # If the batch is ours to choose, each entry's longest step of late.
    steps: int  # Since the chain began.


def require_derivatives(session: Session, who: str) -> None:
    if not session.problem.has_derivatives:
        raise ModelError(
            f"{who} needs derivatives, and a leader's objective or constraint passes decisions to "
            'hg.external, which has none. Use method="auto" or "arspbr", or hg.smoothed_gradient.'
        )


def adjoint_operator(session: Session, who: str) -> Operator:
    require_derivatives(session, who)
    return Operator(session)


def refuse_jumps(jumps: JumpSearch, point: Floats, who: str) -> None:
    if jumps.near(point):
        raise SolveError(
            f"A price or quantity of followers {jumps.followers} jumps as the leaders move, and "
            f"a leader's objective uses it. {who} relies on derivatives, which miss such jumps, "
            'so its answer would be wrong. Use method="auto".'
        )


class Chain:
    """For courses with a `batch` of one, with any other that the user gave, or with ours (None).

    The user's batches are independent draws, as in the paper. Ours are scrambled Sobol points, with
    exact means in place of the inputs that enter linearly. A step is unbiased either way.
    """

    def __init__(self, session: Session, batch: BatchSchedule | None) -> None:
        problem = session.problem
        self.session, self.region = session, FeasibleRegion(session)
        self._is_batched = batch != 1
        averaged = partial(problem.field, "reduced" if batch is None else "drawn")
        self._compiled = averaged() if self._is_batched else problem.chain()
        # Where nothing is drawn, a batch would only repeat one sample.
        self.chooses_batch = batch is None and not self._compiled.is_exact
        self._runner = session.runner(self._compiled)
        self._stream = session.fresh_batch(1, 1, quasi=self.chooses_batch)
        self._next_sample = 0
        lower, upper = (np.where(self.region.is_projected, 0.0, bound) for bound in session.bounds)
        self._kernel = ChainRunner(
            self._runner,
            int(self._stream.keys[0]),
            self._is_batched,
            self.chooses_batch,
            self.region.plan.layout,
            self.region.numbers,
            lower,
            upper,
        )

    def advance(self, course: Course, start: Floats, done: int, steps: int) -> Leg:
        """Steps `done + 1` to `steps`, from `start`; or as many of them as the budget allows."""
        session, leg = self.session, Leg(start, np.zeros_like(start), done)
        left = session.max_samples - session.samples
        if not callable(course.batch):
            steps = int(min(steps, done + max(left / course.batch, 1)))
        request = () if session.journal is None else self._request(course, start, done, steps)
        # Where a schedule's steps end is not known beforehand.
        request += (left,) if callable(course.batch) else ()
        while leg.steps < steps:
            count, batches, samples = self._next_segment(course.batch, leg.steps, steps)
            if leg.steps > done and session.samples + samples > session.max_samples:
                break
            session.spend(samples)
            segment = partial(self._segment, course, leg, count, batches)
            point, strides = session.remembered(request, segment, leg.steps + count)
            leg = Leg(point, strides, leg.steps + count)
            self._next_sample += samples
        return leg

    def _request(self, course: Course, start: Floats, done: int, steps: int) -> tuple[Any, ...]:
        """All that the steps depend on. A function counts by its values at the two ends."""
        step, batch = (
            [values_at(given, j, 1, name) for j in (1, steps)] if callable(given) else given
            for given, name in ((course.lengths.step, "step"), (course.batch, "batch"))
        )
        draws = self._compiled, self._stream, self._next_sample, done, steps, batch
        moves = course.centre, course.metric, step, course.lengths[1:], course.prox
        return draws, moves, self.region.numbers, start

    def _next_segment(
        self, batch: BatchSchedule, done: int, steps: int
    ) -> tuple[int, NDArray[np.int64] | None, int]:
        """Its steps, their batches if those vary, and its samples. It has at least one step."""
        room = max(SEGMENT, SEGMENT_NANOSECONDS / self._compiled.program.header.cost)
        room = min(room, self.session.max_samples - self.session.samples)
        count = min(SEGMENT, steps - done)
        if not callable(batch):
            count = max(min(count, int(room // batch)), 1)
            return count, None, count * batch
        # A schedule is not asked far beyond the steps that fit, where a geometric one overflows.
        count = max(min(count, done, int(room // batches_at(batch, done + 1, 1)[0])), 1)
        batches = batches_at(batch, done + 1, count)
        count = max(int(np.searchsorted(batches.cumsum(dtype=float), room, side="right")), 1)
        return count, batches[:count], int(batches[:count].sum())

    def _segment(
        self, course: Course, leg: Leg, count: int, batches: NDArray[np.int64] | None
    ) -> Floats:
        """Two rows: the point and the strides."""
        out, lengths = np.array([leg.point, leg.strides]), course.lengths
        if callable(lengths.step):
            step, listed = 0.0, values_at(lengths.step, leg.steps + 1, count, "step")
        else:
            step, listed = lengths.step, None
        batch = 0 if callable(course.batch) else course.batch
        status, done = self._kernel.run(
            out[0],
            out[1] if self.chooses_batch else None,
            course.centre,
            course.metric,
            *(course.prox, step, lengths.offset, lengths.slow, listed, batch, batches),
            *(self._next_sample, leg.steps, leg.steps + count),
        )
        if status == Status.OK:
            return out
        taken = done - leg.steps
        raise self._error(status, out[0], taken, batch if batches is None else int(batches[taken]))

    def _error(self, status: int, point: Floats, taken: int, batch: int) -> SolveError:
        """For the step that failed after `taken` others of its segment."""
        session, sample = self.session, -1 if self._is_batched else self._next_sample + taken
        keys = np.array([self._kernel.last_key], np.uint64)
        draws = Batch(keys, batch if self._is_batched else sample + 1, self.chooses_batch)
        session.succeeded(status, self._runner, self._compiled, point, draws)
        if session.failure is not None and session.failure.op < 0:
            session.failure = Failure(self._compiled, point, draws, sample=sample)
        return session.error()
