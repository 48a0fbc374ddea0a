from typing import TypeAlias

from hiergames._compiler.proofs.intervals import Ranges
from hiergames._graph.graph import Graph

_Bend: TypeAlias = tuple[tuple[float, float], tuple[float, float]]

FLAT: _Bend

class Bends:
    def __init__(self, g: Graph, values: Ranges, owner: dict[int, int]) -> None: ...
    @property
    def steps(self) -> int: ...
    def along(self, root: int, player: int, is_scalar: bool) -> _Bend | None: ...
