"""Searches for counterexamples to convexity, monotonicity and the existence of a potential."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hiergames._model.spec import Floats
from hiergames._operators.choice import choose_operator
from hiergames._operators.differences import Indices, finite_difference
from hiergames._operators.jumps import jump_suspects
from hiergames._operators.start import find_start
from hiergames._runtime.projector import FeasibleRegion
from hiergames._runtime.session import Session
from hiergames._sampling.confidence import standard_error
from hiergames._sampling.plan import SamplePlan
from hiergames._verification.gain_test import REPLICATES, SIGNIFICANT
from hiergames._verification.leader_problem import Costs, Sample
from hiergames._verification.sizes import natural_sizes

# For one probe: estimated nanoseconds, and numbers held at once.
WORK, NUMBERS = 2e8, 2**21
SAMPLES = 256
# Distances from the origin, relative to the game's scale.
REACHES = (1.0, 0.3, 3.0, 0.1, 1.0, 0.03, 10.0, 100.0)
LARGEST_BASIS, KRYLOV_STEPS = 200, 16


class Survey:
    def __init__(self, session: Session) -> None:
        problem, operator = session.problem, choose_operator(session)
        self.session, self.costs, size = session, Costs(operator), problem.upper.decisions
        self._lower, self._upper = (bound[:size] for bound in session.bounds)
        self._region = FeasibleRegion(session)
        origin = find_start(operator, np.full(size, np.nan))[:size]
        session.simulators_must_be_finite = False
        self._units = np.maximum(natural_sizes(session, origin)[0], 1e-3 * np.abs(origin))
        self.common = self.costs.sample(SamplePlan(SAMPLES, 1))
        self.confirming_samples = self.costs.work.affordable(WORK / 16 / REPLICATES, 64, 4096)
        # Adjoints miss a price's jumps, and need a CVaR's threshold; differences of costs do not.
        has_adjoints = problem.has_derivatives and problem.upper.controls == size
        self._adjoints = operator if has_adjoints and not jump_suspects(problem) else None
        self.map_points = 2 if self._adjoints else 2 * size + 1
        self.map_error = 1e-7 if self._adjoints else 1e-2
        self.row_slack, self.is_enforced = np.zeros(len(self.costs.is_equality)), True
        self._pool = self._feasible(self._scatter(origin), origin)

    def affordable(self, points: int, most: int, least: int = 8) -> int:
        """How many trials of this many points the work allows."""
        width = self.costs.compiled.program.header.outputs
        allowed = min(WORK / self.costs.nanoseconds(self.common.plan), NUMBERS / width) / points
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

    def values(self, points: Floats, sample: Sample) -> Floats:
        """The outputs of `Costs`; the last axis of `points` becomes replicates and outputs."""
        found = self.costs.at(points.reshape(-1, points.shape[-1]), sample)
        return found.reshape(*points.shape[:-1], *found.shape[1:])

    def excess(self, values: Floats) -> Floats:
        rows = -values[..., self.costs.first_row :]
        return np.where(self.costs.is_equality, np.abs(rows), rows) - self.row_slack

    def maps(self, points: Floats, sample: Sample) -> Floats:
        """Likewise for the leaders' map, with no constraint priced."""
        size = points.shape[-1]
        flat = points.reshape(-1, size)
        if self._adjoints is None:
            found = np.stack([self._differences(point, sample) for point in flat])
        else:
            full = np.pad(flat, ((0, 0), (0, self.session.problem.size - size)))
            found = self._adjoints.evaluate(full, *sample)[..., :size]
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

    def _differences(self, point: Floats, sample: Sample) -> Floats:
        costs, leaders = self.costs, self.costs.problem.upper.leaders
        steps = (1e-5 if costs.is_exact(sample.plan) else 3e-3) * np.maximum(
            self._units, np.abs(point)
        )
        pairs = [
            (e, k)
            for k, one in enumerate(leaders)
            for e in one.entries
            if one.loss is not None and e < len(point)
        ]
        entries, owners = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        (centre,), (slopes,) = finite_difference(
            lambda rows: costs.at(rows, sample),
            point[None],
            steps,
            (self._lower, self._upper),
            entries,
        )
        field: Floats = centre[:, costs.first_map :][:, : len(point)]
        field[:, entries] = slopes[np.arange(len(entries)), :, owners].T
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


MOST_TRIALS, FINALISTS = 600, 4
# Triples among nine points on a line, at three spacings.
TRIPLES = np.array([(k - h, k, k + h) for h in (1, 2, 4) for k in range(h, 9 - h)])
EDGE_NODES = 32

# From trials' positions and a sample: by trial, the evidence in each replicate, and how much of it
# rounding and discretisation could explain.
Evidence = Callable[[Indices, Sample], tuple[Floats, Floats]]


class Counterexample(NamedTuple):
    points: Floats
    text: str
    is_about_costs: bool = True


class Probes:
    def __init__(self, survey: Survey) -> None:
        self.survey, self.costs, self.upper = survey, survey.costs, survey.costs.problem.upper
        self._generator = survey.costs.session.generator

    def against_convexity(self, leaders: list[int]) -> Counterexample | None:
        """Three points on a line in one leader's decisions, of which the middle one is worse."""
        survey, count = self.survey, self.survey.affordable(9, MOST_TRIALS)
        who = np.resize(self._generator.permutation(leaders), count)
        starts, ends = survey.pairs(count)
        for trial, k in enumerate(who.tolist()):
            own, end = self._own(k), starts[trial].copy()
            end[own] = ends[trial, own]
            if 1 < len(own) <= 200 and trial < min(2 * len(leaders), 16):
                starts[trial], end = survey.flattest_pair(starts[trial], own)
            ends[trial] = end
        lines = starts[:, None] + np.linspace(0, 1, 9)[:, None] * (ends - starts)[:, None]
        values = survey.values(lines, survey.common)[:, :, 0]
        triples = np.empty((count, 3, lines.shape[2]))
        for trial, k in enumerate(who.tolist()):
            flaw = self._flaw_of_set(k, lines[trial], values[trial])
            if flaw is not None:
                return flaw
            costs = np.where(self._is_available(k, values[trial]), values[trial, :, k], np.nan)
            excess = _bulge(costs[TRIPLES])
            triples[trial] = lines[trial, TRIPLES[np.nan_to_num(excess, nan=-np.inf).argmax()]]
            if np.isnan(excess).all():
                triples[trial] = starts[trial]

        def evidence(trials: Indices, sample: Sample) -> tuple[Floats, Floats]:
            costs = survey.values(triples[trials], sample)[
                np.arange(len(trials)), :, :, who[trials]
            ]
            return _bulge(costs.swapaxes(1, 2)), _rounding(costs[..., 0])

        found = self._confirmed(count, evidence)
        if found is None:
            return None
        name = self.upper.leaders[who[found[0]]].player.name
        text = f"the cost of leader {name} at the middle point is {found[1]:.3g} above its chord"
        return Counterexample(triples[found[0]], text)

    def against_monotonicity(self) -> Counterexample | None:
        survey = self.survey
        starts, ends = survey.pairs(survey.affordable(2 * survey.map_points, MOST_TRIALS))
        everyone = np.arange(starts.shape[1])
        for trial in range(survey.affordable(min(len(everyone), 200) * survey.map_points, 16, 2)):
            starts[trial], ends[trial] = survey.flattest_pair(starts[trial], everyone)
        pairs = np.stack([starts, ends], axis=1)

        def evidence(trials: Indices, sample: Sample) -> tuple[Floats, Floats]:
            terms = survey.maps(pairs[trials], sample) * (ends - starts)[trials, None, None]
            change = terms[:, 1] - terms[:, 0]
            doubt = survey.map_error * np.abs(change[:, 0]).sum(axis=1)
            doubt += survey.map_error * 1e-3 * np.abs(terms[:, :, 0]).sum(axis=(1, 2))
            return -change.sum(axis=2), doubt

        found = self._confirmed(len(pairs), evidence)
        if found is None:
            return None
        return Counterexample(pairs[found[0]], f"(F(a) - F(b)) . (a - b) is {-found[1]:.3g}")

    def against_potential(self) -> Counterexample | None:
        if all(leader.loss is not None for leader in self.upper.leaders):
            return self._open_cycle()
        return self._circulation()

    def _open_cycle(self) -> Counterexample | None:
        """Two leaders move in turn and then move back. A potential makes their gains cancel."""
        survey, leaders = self.survey, len(self.upper.leaders)
        count = survey.affordable(4, MOST_TRIALS)
        first = np.resize(self._generator.permutation(leaders), count)
        second = (first + self._generator.integers(1, leaders, count)) % leaders
        starts, ends = survey.pairs(count)
        cycles = np.repeat(starts[:, None], 4, axis=1)
        for trial in range(count):
            for k, corners in ((first[trial], slice(1, 3)), (second[trial], slice(2, 4))):
                cycles[trial, corners, self._own(k)] = ends[trial, self._own(k), None]

        def evidence(trials: Indices, sample: Sample) -> tuple[Floats, Floats]:
            values, line = survey.values(cycles[trials], sample), np.arange(len(trials))
            a, b = values[line, :, :, first[trials]], values[line, :, :, second[trials]]
            total = ((a - b) * np.array([-1, 1, -1, 1])[:, None]).sum(axis=1)
            return _upright(total), _rounding(a[..., 0]) + _rounding(b[..., 0])

        found = self._confirmed(count, evidence)
        if found is None:
            return None
        a, b = (self.upper.leaders[who[found[0]]].player.name for who in (first, second))
        text = (
            f"as leaders {a} and {b} take turns to move round these points, the changes in the "
            f"mover's cost miss cancelling by {found[1]:.3g}"
        )
        return Counterexample(cycles[found[0]], text)

    def _circulation(self) -> Counterexample | None:
        survey = self.survey
        count = survey.affordable(3 * EDGE_NODES * survey.map_points, 40, 2)
        corners = np.stack([*survey.pairs(count), survey.pairs(count)[0]], axis=1)
        edges = np.roll(corners, -1, axis=1) - corners
        shares = np.linspace(0, 1, EDGE_NODES + 1)[:, None]

        def evidence(trials: Indices, sample: Sample) -> tuple[Floats, Floats]:
            nodes = corners[trials, :, None] + shares * edges[trials, :, None]
            along = np.einsum("tenrd,ted->tren", survey.maps(nodes, sample), edges[trials])
            total = (along[..., 1:] + along[..., :-1]).sum(axis=(2, 3)) / 2 / EDGE_NODES
            # Second differences bound the trapezoid rule's error, across kinks and jumps too.
            doubt = np.abs(np.diff(along[:, 0], 2)).sum(axis=(1, 2)) / EDGE_NODES
            doubt += survey.map_error * np.abs(along[:, 0]).mean(axis=(1, 2))
            return _upright(total), doubt

        found = self._confirmed(count, evidence)
        if found is None:
            return None
        text = f"the integral of the map round this triangle has size {found[1]:.3g}, not zero"
        return Counterexample(corners[found[0]], text)

    def _confirmed(self, count: int, evidence: Evidence) -> tuple[int, float] | None:
        """The strongest trial on common draws that fresh ones bear out, with its evidence."""
        amounts, doubt = evidence(np.arange(count), self.survey.common)
        strength = np.nan_to_num(amounts[:, 0] / (doubt + 1e-300), nan=-np.inf)
        trials = np.argsort(-strength, kind="stable")[:FINALISTS]
        for trial in trials[strength[trials] > 1]:
            sample = self.costs.sample(SamplePlan(self.survey.confirming_samples, REPLICATES))
            amounts, doubt = evidence(np.array([trial]), sample)
            if amounts.mean() > doubt[0] + SIGNIFICANT * standard_error(amounts[0]):
                return int(trial), float(amounts.mean())
        return None

    def _own(self, k: int) -> Indices:
        leader = self.upper.leaders[k]
        return np.array(leader.entries[: len(leader.player.decisions)], dtype=np.intp)

    def _rows(self, k: int) -> Indices:
        groups = self.upper.rows_binding[self.upper.leaders[k].number]
        return np.array([row for rows in groups for row in rows], dtype=np.intp)

    @cached_property
    def _is_private(self) -> np.typing.NDArray[np.bool_]:
        return np.array([len(row.binds) == 1 for row in self.upper.rows], dtype=bool)

    def _is_available(self, k: int, values: Floats) -> np.typing.NDArray[np.bool_]:
        rows = self._rows(k)
        rows = rows[self._is_private[rows] & self.survey.is_enforced]
        return np.asarray((self.survey.excess(values)[:, rows] <= 0).all(axis=1))

    def _flaw_of_set(self, k: int, line: Floats, values: Floats) -> Counterexample | None:
        """A curved equality, or an infeasible point between feasible ones."""
        rows, survey = self._rows(k), self.survey
        if not rows.size:
            return None
        name, is_equality = self.upper.leaders[k].player.name, self.costs.is_equality[rows]

        def flaws(outputs: Floats) -> Floats:
            """Positive where the last axis, of three points' rows, shows one."""
            excess = np.minimum(outputs[..., 1], -outputs[..., ::2].max(axis=-1))
            return np.where(is_equality, np.abs(_bulge(outputs)), excess) - survey.row_slack[rows]

        found = flaws(-values[:, self.costs.first_row + rows][TRIPLES].swapaxes(1, 2))
        triple, row = np.unravel_index(np.nan_to_num(found, nan=-1).argmax(), found.shape)
        if not found[triple, row] > 0:
            return None
        points = line[TRIPLES[triple]]
        fresh = -self.costs.at(points, self.costs.sample(SamplePlan(256, REPLICATES)))
        fresh = fresh[:, :, self.costs.first_row + rows].transpose(2, 0, 1)
        noise = standard_error(fresh[row]).max()
        if not flaws(fresh.mean(axis=2))[row] > SIGNIFICANT * noise:
            return None
        what = self.upper.rows[rows[row]].name
        what += " is a curved equality" if is_equality[row] else " fails only at the middle point"
        return Counterexample(points, f"as leader {name} moves along these points, {what}", False)


def _bulge(triples: Floats) -> Floats:
    return triples[..., 1] - (triples[..., 0] + triples[..., 2]) / 2


def _rounding(costs: Floats) -> Floats:
    """What rounding, and the tolerance of the followers' solver, can do to a sum of these."""
    doubt: Floats = 1e-7 * np.ptp(costs, axis=1) + 1e-11 * np.abs(costs).max(axis=1)
    return doubt


def _upright(replicates: Floats) -> Floats:
    signed: Floats = replicates * np.sign(replicates.mean(axis=1, keepdims=True))
    return signed
