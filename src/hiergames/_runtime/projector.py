"""The part of the leaders' feasible set that can be projected onto, for given parameters."""

from __future__ import annotations

import numpy as np

from hiergames._compiler.feasible_sets import RegionPlan, recognise
from hiergames._compiler.problem import Compiled, Problem
from hiergames._graph.rewrite import transcribe
from hiergames._kernels.projections import Region
from hiergames._kernels.status import Status
from hiergames._model.spec import Floats
from hiergames._runtime.failures import listing
from hiergames._runtime.session import NOTHING, Session
from hiergames._util.errors import ModelError


def region_program(problem: Problem, *, private_only: bool = False) -> tuple[RegionPlan, Compiled]:
    """The recognised sets, and a program that computes their numbers from the parameters."""

    def build() -> tuple[RegionPlan, Compiled]:
        plan = recognise(problem.model, private_only=private_only)
        nodes = transcribe(plan.graph, problem.g, plan.numbers, {})
        return plan, problem.compile_samples(nodes, inputs=0)

    return problem.kept(("region", private_only), build)


class FeasibleRegion:
    def __init__(self, session: Session, *, private_only: bool = False) -> None:
        self._session, upper = session, session.problem.upper
        self.plan, compiled = region_program(session.problem, private_only=private_only)
        self.numbers = session.draws(compiled, NOTHING, 0, 1, counted=False)[0]
        # For each entry of a point, whether it is the multiplier of a row that projection enforces.
        self.is_projected = np.zeros(upper.size, dtype=bool)
        self.is_projected[upper.controls :] = [
            s in self.plan.rows for s in upper.multiplier_serials
        ]
        self._lower, self._upper = (bound[: upper.decisions] for bound in session.bounds)
        self.kernel = Region(self.plan.layout, self.numbers)

    def project(self, decisions: Floats) -> Floats:
        status, projected = self.kernel.project(np.ascontiguousarray(decisions))
        if status != Status.OK:
            raise ModelError(
                f"No decision meets {self._culprits()} within its bounds: the leaders' feasible "
                "set is empty, so the game is infeasible. Loosen a bound or a constraint."
            )
        return projected

    def _culprits(self) -> str:
        upper = self._session.problem.upper
        projected = self.is_projected[upper.controls :]
        names = [row.name for row, chosen in zip(upper.rows, projected, strict=True) if chosen]
        return listing(dict.fromkeys(names))
