"""NumPy's array functions on expressions: reductions, products and rearrangements."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from hiergames._graph.operations import MAXIMUM, MINIMUM, NORM, Operation
from hiergames._model.expressions import arithmetic
from hiergames._model.expressions.arithmetic import Axes
from hiergames._model.expressions.curves import interp, polyval
from hiergames._model.expressions.expression import (
    FUNCTIONS,
    UFUNCS,
    Expression,
    Relation,
    UnsupportedError,
)
from hiergames._model.expressions.named_graph import NamedGraph
from hiergames._model.expressions.operands import matmul, nodes_in, operands
from hiergames._util.errors import ModelError
from hiergames._util.limits import check_entries
from hiergames._util.validation import as_floats

_Rule = Callable[[NamedGraph, list[int]], int]


def _expressions(*values: Any, allow_infinite: bool = False) -> list[Expression]:
    graph, arrays = operands(*values, allow_infinite=allow_infinite)
    return [Expression(graph, graph.as_nodes(array)) for array in arrays]


def _reduce(rule: _Rule, a: Any, axis: Axes = None, *, keepdims: bool = False) -> Expression:
    graph, (nodes,) = operands(a)
    return Expression(graph, arithmetic.reduce(graph, partial(rule, graph), nodes, axis, keepdims))


def _extreme(
    op: Operation, a: Any, axis: Axes = None, *, keepdims: bool = False, initial: Any = None
) -> Expression:
    graph, (nodes,) = operands(a, allow_infinite=True)
    floor = [] if initial is None else [nodes_in(graph, initial, "initial", allow_infinite=True)]

    def rule(entries: list[int]) -> int:
        pick = partial(arithmetic.extremum, graph, op)
        return arithmetic.in_pairs(pick, entries + [node.item() for node in floor])

    return Expression(graph, arithmetic.reduce(graph, rule, nodes, axis, keepdims))


def _mean_rule(graph: NamedGraph, nodes: list[int]) -> int:
    if not nodes:
        raise ModelError("An expression with no entries has no mean.")
    return graph.scale(graph.sum(nodes), 1.0 / len(nodes))


def _product_rule(graph: NamedGraph, nodes: list[int]) -> int:
    return arithmetic.in_pairs(graph.multiply, nodes or [graph.one])


def _norm_rule(graph: NamedGraph, nodes: list[int]) -> int:
    return graph.apply(NORM, *nodes)


def _accumulate(rule: Callable[..., int], a: Expression, axis: int | None = None) -> Expression:
    graph, (nodes,) = operands(a.ravel() if axis is None else a)
    return Expression(graph, arithmetic.accumulate(graph, partial(rule, graph), nodes, axis or 0))


def _average(
    a: Any, axis: Axes = None, weights: Any = None, *, keepdims: bool = False
) -> Expression:
    if weights is None:
        return _expressions(a)[0].mean(axis, keepdims=keepdims)
    values, shares = _expressions(a, weights)
    if shares.shape != values.shape:
        axes = [] if axis is None else np.atleast_1d(axis).tolist()
        if not axes or shares.shape != tuple(values.shape[k] for k in axes):
            raise ModelError(
                f"Weights of shape {shares.shape} do not fit the shape {values.shape}."
            )
        padded = shares.reshape(shares.shape + (1,) * (values.ndim - shares.ndim))
        shares = _rearrange(np.moveaxis, padded, range(len(axes)), axes)
    return (values * shares).sum(axis, keepdims=keepdims) / shares.sum(axis, keepdims=keepdims)


def _spread(
    power: float,
    a: Expression,
    axis: Axes = None,
    *,
    ddof: float = 0,
    keepdims: bool = False,
    correction: float | None = None,
) -> Expression:
    """The variance to the given power."""
    if ddof and correction is not None:
        raise ModelError("ddof and correction are two names for one argument. Give only one.")
    squares = ((a - a.mean(axis, keepdims=True)) ** 2).sum(axis, keepdims=keepdims)
    count, lost = a.size // max(squares.size, 1), ddof if correction is None else correction
    if squares.size and count <= lost:
        raise ModelError(f"A variance with ddof={lost} needs more than {count} entries.")
    return (squares / (count - lost or 1)) ** power


def _norm(x: Expression, ord: Any = None, axis: Axes = None, keepdims: bool = False) -> Expression:
    axes = x.ndim if axis is None else np.size(axis)
    if ord is None or (axes, ord) in ((1, 2), (2, "fro")):
        return _reduce(_norm_rule, x, axis, keepdims=keepdims)
    if axes == 2 and ord in (1, np.inf):
        pair = (0, 1) if axis is None else tuple(np.ravel(axis).tolist())
        sums = abs(x).sum(pair[0 if ord == 1 else 1], keepdims=True)
        return sums.max(pair, keepdims=keepdims)
    if axes != 1 or isinstance(ord, str) or not ord >= 1:
        raise UnsupportedError(
            f"np.linalg.norm of an expression of shape {x.shape} does not take ord={ord!r}. "
            "Vectors take any ord from 1 to np.inf; matrices take 'fro', 1 and np.inf."
        )
    if ord == np.inf:
        return abs(x).max(axis, keepdims=keepdims)
    return (abs(x) ** float(ord)).sum(axis, keepdims=keepdims) ** (1 / float(ord))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    lower, upper = min if a_min is None else a_min, max if a_max is None else a_max
    value, floor, ceiling = _expressions(
        a, -np.inf if lower is None else lower, np.inf if upper is None else upper,
        allow_infinite=True,
    )  # fmt: skip
    return UFUNCS["minimum"](UFUNCS["maximum"](value, floor), ceiling)


def _diff(
    a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None
) -> Expression:
    parts = _expressions(a, *[part for part in (prepend, append) if part is not None])
    if n < 0 or not parts[0].ndim:
        raise ModelError("np.diff needs an expression with an axis, and n of at least 0.")
    edge = list(parts[0].shape)
    edge[axis] = 1
    parts = [part if part.ndim else _broadcast_to(part, edge) for part in parts]
    if prepend is not None:
        parts[:2] = parts[1::-1]
    along = _rearrange(np.moveaxis, _join(np.concatenate, parts, axis) if n else a, axis, 0)
    for _ in range(n):
        along = along[1:] - along[:-1]
    return _rearrange(np.moveaxis, along, 0, axis)


def _where(condition: Any, x: Any = None, y: Any = None) -> Expression:
    if isinstance(condition, Expression | Relation):
        raise UnsupportedError(
            "np.where needs a constant mask, since a condition on an expression makes a jump. "
            "Write np.maximum, np.minimum or np.clip."
        )
    mask = as_floats(condition, "The mask of np.where")
    first, second = _expressions(x, y, allow_infinite=True)
    arithmetic.common_shape(mask, first._nodes, second._nodes)
    return Expression(first._graph, np.where(mask, first._nodes, second._nodes))


def _dot(a: Any, b: Any) -> Any:
    if not np.ndim(a) or not np.ndim(b):
        return UFUNCS["multiply"](a, b)
    return matmul(a, b) if np.ndim(b) <= 2 else _tensordot(a, b, (-1, -2))


def _inner(a: Any, b: Any) -> Any:
    return _tensordot(a, b, (-1, -1)) if np.ndim(a) and np.ndim(b) else UFUNCS["multiply"](a, b)


def _tensordot(a: Any, b: Any, axes: Any = 2) -> Expression:
    graph, (left, right) = operands(a, b)
    pair = (np.arange(-int(axes), 0), np.arange(int(axes))) if isinstance(axes, Integral) else axes
    first, second = (np.atleast_1d(side).tolist() for side in pair)
    summed = len(first)
    left = np.moveaxis(left, first, range(left.ndim - summed, left.ndim))
    right = np.moveaxis(right, second, range(summed))
    rows, inner, columns = (
        left.shape[: left.ndim - summed],
        right.shape[:summed],
        right.shape[summed:],
    )
    if left.shape != rows + inner:
        raise ModelError(f"The summed axes have shapes {left.shape[len(rows) :]} and {inner}.")
    product = arithmetic.matmul(
        graph,
        left.reshape(math.prod(rows), math.prod(inner)),
        right.reshape(math.prod(inner), math.prod(columns)),
    )
    return Expression(graph, product.reshape(rows + columns))


def _einsum(subscripts: Any, *arrays: Any, optimize: Any = False) -> Expression:
    """Multiply from the left, summing over each index once nothing later has it."""
    if not isinstance(subscripts, str) or "." in subscripts:
        raise UnsupportedError("np.einsum of an expression needs a letter for every axis.")
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    terms, factors = inputs.split(","), _expressions(*arrays)
    if not arrow:
        output = "".join(
            sorted(index for index in inputs if index != "," and inputs.count(index) == 1)
        )
    letters = "".join(dict.fromkeys(output + "".join(terms)))
    fits = [len(term) for term in terms] == [factor.ndim for factor in factors]
    if not fits or not letters.startswith(output) or not set(output) <= set(inputs):
        shapes = ", ".join(str(factor.shape) for factor in factors)
        raise ModelError(
            f"np.einsum: the subscripts {subscripts!r} do not fit the shapes {shapes}."
        )
    product = Expression(factors[0]._graph, factors[0]._graph.one)
    for position, (term, factor) in enumerate(zip(terms, factors, strict=True)):
        own = "".join(index for index in letters if index in term)
        absent = tuple(axis for axis, index in enumerate(letters) if index not in term)
        nodes = np.expand_dims(np.einsum(f"{term}->{own}", factor._nodes), absent)
        needed = output + "".join(terms[position + 1 :])
        finished = tuple(axis for axis, index in enumerate(letters) if index not in needed)
        product = (product * Expression(factor._graph, nodes)).sum(finished, keepdims=True)
    return product.reshape(product.shape[: len(output)])


def _outer(a: Any, b: Any) -> Expression:
    left, right = _expressions(a, b)
    return left.reshape(-1, 1) * right.ravel()


def _kron(a: Any, b: Any) -> Expression:
    left, right = _expressions(a, b)
    check_entries((left.size, right.size), "np.kron")
    spread = np.kron(left._nodes, np.ones_like(right._nodes))
    tiled = np.kron(np.ones_like(left._nodes), right._nodes)
    return Expression(left._graph, spread) * Expression(left._graph, tiled)


def _trace(a: Expression, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Expression:
    return _rearrange(np.diagonal, a, offset, axis1, axis2).sum(-1)


def _rearrange(function: Callable[..., Any], a: Any, *args: Any, **options: Any) -> Expression:
    """Run NumPy's own function on the node numbers. Where it fills in 0, that is the node of 0."""
    if any(isinstance(arg, Expression) for arg in (*args, *options.values())):
        raise UnsupportedError(f"Only the first argument of np.{function.__name__} may vary.")
    return _expressions(a, allow_infinite=True)[0]._rearranged(function, *args, **options)


def _each(function: Callable[..., Any], *arrays: Any) -> Any:
    results = [
        _rearrange(function, a) if isinstance(a, Expression) else function(a) for a in arrays
    ]
    return results[0] if len(results) == 1 else tuple(results)


def _split(function: Callable[..., Any], a: Expression, *args: Any, **options: Any) -> Any:
    return [Expression(a._graph, part) for part in function(a._nodes, *args, **options)]


def _join(function: Callable[..., Any], arrays: Any, *args: Any, **options: Any) -> Expression:
    parts = _expressions(*arrays, allow_infinite=True)
    check_entries([sum(part.size for part in parts)], f"np.{function.__name__}")
    try:
        nodes = function([part._nodes for part in parts], *args, **options)
    except ValueError as error:
        raise ModelError(f"np.{function.__name__}: {error}") from None
    return Expression(parts[0]._graph, nodes)


def _append(arr: Any, values: Any, axis: int | None = None) -> Expression:
    return _join(np.concatenate, [arr, values], axis)


def _broadcast_to(array: Expression, shape: Any) -> Expression:
    check_entries(np.atleast_1d(shape).tolist(), "np.broadcast_to")
    return _rearrange(np.broadcast_to, array, shape)


def _tile(A: Expression, reps: Any) -> Expression:
    check_entries([*np.atleast_1d(reps).tolist(), A.size], "np.tile")
    return _rearrange(np.tile, A, reps)


def _repeat(a: Expression, repeats: Any, axis: int | None = None) -> Expression:
    check_entries([math.ceil(np.mean(repeats) * a.size)], "np.repeat")
    return _rearrange(np.repeat, a, repeats, axis)


def _diag(v: Expression, k: int = 0) -> Expression:
    if v.ndim == 1:
        check_entries([v.size + abs(k)] * 2, "np.diag")
    return _rearrange(np.diag, v, k)


def _triangle(function: Callable[..., Any], m: Expression, k: int = 0) -> Expression:
    if m.ndim == 1:
        check_entries([m.size] * 2, f"np.{function.__name__}")
    return _rearrange(function, m, k)


def _on_floats(function: Callable[..., Any], a: Expression, *args: Any, **options: Any) -> Any:
    """For functions that look only at the shape."""
    return function(np.broadcast_to(0.0, a.shape), *args, **options)


def register() -> None:
    """Fill the table that `Expression` dispatches through."""
    FUNCTIONS.update(
        {
            np.sum: partial(_reduce, NamedGraph.sum),
            np.mean: partial(_reduce, _mean_rule),
            np.prod: partial(_reduce, _product_rule),
            np.max: partial(_extreme, MAXIMUM),
            np.min: partial(_extreme, MINIMUM),
            np.cumsum: partial(_accumulate, NamedGraph.add),
            np.cumprod: partial(_accumulate, NamedGraph.multiply),
            np.average: _average,
            np.var: partial(_spread, 1.0),
            np.std: partial(_spread, 0.5),
            np.interp: interp,
            np.polyval: polyval,
            np.copy: lambda a, order="K", subok=False: a.copy(),
            np.linalg.norm: _norm,
            np.clip: _clip,
            np.diff: _diff,
            np.where: _where,
            np.dot: _dot,
            np.vdot: lambda a, b: matmul(*[side.ravel() for side in _expressions(a, b)]),
            np.inner: _inner,
            np.tensordot: _tensordot,
            np.einsum: _einsum,
            np.outer: _outer,
            np.kron: _kron,
            np.trace: _trace,
            np.append: _append,
            np.broadcast_to: _broadcast_to,
            np.tile: _tile,
            np.repeat: _repeat,
            np.diag: _diag,
            np.tril: partial(_triangle, np.tril),
            np.triu: partial(_triangle, np.triu),
        }
    )
    FUNCTIONS[np.amax], FUNCTIONS[np.amin] = FUNCTIONS[np.max], FUNCTIONS[np.min]
    families: dict[Callable[..., Any], str] = {
        _rearrange: "reshape ravel transpose swapaxes moveaxis squeeze expand_dims flip fliplr "
        "flipud roll take delete diagonal",
        _each: "atleast_1d atleast_2d",
        _join: "stack concatenate vstack hstack dstack column_stack",
        _split: "split array_split hsplit vsplit",
        _on_floats: "shape ndim size zeros_like ones_like full_like",
    }
    for adapter, names in families.items():
        for name in names.split():
            FUNCTIONS[getattr(np, name)] = partial(adapter, getattr(np, name))
