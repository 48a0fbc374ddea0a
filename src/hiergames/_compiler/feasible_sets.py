"""Finds the leader constraints that an exact projection can enforce."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hiergames._graph.graph import Graph
from hiergames._graph.operations import (
    ABS,
    DIVIDE,
    EXPECT,
    LEADER,
    LINEAR,
    MAXIMUM,
    MINIMUM,
    MULTIPLY,
    NORM,
    ON_EXPECTATION,
    ON_KINK,
    ON_LEADER,
    ON_PARAMETER,
    SQRT,
)
from hiergames._graph.structure import SEVERAL, find_owners
from hiergames._model.spec import Model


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


# The kinds of piece in core/projection/projection.pxi.
POLYHEDRON, BALL = 0, 1
_DETERMINISTIC = ON_LEADER | ON_PARAMETER | ON_KINK | ON_EXPECTATION
# The arithmetic of one projection, at worst, beyond which multipliers are the better route.
_MOST_OPERATIONS = 2e7


@dataclass(frozen=True, eq=False)
class RegionPlan:
    """A region over the LEADER serials, in the format of core/projection/projection.pxi."""

    graph: Graph  # Its only leaves are constants and the model's parameters.
    layout: NDArray[np.int32]
    numbers: list[int]  # Nodes of `graph`.
    rows: frozenset[int]  # The MULTIPLIER serials of the rows that the region enforces.
    pieces: list[tuple[int, ...]]  # The LEADER serials of each piece.


@dataclass(frozen=True, eq=False)
class _Row:
    serial: int
    is_equality: bool
    is_private: bool
    shape: Shape


def recognise(model: Model, *, private_only: bool) -> RegionPlan:
    """The leaders' bounds, with as many of their constraints as can be projected on exactly.

    With `private_only`, no piece spans two players.
    """
    reader = RowReader(model.graph)
    g = reader.graph
    leaders = [variable for variable in model.variables if variable.is_leader]
    lower = [reader.copy(node) for v in leaders for node in v.lower.ravel().tolist()]
    upper = [reader.copy(node) for v in leaders for node in v.upper.ravel().tolist()]
    enforced, affine, balls = set(), [], []
    for row in _read_rows(model, reader, private_only):
        (j, weight), *others = row.shape.entries.items()
        if row.shape.is_ball:
            balls += [] if row.is_equality else [row]
        elif others or not g.is_constant(weight):  # A parameter's sign is not known yet.
            affine.append(row)
        else:
            bound = g.divide(row.shape.limit, weight)
            if row.is_equality or g.data[weight] > 0:
                upper[j] = g.apply(MINIMUM, upper[j], bound)
            if row.is_equality or g.data[weight] < 0:
                lower[j] = g.apply(MAXIMUM, lower[j], bound)
            enforced.add(row.serial)

    groups = _polyhedra(affine)
    taken = {j for group in groups for row in group for j in row.shape.entries}
    for row in balls:
        if taken.isdisjoint(row.shape.entries):
            taken.update(row.shape.entries)
            groups.append([row])

    layout, numbers, pieces = [len(lower), len(groups)], lower + upper, []
    for group in groups:
        coordinates = _coordinates(group)
        kind = BALL if group[0].shape.is_ball else POLYHEDRON
        equalities = sum(row.is_equality for row in group)
        layout += [kind, len(coordinates), len(group), equalities, *coordinates]
        for row in sorted(group, key=lambda row: (not row.is_equality, row.serial)):
            numbers += [row.shape.entries.get(j, g.zero) for j in coordinates]
            numbers.append(row.shape.limit)
            enforced.add(row.serial)
        pieces.append(coordinates)
    return RegionPlan(g, np.array(layout, dtype=np.int32), numbers, frozenset(enforced), pieces)


def _read_rows(model: Model, reader: RowReader, private_only: bool) -> list[_Row]:
    """The deterministic rows of a known shape that bind everyone who is written in them."""
    source = model.graph
    candidates = [
        (node, source.data[leaf], constraint.is_equality, binds)
        for constraint in model.leader_constraints
        for node, leaf, binds in zip(
            constraint.rows.ravel().tolist(),
            constraint.multipliers.ravel().tolist(),
            constraint.binds,
            strict=True,
        )
        if source.depends[node] & ON_LEADER and not source.depends[node] & ~_DETERMINISTIC
    ]
    owner = {
        leaf: index
        for index, player in enumerate(model.players)
        if player.is_leader
        for leaf in player.decisions
    }
    player_of = {source.data[leaf]: index for leaf, index in owner.items()}
    roots = [candidate[0] for candidate in candidates]
    find_owners(source, roots, owner, ON_LEADER)
    # For each node, roughly what it costs to read.
    size: dict[int, float] = {}
    for node in source.reachable(roots, on=ON_LEADER):
        size[node] = 1.0 + sum(size[arg] for arg in source.args[node] if arg in size)
    # Many rows through one long sum would take quadratic time, so the longest are left unread.
    budget = 200_000 + 8 * source.count_arguments(size)
    bound: dict[int, frozenset[int]] = {}
    rows = []
    for node, serial, is_equality, binds in sorted(candidates, key=lambda c: size[c[0]]):
        is_private = owner[node] != SEVERAL
        if not is_private and (private_only or len(binds) == 1):
            continue
        if reader.work > budget:
            break
        if id(binds) not in bound:
            bound[id(binds)] = frozenset(binds)
        shape = reader.read(node)
        if shape and all(player_of[j] in bound[id(binds)] for j in shape.entries):
            rows.append(_Row(serial, is_equality, is_private, shape))
    return sorted(rows, key=lambda row: row.serial)


def _coordinates(group: list[_Row]) -> tuple[int, ...]:
    return tuple(sorted({j for row in group for j in row.shape.entries}))


def _polyhedra(rows: list[_Row]) -> list[list[_Row]]:
    """Connected groups of rows. One that is too large keeps only its private rows, if those fit."""
    groups: list[list[_Row]] = []
    for group in _connected(rows):
        parts = [group] if _fits(group) else _connected([row for row in group if row.is_private])
        groups += filter(_fits, parts)
    return groups


def _fits(group: list[_Row]) -> bool:
    rows, size = len(group), len(_coordinates(group))
    return rows == 1 or size * rows * min(size, rows) * (size + rows) <= _MOST_OPERATIONS


def _connected(rows: list[_Row]) -> list[list[_Row]]:
    users = defaultdict(list)
    for row in rows:
        for j in row.shape.entries:
            users[j].append(row)
    groups, seen = [], set()
    for first in rows:
        if first in seen:
            continue
        seen.add(first)
        group = [first]
        for row in group:
            for j in row.shape.entries:
                found = [other for other in users.pop(j, ()) if other not in seen]
                seen.update(found)
                group += found
        groups.append(group)
    return groups
