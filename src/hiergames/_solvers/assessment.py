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

from hiergames._kernels.newton import SLIGHT_WEIGHT
from hiergames._model.spec import Floats
from hiergames._runtime.session import Session
from hiergames._sampling.plan import SamplePlan
from hiergames._solvers.estimate import Estimate, Uncertainty, natural_residual
from hiergames._solvers.newton.controller import SampleAverageNewton, Stuck
from hiergames._util.deadline import BudgetSpent
from hiergames._util.errors import ModelError, SimulatorError, SolveError

if TYPE_CHECKING:
    from hiergames._solvers.driver import Run

# However short the run, an assessment may take this many samples of the operator for each entry of
# the point, and a few more.
LEAST_PER_ENTRY = 2500
# While most of the error is not noise, as on a kink, it may take this many allowances.
KINKED_SHARE = 10
# The reference's own error is at most this share of the tolerance, or of its distance.
SHARPNESS = 1 / 4


def assess(run: Run, session: Session, estimate: Estimate, allowance: float) -> Estimate:
    """`estimate` with its uncertainty, which is infinite if no equilibrium is found nearby."""
    point, goal, operator = estimate.point, run.goal, run.method._operator(session)
    sparsity = operator.sparsity(SamplePlan())
    columns = len(point) if sparsity is None else int(sparsity.colour.max()) + 1
    least, shares = LEAST_PER_ENTRY * (columns + 12) * operator.evaluations, KINKED_SHARE
    if session.problem.model.simulators and run.session.samples < least:
        # Whoever gives a simulator so small a budget has a reason.
        least, shares = run.session.samples // 2, 2
    allowance = max(allowance, least)
    rtol = SHARPNESS * (goal.rtol or 1e-6)
    beside = dataclasses.replace(goal, rtol=rtol, beside=point, sharpness=SHARPNESS)
    method = SampleAverageNewton(operator, beside)
    budget, began, best = session.max_samples, session.samples, None
    try:
        session.max_samples = min(budget, began + shares * allowance)
        for found in method.estimates(point):
            assert found.uncertainty is not None
            norm, known = partial(goal.scaled_norm, point), found.uncertainty
            best, share = found, shares if 2 * norm(known.bias) > norm(known.error) else 1
            session.max_samples = min(budget, began + share * allowance)
    except BudgetSpent:
        if time.monotonic() > session.interruptions.deadline and best is None:
            raise
    except SimulatorError:
        raise
    except (Stuck, SolveError, ModelError):
        pass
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
        is_confirmed=best.is_confirmed,
        recheck=estimate.recheck
        or partial(_residual, method, point, goal.scales.units(point), estimate.proximal_weights),
        plan=best.plan,
    )


def _residual(
    method: SampleAverageNewton, point: Floats, units: Floats, weights: Floats | None
) -> float:
    """On fresh draws. The resolvent in a Yosida residual is that of the linearised operator."""
    state, jacobian = method.state, method.jacobian
    plan = state.plan.sized(1, min(state.plan.draws, 2**16))
    value = state.operator.sampled(point, plan, state.width)
    if not np.isfinite(value).all():
        raise method.session.error()
    if weights is not None and jacobian is not None:
        shift = weights + SLIGHT_WEIGHT * jacobian.metric(units, value[0])
        step = jacobian.step(method.box, point, value[0], shift)
        if step is not None:
            return float(np.linalg.norm(step * weights))
    return natural_residual(point, value[0], method.session.bounds)
