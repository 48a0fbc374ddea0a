"""`hg.sweep`: one game solved over a grid of parameters or for named cases."""

from __future__ import annotations

import inspect
import itertools
import warnings
from collections import Counter
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from hiergames._api.cases import Plan, parameter_slices, plan
from hiergames._api.job import Job, Options
from hiergames._api.progress import Progress
from hiergames._api.solve import solve
from hiergames._api.sweep_checkpoint import SweepCheckpoint
from hiergames._compiler.problem import problem_of
from hiergames._compiler.ties import with_ties
from hiergames._model.describe import unknown_name
from hiergames._model.expressions.expression import Expression, Relation
from hiergames._model.game import Game
from hiergames._model.spec import Floats, Model
from hiergames._results.frames import sweep_frame
from hiergames._results.printing import html_table, sweep_rows, text_table
from hiergames._results.result import Result, State
from hiergames._results.sweep_plots import sweep_figure
from hiergames._runtime.executors import Workers, WorkersLost
from hiergames._runtime.session import problem_for
from hiergames._util.errors import ConvergenceWarning, UnsupportedError
from hiergames._util.text import printable
from hiergames._util.validation import as_generator, root_key, whole_number


class Case(NamedTuple):
    parameters: Floats
    run: int


class Sweep(Sequence[Result]):
    """The results of `sweep`, in the order of its cases.

    ``sweep["high"]`` is the result of the case of that name, or the list of them if it had several
    runs. An integer is a position, unless a case has it for a name.
    """

    def __init__(self, planned: Plan, runs: int, cases: list[Case], results: list[Result]) -> None:
        self._grid, self._names, self._varied = planned.grid, planned.names, planned.varied
        self._runs, self._cases, self._results = runs, cases, results

    def __len__(self) -> int:
        return len(self._results)

    def __iter__(self) -> Iterator[Result]:
        return iter(self._results)

    def __reversed__(self) -> Iterator[Result]:
        return reversed(self._results)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, Expression | Relation | list | np.ndarray):
            raise UnsupportedError(
                f"A sweep is indexed by case, not by {type(index).__name__}. For a value in each "
                "case, write [case[e] for case in sweep], or use sweep.to_frame()."
            )
        if not isinstance(index, slice) and index in self._names:
            first = self._names.index(index) * self._runs
            return self._results[first if self._runs == 1 else slice(first, first + self._runs)]
        if isinstance(index, slice) or hasattr(index, "__index__"):
            return self._results[index]
        raise UnsupportedError(
            f"{unknown_name(index, self._names, 'case')} For a variable or an output in each case, "
            "use sweep.to_frame()."
        )

    def __repr__(self) -> str:
        counts = Counter(str(result.status) for result in self)
        over = printable(f" over {', '.join(self._varied)}") if self._varied else ""
        return f"<Sweep{over}: {', '.join(f'{n} {status}' for status, n in counts.items())}>"

    def __str__(self) -> str:
        return "\n".join([repr(self), "", *text_table(sweep_rows(self), 1)])

    def _repr_html_(self) -> str:
        return html_table([repr(self)], sweep_rows(self))

    def to_frame(self) -> Any:
        """A pandas table with a row per result, indexed by the cases' names if they have any.

        Its columns are the swept parameters, ``run``, ``status``, ``success``, each entry of each
        variable and output followed by its error, ``residual``, ``samples``, ``check`` and
        ``message``. A failed case has NaN for its values.
        """
        return sweep_frame(self)

    def plot(self, *names: str) -> Any:
        """A Matplotlib figure of the named variables and outputs, or of as many as fit.

        Named cases get bars, and a grid gets lines against the last parameter that varies. Values
        are means over runs, and bands cover every run's 95% interval. A case that did not converge
        is crossed out.
        """
        return sweep_figure(self, names)

    def _settings(self) -> dict[str, list[Any]]:
        """Each result's value of each parameter that is set; for named cases, of each entry."""
        if not self._names:
            rows = [
                row for row in itertools.product(*self._grid.values()) for _ in range(self._runs)
            ]
            return {name: [row[k] for row in rows] for k, name in enumerate(self._grid)}
        first, settings = self._results[0], dict[str, list[Any]]()
        slices, vectors = (
            parameter_slices(first._model),
            np.array([c.parameters for c in self._cases]),
        )
        for name in self._varied:
            columns = vectors[:, slices[name]].T.tolist()
            settings.update(zip(first._outline(name).labels(), columns, strict=True))
        return settings


def sweep(
    game: Game,
    grid: Mapping[str, Any] | None = None,
    *,
    cases: Any = None,
    parameters: Mapping[str, Any] | None = None,
    runs: int = 1,
    **solve_options: Any,
) -> Sweep:
    """Solve a game for a grid of parameters' values, or for named cases, compiling it once.

    Parameters
    ----------
    game : Game
    grid : dict, optional
        For each parameter's name, the values to try, in every combination. The last name varies
        fastest.
    cases : dict or DataFrame, optional
        In place of the grid: for each case's name, its parameters' values. A DataFrame has a row
        for each case, and a column for each parameter or entry, such as ``cost[Birch]``; an empty
        cell leaves the value as it is.
    parameters : dict, optional
        Values for every case, as in `solve`, which the grid or a case may override. Given with
        neither, it is the grid.
    runs : int, optional
        How many times in a row each case is solved, on independent draws.
    **solve_options
        As in `solve`; budgets are for each case. Run r of every case has the draws of the r-th
        call of `solve` on one ``np.random.default_rng(rng)``, so a case does not depend on the
        rest of the grid. `executor` spreads whole cases, `checkpoint` keeps the finished ones, and
        `progress` counts them.

    Returns
    -------
    sequence of Result
        With ``to_frame()`` and ``plot()``. A case that raised has status ``"failed"`` and the
        reason as its message. One `ConvergenceWarning` counts the cases that fell short.
    """
    model, runs = problem_for(game).model, whole_number(runs, "runs")
    planned, given = (
        plan(model, grid, cases, parameters, runs),
        with_defaults(solve_options, "hg.sweep"),
    )
    progress, executor = Progress(given.pop("progress")), given.pop("executor")
    workers = None if executor is None else Workers(executor)
    rng, path = given.pop("rng"), given.pop("checkpoint")
    model = with_ties(model, given.pop("ties"))
    options = Options.checked(model, **given)
    listed = [Case(vector, run) for vector in planned.vectors for run in range(runs)]
    generator = as_generator(rng)
    keys = [root_key(generator) for _ in range(runs)]
    record = None
    if path is not None:
        record = SweepCheckpoint(path, problem_of(model), options, keys, is_seeded=rng is not None)
        keys = record.keys
    orders = [(case.parameters, keys[case.run]) for case in listed]
    with closing(progress):
        states = _solve_all(model, options, orders, workers, record, progress)
    results = [Result._restored(model, states[k], options.threads) for k in range(len(listed))]
    short = [k for k, result in enumerate(results) if options.falls_short(result)]
    if short:
        first = repr(planned.names[short[0] // runs]) if planned.names else f"number {short[0]}"
        warnings.warn(
            f"{len(short)} of {len(listed)} cases did not converge. The first is {first}: "
            f"{results[short[0]].message}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return Sweep(planned, runs, listed, results)


def solve_case(
    content: tuple[Model, Options], _: Any, order: tuple[Floats, int], attend: Any = None
) -> State:
    job = Job(problem_of(content[0]), content[1], *order)
    try:
        return job.solve(Progress(False), None, attend and (lambda _: attend()))._state()
    except Exception as error:
        return job.failed(error)


def _solve_all(
    model: Model,
    options: Options,
    orders: list[tuple[Floats, int]],
    workers: Workers | None,
    record: SweepCheckpoint | None,
    progress: Progress,
) -> dict[int, State]:
    states = {
        k: state for k, order in enumerate(orders) if record and (state := record.find(*order))
    }
    left = [k for k in range(len(orders)) if k not in states]

    def attend() -> None:
        progress.show(len(states) / len(orders), f"{len(states):,} of {len(orders):,} cases")
        if record:
            record.write_if_due()

    outcomes = _outcomes(model, options, [orders[k] for k in left], workers, attend)
    try:
        for position, outcome in outcomes:
            k = left[position]
            if isinstance(outcome, WorkersLost):
                outcome = Job(problem_of(model), options, *orders[k]).failed(outcome)
            states[k] = outcome
            if record:
                record.add(outcome)
            attend()
    finally:
        outcomes.close()
        if record:
            record.close()
    return states


def _outcomes(
    model: Model, options: Options, orders: list[Any], workers: Workers | None, wait: Any
) -> Generator[tuple[int, State | WorkersLost], None, None]:
    if workers is None:
        for position, order in enumerate(orders):
            yield position, solve_case((model, options), None, order, wait)
    elif orders:
        content = model, options._replace(threads=options.threads or 1)
        what = "The game, or a function among its simulators and options,"
        try:
            parcel = workers.parcel(content, what)
        except WorkersLost as lost:
            yield from enumerate([lost] * len(orders))
        else:
            yield from workers.each(solve_case, parcel, orders, wait)


def with_defaults(options: dict[str, Any], who: str) -> dict[str, Any]:
    known = inspect.signature(solve).parameters
    defaults = {name: known[name].default for name in known if name not in ("game", "parameters")}
    for name in options.keys() - defaults.keys():
        raise TypeError(unknown_name(name, defaults, f"option of {who}"))
    return defaults | options
