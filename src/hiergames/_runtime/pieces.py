"""Runs a line program, which cuts lines into the pieces on which costs are polynomials."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hiergames._compiler.line_programs import LineProgram
from hiergames._kernels.machine import trace_lines
from hiergames._model.spec import Floats
from hiergames._runtime.failures import Failure
from hiergames._runtime.session import Session
from hiergames._sampling.plan import Batch
from hiergames._util.errors import SolveError

HEAD = 6  # A record's line, start, end and probe, then the two outputs of the ratio test.
FIRST_ROOM, MAX_ROOM = 16, 2**14  # Pieces to a line.
SEARCHED_DRAWS = 1024
SLAB_DOUBLES = 2**21  # The records that are held at one time.


class TooManyPieces(Exception):
    """The regimes along a line are too many, or the followers' solver does not settle on one."""


class Span(NamedTuple):
    low: float
    high: float
    anchor: float  # A position at which the followers should have a solution.
    unit: float  # The usual size of a move.


class Pieces(NamedTuple):
    """By line, and within it by position. Outputs are NaN where the game is undefined."""

    line: NDArray[np.intp]
    start: Floats
    end: Floats
    probe: Floats
    outputs: Floats


class Tracer:
    """Lines in one direction. `rates` has an entry for each of the program's moving leaves."""

    def __init__(self, session: Session, program: LineProgram, rates: Floats) -> None:
        self.session, self.program, self.rates = session, program, rates
        header = program.compiled.program.header
        self._width = HEAD - 2 + header.outputs
        # A task keeps its warm starts. Like a chunk of samples, it depends on the program alone.
        self._task_lines = max(4, header.chunk // 8)
        self._room = FIRST_ROOM

    @property
    def slab(self) -> int:
        """How many lines to ask for at a time."""
        tasks = SLAB_DOUBLES // (self._task_lines * FIRST_ROOM * self._width)
        return self._task_lines * int(np.clip(tasks, 16, 256))

    def __call__(self, rows: Floats, span: Span) -> Pieces:
        """The caller counts the evaluations, which are one for each piece."""
        session, compiled = self.session, self.program.compiled
        runner, point = session.runner(compiled), np.append(self.rates, span.unit)
        rows, lines = np.ascontiguousarray(rows), min(self._task_lines, len(rows))
        counts = np.zeros(-(-len(rows) // lines), np.int64)
        while True:
            records = np.empty((len(counts), lines * self._room, self._width))
            status = trace_lines(runner, point, rows, span[:4], lines, records, counts)
            if not session.succeeded(status, runner, compiled, rows[0], None):
                raise session.error()
            if counts.max() <= records.shape[1]:
                break
            if self._room >= MAX_ROOM:
                raise TooManyPieces
            self._room *= 4
        found = records[np.arange(records.shape[1]) < counts[:, None]]
        found = found[np.lexsort((found[:, 3], found[:, 0]))]
        line, start, end, probe = found[:, :4].T
        return Pieces(line.astype(np.intp), start, end, probe, found[:, HEAD:])

    def record_failure(self, row: Floats, pieces: Pieces, line: int, span: Span) -> None:
        """Leave with the session why the game is undefined on one of the lines."""
        session, point = self.session, row[: self.session.problem.size]
        probes = pieces.probe[(pieces.line == line) & ~np.isfinite(pieces.outputs).all(axis=1)]
        nearest = probes[np.argsort(np.abs(probes - span.anchor))[:1]]
        try:
            inputs = np.append(self.rates, span.unit)
            for probe in nearest:
                varying = np.append(probe, row)[None]
                session.draws(self.program.compiled, inputs, 0, 1, varying=varying, counted=False)
        except SolveError:
            assert session.failure is not None
            session.failure = session.failure._replace(point=point, batch=None)
        else:
            # The followers have a solution, so a formula has none. An ordinary program can name it.
            batch = Batch(np.zeros(1, np.uint64), SEARCHED_DRAWS)
            session.failure = Failure(session.problem.values("drawn"), point, batch)


def polynomial_at(coefficients: Floats, step: Floats) -> Floats:
    """Coefficients run along the last axis, lowest first; `step` broadcasts against the others."""
    value = coefficients[..., -1] + 0 * step
    for power in range(coefficients.shape[-1] - 2, -1, -1):
        value = value * step + coefficients[..., power]
    return value


def recentred(coefficients: Floats, shift: Floats) -> Floats:
    """The same polynomials about a centre that is `shift` further on."""
    moved, terms = coefficients.copy(), coefficients.shape[-1]
    for lowest in range(terms - 1):
        for power in range(terms - 2, lowest - 1, -1):
            moved[..., power] += shift * moved[..., power + 1]
    return moved
