"""The loop around every method: budgets, the stopping rule, history, callbacks and restarts."""

from __future__ import annotations

import contextlib
import dataclasses
import enum
import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from hiergames._model.spec import Floats
from hiergames._operators.follower_checks import (
    require_determined,
    require_monotone,
    require_monotone_matrices,
)
from hiergames._operators.operator import Operator
from hiergames._operators.scales import Scales
from hiergames._operators.start import find_start, with_thresholds
from hiergames._runtime.session import Session
from hiergames._sampling.plan import SamplePlan
from hiergames._solvers.assessment import assess
from hiergames._solvers.estimate import Estimate, Tolerance
from hiergames._solvers.history import History
from hiergames._solvers.newton.controller import Stuck, logger
from hiergames._util.deadline import BudgetSpent

MAX_RESTARTS = 4
# What closing computations may take beyond `max_time`.
GRACE_SECONDS = 0.05
# About what an assessment takes besides its samples.
ASSESSMENT_NANOSECONDS = 1e7


class SolveStatus(enum.StrEnum):
    """Why a solve ended."""

    CONVERGED = "converged"
    BUDGET = "budget"
    STOPPED = "stopped"
    NOT_EQUILIBRIUM = "not_equilibrium"
    FAILED = "failed"


class Method(Protocol):
    def _operator(self, session: Session) -> Operator:
        """That whose zero this method looks for, by which its error is judged."""

    def _iterate(self, run: Run, start: Floats) -> Iterator[Estimate]:
        """Estimates without end; or until nothing more can be gained."""


class Check(NamedTuple):
    """The outcome of the closing search for a profitable deviation."""

    level: str  # "proved", "all", "partial" or "skipped".
    deviation: Floats | None = None  # The point with one leader's better decision put in.
    message: str = ""  # Who gains how much.
    plan: SamplePlan | None = None  # With the rare events in which that deviation pays.


class Run:
    """One solve. `status`, `message` and `estimate` describe it at every moment."""

    def __init__(
        self, session: Session, method: Method, rtol: float | None, atol: float | None
    ) -> None:
        self.session, self.method, self.rtol, self.atol = session, method, rtol, atol
        self.history = History(session.problem.upper.decisions)
        self.status, self.message = SolveStatus.STOPPED, "The run has not finished."
        self.check = Check("skipped")
        self.estimate = Estimate(np.full(session.problem.size, np.nan), math.nan, "no steps")
        self.goal: Tolerance
        self.restarts, self._next_assessment = 0, 0.0
        self.starts: list[Floats] = []  # The first, then each better deviation.
        self.plan: SamplePlan | None = None  # To start from, once the check has enriched it.

    @property
    def error_ratio(self) -> float:
        """The ratio of error to tolerance, as far as it is known."""
        known = self.estimate.uncertainty
        error = self.estimate.movement if known is None else known.error
        if error is None or not hasattr(self, "goal"):
            return math.inf
        return self.goal.error_ratio(self.estimate.point, error)

    def advance(self, point: Floats, route: str) -> None:
        """Keep a step made before the first estimate, in case the run is cut short there."""
        if self.estimate.uncertainty is None:
            self.estimate = Estimate(point, math.nan, route)

    def drive(
        self,
        given: Floats,
        observe: Callable[[Run], bool] | None,
        check: Callable[[Run], Check] | None,
    ) -> None:
        """Run to the end. `observe` sees every step, and stops the run by returning true.

        `given` holds decisions, NaN for those left open; or a whole point near an answer.
        """
        try:
            start = self._prepare(given)
            for restarts in range(MAX_RESTARTS + 1):
                self.restarts = restarts
                self.starts.append(start)
                self._follow(start, observe)
                if self.status in (SolveStatus.BUDGET, SolveStatus.STOPPED):
                    self._close()
                if self.status not in (SolveStatus.CONVERGED, SolveStatus.FAILED):
                    break
                self._check_followers(1e-3 * self.goal.scales.units(self.estimate.point))
                if check is None:
                    break
                with self.session.off_budget():
                    self.check = check(self)
                if self.check.deviation is None:
                    break
                self.status, self.message = SolveStatus.NOT_EQUILIBRIUM, self.check.message
                logger.info("The run starts again. %s", self.check.message)
                start = with_thresholds(self.session, self.check.deviation)
                if (plan := self.check.plan) is not None:
                    self.plan = plan.sized(
                        SamplePlan.replicates, max(plan.points, SamplePlan.points)
                    )
        except BudgetSpent:
            self._end_on_budget()

    def _prepare(self, given: Floats) -> Floats:
        """Finding a start and the game's scales is small and fixed, so no budget cuts it short."""
        session, size = self.session, self.session.problem.size
        decisions = session.problem.upper.decisions
        point = np.append(np.nan_to_num(given), np.zeros(size - len(given)))
        self.estimate = dataclasses.replace(self.estimate, point=np.clip(point, *session.bounds))
        require_monotone_matrices(session.problem)
        with session.off_budget():
            operator = self.method._operator(session)
            start = self._origin = find_start(operator, given[:decisions])
            if len(given) > decisions:
                start[decisions:] = given[decisions:]
            self.estimate = dataclasses.replace(self.estimate, point=start)
            if len(given) == decisions and not np.isnan(given).all():
                # Scales must not come from a far-off start.
                with session.exploring():
                    self._origin = find_start(
                        operator, np.full_like(given, np.nan), otherwise=start
                    )
        self.measure_scales(operator)
        self._check_followers(0.3 * self.goal.scales.natural)
        return start

    def measure_scales(self, operator: Operator) -> None:
        session = self.session
        with session.off_budget(), session.exploring():
            scales = Scales(operator, self._origin)
        self.goal = Tolerance(self.rtol, self.atol, scales, session.problem.upper.decisions)

    def _check_followers(self, reach: Floats) -> None:
        with self.session.off_budget():
            require_monotone(self.session, self.estimate.point)
            require_determined(self.session, self.estimate.point, reach)

    def _follow(self, start: Floats, observe: Callable[[Run], bool] | None) -> None:
        try:
            for estimate in self.method._iterate(self, start):
                self.estimate, self.check = estimate, Check("skipped")
                self.status, self.message = SolveStatus.STOPPED, "The run has not finished."
                is_converged = self._is_converged()
                self.history.record(self.session.samples, self.estimate)
                if observe is not None and observe(self):
                    self.message = "Stopped by the callback."
                    return
                if is_converged:
                    self.status, self.message = SolveStatus.CONVERGED, "The tolerance was met."
                    return
        except BudgetSpent:
            self._end_on_budget()
            return
        except Stuck as stuck:
            self.estimate = dataclasses.replace(
                self.estimate, point=stuck.point, uncertainty=None, recheck=None
            )
            self.status, self.message = SolveStatus.FAILED, str(stuck)
            return
        self.status = SolveStatus.BUDGET
        self.message = "Rounding errors leave nothing more to gain."
        if self.goal.rtol is not None:
            self.message += f" The error is {self.error_ratio:.2g} times the tolerance: raise rtol."

    def _is_converged(self) -> bool:
        session = self.session
        if self.estimate.uncertainty is None and self.error_ratio <= 4:
            allowance = min(session.samples / 4, session.max_samples - session.samples)
            if session.samples >= self._next_assessment and allowance >= session.samples / 16:
                allowance = max(allowance, self._cheap_samples())
                self.estimate = assess(self, session, self.estimate, allowance)
                self._next_assessment = 1.5 * session.samples
        return self._meets_tolerance() and self._recheck()

    def _cheap_samples(self) -> float:
        """As many as take no longer than an assessment that fails for want of them."""
        session = self.session
        header = session.problem.values("reduced").program.header
        spare = (session.max_samples - session.samples) / 16
        return 0.0 if header.simulators else min(ASSESSMENT_NANOSECONDS / header.cost, spare)

    def _meets_tolerance(self) -> bool:
        estimate = self.estimate
        return estimate.uncertainty is not None and estimate.is_confirmed and self.error_ratio <= 1

    def _recheck(self) -> bool:
        """Recompute the residual on fresh draws, and say whether the game is defined there."""
        estimate = self.estimate
        with self.session.off_budget():
            residual = estimate.recheck() if estimate.recheck else estimate.residual
            self._require_defined_costs()
        self.estimate = dataclasses.replace(estimate, residual=residual, recheck=None)
        return math.isfinite(residual)

    def _require_defined_costs(self) -> None:
        """A gradient can be finite where the cost it came from is not."""
        session = self.session
        values = session.problem.values("reduced")
        session.defined_means(values, self.estimate.point, session.fresh_batch(1, 256))

    def _end_on_budget(self) -> None:
        if self.status is SolveStatus.NOT_EQUILIBRIUM:
            return
        if self.status is SolveStatus.CONVERGED:
            self.status = SolveStatus.BUDGET
            self.message = (
                "The tolerance was met, but the time ran out in the closing check. Raise max_time."
            )
            return
        is_late = time.monotonic() > self.session.interruptions.deadline
        self.status = SolveStatus.BUDGET
        self.message = "The time ran out" if is_late else "The sample budget was spent"
        if self.rtol is None:
            self.message += "; no tolerance was set."
        else:
            remedy = "max_time" if is_late else "max_samples"
            self.message += f" before the tolerance was met. Raise {remedy} or rtol."

    def _close(self) -> None:
        """Give an unfinished run its error and a fresh residual, if there is time.

        They may show that it has met the tolerance after all.
        """
        session, known = self.session, self.estimate.uncertainty
        session.interruptions.deadline += GRACE_SECONDS
        with contextlib.suppress(BudgetSpent), session.off_budget():
            if known is None or not np.isfinite(known.bias).all():
                self.estimate = assess(self, session, self.estimate, session.samples / 16)
            if self._recheck() and self._meets_tolerance() and self.status is SolveStatus.BUDGET:
                self.status, self.message = SolveStatus.CONVERGED, "The tolerance was met."
