"""Step lengths for the stochastic methods, from the game's Jacobian near the current point."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hiergames._kernels.newton import WIDE_STEP, Matrix, measure_jacobian
from hiergames._model.spec import Floats
from hiergames._operators.cvar import LossSlopes
from hiergames._operators.host import OperatorHost
from hiergames._operators.operator import Operator
from hiergames._operators.scales import Scales, box_of
from hiergames._runtime.projector import FeasibleRegion
from hiergames._sampling.plan import SamplePlan
from hiergames._solvers.newton.runaway import require_bounded

# Larger games get a bound on the Jacobian's norm instead of its eigenvalues.
MOST_EIGENVALUES = 300


class Tuning(NamedTuple):
    """Rates are those of the map after each entry is multiplied by its `metric`."""

    metric: Floats
    rates: np.typing.NDArray[np.complex128]  # The Jacobian's eigenvalues.
    slow_rates: np.typing.NDArray[np.complex128]  # The same on the entries that no bound holds.
    longest_prox: float  # A longer one could move the point beyond where the Jacobian applies.
    longest_step: float  # The same for a step on a single draw.

    @property
    def slowest(self) -> float:
        """The least rate that is not zero."""
        sizes = np.abs(self.slow_rates)
        if not sizes.any():
            return 1 / self.longest_prox
        return float(sizes[sizes > 1e-7 * sizes.max()].min())

    @property
    def decay(self) -> float:
        """The least rate at which a motion dies out, rather than turns; zero if some never does."""
        is_moving = np.abs(self.slow_rates) >= self.slowest
        return float(max(self.slow_rates.real[is_moving].min(initial=self.slowest), 0))

    @property
    def rotates(self) -> bool:
        """Whether some motion circles the equilibrium with no pull toward it."""
        return bool(
            (
                np.abs(self.slow_rates.imag)
                > 1e-3 * self.slowest + 1e3 * np.abs(self.slow_rates.real)
            ).any()
        )

    def prox(self) -> float:
        """Long enough for each resolvent to remove most of the distance to the equilibrium."""
        is_damped = self.slow_rates.real.min(initial=np.inf) >= 0.3 * self.slowest
        repulsion = max(-self.rates.real.min(), 1e-300)
        return float(
            min((8 if is_damped else 2) / self.slowest, self.longest_prox, 0.5 / repulsion)
        )

    def stable_step(self, prox: float) -> float:
        rates = self.rates + 1 / prox
        sizes = np.maximum(np.abs(rates), 1e-150)
        damping = np.maximum(rates.real / sizes, 0.02 if np.isinf(prox) else 1e-6)
        return float(min((damping / sizes).min(), self.longest_step))

    def chain_rate(self, prox: float) -> float:
        """How strongly monotone the resolvent's problem is."""
        return float(max(self.slow_rates.real.min(initial=self.slowest), 0) + 1 / prox)


class Tuner:
    def __init__(
        self, operator: Operator, scales: Scales, region: FeasibleRegion, start: Floats
    ) -> None:
        self._operator, self._scales, self._region = operator, scales, region
        self._box, self._first_room = box_of(operator.session, scales.sizes), scales.room(start)

    def at(self, point: Floats, *, rescale: bool) -> Tuning:
        """Without `rescale` the metric is one, as in the paper."""
        session, region = self._operator.session, self._region
        require_bounded(session, point, self._first_room)
        with session.off_budget():
            draws = self._operator.sampled(point, SamplePlan.single_draws(32))
        if not np.isfinite(draws).all():
            raise session.error()
        with session.off_budget():
            plan = SamplePlan(replicates=4, summing_work=0)
            jacobian = measure_jacobian(
                OperatorHost(self._operator), self._box, plan, point, WIDE_STEP
            )
        value, units = draws.mean(axis=0), self._scales.units(point)
        moving = ~region.is_projected & (session.bounds[0] < session.bounds[1])
        matrix = jacobian.layout.dense(jacobian.values) if len(point) <= MOST_EIGENVALUES else None
        metric, slopes = np.ones_like(point), LossSlopes(self._operator, point)
        room = self._scales.room(point)
        if rescale:
            metric = self._metric(point, value, jacobian, matrix, slopes)
            self._scale_multipliers(point, value, jacobian, matrix, metric, room)
        room = np.maximum(room, slopes.shift(room))
        pushed = self._pushed(point, value, metric, units)
        is_free = moving & (
            (pushed != 0) | ((session.bounds[0] < point) & (point < session.bounds[1]))
        )
        if matrix is None:
            fastest = (metric * jacobian.times(units, magnitudes=True) / units)[moving].max(
                initial=0
            )
            own = np.abs(metric * _diagonal(jacobian))[is_free]
            rates = np.array([fastest], dtype=complex)
            slow_rates = own[own > 0].astype(complex)
            if (own == 0).any():
                # A scaled multiplier turns at a rate of one, damped by half its decisions' rate.
                is_control = np.flatnonzero(is_free) < session.problem.upper.controls
                damping = rescale * own[is_control].min(initial=1.0) / 2
                turning = complex(damping, np.sqrt(1 - damping**2))
                rates, slow_rates = np.append(rates, turning), np.append(slow_rates, turning)
        else:
            scaled = matrix * np.sqrt(metric * metric[:, None])
            rates = np.append(
                np.linalg.eigvals(scaled[np.ix_(moving, moving)]), 0j if not moving.any() else []
            )
            slow_rates = np.linalg.eigvals(scaled[np.ix_(is_free, is_free)]).astype(complex)
        speed = max(np.abs(pushed / room).max(), 1e-300)
        noise = max((metric * draws.std(axis=0) / room)[moving].max(initial=0), speed)
        return Tuning(metric, rates.astype(complex), slow_rates, min(4 / speed, 1e100), 0.5 / noise)

    def _metric(
        self,
        point: Floats,
        value: Floats,
        jacobian: Matrix,
        matrix: Floats | None,
        slopes: LossSlopes,
    ) -> Floats:
        """One over each entry's curvature."""
        balanced = jacobian.metric(self._scales.units(point), value)
        decisions = self._operator.session.problem.upper.decisions
        if len(point) > decisions:
            # A flat decision that is near zero would crawl, while a multiplier ran away from it.
            balanced[:decisions] *= (self._scales.units(point) / self._scales.room(point))[
                :decisions
            ]
        own = np.abs(_diagonal(jacobian) if matrix is None else matrix.diagonal())
        metric = 1 / np.where(own > 1e-3 * balanced, own, balanced)
        # A Euclidean projection suits only a metric that is constant on its piece.
        for piece in self._region.plan.pieces:
            metric[list(piece)] = metric[list(piece)].min()
        return np.maximum(metric, slopes.metric(metric))

    def _scale_multipliers(
        self,
        point: Floats,
        value: Floats,
        jacobian: Matrix,
        matrix: Floats | None,
        metric: Floats,
        room: Floats,
    ) -> None:
        """In place: give each the dual problem's curvature, and room to move the decisions."""
        session = self._operator.session
        is_price = np.arange(len(point)) >= session.problem.upper.controls
        if not is_price.any():
            return
        units, own = self._scales.units(point), metric * ~is_price
        if matrix is None:
            force = jacobian.times(units * is_price, magnitudes=True)
            dual = jacobian.times(own * force, magnitudes=True) / units
        else:
            dual = np.abs(matrix * matrix.T) @ own
        # A row that cannot bind within a unit from here may be far steeper where it does.
        near = jacobian.times(units * ~is_price, magnitudes=True)
        slack = np.where((point <= session.bounds[0]) & (value > near), value, near)
        priced = is_price & (dual > 0) & (near > 0)
        metric[priced] = ((near / slack) ** 2 / dual)[priced].clip(1e-300, 1e300)
        # Its size in the game is a guess where the row is flat at the origin, as a square is.
        answered = metric * jacobian.times(room * ~is_price, magnitudes=True)
        room[priced] = np.maximum(room, answered)[priced]

    def _pushed(self, point: Floats, value: Floats, metric: Floats, units: Floats) -> Floats:
        """The scaled map, less the part that the feasible set pushes back."""
        decisions = self._operator.session.problem.upper.decisions
        drift = metric * value * ~self._region.is_projected
        length = 1e-3 / max(np.abs(drift / units).max(), 1e-100)
        ahead = np.clip(point - length * drift, *self._operator.session.bounds)
        ahead[:decisions] = self._region.project((point - length * drift)[:decisions])
        return (point - ahead) / length


def _diagonal(jacobian: Matrix) -> Floats:
    """Without the effect that goes through wide sums."""
    return jacobian.values[jacobian.layout.diagonal[: jacobian.layout.size]]
