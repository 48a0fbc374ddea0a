"""A first point that is feasible and at which the game is defined."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hiergames._model.spec import Floats
from hiergames._operators.cvar import averse_leaders, bracket
from hiergames._operators.follower_checks import monotonicity_fault
from hiergames._operators.means import with_means
from hiergames._operators.operator import Operator
from hiergames._runtime.projector import FeasibleRegion
from hiergames._runtime.session import Session
from hiergames._sampling.plan import SamplePlan

DISTANCES = (1.0, 10.0, 0.1, 1e2, 1e-2, 3.0, 1e3, 1e-4, 1e5, 1e-7, 1e8, 1e11)
RANDOM_TRIES = 40
# Followers who are ill posed at this many starts are taken to be so everywhere.
MOST_ILL_POSED = 4


def find_start(operator: Operator, given: Floats, otherwise: Floats | None = None) -> Floats:
    """`given` holds the leaders' decisions, with NaN for those left to us.

    Those are put at the feasible point nearest zero or, if the game is undefined there, further in.
    So they are if the followers are ill posed there, as in a contest against no effort at all.
    """
    session, problem = operator.session, operator.session.problem
    region, plan = FeasibleRegion(session), SamplePlan(64, 1)
    keys = session.keys(plan)
    first_failure = None
    ill_posed: list[Floats] = []
    for candidate in _candidates(session) if np.isnan(given).any() else [given]:
        point = np.zeros(problem.size)
        point[: len(given)] = region.project(np.where(np.isnan(given), candidate, given))
        values = operator.costs(point[None], plan, keys)
        if np.isfinite(values).all():
            point = with_thresholds(session, point)
            if np.isfinite(operator.evaluate(point[None], plan, keys)).all():
                if not (np.isnan(given).any() and monotonicity_fault(session, point)):
                    return point
                ill_posed.append(point)
                if len(ill_posed) == MOST_ILL_POSED:
                    break
        first_failure = first_failure or session.failure
    if ill_posed:
        return ill_posed[0]
    if otherwise is not None:
        return otherwise
    session.failure = first_failure
    raise session.error()


def with_thresholds(session: Session, point: Floats) -> Floats:
    """`point` with its means taken, and each CVaR threshold at the quantile of its loss."""
    point = with_means(session, point[None], SamplePlan().grown(8)).ravel()
    if not averse_leaders(session.problem):
        return point.copy()
    return bracket(session, point, session.key).quantiles


def _candidates(session: Session) -> Iterator[Floats]:
    lower, upper = (bound[: session.problem.upper.decisions] for bound in session.bounds)
    nearest = np.clip(0.0, lower, upper)
    yield nearest
    inward = np.where(nearest < upper, 1.0, -1.0)
    room = np.where(inward > 0, upper - nearest, nearest - lower)
    for distance in DISTANCES:
        yield nearest + inward * np.minimum(distance, room / 2)
    for distance in DISTANCES:
        yield nearest - distance
    is_boxed = np.isfinite(upper - lower)
    for attempt in range(RANDOM_TRIES):
        shares = session.generator.random(len(nearest))
        signs = np.where(np.isfinite(lower) | np.isfinite(upper) | (shares < 0.5), inward, -inward)
        loose = nearest + signs * 10 ** (attempt % 5 - 1) * session.generator.random(len(nearest))
        yield np.where(
            is_boxed,
            np.where(is_boxed, lower, 0) + shares * np.where(is_boxed, upper - lower, 0),
            loose,
        )
