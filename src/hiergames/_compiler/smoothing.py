"""Rounding off the kinks that leaders can move, each by a width that is set at run time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from hiergames._compiler.conditions import ON_UNKNOWN
from hiergames._compiler.kernel_operations import SMOOTH_CLIP, is_infinite
from hiergames._compiler.rewrite import rewrite
from hiergames._model import operations as ops
from hiergames._model.graph import Graph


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
