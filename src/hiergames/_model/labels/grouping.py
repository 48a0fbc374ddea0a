"""Passing between an axis and its groups, such as plants and their firms: `sum_by` and `at`."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiergames._model.expressions.named_graph import NamedGraph
from hiergames._model.labels.axis import Axis, Labels, Strength, each_axis, labels_or_none, quoted
from hiergames._model.labels.rule import MOST_LISTED, meet
from hiergames._model.labels.selection import find
from hiergames._model.labels.sources import keyed_axis, label_column, labels_of
from hiergames._model.spec import Nodes
from hiergames._util.errors import ModelError
from hiergames._util.text import listing


def groups(
    axis: Axis | None, length: int, column: Any, what: str
) -> tuple[Axis, NDArray[np.intp], Axis | None]:
    """The distinct values of `column` as a keyed axis, and the group of each entry of `axis`.

    The third is what `axis` and the column's own index make together.
    """
    values = label_column(column, what)
    (index,) = labels_of(column) or (None,)
    # To group by a Series is to look labels up, so they count even if they were not declared.
    if axis and index and min(axis.strength, index.strength) >= Strength.LABELLED:
        axis = axis.with_strength(Strength.KEYED) if axis.is_unique else axis
    met, (_, order) = meet([axis, index], what)
    if len(values) != length:
        raise ModelError(f"{what} has {len(values)} entries, but the axis has {length}.")
    if order is not None:
        values = [values[k] for k in order.tolist()]
    # The order of first appearance is that of the Series, as its owner sees it.
    appearing = values if order is None else [values[k] for k in np.argsort(order).tolist()]
    name = getattr(column, "name", None)
    keys = Axis(tuple(dict.fromkeys(appearing)), Strength.KEYED, (name or None,))
    return keys, np.array(list(map(keys.positions.__getitem__, values)), dtype=np.intp), met


def sum_by(graph: NamedGraph, nodes: Nodes, labels: Labels, column: Any) -> tuple[Nodes, Labels]:
    what, axes = "The argument of sum_by", list(each_axis(labels, nodes.ndim))
    count = len(label_column(column, what))
    (index,) = labels_of(column) or (None,)
    plain = [k for k, length in enumerate(nodes.shape) if length == count]
    k = _axis_with(axes, () if index is None else index.values, plain, what)
    keys, group, _ = groups(axes[k], nodes.shape[k], column, what)
    moved = np.moveaxis(nodes, k, -1)
    lines, start = moved.reshape(-1, count).tolist(), len(graph)
    graph.reserve(len(lines) * len(keys), "sum_by", nodes.size)
    members: list[list[int]] = [[] for _ in range(len(keys))]
    for entry, number in enumerate(group.tolist()):
        members[number].append(entry)
    sums = [[graph.sum([line[entry] for entry in each]) for each in members] for line in lines]
    graph.count_coefficients(start)
    axes[k] = keys
    summed = np.array(sums, dtype=np.int64).reshape(*moved.shape[:-1], len(keys))
    return np.moveaxis(summed, -1, k), labels_or_none(axes)


def at(nodes: Nodes, labels: Labels, column: Any) -> tuple[Nodes, Labels]:
    what, axes = "The argument of at", list(each_axis(labels, nodes.ndim))
    values = label_column(column, what)
    wanted = list(dict.fromkeys(values))
    k = _axis_with(axes, wanted, [], what)
    axis = axes[k]
    if axis is not None and axis.strength > Strength.NAMED:
        missing = [label for label in wanted if label not in axis.positions]
        left_out = axis.columns.left_out if axis.columns else {}
        if len(missing) > 1 and not any(label in left_out for label in missing):
            raise ModelError(
                f"{what} names {listing(map(quoted, missing), MOST_LISTED)}, which are not among "
                f"the labels {listing(map(quoted, axis.values), MOST_LISTED)}."
            )
    places = {label: find(axis, label)[0] for label in wanted}
    for label, place in places.items():
        if not isinstance(place, int):
            raise ModelError(f"{what} has {quoted(label)}, which names more than one entry.")
    (index,) = labels_of(column) or (None,)
    axes[k] = None
    if index is not None and index.strength > Strength.NAMED:
        axes[k] = keyed_axis(index.source, "The index of the argument of at")
    return nodes.take([places[label] for label in values], axis=k), labels_or_none(axes)


def _axis_with(axes: list[Axis | None], wanted: Any, otherwise: list[int], what: str) -> int:
    """The axis that has the most of these labels; or the only one that could be meant."""
    if len(axes) == 1:
        return 0
    counts = [
        0
        if axis is None or axis.strength is Strength.NAMED
        else sum(label in axis.positions for label in wanted)
        for axis in axes
    ]
    most = max(counts, default=0)
    found = [k for k, count in enumerate(counts) if count == most] if most else otherwise
    if len(found) > 1 and most:
        # Of hours 0 to 23 and buses 1 to 5, the buses are meant by labels 1 to 5.
        found = [k for k in found if len(axes[k] or ()) == len(wanted)] or found
    if len(found) == 1:
        return found[0]
    trouble = "fits several axes" if found else "fits no axis"
    raise ModelError(
        f"{what}, with the labels {listing(map(quoted, wanted)) or 'of none'}, {trouble} of the "
        "expression. Key one axis with those labels, or work on one row at a time and np.stack."
    )
