"""Finding in a model what the user refers to: expressions, names, and values given by name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from hiergames._graph import operations as ops
from hiergames._model.describe import unknown_name
from hiergames._model.expressions.named_graph import NamedGraph
from hiergames._model.expressions.operands import nodes_in
from hiergames._model.rules import forbid
from hiergames._model.spec import Floats, Model, Nodes, Parameter, RandomInput, Variable
from hiergames._util.errors import ModelError
from hiergames._util.validation import as_floats, broadcast, is_pandas

__all__ = ["leader_vector", "nodes_of", "parameter_vector", "scenario_vector", "unknown_name"]

_Named = Variable | Parameter | RandomInput


def nodes_of(model: Model, key: Any) -> Nodes:
    """The nodes in `model.graph` of a name, a constant, or an expression of the game or a copy."""
    if isinstance(key, str):
        items: list[_Named] = [*model.variables, *model.parameters, *model.randoms]
        named = {item.name: item.nodes for item in items}
        if key not in named:
            raise ModelError(unknown_name(key, named, "variable, parameter or random input"))
        return named[key]
    graph, what = cast(NamedGraph, model.graph), "The expression"
    nodes = nodes_in(graph, key, what)
    remedy = "It is allowed only in a leader's constraint; result[e] is already a mean."
    forbid(graph, nodes, ops.ON_EXPECTATION, what, remedy)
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


def parameter_vector(model: Model, overrides: Any) -> Floats:
    """All parameters' values in serial order, with `overrides` in place of the declared ones."""
    given = _by_name({} if overrides is None else overrides, model.parameters, "parameter")
    return _flat(
        [_values(p, given[p.name]) if p.name in given else p.value for p in model.parameters]
    )


def leader_vector(model: Model, mapping: Any, *, partial: bool = False) -> Floats:
    """The leaders' decisions in serial order. With `partial`, those not given are NaN."""
    leaders = [variable for variable in model.variables if variable.is_leader]
    given = _by_name(mapping, leaders, "leader variable")
    if not partial:
        _require_all(given, leaders, "The point")
    return _flat(
        [
            _values(v, given[v.name]) if v.name in given else np.full(v.nodes.shape, np.nan)
            for v in leaders
        ]
    )


def scenario_vector(model: Model, mapping: Any) -> Floats:
    """All random inputs' values in serial order. A DataFrame's row may be given by column."""
    given = _by_name({} if mapping is None else mapping, model.randoms, "random input")
    _require_all(given, model.randoms, "The scenario")
    return _flat([_values(r, _in_column_order(r, given[r.name])) for r in model.randoms])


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
    if random.columns is None or not (isinstance(value, Mapping) or is_pandas(value, "Series")):
        return value
    row, columns = dict(value.items()), dict.fromkeys(random.columns)
    for column in row:
        if column not in columns:
            raise ModelError(unknown_name(column, columns, f"column of {random.name!r}"))
    for column in columns:
        if column not in row:
            raise ModelError(f"The scenario gives no value for {random.name}[{column!r}].")
    return [row[column] for column in columns]


def _values(item: _Named, value: Any) -> Floats:
    what = f"The value of {item.name!r}"
    return broadcast(as_floats(value, what), item.nodes.shape, what)


def _flat(arrays: list[Floats]) -> Floats:
    return np.concatenate([np.empty(0), *[array.ravel() for array in arrays]])
