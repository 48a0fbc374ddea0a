"""The scalar operations of the expression graph, each with its value and derivative rules."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from hiergames._model.graph import Graph

# Bits of `Graph.depends`: what a node's value is computed from.
ON_PARAMETER, ON_LEADER, ON_RANDOM, ON_FOLLOWER, ON_MULTIPLIER = 1, 2, 4, 8, 16
ON_EXPECTATION, ON_EXTERNAL, ON_KINK, ON_REACTION = 32, 64, 128, 256


@dataclass(frozen=True, eq=False, repr=False)
class Operation:
    """One kind of node. Instances are singletons, compared with `is`.

    `value` folds constants. `partials(graph, node, *args)` builds the derivative of the node in
    each argument. `marks` are the dependency bits that the operation adds to its arguments'.
    """

    name: str
    value: Callable[..., Any] | None = None
    partials: Callable[..., Sequence[int]] | None = None
    marks: int = 0

    def __reduce__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return self.name


def _flat(g: Graph, node: int, *args: int) -> Sequence[int]:
    return [g.zero] * len(args)


def _power_partials(g: Graph, node: int, base: int, exponent: int) -> Sequence[int]:
    lowered = g.power(base, g.linear([(exponent, 1.0)], -1.0))
    by_exponent = g.zero if g.is_constant(exponent) else g.chain(node, g.apply(LOG, base))
    return g.chain(exponent, lowered), by_exponent


def _switch(g: Graph, first: int) -> Sequence[int]:
    return first, g.subtract(g.one, first)


def _abs_partials(g: Graph, node: int, a: int) -> Sequence[int]:
    return [g.linear([(g.apply(STEP, a), 2.0)], -1.0)]


# Leaves. `data` is the value of a constant, and the serial number within its kind of any other.
CONSTANT = Operation("CONSTANT")
PARAMETER = Operation("PARAMETER", marks=ON_PARAMETER)
LEADER = Operation("LEADER", marks=ON_LEADER)
RANDOM = Operation("RANDOM", marks=ON_RANDOM)
FOLLOWER = Operation("FOLLOWER", marks=ON_FOLLOWER)
MULTIPLIER = Operation("MULTIPLIER", marks=ON_MULTIPLIER)

# `data` is (coefficients, offset).
LINEAR = Operation("LINEAR")
MULTIPLY = Operation("MULTIPLY", np.multiply, lambda g, n, a, b: (b, a))
DIVIDE = Operation(
    "DIVIDE", np.divide, lambda g, n, a, b: (g.divide(g.one, b), g.scale(g.divide(n, b), -1.0))
)
POWER = Operation("POWER", np.power, _power_partials)
EXP = Operation("EXP", np.exp, lambda g, n, a: [n])
LOG = Operation("LOG", np.log, lambda g, n, a: [g.apply(LOG_SLOPE, a)])
LOG1P = Operation("LOG1P", np.log1p, lambda g, n, a: [g.apply(LOG_SLOPE, g.add(a, g.one))])
SQRT = Operation("SQRT", np.sqrt, lambda g, n, a: [g.divide(g.constant(0.5), n)])
TANH = Operation("TANH", np.tanh, lambda g, n, a: [g.subtract(g.one, g.multiply(n, n))])
ABS = Operation("ABS", np.abs, _abs_partials, ON_KINK)
MAXIMUM = Operation(
    "MAXIMUM", np.maximum, lambda g, n, a, b: _switch(g, g.apply(STEP, g.subtract(a, b))), ON_KINK
)
MINIMUM = Operation(
    "MINIMUM", np.minimum, lambda g, n, a, b: _switch(g, g.apply(STEP, g.subtract(b, a))), ON_KINK
)
# The Euclidean norm of any number of arguments. Its subgradient at the origin is zero.
NORM = Operation(
    "NORM",
    lambda *entries: np.linalg.norm(entries),
    lambda g, n, *entries: [g.chain(entry, g.divide(g.one, n)) for entry in entries],
    ON_KINK,
)
# `hg.expect` of its argument.
EXPECT = Operation("EXPECT", None, lambda g, n, a: [g.one], ON_EXPECTATION)
# A call of simulator number `data` on its arguments. Only OUTPUT nodes may use it.
EXTERNAL = Operation("EXTERNAL", marks=ON_EXTERNAL)
# Entry number `data` of an argument that has several values.
OUTPUT = Operation("OUTPUT")

# The rest arise only in derivatives.
# A product in which zero wins over infinity, so that a branch not taken cannot poison a gradient.
CHAIN = Operation("CHAIN", None, lambda g, n, a, b: (b, a))
# 1 / a, but undefined where log(a) is, so that a gradient fails where its function does.
LOG_SLOPE: Operation = Operation(
    "LOG_SLOPE",
    lambda a: np.divide(1.0, abs(a)) if a >= 0 else np.nan,
    lambda g, n, a: [g.scale(g.multiply(n, n), -1.0)],
)
STEP: Operation = Operation("STEP", lambda a: np.heaviside(a, 0.5), _flat, ON_KINK)
