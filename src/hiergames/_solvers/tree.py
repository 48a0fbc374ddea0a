"""Branch and bound, for any program that can be relaxed and split."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeVar

from hiergames._model.spec import Floats

Part = TypeVar("Part")


class Relaxed(NamedTuple):
    """The least cost of a relaxation, and where it is met."""

    cost: float
    position: Floats | None
    is_unbounded: bool = False


EMPTY, UNKNOWN = Relaxed(math.inf, None), Relaxed(-math.inf, None)


class Branching(Protocol[Part]):
    def relax(self, part: Part, start: Floats) -> Relaxed: ...

    def split(self, part: Part, relaxed: Relaxed) -> Sequence[Part]:
        """Parts that cover this one, the likeliest first; none if it has been dealt with."""

    @property
    def cutoff(self) -> float:
        """The cost at and above which nothing is of interest."""

    @property
    def is_spent(self) -> bool: ...


def branch_and_bound(program: Branching[Part], root: Part, start: Floats) -> bool:
    """Dive from the part with the lowest bound, until none is left. False if the work ran out."""
    order = itertools.count()
    waiting = [(-math.inf, 0, root, start)]
    while waiting:
        bound, _, part, start = heapq.heappop(waiting)
        while bound < program.cutoff:
            if program.is_spent:
                return False
            relaxed = program.relax(part, start)
            bound = max(bound, relaxed.cost)
            parts = program.split(part, relaxed) if bound < program.cutoff else ()
            if not parts:
                break
            part, start = parts[0], start if relaxed.position is None else relaxed.position
            for other in parts[1:]:
                heapq.heappush(waiting, (bound, -1 - next(order), other, start))
    return True
