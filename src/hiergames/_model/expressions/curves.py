"""Curves given by numbers: `np.polyval` and `np.interp`."""

from __future__ import annotations

from typing import Any

import numpy as np

from hiergames._graph import operations as ops
from hiergames._model.expressions import arithmetic
from hiergames._model.expressions.expression import Expression, UnsupportedError
from hiergames._model.expressions.named_graph import NamedGraph
from hiergames._model.expressions.operands import nodes_in, operands
from hiergames._util.errors import ModelError
from hiergames._util.validation import as_floats

_ON_DECISION = ops.ON_LEADER | ops.ON_FOLLOWER | ops.ON_MULTIPLIER


def polyval(p: Any, x: Any) -> Any:
    """A sum of powers, since their curvature can be proved where that of Horner's form cannot."""
    graph, sides = operands(p, x)
    coefficients, at = (Expression(graph, graph.as_nodes(side)) for side in sides)
    if not coefficients.ndim:
        raise ModelError("np.polyval needs a sequence of coefficients, the highest power's first.")
    at = x if isinstance(x, Expression) else at
    terms = [at**power * factor for power, factor in enumerate(coefficients[::-1])]
    return sum(terms, 0.0 * at)


def interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Expression:
    if isinstance(xp, Expression) or period is not None:
        raise UnsupportedError(
            "np.interp of an expression needs numbers for the knots xp, and takes no period."
        )
    knots = as_floats(xp, "The knots xp of np.interp")
    graph, (at, heights) = operands(x, fp, what="An argument of np.interp")
    if knots.ndim != 1 or not knots.size or heights.shape != knots.shape:
        raise ModelError(
            "np.interp needs xp and fp of one axis and the same length, at least 1. Their shapes "
            f"are {knots.shape} and {heights.shape}."
        )
    for k in np.flatnonzero(np.diff(knots) <= 0)[:1]:
        raise ModelError(
            f"The knots xp of np.interp must increase, but {knots[k + 1]:g} follows {knots[k]:g}. "
            "Sort them, and give a step some width."
        )
    values = graph.as_nodes(heights).tolist()
    for name, given, end in (("left", left, values[0]), ("right", right, values[-1])):
        if given is not None and nodes_in(graph, given, name).tolist() != end:
            raise UnsupportedError(
                f"np.interp with {name}= other than that end of fp makes a jump. Add a knot just "
                "beyond the end, with that value."
            )
    graph.reserve(5 * at.size * knots.size, "np.interp")
    places = knots.tolist()

    def rule(node: int) -> int:
        form = _hinges if graph.depends[node] & _ON_DECISION else _tents
        return form(graph, node, places, values) if len(places) > 1 else int(values[0])

    return Expression(graph, arithmetic.entrywise(graph, rule, graph.as_nodes(at)))


def _hinges(g: NamedGraph, x: int, knots: list[float], values: list[int]) -> int:
    """One kink for each change of slope, so that a convex curve is a sum of convex terms.

    The curve is flat beyond its ends. Where bounds keep `x` from passing a knot, that kink is left
    out: on a bound, a concave one would make a stationary point that is no optimum.
    """
    low, high = _range(g, x)
    rises = map(g.subtract, values[1:], values)
    slopes = [g.scale(rise, 1 / h) for rise, h in zip(rises, np.diff(knots).tolist(), strict=True)]
    terms = [values[0]]
    for knot, before, after in zip(knots, [g.zero, *slopes], [*slopes, g.zero], strict=True):
        # Rounding must not put a slight concave kink between points on one line.
        is_straight = (
            g.is_constant(before)
            and g.is_constant(after)
            and abs(g.data[after] - g.data[before]) <= 1e-13 * abs(g.data[before])
        )
        if knot < high and not is_straight:
            gap = g.linear([(x, 1.0)], -knot)
            hinge = gap if knot <= low else g.apply(ops.MAXIMUM, gap, g.zero)
            terms.append(g.multiply(g.subtract(after, before), hinge))
    return g.sum(terms)


def _range(g: NamedGraph, root: int) -> tuple[float, float]:
    """The least and most that fixed bounds allow a weighted sum of decisions."""
    found: dict[int, tuple[float, float]] = {}
    anything = -np.inf, np.inf
    for node in g.reachable([root], lambda n: g.op[n] in (ops.LINEAR, ops.LEADER, ops.FOLLOWER)):
        if g.op[node] is ops.LINEAR:
            weights, low = g.data[node]
            high = low
            for arg, weight in zip(g.args[node], weights, strict=True):
                least, most = sorted(weight * end for end in found.get(arg, anything))
                low, high = low + least, high + most
        else:
            declared = g.declaration_of(node)
            ends = (side.flat[g.data[node] - declared.first] for side in g.bounds[declared.name])
            low, high = (
                g.data[end] if g.is_constant(end) else widest
                for end, widest in zip(ends, anything, strict=True)
            )
        found[node] = low, high
    return found.get(root, anything)


def _tents(g: NamedGraph, x: int, knots: list[float], values: list[int]) -> int:
    """A weighted mean of the values, in which nothing cancels: a capacity never dips below zero."""

    def ramp(foot: int, top: int) -> int:
        if not 0 <= foot < len(knots):
            return g.one
        return g.scale(g.linear([(x, 1.0)], -knots[foot]), 1 / (knots[top] - knots[foot]))

    terms = []
    for k, value in enumerate(values):
        tent = g.apply(ops.MINIMUM, ramp(k - 1, k), ramp(k + 1, k))
        terms.append(g.multiply(value, g.apply(ops.MAXIMUM, tent, g.zero)))
    return g.sum(terms)
