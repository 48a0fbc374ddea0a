"""Hoisting work to where it changes: per solve, per point, per sample, or after the means."""

from __future__ import annotations

from collections.abc import Sequence

from hiergames._graph import operations as ops
from hiergames._graph.graph import Graph
from hiergames._graph.rewrite import count_uses

SETUP, POINT, SAMPLE, FINISH = range(4)


class Staged:
    """A copy of `roots` in a graph of its own, with sums flattened and then split by stage."""

    def __init__(self, source: Graph, roots: Sequence[int]) -> None:
        self.g = Graph()
        self._stages: list[int] = []
        order = source.reachable(roots)
        uses = count_uses(source, order, roots)
        absorbed = {
            arg
            for node in order
            if source.op[node] is ops.LINEAR
            for arg in source.args[node]
            if uses[arg] == 1 and source.op[arg] is ops.LINEAR
        }
        new: dict[int, int] = {}
        for node in order:
            op = source.op[node]
            if op is not ops.LINEAR:
                new[node] = self._copy(
                    op, [new[arg] for arg in source.args[node]], source.data[node]
                )
            elif node not in absorbed:
                terms, offset, pending = [], 0.0, [(node, 1.0)]
                while pending:
                    inner, factor = pending.pop()
                    weights, shift = source.data[inner]
                    offset += factor * shift
                    for arg, weight in zip(source.args[inner], weights, strict=True):
                        if arg in absorbed:
                            pending.append((arg, factor * weight))
                        else:
                            terms.append((new[arg], factor * weight))
                new[node] = self._sum(terms, offset)
        self.roots = [new[root] for root in roots]

    @property
    def stage(self) -> list[int]:
        """The stage of every node of `g`."""
        g, stages = self.g, self._stages
        for node in range(len(stages), len(g)):
            if g.op[node] is ops.MEAN:
                stages.append(FINISH)
            elif g.args[node]:
                stages.append(max([stages[arg] for arg in g.args[node]]))
            else:
                depends = g.depends[node]
                stages.append(
                    SAMPLE
                    if depends & ops.ON_RANDOM
                    else POINT
                    if depends & ops.ON_LEADER
                    else SETUP
                )
        return stages

    def _sum(self, terms: list[tuple[int, float]], offset: float) -> int:
        stage = self.stage
        last = max(stage[node] for node, _ in terms)
        for early in (SETUP, POINT) if last == SAMPLE else (SETUP,):
            hoisted = [term for term in terms if stage[term[0]] <= early]
            if early < last and len(hoisted) > 1:
                terms = [term for term in terms if stage[term[0]] > early]
                terms.append((self.g.linear(hoisted), 1.0))
                stage = self.stage
        return self.g.linear(terms, offset)

    def _copy(self, op: ops.Operation, args: list[int], data: object) -> int:
        g = self.g
        if op is ops.MEAN and self.stage[args[0]] != SAMPLE:
            return args[0]
        if op is ops.CLIPPED_ROOT and args[1] == g.zero:
            stage = self.stage
            fixed = max(stage[arg] for arg in args[2:])
            if fixed < stage[args[0]] and (fixed == SETUP or stage[args[0]] == SAMPLE):
                assert isinstance(data, tuple)
                table = g.node(ops.KNOTS, tuple(args[2:]), data)
                return g.node(ops.PIECEWISE, (args[0], table), (data[0], len(args) // 5))
        return g.apply(op, *args, data=data)
