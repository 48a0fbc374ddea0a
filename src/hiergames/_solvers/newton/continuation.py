"""Following a smoothing or a difference down to zero width, and the error that a width leaves."""

from __future__ import annotations

import numpy as np

from hiergames._model.spec import Floats
from hiergames._operators.operator import SmoothedField
from hiergames._sampling.plan import Batch
from hiergames._solvers.estimate import Goal, half_width
from hiergames._solvers.newton.newton import Newton, Settled, Verdict

# A slope below the square of the width is lost in smoothing, whatever the tolerance.
NARROWEST, WIDEST = 1e-10, 1e-3


class WidthPath:
    """The answers that one field has given at its earlier widths."""

    def __init__(self, newton: Newton, goal: Goal) -> None:
        self.newton, self.field, self.goal = newton, newton.field, goal
        self._answers: list[tuple[float, Floats]] = []

    @property
    def is_too_wide(self) -> bool:
        """Whether an exact field must be narrowed, however small its bias seems."""
        field = self.field
        is_smoothed = isinstance(field, SmoothedField)
        return is_smoothed and field.is_exact and (field.width > WIDEST or not self._answers)

    def narrow(self, point: Floats) -> Floats:
        """The start for the next width. On a kink the answer moves in proportion to the width."""
        field, session = self.field, self.field.session
        self._answers.append((field.width, point))
        field.width *= 0.2 if field.is_exact else 0.3
        if field.reach < field.width:
            self.newton.jacobian = None
        (wide, far), (narrow, near) = (self._answers[:1] + self._answers)[-2:]
        # A longer move was to another kink, and says nothing of this one.
        if narrow < wide and self.goal.weigh(point, np.abs(near - far)) < 5 * wide:
            ahead = near + (near - far) * (narrow - field.width) / (wide - narrow)
            ahead = np.clip(ahead, *session.bounds)
            if np.isfinite(field(ahead[None], session.fresh_batch(1, 32))).all():
                return ahead
        return point

    def bias(self, settled: Settled, batch: Batch) -> Floats:
        """From how far the answer would move under other widths."""
        field, units = self.field, self.goal.scales.units(settled.point)
        if not field.width:
            return np.zeros_like(units)
        assert settled.step is not None
        shift = self._shift_under(2.0, settled, batch)
        if isinstance(field, SmoothedField):
            # Between two kinks their smoothings can balance at any width, and hide a true slope.
            shift = np.maximum(shift, 1.5 * self._shift_under(1 / 8, settled, batch))
            if self._answers:
                # A kink that moves with the width by more than its own breadth defeats both.
                wide, far = self._answers[-1]
                noise = 10 * half_width(settled.deviations)
                moved = np.maximum(np.abs(settled.point - far) - noise, 0)
                shift = np.maximum(shift, 0.7 * moved * field.width / (wide - field.width))
        elif field.is_exact and self._is_beside_jump(settled, batch):
            shift = np.maximum(shift, field.width * units)
        # While the width is large, an answer held at a bound can hide how much it matters.
        lower, upper = field.session.bounds
        end = settled.point + settled.step
        is_held = (lower < upper) & ((end <= lower) | (end >= upper))
        bias: Floats = 2 * shift + field.width**2 * units * is_held
        return bias

    def _shift_under(self, factor: float, settled: Settled, batch: Batch) -> Floats:
        other = self.field.widened(settled.point, batch, factor)
        change = other - settled.values + settled.values.mean(axis=0)
        if settled.step is not None and np.isfinite(change).all():
            step, deviations = self.newton.step_and_deviations(settled.point, change)
            if step is not None:
                # Noise may explain the shift, but a bias of second order is still a third of it.
                seen = np.abs(step - settled.step)
                shift: Floats = np.maximum(seen - half_width(deviations), seen / 6)
                return shift
        return self.goal.scales.units(settled.point)

    def _is_beside_jump(self, settled: Settled, batch: Batch) -> bool:
        """Differences change sign a width away from a jump, and do so too steeply to see that."""
        field, point, weigh = self.field, settled.point, self.goal.weigh
        steps = self.newton.full_steps(point, field.widened(point, batch, 2.0))
        if steps is None or settled.verdict is not Verdict.SETTLED:
            return True
        rest = self.newton.full_steps(point, field.widened(point + steps[0], batch, 2.0))
        allowed = 0.5 * weigh(point, np.abs(steps[0])) + 1e-3 * field.width
        return rest is None or weigh(point, np.abs(rest[0])) > allowed
