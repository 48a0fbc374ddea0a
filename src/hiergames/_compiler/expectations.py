"""`hg.expect` inside leaders' objectives.

A function of a mean is not a mean of anything, so it cannot be sampled. Each such mean becomes one
more entry m that its leader controls, subject to the row E[m - quantity] = 0. Every part of the
leader's conditions is then a plain mean again, and the row's multiplier carries the leader's effect
on the quantity into its gradient. A mean that is known in closed form needs no entry.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

from hiergames._compiler.backend.means import push_means
from hiergames._graph import operations as ops
from hiergames._graph.graph import Graph
from hiergames._graph.rewrite import rewrite
from hiergames._model.spec import Model

_ON_SOLVER = ops.ON_FOLLOWER | ops.ON_MULTIPLIER


class Mean(NamedTuple):
    entry: int  # In a point.
    quantity: int  # The node whose mean it is. It may hold the entries of means of less depth.
    depth: int
    player: int


def known_means(model: Model) -> dict[int, float]:
    """By RANDOM leaf, the means that are finite."""
    return {
        leaf: mean
        for random in model.randoms
        for leaf, mean in zip(
            random.nodes.ravel().tolist(), random.law.mean.ravel().tolist(), strict=True
        )
        if math.isfinite(mean)
    }


class Expectations:
    """Replaces the EXPECT nodes of objectives, and later the same nodes wherever they are met."""

    def __init__(self, g: Graph, model: Model) -> None:
        self.g, self._model = g, model
        self.means: list[Mean] = []
        self._closed: dict[int, int] = {}
        # Leaders' entries for one mean agree wherever their rows hold, so any stands for it.
        self._any_entry: dict[int, int] = {}

    def for_player(
        self, player: int, roots: Sequence[int], new_entry: Callable[[], int]
    ) -> list[int]:
        """`roots` with entries of this player's own in place of their means."""
        g, depths = self.g, dict[int, int]()

        def replace(node: int, args: list[int]) -> int | None:
            depths[node] = max([depths.get(arg, 0) for arg in g.args[node]], default=0)
            if g.op[node] is not ops.EXPECT:
                return None
            depths[node] += 1
            self.means.append(Mean(new_entry(), args[0], depths[node], player))
            leaf = g.node(ops.LEADER, (), self.means[-1].entry)
            self._any_entry.setdefault(node, leaf)
            return leaf

        return rewrite(g, self._in_closed_form(roots), {}, ops.ON_EXPECTATION, replace)

    def replaced(self, roots: Sequence[int]) -> list[int]:
        """`roots` with closed forms, and with entries for the means that objectives have."""
        closed = self._in_closed_form(roots)
        return rewrite(self.g, closed, self._any_entry, ops.ON_EXPECTATION)

    @cached_property
    def _known(self) -> dict[int, float]:
        return known_means(self._model)

    def _in_closed_form(self, roots: Sequence[int]) -> list[int]:
        g = self.g

        def evaluate(node: int, args: list[int]) -> int | None:
            if g.op[node] is not ops.EXPECT:
                return None
            if not self._model.randoms:
                return args[0]
            if g.depends[args[0]] & (_ON_SOLVER | ops.ON_EXPECTATION):
                return None
            (mean,) = push_means(g, args, self._known)
            return None if g.depends[mean] & ops.ON_RANDOM else mean

        return rewrite(g, roots, self._closed, ops.ON_EXPECTATION, evaluate)
