"""Bringing expressions, constants and lists of both into one graph, ready for arithmetic."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hiergames._model.expressions import arithmetic
from hiergames._model.expressions.arithmetic import Operand
from hiergames._model.expressions.expression import Expression, Relation, UnsupportedError
from hiergames._model.expressions.named_graph import NamedGraph
from hiergames._model.spec import Nodes
from hiergames._util.errors import ModelError
from hiergames._util.limits import check_entries
from hiergames._util.validation import as_array, as_floats, as_sparse_rows, is_pandas, is_sparse


def operands(
    *values: Any, what: str = "A constant in an expression", allow_infinite: bool = False
) -> tuple[NamedGraph, list[Operand]]:
    """The graph that `values` belong to, and each as its nodes there or as floats."""
    items = [_unpacked(value, what, allow_infinite) for value in values]
    graph = _common_graph([item for item in items if isinstance(item, Expression)], what)
    return graph, [_operand(graph, item, what, allow_infinite) for item in items]


def nodes_in(graph: NamedGraph, value: Any, what: str, *, allow_infinite: bool = False) -> Nodes:
    """Any expression or constant as nodes of `graph`."""
    item = _unpacked(value, what, allow_infinite)
    return graph.as_nodes(_operand(graph, item, what, allow_infinite))


def compare(left: Any, symbol: str, right: Any) -> Relation:
    graph, sides = operands(left, right, what=f"A side of {symbol}", allow_infinite=True)
    arithmetic.common_shape(*sides)
    if symbol == "==" and arithmetic.is_constant(sides[0]):
        sides.reverse()
    first, second = (Expression(graph, graph.as_nodes(side)) for side in sides)
    return Relation(first, symbol, second)


def equal_operator(expression: Expression, other: Any) -> Relation:
    """`==` as Python calls it, when `other` may have stood on either side."""
    hides_order = isinstance(other, list | tuple) or is_pandas(other, "Series", "DataFrame")
    if hides_order and isinstance(_unpacked(other, "A side of =="), Expression):
        raise UnsupportedError(
            "Python does not say on which side of == a list or pandas object of expressions "
            "stood, and the multiplier's sign depends on it. Wrap it in np.stack([...]), and "
            "write frame.to_numpy() @ x for a product with a DataFrame."
        )
    return compare(expression, "==", other)


def matmul(a: Any, b: Any) -> Expression:
    """`a @ b`. A constant matrix may be larger than any expression, and stays sparse if it is."""
    what = "The matrix of a product"
    items = [
        as_sparse_rows(side, what)
        if is_sparse(side) and side.ndim == 2
        else _unpacked(side, what, is_matrix=True)
        for side in (a, b)
    ]
    graph = _common_graph([item for item in items if isinstance(item, Expression)], what)
    left, right = (_operand(graph, item, "A factor of a product", False) for item in items)
    return Expression(graph, arithmetic.matmul(graph, left, right))


def _operand(graph: NamedGraph, item: Any, what: str, allow_infinite: bool) -> Operand:
    if not isinstance(item, Expression):
        constant: Operand = item
        return constant
    for axis in item._labels or ():
        if axis is not None:
            axis.used_whole()
    nodes = graph.adopt(item._graph, item._nodes, what)
    if not allow_infinite:
        graph.require_finite(nodes, what)
    return nodes


def _unpacked(
    value: Any, what: str, allow_infinite: bool = False, is_matrix: bool = False
) -> Expression | Operand:
    """One expression if `value` holds any, and otherwise floats."""
    if isinstance(value, Expression):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return np.array(value)
    if isinstance(value, Relation):
        raise UnsupportedError(
            "A comparison is not a number: it can only be given to game.constrain. For a choice "
            "write np.maximum, np.minimum or np.clip."
        )
    array = value if is_sparse(value) else as_array(value, what)
    if not is_matrix:
        check_entries(array.shape, what)
    if array.dtype == object:
        found = {at: item for at, item in enumerate(array.flat) if isinstance(item, Expression)}
        if found:
            if any(item.ndim for item in found.values()):
                raise ModelError(f"{what} is ragged: give all of its rows the same shape.")
            graph = _common_graph(list(found.values()), what)
            numbers = array.copy()
            numbers.flat[list(found)] = 0.0
            nodes = graph.as_nodes(as_floats(numbers, what, allow_infinite=allow_infinite))
            nodes.flat[list(found)] = [
                graph.adopt(e._graph, e._nodes, what) for e in found.values()
            ]
            return Expression(graph, nodes)
    return as_floats(value, what, allow_infinite=allow_infinite)


def _common_graph(expressions: Sequence[Expression], what: str) -> NamedGraph:
    """The graph that can hold them all: of a game and its copy, the one that declares the most."""
    if not expressions:
        raise ModelError(f"{what} must contain an expression of a game, not only constants.")
    graph, holder = expressions[0]._graph, expressions[0]
    for expression in expressions:
        if expression._graph is graph:
            continue
        name = graph.stranger(expression._graph, expression._nodes)
        if name is not None:
            other = expression._graph.stranger(graph, holder._nodes)
            if other is not None:
                raise ModelError(
                    f"Cannot combine {other!r} with {name!r}, which belongs to another game."
                )
            graph, holder = expression._graph, expression
    return graph
