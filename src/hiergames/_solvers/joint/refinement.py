"""Makes an optimum of one piece accurate, and measures how accurate it is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse

from hiergames._model.spec import Floats
from hiergames._solvers.joint.relaxations import for_highs
from hiergames._solvers.joint.settings import SETTINGS
from hiergames._solvers.joint.space import Box, Indices, Space

# The error of a vertex, and the step of a difference of gradients, relative to a position.
ROUNDING, DIFFERENCE = 1e-11, 1e-5


class Solution(NamedTuple):
    """A feasible position. Its `error` is infinite unless it is stationary on its piece."""

    cost: float
    position: Floats
    error: Floats
    residual: float
    scale: float  # How much the cost changes when the position does by its own size.
    multipliers: Floats  # Of the leaders' rows.


def refined(space: Space, position: Floats, piece: Box) -> Solution | None:
    """None if a constraint is still missed by more than a sliver of its own terms."""
    step = np.zeros(space.size)
    for _ in range(0 if space.is_linear else SETTINGS.refinements):
        position, step, has_moved = _newton_step(space, position, piece)
        if not has_moved or (np.abs(step) <= ROUNDING * _sizes(position)).all():
            break
    terms = np.append(np.abs(position), abs(space.sparse_slopes(position)[1]) @ np.abs(position))
    if not (
        piece.excess(space.values(position)[1]) <= SETTINGS.feasibility * terms + ROUNDING
    ).all():
        return None
    fall, scale, multipliers = _stationarity(space, position, piece)
    # At a root of order m a Newton step goes 1/m of the way: this covers minima up to the sixth.
    error = 5 * np.abs(step) + ROUNDING * _sizes(position)
    error[space.whole] = 0
    if fall > SETTINGS.stationarity * scale:
        error[:] = np.inf
    residual = max(fall / scale, space.violation(position, piece))
    return Solution(space.values(position)[0], position, error, residual, scale, multipliers)


def inward(space: Space, position: Floats, piece: Box) -> Floats:
    """A direction that leaves every active bound of the piece that can be left.

    On the border between pieces followers are indifferent, and inside one they need not be.
    """
    _, normals, equal, signs, _ = _active_cone(space, position, piece)
    count, size = np.count_nonzero(~equal), space.size
    slacks = sparse.identity(len(equal), format="csc")[:, ~equal]
    found = optimize.milp(
        -np.append(np.zeros(size), np.ones(count)),
        constraints=optimize.LinearConstraint(
            for_highs(sparse.hstack([normals.multiply(signs[:, None]), slacks], format="csc")),
            np.where(equal, 0, -np.inf),
            0,
        ),
        bounds=optimize.Bounds(
            np.append(np.full(size, -np.inf), np.zeros(count)),
            np.append(np.full(size, np.inf), np.ones(count)),
        ),
    )
    direction = found.x[:size] if found.status == 0 else np.zeros(size)
    longest = np.abs(direction[: space.controls]).max()
    return direction * _sizes(position) / (longest or np.inf)


def _sizes(position: Floats) -> Floats:
    return np.maximum(np.abs(position), 1.0)


def _active(space: Space, position: Floats, piece: Box) -> tuple[Indices, Floats, Floats]:
    """The entries that are on a bound, that bound, and 1 if it is the upper one or else -1."""
    entries = space.values(position)[1]
    active = np.flatnonzero(piece.excess(entries) >= -SETTINGS.feasibility)
    is_upper = (piece.upper - entries < entries - piece.lower)[active]
    return active, np.where(is_upper, piece.upper[active], piece.lower[active]), 2.0 * is_upper - 1


def _active_cone(
    space: Space, position: Floats, piece: Box
) -> tuple[Floats, sparse.csr_array, np.typing.NDArray[np.bool_], Floats, Indices]:
    """In moves of the position's own size: the gradient, and the normals of the active entries."""
    active, _, signs = _active(space, position, piece)
    gradient, jacobian = space.sparse_slopes(position)
    normals = sparse.vstack([sparse.identity(space.size), jacobian], format="csr")[active]
    equal = (piece.upper - piece.lower)[active] <= SETTINGS.feasibility
    sizes = _sizes(position)
    return gradient * sizes, sparse.csr_array(normals.multiply(sizes)), equal, signs, active


def _stationarity(space: Space, position: Floats, piece: Box) -> tuple[float, float, Floats]:
    """The most that the linearised cost can fall on the piece, its scale, and the multipliers."""
    gradient, normals, equal, signs, active = _active_cone(space, position, piece)
    lengths = (
        np.maximum(abs(normals).max(axis=1).toarray().ravel(), 1e-300) if active.size else signs
    )
    outward = sparse.csr_array(normals.multiply((signs / lengths)[:, None]))
    scale = 1 + float(np.abs(gradient).sum())
    space.work += 3e-3
    found = optimize.linprog(
        gradient / scale,
        *(outward[~equal], np.zeros(np.count_nonzero(~equal))),
        *(outward[equal], np.zeros(np.count_nonzero(equal))),
        bounds=(-1, 1),
    )
    prices = np.zeros(len(space.units))
    if found.status != 0:
        return np.inf, scale, prices[space.leader_rows]
    prices[active[~equal]], prices[active[equal]] = found.ineqlin.marginals, found.eqlin.marginals
    prices[active] *= -signs / lengths * scale * space.cost_unit / space.units[active]
    return max(0.0, -found.fun) * scale, scale, prices[space.leader_rows] + 0.0


def _newton_step(space: Space, position: Floats, piece: Box) -> tuple[Floats, Floats, bool]:
    """With the active entries held: where it ends, the full step, and whether it was taken."""
    active, levels, _ = _active(space, position, piece)
    sizes, identity = _sizes(position), np.eye(space.size)
    lower, upper = piece.lower[: space.size], piece.upper[: space.size]

    def linearised(at: Floats) -> tuple[Floats, Floats]:
        gradient, jacobian = space.slopes(np.clip(at, lower, upper))
        return gradient * sizes, np.vstack([identity, jacobian])[active] * sizes

    def restored(at: Floats) -> Floats:
        for _ in range(SETTINGS.refinements // 8):
            misses = np.nan_to_num(space.values(at)[1][active] - levels, posinf=0, neginf=0)
            if np.abs(misses).max(initial=0) <= 1e-15:
                break
            move = np.linalg.lstsq(linearised(at)[1] / lengths[:, None], misses / lengths, 1e-10)[0]
            at = np.clip(at - sizes * move, lower, upper)
        return at

    gradient, normals = linearised(position)
    lengths = np.maximum(np.abs(normals).max(axis=1, initial=0), 1e-300)
    prices = np.linalg.lstsq(normals.T / lengths, gradient, 1e-10)[0] / lengths
    tangents = linalg.null_space(normals / lengths[:, None], 1e-10) if active.size else identity
    step = np.zeros(space.size)
    if tangents.size:
        ends = [linearised(position + DIFFERENCE * sizes * tangent) for tangent in tangents.T]
        changes = np.array([g - gradient - prices @ (n - normals) for g, n in ends]) / DIFFERENCE
        hessian = changes @ tangents
        curvatures, axes = np.linalg.eigh(hessian + hessian.T)
        # Along a ridge of optima nothing is curved, and any point of it will do.
        is_curved = curvatures > DIFFERENCE * np.abs(curvatures).max() + 1e-9
        along = tangents @ axes[:, is_curved]
        step = -sizes * (along @ (2 * (gradient @ along) / curvatures[is_curved]))
    base = restored(position)
    base = base if space.violation(base, piece) <= space.violation(position, piece) else position
    moved, cost = restored(np.clip(base + step, lower, upper)), space.values(base)[0]
    is_better = space.values(moved)[0] <= cost + 1e-13 * (1 + abs(cost))
    if is_better and space.violation(moved, piece) <= max(space.violation(base, piece), ROUNDING):
        return moved, moved - position, True
    return base, step + base - position, False
