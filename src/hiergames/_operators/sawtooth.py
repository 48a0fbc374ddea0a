"""A leader's exact cost along one of its decisions, where the inputs have finitely many outcomes.

Each scenario's cost is a polynomial between the places where its regime changes. Sorting all those
places gives the expected cost as one polynomial for each tooth, and so its global minimum.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hiergames._compiler.backend.draws import enumeration
from hiergames._compiler.line_programs import LineProgram, line_program, random_serials
from hiergames._compiler.problem import Problem
from hiergames._model.spec import Floats
from hiergames._operators.line_integrals import all_scenarios
from hiergames._runtime.pieces import Span, TooManyPieces, Tracer, polynomial_at, recentred
from hiergames._runtime.session import Session

FARTHEST = 1e6  # In units: where a sweep stops if the decision has no bound.
# In units. The first probe is set off from the point, which may well be on a kink.
OFFSET = 1.2360679774997898e-8
# In units: narrower teeth are rounding errors between scenarios whose regimes change together.
NARROWEST = 1e-9
ROUNDING = 1e-11
AGREEMENT = 1e-8  # Between costs from two solves, given the tolerance of the followers' solver.
# A sweep holds every row's pieces in memory, and solves for each. Larger tables are sampled.
MAX_ROWS, MAX_NANOSECONDS = 2**18, 1e10
# Measured: what a sweep takes at least, and what sorting and summing add for each piece of a row.
SWEEP_NANOSECONDS, PIECE_NANOSECONDS, USUAL_PIECES = 2e6, 500, 4
_HALVINGS = 60


class Unswept(Exception):
    """The game is undefined on both sides of the point, or has too many regimes."""


class Teeth(NamedTuple):
    """Between `edges[k]` and `edges[k + 1]`, a polynomial in the distance from `centre`."""

    edges: Floats
    coefficients: Floats  # By tooth and power; NaN where the game is undefined.
    centre: float

    def holding(self, places: Floats) -> NDArray[np.intp]:
        return np.clip(np.searchsorted(self.edges, places) - 1, 0, len(self.coefficients) - 1)

    def at(self, places: Floats) -> Floats:
        return polynomial_at(self.coefficients[self.holding(places)], places - self.centre)

    def rounding(self, place: float) -> float:
        """A tooth's coefficients are a running sum, which keeps the errors of all before it."""
        sizes = np.nan_to_num(np.abs(self.coefficients[: self.holding(np.array(place)) + 1]))
        reach = np.array(max(abs(place - self.centre), abs(place)))
        return ROUNDING * float(polynomial_at(sizes.max(axis=0), reach))

    def foretell(self, place: float, cost: float) -> bool:
        """Whether `cost`, found otherwise, is no worse than they say for this place."""
        return bool(cost <= self.at(np.array(place)) + self.rounding(place) + AGREEMENT * abs(cost))

    def lowest(self, margin: float, *, is_wary: bool = False) -> tuple[Floats, Floats]:
        """Each tooth's best place and its cost there, keeping `margin` away from any jump.

        One exactly on a bound does not show, so if `is_wary` the bounds are taken for jumps.
        """
        edges, coefficients = self.edges - self.centre, self.coefficients
        left, right = (
            polynomial_at(part, edges[1:-1]) for part in (coefficients[:-1], coefficients[1:])
        )
        is_jump = np.pad(
            ~(np.abs(left - right) <= ROUNDING * np.abs(left + right)), 1, constant_values=is_wary
        )
        room = np.minimum(margin, np.diff(edges) / 2)
        start, end = edges[:-1] + room * is_jump[:-1], edges[1:] - room * is_jump[1:]
        places = _turning_points(coefficients, start, end)
        costs = polynomial_at(coefficients[:, None], places)
        best = np.arange(len(places)), costs.argmin(axis=1)
        found = np.where(places[best] == edges[1:], self.edges[1:], self.centre + places[best])
        found = np.where(places[best] == edges[:-1], self.edges[:-1], found)
        return found, np.where(np.isnan(costs[best]), np.inf, costs[best])


class Response(NamedTuple):
    place: float
    gain: float
    share: float  # The gain, relative to the cost.
    teeth: Teeth


def can_sweep(session: Session, work: float = MAX_NANOSECONDS) -> bool:
    """Whether there is a table, costs are piecewise polynomial, and a sweep takes no more work."""
    problem = session.problem
    rows = enumeration(problem.model, random_serials(problem))
    if not 0 < rows <= MAX_ROWS or any(v.is_integer for v in problem.model.variables):
        return False
    piece = PIECE_NANOSECONDS + problem.values("reduced").program.header.cost
    price = SWEEP_NANOSECONDS + rows * USUAL_PIECES * piece
    return price <= work and sweep_program(problem) is not None


def best_response(
    session: Session,
    point: Floats,
    entry: int,
    unit: float,
    margin: Callable[[float], float],
    *,
    is_wary: bool,
) -> Response:
    """`margin` says how far from a jump a place should stay. On a tie, the present tooth wins."""
    teeth, here = sweep(session, point, entry, unit), point[[entry]]
    places, costs = teeth.lowest(0.0)
    places, costs = teeth.lowest(margin(float(places[costs.argmin()])), is_wary=is_wary)
    best, (own,), (now,) = costs.argmin(), teeth.holding(here), teeth.at(here)
    if costs[own] <= costs[best] + teeth.rounding(places[best]):
        best = own
    gain = max(float(now - costs[best]), 0.0)
    return Response(
        float(places[best]), gain, gain / max(abs(now), abs(costs[best]), 1e-300), teeth
    )


def sweep_program(problem: Problem) -> LineProgram | None:
    """One program serves every decision. None if there is no table to sweep."""
    if not enumeration(problem.model, random_serials(problem)):
        return None
    moving = [problem.upper.leaf(entry) for entry in range(problem.upper.decisions)]
    return line_program(problem, moving, slopes=False)


def sweep(session: Session, point: Floats, entry: int, unit: float) -> Teeth:
    """The Lagrangian of the leader who owns `entry`, as that alone moves between its bounds."""
    here = float(point[entry])
    low = max(float(session.bounds[0][entry]), here - FARTHEST * unit)
    high = min(float(session.bounds[1][entry]), here + FARTHEST * unit)
    # The point may be on the very edge of where the followers have a solution.
    anchors = [here + side * OFFSET * unit for side in (1, -1)]
    for anchor in [anchor for anchor in anchors if low < anchor < high] or [here]:
        with suppress(TooManyPieces):
            teeth = _teeth(session, point, entry, Span(low, high, anchor, unit))
            if np.isfinite(teeth.at(np.array(anchor))):
                return teeth
    raise Unswept


def _teeth(session: Session, point: Floats, entry: int, span: Span) -> Teeth:
    problem, program = session.problem, sweep_program(session.problem)
    assert program is not None
    owner = next(k for k, leader in enumerate(problem.upper.leaders) if entry in leader.entries)
    here, rates = float(point[entry]), np.arange(problem.upper.decisions) == entry
    low, high, _, unit = span
    tracer = Tracer(session, program, rates.astype(np.float64))
    scenarios, chances = all_scenarios(session, program.serials)
    origin = np.where(np.arange(len(point)) == entry, 0.0, point)
    places, changes = [], []
    for first in range(0, len(chances), tracer.slab):
        rows = scenarios[first : first + tracer.slab]
        pieces = tracer(np.hstack([np.tile(origin, (len(rows), 1)), rows]), span)
        session.spend(len(pieces.line))
        series = pieces.outputs[:, owner * program.terms :][:, : program.terms]
        series = recentred(series, here - pieces.probe) * chances[first + pieces.line, None]
        is_undefined = ~np.isfinite(series).all(axis=1, keepdims=True)
        # The last column counts the scenarios in which the game is undefined.
        series = np.hstack([np.where(is_undefined, 0.0, series), is_undefined])
        is_later = np.diff(pieces.line, prepend=-1)[:, None] == 0
        places.append(pieces.start)
        changes.append(series - is_later * np.roll(series, 1, axis=0))
    starts = np.concatenate(places)
    order = np.argsort(starts, kind="stable")
    edges, sums = np.append(starts[order], high), np.concatenate(changes)[order].cumsum(axis=0)
    is_wide = np.diff(edges) > NARROWEST * (unit + np.abs(edges[:-1] - here))
    is_wide[-1] |= not is_wide.any()
    coefficients = np.where(sums[is_wide, -1:] > 0, np.nan, sums[is_wide, :-1])
    return Teeth(np.concatenate([[low], edges[:-1][is_wide][1:], [high]]), coefficients, here)


def _turning_points(coefficients: Floats, start: Floats, end: Floats) -> Floats:
    """By row, rising places from `start` to `end` between which its polynomial is monotone."""
    slopes = coefficients[:, 1:] * np.arange(1, coefficients.shape[1])
    if slopes.shape[1] < 2:
        return np.column_stack([start, end])
    if slopes.shape[1] == 2:
        with np.errstate(all="ignore"):
            root = np.clip(-slopes[:, 0] / slopes[:, 1], start, end)
        return np.column_stack([start, np.where(np.isnan(root), start, root), end])
    # The slope is monotone between its own turning points, and so has one root there at most.
    turns = _turning_points(slopes, start, end)
    low, high = turns[:, :-1], turns[:, 1:]
    sign = np.sign(polynomial_at(slopes[:, None], low))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_before = sign * polynomial_at(slopes[:, None], middle) > 0
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    return np.column_stack([start, low, end])
