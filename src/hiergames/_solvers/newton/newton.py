"""Solves one sample problem by proximal Newton steps in a trust region.

A step solves the linearised inclusion with a proximal term, so it is an inexact proximal point
step. It is taken only if the correction that the true map asks for is small beside it. That test
does not depend on units, carries on across flat regions, and converges on any monotone game.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hiergames._graph.operations import ON_FOLLOWER
from hiergames._model.spec import Floats
from hiergames._operators.jacobian import Jacobian, Layout, measure
from hiergames._operators.operator import Field
from hiergames._operators.scales import Scales
from hiergames._sampling.plan import Batch
from hiergames._util.errors import ModelError, SolveError

# Proximal weights, relative to each row's size, that still count as a plain Newton step.
SLIGHT_WEIGHTS = (1e-10, 1e-7, 1e-4)
ACCEPTED_CORRECTION = 0.7
MOST_STEPS, SHORT_STEPS = 400, 12
# In one step a variable grows by at most this factor, so no simulator is asked for the absurd.
MOST_GROWTH = 10.0
DIVERGED = 1e13


class Verdict(enum.Enum):
    SETTLED = enum.auto()
    STALLED = enum.auto()  # Ever shorter steps fail, as they do at a jump of the map.
    AT_EDGE = enum.auto()  # The way on leads to where the game is undefined.


class Settled(NamedTuple):
    verdict: Verdict
    point: Floats
    values: Floats  # The map at `point`, by replicate.
    step: Floats | None  # The Newton step from there, if there is one.
    deviations: Floats  # How each replicate would change it, at the scale of a standard error.
    correction: float  # That of the last step taken, relative to the step.


class Newton:
    def __init__(self, field: Field, scales: Scales, start: Floats, side: float = 1.0) -> None:
        self.field, self.scales, self.session = field, scales, field.session
        self.lower, self.upper = self.session.bounds
        self.jacobian: Jacobian | None = None
        self.on_step: Callable[[Floats], None] = lambda point: None
        self._layout: Layout | None = None
        self._slope_samples, self._side, self._is_central = 0, side, False
        self._care, self._batch_spread = 1, np.zeros(len(start))
        # How far one draw alone would move each entry.
        self.noise_span = np.zeros(len(start))
        self._steps = np.full(len(start), np.inf)
        self._limit = DIVERGED * np.maximum(scales.natural, scales.largest(start))
        self._optimises = np.zeros(len(start), dtype=bool)
        for leader in field.problem.upper.leaders:
            self._optimises[leader.entries] = leader.loss is not None

    def linearise(
        self, point: Floats, samples: int, reach: float, *, adapt: bool = True
    ) -> Jacobian:
        field = self.field
        if self._layout is None or self._layout.sparsity is not field.sparsity:
            self._layout = Layout(len(point), field.sparsity)
        widest = reach * self.scales.units(point)
        spread = np.zeros_like(point)
        if adapt and field.is_diffuse and not field.width:
            # A few single draws miss a rare kink, which the last batch's replicates did not.
            spread = np.maximum(field.spread(point), self._batch_spread)
        batch, self._slope_samples = self.session.fresh_batch(1, samples), samples
        for _ in range(3):
            self._steps = np.clip(self._steps, 1e-4 * widest, widest)
            self.jacobian = measure(field, self._layout, point, batch, self._side * self._steps)
            if self.jacobian is None:
                raise self.session.error()
            if self._is_central:
                other = measure(field, self._layout, point, batch, -self._side * self._steps)
                self.jacobian.values = (self.jacobian.values + (other or self.jacobian).values) / 2
            # Slopes change over the distance that noise spans, which for a demand of 1000 give or
            # take 10 is far less than a decision's size.
            span = spread / np.maximum(np.abs(self.jacobian.diagonal), 1e-300)
            self.noise_span = np.where(span > 0, np.minimum(span, 100 * widest), 50 * widest)
            used, self._steps = self._steps, np.clip(0.1 * self.noise_span, 1e-4 * widest, widest)
            if (self._steps > used / 2).all():
                break
        assert self.jacobian is not None
        return self.jacobian

    def distrust_slopes(self) -> None:
        """Take them again from more samples, and fewer steps on trust."""
        self._care, self.jacobian = min(4 * self._care, 256), None

    def understatement(self, point: Floats, deviations: Floats) -> float:
        """How many times further than the slopes say the answer must move for a change of the map.

        It is measured along the largest deviation, where a sample far larger than that of the
        slopes is cheap. Slopes that are due to rare draws can be wrong several times over.
        """
        units = self.scales.units(point)
        sizes = np.abs(deviations / units).max(axis=1)
        if not sizes.any():
            return 1.0
        move = deviations[sizes.argmax()]
        move = move * max(1 / _size(move, np.minimum(self._steps, self.field.reach * units)), 2.0)
        ends = np.clip(point + np.outer([-1, 1], move), self.lower, self.upper)
        # Differences of costs are the noisier.
        samples = min(self._slope_samples * (16 if self.field.evaluations > 1 else 4), 2**18)
        values = self.field(ends, self.session.fresh_batch(1, samples))[:, 0]
        change, moved = values[1] - values[0], (ends[1] - ends[0]) / units
        if self.jacobian is None or not (np.isfinite(change).all() and moved.any()):
            return 1.0
        # Entries on a bound are held there, and the others are free.
        room = np.where((point <= self.lower) | (point >= self.upper), 0.0, np.inf)
        shift = SLIGHT_WEIGHTS[1] * self.metric(point, values[0])
        steps = self.jacobian.steps(-change[None], -room, room, shift)
        if steps is None:
            return 1.0
        along = steps[0] / units @ moved / (moved @ moved)
        astray = np.linalg.norm(steps[0] / units - moved) / np.linalg.norm(moved)
        return float(min(max(1 / max(along, 0.1), 1 + astray), 10))

    def stairs(self) -> Floats:
        """For a large table summed exactly, about how far apart its scenarios' kinks lie."""
        field = self.field
        if field.width or not (field.is_diffuse and field.is_exact):
            return np.zeros_like(self.noise_span)
        return 4 * self.noise_span / field.compiled.outcomes

    def metric(self, point: Floats, value: Floats) -> Floats:
        """A curvature for each entry that would balance its row over one unit."""
        assert self.jacobian is not None
        units = self.scales.units(point)
        force = self.jacobian.times(units, magnitudes=True) + np.abs(value)
        return np.where(force > 0, force, 1.0) / units

    def full_steps(self, point: Floats, values: Floats) -> Floats | None:
        """The Newton step for each row of `values`."""
        assert self.jacobian is not None
        metric = self.metric(point, values[0])
        for weight in SLIGHT_WEIGHTS:
            steps = self.jacobian.steps(
                values, self.lower - point, self.upper - point, weight * metric
            )
            if steps is not None:
                return steps
        return None

    def step_and_deviations(self, point: Floats, values: Floats) -> tuple[Floats | None, Floats]:
        mean = values.mean(axis=0)
        if len(values) == 1:
            steps = self.full_steps(point, values)
        else:
            steps = self.full_steps(
                point, np.vstack([mean, mean + (values - mean) / np.sqrt(len(values))])
            )
        if steps is None:
            return None, np.zeros((0, len(point)))
        return steps[0], steps[1:] - steps[0]

    def settle(
        self, point: Floats, batch: Batch, enough: float, patience: int, radius: float = np.inf
    ) -> Settled:
        """Step until what is left is below `enough` or the sampling noise, in units.

        It gives up after `patience` failed steps with no real progress between them.
        """
        field = self.field
        values = field(point[None], batch)[0]
        if not np.isfinite(values).all():
            raise self.session.error()
        samples = int(min(16 * batch.samples, 8192)) if batch.samples > 8 else 4 * batch.samples + 8
        samples = max(samples, min(samples * self._care, len(batch.keys) * batch.samples))
        # Where kinks do not blur, a flat stretch says nothing of what lies just past it.
        is_held = radius < np.inf and (field.is_exact or field.has_atoms)
        region = _TrustRegion(len(point), radius, SHORT_STEPS * is_held)
        if self.jacobian is not None and not field.is_exact:
            drift = _size(point - self.jacobian.point, self._steps)
            if drift > 2 or samples >= 4 * self._slope_samples:
                self.jacobian = None
        verdict, reach = Verdict.STALLED, field.reach
        least_wanted, landmark, last_correction = np.inf, point, 0.0
        for _ in range(MOST_STEPS):
            units = self.scales.units(point)
            self._batch_spread = values.std(axis=0) * np.sqrt(batch.samples)
            jacobian = self.jacobian or self.linearise(point, samples, reach)
            step, deviations = self.step_and_deviations(point, values)
            wanted = np.inf if step is None else _size(step, units)
            noise = _size(np.sqrt((deviations**2).mean(axis=0)), units) if len(deviations) else 0.0
            if wanted <= max(enough, min(0.03, self._noise_allowance(noise))):
                verdict = Verdict.SETTLED
                break
            if wanted < least_wanted / 3 or _size(point - landmark, units) > 0.5:
                least_wanted, landmark, region.failures = min(wanted, least_wanted), point, 0
            # Along a narrow ridge, one-sided slopes point off it.
            self._is_central = field.is_exact and field.width > 0 and region.failures > 8
            on_stairs = region.failures > 1 and wanted <= _size(self.stairs(), units)
            if (
                on_stairs
                or region.failures > patience
                or region.radius < max(0.02 * min(noise, 0.1), 1e-14)
            ):
                verdict = Verdict.AT_EDGE if region.met_edge else Verdict.STALLED
                break
            trial, correction = self._try_step(point, values.mean(axis=0), batch, region)
            if trial is not None:
                point, values, last_correction = *trial, correction
                self.check_growth(point)
                self.on_step(point)
                if correction > 0.1 or _size(point - jacobian.point, units) > 0.05:
                    self.jacobian = None
            elif jacobian.point is not point or region.radius < reach / 4:
                # The slopes were taken elsewhere, or over more ground than can be trusted.
                reach = float(np.clip(region.radius, field.reach * 1e-3, field.reach))
                self._side = -self._side
                is_new = jacobian.point is not point or reach > field.reach * 1e-3
                self.jacobian = None if is_new else jacobian
        else:
            self.jacobian = self.jacobian or self.linearise(point, samples, reach)
            step, deviations = self.step_and_deviations(point, values)
        return Settled(verdict, point, values, step, deviations, last_correction)

    def _noise_allowance(self, noise: float) -> float:
        """A step this short is taken on trust; the next sample, a fresh one, will test it."""
        width, trust = self.field.width, 30 if self._care == 1 else 3
        return min(4 * noise, width / 10) if width and self.field.reach < width else trust * noise

    def _try_step(
        self, point: Floats, value: Floats, batch: Batch, region: _TrustRegion
    ) -> tuple[tuple[Floats, Floats] | None, float]:
        """The next point and its values, if the step is accepted; and the relative correction."""
        jacobian, units = self.jacobian, self.scales.units(point)
        assert jacobian is not None
        box = self.lower - point, self.upper - point
        metric = self.metric(point, value)
        # Turning negative curvature round leads a minimiser downhill rather than to a summit.
        base = region.stiffness - 2 * np.minimum(jacobian.diagonal, 0) * self._optimises
        longest = MOST_GROWTH * np.maximum(self.scales.largest(point), self.scales.natural)
        weight = SLIGHT_WEIGHTS[0]
        while True:
            shift = base + weight * metric
            steps = jacobian.steps(value[None], *box, shift)
            if (
                steps is not None
                and (np.abs(steps[0]) <= np.minimum(region.radius * units, longest)).all()
            ):
                break
            if weight > 1e20:
                region.radius = 0.0
                return None, np.inf
            weight = max(3 * weight, region.weight / 100)
        region.weight = max(weight, 1e-6)
        trial = np.clip(point + steps[0], self.lower, self.upper)
        step, length = trial - point, _size(steps[0], units)
        values = self.field(trial[None], batch)[0]
        region.met_edge = not np.isfinite(values).all()
        if region.met_edge or not step.any():
            region.radius = length / 4 * bool(step.any())
            return None, np.inf
        surprise = values.mean(axis=0) - value - jacobian.times(step)
        corrected = jacobian.steps((value + surprise)[None], *box, shift)
        error = np.full_like(step, np.inf) if corrected is None else (corrected[0] - step) / units
        correction = float(np.linalg.norm(error) / np.linalg.norm(step / units))
        if correction <= ACCEPTED_CORRECTION:
            region.accept(length, correction)
            return (trial, values), correction
        if jacobian.point is point:
            curvature = np.abs(jacobian.diagonal) + shift
            region.reject(length, step, surprise, curvature)
        return None, correction

    def check_growth(self, point: Floats) -> None:
        runaway = np.flatnonzero(np.abs(point) > self._limit)
        if not runaway.size:
            return
        upper = self.field.problem.upper
        owner, value = upper.owner_of(runaway[0]), point[runaway[0]]
        if runaway[0] >= upper.controls:
            row = upper.rows[runaway[0] - upper.controls].value
            raise (SolveError if upper.g.depends[row] & ON_FOLLOWER else ModelError)(
                f"{owner[0].upper()}{owner[1:]} grew without limit, so the leaders' constraints "
                "probably cannot all be met. Loosen one."
            )
        raise SolveError(
            f"The problem of {owner} looks unbounded: it still gains at {value:.3g}. Give it "
            "bounds or a cost that grows, and check minimize against maximize."
        )


class _TrustRegion:
    """A radius for the whole step, and extra stiffness for entries that ran into a wall.

    Stiffening those alone lets thousands of leaders each find their own kink at the same time.
    """

    def __init__(self, size: int, radius: float, short_steps: int) -> None:
        self.radius, self.weight, self._short_steps = radius, 1e-4, short_steps
        self._first_radius = radius
        self.stiffness = np.zeros(size)
        self.met_edge, self.failures, self._repairs = False, 0, 0

    def accept(self, length: float, correction: float) -> None:
        self.radius = max(self.radius, length * (4 if correction < 0.2 else 2))
        if self._short_steps:
            self.radius, self._short_steps = (
                min(self.radius, self._first_radius),
                self._short_steps - 1,
            )
        self.stiffness *= 0.25 if correction > 0.05 else 0.05
        self._repairs = 0

    def reject(self, length: float, step: Floats, surprise: Floats, curvature: Floats) -> None:
        walls = surprise * step > 0.5 * curvature * step**2
        self._repairs += 1
        self.failures += 1
        if walls.any() and not walls.all() and self._repairs <= 6:
            self.stiffness[walls] += np.maximum(surprise[walls] / step[walls], curvature[walls])
        else:
            self.radius = length / 4


def _size(vector: Floats, units: Floats) -> float:
    return float(np.abs(vector / units).max())
