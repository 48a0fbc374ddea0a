"""Gains that the point's error explains one by one but not all at once, as in undercutting."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linprog

from hiergames._model.spec import Floats
from hiergames._sampling.confidence import standard_error
from hiergames._sampling.plan import SamplePlan
from hiergames._verification.gain_test import (
    OFFSETS,
    REPLICATES,
    SAFETY,
    SIGNIFICANT,
    Deviation,
    GainTest,
    possible_fall,
)
from hiergames._verification.leader_problem import (
    RESOLUTION,
    DeviationCosts,
    LeaderBatch,
    leader_batches,
)

# Of the leaders weighed together, and of the directions that each tries: every move is a column of
# a linear program, and takes an evaluation for each displacement.
MAX_TOGETHER = 8
# In errors: far enough to stay ahead of a rival wherever in its error it is.
STEPS = np.outer([8.0, 64.0], [1, -1]).ravel()

Move = tuple[LeaderBatch, Floats]


def joint_objection(test: GainTest, found: list[Deviation], plan: SamplePlan) -> Deviation | None:
    """One of several deviations that cannot all be unprofitable anywhere within the error."""
    costs = test.costs
    clear = [finding for finding in found if finding.gain > SIGNIFICANT * finding.noise]
    if not clear or len(costs.problem.upper.leaders) == 1:
        return None
    clear = sorted(clear, key=lambda finding: -finding.gain)[:MAX_TOGETHER]
    moves = [(f.one, f.move) for f in clear if (test.within_error(f) != f.move).any()]
    moves += _steps(test, clear)
    at_point = _gains(test, moves, test.point[None])[0]
    if not (at_point > 0).any():
        return None
    lines = test.lines(np.arange(len(test.point)))
    changes = _gains(test, moves, lines.reshape(-1, len(test.point))) - at_point
    changes = changes.reshape(*lines.shape[:2], -1)
    weights = _steadiest_weights(at_point, changes)
    used = np.flatnonzero(weights > 0)
    if not used.size:
        return None
    moves, weights = [moves[k] for k in used], weights[used]
    fresh = test.view(plan)
    gains = np.array([-fresh(one, move[None, None])[0][0, 0] for one, move in moves])
    findings = [
        Deviation(one, move, gain.mean(), standard_error(gain).item(), False)
        for (one, move), gain in zip(moves, gains, strict=True)
    ]
    signs = costs.session.generator.choice([-1.0, 1.0], (REPLICATES, len(test.point)))
    corners = _gains(test, moves, test.inside(test.point + signs * test.error))
    falls = (at_point[used] - corners) @ weights
    explained = np.fmax.reduce(SAFETY * falls, initial=possible_fall(changes[..., used] @ weights))
    explained += weights @ [test.rounding(finding) for finding in findings]
    total = weights @ gains
    if not total.mean() - SIGNIFICANT * standard_error(total) > explained:
        return None
    return findings[int(np.argmax(weights * gains.mean(axis=1)))]


def _steps(test: GainTest, clear: list[Deviation]) -> list[Move]:
    """Short feasible moves of those who gain, and of those whom the greatest gain hurts most."""
    costs, leaders = test.costs, test.costs.problem.upper.leaders
    ends = np.array([test.point, test.point])
    ends[1, clear[0].one.entries[0]] = clear[0].move
    before, after = costs.at(ends, test.small)[:, 0, : len(leaders)]
    hurt = np.argsort(before - after, kind="stable")[:MAX_TOGETHER].tolist()
    gainers = [int(finding.one.leaders[0]) for finding in clear]
    ranked = gainers[: MAX_TOGETHER // 2] + hurt + gainers
    chosen = [k for k in dict.fromkeys(ranked) if leaders[k].loss is not None]
    view, steps = test.view(test.small.plan), []
    margins = (
        SAFETY * test.variation()[costs.first_row :] if test.constraint_values.size else np.empty(0)
    )
    for batch in leader_batches(costs.problem, chosen[:MAX_TOGETHER]):
        size = batch.entries.shape[1]
        directions = np.vstack([np.ones(size), np.eye(min(size, MAX_TOGETHER) * (size > 1), size)])
        shifts = (directions[:, None] * STEPS[:, None]).reshape(-1, size)
        for k, own in enumerate(batch.entries):
            one = batch[k : k + 1]
            moves = test.point[own] + shifts * test.error[own]
            moves = np.clip(moves, *(bound[own] for bound in costs.session.bounds))
            available = _available(view, one, moves, margins[one.rows[0]])
            steps += [(one, move) for move in available[: 2 * MAX_TOGETHER]]
    return steps[: MAX_TOGETHER**2]


def _available(view: DeviationCosts, one: LeaderBatch, moves: Floats, margins: Floats) -> Floats:
    """The moves that leave each row as it is, or that meet it by more than its margin."""
    rise, rows = (values[0, ..., 0] for values in view(one, moves[None]))
    is_slack = (rows < -margins) & ~view.costs.is_equality[one.rows[0]]
    is_kept = (is_slack | (rows == 0)).all(axis=1) & np.isfinite(rise)
    kept: Floats = moves[is_kept]
    return kept


def _gains(test: GainTest, moves: list[Move], points: Floats) -> Floats:
    """By point and move, on the test's small sample."""
    staying = test.costs.at(points, test.small)[:, 0]
    gains = np.empty((len(points), len(moves)))
    for k, (one, move) in enumerate(moves):
        moved = points.copy()
        moved[:, one.entries[0]] = move
        gains[:, k] = staying[:, one.leaders[0]] - test.own_costs(one, moved)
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
        options={"maxiter": rows.size},
    )
    weights = np.zeros(len(gains))
    if found.status == 0 and found.fun < -RESOLUTION:
        weights[usable] = found.x[: usable.sum()] / units[usable]
    return weights
