"""Many short quasi-Newton descents side by side, for a cost that is exact and cheap.

Followers make a cost piecewise smooth, with a basin in many of its pieces. The cost at a random
move says little about its basin's depth, so the basins are ranked after a descent into each.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hiergames._kernels.newton import NARROW_STEP
from hiergames._model.spec import Floats
from hiergames._operators.differences import finite_difference

# Enough to tell a basin's depth. The best few descents are carried further afterwards.
ITERATIONS = 12
# Each iteration tries all of these multiples of its step at once.
LENGTHS = np.geomspace(3, 3**-4, 8)


def moves_per_descent(size: int) -> int:
    return ITERATIONS * (size + len(LENGTHS))


def descend_together(
    cost: Callable[[Floats], Floats],
    trial: Callable[[Floats], tuple[Floats, Floats]],
    starts: Floats,
    units: Floats,
    bounds: tuple[Floats, Floats],
) -> tuple[Floats, Floats]:
    """Where BFGS ends from each row of `starts`, and the scores there.

    `cost` ignores constraints. `trial` moves rows toward the feasible set, and scores them.
    """
    (count, size), (lower, upper) = starts.shape, bounds
    places, scores = trial(starts)
    line, identity = np.arange(count), np.eye(size)
    inverses = np.tile(identity, (count, 1, 1))
    steps, previous = np.zeros((2, count, size))
    is_fresh = np.ones(count, dtype=bool)
    for _ in range(ITERATIONS):
        slopes = finite_difference(cost, places, NARROW_STEP * units, bounds, np.arange(size))[1]
        slopes = np.nan_to_num(slopes * units, posinf=0, neginf=0)
        is_free = np.where(slopes > 0, places > lower, places < upper)
        slopes *= is_free
        is_fresh = _update(inverses, steps, slopes - previous, is_fresh)
        directions = -np.einsum("kij,kj->ki", inverses, slopes) * is_free
        directions[is_fresh] = -LENGTHS[2] * slopes[is_fresh] / _norms(slopes[is_fresh])
        moves = places[:, None] + LENGTHS[:, None] * (np.nan_to_num(directions) * units)[:, None]
        moves, found = trial(moves.reshape(-1, size))
        best = line * len(LENGTHS) + found.reshape(count, -1).argmin(axis=1)
        is_better = found[best] < scores
        steps, previous = (moves[best] - places) / units * is_better[:, None], slopes
        places[is_better], scores[is_better] = moves[best][is_better], found[best][is_better]
        inverses[~is_better] *= LENGTHS[-1]
    return places, scores


def _norms(rows: Floats) -> Floats:
    norms: Floats = np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    return norms


def _update(
    inverses: Floats, steps: Floats, changes: Floats, is_fresh: np.typing.NDArray[np.bool_]
) -> np.typing.NDArray[np.bool_]:
    """The inverse Hessians, in place, where a step showed curvature; which have yet to see any."""
    curvature = (steps * changes).sum(axis=1, keepdims=True)
    is_curved = (curvature > NARROW_STEP * _norms(steps) * _norms(changes))[:, 0]
    identity, first = np.eye(steps.shape[1]), is_curved & is_fresh
    inverses[first] = (curvature[first] / _norms(changes[first]) ** 2)[:, None] * identity
    steps, scaled = steps[is_curved], (steps[is_curved] / curvature[is_curved])[:, :, None]
    left = identity - scaled * changes[is_curved, None]
    inverses[is_curved] = left @ inverses[is_curved] @ left.swapaxes(1, 2) + scaled * steps[:, None]
    return np.asarray(is_fresh & ~is_curved)
