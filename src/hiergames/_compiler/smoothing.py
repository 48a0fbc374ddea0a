"""Rounding off the kinks that leaders can move, each by a width that is set at run time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from hiergames._compiler.kkt import ON_UNKNOWN
from hiergames._graph import operations as ops
from hiergames._graph.graph import Graph
from hiergames._graph.operations import SMOOTH_CLIP, is_infinite
from hiergames._graph.rewrite import rewrite

if TYPE_CHECKING:
    from hiergames._compiler.lower_level import LowerLevel


class Site(NamedTuple):
    """At smoothing level s, this site's width is `s ** power` times the mean of `gauge`.

    The gauge has the units of the kink, so rescaling a game does not change what s means.
    """

    gauge: int
    power: int
    # A linear program's kinks are as broad as its barrier, and others' as the root of theirs.
    is_linear: bool = False
    serves: int | None = None  # For room added to a limit: the site whose barrier needs it.


class Smoother:
    """Widths are extra parameters, numbered from `first_parameter`, in the order of `sites`."""

    def __init__(self, g: Graph, first_parameter: int) -> None:
        self.g, self._first = g, first_parameter
        self.sites: list[Site] = []
        self._memo: dict[int, int] = {}

    def next_width(self) -> int:
        """The width of the site that is appended next."""
        return self.g.node(ops.PARAMETER, (), self._first + len(self.sites))

    def distance(self, value: int, lower: int, upper: int) -> int:
        """From `value` to the nearer bound."""
        g = self.g
        gaps = [
            g.apply(ops.ABS, g.subtract(value, b)) for b in (lower, upper) if not is_infinite(g, b)
        ]
        return g.apply(ops.MINIMUM, *gaps) if len(gaps) == 2 else g.sum(gaps)

    def clip(self, value: int, lower: int, upper: int) -> int:
        width = self.next_width()
        self.sites.append(Site(self.distance(value, lower, upper), 1))
        return self.g.node(SMOOTH_CLIP, (value, lower, upper, width))

    def smoothed(self, roots: Sequence[int]) -> list[int]:
        return rewrite(self.g, roots, self._memo, ops.ON_KINK, self._round_off)

    def _round_off(self, node: int, args: list[int]) -> int | None:
        g, op = self.g, self.g.op[node]
        if not g.depends[node] & (ops.ON_LEADER | ON_UNKNOWN):
            return None
        if op is ops.MAXIMUM:
            return self.clip(args[0], args[1], g.constant(math.inf))
        if op is ops.MINIMUM:
            return self.clip(args[0], g.constant(-math.inf), args[1])
        if op is ops.ABS:
            return self.clip(args[0], g.scale(args[0], -1.0), g.constant(math.inf))
        if op is ops.NORM:
            width = self.next_width()
            self.sites.append(Site(g.apply(ops.NORM, *args), 1))
            return g.apply(ops.NORM, *args, width)
        return None


def edge_barrier(lower: LowerLevel) -> int:
    """Minus the logarithms of the slacks of smoothed followers.

    Smoothing keeps them strictly inside their set, so the slacks vanish only where that set does.
    """
    g, terms = lower.g, []

    def log_of(larger: int, smaller: int, sign: float = -1.0) -> None:
        if not (is_infinite(g, larger) or is_infinite(g, smaller)):
            terms.append((g.apply(ops.LOG, g.subtract(larger, smaller)), sign))

    for block in filter(lower.is_smoothed, lower.blocks):
        for c in block.conditions:
            if c.lower == c.upper:
                continue
            if not block.weights:
                log_of(c.upper, c.lower)
            elif g.op[c.unknown] is ops.MULTIPLIER:
                # The slack of its row is in inverse proportion to it.
                log_of(c.unknown, c.lower, 1.0)
            else:
                log_of(c.unknown, c.lower)
                log_of(c.upper, c.unknown)
    return lower.solved([g.linear(terms)])[0]
