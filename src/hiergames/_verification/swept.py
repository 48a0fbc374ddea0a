"""Proposes a scalar leader's exact best response, where the scenarios are the rows of a table."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hiergames._model.spec import Floats
from hiergames._operators.jumps import jump_suspects
from hiergames._operators.sawtooth import MAX_NANOSECONDS, Unswept, can_sweep, sweep
from hiergames._runtime.session import Session
from hiergames._verification.leader_problem import LeaderBatch

# In sizes, how far from a jump a move stays. The second is for a solver that blurs the first.
MARGINS = (1e-8, 1e-5)


def sweepable(session: Session, leaders: Sequence[int], work: float) -> set[int]:
    """Those with one decision, no constraints and no CVaR, if `work` nanoseconds pay for them all.

    No other search finds the best of thousands of teeth, so a price that may jump is worth more.
    """
    upper = session.problem.upper
    found = {
        k
        for k in leaders
        if len(upper.leaders[k].entries) == 1 and not upper.rows_binding[upper.leaders[k].number]
    }
    allowed = MAX_NANOSECONDS if jump_suspects(session.problem) else work
    return found if found and can_sweep(session, allowed / len(found)) else set()


def swept_moves(
    session: Session, batch: LeaderBatch, decisions: Floats, sizes: Floats
) -> Floats | None:
    """By leader, a move for each of `MARGINS`; None if a sweep cannot begin."""
    point = np.append(decisions, np.zeros(session.problem.size - len(decisions)))
    moves = np.empty((len(batch), len(MARGINS), 1))
    for row, entry in zip(moves, batch.entries[:, 0].tolist(), strict=True):
        try:
            teeth = sweep(session, point, entry, sizes[entry])
        except Unswept:
            return None
        for move, margin in zip(row, MARGINS, strict=True):
            places, costs = teeth.lowest(margin * sizes[entry])
            move[0] = places[costs.argmin()]
    return moves
