"""The size of each decision, which sets the reach of a search and the least error of a point."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from hiergames._kernels.newton import NARROW_STEP, NATURAL_FLOOR, RESPONSE
from hiergames._model.spec import Floats
from hiergames._operators.operator import Operator
from hiergames._operators.scales import Scales
from hiergames._operators.start import find_start
from hiergames._runtime.session import Session
from hiergames._sampling.plan import SamplePlan
from hiergames._verification.leader_problem import Costs

MAX_TESTED_VARIABLES = 16


def decision_sizes(
    session: Session, point: Floats, natural: Floats, is_guessed: NDArray[np.bool_]
) -> Floats:
    """The largest magnitude in each decision's variable; the game's own scale if that is nil."""
    largest, natural = largest_magnitudes(session, point), natural[: len(point)]
    is_nil = largest <= np.where(is_guessed[: len(point)], NARROW_STEP, NATURAL_FLOOR) * natural
    doubtful = [own for own in _variables(session) if is_nil[own.start] and largest[own.start] > 0]
    for own in doubtful[:MAX_TESTED_VARIABLES]:
        is_nil[own] = not _matters(session, point, own, natural[own.start])
    return np.where(is_nil, natural, largest)


def largest_magnitudes(session: Session, point: Floats) -> Floats:
    starts = [own.start for own in _variables(session)]
    lengths = np.diff([*starts, len(point)])
    return np.repeat(np.maximum.reduceat(np.abs(point), starts), lengths)


def natural_sizes(session: Session, point: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """The scale of each decision that the game itself suggests, and where that is only a guess."""
    lower, upper = (bound[: len(point)] for bound in session.bounds)
    if not session.problem.has_derivatives:
        # Measuring the scale could send a simulator to absurd distances.
        room = np.where(np.isfinite(upper - lower) & (upper > lower), upper - lower, 1.0)
        return np.minimum(room, np.abs(point).max() or room), np.zeros(len(point), dtype=bool)
    operator, full = Operator(session), np.zeros(session.problem.size)
    full[: len(point)] = point
    scales = Scales(operator, find_start(operator, np.full_like(point, np.nan), otherwise=full))
    return scales.natural[: len(point)], scales.is_guessed[: len(point)]


def _variables(session: Session) -> list[slice]:
    upper = session.problem.upper
    entries = (group.entries for group in upper.groups)
    return [slice(own.start, own.stop) for own in entries if own.start < upper.decisions]


def _matters(session: Session, point: Floats, own: slice, natural: float) -> bool:
    """Whether a move by the variable's magnitude does about as much as one by the game's scale.

    That scale comes from derivatives along one ray, and is far too large if they miss jumps, or if
    only differences between leaders count.
    """
    costs, magnitudes = Costs(Operator(session)), np.abs(point[own])
    entries = own.start + np.array([magnitudes.argmin(), magnitudes.argmax()])
    # Away from zero, since a jump at zero says nothing of the scale.
    steps = np.outer(np.where(point[entries] < 0, -1, 1), [0, magnitudes.max(), natural])
    points = np.tile(point, (2, 3, 1))
    points[[0, 1], :, entries] += steps
    points = np.clip(points.reshape(6, -1), *(bound[: len(point)] for bound in session.bounds))
    values = costs.at(points, costs.sample(SamplePlan(replicates=1)))[:, 0].reshape(2, 3, -1)
    leaders = session.problem.upper.leaders
    owners = [next(k for k, one in enumerate(leaders) if entry in one.entries) for entry in entries]
    here, near, far = values[[0, 1], :, owners].T
    change = np.abs(near - here)
    is_large = (change > RESPONSE * np.abs(far - here)) & (change > NARROW_STEP * np.abs(here))
    return bool((is_large & (points[2::3] != points[1::3]).any(axis=1)).any())
