"""One leader's problem as a game of its own, in which its rivals' decisions are parameters."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hiergames._graph import operations as ops
from hiergames._graph.rewrite import rewrite
from hiergames._model.assembly import Goal, Statement
from hiergames._model.game import Game
from hiergames._model.owners import joined, players_of
from hiergames._model.spec import Nodes, Output, Parameter, Variable
from hiergames._util.errors import ModelError


class OwnGame(NamedTuple):
    """The parameters of `game` are those declared, the rivals', and then a centre and weights.

    The last two have an entry for each own decision, and add a proximal term to the objective.
    """

    game: Game
    own: list[Variable]
    rivals: list[Variable]  # As they were declared.


def own_game(game: Game, variable: Any) -> OwnGame:
    """`game` is left as it is, and later edits to it are not seen."""
    names = [each.name for each in game._variables(variable)]
    alone = copy.copy(game)
    stated, graph = alone._stated, alone._stated.graph
    leaders = [v for v in stated.named.values() if isinstance(v, Variable) and v.is_leader]
    own, rivals = ([v for v in leaders if (v.name in names) is mine] for mine in (True, False))
    _require_one_leader(stated, names, own, rivals)
    _require_own_constraints(stated, rivals)
    # Leaders' serial numbers are places in a point, so the own ones are declared again from zero.
    graph.declarations[ops.LEADER] = []
    memo: dict[int, int] = {}
    for leader in leaders:
        kind = ops.LEADER if leader.name in names else ops.PARAMETER
        nodes = graph.declare(kind, leader.name, leader.nodes.shape, leader.labels)
        memo.update(zip(leader.nodes.ravel().tolist(), nodes.ravel().tolist(), strict=True))
        if kind is ops.PARAMETER:
            del stated.named[leader.name]
            stated.named[leader.name] = Parameter(leader.name, nodes, np.zeros(nodes.shape))
    _substitute(stated, memo)
    _add_proximal_term(stated, stated.goals[names[0]])
    return OwnGame(alone, own, rivals)


def _require_one_leader(
    stated: Statement, names: list[str], own: list[Variable], rivals: list[Variable]
) -> None:
    who = joined([repr(name) for name in names])
    if not own:
        raise ModelError(f"{who} is a follower's. A Player takes the variables of one leader.")
    goal = stated.goals.get(names[0])
    if goal is None:
        raise ModelError(f"{who} has no objective. Call game.minimize or game.maximize first.")
    if {variable.name for variable in goal.variables} != set(names):
        raise ModelError(
            f"The Player was given {who}, but the objective of {names[0]!r} belongs to "
            f"{joined([repr(v.name) for v in goal.variables])}. Give it exactly that list."
        )
    count = players_of(goal.variables)[0] or 1
    if count > 1:
        raise ModelError(
            f"{who} holds the decisions of {count} leaders, and a Player is one. Declare "
            "each with game.leader, under a name of its own."
        )
    for rival in rivals:
        if rival.name in stated.goals:
            raise ModelError(
                f"The game of {who} gives an objective to the rival {rival.name!r}. Declare rivals "
                "with none: each keeps its own in its own game."
            )


def _require_own_constraints(stated: Statement, rivals: list[Variable]) -> None:
    graph, names = stated.graph, {rival.name for rival in rivals}
    for restriction in (each for each in stated.restrictions if each.who[0].is_leader):
        nodes = graph.reachable(restriction.rows.ravel().tolist(), on=ops.ON_LEADER)
        written = [graph.declaration_of(n).name for n in nodes if graph.op[n] is ops.LEADER]
        others = [n for n in [*(v.name for v in restriction.who), *written] if n in names]
        if others or restriction.shared:
            cause = f"involves the rival {others[0]!r}" if others else "is shared"
            raise ModelError(
                f"C{restriction.name[1:]} {cause}, so it needs a multiplier that the players "
                "share, and no private game can hold one. State it in one game for hg.solve, or "
                "price it through the followers."
            )


def _substitute(stated: Statement, memo: dict[int, int]) -> None:
    """Replace leaders' leaves throughout all that was stated."""

    def moved(nodes: Nodes) -> Nodes:
        found = rewrite(stated.graph, nodes.ravel().tolist(), memo, ops.ON_LEADER)
        return np.array(found, dtype=np.int64).reshape(nodes.shape)

    variables = {
        v.name: replace(v, nodes=moved(v.nodes), lower=moved(v.lower), upper=moved(v.upper))
        for v in stated.named.values()
        if isinstance(v, Variable)
    }
    # Outputs are for the player's own studies, and no part of its problem.
    stated.named = {
        k: variables.get(k, v) for k, v in stated.named.items() if not isinstance(v, Output)
    }
    goals = {
        goal: replace(
            goal,
            variables=tuple(variables[v.name] for v in goal.variables),
            losses=None if goal.losses is None else moved(goal.losses),
            vi_maps=None
            if goal.vi_maps is None
            else [moved(np.array(m)).tolist() for m in goal.vi_maps],
        )
        for goal in dict.fromkeys(stated.goals.values())
    }
    stated.goals = {name: goals[goal] for name, goal in stated.goals.items()}
    stated.restrictions = [
        replace(each, who=tuple(variables[v.name] for v in each.who), rows=moved(each.rows))
        for each in stated.restrictions
    ]


def _add_proximal_term(stated: Statement, goal: Goal) -> None:
    graph, size = stated.graph, sum(variable.nodes.size for variable in goal.variables)
    # No user's name is empty.
    nodes = graph.declare(ops.PARAMETER, "", (2, size))
    stated.named[""] = Parameter("", nodes, np.zeros(nodes.shape))
    if goal.losses is None:
        return
    terms = [(int(goal.losses[0]), 1.0)]
    for entry, (centre, weight) in enumerate(nodes.T.tolist()):
        gap = graph.subtract(graph.node(ops.LEADER, (), entry), centre)
        terms.append((graph.multiply(weight, graph.multiply(gap, gap)), 0.5))
    proximal = replace(goal, losses=np.array([graph.linear(terms)], dtype=np.int64))
    stated.goals.update({variable.name: proximal for variable in goal.variables})
