from collections.abc import Sequence

from hiergames._graph.graph import Graph

SEVERAL: int
NOBODY: int

def find_owners(g: Graph, roots: Sequence[int], owner: dict[int, int], mask: int) -> list[int]: ...
def find_groups(
    g: Graph, leaves: Sequence[int], roots: Sequence[int], mask: int
) -> list[list[int]]: ...
