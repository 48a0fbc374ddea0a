"""Each leader's derivative in its own decisions, through the followers' reaction."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from hiergames._compiler.lower_level import Block
from hiergames._graph import operations as ops
from hiergames._graph.derivatives import Differentials, common_keys
from hiergames._graph.graph import Graph
from hiergames._graph.operations import LINEAR_SOLVE, REACTION
from hiergames._graph.rewrite import rewrite
from hiergames._util.limits import MAX_COEFFICIENTS, check_entries

# A sparse vector over one block's unknowns, by position.
Vector = dict[int, int]


def own_gradients(
    g: Graph, owners: Sequence[tuple[int, Sequence[int]]], blocks: Sequence[Block]
) -> dict[int, int]:
    """For each (loss, decisions) in `owners`, the total derivative of the loss in each decision."""
    held = {node: value for b in blocks if b.ports for node, value in b.ports.held.items()}
    if not held:
        return _Anticipation(g, owners, blocks).gradients()
    stand_ins = {value: node for node, value in held.items()}
    losses = rewrite(g, [loss for loss, _ in owners], stand_ins, ops.ON_REACTION)
    owners = [(loss, decisions) for loss, (_, decisions) in zip(losses, owners, strict=True)]
    slopes = _Anticipation(g, owners, list(map(_through_ports, blocks))).gradients()
    return dict(zip(slopes, rewrite(g, list(slopes.values()), held, ops.ON_REACTION), strict=True))


def _through_ports(block: Block) -> Block:
    """With its aggregates among its unknowns, only its ports' rows depend on the leaders."""
    if block.ports is None:
        return block
    unknowns = [*block.unknowns, *block.ports.held]
    return replace(block, unknowns=unknowns, residuals=block.ports.residuals)


class _Anticipation:
    """Leaders reach a block through a few *sources*: decisions, or aggregates of them.

    A block takes one linear solve for each source, or one adjoint solve for each loss, whichever
    is fewer. So neither many leaders with one aggregate nor one leader with many decisions pays
    for its size twice.
    """

    def __init__(
        self, g: Graph, owners: Sequence[tuple[int, Sequence[int]]], blocks: Sequence[Block]
    ) -> None:
        self.g = g
        self.loss_of = {decision: loss for loss, decisions in owners for decision in decisions}
        losses = list(dict.fromkeys(self.loss_of.values()))
        self.by_reaction = Differentials(g, losses, (REACTION,), ops.ON_REACTION)
        self.used = self.by_reaction.variables
        self.blocks = {k: b for k, b in enumerate(blocks) if not self.used.isdisjoint(b.unknowns)}
        residuals = [node for block in self.blocks.values() for node in block.residuals]
        self.by_leader = Differentials(g, losses + residuals, (ops.LEADER,), ops.ON_LEADER)
        self.parts: defaultdict[int, list[int]] = defaultdict(list)
        self._reaches: dict[int, dict[int, list[tuple[int, int]]]] = {}

    def gradients(self) -> dict[int, int]:
        g = self.g
        wanted: defaultdict[int, dict[int, None]] = defaultdict(dict)
        for decision, loss in self.loss_of.items():
            wanted[loss][decision] = None
        for loss, decisions in wanted.items():
            for decision, slope in self.by_leader.gradient(loss, decisions).items():
                self.parts[decision].append(slope)
        tangents: defaultdict[int, dict[int, int]] = defaultdict(dict)
        for label, block in self.blocks.items():
            pushes = self._pushes(block)
            losses = None if block.ports else self._fewer_losses(list(pushes))
            if losses is not None:
                self._add_adjoints(label, pushes, losses)
            elif pushes:
                needed = [k for k, unknown in enumerate(block.unknowns) if unknown in self.used]
                moves = self._solve(label, list(pushes.values()), needed, transpose=False)
                for source, move in zip(pushes, moves, strict=True):
                    tangents[source].update((block.unknowns[k], move[k]) for k in needed)
        for source, tangent in tangents.items():
            self._add_tangent(source, tangent)
        return {decision: g.sum(self.parts[decision]) for decision in self.loss_of}

    def _pushes(self, block: Block) -> dict[int, Vector]:
        """For each source, minus the change of the block's residuals per unit of it."""
        g = self.g
        by_term: defaultdict[int, Vector] = defaultdict(dict)
        by_row: defaultdict[int, Vector] = defaultdict(dict)
        for k, residual in enumerate(block.residuals):
            for part in self.by_leader.row(residual):
                for source, slope in part.items():
                    by_term[source][k] = g.scale(slope, -1.0)
                    by_row[residual][k] = g.constant(-1.0)
        return by_term if len(by_term) <= len(by_row) else by_row

    def _reach(self, source: int) -> dict[int, list[tuple[int, int]]]:
        """By loss, the decisions that move `source`, and how fast."""
        if source not in self._reaches:
            reach = self._reaches[source] = {}
            for decision, slope in self.by_leader.gradient(source, self.loss_of).items():
                reach.setdefault(self.loss_of[decision], []).append((decision, slope))
        return self._reaches[source]

    def _fewer_losses(self, sources: list[int]) -> list[int] | None:
        """The losses whose owners move these sources, if there are fewer of them."""
        losses: dict[int, object] = {}
        for source in sources:
            if len(self._reach(source)) < len(sources):
                losses.update(self._reach(source))
            if max(len(losses), len(self._reach(source))) >= len(sources):
                return None
        return list(losses) or None

    def _solve(
        self, label: int, sides: list[Vector], needed: list[int], *, transpose: bool
    ) -> list[Vector]:
        g, block = self.g, self.blocks[label]
        if block.form == "aggregate":
            return [{0: g.chain(side.get(0, g.zero), block.inverse)} for side in sides]
        size = len(block.conditions)
        if block.ports:
            response = partial(block.ports.response, g, size)
            return [
                {
                    k: g.sum([g.chain(s, response(port, k)) for port, s in side.items()])
                    for k in needed
                }
                for side in sides
            ]
        check_entries(
            (len(sides), size), "The followers' response to each leader", MAX_COEFFICIENTS
        )
        dense = [side.get(k, g.zero) for side in sides for k in range(size)]
        entries = block.entries if block.border else block.matrix.operands
        call = g.node(LINEAR_SOLVE, (*entries, *block.weights, *dense), (label, int(transpose)))
        return [
            {k: g.node(ops.OUTPUT, (call,), first + k) for k in needed}
            for first in range(0, len(dense), size)
        ]

    def _add(self, source: int, loss: int, effect: int) -> None:
        for decision, slope in self._reach(source).get(loss, ()):
            self.parts[decision].append(self.g.chain(slope, effect))

    def _dot(self, first: dict[int, int], second: dict[int, int]) -> int:
        return self.g.sum([self.g.chain(first[k], second[k]) for k in common_keys(first, second)])

    def _add_tangent(self, source: int, tangent: dict[int, int]) -> None:
        g, along = self.g, {}
        for loss in self._reach(source):
            terms = []
            for node, adjoint in self.by_reaction.sweep(loss).items():
                if node not in along:
                    along[node] = self._dot(self.by_reaction.row(node).variables, tangent)
                terms.append(g.chain(adjoint, along[node]))
            self._add(source, loss, g.sum(terms))

    def _add_adjoints(self, label: int, pushes: dict[int, Vector], losses: list[int]) -> None:
        position = {unknown: k for k, unknown in enumerate(self.blocks[label].unknowns)}
        sides = [
            {position[z]: slope for z, slope in self.by_reaction.gradient(loss, position).items()}
            for loss in losses
        ]
        needed = sorted({k for push in pushes.values() for k in push})
        adjoints = dict(zip(losses, self._solve(label, sides, needed, transpose=True), strict=True))
        for source, push in pushes.items():
            for loss in self._reach(source):
                self._add(source, loss, self._dot(push, adjoints[loss]))
