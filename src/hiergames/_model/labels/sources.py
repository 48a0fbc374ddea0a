"""The labels that pandas, polars and xarray objects bring. None of the three is ever imported."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from hiergames._model.labels.axis import Axis, Labels, Strength, labels_or_none, quoted
from hiergames._util.errors import ModelError
from hiergames._util.text import listing
from hiergames._util.validation import as_count, is_from, is_pandas


class LabelledArray(NamedTuple):
    """Numbers of our own with their labels, such as a result's when it serves as a point."""

    values: Any
    labels: Labels


def index_axis(index: Any) -> Axis:
    is_numbered = index.dtype.kind in "iu" and index.name is None
    return Axis(index, Strength.NUMBERED if is_numbered else Strength.LABELLED, tuple(index.names))


def labels_of(data: Any) -> Labels:
    if isinstance(data, LabelledArray):
        return data.labels
    if is_pandas(data, "Series", "DataFrame"):
        return tuple(map(index_axis, data.axes))
    if is_from("xarray", data, "DataArray"):
        return labels_or_none(
            [
                index_axis(data.indexes[name])
                if name in data.indexes
                else Axis(range(length), Strength.NAMED, (name,))
                for name, length in zip(data.dims, data.shape, strict=True)
            ]
        )
    if is_from("polars", data, "DataFrame"):
        return None, Axis(tuple(data.columns), Strength.LABELLED)
    return None


def reordered(data: Any, axis: int, order: Any) -> Any:
    """`data` of the same kind, so that a message about one of its cells can still name it."""
    if is_from("xarray", data, "DataArray"):
        return data.isel({data.dims[axis]: order})
    if is_from("polars", data, "DataFrame"):
        return data[:, order.tolist()]
    return data.take(order, axis=axis)


def is_key(length: Any) -> bool:
    """Whether what stands for a length is the labels of a keyed axis."""
    if isinstance(length, list):
        return bool(length) and all(isinstance(label, str) for label in length)
    return is_pandas(length, "Index") or is_from("polars", length, "Series")


def keyed_axis(labels: Any, what: str) -> Axis:
    if is_pandas(labels, "Index"):
        axis = Axis(labels, Strength.KEYED, tuple(labels.names))
    else:
        axis = Axis(tuple(labels), Strength.KEYED, (getattr(labels, "name", None) or None,))
    if not len(axis):
        raise ModelError(f"{what} has no labels. Give at least one.")
    if axis.is_pandas and labels.nlevels == 1 and labels.is_unique and not labels.hasnans:
        return axis
    for position, label in enumerate(axis.values):
        if is_missing(label):
            raise ModelError(
                f"{what} has a missing label at position {position}. If it comes from an empty "
                'row of a file, drop that with .dropna(how="all").'
            )
    if not axis.is_unique:
        raise ModelError(
            f"{what} repeats {listing(map(quoted, axis.repeated()))}, but the labels of a keyed "
            "axis must be unique. Rename or merge those rows."
        )
    return axis


def read_length(length: Any, what: str) -> tuple[int, Axis | None]:
    """A count, or the labels of a keyed axis."""
    if is_key(length):
        axis = keyed_axis(length, what)
        return len(axis), axis
    if is_pandas(length, "Series", "DataFrame"):
        raise ModelError(
            f"{what} must be a number or a pandas Index, not a {type(length).__name__}. Give its "
            ".index, or pd.Index(column.unique()) for the values of a column."
        )
    return as_count(length, what), None


def read_size(size: Any, what: str) -> tuple[tuple[int, ...], tuple[Axis | None, ...]]:
    """The shape and axes meant by a `size` argument: None, a length, or a tuple of lengths."""
    if isinstance(size, tuple | list) and not is_key(size):
        parts = [read_length(length, f"Each entry of the {what}") for length in size]
    else:
        parts = [] if size is None else [read_length(size, f"The {what}")]
    return tuple(length for length, _ in parts), tuple(axis for _, axis in parts)


def label_column(column: Any, what: str) -> list[Any]:
    """The values of a column that holds labels, such as each plant's firm."""
    if (
        isinstance(column, str | bytes)
        or getattr(column, "ndim", 1) != 1
        or not np.iterable(column)
    ):
        raise ModelError(
            f"{what} must be a Series with a label for each entry, such as plants.firm, "
            f"not {type(column).__name__}."
        )
    given: Any = column
    given = given.to_series() if is_from("xarray", given, "DataArray") else given
    values = given.tolist() if hasattr(given, "tolist") else list(given)
    try:
        missing = [label for label in dict.fromkeys(values) if is_missing(label)]
    except TypeError:
        raise ModelError(f"{what} must hold labels, such as names or numbers.") from None
    if missing:
        position = next(k for k, label in enumerate(values) if label is missing[0])
        row = given.index[position] if is_pandas(given, "Series") else position
        raise ModelError(f"{what} has no value for {quoted(row)}. Fill it or drop that row.")
    return values


def is_missing(label: Any) -> bool:
    if isinstance(label, tuple):
        return any(map(is_missing, label))
    if isinstance(label, float):
        return math.isnan(label)
    return label is None or type(label).__name__ in ("NAType", "NaTType")
