"""The default method: Newton refinement, on adjoints where they are right, else on values."""

from __future__ import annotations

from collections.abc import Iterator

from hiergames._errors import SolveError
from hiergames._methods.driver import Run
from hiergames._methods.estimate import Estimate
from hiergames._methods.fields import DifferenceField, Field
from hiergames._methods.jumps import JumpSearch
from hiergames._methods.refinement import Refinement, Stuck
from hiergames._methods.session import Session
from hiergames._model.spec import Floats


class Auto:
    def _field(self, session: Session) -> Field:
        return Field(session) if session.problem.has_derivatives else DifferenceField(session)

    def _iterate(self, run: Run, start: Floats) -> Iterator[Estimate]:
        field = self._field(run.session)
        jumps = JumpSearch(run.session, run.goal.scales)
        if type(field) is Field:
            try:
                for estimate in Refinement(field, run.goal, start, run.advance):
                    start = estimate.point
                    if jumps.near(start):
                        break
                    yield estimate
                else:
                    return
            except (Stuck, SolveError) as trouble:
                # Adjoints that miss a jump can also lead nowhere.
                is_final = isinstance(trouble, SolveError) and trouble.__cause__ is not None
                end = trouble.point if isinstance(trouble, Stuck) else start
                if is_final or not jumps.near(end):
                    raise
        yield from Refinement(DifferenceField(run.session), run.goal, start, run.advance)
