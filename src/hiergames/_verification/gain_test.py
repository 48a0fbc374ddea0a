"""Whether a deviation's gain is real: beyond noise, rounding and the error of the point itself."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from hiergames._kernels.newton import ROUNDING
from hiergames._model.spec import Floats
from hiergames._operators.differences import Indices
from hiergames._runtime.failures import show_values
from hiergames._sampling.confidence import standard_error
from hiergames._sampling.plan import SamplePlan
from hiergames._verification.leader_problem import (
    RESOLUTION,
    Costs,
    DeviationCosts,
    LeaderBatch,
    Sample,
)
from hiergames._verification.search import ROW_SLACK, Search

# With this many replicates, a gain that stands out by this many standard errors is a false alarm
# about once in 10,000.
REPLICATES, SIGNIFICANT = 16, 5.0
# An effect counts once it is this many times what the point's error can explain.
SAFETY = 3.0
# With more decisions than this, several are displaced together.
MAX_DISPLACEMENTS = 32
# Multiples of the error by which a decision is displaced to see how far a gain can fall.
OFFSETS = np.arange(-2.0, 3.0)


class Deviation(NamedTuple):
    """A leader's best deviation, as measured on draws that the search did not see."""

    one: LeaderBatch
    move: Floats
    gain: float
    noise: float
    is_at_horizon: bool


class GainTest:
    """Holds a point that is known to within `error`, and measures deviations from it."""

    def __init__(
        self, costs: Costs, point: Floats, error: Floats, sizes: Floats, small: SamplePlan
    ) -> None:
        """The effects of the error are measured on the `small` plan."""
        self.costs, self.point, self.error, self.sizes = costs, point, error, sizes
        self._bounds = [bound[: len(point)] for bound in costs.session.bounds]
        self.small = costs.sample(small)
        self.constraint_values = np.zeros(len(costs.is_equality))

    def weigh_constraints(self, plan: SamplePlan) -> None:
        """Take a row that the error or noise could make active to be exactly so."""
        if self.constraint_values.size:
            first = self.costs.first_row
            rows = -self.costs.at(self.point[None], self.costs.sample(plan))[0].T
            values, noise = rows[first:].mean(axis=1), standard_error(rows[first:])
            margin = SAFETY * self.variation()[first:] + SIGNIFICANT * noise
            self.constraint_values = np.where(np.abs(values) > margin, values, 0.0)

    def variation(self) -> Floats:
        """How much the point's error can change each of the outputs of `Costs`."""
        centre = self.costs.at(self.point[None], self.small)[0, 0]
        lines = self.lines(np.arange(len(self.point)), np.array([-1.0, 1.0]))
        changes = np.abs(self.costs.at(lines.reshape(-1, len(self.point)), self.small) - centre)
        changes = np.where(np.isfinite(changes), changes, 0.0).reshape(len(lines), 2, -1)
        total: Floats = changes.max(axis=1).sum(axis=0)
        return total

    def view(self, plan: SamplePlan) -> DeviationCosts:
        """On fresh draws."""
        return DeviationCosts(
            self.costs, self.point, self.constraint_values, self.costs.sample(plan)
        )

    def measured(self, search: Search, moves: Floats, view: DeviationCosts) -> list[Deviation]:
        """Each of each leader's `moves`, on the replicates of `view`."""
        gains, noise = self._gains(search, np.arange(len(moves)), moves, view)
        is_far, ones = (
            search.reach.is_at_horizon(moves),
            [search.batch[k : k + 1] for k in range(len(moves))],
        )
        return [
            Deviation(ones[k], moves[k, j], gains.item(k, j), noise.item(k, j), is_far.item(k, j))
            for k, j in np.ndindex(*gains.shape)
        ]

    def remeasured(self, search: Search, finding: Deviation, view: DeviationCosts) -> Deviation:
        member = np.flatnonzero(search.batch.leaders == finding.one.leaders[0])
        gains, noise = self._gains(search, member, finding.move[None, None], view)
        return finding._replace(gain=gains.item(), noise=noise.item())

    def counts(self, finding: Deviation, standard_errors: float = SIGNIFICANT) -> bool:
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

    def rounding(self, finding: Deviation) -> float:
        there = self.point.copy()
        there[finding.one.entries[0]] = finding.move
        # Far away, a cost may be a difference of large terms; a jitter shows their rounding.
        jittered = there * (1 + ROUNDING * np.array([0, 1, 2, 3, -1, -2, -3])[:, None])
        inside = self.inside(jittered)
        here, there, *beside = self.own_costs(finding.one, np.vstack([self.point, inside]))
        # A search ends on the very edge of a jump, so only one side need be calm.
        sides = np.nan_to_num(np.abs(np.subtract(beside, there))).reshape(2, -1).max(axis=1)
        is_held = (inside != jittered)[:, finding.one.entries[0]].any()
        calm = sides.max() if is_held else sides.min()
        return float(ROUNDING * np.abs(np.nan_to_num([here, there])).max() + SAFETY * calm)

    def within_error(self, finding: Deviation) -> Floats:
        """The nearest place to the deviation that the point's error could stand for."""
        own = finding.one.entries[0]
        reach = OFFSETS[-1] * self.error[own]
        return np.clip(finding.move, self.point[own] - reach, self.point[own] + reach)

    def own_costs(self, one: LeaderBatch, points: Floats) -> Floats:
        values = self.costs.at(points.reshape(-1, len(self.point)), self.small)
        return values[:, 0, one.leaders[0]].reshape(points.shape[:-1])

    def inside(self, points: Floats) -> Floats:
        return np.asarray(np.clip(points, *self._bounds))

    def lines(self, entries: Indices, offsets: Floats = OFFSETS) -> Floats:
        """By group of `entries` and offset, the point with that group displaced."""
        count = min(len(entries), MAX_DISPLACEMENTS)
        shifts = np.zeros((count, 1, len(self.point)))
        shifts[np.arange(len(entries)) % count, 0, entries] = self.error[entries]
        return self.inside(self.point + offsets[:, None] * shifts)

    def sentence(self, finding: Deviation) -> str:
        upper, there = self.costs.problem.upper, self.point.copy()
        name = upper.leaders[finding.one.leaders[0]].player.name
        there[finding.one.entries[0]] = finding.move
        move = finding.move[0] if finding.move.size == 1 else finding.move
        text = f"Leader {name} gains {finding.gain:.4g}"
        text += (
            f" (+/- {2 * finding.noise:.1g})" if finding.noise > RESOLUTION * finding.gain else ""
        )
        text += f" by moving to {show_values({name: move})}."
        if finding.is_at_horizon:
            text += " The search ends there: its problem may be unbounded, so give it bounds."
        return text

    def _gains(
        self, search: Search, members: Indices, moves: Floats, view: DeviationCosts
    ) -> tuple[Floats, Floats]:
        """Means and standard errors by leader and move. A move that is not available loses all."""
        batch = search.batch[members]
        rise, rows = view(batch, moves)
        for k, j in np.ndindex(*moves.shape[:2]) if rows.size else ():
            slack = 2 * ROW_SLACK * search.row_units[members[k]]
            rise[k, j] += self._penalty(view, batch[k : k + 1], moves[k, j], rows[k, j], slack)
        gains, noise = -rise.mean(axis=2), standard_error(rise)
        is_defined = np.isfinite(gains)
        return np.where(is_defined, gains, -np.inf), np.where(is_defined, noise, 0.0)

    def _penalty(
        self, view: DeviationCosts, one: LeaderBatch, move: Floats, rows: Floats, slack: Floats
    ) -> Floats:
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
        first = Sample(view.sample.plan, view.sample.keys[:1])
        single = DeviationCosts(self.costs, self.point, self.constraint_values, first)
        slopes = single.slopes(one, move, RESOLUTION * units) * units
        lower, upper = (bound[one.entries[0]] for bound in self._bounds)
        is_free = np.minimum(move - lower, upper - move) > ROW_SLACK * units
        if not is_free.any():
            is_free[:] = True
        normals = np.vstack([slopes[1:][active], -slopes[1:][active & is_equality]])
        prices = nnls(normals[:, is_free].T, -slopes[0, is_free], maxiter=100 * len(normals))[0]
        penalty: Floats = prices @ np.vstack([rows[active], -rows[active & is_equality]])
        return penalty


def possible_fall(values: Floats) -> float:
    """How far a quantity can fall within the error, from its values along `GainTest.lines`.

    On each line that is the fall seen, plus the second largest change between neighbours for what
    lies between them. A jump thus explains its own height if it is downward, and nothing if not.
    """
    values = np.where(np.isfinite(values), values, np.nan)
    falls = np.nan_to_num(values[:, len(OFFSETS) // 2, None] - values).max(axis=1)
    between = np.sort(np.nan_to_num(np.abs(np.diff(values))), axis=1)[:, -2]
    return float((falls + between).sum())
