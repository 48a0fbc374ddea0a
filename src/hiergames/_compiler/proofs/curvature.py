"""Proofs, from the solved graph, that a leader's problem is convex in its own decisions."""

from __future__ import annotations

import numpy as np

from hiergames._compiler.problem import Problem
from hiergames._compiler.proofs.bends import Bends
from hiergames._compiler.proofs.intervals import Ranges
from hiergames._compiler.proofs.quadratics import Quadratics, is_semidefinite
from hiergames._graph import operations as ops
from hiergames._graph.graph import Graph
from hiergames._graph.structure import NOBODY, SEVERAL, find_owners
from hiergames._model.spec import Floats

OPAQUE = ops.ON_REACTION | ops.ON_EXTERNAL
SOLVED = [op for op in vars(ops).values() if isinstance(op, ops.Operation) and op.marks & OPAQUE]

# Bounds on the slope, and on the second derivative.
Bend = tuple[tuple[float, float], tuple[float, float]]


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
        roots = _transparent(g, roots)
        needed = roots + upper.lower + upper.upper if any(roots) else [g.zero]
        self.values = _ranges(problem, parameters, needed)
        self.owner = self._owners(roots)
        self.quadratics = Quadratics(problem, self.values)
        self._bends = Bends(g, self.values, self.owner)
        self.steps_left = 200_000 + 8 * len(self.values)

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
                    if bend is None or bend[1] != (0.0, 0.0):
                        return False
                elif not self._is_convex(self.rows[row], k, True):
                    return False
        return True

    def bend(self, root: int, k: int) -> Bend | None:
        """Of `root`, along any line in the decisions of leader `k`."""
        if root not in self.values or self.steps_left < 0:
            return None
        before = self._bends.steps
        bend = self._bends.along(root, k, len(self.upper.leaders[k].player.decisions) == 1)
        self.steps_left -= self._bends.steps - before
        return bend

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


def _transparent(g: Graph, roots: list[int]) -> list[int]:
    """The roots that leaders do not move through a solver or a simulator."""
    solved = g.reachable(roots, on=OPAQUE, only=SOLVED)
    moved = {node: SEVERAL for node in solved if g.depends[node] & ops.ON_LEADER}
    movers = find_owners(g, roots, moved, OPAQUE)
    return [root for root, mover in zip(roots, movers, strict=True) if mover == NOBODY]


def _ranges(problem: Problem, parameters: Floats, roots: list[int]) -> Ranges:
    laws, given = [random.law for random in problem.model.randoms], parameters.tolist()
    lows = [low for law in laws for low in law.low.tolist()]
    highs = [high for law in laws for high in law.high.tolist()]
    return Ranges(
        problem.g,
        roots,
        {ops.PARAMETER: (given, given), ops.RANDOM: (lows, highs)},
        problem.upper.lower,
        problem.upper.upper,
    )
