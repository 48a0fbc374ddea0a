"""Indexing an array that has labels: `e[...]` as in NumPy, and `e.loc[...]` as in pandas."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from hiergames._model.describe import unknown_name
from hiergames._model.labels.axis import (
    Axis,
    Columns,
    Labels,
    Strength,
    each_axis,
    is_keyed,
    labels_or_none,
    quoted,
)
from hiergames._model.labels.layout import labels_after
from hiergames._model.labels.rule import meet
from hiergames._model.labels.sources import index_axis, labels_of
from hiergames._model.spec import Nodes
from hiergames._util.errors import LabelWarning, ModelError, UnsupportedError, warn
from hiergames._util.validation import is_pandas

# One position, which removes the axis; or several, with their labels.
Found = tuple[int, None] | tuple[Any, Axis | None]


def select(nodes: Nodes, labels: Labels, key: Any, *, by_label: bool) -> tuple[Nodes, Labels]:
    """Unless `by_label`, integers are positions; but a row of scenarios tries its columns first."""
    axes = list(each_axis(labels, nodes.ndim))
    parts = _parts(key, axes)
    rest, k = [], 0
    for part in parts:
        is_new_axis = part is None or isinstance(part, bool | np.bool_)
        if is_new_axis or k >= len(axes) or _is_whole(part):
            found = None
        elif by_label or _has_labels(part):
            found = find(axes[k], part, or_position=not by_label)
        else:
            is_alone = all(other is part or isinstance(other, slice) for other in parts)
            found = _positional(axes[k], part, is_alone)
        if found is None:
            rest.append(part)
        elif isinstance(found[0], int):
            rest.append(found[0])
        else:
            nodes, axes[k] = np.asarray(nodes.take(found[0], axis=k)), found[1]
            rest.append(slice(None))
        k += 0 if is_new_axis else _width(part)
    if all(map(_is_whole, rest)) and len(rest) <= nodes.ndim:
        return nodes, labels_or_none(axes)
    index = tuple(rest)
    chosen = nodes[index]
    if not chosen.ndim:
        return chosen, None
    usable = [None if axis is None else axis.used_whole() for axis in axes]
    return chosen, labels_after(
        lambda a: a[index], labels_or_none(usable), nodes.shape, chosen.shape
    )


def find(axis: Axis | None, key: Any, *, or_position: bool = False) -> Found:
    """Where a label, a list or slice of labels, or a mask points on one axis."""
    if _is_mask(key):
        return _masked(axis, key)
    if axis is None or axis.strength is Strength.NAMED:
        raise UnsupportedError(
            f"Cannot select {key!r}: that axis has no labels or column names. Declare it with a "
            "pandas Index in place of its count or size, or index by position."
        )
    if isinstance(key, slice):
        return _several(axis, np.arange(len(axis))[_span(axis, key)])
    if _is_list(key):
        items = key.tolist() if hasattr(key, "tolist") else list(key)
        found = [np.atleast_1d(_one(axis, item, or_position)[0]) for item in items]
        return _several(axis, np.concatenate([np.empty(0, np.intp), *found]))
    return _one(axis, key, or_position)


def _parts(key: Any, axes: list[Axis | None]) -> list[Any]:
    """An entry of the key for each axis that it reaches, with any ellipsis written out."""
    if not isinstance(key, tuple):
        key = (key,)
    elif axes and axes[0] is not None and _is_label_of_levels(axes[0], key, len(axes)):
        return [key]
    for at, part in enumerate(key):
        if part is Ellipsis:
            used = sum(_width(p) for p in key if p is not None and p is not Ellipsis)
            return [*key[:at], *[slice(None)] * (len(axes) - used), *key[at + 1 :]]
    return list(key)


def _is_label_of_levels(axis: Axis, key: tuple[Any, ...], ndim: int) -> bool:
    if not all(p is not None and p is not Ellipsis and _is_scalar(p) for p in key):
        return False
    return key in axis.positions or (ndim == 1 and len(axis.names) > 1 and len(key) > 1)


def _is_scalar(part: Any) -> bool:
    return not (isinstance(part, slice) or _is_list(part))


def _is_list(part: Any) -> bool:
    return not isinstance(part, str | bytes | tuple) and np.iterable(part)


def _is_whole(part: Any) -> bool:
    return isinstance(part, slice) and part == slice(None)


def _is_mask(part: Any) -> bool:
    if isinstance(part, list):
        return bool(part) and all(isinstance(item, bool | np.bool_) for item in part)
    return _is_list(part) and str(getattr(part, "dtype", "")).lower() in ("bool", "boolean")


def _width(part: Any) -> int:
    return int(getattr(part, "ndim", 1)) if _is_mask(part) else 1


def _has_labels(part: Any) -> bool:
    """Whether NumPy could make nothing of it."""
    if isinstance(part, slice):
        return any(end is not None and _has_labels(end) for end in (part.start, part.stop))
    if isinstance(part, list | tuple):
        return any(map(_has_labels, part))
    if _is_list(part):
        return not _is_mask(part) and np.asarray(part).dtype.kind not in "iu" and len(part) > 0
    return not (hasattr(part, "__index__") or isinstance(part, np.bool_))


def _positional(axis: Axis | None, part: Any, is_alone: bool) -> Found | None:
    """What a part made of integers or truth values means, unless it means what it does in NumPy."""
    if axis is not None and axis.strength > Strength.NAMED:
        if isinstance(part, slice):
            _warn_of_labels_as_ends(axis, part)
        elif (
            isinstance(part, int | np.integer)
            and not -len(axis) <= part < len(axis)
            and _has_no_positions(axis)
        ):
            return find(axis, part)
    is_series = is_pandas(part, "Series") and (is_alone or is_keyed(axis))
    if axis is not None and is_series and _is_mask(part):
        return _masked(axis, part)
    if axis is not None and axis.columns is not None and np.ndim(part) <= 1:
        if _is_mask(part):
            return _masked(axis.used_whole(), part)
        if isinstance(part, slice):
            _check_column_positions(axis)
            return _several(axis, np.arange(len(axis))[part])
        return find(axis, part, or_position=True)
    if _is_mask(part) or isinstance(part, slice):
        return None
    if axis is not None and axis.strength >= Strength.LABELLED:
        for k in np.ravel(part).tolist():
            if axis.positions.get(k, k) != k and -len(axis) <= k < len(axis):
                warn(
                    f"The index {k} is read as a position, where the label is "
                    f"{quoted(axis.values[k])}. For labels write e.loc[{k}] or e.at(series), and "
                    f"for positions np.take(e, {k}).",
                    LabelWarning,
                )
                break
    # A Series of positions has an entry for each of its own labels, and so has the outcome.
    return (part.to_numpy(), index_axis(part.index)) if is_series and is_alone else None


def _has_no_positions(axis: Axis) -> bool:
    """Whether the labels are integers, such as years, of which none could be a position."""
    return all(isinstance(k, int) and not -len(axis) <= k < len(axis) for k in axis.values)


def _warn_of_labels_as_ends(axis: Axis, span: slice) -> None:
    for end in (span.start, span.stop):
        if end is not None and end > len(axis) and end in axis.positions:
            warn(
                f"A slice of integers goes by position, and {end} is past the end. For the label, "
                f"write e.loc[{span.start or ''}:{span.stop or ''}].",
                LabelWarning,
            )
            return


def _check_column_positions(axis: Axis) -> None:
    if axis.columns is not None and axis.columns.is_shifted:
        raise ModelError(
            f"A position is ambiguous in this row, which leaves out the column "
            f"{quoted(next(iter(axis.columns.left_out)))} of its table. Select columns by name."
        )
    axis.used_whole()


def _masked(axis: Axis | None, mask: Any) -> Found:
    (theirs,) = labels_of(mask) or (None,)
    _, (_, order) = meet([axis, theirs], "The mask")
    truth = np.asarray(mask, dtype=bool)
    if axis is not None and truth.shape != (len(axis),):
        raise ModelError(f"The mask has shape {truth.shape}, but the axis {len(axis)} entries.")
    positions = np.flatnonzero(truth if order is None else truth[order])
    return (positions, None) if axis is None else _several(axis, positions)


def _several(axis: Axis, positions: Any) -> Found:
    taken = axis.taken(positions)
    if not taken.is_unique:
        # They cannot be keys, and must not pass for a plain axis beside one that is keyed.
        taken = taken.with_strength(min(axis.strength, Strength.NUMBERED))
    return positions, taken if axis.columns is None else replace(taken, columns=Columns())


def _one(axis: Axis, label: Any, or_position: bool) -> Found:
    if not isinstance(label, Hashable):
        raise ModelError(f"{label!r} cannot be a label.")
    if label in axis.positions:
        if not axis.is_unique and axis.values.count(label) > 1:
            raise ModelError(f"The label {quoted(label)} stands more than once on that axis.")
        return axis.positions[label], None
    if axis.columns is not None and label in axis.columns.left_out:
        raise ModelError(axis.columns.left_out[label])
    if or_position and isinstance(label, int | np.integer) and -len(axis) <= label < len(axis):
        _check_column_positions(axis)
        if axis.columns and any(axis.positions.get(k, k) != k for k in range(len(axis))):
            warn(
                f"There is no column {label}, so it is read as a position, but other integers "
                "are labels here. Write row.loc[label], or np.take(row, position).",
                LabelWarning,
            )
        return int(label), None
    found = _first_levels(axis, label) if len(axis.names) > 1 else _period(axis, label)
    if found is None:
        raise ModelError(unknown_name(label, axis.values, "column" if axis.columns else "label"))
    return found


def _first_levels(axis: Axis, label: Any) -> Found | None:
    """All the labels that begin with `label`, without those levels."""
    start = label if isinstance(label, tuple) else (label,)
    depth = len(start)
    positions = [k for k, value in enumerate(axis.values) if value[:depth] == start]
    if not positions:
        return None
    names = axis.names[depth:]
    rest = tuple(
        axis.values[k][depth if len(names) == 1 else slice(depth, None)] for k in positions
    )
    columns = None
    if axis.columns is not None:
        left_out = {
            key[depth if len(names) == 1 else slice(depth, None)]: reason
            for key, reason in axis.columns.left_out.items()
            if key[:depth] == start
        }
        fault = axis.columns.fault if axis.columns.fault in left_out.values() else ""
        columns = Columns(left_out, axis.columns.is_shifted and bool(left_out), fault)
    return np.array(positions), Axis(rest, axis.strength, names, columns)


def _period(axis: Axis, label: Any) -> Found | None:
    """pandas reads text as a time or a span of times, and finds a number among intervals."""
    if axis.is_pandas:
        with suppress(KeyError, TypeError, ValueError):
            positions = np.arange(len(axis))[axis.source.get_loc(label)]
            return _several(axis, positions) if positions.ndim else (int(positions), None)
    return None


def _span(axis: Axis, key: slice) -> slice:
    """A slice of labels includes both of its ends."""
    ends = [end for end in (key.start, key.stop) if end is not None]
    is_text = any(isinstance(label, str) for label in axis.values[:1])
    if axis.is_pandas and not is_text:
        with suppress(KeyError, TypeError, ValueError):
            span: slice = axis.source.slice_indexer(key.start, key.stop, key.step)
            return span
    places = {end: np.atleast_1d(_one(axis, end, False)[0]) for end in ends}
    way = 1 if (key.step or 1) > 0 else -1
    start = None if key.start is None else int(places[key.start][::way][0])
    stop = None if key.stop is None else int(places[key.stop][::way][-1]) + way
    return slice(start, None if stop == -1 else stop, key.step)
