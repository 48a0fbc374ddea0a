"""Tests an estimate's error against a residual on fresh draws."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hiergames._model.spec import Floats
from hiergames._solvers.estimate import Goal, half_width
from hiergames._solvers.newton.newton import Newton

REPLICATES = 16


def natural_residual(point: Floats, value: Floats, bounds: tuple[Floats, Floats]) -> float:
    return float(np.linalg.norm(np.clip(value, point - bounds[1], point - bounds[0])))


def recheck(
    newton: Newton, goal: Goal, point: Floats, error: Floats, samples: int
) -> tuple[float, bool]:
    """The residual, and whether the step that it asks for is within `error` and the noise."""
    field, session, rtol = newton.field, newton.session, goal.rtol or 1e-9
    values = field(point[None], session.fresh_batch(REPLICATES, max(samples // 16, 32)))[0]
    if not np.isfinite(values).all():
        raise session.error()
    agrees = True
    for slopes in _independent_slopes(newton, point, samples):
        step, deviations = slopes.step_and_deviations(point, values)
        noise = half_width(deviations)
        agrees &= step is not None and goal.is_within(point, step, error + noise, 0.1 * rtol)
        if field.is_sharp and field.has_atoms:
            # On a stair the map is flat, and the least noise leaves the answer open.
            agrees &= goal.weigh(point, noise) <= 64 * goal.weigh(point, error) + rtol
    return natural_residual(point, values.mean(axis=0), session.bounds), agrees


def _independent_slopes(newton: Newton, point: Floats, samples: int) -> Iterator[Newton]:
    """A difference across a jump gives a huge slope, and so a short step from anywhere."""
    field = newton.field
    if not field.is_sharp and newton.jacobian is not None:
        yield newton
        return
    # Slopes over a longer reach cannot be as large, and one side of a stair is flat.
    reach, count, sides = max(field.reach, 1e-3 * field.is_sharp), 512, [1.0]
    if field.is_sharp and field.has_atoms:
        reach, count, sides = 1e-3, int(np.clip(16 * samples, 2**13, 2**15)), [1.0, -1.0]
    for side in sides:
        fresh = Newton(field, newton.scales, point, side)
        fresh.linearise(point, count, reach, adapt=False)
        yield fresh
