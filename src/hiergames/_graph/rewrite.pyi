from collections.abc import Callable, Container, Iterable, Sequence

from hiergames._graph.graph import Graph
from hiergames._graph.operations import Operation

def rewrite(
    g: Graph,
    roots: Sequence[int],
    memo: dict[int, int],
    mask: int,
    rule: Callable[[int, list[int]], int | None] | None = None,
    *,
    only: Container[Operation] | None = None,
) -> list[int]: ...
def transcribe(
    source: Graph, target: Graph, roots: Sequence[int], memo: dict[int, int]
) -> list[int]: ...
def count_uses(g: Graph, nodes: Iterable[int], roots: Iterable[int]) -> dict[int, int]: ...
