"""Each leader's own problem: its cost and constraints as it moves and its rivals stay."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hiergames._compiler.feasible_sets import POLYHEDRON
from hiergames._compiler.problem import Problem
from hiergames._kernels.projections import Region
from hiergames._kernels.status import Status
from hiergames._model.spec import Floats
from hiergames._operators.differences import Indices, finite_difference
from hiergames._operators.operator import Operator
from hiergames._runtime.work import Work
from hiergames._sampling.plan import Keys, SamplePlan
from hiergames._verification.risk import Risks

NUMBERS_AT_ONCE = 2**19
# A point with no error bars is taken to be this accurate, relative to its size. A difference of
# sampled costs takes as long a step, which sees through their raggedness where prices jump.
RESOLUTION = 1e-4


class Sample(NamedTuple):
    """Common draws."""

    plan: SamplePlan
    keys: Keys


@dataclass(frozen=True)
class LeaderBatch:
    """Leaders whose problems have one shape, so that arrays can hold them all, a row each."""

    leaders: Indices  # Positions in `UpperLevel.leaders`.
    entries: Indices  # Their decisions in a point.
    rows: Indices  # Positions in `UpperLevel.rows` of the constraints that bind them.

    def __len__(self) -> int:
        return len(self.leaders)

    def __getitem__(self, chosen: Any) -> LeaderBatch:
        return LeaderBatch(self.leaders[chosen], self.entries[chosen], self.rows[chosen])


def leader_batches(problem: Problem, leaders: Iterable[int]) -> list[LeaderBatch]:
    groups: defaultdict[tuple[int, int], list[tuple[int, list[int], list[int]]]] = defaultdict(list)
    for k in leaders:
        leader = problem.upper.leaders[k]
        entries = leader.entries[: len(leader.player.decisions)]
        rows = [row for rows in problem.upper.rows_binding[leader.number] for row in rows]
        groups[len(entries), len(rows)].append((k, entries, rows))
    return [
        LeaderBatch(*(np.array(column, dtype=np.intp) for column in zip(*members, strict=True)))
        for members in groups.values()
    ]


class Costs:
    """Every leader's risk-adjusted cost, the maps of `vi` players, and the constraints' values."""

    def __init__(self, operator: Operator, failures: float = np.inf) -> None:
        self.operator, self.session, self.failures_left = operator, operator.session, failures
        self.problem, upper = self.session.problem, self.session.problem.upper
        self.compiled = operator.cost_program
        self.first_map, self.first_row = len(upper.leaders), len(upper.leaders) + upper.controls
        self.is_equality = np.array([row.is_equality for row in upper.rows], dtype=bool)
        self._outputs = self.first_map + self.problem.size
        self._risks = Risks(self.session)
        self.work = self._risks.work(Work.of(self.problem, self.compiled))

    def sample(self, plan: SamplePlan) -> Sample:
        """Fresh draws; a single replicate if the plan sums."""
        plan = plan.sized(plan.replicates, max(plan.points, self._risks.fewest_points))
        if self.is_exact(plan):
            plan = plan.covering(self.compiled).sized(1, 1) if self.compiled.outcomes else plan
            return Sample(plan, np.zeros(1, np.uint64))
        return Sample(plan, self.session.keys(plan))

    def is_exact(self, plan: SamplePlan) -> bool:
        return self.operator.summed_costs(plan) > 0

    def nanoseconds(self, plan: SamplePlan) -> float:
        """For one point, leaving out any tails: a game that has them gets that much more."""
        drawn = plan.replicates * max(plan.points, self._risks.fewest_points)
        return self.work.nanoseconds(self.operator.summed_costs(plan) or drawn)

    def at(self, decisions: Floats, sample: Sample, *, with_risk: bool = True) -> Floats:
        """Outputs by point and replicate, NaN where undefined. Rows come negated."""
        points = decisions
        if self.problem.size > decisions.shape[1]:
            points = np.zeros((len(decisions), self.problem.size))
            points[:, : decisions.shape[1]] = decisions
        values, averse = self._means(points, sample), self._risks.leaders
        if averse and with_risk:
            for k in np.flatnonzero(np.isfinite(values[:, 0, averse]).any(axis=1)):
                values[k][:, averse] = self._risks.at(points[k], *sample)
        return values

    def _means(self, points: Floats, sample: Sample) -> Floats:
        """A nonlinear solver takes milliseconds to give up, so its failures are rationed."""
        if not any(block.form == "nonlinear" for block in self.problem.lower.blocks):
            return self.operator.costs(points, *sample)
        values = np.full((len(points), len(sample.keys), self._outputs), np.nan)
        # Each part is spread over the whole request, and the first is always evaluated.
        parts = -(-len(points) // SamplePlan.points)
        for first in range(parts):
            if first == 0 or self.failures_left > 0:
                values[first::parts] = self.operator.costs(points[first::parts], *sample)
                self.failures_left -= int(np.isnan(values[first::parts]).all(axis=(1, 2)).sum())
        return values

    def moved(
        self, base: Floats, batch: LeaderBatch, moves: Floats, columns: Indices, sample: Sample
    ) -> Floats:
        """Each leader's `columns` after each of its `moves`: by leader, move, column, replicate."""
        count, each, size = moves.shape
        flat, owner = moves.reshape(-1, size), np.repeat(np.arange(count), each)
        out = np.empty((len(flat), columns.shape[1], len(sample.keys)))
        width = self._outputs * len(sample.keys)
        step = max(1, NUMBERS_AT_ONCE // width)
        for first in range(0, len(flat), step):
            part = slice(first, first + step)
            line = np.arange(len(flat[part]))[:, None]
            points = np.repeat(base[None], len(line), axis=0)
            points[line, batch.entries[owner[part]]] = flat[part]
            out[part] = self.at(points, sample)[line, :, columns[owner[part]]]
        return out.reshape(count, each, *out.shape[1:])


class DeviationCosts:
    """The changes that deviations from `base` make, on one sample of common draws.

    `constraint_values` is the value that each constraint is taken to have at `base`.
    """

    def __init__(
        self, costs: Costs, base: Floats, constraint_values: Floats, sample: Sample
    ) -> None:
        self.costs, self.base, self.constraint_values, self.sample = (
            costs,
            base,
            constraint_values,
            sample,
        )
        values = costs.at(base[None], sample)[0].T
        self.at_base = np.where(np.isfinite(values), values, 0.0)

    def __call__(self, batch: LeaderBatch, moves: Floats) -> tuple[Floats, Floats]:
        """The rise in cost by leader, move and replicate; the rows, with one more axis."""
        columns = np.hstack([batch.leaders[:, None], self.costs.first_row + batch.rows])
        values = self.costs.moved(self.base, batch, moves, columns, self.sample)
        values -= self.at_base[columns][:, None]
        return values[:, :, 0], self.constraint_values[batch.rows][:, None, :, None] - values[
            :, :, 1:
        ]

    def slopes(self, one: LeaderBatch, centre: Floats, steps: Floats, chosen: Any = None) -> Floats:
        """The gradients of one leader's cost and then of its rows, in the `chosen` decisions."""
        chosen = np.arange(len(centre)) if chosen is None else chosen
        lower, upper = (bound[one.entries[0]] for bound in self.costs.session.bounds)

        def evaluate(moves: Floats) -> Floats:
            rise, rows = self(one, moves[None])
            return np.hstack([rise[0].mean(axis=-1)[:, None], rows[0].mean(axis=-1)])

        slopes = finite_difference(evaluate, centre[None], steps, (lower, upper), chosen)[1][0]
        return np.where(np.isfinite(slopes), slopes, 0.0).T


class Tangent:
    """The bounds, and the rows linearised at `centre`. Distance is measured in `units`."""

    def __init__(
        self, view: DeviationCosts, one: LeaderBatch, centre: Floats, units: Floats
    ) -> None:
        self.centre, self.units = centre, units
        self.slopes = view.slopes(one, centre, RESOLUTION * units)[1:]
        self.values = np.nan_to_num(view(one, centre[None, None])[1][0, 0].mean(axis=-1))
        self._is_equality = view.costs.is_equality[one.rows[0]]
        self._bounds = [bound[one.entries[0]] for bound in view.costs.session.bounds]

    @property
    def row_units(self) -> Floats:
        sizes: Floats = np.maximum(np.abs(self.slopes) @ self.units, np.abs(self.values))
        return np.where(sizes > 0, sizes, 1.0)

    def project(self, points: Floats, units: Floats | None = None) -> Floats:
        """Each row of `points` projected; only on the bounds if the polyhedron is empty."""
        units = self.units if units is None else units
        order = np.argsort(~self._is_equality, kind="stable")
        order = order[self.slopes[order].any(axis=1)]
        if order.size:
            size, equalities = len(units), self._is_equality[order].sum()
            layout = [size, 1, POLYHEDRON, size, len(order), equalities, *range(size)]
            rows = np.column_stack([self.slopes[order] * units, -self.values[order]])
            box = [(bound - self.centre) / units for bound in self._bounds]
            region = Region(layout, np.concatenate([*box, rows.ravel()]))
            status, moves = region.project((points - self.centre) / units)
            if status == Status.OK:
                points = self.centre + moves * units
        return np.asarray(np.clip(points, *self._bounds))
