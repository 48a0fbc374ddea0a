"""What `solve` returns."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hiergames._compiler.problem import problem_of
from hiergames._compiler.ties import with_responses
from hiergames._model.describe import leaf_name, unknown_name
from hiergames._model.labels.rule import order_of
from hiergames._model.labels.sources import LabelledArray
from hiergames._model.lookup import labels_for, leader_vector, nodes_of
from hiergames._model.rules import refuse_whole_numbers
from hiergames._model.spec import Floats, Model, Parameter
from hiergames._results.expectations import Expectation, compiled_expression, entries_of
from hiergames._results.frames import (
    description_frame,
    labelled_values,
    result_frame,
    scenario_frame,
)
from hiergames._results.outline import Outline, layout_of
from hiergames._results.plots import result_figure
from hiergames._results.printing import result_html, result_text
from hiergames._results.scenarios import SPREAD, means_by_row, spread, table_named, unvarying
from hiergames._results.sensitivity import Sensitivity, parameter_leaves
from hiergames._runtime.failures import listing
from hiergames._runtime.session import Session
from hiergames._solvers.assessment import assess
from hiergames._solvers.driver import Run, SolveStatus
from hiergames._solvers.estimate import Uncertainty
from hiergames._util.errors import ConvergenceWarning, ModelError, SolveError
from hiergames._util.validation import root_key, whole_number

MOST_DRAWN_NUMBERS = 2**29


class State(NamedTuple):
    """A result without its game: what a worker sends back, and a sweep's checkpoint keeps."""

    status: str
    message: str
    check: str
    residual: float
    samples: int
    history: dict[str, NDArray[np.generic]]
    parameters: Floats
    key: int
    point: Floats
    rtol: float
    uncertainty: Uncertainty
    responses: Floats | None = None  # See `Model.responses`.


class Result:
    """An equilibrium, or the best point found, with error bars. `solve` makes these.

    ``result[e]`` is the expected value there of any expression, or of a variable or an output by
    name. Of a relation, such as ``result[price > 100]``, it is the probability.

    Attributes
    ----------
    success : bool
        True only if the tolerance was met and the check found nobody who gains by deviating.
    status : str
        ``"converged"``, ``"budget"``, ``"stopped"``, ``"not_equilibrium"`` or ``"failed"``.
    message : str
        Why the run ended, what to do about it, and the route that the method took.
    check : str
        How far deviations were ruled out: ``"proved"``, ``"all"``, ``"partial"`` or ``"skipped"``.
    residual : float
        The method's residual, recomputed on fresh draws.
    samples : int
        Every scenario evaluation that the run made.
    history : dict of arrays
        ``samples``, ``seconds``, ``residual`` and ``decisions``, with a row per recorded step.
    """

    __module__ = "hiergames"

    def __init__(self, run: Run) -> None:
        session, estimate = run.session, run.estimate
        self.status: SolveStatus = run.status
        self.message = " ".join(
            filter(None, [run.message, estimate.note, f"Route: {estimate.route}."])
        )
        self.check = run.check.level
        self.residual, self.samples = estimate.residual, session.samples
        self.history = run.history.arrays()
        self._model, self._parameters = session.problem.model, session.parameters
        self._model = with_responses(self._model, estimate.responses)
        self._key, self._threads = session.key, session.threads
        self._point, self._rtol = estimate.point, run.rtol or 1e-4
        self._known = estimate.uncertainty
        self._expectations: dict[tuple[int, ...], Expectation] = {}
        self._tabulated: dict[str, tuple[Floats, Floats]] = {}
        self._spreads: dict[str, Floats] = {}
        # A run that was cut short had no time for its error bars; they are made if asked for.
        self._assess: Callable[[], Uncertainty | None] | None = None
        if self._known is None and hasattr(run, "goal") and run.status is not SolveStatus.FAILED:
            self._assess = lambda: assess(run, self._session(1), estimate, 0).uncertainty

    @property
    def success(self) -> bool:
        return self.status is SolveStatus.CONVERGED

    def __getitem__(self, expression: Any) -> Any:
        shape, nodes, entries = self._locate(expression)
        values = self._expectation(nodes).value if entries is None else self._point[entries]
        return values.reshape(shape).copy()[()]

    def __iter__(self) -> None:
        raise TypeError('A Result is not a sequence. Index it by name or expression: result["x"].')

    def error(self, expression: Any) -> Any:
        """The half-width of the 95% interval of ``result[expression]``, entry by entry.

        It covers sampling, iteration and smoothing error, and is infinite if no equilibrium was
        found near the point.
        """
        shape, nodes, entries = self._locate(expression)
        if entries is None:
            error = self._expectation(nodes).error(self._uncertainty) + self._response_error(nodes)
            return error.reshape(shape)[()]
        return self._uncertainty.error[entries].reshape(shape)[()]

    def to_pandas(self, expression: Any) -> Any:
        """``result[expression]`` with its labels.

        Returns
        -------
        float, Series or DataFrame
            For no axis, one or two. With more, a Series whose index has a level for each.
        """
        return labelled_values(self._outline(expression), self[expression])

    def describe(self, expression: Any) -> Any:
        """How an expression, a variable or an output varies over scenarios.

        Returns
        -------
        DataFrame
            A row for each entry: ``mean``, its ``error``, ``std``, ``5%``, ``50%`` and ``95%``.
            The last four are exact for tables of moderate size, and otherwise come from up to
            32,768 Sobol draws, which may miss an event rarer than that.
        """
        outline, means = self._outline(expression), self[expression]
        return description_frame(
            outline, means, self.error(expression), self._spread_of(expression)
        )

    def by_scenario(self, expression: Any, table: Any = None) -> Any:
        """The value of an expression, a variable or an output in each row of a table.

        Parameters
        ----------
        expression : Expression, relation or str
        table : str, optional
            The name given to `Game.scenarios`, if the game has several tables.

        Returns
        -------
        Series or DataFrame
            With the table's index, and a column for each entry. Other random inputs are averaged
            out: exactly if they enter linearly or have few outcomes, and otherwise over 64 to
            65,536 Sobol draws for each row.
        """
        _, nodes, _ = self._locate(expression)
        random = table_named(self._model, table)
        means = means_by_row(self._session(7), nodes, self._point, random)
        return scenario_frame(self._outline(expression), random.rows, means)

    def sample(self, expression: Any, n: int, *, rng: Any = None) -> NDArray[np.float64]:
        """`n` independent draws of an expression at this point, along the first axis.

        The same `rng` gives the same scenarios for every expression.
        """
        shape, nodes, _ = self._locate(expression)
        count, session = whole_number(n, "n"), self._session(2)
        if count * len(nodes) > MOST_DRAWN_NUMBERS:
            raise ModelError(
                f"{count:,} draws of {len(nodes):,} entries pass the limit of "
                f"{MOST_DRAWN_NUMBERS:,} numbers. Draw them in parts, each with its own rng."
            )
        compiled = compiled_expression(session.problem, nodes, None)
        return session.draws(compiled, self._point, root_key(rng), count).reshape(count, *shape)

    def sensitivity(self, expression: Any, parameter: Any) -> Any:
        """The derivative of ``result[expression]`` in a parameter, as the equilibrium moves.

        The game is solved again a few times for each entry of the parameter. Exactly at a value
        where the equilibrium has a corner, the answer is the mean of the slopes on its two sides.

        Parameters
        ----------
        expression : Expression or str
        parameter : Expression or str
            What `Game.parameter` returned, some of its entries, or its name.

        Returns
        -------
        ndarray or float
            Of shape ``expression.shape + parameter.shape``. A `ConvergenceWarning` says if
            estimates with different steps disagree by more than 5%.
        """
        shape, nodes, _ = self._locate(expression)
        leaves = parameter_leaves(self._model, parameter)
        refuse_whole_numbers(self._model, "A sensitivity", "They move in jumps: use hg.sweep.")
        if self.status in (SolveStatus.FAILED, SolveStatus.NOT_EQUILIBRIUM):
            raise SolveError(f"Only an equilibrium has sensitivities. {self.message}")
        if self._model.is_optimistic and self._model.responses is not None:
            raise ModelError(
                "A sensitivity cannot follow ties that were settled in the joint space. Use "
                'hg.sweep with ties="optimistic".'
            )
        slopes, doubtful = np.zeros((len(nodes), leaves.size)), []
        if slopes.size:
            with np.errstate(all="ignore"):
                study = Sensitivity(
                    self._session(5, with_responses(self._model, None)), nodes, self._point
                )
                for column, leaf in enumerate(leaves.ravel().tolist()):
                    slopes[:, column], is_settled = study.derivative(leaf)
                    doubtful += [] if is_settled else [leaf_name(self._model, leaf)]
        if doubtful:
            warnings.warn(
                f"The sensitivity to {listing(doubtful)} did not settle: the equilibrium may jump "
                "there, or the samples are too noisy. Look at a range of values with hg.sweep.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return slopes.reshape(shape + leaves.shape)[()]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the verdict, the history, and each variable and output with its labels, for `load`.

        The file is versioned and holds no pickle. A failed write leaves any previous file whole.
        It is no spreadsheet, and never replaces one: for that, write ``to_frame().to_csv(path)``.
        """
        from hiergames._io.saved import save

        save(self, path)

    def to_frame(self) -> Any:
        """A pandas table of ``variable``, ``level``, ``value`` and ``error``, a row per entry.

        The level is ``"leader"``, ``"follower"`` or ``"output"``.
        """
        return result_frame(self)

    def plot(self, *names: str) -> Any:
        """A Matplotlib figure with a panel for each of the named variables and outputs.

        Without names, it has the residual by samples, and as many of them as fit.
        """
        return result_figure(self, names)

    def __repr__(self) -> str:
        return result_text(self)

    def _repr_html_(self) -> str:
        return result_html(self)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_known": self._uncertainty, "_assess": None, "_expectations": {}}

    @property
    def _uncertainty(self) -> Uncertainty:
        if self._known is None:
            self._known = (self._assess and self._assess()) or Uncertainty.unknown(len(self._point))
        return self._known

    @property
    def _layout(self) -> list[Outline]:
        return layout_of(self._model)

    def _chosen(self, names: tuple[Any, ...]) -> list[Outline]:
        known = {outline.name: outline for outline in self._layout}
        for name in names:
            if not isinstance(name, str):
                raise ModelError(
                    f"Give each variable or output by its name, not as {name!r}. An expression "
                    "gets one from game.output; or write result.to_pandas(e).plot()."
                )
            if name not in known:
                raise ModelError(unknown_name(name, known, "variable or output"))
        return [known[name] for name in names]

    def _outline(self, expression: Any) -> Outline:
        name = expression if isinstance(expression, str) else ""
        shape = nodes_of(self._model, expression).shape
        return Outline(name, False, shape, labels_for(self._model, expression))

    def _spread_of(self, expression: Any) -> Floats:
        _, nodes, entries = self._locate(expression)
        if entries is not None or not self._model.randoms:
            return unvarying(self[expression])
        return spread(self._session(6), nodes, self._point)

    def _spread(self, outline: Outline) -> Floats:
        """A row for each of `SPREAD`; NaN where the game is undefined."""
        if outline.name not in self._spreads:
            found = np.full((len(SPREAD), outline.size), np.nan)
            with suppress(ModelError, SolveError):
                if not np.isnan(self._numbers(outline)[0]).all():
                    found = self._spread_of(outline.name)
            self._spreads[outline.name] = found
        return self._spreads[outline.name]

    def _numbers(self, variable: Outline) -> tuple[Floats, Floats]:
        """A variable's values and errors, flat; NaN where the game is undefined."""
        if variable.name not in self._tabulated:
            values, errors = np.full(variable.size, np.nan), np.full(variable.size, np.nan)
            with suppress(ModelError, SolveError):
                if not np.isnan(self._point).any():
                    values = np.ravel(self[variable.name])
                    errors = np.ravel(self.error(variable.name))
            self._tabulated[variable.name] = values, errors
        return self._tabulated[variable.name]

    def _parameter_values(self) -> dict[str, Floats]:
        declared = self._model.parameters
        parts = np.split(self._parameters, np.cumsum([p.nodes.size for p in declared], dtype=int))
        return {p.name: v.reshape(p.nodes.shape) for p, v in zip(declared, parts, strict=False)}

    def _declared_values(self) -> dict[str, Floats]:
        return {parameter.name: parameter.value for parameter in self._model.parameters}

    def _state(self) -> State:
        return State(
            *(str(self.status), self.message, self.check, self.residual, self.samples),
            *(self.history, self._parameters, self._key, self._point, self._rtol),
            *(self._uncertainty, self._model.responses),
        )

    @staticmethod
    def _restored(model: Model, state: State, threads: int) -> Result:
        result = Result.__new__(Result)
        result.status, result.message = SolveStatus(state.status), state.message
        result.check, result.residual, result.samples = state.check, state.residual, state.samples
        result.history, result._model, result._parameters = state.history, model, state.parameters
        result._model = with_responses(model, state.responses)
        result._key, result._threads, result._point = state.key, threads, state.point
        result._rtol, result._known, result._assess = state.rtol, state.uncertainty, None
        result._expectations, result._tabulated, result._spreads = {}, {}, {}
        return result

    def _response_error(self, nodes: tuple[int, ...]) -> Floats | float:
        """What the error of tabulated responses does to the mean of these nodes."""
        if self._model.responses is None:
            return 0.0
        cache, responses = self._model.cache, self._model.responses[::-1]
        moved = self._session(3, cache.setdefault("moved", with_responses(self._model, responses)))
        value = Expectation(moved, nodes, self._point, self._rtol).value
        return np.abs(np.nan_to_num(value - self._expectation(nodes).value))

    def _session(self, purpose: int, model: Model | None = None) -> Session:
        problem = problem_of(model or self._model)
        return Session(problem, self._parameters, self._key, self._threads).branch(purpose)

    def _locate(self, expression: Any) -> tuple[tuple[int, ...], tuple[int, ...], list[int] | None]:
        found = nodes_of(self._model, expression)
        nodes = tuple(found.ravel().tolist())
        return found.shape, nodes, entries_of(problem_of(self._model), nodes)

    def _expectation(self, nodes: tuple[int, ...]) -> Expectation:
        # Only the latest is kept: it is what `error` asks for next, and it holds workspaces.
        found = self._expectations.get(nodes) or Expectation(
            self._session(3), nodes, self._point, self._rtol
        )
        self._expectations = {nodes: found}
        return found


def point_values(model: Model, point: Any, *, partial: bool = False) -> Floats:
    """The leaders' decisions in a *point*: a `Result`, or a dict by name."""
    if isinstance(point, Result):
        theirs = {outline.name: outline.axes for outline in point._layout if outline.is_leader}
        names = [v.name for v in model.variables if v.is_leader and v.name in theirs]
        point = {
            name: LabelledArray(point[name], theirs[name]) if theirs[name] else point[name]
            for name in names
        }
    return leader_vector(model, point, partial=partial)


def point_parameters(model: Model, point: Any) -> dict[str, Floats]:
    """The values that a `Result` was solved with, of the parameters that `model` declares alike.

    A game rebuilt with another default is another game, and keeps that default.
    """
    if not isinstance(point, Result):
        return {}
    used, declared = point._parameter_values(), point._declared_values()
    found = {}
    for p in model.parameters:
        if p.name in used and used[p.name].shape == p.value.shape:
            orders = _orders(point._outline(p.name), p)
            if p.name not in declared or np.array_equal(declared[p.name][orders], p.value):
                found[p.name] = used[p.name][orders]
    return found


def _orders(theirs: Outline, ours: Parameter) -> tuple[Any, ...]:
    """The index that puts their entries in our order, if only the order of the labels differs."""
    orders = [np.arange(length) for length in theirs.shape]
    for k, (their, our) in enumerate(zip(theirs.axes or (), ours.labels or (), strict=False)):
        if their and our and our.is_unique and their.positions.keys() == our.positions.keys():
            order = order_of(their, our, ours.name)
            orders[k] = orders[k] if order is None else order
    return np.ix_(*orders)
