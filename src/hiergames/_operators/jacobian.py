"""The Jacobian of a map, measured by differences on common draws, and steps taken with it.

Differences rather than second derivatives, because a sampled map jumps where a follower enters
and its sample-wise derivative misses those jumps. The matrix is kept as the complementarity
solver takes it: sparse, with an extra row and column for each wide sum.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hiergames._compiler.backend.sparsity import Sparsity
from hiergames._compiler.problem import Problem
from hiergames._graph.operations import ON_LEADER
from hiergames._kernels.complementarity import AffineSolver
from hiergames._kernels.status import Status
from hiergames._model.spec import Floats
from hiergames._util.errors import ModelError

Indices = NDArray[np.intp]
MAX_DENSE = 4000
# Near the edge of the game's domain, the other side is tried and then shorter steps.
FALLBACKS = (1.0, -1.0, 1e-2, -1e-2, 1e-5, -1e-5)


def refuse_dense_matrix(problem: Problem) -> None:
    """Apply the limit before compiling, if the model has a term for every pair of entries."""
    if problem.size > MAX_DENSE:
        g, upper = problem.g, problem.upper
        roots = upper.given_map + [leader.lagrangian for leader in upper.leaders]
        if g.count_arguments(g.reachable(roots, on=ON_LEADER)) >= problem.size**2:
            _limit_dense(problem.size)


def _limit_dense(size: int) -> None:
    if size > MAX_DENSE:
        raise ModelError(
            f"All {size:,} of the leaders' decisions and multipliers interact directly, "
            f"and the limit for that is {MAX_DENSE:,}. Let leaders interact through sums "
            "whose weights are not random, such as x.sum()."
        )


class JacobianLayout:
    """Which differences are taken, and which entries of the matrix each one adds to."""

    def __init__(self, size: int, sparsity: Sparsity | None) -> None:
        self.size, self.sparsity = size, sparsity
        self.sums = sparsity.weights.shape[0] if sparsity else 0
        order = size + self.sums
        if sparsity is None:
            _limit_dense(size)
            self.outputs, self.inputs = np.divmod(np.arange(size * size), size)
            self.colour = np.arange(size)
        else:
            self.outputs, self.inputs, self.colour = sparsity.row, sparsity.column, sparsity.colour
        self.source = np.flatnonzero(self.outputs < size)
        rows, self.factor = self.outputs[self.source], np.ones(len(self.source))
        if sparsity is not None and self.sums:
            of_terms = np.flatnonzero(self.outputs >= order)
            spread = sparsity.weights.tocsc()[:, self.outputs[of_terms] - order].tocoo()
            self.source = np.append(self.source, of_terms[spread.col])
            rows, self.factor = (
                np.append(rows, size + spread.row),
                np.append(self.factor, spread.data),
            )
        cells = np.append(rows * order + self.inputs[self.source], np.arange(order) * (order + 1))
        cells, where = np.unique(cells, return_inverse=True)
        self.target, self.diagonal = where[: len(rows)], where[len(rows) :]
        self.row, self.column = np.divmod(cells, order)
        self.row_start = np.searchsorted(self.row, np.arange(order + 1))
        self.solver = AffineSolver(size, self.sums, self.row_start, self.column)


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The mean of several measurements, which differ in their side and their draws."""

    layout: JacobianLayout
    measurements: Floats  # A row of the matrix's entries for each; those of one side first.
    point: Floats
    lengths: Floats  # Of the differences.
    # How far apart the kinks of single scenarios lie. Over less, these slopes mean nothing.
    kink_spacing: Floats
    # Whether, of several steps that solve the linearised game, one on the present face is taken.
    keeps_face: bool = False

    @cached_property
    def values(self) -> Floats:
        return np.asarray(self.measurements.mean(axis=0))

    def halves(self) -> Iterator[Jacobian]:
        """From each side alone, and from each half of the draws alone."""
        table = self.measurements.reshape(2, -1, self.measurements.shape[1])
        for half in [*table, *table.swapaxes(0, 1)[: 2 * (table.shape[1] > 1)]]:
            yield replace(self, measurements=half)

    @property
    def diagonal(self) -> Floats:
        """Without the effect that goes through wide sums."""
        return self.values[self.layout.diagonal[: self.layout.size]]

    def times(self, vector: Floats, *, magnitudes: bool = False) -> Floats:
        layout = self.layout
        values = np.abs(self.values) if magnitudes else self.values.copy()
        values[layout.diagonal[layout.size :]] = 0
        lifted = np.append(vector, np.zeros(layout.sums))
        # Sums feed only later sums, so this settles within their depth.
        for _ in range(layout.sums + 1):
            product = np.bincount(layout.row, values * lifted[layout.column], len(lifted))
            if np.array_equal(product[layout.size :], lifted[layout.size :]):
                break
            lifted[layout.size :] = product[layout.size :]
        return np.asarray(product[: layout.size], np.float64)

    def dense(self) -> Floats:
        layout, size = self.layout, self.layout.size
        full = np.zeros((size + layout.sums, size + layout.sums))
        full[layout.row, layout.column] = self.values
        through_sums = full[:size, size:] @ np.linalg.solve(-full[size:, size:], full[size:, :size])
        matrix: Floats = full[:size, :size] + through_sums
        return matrix

    def steps(self, fields: Floats, lower: Floats, upper: Floats, shift: Floats) -> Floats | None:
        """For each row g, the d in the box to which g + (J + diag(shift)) d is complementary."""
        if self.keeps_face:
            # A projection leaves an entry a rounding away from its bound.
            is_low = (-lower <= np.abs(self.lengths)) & (fields[0] >= 0)
            is_high = (upper <= np.abs(self.lengths)) & (fields[0] < 0)
            is_held, held = is_low | is_high, np.where(is_low, lower, upper)
            face = np.where(is_held, held, -np.inf), np.where(is_held, held, np.inf)
            steps = self._steps(fields, *face, shift)
            if steps is not None and ((lower <= steps[0]) & (steps[0] <= upper)).all():
                pushes = (fields[0] + self.times(steps[0])) * (lower < upper)
                if (pushes[is_low] >= 0).all() and (pushes[is_high] <= 0).all():
                    return steps
        return self._steps(fields, lower, upper, shift)

    def _steps(self, fields: Floats, lower: Floats, upper: Floats, shift: Floats) -> Floats | None:
        values = self.values.copy()
        values[self.layout.diagonal[: self.layout.size]] += shift
        status, _, steps = self.layout.solver.solve_batch(
            values, np.ascontiguousarray(fields), lower, upper, 1
        )
        return steps if status == Status.OK else None


def measure(
    outputs: Callable[[Floats], Floats],
    layout: JacobianLayout,
    point: Floats,
    steps: Floats,
    bounds: tuple[Floats, Floats],
    relative_step: float,
) -> Floats | None:
    """The matrix's entries by replicate, from these signed steps; None if undefined at `point`.

    `outputs` gives the map by point and replicate. A wide sum moves by at most `relative_step`.
    """
    lower, upper = bounds
    steps = _inside(steps, lower - point, upper - point)
    origin = point
    if layout.sparsity is not None and layout.sums:
        both = outputs(np.stack([point, point + steps])).mean(axis=1)
        sums, terms = np.split(both[:, layout.size :], [layout.sums], axis=1)
        weights = abs(layout.sparsity.weights)
        moved = weights.multiply(np.nan_to_num(np.abs(terms[1] - terms[0]))).max(axis=1).toarray()
        relative = np.abs(steps).sum() / max(np.abs(point).sum(), np.abs(steps).sum(), 1e-300)
        sum_steps = np.maximum(
            min(relative, relative_step) * (weights @ np.abs(terms[0])), moved.ravel()
        )
        sum_steps = np.where(sum_steps > 0, sum_steps, relative_step)
        origin, steps = np.append(point, sums[0]), np.append(steps, sum_steps)
        lower, upper = np.append(lower, -np.inf * sum_steps), np.append(upper, np.inf * sum_steps)
    pending = np.arange(layout.colour.max() + 1)
    base = outputs(origin[None])[0]
    if not np.isfinite(base).all():
        return None
    changes, taken = np.zeros((len(pending), *base.shape)), np.zeros_like(steps)
    for factor in FALLBACKS:
        moves = factor * steps * (layout.colour == pending[:, None])
        points = np.clip(origin + moves, lower, upper)
        found = outputs(points)
        defined = np.isfinite(found).all(axis=(1, 2)) & (points != origin).any(axis=1)
        changes[pending[defined]] = found[defined] - base
        taken += (points[defined] - origin).sum(axis=0)
        pending = pending[~defined]
        if not (pending.size and np.isin(layout.colour[steps != 0], pending).any()):
            break
    slopes = changes[layout.colour[layout.inputs], :, layout.outputs].T
    slopes /= np.where(taken == 0, np.inf, taken)[layout.inputs]
    terms = layout.factor * slopes[:, layout.source]
    values = np.array([np.bincount(layout.target, row, len(layout.row)) for row in terms], float)
    values[:, layout.diagonal[layout.size :]] = -1
    return values


def _inside(steps: Floats, lower: Floats, upper: Floats) -> Floats:
    """Each step, or its opposite if there is more room that way."""
    forward, backward = np.clip(steps, lower, upper), np.clip(-steps, lower, upper)
    return np.where(np.abs(backward) > np.abs(forward), backward, forward)
