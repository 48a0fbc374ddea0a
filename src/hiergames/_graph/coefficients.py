"""The entries of a matrix, kept as numbers wherever they are constant."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hiergames._graph.graph import Graph
from hiergames._graph.operations import NUMBERS

# Shorter runs stay nodes, whose registers all the small blocks of a program can share.
LONG_RUN = 32


class Coefficients:
    """`varying` maps the positions that are not constant to their nodes, in rising order.

    `numbers` holds the others, and NaN in those positions.
    """

    def __init__(self, g: Graph, numbers: NDArray[np.float64], varying: dict[int, int]) -> None:
        self.g, self.numbers, self.varying = g, numbers, varying

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def is_constant(self) -> bool:
        return not self.varying

    def with_varying(self, nodes: Iterable[int]) -> Coefficients:
        """The same, with these in place of the nodes of `varying`."""
        g, numbers, varying = self.g, self.numbers.copy(), {}
        for position, node in zip(self.varying, nodes, strict=True):
            if g.is_constant(node):
                numbers[position] = g.data[node]
            else:
                varying[position] = node
        return Coefficients(g, numbers, varying)

    @cached_property
    def nodes(self) -> list[int]:
        """A node for every entry. Dense data should go to a call as `operands` instead."""
        varying, constant = self.varying, self.g.constant
        return [varying.get(k) or constant(value) for k, value in enumerate(self.numbers.tolist())]

    @cached_property
    def operands(self) -> list[int]:
        """The entries as arguments of a call: a long run of constants is one NUMBERS node."""
        g, found, start = self.g, [], 0
        for end in (*self.varying, len(self)):
            if end - start >= LONG_RUN:
                found.append(g.node(NUMBERS, (), self.numbers[start:end].tobytes()))
            elif end > start:
                found += map(g.constant, self.numbers[start:end].tolist())
            if end in self.varying:
                found.append(self.varying[end])
            start = end + 1
        return found
