"""Slopes from values alone, and the pseudo-gradient that is made of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from hiergames._compiler.problem import Compiled
from hiergames._kernels.newton import FEW_OUTCOMES
from hiergames._model.spec import Floats
from hiergames._operators.operator import Operator
from hiergames._operators.scales import sizes_of
from hiergames._sampling.plan import Keys, SamplePlan

Indices = NDArray[np.intp]


def finite_difference(
    evaluate: Callable[[Floats], Floats],
    centres: Floats,
    steps: Floats,
    bounds: tuple[Floats, Floats],
    entries: Indices,
) -> tuple[Floats, Floats]:
    """The values at each row of `centres`, and central slopes by row and by each of `entries`.

    `evaluate` takes points as rows. A slope is one-sided where a bound or an undefined value is in
    the way, NaN if both sides are undefined, and zero if the bounds meet.
    """
    count, line = len(entries), np.arange(len(entries))
    points = np.repeat(centres[:, None], 2 * count + 1, axis=1)
    ends = [np.clip(centres + sign * steps, *bounds)[:, entries] for sign in (-1, 1)]
    points[:, line, entries], points[:, count + line, entries] = ends
    values = evaluate(points.reshape(-1, centres.shape[1]))
    values = values.reshape(*points.shape[:2], *values.shape[1:])
    middle, sides = values[:, -1], values[:, :-1].reshape(len(centres), 2, count, *values.shape[2:])
    trailing = tuple(range(3, sides.ndim))
    is_defined = np.asarray(np.isfinite(sides).all(axis=trailing))
    places = np.where(is_defined, np.stack(ends, axis=1), centres[:, None, entries])
    spans = np.diff(places, axis=1)
    spans = np.where(spans > 0, spans, np.where(is_defined.all(axis=1, keepdims=True), 1, np.nan))
    sides = np.where(np.expand_dims(is_defined, trailing), sides, middle[:, None, None])
    return middle, (np.diff(sides, axis=1) / np.expand_dims(spans, trailing))[:, 0]


@dataclass(frozen=True, eq=False)
class Differences(Operator):
    """Central differences of expected costs on common draws, over `width` of each decision.

    It needs no derivatives, and it sees the jumps of a price that adjoints miss.
    """

    natural: Floats  # The game's own scales, for decisions that are near zero.

    route: ClassVar[str] = "Newton steps on differences of expected costs"
    # Narrower differences are noisier, since fewer draws cross a jump within them.
    first_width: ClassVar[float] = 0.05
    other_widths: ClassVar[tuple[float, ...]] = (2,)
    sees_jumps: ClassVar[bool] = True

    def program(self, plan: SamplePlan) -> Compiled:
        return plan.program(self.session.problem.values)

    @property
    def evaluations(self) -> int:
        return 1 + 2 * len(self._moving[0])

    def difference_step(self, width: float, units: Floats) -> float:
        return max(width, self.first_width) if self.has_many_outcomes else width / 4

    def bias_order(self, plan: SamplePlan) -> int:
        """Unless a density blurs a jump, the differences change sign a whole width from it."""
        laws = [random.law for random in self.session.problem.model.randoms]
        has_atoms = any(law.atomic and min(law.outcomes) <= FEW_OUTCOMES for law in laws)
        return 1 if has_atoms or self.is_exact(plan) else 2

    def outputs(self, points: Floats, plan: SamplePlan, keys: Keys, width: float) -> Floats:
        problem, (entries, owners) = self.session.problem, self._moving
        found, sizes = [], sizes_of(problem, self.natural)
        for point in points:
            steps = width * sizes.own_sizes(point)
            (centre,), (slopes,) = finite_difference(
                lambda rows: self.lagrangians(rows, plan, keys),
                point[None],
                steps,
                self.session.bounds,
                entries,
            )
            values = centre[:, -problem.size :].copy()
            values[:, entries] += slopes[np.arange(len(entries)), :, owners].T
            is_defined = np.isfinite(centre).all() and np.isfinite(values).all()
            found.append(values if is_defined else np.full_like(values, np.nan))
        return np.stack(found)

    @cached_property
    def _moving(self) -> Indices:
        """The entries that have a cost, and their owners."""
        problem = self.session.problem
        pairs = [
            (entry, k)
            for k, leader in enumerate(problem.upper.leaders)
            for entry in leader.entries
            if leader.lagrangian != problem.g.zero
        ]
        return np.array(pairs, dtype=np.intp).reshape(-1, 2).T
