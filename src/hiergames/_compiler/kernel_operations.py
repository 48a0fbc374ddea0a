"""Operations that the compiler introduces and users never write."""

from __future__ import annotations

import math
from collections.abc import Sequence

from hiergames._model.graph import Graph
from hiergames._model.operations import ON_RANDOM, ON_REACTION, Operation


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

# Calls, whose `data` begins with the block's number. The kernels' files list their arguments.
CLIPPED_ROOT = Operation("CLIPPED_ROOT")
KNOTS = Operation("KNOTS")
PIECEWISE = Operation("PIECEWISE")
SOLVE_AFFINE = Operation("SOLVE_AFFINE")
SOLVE_NONLINEAR = Operation("SOLVE_NONLINEAR")
LINEAR_SOLVE = Operation("LINEAR_SOLVE")

# The kernels' status codes that REQUIRE can raise.
NOT_MONOTONE, EMPTY_SET = 5, 7
