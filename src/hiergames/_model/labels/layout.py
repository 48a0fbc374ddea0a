"""Where labels go when entries are rearranged.

The rearrangement is repeated on each axis's positions. An axis of the outcome along which one of
them varies, alone and without repeats, has the labels at those positions.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiergames._model.labels.axis import Axis, Labels, labels_or_none

Rearrangement = Callable[[NDArray[Any]], Any]


def labels_after(
    move: Rearrangement, labels: Labels, before: tuple[int, ...], after: tuple[int, ...]
) -> Labels:
    if labels is None or not after or 0 in after:
        return None
    moved = [move(_positions(before, k)) for k in range(len(before))]
    varying = [_varying_axes(grid) for grid in moved]
    axes: list[Axis | None] = [None] * len(after)
    for k, axis in enumerate(labels):
        if axis is None:
            continue
        if before[k] == 1:
            for j in _lone_axis(move, before, after, k):
                axes[j] = axis
        elif not varying[k]:
            # A piece of one entry, as in e[:1], keeps its key for when the pieces are joined.
            if axis.is_keyed and len(after) == len(before) and after[k] == 1 and axes[k] is None:
                axes[k] = axis.taken(moved[k].flat[:1])
        elif len(varying[k]) == 1 and sum(varying[k][0] in other for other in varying) == 1:
            j = varying[k][0]
            line = moved[k][tuple(slice(None) if i == j else 0 for i in range(len(after)))]
            if np.array_equal(line, np.arange(before[k])):
                axes[j] = axis
            elif len(np.unique(line)) == len(line):
                axes[j] = axis.taken(line)
    return labels_or_none(axes)


def _positions(shape: tuple[int, ...], axis: int) -> NDArray[np.intp]:
    line = np.arange(shape[axis]).reshape([-1 if k == axis else 1 for k in range(len(shape))])
    return np.broadcast_to(line, shape)


def _varying_axes(grid: NDArray[Any]) -> list[int]:
    return [j for j in range(grid.ndim) if grid.strides[j] and np.diff(grid, axis=j).any()]


def _lone_axis(
    move: Rearrangement, before: tuple[int, ...], after: tuple[int, ...], axis: int
) -> list[int]:
    """Where an axis of one entry goes, which shows once it is given a second."""
    try:
        grid = move(_positions((*before[:axis], 2, *before[axis + 1 :]), axis))
    except (ValueError, IndexError):
        return [axis] if before == after else []
    found = _varying_axes(grid) if grid.ndim == len(after) else []
    return found if len(found) == 1 and after[found[0]] == 1 else []
