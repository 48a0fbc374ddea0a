"""Which player owns each entry of a list of variables that share their owners."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hiergames._model.labels.axis import Axis, Strength, quoted
from hiergames._model.labels.rule import order_of
from hiergames._model.spec import Nodes, Variable
from hiergames._util.errors import ModelError
from hiergames._util.text import printable

Team = tuple[Variable, ...]


def players_of(team: Team) -> tuple[int | None, Axis | None]:
    """How many players own these variables, None for a single one, and their labels if keyed.

    A variable declared with `owner` may leave players out, as not every firm has a battery. One
    declared with a row for each player may not.
    """
    keyed = [v.players for v in team if v.players is not None]
    players = keyed[0] if keyed else None
    if players is not None and len(keyed) > 1:
        complete = [v.players for v in team if v.players is not None and v.owners is None]
        players = complete[0] if complete else players
        labels = tuple(dict.fromkeys(label for axis in (players, *keyed) for label in axis.values))
        if len(labels) > len(players):
            players = Axis(labels, Strength.KEYED, players.names)
    count = team[0].count if players is None else len(players)
    for variable in team:
        if variable.players is None and variable.count != count:
            other = next(v for v in team if v.players is not None or v.count == count)
            raise ModelError(
                f"{other.name!r} and {variable.name!r} cannot have the same owners: "
                "declare each for one player, or each for the same count of players."
            )
        if players is not None and variable.players is not None and variable.owners is None:
            order_of(variable.players, players, f"The players of {variable.name!r}")
    return count, players


def can_share_owners(team: Team) -> bool:
    try:
        players_of(team)
    except ModelError:
        return False
    return True


def by_player(team: Team, arrays: Sequence[Nodes] | None = None) -> list[list[int]]:
    """Arrays shaped like the variables, by default their own leaves, as a list for each owner."""
    arrays = [variable.nodes for variable in team] if arrays is None else arrays
    count, players = players_of(team)
    if all(v.owners is None and (v.players is None or v.players is players) for v in team):
        rows: list[list[int]] = np.hstack([a.reshape(count or 1, -1) for a in arrays]).tolist()
        return rows
    rows = [[] for _ in range(count or 1)]
    for variable, array in zip(team, arrays, strict=True):
        owners = _owners(variable, players).tolist()
        for owner, entries in zip(owners, array.reshape(len(owners), -1).tolist(), strict=True):
            rows[owner] += entries
    return rows


def player_names(team: Team) -> list[str]:
    """As in messages: `y`, `x[3]`, `(x['Alder'], z['Alder'])` or `'Alder' (sold)`."""
    count, players = players_of(team)
    names = [printable(variable.name) for variable in team]
    if count is None:
        return [joined(names)]
    labels = range(count) if players is None else map(quoted, players.values)
    if any(variable.owners is not None for variable in team):
        owned = joined(names).strip("()")
        return [f"{label} ({owned})" for label in labels]
    if len(names) == 1:
        return [f"{names[0]}[{label}]" for label in labels]
    return [joined([f"{name}[{label}]" for name in names]) for label in labels]


def joined(names: list[str]) -> str:
    """The text `x` for one name and `(x, z)` for several."""
    shown = names if len(names) <= 6 else [*names[:5], "..."]
    return names[0] if len(names) == 1 else f"({', '.join(shown)})"


def row_owners(teams: list[Team], rows: Axis, what: str) -> NDArray[np.intp] | None:
    """The player that each of these labels names, or owns; None if position decides."""
    keyed = [players_of(team)[1] for team in teams]
    if rows.strength is Strength.NAMED or any(players is None for players in keyed):
        return None
    everyone = Axis(tuple(label for axis in keyed if axis for label in axis.values), Strength.KEYED)
    if not everyone.is_unique:
        return None
    for variable in teams[0] if rows.positions.keys() != everyone.positions.keys() else ():
        entries = variable.labels and variable.labels[0]
        if variable.owners is not None and entries and rows.values[0] in entries.positions:
            for label in rows.positions.keys() - entries.positions.keys():
                raise ModelError(
                    f"{what} has a row {quoted(label)}, which {variable.name!r} lacks."
                )
            return _owners(variable, keyed[0])[[entries.positions[k] for k in rows.values]]
    order = order_of(rows, everyone, what)
    return np.arange(len(rows)) if order is None else np.argsort(order)


def _owners(variable: Variable, players: Axis | None) -> NDArray[np.intp]:
    """For each of the variable's rows, its owner's position among `players`."""
    own = np.arange(len(variable.nodes)) if variable.owners is None else variable.owners
    if players is None or variable.players is None or variable.players is players:
        return own
    places = np.array([players.positions[label] for label in variable.players.values], np.intp)
    return places[own]
