"""One resolvent of the leaders' map in their own units, by a single chain."""

from __future__ import annotations

import math

import numpy as np

from hiergames._model.spec import Floats
from hiergames._operators.cvar import LossSlopes, averse_leaders, bracket, tail_chance
from hiergames._operators.operator import Field
from hiergames._operators.scales import Scales
from hiergames._runtime.session import Session
from hiergames._solvers.proximal.chain import Chain, Lengths
from hiergames._solvers.proximal.step_sizes import Tuner, Tuning
from hiergames._solvers.proximal.vrspp import GAIN, chain_lengths
from hiergames._solvers.schedules import Schedule

# A threshold moves this many times as readily as the decisions shift its loss.
THRESHOLD_LEAD = 4.0


def resolve(
    session: Session, centre: Floats, prox: float, steps: int, step: Schedule | None
) -> Floats:
    chain, field, ones = Chain(session), Field(session), np.ones_like(centre)
    inside = np.clip(centre, *session.bounds)
    if averse_leaders(session.problem):
        lengths = _lengths_at_risk(chain, field, inside, prox) if step is None else Lengths(step)
        return _chain_at_risk(chain, field, centre, lengths, steps, prox)
    lengths = chain_lengths(_tuning(chain, field, inside), prox) if step is None else Lengths(step)
    return chain.advance(centre, ones, lengths, 0, steps, prox)


def _tuning(chain: Chain, field: Field, point: Floats) -> Tuning:
    return Tuner(field, Scales(field, point), chain.region, point).at(point, rescale=False)


def _lengths_at_risk(chain: Chain, field: Field, point: Floats, prox: float) -> Lengths:
    """Tuned with every draw in the tail: the largest steps then show, and no threshold's kink."""
    point = bracket(field.session, point, 1).quantiles
    thresholds = [leader.threshold or 0 for leader in averse_leaders(field.problem)]
    reach = np.abs(point) + LossSlopes(field, point).shift(np.abs(point) + 1)
    point[thresholds] -= 1e3 * reach[thresholds]
    step = GAIN * prox
    return Lengths(step, max(step / _tuning(chain, field, point).stable_step(prox) - 1, 0.0))


def _chain_at_risk(
    chain: Chain, field: Field, centre: Floats, lengths: Lengths, steps: int, prox: float
) -> Floats:
    """The kernel pulls every entry to the centre, but a threshold is no part of the user's point.

    So each time the chain doubles, thresholds and their centres move to the current quantiles.
    """
    session, averse = field.session, averse_leaders(field.problem)
    thresholds = [leader.threshold or 0 for leader in averse]
    point, centre, metric, done = centre.copy(), centre.copy(), np.ones_like(centre), 0
    while done < steps:
        inside = bracket(session, np.clip(point, *session.bounds), done).quantiles
        point[thresholds] = centre[thresholds] = inside[thresholds]
        metric[thresholds] = THRESHOLD_LEAD * LossSlopes(field, inside).metric(metric)[thresholds]
        until = min(max(2 * done, math.ceil(1 / min(map(tail_chance, averse)))), steps)
        point, done = chain.advance(centre, metric, lengths, done, until, prox, point), until
    return point
