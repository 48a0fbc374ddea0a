"""The cases of a sweep, from a grid or by name, as checked vectors of parameters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hiergames._model.describe import unknown_name
from hiergames._model.labels.axis import Strength, quoted
from hiergames._model.labels.sources import is_missing, keyed_axis
from hiergames._model.lookup import parameter_vector
from hiergames._model.spec import Floats, Model
from hiergames._results.outline import Outline
from hiergames._util.errors import LabelWarning, ModelError, warn
from hiergames._util.validation import as_floats, frame_columns, is_pandas

MOST_CASES = 10**6


class Plan(NamedTuple):
    grid: dict[str, list[Any]]  # Empty if the cases have names.
    names: list[Any]
    varied: list[str]  # The parameters that some case sets.
    vectors: list[Floats]


def plan(model: Model, grid: Any, cases: Any, fixed: Any, runs: int) -> Plan:
    if grid is not None and cases is not None:
        raise ModelError(
            "Give a grid or cases=, not both. Values for every case go in parameters=."
        )
    if grid is None and cases is None:
        grid, fixed = fixed, None
    base = parameter_vector(model, fixed)
    if cases is None:
        return _grid(model, grid, base, runs)
    named = _named_cases(model, cases)
    _check_count(runs * len(named))
    vectors = []
    for name, overrides in named.items():
        try:
            vectors.append(parameter_vector(model, overrides, base))
        except ModelError as error:
            raise ModelError(f"In the case {quoted(name)}: {error}") from None
    varied = dict.fromkeys(
        key for case in named.values() if case is not None for key, _ in case.items()
    )
    return Plan({}, list(named), list(varied), vectors)


def parameter_slices(model: Model) -> dict[str, slice]:
    """Where each parameter stands in a vector of them all."""
    ends = itertools.accumulate(parameter.nodes.size for parameter in model.parameters)
    return {p.name: slice(e - p.nodes.size, e) for p, e in zip(model.parameters, ends, strict=True)}


def _check_count(count: int) -> None:
    if count > MOST_CASES:
        raise ModelError(f"The sweep has more than {MOST_CASES:,} cases. Split it into several.")


def _grid(model: Model, given: Any, base: Floats, runs: int) -> Plan:
    if not isinstance(given, Mapping | None):
        raise ModelError(
            "The grid of parameters must be a dict from each name to the values to try, such as "
            f'{{"tax": [0, 1, 2]}}, not {type(given).__name__}. A table of cases goes in cases=.'
        )
    _check_count(runs)
    slices, shapes = parameter_slices(model), {p.name: p.nodes.shape for p in model.parameters}
    grid: dict[str, list[Any]] = {}
    parts: list[list[Floats]] = []
    for name, values in (given or {}).items():
        listed = _listed(name, values)
        _warn_of_one_value_as_many(model, name, values)
        _check_count(runs * len(listed) * math.prod(map(len, parts)))
        parts.append([parameter_vector(model, {name: v}, base)[slices[name]] for v in listed])
        # A single number is shown as one, even where it stands for every entry.
        grid[name] = [
            as_floats(value, name)[()] if np.isscalar(value) else part.reshape(shapes[name])[()]
            for value, part in zip(listed, parts[-1], strict=True)
        ]
    vectors = []
    for combination in itertools.product(*parts):
        vectors.append(base.copy())
        for name, part in zip(grid, combination, strict=True):
            vectors[-1][slices[name]] = part
    return Plan(grid, [], list(grid), vectors)


def _warn_of_one_value_as_many(model: Model, name: Any, values: Any) -> None:
    for parameter in model.parameters if is_pandas(values, "Series") else ():
        axis = parameter.labels[0] if parameter.name == name and parameter.labels else None
        is_labelled = axis is not None and axis.strength >= Strength.LABELLED
        if axis and is_labelled and axis.positions.keys() == set(values.index):
            warn(
                f"The grid takes each entry of the Series for {name!r} as a case, though it has "
                "that parameter's labels. For one case with these values, put it in a list.",
                LabelWarning,
            )


def _listed(name: Any, values: Any) -> list[Any]:
    listed = values
    if is_pandas(values, "DataFrame"):
        listed = (row for _, row in values.iterrows())
    elif hasattr(values, "to_numpy") and not hasattr(values, "dims"):
        listed = values.to_numpy()
    try:
        listed = list(itertools.islice(listed, MOST_CASES + 1))
    except TypeError:
        listed = []
    if not listed or isinstance(values, str | Mapping):
        raise ModelError(
            f"The sweep needs a list of one or more values for {name!r}, not {values!r}. To hold "
            "it at one value, give the grid first and that value in parameters=."
        )
    return list(listed)


def _named_cases(model: Model, cases: Any) -> dict[Any, Any]:
    if frame_columns(cases) is not None:
        cases = _rows_as_cases(model, cases)
    if not isinstance(cases, Mapping) or not cases:
        raise ModelError(
            "cases must be a DataFrame with a row for each case, or a dict from the name of each "
            'to its parameters, such as {"base": {}, "high": {"tax": 50}}, with at least one.'
        )
    return dict(cases)


def _rows_as_cases(model: Model, frame: Any) -> dict[Any, dict[str, Any]]:
    """A column is a parameter, or one of its entries. An empty cell leaves the value as it is."""
    columns = {label: list(column) for label, column in frame_columns(frame) or ()}
    if len(columns) < frame.shape[1]:
        raise ModelError("The table of cases has two columns of one name. Rename or drop one.")
    if not len(frame):
        return {}
    known = {parameter.name: parameter for parameter in model.parameters}
    names: Any = frame.index if is_pandas(frame, "DataFrame") else range(len(frame))
    first = next(iter(columns), None)
    is_numbered = getattr(names, "name", None) is None and list(names) == list(range(len(frame)))
    if (
        is_numbered
        and first not in known
        and all(isinstance(v, str) for v in columns.get(first, [0]))
    ):
        names = columns.pop(first)
    cases: dict[Any, dict[str, Any]] = {
        n: {} for n in keyed_axis(names, "The table of cases").values
    }
    entries: dict[Any, tuple[str, Any]] = {name: (name, None) for name in known}
    entries |= {(name, ""): (name, None) for name in known}
    for name, parameter in known.items() if columns.keys() - entries.keys() else ():
        axis = parameter.labels[0] if parameter.labels and parameter.nodes.ndim == 1 else None
        if axis is not None:
            texts = Outline(name, False, parameter.nodes.shape, parameter.labels).labels()
            for text, label in zip(texts, axis.values, strict=True):
                entries[text] = entries[name, label] = name, label
    for heading, cells in columns.items():
        if heading not in entries:
            if all(map(is_missing, cells)):
                continue
            headings = [key for key in entries if isinstance(key, str)]
            raise ModelError(
                f"In the table of cases: {unknown_name(heading, headings, 'parameter')}"
            )
        name, label = entries[heading]
        for overrides, cell in zip(cases.values(), cells, strict=True):
            if is_missing(cell):
                continue
            if name in overrides and (label is None or not isinstance(overrides[name], dict)):
                raise ModelError(f"The table of cases sets both {name!r} and an entry of it.")
            if label is None:
                overrides[name] = cell
            else:
                overrides.setdefault(name, {})[label] = cell
    return cases
