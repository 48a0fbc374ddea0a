"""The labels of one axis. They need pandas only if they came from it, or go back to it."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from hiergames._util.errors import LabelWarning, ModelError, warn
from hiergames._util.extras import optional_module


class Strength(IntEnum):
    """How much an axis's labels count for."""

    NAMED = 0  # A dimension that has a name and no labels.
    NUMBERED = 1  # Unnamed integers, such as row numbers: labels only against a keyed axis.
    LABELLED = 2  # Brought by data. They never reorder anything, and warn if they disagree.
    KEYED = 3  # Declared. Whatever meets them is put in their order.


@dataclass(frozen=True)
class Columns:
    """What a row of scenarios remembers of its table, until arithmetic is done on it."""

    left_out: dict[Any, str] = field(default_factory=dict)  # Why each is not in the row.
    is_shifted: bool = False  # Whether one of those stood before a column that is.
    fault: str = ""  # Raised if the row is used whole.
    caution: str = ""  # Warned of if it is.


@dataclass(frozen=True, eq=False)
class Axis:
    source: Any  # A pandas Index, or a sequence of labels.
    strength: Strength
    names: tuple[Any, ...] = (None,)  # One for each level.
    columns: Columns | None = None
    doubt: str = ""  # Warned of if these labels are ever used to reorder.

    def __len__(self) -> int:
        return len(self.source)

    @property
    def is_keyed(self) -> bool:
        return self.strength is Strength.KEYED

    @property
    def is_pandas(self) -> bool:
        return hasattr(self.source, "get_loc")

    @cached_property
    def values(self) -> tuple[Any, ...]:
        return tuple(self.source.tolist() if self.is_pandas else self.source)

    @cached_property
    def positions(self) -> dict[Any, int]:
        return dict(zip(self.values, range(len(self)), strict=True))

    @property
    def is_unique(self) -> bool:
        return len(self.positions) == len(self)

    @cached_property
    def texts(self) -> list[str]:
        """The labels as a table shows them: times without the zeros that all of them end in."""
        texts = [", ".join(map(str, v)) if isinstance(v, tuple) else str(v) for v in self.values]
        if all(isinstance(value, datetime.datetime | datetime.time) for value in self.values):
            for ending in (" 00:00:00", ":00"):
                if all(text.endswith(ending) and text.count(":") == 2 for text in texts):
                    return [text.removesuffix(ending) for text in texts]
        return texts

    @property
    def title(self) -> str:
        return ", ".join(str(name) for name in self.names if name is not None)

    def repeated(self) -> list[Any]:
        return list(dict.fromkeys(v for k, v in enumerate(self.values) if self.positions[v] != k))

    def agrees_with(self, other: Axis) -> bool:
        """Whether the labels are the same and in the same order."""
        if self.source is other.source:
            return True
        if self.is_pandas and other.is_pandas and self.source.equals(other.source):
            return True
        return self.values == other.values

    def taken(self, positions: Any) -> Axis:
        """The labels at these positions."""
        if self.is_pandas:
            source = self.source.take(positions)
        else:
            source = tuple(self.values[k] for k in np.asarray(positions).tolist())
        return Axis(source, self.strength, self.names, doubt=self.doubt)

    def with_strength(self, strength: Strength) -> Axis:
        return self if strength is self.strength else replace(self, strength=strength)

    def used_whole(self) -> Axis:
        """The labels that a row passes on, once it is known to be fit for arithmetic."""
        if self.columns is None:
            return self
        if self.columns.fault:
            raise ModelError(self.columns.fault)
        if self.columns.caution:
            warn(self.columns.caution, LabelWarning)
        return replace(self, columns=None)

    def to_index(self, purpose: str) -> Any:
        if self.is_pandas:
            return self.source.set_names(list(self.names))
        pandas = optional_module("pandas", purpose)
        if len(self.names) > 1:
            return pandas.MultiIndex.from_tuples(self.values, names=self.names)
        return pandas.Index(list(self.values), name=self.names[0], tupleize_cols=False)


# An entry for each axis of an array; or None if no axis has labels.
Labels = tuple[Axis | None, ...] | None


def labels_or_none(axes: Sequence[Axis | None]) -> Labels:
    return tuple(axes) if any(axis is not None for axis in axes) else None


def each_axis(labels: Labels, ndim: int) -> tuple[Axis | None, ...]:
    return labels or (None,) * ndim


def at_least(strength: Strength, labels: Labels) -> Labels:
    """`labels` without the axes that count for less."""
    return labels_or_none(
        [a if a is not None and a.strength >= strength else None for a in labels or ()]
    )


def is_keyed(axis: Axis | None) -> bool:
    return axis is not None and axis.is_keyed


def entry_subscript(flat_index: int, shape: tuple[int, ...], labels: Labels) -> str:
    """The text `['Alder', 2]` for an entry of an array, as it would be indexed."""
    index = np.unravel_index(flat_index, shape)
    parts = [
        str(k) if axis is None else quoted(axis.values[k])
        for k, axis in zip(index, each_axis(labels, len(shape)), strict=True)
    ]
    return f"[{', '.join(parts)}]" if parts else ""


def quoted(label: Any) -> str:
    """A label for a message: `'Alder'`, `2030` or `2025-01-01 12:00:00`."""
    return str(label) if isinstance(label, (datetime.date, datetime.time)) else repr(label)
