"""`hg.export`: a game's programs and settings, as the arrays that the C library reads."""

from __future__ import annotations

import os
from typing import NamedTuple

import numpy as np

from hiergames._api.evaluate import reaction_program
from hiergames._api.export_route import route_parts
from hiergames._compiler.backend.program import Ints, Program
from hiergames._compiler.problem import Problem
from hiergames._graph import operations as ops
from hiergames._graph.rewrite import transcribe
from hiergames._io import game_file
from hiergames._model.game import Game
from hiergames._model.rules import refuse_whole_numbers
from hiergames._model.spec import Floats, Model
from hiergames._operators.cvar import averse_leaders, losses_at_risk
from hiergames._operators.jumps import JumpSearch
from hiergames._operators.means import refuse_means
from hiergames._operators.operator import Operator
from hiergames._operators.scales import Scales
from hiergames._operators.start import find_start
from hiergames._runtime.projector import FeasibleRegion
from hiergames._runtime.session import Session, open_session
from hiergames._sampling.plan import SamplePlan
from hiergames._sampling.sobol import sobol_directions
from hiergames._solvers.driver import Run, SolveStatus
from hiergames._solvers.newton.auto import Auto
from hiergames._solvers.proximal.step_sizes import Tuner
from hiergames._solvers.proximal.vrspp import chain_lengths
from hiergames._util.errors import ModelError, SolveError

# The solve that finds a start stops at this tolerance, or after about this much work.
START_RTOL, START_NANOSECONDS = 1e-3, 1e10
# Other parameters move the equilibrium, so jumps are looked for at these multiples of it too.
JUMP_MULTIPLES = (1.0, 0.8, 1.25, 0.5, 2.0)
LEADERS, FOLLOWERS, RANDOM_INPUTS, PARAMETERS = range(4)


class Settings(NamedTuple):
    """For VR-SPP. _library/source/method.pxi says how each is used."""

    start: Floats
    metric: Floats
    floors: Floats
    units: Floats
    lengths: tuple[float, float, float]  # prox, step, offset.


def export(game: Game, path: str | os.PathLike[str]) -> None:
    """Write a game to a file that the C library loads with `hg_game_load`.

    The game is solved roughly, with its declared parameters, to give the file a start and step
    lengths. The file is versioned and replaces `path` atomically.

    Parameters
    ----------
    game : Game
    path : str or path-like

    Raises
    ------
    ModelError
        The game uses `external`, or pays its leaders a price that jumps.
    SolveError
        No point was found at which the game is defined.
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"path must be the name of a file, not {path!r}.")
    session = open_session(game, rng=0)
    problem = session.problem
    _refuse_simulators(problem)
    refuse_whole_numbers(problem.model, "hg.export", "Declare them as parameters, and set those.")
    refuse_means(problem, "hg.export", "Declare it as a decision, held by a constraint.")
    names = _names(problem.model)
    region = FeasibleRegion(session)
    with np.errstate(all="ignore"):
        settings = _settings(session, region)
        route, route_programs = route_parts(session)
    averse = averse_leaders(problem)
    layout, region_program = _whole_region(problem, region)
    with problem.lock:
        programs = [
            region_program,
            problem.kept("reaction", lambda: reaction_program(problem)).program,
            losses_at_risk(problem).program,
            problem.field("drawn").program,
            problem.chain().program,
            *route_programs,
        ]
    sizes = [group.entries.stop - group.entries.start for group in problem.upper.groups]
    game_file.write(
        path,
        [
            *names,
            session.parameters,
            *(settings.start, settings.metric, settings.floors, settings.units),
            np.repeat(np.arange(len(sizes), dtype=np.int32), sizes),
            np.array(settings.lengths),
            np.array([leader.player.risk[0] for leader in averse if leader.player.risk], float),
            layout,
            *route,
            sobol_directions(max(program.dimensions for program in programs)),
            *game_file.program_arrays(programs),
        ],
    )


def _refuse_simulators(problem: Problem) -> None:
    g, model = problem.g, problem.model
    if not model.simulators:
        return
    followers = [n for v in model.variables if not v.is_leader for n in v.nodes.ravel().tolist()]
    with problem.lock:
        roots = problem.lagrangians + problem.lower.solved(problem.upper.given_map)
        reached = g.reachable(
            roots + problem.solved(followers), lambda node: g.depends[node] & ops.ON_EXTERNAL
        )
        used = [model.simulators[g.data[n]].name for n in reached if g.op[n] is ops.EXTERNAL]
    if used:
        raise ModelError(
            f"The game cannot be exported: it calls the simulator {used[0]}, and a file can hold "
            "neither a Python function nor a function pointer. Write the simulator as an "
            "expression, or pass a callback to the C library's hg_solver functions."
        )


def _names(model: Model) -> list[game_file.Array]:
    named = [(v.name, LEADERS if v.is_leader else FOLLOWERS, v.nodes) for v in model.variables]
    named += [(random.name, RANDOM_INPUTS, random.nodes) for random in model.randoms]
    named += [(parameter.name, PARAMETERS, parameter.nodes) for parameter in model.parameters]
    for name, _, _ in named:
        if any(letter == "\0" or "\ud800" <= letter <= "\udfff" for letter in name):
            raise ModelError(f"The name {name!r} cannot be written as a C string. Rename it.")
    text = "".join(name + "\0" for name, _, _ in named).encode()
    shapes = [number for _, kind, nodes in named for number in (kind, nodes.ndim, *nodes.shape)]
    return [np.frombuffer(text, np.uint8), np.array(shapes, np.int32)]


def _whole_region(problem: Problem, region: FeasibleRegion) -> tuple[Ints, Program]:
    """The region, widened to a whole point. A multiplier that projection replaces is held at 0."""
    plan, upper = region.plan, problem.upper
    count, layout = upper.decisions, plan.layout.copy()
    layout[0] = problem.size
    with problem.lock:
        numbers = transcribe(plan.graph, problem.g, plan.numbers, {})
        lower, higher = (
            np.where(region.is_projected, problem.g.zero, bounds)[count:].tolist()
            for bounds in (upper.lower, upper.upper)
        )
        nodes = [*numbers[:count], *lower, *numbers[count : 2 * count], *higher]
        return layout, problem.compile_samples(nodes + numbers[2 * count :], inputs=0).program


def _settings(session: Session, region: FeasibleRegion) -> Settings:
    upper = session.problem.upper
    if not upper.size:
        nothing = np.empty(0)
        return Settings(nothing, nothing, nothing, nothing, (1.0, 1.0, 0.0))
    point, scales = _rough_solution(session)
    _refuse_jumps(session, scales, region, point)
    point = point * ~region.is_projected
    tuning = Tuner(Operator(session), scales, region, point).at(point, rescale=True)
    prox = tuning.prox()
    lengths = chain_lengths(tuning, prox)
    assert not callable(lengths.step)

    entries = np.arange(upper.size)
    is_decision, is_multiplier = entries < upper.decisions, entries >= upper.controls
    is_zero = scales.largest(point) <= START_RTOL * scales.natural
    is_loose = scales.largest(1.0 * (session.bounds[0] < point) * (point < session.bounds[1])) > 0
    # A threshold, or a variable that settles at zero with no bound to hold it, has no size of its
    # own to be judged by.
    is_absolute = np.where(is_decision, is_zero & is_loose, ~is_multiplier)
    sizes = np.where(is_zero | is_absolute, scales.natural, scales.largest(point))
    floors = np.where(is_absolute, 1.0, 1e-9) * sizes
    units = np.where(is_decision & ~is_zero, 0.05, 1.0) * sizes
    return Settings(point, tuning.metric, floors, units, (prox, lengths.step, lengths.offset))


def _rough_solution(session: Session) -> tuple[Floats, Scales]:
    """Failing that, a point at which the game is defined: other parameters may fare better."""
    operator, inquiry = Operator(session), session.branch(1)
    unknown = np.full(session.problem.upper.decisions, np.nan)
    cost = operator.program(SamplePlan.single_draws(1)).program.header.cost
    inquiry.max_samples = int(np.clip(START_NANOSECONDS / cost, 2**16, 2**24))
    run = Run(inquiry, Auto(), START_RTOL, None)
    try:
        run.drive(unknown, None, None)
    except SolveError:
        if not hasattr(run, "goal"):
            raise
        run.status = SolveStatus.FAILED
    if run.status is SolveStatus.FAILED:
        return find_start(operator, unknown), run.goal.scales
    return run.estimate.point, run.goal.scales


def _refuse_jumps(session: Session, scales: Scales, region: FeasibleRegion, point: Floats) -> None:
    search, count = JumpSearch(session, scales), session.problem.upper.decisions
    for multiple in JUMP_MULTIPLES if search.suspects else ():
        if search.near(np.append(region.project(multiple * point[:count]), point[count:])):
            raise ModelError(
                f"The game cannot be exported: a price or quantity of followers {search.followers} "
                "jumps as the leaders move, and the C library relies on derivatives, which miss "
                "such jumps. Solve it with hg.solve, or give the followers strictly convex costs."
            )
