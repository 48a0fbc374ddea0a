"""Interval rules for the first two derivatives of each operation along a line.

A kink has an infinite second derivative. With slopes of either sign these are the composition
rules of disciplined convex programming; for a single decision they also weigh one term's
curvature against another's.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hiergames._compiler.proofs import intervals as iv
from hiergames._compiler.proofs.intervals import INF, ONE, ZERO, Interval, plus, scaled, times
from hiergames._graph import operations as ops
from hiergames._graph.graph import Graph
from hiergames._graph.operations import REQUIRE

# The slope and the second derivative, on a domain that is convex.
Bend = tuple[Interval, Interval]
FLAT: Bend = (ZERO, ZERO)


def bend_of(
    g: Graph, node: int, values: Mapping[int, Interval], bends: Mapping[int, Bend]
) -> Bend | None:
    """For any node but a sum, given its arguments' bends, flat where missing. None if unknown."""
    op, args = g.op[node], g.args[node]
    first, last = args[0], args[-1]
    a, b, da, db = values[first], values[last], bends.get(first, FLAT), bends.get(last, FLAT)
    if op is ops.MULTIPLY or op is ops.CHAIN:
        if first == last:
            return _composed(da, scaled(a, 2.0), (2.0, 2.0))
        if g.op[last] is ops.MULTIPLY and g.args[last] == (first, first):
            return _power(a, da, 3.0)
        if _is_log_of_multiple(g, last, first) and _stays_positive(a, da):
            return _composed(da, plus(b, ONE), iv.power(iv.positive_part(a), -1.0))
        return _product(a, da, b, db)
    if op is ops.MAXIMUM:
        return _larger(a, da, b, db)
    if op is ops.MINIMUM:
        return _negated(_larger(scaled(a, -1.0), _negated(da), scaled(b, -1.0), _negated(db)))
    if op is ops.ABS:
        return _larger(a, da, scaled(a, -1.0), _negated(da))
    if op is ops.DIVIDE:
        inverse = FLAT if db == FLAT else _power(b, db, -1.0)
        return inverse and _product(a, da, iv.power(b, -1.0), inverse)
    if op is ops.SQRT:
        return _power(a, da, 0.5)
    if op is ops.POWER and b[0] == b[1]:
        return _power(a, da, b[0])
    if op is ops.POWER and da == FLAT and a[0] > 0:
        rate = iv.image(np.log, a)
        return _composed(db, times(values[node], rate), times(values[node], iv.squared(rate)))
    if op is ops.EXP:
        return _composed(da, values[node], values[node])
    if op is ops.TANH:
        return _composed(da, (0.0, 1.0), times(scaled(values[node], -2.0), (0.0, 1.0)))
    if op is ops.SIN or op is ops.COS:
        slope = iv.cosine(a) if op is ops.SIN else scaled(iv.sine(a), -1.0)
        return _composed(da, slope, scaled(values[node], -1.0))
    if op is ops.ARCTAN:
        slope = iv.power(plus(ONE, iv.squared(a)), -1.0)
        return _composed(da, slope, times(scaled(a, -2.0), iv.squared(slope)))
    if op is ops.EXPIT:
        slope = times(values[node], iv.image(ops.logistic, scaled(a, -1.0)))
        return _composed(da, slope, times(slope, plus(ONE, scaled(values[node], -2.0))))
    if op is ops.LOG or op is ops.LOG1P:
        inner = a if op is ops.LOG else plus(a, ONE)
        slope = iv.power(iv.positive_part(inner), -1.0)
        is_sound = _stays_positive(inner, da)
        return _composed(da, slope, scaled(iv.squared(slope), -1.0)) if is_sound else None
    if op is ops.NORM:
        pushes = [times(values[arg], bends.get(arg, FLAT)[1])[0] for arg in args]
        return (iv.ANY, iv.NONNEGATIVE) if min(pushes) >= 0 else None
    if op is REQUIRE:
        return da if _stays_positive(b, db) else None
    return None


def _is_log_of_multiple(g: Graph, node: int, base: int) -> bool:
    """Whether `node` is log(c base) for a positive number c."""
    if g.op[node] is not ops.LOG:
        return False
    (inner,) = g.args[node]
    if g.op[inner] is ops.LINEAR and g.args[inner] == (base,):
        (factor,), offset = g.data[inner]
        return bool(factor > 0 and offset == 0)
    return inner == base


def _stays_positive(a: Interval, da: Bend) -> bool:
    """Whether the set on which `a` is nonnegative is convex."""
    return a[0] >= 0 or da[1][1] <= 0


def _negated(bend: Bend) -> Bend:
    return scaled(bend[0], -1.0), scaled(bend[1], -1.0)


def _composed(inner: Bend, slope: Interval, curvature: Interval) -> Bend:
    second = plus(times(curvature, iv.squared(inner[0])), times(slope, inner[1]))
    return times(slope, inner[0]), second


def _product(a: Interval, da: Bend, b: Interval, db: Bend) -> Bend:
    if da is FLAT:
        return times(a, db[0]), times(a, db[1])
    second = plus(times(da[1], b), times(a, db[1]))
    return plus(times(da[0], b), times(a, db[0])), plus(second, scaled(times(da[0], db[0]), 2.0))


def _power(a: Interval, da: Bend, exponent: float) -> Bend | None:
    if exponent % 1:
        if not _stays_positive(a, da):
            return None
        a = iv.positive_part(a)
    elif exponent < 0 and a[0] < 0 < a[1]:
        return None
    # A pole that the argument only touches would cut the domain in two.
    if exponent < 0 and a[0] <= 0 <= a[1] and (da[1][1] > 0 if a[1] > 0 else da[1][0] < 0):
        return None
    slope = scaled(iv.power(a, exponent - 1), exponent)
    return _composed(da, slope, scaled(iv.power(a, exponent - 2), exponent * (exponent - 1)))


def _larger(a: Interval, da: Bend, b: Interval, db: Bend) -> Bend:
    if a[0] >= b[1]:
        return da
    if b[0] >= a[1]:
        return db
    return iv.hull(da[0], db[0]), (min(da[1][0], db[1][0]), INF)
