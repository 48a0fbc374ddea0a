"""Results as pandas tables."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from hiergames._model.labels.axis import Axis, Strength, at_least, each_axis
from hiergames._model.spec import Floats
from hiergames._results.outline import Outline
from hiergames._results.scenarios import SPREAD
from hiergames._util.extras import optional_module

if TYPE_CHECKING:
    from hiergames._api.sweep import Sweep
    from hiergames._results.result import Result


def labelled_values(outline: Outline, values: Any) -> Any:
    """A float, a Series or a DataFrame; with more axes, a Series with a level for each."""
    if not outline.shape:
        return float(values)
    pandas = optional_module("pandas", "to_pandas")
    if len(outline.shape) == 2:
        return pandas.DataFrame(values, *_indexes(pandas, outline))
    return pandas.Series(np.ravel(values), _flat_index(pandas, outline), name=outline.name or None)


def description_frame(outline: Outline, means: Any, errors: Any, spread: Floats) -> Any:
    pandas = optional_module("pandas", "describe")
    columns = {"mean": np.ravel(means), "error": np.ravel(errors)}
    columns.update(zip(SPREAD, spread, strict=True))
    index = _flat_index(pandas, outline) if outline.shape else [outline.name or 0]
    return pandas.DataFrame(columns, index)


def scenario_frame(outline: Outline, rows: Axis | None, means: Floats) -> Any:
    pandas = optional_module("pandas", "by_scenario")
    index = None if rows is None else rows.to_index("by_scenario")
    if not outline.shape:
        return pandas.Series(means[:, 0], index, name=outline.name or None)
    return pandas.DataFrame(means, index, _flat_index(pandas, outline))


def result_frame(result: Result) -> Any:
    pandas = optional_module("pandas", "to_frame")
    rows, labels = [], []
    for outline in result._layout:
        labels += outline.labels()
        numbers = zip(*result._numbers(outline), strict=True)
        rows += [(outline.name, outline.level, value, error) for value, error in numbers]
    index = pandas.Index(labels, name="entry")
    return pandas.DataFrame(rows, index=index, columns=["variable", "level", "value", "error"])


def sweep_frame(sweep: Sweep) -> Any:
    pandas = optional_module("pandas", "to_frame")
    columns: dict[str, Any] = {}
    results = list(sweep)
    layout = results[0]._layout
    reserved = {label for outline in layout for label in outline.labels()}

    def add(name: str, values: Iterable[Any], *, is_users: bool = False) -> None:
        # The user's names win over ours.
        while name in columns or (name in reserved and not is_users):
            name += "_"
        columns[name] = list(values)

    for name, values in sweep._settings().items():
        add(name, values, is_users=True)
    add("run", (case.run for case in sweep._cases))
    add("status", (str(result.status) for result in results))
    add("success", (result.success for result in results))
    for outline in layout:
        numbers = np.full((len(results), 2, outline.size), math.nan)
        for row, result in enumerate(results):
            if result.status != "failed":
                numbers[row] = result._numbers(outline)
        for entry, label in enumerate(outline.labels()):
            add(label, numbers[:, 0, entry], is_users=True)
            add(f"{label} error", numbers[:, 1, entry])
    for name in ("residual", "samples", "check", "message"):
        add(name, (getattr(result, name) for result in results))
    if not sweep._names:
        return pandas.DataFrame(columns)
    names = [name for name in sweep._names for _ in range(sweep._runs)]
    return pandas.DataFrame(columns, pandas.Index(names, name="case", tupleize_cols=False))


def _indexes(pandas: Any, outline: Outline) -> list[Any]:
    axes = each_axis(at_least(Strength.NUMBERED, outline.axes), len(outline.shape))
    return [
        pandas.RangeIndex(length) if axis is None else axis.to_index("A table")
        for axis, length in zip(axes, outline.shape, strict=True)
    ]


def _flat_index(pandas: Any, outline: Outline) -> Any:
    """An index for the entries in C order."""
    indexes = _indexes(pandas, outline)
    if len(indexes) == 1:
        return indexes[0]
    places = np.unravel_index(np.arange(outline.size), outline.shape)
    return pandas.MultiIndex.from_arrays(
        [
            index.get_level_values(level).take(at)
            for index, at in zip(indexes, places, strict=True)
            for level in range(index.nlevels)
        ]
    )
