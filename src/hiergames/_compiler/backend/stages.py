"""Hoisting work to where it changes: per solve, per point, per sample, or after the means."""

from __future__ import annotations

from collections.abc import Sequence

from hiergames._compiler.backend.flatten import FINISH, POINT, SAMPLE, SETUP, Flattener
from hiergames._graph import operations as ops
from hiergames._graph.graph import Graph

__all__ = ["FINISH", "POINT", "SAMPLE", "SETUP", "Staged"]


class Staged(Flattener):
    """A copy of `roots` in a graph of its own, with sums flattened and then split by stage."""

    def __init__(self, source: Graph, roots: Sequence[int]) -> None:
        self.roots = self.copy(
            source,
            roots,
            {ops.MEAN: self._mean, ops.CLIPPED_ROOT: self._root, ops.SOLVE_AFFINE: self._affine},
        )

    def _mean(self, args: list[int], data: None) -> int | None:
        return None if self.stage[args[0]] == SAMPLE else args[0]

    def _affine(self, args: list[int], data: tuple[int, ...]) -> int | None:
        """A bordered block's solver takes a constant for every row, the aggregates' too."""
        if len(data) == 1:
            return None
        label, size, order = data
        entries, limits = args[order : -3 * size - 1], args[-2 * size - 1 :]
        return self.g.node(ops.SOLVE_AFFINE, (*entries, *args[:order], *limits), (label,))

    def _root(self, args: list[int], data: tuple[int, ...]) -> int | None:
        """Where only the aggregate's base changes, the root is read from a table."""
        g, stage = self.g, self.stage
        if args[1] != g.zero:
            return None
        fixed = max(stage[arg] for arg in args[2:])
        if fixed < stage[args[0]] and (fixed == SETUP or stage[args[0]] == SAMPLE):
            table = g.node(ops.KNOTS, tuple(args[2:]), data)
            return g.node(ops.PIECEWISE, (args[0], table), (data[0], len(args) // 5))
        return None
