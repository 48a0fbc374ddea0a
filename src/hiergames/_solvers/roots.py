"""Many roots of the leaders' conditions at once, unstable ones included.

A solve moves as leaders would, so it leaves a mixed equilibrium for a pure one. Plain Newton steps
have no such taste. They are taken here on Robinson's normal map, F(x) + z - x with x the nearest
point to z in the box, so a seed outside the box also guesses which bounds hold.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hiergames._model.spec import Floats


@dataclass(frozen=True)
class RootSearch:
    # Newton steps that converge take about half as many. Others only cycle among faces.
    steps: int = 12
    # In units: the longest step, that of a difference, and the residual that makes a root.
    longest: float = 2.0
    difference: float = 1e-6
    residual: float = 1e-7
    # Levenberg and Marquardt's weight, on the squared residual: it crosses faces on which the
    # Jacobian is singular, and vanishes at a root (Yamashita and Fukushima, 2001).
    damping: float = 1e-4
    # Roots closer than this many units are one.
    distinct: float = 1e-4

    def roots(
        self,
        operator: Callable[[Floats], Floats],
        seeds: Floats,
        bounds: tuple[Floats, Floats],
        units: Floats,
    ) -> Floats:
        """The distinct ones, a row each. `operator` maps rows to rows, NaN where undefined."""
        at_seeds = np.abs(operator(np.clip(seeds, *bounds)))
        at_seeds = at_seeds[np.isfinite(at_seeds).all(axis=1)]
        sizes = np.median(at_seeds, axis=0) if len(at_seeds) else np.ones_like(units)
        sizes = np.where(sizes > 0, sizes, at_seeds.max(axis=0, initial=0))
        sizes = np.where(sizes > 0, sizes, 1.0)
        lower, upper = bounds[0] / units, bounds[1] / units
        found, z, eye = [np.empty((0, len(units)))], seeds / units, np.eye(len(units))
        for _ in range(self.steps):
            x = np.clip(z, lower, upper)
            steps = np.where(x + self.difference < upper, self.difference, -self.difference)
            steps *= x == z
            points = np.hstack([x[:, None], x[:, None] + steps[:, None] * eye]) * units
            values = operator(points.reshape(-1, len(units))).reshape(points.shape) / sizes
            residuals = values[:, 0] + z - x
            slopes = (values[:, 1:] - values[:, :1]) / np.where(steps, steps, 1)[..., None]
            columns = np.where(steps[..., None], slopes, eye)
            is_root = np.abs(residuals).max(axis=1) <= self.residual
            found.append(np.clip(z[is_root] * units, *bounds))
            going = ~is_root & np.isfinite(values).all(axis=(1, 2))
            if not going.any():
                break
            z = z[going] + self._step(columns[going], residuals[going])
        return self._without_repeats(np.vstack(found), units)

    def _step(self, columns: Floats, residuals: Floats) -> Floats:
        normal = columns @ columns.swapaxes(1, 2)
        # The floor keeps the matrix regular in floating point.
        floor = 1e-14 * normal.max(axis=(1, 2)) + 1e-300
        weights = self.damping * (residuals**2).sum(axis=1) + floor
        normal += weights[:, None, None] * np.eye(residuals.shape[1])
        steps = -np.linalg.solve(normal, columns @ residuals[..., None])[..., 0]
        lengths = np.abs(steps).max(axis=1, keepdims=True)
        return np.asarray(steps * self.longest / np.maximum(lengths, self.longest))

    def _without_repeats(self, points: Floats, units: Floats) -> Floats:
        kept = []
        while len(points):
            kept.append(points[0])
            points = points[np.abs((points - points[0]) / units).max(axis=1) > self.distinct]
        return np.reshape(kept, (-1, len(units)))
