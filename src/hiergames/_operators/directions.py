"""Chooses the direction in the random inputs along which jumps are integrated.

A jump that is parallel to it is never crossed, and its term would be lost. So a direction is taken
only if it crosses every jump that is found near the point and that any continuous input moves.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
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
        self.session, self._search, self._point, self._units = session, search, point, units
        self._sources = continuous_sources(session.problem)
        # With a single source, a jump that it does not move is not random at all.
        self._jumps = self._survey[0] if len(self._sources) > 1 else None

    @property
    def has_steps(self) -> bool:
        """Whether some jump here is moved by no continuous input, and so survives integration."""
        return self._survey[1]

    def best(self) -> Direction | None:
        problem = self.session.problem
        directions = (direction_along(problem, s) for s in self._candidates() if self.crosses(s))
        return next(filter(None, directions), None)

    def crosses(self, source: Source) -> bool:
        """Whether a step along it, from just beside each jump, gets to the other side."""
        step = GRAZING * NUDGE * self._step(source)
        return self._jumps is None or bool(self._straddles(self._jumps, step).all())

    @cached_property
    def _survey(self) -> tuple[Jumps | None, bool]:
        """The jumps that continuous inputs move, each with its row a random nudge away from it.

        Any other is a step in the expected cost itself, and has no term in its slope.
        """
        jumps = self._search.survey(self._point, self._units)
        steps = np.array([self._step(source) for source in self._sources])
        nudges = NUDGE * self.session.generator.normal(size=(len(jumps.rows), len(steps))) @ steps
        moved = self._straddles(jumps, nudges)
        rows = (jumps.rows + nudges)[moved]
        found = Jumps(rows, jumps.levels[moved], jumps.heights[moved], jumps.size)
        return found if len(rows) else None, not moved.all()

    def _straddles(self, jumps: Jumps, step: Floats) -> NDArray[np.bool_]:
        ahead, behind = (jumps.sides(self._search.prices(jumps.rows + s * step)) for s in (1, -1))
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
        sources = self._sources
        effects = self._effects() if len(sources) > 1 else np.ones(len(sources))
        groups = [[k] for k in np.argsort(-effects, kind="stable")[:TRIED_INPUTS].tolist()]
        normal = [k for k, source in enumerate(sources) if _is_normal(source)]
        groups = [normal] * (len(normal) > 1) + groups
        for group in sorted(groups, key=lambda group: -np.linalg.norm(effects[group])):
            members = [sources[k] for k in group]
            yield from self._blends(members) if len(members) > 1 else members

    def _effects(self) -> Floats:
        """How far each source moves the prices, each relative to its size."""
        size, search = self.session.problem.size, self._search
        drawn = search.scenarios(int(self.session.fresh_batch(1, 1).keys[0]), EFFECT_DRAWS)
        usual = np.hstack([np.tile(self._point, (len(drawn), 1)), drawn])
        rows = np.tile(usual, (len(self._sources), 2, 1, 1))
        for ends, source in zip(rows, self._sources, strict=True):
            columns = size + np.array(source.serials)
            now = ((usual[:, columns] - source.origin) * source.reading).sum(axis=1)
            far = density_of(source.marginal, 1).quantile(np.array([[0.02], [0.98]]))
            ends[..., columns] += (far - now)[..., None] * source.rates
        prices = search.prices(rows.reshape(-1, rows.shape[-1])).reshape(*rows.shape[:3], -1)
        prices /= np.maximum(np.abs(prices).mean(axis=(0, 1, 2)), 1e-300)
        return np.asarray(np.abs(prices[:, 1] - prices[:, 0]).mean(axis=(1, 2)))

    def _blends(self, sources: list[Source]) -> Iterator[Source]:
        """The sum of the jumps' distinct normals, turned to agree, if they have any."""
        normals, total = self._normals(sources), np.zeros(len(sources))
        if normals is None:
            return
        is_repeat = np.tril(np.abs(normals @ normals.T) > 1 - 1 / GRAZING, -1).any(axis=1)
        for normal in normals[~is_repeat]:
            total += normal if normal @ total >= 0 else -normal
        if total.any():
            yield _blend(sources, total / np.linalg.norm(total))

    def _normals(self, sources: list[Source]) -> Floats | None:
        """A unit row for each jump. Beside it, the ratio test tells how fast a source nears it."""
        problem, each = self.session.problem, _blend(sources, np.eye(len(sources)))
        moving = [problem.randoms[serial] for serial in each.serials]
        program = line_program(problem, moving, slopes=False)
        if program is None or self._jumps is None:
            return None
        rows = self._jumps.rows
        scenarios = rows[:, problem.size + np.array(program.serials)]
        probes = np.column_stack([np.zeros(len(rows)), rows[:, : problem.size], scenarios])
        nearness = np.empty((len(rows), len(sources)))
        for k, rates in enumerate(each.rates):
            outputs = self.session.draws(
                program.compiled, np.append(rates, 1.0), 0, len(rows), varying=probes
            )
            below, above = outputs[:, :2].T
            nearness[:, k] = np.where(below > -above, below, above)
        # What is much further off than the nudge is another limit.
        nearness *= np.abs(nearness) * NUDGE > GRAZING**-2
        sizes = np.linalg.norm(nearness, axis=1, keepdims=True)
        return np.asarray(nearness / np.maximum(sizes, 1e-300))


def _is_normal(source: Source) -> bool:
    return isinstance(source.marginal, Formula) and source.marginal.family == NORMAL.family


def _blend(sources: list[Source], weights: Floats) -> Source:
    """A unit combination of standard normals is one too, and independent of what is left.

    Rows of weights give rows of rates.
    """
    serials = sorted({serial for source in sources for serial in source.serials})
    rates, readings = np.zeros((2, len(sources), len(serials)))
    origin = np.zeros(len(serials))
    for k, source in enumerate(sources):
        places = np.searchsorted(serials, source.serials)
        rates[k, places], readings[k, places] = source.rates, source.reading
        origin[places] = source.origin
    return Source(tuple(serials), weights @ rates, weights @ readings, origin, NORMAL)
