"""What VR-SPP and SG share: a chain of projected one-sample steps in the compiled loop."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hiergames._kernels.machine import ChainRunner
from hiergames._kernels.status import Status
from hiergames._model.spec import Floats
from hiergames._operators.jumps import JumpSearch
from hiergames._operators.operator import Field
from hiergames._runtime.failures import Failure
from hiergames._runtime.projector import FeasibleRegion
from hiergames._runtime.session import Session
from hiergames._sampling.plan import Batch
from hiergames._solvers.schedules import values_at
from hiergames._util.errors import ModelError, SolveError

# Steps in one call of the kernel. Warm starts end with a call, so this is part of the bits.
SEGMENT = 2**16


class Lengths(NamedTuple):
    """Step j has length `step / (j + offset)`, its root if `slow`; or `step(j)`, if a function."""

    step: float | Callable[[Any], Any]
    offset: float = 0.0
    slow: bool = False


def require_derivatives(session: Session, who: str) -> None:
    if not session.problem.has_derivatives:
        raise ModelError(
            f"{who} needs derivatives, and a leader's objective or constraint passes decisions to "
            'hg.external, which has none. Use method="auto" or "arspbr", or hg.smoothed_gradient.'
        )


def adjoint_field(session: Session, who: str) -> Field:
    require_derivatives(session, who)
    return Field(session)


def refuse_jumps(jumps: JumpSearch, point: Floats, who: str) -> None:
    if jumps.near(point):
        raise SolveError(
            f"A price or quantity of followers {jumps.followers} jumps as the leaders move, and "
            f"a leader's objective uses it. {who} relies on derivatives, which miss such jumps, "
            'so its answer would be wrong. Use method="auto".'
        )


class Chain:
    def __init__(self, session: Session) -> None:
        problem = session.problem
        self.session, self.region = session, FeasibleRegion(session)
        self._compiled = problem.chain()
        self._runner = session.runner(self._compiled)
        self._batch = session.fresh_batch(1, 1, quasi=False)
        self._next_sample = 0
        lower, upper = (np.where(self.region.is_projected, 0.0, bound) for bound in session.bounds)
        self._kernel = ChainRunner(
            self._runner,
            int(self._batch.keys[0]),
            self.region.plan.layout,
            self.region.numbers,
            problem.upper.decisions,
            lower,
            upper,
        )

    def advance(
        self,
        point: Floats,
        metric: Floats,
        lengths: Lengths,
        done: int,
        steps: int,
        prox: float = math.inf,
        start: Floats | None = None,
    ) -> Floats:
        """Where steps `done + 1` to `steps` lead from `start`, by default the centre `point`."""
        end, step = (point if start is None else start).copy(), lengths.step
        request: tuple[Any, ...] = ()
        if self.session.journal is not None:
            ends = [values_at(step, j, 1, "step") for j in (1, steps)] if callable(step) else step
            draws = self._compiled, self._batch, self._next_sample, done, steps
            request = draws, self.region.numbers, point, metric, ends, lengths[1:], prox
            request += () if start is None else (start,)
        for first in range(done, steps, SEGMENT):
            count = min(SEGMENT, steps - first)
            self.session.spend(count)
            segment = partial(self._segment, end, point, metric, lengths, prox, first, count)
            end = self.session.remembered(request, segment, first)
            self._next_sample += count
        return end

    def _segment(
        self,
        start: Floats,
        centre: Floats,
        metric: Floats,
        lengths: Lengths,
        prox: float,
        first: int,
        count: int,
    ) -> Floats:
        end = start.copy()
        if callable(lengths.step):
            step, listed = 0.0, values_at(lengths.step, first + 1, count, "step")
        else:
            step, listed = lengths.step, None
        status, done = self._kernel.run(
            *(end, centre, metric, prox, step, lengths.offset, lengths.slow, listed),
            *(self._next_sample, first, first + count),
        )
        if status == Status.OK:
            return end
        session, sample = self.session, self._next_sample + done - first
        batch = Batch(self._batch.keys, sample + 1, quasi=False)
        session.succeeded(status, self._runner, self._compiled, end, batch)
        if session.failure is not None and session.failure.op < 0:
            session.failure = Failure(self._compiled, end, batch, sample=sample)
        raise session.error()
