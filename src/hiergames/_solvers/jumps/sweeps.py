"""Exact best responses in turn, for scalar leaders whose profits are sawteeth on a table.

A sawtooth's slope says nothing of where its highest tooth is, so Newton steps cannot find it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hiergames._compiler.line_programs import random_serials
from hiergames._model.spec import Floats
from hiergames._operators.operator import Operator
from hiergames._operators.sawtooth import Response, best_response, can_sweep
from hiergames._runtime.session import Session
from hiergames._sampling.plan import SamplePlan
from hiergames._solvers.estimate import FINEST, Estimate, Tolerance, Uncertainty
from hiergames._solvers.newton.controller import Stuck
from hiergames._solvers.newton.space import require_bounded

ROUTE = "exact best responses, by sweeps over all scenarios"


class _Round(NamedTuple):
    point: Floats  # At its end.
    responses: list[Response]
    distances: Floats  # From each leader's decision to its response.

    @property
    def largest_share(self) -> float:
        return max(response.share for response in self.responses)


@dataclass(frozen=True)
class Sweeps:
    # In units: how far a decision stays from a jump, so that rounding cannot put it past.
    margin: float = 1e-7
    # But at most this share of the tolerance, which leaves room for `error_margins`.
    margin_share: float = 0.02
    # The margin grows by this while the followers' solver puts the point past the jump.
    widening: float = 10.0
    max_rounds: int = 100
    # Moves under two margins end the rounds. If they fell so far within `max_rounds`, then all
    # that would follow add up to less than this many margins.
    error_margins: float = 16.0

    @staticmethod
    def suits(session: Session) -> bool:
        upper = session.problem.upper
        is_scalar = all(len(leader.entries) == 1 for leader in upper.leaders)
        has_costs = all(leader.loss is not None for leader in upper.leaders)
        return is_scalar and has_costs and upper.size == upper.decisions and can_sweep(session)

    @classmethod
    def is_one_sweep(cls, session: Session) -> bool:
        problem = session.problem
        return problem.size == 1 and bool(random_serials(problem)) and cls.suits(session)

    def estimates(
        self, session: Session, tolerance: Tolerance, start: Floats
    ) -> Iterator[Estimate]:
        plan = SamplePlan().covering(session.problem.values("reduced"), 1)
        point, room, factor = start, tolerance.scales.room(start), 1.0
        rounds: list[_Round] = []
        while len(rounds) < self.max_rounds:
            last = self._round(session, tolerance, point, factor, moves=True)
            require_bounded(session, last.point, room)
            point, margins = last.point, factor * self._margins(tolerance, last.point)
            # A lone leader's response does not depend on where it stood.
            if len(point) == 1 or (last.distances <= 2 * margins).all():
                if self._is_borne_out(session, last, plan):
                    errors = margins * (2 if len(point) == 1 else self.error_margins)
                    yield _estimate(point, 0.0, errors, plan)
                    return
                factor *= self.widening
            elif any((np.abs(point - earlier.point) <= 2 * margins).all() for earlier in rounds):
                break
            rounds.append(last)
            yield _estimate(point, float(np.linalg.norm(last.distances)), np.inf + point, plan)
        point = min(rounds, key=lambda each: each.largest_share).point
        left = self._round(session, tolerance, point, factor, moves=False)
        entry = int(np.argmax([response.share for response in left.responses]))
        worst = left.responses[entry]
        note = (
            f"Best responses go round without settling: {session.problem.upper.owner_of(entry)} "
            f"can still gain {worst.gain:.3g}, which is {worst.share:.2g} of its objective."
        )
        errors = np.full_like(point, 2 * left.distances.max())
        yield _estimate(point, float(np.linalg.norm(left.distances)), errors, plan, note)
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
        self, session: Session, tolerance: Tolerance, start: Floats, factor: float, *, moves: bool
    ) -> _Round:
        point, responses, distances = start.copy(), [], np.zeros_like(start)
        for entry in range(len(point)):

            def margin(place: float, entry: int = entry) -> float:
                there = np.where(np.arange(len(point)) == entry, place, point)
                return float(factor * self._margins(tolerance, there)[entry])

            unit = float(tolerance.scales.room(point)[entry])
            responses.append(
                found := best_response(session, point, entry, unit, margin, is_wary=factor > 1)
            )
            distances[entry] = abs(found.place - point[entry])
            if moves and (len(point) == 1 or distances[entry] > 2 * margin(found.place)):
                point[entry] = found.place
        return _Round(point, responses, distances)

    def _is_borne_out(self, session: Session, last: _Round, plan: SamplePlan) -> bool:
        """Whether an ordinary sum over the table gives the costs that the sweeps foretold."""
        costs = Operator(session).costs(last.point[None], plan, session.keys(plan))[0, 0]
        for k, leader in enumerate(session.problem.upper.leaders):
            (entry,) = leader.entries
            if not last.responses[entry].teeth.foretell(float(last.point[entry]), costs[k]):
                return False
        return True


def _estimate(
    point: Floats, residual: float, error: Floats, plan: SamplePlan, note: str = ""
) -> Estimate:
    uncertainty = Uncertainty(np.zeros((0, len(point))), error, np.zeros_like(point))
    return Estimate(point, residual, ROUTE, uncertainty, note=note, plan=plan)
