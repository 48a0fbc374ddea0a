"""Newton steps on costs that are integrated across their jumps, where an input has a density."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field, replace

from hiergames._model.spec import Floats
from hiergames._operators.directions import DirectionSearch
from hiergames._operators.jumps import JumpSearch
from hiergames._operators.operator import Operator
from hiergames._operators.preintegrated import IntegratedDifferences, Preintegrated
from hiergames._runtime.pieces import TooManyPieces
from hiergames._solvers.driver import Run
from hiergames._solvers.estimate import Estimate
from hiergames._solvers.jumps.opening import Opening
from hiergames._solvers.newton.controller import Stuck, logger
from hiergames._util.errors import Undefined

# Newton's estimates for a run, on an operator, from a start, with first steps of so many units.
Steps = Callable[[Run, Operator, Floats, float], Iterator[Estimate]]


@dataclass(frozen=True)
class Integrals:
    steps: Steps
    opening: Opening = field(default_factory=Opening)
    # One suits the start, and another may be needed for the jumps that are met near the answer.
    max_directions: int = 2

    def estimates(
        self, run: Run, jumps: JumpSearch, start: Floats
    ) -> Generator[Estimate, None, bool]:
        """Returns false if the game must be solved in another way."""
        try:
            for _ in range(self.max_directions):
                integrated = Preintegrated.near(_search_at(run, jumps, start), start)
                if integrated is None:
                    logger.info("No input serves to integrate along.")
                    return False
                missed = yield from self._along(run, jumps, integrated, start)
                if missed is None:
                    return True
                logger.info("A jump here is parallel to the direction of integration.")
                start = missed
        except (Stuck, Undefined, TooManyPieces) as trouble:
            logger.info("Integration is given up. %s", trouble)
        return False

    def _along(
        self, run: Run, jumps: JumpSearch, integrated: Preintegrated, start: Floats
    ) -> Generator[Estimate, None, Floats | None]:
        """Returns a would-be answer at which the direction misses a jump, if it comes to one."""
        if not run.restarts:
            opened = self.opening.run(integrated, run.goal, start)
            run.advance(start := opened.point, opened.route)
            if opened.uncertainty is not None:
                yield replace(opened, operator=integrated)
        has_steps = _search_at(run, jumps, start).has_steps
        for estimate in self._newton(run, integrated, start, has_steps=has_steps):
            point = estimate.point
            if estimate.is_confirmed and not _search_at(run, jumps, point).crosses(
                integrated.source
            ):
                return point
            yield replace(estimate, operator=integrated)
        return None

    def _newton(
        self, run: Run, integrated: Preintegrated, start: Floats, *, has_steps: bool
    ) -> Iterator[Estimate]:
        """Differences take over at a kink, or near a step in a cost, which no slope shows."""
        if not has_steps:
            try:
                yield from self.steps(run, integrated, start, self.opening.radius)
                return
            except Stuck as stuck:
                start = stuck.point
        differences = IntegratedDifferences(run.session, run.goal.scales.natural, integrated)
        yield from self.steps(run, differences, start, self.opening.radius)


def _search_at(run: Run, jumps: JumpSearch, point: Floats) -> DirectionSearch:
    return DirectionSearch(run.session, jumps, point, run.goal.scales.units(point))
