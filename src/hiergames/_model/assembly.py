"""The record of what a game has been told, and its assembly into a `Model`."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from hiergames._graph.operations import FOLLOWER, LEADER, LINEAR, ON_FOLLOWER, ON_LEADER
from hiergames._model.constraints import Audience
from hiergames._model.expressions.expression import Expression
from hiergames._model.expressions.named_graph import NamedGraph
from hiergames._model.implied import implied_constraints
from hiergames._model.labels.axis import Labels
from hiergames._model.owners import (
    Team,
    by_player,
    can_share_owners,
    player_names,
    row_owners,
)
from hiergames._model.rules import check_followers_in_leader_rows
from hiergames._model.spec import (
    Constraint,
    Model,
    Nodes,
    Output,
    Parameter,
    Player,
    RandomInput,
    Variable,
)
from hiergames._util.collector import collector_paused
from hiergames._util.errors import ModelError


@dataclass(frozen=True, eq=False)
class Goal:
    """One call of `minimize`, `maximize` or `vi`. The arrays have a row for each player."""

    variables: tuple[Variable, ...]
    losses: Nodes | None
    vi_maps: list[list[int]] | None
    risk: tuple[float, float] | None = None
    is_maximised: bool = False


@dataclass(frozen=True, eq=False)
class Restriction:
    """One call of `constrain`. Whom its rows bind is settled only once every owner is known."""

    name: str
    who: tuple[Variable, ...]
    is_equality: bool
    rows: Nodes
    multipliers: Nodes
    shared: bool | None
    labels: Labels = None


@dataclass(eq=False)
class Statement:
    """All that was said so far. The containers change; what they hold never does."""

    graph: NamedGraph = field(default_factory=NamedGraph)
    named: dict[str, Variable | Parameter | RandomInput | Output] = field(default_factory=dict)
    goals: dict[str, Goal] = field(default_factory=dict)  # By the name of each variable.
    restrictions: list[Restriction] = field(default_factory=list)
    leader_multipliers: set[int] = field(default_factory=set)
    cleared: set[int] = field(default_factory=set)  # See `rules.forbid_leader_multipliers`.
    audiences: dict[tuple[tuple[str, ...], ...], Audience] = field(default_factory=dict)
    stated_rows: dict[Hashable, Restriction] = field(default_factory=dict)  # See `repeated`.

    def clone(self) -> Statement:
        parts: dict[str, Any] = {name: copy.copy(part) for name, part in vars(self).items()}
        return Statement(**{**parts, "graph": self.graph.clone(), "audiences": {}})

    def variable(self, given: Any) -> Variable:
        """The declared variable that an expression is, whole and unchanged."""
        if isinstance(given, Expression) and given.size:
            nodes = self.graph.adopt(given._graph, given._nodes, "The variable")
            leaf = int(nodes.flat[0])
            if self.graph.op[leaf] in (LEADER, FOLLOWER):
                variable = cast(Variable, self.named[self.graph.declaration_of(leaf).name])
                if nodes is variable.nodes or np.array_equal(nodes, variable.nodes):
                    return variable
                raise ModelError(
                    f"{given!r} is not the whole variable {variable.name!r} as declared. Pass all "
                    "of it, with an entry of the objective for each player; a constraint goes to "
                    "the player written in it."
                )
        raise ModelError(
            "Expected a variable as returned by game.leader, leaders, follower or followers, "
            f"or a list of them, not {given!r}."
        )

    def teams(self, who: tuple[Variable, ...]) -> list[Team]:
        """`who` as lists of variables with the same owners.

        Variables that have no objective yet are taken to share their owners wherever they still
        could, so that a constraint found to couple players stays so whatever is said later.
        """
        teams: dict[Goal | Variable, list[Variable]] = {}
        for variable in who:
            goal = self.goals.get(variable.name)
            if goal is None:
                fitting = (
                    first
                    for first, team in teams.items()
                    if isinstance(first, Variable) and can_share_owners((team[0], variable))
                )
                teams.setdefault(next(fitting, variable), []).append(variable)
            elif goal not in teams:
                teams[goal] = list(goal.variables)
        return [tuple(team) for team in teams.values()]

    def bound_players(
        self, who: tuple[Variable, ...], rows: Nodes, shared: bool | None, name: str, labels: Labels
    ) -> list[int] | None:
        """See `Audience.bound`."""
        teams = self.teams(who)
        if shared is False and labels is not None and labels[0] is not None:
            owners = row_owners(teams, labels[0], f"C{name[1:]}")
            if owners is not None:
                return list(np.repeat(owners, rows.size // len(owners)).tolist())
        key = tuple(tuple(variable.name for variable in team) for team in teams)
        if key not in self.audiences:
            decisions = [row for team in teams for row in by_player(team)]
            mark = ON_LEADER if who[0].is_leader else ON_FOLLOWER
            self.audiences[key] = Audience(self.graph, decisions, mark)
        is_final = all(variable.name in self.goals for variable in who)
        # The number of players is known for one variable, whatever else they come to own.
        is_final |= shared is False and len(who) == 1
        return self.audiences[key].bound(rows, shared, f"C{name[1:]}", is_final=is_final)

    def repeated(self, new: Restriction) -> Restriction | None:
        """An earlier constraint on the same players, if each row of `new` was stated before."""
        earlier = [self.stated_rows.get(key) for key in self._row_keys(new)]
        return earlier[0] if earlier and None not in earlier else None

    def restrict(self, new: Restriction) -> None:
        self.restrictions.append(new)
        for key in self._row_keys(new):
            self.stated_rows.setdefault(key, new)

    def _row_keys(self, stated: Restriction) -> list[Hashable]:
        graph, who = self.graph, frozenset(variable.name for variable in stated.who)
        return [
            (who, stated.is_equality, _row_key(graph, row, stated.is_equality))
            for row in stated.rows.ravel().tolist()
            if not graph.is_constant(row)
        ]

    @collector_paused()
    def model(self) -> Model:
        variables = tuple(item for item in self.named.values() if isinstance(item, Variable))
        if not variables:
            raise ModelError("The game has no players. Declare one with game.leader(...).")
        idle = [repr(variable.name) for variable in variables if variable.name not in self.goals]
        if idle:
            raise ModelError(
                f"No objective was given for {', '.join(idle[:5])}{', ...' * (len(idle) > 5)}. "
                "Call game.minimize, game.maximize or game.vi for each variable; one owner of "
                "several takes them as a list."
            )
        players: list[Player] = []
        numbers: dict[Goal, range] = {}
        for variable in variables:
            goal = self.goals[variable.name]
            if goal not in numbers:
                first = len(players)
                players += _players(goal)
                numbers[goal] = range(first, len(players))
        model = Model(
            self.graph,
            variables,
            tuple(item for item in self.named.values() if isinstance(item, Parameter)),
            tuple(item for item in self.named.values() if isinstance(item, RandomInput)),
            tuple(players),
            tuple(self._constraint(restriction, numbers) for restriction in self.restrictions),
            self.graph.simulators,
            outputs=tuple(item for item in self.named.values() if isinstance(item, Output)),
        )
        check_followers_in_leader_rows(model)
        return replace(model, implied=implied_constraints(self.graph, model))

    def _constraint(self, stated: Restriction, numbers: dict[Goal, range]) -> Constraint:
        spans = [numbers[goal] for goal in dict.fromkeys(self.goals[v.name] for v in stated.who)]
        bound = self.bound_players(
            stated.who, stated.rows, stated.shared, stated.name, stated.labels
        )
        players = spans[0] if len(spans) == 1 else [player for span in spans for player in span]
        if bound is None:
            binds = (tuple(players),) * stated.rows.size
        else:
            binds = tuple((players[position],) for position in bound)
        is_leader = stated.who[0].is_leader
        return Constraint(
            stated.name, is_leader, stated.is_equality, stated.rows, stated.multipliers, binds
        )


def _row_key(graph: NamedGraph, row: int, is_equality: bool) -> Hashable:
    """What is common to the ways of writing one row: scaled, or with the sides of `==` swapped."""
    if graph.op[row] is not LINEAR:
        return (row,), (1.0,), 0.0
    weights, offset = graph.data[row]
    unit = weights[0] if is_equality else abs(weights[0])
    return graph.args[row], tuple(weight / unit for weight in weights), offset / unit


def _players(goal: Goal) -> list[Player]:
    is_leader, names = goal.variables[0].is_leader, player_names(goal.variables)
    return [
        Player(
            names[row],
            is_leader,
            tuple(decisions),
            None if goal.losses is None else int(goal.losses[row]),
            None if goal.vi_maps is None else tuple(goal.vi_maps[row]),
            goal.risk,
        )
        for row, decisions in enumerate(by_player(goal.variables))
    ]
