"""Whether a deviation's gain is real: beyond noise, rounding and the error of the point itself."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog, nnls

from hiergames._model.spec import Floats
from hiergames._runtime.failures import show_values
from hiergames._sampling.plan import Batch
from hiergames._verification.leader_problem import Cohort, Costs, Indices, View, cohorts
from hiergames._verification.search import ROW_SLACK, Search

REPLICATES = 16
# Standard errors by which a gain must stand out: one false alarm in about 10,000.
SIGNIFICANT = 5.0
# An effect counts once it is this many times what the point's error can explain.
SAFETY = 3.0
# With more decisions than this, several are displaced together.
MOST_DISPLACEMENTS = 32
# Multiples of the error by which a decision is displaced to see how far a gain can fall.
OFFSETS = np.arange(-2.0, 3.0)
ROUNDING = 64 * float(np.finfo(float).eps)


def standard_error(replicates: Floats) -> Floats:
    """Of the mean along the last axis; zero if there is one replicate, which is then exact."""
    count = replicates.shape[-1]
    error: Floats = replicates.std(axis=-1) / np.sqrt(max(count - 1, 1))
    return error


class Finding(NamedTuple):
    """A leader's best deviation, as measured on draws that the search did not see."""

    one: Cohort
    move: Floats
    gain: float
    noise: float
    is_at_horizon: bool


class Judge:
    """Holds a point that is known to within `error`, and measures deviations from it."""

    def __init__(self, costs: Costs, point: Floats, error: Floats, sizes: Floats) -> None:
        self.costs, self.point, self.error, self.sizes = costs, point, error, sizes
        self._bounds = [bound[: len(point)] for bound in costs.session.bounds]
        self.small = costs.batch(1, costs.affordable_samples(5e4, 32, 128))
        self.standing = np.zeros(len(costs.is_equality))

    def weigh_constraints(self, samples: int) -> None:
        """Take a row that the error or noise could make active to be exactly so."""
        if self.standing.size:
            first = self.costs.first_row
            rows = -self.costs.at(self.point[None], self.costs.batch(REPLICATES, samples))[0].T
            values, noise = rows[first:].mean(axis=1), standard_error(rows[first:])
            margin = SAFETY * self.variation()[first:] + SIGNIFICANT * noise
            self.standing = np.where(np.abs(values) > margin, values, 0.0)

    def variation(self) -> Floats:
        """How much the point's error can change each of the outputs of `Costs`."""
        centre = self.costs.at(self.point[None], self.small)[0, 0]
        lines = self.lines(np.arange(len(self.point)), np.array([-1.0, 1.0]))
        changes = np.abs(self.costs.at(lines.reshape(-1, len(self.point)), self.small) - centre)
        changes = np.where(np.isfinite(changes), changes, 0.0).reshape(len(lines), 2, -1)
        total: Floats = changes.max(axis=1).sum(axis=0)
        return total

    def view(self, batch: Batch) -> View:
        return View(self.costs, self.point, self.standing, batch)

    def findings(self, search: Search, moves: Floats, view: View) -> list[Finding]:
        """For each leader of the search, the best of its `moves` on the replicates of `view`."""
        gains, noise = self._gains(search, np.arange(len(moves)), moves, view)
        is_far = (np.abs(moves - search.base) >= 0.999 * search.horizon) & (
            np.where(moves > search.base, search.upper, -search.lower) == np.inf
        )
        return [
            Finding(
                search.cohort[k : k + 1], moves[k, j], gains[k, j], noise[k, j], is_far[k, j].any()
            )
            for k, j in enumerate((gains - 2 * noise).argmax(axis=1).tolist())
        ]

    def remeasured(self, search: Search, finding: Finding, view: View) -> Finding:
        member = np.flatnonzero(search.cohort.leaders == finding.one.leaders[0])
        gains, noise = self._gains(search, member, finding.move[None, None], view)
        return finding._replace(gain=gains.item(), noise=noise.item())

    def counts(self, finding: Finding, standard_errors: float = SIGNIFICANT) -> bool:
        """Whether the gain exceeds this much noise and all that the point's error explains."""
        one, left = finding.one, finding.gain - standard_errors * finding.noise
        if not left > 0:
            return False
        own, lines = one.entries[0], self.lines(one.entries[0])
        staying = self.own_costs(one, lines)
        nearest = self.point.copy()
        nearest[own] = self.within_error(finding)
        # Only a step in several decisions at once may reach a kink or cross a jump.
        step = staying[0, len(OFFSETS) // 2] - self.own_costs(one, nearest)
        left -= np.fmax(possible_fall(staying), step)
        if left > 0:
            left -= self.rounding(finding)
        rivals = np.setdiff1d(np.arange(len(self.point)), own)
        if left > 0 and rivals.size:
            lines = self.lines(rivals)
            staying = self.own_costs(one, lines)
            lines[..., own] = finding.move
            left -= possible_fall(staying - self.own_costs(one, lines))
        return bool(left > 0)

    def rounding(self, finding: Finding) -> float:
        there = self.point.copy()
        there[finding.one.entries[0]] = finding.move
        # Far away, a cost may be a difference of large terms; a jitter shows their rounding.
        jittered = there * (1 + ROUNDING * np.arange(-3, 4)[:, None])
        inside = self.inside(jittered)
        values = self.own_costs(finding.one, np.vstack([inside, self.point]))
        # A search ends on the very edge of a jump, so only one side need be calm.
        sides = (
            np.delete(np.nan_to_num(np.abs(values[:7] - values[3])), 3).reshape(2, 3).max(axis=1)
        )
        is_held = (inside != jittered)[:, finding.one.entries[0]].any()
        calm = sides.max() if is_held else sides.min()
        return float(ROUNDING * np.abs(np.nan_to_num(values[[3, 7]])).max() + SAFETY * calm)

    def within_error(self, finding: Finding) -> Floats:
        """The nearest place to the deviation that the point's error could stand for."""
        own = finding.one.entries[0]
        reach = OFFSETS[-1] * self.error[own]
        return np.clip(finding.move, self.point[own] - reach, self.point[own] + reach)

    def own_costs(self, one: Cohort, points: Floats) -> Floats:
        values = self.costs.at(points.reshape(-1, len(self.point)), self.small)
        return values[:, 0, one.leaders[0]].reshape(points.shape[:-1])

    def inside(self, points: Floats) -> Floats:
        return np.asarray(np.clip(points, *self._bounds))

    def lines(self, entries: Indices, offsets: Floats = OFFSETS) -> Floats:
        """By group of `entries` and offset, the point with that group displaced."""
        count = min(len(entries), MOST_DISPLACEMENTS)
        shifts = np.zeros((count, 1, len(self.point)))
        shifts[np.arange(len(entries)) % count, 0, entries] = self.error[entries]
        return self.inside(self.point + offsets[:, None] * shifts)

    def sentence(self, finding: Finding) -> str:
        upper, there = self.costs.problem.upper, self.point.copy()
        name = upper.leaders[finding.one.leaders[0]].player.name
        there[finding.one.entries[0]] = finding.move
        move = finding.move[0] if finding.move.size == 1 else finding.move
        text = f"Leader {name} gains {finding.gain:.4g}"
        text += f" (+/- {2 * finding.noise:.1g})" if finding.noise > 1e-4 * finding.gain else ""
        text += f" by moving to {show_values({name: move})}."
        if finding.is_at_horizon:
            text += " The search ends there: its problem may be unbounded, so give it bounds."
        return text

    def _gains(
        self, search: Search, members: Indices, moves: Floats, view: View
    ) -> tuple[Floats, Floats]:
        """Means and standard errors by leader and move. A move that is not available loses all."""
        cohort = search.cohort[members]
        rise, rows = view(cohort, moves)
        for k, j in np.ndindex(*moves.shape[:2]) if rows.size else ():
            slack = 2 * ROW_SLACK * search.row_units[members[k]]
            rise[k, j] += self._fine(view, cohort[k : k + 1], moves[k, j], rows[k, j], slack)
        gains, noise = -rise.mean(axis=2), standard_error(rise)
        is_defined = np.isfinite(gains)
        return np.where(is_defined, gains, -np.inf), np.where(is_defined, noise, 0.0)

    def _fine(self, view: View, one: Cohort, move: Floats, rows: Floats, slack: Floats) -> Floats:
        """By replicate, what it would cost to put right the noisy constraints that are active.

        The search met them on its own sample only, and must not profit from that sample's error.
        """
        is_equality = self.costs.is_equality[one.rows[0]]
        means, spread = rows.mean(axis=1), SIGNIFICANT * rows.std(axis=1)
        if not (np.where(is_equality, np.abs(means), means) <= slack + spread).all():
            return np.full(rows.shape[1], np.inf)
        active = (spread > slack) & (means > -spread)
        if not active.any():
            return np.zeros(rows.shape[1])
        units = self.sizes[one.entries[0]]
        single = self.view(view.batch._replace(keys=view.batch.keys[:1]))
        slopes = single.slopes(one, move, 1e-3 * units) * units
        lower, upper = (bound[one.entries[0]] for bound in self._bounds)
        is_free = np.minimum(move - lower, upper - move) > 1e-9 * units
        if not is_free.any():
            is_free[:] = True
        normals = np.vstack([slopes[1:][active], -slopes[1:][active & is_equality]])
        prices = nnls(normals[:, is_free].T, -slopes[0, is_free], maxiter=100 * len(normals))[0]
        fine: Floats = prices @ np.vstack([rows[active], -rows[active & is_equality]])
        return fine


def possible_fall(values: Floats) -> float:
    """How far a quantity can fall within the error, from its values along `Judge.lines`.

    On each line that is the fall seen, plus the second largest change between neighbours for what
    lies between them. A jump thus explains its own height if it is downward, and nothing if not.
    """
    values = np.where(np.isfinite(values), values, np.nan)
    falls = np.nan_to_num(values[:, len(OFFSETS) // 2, None] - values).max(axis=1)
    between = np.sort(np.nan_to_num(np.abs(np.diff(values))), axis=1)[:, -2]
    return float((falls + between).sum())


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
