"""Tables of scenarios: their checks, and noticing columns that were torn from one table."""

from __future__ import annotations

import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np

from hiergames._util.errors import ModelError
from hiergames._util.validation import Floats, as_floats, is_pandas


def read_table(name: str, table: Any) -> tuple[Floats, tuple[Any, ...] | None]:
    """The game's own copy of the table, and its column names if it has any."""
    what = f"the table of {name!r}"
    values = as_floats(table, what)
    if not values.ndim or not values.size:
        raise ModelError(
            f"The table of {name!r} has shape {values.shape}. Give at least one row, a row per "
            "scenario, with at least one number in each."
        )
    if not is_pandas(table, "DataFrame"):
        return values, None
    if not table.columns.is_unique:
        repeated = table.columns[table.columns.duplicated()].tolist()[0]
        raise ModelError(f"The table of {name!r} has two columns named {repeated!r}. Rename one.")
    return values, tuple(table.columns.tolist())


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

    @staticmethod
    def of(table: Any) -> Origin:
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
        """Whether the two are different columns of one table."""
        return self._shares_labelled_rows(other) or self._shares_stored_rows(other)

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
