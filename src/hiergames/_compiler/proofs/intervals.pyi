from collections.abc import Sequence

from hiergames._graph.graph import Graph
from hiergames._graph.operations import Operation

class Ranges:
    def __init__(
        self,
        g: Graph,
        roots: Sequence[int],
        leaves: dict[Operation, tuple[Sequence[float], Sequence[float]]],
        lower: Sequence[int],
        upper: Sequence[int],
    ) -> None: ...
    def __len__(self) -> int: ...
    def __contains__(self, node: int, /) -> bool: ...
    def __getitem__(self, node: int, /) -> tuple[float, float]: ...
