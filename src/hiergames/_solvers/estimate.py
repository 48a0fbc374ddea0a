"""A point with what is known of its error, and the tolerance it is held to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from hiergames._model.spec import Floats
from hiergames._operators.scales import Scales

# A run stops at the first interval that is narrow enough, which favours lucky ones, and means over
# Sobol points have heavier tails than normal. Intervals built for 99.5% make up for both.
QUANTILE = 0.9975


def half_width(deviations: Floats) -> Floats:
    """Of an interval, from replicates' deviations that are already at the scale of its error."""
    count = len(deviations)
    if count < 2:
        return np.zeros(deviations.shape[1:])
    width: Floats = stdtrit(count - 1, QUANTILE) * np.sqrt(
        (deviations**2).sum(axis=0) / (count - 1)
    )
    return width


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The equilibrium is `point + offset`, give or take `bias` and the spread of `deviations`."""

    deviations: Floats
    bias: Floats
    offset: Floats

    @classmethod
    def unknown(cls, size: int) -> Uncertainty:
        return cls(np.zeros((0, size)), np.full(size, np.inf), np.zeros(size))

    @cached_property
    def error(self) -> Floats:
        return half_width(self.deviations) + self.bias + np.abs(self.offset)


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
    # Recomputes the residual on fresh draws, and says whether that bears out the error.
    recheck: Callable[[], tuple[float, bool]] | None = None
    # Multipliers of rows that a projection enforces, which the method therefore does not know.
    unpriced: NDArray[np.bool_] | None = None
    # If set, the residual is the Yosida one, for a resolvent with these weights: one over prox.
    proximal_weights: Floats | None = None
    radius: float = 0.0  # If set, the game being solved is the one smoothed over such balls.
    note: str = ""  # Added to the result's message.


@dataclass(frozen=True)
class Goal:
    rtol: float | None
    atol: float | None
    scales: Scales
    decisions: int

    def shortfall(self, point: Floats, error: Floats) -> float:
        """The largest ratio of a decision's error to its tolerance."""
        if self.rtol is None or not np.isfinite(error[: self.decisions]).all():
            return np.inf
        size = self.scales.largest(point)
        atol: float | Floats | None = self.atol
        if atol is None:
            # Only a variable that cannot be told from zero is judged by the game's scale.
            is_zero = size <= 3 * self.scales.largest(error) + 1e-9 * self.scales.natural
            atol = is_zero * self.rtol * self.scales.natural
        ratios = error / np.maximum(atol + self.rtol * size, 1e-300 * np.maximum(error, 1))
        return float(ratios[: self.decisions].max())

    def weigh(self, point: Floats, error: Floats, *, whole: bool = False) -> float:
        """The largest error of a decision, or of any entry if `whole`, relative to its group."""
        size = np.maximum(self.scales.largest(point), self.scales.units(point))
        return float((error / size)[: None if whole else self.decisions].max())

    def is_within(self, point: Floats, step: Floats, noise: Floats, slack: float) -> bool:
        """Decisions alone are not enough: they may rest on a threshold or price that is wrong."""
        return all(
            self.weigh(point, np.abs(step), whole=whole)
            <= 3 * self.weigh(point, noise, whole=whole) + slack
            for whole in (False, True)
        )
