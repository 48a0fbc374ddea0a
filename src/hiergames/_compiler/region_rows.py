"""Reads a constraint row as a half-space or a ball whose numbers depend on parameters alone."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass

from hiergames._model.graph import Graph
from hiergames._model.operations import (
    ABS,
    DIVIDE,
    EXPECT,
    LEADER,
    LINEAR,
    MULTIPLY,
    NORM,
    ON_LEADER,
    SQRT,
)


@dataclass(frozen=True)
class Shape:
    """`entries . x <= limit`, or the ball with centre `entries` and squared radius `limit`."""

    is_ball: bool
    entries: dict[int, int]  # From LEADER serials to nodes.
    limit: int


class RowReader:
    """Takes nodes of `source` that depend on leaders and parameters, and writes to `graph`."""

    def __init__(self, source: Graph) -> None:
        self.graph = Graph()
        self.work = 0  # Nodes visited so far.
        self._source = source
        self._copies: dict[int, int] = {}

    def copy(self, node: int) -> int:
        """The counterpart of a node that depends on no leader."""
        source, copies = self._source, self._copies
        if node not in copies:
            for needed in source.reachable([node], lambda n: n not in copies):
                op, args = source.op[needed], [copies[arg] for arg in source.args[needed]]
                if op is EXPECT:
                    copies[needed] = args[0]
                else:
                    copies[needed] = self.graph.apply(op, *args, data=source.data[needed])
        return copies[node]

    def read(self, row: int) -> Shape | None:
        """The set where `row <= 0`, if it is one of the two kinds."""
        source, g = self._source, self.graph
        terms, offset = self._expand(row)
        if all(source.op[atom] is LEADER for atom in terms):
            entries = {source.data[atom]: weight for atom, weight in terms.items()}
            return Shape(False, entries, g.scale(offset, -1.0)) if entries else None
        (atom, weight), *others = terms.items()
        if others or source.op[atom] not in (NORM, SQRT):
            return self._ball([], terms, offset)
        if not (g.is_constant(weight) and g.data[weight] > 0):
            return None
        # A negative radius keeps its sign when squared, so that the set stays empty.
        radius = g.scale(offset, -1.0 / g.data[weight])
        offset = g.scale(g.multiply(radius, g.apply(ABS, radius)), -1.0)
        if source.op[atom] is NORM:
            return self._ball([(entry, g.one) for entry in source.args[atom]], {}, offset)
        terms, inner = self._expand(source.args[atom][0])
        only_squares = inner == g.zero and all(source.op[term] is MULTIPLY for term in terms)
        return self._ball([], terms, offset) if only_squares else None

    def _varies(self, node: int) -> bool:
        return bool(self._source.depends[node] & ON_LEADER)

    def _is_linear(self, node: int) -> bool:
        op, args = self._source.op[node], self._source.args[node]
        if op is MULTIPLY:
            return self._varies(args[0]) != self._varies(args[1])
        return self._varies(node) and (
            op is LINEAR or op is EXPECT or (op is DIVIDE and not self._varies(args[1]))
        )

    def _expand(self, root: int) -> tuple[dict[int, int], int]:
        """`root` as a weighted sum of leaders and nonlinear nodes, and an offset."""
        source, g = self._source, self.graph
        # Each node's weight, as the terms of a sum that is complete once its users are done.
        weights: dict[int, list[tuple[int, float]]] = defaultdict(list, {root: [(g.one, 1.0)]})
        offset = []
        for node in reversed(source.reachable([root], self._is_linear)):
            weight, op, args = g.linear(weights.pop(node)), source.op[node], source.args[node]
            self.work += len(args)
            if op is LINEAR:
                for arg, factor in zip(args, source.data[node][0], strict=True):
                    weights[arg].append((weight, factor))
                offset.append((weight, source.data[node][1]))
            elif op is EXPECT:
                weights[args[0]].append((weight, 1.0))
            else:
                varying, fixed = args if self._varies(args[0]) else args[::-1]
                combine = g.multiply if op is MULTIPLY else g.divide
                weights[varying].append((combine(weight, self.copy(fixed)), 1.0))
        terms = {}
        for node, parts in weights.items():
            weight = g.linear(parts)
            if not self._varies(node):
                offset.append((g.multiply(weight, self.copy(node)), 1.0))
            elif weight != g.zero:
                terms[node] = weight
        return terms, g.linear(offset)

    def _ball(
        self, squares: list[tuple[int, int]], terms: dict[int, int], offset: int
    ) -> Shape | None:
        """The ball where weighted `squares`, weighted `terms` and `offset` add up to at most 0."""
        source, g = self._source, self.graph
        slopes = {}
        for atom, weight in terms.items():
            if source.op[atom] is LEADER:
                slopes[source.data[atom]] = weight
            elif source.op[atom] is MULTIPLY and len(set(source.args[atom])) == 1:
                squares.append((source.args[atom][0], weight))
            else:
                return None
        centre: dict[int, int] = {}
        constants, common = [offset], 0.0
        for base, weight in squares:
            inner, shift = self._expand(base)
            if len(inner) != 1:
                return None
            ((leaf, factor),) = inner.items()
            if source.op[leaf] is not LEADER or source.data[leaf] in centre:
                return None
            if not (g.is_constant(factor) and g.is_constant(weight)):
                return None
            curvature = g.data[weight] * g.data[factor] * g.data[factor]
            common = common or curvature
            if not (0 < curvature < math.inf and math.isclose(curvature, common, rel_tol=1e-14)):
                return None
            # q (x - c)^2 + s x = q (x - c + h)^2 + s (c - h / 2), where h = s / (2 q).
            slope = slopes.pop(source.data[leaf], g.zero)
            point, move = g.scale(shift, -1 / g.data[factor]), g.scale(slope, 0.5 / common)
            centre[source.data[leaf]] = g.subtract(point, move)
            constants.append(g.multiply(slope, g.linear([(point, 1.0), (move, -0.5)])))
        if slopes or not centre:
            return None
        return Shape(True, centre, g.scale(g.sum(constants), -1.0 / common))
