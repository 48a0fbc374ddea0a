"""Chooses the direction in the random inputs along which jumps are integrated.

A jump that is parallel to it is never crossed, and its term would be lost. So a direction is taken
only if it crosses every jump that is found near the point and that any continuous input moves.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hiergames._compiler.line_programs import LineProgram, line_program, random_serials
from hiergames._compiler.problem import Problem
from hiergames._model.distributions.densities import Density, density_of
from hiergames._model.distributions.laws import GaussianLaw, IndependentLaw
from hiergames._model.distributions.marginals import Atoms, Curve, Formula
from hiergames._model.spec import Floats
from hiergames._operators.jumps import Jumps, JumpSearch
from hiergames._runtime.session import Session

NORMAL = Formula("norm")
MAX_REMOTE_SHARE = 1e-7  # A heavier tail is left to sampling, which can tell an infinite mean.
TRIED_INPUTS = 4  # Each costs a compilation.
EFFECT_DRAWS = 8
# In spreads: well past the error in a jump's place, and well short of the next jump.
NUDGE = 1e-6
# A direction is taken for parallel if it moves a jump this much less than all inputs together do.
GRAZING = 100.0


class Source(NamedTuple):
    """One independent variable: RANDOM leaves `serials` move with it at `rates`.

    Its own value is `reading @ (leaves - origin)`.
    """

    serials: tuple[int, ...]
    rates: Floats
    reading: Floats
    origin: Floats
    marginal: Formula | Curve


class Direction(NamedTuple):
    source: Source
    density: Density
    costs: LineProgram
    field: LineProgram


def continuous_sources(problem: Problem) -> list[Source]:
    """Those that the leaders' costs depend on."""

    def find() -> list[Source]:
        used, first, sources = set(random_serials(problem)), 0, []
        for random in problem.model.randoms:
            law = random.law
            if isinstance(law, IndependentLaw):
                sources += [
                    Source((first + k,), law.scale[[k]], 1 / law.scale[[k]], law.loc[[k]], marginal)
                    for k, marginal in enumerate(law.marginals)
                    if not isinstance(marginal, Atoms) and law.low[k] < law.high[k]
                ]
            elif isinstance(law, GaussianLaw):
                size, readings = len(law.factor), np.linalg.pinv(law.factor)
                for start in range(first, first + len(law.mean), size):
                    serials = tuple(range(start, start + size))
                    sources += [
                        Source(serials, rates, reading, law.mean[:size], NORMAL)
                        for rates, reading in zip(law.factor.T, readings, strict=True)
                    ]
            first += len(law.mean)
        return [source for source in sources if not used.isdisjoint(source.serials)]

    return problem.kept("continuous sources", find)


def direction_along(problem: Problem, source: Source) -> Direction | None:
    """None unless the costs are piecewise polynomial along it, with moments that converge."""
    moving = [problem.randoms[serial] for serial in source.serials]
    field = line_program(problem, moving, slopes=True)
    costs = field and line_program(problem, moving, slopes=False)
    if field is None or costs is None:
        return None
    density = density_of(source.marginal, field.terms)
    if density.remote_share > MAX_REMOTE_SHARE:
        return None
    return Direction(source, density, costs, field)


class DirectionSearch:
    """Judges directions by the jumps near one point. It raises if the game is undefined there."""

    def __init__(self, session: Session, search: JumpSearch, point: Floats, units: Floats) -> None:
        self.session, self._search, self._point = session, search, point
        self._sources = continuous_sources(session.problem)
        self._offside = self._jumps = None
        if len(self._sources) > 1:
            self._jumps, self._offside = self._random_jumps(search.survey(point, units))

    def best(self) -> Direction | None:
        problem = self.session.problem
        directions = (direction_along(problem, s) for s in self._candidates() if self.crosses(s))
        return next(filter(None, directions), None)

    def crosses(self, source: Source) -> bool:
        """Whether a step along it, from just beside each jump, gets to the other side."""
        if self._jumps is None or self._offside is None or not len(self._offside):
            return True
        step = GRAZING * NUDGE * self._step(source)
        return bool(self._is_between(self._jumps, self._offside, step).all())

    def _random_jumps(self, jumps: Jumps) -> tuple[Jumps, Floats]:
        """Those that continuous inputs move, and a row a random nudge away from each.

        Any other is a step in the expected cost itself, and has no term in its slope.
        """
        if not len(jumps.rows):
            return jumps, jumps.rows
        steps = np.array([self._step(source) for source in self._sources])
        nudges = NUDGE * self.session.generator.normal(size=(len(jumps.rows), len(steps))) @ steps
        moved = self._is_between(jumps, jumps.rows, nudges)
        kept = Jumps(jumps.rows[moved], jumps.levels[moved], jumps.heights[moved], jumps.size)
        return kept, (jumps.rows + nudges)[moved]

    def _is_between(self, jumps: Jumps, rows: Floats, step: Floats) -> NDArray[np.bool_]:
        ahead, behind = (jumps.sides(self._search.prices(rows + s * step)) for s in (1, -1))
        return np.asarray(ahead != behind)

    def _step(self, source: Source) -> Floats:
        """The change of a row when the source rises by its interquartile range."""
        problem = self.session.problem
        step = np.zeros(problem.size + len(problem.randoms))
        spread = density_of(source.marginal, 1).spread
        step[problem.size + np.array(source.serials)] = spread * source.rates
        return step

    def _candidates(self) -> Iterator[Source]:
        """First what moves prices most, which leaves the least variance to sampling."""
        if len(self._sources) < 2:
            yield from self._sources
            return
        effects = self._effects()
        order = np.argsort(-np.abs(effects), kind="stable")[:TRIED_INPUTS]
        ranked = [(abs(effects[k]), self._sources[k]) for k in order]
        normal = [k for k, source in enumerate(self._sources) if _is_normal(source)]
        if len(normal) > 1:
            sources = [self._sources[k] for k in normal]
            if size := float(np.linalg.norm(effects[normal])):
                ranked.append((size, _blend(sources, effects[normal] / size)))
            # An input may matter only in a regime that these few draws have missed.
            signs = np.where(effects[normal] < 0, -1.0, 1.0)
            ranked.append((0.0, _blend(sources, signs / np.sqrt(len(signs)))))
        yield from (source for _, source in sorted(ranked, key=lambda pair: -pair[0]))

    def _effects(self) -> Floats:
        """How far each source moves the prices, with the sign of its effect on their sum."""
        size, search = self.session.problem.size, self._search
        drawn = search.scenarios(int(self.session.fresh_batch(1, 1).keys[0]), EFFECT_DRAWS)
        usual = np.hstack([np.tile(self._point, (len(drawn), 1)), drawn])
        rows = np.tile(usual, (len(self._sources), 2, 1, 1))
        for ends, source in zip(rows, self._sources, strict=True):
            columns = size + np.array(source.serials)
            now = (usual[:, columns] - source.origin) @ source.reading
            far = density_of(source.marginal, 1).quantile(np.array([[0.02], [0.98]]))
            ends[..., columns] += (far - now)[..., None] * source.rates
        prices = search.prices(rows.reshape(-1, rows.shape[-1])).reshape(*rows.shape[:3], -1)
        prices /= np.maximum(np.abs(prices).mean(axis=(0, 1, 2)), 1e-300)
        changes = prices[:, 1] - prices[:, 0]
        effects: Floats = np.abs(changes).mean(axis=(1, 2))
        return np.where(changes.sum(axis=(1, 2)) < 0, -effects, effects)


def _is_normal(source: Source) -> bool:
    return isinstance(source.marginal, Formula) and source.marginal.family == NORMAL.family


def _blend(sources: list[Source], weights: Floats) -> Source:
    """A unit combination of standard normals is one too, and independent of what is left."""
    serials = sorted({serial for source in sources for serial in source.serials})
    rates, reading, origin = np.zeros((3, len(serials)))
    for source, weight in zip(sources, weights, strict=True):
        places = np.searchsorted(serials, source.serials)
        rates[places] += weight * source.rates
        reading[places] += weight * source.reading
        origin[places] = source.origin
    return Source(tuple(serials), rates, reading, origin, NORMAL)
