"""Looks for a follower whose reaction is a local optimum only.

Curvature at a solution cannot show a deeper well elsewhere. So the cost of each follower with
nonlinear conditions is read along rays from its reaction, and any dip on them is searched.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hiergames._compiler.kkt import ConstraintRow, constraint_rows
from hiergames._compiler.lower_level import Block
from hiergames._compiler.problem import Problem
from hiergames._graph import operations as ops
from hiergames._graph.rewrite import rewrite
from hiergames._model.describe import leaf_name
from hiergames._model.spec import Floats, Player
from hiergames._runtime.failures import listing, show_values
from hiergames._runtime.session import Session
from hiergames._util.errors import SolveError


@dataclass(frozen=True)
class Effort:
    """The size of the search, which is small beside any solve."""

    followers: int = 4  # Spread evenly over those who could be at fault.
    points: int = 8  # Of the leaders, beside their answer: the closing check relied on those too.
    scenarios: int = 4  # At each point.
    rays: int = 16
    steps: int = 24  # Along a ray.
    zooms: int = 12  # Halvings of the cloud of moves around a dip.
    decisions: int = 200  # A follower with more is left out, as rays would tell nothing.


EFFORT = Effort()


def require_best_responses(
    session: Session, point: Floats, scenario: Floats | None = None, *, elsewhere: bool = False
) -> None:
    """Raise if a follower can do better than its reaction: at `point`, or also `elsewhere`."""
    followers = session.problem.kept("curved followers", lambda: _curved(session.problem))
    if not followers:
        return
    generator = np.random.default_rng(0)
    for at in [point, *(_other_points(session, point, generator) if elsewhere else ())]:
        for follower in followers:
            for reading in follower.readings(session, at, scenario):
                better = _Landscape(session, follower, at, reading, generator).better()
                if better is not None:
                    raise SolveError(follower.complaint(at, reading, better))


def better_response(session: Session, point: Floats, table: Floats, slack: float) -> str | None:
    """Who gains more than `slack` by leaving the responses in `table`, if any follower does.

    It has a row for each scenario: the random inputs, then the stated unknowns.
    """
    problem, generator = session.problem, np.random.default_rng(0)
    leaves = problem.randoms + [c.unknown for c in problem.stated_conditions]
    for follower in problem.kept("curved followers", lambda: _curved(problem)):
        for reading in table[:, [leaves.index(leaf) for leaf in follower.given]]:
            better = _Landscape(session, follower, point, reading, generator).better(slack)
            if better is not None:
                return follower.complaint(point, reading, better)
    return None


def _other_points(
    session: Session, point: Floats, generator: np.random.Generator
) -> Iterator[Floats]:
    count, decisions = EFFORT.points, session.problem.upper.decisions
    lower, upper = (bound[:decisions] for bound in session.bounds)
    reach = np.abs(point[:decisions])
    lower = np.where(np.isfinite(lower), lower, point[:decisions] - reach)
    upper = np.where(np.isfinite(upper), upper, point[:decisions] + reach)
    # A Latin hypercube that comes close to the bounds, where a well is likeliest to be deepest.
    shares = np.tile(np.linspace(0.02, 0.98, count), (decisions, 1))
    for share in generator.permuted(shares, axis=1).T:
        yield np.append(lower + share * (upper - lower), point[decisions:])


def _curved(problem: Problem) -> list[_Follower]:
    model = problem.model
    blocks = [block for block in problem.lower.blocks if block.form == "nonlinear"]
    if not blocks:
        return []
    owner = {leaf: i for i, p in enumerate(model.players) if p.loss for leaf in p.decisions}
    pairs = [
        (block, i)
        for block in blocks
        for i in dict.fromkeys(owner[c.unknown] for c in block.conditions if c.unknown in owner)
        if len(model.players[i].decisions) <= EFFORT.decisions
    ]
    rows = constraint_rows(model, leaders=False)
    return [
        _Follower(problem, block, model.players[i], [row for row in rows if i in row.binds])
        for block, i in pairs[:: -(-len(pairs) // EFFORT.followers) or 1]
    ]


class _Follower:
    """One follower's cost and rows, as a function of its decisions in one block.

    A *reading* lists those decisions, and then all else that the function and their bounds need.
    """

    def __init__(
        self, problem: Problem, block: Block, player: Player, rows: list[ConstraintRow]
    ) -> None:
        self.problem, self.player, g = problem, player, problem.g
        own = [c for c in block.conditions if c.unknown in player.decisions]
        unknowns = {c.unknown for c in block.conditions}
        rows = [row for row in rows if row.multiplier in unknowns]
        self.leaves = [c.unknown for c in own]
        self.is_equality = np.array([row.is_equality for row in rows], dtype=bool)
        roots = [player.loss or g.zero, *(row.value for row in rows)]
        roots += [c.lower for c in own] + [c.upper for c in own]
        mask = ops.ON_FOLLOWER | ops.ON_RANDOM
        read = [n for n in g.reachable(roots, lambda n: g.depends[n] & mask) if not g.args[n]]
        self.given = list(dict.fromkeys(self.leaves + read))
        memo = {leaf: g.node(ops.VARYING, (), k) for k, leaf in enumerate(self.given)}
        self.costs = problem.compile_samples(rewrite(g, roots, memo, mask), varying=len(self.given))
        self._nodes = problem.lower.solved(self.given)

    def readings(self, session: Session, point: Floats, scenario: Floats | None) -> Floats:
        """A row for each of a few scenarios; none if the followers have no solution there."""
        problem, g = self.problem, self.problem.g
        given = [] if scenario is None else problem.randoms
        memo = {leaf: g.node(ops.VARYING, (), k) for k, leaf in enumerate(given)}
        compiled = problem.kept(
            (self, len(given)),
            lambda: problem.compile_samples(
                rewrite(g, self._nodes, memo, ops.ON_RANDOM), varying=len(given)
            ),
        )
        count = EFFORT.scenarios if scenario is None and compiled.program.is_sampled else 1
        varying = None if scenario is None else scenario[None]
        key = int(np.random.SeedSequence(point.view(np.uint32)[:8].tolist()).generate_state(1)[0])
        try:
            return session.draws(
                compiled, point, key, count, quasi=True, varying=varying, counted=False
            )
        except SolveError:
            return np.empty((0, len(self._nodes)))

    def complaint(self, point: Floats, reading: Floats, better: Floats) -> str:
        problem, name = self.problem, self.player.name

        def shown(values: Floats) -> str:
            pairs = zip(self.leaves, values, strict=False)
            return listing(f"{leaf_name(problem.model, leaf)} = {v:.6g}" for leaf, v in pairs)

        where = show_values(problem.upper.by_name(point))
        return (
            f"The problem of follower {name} is not convex: its optimality conditions hold at "
            f"{shown(reading)}, but it does better at {shown(better)}. Each follower's cost and "
            "feasible set must be convex in its own decision. Bound it to one well, and solve the "
            f"game once for each.{f' The leaders are at {where}.' if where else ''}"
        )


class _Landscape:
    """A follower's cost around its reaction, in one scenario."""

    def __init__(
        self,
        session: Session,
        follower: _Follower,
        point: Floats,
        reading: Floats,
        generator: np.random.Generator,
    ) -> None:
        self.session, self.follower, self.generator = session, follower, generator
        self.point, self.given, size = point, reading, len(follower.leaves)
        self.reaction = reading[:size]
        self.lower, self.upper = self._outputs(self.reaction[None])[0, -2 * size :].reshape(2, -1)
        self.unit = np.abs(self.reaction).max() or 1.0
        step = 1e-3 * self.unit
        near = self._evaluate(self.reaction + step * np.eye(size + 1, size, -1))
        self.cost, slopes = near[0, 0], np.nan_to_num(near[1:] - near[0]).T / step
        # What a move may miss a row by: what the reaction does, and rounding.
        rounding = 1e-10 * self.unit * np.abs(slopes[1:]).sum(axis=1)
        self.allowed = np.maximum(self._excess(near[:1])[0], 0) + rounding
        self.normals = slopes[1:][follower.is_equality]
        self.inverse = np.linalg.pinv(self.normals) if self.normals.size else self.normals.T
        self.margin = 1e-7 * (abs(self.cost) + self.unit * np.abs(slopes[0]).sum())

    def better(self, slack: float = 0.0) -> Floats | None:
        shares = np.linspace(0, 1, EFFORT.steps + 1)[1:, None]
        rays = self.reaction + shares * (self._ends() - self.reaction)[:, None]
        costs = self._costs(rays.reshape(-1, len(self.reaction))).reshape(len(rays), -1)
        finite = costs[np.isfinite(costs)]
        if not (finite.size and np.isfinite(self.cost)):
            return None
        margin = slack + self.margin + 1e-7 * np.sort(np.abs(finite - self.cost))[finite.size // 4]
        if costs.min() < self.cost - margin:
            best: Floats = rays[np.unravel_index(costs.argmin(), costs.shape)]
            return best
        dips = np.where(costs[:, 1:] < costs[:, :-1] - margin, costs[:, 1:], np.inf)
        if not np.isfinite(dips).any():
            return None
        ray, step = np.unravel_index(dips.argmin(), dips.shape)
        best, cost = rays[ray, step + 1], dips.min()
        radius = np.abs(best - self.reaction).max() / 2
        for _ in range(EFFORT.zooms):
            cloud = self._admitted(best + radius * self.generator.uniform(-1, 1, (64, len(best))))
            around, radius = self._costs(cloud), radius / 2
            if around.min() < cost:
                best, cost = cloud[around.argmin()], around.min()
        return best if cost < self.cost - margin else None

    def _ends(self) -> Floats:
        """Opposite points of ever smaller boxes around the reaction, every other pair corners."""
        spans = np.abs(np.append(self.lower, self.upper) - np.tile(self.reaction, 2))
        longest = np.where(np.isfinite(spans), spans, 300 * max(self.unit, 1)).max()
        reach = np.geomspace(max(longest, self.unit), self.unit, EFFORT.rays // 2).repeat(2)
        lower = np.maximum(self.lower, self.reaction - reach[:, None])
        upper = np.minimum(self.upper, self.reaction + reach[:, None])
        shares = self.generator.random(lower.shape)
        shares[0::4] = np.round(shares[0::4])
        shares[1::2] = 1 - shares[0::2]
        return self._admitted(lower + shares * (upper - lower))

    def _admitted(self, moves: Floats) -> Floats:
        """Near `moves`, within the bounds and on the equalities, by alternating projections."""
        moves = np.clip(moves, self.lower, self.upper)
        for _ in range(16 if self.normals.size else 0):
            moves = np.clip(moves, self.lower, self.upper)
            moves -= (moves - self.reaction) @ self.normals.T @ self.inverse.T
        return moves

    def _costs(self, moves: Floats) -> Floats:
        """Infinite for a move that is not feasible, or at which the cost has no value."""
        values = self._evaluate(moves)
        is_open = ((moves >= self.lower) & (moves <= self.upper)).all(axis=1)
        is_open &= (self._excess(values) <= self.allowed).all(axis=1) & np.isfinite(values[:, 0])
        return np.where(is_open, values[:, 0], np.inf)

    def _excess(self, values: Floats) -> Floats:
        return np.where(self.follower.is_equality, np.abs(values[:, 1:]), values[:, 1:])

    def _evaluate(self, moves: Floats) -> Floats:
        """The cost and the rows."""
        return self._outputs(moves)[:, : -2 * len(self.reaction)]

    def _outputs(self, moves: Floats) -> Floats:
        varying = np.tile(self.given, (len(moves), 1))
        varying[:, : moves.shape[1]] = moves
        return self.session.draws(
            self.follower.costs, self.point, 0, len(moves), varying=varying, counted=False
        )
