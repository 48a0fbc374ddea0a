"""Solves the program within a box, with its pairs left out or relaxed."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import linalg, optimize, sparse

from hiergames._model.spec import Floats
from hiergames._solvers.joint.settings import SETTINGS
from hiergames._solvers.joint.space import Box, Indices, Space
from hiergames._solvers.slsqp import UNDEFINED, Smooth, local_minimum
from hiergames._solvers.tree import EMPTY, UNKNOWN, Relaxed


def for_highs(matrix: sparse.csc_array) -> sparse.csc_array:
    """With 32-bit indices, since the `milp` of SciPy 1.12 takes no others."""
    indices = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return sparse.csc_array((matrix.data, *indices), matrix.shape)


class LinearRelaxation:
    """By HiGHS. Its answers are exact, so a tree of them is a proof."""

    def __init__(self, space: Space) -> None:
        self.space, origin = space, np.zeros(space.size)
        gradient, matrix = space.sparse_slopes(origin)
        self.gradient, self.matrix = gradient, for_highs(matrix)
        self.offset, entries = space.values(origin)
        self.constants = entries[space.size :]

    def __call__(self, box: Box, start: Floats) -> Relaxed:
        space, size = self.space, self.space.size
        if (box.lower > box.upper).any():
            return EMPTY
        space.session.spend(len(space.scenarios.weights))
        space.work += 1e-3 + 3e-6 * self.matrix.nnz * (1 + size / 1000)
        rows = (bound[size:] - self.constants for bound in box)
        found = optimize.milp(
            self.gradient,
            constraints=optimize.LinearConstraint(self.matrix, *rows),
            bounds=optimize.Bounds(box.lower[:size], box.upper[:size]),
            # Presolve cannot tell an empty program from an unbounded one.
            options={"presolve": False},
        )
        if found.status == 0:
            return Relaxed(found.fun + self.offset, found.x)
        return {2: EMPTY, 3: Relaxed(-np.inf, None, is_unbounded=True)}.get(found.status, UNKNOWN)


class SmoothRelaxation:
    """By SLSQP, which finds a local optimum. That bounds the cost only if the program is convex."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self._values = lru_cache(1)(lambda key: space.values(np.frombuffer(key)))
        self._slopes = lru_cache(1)(lambda key: space.slopes(np.frombuffer(key)))

    def __call__(self, box: Box, start: Floats) -> Relaxed:
        position = self.solve(box, start)
        if not self.space.is_feasible(position, box):
            return EMPTY
        return Relaxed(self.space.values(position)[0], position)

    def solve(self, box: Box, start: Floats, relaxation: float | None = None) -> Floats:
        """Where SLSQP ends. With `relaxation`, no pair's product may pass it (Scholtes, 2001)."""
        size = self.space.size
        if (box.lower > box.upper).any():
            return start
        lower, upper = box.lower[:size], box.upper[:size]
        start, free = np.clip(start, lower, upper), np.flatnonzero(lower < upper)
        if not free.size:
            return start

        def key(moved: Floats) -> bytes:
            position = start.copy()
            position[free] = moved
            return position.tobytes()

        def cost(moved: Floats) -> float:
            value, entries = self._values(key(moved))
            return float(value) if np.isfinite(value + entries.sum()) else UNDEFINED

        objective = Smooth(cost, lambda moved: self._slopes(key(moved))[0][free])
        constraints = self._constraints(box, start, free, key, relaxation)
        tolerance = SETTINGS.accuracy * (relaxation or SETTINGS.feasibility / 10)
        bounds = lower[free], upper[free]
        found = local_minimum(objective, *constraints, start[free], bounds, tolerance)
        return np.frombuffer(key(found)).copy()

    def _constraints(
        self,
        box: Box,
        start: Floats,
        free: Indices,
        key: Callable[[Floats], bytes],
        relaxation: float | None,
    ) -> tuple[Smooth, Smooth]:
        size, pairs = self.space.size, self.space.pairs
        lower, upper = box.lower[size:], box.upper[size:]
        # SLSQP refuses dependent equalities, so those become two inequalities.
        equal = np.flatnonzero(lower == upper)
        equal = equal[_independent_rows(self._slopes(start.tobytes())[1][equal][:, free])]
        is_other = np.ones(len(lower), dtype=bool)
        is_other[equal] = False
        below, above = (np.flatnonzero(is_other & np.isfinite(bound)) for bound in (lower, upper))
        rows, ends = np.append(below, above), np.append(lower[below], upper[above])
        signs = np.append(np.ones(len(below)), -np.ones(len(above)))
        room = SETTINGS.accuracy * SETTINGS.feasibility * (lower == upper)[rows]
        relaxed = np.flatnonzero(pairs.open_in(box) & (relaxation is not None))
        identity = np.eye(size)

        def entries(moved: Floats) -> Floats:
            values: Floats = self._values(key(moved))[1]
            return np.where(np.isfinite(values), values, 0.0)

        def slacks(moved: Floats) -> Floats:
            values = entries(moved)
            products = pairs.sides(values)[relaxed].prod(axis=1)
            return np.append(
                signs * (values[size + rows] - ends) + room, (relaxation or 0) - products
            )

        def slack_slopes(moved: Floats) -> Floats:
            jacobian = self._slopes(key(moved))[1]
            parts = [signs[:, None] * jacobian[rows]]
            if relaxed.size:
                factors = (pairs.sides(entries(moved))[:, ::-1] * pairs.sign)[relaxed]
                both = np.vstack([identity, jacobian])[pairs.index_[relaxed]]
                parts.append(-(factors[:, :, None] * both).sum(axis=1))
            return np.vstack(parts)[:, free]

        equalities = Smooth(
            lambda moved: entries(moved)[size + equal] - lower[equal],
            lambda moved: self._slopes(key(moved))[1][equal][:, free],
        )
        return equalities, Smooth(slacks, slack_slopes)


def _independent_rows(matrix: Floats) -> Indices:
    if not matrix.size:
        return np.empty(0, np.intp)
    triangle, order = linalg.qr(matrix.T, mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(np.abs(np.diagonal(triangle)) > 1e-9)])
