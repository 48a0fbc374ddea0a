"""A start for Newton steps, from rounds of rough best responses.

Where prices jump, a cost is a chain of nearly straight stretches. The slope on one says nothing of
the next, so a Newton step from afar leaps over the answer. Comparing costs does not.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hiergames._model.spec import Floats
from hiergames._operators.operator import Operator
from hiergames._runtime.work import Work
from hiergames._sampling.plan import SamplePlan
from hiergames._solvers.estimate import Estimate, Tolerance, Uncertainty

ROUTE = "a search on costs, with jumps integrated exactly"


@dataclass(frozen=True)
class Opening:
    # Over a decision's range, which finds a basin of a tenth of it.
    scan_points: int = 25
    # Each zoom puts this many points between the best one's neighbours.
    zoom_points: int = 8
    zooms: int = 3
    # In rooms: how far a scan goes where there is no bound.
    reach: float = 30.0
    # Best responses in turn about halve the distance to an equilibrium in each round.
    max_rounds: int = 4
    # A round that moves no decision by more units than this leaves the rest to Newton steps.
    radius: float = 0.1
    # In estimated nanoseconds. A game that needs more for one round has no opening.
    max_work: float = 1e10
    # A cost this much higher, relative to the least, is no error of the followers' solver.
    clear_rise: float = 1e-8

    def run(self, operator: Operator, tolerance: Tolerance, start: Floats) -> Estimate:
        """Each decision in turn goes to where its owner's cost is least, on one small sample.

        The estimate has an uncertainty only if it is the answer: that of a lone decision with
        exact costs which rise clearly on both sides within the tolerance, as they do at a kink.
        """
        session, upper, scales = operator.session, operator.session.problem.upper, tolerance.scales
        plan, point = SamplePlan(replicates=2), start.copy()
        keys = session.keys(plan)
        for _ in range(self._rounds(operator, plan)):
            before = point.copy()
            for owner, leader in enumerate(upper.leaders):
                for entry in leader.entries:
                    line = _Line(partial(operator.costs, plan=plan, keys=keys), point, owner, entry)
                    line.add(self._scan(operator, point, entry, scales.room(point)[entry]))
                    for _ in range(self.zooms):
                        line.zoom(self.zoom_points)
                    point[entry] = line.best
            if len(point) == 1 and operator.summed_costs(plan) and tolerance.rtol is not None:
                return self._bracketed(line, tolerance, plan)
            if (np.abs(point - before) <= self.radius * scales.units(point)).all():
                break
        return Estimate(point, np.nan, ROUTE)

    def _rounds(self, operator: Operator, plan: SamplePlan) -> int:
        problem, upper = operator.session.problem, operator.session.problem.upper
        if upper.size > upper.decisions or any(one.loss is None for one in upper.leaders):
            return 0
        work = Work.of(problem, operator.cost_program)
        points = upper.size * (self.scan_points + self.zooms * self.zoom_points)
        price = points * work.nanoseconds(operator.summed_costs(plan) or plan.draws)
        return min(self.max_rounds if upper.size > 1 else 1, int(self.max_work / price))

    def _scan(self, operator: Operator, point: Floats, entry: int, room: float) -> Floats:
        """The point; then places evenly spaced within a room of it, and in proportion beyond."""
        lower, upper = (bound[entry] for bound in operator.session.bounds)
        ends = np.clip((np.array([lower, upper]) - point[entry]) / room, -self.reach, self.reach)
        first, last = np.arcsinh(ends)
        offsets = np.append(0, np.sinh(np.linspace(first, last, self.scan_points)))
        return np.asarray(np.clip(point[entry] + room * offsets, lower, upper))

    def _bracketed(self, line: _Line, tolerance: Tolerance, plan: SamplePlan) -> Estimate:
        while True:
            point, (places, rises) = np.array([line.best]), line.neighbours()
            error = np.abs(places - line.best).max(keepdims=True)
            if not (rises > self.clear_rise * abs(line.least)).all():
                return Estimate(point, np.nan, ROUTE)
            if tolerance.error_ratio(point, error) <= 1:
                known = Uncertainty(np.zeros((0, 1)), error, np.zeros(1))
                return Estimate(point, float(error[0]), ROUTE, known, plan=plan)
            line.zoom(self.zoom_points)


class _Line:
    """One leader's costs at the places tried so far, as one of its entries moves."""

    def __init__(
        self, costs: Callable[[Floats], Floats], point: Floats, owner: int, entry: int
    ) -> None:
        self._evaluate, self._point, self._owner, self._entry = costs, point.copy(), owner, entry
        self._places, self._costs = np.empty(0), np.empty(0)

    @property
    def best(self) -> float:
        """The earliest of equals."""
        return float(self._places[self._costs.argmin()])

    @property
    def least(self) -> float:
        return float(self._costs.min())

    def add(self, places: Floats) -> None:
        points = np.tile(self._point, (len(places), 1))
        points[:, self._entry] = places
        found = self._evaluate(points)[..., self._owner].mean(axis=1)
        self._places = np.append(self._places, places)
        self._costs = np.append(self._costs, np.where(np.isfinite(found), found, np.inf))

    def neighbours(self) -> tuple[Floats, Floats]:
        """The places on either side of the best, or itself at an end; and their rise in cost."""
        places, first = np.unique(self._places, return_index=True)
        sides = np.clip(np.searchsorted(places, self.best) + np.array([-1, 1]), 0, len(places) - 1)
        costs = self._costs[first[sides]]
        # Where the game is undefined there is an edge, and no minimum to be sure of.
        return places[sides], np.where(np.isfinite(costs), costs, self.least) - self.least

    def zoom(self, count: int) -> None:
        below, above = self.neighbours()[0]
        self.add(np.linspace(below, above, count + 2)[1:-1])
