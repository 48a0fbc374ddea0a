"""The leaders' pseudo-gradient, whose zero on the box of decisions is what the methods seek."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hiergames._compiler.backend.sparsity import Sparsity
from hiergames._compiler.problem import Compiled
from hiergames._kernels.newton import FEW_OUTCOMES, NARROW_STEP, WIDE_STEP
from hiergames._model.spec import Floats
from hiergames._operators.means import with_means
from hiergames._runtime.session import Session
from hiergames._sampling.plan import Keys, SamplePlan


@dataclass(frozen=True, eq=False)
class Operator:
    """By adjoints. A subclass approximates it, with an error that vanishes with a `width`."""

    session: Session

    route: ClassVar[str] = "Newton steps"
    first_width: ClassVar[float] = 0.0
    # Multiples of the width at which its effect is measured.
    other_widths: ClassVar[tuple[float, ...]] = ()
    sees_jumps: ClassVar[bool] = False

    def program(self, plan: SamplePlan) -> Compiled:
        return plan.program(self.session.problem.field)

    def is_exact(self, plan: SamplePlan) -> bool:
        return self.program(plan).is_exact

    def sparsity(self, plan: SamplePlan) -> Sparsity | None:
        return self.program(plan).sparsity

    @property
    def has_many_outcomes(self) -> bool:
        """Whether there are so many scenarios that their kinks blur into curvature."""
        return not 0 < self.program(SamplePlan.single_draws(1)).outcomes <= FEW_OUTCOMES

    @property
    def is_nonsmooth(self) -> bool:
        """Whether it has kinks, and leaves them as they are."""
        return not self.first_width and self.session.problem.has_kinks

    @property
    def evaluations(self) -> int:
        """How many scenario evaluations one sample of it takes."""
        return 1

    def difference_step(self, width: float, units: Floats) -> float:
        """The longest step over which its slopes should be measured, in units."""
        return WIDE_STEP if self.has_many_outcomes else NARROW_STEP

    def kink_width(self, width: float) -> float:
        """Over how much of a unit the narrowest kink is spread."""
        return width

    def bias_order(self, plan: SamplePlan) -> int:
        """The power of the width with which the error of the answer vanishes."""
        return 1

    def evaluate(
        self, points: Floats, plan: SamplePlan, keys: Keys, width: float | None = None
    ) -> Floats:
        """By point, replicate and entry; NaN where it is undefined."""
        outputs = self.outputs(points, plan, keys, self.first_width if width is None else width)
        return outputs[..., : self.session.problem.size]

    def sampled(self, point: Floats, plan: SamplePlan, width: float | None = None) -> Floats:
        """At one point on fresh draws, by replicate."""
        return np.asarray(self.evaluate(point[None], plan, self.session.keys(plan), width)[0])

    def outputs(self, points: Floats, plan: SamplePlan, keys: Keys, width: float) -> Floats:
        """The operator, followed by what `sparsity` describes."""
        return self.session.means(self.program(plan), points, plan.batch(keys))

    def slope_outputs(self, points: Floats, plan: SamplePlan, keys: Keys, width: float) -> Floats:
        """The outputs from which a Jacobian is measured."""
        return self.outputs(points, plan, keys, width)

    def costs(self, points: Floats, plan: SamplePlan, keys: Keys) -> Floats:
        """`lagrangians` once the means in objectives have followed the decisions."""
        means = self.session.problem.upper.means
        if not means:
            return self.lagrangians(points, plan, keys)
        # Each replicate takes its own means, so that their noise shows between replicates.
        each = keys[: 1 if self.summed_costs(plan) else None, None]
        values = np.hstack(
            [self.lagrangians(self.with_means(points, plan, k), plan, k) for k in each]
        )
        values[..., -len(means) :] *= 0  # Their rows hold, but for rounding.
        return values

    def with_means(self, points: Floats, plan: SamplePlan, keys: Keys) -> Floats:
        """`points`, with the means in objectives taken as `lagrangians` takes its own."""
        return with_means(self.session, points, plan, keys)

    def with_means_moved(
        self, plan: SamplePlan, keys: Keys, point: Floats, value: Floats, trial: Floats
    ) -> Floats:
        """`trial` with its means moved as its decisions move them, and not along their tangents.

        A tangent can make a variance negative. The operator, whose `value` at `point` is given, may
        be a smoothed one, so the means start from where its own rows put them.
        """
        entries = [mean.entry for mean in self.session.problem.upper.means]
        if not entries:
            return trial
        ends, moved = self.with_means(np.array([point, trial]), plan, keys), trial.copy()
        change = (ends[1] - ends[0])[entries]
        if np.isfinite(change).all():
            moved[entries] = point[entries] + value[-len(entries) :] + change
        return moved

    def lagrangians(self, points: Floats, plan: SamplePlan, keys: Keys) -> Floats:
        """The outputs of `Problem.values`, with nothing smoothed."""
        compiled = plan.program(self.session.problem.values)
        return self.session.means(compiled, points, plan.batch(keys))

    @property
    def cost_program(self) -> Compiled:
        """What one of a plan's points draws for `costs`, and at what price."""
        return self.session.problem.values("reduced")

    def summed_costs(self, plan: SamplePlan) -> int:
        """How many points' worth `costs` takes if it sums all scenarios; zero if it samples."""
        return max(self.cost_program.outcomes, 1) * plan.sums(self.cost_program)

    def is_defined(self, point: Floats, plan: SamplePlan) -> bool:
        """Whether the true game is, which has less room than a smoothed one."""
        small = plan.sized(1, SamplePlan.points)
        return bool(np.isfinite(self.costs(point[None], small, np.zeros(1, np.uint64))).all())
