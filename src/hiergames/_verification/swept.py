"""Proposes a leader's best moves along lines, where the scenarios are the rows of a table."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hiergames._compiler.line_programs import sweep_program
from hiergames._compiler.problem import Problem
from hiergames._model.spec import Floats
from hiergames._operators.jumps import jump_suspects
from hiergames._operators.sawtooth import Unswept, can_sweep, sweep, ways_of
from hiergames._runtime.session import Session
from hiergames._verification.leader_problem import LeaderBatch

# In sizes, how far from a jump a move stays. The second is for a solver that blurs the first.
MARGINS = (1e-8, 1e-5)


def sweepable(session: Session, leaders: Sequence[int], work: float) -> set[int]:
    """Those with one decision and no constraints, if `work` nanoseconds pay for them all.

    No other search finds the best of thousands of teeth. So where a price may jump, more work is
    allowed, and other leaders are swept too, though for them it proves nothing.
    """
    problem, upper = session.problem, session.problem.upper
    if jump_suspects(problem):
        ways = {k: len(ways_of(problem, k)) for k in leaders}
        return {k for k in leaders if ways[k]} if can_sweep(session, sum(ways.values())) else set()
    found = {
        k
        for k in leaders
        if len(upper.leaders[k].entries) == 1 and not upper.rows_binding[upper.leaders[k].number]
    }
    return found if can_sweep(session, len(found), work) else set()


def is_swept_in_full(problem: Problem, batch: LeaderBatch) -> bool:
    """Whether one sweep finds the best of all that each of these leaders can do.

    A term that is no polynomial can hide a basin inside a tooth.
    """
    programs = sweep_program(problem)
    is_polynomial = programs is not None and programs.rest is None
    return is_polynomial and batch.entries.shape[1] == 1 and not batch.rows.size


def swept_moves(
    session: Session, batch: LeaderBatch, decisions: Floats, sizes: Floats
) -> Floats | None:
    """By leader, a move for each line and each of `MARGINS`; None if a sweep cannot begin."""
    point, moves = np.append(decisions, np.zeros(session.problem.size - len(decisions))), []
    for leader, own in zip(batch.leaders.tolist(), batch.entries, strict=True):
        for way in ways_of(session.problem, leader):
            size = float(sizes[list(way.entries)].max())
            try:
                teeth = sweep(session, point, way, size)
            except Unswept:
                return None
            for margin in MARGINS:
                places, costs = teeth.lowest(margin * size)
                moves.append(way.moved(session, point, places[costs.argmin()])[own])
    return np.reshape(moves, (len(batch), -1, batch.entries.shape[1]))
