"""`hg.sweep`: one game solved over a grid of parameters, with replications."""

from __future__ import annotations

import inspect
import itertools
import math
import warnings
from collections import Counter
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from typing import Any, NamedTuple, overload

from hiergames._api.job import Job, Options
from hiergames._api.progress import Progress
from hiergames._api.solve import solve
from hiergames._api.sweep_checkpoint import SweepCheckpoint
from hiergames._compiler.problem import problem_of
from hiergames._model.describe import unknown_name
from hiergames._model.game import Game
from hiergames._model.lookup import parameter_vector
from hiergames._model.spec import Floats, Model
from hiergames._results.frames import sweep_frame
from hiergames._results.plots import sweep_figure
from hiergames._results.result import Result, State
from hiergames._runtime.executors import Workers, WorkersLost
from hiergames._runtime.session import problem_for
from hiergames._util.errors import ConvergenceWarning, ModelError
from hiergames._util.validation import as_floats, as_generator, root_key, whole_number

MOST_CASES = 10**6


class Case(NamedTuple):
    parameters: dict[str, Any]
    run: int


class Sweep(Sequence[Result]):
    """The results of `sweep`, in the order of its cases."""

    def __init__(
        self, grid: dict[str, list[Any]], runs: int, cases: list[Case], results: list[Result]
    ) -> None:
        self._grid, self._runs, self._cases, self._results = grid, runs, cases, results

    def __len__(self) -> int:
        return len(self._results)

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> list[Result]: ...
    def __getitem__(self, index: int | slice) -> Result | list[Result]:
        return self._results[index]

    def __repr__(self) -> str:
        counts = Counter(str(result.status) for result in self)
        over = f" over {', '.join(self._grid)}" if self._grid else ""
        return f"<Sweep{over}: {', '.join(f'{n} {status}' for status, n in counts.items())}>"

    def to_frame(self) -> Any:
        """A pandas table with a row per result.

        Its columns are the swept parameters, ``run``, ``status``, ``success``, each entry of each
        variable followed by its error, ``residual``, ``samples``, ``check`` and ``message``. A
        failed case has NaN for its values.
        """
        return sweep_frame(self)

    def plot(self) -> Any:
        """A Matplotlib figure of each variable against the last parameter that varies.

        Lines are means over runs, and bands cover every run's 95% interval. A case that failed or
        is not an equilibrium leaves a gap.
        """
        return sweep_figure(self)


def sweep(
    game: Game, parameters: Mapping[str, Any] | None = None, *, runs: int = 1, **solve_options: Any
) -> Sweep:
    """Solve a game for every combination of some parameters' values, compiling it once.

    Parameters
    ----------
    game : Game
    parameters : dict, optional
        For each name, the values to try. The last name varies fastest.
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
    grid, given = _grid(model, parameters, runs), _with_defaults(solve_options)
    progress, executor = Progress(given.pop("progress")), given.pop("executor")
    workers = None if executor is None else Workers(executor)
    rng, path = given.pop("rng"), given.pop("checkpoint")
    options = Options.checked(model, **given)
    cases = [
        Case(dict(zip(grid, values, strict=True)), run)
        for values in itertools.product(*grid.values())
        for run in range(runs)
    ]
    generator = as_generator(rng)
    keys = [root_key(generator) for _ in range(runs)]
    record = None
    if path is not None:
        record = SweepCheckpoint(path, problem_of(model), options, keys, is_seeded=rng is not None)
        keys = record.keys
    orders = [(parameter_vector(model, case.parameters), keys[case.run]) for case in cases]
    with closing(progress):
        states = _solve_all(model, options, orders, workers, record, progress)
    results = [Result._restored(model, states[k], options.threads) for k in range(len(cases))]
    short = [k for k, result in enumerate(results) if options.falls_short(result)]
    if short:
        warnings.warn(
            f"{len(short)} of {len(cases)} cases did not converge. The first is number {short[0]}: "
            f"{results[short[0]].message}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return Sweep(grid, runs, cases, results)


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


def _with_defaults(options: dict[str, Any]) -> dict[str, Any]:
    known = inspect.signature(solve).parameters
    defaults = {name: known[name].default for name in known if name not in ("game", "parameters")}
    for name in options.keys() - defaults.keys():
        raise TypeError(unknown_name(name, defaults, "option of hg.sweep"))
    return defaults | options


def _grid(model: Model, parameters: Any, runs: int) -> dict[str, list[Any]]:
    if not isinstance(parameters, Mapping | None):
        raise ModelError(
            "parameters must be a dict from each name to the values to try, such as "
            f'{{"tax": [0, 1, 2]}}, not {type(parameters).__name__}.'
        )
    grid: dict[str, list[Any]] = {}
    for name, values in (parameters or {}).items():
        listed = values.to_numpy() if hasattr(values, "to_numpy") else values
        try:
            listed = list(itertools.islice(listed, MOST_CASES + 1))
        except TypeError:
            listed = []
        if not listed or isinstance(values, str | Mapping):
            raise ModelError(
                f"The sweep needs a list of one or more values for {name!r}, not {values!r}. "
                "To hold it at one value, give a list of that one."
            )
        if runs * len(listed) * math.prod(map(len, grid.values())) > MOST_CASES:
            runs = MOST_CASES + 1
            break
        for value in listed:
            parameter_vector(model, {name: value})
        grid[name] = [as_floats(value, f"The value of {name!r}")[()] for value in listed]
    if runs > MOST_CASES:
        raise ModelError(f"The sweep has more than {MOST_CASES:,} cases. Split it into several.")
    return grid
