"""Feasible points of a game at many scales, and its costs and map there."""

from __future__ import annotations

import numpy as np

from hiergames._analysis.gains import REPLICATES
from hiergames._analysis.own_problems import Costs, Indices
from hiergames._analysis.sizes import natural_sizes
from hiergames._methods.fields import DifferenceField, Field
from hiergames._methods.jumps import jump_suspects
from hiergames._methods.regions import FeasibleRegion
from hiergames._methods.session import Session
from hiergames._methods.start import find_start
from hiergames._methods.strata import Batch
from hiergames._model.spec import Floats

# For one probe: nanoseconds as in `Costs.price`, and numbers held at once.
WORK, NUMBERS = 2e8, 2**21
SAMPLES = 256
# Distances from the origin, relative to the game's scale.
REACHES = (1.0, 0.3, 3.0, 0.1, 1.0, 0.03, 10.0, 100.0)
LARGEST_BASIS, KRYLOV_STEPS = 200, 16


class Survey:
    def __init__(self, session: Session) -> None:
        problem = session.problem
        self.session, self.costs, size = session, Costs(session), problem.upper.decisions
        self._lower, self._upper = (bound[:size] for bound in session.bounds)
        self._region = FeasibleRegion(session)
        field = Field(session) if problem.has_derivatives else DifferenceField(session)
        origin = find_start(field, np.full(size, np.nan))[:size]
        session.simulators_must_be_finite = False
        self._units = np.maximum(natural_sizes(session, origin)[0], 1e-3 * np.abs(origin))
        self.common = self.costs.batch(1, SAMPLES)
        self.confirming_samples = self.costs.affordable_samples(WORK / 16 / REPLICATES, 64, 4096)
        # Adjoints miss a price's jumps, and need a CVaR's threshold; differences of costs do not.
        has_adjoints = type(field) is Field and problem.upper.controls == size
        self._field = field.compiled if has_adjoints and not jump_suspects(problem) else None
        self.map_points = 2 if self._field else 2 * size + 1
        self.map_error = 1e-7 if self._field else 1e-2
        self.row_slack, self.is_enforced = np.zeros(len(self.costs.is_equality)), True
        self._pool = self._feasible(self._scatter(origin), origin)

    def affordable(self, points: int, most: int, least: int = 8) -> int:
        """How many trials of this many points the work allows."""
        width = self.costs.compiled.program.header.outputs
        allowed = min(WORK / self.costs.price(SAMPLES), NUMBERS / width) / points
        return int(np.clip(allowed, least, most))

    def pairs(self, count: int) -> tuple[Floats, Floats]:
        """Pairs of feasible points, some far apart and some close."""
        generator, size = self.session.generator, len(self._pool)
        first = generator.integers(size, size=count)
        starts = self._pool[first]
        ends = self._pool[(first + generator.integers(1, max(size, 2), count)) % size]
        near = starts + generator.choice([0.3, 0.05], (count, 1)) * (ends - starts)
        is_near = generator.random(count) < 0.4
        if self.row_slack.size and self.is_enforced:
            is_near &= (self.excess(self.values(near, self.common)[:, 0]) <= 0).all(axis=1)
        return starts, np.where(is_near[:, None], near, ends)

    def values(self, points: Floats, batch: Batch) -> Floats:
        """The outputs of `Costs`; the last axis of `points` becomes replicates and outputs."""
        found = self.costs.at(points.reshape(-1, points.shape[-1]), batch)
        return found.reshape(*points.shape[:-1], *found.shape[1:])

    def excess(self, values: Floats) -> Floats:
        rows = -values[..., self.costs.first_row :]
        return np.where(self.costs.is_equality, np.abs(rows), rows) - self.row_slack

    def maps(self, points: Floats, batch: Batch) -> Floats:
        """Likewise for the leaders' map, with no constraint priced."""
        size = points.shape[-1]
        flat = points.reshape(-1, size)
        if self._field is None:
            found = np.stack([self._differences(point, batch) for point in flat])
        else:
            full = np.pad(flat, ((0, 0), (0, self.session.problem.size - size)))
            drawn = batch if not self.costs.is_exact else self.session.fresh_batch(1, SAMPLES)
            found = self.session.means(self._field, full, drawn)[..., :size]
        return found.reshape(*points.shape[:-1], *found.shape[1:])

    def flattest_pair(self, centre: Floats, entries: Indices) -> tuple[Floats, Floats]:
        """Two points that differ in `entries`, along the line on which the map rises least.

        A random line almost never finds one falling direction among many rising ones.
        """
        centre = self._region.project(0.9 * centre + 0.1 * self._pool.mean(axis=0))
        units = np.minimum(self._units, self._upper - self._lower)[entries]
        count = len(entries) if len(entries) <= LARGEST_BASIS else KRYLOV_STEPS
        here = self.maps(centre[None], self.common)[0, 0, entries]
        basis, images = np.zeros((2, count, len(entries)))
        push = self.session.generator.standard_normal(len(entries))
        for k in range(count):
            if count == len(entries):
                push = np.eye(1, count, k)[0]
            there = centre.copy()
            there[entries] += 1e-2 * units * push / (np.abs(push).max() or 1.0)
            basis[k] = np.nan_to_num((self._region.project(there) - centre)[entries] / units)
            there[entries] = centre[entries] + basis[k] * units
            images[k] = (self.maps(there[None], self.common)[0, 0, entries] - here) * units
            images[k] = np.nan_to_num(images[k], posinf=0, neginf=0)
            if count < len(entries):
                known = basis[: k + 1].T
                push = images[k] - known @ np.linalg.lstsq(known, images[k], rcond=None)[0]
        left, lengths, axes = np.linalg.svd(basis, full_matrices=False)
        kept = lengths > 1e-6 * lengths[0]
        ends = np.array([centre, centre])
        if kept.any():
            slopes = (left[:, kept] / lengths[kept]).T @ images @ axes[kept].T
            line = np.zeros_like(centre)
            line[entries] = np.linalg.eigh(slopes + slopes.T)[1][:, 0] @ axes[kept] * units
            ends = self._longest_segment(centre, line)
        return ends[0], ends[1]

    def _longest_segment(self, centre: Floats, line: Floats) -> Floats:
        for length in 0.3 ** np.arange(1, 7):
            ends: Floats = centre + np.outer([-length, length], line)
            inside = np.clip(ends, self._lower, self._upper)
            excess = self.excess(self.values(inside, self.common)[:, 0]) * self.is_enforced
            if (np.abs(ends - inside) <= 1e-9 * self._units).all() and (excess <= 0).all():
                return np.asarray(inside)
        return np.array([centre, centre])

    def _differences(self, point: Floats, batch: Batch) -> Floats:
        costs, size = self.costs, len(point)
        steps = (1e-5 if costs.is_exact else 3e-3) * np.maximum(self._units, np.abs(point))
        ends = np.clip(point + np.outer([-1, 1], steps), self._lower, self._upper)
        field = costs.at(point[None], batch)[0, :, costs.first_map :][:, :size]
        for k, leader in enumerate(costs.problem.upper.leaders):
            for entry in leader.entries[: len(leader.player.decisions)]:
                if leader.loss is not None and ends[0, entry] < ends[1, entry]:
                    points = np.array([point, point])
                    points[:, entry] = ends[:, entry]
                    below, above = costs.at(points, batch)[:, :, k]
                    field[:, entry] = (above - below) / (ends[1, entry] - ends[0, entry])
        return field

    def _scatter(self, origin: Floats) -> Floats:
        count, generator = self.affordable(1, 256, 16), self.session.generator
        reaches = REACHES if self.session.problem.has_derivatives else REACHES[:-1]
        reach = np.resize(reaches, count)[:, None] * self._units
        low, high = np.maximum(self._lower, origin - reach), np.minimum(self._upper, origin + reach)
        is_boxed = np.isfinite(self._upper - self._lower)
        low[::3, is_boxed], high[::3, is_boxed] = self._lower[is_boxed], self._upper[is_boxed]
        points: Floats = low + generator.random(low.shape) * (high - low)
        return points

    def _feasible(self, scattered: Floats, origin: Floats) -> Floats:
        """The points projected, or pulled toward a feasible one; if there is none, as they are."""
        rows = self.values(scattered, self.common)[:, 0, self.costs.first_row :]
        self.row_slack = 1e-8 * np.median(np.nan_to_num(np.abs(rows)), axis=0)
        points = np.vstack([self._region.project(scattered), origin])
        # Just inside the bounds, where a derivative is not one-sided.
        points += 1e-3 * (np.median(points, axis=0) - points) * (not self.row_slack.size)
        for _ in range(8):
            values = self.values(points, self.common)[:, 0]
            is_defined = np.isfinite(values).all(axis=1)
            is_feasible = is_defined & (self.excess(values) <= 0).all(axis=1)
            if is_feasible.mean() > 0.7 or not is_feasible.any():
                break
            anchors = np.resize(np.flatnonzero(is_feasible), (~is_feasible).sum())
            points[~is_feasible] = (points[~is_feasible] + points[anchors]) / 2
        values = self.values(points, self.common)[:, 0]
        is_defined = np.isfinite(values).all(axis=1)
        is_feasible = is_defined & (self.excess(values) <= 0).all(axis=1)
        self.is_enforced = bool(is_feasible.sum() > 1)
        chosen = is_feasible if self.is_enforced else is_defined
        return points[chosen] if chosen.any() else origin[None]
