"""Quantiles and atoms of distributions that are known by a density, a CDF or a mass function.

SciPy inverts these one point at a time, which is thousands of times too slow for a table.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

from hiergames._model.distributions.marginals import Atoms, Floats, Function, UnusableError

_ORDER = 12
_MOST_CELLS = 8192
# Atoms this far from the centre are listed singly. Farther ones are merged with neighbours, in
# `_GROUPS` groups each time the distance doubles, which moves a mean by about 1e-8 of itself.
_SINGLY, _GROUPS = 2**17, 2**12


def invert_increasing(function: Function, targets: Floats, low: float, high: float) -> Floats:
    """The least x in [low, high] at which `function` reaches each target."""
    # Bisecting on asinh(x) first covers any range, and then on x itself gives every digit.
    reach = np.clip(np.arcsinh([low, high]), -690.0, 690.0)
    left, right = np.full(len(targets), reach[0]), np.full(len(targets), reach[1])
    for step in range(80):
        if step == 30:
            left, right = np.sinh(left), np.sinh(right)
        middle = (left + right) / 2
        values = function(np.sinh(middle) if step < 30 else middle)
        below = np.where(np.isnan(values), middle < 0, values < targets)
        left, right = np.where(below, middle, left), np.where(below, right, middle)
    return right


def tail_inverse(
    tail: Function, sign: float, low: float, high: float, claimed: Function | None = None
) -> Function:
    """The inverse of a CDF (`sign` 1) or of a survival function (`sign` -1).

    The `claimed` inverse is used wherever it is plausible. Some of SciPy's fail to converge far
    in a tail, and return a central value there.
    """

    def solved(p: Floats) -> Floats:
        return invert_increasing(lambda x: sign * tail(x), sign * p, low, high)

    def inverse(p: Floats) -> Floats:
        if claimed is None:
            return solved(p)
        x = np.array(claimed(p))
        wrong = tail(x - sign * 1e-14 * np.abs(x) - sign * 1e-300) > 1.5 * p + 1e-9
        if wrong.any():
            x[wrong] = solved(p[wrong])
        return x

    return inverse


class IntegratedDensity:
    """A density as Legendre series on cells, refined until each series has converged."""

    def __init__(self, density: Function, low: float, high: float) -> None:
        nodes, weights = legendre.leggauss(_ORDER)
        to_series = legendre.legvander(nodes, _ORDER - 1) * np.outer(
            weights, np.arange(_ORDER) + 0.5
        )
        at_ends = legendre.legvander(np.array([-1.0, 1.0]), _ORDER - 1).T
        steps = 2.0 ** np.concatenate(
            [np.arange(-100, -8), np.arange(-8, 24, 0.125), np.arange(24, 130)]
        )
        edges = np.concatenate([-steps, steps, low + steps, high - steps, [low, 0.0, high]])
        edges = np.unique(edges[np.isfinite(edges) & (edges >= low) & (edges <= high)])
        start, end = edges[:-1], edges[1:]
        # The outer two points see a jump that falls between the last node and the cell's end.
        points = np.concatenate([nodes, [-1 + 1e-13, 1 - 1e-13]])
        finished, count = [], 0
        while len(start):
            half = (end - start) / 2
            x = (start + half)[:, None] + half[:, None] * points
            values = density(x.ravel()).reshape(x.shape) * half[:, None]
            values = np.where(np.isfinite(values) & (values > 0), values, 0.0)
            series = np.einsum("ij,jk->ik", values[:, :_ORDER], to_series)
            error = np.abs(np.einsum("ij,jk->ik", series, at_ends) - values[:, _ORDER:]).sum(1)
            error += np.abs(series[:, -2:]).sum(axis=1)
            count += len(start)
            done = (error <= 1e-9 * series[:, 0] + 1e-22) | (half < 1e-14 * np.abs(end))
            if count > _MOST_CELLS:
                done[:] = True
            finished.append(np.column_stack([start, end, series])[done])
            start, end, middle = start[~done], end[~done], (start + half)[~done]
            start, end = np.concatenate([start, middle]), np.concatenate([middle, end])
        cells = np.concatenate(finished)
        self._cells = cells[np.argsort(cells[:, 0])]
        self.mass = float(2 * cells[:, 2].sum())

    def lower(self, p: Floats) -> Floats:
        return self._invert(self._cells, p)

    def upper(self, p: Floats) -> Floats:
        mirrored = self._cells[::-1] * np.append([1.0, 1.0], (-1.0) ** np.arange(_ORDER))
        mirrored[:, :2] = self._cells[::-1, 1::-1]
        return self._invert(mirrored, p)

    def _invert(self, cells: Floats, p: Floats) -> Floats:
        before = np.append(0.0, np.cumsum(2 * cells[:, 2]))
        cell = np.searchsorted(before, p * self.mass) - 1
        wanted = p * self.mass - before[cell]
        integral = legendre.legint(cells[cell, 2:].T, lbnd=-1)
        t = np.zeros(len(p))
        for step in 0.5 ** np.arange(1, 46):
            t += np.where(legendre.legval(t, integral, tensor=False) < wanted, step, -step)
        return np.asarray(cells[cell, 0] + (cells[cell, 1] - cells[cell, 0]) * (1 + t) / 2)


def lattice_atoms(mass: Function, centre: float, low: float, high: float) -> Atoms:
    """The integers of [low, high] that matter under `mass`, found outward from `centre`."""
    values, weights = [np.array([centre])], [mass(np.array([centre]))]
    total, merged = float(weights[0][0]), False
    sides = {-1.0: centre - low, 1.0: high - centre}
    near, far = 0.0, 128.0
    while sides and near < 2.0**200:
        for sign, room in list(sides.items()):
            span = min(far, room) - near
            groups = int(span) if far <= _SINGLY else int(min(span, _GROUPS))
            if groups > 0:
                # Each group is an odd run of integers, so that it has a middle one.
                step = 2 * np.floor((span / groups - 1) / 2) + 1
                widths = np.full(groups, step)
                spare = max(span - step * groups, 0.0) if span < 2.0**52 else 0.0
                widths[: int(spare // 2)] += 2
                widths = np.append(widths, [1.0] * int(spare % 2))
                points = centre + sign * (near + np.cumsum(widths) - (widths - 1) / 2)
                values.append(points)
                weights.append(np.nan_to_num(mass(points) * widths, posinf=0.0))
                total += weights[-1].sum()
                merged |= bool(weights[-1][widths > 1].any())
            if far >= room or (weights[-1][groups // 2 :].sum() < 2.0**-60 and total > 1 - 1e-9):
                del sides[sign]
        near, far = far, 2 * far
    if not abs(total - 1) < (1e-4 if merged else 1e-6):
        raise UnusableError(
            f"has probabilities that add up to {total:.6g} where 1 is needed. Check its "
            "arguments, or give its values and weights to game.scenarios."
        )
    points, masses = np.concatenate(values), np.concatenate(weights)
    order = np.argsort(points)
    order = order[masses[order] > 2.0**-70]
    complete = bool(np.isfinite(high - low)) and not merged
    return Atoms.weighted(len(order), masses[order], points[order], complete=complete)
