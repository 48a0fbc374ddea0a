"""Tables of scenarios: their checks, and noticing columns that were torn from one table."""

from __future__ import annotations

import datetime
import numbers
import re
import weakref
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hiergames._model.labels.axis import Axis, Columns, Labels, Strength, labels_or_none
from hiergames._model.labels.rule import meet
from hiergames._model.labels.sources import is_missing, labels_of
from hiergames._util.errors import ModelError, warn
from hiergames._util.limits import MAX_DATA, check_entries
from hiergames._util.validation import (
    Floats,
    as_floats,
    frame_columns,
    is_from,
    is_pandas,
    looks_like_number,
)

# In fewer rows, a column may count up, or end in the sum of the rest, by chance.
FEWEST_ROWS_TO_TELL = 6


class Table(NamedTuple):
    values: Floats  # The game's own copy.
    labels: Labels  # Of one row.
    rows: Axis | None
    stamps: Any = None  # The first column of text, dates or counts, which may tell the rows apart.


def read_table(name: str, table: Any) -> Table:
    if is_from("polars", table, "LazyFrame"):
        table = table.collect()
    if is_from("xarray", table, "Dataset"):
        if len(table.sizes) != 1:
            raise ModelError(
                f"The table of {name!r} is a Dataset of {len(table.sizes)} dimensions. Give one of "
                "its DataArrays, scenarios first, or a frame from .to_dataframe().unstack()."
            )
        table = table.to_dataframe()
    rows, *axes = labels_of(table) or (None,)
    if frame_columns(table) is not None and 0 not in table.shape:
        assert axes[0] is not None
        return _read_frame(name, table, rows, axes[0])
    values = as_floats(table, f"the table of {name!r}")
    if not values.ndim or not values.size:
        raise ModelError(
            f"The table of {name!r} has shape {values.shape}. Give at least one row, a row per "
            "scenario, with at least one number in each."
        )
    return Table(values, labels_or_none(axes), rows)


def _read_frame(name: str, frame: Any, rows: Axis | None, axis: Axis) -> Table:
    """Columns of text, of dates and of nothing are left out of the row."""
    check_entries(frame.shape, f"the table of {name!r}", MAX_DATA)
    for label in axis.repeated():
        raise ModelError(f"The table of {name!r} has two columns named {label!r}. Rename one.")
    kept, left_out, fault, caution, stamps = [], {}, "", "", None
    for position, (label, column) in enumerate(frame_columns(frame) or ()):
        what = f"column {label!r} of the table of {name!r}"
        share = _share_of_numbers(column)
        if share is None:
            kept.append((position, what, column))
            # to_csv and reset_index add the first kind; the second counts hours or years.
            is_added = str(label).startswith("Unnamed: ") or label in ("", "index")
            if is_added or (position == 0 and frame.shape[1] > 1 and _counts(column)):
                stamps = stamps if is_added else column
                caution = (
                    f"The row of {name!r} is used whole, with its column {label!r}, which seems "
                    "only to number the rows. Drop it, or make it the index with index_col=."
                )
            continue
        left_out[label] = _why_not_numbers(column, what)
        if share >= 0.5:
            # It was meant as data, and a sum over the row must not silently go without it.
            fault = fault or left_out[label]
        elif stamps is None and share >= 0:
            stamps = column
    if not kept:
        is_one_column = len(axis) == 1 and any(mark in str(axis.values[0]) for mark in ";\t|")
        remedy = ' The file seems to have another separator: pass sep=";" or the like.'
        raise ModelError((fault or next(iter(left_out.values()))) + remedy * is_one_column)
    values = np.empty((len(frame), len(kept)))
    for k, (_, what, column) in enumerate(kept):
        values[:, k] = as_floats(column, what)
    _warn_of_totals(name, values, rows)
    positions = [position for position, _, _ in kept]
    columns = Columns(left_out, positions[-1] >= len(kept), fault, caution)
    return Table(values, (replace(axis.taken(positions), columns=columns),), rows, stamps)


def _counts(column: Any) -> bool:
    array = np.asarray(column)
    is_whole = array.dtype.kind in "iu" and len(array) >= FEWEST_ROWS_TO_TELL
    return bool(is_whole and (np.diff(array) == 1).all())


def _stamp(label: Any) -> Any:
    """A time is the same whether it was parsed or not, and with or without its seconds."""
    text = str(label)
    is_time = isinstance(label, str | datetime.date | np.datetime64) and text[:1].isdigit()
    return (
        re.sub(r"\D", "", text).rstrip("0") if is_time and len(text) >= len("2025-01-01") else label
    )


def _warn_of_totals(name: str, values: Floats, rows: Axis | None) -> None:
    """A spreadsheet's last row often sums up the others, and would pass for one more scenario."""
    if len(values) < FEWEST_ROWS_TO_TELL:
        return
    is_sum = values[-1].all() and np.allclose(values[:-1].sum(axis=0), values[-1], 1e-4, 0)
    last = [] if rows is None else rows.taken(np.arange(-FEWEST_ROWS_TO_TELL, 0)).values
    is_number = [str(label)[:1].isdigit() for label in last]
    if is_sum or (all(is_number[:-1]) and is_number[-1:] == [False]):
        warn(
            f"The last row of the table of {name!r} looks like a total or an average, but counts "
            "as a scenario. Drop it with table.iloc[:-1]; or if it is one, pass table[::-1]."
        )


def _share_of_numbers(column: Any) -> float | None:
    """None for a column of numbers, -1 for an empty one, and else how many cells look like one."""
    array = np.asarray(column)
    if array.dtype.kind in "biufc":
        return -1 if array.dtype.kind == "f" and np.isnan(array).all() else None
    if array.dtype.kind in "Mm":
        return 0.0
    cells = [cell for cell in array.tolist() if not is_missing(cell)]
    cells = [cell for cell in cells if not isinstance(cell, str) or cell.strip()]
    real = sum(isinstance(cell, numbers.Number | np.bool_) for cell in cells)
    if real == len(cells):
        return None if cells else -1
    return (real + sum(isinstance(c, str) and looks_like_number(c) for c in cells)) / len(cells)


def _why_not_numbers(column: Any, what: str) -> str:
    try:
        as_floats(column, what)
    except ModelError as error:
        return str(error)
    return f"{what} does not hold numbers."


def read_weights(name: str, weights: Any, table: Any, rows: int) -> Floats | None:
    """The probabilities of the rows, or None if all are equally likely."""
    if weights is None:
        return None
    what = f"The weights of {name!r}"
    values = as_floats(weights, f"the array of weights of {name!r}")
    if values.shape != (rows,):
        raise ModelError(f"{what} have shape {values.shape}; give one for each of the {rows} rows.")
    if is_pandas(weights, "Series") and is_pandas(table, "Series", "DataFrame"):
        labels = weights.index
        if not labels.equals(table.index) and set(labels) == set(table.index):
            raise ModelError(
                f"{what} have the table's row labels in another order. Pass "
                "weights.loc[table.index] to match by label, or weights.to_numpy() by position."
            )
    meet([(labels_of(each) or (None,))[0] for each in (table, weights)], what)
    if values.min() < 0:
        raise ModelError(
            f"{what} must not be negative, but the one at [{values.argmin()}] is {values.min():g}."
        )
    if not values.any():
        raise ModelError(f"{what} are all zero. Give at least one scenario a positive weight.")
    values /= values.max()  # The sum of the raw weights might overflow.
    values /= values.sum()
    return values


@dataclass(frozen=True, eq=False)
class Origin:
    """Where a table came from, without keeping the user's data alive."""

    index: Any = None  # pandas: the row index, which selections of columns share.
    labels: tuple[Any, ...] = ()
    buffer: weakref.ref[Any] | None = None  # NumPy: the array that a view looks into.
    address: int = 0
    layout: tuple[int, int] = (0, 0)  # Rows, and the bytes from one to the next.
    table: Table | None = None  # The game's own copy.

    @staticmethod
    def of(given: Any, table: Table) -> Origin:
        return replace(Origin._traced(given), table=table)

    @staticmethod
    def _traced(table: Any) -> Origin:
        index = None
        labels: tuple[Any, ...] = ()
        if is_pandas(table, "Series"):
            index, labels, table = table.index, (table.name,), table.values
        elif is_pandas(table, "DataFrame"):
            return Origin(table.index, tuple(table.columns))
        if isinstance(table, np.ndarray) and isinstance(table.base, np.ndarray):
            layout = (len(table), table.strides[0])
            return Origin(index, labels, weakref.ref(table.base), table.ctypes.data, layout)
        return Origin(index, labels)

    def is_beside(self, other: Origin) -> bool:
        """Whether the two are different data for the same rows."""
        return (
            self._shares_labelled_rows(other)
            or self._shares_stored_rows(other)
            or self._shares_stamps(other)
        )

    @cached_property
    def _stamps(self) -> set[Any]:
        """What tells the rows apart, such as their hours; but mere row numbers do not."""
        assert self.table is not None
        rows, column = self.table.rows, self.table.stamps
        if rows is not None and rows.strength >= Strength.LABELLED:
            return set(map(_stamp, rows.values))
        found = set() if column is None else set(map(_stamp, list(column)))
        return found if len(found) == len(self.table.values) else set()

    def _shares_stamps(self, other: Origin) -> bool:
        """Whether two files cover mostly the same hours. One table given twice is meant twice."""
        assert self.table is not None and other.table is not None
        if np.array_equal(self.table.values, other.table.values):
            return False
        common = len(self._stamps & other._stamps)
        return common > 1 and 2 * common >= min(len(self._stamps), len(other._stamps))

    def _shares_labelled_rows(self, other: Origin) -> bool:
        if self.index is None or other.index is None or self.labels == other.labels:
            return False
        if self.index.is_(other.index):
            return True
        # Filtering copies the index. Unrelated tables have equal ones only by counting from 0.
        return bool(self.index.equals(other.index)) and not np.array_equal(
            self.index, np.arange(len(self.index))
        )

    def _shares_stored_rows(self, other: Origin) -> bool:
        base = self.buffer() if self.buffer else None
        if other.buffer is None or base is not other.buffer() or base is None:
            return False
        gap, (rows, stride) = abs(self.address - other.address), self.layout
        if self.layout != other.layout or not gap:
            return False
        # The distance between neighbours along the axis that varies slowest in memory.
        slowest = max(
            (abs(s) for s, n in zip(base.strides, base.shape, strict=True) if n > 1), default=0
        )
        if rows * abs(stride) < slowest + abs(stride) and rows > 1:
            return bool(gap % slowest == 0)  # Column-major, as pandas stores a frame.
        return bool(gap < (slowest if slowest > base.itemsize else abs(stride)))
