"""Indexing a DataFrame's row by column label. As in pandas, a label comes before a position."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from hiergames._model.describe import unknown_name
from hiergames._util.errors import ModelError
from hiergames._util.validation import is_pandas

Columns = tuple[Any, ...]


def column_positions(columns: Columns, key: Any) -> Any:
    """`key` as an index that NumPy takes."""
    return _positions(
        {column: position for position, column in enumerate(columns)}, len(columns), key
    )


def selected_columns(columns: Columns, positions: Any) -> Columns | None:
    """The labels of a selection that is still a row."""
    chosen = np.arange(len(columns))[positions]
    return tuple(columns[k] for k in chosen) if np.ndim(chosen) == 1 else None


def _positions(known: dict[Any, int], count: int, key: Any) -> Any:
    if key is None or key is Ellipsis or isinstance(key, bool | np.bool_):
        return key
    if isinstance(key, slice):
        return _slice(known, key)
    if isinstance(key, np.ndarray) or is_pandas(key, "Index", "Series") or hasattr(key, "isna"):
        return _positions(known, count, key.tolist())
    if isinstance(key, list | range):
        return [_positions(known, count, part) for part in key]
    try:
        return known[key]
    except (KeyError, TypeError):
        if isinstance(key, tuple) and not any(isinstance(label, tuple) for label in known):
            return tuple(_positions(known, count, part) for part in key)
        if isinstance(key, int | np.integer) and -count <= key < count:
            return key
        raise ModelError(unknown_name(key, known, "column")) from None


def _slice(known: dict[Any, int], key: slice) -> slice:
    """Integers are positions. Labels include both ends."""
    if all(isinstance(end, int | np.integer | None) for end in (key.start, key.stop)):
        return key
    for end in (key.start, key.stop):
        if end is not None and not (isinstance(end, Hashable) and end in known):
            raise ModelError(unknown_name(end, known, "column"))
    start, stop = known.get(key.start), known.get(key.stop)
    if stop is not None:
        stop += 1 if (key.step or 1) > 0 else -1
    return slice(start, None if stop == -1 else stop, key.step)
