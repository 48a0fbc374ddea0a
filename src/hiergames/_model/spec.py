"""A checked, immutable statement of a game: all that the compiler sees of it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hiergames._graph.graph import Graph

if TYPE_CHECKING:
    from hiergames._model.distributions.laws import Law
    from hiergames._model.labels.axis import Axis, Labels

Nodes = NDArray[np.int64]
Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Variable:
    """A leader's or follower's decision. `nodes`, `lower` and `upper` have the user's shape."""

    name: str
    is_leader: bool
    nodes: Nodes
    lower: Nodes
    upper: Nodes
    count: int | None  # Of its players. None for one, declared with neither a count nor `owner`.
    is_integer: bool = False
    labels: Labels = None  # Only keyed axes.
    players: Axis | None = None
    owners: NDArray[np.intp] | None = None  # The player of each row; without it, row i is i's.


@dataclass(frozen=True, eq=False)
class Parameter:
    name: str
    nodes: Nodes
    value: Floats
    labels: Labels = None


@dataclass(frozen=True, eq=False)
class RandomInput:
    """`law` describes the entries of `nodes` in C order. `rows` are a table's labels."""

    name: str
    nodes: Nodes
    law: Law
    labels: Labels = None
    rows: Axis | None = None


@dataclass(frozen=True, eq=False)
class Output:
    """An expression that results report under a name. It is no part of the problem."""

    name: str
    nodes: Nodes
    labels: Labels = None


@dataclass(frozen=True, eq=False)
class Player:
    """One owner of decisions, with either a loss to minimise or a map for each decision."""

    name: str  # As in messages: "x[3]", "y", "(x[0], z[0])".
    is_leader: bool
    decisions: tuple[int, ...]  # LEADER or FOLLOWER leaves.
    loss: int | None  # Already negated if the user maximises.
    vi_map: tuple[int, ...] | None
    risk: tuple[float, float] | None = None  # CVaR level and weight.


@dataclass(frozen=True, eq=False)
class Constraint:
    """Rows `row <= 0` or `row == 0`; a bound player's Lagrangian gains `multiplier * row`.

    So `a <= b` is stored as `a - b`, and `a == b` as `b - a`. EXPECT nodes stay in the rows.
    """

    name: str  # As in messages: "constraint 2 on x".
    is_leader: bool
    is_equality: bool
    rows: Nodes
    multipliers: Nodes  # MULTIPLIER leaves, shaped like `rows`.
    # For each row in C order, the indices in `Model.players` of those it binds. The rows of a
    # shared constraint all hold the same tuple object.
    binds: tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False)
class Simulator:
    """An `hg.external` call. Its EXTERNAL node's arguments are the inputs end to end."""

    name: str
    function: Any  # A Python callable or a `scipy.LowLevelCallable`.
    input_shapes: tuple[tuple[int, ...], ...]
    output_shape: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Model:
    """The game at one moment. Editing the game makes a new model; `graph` only ever grows.

    Within each kind of leaf, serial numbers run through the tuples below in order, each array in
    C order. Leaders and followers are numbered apart; multipliers of both levels together.
    """

    graph: Graph
    variables: tuple[Variable, ...]
    parameters: tuple[Parameter, ...]
    randoms: tuple[RandomInput, ...]
    players: tuple[Player, ...]
    constraints: tuple[Constraint, ...]
    # The game's own append-only list, since an expression written after a solve may add to it.
    simulators: list[Simulator]
    # Entries of followers' constraints that limit the leaders, restated as theirs. Each keeps its
    # MULTIPLIER leaf as a name only: the followers' own multiplier of such an entry is zero.
    implied: tuple[Constraint, ...] = ()
    # Whether followers who are indifferent choose as the leader likes.
    is_optimistic: bool = False
    # If given, the followers do as this table says: see `_compiler.ties.tabulated`.
    responses: Floats | None = None
    outputs: tuple[Output, ...] = ()
    # What later stages derive from this model. It is left out of pickles and copies.
    cache: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def leader_constraints(self) -> list[Constraint]:
        return [*(c for c in self.constraints if c.is_leader), *self.implied]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "cache": {}}
