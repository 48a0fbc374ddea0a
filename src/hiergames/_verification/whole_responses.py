"""One leader's best choices of whole numbers, each with its best continuous decisions.

Few choices are all tried. Among many, branch and bound on the continuous relaxation finds the best,
which rules the others out only if that relaxation is convex.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hiergames._model.spec import Floats
from hiergames._operators.differences import Indices
from hiergames._sampling.confidence import standard_error
from hiergames._solvers.slsqp import UNDEFINED, Smooth, local_minimum
from hiergames._solvers.tree import EMPTY, Relaxed, branch_and_bound
from hiergames._solvers.whole.lattice import Lattice
from hiergames._verification.gain_test import SIGNIFICANT
from hiergames._verification.leader_problem import NUMBERS_AT_ONCE, RESOLUTION, Costs, Sample

Range = tuple[Floats, Floats]


@dataclass(frozen=True)
class WholeEffort:
    """Work is in estimated seconds."""

    total: float = 60.0
    # Up to this much, every choice of a leader is tried; and a tree may take this much.
    listing: float = 2.0
    branching: float = 20.0
    # What the interpreter adds to one evaluation, and about what one descent evaluates.
    call: float = 3e-4
    calls_in_a_descent: int = 20
    # A descent from far away ends too soon, and is repeated from there at most so often.
    restarts: int = 4
    # Continuous decisions are scanned at this many points before a descent.
    scanned: int = 32
    # By how much of its size a constraint may be missed: by rounding, and by a descent.
    rounding: float = 1e-10
    feasibility: float = 1e-7
    # The most choices that go on to be judged on fresh draws.
    finalists: int = 256


EFFORT = WholeEffort()


class Responses(NamedTuple):
    points: (
        Floats  # With the leader's move put in: the best, and those that noise cannot tell from it.
    )
    is_listed: bool  # Whether every choice was tried.
    is_exhausted: bool  # Whether it was tried or ruled out by a relaxation.


class OwnProblem:
    """The cost and the rows of leader `k`, on a sample, as it moves from `base`."""

    def __init__(
        self, costs: Costs, lattice: Lattice, natural: Floats, k: int, base: Floats, sample: Sample
    ) -> None:
        """`natural` is the scale of each decision."""
        self.natural = natural
        upper = costs.problem.upper
        leader = upper.leaders[k]
        self.costs, self.base, self.sample, self.work = costs, base, sample, 0.0
        self.own = np.array(leader.entries[: len(leader.player.decisions)])
        self.lattice = lattice.among(leader.entries)
        self.free = np.setdiff1d(self.own, lattice.entries)
        rows = np.array(
            [row for rows in upper.rows_binding[leader.number] for row in rows], np.intp
        )
        self.columns, self.is_equality = (
            np.append(k, costs.first_row + rows),
            costs.is_equality[rows],
        )
        self.lower, self.upper = (bound[: len(base)].copy() for bound in costs.session.bounds)
        self.lower[lattice.entries], self.upper[lattice.entries] = lattice.lower, lattice.upper
        self.seconds = 1e-9 * costs.nanoseconds(sample.plan)  # For one point.
        self._scan = self._scanned()
        values = np.abs(self.at(self._scan).mean(axis=1))
        sizes = [np.median(v[np.isfinite(v) & (v > 0)].tolist() or [1.0]) for v in values.T]
        self.sizes = np.array(sizes)  # Of the cost, then of each row.
        self.allowed = self.sizes[1:] * (EFFORT.feasibility if self.free.size else EFFORT.rounding)

    def at(self, points: Floats, sample: Sample | None = None) -> Floats:
        """By point and replicate: the cost, and then how far each row is above zero."""
        sample = sample or self.sample
        self.work += EFFORT.call + 1e-9 * len(points) * self.costs.nanoseconds(sample.plan)
        values = self.costs.at(points, sample)[..., self.columns]
        values[..., 1:] *= -1
        return values

    def excess(self, rows: Floats) -> Floats:
        excess: Floats = np.where(self.is_equality, np.abs(rows), rows) - self.allowed
        return excess

    def is_surely_feasible(self, values: Floats) -> NDArray[np.bool_]:
        rows = values[..., 1:]
        noise = SIGNIFICANT * standard_error(rows, axis=1)
        return np.asarray((self.excess(rows.mean(axis=1)) + noise <= 0).all(axis=1))

    def scores(self, values: Floats) -> Floats:
        """The mean cost of each point; infinite if it is undefined, or plainly not feasible."""
        mean, noise = values.mean(axis=1), SIGNIFICANT * standard_error(values[..., 1:], axis=1)
        is_open = (self.excess(mean[:, 1:]) <= noise).all(axis=1) & np.isfinite(mean[:, 0])
        return np.where(is_open, mean[:, 0], np.inf)

    def responses(self) -> Responses:
        descent = EFFORT.calls_in_a_descent * (
            EFFORT.call + (2 * self.free.size + 2) * self.seconds
        )
        if self.lattice.choices > max(
            EFFORT.listing / (descent if self.free.size else self.seconds), 2
        ):
            tree = _Tree(self)
            is_exhausted = tree.run()
            return Responses(
                self._finalists(np.reshape(tree.found, (-1, len(self.base)))), False, is_exhausted
            )
        kept, step = (
            np.empty((0, len(self.base))),
            NUMBERS_AT_ONCE // len(self.base) // len(self.sample.keys),
        )
        for first in range(0, self.lattice.choices, step):
            points = self.lattice.points(
                self.base, np.arange(first, min(first + step, self.lattice.choices))
            )
            if self.free.size:
                points = np.array([self.completed(point) for point in points])
            kept = self._finalists(np.vstack([kept, points]))
        return Responses(kept, True, True)

    def completed(self, point: Floats) -> Floats:
        """`point` with the best continuous decisions for its whole numbers."""
        if not self.free.size:
            return point
        scan = np.tile(point, (len(self._scan) + 1, 1))
        scan[1:, self.free] = self._scan[:, self.free]
        mean = self.at(scan).mean(axis=1)
        misses = (np.maximum(self.excess(mean[:, 1:]), 0) / self.sizes[1:]).sum(axis=1)
        start = scan[np.lexsort((mean[:, 0], np.where(np.isfinite(mean[:, 0]), misses, np.nan)))[0]]
        both = np.array([start, self.descended(start, self.free, self.lower, self.upper)])
        best: Floats = both[::-1][self.scores(self.at(both))[::-1].argmin()]
        return best

    def descended(self, start: Floats, moving: Indices, lower: Floats, upper: Floats) -> Floats:
        """A local optimum in the `moving` entries."""
        start, moving = np.clip(start, lower, upper), moving[lower[moving] < upper[moving]]
        for _ in range(EFFORT.restarts if moving.size else 0):
            start, is_accurate = self._descent(start, moving, lower[moving], upper[moving])
            if is_accurate:
                break
        return start

    def _descent(
        self, start: Floats, moving: Indices, low: Floats, high: Floats
    ) -> tuple[Floats, bool]:
        """Where SLSQP ends, and whether its tolerance, set by the slope at the start, suits that.

        Differences of sampled costs are wide enough to see through their jumps.
        """
        units = np.minimum(high - low, np.maximum(np.abs(start), self.natural)[moving])
        width = RESOLUTION * (1e-2 if self.costs.is_exact(self.sample.plan) else 1)

        def means(scaled: Floats) -> Floats:
            points = np.tile(start, (len(scaled), 1))
            points[:, moving] = np.clip(scaled * units, low, high)
            return np.asarray(self.at(points).mean(axis=1) / self.sizes)

        @lru_cache(1)
        def values(key: bytes) -> Floats:
            found = means(np.frombuffer(key)[None])[0]
            return (
                found
                if np.isfinite(found).all()
                else np.append(UNDEFINED, np.zeros(len(found) - 1))
            )

        @lru_cache(1)
        def slopes(key: bytes) -> Floats:
            centre, steps = np.frombuffer(key), width * np.eye(len(moving))
            ends = np.clip([centre + steps, centre - steps], low / units, high / units)
            found = means(ends.reshape(-1, len(moving))).reshape(2, len(moving), -1)
            # Beside an edge of the followers' feasibility, the difference is one-sided.
            is_defined = np.asarray(np.isfinite(found).all(axis=2))
            found = np.where(is_defined[..., None], found, values(key))
            places = np.where(is_defined, np.diagonal(ends, axis1=1, axis2=2), centre)
            return np.asarray((found[0] - found[1]).T / np.maximum(places[0] - places[1], 1e-300))

        first = (start[moving] / units).tobytes()
        scale = max(np.abs(slopes(first)[0]).sum(), width * abs(values(first)[0]), 1e-300)

        def rows(chosen: NDArray[np.bool_]) -> Smooth:
            # A row that nothing moves is met or not, and would only make SLSQP's matrix singular.
            kept = 1 + np.flatnonzero(chosen & slopes(first)[1:].any(axis=1))
            return Smooth(
                lambda u: -values(u.tobytes())[kept], lambda u: -slopes(u.tobytes())[kept]
            )

        cost = Smooth(
            lambda u: values(u.tobytes())[0] / scale, lambda u: slopes(u.tobytes())[0] / scale
        )
        begin, bounds, end = start[moving] / units, (low / units, high / units), start.copy()
        found = local_minimum(
            cost, rows(self.is_equality), rows(~self.is_equality), begin, bounds, EFFORT.rounding
        )
        end[moving] = np.clip(found * units, low, high)
        return end, bool(abs(cost.values(found)) > RESOLUTION or (found == begin).all())

    def _scanned(self) -> Floats:
        """Points at many distances from the base, and some anywhere within finite bounds."""
        generator, own = np.random.default_rng(0), self.own
        shares = np.tile(np.linspace(0, 1, EFFORT.scanned), (len(own), 1))
        shares = generator.permuted(shares, axis=1).T
        centre, lower, upper = self.base[own], self.lower[own], self.upper[own]
        size = np.maximum(np.abs(centre), self.natural[own])
        reach = np.geomspace(1e-1, 1e2, EFFORT.scanned)[:, None] * size
        reach[::4] = np.where(np.isfinite(upper - lower), upper - lower, reach[::4])
        low, high = np.maximum(lower, centre - reach), np.minimum(upper, centre + reach)
        scan = np.tile(self.base, (EFFORT.scanned, 1))
        scan[:, own] = low + shares * (high - low)
        scan[:, self.lattice.entries] = np.round(scan[:, self.lattice.entries])
        return scan

    def _finalists(self, points: Floats) -> Floats:
        values = self.at(points) if len(points) else np.empty((0, 1, len(self.columns)))
        scores = self.scores(values)
        order = np.argsort(scores, kind="stable")[: np.isfinite(scores).sum()]
        values, points = values[order], points[order]
        is_sure = self.is_surely_feasible(values)
        if is_sure.any():
            rises = values[..., 0] - values[is_sure.argmax(), :, 0]
            points = points[rises.mean(axis=1) <= SIGNIFICANT * standard_error(rises)]
        return points[: EFFORT.finalists]


class _Tree:
    """`found` gathers the feasible choices that the search meets."""

    def __init__(self, own: OwnProblem) -> None:
        self.own, self.whole, self.cutoff = own, own.lattice.entries, np.inf
        self.found: list[Floats] = []
        self._best: tuple[float, Floats] | None = None
        self._seen: set[bytes] = set()

    @property
    def is_spent(self) -> bool:
        return self.own.work > EFFORT.branching

    def run(self) -> bool:
        own = self.own
        self._offer(own.base)
        middle = own.base.copy()
        middle[self.whole] = (own.lattice.lower + own.lattice.upper) / 2
        is_exhausted = branch_and_bound(self, (own.lower, own.upper), own.completed(middle))
        # A relaxation that is not convex may have hidden a better neighbour.
        while self._best is not None and any(map(self._offer, self._neighbours(self._best[1]))):
            pass
        return is_exhausted

    def relax(self, part: Range, start: Floats) -> Relaxed:
        point = self.own.descended(start, self.own.own, *part)
        mean = self.own.at(point[None]).mean(axis=1)[0]
        if not np.isfinite(mean).all():
            return Relaxed(-np.inf, point)
        # A descent that ends a little outside has not shown that nothing is inside.
        is_far = (self.own.excess(mean[1:]) > RESOLUTION * self.own.sizes[1:]).any()
        return EMPTY if is_far else Relaxed(float(mean[0]), point)

    def split(self, part: Range, relaxed: Relaxed) -> Sequence[Range]:
        point, whole = relaxed.position, self.whole
        assert point is not None
        lower, upper = part
        fractions = np.where(lower < upper, np.abs(point - np.round(point)), -1)[whole]
        if fractions.max() <= EFFORT.feasibility:
            self._offer(self.own.lattice.rounded(point))
            # Under noise the runners-up are wanted too, so a whole optimum is split as well.
            if fractions.max() < 0 or relaxed.cost >= self.cutoff:
                return []
        entry = whole[fractions.argmax()]
        floor = min(np.floor(point[entry] + EFFORT.feasibility), upper[entry] - 1)
        below, above = upper.copy(), lower.copy()
        below[entry], above[entry] = floor, floor + 1
        return [(lower, below), (above, upper)][:: 1 if point[entry] - floor < 0.5 else -1]

    def _offer(self, point: Floats) -> bool:
        """Whether this choice is the best so far."""
        own, key = self.own, point[self.whole].tobytes()
        if key in self._seen:
            return False
        self._seen.add(key)
        point = own.completed(point)
        values = own.at(point[None])
        cost = float(own.scores(values)[0])
        if cost < self.cutoff:
            self.found.append(point)
        if not cost < (
            np.inf if self._best is None else self._best[0] - EFFORT.rounding * own.sizes[0]
        ):
            return False
        self._best = cost, point
        noise = SIGNIFICANT * float(standard_error(values[0, :, 0]))
        self.cutoff = cost + noise - EFFORT.feasibility * abs(cost)
        return True

    def _neighbours(self, point: Floats) -> Iterator[Floats]:
        """One number up or down by one; then one up and another down."""
        lattice, steps = self.own.lattice, np.eye(len(point))[self.whole]
        ups, downs = (
            steps[point[self.whole] < lattice.upper],
            -steps[point[self.whole] > lattice.lower],
        )
        for step in itertools.chain(ups, downs, map(sum, itertools.product(ups, downs))):
            if self.own.work > 1.25 * EFFORT.branching:
                return
            yield point + step
