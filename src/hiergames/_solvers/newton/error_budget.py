"""The terms of an answer's error. Each is a pure function that bounds one cause, entry by entry."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hiergames._model.spec import Floats
from hiergames._sampling.confidence import half_width
from hiergames._solvers.newton.newton import ROUNDING, NewtonState, NewtonStatus, Space


class ErrorBudget(NamedTuple):
    """`sampling` is an interval's half-width. The rest are estimates, times a safety factor."""

    sampling: Floats
    iteration: Floats
    smoothing: Floats
    tails: Floats
    jacobian: Floats

    @property
    def total(self) -> Floats:
        return self.sampling + self.iteration + self.smoothing + self.tails + self.jacobian


class Pass(NamedTuple):
    """The root of one sample problem."""

    root: Floats
    errors: Floats  # By replicate.
    iteration: Floats
    jacobian: Floats


def pooled(passes: tuple[Pass, ...]) -> Pass:
    """The mean of passes of one size. What they disagree by counts as noise."""
    if len(passes) == 1:
        return passes[0]
    roots, errors, *rest = (np.array(part) for part in zip(*passes, strict=True))
    root = roots.mean(axis=0)
    apart = errors + (roots - root)[:, None] / np.sqrt(errors.shape[1])
    return Pass(
        root,
        apart.reshape(-1, len(root)) / np.sqrt(len(passes)),
        *(term.mean(axis=0) for term in rest),
    )


def sampling_error(errors: Floats, least_spread: Floats | float) -> Floats:
    """Student's interval, but no less than that of replicates with `least_spread`.

    Where the integrand jumps, a few scrambles often put equally many points past the jump, and
    agree by luck. Those of the sample before did not.
    """
    return half_width(errors, least_spread)


def iteration_error(
    space: Space, state: NewtonState, kink_width: float, *, takes_step: bool
) -> Floats:
    """The distance to the root of the sample problem, from `state.point` or from a step further.

    A step that is not taken begins a geometric series, with the last correction as its ratio. One
    that is taken errs by its square over the width of a kink; the Jacobian's term has the rest.
    """
    assert state.step is not None
    step, point, units = np.abs(state.step), state.point, space.units(state.point)
    error = ROUNDING * units * (space.lower < point) * (point < space.upper)
    if state.status is not NewtonStatus.SOLVED:
        error += 2 * step + state.jacobian.kink_spacing / 2
    elif not takes_step:
        error += 2 * step / (1 - state.correction)
    elif kink_width:
        error += step * min((step / units).max() / kink_width, 1.0)
    return np.asarray(error)


def jacobian_error(space: Space, state: NewtonState) -> Floats:
    """The most that the step and its interval change when half of the measurements are left out.

    Slopes that rest on one rare draw, or on a difference across a jump, are far too steep, and make
    any point look close to a root. Half-samples expose both, in every direction.
    """
    assert state.step is not None
    width, worst = half_width(state.errors), np.zeros_like(state.point)
    for jacobian in state.jacobian.halves():
        step, errors = space.step_and_errors(jacobian, state.point, state.values)
        if step is None:
            return np.full_like(worst, np.inf)
        change = np.abs(step - state.step) + np.maximum(half_width(errors) - width, 0)
        worst = np.maximum(worst, change)
    return worst


def shift_error(space: Space, state: NewtonState, change: Floats) -> Floats:
    """How far the root moves if the map changes by so much; a whole unit if that is unknown."""
    mean = state.values.mean(axis=0)
    if not change.any():
        return np.asarray(np.zeros_like(mean))
    steps = None
    if np.isfinite(change).all():
        steps = space.full_steps(state.jacobian, state.point, np.stack([mean, mean + change]))
    return space.units(state.point) if steps is None else np.abs(steps[1] - steps[0])


def smoothing_error(shifts: dict[float, Floats], order: int) -> Floats:
    """Richardson's estimate, from how far the root moves under each multiple of the width."""
    estimates = [shift / abs(factor**order - 1) for factor, shift in shifts.items()]
    return np.asarray(np.max(estimates, axis=0))


class IntervalTest(NamedTuple):
    changes_sign: bool  # Whether the steps from both ends point inward.
    slope: float  # The map's true slope along the line, over that of the Jacobian.


def interval_test(ends: Floats, steps: Floats, error: Floats) -> IntervalTest:
    """From the Newton `steps` at two `ends` on either side of a root that is claimed to `error`."""
    line = ends[1] - ends[0]
    weights = np.divide(line, error**2, out=np.zeros_like(line), where=error**2 > 0)
    length = line @ weights
    if not length > 0:
        return IntervalTest(True, 1.0)
    behind, ahead = steps @ weights / length
    return IntervalTest(bool(ahead <= 0 <= behind), float(behind - ahead))
