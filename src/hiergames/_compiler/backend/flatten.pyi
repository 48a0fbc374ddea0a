from collections.abc import Callable, Sequence
from typing import Any

from hiergames._graph.graph import Graph
from hiergames._graph.operations import Operation

SETUP: int
POINT: int
SAMPLE: int
FINISH: int

class Flattener:
    @property
    def g(self) -> Graph: ...
    @property
    def stage(self) -> list[int]: ...
    def copy(
        self,
        source: Graph,
        roots: Sequence[int],
        rules: dict[Operation, Callable[[list[int], Any], int | None]],
    ) -> list[int]: ...
