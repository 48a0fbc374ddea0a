"""When the default method is joined or replaced by a search of the joint space.

The default method sees followers as a function of the leaders. That fails where the function has
several values or none, or is flat or a step; in the joint space none of these is special.
"""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Callable, Iterator

import numpy as np

from hiergames._compiler.joint import is_summed_jointly, joint_form, outcome_count
from hiergames._compiler.kkt import ON_UNKNOWN
from hiergames._graph.operations import ON_RANDOM
from hiergames._model.spec import Floats
from hiergames._operators.follower_checks import require_monotone_matrices
from hiergames._runtime.projector import FeasibleRegion
from hiergames._runtime.session import Session
from hiergames._solvers.driver import Check, Run, SolveStatus
from hiergames._solvers.joint import judges
from hiergames._solvers.joint.answer import TIE_NOTE, Observer, adopt, no_answer, refused_tie
from hiergames._solvers.joint.corners import ends_at_corner
from hiergames._solvers.joint.refinement import Solution, inward
from hiergames._solvers.joint.rivals import best_responses
from hiergames._solvers.joint.scenarios import every_outcome, small_sample
from hiergames._solvers.joint.search import Search
from hiergames._solvers.joint.settings import SETTINGS
from hiergames._solvers.joint.space import Space, inside
from hiergames._util.deadline import BudgetSpent
from hiergames._util.errors import ModelError, SolveError

logger = logging.getLogger("hiergames")
Checker = Callable[[Run], Check] | None
Refusal = SolveError | ModelError


def drive(run: Run, given: Floats, observe: Observer, check: Checker) -> None:
    """As `Run.drive`, for the default method."""
    try:
        if _is_searched_anyway(run.session, check):
            _one_program(run, given, observe, check)
            return
        error = _attempt(run, given, observe, check)
        # A lone leader who keeps gaining has not been followed to its optimum.
        is_lost = (
            run.status is SolveStatus.NOT_EQUILIBRIUM
            and len(run.session.problem.upper.leaders) == 1
        )
        if error is None and run.status is not SolveStatus.FAILED and not is_lost:
            return
        if is_summed_jointly(run.session.problem):
            _settle(
                run,
                _searched(run.session, [given, run.estimate.point, *run.starts[1:]]),
                error,
                observe,
                is_checked=check is not None,
            )
        else:
            _from_other_starts(run, given, error, observe, check)
    except BudgetSpent:
        if run.status not in (SolveStatus.NOT_EQUILIBRIUM, SolveStatus.BUDGET):
            run.status, run.check = SolveStatus.BUDGET, Check("skipped")
            run.message = (
                "The budget ran out in the search of the followers' active sets. Raise max_time or "
                "max_samples."
            )


def branches_on_whole_numbers(session: Session) -> bool:
    """Whether they are best left to the joint space: for its proof, or for ties."""
    problem = session.problem
    if not is_summed_jointly(problem):
        return False
    form = joint_form(problem, outcome_count(problem))
    return (form is not None and form.is_linear) or settles_ties(session)


def settles_ties(session: Session) -> bool:
    """Whether ties are to go the leader's way, and it is the joint space that sees to that."""
    problem = session.problem
    return (
        problem.model.is_optimistic
        and is_summed_jointly(problem)
        and any(block.weights for block in problem.lower.blocks)
    )


def search_alone(run: Run, given: Floats, observe: Observer) -> None:
    """For one leader with whole numbers, which the default method cannot move."""
    search = _searched(run.session, [given], SETTINGS.finding_work)
    _settle(run, search, None, observe, is_checked=True, has_run=False)
    if search.best is None:
        raise SolveError(
            "The search found no whole numbers that meet the leader's constraints and leave the "
            "followers a solution. Loosen a bound or a constraint, or give a start."
        )


def _is_searched_anyway(session: Session, check: Checker) -> bool:
    """Whether the game is small enough to confirm its global optimum, or has ties to settle."""
    problem = session.problem
    count, is_optimistic = outcome_count(problem), problem.model.is_optimistic
    size = problem.upper.controls + count * len(problem.stated_conditions)
    is_wanted = is_optimistic or (check is not None and size <= SETTINGS.routine_linear)
    if not (is_wanted and problem.stated_conditions and is_summed_jointly(problem)):
        return False
    form = joint_form(problem, count)
    assert form is not None
    is_small = form.size(count) <= (
        SETTINGS.routine_linear if form.is_linear else SETTINGS.routine_nonlinear
    )
    return settles_ties(session) or (is_small and check is not None)


def _attempt(run: Run, given: Floats, observe: Observer, check: Checker) -> Refusal | None:
    """Run the default method, and return the error that it raises."""
    try:
        run.drive(given, observe, check)
    except (SolveError, ModelError) as error:
        run.status = SolveStatus.FAILED
        return error
    return None


def _one_program(run: Run, given: Floats, observe: Observer, check: Checker) -> None:
    session, search = run.session, None
    form = joint_form(session.problem, outcome_count(session.problem))
    if form is not None and form.is_linear:
        logger.info("Both levels are linear: branching on complementarity.")
        _prepare(run, given)
        search = _searched(session, [given], SETTINGS.proving_work)
        if search.is_complete or search.is_unbounded:
            _settle(run, search, None, observe, is_checked=True, has_run=False)
            return
    error = _attempt(run, given, observe, check)
    is_cut_short = run.status in (SolveStatus.STOPPED, SolveStatus.BUDGET)
    if (is_cut_short and run.estimate.uncertainty is None) or run.status is SolveStatus.STOPPED:
        return
    if run.check.level == "proved" and not any(b.weights for b in session.problem.lower.blocks):
        return
    if search is not None:
        start = _controls(search.space, run.estimate.point)
        search.descend(search.space.completed(start), is_local=True, walks=True)
    elif run.status is SolveStatus.CONVERGED:
        with session.off_budget():
            search = _searched(session, [run.estimate.point], SETTINGS.confirming_work)
    else:
        search = _searched(session, [run.estimate.point, given, *run.starts[1:]])
    _settle(run, search, error, observe, is_checked=check is not None)


def _prepare(run: Run, given: Floats) -> None:
    """What the default method would have done first."""
    session = run.session
    point = np.append(np.nan_to_num(given), np.zeros(session.problem.size - len(given)))
    run.estimate = dataclasses.replace(run.estimate, point=np.clip(point, *session.bounds))
    FeasibleRegion(session).project(point[: len(given)])


def summed_space(session: Session) -> Space:
    """The joint space over every outcome, for a game that fits it."""
    problem = session.problem
    form = joint_form(problem, outcome_count(problem))
    assert form is not None
    require_monotone_matrices(problem)
    return Space(session, form, every_outcome(problem))


def judge_for(session: Session) -> Callable[..., Solution | None]:
    is_optimistic = session.problem.model.is_optimistic
    return judges.as_the_leader_likes if is_optimistic else judges.as_the_solvers_react


def _searched(
    session: Session, points: list[Floats], work: float = SETTINGS.proving_work
) -> Search:
    logger.info("Searching the joint space of leaders and followers for the best active set.")
    space = summed_space(session)
    starts = [_controls(space, point) for point in points if np.isfinite(point).any()]
    return Search(space, judge_for(session), work).run(starts)


def _filled(session: Session, point: Floats) -> Floats:
    """The controls in `point`, within their bounds; and somewhere inside, those it lacks."""
    controls = session.problem.upper.controls
    lower, upper = (bound[:controls] for bound in session.bounds)
    known = np.append(point, np.full(controls, np.nan))[:controls]
    return np.where(np.isfinite(known), np.clip(known, lower, upper), inside(lower, upper))


def _controls(space: Space, point: Floats) -> Floats:
    return _filled(space.session, point) / space.units[: space.controls]


def _settle(
    run: Run,
    search: Search,
    error: Refusal | None,
    observe: Observer,
    *,
    is_checked: bool,
    has_run: bool = True,
) -> None:
    """Choose between the search's answer and that of the default method."""
    space = search.space
    stands = has_run and run.status in (SolveStatus.CONVERGED, SolveStatus.BUDGET)
    tie = None
    if search.refused is not None and (not stands or _betters(run, space, search.refused)):
        tie = refused_tie(search, is_needed=not stands)
        if search.would_better(search.refused):
            search.resume()
        tie = tie if tie is not None and search.would_better(tie) else None
    best = search.answer
    note = "" if tie is None else TIE_NOTE
    is_proved = search.is_complete and tie is None
    # Descents stand for a search of a nonlinear program, but rule out no whole numbers.
    is_searched = search.is_complete or not (space.is_linear or space.whole.size)
    level = "proved" if is_proved else "all" if is_searched else "partial"
    if stands and not (search.is_unbounded or _betters(run, space, best)):
        if space.is_linear and is_checked:
            run.check = Check(level)
        run.estimate = dataclasses.replace(run.estimate, note=f"{run.estimate.note} {note}".strip())
        return
    if not (isinstance(error, ModelError) or (error and search.is_unbounded)):
        error = no_answer(search, tie, error) or error
    if best is None or search.is_unbounded or (error and not np.isfinite(best.error).all()):
        if error is not None:
            raise error
        return
    judges.require_sound_followers(space, best, may_tie=space.session.problem.model.is_optimistic)
    adopt(run, space, best, level if is_checked or is_proved else "skipped", observe, note)


def _betters(run: Run, space: Space, solution: Solution | None) -> bool:
    """Whether it costs less than the run's answer, by more than the error of that explains."""
    if solution is None:
        return False
    position = space.reacting(_controls(space, run.estimate.point))
    if position is None:
        return True
    gain, tolerance = space.values(position)[0] - solution.cost, 10 * (run.rtol or 1e-4)
    distance = np.abs(position - solution.position) / np.maximum(np.abs(position), 1)
    is_near = distance[: space.controls].max() <= tolerance
    return bool(gain > (tolerance if is_near else 10 * SETTINGS.feasibility) * solution.scale)


def _from_other_starts(
    run: Run, given: Floats, error: Refusal | None, observe: Observer, check: Checker
) -> None:
    """For several leaders or many outcomes: run the default method from feasible points."""
    session, problem = run.session, run.session.problem
    count = outcome_count(problem)
    form = joint_form(problem, count) if count else None
    scenarios = every_outcome(problem) if form else None
    if form is None and problem.randoms and joint_form(problem, SETTINGS.draws):
        if check is not None and _may_be_at_corner(run) and ends_at_corner(run, observe, check):
            return
        scenarios = small_sample(session, SETTINGS.draws, session.key)
        form = joint_form(problem, len(scenarios.weights))
    if form is not None and scenarios is not None:
        require_monotone_matrices(problem)
        space = Space(session, form, scenarios)
        before = run.status, run.message, run.estimate, run.check
        for found in _feasible_starts(space, given):
            logger.info("The method failed: starting again from a point found in the joint space.")
            run.starts.clear()
            if (
                _attempt(run, judges.point_of(space, found), observe, check) is None
                and run.status is not SolveStatus.FAILED
            ):
                return
            run.status, run.message, run.estimate, run.check = before
            if len(scenarios.weights) <= count and (last := best_responses(space, found.position)):
                judges.require_sound_followers(space, last, may_tie=False)
                adopt(run, space, last, "all", observe)
                return
    if error is not None:
        raise error


def _may_be_at_corner(run: Run) -> bool:
    """Whether one leader met the followers' edge. A sampled constraint has no sharp corner."""
    upper, failure = run.session.problem.upper, run.session.failure
    is_plain = not any(upper.g.depends[row.value] & (ON_RANDOM | ON_UNKNOWN) for row in upper.rows)
    has_met_edge = failure is not None and failure.is_infeasible and hasattr(run, "goal")
    is_alone = len(upper.leaders) == 1 and upper.leaders[0].loss is not None
    return is_alone and is_plain and has_met_edge and upper.controls == upper.decisions


def _feasible_starts(space: Space, given: Floats) -> Iterator[Solution]:
    """The position that is best for all leaders together, and then one off every edge."""
    starts = [_controls(space, given)] * bool(np.isfinite(given).any())
    search = Search(space, judges.as_it_stands, SETTINGS.confirming_work, SETTINGS.proving_work)
    best = search.run(starts).best
    if best is not None:
        yield best
        direction = inward(space, best.position, space.piece(best.position, space.box))
        if direction.any():
            yield best._replace(position=best.position + SETTINGS.way_in * direction)
