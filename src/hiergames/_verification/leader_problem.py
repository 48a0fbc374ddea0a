"""Each leader's own problem: its cost and constraints as it moves and its rivals stay."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiergames._compiler.backend.draws import Draws
from hiergames._compiler.feasible_sets import POLYHEDRON
from hiergames._compiler.problem import Compiled, Problem
from hiergames._kernels.projections import Region
from hiergames._kernels.status import Status
from hiergames._model.spec import Floats
from hiergames._operators.operator import FEW_OUTCOMES
from hiergames._runtime.session import Session
from hiergames._sampling.plan import Batch, strata
from hiergames._util.errors import SolveError

Indices = NDArray[np.intp]
NUMBERS_AT_ONCE = 2**19
# A tail mean needs about this many draws beyond its quantile.
TAIL_DRAWS = 16


@dataclass(frozen=True)
class Cohort:
    """Leaders whose problems have one shape, so that arrays can hold them all, a row each."""

    leaders: Indices  # Positions in `UpperLevel.leaders`.
    entries: Indices  # Their decisions in a point.
    rows: Indices  # Positions in `UpperLevel.rows` of the constraints that bind them.

    def __len__(self) -> int:
        return len(self.leaders)

    def __getitem__(self, chosen: Any) -> Cohort:
        return Cohort(self.leaders[chosen], self.entries[chosen], self.rows[chosen])


def cohorts(problem: Problem, leaders: Iterable[int]) -> list[Cohort]:
    groups: defaultdict[tuple[int, int], list[tuple[int, list[int], list[int]]]] = defaultdict(list)
    for k in leaders:
        leader = problem.upper.leaders[k]
        entries = leader.entries[: len(leader.player.decisions)]
        rows = [row for rows in problem.upper.rows_binding[leader.number] for row in rows]
        groups[len(entries), len(rows)].append((k, entries, rows))
    return [
        Cohort(*(np.array(column, dtype=np.intp) for column in zip(*members, strict=True)))
        for members in groups.values()
    ]


class Costs:
    """Every leader's risk-adjusted cost, the maps of `vi` players, and the constraints' values."""

    def __init__(self, session: Session, failures: float = np.inf) -> None:
        self.session, self.problem, self.failures_left = session, session.problem, failures
        upper = self.problem.upper
        self.compiled = self.problem.values("reduced")
        if not self.compiled.is_exact and 0 < self.compiled.outcomes <= FEW_OUTCOMES:
            self.compiled = self.problem.values("exact")
        self.first_map, self.first_row = len(upper.leaders), len(upper.leaders) + upper.controls
        self.is_equality = np.array([row.is_equality for row in upper.rows], dtype=bool)
        self._averse = [k for k, leader in enumerate(upper.leaders) if leader.threshold is not None]
        risks = np.array([upper.leaders[k].player.risk for k in self._averse]).reshape(-1, 2)
        self._levels, self._weights = risks.T
        self.fewest_samples = int(TAIL_DRAWS / (1 - self._levels.max())) if self._averse else 1
        self._point_price, self._sample_price = self._price_of_a_point(), self._price_of_a_sample()

    @property
    def is_exact(self) -> bool:
        return self.compiled.is_exact

    @property
    def is_cheap(self) -> bool:
        """Exact, and with no simulator, whose time is unknown."""
        return self.is_exact and not self.problem.model.simulators

    def price(self, samples: int) -> float:
        """Roughly the nanoseconds that one point takes, judged from the program alone."""
        count = self.compiled.outcomes if self.is_exact else max(samples, self.fewest_samples)
        return self._point_price + count * self._sample_price

    def affordable_samples(self, work: float, least: int, most: int) -> int:
        """The power of two within these limits that one point can have for `work`."""
        return 1 << int(np.log2(np.clip(work / self._sample_price, least, most)))

    def batch(self, replicates: int, samples: int) -> Batch:
        if self.is_exact:
            return Batch(np.zeros(1, np.uint64), self.compiled.outcomes)
        fewest = 1 << min((self.fewest_samples - 1).bit_length(), 18)
        return self.session.fresh_batch(replicates, max(samples, fewest))

    def at(self, decisions: Floats, batch: Batch) -> Floats:
        """Outputs by point and replicate, NaN where undefined. Rows come negated."""
        points = decisions
        if self.problem.size > decisions.shape[1]:
            points = np.zeros((len(decisions), self.problem.size))
            points[:, : decisions.shape[1]] = decisions
        values = self._means(points, batch)
        if self._averse:
            for k in np.flatnonzero(np.isfinite(values[:, 0, self._averse]).any(axis=1)):
                values[k][:, self._averse] = self._risks(points[k], batch)
        return values

    def _means(self, points: Floats, batch: Batch) -> Floats:
        """A nonlinear solver takes milliseconds to give up, so its failures are rationed."""
        if not any(block.form == "nonlinear" for block in self.problem.lower.blocks):
            return self.session.means(self.compiled, points, batch)
        outputs = self.compiled.program.header.outputs
        values = np.full((len(points), len(batch.keys), outputs), np.nan)
        # Each part is spread over the whole request, and the first is always evaluated.
        parts = -(-len(points) // 32)
        for first in range(parts):
            if first == 0 or self.failures_left > 0:
                values[first::parts] = self.session.means(
                    self.compiled, points[first::parts], batch
                )
                self.failures_left -= int(np.isnan(values[first::parts]).all(axis=(1, 2)).sum())
        return values

    def moved(
        self, base: Floats, cohort: Cohort, moves: Floats, columns: Indices, batch: Batch
    ) -> Floats:
        """Each leader's `columns` after each of its `moves`: by leader, move, column, replicate."""
        count, each, size = moves.shape
        flat, owner = moves.reshape(-1, size), np.repeat(np.arange(count), each)
        out = np.empty((len(flat), columns.shape[1], len(batch.keys)))
        width = self.compiled.program.header.outputs * len(batch.keys)
        step = max(1, NUMBERS_AT_ONCE // width)
        for first in range(0, len(flat), step):
            part = slice(first, first + step)
            line = np.arange(len(flat[part]))[:, None]
            points = np.repeat(base[None], len(line), axis=0)
            points[line, cohort.entries[owner[part]]] = flat[part]
            out[part] = self.at(points, batch)[line, :, columns[owner[part]]]
        return out.reshape(count, each, *out.shape[1:])

    def _price_of_a_sample(self) -> float:
        header = self.compiled.program.header
        # `header.cost` assumes that a general solver keeps its active set from draw to draw.
        # A small block has few of them, and meets the same ones again.
        size = max((len(b.conditions) for b in self.problem.lower.blocks if b.weights), default=9)
        pivoting = min(3.0 * size**3, 2000.0) * header.blocks * self.compiled.program.is_sampled
        return header.cost + pivoting + 100.0 * len(self._averse)

    def _price_of_a_point(self) -> float:
        header = self.compiled.program.header
        price = 500.0 + 2 * header.scalars + 2 * header.outputs + 1e5 * bool(self._averse)
        # `header.cost` leaves out solvers and simulators that run once for a point.
        for block in self.problem.lower.blocks if header.blocks else ():
            work = len(block.column) * min(len(block.conditions), 100)
            price += work * (20 if block.form == "nonlinear" else 1)
        return price + 3e4 * any(callable(s.function) for s in self.problem.model.simulators)

    def _risks(self, point: Floats, batch: Batch) -> Floats:
        """Rockafellar and Uryasev's form at its best threshold, by replicate and averse leader."""
        compiled = self.problem.kept(("losses and weights", self.is_exact), self._compile_losses)
        tails = () if self.is_exact else self.session.tails
        try:
            drawn = np.hstack(
                [
                    self._weighed_draws(compiled, point, chance, part)
                    for chance, part in strata(batch, tails, self.problem.dimensions)
                ]
            )
        except SolveError as error:
            if error.__cause__ is not None:
                raise
            return np.full((len(batch.keys), len(self._averse)), np.nan)
        chances, losses = drawn[..., :1], drawn[..., 1:]
        pooled = losses.reshape(-1, losses.shape[2])
        order, each = pooled.argsort(axis=0), np.arange(pooled.shape[1])
        below = chances.ravel()[order].cumsum(axis=0) < self._levels * len(batch.keys)
        threshold = pooled[order[np.minimum(below.sum(axis=0), len(order) - 1), each], each]
        excess = (chances * np.maximum(losses - threshold, 0)).sum(axis=1)
        tail = threshold + excess / (1 - self._levels)
        risks: Floats = (1 - self._weights) * (chances * losses).sum(axis=1) + self._weights * tail
        return risks

    def _weighed_draws(
        self, compiled: Compiled, point: Floats, chance: float, part: Batch
    ) -> Floats:
        """By replicate and sample, its probability and then the losses."""
        draw = partial(self.session.draws, compiled, point, quasi=True, window=part.window)
        drawn = np.stack([draw(key, part.samples) for key in part.keys.tolist()])
        drawn[..., 0] *= chance / part.samples
        return drawn

    def _compile_losses(self) -> Compiled:
        problem, enumerated = self.problem, self.compiled.enumerated
        losses = problem.solved([problem.upper.leaders[k].loss or 0 for k in self._averse])
        weight = Draws(problem.g, problem.model, enumerated).weight()
        return problem.compile_samples([weight, *losses], enumerated=enumerated)


class View:
    """The changes that deviations from `base` make, on one batch of common draws.

    `standing` is the value that each constraint is taken to have at `base`.
    """

    def __init__(self, costs: Costs, base: Floats, standing: Floats, batch: Batch) -> None:
        self.costs, self.base, self.standing, self.batch = costs, base, standing, batch
        values = costs.at(base[None], batch)[0].T
        self.at_base = np.where(np.isfinite(values), values, 0.0)

    def __call__(self, cohort: Cohort, moves: Floats) -> tuple[Floats, Floats]:
        """The rise in cost by leader, move and replicate; the rows, with one more axis."""
        columns = np.hstack([cohort.leaders[:, None], self.costs.first_row + cohort.rows])
        values = self.costs.moved(self.base, cohort, moves, columns, self.batch)
        values -= self.at_base[columns][:, None]
        return values[:, :, 0], self.standing[cohort.rows][:, None, :, None] - values[:, :, 1:]

    def slopes(self, one: Cohort, centre: Floats, steps: Floats, chosen: Any = None) -> Floats:
        """The gradients of one leader's cost and then of its rows, in the `chosen` decisions."""
        chosen = np.arange(len(centre)) if chosen is None else chosen
        count, line = len(chosen), np.arange(len(chosen))
        lower, upper = (bound[one.entries[0, chosen]] for bound in self.costs.session.bounds)
        ends = np.clip(centre[chosen] + [[-1.0], [1.0]] * steps[chosen], lower, upper)
        moves = np.tile(centre, (2 * count + 1, 1))
        moves[line, chosen], moves[count + line, chosen] = ends
        rise, rows = self(one, moves[None])
        values = np.hstack([rise[0].mean(axis=-1)[:, None], rows[0].mean(axis=-1)])
        sides = values[:-1].reshape(2, count, -1)
        # Where one side is undefined the difference is one-sided.
        defined = np.isfinite(sides)
        sides = np.where(defined, sides, values[-1])
        ends = np.where(defined, ends[..., None], centre[chosen, None])
        slopes = (sides[1] - sides[0]) / (ends[1] - ends[0])
        return np.where(np.isfinite(slopes), slopes, 0.0).T


class Tangent:
    """The bounds, and the rows linearised at `centre`. Distance is measured in `units`."""

    def __init__(self, view: View, one: Cohort, centre: Floats, units: Floats) -> None:
        self.centre, self.units = centre, units
        self.slopes = view.slopes(one, centre, 1e-4 * units)[1:]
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
