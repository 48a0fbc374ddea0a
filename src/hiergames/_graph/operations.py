"""The scalar operations of the expression graph, each with its value and derivative rules."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from hiergames._graph.graph import Graph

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


def logistic(a: Any) -> Any:
    return 1 / (1 + np.exp(-a))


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
SIN: Operation = Operation("SIN", np.sin, lambda g, n, a: [g.apply(COS, a)])
COS: Operation = Operation("COS", np.cos, lambda g, n, a: [g.scale(g.apply(SIN, a), -1.0)])
ARCTAN = Operation(
    "ARCTAN", np.arctan, lambda g, n, a: [g.divide(g.one, g.add(g.one, g.multiply(a, a)))]
)
# The logistic function. Its slope keeps its digits in both tails, as n (1 - n) would not.
EXPIT: Operation = Operation(
    "EXPIT", logistic, lambda g, n, a: [g.multiply(n, g.apply(EXPIT, g.scale(a, -1.0)))]
)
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
# A product in which zero wins over infinity, so that a branch not taken cannot poison a gradient,
# and 0 log 0 is 0.
CHAIN = Operation("CHAIN", None, lambda g, n, a, b: (b, a))

# The rest arise only in derivatives.
# 1 / a, but undefined where log(a) is, so that a gradient fails where its function does.
LOG_SLOPE: Operation = Operation(
    "LOG_SLOPE",
    lambda a: np.divide(1.0, abs(a)) if a >= 0 else np.nan,
    lambda g, n, a: [g.scale(g.multiply(n, n), -1.0)],
)
STEP: Operation = Operation("STEP", lambda a: np.heaviside(a, 0.5), _flat, ON_KINK)


def _smooth_clip_partials(
    g: Graph, node: int, value: int, lower: int, upper: int, width: int
) -> Sequence[int]:
    def past(bound: int) -> int:
        if is_infinite(g, bound):
            return g.one if g.data[bound] < 0 else g.zero
        return g.node(SMOOTH_STEP, (g.subtract(value, bound), width))

    above, beyond = past(lower), past(upper)
    return g.subtract(above, beyond), g.subtract(g.one, above), beyond, g.zero


def is_infinite(g: Graph, node: int) -> bool:
    return g.is_constant(node) and math.isinf(g.data[node])


# (value, lower, upper, width): the projection, with each corner rounded to a hyperbola.
SMOOTH_CLIP = Operation("SMOOTH_CLIP", None, _smooth_clip_partials)
SMOOTH_STEP = Operation(
    "SMOOTH_STEP",
    None,
    # Half of 1 + gap / r, where r is the hypotenuse of gap and 2 width, has slope 2 width^2 / r^3.
    lambda g, n, gap, width: (
        g.divide(
            g.scale(g.multiply(width, width), 2.0),
            g.power(
                g.linear([(g.multiply(gap, gap), 1.0), (g.multiply(width, width), 4.0)]),
                g.constant(1.5),
            ),
        ),
        g.zero,
    ),
)
# (value, condition): the value, or a failure if the condition is negative. Data: (block, status).
REQUIRE = Operation("REQUIRE", None, lambda g, n, value, condition: (g.one, g.zero))
# (value, override): the override unless it is NaN.
PIN = Operation("PIN")
# The mean of its argument over the samples; in a chain, its value in the current one.
MEAN = Operation("MEAN")
# Input number `data` of those that the caller gives sample by sample.
VARYING = Operation("VARYING", marks=ON_RANDOM)
# Like OUTPUT, for an unknown that a solver returns: derivatives reach it implicitly.
REACTION = Operation("REACTION", marks=ON_REACTION)

# A run of constant inputs of a call, as one argument. `data` is their bytes, as float64.
NUMBERS = Operation("NUMBERS")

# Calls, whose `data` begins with the block's number. The kernels' files list their arguments.
CLIPPED_ROOT = Operation("CLIPPED_ROOT")
KNOTS = Operation("KNOTS")
PIECEWISE = Operation("PIECEWISE")
SOLVE_AFFINE = Operation("SOLVE_AFFINE")
SOLVE_NONLINEAR = Operation("SOLVE_NONLINEAR")
LINEAR_SOLVE = Operation("LINEAR_SOLVE")

# The kernels' status codes that REQUIRE can raise.
NOT_MONOTONE, EMPTY_SET = 5, 7


# The sample's uniform in dimension number `data`, strictly between 0 and 1.
UNIFORM = Operation("UNIFORM", marks=ON_RANDOM)
# `(sample index // stride) % base`, where `data` is (stride, base).
DIGIT = Operation("DIGIT", marks=ON_RANDOM)
NORMAL_QUANTILE = Operation("NORMAL_QUANTILE")
# A tabulated inverse distribution function. `data` is (table,).
QUANTILE = Operation("QUANTILE")
# The number of the outcome on which a uniform falls. `data` is (table,).
SEARCH = Operation("SEARCH")
# `table[argument * stride + column]`, where `data` is (table, stride, column).
LOOKUP = Operation("LOOKUP")
