"""The three forms that a one-dimensional distribution takes once it has been read."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Function = Callable[[Floats], Floats]


class UnusableError(Exception):
    """Why a distribution cannot be used, worded to follow the name of its random input."""


@dataclass(frozen=True, eq=False)
class Formula:
    """A SciPy family, by name, whose inverse distribution has a closed form."""

    family: str
    arguments: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Curve:
    """A continuous distribution, as a table laid out by `quantile_tables`."""

    table: Floats


@dataclass(frozen=True, eq=False)
class Atoms:
    """Outcome i of `count` has probability `weights[i]`, and is `values[i]` or `first + i`."""

    count: int
    weights: Floats | None  # None if they are all equal.
    values: Floats | None
    outcomes: int  # How many are possible; 0 if they stand in for more than can be listed.
    first: float = 0.0

    @staticmethod
    def weighted(
        count: int, weights: Floats | None, values: Floats | None = None, *, complete: bool = True
    ) -> Atoms:
        if weights is None or weights.min() == weights.max():
            return Atoms(count, None, values, count if complete else 0)
        weights = weights / weights.max()
        weights = weights / weights.sum()
        return Atoms(count, weights, values, int(np.count_nonzero(weights)) if complete else 0)


Marginal = Formula | Curve | Atoms
