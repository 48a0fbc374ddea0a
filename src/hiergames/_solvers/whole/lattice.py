"""Which decisions are whole numbers, their ranges, and the game with them held fixed."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from hiergames._graph.operations import PARAMETER
from hiergames._model.expressions.named_graph import NamedGraph
from hiergames._model.spec import Floats, Model, Parameter
from hiergames._runtime.session import Session
from hiergames._util.errors import ModelError

# A few dozen whole numbers are practical for one leader, and a hundred or two in all. Far past
# that a search could only run out of work.
MAX_OF_A_LEADER, MAX_IN_ALL = 100, 500


class Lattice(NamedTuple):
    """Some whole-number entries of a point, with the least and greatest value of each."""

    entries: NDArray[np.intp]
    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, session: Session) -> Lattice:
        upper = session.problem.upper
        entries = np.flatnonzero(is_whole(upper.model))
        low, high = (bound[entries] for bound in session.bounds)
        # A bound that arithmetic left a rounding short of a whole number still admits it.
        low, high = np.ceil(low - 1e-12 * abs(low)) + 0.0, np.floor(high + 1e-12 * abs(high))
        for entry in entries[~((low <= high) & np.isfinite(high - low))][:1]:
            raise ModelError(
                f"With these parameters, the bounds of {upper.owner_of(entry)} are not finite or "
                "hold no whole number."
            )
        return cls(entries, low, high)

    @property
    def shape(self) -> list[int]:
        return [int(width) + 1 for width in self.upper - self.lower]

    @property
    def choices(self) -> int:
        return math.prod(self.shape)

    def among(self, entries: list[int]) -> Lattice:
        chosen = np.isin(self.entries, entries)
        return Lattice(self.entries[chosen], self.lower[chosen], self.upper[chosen])

    def points(self, base: Floats, numbers: NDArray[np.intp]) -> Floats:
        """Copies of `base` that make the choices with these numbers, counted in C order."""
        points = np.tile(base, (len(numbers), 1))
        for entry, low, width in zip(
            self.entries[::-1], self.lower[::-1], self.shape[::-1], strict=True
        ):
            numbers, digit = np.divmod(numbers, width)
            points[:, entry] = low + digit
        return points

    def rounded(self, point: Floats) -> Floats:
        point = point.copy()
        point[self.entries] = np.clip(np.round(point[self.entries]), self.lower, self.upper) + 0.0
        return point


def is_whole(model: Model) -> NDArray[np.bool_]:
    """For each of the leaders' decisions."""
    leaders = [variable for variable in model.variables if variable.is_leader]
    return np.repeat([v.is_integer for v in leaders], [v.nodes.size for v in leaders]).astype(bool)


def require_practical(model: Model) -> None:
    whole = {leaf for v in model.variables if v.is_integer for leaf in v.nodes.ravel().tolist()}
    remedy = (
        "A few dozen are practical for a leader. Count like units in one number, or leave out "
        "integer=True and round."
    )
    if len(whole) > MAX_IN_ALL:
        raise ModelError(
            f"The game has {len(whole):,} whole-number decisions, and the limit is "
            f"{MAX_IN_ALL}. {remedy}"
        )
    for player in model.players:
        count = len(whole.intersection(player.decisions))
        if count > MAX_OF_A_LEADER:
            raise ModelError(
                f"Leader {player.name} has {count} whole-number decisions, and the limit is "
                f"{MAX_OF_A_LEADER}. {remedy}"
            )
        if count and player.loss is None:
            raise ModelError(
                f"Leader {player.name} takes whole numbers, so it needs an objective: a "
                "variational inequality is for continuous decisions. Use minimize or maximize."
            )


def pinned(model: Model) -> Model:
    """The model with each whole number held by its bounds, at one more parameter."""
    if "pinned" not in model.cache:
        graph = cast(NamedGraph, model.graph).clone()
        # The game may have declared more since this model was made.
        del graph.declarations[PARAMETER][len(model.parameters) :]
        variables, parameters = [], list(model.parameters)
        for v in model.variables:
            if v.is_integer:
                held = graph.declare(PARAMETER, v.name, v.nodes.shape)
                parameters.append(Parameter(v.name, held, np.zeros(held.shape)))
                v = dataclasses.replace(v, lower=held, upper=held, is_integer=False)
            variables.append(v)
        held_model = dataclasses.replace(
            model, graph=graph, variables=tuple(variables), parameters=tuple(parameters), cache={}
        )
        model.cache.setdefault("pinned", held_model)
    found: Model = model.cache["pinned"]
    return found
