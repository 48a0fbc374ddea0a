"""A program for each leader's cost, as a function of its own move with its rivals held still.

A long sum that several leaders read is computed once, by a common program. Each leader's program
takes it as an input and adds only the change in its own terms, so the programs of a market game
do not grow with the number of leaders.

A leader with a single decision needs no random directions: its two points are the same for every
draw. They are then inputs of the point section, and only what depends on the draw runs in lanes.
"""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from hiergames._compiler.backend.program import Ints
from hiergames._compiler.problem import Compiled, Problem
from hiergames._graph import operations as ops
from hiergames._graph.graph import Graph
from hiergames._graph.operations import VARYING
from hiergames._graph.rewrite import count_uses, rewrite
from hiergames._graph.structure import NOBODY, SEVERAL, find_owners
from hiergames._util.errors import ModelError

LONG_SUM = 8
# Of all the programs together: operands, which set the time to compile, and one thread's memory.
MOST_OPERANDS, MOST_BYTES = 5_000_000, 2**30

Terms = list[tuple[int, float]]


class LeaderCost(NamedTuple):
    # Its varying inputs are `entries`, and its one output is the Lagrangian. Or it has none, and
    # the output is the mean Lagrangian at its first input minus that at its second.
    compiled: Compiled
    entries: Ints
    sources: Ints  # Where its inputs are, in a point followed by the common program's outputs.


class LeaderCosts(NamedTuple):
    common: Compiled
    leaders: list[LeaderCost]
    workspace_bytes: int  # Of one thread.
    most_nanoseconds: int  # That any of them takes for a sample, roughly.


def leader_costs(problem: Problem, *, two_point: bool = True) -> LeaderCosts:
    return problem.kept(("leader costs", two_point), lambda: _build(problem, two_point))


def _build(problem: Problem, two_point: bool) -> LeaderCosts:
    separator, count = _Separator(problem), len(problem.upper.leaders)
    leaders, operands, memory = [], 0, 0
    for i in range(count):
        leaders.append(separator.cost(i, two_point))
        program = leaders[-1].compiled.program
        header = program.header
        operands += program.operands.size + header.blocks
        memory += 8 * (header.registers * header.lanes + 2 * header.scalars)
        # Past the first few, the rest are taken to be like them, so that a refusal is quick.
        scale = count / (i + 1) if i >= 7 else 1
        if count > 1 and (operands * scale > MOST_OPERANDS or memory * scale > MOST_BYTES):
            raise ModelError(
                f"The zeroth-order methods compile each leader's cost separately, and these "
                f"{count:,} would pass the limit of {MOST_OPERANDS:,} operands or "
                f'{MOST_BYTES >> 30} GiB. Use method="auto", or hg.pseudo_gradient.'
            )
    slowest = max(leader.compiled.program.header.cost for leader in leaders)
    return LeaderCosts(problem.compile_samples(list(separator.sums)), leaders, memory, slowest)


class _Separator:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.g = problem, problem.g
        g, costs = self.g, problem.lagrangians
        order, upper = g.reachable(costs, on=ops.ON_LEADER), problem.upper
        # For each node, the leader who moves it; and the leader whose cost reads it.
        self.mover = {
            upper.leaf(entry): i
            for i, leader in enumerate(upper.leaders)
            for entry in leader.entries
        }
        find_owners(g, costs, self.mover, ops.ON_LEADER)
        reader: dict[int, int] = {}
        for i, cost in enumerate(costs):
            reader[cost] = SEVERAL if cost in reader else i
        for node in reversed(order):
            for arg in g.args[node]:
                reader[arg] = (
                    reader[node] if reader.get(arg, reader[node]) == reader[node] else SEVERAL
                )
        # The shared sums, with their terms listed by mover.
        self.sums: dict[int, dict[int, Terms]] = {}
        uses, absorbed = count_uses(g, order, costs), set[int]()
        for node in reversed(order):
            is_fixed_sum = g.op[node] is ops.LINEAR and not g.depends[node] & ops.ON_RANDOM
            if is_fixed_sum and reader[node] == SEVERAL and node not in absorbed:
                terms, by_mover = _flattened(g, node, uses, absorbed), defaultdict(list)
                for term in terms:
                    by_mover[self.mover.get(term[0], NOBODY)].append(term)
                if len(terms) >= max(LONG_SUM, 2 * len(by_mover[SEVERAL])):
                    self.sums[node] = by_mover
        self.places = {node: k for k, node in enumerate(self.sums, problem.size)}

    def cost(self, i: int, two_point: bool) -> LeaderCost:
        problem, g = self.problem, self.g
        entries = problem.upper.leaders[i].entries
        # In lanes, a simulator gets both points in one call.
        on_line = (
            two_point
            and len(entries) == 1
            and not g.depends[problem.lagrangians[i]] & ops.ON_EXTERNAL
        )
        ends = [problem.upper.leaf(problem.size + k) for k in range(2 if on_line else 0)]
        if on_line:
            root = g.subtract(*(self._moved(i, [end]) for end in ends))
        else:
            root = self._moved(i, [g.node(VARYING, (), k) for k in range(len(entries))])
        inner = g.reachable([root], lambda n: g.depends[n] & ops.ON_LEADER and n not in self.sums)
        read = {root, *(arg for node in inner for arg in g.args[node])}.difference(ends)
        given = sorted(node for node in read if node in self.sums or g.op[node] is ops.LEADER)
        memo = {node: problem.upper.leaf(k) for k, node in enumerate(ends + given)}
        roots, inputs = rewrite(g, [root], memo, ops.ON_LEADER), len(ends + given)
        if on_line:
            compiled = problem.compile_means(roots, "drawn", inputs=inputs)
        else:
            compiled = problem.compile_samples(roots, inputs=inputs, varying=len(entries))
        sources = [0] * len(ends) + [self.places.get(node, g.data[node]) for node in given]
        return LeaderCost(compiled, np.array(entries, np.int32), np.array(sources, np.int32))

    def _moved(self, i: int, own: list[int]) -> int:
        """Leader i's cost with `own` for its entries. The point stays in, as the sums' base."""
        g, upper, root = self.g, self.problem.upper, self.problem.lagrangians[i]
        new = dict(zip(map(upper.leaf, upper.leaders[i].entries), own, strict=True))
        touched, pending = set(), [root]
        while pending:
            node = pending.pop()
            if node not in touched and node not in new and self.mover.get(node) in (i, SEVERAL):
                touched.add(node)
                is_sum = node in self.sums
                pending += [arg for arg, _ in self._terms(node, i)] if is_sum else g.args[node]
        for node in sorted(touched):
            if node in self.sums:
                changes = [
                    part
                    for arg, weight in self._terms(node, i)
                    for part in ((new.get(arg, arg), weight), (arg, -weight))
                ]
                new[node] = g.linear([(node, 1.0), *changes])
            else:
                args = [new.get(arg, arg) for arg in g.args[node]]
                new[node] = g.apply(g.op[node], *args, data=g.data[node])
        return new.get(root, root)

    def _terms(self, node: int, i: int) -> Terms:
        return self.sums[node].get(i, []) + self.sums[node][SEVERAL]


def _flattened(g: Graph, node: int, uses: dict[int, int], absorbed: set[int]) -> Terms:
    """The terms of a sum, through the partial sums that only it uses, which join `absorbed`."""
    terms, pending = [], [(node, 1.0)]
    while pending:
        inner, factor = pending.pop()
        for arg, weight in zip(g.args[inner], g.data[inner][0], strict=True):
            if g.op[arg] is ops.LINEAR and uses.get(arg) == 1:
                absorbed.add(arg)
                pending.append((arg, factor * weight))
            else:
                terms.append((arg, factor * weight))
    return terms
