"""Ways to evaluate the leaders' map: by adjoints, with kinks rounded off, and from values."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from hiergames._compiler.backend.sparsity import Sparsity
from hiergames._compiler.problem import Averaging, Compiled
from hiergames._graph import operations as ops
from hiergames._model.spec import Floats
from hiergames._runtime.session import Session
from hiergames._sampling.plan import Batch

# A table with more rows than this is treated like a continuous distribution.
FEW_OUTCOMES = 2048
# Steps of a difference quotient, relative to a decision's size. Under sampling the map is a fine
# staircase, and a step must cross many stairs to measure the slope that they add up to.
WIDE_REACH, NARROW_REACH = 0.02, 1e-7
# The least ratio of a linear program's barrier to the width. With less, steps would miss its kinks.
LINEAR_BREADTH = 3e-3


class Field:
    """The map by adjoints. A subclass approximates it, with an error that vanishes with `width`."""

    route = "Newton steps"
    width = 0.0

    def __init__(self, session: Session) -> None:
        self.session, self.problem = session, session.problem
        self.averaging: Averaging = "reduced"
        self.enumerate_within(FEW_OUTCOMES)

    @property
    def compiled(self) -> Compiled:
        return self.problem.field(self.averaging)

    @property
    def is_exact(self) -> bool:
        return self.compiled.is_exact

    @property
    def is_diffuse(self) -> bool:
        """Whether there are so many scenarios that their kinks blur into curvature."""
        return not 0 < self.compiled.outcomes <= FEW_OUTCOMES

    @property
    def is_sharp(self) -> bool:
        """Whether it has kinks, and leaves them as they are."""
        return type(self) is Field and self.problem.has_kinks

    @property
    def has_atoms(self) -> bool:
        """Whether it samples an input with few likely values, whose kinks do not blur."""
        laws = [random.law for random in self.problem.model.randoms]
        return not self.is_exact and any(
            law.atomic and min(law.outcomes) <= FEW_OUTCOMES for law in laws
        )

    @property
    def sparsity(self) -> Sparsity | None:
        return self.compiled.sparsity

    @property
    def reach(self) -> float:
        return WIDE_REACH if self.is_diffuse else NARROW_REACH

    @property
    def breadth(self) -> float:
        """Over how much of a unit the narrowest smoothed kink is spread."""
        return self.width

    @property
    def evaluations(self) -> int:
        """How many scenario evaluations one sample of the map takes."""
        return 1

    def enumerate_within(self, samples: int) -> None:
        """From now on, sum over all scenarios if there are no more than this."""
        if not self.is_exact and 0 < self.compiled.outcomes <= samples:
            self.averaging = "exact"

    def rescale(self, point: Floats, units: Floats) -> None:
        """Take from the neighbourhood of `point` what a width of one means."""

    def __call__(self, points: Floats, batch: Batch) -> Floats:
        """The map, by point and replicate; NaN where it is undefined."""
        return self.outputs(points, batch)[..., : self.problem.size]

    @contextmanager
    def averaged(self, averaging: Averaging) -> Iterator[None]:
        usual, self.averaging = self.averaging, averaging
        try:
            yield
        finally:
            self.averaging = usual

    def spread(self, point: Floats) -> Floats:
        """The standard deviation of the map under a single draw."""
        with self.averaged("reduced"):
            return np.asarray(self(point[None], self.session.fresh_batch(32, 1))[0].std(axis=0))

    def widened(self, point: Floats, batch: Batch, factor: float) -> Floats:
        """The map at `factor` times the width."""
        usual, self.width = self.width, factor * self.width
        try:
            return np.asarray(self(point[None], batch)[0])
        finally:
            self.width = usual

    def outputs(self, points: Floats, batch: Batch) -> Floats:
        """The map, followed by what `sparsity` describes."""
        return self.session.means(self.compiled, points, batch)

    def outputs_for_slopes(self, points: Floats, batch: Batch) -> Floats:
        return self.outputs(points, batch)


class SmoothedField(Field):
    """Every kink that leaders can move is rounded off, in followers' solutions too.

    A *diffuse* kink moves with a continuous draw, so that the mean is smooth across it anyway. With
    `spare_diffuse` these are kept wider than the rest, or too few draws would land on them to
    measure a slope. The bias of that is of second order.
    """

    route = "Newton steps with kinks smoothed"

    def __init__(self, session: Session, *, spare_diffuse: bool, width: float = 0.1) -> None:
        super().__init__(session)
        sites, depends = self.problem.sites, self.problem.g.depends
        self.width = width
        self._powers = np.array([site.power for site in sites])
        self._floors = LINEAR_BREADTH * np.array([site.is_linear for site in sites])
        self._gauges = np.ones(len(sites))
        self._serves = np.array([site.serves or k for k, site in enumerate(sites)], dtype=np.intp)
        self._is_random = np.array(
            [depends[sites[k].gauge] & ops.ON_RANDOM > 0 for k in self._serves]
        )
        self.diffuse = self._is_random & spare_diffuse & self.is_diffuse

    @property
    def compiled(self) -> Compiled:
        return self.problem.field(self.averaging, smooth=True)

    @property
    def reach(self) -> float:
        return 1e-3 * min(self.breadth, 1e-2)

    @property
    def breadth(self) -> float:
        return self.width * (max(self.width, 10 * LINEAR_BREADTH) if self._floors.any() else 1.0)

    def rescale(self, point: Floats, units: Floats) -> None:
        session, program, sharp = self.session, self.problem.gauges(), self._widths(0.0)
        offsets = session.generator.uniform(-0.25, 0.25, (4, len(point))) * units
        points = np.clip(point + np.vstack([offsets, -offsets, 0 * units]), *session.bounds)
        gauges = session.means(program, points, session.fresh_batch(1, 32), sharp)[:, 0]
        gauges = gauges[np.isfinite(gauges).all(axis=1)]
        if len(gauges):
            # On the edge of the followers' feasibility a multiplier can be of any size.
            typical = np.median(gauges, axis=0)
            self._gauges = np.minimum(gauges, np.where(typical > 0, 10 * typical, np.inf)).mean(0)
        if self.diffuse.any():
            nearby = np.clip(point + 1e-3 * offsets[:1], *session.bounds)
            gaps = np.sort(session.means(program, nearby, session.fresh_batch(256, 1), sharp)[0], 0)
            # Draws that tie near a kink are an atom, on which an equilibrium can rest.
            is_near = (gaps[2:] > 1e-100) & (gaps[2:] < 0.3 * self._gauges)
            self.diffuse &= ~((gaps[2:] == gaps[:-2]) & is_near).any(axis=0)
            self.diffuse = self.diffuse[self._serves]
        if self.diffuse.all():
            self.diffuse[:] = False

    def widened(self, point: Floats, batch: Batch, factor: float) -> Floats:
        return self.outputs(point[None], batch, factor)[0, :, : self.problem.size]

    def outputs(self, points: Floats, batch: Batch, widen: float = 1.0) -> Floats:
        level = np.where(self.diffuse, self._diffuse_level(0.0), self.width)
        return self.session.means(self.compiled, points, batch, self._widths(widen * level))

    def outputs_for_slopes(self, points: Floats, batch: Batch) -> Floats:
        level = np.where(self.diffuse, self._diffuse_level(WIDE_REACH), self.width)
        return self.session.means(self.compiled, points, batch, self._widths(level))

    def _diffuse_level(self, if_separate: float) -> float:
        """Where a diffuse kink may feed a narrow one, the map and its slopes must agree on it."""
        if (self._is_random & ~self.diffuse).any():
            return max(self.width, 0.2 * self.width**0.5)
        return if_separate

    def _widths(self, level: float | Floats) -> Floats:
        # A barrier may be zero, but a hyperbola's width is divided by.
        least = np.where(self._powers == 1, 1e-150, 0.0)
        relative = np.maximum(level**self._powers, self._floors * level)
        widths: Floats = np.maximum(self._gauges * relative, least)
        return widths


class DifferenceField(Field):
    """Central differences of expected costs on common draws.

    It needs no derivatives, and it sees the jumps of a price that adjoints miss.
    """

    route = "Newton steps on differences of expected costs"

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.width = 0.05
        self.units = np.ones(self.problem.size)
        moving = [
            (entry, k)
            for k, leader in enumerate(self.problem.upper.leaders)
            for entry in leader.entries
            if leader.lagrangian != self.problem.g.zero
        ]
        self._entries, self._owners = np.array(moving, dtype=np.intp).reshape(-1, 2).T

    @property
    def compiled(self) -> Compiled:
        return self.problem.values(self.averaging)

    @property
    def reach(self) -> float:
        return max(self.width, 0.05) if self.is_diffuse else 0.2 * self.width

    @property
    def evaluations(self) -> int:
        return 1 + 2 * len(self._entries)

    def rescale(self, point: Floats, units: Floats) -> None:
        self.units = units

    def outputs(self, points: Floats, batch: Batch) -> Floats:
        return np.stack([self._at(point, batch) for point in points])

    def _at(self, point: Floats, batch: Batch) -> Floats:
        entries, owners, count = self._entries, self._owners, len(self._entries)
        lower, upper = (bound[entries] for bound in self.session.bounds)
        offsets = self.width * self.units[entries] * np.array([[-1.0], [1.0]])
        ends = np.clip(point[entries] + offsets, lower, upper)
        points = np.tile(point, (2 * count + 1, 1))
        points[np.arange(2 * count), np.tile(entries, 2)] = ends.ravel()
        values = self.session.means(self.compiled, points, batch)
        centre, field = values[-1], values[-1, :, -self.problem.size :].copy()
        costs = values[np.arange(2 * count), :, np.tile(owners, 2)].reshape(2, count, len(centre))
        # Where one side is undefined the difference is one-sided.
        undefined = ~np.asarray(np.isfinite(costs).all(axis=2))
        costs = np.where(undefined[..., None], centre[:, owners].T, costs)
        span = np.diff(np.where(undefined, point[entries], ends), axis=0)[0]
        field[:, entries] += ((costs[1] - costs[0]) / np.where(span > 0, span, 1.0)[:, None]).T
        if not np.isfinite(centre).all() or (undefined.all(axis=0) & (lower < upper)).any():
            field[:] = np.nan
        return field


def is_defined(field: Field, point: Floats) -> bool:
    """Whether the true game is, which has less room than a smoothed one."""
    program, batch = field.problem.values(field.averaging), Batch(np.zeros(1, np.uint64), 32)
    return bool(np.isfinite(field.session.means(program, point[None], batch)).all())


class EdgeField(SmoothedField):
    """A barrier also keeps the leaders to where the followers have a solution in every scenario."""

    route = "Newton steps along the edge of the followers' feasibility"

    def __init__(self, session: Session, averaging: Averaging, cost_scale: float) -> None:
        super().__init__(session, spare_diffuse=False, width=0.02)
        self.averaging, self._cost_scale = averaging, cost_scale

    @property
    def sparsity(self) -> None:
        return None

    def forces(self, points: Floats, batch: Batch) -> Floats:
        """The barrier's gradient. It is taken with the followers well inside their true set."""
        is_room = self._serves != np.arange(len(self._serves))
        program = self.problem.edge_forces(self.averaging)
        widths = self._widths(0.3 * ~is_room)
        # Followers at rest give a barrier no unit, and here any will do.
        return self.session.means(
            program, points, batch, np.where(self._gauges > 0, widths, ~is_room)
        )

    def outputs(self, points: Floats, batch: Batch, widen: float = 1.0) -> Floats:
        weight = widen * self.width * self._cost_scale
        field = super().outputs(points, batch, widen)[..., : self.problem.size]
        return field + weight * self.forces(points, batch)

    def outputs_for_slopes(self, points: Floats, batch: Batch) -> Floats:
        return self.outputs(points, batch)

    def interior(self, point: Floats, origin: Floats, units: Floats) -> Floats | None:
        """A place near `point` that is well clear of the edge, if one is found."""
        session = self.session
        reaches = np.repeat([0.03, 0.1, 0.3], 32)[:, None]
        moves = reaches * units * session.generator.uniform(-1, 1, (len(reaches), len(point)))
        moves[:, self.problem.upper.decisions :] = 0
        back = np.array([[0.01], [0.1], [0.5]]) * (origin - point)
        points = np.clip(point + np.vstack([moves, back]), *session.bounds)
        forces = self.forces(points, session.fresh_batch(1, 1))[:, 0]
        strain = np.abs(forces * units).max(axis=1) + 100 * np.abs((points - point) / units).max(1)
        return points[np.nanargmin(strain)] if np.isfinite(strain).any() else None
