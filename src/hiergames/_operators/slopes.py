"""Estimates an operator's Jacobian: over which steps, and from how many draws."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hiergames._model.spec import Floats
from hiergames._operators.jacobian import Jacobian, JacobianLayout, measure
from hiergames._operators.operator import NARROW_STEP, WIDE_STEP, Operator
from hiergames._operators.scales import Scales
from hiergames._sampling.plan import SamplePlan


@dataclass(frozen=True, eq=False)
class Slopes:
    """Each Jacobian is measured on both sides, each twice if sampled, so that it has an error."""

    operator: Operator
    scales: Scales
    plan: SamplePlan  # That of the operator's values.
    width: float = 0.0
    sample_factor: int = 1

    # Slopes only steer, so their sample stops growing here until their own error asks for more.
    usual_points: int = 1024
    # Slopes change over the distance that one draw's noise spans, which for a demand of 1000 give
    # or take 10 is far less than a decision's size. A difference takes this share of that span.
    span_share: float = 0.1
    # However short the Newton steps, a difference crosses about this many of its sample's stairs.
    least_stairs: int = 8

    @property
    def side_plan(self) -> SamplePlan:
        """For each side. It may sample a costly table that the values sum."""
        points = min(self.plan.draws // 2, self.usual_points) * self.sample_factor
        return self.plan.sized(2, points)

    def __call__(
        self, point: Floats, values: Floats, reach: float, earlier: Jacobian | None = None
    ) -> Jacobian:
        """With steps of at most `reach` units. `values` is the operator there, by replicate."""
        operator, units = self.operator, self.scales.units(point)
        usual = operator.difference_step(self.width, units)
        longest = min(max(reach, NARROW_STEP), usual) * units
        shortest = NARROW_STEP / WIDE_STEP * longest
        sparsity = operator.sparsity(self.side_plan)
        is_reusable = earlier is not None and earlier.layout.sparsity is sparsity
        layout = earlier.layout if earlier and is_reusable else JacobianLayout(len(point), sparsity)
        if self.width or not operator.has_many_outcomes:
            return self._measured(layout, point, longest, usual)
        # A few single draws miss a rare kink, which the replicates did not.
        singles = replace(SamplePlan.single_draws(SamplePlan.points), tails=self.plan.tails)
        spread = np.fmax(
            operator.sampled(point, singles).std(axis=0),
            values.std(axis=0) * np.sqrt(self.plan.points),
        )

        def spans(jacobian: Jacobian | None) -> Floats:
            if jacobian is None:
                return units
            span = spread / np.maximum(np.abs(jacobian.diagonal), 1e-300)
            return np.where(span > 0, np.minimum(span, units), units)

        if earlier is not None:
            crossing = self.least_stairs * self._spacing(spans(earlier), self.side_plan)
            longest = np.maximum(longest, np.minimum(crossing, usual * units))
        steps = np.clip(self.span_share * spans(earlier), shortest, longest)
        while True:
            jacobian = self._measured(layout, point, steps, usual)
            fitting = np.clip(self.span_share * spans(jacobian), shortest, steps)
            if (fitting > steps / 2).all():
                return replace(jacobian, kink_spacing=self._spacing(spans(jacobian), self.plan))
            steps = fitting

    def _spacing(self, spans: Floats, plan: SamplePlan) -> Floats:
        """Of the scenarios' kinks, which lie over a range of about four standard deviations."""
        program = self.operator.program(plan)
        return 4 * spans / (program.outcomes if program.is_exact else plan.draws)

    def over(self, point: Floats, step: float) -> Jacobian:
        """With steps of just so many units."""
        layout = JacobianLayout(len(point), self.operator.sparsity(self.side_plan))
        return self._measured(layout, point, step * self.scales.units(point), step)

    def _measured(
        self, layout: JacobianLayout, point: Floats, steps: Floats, usual: float
    ) -> Jacobian:
        session, plan, sides = self.operator.session, self.side_plan, []
        keys = session.keys(plan)
        for sign in (1, -1):
            outputs = partial(self.operator.slope_outputs, plan=plan, keys=keys, width=self.width)
            side = measure(outputs, layout, point, sign * steps, session.bounds, usual)
            if side is None:
                raise session.error()
            sides.append(side)
        return Jacobian(layout, np.vstack(sides), point, steps, np.zeros_like(point))
