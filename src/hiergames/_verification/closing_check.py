"""The search for a profitable deviation with which `solve` ends."""

from __future__ import annotations

import dataclasses

import numpy as np

from hiergames._compiler.proofs.curvature import unproved_leaders
from hiergames._kernels.newton import NARROW_STEP
from hiergames._model.spec import Floats
from hiergames._operators.operator import Operator
from hiergames._sampling.confidence import standard_error
from hiergames._sampling.plan import SamplePlan
from hiergames._solvers.driver import Check, Run, SolveStatus
from hiergames._util.deadline import BudgetSpent
from hiergames._verification.gain_test import REPLICATES, SIGNIFICANT
from hiergames._verification.leader_problem import RESOLUTION, Costs
from hiergames._verification.regret import THOROUGH, Budget, Claim, regret
from hiergames._verification.sizes import decision_sizes

# In nanoseconds. Where the leaders are few, all are searched even on a costly model.
FEW_LEADERS_WORK = 2e9


def closing_check(run: Run) -> Check:
    session, estimate, count = run.session, run.estimate, run.session.problem.upper.decisions
    unproved = unproved_leaders(session.problem, session.parameters)
    if not unproved:
        return Check("proved" if run.status is SolveStatus.CONVERGED else "skipped")
    if not np.isfinite(estimate.point[:count]).all():
        return Check("skipped")
    with session.exploring():
        claim = _claim(run)
        if estimate.uncertainty is not None:
            known = np.maximum(estimate.uncertainty.error[:count], NARROW_STEP * claim.sizes)
            claim = claim._replace(error=known)
        # Smoothing moves an equilibrium by about its radius, and that is no objection to it.
        claim = claim._replace(error=claim.error + estimate.radius)
        starts = [start[:count] for start in run.starts]
        # A CVaR's threshold is found anew for each move, which takes single scenarios.
        own = estimate.operator if session.problem.upper.controls == count else None
        operator = own or Operator(session)
        budget = Budget(max_work=FEW_LEADERS_WORK) if len(unproved) <= REPLICATES else Budget()
        found = regret(operator, claim, unproved, budget, starts)
        level = "all" if found.is_complete else "partial"
        if found.objection is None:
            return Check(level)
        better = estimate.point.copy()
        better[found.objection.one.entries[0]] = found.objection.move
        if estimate.radius and not _gains_when_smoothed(run, better):
            return Check("partial")
        return Check(level, better, found.test.sentence(found.objection), found.test.small.plan)


def report_true_gain(run: Run) -> None:
    """Add to the run's note the most that a leader gains by deviating, with nothing smoothed."""
    session, estimate, leaders = run.session, run.estimate, run.session.problem.upper.leaders
    try:
        with session.off_budget(), session.exploring():
            found = regret(Operator(session), _claim(run), range(len(leaders)), THOROUGH)
    except BudgetSpent:
        finding = "No time was left to measure the gains in the true game: use hg.verify."
    else:
        best = max(found.deviations, key=lambda deviation: deviation.gain)
        who = f", for leader {leaders[best.one.leaders[0]].player.name}" if best.gain > 0 else ""
        finding = f"The largest gain found in the true game is {max(best.gain, 0):.3g}{who}."
    run.estimate = dataclasses.replace(estimate, note=f"{estimate.note} {finding}")


def _claim(run: Run) -> Claim:
    point, scales = run.estimate.point[: run.session.problem.upper.decisions], run.goal.scales
    sizes = decision_sizes(run.session, point, scales.natural, scales.is_guessed)
    return Claim(point, RESOLUTION * sizes, sizes, run.estimate.plan)


def _gains_when_smoothed(run: Run, deviation: Floats) -> bool:
    """Whether the leader that gains by `deviation` in the true game gains when smoothed too."""
    session, upper = run.session, run.session.problem.upper
    point, moved = (full[: upper.decisions] for full in (run.estimate.point, deviation))
    changed = int(np.argmax(point != moved))
    i, leader = next((i, one) for i, one in enumerate(upper.leaders) if changed in one.entries)
    entries = leader.entries[: len(leader.player.decisions)]
    plan = SamplePlan(replicates=REPLICATES).grown(2)
    pairs = plan.points
    # Dropping two coordinates of a point on a sphere leaves a uniform point of a ball.
    normal = session.generator.standard_normal((pairs, len(entries) + 2))
    offsets = np.zeros((pairs, upper.decisions))
    offsets[:, entries] = (normal / np.linalg.norm(normal, axis=1, keepdims=True))[:, :-2]
    offsets = run.estimate.radius * np.vstack([offsets, -offsets])
    costs = Costs(Operator(session))
    sample = costs.sample(plan)

    def around(centre: Floats) -> Floats:
        values = costs.at(centre + offsets, sample)[..., i]
        is_defined = np.isfinite(values).all()
        return values if is_defined else costs.at(centre + 0 * offsets, sample)[..., i]

    gains = (around(point) - around(moved)).reshape(2, pairs, -1).mean(axis=0)
    noise = np.hypot(*(standard_error(gains.mean(axis=axis)) for axis in (0, 1)))
    return bool(gains.mean() > SIGNIFICANT * noise)
