"""Saved results, and `hg.load`."""

from __future__ import annotations

import math
import os
from typing import Any, NoReturn

import numpy as np

from hiergames._io import container, game_file
from hiergames._io.atomic import spare_spreadsheets
from hiergames._io.container import Arrays, require
from hiergames._io.stored_labels import decode_labels, encode_labels
from hiergames._model.describe import unknown_name
from hiergames._model.labels.axis import Labels
from hiergames._model.spec import Floats
from hiergames._results.outline import Outline
from hiergames._results.printing import CHECKS
from hiergames._results.result import Result
from hiergames._results.scenarios import SPREAD, unvarying
from hiergames._solvers.driver import SolveStatus
from hiergames._util.errors import ModelError

VERSION = 2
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
    spare_spreadsheets(target, container.RESULT)
    fields, arrays = verdict_parts(result)
    parameters, layout = result._parameter_values(), result._layout
    fields["variables"] = [[each.name, each.is_leader] for each in layout if not each.is_output]
    fields["outputs"] = [outline.name for outline in layout if outline.is_output]
    fields["parameters"] = list(parameters)
    outlines = [*layout, *map(result._outline, parameters)]
    fields["labels"] = {each.name: encode_labels(each.axes) for each in outlines if each.axes}
    for k, outline in enumerate(layout):
        values, errors = result._numbers(outline)
        arrays[f"value {k}"] = values.reshape(outline.shape)
        arrays[f"error {k}"] = errors.reshape(outline.shape)
        if not outline.is_leader:
            arrays[f"spread {k}"] = result._spread(outline).reshape(len(SPREAD), *outline.shape)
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
        It has the verdict and history, reports variables, outputs and parameters by name, with
        their labels, and serves as a point. Other expressions, `by_scenario`, draws and
        sensitivities need the game.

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
        self._labels: dict[str, Labels] = {}
        self._spreads: dict[str, Floats] = {}
        # Version 1 has no outputs, labels or spreads.
        listed = [(name, is_leader, False) for name, is_leader in fields["variables"]]
        listed += [(name, False, True) for name in fields.get("outputs", [])]
        labels = fields.get("labels", {})
        for k, (name, is_leader, is_output) in enumerate(listed):
            values, errors = arrays[f"value {k}"], arrays[f"error {k}"]
            require(values.shape == errors.shape and values.size and isinstance(is_leader, bool))
            axes = self._labels[name] = decode_labels(labels.get(name, []), values.shape)
            self._outlines.append(Outline(name, is_leader, values.shape, axes, is_output))
            self._stored[name] = values.astype(np.float64), errors.astype(np.float64)
            if not is_leader:
                spread = arrays.get(f"spread {k}", np.full((len(SPREAD), *values.shape), np.nan))
                require(spread.shape == (len(SPREAD), *values.shape))
                self._spreads[name] = spread.astype(np.float64).reshape(len(SPREAD), -1)
        self._parameter_names = list(fields["parameters"])
        self._declared: dict[str, Floats] = {}
        for k, name in enumerate(self._parameter_names):
            values = arrays[f"parameter {k}"].astype(np.float64)
            self._stored[name] = values, np.zeros_like(values)
            self._labels[name] = decode_labels(labels.get(name, []), values.shape)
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
        """The half-width of the 95% interval of a variable or an output, by name."""
        return self._named(expression)[1].copy()[()]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__

    @property
    def _layout(self) -> list[Outline]:
        return self._outlines

    def _numbers(self, variable: Outline) -> tuple[Floats, Floats]:
        values, errors = self._stored[variable.name]
        return values.ravel(), errors.ravel()

    def _outline(self, expression: Any) -> Outline:
        shape = self._named(expression)[0].shape
        return Outline(expression, False, shape, self._labels[expression])

    def _spread_of(self, expression: Any) -> Floats:
        values = self._named(expression)[0]
        return self._spreads[expression] if expression in self._spreads else unvarying(values)

    def _parameter_values(self) -> dict[str, Floats]:
        return {name: self._stored[name][0] for name in self._parameter_names}

    def _declared_values(self) -> dict[str, Floats]:
        return self._declared

    def _named(self, name: Any) -> tuple[Floats, Floats]:
        if not isinstance(name, str):
            self._locate(name)
        if name not in self._stored:
            raise ModelError(
                unknown_name(name, self._stored, "saved variable, output or parameter")
            )
        return self._stored[name]

    def _locate(self, expression: Any) -> NoReturn:
        raise ModelError(
            'A loaded result answers only by name, as in result["x"]. Expressions, scenarios, '
            "draws and sensitivities need the game: get them from hg.solve(game, start=result)."
        )
