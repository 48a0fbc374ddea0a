"""A leader's cost and constraints along a line, as one polynomial for each tooth of a sawtooth."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hiergames._model.spec import Floats
from hiergames._runtime.pieces import polynomial_at

Indices = NDArray[np.intp]
ROUNDING = 1e-11
# Where polynomials do not tell all, so many of the lowest teeth and of the widest are searched,
# each on a grid that is narrowed to its best two cells so many times.
SEARCHED_TEETH, GRID_POINTS, ZOOMS = 16, 33, 9
_HALVINGS = 60


class Teeth(NamedTuple):
    """Places are distances from a point. Output 0 is the cost; the rest must not be negative."""

    edges: Floats  # Tooth k lies between `edges[k]` and `edges[k + 1]`.
    coefficients: Floats  # By tooth, output and power; NaN where the game is undefined.
    unit: float
    # Terms that are no polynomials and that no scenario moves, by place and output.
    rest: Callable[[Floats], Floats] | None = None

    def holding(self, places: Floats) -> Indices:
        return np.clip(np.searchsorted(self.edges, places) - 1, 0, len(self.coefficients) - 1)

    def outputs(self, places: Floats, teeth: Indices | None = None) -> Floats:
        chosen = self.coefficients[self.holding(places) if teeth is None else teeth]
        values = polynomial_at(chosen, places[..., None])
        return values + self.rest(places.ravel()).reshape(values.shape) if self.rest else values

    def costs(self, places: Floats, teeth: Indices | None = None) -> Floats:
        """Infinite where a constraint fails or the game is undefined."""
        values = self.outputs(places, teeth)
        is_open = (values[..., 1:] >= 0).all(axis=-1) & ~np.isnan(values[..., 0])
        return np.where(is_open, values[..., 0], np.inf)

    def rounding(self, place: float) -> float:
        """A tooth's coefficients are a running sum, which keeps the errors of all before it."""
        earlier = self.coefficients[: self.holding(np.array(place)) + 1, 0]
        sizes = np.nan_to_num(np.abs(earlier)).max(axis=0)
        return ROUNDING * float(polynomial_at(sizes, np.array(abs(place))))

    def lowest(self, margin: float, *, is_wary: bool = False) -> tuple[Floats, Floats]:
        """Each tooth's best place and its cost there, keeping `margin` away from any jump.

        One exactly at an end does not show, so if `is_wary` both ends are taken for jumps.
        """
        edges, coefficients, line = self.edges, self.coefficients, np.arange(len(self.edges) - 1)
        left = polynomial_at(coefficients[:-1], edges[1:-1, None])
        right = polynomial_at(coefficients[1:], edges[1:-1, None])
        is_joined = (np.abs(left - right) <= ROUNDING * np.abs(left + right)).all(axis=1)
        is_jump = np.concatenate([[is_wary], ~np.asarray(is_joined), [is_wary]])
        room = np.minimum(margin, np.diff(edges) / 2)
        start, end = edges[:-1] + room * is_jump[:-1], edges[1:] - room * is_jump[1:]
        tried = _turning_points(np.nan_to_num(coefficients[:, 0]), start, end)
        values = self.costs(tried, line[:, None])
        places, costs = tried[line, values.argmin(axis=1)], values.min(axis=1)
        if self.rest or coefficients.shape[1] > 1:
            ranks = np.argsort([costs, start - end], kind="stable")[:, :SEARCHED_TEETH]
            teeth = np.unique(ranks)
            found, least = self._searched(teeth, start[teeth], end[teeth])
            is_lower = least < costs[teeth]
            places[teeth[is_lower]], costs[teeth[is_lower]] = found[is_lower], least[is_lower]
        return places, costs

    def _searched(self, teeth: Indices, start: Floats, end: Floats) -> tuple[Floats, Floats]:
        line, low, high = np.arange(len(teeth)), start, end
        for _ in range(ZOOMS):
            ends = np.arcsinh(np.array([low, high]) / self.unit)
            grid = self.unit * np.sinh(np.linspace(ends[0], ends[1], GRID_POINTS, axis=1))
            grid = np.clip(grid, start[:, None], end[:, None])
            costs = self.costs(grid, teeth[:, None])
            best = costs.argmin(axis=1)
            low, high = (grid[line, np.clip(best + k, 0, GRID_POINTS - 1)] for k in (-1, 1))
        return grid[line, best], costs[line, best]


def _turning_points(coefficients: Floats, start: Floats, end: Floats) -> Floats:
    """By row, rising places from `start` to `end` between which its polynomial is monotone."""
    slopes = coefficients[:, 1:] * np.arange(1, coefficients.shape[1])
    if slopes.shape[1] < 2:
        return np.column_stack([start, end])
    if slopes.shape[1] == 2:
        with np.errstate(all="ignore"):
            root = np.clip(-slopes[:, 0] / slopes[:, 1], start, end)
        return np.column_stack([start, np.where(np.isnan(root), start, root), end])
    # The slope is monotone between its own turning points, and so has one root there at most.
    turns = _turning_points(slopes, start, end)
    low, high = turns[:, :-1], turns[:, 1:]
    sign = np.sign(polynomial_at(slopes[:, None], low))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_before = sign * polynomial_at(slopes[:, None], middle) > 0
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    return np.column_stack([start, low, end])
