"""The graph of one game, with the names of its leaves and the means to move between copies."""

from __future__ import annotations

import bisect
import copy
import math
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiergames._graph.graph import Graph
from hiergames._graph.operations import (
    CONSTANT,
    EXTERNAL,
    FOLLOWER,
    LEADER,
    MULTIPLIER,
    PARAMETER,
    RANDOM,
    Operation,
)
from hiergames._model.labels.axis import Axis, Labels, entry_subscript
from hiergames._model.spec import Nodes, Simulator
from hiergames._util import limits
from hiergames._util.errors import ModelError
from hiergames._util.text import printable

LEAF_KINDS = (PARAMETER, LEADER, RANDOM, FOLLOWER, MULTIPLIER)


@dataclass(frozen=True, eq=False)
class Declaration:
    """A named array of leaves with consecutive serial numbers, from `first`.

    `token` is unique to the call that declared it and survives copying and pickling, so two
    graphs that hold the same token mean the same thing by these leaves.
    """

    name: str
    first: int
    shape: tuple[int, ...]
    token: bytes
    labels: Labels = None
    # For each axis without labels, the first that it met. See `alignment.recall`.
    met: dict[int, Axis] = field(default_factory=dict)

    def entry_name(self, serial: int) -> str:
        return printable(self.name) + entry_subscript(serial - self.first, self.shape, self.labels)


class NamedGraph(Graph):
    """Everything that an expression needs from its game. It only ever grows."""

    def __init__(self) -> None:
        super().__init__()
        self.declarations: dict[Operation, list[Declaration]] = {kind: [] for kind in LEAF_KINDS}
        self.simulators: list[Simulator] = []
        self.bounds: dict[str, tuple[Nodes, Nodes]] = {}  # Of each variable, by its name.
        self._simulator_tokens: list[bytes] = []
        self._tokens: set[bytes] = set()
        self._coefficients = 0

    def clone(self) -> NamedGraph:
        """An independent graph with the same nodes; the nodes' contents are immutable."""
        clone = NamedGraph.__new__(NamedGraph)
        clone.copy_nodes(self)
        clone.__dict__ = {name: copy.copy(value) for name, value in self.__dict__.items()}
        clone.declarations = {kind: list(found) for kind, found in self.declarations.items()}
        return clone

    def __deepcopy__(self, memo: dict[int, Any]) -> NamedGraph:
        clone = self.clone()
        clone.simulators = memo.setdefault(id(self.simulators), clone.simulators)
        return clone

    def reserve(self, nodes: int, what: str, coefficients: int = 0) -> None:
        """Refuse to grow past the limits."""
        if len(self) + nodes > limits.MAX_NODES:
            raise ModelError(
                f"{what} needs {nodes:,} more scalar operations, which takes the game past the "
                f"limit of {limits.MAX_NODES:,}. Check the shapes, or aggregate the model."
            )
        if self._coefficients + coefficients > limits.MAX_COEFFICIENTS:
            raise ModelError(
                f"{what} needs {coefficients:,} more coefficients, which takes the game past the "
                f"limit of {limits.MAX_COEFFICIENTS:,}. Use a sparse matrix, or write a matrix "
                "of low rank as its factors."
            )

    def count_coefficients(self, since: int) -> None:
        """Charge the terms of the nodes from `since` on against the limit."""
        self._coefficients += self.count_arguments(range(since, len(self)))

    def declare(
        self,
        kind: Operation,
        name: str,
        shape: tuple[int, ...],
        labels: Labels = None,
    ) -> Nodes:
        size, earlier = math.prod(shape), self.declarations[kind]
        self.reserve(size, repr(name))
        first = earlier[-1].first + math.prod(earlier[-1].shape) if earlier else 0
        nodes = [self.node(kind, (), serial) for serial in range(first, first + size)]
        earlier.append(Declaration(name, first, shape, os.urandom(16), labels))
        self._tokens.add(earlier[-1].token)
        return np.array(nodes, dtype=np.int64).reshape(shape)

    def declaration_number(self, leaf: int) -> int:
        """Which declaration of its kind a leaf belongs to."""
        found = self.declarations[self.op[leaf]]
        return bisect.bisect_right(found, int(self.data[leaf]), key=lambda d: d.first) - 1

    def declaration_of(self, leaf: int) -> Declaration:
        return self.declarations[self.op[leaf]][self.declaration_number(leaf)]

    def add_simulator(self, simulator: Simulator, token: bytes | None = None) -> int:
        if token in self._simulator_tokens:
            return self._simulator_tokens.index(token)
        self.simulators.append(simulator)
        self._simulator_tokens.append(token or os.urandom(16))
        return len(self.simulators) - 1

    def as_nodes(self, operand: NDArray[Any]) -> Nodes:
        """Nodes as they are, or the constant nodes of an array of floats."""
        if operand.dtype.kind == "i":
            return operand
        nodes = [self.constant(value) for value in operand.ravel().tolist()]
        return np.array(nodes, dtype=np.int64).reshape(operand.shape)

    def require_finite(self, nodes: Nodes, what: str) -> None:
        if self.infinities and not self.infinities.keys().isdisjoint(nodes.ravel().tolist()):
            raise ModelError(
                f"{what} has an infinite entry. Infinity may stand only in bounds, in np.minimum, "
                "np.maximum and np.clip, and as the side of an inequality that never binds."
            )

    def stranger(self, source: NamedGraph, nodes: Nodes) -> str | None:
        """The name of something that `nodes` of `source` use and this graph does not declare."""
        for node in source.reachable(nodes.ravel().tolist()):
            if source.op[node] in source.declarations:
                declaration = source.declaration_of(node)
                if declaration.token not in self._tokens:
                    return declaration.name
        return None

    def adopt(self, source: NamedGraph, nodes: Nodes, what: str) -> Nodes:
        """The same expression in this graph, if `source` is this graph or a copy of it.

        Copies grow apart, so node numbers are not trusted: the expression is built again over
        the leaves, whose serial numbers agree wherever their tokens do.
        """
        if source is self:
            return nodes
        name = self.stranger(source, nodes)
        if name is not None:
            raise ModelError(
                f"{what} uses {name!r} of another game. Use only what this game declares."
            )
        roots = nodes.ravel().tolist()
        moved: dict[int, int] = {}
        for node in source.reachable(roots):
            op, data = source.op[node], source.data[node]
            if op is EXTERNAL:
                data = self.add_simulator(source.simulators[data], source._simulator_tokens[data])
            args = [moved[arg] for arg in source.args[node]]
            moved[node] = (
                self.constant(data) if op is CONSTANT else self.apply(op, *args, data=data)
            )
        return np.array([moved[root] for root in roots], dtype=np.int64).reshape(nodes.shape)
