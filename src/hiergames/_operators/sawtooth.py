"""A leader's exact cost along a line of its decisions, where inputs have finitely many outcomes.

Each scenario's cost is a polynomial between the places where its regime changes. Sorting all those
places gives the expected cost as one polynomial for each tooth, and so its global minimum.
"""

from __future__ import annotations

from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import numpy as np

from hiergames._compiler.backend.draws import enumeration
from hiergames._compiler.line_programs import random_serials, sweep_program
from hiergames._compiler.problem import Problem
from hiergames._model.spec import Floats
from hiergames._operators.line_integrals import all_scenarios
from hiergames._operators.teeth import Teeth
from hiergames._runtime.pieces import Span, TooManyPieces, Tracer, recentred
from hiergames._runtime.session import NOTHING, Session

FARTHEST = 1e6  # In units: where a sweep stops if the decisions have no bound.
# In units. The first probe is set off from the point, which may well be on a kink.
OFFSET = 1.2360679774997898e-8
# In units: narrower teeth are rounding errors between scenarios whose regimes change together.
NARROWEST = 1e-9
# A sweep holds every row's pieces in memory, and solves for each. Larger tables are sampled.
MAX_ROWS, MAX_NANOSECONDS = 2**18, 1e10
# Measured: what a sweep takes at least, and what sorting and summing add for each piece of a row.
SWEEP_NANOSECONDS, PIECE_NANOSECONDS, USUAL_PIECES = 2e6, 500, 4
MAX_PAIRED = 4  # The pairs of more decisions than this are too many to sweep.


class Unswept(Exception):
    """Sweeps cannot settle this game, or cannot begin at this point."""


class Way(NamedTuple):
    """A line of one leader's decisions."""

    leader: int
    entries: tuple[int, ...]
    rates: tuple[float, ...]

    def direction(self, size: int) -> Floats:
        direction = np.zeros(size)
        direction[list(self.entries)] = self.rates
        return direction

    def moved(self, session: Session, point: Floats, places: Floats) -> Floats:
        """A point for each place. One that rounding leaves beside a bound is put on it."""
        steps = places[..., None] * self.direction(len(point))
        points = point + steps
        for bound in session.bounds:
            points = np.where(np.abs(points - bound) < 1e-15 * np.abs(steps), bound, points)
        return np.asarray(np.clip(points, *session.bounds))


def ways_of(problem: Problem, leader: int) -> list[Way]:
    """Each decision; and shifts between two, which keep to a jump that only their sum moves.

    There are none for a `vi` player, an equality, or a cost that is no plain mean over scenarios.
    """
    upper = problem.upper
    one, entries = upper.leaders[leader], upper.leaders[leader].entries
    if one.loss is None or len(entries) > len(one.player.decisions):
        return []
    if any(upper.rows[k].is_equality for k in _rows_of(problem, leader)):
        return []
    pairs = combinations(entries if len(entries) <= MAX_PAIRED else (), 2)
    singles = [Way(leader, (entry,), (1.0,)) for entry in entries]
    return singles + [Way(leader, pair, (1.0, -1.0)) for pair in pairs]


def can_sweep(session: Session, sweeps: int, work: float = MAX_NANOSECONDS) -> bool:
    """Whether there is a table, costs are piecewise polynomial, and the sweeps are affordable."""
    problem = session.problem
    rows = enumeration(problem.model, random_serials(problem))
    is_whole = any(variable.is_integer for variable in problem.model.variables)
    if not (sweeps and 0 < rows <= MAX_ROWS) or is_whole or problem.upper.means:
        return False
    piece = PIECE_NANOSECONDS + problem.values("reduced").program.header.cost
    price = sweeps * (SWEEP_NANOSECONDS + rows * USUAL_PIECES * piece)
    return price <= work and sweep_program(problem) is not None


def sweep(session: Session, point: Floats, way: Way, unit: float) -> Teeth:
    """The leader's Lagrangian and constraints, as far either way as its bounds allow."""
    entries = list(way.entries)
    ends = np.sort((np.array(session.bounds)[:, entries] - point[entries]) / way.rates, axis=0)
    low, high = max(ends[0].max(), -FARTHEST * unit), min(ends[1].min(), FARTHEST * unit)
    # The point may be on the very edge of where the followers have a solution.
    anchors = [side * OFFSET * unit for side in (1, -1)]
    for anchor in [anchor for anchor in anchors if low < anchor < high] or [0.0]:
        with suppress(TooManyPieces):
            teeth = _teeth(session, point, way, Span(low, high, anchor, unit))
            if np.isfinite(teeth.outputs(np.array([anchor]))).all():
                return teeth
    raise Unswept


def _rows_of(problem: Problem, leader: int) -> list[int]:
    upper = problem.upper
    return [row for rows in upper.rows_binding[upper.leaders[leader].number] for row in rows]


def _teeth(session: Session, point: Floats, way: Way, span: Span) -> Teeth:
    problem, upper = session.problem, session.problem.upper
    programs = sweep_program(problem)
    assert programs is not None
    program, first_row = programs.pieces, len(upper.leaders) + upper.controls
    wanted = [way.leader, *(first_row + row for row in _rows_of(problem, way.leader))]
    tracer = Tracer(session, program, way.direction(upper.decisions))
    scenarios, chances = all_scenarios(session, program.serials)
    places, changes = [], []
    for first in range(0, len(chances), tracer.slab):
        rows = scenarios[first : first + tracer.slab]
        pieces = tracer(np.hstack([np.tile(point, (len(rows), 1)), rows]), span)
        session.spend(len(pieces.line))
        series = pieces.outputs.reshape(len(pieces.line), -1, program.terms)[:, wanted]
        series = recentred(series, -pieces.probe[:, None]).reshape(len(series), -1)
        series *= chances[first + pieces.line, None]
        is_undefined = ~np.isfinite(series).all(axis=1, keepdims=True)
        # The last column counts the scenarios in which the game is undefined.
        series = np.hstack([np.where(is_undefined, 0.0, series), is_undefined])
        is_later = np.diff(pieces.line, prepend=-1)[:, None] == 0
        places.append(pieces.start)
        changes.append(series - is_later * np.roll(series, 1, axis=0))
    starts = np.concatenate(places)
    order = np.argsort(starts, kind="stable")
    starts, sums = starts[order], np.concatenate(changes)[order].cumsum(axis=0)
    is_wide = np.diff(starts, append=span.high) > NARROWEST * (span.unit + np.abs(starts))
    is_wide[-1] |= not is_wide.any()
    coefficients = np.where(sums[is_wide, -1:] > 0, np.nan, sums[is_wide, :-1])

    def rest(places: Floats) -> Floats:
        assert programs.rest is not None
        points = way.moved(session, point, places)
        values = session.draws(
            programs.rest, NOTHING, 0, len(points), varying=points, counted=False
        )
        return values[:, wanted]

    return Teeth(
        np.concatenate([[span.low], starts[is_wide][1:], [span.high]]),
        coefficients.reshape(len(coefficients), len(wanted), -1),
        span.unit,
        None if programs.rest is None else rest,
    )
