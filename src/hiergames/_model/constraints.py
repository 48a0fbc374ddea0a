"""From a relation to the rows of a constraint, and from the rows to the players they bind."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hiergames._graph.operations import ON_FOLLOWER, ON_LEADER, ON_MULTIPLIER
from hiergames._graph.structure import NOBODY, SEVERAL, find_owners
from hiergames._model.describe import formula
from hiergames._model.expressions import arithmetic
from hiergames._model.expressions.expression import Relation
from hiergames._model.expressions.named_graph import NamedGraph
from hiergames._model.expressions.operands import nodes_in
from hiergames._model.labels.axis import Strength, at_least, entry_subscript
from hiergames._model.spec import Nodes
from hiergames._util.errors import ModelError
from hiergames._util.validation import subscript


def rows_of(graph: NamedGraph, relation: Any, is_leader: bool, what: str) -> Nodes:
    """The rows `row <= 0` or `row == 0`, signed as `spec.Constraint` says."""
    if not isinstance(relation, Relation):
        raise ModelError(
            f"{what} must be one comparison a <= b, a >= b or a == b with an expression in it, "
            f"not {type(relation).__name__}. Make one call for each comparison."
        )
    if relation.symbol not in ("<=", ">=", "=="):
        raise ModelError(
            f"{what} uses {relation.symbol}, but a feasible set must be closed: use <=, >= or ==."
        )
    is_equality = relation.symbol == "=="
    small, large = (
        nodes_in(graph, side, what, allow_infinite=not is_equality)
        for side in (relation.left, relation.right)[:: 1 if relation.symbol == "<=" else -1]
    )

    def difference(a: int, b: int) -> int:
        if a in graph.infinities or b in graph.infinities:
            holds = graph.infinities.get(a, 0.0) <= graph.infinities.get(b, 0.0)
            return graph.constant(-1.0 if holds else 1.0)
        return graph.subtract(a, b)

    rows = arithmetic.entrywise(graph, difference, small, large)
    marks = 0
    for entry, row in enumerate(rows.ravel().tolist()):
        marks |= graph.depends[row]
        if graph.is_constant(row) and not (
            row == graph.zero or (graph.data[row] < 0 and not is_equality)
        ):
            labels = at_least(Strength.LABELLED, relation.labels)
            where = f" in entry {entry_subscript(entry, rows.shape, labels)}" if rows.ndim else ""
            raise ModelError(f"{what} can never hold{where}, so the feasible set is empty.")
    if marks and not marks & (ON_MULTIPLIER | ON_FOLLOWER | ON_LEADER):
        raise ModelError(
            f"{what} contains no {'decision' if is_leader else 'follower or leader'}, so nobody "
            "can act to meet it. Write in it the variables that it limits."
        )
    return rows


class Audience:
    """The players that a call of `constrain` names, numbered from 0 in the order given.

    It remembers who is written in each node, so a sum shared by many rows is searched once.
    """

    def __init__(self, graph: NamedGraph, decisions: Sequence[Sequence[int]], mark: int) -> None:
        self.graph, self.count, self.mark = graph, len(decisions), mark
        self.written = {leaf: player for player, owned in enumerate(decisions) for leaf in owned}

    def owners(self, rows: Nodes) -> list[int]:
        """For each row, the one player written in it, or NOBODY, or SEVERAL."""
        return find_owners(self.graph, rows.ravel().tolist(), self.written, self.mark)

    def bound(
        self, rows: Nodes, shared: bool | None, what: str, *, is_final: bool = True
    ) -> list[int] | None:
        """The player that each row binds, or None if every row binds them all.

        Unless `is_final`, these players may yet turn out to be more, or to own more variables.
        """
        if shared or self.count == 1:
            return None
        if shared is False:
            if is_final and rows.shape[:1] != (self.count,):
                raise ModelError(
                    f"{what} has shape {rows.shape}, but shared=False needs a row for each of its "
                    f"{self.count} players. Use np.broadcast_to to give each its own copy, or "
                    "shared=True for one multiplier."
                )
            return [entry * self.count // rows.size for entry in range(rows.size)]
        owners = self.owners(rows)
        # A row that no decision moves, such as one that never binds, may go to anyone.
        moving = self.mark | ON_FOLLOWER | ON_MULTIPLIER
        for entry, (owner, row) in enumerate(zip(owners, rows.ravel().tolist(), strict=True)):
            if owner == SEVERAL or (
                is_final and owner == NOBODY and self.graph.depends[row] & moving
            ):
                where = f"entry {subscript(entry, rows.shape)}" if rows.ndim else "it"
                raise ModelError(
                    f"{what} is not private: {'several' if owner == SEVERAL else 'none'} of its "
                    f"players are written in {where}, {formula(self.graph, row, 60)}. Pass "
                    "shared=True to bind them all with one multiplier (the variational "
                    "equilibrium), or shared=False to make row i bind player i alone."
                )
        return list(np.maximum(owners, 0).tolist())
