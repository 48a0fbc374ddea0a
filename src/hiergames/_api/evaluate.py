"""The kernels, one public call each."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hiergames._compiler.guards import implied_guards, missing_guards
from hiergames._compiler.leader_costs import leader_costs
from hiergames._compiler.problem import Compiled, Problem
from hiergames._graph import operations as ops
from hiergames._graph.operations import VARYING
from hiergames._graph.rewrite import rewrite
from hiergames._model.game import Game
from hiergames._model.lookup import scenario_vector
from hiergames._model.spec import Floats, Model
from hiergames._operators.cvar import averse_leaders, bracket
from hiergames._operators.follower_checks import require_monotone, require_monotone_matrices
from hiergames._operators.follower_optimality import require_best_responses
from hiergames._operators.jumps import JumpSearch, jump_suspects
from hiergames._operators.means import refuse_means, through_means, with_means
from hiergames._operators.operator import Operator
from hiergames._operators.scales import Scales
from hiergames._operators.start import with_thresholds
from hiergames._results.result import Result, point_parameters, point_values
from hiergames._runtime.failures import show_values
from hiergames._runtime.idle import KernelCall
from hiergames._runtime.session import Session, open_session, problem_for
from hiergames._sampling.plan import Batch, SamplePlan
from hiergames._solvers.best_response.smoothed_game import (
    LEAST_RADIUS,
    SmoothedGame,
    require_objectives,
)
from hiergames._solvers.proximal.chain import refuse_jumps, require_derivatives
from hiergames._solvers.proximal.resolvent import resolve
from hiergames._solvers.schedules import BatchSchedule, Schedule, check_schedule, checked_batch
from hiergames._util.errors import ModelError, SolveError
from hiergames._util.validation import positive_number, whole_number

Point = Result | dict[str, Any]


def session_at(
    game: Game, point: Point | None, parameters: Any, rng: Any = 0, threads: Any = None
) -> tuple[Session, Floats]:
    """A session, and `point` in full: thresholds at their quantiles, multipliers zero."""
    session, full = _session_and_decisions(game, point, parameters, rng, threads)
    return session, with_thresholds(session, full)


def _session_and_decisions(
    game: Game, point: Point | None, parameters: Any, rng: Any = 0, threads: Any = None
) -> tuple[Session, Floats]:
    """A session, and `point` with zeros after its decisions.

    A `Result` brings the parameters it was solved with, unless others are given.
    """
    problem = problem_for(game)
    if parameters is None and isinstance(point, Result):
        parameters = point_parameters(problem.model, point)
    session = open_session(game, parameters, rng, threads)
    full = np.zeros(problem.size)
    full[: problem.upper.decisions] = point_values(problem.model, {} if point is None else point)
    return session, full


def reaction(
    game: Game,
    point: Point | None,
    scenario: dict[str, Any] | None = None,
    *,
    parameters: dict[str, Any] | None = None,
) -> dict[str, Floats]:
    """The followers' equilibrium for given leaders' decisions, in one scenario.

    Parameters
    ----------
    game : Game
    point : Result or dict
        The leaders' decisions by name; empty if the game has no leaders.
    scenario : dict, optional
        The value of every random input, by name.
    parameters : dict, optional
        Values in place of the declared ones.

    Returns
    -------
    dict
        Each follower variable's values, by name.
    """
    session, full = _session_and_decisions(game, point, parameters)
    problem, model = session.problem, session.problem.model
    given = scenario_vector(model, scenario)
    compiled = problem.kept("reaction", lambda: reaction_program(problem))
    require_monotone_matrices(problem)
    try:
        with KernelCall(session), np.errstate(all="ignore"):
            flat = session.draws(compiled, full, 0, 1, varying=given[None])[0]
            require_monotone(session, full, given)
            require_best_responses(session, full, given)
    except SolveError as error:
        raise type(error)(f"{error}{_scenario_text(model, given)}") from error.__cause__
    values, first = {}, 0
    for variable in model.variables:
        if not variable.is_leader:
            values[variable.name] = flat[first : first + variable.nodes.size].reshape(
                variable.nodes.shape
            )[()]
            first += variable.nodes.size
            if not np.isfinite(values[variable.name]).all():
                raise SolveError(
                    f"The reaction of {variable.name} is NaN or infinite. Leaders' point: "
                    f"{show_values(problem.upper.by_name(full))}.{_scenario_text(model, given)}"
                )
    return values


def _scenario_text(model: Model, values: Floats) -> str:
    parts = np.split(values, np.cumsum([random.nodes.size for random in model.randoms], dtype=int))
    named = {r.name: v.reshape(r.nodes.shape) for r, v in zip(model.randoms, parts, strict=False)}
    return f" Scenario: {show_values(named)}." if named else ""


def reaction_program(problem: Problem) -> Compiled:
    """The followers' variables, with the random inputs given sample by sample."""
    followers = [
        n for v in problem.model.variables if not v.is_leader for n in v.nodes.ravel().tolist()
    ]
    memo = {leaf: problem.g.node(VARYING, (), k) for k, leaf in enumerate(problem.randoms)}
    nodes = problem.solved(followers)
    guards = missing_guards(problem.lower, nodes) + implied_guards(problem.lower, problem.model)
    nodes[:1] = [problem.g.sum([node, *guards]) for node in nodes[:1]]
    nodes = rewrite(problem.g, nodes, memo, ops.ON_RANDOM)
    return problem.compile_samples(nodes, varying=len(problem.randoms))


def pseudo_gradient(
    game: Game,
    point: Point,
    *,
    samples: int,
    rng: Any = None,
    threads: int | None = None,
    parameters: dict[str, Any] | None = None,
) -> dict[str, Floats]:
    """Each leader's loss gradient in its own decision, averaged over independent draws.

    The followers' reaction is anticipated, and constraints add nothing. At a kink it is a
    subgradient; for a `vi` player it is the mean of the map. With CVaR it is that of the
    risk-adjusted loss, whose tail is located on the same draws, or on more if those are few.

    Parameters
    ----------
    game : Game
    point : Result or dict
        The leaders' decisions by name.
    samples : int
        How many draws.
    rng, threads, parameters : optional
        As in `solve`.

    Returns
    -------
    dict
        An array for each leader variable, by name.
    """
    count = whole_number(samples, "samples")
    session, full = _session_and_decisions(game, point, parameters, rng, threads)
    require_derivatives(session, "hg.pseudo_gradient")
    with KernelCall(session):
        _refuse_jumps_at(session, full, "hg.pseudo_gradient")
        batch, field = session.fresh_batch(1, count, quasi=False), session.problem.field("drawn")

        def sampled(at: Floats) -> Floats:
            return np.asarray(session.defined_means(field, at, batch)[0, : len(at)])

        if session.problem.upper.means:
            full = with_means(session, full[None], SamplePlan(min(count, 2**30), 1))[0]
        at_risk = partial(mean_gradient, session, batch=batch, gradient=sampled)
        gradient = through_means(session.problem, full, at_risk)
    return by_name(session, gradient)


def resolvent(
    game: Game,
    point: Point,
    *,
    prox: float,
    steps: int,
    step: Schedule | None = None,
    batch: BatchSchedule = 1,
    rng: Any = None,
    threads: int | None = None,
    parameters: dict[str, Any] | None = None,
) -> dict[str, Floats]:
    """The end of one chain of stochastic steps toward ``(I + prox T)^-1 (point)``.

    T is the map of `pseudo_gradient`: with CVaR, the gradient of the risk-adjusted loss.

    Parameters
    ----------
    game : Game
    point : Result or dict
        The centre of the resolvent, and the start of the chain. Multipliers start at zero.
    prox : float
        The proximal parameter.
    steps : int
        The length of the chain.
    step : float or callable, optional
        Step j has length ``step / j``, or ``step(j)``. By default it is chosen from the game.
    batch : int or callable, optional
        How many independent draws step j averages, or a function of j, rounded up.
    rng, threads, parameters : optional
        As in `solve`. Threads share a step's batch, if it is large enough to be worth it.

    Returns
    -------
    dict
        An array for each leader variable, by name.
    """
    prox, count = positive_number(prox, "prox"), whole_number(steps, "steps")
    check_schedule(step, "step")
    batch = checked_batch(batch)
    session, full = _session_and_decisions(game, point, parameters, rng, threads)
    require_derivatives(session, "hg.resolvent")
    refuse_means(session.problem, "hg.resolvent", "Use hg.pseudo_gradient, or hg.solve.")
    if not len(full):
        raise ModelError("The game has no leaders, so it has no resolvent.")
    with KernelCall(session), np.errstate(all="ignore"):
        _refuse_jumps_at(session, full, "hg.resolvent")
        return by_name(session, resolve(session, full, prox, count, step, batch))


def by_name(session: Session, values: Floats) -> dict[str, Floats]:
    """The entries of the leaders' decisions, with a scalar as a number."""
    return {name: value[()] for name, value in session.problem.upper.by_name(values).items()}


def mean_gradient(
    session: Session, point: Floats, batch: Batch, gradient: Callable[[Floats], Floats]
) -> Floats:
    """`gradient` at `point`, where it is a mean over `batch`, with the CVaR thresholds put in."""
    if not averse_leaders(session.problem):
        return gradient(point)
    below, above, share, _ = bracket(session, point, int(batch.keys[0]), batch.samples)
    return share * gradient(below) + (1 - share) * gradient(above)


def _refuse_jumps_at(session: Session, point: Floats, who: str) -> None:
    # With no randomness a derivative away from the jump is right as it stands.
    if session.problem.randoms and jump_suspects(session.problem):
        inquiry = session.branch(4)
        point = with_thresholds(inquiry, point)
        with np.errstate(all="ignore"):
            scales = Scales(Operator(inquiry), np.clip(point, *session.bounds))
            refuse_jumps(JumpSearch(inquiry, scales), point, who)


LONE_NANOSECONDS = 1e5  # Less work than this for a leader wakes no threads.


def smoothed_gradient(
    game: Game,
    point: Point,
    *,
    radius: float,
    samples: int,
    rng: Any = None,
    threads: int | None = None,
    parameters: dict[str, Any] | None = None,
) -> dict[str, Floats]:
    """Each leader's smoothed loss gradient in its own decision, from loss values alone.

    The smoothed loss is the expected loss averaged over a ball around the leader's own decision.
    Each sample takes a direction and a draw, and solves the followers at the two opposite points
    of the sphere. The estimate is unbiased, at kinks too. Constraints add nothing.

    The ball may reach outside the leader's feasible set. If the loss is undefined there, the
    nearest ball that fits inside is used instead.

    Parameters
    ----------
    game : Game
    point : Result or dict
        The leaders' decisions by name.
    radius : float
        Of the ball, which spans all the variables that a leader owns.
    samples : int
        How many independent draws, for each leader.
    rng, threads, parameters : optional
        As in `solve`.

    Returns
    -------
    dict
        An array for each leader variable, by name.
    """
    radius, count = positive_number(radius, "radius"), whole_number(samples, "samples")
    session, full = _session_and_decisions(game, point, parameters, rng, threads)
    upper = session.problem.upper
    if not upper.leaders:
        raise ModelError("The game has no leaders, so it has no gradient.")
    require_objectives(session.problem, "hg.smoothed_gradient", "hg.pseudo_gradient")
    refuse_means(session.problem, "hg.smoothed_gradient", "Use hg.pseudo_gradient.")
    largest = max(map(abs, full.tolist()))
    if radius < LEAST_RADIUS * largest:
        raise ModelError(
            f"A radius of {radius:g} is lost in rounding beside a decision of {largest:g}. "
            "Use a larger one."
        )
    radii = np.zeros(upper.size)
    radii[: upper.decisions] = radius
    if count * leader_costs(session.problem).most_nanoseconds < LONE_NANOSECONDS:
        session.threads = 1
    with KernelCall(session) as call:
        smoothed = call.cached("smoothed game", SmoothedGame)
        smoothed.session = session
        smoothed.set_radii(radii, stay_inside=False)
        batch = Batch(np.array([session.key], np.uint64), count, False)
        gradient = mean_gradient(session, full, batch, lambda at: smoothed.gradients(at, batch)[0])
        if math.isnan(gradient[0]):
            raise session.error()
    return by_name(session, gradient)
