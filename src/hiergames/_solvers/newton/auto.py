"""The default method: Newton steps on adjoints, until a price is found to jump."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from hiergames._compiler.backend import jacobian_layout
from hiergames._compiler.problem import Problem
from hiergames._graph.operations import ON_LEADER
from hiergames._kernels.newton import default_settings
from hiergames._model.spec import Floats
from hiergames._operators.choice import choose_operator
from hiergames._operators.jumps import JumpSearch
from hiergames._operators.operator import Operator
from hiergames._operators.preintegrated import is_one_line
from hiergames._operators.sawtooth import Unswept
from hiergames._operators.smoothed import Smoothed
from hiergames._runtime.session import Session
from hiergames._solvers.driver import Run
from hiergames._solvers.estimate import Estimate
from hiergames._solvers.jumps.integrals import Integrals
from hiergames._solvers.jumps.sweeps import Sweeps
from hiergames._solvers.newton.controller import SampleAverageNewton, Stuck, logger
from hiergames._util.errors import SimulatorError, SolveError


class Auto:
    def __init__(self, **changes: float) -> None:
        self.settings = default_settings() | changes

    def _operator(self, session: Session) -> Operator:
        _refuse_dense_matrix(session.problem)
        return choose_operator(session)

    def _iterate(self, run: Run, start: Floats) -> Iterator[Estimate]:
        session, end = run.session, start
        operator = choose_operator(session, run.goal.scales)
        if not operator.sees_jumps:
            jumps = JumpSearch(session, run.goal.scales, in_tails=True)
            integrals = Integrals(self._estimates)
            # Where one line holds every scenario, integrating beats sampling even with no jump.
            is_tried = bool(jumps.suspects) and is_one_line(session.problem)
            if is_tried and (yield from integrals.estimates(run, jumps, start)):
                return
            # One sweep is a lone decision's whole answer, wherever its jumps may be.
            if jumps.suspects and Sweeps.is_one_sweep(session):
                with suppress(Unswept):
                    yield from Sweeps().estimates(session, run.goal, start)
                    return
            try:
                for estimate in () if jumps.near(start) else self._estimates(run, operator, start):
                    if jumps.near(end := estimate.point):
                        break
                    yield estimate
                if not jumps.followers:
                    return
            except (Stuck, SolveError) as trouble:
                # Adjoints that miss a jump can also lead nowhere.
                place = trouble.point if isinstance(trouble, Stuck) else end
                if isinstance(trouble, SimulatorError) or not jumps.near(place):
                    raise
            logger.info("Adjoints are given up, since a price of %s jumps.", jumps.followers)
            run.measure_scales(choose_operator(session, has_jumps=True))
            scales = run.goal.scales
            operator = choose_operator(session, scales, has_jumps=True)
            if (scales.units(end) > self.settings["max_growth"] ** 2 * scales.room(start)).any():
                end = start
            if Sweeps.suits(session):
                with suppress(Unswept):
                    yield from Sweeps().estimates(session, run.goal, end)
                    return
            if not is_tried and (yield from integrals.estimates(run, jumps, end)):
                return
        yield from self._estimates(run, operator, end)

    def _estimates(
        self, run: Run, operator: Operator, start: Floats, first_radius: float = np.inf
    ) -> Iterator[Estimate]:
        # Steps as long as before would lead from a better deviation back to the last answer.
        radius = Smoothed.first_width * self.settings["narrowing"] ** run.restarts
        method = SampleAverageNewton(operator, run.goal, self.settings, run.advance)
        return method.estimates(
            start,
            run.plan if run.restarts else None,
            radius=radius if run.restarts else first_radius,
            keeps_incumbent=True,
        )


def _refuse_dense_matrix(problem: Problem) -> None:
    """Apply the limit before compiling, if the model has a term for every pair of entries."""
    if problem.size > jacobian_layout.MAX_DENSE:
        g, upper = problem.g, problem.upper
        roots = upper.given_map + [leader.lagrangian for leader in upper.leaders]
        if g.count_arguments(g.reachable(roots, on=ON_LEADER)) >= problem.size**2:
            jacobian_layout.limit_dense(problem.size)
