"""Programs that describe, from one probe on a line, the whole piece that it lies in.

A line runs through decisions and scenarios. Its row gives each leaf at position zero, and the
program's point gives each moving leaf's rate, then the usual size of a move along the line.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from hiergames._compiler.anticipation import own_gradients
from hiergames._compiler.expansion import Expansion, NotPolynomial, Series
from hiergames._compiler.problem import Compiled, Problem
from hiergames._graph import operations as ops
from hiergames._graph.graph import Graph
from hiergames._graph.rewrite import rewrite

# A limit and a slope this small, beside the largest slopes, are both rounding errors.
ROUNDING = 1e-10


class LineProgram(NamedTuple):
    """Outputs: the two that core/tape/pieces.pxi needs, `values`, then `field` and velocities.

    `values` are those of `Problem.values`, and `field` has an entry for each of a point. Each of
    these comes as `terms` coefficients in the distance from the probe. A velocity is how fast an
    entry of the point moves the piece's upper end.
    """

    compiled: Compiled
    serials: tuple[int, ...]  # A row is a point, then these RANDOM leaves.
    values: int
    terms: int


def line_program(problem: Problem, moving: Sequence[int], *, slopes: bool) -> LineProgram | None:
    """For lines on which these leaves move; None unless the costs are piecewise polynomial there.

    The field and the velocities are left out unless `slopes` is set.
    """

    def build() -> LineProgram | None:
        try:
            return _LineCompiler(problem, moving).program(value_nodes(problem), slopes)
        except NotPolynomial:
            return None

    return problem.kept(("line program", tuple(moving), slopes), build)


class SweepProgram(NamedTuple):
    """The leaders' values are the sum of two parts."""

    pieces: LineProgram
    rest: Compiled | None  # Its varying inputs are a point.


def sweep_program(problem: Problem) -> SweepProgram | None:
    """For lines in the decisions. Terms that only they enter need be no polynomials."""

    def build() -> SweepProgram | None:
        g, leaves = problem.g, [problem.upper.leaf(entry) for entry in range(problem.size)]
        moving = leaves[: problem.upper.decisions]
        if whole := line_program(problem, moving, slopes=False):
            return SweepProgram(whole, None)
        parts = [_split(g, node) for node in value_nodes(problem)]
        try:
            pieces = _LineCompiler(problem, moving).program([part[0] for part in parts], False)
        except NotPolynomial:
            return None
        memo = {leaf: g.node(ops.VARYING, (), k) for k, leaf in enumerate(leaves)}
        rest = rewrite(g, [part[1] for part in parts], memo, ops.ON_LEADER)
        return SweepProgram(pieces, problem.compile_samples(rest, inputs=0, varying=len(leaves)))

    return problem.kept("sweep program", build)


def _split(g: Graph, root: int) -> tuple[int, int]:
    """The terms of a sum that involve chance, followers, kinks or simulators; and the others."""
    mask = ops.ON_RANDOM | ops.ON_REACTION | ops.ON_KINK | ops.ON_EXTERNAL | ops.ON_EXPECTATION
    shared, own, offset, pending = [], [], 0.0, [(root, 1.0)]
    while pending:
        node, factor = pending.pop()
        if not g.depends[node] & mask:
            own.append((node, factor))
        elif g.op[node] is ops.LINEAR:
            weights, shift = g.data[node]
            offset += factor * shift
            pending += [(arg, factor * w) for arg, w in zip(g.args[node], weights, strict=True)]
        else:
            shared.append((node, factor))
    return g.linear(shared), g.linear(own, offset)


def value_nodes(problem: Problem) -> list[int]:
    with problem.lock:
        return problem.lagrangians + problem.lower.solved(problem.upper.given_map)


def random_serials(problem: Problem) -> tuple[int, ...]:
    """The RANDOM leaves that the leaders' costs and constraints are computed from."""

    def find() -> tuple[int, ...]:
        g = problem.g
        nodes = g.reachable(value_nodes(problem), on=ops.ON_RANDOM, only=[ops.RANDOM])
        return tuple(g.data[node] for node in nodes)

    return problem.kept("random serials", find)


class _LineCompiler:
    def __init__(self, problem: Problem, moving: Sequence[int]) -> None:
        self.problem, self.g = problem, problem.g
        # Stand-ins, since the leaves that will hold the program's point still mean decisions.
        *rates, self.unit = (self.g.node(ops.VARYING, (), ~k) for k in range(len(moving) + 1))
        self.rates = dict(zip(moving, rates, strict=True))
        self.expand = Expansion(problem.lower, self.rates)

    def program(self, values: list[int], slopes: bool) -> LineProgram:
        g, problem = self.g, self.problem
        if any(g.depends[node] & (ops.ON_EXTERNAL | ops.ON_EXPECTATION) for node in values):
            raise NotPolynomial
        series = self.expand(values + (problem.field_nodes() if slopes else []))
        limits = list(self.expand.limits.values())
        nearness = self._nearness(limits)
        # The largest of each sign belongs to the first limit that is met in that direction.
        below, above = (
            reduce(lambda a, b, op=op: g.apply(op, a, b), nearness, g.zero)  # type: ignore[misc]
            for op in (ops.MAXIMUM, ops.MINIMUM)
        )
        terms = max(map(len, series))
        roots = [below, above]
        for coefficients in series:
            roots += coefficients + [g.zero] * (terms - len(coefficients))
        if slopes:
            roots += self._velocities(limits, nearness, above)
        serials = random_serials(problem)
        return LineProgram(self._compile(roots, serials), serials, len(values), terms)

    def _nearness(self, limits: list[Series]) -> list[int]:
        """The ratio test: minus the reciprocal of the step at which each limit reaches zero."""
        g = self.g
        size = g.apply(ops.SQRT, g.sum([g.multiply(slope, slope) for _, slope in limits]))
        floor = g.linear([(g.multiply(size, self.unit), ROUNDING)], 1e-300)
        return [g.divide(slope, g.apply(ops.MAXIMUM, value, floor)) for value, slope in limits]

    def _velocities(self, limits: list[Series], nearness: list[int], above: int) -> list[int]:
        """The end is where the blocking limit is zero, so it moves by implicit differentiation."""
        g, problem = self.g, self.problem
        leaves = [problem.upper.leaf(entry) for entry in range(problem.upper.controls)]
        threshold = g.linear([(above, 1 - 1e-9)], -1e-300)
        blocking = [g.apply(ops.STEP, g.subtract(threshold, near)) for near in nearness]
        self.expand.hold(blocking)
        limit, slope = (
            g.sum([g.chain(flag, terms[k]) for flag, terms in zip(blocking, limits, strict=True)])
            for k in range(2)
        )
        pushes = own_gradients(g, [(limit, leaves)], problem.lower.blocks)
        reach, per_slope = (g.divide(g.constant(-1.0), node) for node in (above, slope))
        return [
            g.chain(per_slope, reduce(lambda a, b: g.add(g.chain(a, reach), b), reversed(push)))
            for push in self.expand([pushes[leaf] for leaf in leaves])
        ]

    def _compile(self, roots: list[int], serials: tuple[int, ...]) -> Compiled:
        g, problem = self.g, self.problem
        leaves = [problem.upper.leaf(entry) for entry in range(problem.size)]
        leaves += [problem.randoms[serial] for serial in serials]
        memo = {leaf: g.node(ops.VARYING, (), k) for k, leaf in enumerate(leaves, 1)}
        inputs = [*self.rates.values(), self.unit]
        memo.update((node, problem.upper.leaf(k)) for k, node in enumerate(inputs))
        position = g.node(ops.VARYING, (), 0)
        for leaf, rate in self.rates.items():
            memo[leaf] = g.add(memo[leaf], g.multiply(memo[rate], position))
        nodes = rewrite(g, roots, memo, ops.ON_LEADER | ops.ON_RANDOM)
        like = [*[g.zero] * len(self.rates), g.one, g.zero, *leaves]
        return problem.compile_samples(
            nodes, inputs=len(inputs), varying=1 + len(leaves), like=like
        )
