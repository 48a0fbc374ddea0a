"""The leaders' side of a game, as one inclusion in their decisions and multipliers.

A *point* lists the user's decisions, then a threshold for each leader with CVaR, then the means in
objectives, then the multipliers of the leaders' constraints and, last, of those means. Entry k is
the LEADER leaf with serial k.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hiergames._compiler.expectations import Expectations
from hiergames._compiler.kkt import ConstraintRow, constraint_rows, penalties
from hiergames._graph import operations as ops
from hiergames._graph.graph import Graph
from hiergames._graph.rewrite import rewrite, transcribe
from hiergames._model.spec import Model, Player

DECISION, THRESHOLD, MEAN, MULTIPLIER = "decision", "threshold", "mean", "multiplier"


class Group(NamedTuple):
    """Entries of a point that share a unit: a variable, a threshold, a constraint's multipliers."""

    name: str
    kind: str
    entries: slice
    shape: tuple[int, ...]


class Leader(NamedTuple):
    player: Player
    number: int  # Its index in `Model.players`.
    entries: list[int]  # What it controls in a point: decisions, means, then any threshold.
    threshold: int | None
    loss: int | None  # In the model's graph, as the user wrote it: read it through `adopt`.
    lagrangian: int  # The risk-adjusted loss, if any, plus the terms of its constraints.


class UpperLevel:
    """Nodes here are in `g`, a fork of the model's graph, and still contain the followers."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.g = g = model.graph.fork()
        self._forked = len(g)
        self._imported: dict[int, int] = {}
        self.groups: list[Group] = []
        self.lower: list[int] = []
        self.upper: list[int] = []
        for variable in model.variables:
            if variable.is_leader:
                bounds = variable.lower.ravel().tolist(), variable.upper.ravel().tolist()
                self._add_group(variable.name, DECISION, variable.nodes.shape, *bounds)
        self.decisions = len(self.lower)
        below, above = g.constant(-math.inf), g.constant(math.inf)
        players = {i: player for i, player in enumerate(model.players) if player.is_leader}
        thresholds = {
            i: self._add_group(f"the CVaR threshold of {p.name}", THRESHOLD, (), [below], [above])
            for i, p in players.items()
            if p.risk is not None and min(p.risk) > 0
        }
        self._expectations = Expectations(g, model)
        self.means = self._expectations.means
        goals: dict[int, Sequence[int]] = {
            i: p.vi_map or (p.loss or g.zero,) for i, p in players.items()
        }
        if g.reachable(chain.from_iterable(goals.values()), on=ops.ON_EXPECTATION):
            for i, p in players.items():
                new_entry = partial(self._add_free, p, MEAN)
                goals[i] = self._expectations.for_player(i, goals[i], new_entry)
        self.controls = len(self.lower)
        self._replaced: dict[int, int] = {}
        for constraint in model.leader_constraints:
            leaves = constraint.multipliers.ravel().tolist()
            floor = [below if constraint.is_equality else g.zero] * len(leaves)
            name = f"the multiplier of {constraint.name}"
            first = self._add_group(
                name, MULTIPLIER, constraint.rows.shape, floor, [above] * len(leaves)
            )
            if constraint not in model.implied:
                self._replaced.update((leaf, self.leaf(k)) for k, leaf in enumerate(leaves, first))
        ties = [
            ConstraintRow(
                g.subtract(self.leaf(mean.entry), mean.quantity),
                self.leaf(self._add_free(players[mean.player], MULTIPLIER)),
                True,
                (mean.player,),
                f"hg.expect in the objective of {players[mean.player].name}",
            )
            for mean in self.means
        ]
        self.size = len(self.lower)
        written = constraint_rows(model, leaders=True)
        # Row k has its multiplier at entry `controls + k` of a point.
        values = self._sampled([row.value for row in written])
        self.rows = [
            row._replace(value=values[k], multiplier=self.leaf(self.controls + k))
            for k, row in enumerate(written)
        ]
        self.multiplier_serials = [g.data[row.multiplier] for row in written] + [-1] * len(ties)
        added = penalties(g, self.rows + ties)
        # A mean follows the decisions, so its row limits nobody's deviations.
        self.rows += [row._replace(binds=()) for row in ties]
        tracked: defaultdict[int, list[int]] = defaultdict(list)
        for mean in self.means:
            tracked[mean.player].append(mean.entry)
        self.leaders = [
            self._leader(
                i,
                g.zero if p.loss is None else goals[i][0],
                tracked.get(i, []),
                thresholds.get(i),
                added.get(i, []),
            )
            for i, p in players.items()
        ]
        # Added to the gradient of the Lagrangians, these complete the map of the inclusion.
        self.given_map = [g.zero] * self.controls + [g.scale(row.value, -1.0) for row in self.rows]
        for leader in self.leaders:
            given = goals[leader.number] if leader.loss is None else ()
            for entry, node in zip(leader.entries, given, strict=False):
                self.given_map[entry] = node

    @cached_property
    def rows_binding(self) -> list[list[list[int]]]:
        """For each player, the positions of its `rows`, in lists that it may share with others."""
        groups: dict[int, list[int]] = {}
        found: list[list[list[int]]] = [[] for _ in self.model.players]
        for k, row in enumerate(self.rows):
            if id(row.binds) not in groups:
                groups[id(row.binds)] = []
                for player in row.binds:
                    found[player].append(groups[id(row.binds)])
            groups[id(row.binds)].append(k)
        return found

    def leaf(self, entry: int) -> int:
        return self.g.node(ops.LEADER, (), entry)

    def adopt(self, nodes: list[int]) -> list[int]:
        """Nodes of the model's graph, which may be newer than the fork, as nodes of `g`."""
        g, source = self.g, self.model.graph
        newer = source.reachable(nodes, lambda n: n >= self._forked and n not in self._imported)
        self._imported.update((a, a) for n in newer for a in source.args[n] if a < self._forked)
        transcribe(source, g, newer, self._imported)
        imported = [self._imported.get(node, node) for node in nodes]
        return self._sampled(self._expectations.replaced(imported))

    def _sampled(self, nodes: list[int]) -> list[int]:
        """With leaders' multipliers as entries, and without the `hg.expect` of constraints."""
        g = self.g
        return rewrite(
            g,
            nodes,
            self._replaced,
            ops.ON_EXPECTATION | ops.ON_MULTIPLIER,
            lambda node, args: args[0] if g.op[node] is ops.EXPECT else None,
        )

    def owner_of(self, entry: int) -> str:
        """Who controls an entry of a point, for messages."""
        for leader in self.leaders:
            if entry in leader.entries:
                return f"leader {leader.player.name}"
        return next(group.name for group in self.groups if entry < group.entries.stop)

    def by_name(self, point: NDArray[np.float64]) -> dict[str, NDArray[np.float64]]:
        return {
            group.name: point[group.entries].reshape(group.shape).copy()
            for group in self.groups
            if group.kind == DECISION
        }

    def _add_group(
        self, name: str, kind: str, shape: tuple[int, ...], lower: list[int], upper: list[int]
    ) -> int:
        first = len(self.lower)
        if lower:
            self.groups.append(Group(name, kind, slice(first, first + len(lower)), shape))
        self.lower += lower
        self.upper += upper
        return first

    def _add_free(self, player: Player, kind: str) -> int:
        """An unbounded entry for one of a player's means, which has a unit of its own."""
        below, above = self.g.constant(-math.inf), self.g.constant(math.inf)
        name = f"the {kind} of hg.expect in the objective of {player.name}"
        return self._add_group(name, kind, (), [below], [above])

    def _leader(
        self, number: int, cost: int, means: list[int], threshold: int | None, added: list[int]
    ) -> Leader:
        g, player = self.g, self.model.players[number]
        entries = [g.data[leaf] for leaf in player.decisions] + means
        if threshold is not None and player.risk is not None:
            entries.append(threshold)
            cost = _risk_adjusted(g, cost, self.leaf(threshold), *player.risk)
        return Leader(player, number, entries, threshold, player.loss, g.sum([cost, *added]))


def _risk_adjusted(g: Graph, loss: int, threshold: int, level: float, weight: float) -> int:
    """Rockafellar and Uryasev's form, whose mean, minimised over the threshold, holds the CVaR."""
    excess = g.apply(ops.MAXIMUM, g.subtract(loss, threshold), g.zero)
    return g.linear([(loss, 1 - weight), (threshold, weight), (excess, weight / (1 - level))])
