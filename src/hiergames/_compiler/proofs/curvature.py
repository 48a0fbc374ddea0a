"""Proofs, from the solved graph, that a leader's problem is convex in its own decisions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from hiergames._compiler.problem import Problem
from hiergames._compiler.proofs.bends import FLAT, Bend, bend_of
from hiergames._compiler.proofs.intervals import ONE, ZERO, node_intervals
from hiergames._compiler.proofs.quadratics import Quadratics, is_semidefinite
from hiergames._graph import operations as ops
from hiergames._graph.graph import Graph
from hiergames._graph.structure import SEVERAL, find_owners
from hiergames._model.spec import Floats

# A sum with more terms than this is indexed by who owns them.
WIDE_SUM = 8
OPAQUE = ops.ON_REACTION | ops.ON_EXTERNAL


def unproved_leaders(problem: Problem, parameters: Floats) -> list[int]:
    """Positions of the leaders with an objective whose problem could not be proved convex."""
    with problem.lock:
        latest: dict[bytes, list[int]] = problem.kept("unproved leaders", dict)
        key = parameters.tobytes()
        if key not in latest:
            latest.clear()
            latest[key] = Curvature(problem, parameters).unproved()
        return latest[key]


class Curvature:
    """Hold the problem's lock while using this. All proofs together take linear time."""

    def __init__(self, problem: Problem, parameters: Floats) -> None:
        self.problem, self.g, self.upper = problem, problem.g, problem.upper
        g, upper, solved = self.g, self.upper, problem.lower.solved
        self.losses = problem.solved([leader.loss or g.zero for leader in upper.leaders])
        self.rows = solved([row.value for row in upper.rows])
        self.maps = solved(upper.given_map[: upper.decisions])
        roots = self.losses + self.rows + self.maps
        opaque = _opaque_nodes(g, roots, {upper.leaf(mean.entry) for mean in upper.means})
        roots = [node for node in roots if node not in opaque]
        nodes = g.reachable(roots + upper.lower + upper.upper) if any(roots) else [g.zero]
        self.values = node_intervals(problem, parameters, nodes)
        self.owner = self._owners(roots)
        self.quadratics = Quadratics(problem, self.values)
        self._terms: dict[int, dict[int, list[tuple[int, float]]]] = {}
        self.steps_left = 200_000 + 8 * len(nodes)

    def unproved(self) -> list[int]:
        # The decisions at which unused followers have a solution need not form a convex set.
        is_cut = any(self.g.depends[guard] & ops.ON_LEADER for guard in self.problem.guards)
        return [
            k
            for k, leader in enumerate(self.upper.leaders)
            if leader.loss is not None
            and (is_cut or not (self.has_convex_loss(k) and self.has_convex_set(k)))
        ]

    def has_convex_loss(self, k: int) -> bool:
        # A tail mean needs convexity draw by draw; a plain mean needs it only on average.
        return self._is_convex(self.losses[k], k, self.upper.leaders[k].threshold is None)

    def has_convex_set(self, k: int) -> bool:
        for rows in self.upper.rows_binding[self.upper.leaders[k].number]:
            for row in rows:
                if self.upper.rows[row].is_equality:
                    bend = self.bend(self.rows[row], k)
                    if bend is None or bend[1] != ZERO:
                        return False
                elif not self._is_convex(self.rows[row], k, True):
                    return False
        return True

    def bend(self, root: int, k: int) -> Bend | None:
        """Of `root`, along any line in the decisions of leader `k`."""
        if root not in self.values or self.steps_left < 0:
            return None
        g, owner = self.g, self.owner
        bends: dict[int, Bend] = {}
        slope = ONE if len(self.upper.leaders[k].player.decisions) == 1 else (-1.0, 1.0)
        mine, seen, pending = (k, SEVERAL), {root}, [root]
        self.steps_left -= 1
        if owner.get(root) not in mine:
            return FLAT
        while pending:
            node = pending.pop()
            args: Iterable[int] = g.args[node]
            if len(g.args[node]) > WIDE_SUM and g.op[node] is ops.LINEAR:
                args = [arg for arg, _ in self._own_terms(node, k)]
            for arg in args:
                self.steps_left -= 1
                if arg not in seen and owner.get(arg) in mine:
                    seen.add(arg)
                    pending.append(arg)
        for node in sorted(seen):
            op = g.op[node]
            if op is ops.LINEAR:
                bend: Bend | None = _summed(self._own_terms(node, k), bends)
            elif op is ops.LEADER:
                bend = slope, ZERO
            elif bends.keys().isdisjoint(g.args[node]):
                continue
            else:
                bend = bend_of(g, node, self.values, bends)
            if bend is None or not (bend[0][0] <= bend[0][1] and bend[1][0] <= bend[1][1]):
                return None
            if bend != FLAT:
                bends[node] = bend
        return bends.get(root, FLAT)

    def _is_convex(self, root: int, k: int, on_average: bool) -> bool:
        bend = self.bend(root, k)
        if bend is None or bend[1][0] >= 0:
            return bend is not None
        # Cross terms cannot be judged one by one, so the quadratic part is taken as a matrix.
        leader = self.upper.leaders[k]
        own = leader.entries[: len(leader.player.decisions)]
        products, others = self.quadratics.split(root, on_average)
        self.steps_left -= len(products) + len(others) + len(own) ** 2 // 100
        least = 0.0
        for node, weight in others:
            bend = self.bend(node, k)
            if bend is None:
                return False
            least += weight * bend[1][0 if weight > 0 else 1]
        if len(own) > 1 and not least >= 0:
            return False
        hessian = self.quadratics.hessian(products, own)
        return hessian is not None and is_semidefinite(
            hessian + np.eye(1) * least * (len(own) == 1)
        )

    def _owners(self, roots: list[int]) -> dict[int, int]:
        """For each node that leaders move, the one who does, or SEVERAL."""
        upper = self.upper
        owner = {
            leaf: k for k, leader in enumerate(upper.leaders) for leaf in leader.player.decisions
        }
        # Thresholds and multipliers are taken to move with every leader, which proves less.
        owner.update((upper.leaf(entry), SEVERAL) for entry in range(upper.decisions, upper.size))
        find_owners(self.g, roots, owner, ops.ON_LEADER)
        return owner

    def _own_terms(self, node: int, k: int) -> Iterable[tuple[int, float]]:
        """The terms of a sum, less some or all of those that leader `k` cannot move."""
        g = self.g
        terms = zip(g.args[node], g.data[node][0], strict=True)
        if len(g.args[node]) <= WIDE_SUM:
            return terms
        if node not in self._terms:
            index = self._terms[node] = defaultdict(list)
            for term in terms:
                if term[0] in self.owner:
                    index[self.owner[term[0]]].append(term)
        return self._terms[node].get(k, []) + self._terms[node][SEVERAL]


def _opaque_nodes(g: Graph, roots: list[int], means: set[int]) -> set[int]:
    """Those that leaders move through a solver, a simulator or the leaves of `means`."""
    depends, found = g.depends, set(means)
    marks = ops.ON_LEADER if means else OPAQUE
    for node in g.reachable(roots, lambda n: depends[n] & marks and depends[n] & ops.ON_LEADER):
        if g.op[node].marks & OPAQUE or not found.isdisjoint(g.args[node]):
            found.add(node)
    return found


def _summed(terms: Iterable[tuple[int, float]], bends: dict[int, Bend]) -> Bend:
    a = b = c = d = 0.0
    for node, weight in terms:
        if node in bends:
            (p, q), (r, s) = bends[node]
            if weight < 0:
                p, q, r, s = q, p, s, r
            a, b, c, d = a + weight * p, b + weight * q, c + weight * r, d + weight * s
    return (a, b), (c, d)
