"""One resolvent of the leaders' map in their own units, by a single chain."""

from __future__ import annotations

import math

import numpy as np

from hiergames._model.spec import Floats
from hiergames._operators.cvar import LossSlopes, averse_leaders, bracket, tail_chance
from hiergames._operators.operator import Operator
from hiergames._operators.scales import Scales
from hiergames._operators.start import with_thresholds
from hiergames._runtime.session import Session
from hiergames._solvers.proximal.chain import Chain, Course, Lengths
from hiergames._solvers.proximal.step_sizes import Tuner, Tuning
from hiergames._solvers.proximal.vrspp import GAIN, chain_lengths
from hiergames._solvers.schedules import BatchSchedule, Schedule, batches_at

# A threshold moves this many times as readily as the decisions shift its loss.
THRESHOLD_LEAD = 4.0


def resolve(
    session: Session,
    centre: Floats,
    prox: float,
    steps: int,
    step: Schedule | None,
    batch: BatchSchedule,
) -> Floats:
    chain, is_at_risk = Chain(session, batch), bool(averse_leaders(session.problem))
    inside = np.clip(centre, *session.bounds)
    if step is not None:
        lengths = Lengths(step)
    elif is_at_risk:
        lengths = _lengths_at_risk(chain, Operator(session), inside, prox)
    else:
        lengths = chain_lengths(_tuning(chain, Operator(session), inside), prox)
    course = Course(centre.copy(), np.ones_like(centre), lengths, batch, prox)
    if is_at_risk:
        return _chain_at_risk(chain, Operator(session), course, steps)
    return chain.advance(course, centre, 0, steps).point


def _tuning(chain: Chain, operator: Operator, point: Floats) -> Tuning:
    return Tuner(operator, Scales(operator, point), chain.region, point).at(point, rescale=False)


def _lengths_at_risk(chain: Chain, operator: Operator, point: Floats, prox: float) -> Lengths:
    """Tuned with every draw in the tail: the largest steps then show, and no threshold's kink."""
    point = with_thresholds(operator.session, point)
    thresholds = [leader.threshold or 0 for leader in averse_leaders(operator.session.problem)]
    reach = np.abs(point) + LossSlopes(operator, point).shift(np.abs(point) + 1)
    point[thresholds] -= 1e3 * reach[thresholds]
    step = GAIN * prox
    return Lengths(step, max(step / _tuning(chain, operator, point).stable_step(prox) - 1, 0.0))


def _chain_at_risk(chain: Chain, operator: Operator, course: Course, steps: int) -> Floats:
    """The kernel pulls every entry to the centre, but a threshold is no part of the user's point.

    So each time the chain doubles, thresholds and their centres move to the current quantiles.
    """
    session, averse = operator.session, averse_leaders(operator.session.problem)
    thresholds = [leader.threshold or 0 for leader in averse]
    centre, metric = course.centre, course.metric
    point, done, drawn = centre.copy(), 0, 1
    first = batches_at(course.batch, 1, 1)[0] if callable(course.batch) else course.batch
    shortest = math.ceil(1 / (first * min(map(tail_chance, averse))))
    while done < steps:
        key = int(session.fresh_batch(1, 1).keys[0])
        inside = bracket(session, np.clip(point, *session.bounds), key, drawn).quantiles
        point[thresholds] = centre[thresholds] = inside[thresholds]
        metric[thresholds] = (
            THRESHOLD_LEAD * LossSlopes(operator, inside).metric(metric)[thresholds]
        )
        before = session.samples
        point, _, done = chain.advance(course, point, done, min(max(2 * done, shortest), steps))
        drawn += session.samples - before
    return point
