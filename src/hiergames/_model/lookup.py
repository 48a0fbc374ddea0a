"""Finding in a model what the user refers to: expressions, names, and values given by name."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, cast

import numpy as np

from hiergames._graph import operations as ops
from hiergames._model.describe import unknown_name
from hiergames._model.distributions.laws import TableLaw
from hiergames._model.expressions.alignment import fitted, has_labels, recall, unlabelled
from hiergames._model.expressions.expression import Expression, Relation
from hiergames._model.expressions.named_graph import NamedGraph
from hiergames._model.expressions.operands import nodes_in
from hiergames._model.expressions.probability import indicator
from hiergames._model.labels.axis import Labels, Strength, entry_subscript, is_keyed
from hiergames._model.labels.selection import find, select
from hiergames._model.rules import check_asked_expectations
from hiergames._model.spec import Floats, Model, Nodes, Output, Parameter, RandomInput, Variable
from hiergames._util.errors import ModelError, warn
from hiergames._util.validation import as_floats, broadcast, is_pandas

__all__ = [
    "labels_for",
    "leader_vector",
    "nodes_of",
    "parameter_vector",
    "scenario_vector",
    "unknown_name",
]

_Named = Variable | Parameter | RandomInput


def _named(model: Model, name: str) -> _Named | Output:
    items: list[_Named | Output] = [*model.variables, *model.outputs, *model.parameters]
    named = {item.name: item for item in (*items, *model.randoms)}
    if name not in named:
        raise ModelError(unknown_name(name, named, "variable, output, parameter or random input"))
    return named[name]


def labels_for(model: Model, key: Any) -> Labels:
    """The labels of whatever `nodes_of` takes."""
    if isinstance(key, str):
        return _named(model, key).labels
    return key.labels if isinstance(key, Relation) else unlabelled(key)[1]


def nodes_of(model: Model, key: Any) -> Nodes:
    """The nodes in `model.graph` of a name, a constant, an expression or a relation.

    An expression may be the game's or a copy's.
    """
    if isinstance(key, str):
        item = _named(model, key)
        if not isinstance(item, Output):
            return item.nodes
        key = Expression(cast(NamedGraph, model.graph), item.nodes)
    key = indicator(key) if isinstance(key, Relation) else unlabelled(key)[0]
    graph, what = cast(NamedGraph, model.graph), "The expression"
    nodes = nodes_in(graph, key, what)
    check_asked_expectations(model, nodes, what)
    leaders = sum(variable.is_leader for variable in model.variables)
    known = {
        ops.LEADER: leaders,
        ops.FOLLOWER: len(model.variables) - leaders,
        ops.PARAMETER: len(model.parameters),
        ops.RANDOM: len(model.randoms),
        ops.MULTIPLIER: len(model.constraints),
    }
    if any(len(graph.declarations[kind]) > count for kind, count in known.items()):
        for node in graph.reachable(nodes.ravel().tolist()):
            if graph.op[node] in known and graph.declaration_number(node) >= known[graph.op[node]]:
                raise ModelError(
                    f"{what} uses {graph.declaration_of(node).name!r}, which was added to the "
                    "game after this solve. Solve the game again."
                )
    return nodes


def parameter_vector(model: Model, overrides: Any, base: Floats | None = None) -> Floats:
    """All parameters' values in serial order: `overrides`, and else `base` or the declared ones."""
    given = {} if overrides is None else _by_name(overrides, model.parameters, "parameter")
    parts, first = [], 0
    for p in model.parameters:
        usual = p.value if base is None else base[first:][: p.value.size].reshape(p.value.shape)
        parts.append(_values(model, p, given[p.name], usual) if p.name in given else usual)
        first += p.value.size
    return _flat(parts)


def leader_vector(model: Model, mapping: Any, *, partial: bool = False) -> Floats:
    """The leaders' decisions in serial order. With `partial`, those not given are NaN."""
    leaders = [variable for variable in model.variables if variable.is_leader]
    given = _by_name(mapping, leaders, "leader variable")
    if not partial:
        _require_all(given, leaders, "The point")
    return _flat(
        [
            _values(model, v, given[v.name], np.nan if partial else None)
            if v.name in given
            else np.full(v.nodes.shape, np.nan)
            for v in leaders
        ]
    )


def scenario_vector(model: Model, mapping: Any) -> Floats:
    """All random inputs' values in serial order. A table's may be by column, or by row label."""
    given = _by_name({} if mapping is None else mapping, model.randoms, "random input")
    _require_all(given, model.randoms, "The scenario")
    return _flat([_values(model, r, _in_column_order(r, given[r.name])) for r in model.randoms])


def _by_name(mapping: Any, items: Sequence[_Named], noun: str) -> dict[str, Any]:
    if not isinstance(mapping, Mapping) and not is_pandas(mapping, "Series"):
        raise ModelError(
            f"Expected a dict from the name of each {noun} to its values, "
            f"not {type(mapping).__name__}."
        )
    names = dict.fromkeys(item.name for item in items)
    given = dict(mapping.items())
    for name in given:
        if not isinstance(name, str):
            raise ModelError(f"Give each {noun} by its name as a string, not as {name!r}.")
        if name not in names:
            raise ModelError(unknown_name(name, names, noun))
    return given


def _require_all(given: dict[str, Any], items: Sequence[_Named], what: str) -> None:
    missing = [repr(item.name) for item in items if item.name not in given]
    if missing:
        raise ModelError(f"{what} gives no value for {', '.join(missing[:10])}.")


def _in_column_order(random: RandomInput, value: Any) -> Any:
    axis = random.labels[0] if random.labels else None
    if isinstance(random.law, TableLaw) and random.nodes.size > 1 and isinstance(value, Integral):
        warn(
            f"The scenario gives {random.name!r} the single number {value}, which stands for every "
            f"column. For that row of its table, give table.iloc[{value}] or table[{value}]."
        )
    if isinstance(random.law, TableLaw) and random.rows and isinstance(value, str | datetime.date):
        position, order = find(random.rows, value)[0], random.law.order
        if not isinstance(position, int):
            raise ModelError(f"The scenario {value!r} names several rows of {random.name!r}.")
        position = position if order is None else order.tolist().index(position)
        return random.law.values[position].reshape(random.nodes.shape)
    is_by_column = isinstance(value, Mapping) or is_pandas(value, "Series")
    if axis is None or axis.columns is None or not is_by_column:
        return value
    row = dict(value.items())
    for column in row:
        if column not in axis.positions and column not in axis.columns.left_out:
            raise ModelError(unknown_name(column, axis.values, f"column of {random.name!r}"))
    for column in axis.values:
        if column not in row:
            raise ModelError(f"The scenario gives no value for {random.name}[{column!r}].")
    return [row[column] for column in axis.values]


def _values(model: Model, item: _Named, value: Any, otherwise: Any = None) -> Floats:
    """`otherwise` is for the entries that a dict leaves out; without it, none may be."""
    what, shape = f"The value of {item.name!r}", item.nodes.shape
    if type(value) is np.ndarray or not (isinstance(value, Mapping) or has_labels(value)):
        return broadcast(as_floats(value, what), shape, what)
    values = broadcast(np.array(np.nan if otherwise is None else otherwise, float), shape, what)
    labels = _keyed_if_the_game_is(model, item.labels)
    _fill(values.reshape(-1), np.arange(values.size).reshape(shape), labels, value, what)
    if otherwise is None and np.isnan(values).any():
        entry = entry_subscript(int(np.isnan(values).argmax()), shape, item.labels)
        raise ModelError(f"{what} leaves out {entry}.")
    given = unlabelled(value)[1]
    if item.labels is None and given is not None and len(given) == len(shape) and values.size:
        declared = cast(NamedGraph, model.graph).declaration_of(int(item.nodes.flat[0]))
        for k, axis in enumerate(given):
            recall(declared, k, axis, what)
    return values


def _fill(values: Floats, entries: Nodes, labels: Labels, given: Any, what: str) -> None:
    """Write `given` to these entries of `values`. A dict goes by the labels of the first axis."""
    if not isinstance(given, Mapping):
        plain, _ = fitted(given, labels, entries.ndim, what)
        values[entries] = broadcast(as_floats(plain, what), entries.shape, what)
        return
    if not entries.ndim or labels is None or labels[0] is None:
        raise ModelError(
            f"{what} is a dict, but there are no labels for it to go by. Give a number or an "
            "array, or declare it with a pandas Series or Index."
        )
    for label, part in given.items():
        try:
            chosen, rest = select(entries, labels, label, by_label=True)
        except ModelError as error:
            raise ModelError(f"{what}: {error}") from None
        _fill(values, np.asarray(chosen), rest, part, what)


def _keyed_if_the_game_is(model: Model, labels: Labels) -> Labels:
    """In a game with keys, a parameter's labels have placed its values, and so place new ones."""
    declared: list[_Named] = [*model.variables, *model.randoms]
    keys = [axis for item in declared for axis in item.labels or () if axis and is_keyed(axis)]
    if labels is None or not keys:
        return labels
    return tuple(
        axis.with_strength(Strength.KEYED)
        if axis
        and axis.is_unique
        and (
            axis.strength is Strength.LABELLED
            or any(axis.positions.keys() == key.positions.keys() for key in keys)
        )
        and axis.strength > Strength.NAMED
        else axis
        for axis in labels
    )


def _flat(arrays: list[Floats]) -> Floats:
    if len(arrays) < 2:
        return arrays[0].flatten() if arrays else np.empty(0)
    return np.concatenate([array.ravel() for array in arrays])
