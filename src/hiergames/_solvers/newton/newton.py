"""Solves one sample problem by proximal Josephy-Newton steps in a trust region.

A step solves the linearised inclusion with a proximal term, so it is an inexact proximal point
step. It is taken only if the correction that the true map asks for is
small beside it, which is Deuflhard's natural monotonicity test. That test does not depend on units,
carries on across flat regions, and converges on any monotone game.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hiergames._model.spec import Floats
from hiergames._operators.jacobian import Jacobian
from hiergames._sampling.confidence import replicate_errors, standard_error

# Proximal weights, relative to each row's size, that still count as a plain Newton step.
SLIGHT_WEIGHTS = (1e-10, 1e-7, 1e-4)
ROUNDING = 64 * float(np.finfo(float).eps)


class NewtonStatus(enum.Enum):
    RUNNING = enum.auto()
    SOLVED = enum.auto()
    STALLED = enum.auto()  # Ever shorter steps fail, as they do at a jump of the map.
    AT_EDGE = enum.auto()  # The way on leads to where the map is undefined.


class Space(NamedTuple):
    """The box that holds the unknowns, and how steps in it are measured."""

    lower: Floats
    upper: Floats
    units: Callable[[Floats], Floats]  # What counts as a step of length one near a point.
    room: Callable[[Floats], Floats]  # The size beside which a step would be absurd.
    descends: NDArray[np.bool_]  # Entries whose map is the gradient of a cost.

    def clip(self, points: Floats) -> Floats:
        return np.minimum(np.maximum(points, self.lower), self.upper)

    def metric(self, jacobian: Jacobian, point: Floats, value: Floats) -> Floats:
        """A curvature for each entry that would balance its row over one unit."""
        units = self.units(point)
        force = jacobian.times(units, magnitudes=True) + np.abs(value)
        return np.where(force > 0, force, 1.0) / units

    def full_steps(self, jacobian: Jacobian, point: Floats, values: Floats) -> Floats | None:
        """The Newton step for each row of `values`."""
        metric = self.metric(jacobian, point, values[0])
        for weight in SLIGHT_WEIGHTS:
            steps = jacobian.steps(values, self.lower - point, self.upper - point, weight * metric)
            if steps is not None:
                return steps
        return None

    def step_and_errors(
        self, jacobian: Jacobian, point: Floats, values: Floats
    ) -> tuple[Floats | None, Floats]:
        """The step for the mean of `values`, and how each replicate's error would change it."""
        mean = values.mean(axis=0, keepdims=True)
        rows = np.vstack([mean, mean + replicate_errors(values)]) if len(values) > 1 else mean
        steps = self.full_steps(jacobian, point, rows)
        if steps is None:
            return None, np.zeros((0, len(point)))
        return steps[0], steps[1:] - steps[0]


class SampleProblem(NamedTuple):
    space: Space
    values: Callable[[Floats], Floats]  # The map at a point by replicate; NaN where undefined.
    # From a point, the values there, the longest difference in units, and an earlier Jacobian.
    linearise: Callable[[Floats, Floats, float, Jacobian | None], Jacobian]
    enough: float  # A step of this many units is not worth taking.
    linear_range: float = 0.0  # Over this many units the map is known to be nearly linear.
    is_nonsmooth: bool = False
    stops_on_stairs: bool = False  # Whether a step within the spacing of kinks is near enough.
    # From a point, the map there and a trial point: the trial, with its dependent entries set.
    restore: Callable[[Floats, Floats, Floats], Floats] = lambda point, value, trial: trial


@dataclass(frozen=True, eq=False)
class NewtonState:
    point: Floats
    values: Floats
    jacobian: Jacobian
    step: Floats | None  # The Newton step from `point`, if there is one.
    errors: Floats  # How each replicate would change it, at the scale of a standard error.
    radius: float  # Of the trust region, in units.
    # Extra curvature for entries that ran into a wall. Stiffening those alone lets thousands of
    # leaders each find their own kink at the same time.
    stiffness: Floats
    # The point, the step's length and the residual at the last real progress.
    landmark: tuple[Floats, float, float]
    status: NewtonStatus = NewtonStatus.RUNNING
    weight: float = 0.0  # The proximal weight that the last step needed.
    correction: float = 0.0  # That of the last step taken, relative to the step.
    tries: int = 0
    failures: int = 0  # Since the landmark.
    repairs: int = 0  # Failures since the last step taken.
    met_edge: bool = False
    held_steps: int = 0  # For so many more steps the radius does not grow.


@dataclass(frozen=True)
class Newton:
    # Any number below one makes the steps contract; a larger one takes bolder steps.
    accepted_correction: float = 0.7
    # After a step with a smaller correction, the Jacobian serves again.
    reuse_correction: float = 0.1
    # The usual factor of trust region methods. It also scales weights and stiffness.
    shrink: float = 4.0
    # In one step a variable grows by at most this factor, so no simulator is asked for the absurd.
    max_growth: float = 10.0
    # A step of up to this many standard errors, within the range of the slopes, is taken untested:
    # the next sample, a fresh one, will test it.
    trusted_errors: float = 30.0
    # Failed steps with no progress between them, if a kink may be the cause; else `shrink` times.
    patience: int = 10
    max_tries: int = 400

    def init(
        self,
        problem: SampleProblem,
        point: Floats,
        values: Floats,
        jacobian: Jacobian | None = None,
        radius: float = np.inf,
    ) -> NewtonState:
        """A finite `radius` holds for the first steps: a flat stretch hides what lies past it."""
        if jacobian is None or _is_stale(jacobian, point):
            jacobian = problem.linearise(point, values, np.inf, jacobian)
        step, errors = problem.space.step_and_errors(jacobian, point, values)
        state = NewtonState(
            point,
            values,
            jacobian,
            step,
            errors,
            radius,
            np.zeros_like(point),
            (point, np.inf, np.inf),
        )
        return self._judged(problem, replace(state, held_steps=self.patience * (radius < np.inf)))

    def solve(
        self,
        problem: SampleProblem,
        state: NewtonState,
        on_step: Callable[[Floats], None] = lambda point: None,
    ) -> NewtonState:
        while state.status is NewtonStatus.RUNNING:
            before, state = state.point, self.step(problem, state)
            if state.point is not before:
                on_step(state.point)
        return state

    def step(self, problem: SampleProblem, state: NewtonState) -> NewtonState:
        """Try one step, and measure the Jacobian again if the outcome casts doubt on it."""
        tried = self._tried(problem, state)
        jacobian, point, has_moved = state.jacobian, tried.point, tried.point is not state.point
        if has_moved:
            distance = _size(point - jacobian.point, problem.space.units(point))
            is_doubted = max(tried.correction, distance) > self.reuse_correction
        else:
            # The slopes were taken elsewhere, or over more ground than can be trusted.
            covered = _size(jacobian.lengths, problem.space.units(point))
            is_doubted = jacobian.point is not point or self.shrink * tried.radius < covered
        if is_doubted:
            jacobian = problem.linearise(point, tried.values, tried.radius, jacobian)
        if is_doubted or has_moved:
            step, errors = problem.space.step_and_errors(jacobian, point, tried.values)
            tried = replace(tried, jacobian=jacobian, step=step, errors=errors)
        return self._judged(problem, replace(tried, tries=state.tries + 1))

    def _judged(self, problem: SampleProblem, state: NewtonState) -> NewtonState:
        units, jacobian = problem.space.units(state.point), state.jacobian
        step = np.full_like(units, np.inf) if state.step is None else np.abs(state.step)
        length, count = _size(step, units), len(state.errors)
        noise = _size(standard_error(state.errors, 0), units) * np.sqrt(count) if count else 0.0
        is_linear = (step <= np.maximum(jacobian.lengths, problem.linear_range * units)).all()
        if length <= problem.enough or (is_linear and length <= self.trusted_errors * noise):
            return replace(state, status=NewtonStatus.SOLVED)
        place, least, last_residual = state.landmark
        # Across a jump the slopes steepen and the step shrinks, but the map stays as large.
        residual = float(np.abs(state.values.mean(axis=0) * units)[step > 0].max())
        is_closer = length < least / self.shrink and (
            residual < last_residual / 2 or not problem.is_nonsmooth
        )
        if is_closer or _size(state.point - place, units) > 1 / 2:
            state = replace(state, landmark=(state.point, min(length, least), residual), failures=0)
        is_on_stairs = problem.is_nonsmooth and length <= _size(jacobian.kink_spacing, units)
        if (
            (is_on_stairs and (state.failures > 1 or problem.stops_on_stairs))
            or state.failures > self.patience * (1 if problem.is_nonsmooth else self.shrink)
            or state.radius < max(min(noise, 1) / self.trusted_errors, ROUNDING)
            or state.tries >= self.max_tries
        ):
            status = NewtonStatus.AT_EDGE if state.met_edge else NewtonStatus.STALLED
            return replace(state, status=status)
        return state

    def _tried(self, problem: SampleProblem, state: NewtonState) -> NewtonState:
        space, point, jacobian = problem.space, state.point, state.jacobian
        value, units = state.values.mean(axis=0), space.units(point)
        box = space.lower - point, space.upper - point
        proposal = self._within_radius(space, state, value)
        if proposal is None:
            return replace(state, radius=0.0)
        step, shift, weight = proposal
        trial, length = space.clip(point + step), _size(step, units)
        step, trial = trial - point, problem.restore(point, value, trial)
        values = problem.values(trial)
        state = replace(state, weight=weight, met_edge=not np.isfinite(values).all())
        if state.met_edge or not step.any():
            return replace(state, radius=length / self.shrink * bool(step.any()))
        surprise = values.mean(axis=0) - value - jacobian.times(trial - point)
        corrected = jacobian.steps((value + surprise)[None], *box, shift)
        error = np.inf if corrected is None else np.linalg.norm((corrected[0] - step) / units)
        correction = float(error / np.linalg.norm(step / units))
        if correction <= self.accepted_correction:
            growth = 1 if state.held_steps else 1 / max(correction, 1 / self.shrink)
            return replace(
                state,
                point=trial,
                values=values,
                correction=correction,
                radius=max(state.radius, growth * length),
                stiffness=state.stiffness * np.clip(correction, self.shrink**-2, 1 / self.shrink),
                repairs=0,
                held_steps=max(state.held_steps - 1, 0),
            )
        if jacobian.point is not point:
            return state
        state = replace(state, failures=state.failures + 1, repairs=state.repairs + 1)
        curvature = np.abs(jacobian.diagonal) + shift
        walls = surprise * step > curvature * step**2 / 2
        if walls.all() or not walls.any() or state.repairs > self.patience / 2:
            return replace(state, radius=length / self.shrink)
        added = np.maximum(surprise / np.where(walls, step, 1), curvature)
        return replace(state, stiffness=state.stiffness + np.where(walls, added, 0))

    def _within_radius(
        self, space: Space, state: NewtonState, value: Floats
    ) -> tuple[Floats, Floats, float] | None:
        """The step under about the least proximal weight that keeps it in the trust region."""
        point, jacobian = state.point, state.jacobian
        longest = np.minimum(state.radius * space.units(point), self.max_growth * space.room(point))
        # Turning negative curvature round leads a minimiser downhill rather than to a summit.
        base = state.stiffness - 2 * np.minimum(jacobian.diagonal, 0) * space.descends
        metric, weight = space.metric(jacobian, point, value), SLIGHT_WEIGHTS[0]
        while weight < SLIGHT_WEIGHTS[0] ** -2:
            shift = base + weight * metric
            steps = jacobian.steps(value[None], space.lower - point, space.upper - point, shift)
            if steps is not None and (np.abs(steps[0]) <= longest).all():
                return steps[0], shift, weight
            weight = max(self.shrink * weight, state.weight / self.shrink**3, SLIGHT_WEIGHTS[1])
        return None


def _is_stale(jacobian: Jacobian, point: Floats) -> bool:
    return bool((np.abs(point - jacobian.point) > 2 * jacobian.lengths).any())


def _size(vector: Floats, units: Floats) -> float:
    return float(np.abs(vector / units).max())
