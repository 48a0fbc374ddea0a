"""`hg.equilibria`: the distinct equilibria that solves from many starts find."""

from __future__ import annotations

import html
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from hiergames._api.cases import Plan
from hiergames._api.job import Job, Options
from hiergames._api.progress import Progress
from hiergames._api.sweep import Case, Sweep, with_defaults
from hiergames._compiler.problem import Problem, problem_of
from hiergames._compiler.ties import with_ties
from hiergames._kernels.newton import FINEST
from hiergames._model.game import Game
from hiergames._model.lookup import parameter_vector
from hiergames._model.spec import Floats
from hiergames._operators.operator import Operator
from hiergames._results.drawing import new_figure
from hiergames._results.frames import sweep_frame
from hiergames._results.result import Result
from hiergames._runtime.executors import Workers
from hiergames._runtime.session import Session, problem_for
from hiergames._runtime.work import Work
from hiergames._sampling.plan import SamplePlan
from hiergames._solvers.driver import Run
from hiergames._solvers.newton.auto import Auto
from hiergames._solvers.roots import RootSearch
from hiergames._util.errors import ModelError, SimulatorError, SolveError
from hiergames._util.text import printable
from hiergames._util.validation import as_generator, root_key, whole_number


@dataclass(frozen=True)
class Search:
    # A seed of Newton steps costs about this many times less than a solve.
    seeds_per_start: int = 32
    # The most estimated nanoseconds of those steps, and roots to solve from, for each start.
    work_per_start: float = 5e7
    roots_per_start: int = 4
    # Starts on an open side reach from a tenth of the game's scale to ten times it.
    decades: float = 1.0
    # The draws on which roots are found. They need only lead to the right basin.
    points: int = 256


SEARCH = Search()


class Equilibria(Sweep):
    """Distinct successful results, numbered in the order of their decisions."""

    def __init__(self, results: list[Result], first: Result, solves: int) -> None:
        numbered = Plan({}, list(range(len(results))), [], [])
        super().__init__(numbered, 1, [Case(r._parameters, 0) for r in results], results)
        self._first, self._solves = first, solves

    def __repr__(self) -> str:
        if not self:
            reason = printable(f"The first ended so: {self._first.message}")
            return f"No equilibrium was found in {self._solves:,} solves. {reason}"
        noun = "equilibrium" if len(self) == 1 else "equilibria"
        return f"{len(self)} {noun} from {self._solves:,} solves. There may be others."

    def __str__(self) -> str:
        return super().__str__() if self else repr(self)

    def _repr_html_(self) -> str:
        return super()._repr_html_() if self else f"<p>{html.escape(repr(self))}</p>"

    def to_frame(self) -> Any:
        """A pandas table with a row per equilibrium, and the columns of a sweep's."""
        # With no equilibrium, the first solve still gives the columns.
        frame = sweep_frame(self or Equilibria([self._first], self._first, 1))
        return frame[: len(self)].rename_axis("equilibrium")

    def plot(self, *names: str) -> Any:
        """A Matplotlib figure of the named variables and outputs, or of as many as fit."""
        figure = super().plot(*names) if self else new_figure(1)[0]
        for axes in figure.axes:
            axes.set_xlabel("equilibrium")
        figure.suptitle(f"{len(self)} found in {self._solves:,} solves")
        return figure


def equilibria(game: Game, *, starts: int = 32, **solve_options: Any) -> Equilibria:
    """Look for all the equilibria of a game, mixed and unstable ones included.

    The game is solved from starts that are spread over the leaders' sets, and from every root of
    their conditions that Newton steps find from many more. It does not claim to be complete.

    Parameters
    ----------
    game : Game
    starts : int, optional
        How many. The search for roots grows in proportion.
    **solve_options
        As in `solve`, but for `checkpoint`. Budgets are for each solve, and `start` is the first.

    Returns
    -------
    sequence of Result
        The distinct successful ones, in the order of their decisions; empty if there are none. It
        has ``to_frame()`` and ``plot()``.
    """
    count, overrides = whole_number(starts, "starts"), solve_options.pop("parameters", None)
    given = with_defaults(solve_options, "hg.equilibria")
    if given.pop("checkpoint") is not None:
        raise ModelError("hg.equilibria keeps no checkpoint. Save each result with its save().")
    problem = problem_of(with_ties(problem_for(game).model, given.pop("ties")))
    generator = as_generator(given.pop("rng"))
    parameters = parameter_vector(problem.model, overrides)
    progress, executor = Progress(given.pop("progress")), given.pop("executor")
    options = Options.checked(problem.model, **given)
    if options.rtol is None:
        raise ModelError("hg.equilibria needs rtol, since with none no solve is a success.")
    workers = None if executor is None else Workers(executor)
    finder = Finder(problem, options, parameters, generator, workers)
    with closing(progress), np.errstate(all="ignore"):
        first = finder.solve(options.start, is_first=True)
        points = [*finder.roots(first, count), *finder.spread(first, count - 1)[:, : finder.size]]
        for done, point in enumerate(points):
            progress.show(done / len(points), f"{len(finder.found)} equilibria")
            finder.solve(point)
    found = sorted(finder.found, key=lambda each: each.place)
    return Equilibria([each.result for each in found], Result(first), 1 + len(points))


@dataclass(frozen=True, eq=False)
class Found:
    result: Result
    decisions: Floats
    reach: Floats  # Its error and its tolerance together.

    @property
    def place(self) -> list[float]:
        """For sorting: rounded, so that noise in one decision does not outrank the next."""
        step = 10.0 ** np.ceil(np.log10(10 * self.reach.max() + np.finfo(float).tiny))
        return list((np.round(self.decisions / step) * step).round(14))


class Finder:
    def __init__(
        self,
        problem: Problem,
        options: Options,
        parameters: Floats,
        generator: np.random.Generator,
        workers: Workers | None,
    ) -> None:
        self.problem, self.size, self._options = problem, problem.upper.decisions, options
        self._parameters, self._generator, self._workers = parameters, generator, workers
        self._is_whole = any(variable.is_integer for variable in problem.model.variables)
        self.found: list[Found] = []

    def solve(self, start: Floats, *, is_first: bool = False) -> Run:
        """A start of our own choosing may be one at which the game or a simulator is undefined."""
        options = self._options._replace(start=start)
        if not is_first and isinstance(options.method, Auto):
            options = options._replace(method=Auto(keeps_face=True))
        job = Job(self.problem, options, self._parameters, root_key(self._generator))
        try:
            result = job.solve(Progress(False), self._workers, self._skip_repeats)
        except _Repeat:
            return job.run
        except (SolveError, ModelError) as error:
            is_users = isinstance(error, ModelError | SimulatorError)
            if is_first and (is_users or not (hasattr(job.run, "goal") or self._is_whole)):
                raise
            return job.run
        if result.success and not self._is_known(*(place := self._place(job.run))):
            self.found.append(Found(result, *place))
        return job.run

    def roots(self, first: Run, starts: int) -> Iterator[Floats]:
        """Whole points, with the multipliers that hold a solve to them."""
        problem, size = self.problem, self.problem.size
        if self._is_whole or problem.model.is_optimistic or not problem.has_derivatives:
            return
        session = Session(
            problem, self._parameters, root_key(self._generator), self._options.threads
        )
        operator, plan, search = Operator(session), SamplePlan(SEARCH.points, 1), RootSearch()
        compiled, keys = operator.program(plan), session.keys(plan)
        draws = compiled.outcomes if compiled.is_exact else plan.draws
        work = search.steps * ((size + 1) * Work.of(problem, compiled).nanoseconds(draws) + size**3)
        count = int(starts * min(SEARCH.seeds_per_start, SEARCH.work_per_start / work))
        seeds, units = self.spread(first, count, past_bounds=True), _sizes(first)

        def evaluate(points: Floats) -> Floats:
            return operator.evaluate(points, plan, keys)[:, 0]

        with session.exploring():
            found = search.roots(evaluate, seeds, session.bounds, units) if count else seeds
        yield from found[: SEARCH.roots_per_start * starts]

    def spread(self, first: Run, count: int, *, past_bounds: bool = False) -> Floats:
        """A Latin hypercube. With `past_bounds`, each entry lies past a bound half the time."""
        rng, (lower, upper) = self._generator, first.session.bounds
        shape, nearest = (count, len(lower)), np.clip(0.0, lower, upper)
        reach = _sizes(first) * 10 ** rng.uniform(-SEARCH.decades, SEARCH.decades, (count, 1))
        # A bound may be far from all that matters, so only every other point ranges up to it.
        reach = np.where(
            np.isfinite(upper - lower) & (np.arange(count) % 2 == 0)[:, None], np.inf, reach
        )
        low, high = np.maximum(lower, nearest - reach), np.minimum(upper, nearest + reach)
        if past_bounds:
            sides = np.array([low == lower, high == upper])
            below, above = sides * (high - low) / np.maximum(sides.sum(axis=0), 1)
            low, high = low - below, high + above
        cells = rng.permuted(np.broadcast_to(np.arange(count)[:, None], shape), axis=0)
        points: Floats = low + (high - low) * (cells + rng.random(shape)) / max(count, 1)
        hidden = slice(self.size, self.problem.upper.controls)
        points[:, hidden] = first.estimate.point[hidden]
        return points

    def _place(self, run: Run) -> tuple[Floats, Floats]:
        assert run.estimate.uncertainty is not None
        point, error = run.estimate.point, run.estimate.uncertainty.error
        # A search of whole numbers or of active sets measures no scales.
        allowed = (
            run.goal.allowed(point, error)
            if hasattr(run, "goal")
            else (run.rtol or 0) * np.abs(point)
        )
        return point[: self.size], (error + allowed + FINEST * np.abs(point[: self.size]).max())[
            : self.size
        ]

    def _is_known(self, decisions: Floats, reach: Floats) -> bool:
        return any((np.abs(decisions - f.decisions) <= reach + f.reach).all() for f in self.found)

    def _skip_repeats(self, run: Run) -> bool:
        """Spare the closing check of a solve that has come to a known equilibrium."""
        is_close = run.estimate.uncertainty is not None and run.error_ratio <= 1
        if is_close and self._is_known(*self._place(run)):
            raise _Repeat
        return False


class _Repeat(Exception):
    """Ends a solve from within."""


def _sizes(first: Run) -> Floats:
    """Of each entry's group: the game's own scale, or that of the first solve's two ends."""
    if not hasattr(first, "goal"):
        return np.maximum(np.abs(np.nan_to_num(first.estimate.point)), 1.0)
    places = first.starts[:1] + [first.estimate.point] * (first.status == "converged")
    return np.asarray(
        np.max([first.goal.scales.natural, *map(first.goal.scales.room, places)], axis=0)
    )
