"""Exact best responses in turn, for leaders whose profits are sawteeth on a table.

A sawtooth's slope says nothing of where its highest tooth is, so Newton steps cannot find it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hiergames._compiler.line_programs import random_serials
from hiergames._compiler.problem import Problem
from hiergames._kernels.newton import FINEST
from hiergames._model.spec import Floats
from hiergames._operators.operator import Operator
from hiergames._operators.sawtooth import FARTHEST, Unswept, Way, can_sweep, sweep, ways_of
from hiergames._runtime.session import Session
from hiergames._sampling.plan import SamplePlan
from hiergames._solvers.estimate import Estimate, Tolerance, Uncertainty
from hiergames._solvers.newton.controller import Stuck

ROUTE = "exact best responses, by sweeps over all scenarios"


class _Response(NamedTuple):
    way: Way
    distance: float
    is_due: bool  # Whether it is further off than margins explain.
    gain: float
    share: float  # The gain, relative to the cost.
    foretold: float  # The most that the cost should be, where the leader is left.
    slack: float  # The least of its constraints', at and beside the response.


class _Round(NamedTuple):
    point: Floats  # At its end.
    responses: list[_Response]

    @property
    def worst(self) -> _Response:
        return max(self.responses, key=lambda response: response.share)

    @property
    def distance(self) -> float:
        return max(response.distance for response in self.responses)


@dataclass(frozen=True)
class Sweeps:
    """Raises `Unswept` where Newton steps must take over."""

    # In units: how far a decision stays from a jump, so that rounding cannot put it past.
    margin: float = 1e-7
    # But at most this share of the tolerance, which leaves room for `error_margins`.
    margin_share: float = 0.02
    # The margin grows by this while the followers' solver puts the point past the jump.
    widening: float = 10.0
    # Between costs from two solves, given the tolerance of that solver.
    agreement: float = 1e-8
    max_rounds: int = 100
    # Moves under two margins end the rounds. If they fell so far within `max_rounds`, then all
    # that would follow add up to less than this many margins.
    error_margins: float = 16.0

    @staticmethod
    def suits(session: Session) -> bool:
        return can_sweep(session, len(_all_ways(session.problem)))

    @classmethod
    def is_one_sweep(cls, session: Session) -> bool:
        problem = session.problem
        return problem.size == 1 and bool(random_serials(problem)) and cls.suits(session)

    def estimates(
        self, session: Session, tolerance: Tolerance, start: Floats
    ) -> Iterator[Estimate]:
        upper, is_lone = session.problem.upper, session.problem.upper.decisions == 1
        plan = SamplePlan().covering(session.problem.values("reduced"))
        point, factor = start * (np.arange(len(start)) < upper.decisions), 1.0
        rounds: list[_Round] = []
        while len(rounds) < self.max_rounds:
            last = self._round(session, tolerance, point, factor, moves=True)
            point, margins = last.point, factor * self._margins(tolerance, last.point)
            # A lone decision's response does not depend on where it stood.
            if is_lone or not any(response.is_due for response in last.responses):
                # A constraint that binds has a price, which responses do not give.
                if min(response.slack for response in last.responses) < 0:
                    raise Unswept
                if self._is_borne_out(session, last, plan):
                    errors = margins * (2 if is_lone else self.error_margins)
                    errors[upper.decisions :] = 0
                    yield _estimate(point, 0.0, errors, plan)
                    return
                factor *= self.widening
                if factor * self.margin > self.margin_share:
                    raise Unswept
            elif any((np.abs(point - earlier.point) <= 2 * margins).all() for earlier in rounds):
                break
            rounds.append(last)
            yield _estimate(point, last.distance, np.inf + point, plan)
        if upper.rows:
            raise Unswept
        point = min(rounds, key=lambda each: each.worst.share).point
        left = self._round(session, tolerance, point, factor, moves=False)
        name = upper.leaders[left.worst.way.leader].player.name
        note = (
            f"Best responses go round without settling: leader {name} can still gain "
            f"{left.worst.gain:.3g}, which is {left.worst.share:.2g} of its objective."
        )
        yield _estimate(point, left.distance, np.full_like(point, 2 * left.distance), plan, note)
        raise Stuck(
            point,
            f"{note} Prices that jump on a table may leave no exact equilibrium. Raise rtol, or "
            "add a continuous random input.",
        )

    def _margins(self, tolerance: Tolerance, point: Floats) -> Floats:
        units = tolerance.scales.units(point)
        allowed = np.inf if tolerance.rtol is None else tolerance.allowed(point, 0 * point)
        margins = np.minimum(self.margin * units, self.margin_share * allowed)
        return np.asarray(np.maximum(margins, self.margin_share * FINEST * units))

    def _round(
        self, session: Session, tolerance: Tolerance, point: Floats, factor: float, *, moves: bool
    ) -> _Round:
        responses = []
        for way in _all_ways(session.problem):
            response, there = self._response(session, tolerance, point, way, factor)
            responses.append(response)
            point = there if moves else point
        return _Round(point, responses)

    def _response(
        self, session: Session, tolerance: Tolerance, point: Floats, way: Way, factor: float
    ) -> tuple[_Response, Floats]:
        """And the point after it. On a tie, the present tooth wins."""
        entries, here = list(way.entries), np.zeros(1)
        teeth = sweep(session, point, way, float(tolerance.scales.room(point)[entries].max()))
        places, costs = teeth.lowest(0.0)
        rough = way.moved(session, point, places[costs.argmin()])
        margin = factor * float(self._margins(tolerance, rough)[entries].max())
        places, costs = teeth.lowest(margin, is_wary=factor > 1)
        best, (own,), (now,) = costs.argmin(), teeth.holding(here), teeth.costs(here)
        if not (costs[best] < np.inf and abs(places[best]) < FARTHEST * teeth.unit / 2):
            raise Unswept
        best = own if costs[own] <= costs[best] + teeth.rounding(places[best]) else best
        place, gain = float(places[best]), max(float(now - costs[best]), 0.0)
        is_due = abs(place) > 2 * margin
        left = place if is_due or session.problem.upper.decisions == 1 else 0.0
        cost = float(teeth.outputs(np.array([left]))[0, 0])
        beside = np.clip(place + 2 * margin * np.array([-1, 0, 1]), *teeth.edges[[0, -1]])
        response = _Response(
            *(way, abs(place), is_due, gain, gain / max(abs(cost), gain, 1e-300)),
            foretold=cost + teeth.rounding(left) + self.agreement * abs(cost),
            slack=float(np.nan_to_num(teeth.outputs(beside)[:, 1:]).min(initial=0)),
        )
        return response, way.moved(session, point, np.array(left))

    def _is_borne_out(self, session: Session, last: _Round, plan: SamplePlan) -> bool:
        """Whether an ordinary sum over the table gives the costs that the sweeps foretold."""
        costs = Operator(session).costs(last.point[None], plan, session.keys(plan))[0, 0]
        return all(costs[each.way.leader] <= each.foretold for each in last.responses)


def _all_ways(problem: Problem) -> list[Way]:
    """Empty unless every leader has some."""
    ways = [ways_of(problem, k) for k in range(len(problem.upper.leaders))]
    return [way for own in ways for way in own] if all(ways) else []


def _estimate(
    point: Floats, residual: float, error: Floats, plan: SamplePlan, note: str = ""
) -> Estimate:
    uncertainty = Uncertainty(np.zeros((0, len(point))), error, np.zeros_like(point))
    return Estimate(point, residual, ROUTE, uncertainty, note=note, plan=plan)
