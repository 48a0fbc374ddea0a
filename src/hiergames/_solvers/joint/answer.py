"""Turns what a search of the joint space found into the state of a run, or into an error."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hiergames._model.spec import Floats
from hiergames._runtime.failures import listing, show_values
from hiergames._solvers.driver import Check, Run, SolveStatus
from hiergames._solvers.estimate import Estimate, Uncertainty
from hiergames._solvers.joint.judges import complaint, point_of, require_sound_followers
from hiergames._solvers.joint.refinement import Solution
from hiergames._solvers.joint.search import Search
from hiergames._solvers.joint.space import Space
from hiergames._util.errors import SolveError

Observer = Callable[[Run], bool] | None
TIE_NOTE = (
    "The leader would do better at a point where the followers are indifferent, if they then chose "
    'as it likes: for that, pass ties="optimistic".'
)


def adopt(
    run: Run, space: Space, solution: Solution, level: str, observe: Observer, note: str = ""
) -> None:
    point, units = point_of(space, solution), space.units[: space.size]
    error = (solution.error * units)[: space.controls]
    relative = np.max(solution.error / np.maximum(np.abs(solution.position), 1))
    bias = np.append(error, relative * np.maximum(np.abs(solution.multipliers), 1e-300))
    moved = solution.position + np.nan_to_num(solution.error, posinf=0)
    route = "branching on complementarity" if space.is_linear else "relaxed complementarity"
    run.estimate = Estimate(
        point,
        solution.residual,
        f"the joint space of leaders and followers, by {route}",
        Uncertainty(np.zeros((0, len(point))), bias, np.zeros(len(point))),
        note=note,
        responses=np.stack([space.table(solution.position), space.table(moved)]),
    )
    run.check, shortfall = Check(level), _shortfall(run, error, units)
    run.status, run.message = SolveStatus.CONVERGED, "The tolerance was met."
    if not np.isfinite(error).all():
        run.status = SolveStatus.FAILED
        run.message = (
            "The best feasible point found could not be shown to be an optimum: the cost may fall "
            "without end, or the followers' constraints may have no interior there."
        )
    elif shortfall > 1:
        run.status, run.message = SolveStatus.BUDGET, "Rounding errors leave nothing more to gain."
        if run.rtol is not None:
            run.message += f" The error is {shortfall:.2g} times the tolerance: raise rtol."
    run.history.record(run.session.samples, run.estimate)
    if observe is not None and observe(run):
        run.status, run.message = SolveStatus.STOPPED, "Stopped by the callback."


def _shortfall(run: Run, error: Floats, units: Floats) -> float:
    if run.rtol is None:
        return np.inf
    upper, ratios = run.session.problem.upper, []
    for group in upper.groups:
        if group.entries.start < upper.decisions:
            size, worst = (
                np.abs(run.estimate.point[group.entries]).max(),
                error[group.entries].max(),
            )
            unit = units[group.entries].max()
            # Only a variable that cannot be told from zero is judged by the game's scale.
            atol = (
                run.rtol * unit * (size <= 3 * worst + 1e-6 * unit)
                if run.atol is None
                else run.atol
            )
            ratios.append(worst / max(atol + run.rtol * size, 1e-300))
    return float(max(ratios))


def refused_tie(search: Search, *, is_needed: bool) -> Solution | None:
    """A solution better than the best, that only a tie at that one point keeps from the leader.

    A tie all around it is refused. So are followers who are not convex, if the search `is_needed`.
    """
    space, solution = search.space, search.refused
    if solution is None or not search.would_better(solution):
        return None
    if message := complaint(space, solution):
        if is_needed:
            raise SolveError(message)
        return None
    require_sound_followers(space, solution, may_tie=False)
    return solution


def no_answer(search: Search, tie: Solution | None, earlier: Exception | None) -> SolveError | None:
    """Why there is none, if the search can tell. `earlier` is what the default method raised."""
    space = search.space
    problem = space.session.problem
    leader = f"leader {listing(one.player.name for one in problem.upper.leaders)}"
    if search.is_unbounded:
        return SolveError(
            f"The game is unbounded: the cost of {leader} falls without limit. Add bounds, and "
            "check the signs, and minimize against maximize."
        )
    if search.best is None and tie is not None:
        return SolveError(
            f"The followers leave their choice undetermined wherever {leader} can meet its "
            'constraints. Pass ties="optimistic" to let them choose as the leader likes. '
            f"Leaders' point: {show_values(problem.upper.by_name(point_of(space, tie)))}."
        )
    if search.best is not None or not search.is_complete:
        return None
    rows = listing(dict.fromkeys(row.name for row in problem.upper.rows))
    needs = [f"meets {rows}"] * bool(rows) + ["leaves the followers a solution"] * bool(
        space.form.stated
    )
    message = (
        f"The game is infeasible: no decision of {leader} within its bounds {' and '.join(needs)}. "
        "Every case was ruled out. Loosen a bound or a constraint."
    )
    if earlier is not None:
        return SolveError(f"{message} {earlier}")
    session, start = space.session, np.clip(0.0, *space.session.bounds)
    session.failure = None
    session.means(problem.values("reduced"), start[None], session.fresh_batch(1, 64))
    if session.failure is not None and session.failure.is_infeasible:
        message += f" For instance: {session.error()}"
    return SolveError(message)
