"""Bounds on the value of every node, from the leaders' bounds, the laws and the parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from hiergames._compiler.problem import Problem
from hiergames._graph import operations as ops
from hiergames._graph.operations import REQUIRE
from hiergames._model.spec import Floats

Interval = tuple[float, float]
INF = math.inf
ZERO: Interval = (0.0, 0.0)
ONE: Interval = (1.0, 1.0)
ANY: Interval = (-INF, INF)
NONNEGATIVE: Interval = (0.0, INF)


def plus(a: Interval, b: Interval) -> Interval:
    return a[0] + b[0], a[1] + b[1]


def scaled(a: Interval, factor: float) -> Interval:
    if factor > 0:
        return a[0] * factor, a[1] * factor
    return (a[1] * factor, a[0] * factor) if factor else ZERO


def times(a: Interval, b: Interval) -> Interval:
    """An infinite end is never reached, so zero times it is zero."""
    if a[0] == a[1]:
        return scaled(b, a[0])
    if b[0] == b[1]:
        return scaled(a, b[0])
    ends = [x * y if x and y else 0.0 for x in a for y in b]
    return min(ends), max(ends)


def hull(a: Interval, b: Interval) -> Interval:
    return min(a[0], b[0]), max(a[1], b[1])


def magnitude(a: Interval) -> Interval:
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


def squared(a: Interval) -> Interval:
    low, high = magnitude(a)
    return low * low, high * high


def image(function: Callable[[Floats], Floats], a: Interval) -> Interval:
    """Under a function that is monotone on `a`."""
    with np.errstate(all="ignore"):
        first, last = function(np.array(a)).tolist()
    if math.isnan(first) or math.isnan(last):
        return ANY
    # Overflow must not make a finite end infinite.
    return min(first, last, 1e300), max(first, last, -1e300)


def positive_part(a: Interval) -> Interval:
    return max(0.0, a[0]), max(0.0, a[1])


def power(a: Interval, exponent: float) -> Interval:
    """Over the part of `a` where the power is defined."""
    if exponent == 0:
        return ONE
    if exponent % 2 == 0:
        a = magnitude(a)
    elif exponent % 1 or a[0] >= 0:
        a = positive_part(a)
    elif a[1] <= 0:
        return scaled(power(magnitude(a), exponent), -1.0)
    elif exponent < 0:
        return ANY
    return image(lambda ends: ends**exponent, a)


def sine(a: Interval) -> Interval:
    return _wave(math.sin, math.pi / 2, a)


def cosine(a: Interval) -> Interval:
    return _wave(math.cos, 0.0, a)


def _wave(function: Callable[[float], float], crest: float, a: Interval) -> Interval:
    # Far out, rounding hides where the crests are.
    if not magnitude(a)[1] < 1e6:
        return -1.0, 1.0

    def reaches(phase: float) -> bool:
        return math.ceil((a[0] - phase) / math.tau) <= math.floor((a[1] - phase) / math.tau)

    ends = function(a[0]), function(a[1])
    return -1.0 if reaches(crest + math.pi) else min(ends), 1.0 if reaches(crest) else max(ends)


def node_intervals(
    problem: Problem, parameters: Floats, nodes: Sequence[int]
) -> dict[int, Interval]:
    """`nodes` must be in order, and hold the arguments of each other and the leaders' bounds."""
    g, upper, laws = problem.g, problem.upper, [r.law for r in problem.model.randoms]
    lows, highs = (
        [x for law in laws for x in getattr(law, end).tolist()] for end in ("low", "high")
    )
    found: dict[int, Interval] = {}
    # A leader's bounds may be newer nodes than the leader, so what has no leader in it goes first.
    for node in sorted(nodes, key=lambda n: g.depends[n] & ops.ON_LEADER):
        op, data = g.op[node], g.data[node]
        if op is ops.LINEAR:
            low = high = data[1]
            for arg, weight in zip(g.args[node], data[0], strict=True):
                first, last = found[arg]
                low += weight * (first if weight > 0 else last)
                high += weight * (last if weight > 0 else first)
        elif op is ops.LEADER:
            low, high = found[upper.lower[data]][0], found[upper.upper[data]][1]
        elif op is ops.RANDOM:
            low, high = lows[data], highs[data]
        elif op is ops.CONSTANT or op is ops.PARAMETER:
            low = high = data if op is ops.CONSTANT else float(parameters[data])
        else:
            args = g.args[node]
            low, high = _operation(op, [found[arg] for arg in args], args[:1] == args[1:])
        found[node] = (low, high) if low <= high else ANY
    return found


def _operation(op: ops.Operation, args: list[Interval], is_repeated: bool) -> Interval:
    if not args:
        return ANY
    a, b = args[0], args[-1]
    if op is ops.MULTIPLY or op is ops.CHAIN:
        return squared(a) if is_repeated else times(a, b)
    if op is ops.MAXIMUM:
        return max(a[0], b[0]), max(a[1], b[1])
    if op is ops.MINIMUM:
        return min(a[0], b[0]), min(a[1], b[1])
    if op is ops.DIVIDE:
        return times(a, power(b, -1.0))
    if op is ops.POWER:
        return power(a, b[0]) if b[0] == b[1] else NONNEGATIVE if a[0] >= 0 else ANY
    if op is ops.SQRT or op is ops.LOG_SLOPE:
        return power(positive_part(a), 0.5 if op is ops.SQRT else -1.0)
    if op is ops.LOG or op is ops.LOG1P:
        return image(np.log, positive_part(a if op is ops.LOG else plus(a, ONE)))
    if op in (ops.EXP, ops.TANH, ops.ARCTAN, ops.EXPIT) and op.value is not None:
        return image(op.value, a)
    if op is ops.SIN or op is ops.COS:
        return sine(a) if op is ops.SIN else cosine(a)
    if op is ops.ABS or op is ops.NORM:
        lows, highs = zip(*map(magnitude, args), strict=True)
        return math.hypot(*lows), math.hypot(*highs)
    return a if op is REQUIRE else (0.0, 1.0) if op is ops.STEP else ANY
