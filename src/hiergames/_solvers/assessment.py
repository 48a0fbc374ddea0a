"""Error bars for a method that has none of its own.

A chain's spread says nothing of how far it still has to go. So the equilibrium nearest its point is
located independently, by Newton steps on fresh scrambles, and the error is the distance to that
plus the uncertainty of that.
"""

from __future__ import annotations

import dataclasses
import time
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hiergames._model.spec import Floats
from hiergames._operators.operator import SmoothedField
from hiergames._runtime.session import Session
from hiergames._solvers.estimate import Estimate, Uncertainty
from hiergames._solvers.newton.controller import Refinement, Stuck
from hiergames._solvers.newton.error_budget import natural_residual
from hiergames._solvers.newton.newton import SLIGHT_WEIGHTS
from hiergames._util.deadline import BudgetSpent
from hiergames._util.errors import ModelError, SolveError

if TYPE_CHECKING:
    from hiergames._solvers.driver import Run

# However short the run, an assessment may take this many samples of the map for each entry of
# the point, and a few more.
LEAST_PER_ENTRY = 2500
# Following a smoothing down takes several solves, so it may take this many allowances.
KINKED_SHARE = 10


def assess(run: Run, session: Session, estimate: Estimate, allowance: float) -> Estimate:
    """`estimate` with its uncertainty, which is infinite if no equilibrium is found nearby."""
    point = estimate.point
    field = run.method._field(session)
    columns = len(point) if field.sparsity is None else int(field.sparsity.colour.max()) + 1
    least, shares = LEAST_PER_ENTRY * (columns + 12) * field.evaluations, (1, KINKED_SHARE)
    if session.problem.model.simulators and run.session.samples < least:
        # Whoever gives a simulator so small a budget has a reason.
        least, shares = run.session.samples // 2, (1, 2)
    allowance = max(allowance, least)
    goal = dataclasses.replace(run.goal, rtol=(run.goal.rtol or 1e-6) / 4)
    budget, began, best = session.max_samples, session.samples, None
    try:
        session.max_samples = min(budget, began + allowance)
        refinement = Refinement(field, goal, point)
        for share in shares:
            session.max_samples = min(budget, began + share * allowance)
            try:
                for found in refinement:
                    # Where kinks do not blur, an estimate must pass its recheck to count at all.
                    is_doubtful = refinement.field.is_sharp and refinement.field.has_atoms
                    if is_doubtful and found.recheck and not found.recheck()[1]:
                        continue
                    best = found
                    if _is_sharp(refinement, best, point):
                        break
                break
            except BudgetSpent:
                if time.monotonic() > session.interruptions.deadline and best is None:
                    raise
                if best is not None and not isinstance(refinement.field, SmoothedField):
                    break
    except Stuck:
        pass
    except (SolveError, ModelError):
        if session.failure is not None and session.failure.is_simulators:
            raise
    finally:
        session.max_samples = budget
    if best is None or best.uncertainty is None:
        return dataclasses.replace(estimate, uncertainty=Uncertainty.unknown(len(point)))
    if estimate.unpriced is not None:
        point = np.where(estimate.unpriced, best.point, point)
    return dataclasses.replace(
        estimate,
        point=point,
        uncertainty=dataclasses.replace(best.uncertainty, offset=best.point - point),
        recheck=estimate.recheck
        or partial(_residual, refinement, point, estimate.proximal_weights),
    )


def _is_sharp(refinement: Refinement, reference: Estimate, point: Floats) -> bool:
    """Whether the reference's own error is small beside its distance, or beside the tolerance."""
    assert reference.uncertainty is not None
    error, distance = reference.uncertainty.error, np.abs(reference.point - point)
    return refinement.weigh(error) <= 0.25 * refinement.weigh(distance) or (
        reference.is_confirmed and refinement.goal.shortfall(reference.point, error) <= 1
    )


def _residual(refinement: Refinement, point: Floats, weights: Floats | None) -> tuple[float, bool]:
    """On fresh draws. The resolvent in a Yosida residual is that of the linearised map."""
    session, newton = refinement.session, refinement.newton
    batch = session.fresh_batch(1, min(8 * refinement.samples, 2**16))
    value = refinement.field(point[None], batch)[0]
    if not np.isfinite(value).all():
        raise session.error()
    if weights is not None:
        jacobian = newton.jacobian or newton.linearise(point, 256, refinement.field.reach)
        shift = weights + SLIGHT_WEIGHTS[1] * newton.metric(point, value[0])
        steps = jacobian.steps(value, newton.lower - point, newton.upper - point, shift)
        if steps is not None:
            return float(np.linalg.norm(steps[0] * weights)), True
    return natural_residual(point, value[0], session.bounds), True
