"""Expected costs and their slopes, integrated exactly along one direction of the random inputs.

This is pre-integration (Griewank, Kuo, Leövey and Sloan, 2018). By Leibniz's rule, the slope of
the integral is that of each piece, plus each jump's height times the density there times how fast
the leader moves it. What is left for sampling has no jumps.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hiergames._compiler.backend.draws import outcome_chances
from hiergames._compiler.line_programs import LineProgram
from hiergames._compiler.problem import Compiled, Problem
from hiergames._model.spec import Floats
from hiergames._operators.directions import Direction
from hiergames._runtime.pieces import Pieces, Span, Tracer, polynomial_at, recentred
from hiergames._runtime.session import NOTHING, Session
from hiergames._sampling.plan import Batch

# Followers may have no solution with this probability, as they may where no draw would fall.
MAX_UNDEFINED = 1e-7
# A smaller step in a cost, beside the cost itself, is a rounding error and no jump.
ROUNDING = 1e-9


def scenario_program(problem: Problem, serials: Sequence[int], *, exact: bool) -> Compiled:
    """These RANDOM leaves, drawn, or enumerated if `exact`."""
    serials = tuple(serials)
    return problem.kept(
        ("scenarios", serials, exact),
        lambda: problem.compile_samples(
            [problem.randoms[serial] for serial in serials],
            inputs=0,
            enumerated=serials if exact else None,
        ),
    )


def all_scenarios(session: Session, serials: Sequence[int]) -> tuple[Floats, Floats]:
    """Every joint outcome of these RANDOM leaves, and its probability."""
    chances = outcome_chances(session.problem.model, serials)
    if not serials:
        return np.empty((1, 0)), chances
    compiled = scenario_program(session.problem, serials, exact=True)
    return session.draws(compiled, NOTHING, 0, len(chances), counted=False), chances


class LineIntegrals:
    """`batch` draws the other inputs; None sums over all their outcomes."""

    def __init__(self, session: Session, direction: Direction) -> None:
        self.session, self.direction = session, direction
        source, density, upper = direction.source, direction.density, session.problem.upper
        self._span = Span(density.low, density.high, density.centre, density.spread)
        self._tracers = {
            slopes: Tracer(session, direction.field if slopes else direction.costs, source.rates)
            for slopes in (False, True)
        }
        # A lone leaf is set by the position, so it need not be drawn.
        lone = source.serials if len(source.serials) == 1 else ()
        self.drawn = tuple(sorted({*direction.costs.serials, *source.serials}.difference(lone)))
        self._owners = np.zeros(upper.controls, np.intp)
        for k, leader in enumerate(upper.leaders):
            self._owners[leader.entries] = k
        self.pieces_per_line = 1.0  # In the latest integration.

    @property
    def scenarios(self) -> Compiled:
        """The draws that are left. Its `outcomes` are 0 unless they can be summed."""
        return scenario_program(self.session.problem, self.drawn, exact=False)

    def costs(self, points: Floats, batch: Batch | None) -> Floats:
        """By point and key, what `Problem.values` gives; NaN where the game is undefined."""
        return self._means(points, batch, slopes=False)

    def field(self, points: Floats, batch: Batch | None) -> Floats:
        """By point and key, the leaders' pseudo-gradient."""
        return self._means(points, batch, slopes=True)

    def _means(self, points: Floats, batch: Batch | None, *, slopes: bool) -> Floats:
        session, tracer = self.session, self._tracers[slopes]
        lines = len(points) * (len(batch.keys) * batch.samples if batch else 1)
        session.spend(lines)

        def compute() -> Floats:
            rows, chances = self._rows(batch)
            means, count = self._sums(tracer, points, rows, chances, slopes)
            return np.append(means, [count, len(points) * rows[..., 0].size])

        drawn = None if batch is None else tuple(batch)
        found = session.remembered((tracer.program.compiled, tracer.rates, points, drawn), compute)
        self.pieces_per_line = found[-2] / found[-1]
        # Their number could not be known beforehand. The next evaluation meets the budget.
        session.samples += int(found[-2]) - lines
        return found[:-2].reshape(len(points), len(batch.keys) if batch else 1, -1).copy()

    def _rows(self, batch: Batch | None) -> tuple[Floats, Floats]:
        """By key and sample, the scenario at position zero of its line; and each one's weight."""
        session, source = self.session, self.direction.source
        if batch is None:
            table, chances = all_scenarios(session, self.drawn)
            drawn = table[None]
        else:
            chances = np.full(batch.samples, 1 / batch.samples)
            drawn = np.empty((len(batch.keys), batch.samples, len(self.drawn)))
            for k, key in enumerate(batch.keys.tolist() if self.drawn else ()):
                drawn[k] = session.draws(
                    *(self.scenarios, NOTHING, key, batch.samples),
                    quasi=batch.quasi,
                    window=batch.window,
                    counted=False,
                )
        serials = sorted({*self.drawn, *source.serials})
        rows = np.empty((*drawn.shape[:2], len(serials)))
        moving = np.searchsorted(serials, source.serials)
        rows[..., moving] = source.origin
        rows[..., np.searchsorted(serials, self.drawn)] = drawn
        position = ((rows[..., moving] - source.origin) * source.reading).sum(axis=-1)
        rows[..., moving] -= position[..., None] * source.rates
        return rows[..., np.searchsorted(serials, self.direction.costs.serials)], chances

    def _sums(
        self, tracer: Tracer, points: Floats, rows: Floats, chances: Floats, slopes: bool
    ) -> tuple[Floats, int]:
        keys, samples = rows.shape[:2]
        width = self.session.problem.size if slopes else tracer.program.values
        sums, count = np.zeros((len(points) * keys, width)), 0
        for first in range(0, len(sums) * samples, tracer.slab):
            mean, sample = np.divmod(
                np.arange(first, min(first + tracer.slab, len(sums) * samples)), samples
            )
            lines = np.hstack([points[mean // keys], rows[mean % keys, sample]])
            pieces = tracer(lines, self._span)
            totals = self._integrate(tracer.program, pieces, slopes) * chances[sample, None]
            starts = np.flatnonzero(np.diff(mean, prepend=-1))
            sums[mean[starts]] += np.add.reduceat(totals, starts)
            count += len(pieces.line)
            if not np.isfinite(totals).all():
                line = int(np.flatnonzero(~np.isfinite(totals).all(axis=1))[-1])
                tracer.record_failure(lines[line], pieces, line, self._span)
            self.session.spend(0)
        undefined = ~np.isfinite(sums).reshape(len(points), -1).all(axis=1)
        sums[np.repeat(undefined, keys)] = np.nan
        return sums, count

    def _integrate(self, program: LineProgram, pieces: Pieces, slopes: bool) -> Floats:
        """A row for each line."""
        density, size, terms = self.direction.density, self.session.problem.size, program.terms
        is_defined = np.asarray(np.isfinite(pieces.outputs).all(axis=1))
        outputs = np.where(is_defined[:, None], pieces.outputs, 0.0)
        series = outputs[:, : (program.values + slopes * size) * terms]
        series = series.reshape(len(series), -1, terms)
        below, at_end = density.at(np.append(pieces.end, density.low))
        firsts = np.flatnonzero(np.diff(pieces.line, prepend=-1))
        moments = np.diff(below[:-1], axis=0, prepend=below[-1:])
        moments[firsts] = below[firsts] - below[-1]
        wanted = series[:, program.values :] if slopes else series
        centred = recentred(wanted, (density.centre - pieces.probe)[:, None])
        parts = (centred * moments[:, None, :terms]).sum(axis=2)
        if slopes:
            costs, controls = series[:, self._owners], len(self._owners)
            left = polynomial_at(costs[:-1], (pieces.end - pieces.probe)[:-1, None])
            right = polynomial_at(costs[1:], (pieces.start - pieces.probe)[1:, None])
            is_inner = (np.diff(pieces.line) == 0) & is_defined[1:]
            is_jump = is_inner[:, None] & (np.abs(left - right) > ROUNDING * np.abs(left + right))
            flow = at_end[:-2, None] * outputs[:-1, -controls:]
            parts[:-1, :controls] += np.where(is_jump, (left - right) * flow, 0.0)
        totals = np.add.reduceat(parts, firsts)
        totals[np.add.reduceat(moments[:, 0] * ~is_defined, firsts) > MAX_UNDEFINED] = np.nan
        return totals
