"""Putting whole operands in order by the rule for labels, so that the rest can go by position."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hiergames._model.expressions.expression import Expression, Relation
from hiergames._model.expressions.named_graph import Declaration
from hiergames._model.labels.axis import Axis, Labels, Strength, each_axis, is_keyed, labels_or_none
from hiergames._model.labels.rule import disagreement, reconcile
from hiergames._model.labels.sources import LabelledArray, labels_of, reordered
from hiergames._util.errors import LabelWarning, warn
from hiergames._util.validation import as_array, is_from

Met = dict[Hashable, Axis | None]
_PLAIN = {float, int, bool, str, type(None), np.ndarray, np.float64}


def has_labels(value: Any, depth: int = 0) -> bool:
    kind = type(value)
    if kind is Expression:
        return value._labels is not None
    if kind in _PLAIN:
        return False
    if kind is list or kind is tuple:
        # The depth bound ends the search in a list that contains itself.
        is_plain = depth > 8 or set(map(type, value)) <= _PLAIN
        return not is_plain and any(has_labels(item, depth + 1) for item in value)
    return labels_of(value) is not None


def unlabelled(value: Any) -> tuple[Any, Labels]:
    """What can be read by position, and its labels. The items of a list meet one another."""
    if isinstance(value, Expression):
        if value._labels is None:
            return value, None
        return Expression(value._graph, value._nodes), value._labels
    if isinstance(value, LabelledArray):
        return value
    if isinstance(value, list | tuple):
        if not has_labels(value):
            return value, None
        items, labels = broadcast_together(value, "The list")
        ndim = max(map(rank, items))
        return items, labels_or_none([None, *each_axis(labels, ndim)])
    if is_from("xarray", value, "DataArray") and isinstance(value.data, Expression):
        return unlabelled(value.data)[0], labels_of(value)
    return value, labels_of(value)


def rank(value: Any) -> int:
    if isinstance(value, LabelledArray):
        value = value.values
    if isinstance(value, list | tuple) and value:
        return 1 + rank(value[0]) if value[0] is not value else 1
    shape = getattr(value, "shape", None)
    return as_array(value, "An operand").ndim if shape is None else len(shape)


def aligned(
    values: Sequence[Any], subscripts: Sequence[Sequence[Hashable]], what: str
) -> tuple[list[Any], Met]:
    """`values` without their labels, once the axes with equal subscripts are in one order."""
    plain, labels = zip(*map(unlabelled, values), strict=True)
    met, orders = reconcile(labels, subscripts, what)
    results = []
    for value, own, letters, wanted in zip(plain, labels, subscripts, orders, strict=True):
        for axis, order in wanted.items():
            value = _taken(value, axis, order)
        if isinstance(value, Expression):
            for k, axis_labels in enumerate(each_axis(own, value.ndim)):
                if axis_labels is None:
                    _recall_through(value, k, met.get(letters[k]), what)
        results.append(value)
    return results, met


def broadcast_together(values: Sequence[Any], what: str) -> tuple[list[Any], Labels]:
    """As `aligned`, for axes that line up from the last, as they do in NumPy's broadcasting."""
    ranks = [0 if value is None else rank(value) for value in values]
    plain, met = aligned(values, [range(-ndim, 0) for ndim in ranks], what)
    return plain, labels_or_none([met.get(k) for k in range(-max(ranks), 0)])


def labelled(result: Any, axes: Sequence[Axis | None] | None) -> Any:
    """`result` with these labels on its last axes, but for any that were broadcast."""
    if isinstance(result, Relation):
        shape = np.broadcast_shapes(result.left.shape, result.right.shape)
        return replace(result, labels=_fitting(axes, shape))
    if isinstance(result, Expression):
        return Expression(result._graph, result._nodes, _fitting(axes, result.shape))
    return result


def fitted(value: Any, target: Labels, ndim: int, what: str) -> tuple[Any, Labels]:
    """`value` in the order of something declared, such as a bound in that of its variable.

    What is declared cannot be reordered, so a value's keys count only against keys. One labelled
    axis goes with the keyed axis that has those labels: a plant's capacity bounds all its hours.
    """
    if not has_labels(value):
        return value, target
    axes, (plain, labels) = each_axis(target, ndim), unlabelled(value)
    own = each_axis(labels, rank(plain))
    places = list(range(ndim - len(own), ndim))
    if len(own) == 1 and own[0] is not None and own[0].strength >= Strength.LABELLED and ndim > 1:
        shared = [
            len(own[0].positions.keys() & axis.positions.keys()) if axis and axis.is_keyed else 0
            for axis in axes
        ]
        if shared[-1] < max(shared):
            places = [int(np.argmax(shared))]
    offered = [
        axis.with_strength(Strength.LABELLED)
        if axis and axis.is_keyed and k >= 0 and axes[k] and not is_keyed(axes[k])
        else axis
        for axis, k in zip(own, places, strict=True)
    ]
    met, (_, orders) = reconcile([target, labels_or_none(offered)], [range(ndim), places], what)
    for axis, order in orders.items():
        plain = _taken(plain, axis, order)
    if places and places[-1] < ndim - 1:
        array = plain if isinstance(plain, Expression) else as_array(plain, what)
        plain = array.reshape((-1,) + (1,) * (ndim - 1 - places[-1]))
    return plain, labels_or_none([met.get(k) for k in range(ndim)])


def recall(declared: Declaration, k: int, axis: Axis | None, what: str) -> None:
    """Data can meet through an axis that has no labels, which therefore remembers the first."""
    if axis is None or axis.strength < Strength.LABELLED or len(axis) != declared.shape[k]:
        return
    first = declared.met.setdefault(k, axis)
    if not first.agrees_with(axis) and not first.positions.keys().isdisjoint(axis.positions):
        warn(disagreement(first, axis, f"{what}, through {declared.name!r}"), LabelWarning)


def _recall_through(value: Expression, k: int, axis: Axis | None, what: str) -> None:
    """If `value` is a declared array, or a function of one entry by entry, let it `recall`."""
    if axis is None or axis.strength < Strength.LABELLED or value.size < 2:
        return
    graph, declared = value._graph, None
    for entry in (0, 1, value.size - 1):
        node = int(value._nodes.flat[entry])
        while len(set(graph.args[node])) == 1:
            node = graph.args[node][0]
        if graph.op[node] not in graph.declarations:
            return
        declared = declared or graph.declaration_of(node)
        if declared is not graph.declaration_of(node) or graph.data[node] != declared.first + entry:
            return
    assert declared is not None
    if declared.shape == value.shape and each_axis(declared.labels, value.ndim)[k] is None:
        recall(declared, k, axis, what)


def _taken(value: Any, axis: int, order: Any) -> Any:
    if isinstance(value, Expression):
        return Expression(value._graph, value._nodes.take(order, axis=axis))
    if isinstance(value, list):
        return [_taken(item, axis - 1, order) for item in value]
    return reordered(np.asarray(value) if isinstance(value, tuple) else value, axis, order)


def _fitting(axes: Sequence[Axis | None] | None, shape: tuple[int, ...]) -> Labels:
    if not axes or len(axes) > len(shape):
        return None
    padded = [*[None] * (len(shape) - len(axes)), *axes]
    return labels_or_none(
        [a if a is not None and len(a) == n else None for a, n in zip(padded, shape, strict=True)]
    )
