"""The end of a run whose answer is an equilibrium of the smoothed game, not of the true one."""

from __future__ import annotations

import dataclasses

import numpy as np

from hiergames._analysis.gains import REPLICATES, Judge
from hiergames._analysis.own_problems import Costs
from hiergames._analysis.sizes import decision_sizes
from hiergames._analysis.verify import RESOLUTION, Audit
from hiergames._methods.driver import Run
from hiergames._model.deadline import BudgetSpent
from hiergames._model.spec import Floats

# Opposite pairs of points in a ball, and draws at each.
PAIRS, DRAWS = 64, 64
STANDARD_ERRORS = 4


def gains_when_smoothed(run: Run, deviation: Floats) -> bool:
    """Whether the leader that gains by `deviation` in the true game gains when smoothed too."""
    session, upper = run.session, run.session.problem.upper
    point, moved = (full[: upper.decisions] for full in (run.estimate.point, deviation))
    changed = int(np.argmax(point != moved))
    i, leader = next((i, one) for i, one in enumerate(upper.leaders) if changed in one.entries)
    entries = leader.entries[: len(leader.player.decisions)]
    # Dropping two coordinates of a point on a sphere leaves a uniform point of a ball.
    normal = session.generator.standard_normal((PAIRS, len(entries) + 2))
    offsets = np.zeros((PAIRS, upper.decisions))
    offsets[:, entries] = (normal / np.linalg.norm(normal, axis=1, keepdims=True))[:, :-2]
    offsets = run.estimate.radius * np.vstack([offsets, -offsets])
    costs = Costs(session)
    batch = costs.batch(REPLICATES, DRAWS)

    def around(centre: Floats) -> Floats:
        values = costs.at(centre + offsets, batch)[..., i]
        is_defined = np.isfinite(values).all()
        return values if is_defined else costs.at(centre + 0 * offsets, batch)[..., i]

    gains = (around(point) - around(moved)).reshape(2, PAIRS, -1).mean(axis=0)
    variance = sum(gains.mean(axis=axis).var() / gains.shape[1 - axis] for axis in (0, 1))
    return bool(gains.mean() > STANDARD_ERRORS * np.sqrt(variance))


def report_true_gain(run: Run) -> None:
    """Add to the run's note the most that a leader gains by deviating, with nothing smoothed."""
    session, estimate = run.session, run.estimate
    point = estimate.point[: session.problem.upper.decisions]
    scales = run.goal.scales
    try:
        with session.off_budget(), session.exploring():
            sizes = decision_sizes(session, point, scales.natural, scales.is_guessed)
            audit = Audit(Judge(Costs(session), point, RESOLUTION * sizes, sizes))
            audit.check_feasibility(point)
            audit.search_deviations()
    except BudgetSpent:
        finding = "No time was left to measure the gains in the true game: use hg.verify."
    else:
        name = session.problem.upper.leaders[int(audit.gains.argmax())].player.name
        who = f", for leader {name}" if audit.gains.any() else ""
        finding = f"The largest gain found in the true game is {audit.gains.max():.3g}{who}."
    run.estimate = dataclasses.replace(estimate, note=f"{estimate.note} {finding}")
