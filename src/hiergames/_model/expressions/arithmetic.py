"""Arithmetic on whole arrays of nodes.

An operand is an int64 array of nodes or a float64 array of constants. Keeping the two apart lets
data become the coefficients of LINEAR nodes without ever being nodes themselves.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiergames._graph.operations import MAXIMUM, Operation
from hiergames._model.expressions.named_graph import NamedGraph
from hiergames._model.spec import Nodes
from hiergames._util.errors import ModelError
from hiergames._util.limits import check_entries

Operand = NDArray[Any]
Axes = int | tuple[int, ...] | None


def is_constant(operand: Operand) -> bool:
    return bool(operand.dtype.kind == "f")


def common_shape(*operands: Operand) -> tuple[int, ...]:
    shapes = [operand.shape for operand in operands]
    distinct = set(shapes) - {()}
    if len(distinct) < 2:
        return distinct.pop() if distinct else ()
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ModelError(
            f"The shapes {' and '.join(map(str, shapes))} do not broadcast together. "
            "Line their axes up as in NumPy, for instance with [:, None]."
        ) from None
    check_entries(shape, "The expression")
    return shape


def entrywise(graph: NamedGraph, rule: Callable[..., int], *operands: Operand) -> Nodes:
    shape = common_shape(*operands)
    size = math.prod(shape)
    graph.reserve(size, "The expression")
    columns = [
        [operand.item()] * size
        if operand.size == 1
        else (operand if operand.shape == shape else np.broadcast_to(operand, shape))
        .ravel()
        .tolist()
        for operand in operands
    ]
    return np.array(list(map(rule, *columns)), dtype=np.int64).reshape(shape)


def add(graph: NamedGraph, a: Operand, b: Operand, sign: float = 1.0) -> Nodes:
    """`a + sign * b`, where the sign is 1 or -1."""
    linear = graph.linear
    if is_constant(b):
        return entrywise(graph, lambda node, shift: linear(((node, 1.0),), sign * shift), a, b)
    if is_constant(a):
        return entrywise(graph, lambda shift, node: linear(((node, sign),), shift), a, b)
    return entrywise(graph, graph.add if sign > 0 else graph.subtract, a, b)


def subtract(graph: NamedGraph, a: Operand, b: Operand) -> Nodes:
    return add(graph, a, b, -1.0)


def multiply(graph: NamedGraph, a: Operand, b: Operand) -> Nodes:
    if is_constant(a):
        return entrywise(graph, lambda factor, node: graph.scale(node, factor), a, b)
    return entrywise(graph, graph.scale if is_constant(b) else graph.multiply, a, b)


def divide(graph: NamedGraph, a: Operand, b: Operand) -> Nodes:
    # The number zero and the node of zero are both 0.
    if not b.all():
        where = f" at {np.argwhere(b == 0)[0].tolist()}" if b.ndim else ""
        raise ModelError(f"Division by zero: the divisor is 0{where}.")
    if is_constant(b):
        return entrywise(graph, lambda node, divisor: graph.scale(node, 1.0 / divisor), a, b)
    return entrywise(graph, graph.divide, graph.as_nodes(a), b)


def power(graph: NamedGraph, a: Operand, b: Operand) -> Nodes:
    return entrywise(graph, graph.power, graph.as_nodes(a), graph.as_nodes(b))


def extremum(graph: NamedGraph, op: Operation, a: int, b: int) -> int:
    """The MAXIMUM or MINIMUM of two nodes, either of which may be infinite."""
    for bound, other in ((a, b), (b, a)):
        if bound in graph.infinities:
            return bound if (graph.infinities[bound] > 0) == (op is MAXIMUM) else other
    return a if a == b else graph.apply(op, a, b)


def reduce(
    graph: NamedGraph, rule: Callable[[list[int]], int], nodes: Nodes, axis: Axes, keepdims: bool
) -> Nodes:
    """Apply `rule` to the entries along `axis`."""
    axes = list(range(nodes.ndim)) if axis is None else np.atleast_1d(axis).tolist()
    try:
        moved = np.moveaxis(nodes, axes, range(nodes.ndim - len(axes), nodes.ndim))
    except (ValueError, TypeError):
        raise ModelError(f"axis={axis!r} does not fit the shape {nodes.shape}.") from None
    shape = moved.shape[: nodes.ndim - len(axes)]
    count, start = math.prod(shape), len(graph)
    graph.reserve(count, "The reduction", nodes.size)
    groups = moved.reshape(count, math.prod(moved.shape[len(shape) :])).tolist()
    result = np.array([rule(group) for group in groups], dtype=np.int64).reshape(shape)
    graph.count_coefficients(start)
    return np.expand_dims(result, tuple(axes)) if keepdims else result


def in_pairs(rule: Callable[[int, int], int], nodes: list[int]) -> int:
    """Fold with a balanced tree, which keeps the graph shallow."""
    if not nodes:
        raise ModelError("An expression with no entries has no largest or smallest one.")
    while len(nodes) > 1:
        nodes = [*map(rule, nodes[::2], nodes[1::2]), *nodes[len(nodes) // 2 * 2 :]]
    return nodes[0]


def accumulate(
    graph: NamedGraph, rule: Callable[[int, int], int], nodes: Nodes, axis: int
) -> Nodes:
    """Running results along `axis`, each built on the one before."""
    result = nodes.copy()
    along = np.moveaxis(result, axis, 0)
    for index in range(1, len(along)):
        along[index] = entrywise(graph, rule, along[index - 1, ...], along[index, ...])
    return result


def matmul(graph: NamedGraph, a: Any, b: Any) -> Nodes:
    """`a @ b`, where a constant side may also be a CSR matrix."""
    if a.ndim == 0 or b.ndim == 0:
        raise ModelError("@ needs arrays on both sides. Multiply by a scalar with *.")
    mismatch = f"The shapes {a.shape} and {b.shape} do not fit a matrix product."
    left = a[None, :] if a.ndim == 1 else a
    right = b[:, None] if b.ndim == 1 else b
    if left.shape[-1] != right.shape[-2]:
        raise ModelError(f"{mismatch} The inner lengths must be equal.")
    try:
        batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    except ValueError:
        raise ModelError(f"{mismatch} The leading axes must broadcast.") from None
    shape = (*batch, left.shape[-2], right.shape[-1])
    entries, start = check_entries(shape, "The matrix product"), len(graph)
    if is_constant(left) or is_constant(right):
        matrix = left if is_constant(left) else right
        nonzeros = np.count_nonzero(matrix) if isinstance(matrix, np.ndarray) else matrix.nnz
        uses = entries * left.shape[-1] // max(math.prod(matrix.shape), 1)
        graph.reserve(entries, "The matrix product", int(nonzeros) * uses)
    else:
        graph.reserve(entries * (left.shape[-1] + 1), "The matrix product")
    result = np.empty(shape, dtype=np.int64)
    for index in np.ndindex(*batch):
        result[index] = _product(graph, _layer(left, batch, index), _layer(right, batch, index))
    graph.count_coefficients(start)
    return result.reshape(batch + a.shape[-2:-1] + (b.shape[-1:] if b.ndim > 1 else ()))


def _layer(stack: Any, batch: tuple[int, ...], index: tuple[int, ...]) -> Any:
    return stack if stack.ndim == 2 else np.broadcast_to(stack, batch + stack.shape[-2:])[index]


def _product(graph: NamedGraph, left: Any, right: Any) -> Nodes:
    if is_constant(right):
        return _product(
            graph, right.T if isinstance(right, np.ndarray) else right.T.tocsr(), left.T
        ).T
    result = np.empty((left.shape[0], right.shape[1]), dtype=np.int64)
    for row in range(left.shape[0]):
        if not is_constant(left):
            factors = left[row].tolist()
            result[row] = [
                graph.sum(list(map(graph.multiply, factors, column))) for column in right.T.tolist()
            ]
            continue
        if isinstance(left, np.ndarray):
            used = np.flatnonzero(left[row])
            weights = left[row, used]
        else:
            span = slice(left.indptr[row], left.indptr[row + 1])
            used, weights = left.indices[span], left.data[span]
        result[row] = graph.combine(weights, right[used])
    return result
