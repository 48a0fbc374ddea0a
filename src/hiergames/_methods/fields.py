"""Three ways to evaluate the leaders' map: by adjoints, with kinks rounded off, and from values."""

from __future__ import annotations

import numpy as np

from hiergames._compiler.problem import Averaging, Compiled
from hiergames._compiler.sparsity import Sparsity
from hiergames._methods.session import Batch, Session
from hiergames._model import operations as ops
from hiergames._model.spec import Floats

# A table with more rows than this is treated like a continuous distribution.
FEW_OUTCOMES = 2048
# Steps of a difference quotient, relative to a decision's size. Under sampling the map is a fine
# staircase, and a step must cross many stairs to measure the slope that they add up to.
WIDE_REACH, NARROW_REACH = 0.02, 1e-7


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
    def sparsity(self) -> Sparsity | None:
        return self.compiled.sparsity

    @property
    def reach(self) -> float:
        return WIDE_REACH if self.is_diffuse else NARROW_REACH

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

    def outputs(self, points: Floats, batch: Batch) -> Floats:
        """The map, followed by what `sparsity` describes."""
        return self.session.means(self.compiled, points, batch)

    def outputs_for_slopes(self, points: Floats, batch: Batch) -> Floats:
        return self.outputs(points, batch)


class SmoothedField(Field):
    """Every kink that leaders can move is rounded off, in followers' solutions too."""

    route = "Newton steps with kinks smoothed"

    def __init__(self, session: Session, *, blur_diffuse_kinks: bool) -> None:
        super().__init__(session)
        self.width = 0.1
        self._powers = np.array([site.power for site in self.problem.sites])
        self._gauges = np.ones(len(self._powers))
        diffuse = _diffuse_sites(session)
        # Sampling already rounds these off. They are left sharp unless that has failed.
        self.blurred = diffuse & (blur_diffuse_kinks and not diffuse.all())

    @property
    def compiled(self) -> Compiled:
        return self.problem.field(self.averaging, smooth=True)

    @property
    def reach(self) -> float:
        return 1e-3 * min(self.width, 1e-2)

    def rescale(self, point: Floats, units: Floats) -> None:
        session = self.session
        offsets = session.generator.uniform(-0.25, 0.25, (4, len(point))) * units
        points = np.clip(point + np.vstack([offsets, -offsets, 0 * units]), *session.bounds)
        batch = session.fresh_batch(1, 32)
        gauges = session.means(self.problem.gauges(), points, batch, self._widths(0.0))[:, 0]
        defined = np.isfinite(gauges)
        self._gauges = np.where(defined, gauges, 0).sum(0) / np.maximum(defined.sum(0), 1)

    def outputs(self, points: Floats, batch: Batch) -> Floats:
        level = np.where(self.blurred, 0.0, self.width)
        return self.session.means(self.compiled, points, batch, self._widths(level))

    def outputs_for_slopes(self, points: Floats, batch: Batch) -> Floats:
        # Short steps would miss the curvature of kinks that move with the draw.
        level = np.where(self.blurred, WIDE_REACH, self.width)
        return self.session.means(self.compiled, points, batch, self._widths(level))

    def _widths(self, level: float | Floats) -> Floats:
        # A barrier may be zero, but a hyperbola's width is divided by.
        least = np.where(self._powers == 1, 1e-150, 0.0)
        widths: Floats = np.maximum(self._gauges * level**self._powers, least)
        return widths


def _diffuse_sites(session: Session) -> np.typing.NDArray[np.bool_]:
    """Which kinks move with an input that has more than a few values."""
    problem = session.problem
    g, gauges = problem.g, [site.gauge for site in problem.sites]
    diffuse = {
        leaf
        for random in problem.model.randoms
        if not all(0 < count <= FEW_OUTCOMES for count in random.law.outcomes)
        for leaf in random.nodes.ravel().tolist()
    }
    for node in g.reachable(gauges, lambda n: g.depends[n] & ops.ON_RANDOM):
        if not diffuse.isdisjoint(g.args[node]):
            diffuse.add(node)
    return np.array([gauge in diffuse for gauge in gauges], dtype=bool)


class DifferenceField(Field):
    """Central differences of expected costs on common draws.

    It needs no derivatives, and it sees the jumps of a price that adjoints miss.
    """

    route = "Newton steps on differences of expected costs"

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.width = 0.05
        self._units = np.ones(self.problem.size)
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
        self._units = units

    def outputs(self, points: Floats, batch: Batch) -> Floats:
        return np.stack([self._at(point, batch) for point in points])

    def _at(self, point: Floats, batch: Batch) -> Floats:
        entries, owners, count = self._entries, self._owners, len(self._entries)
        lower, upper = (bound[entries] for bound in self.session.bounds)
        offsets = self.width * self._units[entries] * np.array([[-1.0], [1.0]])
        ends = np.clip(point[entries] + offsets, lower, upper)
        points = np.tile(point, (2 * count + 1, 1))
        points[np.arange(2 * count), np.tile(entries, 2)] = ends.ravel()
        values = self.session.means(self.compiled, points, batch)
        centre, field = values[-1], values[-1, :, -self.problem.size :].copy()
        costs = values[np.arange(2 * count), :, np.tile(owners, 2)].reshape(2, count, len(centre))
        # Where one side is undefined the difference is one-sided.
        undefined = ~np.isfinite(costs).all(axis=2)
        costs = np.where(undefined[..., None], centre[:, owners].T, costs)
        span = np.diff(np.where(undefined, point[entries], ends), axis=0)[0]
        field[:, entries] += ((costs[1] - costs[0]) / np.where(span > 0, span, 1.0)[:, None]).T
        if not np.isfinite(centre).all() or (undefined.all(axis=0) & (lower < upper)).any():
            field[:] = np.nan
        return field
