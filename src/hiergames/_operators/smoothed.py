"""The pseudo-gradient with its kinks rounded off, and with a barrier at the followers' edge."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from hiergames._compiler.problem import Compiled
from hiergames._graph import operations as ops
from hiergames._kernels.newton import WIDE_STEP
from hiergames._model.spec import Floats
from hiergames._operators.operator import Operator
from hiergames._runtime.session import Session
from hiergames._sampling.plan import Keys, SamplePlan

# Relative to a decision or to a kink's own scale: what counts as the neighbourhood of a point.
NEARBY = 0.25
# The least ratio of a linear program's barrier to the width. With less, steps would miss its kinks.
LINEAR_BARRIER = 3e-3


@dataclass(frozen=True, eq=False)
class Smoothed(Operator):
    """Every kink that leaders can move is rounded off, in followers' solutions too.

    The rounding is Chen, Harker, Kanzow and Smale's hyperbola, which is what a logarithmic barrier
    does to a bound. A kink that moves with a continuous draw may be *spared*: the mean is smooth
    across it anyway, and too few draws would land on a narrow rounding to measure its slope.
    """

    kink_scales: Floats  # By site, what a width of one means.
    is_spared: NDArray[np.bool_]
    is_needless: bool  # Whether every kink could have been spared, and so none is.

    route: ClassVar[str] = "Newton steps with kinks smoothed"
    # Wide enough for steps to see a kink coming from anywhere nearby.
    first_width: ClassVar[float] = 0.1
    # Between two kinks their roundings can balance at any width, so a much narrower one is tried.
    other_widths: ClassVar[tuple[float, ...]] = (2, 1 / 8)

    @classmethod
    def near(cls, session: Session, point: Floats, units: Floats, *, spare: bool) -> Smoothed:
        """With each kink's scale taken from the neighbourhood of `point`."""
        problem, count = session.problem, len(session.problem.sites)
        blank = Smoothed(session, np.ones(count), np.zeros(count, dtype=bool), False)
        gaps = partial(session.means, problem.gauges(), widths=blank._widths(0.0))
        plan = SamplePlan()
        offsets = session.generator.uniform(-NEARBY, NEARBY, (plan.replicates // 2, len(point)))
        points = np.clip(point + np.vstack([offsets, -offsets, 0 * point]) * units, *session.bounds)
        seen = gaps(points, session.fresh_batch(1, plan.points))[:, 0]
        seen, scales = seen[np.isfinite(seen).all(axis=1)], blank.kink_scales
        if len(seen):
            # On the edge of the followers' feasibility a multiplier can be of any size.
            usual = np.median(seen, axis=0)
            scales = np.minimum(seen, np.where(usual > 0, len(seen) * usual, np.inf)).mean(axis=0)
        is_spared = blank._is_random & (spare and blank.has_many_outcomes)
        if is_spared.any():
            beside = point + (points[:1] - point) / plan.draws
            drawn = np.sort(gaps(beside, session.fresh_batch(plan.draws, 1))[0], axis=0)
            # Draws that tie near a kink are an atom, on which an equilibrium can rest.
            is_near = (drawn[2:] > 1e-100) & (drawn[2:] < NEARBY * scales)
            is_atom = ((drawn[2:] == drawn[:-2]) & is_near).any(axis=0)
            is_spared = (is_spared & ~is_atom)[blank._serves]
        return Smoothed(session, scales, is_spared & ~is_spared.all(), bool(is_spared.all()))

    def program(self, plan: SamplePlan) -> Compiled:
        return plan.program(partial(self.session.problem.field, smooth=True))

    def difference_step(self, width: float, units: Floats) -> float:
        return WIDE_STEP**2 * min(self.kink_width(width), WIDE_STEP)

    def kink_width(self, width: float) -> float:
        floor = LINEAR_BARRIER / self.first_width
        return width * (max(width, floor) if self._floors.any() else 1.0)

    def outputs(self, points: Floats, plan: SamplePlan, keys: Keys, width: float) -> Floats:
        return self._at(points, plan, keys, width, 0.0)

    def slope_outputs(self, points: Floats, plan: SamplePlan, keys: Keys, width: float) -> Floats:
        return self._at(points, plan, keys, width, WIDE_STEP)

    def _at(
        self, points: Floats, plan: SamplePlan, keys: Keys, width: float, spared: float
    ) -> Floats:
        if (self._is_random & ~self.is_spared).any():
            # A spared kink may feed a narrow one, so values and slopes must agree on its width.
            # The bias of that width is of second order.
            spared = max(width, NEARBY * np.sqrt(width))
        widths = self._widths(np.where(self.is_spared, spared, width))
        return self.session.means(self.program(plan), points, plan.batch(keys), widths)

    def _widths(self, level: float | Floats) -> Floats:
        # A barrier may be zero, but a hyperbola's width is divided by.
        least = np.where(self._powers == 1, 1e-150, 0.0)
        relative = np.maximum(level**self._powers, self._floors * level)
        widths: Floats = np.maximum(self.kink_scales * relative, least)
        return widths

    @cached_property
    def _powers(self) -> Floats:
        return np.array([site.power for site in self.session.problem.sites])

    @cached_property
    def _floors(self) -> Floats:
        return np.asarray(
            LINEAR_BARRIER * np.array([site.is_linear for site in self.session.problem.sites])
        )

    @cached_property
    def _serves(self) -> NDArray[np.intp]:
        sites = self.session.problem.sites
        return np.array([site.serves or k for k, site in enumerate(sites)], dtype=np.intp)

    @cached_property
    def _is_random(self) -> NDArray[np.bool_]:
        sites, depends = self.session.problem.sites, self.session.problem.g.depends
        return np.array([depends[sites[k].gauge] & ops.ON_RANDOM > 0 for k in self._serves])


@dataclass(frozen=True, eq=False)
class Barrier(Smoothed):
    """A barrier also keeps the leaders to where the followers have a solution in every scenario."""

    cost_scale: float

    route: ClassVar[str] = "Newton steps along the edge of the followers' feasibility"
    first_width: ClassVar[float] = WIDE_STEP

    def sparsity(self, plan: SamplePlan) -> None:
        return None

    def forces(self, points: Floats, plan: SamplePlan, keys: Keys) -> Floats:
        """The barrier's gradient. It is taken with the followers well inside their true set."""
        is_room = self._serves != np.arange(len(self._serves))
        # Followers at rest give a barrier no unit, and here any will do.
        widths = np.where(self.kink_scales > 0, self._widths(NEARBY * ~is_room), ~is_room)
        compiled = plan.program(self.session.problem.edge_forces)
        return self.session.means(compiled, points, plan.batch(keys), widths)

    def outputs(self, points: Floats, plan: SamplePlan, keys: Keys, width: float) -> Floats:
        smoothed = super().outputs(points, plan, keys, width)[..., : self.session.problem.size]
        return smoothed + width * self.cost_scale * self.forces(points, plan, keys)

    def slope_outputs(self, points: Floats, plan: SamplePlan, keys: Keys, width: float) -> Floats:
        return self.outputs(points, plan, keys, width)

    def interior(
        self, point: Floats, origin: Floats, units: Floats, plan: SamplePlan
    ) -> Floats | None:
        """A place near `point` that is well clear of the edge, if one is found."""
        session = self.session
        reaches = np.geomspace(WIDE_STEP, 2 * NEARBY, SamplePlan().draws // 2)[:, None]
        moves = reaches * units * session.generator.uniform(-1, 1, (len(reaches), len(point)))
        moves[:, session.problem.upper.decisions :] = 0
        back = reaches[:: SamplePlan.replicates] * (origin - point)
        points = np.clip(point + np.vstack([moves, back]), *session.bounds)
        forces = self.forces(points, plan, session.keys(plan))[:, 0]
        # Least where the distance moved is about the root of the barrier's weight.
        distances = np.abs((points - point) / units).max(axis=1)
        strain = self.first_width / 2 * np.abs(forces * units).max(axis=1) + distances
        return points[np.nanargmin(strain)] if np.isfinite(strain).any() else None
