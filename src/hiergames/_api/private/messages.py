"""All that crosses between a player and the coordinator.

A *profile* is a flat array: the player's own decisions, then those of the rivals that it declares,
each in the order of its `Introduction`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from hiergames._model.labels.axis import Axis, Strength
from hiergames._model.spec import Floats


class Form(NamedTuple):
    shape: tuple[int, ...]
    keys: tuple[tuple[Any, ...] | None, ...]  # For each axis, its labels if it is keyed.

    @property
    def axes(self) -> list[Axis | None]:
        return [None if keys is None else Axis(keys, Strength.KEYED) for keys in self.keys]


class Introduction(NamedTuple):
    own: dict[str, Form]
    rivals: dict[str, Form]


class Effort(NamedTuple):
    """How closely to respond. Both counts only ever grow."""

    rtol: float
    narrowings: int = 0  # How often the radius of smoothing has been halved.
    doublings: int = 0  # How often the samples of a response have been doubled.


class Reply(NamedTuple):
    decisions: Floats  # The player's own, a row for each profile that it was sent.
    # How far off they may be. None if the spread between profiles is to tell.
    errors: Floats | None
    samples: int
    # Only in the last message: how far deviations were ruled out, or None if the search failed.
    verdict: str | None = None
