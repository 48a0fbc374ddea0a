"""The default method: Newton refinement, on adjoints where they are right, else on values."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hiergames._model.spec import Floats
from hiergames._operators.jumps import JumpSearch
from hiergames._operators.operator import DifferenceField, Field
from hiergames._runtime.session import Session
from hiergames._solvers.driver import Run
from hiergames._solvers.estimate import Estimate
from hiergames._solvers.newton.controller import Refinement, Stuck
from hiergames._util.errors import SolveError


class Auto:
    def _field(self, session: Session) -> Field:
        return Field(session) if session.problem.has_derivatives else DifferenceField(session)

    def _iterate(self, run: Run, start: Floats) -> Iterator[Estimate]:
        session, scales = run.session, run.goal.scales
        # Smoothing as wide as before would lead from a better deviation back to the last answer.
        fineness = 0.1 ** min(run.restarts, 3)
        field, jumps, end = self._field(session), JumpSearch(session, scales, in_tails=True), start
        if type(field) is Field and not jumps.near(start):
            try:
                for estimate in Refinement(field, run.goal, start, run.advance, fineness):
                    end = estimate.point
                    if jumps.near(end):
                        break
                    yield estimate
                else:
                    return
            except (Stuck, SolveError) as trouble:
                # Adjoints that miss a jump can also lead nowhere.
                is_final = isinstance(trouble, SolveError) and trouble.__cause__ is not None
                if is_final or not jumps.near(trouble.point if isinstance(trouble, Stuck) else end):
                    raise
        if type(field) is Field:
            run.measure_scales(DifferenceField(session))
        scales = run.goal.scales
        if (scales.units(end) > 100 * np.maximum(scales.units(start), scales.natural)).any():
            end = start
        differences = DifferenceField(session)
        # Under sampling, a narrower difference is only noisier.
        differences.width *= fineness if differences.is_exact else 1
        yield from Refinement(differences, run.goal, end, run.advance, fineness)
