"""Players' Lagrangians, and the complementarity conditions of the followers' equilibrium."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from hiergames._graph import operations as ops
from hiergames._graph.derivatives import Differentials
from hiergames._graph.graph import Graph
from hiergames._graph.rewrite import rewrite
from hiergames._graph.structure import find_groups
from hiergames._model.spec import Model, Player
from hiergames._util.errors import ModelError
from hiergames._util.limits import MAX_FOLLOWER_TERMS

ON_UNKNOWN = ops.ON_FOLLOWER | ops.ON_MULTIPLIER
UNKNOWN_KINDS = (ops.FOLLOWER, ops.MULTIPLIER)


class Condition(NamedTuple):
    """`unknown` lies between the bounds, and `field` is complementary to it."""

    unknown: int
    field: int
    lower: int
    upper: int
    player: str | None  # None for a multiplier.


class ConstraintRow(NamedTuple):
    value: int
    multiplier: int
    is_equality: bool
    binds: tuple[int, ...]
    name: str


def constraint_rows(model: Model, *, leaders: bool) -> list[ConstraintRow]:
    return [
        ConstraintRow(value, multiplier, constraint.is_equality, binds, constraint.name)
        for constraint in (model.leader_constraints if leaders else model.constraints)
        if constraint.is_leader == leaders
        for value, multiplier, binds in zip(
            constraint.rows.ravel().tolist(),
            constraint.multipliers.ravel().tolist(),
            constraint.binds,
            strict=True,
        )
    ]


def penalties(g: Graph, rows: Iterable[ConstraintRow]) -> defaultdict[int, list[int]]:
    """For each player, the terms that constraints add to its Lagrangian.

    Rows that bind the same players make one term, which those players then share.
    """
    groups: dict[int, tuple[tuple[int, ...], list[int]]] = {}
    for row in rows:
        terms = groups.setdefault(id(row.binds), (row.binds, []))[1]
        terms.append(g.chain(row.multiplier, row.value))
    by_player: defaultdict[int, list[int]] = defaultdict(list)
    for binds, terms in groups.values():
        total = g.sum(terms)
        for player in binds:
            by_player[player].append(total)
    return by_player


def follower_conditions(g: Graph, model: Model) -> list[Condition]:
    """The Karush-Kuhn-Tucker conditions of all followers together."""
    rows = constraint_rows(model, leaders=False)
    added = penalties(g, rows)
    players = {i: player for i, player in enumerate(model.players) if not player.is_leader}
    _check_size(g, players.values(), rows)
    roots = [g.sum([p.loss or g.zero, *added[i]]) for i, p in players.items()]
    differentials = Differentials(g, roots, (ops.FOLLOWER,), ops.ON_FOLLOWER)
    bounds = {
        leaf: (lower, upper)
        for v in model.variables
        if not v.is_leader
        for leaf, lower, upper in zip(
            *(nodes.ravel().tolist() for nodes in (v.nodes, v.lower, v.upper)), strict=True
        )
    }
    conditions = []
    for player, root in zip(players.values(), roots, strict=True):
        gradient = differentials.gradient(root, dict.fromkeys(player.decisions))
        for k, leaf in enumerate(player.decisions):
            field = gradient.get(leaf, g.zero)
            if player.vi_map is not None:
                field = g.add(field, player.vi_map[k])
            conditions.append(Condition(leaf, field, *bounds[leaf], player.name))
    below, above = g.constant(-math.inf), g.constant(math.inf)
    implied = {leaf for constraint in model.implied for leaf in constraint.multipliers.tolist()}
    for row in rows:
        leaf, slack = row.multiplier, g.scale(row.value, -1.0)
        if g.depends[slack] & ops.ON_FOLLOWER or g.is_constant(slack):
            conditions.append(
                Condition(leaf, slack, below if row.is_equality else g.zero, above, None)
            )
            continue
        # No follower can change this row. Its multiplier is zero, within bounds that cross where
        # the row fails, unless the leaders have taken it over.
        slack = g.scale(g.apply(ops.ABS, slack), -1.0) if row.is_equality else slack
        conditions.append(Condition(leaf, leaf, g.zero, g.zero if leaf in implied else slack, None))
    return _with_kinks_as_unknowns(g, conditions, roots)


def _check_size(g: Graph, players: Collection[Player], rows: Sequence[ConstraintRow]) -> None:
    roots = [node for p in players for node in p.vi_map or (p.loss or g.zero,)]
    terms = g.count_arguments(g.reachable(roots + [row.value for row in rows], on=ON_UNKNOWN))
    if terms > MAX_FOLLOWER_TERMS:
        raise ModelError(
            f"The followers' problems have {terms:,} terms, and the limit is "
            f"{MAX_FOLLOWER_TERMS:,}, which is a dense matrix on about 1,700 variables. Write a "
            "dense matrix as sparse plus low rank, with sums such as y.sum(), or use hg.solve_lcp."
        )


def _with_kinks_as_unknowns(
    g: Graph, conditions: list[Condition], roots: Sequence[int]
) -> list[Condition]:
    """Where a follower's cost has a kink, its subgradient there is one more unknown.

    step(t) becomes s in [0, 1], complementary to -t, so an optimum on the kink is a solution.
    """
    both = ops.ON_FOLLOWER | ops.ON_KINK
    nodes = g.reachable(roots, lambda n: g.depends[n] & ops.ON_KINK, on=ops.ON_FOLLOWER)
    kinks = set()
    for node in nodes:
        for arg in g.args[node]:
            if g.depends[arg] & both == both and not _rounds_off(g, node, arg):
                kinks.add(arg)
    kinks.update(roots)
    steps = []
    for kink in sorted(kinks):
        op = g.op[kink]
        if op in (ops.ABS, ops.MAXIMUM, ops.MINIMUM) and g.depends[kink] & ops.ON_FOLLOWER:
            a, b = (*g.args[kink], g.zero)[:2]
            steps.append(
                g.apply(ops.STEP, g.subtract(b, a) if op is ops.MINIMUM else g.subtract(a, b))
            )
    memo = {step: g.node(ops.MULTIPLIER, (), ("kink", step)) for step in steps}
    extra = [
        Condition(unknown, g.scale(g.args[step][0], -1.0), g.zero, g.one, None)
        for step, unknown in memo.items()
        if g.op[step] is ops.STEP
    ]
    if not extra:
        return conditions
    fields = rewrite(g, [c.field for c in conditions], memo, ops.ON_FOLLOWER)
    return [c._replace(field=field) for c, field in zip(conditions, fields, strict=True)] + extra


def _rounds_off(g: Graph, user: int, kink: int) -> bool:
    """Whether `user` is a power above one of a kink at height zero, and so is differentiable."""
    if g.op[kink] is not ops.ABS and g.zero not in g.args[kink]:
        return False
    if g.op[user] is ops.POWER:
        base, exponent = g.args[user]
        return base == kink and g.is_constant(exponent) and bool(g.data[exponent] > 1)
    square = g.multiply(kink, kink)
    return g.op[user] is ops.MULTIPLY and (user == square or square in g.args[user])


def independent_groups(g: Graph, conditions: Sequence[Condition]) -> list[list[Condition]]:
    """Split the conditions into groups that share no unknown."""
    groups = find_groups(
        g, [c.unknown for c in conditions], [c.field for c in conditions], ON_UNKNOWN
    )
    return [[conditions[k] for k in group] for group in groups]
