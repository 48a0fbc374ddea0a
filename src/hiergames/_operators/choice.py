"""Chooses how the pseudo-gradient is evaluated, from what stood in the way so far."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hiergames._model.spec import Floats
from hiergames._operators.differences import Differences
from hiergames._operators.operator import Operator
from hiergames._operators.scales import Scales
from hiergames._operators.smoothed import NEARBY, Barrier, Smoothed
from hiergames._runtime.session import Session
from hiergames._sampling.plan import SamplePlan


class Obstacle(NamedTuple):
    """Where the steps on `operator` came to a halt."""

    operator: Operator
    plan: SamplePlan
    point: Floats
    value: Floats
    origin: Floats  # A point at which the game is known to be defined.
    is_edge: bool  # Beyond it the followers have no solution. Otherwise it is a kink.


class Choice(NamedTuple):
    operator: Operator
    start: Floats


def choose_operator(
    session: Session, scales: Scales | None = None, *, has_jumps: bool = False
) -> Operator:
    """Adjoints where they are right; otherwise differences of expected costs."""
    if session.problem.has_derivatives and not has_jumps:
        return Operator(session)
    return Differences(session, np.ones(session.problem.size) if scales is None else scales.natural)


def can_smooth(operator: Operator) -> bool:
    """Whether it has kinks left that another operator would round off."""
    if isinstance(operator, Smoothed):
        return bool(operator.is_spared.any())
    is_adjoint = type(operator) is Operator
    return is_adjoint and operator.is_nonsmooth and bool(operator.session.problem.sites)


def has_sharp_kinks(operator: Operator, point: Floats, units: Floats) -> bool:
    """Whether it has kinks near `point` that no density blurs."""
    if not (operator.is_nonsmooth and can_smooth(operator)):
        return False
    return not Smoothed.near(operator.session, point, units, spare=True).is_needless


def operator_past(obstacle: Obstacle, scales: Scales) -> Choice | None:
    """Smoothing of the kinks that draws do not blur, then of all, then a barrier; or None."""
    operator, plan, point = obstacle[:3]
    session, units = operator.session, scales.units(point)
    if can_smooth(operator):
        return Choice(Smoothed.near(session, point, units, spare=operator.is_nonsmooth), point)
    # Under sampling there is no edge to follow: a worse draw would always move it.
    if not (obstacle.is_edge and type(operator) is Smoothed and operator.is_exact(plan)):
        return None
    pressure = np.abs(obstacle.value * units)[: session.problem.upper.decisions].max()
    near = Smoothed.near(session, point, units, spare=False)
    barrier = Barrier(session, near.kink_scales, near.is_spared, False, NEARBY * pressure)
    inside = barrier.interior(point, obstacle.origin, units, plan)
    return None if inside is None else Choice(barrier, inside)
