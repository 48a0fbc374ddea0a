from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from hiergames._graph.coefficients import Coefficients
from hiergames._graph.graph import Graph
from hiergames._graph.operations import Operation

class Row(NamedTuple):
    variables: dict[int, int]
    aggregates: dict[int, int]

class Jacobian(NamedTuple):
    aggregates: list[int]
    row_start: list[int]
    column: list[int]
    entries: Coefficients

class Differentials:
    def __init__(
        self,
        g: Graph,
        roots: Sequence[int],
        kinds: tuple[Operation, ...],
        mask: int,
        inline: int = 1,
        kept: Collection[int] = (),
    ) -> None: ...
    @property
    def g(self) -> Graph: ...
    @property
    def variables(self) -> set[int]: ...
    def row(self, node: int) -> Row: ...
    def sweep(self, root: int) -> dict[int, int]: ...
    def gradient(self, root: int, wanted: Collection[int] | None = None) -> dict[int, int]: ...
    def jacobian(
        self,
        roots: Sequence[int],
        variables: Sequence[int],
        inline: int,
        kept: Collection[int] = (),
    ) -> Jacobian: ...

def common_keys(first: Mapping[int, int], second: Collection[int]) -> list[int]: ...
