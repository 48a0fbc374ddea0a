"""NumPy's universal functions on expressions, registered by name."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hiergames._graph import operations as ops
from hiergames._graph.operations import Operation
from hiergames._model.expressions import arithmetic
from hiergames._model.expressions.expression import UFUNCS, Expression
from hiergames._model.expressions.operands import compare, equal_operator, matmul, operands
from hiergames._model.spec import Nodes
from hiergames._util.errors import ModelError
from hiergames._util.validation import is_sparse


def _binary(rule: Callable[..., Nodes], a: Any, b: Any) -> Expression:
    graph, (left, right) = operands(a, b)
    return Expression(graph, rule(graph, left, right))


def _unary(op: Operation, a: Any) -> Expression:
    graph, (nodes,) = operands(a)
    return Expression(graph, arithmetic.entrywise(graph, partial(graph.apply, op), nodes))


def _extremum(op: Operation, a: Any, b: Any) -> Expression:
    graph, sides = operands(a, b, allow_infinite=True)
    rule = partial(arithmetic.extremum, graph, op)
    return Expression(graph, arithmetic.entrywise(graph, rule, *map(graph.as_nodes, sides)))


def _star(a: Any, b: Any) -> Expression:
    """The operator `*`, which `np.matrix` and SciPy's `*_matrix` classes define as `@`."""
    for side, other in ((a, b), (b, a)):
        if isinstance(other, Expression) and other.ndim and not isinstance(side, Expression):
            is_sparse_matrix = is_sparse(side) and type(side).__name__.endswith("_matrix")
            if is_sparse_matrix or isinstance(side, np.matrix):
                return matmul(a, b)
    return _binary(arithmetic.multiply, a, b)


def _hypot(a: Any, b: Any) -> Expression:
    graph, sides = operands(a, b)
    rule = partial(graph.apply, ops.NORM)
    return Expression(graph, arithmetic.entrywise(graph, rule, *map(graph.as_nodes, sides)))


def _logaddexp(a: Any, b: Any) -> Expression:
    # Any shift gives the same value and derivative; the larger argument cannot overflow.
    shift = _extremum(ops.MAXIMUM, a, b)
    return shift + _unary(ops.LOG, _unary(ops.EXP, -shift + a) + _unary(ops.EXP, -shift + b))


def _xlogy(a: Any, b: Any) -> Expression:
    """`a * log(b)`, and zero where `a` is."""
    graph, sides = operands(a, b)

    def rule(factor: int, inner: int) -> int:
        if factor != graph.zero and graph.is_constant(inner) and graph.data[inner] <= 0:
            raise ModelError(
                f"xlogy takes the logarithm of {graph.data[inner]:g}. Its second argument must be "
                "positive wherever the first may differ from zero."
            )
        return factor if factor == graph.zero else graph.chain(factor, graph.apply(ops.LOG, inner))

    return Expression(graph, arithmetic.entrywise(graph, rule, *map(graph.as_nodes, sides)))


def _outer(name: str, a: Any, b: Any) -> Any:
    graph, sides = operands(a, b)
    left, right = (Expression(graph, graph.as_nodes(side)) for side in sides)
    return UFUNCS[name](left.reshape(left.shape + (1,) * right.ndim), right)


def _along_first_axis(function: Callable[..., Any], a: Any, axis: Any = 0, **options: Any) -> Any:
    return function(a, axis=axis, **options)


def _comparison(symbol: str, a: Any, b: Any) -> Any:
    return compare(a, symbol, b)


def register() -> None:
    """Fill the table that `Expression` dispatches through."""
    UFUNCS.update(
        {
            "*": _star,
            "==": equal_operator,
            "add": partial(_binary, arithmetic.add),
            "subtract": partial(_binary, arithmetic.subtract),
            "multiply": partial(_binary, arithmetic.multiply),
            "divide": partial(_binary, arithmetic.divide),
            "power": partial(_binary, arithmetic.power),
            "float_power": partial(_binary, arithmetic.power),
            "matmul": matmul,
            "maximum": partial(_extremum, ops.MAXIMUM),
            "minimum": partial(_extremum, ops.MINIMUM),
            "fmax": partial(_extremum, ops.MAXIMUM),
            "fmin": partial(_extremum, ops.MINIMUM),
            "hypot": _hypot,
            "logaddexp": _logaddexp,
            "negative": lambda a: -a,
            "positive": lambda a: a,
            "conjugate": lambda a: a,
            "square": lambda a: a * a,
            "reciprocal": lambda a: 1.0 / a,
            "absolute": partial(_unary, ops.ABS),
            "fabs": partial(_unary, ops.ABS),
            "sqrt": partial(_unary, ops.SQRT),
            "exp": partial(_unary, ops.EXP),
            "exp2": lambda a: 2.0**a,
            "log": partial(_unary, ops.LOG),
            "log1p": partial(_unary, ops.LOG1P),
            "log2": lambda a: _unary(ops.LOG, a) / math.log(2),
            "log10": lambda a: _unary(ops.LOG, a) / math.log(10),
            "tanh": partial(_unary, ops.TANH),
            "sin": partial(_unary, ops.SIN),
            "cos": partial(_unary, ops.COS),
            "tan": lambda a: _unary(ops.SIN, a) / _unary(ops.COS, a),
            "arctan": partial(_unary, ops.ARCTAN),
            "expit": partial(_unary, ops.EXPIT),
            "xlogy": _xlogy,
            # This form keeps its digits near zero, where exp(a) - 1 loses them.
            "expm1": lambda a: _unary(ops.TANH, a / 2) * (_unary(ops.EXP, a) + 1),
            "less_equal": partial(_comparison, "<="),
            "greater_equal": partial(_comparison, ">="),
            "equal": partial(_comparison, "=="),
            "less": partial(_comparison, "<"),
            "greater": partial(_comparison, ">"),
            "not_equal": partial(_comparison, "!="),
            "add.reduce": partial(_along_first_axis, np.sum),
            "multiply.reduce": partial(_along_first_axis, np.prod),
            "maximum.reduce": partial(_along_first_axis, np.max),
            "minimum.reduce": partial(_along_first_axis, np.min),
            "add.accumulate": partial(_along_first_axis, np.cumsum),
        }
    )
    for name in ("add", "subtract", "multiply", "maximum", "minimum"):
        UFUNCS[f"{name}.outer"] = partial(_outer, name)
