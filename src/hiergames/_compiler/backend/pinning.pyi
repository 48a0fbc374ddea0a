from collections.abc import Iterable, Sequence

from hiergames._graph.graph import Graph

class Pinning:
    sums: list[int]
    terms: dict[int, int]
    weights: list[tuple[int, int, float]]
    is_dense: bool
    def __init__(self, g: Graph, roots: Sequence[int], stage: list[int], size: int) -> None: ...
    def copies(self, nodes: Iterable[int]) -> list[int]: ...
    def pattern(self, rows: Iterable[int], nodes: Iterable[int]) -> tuple[list[int], list[int]]: ...

def colour_columns(in_row: list[int], in_column: list[int], columns: int) -> list[int]: ...
