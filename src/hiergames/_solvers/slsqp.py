"""SciPy's SLSQP, as the searches of pieces and of whole numbers call it."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from hiergames._model.spec import Floats

# What stands for a cost that has no value: the line search backs away from it, but not from NaN.
UNDEFINED = 1e30


class Smooth(NamedTuple):
    values: Callable[[Floats], Any]
    slopes: Callable[[Floats], Floats]


def local_minimum(
    cost: Smooth,
    zero: Smooth,
    nonnegative: Smooth,
    start: Floats,
    bounds: tuple[Floats, Floats],
    tolerance: float,
) -> Floats:
    """Where it ends, which the caller must test: its own verdict is no guide."""
    constraints = [
        {"type": kind, "fun": rows.values, "jac": rows.slopes}
        for kind, rows in (("eq", zero), ("ineq", nonnegative))
        if len(rows.values(start))
    ]
    with warnings.catch_warnings():
        # Before SciPy 1.16, it oversteps a bound by a rounding, clips, and warns.
        warnings.filterwarnings("ignore", "Values in x were outside", RuntimeWarning)
        found = optimize.minimize(
            cost.values,
            start,
            jac=cost.slopes,
            method="SLSQP",
            bounds=optimize.Bounds(*bounds),
            constraints=constraints,
            options={"ftol": tolerance},
        )
    return np.clip(np.where(np.isfinite(found.x), found.x, start), *bounds)
