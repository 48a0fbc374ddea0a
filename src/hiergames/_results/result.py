"""What `solve` returns."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hiergames._compiler.problem import problem_of
from hiergames._model.describe import leaf_name
from hiergames._model.lookup import leader_vector, nodes_of
from hiergames._model.rules import refuse_whole_numbers
from hiergames._model.spec import Floats, Model
from hiergames._results.expectations import Expectation, compiled_expression, entries_of
from hiergames._results.frames import result_frame
from hiergames._results.plots import result_figure
from hiergames._results.printing import result_html, result_text
from hiergames._results.sensitivity import Sensitivity, parameter_leaves
from hiergames._runtime.failures import listing
from hiergames._runtime.session import Session
from hiergames._solvers.assessment import assess
from hiergames._solvers.driver import Run, SolveStatus
from hiergames._solvers.estimate import Uncertainty
from hiergames._util.errors import ConvergenceWarning, ModelError, SolveError
from hiergames._util.validation import root_key, subscript, whole_number

MOST_DRAWN_NUMBERS = 2**29


class Outline(NamedTuple):
    """What a table or a plot needs to know of a variable."""

    name: str
    is_leader: bool
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def labels(self) -> list[str]:
        return [self.name + subscript(entry, self.shape) for entry in range(self.size)]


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


class Result:
    """An equilibrium, or the best point found, with error bars. `solve` makes these.

    ``result[e]`` is the expected value there of any expression, or of a variable by name.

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
        self._key, self._threads = session.key, session.threads
        self._point, self._rtol = estimate.point, run.rtol or 1e-4
        self._known = estimate.uncertainty
        self._expectations: dict[tuple[int, ...], Expectation] = {}
        self._tabulated: dict[str, tuple[Floats, Floats]] = {}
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
            return self._expectation(nodes).error(self._uncertainty).reshape(shape)[()]
        return self._uncertainty.error[entries].reshape(shape)[()]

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
        slopes, doubtful = np.zeros((len(nodes), leaves.size)), []
        if slopes.size:
            with np.errstate(all="ignore"):
                study = Sensitivity(self._session(5), nodes, self._point)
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
        """Write the verdict, the history, and each variable's values and errors, for `load`.

        The file is versioned and holds no pickle. A failed write leaves any previous file whole.
        """
        from hiergames._io.saved import save

        save(self, path)

    def to_frame(self) -> Any:
        """A pandas table of ``variable``, ``level``, ``value`` and ``error``, a row per entry."""
        return result_frame(self)

    def plot(self) -> Any:
        """A Matplotlib figure: the residual by samples, and each variable with its intervals."""
        return result_figure(self)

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
        """The variables, leaders' first."""
        outlines = [Outline(v.name, v.is_leader, v.nodes.shape) for v in self._model.variables]
        return sorted(outlines, key=lambda variable: not variable.is_leader)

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
            self._uncertainty,
        )

    @staticmethod
    def _restored(model: Model, state: State, threads: int) -> Result:
        result = Result.__new__(Result)
        result.status, result.message = SolveStatus(state.status), state.message
        result.check, result.residual, result.samples = state.check, state.residual, state.samples
        result.history, result._model, result._parameters = state.history, model, state.parameters
        result._key, result._threads, result._point = state.key, threads, state.point
        result._rtol, result._known, result._assess = state.rtol, state.uncertainty, None
        result._expectations, result._tabulated = {}, {}
        return result

    def _session(self, purpose: int) -> Session:
        problem = problem_of(self._model)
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
        theirs = {variable.name for variable in point._layout if variable.is_leader}
        point = {v.name: point[v.name] for v in model.variables if v.is_leader and v.name in theirs}
    return leader_vector(model, point, partial=partial)


def point_parameters(model: Model, point: Any) -> dict[str, Floats]:
    """The values that a `Result` was solved with, of the parameters that `model` declares alike.

    A game rebuilt with another default is another game, and keeps that default.
    """
    if not isinstance(point, Result):
        return {}
    used, declared = point._parameter_values(), point._declared_values()
    return {
        p.name: used[p.name]
        for p in model.parameters
        if p.name in used
        and used[p.name].shape == p.value.shape
        and np.array_equal(declared.get(p.name, p.value), p.value)
    }
