"""Saved results, and `hg.load`."""

from __future__ import annotations

import math
import os
from typing import Any, NoReturn

import numpy as np

from hiergames._io import container, game_file
from hiergames._io.container import Arrays, require
from hiergames._model.describe import unknown_name
from hiergames._model.spec import Floats
from hiergames._results.printing import CHECKS
from hiergames._results.result import Outline, Result
from hiergames._solvers.driver import SolveStatus
from hiergames._util.errors import ModelError

VERSION = 1
HISTORY = "samples", "seconds", "residual", "decisions"


def verdict_parts(result: Any) -> tuple[dict[str, Any], Arrays]:
    """The verdict and history of a `Result` or a `State`, as a file holds them."""
    fields = {"status": str(result.status), "message": result.message, "check": result.check}
    arrays = {f"history {name}": result.history[name] for name in HISTORY}
    arrays["residual"] = np.array(result.residual, dtype=np.float64)
    return {**fields, "samples": int(result.samples)}, arrays


def read_verdict(fields: dict[str, Any], arrays: Arrays, decisions: int) -> tuple[Any, ...]:
    """Status, message, check, residual, samples and history."""
    history = {name: arrays[f"history {name}"].copy() for name in HISTORY}
    rows = len(history["samples"])
    require([array.shape for array in history.values()] == [(rows,)] * 3 + [(rows, decisions)])
    require(isinstance(fields["message"], str) and fields["check"] in CHECKS)
    require(container.is_count(fields["samples"]) and arrays["residual"].shape == ())
    status, residual = SolveStatus(fields["status"]), float(arrays["residual"])
    return status, fields["message"], fields["check"], residual, fields["samples"], history


def save(result: Result, path: Any) -> None:
    target = container.as_path(path, "path")
    fields, arrays = verdict_parts(result)
    parameters = result._parameter_values()
    fields["variables"] = [[variable.name, variable.is_leader] for variable in result._layout]
    fields["parameters"] = list(parameters)
    for k, variable in enumerate(result._layout):
        values, errors = result._numbers(variable)
        arrays[f"value {k}"] = values.reshape(variable.shape)
        arrays[f"error {k}"] = errors.reshape(variable.shape)
    arrays.update({f"parameter {k}": value for k, value in enumerate(parameters.values())})
    declared = result._declared_values()
    for k, name in enumerate(parameters):
        if name in declared:
            arrays[f"declared {k}"] = declared[name]
    container.write(target, container.RESULT, VERSION, fields, arrays)


def load(path: str | os.PathLike[str]) -> Result:
    """Read what `Result.save` wrote. Nothing in the file is ever run.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    Result
        It has the verdict and history, gives the values and errors of variables and parameters by
        name, and serves as a point. Other expressions, draws and sensitivities need the game.

    Raises
    ------
    ModelError
        The file is damaged, of another kind, or from a newer release.
    """
    source = container.as_path(path, "path")
    if _is_exported_game(source):
        raise ModelError(
            f"'{source}' is not a saved result: it is a game that hg.export wrote for the C "
            "library. Give a file written by result.save."
        )
    fields, arrays = container.read(source, container.RESULT, VERSION)
    with container.interpreting(source):
        return LoadedResult(fields, arrays)


def _is_exported_game(path: str) -> bool:
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(len(game_file.MAGIC)) == game_file.MAGIC


class LoadedResult(Result):
    """A result without its game."""

    def __init__(self, fields: dict[str, Any], arrays: Arrays) -> None:
        self._model = None  # type: ignore[assignment]
        self._outlines: list[Outline] = []
        self._stored: dict[str, tuple[Floats, Floats]] = {}
        for k, (name, is_leader) in enumerate(fields["variables"]):
            values, errors = arrays[f"value {k}"], arrays[f"error {k}"]
            require(values.shape == errors.shape and values.size and isinstance(is_leader, bool))
            self._outlines.append(Outline(name, is_leader, values.shape))
            self._stored[name] = values.astype(np.float64), errors.astype(np.float64)
        self._parameter_names = list(fields["parameters"])
        self._declared: dict[str, Floats] = {}
        for k, name in enumerate(self._parameter_names):
            values = arrays[f"parameter {k}"].astype(np.float64)
            self._stored[name] = values, np.zeros_like(values)
            if f"declared {k}" in arrays:
                self._declared[name] = arrays[f"declared {k}"].astype(np.float64)
                require(self._declared[name].shape == values.shape)
        require(all(isinstance(name, str) for name in self._stored))
        require(len(self._stored) == len(self._outlines) + len(self._parameter_names))
        decisions = sum(math.prod(v.shape) for v in self._outlines if v.is_leader)
        self.status, self.message, self.check, self.residual, self.samples, self.history = (
            read_verdict(fields, arrays, decisions)
        )

    def __getitem__(self, expression: Any) -> Any:
        return self._named(expression)[0].copy()[()]

    def error(self, expression: Any) -> Any:
        """The half-width of the 95% interval of a variable, by name."""
        return self._named(expression)[1].copy()[()]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__

    @property
    def _layout(self) -> list[Outline]:
        return self._outlines

    def _numbers(self, variable: Outline) -> tuple[Floats, Floats]:
        values, errors = self._stored[variable.name]
        return values.ravel(), errors.ravel()

    def _parameter_values(self) -> dict[str, Floats]:
        return {name: self._stored[name][0] for name in self._parameter_names}

    def _declared_values(self) -> dict[str, Floats]:
        return self._declared

    def _named(self, name: Any) -> tuple[Floats, Floats]:
        if not isinstance(name, str):
            self._locate(name)
        if name not in self._stored:
            raise ModelError(unknown_name(name, self._stored, "saved variable or parameter"))
        return self._stored[name]

    def _locate(self, expression: Any) -> NoReturn:
        raise ModelError(
            'A loaded result answers only by name, as in result["x"]. Expressions, draws and '
            "sensitivities need the game: get them from hg.solve(game, start=result)."
        )
