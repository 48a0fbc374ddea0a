"""Best responses lead to a profile of whole numbers; if they circle, the others are tried.

For each profile the default method settles the continuous decisions. Then every leader's other
choices are searched, each with its own best continuous decisions.
"""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from hiergames._compiler.joint import is_summed_jointly
from hiergames._compiler.problem import problem_of
from hiergames._model.spec import Floats
from hiergames._operators.follower_checks import (
    require_determined,
    require_monotone,
    require_monotone_matrices,
)
from hiergames._runtime.projector import FeasibleRegion
from hiergames._runtime.session import Session
from hiergames._sampling.plan import SamplePlan
from hiergames._solvers.driver import Check, Run, SolveStatus
from hiergames._solvers.estimate import Estimate, Uncertainty
from hiergames._solvers.joint import route as joint
from hiergames._solvers.joint.answer import Observer
from hiergames._solvers.whole.lattice import Lattice, pinned
from hiergames._util.deadline import BudgetSpent
from hiergames._util.errors import ModelError, SimulatorError, SolveError

logger = logging.getLogger("hiergames")
ROUTE = "best responses in whole numbers"
# What settling the continuous decisions of one profile is counted as, in seconds.
SETTLING_WORK = 0.05


class Verdict(NamedTuple):
    """What a search of every leader's choices found at a point."""

    level: str
    gains: Floats  # By leader.
    best: Floats  # Each leader's best deviation, in its own entries.
    objections: list[str]
    deviation: Floats | None  # The point after the move of a leader who gains.
    is_feasible: bool
    is_settled: bool  # False if noise still hides whether some move pays.


class Choices(Protocol):
    """The search of leaders' own choices, which the check provides."""

    plan: SamplePlan
    work: float
    has_listed_all: bool  # Whether `profiles` left out only those that are no equilibria.

    @property
    def is_spent(self) -> bool: ...

    def approach(self, point: Floats) -> Floats:
        """Where best responses in turn lead, on one sample."""

    def verdict(self, point: Floats, error: Floats) -> Verdict: ...

    def profiles(self, point: Floats) -> Iterator[Floats]:
        """Other points to try, the likeliest first."""


def drive(
    run: Run, given: Floats, observe: Observer, check: joint.Checker, choices: Choices
) -> None:
    """As `Run.drive`. `check` is for the continuous decisions: choices are always searched."""
    session = run.session
    lattice = Lattice.of(session)
    require_monotone_matrices(session.problem)
    bounds = (bound[: len(given)] for bound in session.bounds)
    start = lattice.rounded(FeasibleRegion(session).project(np.clip(np.nan_to_num(given), *bounds)))
    run.estimate = dataclasses.replace(run.estimate, point=_padded(session, start), route=ROUTE)
    try:
        if joint.branches_on_whole_numbers(session):
            joint.search_alone(run, given, observe)
        elif not _Search(run, observe, check, choices, lattice).run_from(start):
            if not is_summed_jointly(session.problem):
                raise _nothing_feasible(session, choices.has_listed_all)
            joint.search_alone(run, given, observe)
    except BudgetSpent:
        run.status, run.check = SolveStatus.BUDGET, Check("skipped")
        run.message = "The budget ran out among the whole numbers. Raise max_time or max_samples."


def _padded(session: Session, decisions: Floats) -> Floats:
    return np.append(decisions, np.zeros(session.problem.size - len(decisions)))


def _nothing_feasible(session: Session, is_certain: bool) -> SolveError:
    failure = session.failure
    return SolveError(
        ("The game is infeasible: there is no" if is_certain else "The search found no")
        + " choice of whole numbers that meets the leaders' constraints and leaves the followers a "
        "solution. Loosen a bound or a constraint, or give a start."
        + ("" if failure is None else f" For instance: {session.error()}")
    )


class _Search:
    def __init__(
        self, run: Run, observe: Observer, check: joint.Checker, choices: Choices, lattice: Lattice
    ) -> None:
        self.run, self.observe, self.check = run, observe, check
        self.choices, self.lattice = choices, lattice
        self.seen: set[bytes] = set()
        # Of the feasible points so far, the one at which the largest gain is least.
        self.nearest: tuple[Estimate, Verdict] | None = None
        self.unsettled: str | None = None  # Why a profile could be neither confirmed nor refuted.

    def run_from(self, start: Floats) -> bool:
        """Leave the outcome in the run. False if no feasible point was met."""
        run, choices = self.run, self.choices
        point: Floats | None = choices.approach(start)
        others = choices.profiles(start)
        while not (choices.is_spent and self.seen):
            while point is None or point[self.lattice.entries].tobytes() in self.seen:
                if (point := next(others, None)) is None:
                    return self._give_up(choices.has_listed_all)
            self.seen.add(point[self.lattice.entries].tobytes())
            estimate, level = self._settled(point)
            point = None
            if estimate is None:
                continue
            known, count = estimate.uncertainty, len(start)
            assert known is not None
            verdict = choices.verdict(estimate.point[:count], known.error[:count])
            if verdict.is_feasible and self._accepts(estimate, verdict, level):
                return True
            logger.info("Trying other whole numbers. %s", " ".join(verdict.objections))
            point = verdict.deviation
            run.status, run.message = SolveStatus.STOPPED, "The run has not finished."
        return self._give_up(False)

    def _accepts(self, estimate: Estimate, verdict: Verdict, level: str) -> bool:
        """Record a feasible point, and say whether the run ends there."""
        run = self.run
        run.estimate = estimate = dataclasses.replace(estimate, plan=self.choices.plan)
        run.history.record(run.session.samples, estimate)
        if self.observe is not None and self.observe(run):
            run.status, run.message = SolveStatus.STOPPED, "Stopped by the callback."
            return True
        if self.nearest is None or verdict.gains.max() < self.nearest[1].gains.max():
            self.nearest = estimate, verdict
        if verdict.objections:
            return False
        if not verdict.is_settled:
            self.unsettled = "Sampling noise hides whether another choice pays."
            return False
        require_monotone(run.session, estimate.point)
        if self._is_pure:
            require_determined(run.session, estimate.point, 0 * estimate.point)
        order = ["skipped", "partial", "all", "proved"]
        run.check = Check(min(level, verdict.level, key=order.index))
        run.status, run.message = SolveStatus.CONVERGED, "The tolerance was met."
        if run.rtol is None:
            run.status, run.message = SolveStatus.BUDGET, "No tolerance was set."
        return True

    @property
    def _is_pure(self) -> bool:
        return len(self.lattice.entries) == self.run.session.problem.upper.controls

    def _settled(self, decisions: Floats) -> tuple[Estimate | None, str]:
        """The equilibrium of the continuous decisions, with the whole numbers held."""
        run, session, whole = self.run, self.run.session, self.lattice.entries
        if self._is_pure:
            point = _padded(session, decisions)
            exact = Uncertainty(np.zeros((0, len(point))), 0 * point, 0 * point)
            return Estimate(point, 0.0, ROUTE, exact), "proved"
        self.choices.work += SETTLING_WORK
        problem = problem_of(pinned(session.problem.model))
        parameters = np.append(session.parameters, decisions[whole])
        inner = Session(problem, parameters, session.key, session.threads)
        inner.samples, inner.max_samples = session.samples, session.max_samples
        inner.interruptions, inner.journal = session.interruptions, session.journal
        held = Run(inner, run.method, run.rtol or 1e-4, run.atol)
        try:
            joint.drive(held, decisions, None, self.check)
        except (SolveError, ModelError) as error:
            if (
                isinstance(error, SimulatorError)
                or self.choices.verdict(decisions, 0 * decisions).is_feasible
            ):
                raise
            return None, "skipped"
        finally:
            session.samples = inner.samples
        known = held.estimate.uncertainty
        if held.status is not SolveStatus.CONVERGED or known is None:
            session.spend(1)
            self.unsettled = (
                f"With some whole numbers held, the rest did not settle: {held.message}"
            )
            return None, "skipped"
        is_free = np.ones(problem.size)
        is_free[whole] = 0
        exact = Uncertainty(*(part * is_free for part in dataclasses.astuple(known)))
        point, route = (
            self.lattice.rounded(held.estimate.point),
            f"{ROUTE}, then {held.estimate.route}",
        )
        return dataclasses.replace(
            held.estimate, point=point, route=route, uncertainty=exact, operator=None
        ), held.check.level

    def _give_up(self, has_tried_all: bool) -> bool:
        run = self.run
        if self.nearest is not None:
            run.estimate, verdict = self.nearest
            run.check = Check(verdict.level if has_tried_all else "partial")
        if self.nearest is None or not verdict.objections:
            run.status, run.message = SolveStatus.BUDGET, self.unsettled or ""
            return self.unsettled is not None
        run.status = SolveStatus.NOT_EQUILIBRIUM
        finding = (
            "No equilibrium was found in whole numbers, though not every choice could be tried."
        )
        if has_tried_all and self.unsettled is None:
            finding = "Every choice of whole numbers was refuted: any equilibrium is a mixed one."
        run.message = " ".join([finding, *verdict.objections, self.unsettled or ""]).strip()
        return True
