"""A point with what is known of its error, and the tolerance it is held to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hiergames._model.spec import Floats
from hiergames._operators.operator import Operator
from hiergames._operators.scales import Scales
from hiergames._sampling.confidence import half_width
from hiergames._sampling.plan import SamplePlan


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The equilibrium is `point + offset`, give or take `bias` and the replicates' spread."""

    replicate_errors: Floats
    bias: Floats
    offset: Floats

    @classmethod
    def unknown(cls, size: int) -> Uncertainty:
        return cls(np.zeros((0, size)), np.full(size, np.inf), np.zeros(size))

    @cached_property
    def error(self) -> Floats:
        return half_width(self.replicate_errors) + self.bias + np.abs(self.offset)


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a method yields after each of its steps.

    A method that cannot bound its own error leaves `uncertainty` out and gives `movement`, how far
    the point has moved of late, from which the driver decides when an assessment is worth making.
    """

    point: Floats
    residual: float
    route: str
    uncertainty: Uncertainty | None = None
    movement: Floats | None = None
    # False while `uncertainty` is provisional, and cannot end the run.
    is_confirmed: bool = True
    # Recomputes the residual on fresh draws, if it is not from such.
    recheck: Callable[[], float] | None = None
    # Multipliers of rows that a projection enforces, which the method therefore does not know.
    unpriced: NDArray[np.bool_] | None = None
    # If set, the residual is the Yosida one, for a resolvent with these weights: one over prox.
    proximal_weights: Floats | None = None
    radius: float = 0.0  # If set, the game being solved is the one smoothed over such balls.
    note: str = ""  # Added to the result's message.
    plan: SamplePlan = field(default_factory=SamplePlan)  # The scenarios behind `uncertainty`.
    operator: Operator | None = None  # If set, its `costs` are the ones for the check to use.
    responses: Floats | None = None  # The followers', if they were solved for: see `Model`.


@dataclass(frozen=True)
class Tolerance:
    rtol: float | None
    atol: float | None
    scales: Scales
    decisions: int
    # If given, Newton steps also allow an error of `sharpness` times the distance from this point.
    beside: Floats | None = None
    sharpness: float = 0.0

    def error_ratio(self, point: Floats, error: Floats) -> float:
        """The largest ratio of a decision's error to its tolerance."""
        if self.rtol is None or not np.isfinite(error[: self.decisions]).all():
            return np.inf
        ratios = error / np.maximum(self.allowed(point, error), 1e-300 * np.maximum(error, 1))
        return float(ratios[: self.decisions].max())

    def allowed(self, point: Floats, error: Floats) -> Floats:
        return self.scales.sizes.allowed(point, error, self.rtol or 0.0, self.atol)

    def scaled_norm(self, point: Floats, error: Floats) -> float:
        """The largest error of a decision, relative to its group."""
        return self.scales.sizes.scaled_norm(point, error)


def natural_residual(point: Floats, value: Floats, bounds: tuple[Floats, Floats]) -> float:
    return float(np.linalg.norm(np.clip(value, point - bounds[1], point - bounds[0])))
