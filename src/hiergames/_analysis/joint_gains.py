"""Gains that the point's error explains one at a time, but not all at once.

Where costs are steep, as when rivals undercut each other, a shift within the error takes away one
leader's gain only by handing it to another. At an equilibrium no weighted sum of gains is positive,
so a sum that stays positive under every such shift refutes the point.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import linprog

from hiergames._analysis.gains import (
    OFFSETS,
    REPLICATES,
    SAFETY,
    SIGNIFICANT,
    Finding,
    Judge,
    possible_fall,
    standard_error,
)
from hiergames._analysis.own_problems import Cohort, View, cohorts
from hiergames._model.spec import Floats

MOST_LEADERS, MOST_AXES, MOST_MOVES, CORNERS = 8, 8, 64, 16
# In errors: far enough to stay ahead of a rival wherever in its error it is.
STEPS = (8.0, -8.0, 64.0, -64.0)

Move = tuple[Cohort, Floats]


def joint_objection(judge: Judge, found: list[Finding], samples: int) -> Finding | None:
    """One of several deviations that cannot all be unprofitable anywhere within the error."""
    costs = judge.costs
    clear = [finding for finding in found if finding.gain > SIGNIFICANT * finding.noise]
    if not clear or len(costs.problem.upper.leaders) == 1:
        return None
    clear = sorted(clear, key=lambda finding: -finding.gain)[:MOST_LEADERS]
    moves = [(f.one, f.move) for f in clear if (judge.within_error(f) != f.move).any()]
    moves += _steps(judge, clear)
    at_point = _gains(judge, moves, judge.point[None])[0]
    if not (at_point > 0).any():
        return None
    lines = judge.lines(np.arange(len(judge.point)))
    changes = _gains(judge, moves, lines.reshape(-1, len(judge.point))) - at_point
    changes = changes.reshape(*lines.shape[:2], -1)
    weights = _steadiest_weights(at_point, changes)
    used = np.flatnonzero(weights > 0)
    if not used.size:
        return None
    moves, weights = [moves[k] for k in used], weights[used]
    fresh = judge.view(costs.batch(REPLICATES, samples))
    gains = np.array([-fresh(one, move[None, None])[0][0, 0] for one, move in moves])
    findings = [
        Finding(one, move, gain.mean(), standard_error(gain).item(), False)
        for (one, move), gain in zip(moves, gains, strict=True)
    ]
    signs = costs.session.generator.choice([-1.0, 1.0], (CORNERS, len(judge.point)))
    corners = _gains(judge, moves, judge.inside(judge.point + signs * judge.error))
    falls = (at_point[used] - corners) @ weights
    explained = np.fmax.reduce(SAFETY * falls, initial=possible_fall(changes[..., used] @ weights))
    explained += weights @ [judge.rounding(finding) for finding in findings]
    total = weights @ gains
    if not total.mean() - SIGNIFICANT * standard_error(total) > explained:
        return None
    return findings[int(np.argmax(weights * gains.mean(axis=1)))]


def _steps(judge: Judge, clear: list[Finding]) -> list[Move]:
    """Short feasible moves of those who gain, and of those whom the greatest gain hurts most."""
    costs, leaders = judge.costs, judge.costs.problem.upper.leaders
    ends = np.array([judge.point, judge.point])
    ends[1, clear[0].one.entries[0]] = clear[0].move
    before, after = costs.at(ends, judge.small)[:, 0, : len(leaders)]
    hurt = np.argsort(before - after, kind="stable")[:MOST_LEADERS].tolist()
    gainers = [int(finding.one.leaders[0]) for finding in clear]
    ranked = gainers[: MOST_LEADERS // 2] + hurt + gainers
    chosen = [k for k in dict.fromkeys(ranked) if leaders[k].loss is not None]
    view, steps = judge.view(judge.small), []
    margins = SAFETY * judge.variation()[costs.first_row :] if judge.standing.size else np.empty(0)
    for cohort in cohorts(costs.problem, chosen[:MOST_LEADERS]):
        size = cohort.entries.shape[1]
        directions = np.vstack([np.ones(size), np.eye(min(size, MOST_AXES) * (size > 1), size)])
        shifts = (directions[:, None] * np.array(STEPS)[:, None]).reshape(-1, size)
        for k, own in enumerate(cohort.entries):
            one = cohort[k : k + 1]
            moves = judge.point[own] + shifts * judge.error[own]
            moves = np.clip(moves, *(bound[own] for bound in costs.session.bounds))
            available = _available(view, one, moves, margins[one.rows[0]])
            steps += [(one, move) for move in available[: MOST_MOVES // MOST_LEADERS * 2]]
    return steps[:MOST_MOVES]


def _available(view: View, one: Cohort, moves: Floats, margins: Floats) -> Floats:
    """The moves that leave each row as it is, or that meet it by more than its margin."""
    rise, rows = (values[0, ..., 0] for values in view(one, moves[None]))
    is_slack = (rows < -margins) & ~view.costs.is_equality[one.rows[0]]
    is_kept = (is_slack | (rows == 0)).all(axis=1) & np.isfinite(rise)
    kept: Floats = moves[is_kept]
    return kept


def _gains(judge: Judge, moves: list[Move], points: Floats) -> Floats:
    """By point and move, on the judge's small sample."""
    staying = judge.costs.at(points, judge.small)[:, 0]
    gains = np.empty((len(points), len(moves)))
    for k, (one, move) in enumerate(moves):
        moved = points.copy()
        moved[:, one.entries[0]] = move
        gains[:, k] = staying[:, one.leaders[0]] - judge.own_costs(one, moved)
    return gains


def _steadiest_weights(gains: Floats, changes: Floats) -> Floats:
    """Weights under which the sum of gains most exceeds its changes; zero if it never does."""
    changes = np.nan_to_num(changes, posinf=0, neginf=0)
    units = np.abs(gains) + np.abs(changes).max(axis=(0, 1))
    usable = np.isfinite(units) & (units > 0)
    rows = changes[..., usable].reshape(-1, usable.sum()) / units[usable]
    lines = np.repeat(np.eye(len(changes)), len(OFFSETS), axis=0)
    found = linprog(
        np.append(-gains[usable] / units[usable], np.ones(len(changes))),
        A_ub=np.block([[rows, -lines], [-rows, -lines]]),
        b_ub=np.zeros(2 * len(rows)),
        bounds=[(0, 1)] * usable.sum() + [(0, None)] * len(changes),
        options={"maxiter": 5000},
    )
    weights = np.zeros(len(gains))
    if found.status == 0 and found.fun < -1e-6:
        weights[usable] = found.x[: usable.sum()] / units[usable]
    return weights
