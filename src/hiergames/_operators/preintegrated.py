"""Operators for prices that jump, on costs that are integrated exactly along one direction."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from hiergames._compiler.line_programs import random_serials
from hiergames._compiler.problem import Compiled, Problem
from hiergames._kernels.newton import FEW_OUTCOMES, WIDE_STEP
from hiergames._model.spec import Floats
from hiergames._operators.differences import Differences
from hiergames._operators.directions import (
    DirectionSearch,
    Source,
    continuous_sources,
    direction_along,
)
from hiergames._operators.line_integrals import LineIntegrals, scenario_program
from hiergames._operators.operator import Operator
from hiergames._operators.scales import sizes_of
from hiergames._runtime.session import Session
from hiergames._sampling.plan import Batch, Keys, SamplePlan, strata


def is_one_line(problem: Problem) -> bool:
    """Whether the costs depend on a single input, along which they can be integrated."""
    sources = continuous_sources(problem)
    is_single = len(sources) == len(random_serials(problem)) == 1
    return is_single and direction_along(problem, sources[0]) is not None


@dataclass(frozen=True, eq=False)
class Preintegrated(Operator):
    """Adjoints within each regime, and a term for each jump. Only the other inputs are sampled."""

    lines: LineIntegrals
    # A line takes a solve for each regime, so it stands for about so many of a plan's points.
    worth: int

    route: ClassVar[str] = "Newton steps with jumps integrated exactly"
    sees_jumps: ClassVar[bool] = True

    @classmethod
    def near(cls, search: DirectionSearch, point: Floats) -> Preintegrated | None:
        """None if no direction crosses the jumps here, or the game is undefined along it."""
        session, direction = search.session, search.best()
        if direction is None:
            return None
        lines, plan = LineIntegrals(session, direction), SamplePlan(points=1, replicates=4)
        values = lines.field(point[None], plan.batch(session.keys(plan)) if lines.drawn else None)
        if not np.isfinite(values).all():
            return None
        worth = min(1 << round(np.log2(lines.pieces_per_line)), SamplePlan.points)
        return cls(session, lines, worth)

    def on(self, session: Session) -> Preintegrated:
        """The same, for a session with other parameters."""
        return Preintegrated(session, LineIntegrals(session, self.lines.direction), self.worth)

    @property
    def source(self) -> Source:
        return self.lines.direction.source

    def program(self, plan: SamplePlan) -> Compiled:
        """The draws that are left, at the price of the lines that they stand for."""
        return self._summed if self._sums(plan) else self._drawn

    def outputs(self, points: Floats, plan: SamplePlan, keys: Keys, width: float) -> Floats:
        return self._means(self.lines.field, points, plan, keys)

    def lagrangians(self, points: Floats, plan: SamplePlan, keys: Keys) -> Floats:
        return self._means(self.lines.costs, points, plan, keys)

    def with_means(self, points: Floats, plan: SamplePlan, keys: Keys) -> Floats:
        """Rough ones are sampled first, so that the costs are defined; their rows correct them."""
        means, points = (
            self.session.problem.upper.means,
            super().with_means(points, SamplePlan(), keys),
        )
        for _ in {mean.depth for mean in means}:
            rows = self.lagrangians(points, plan, keys)[..., -len(means) :]
            points[:, [mean.entry for mean in means]] += rows.mean(axis=1)
        return points

    @property
    def cost_program(self) -> Compiled:
        return self._drawn

    def summed_costs(self, plan: SamplePlan) -> int:
        return self.worth * self._drawn.outcomes * self._sums(plan)

    def _means(
        self,
        integrate: Callable[[Floats, Batch | None], Floats],
        points: Floats,
        plan: SamplePlan,
        keys: Keys,
    ) -> Floats:
        if self._sums(plan):
            return integrate(points, None)
        parts = strata(self._in_lines(plan).batch(keys), self.session.problem.dimensions)
        return np.asarray(sum(chance * integrate(points, part) for chance, part in parts))

    def _in_lines(self, plan: SamplePlan) -> SamplePlan:
        """A table that the plan was widened to cover stays covered."""
        summed = plan.summed // (self.worth if plan.summed <= FEW_OUTCOMES else 1)
        return replace(plan, points=max(plan.points // self.worth, 1), summed=summed)

    def _sums(self, plan: SamplePlan) -> bool:
        work = plan.summing_work / self.worth
        return replace(self._in_lines(plan), summing_work=work).sums(self._drawn)

    @cached_property
    def _drawn(self) -> Compiled:
        return self._priced(self.lines.scenarios, 1)

    @cached_property
    def _summed(self) -> Compiled:
        table = scenario_program(self.session.problem, self.lines.drawn, exact=True)
        return self._priced(table, self.worth)

    def _priced(self, draws: Compiled, solves: int) -> Compiled:
        cost = solves * self.lines.direction.costs.compiled.program.header.cost
        header = draws.program.header._replace(cost=cost)
        return replace(draws, program=replace(draws.program, header=header))


@dataclass(frozen=True, eq=False)
class IntegratedDifferences(Differences):
    """For the kinks and steps that integration leaves, where no input blurs them."""

    integrated: Preintegrated

    route: ClassVar[str] = "Newton steps on differences of costs, with jumps integrated exactly"
    # No draw has to cross a jump within it, and the kink that it is for has been reached.
    first_width: ClassVar[float] = 1e-3

    def difference_step(self, width: float, units: Floats) -> float:
        return WIDE_STEP if self.has_many_outcomes else super().difference_step(width, units)

    def program(self, plan: SamplePlan) -> Compiled:
        return self.integrated.program(plan)

    def lagrangians(self, points: Floats, plan: SamplePlan, keys: Keys) -> Floats:
        return self.integrated.lagrangians(points, plan, keys)

    def with_means(self, points: Floats, plan: SamplePlan, keys: Keys) -> Floats:
        return self.integrated.with_means(points, plan, keys)

    def bias_order(self, plan: SamplePlan) -> int:
        return 1

    def outputs(self, points: Floats, plan: SamplePlan, keys: Keys, width: float) -> Floats:
        """Differences entry by entry would each cross a slanting kink at another place.

        They can then vanish where a leader still gains by moving along the kink. So a leader with
        several entries mixes its true gradients at both ends of one chord, in the proportion that
        matches the change of its cost along it.
        """
        leaders = self.session.problem.upper.leaders
        chords = [(k, one.entries) for k, one in enumerate(leaders) if len(one.entries) > 1]
        chords = [(k, entries) for k, entries in chords if leaders[k].loss is not None]
        values = super().outputs(points, plan, keys, width)
        sizes = sizes_of(self.session.problem, self.natural)
        for point, found in zip(points, values, strict=True) if chords else ():
            steps = width * sizes.own_sizes(point)
            # Golden ratios, so that no kink with round coefficients is parallel to the chord.
            steps *= 1 - np.arange(len(point)) * (np.sqrt(5) - 1) / 2 % 1 / 2
            ends = np.tile(point, (len(chords), 2, 1))
            for pair, (_, entries) in zip(ends, chords, strict=True):
                pair[:, entries] += np.outer([-1, 1], steps[entries])
            ends = np.clip(ends, *self.session.bounds)
            rows, shape = ends.reshape(-1, len(point)), (len(chords), 2, len(found), -1)
            costs = self.lagrangians(rows, plan, keys).reshape(shape)
            slopes = self.integrated.evaluate(rows, plan, keys).reshape(shape)
            for pair, cost, slope, (k, entries) in zip(ends, costs, slopes, chords, strict=True):
                behind, ahead = slope[..., entries]
                chord, rise = (pair[1] - pair[0])[entries], cost[1, :, k] - cost[0, :, k]
                bend = (ahead - behind) @ chord
                share = np.clip((rise - behind @ chord) / np.where(bend == 0, np.inf, bend), 0, 1)
                mixed = behind + share[:, None] * (ahead - behind)
                found[:, entries] = np.where(np.isfinite(mixed), mixed, found[:, entries])
        return values
