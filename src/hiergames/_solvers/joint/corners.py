"""An optimum on the edge of the followers' feasibility, in a game that must be sampled.

No barrier can follow that edge under sampling. But an optimum at a corner does not move with the
sample (Shapiro and Homem-de-Mello, 2000), so small samples that all give one point have found it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from hiergames._compiler.joint import joint_form
from hiergames._operators.operator import Operator
from hiergames._sampling.plan import SamplePlan
from hiergames._solvers.driver import Check, Run, SolveStatus
from hiergames._solvers.joint.answer import Observer, adopt
from hiergames._solvers.joint.judges import as_it_stands, point_of, require_sound_followers
from hiergames._solvers.joint.refinement import inward
from hiergames._solvers.joint.scenarios import small_sample
from hiergames._solvers.joint.search import Search
from hiergames._solvers.joint.settings import SETTINGS
from hiergames._solvers.joint.space import Space


def ends_at_corner(run: Run, observe: Observer, check: Callable[[Run], Check]) -> bool:
    """Put such a point in the run, if the closing check on all the scenarios bears it out."""
    session, problem = run.session, run.session.problem
    first = None
    for key in session.keys(SamplePlan(replicates=SETTINGS.agreeing_samples)).tolist():
        scenarios = small_sample(session, SETTINGS.draws, key)
        form = joint_form(problem, len(scenarios.weights))
        if form is None:
            return False
        space = Space(session, form, scenarios)
        search = Search(space, as_it_stands, SETTINGS.confirming_work, SETTINGS.proving_work)
        best = search.run([]).answer
        if best is None or search.is_unbounded or not np.isfinite(best.error).all():
            return False
        controls = point_of(space, best)[: space.controls]
        first = controls if first is None else first
        sizes = np.abs(first) + space.units[: space.controls]
        if (np.abs(controls - first) > SETTINGS.feasibility * sizes).any():
            return False
    assert best is not None
    move = SETTINGS.nudges[1] * inward(space, best.position, space.piece(best.position, space.box))
    best = best._replace(position=best.position + move, error=best.error + 2 * np.abs(move))
    point, plan = point_of(space, best), SamplePlan(SETTINGS.confirming_draws, 1)
    if not Operator(session).is_defined(point, plan):
        return False
    require_sound_followers(space, best, may_tie=False)
    before = run.status, run.message, run.estimate, run.check
    adopt(run, space, best, "skipped", None)
    # The sample's responses and multipliers are not the game's.
    known = run.estimate.uncertainty
    assert known is not None
    known.bias[space.controls :] = np.abs(point[space.controls :])
    run.estimate = dataclasses.replace(run.estimate, responses=None)
    if run.status is SolveStatus.CONVERGED:
        with session.off_budget():
            run.check = check(run)
        if run.check.deviation is None:
            if observe is not None and observe(run):
                run.status, run.message = SolveStatus.STOPPED, "Stopped by the callback."
            return True
    run.status, run.message, run.estimate, run.check = before
    return False
