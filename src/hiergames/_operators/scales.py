"""The size of each variable, found from the game so that no method depends on its units."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hiergames._compiler.upper_level import MULTIPLIER
from hiergames._model.spec import Floats
from hiergames._operators.operator import DifferenceField, Field
from hiergames._sampling.plan import Batch

LADDER = 10.0 ** np.arange(-14, 16)
RUNGS_AT_ONCE = 3
# With more groups than this, all of a kind are probed together.
FEW_GROUPS = 12


class Scales:
    """`natural` is how far each entry's group moves before the map changes by its own size."""

    def __init__(self, field: Field, origin: Floats) -> None:
        groups = field.problem.upper.groups
        self._starts = np.array([group.entries.start for group in groups])
        self._sizes = np.diff(np.append(self._starts, len(origin)))
        kinds = np.array([group.kind for group in groups])
        self.natural = self._probe(field, origin, kinds)

    def largest(self, values: Floats) -> Floats:
        """For each entry, the largest magnitude in its group."""
        return self._spread(np.maximum.reduceat(np.abs(values), self._starts))

    def units(self, point: Floats) -> Floats:
        """What counts as a step of length one near `point`."""
        largest = self.largest(point)
        floor = np.where(largest > 0, np.maximum(0.1 * largest, 1e-3 * self.natural), self.natural)
        return np.maximum(np.abs(point), floor)

    def _spread(self, by_group: np.typing.NDArray[np.generic]) -> Floats:
        return np.repeat(by_group.astype(np.float64), self._sizes)

    def _probe(self, field: Field, origin: Floats, kinds: np.typing.NDArray[np.str_]) -> Floats:
        lower, upper = field.session.bounds
        room = self.largest(np.where(np.isfinite(upper - lower), upper - lower, 0.0))
        fallback = np.where(
            room > 0, room, np.where(self.largest(origin) > 0, self.largest(origin), 1)
        )
        # Single draws, so that noise gives a scale to a game whose equilibrium is at the origin.
        batch = field.session.fresh_batch(8, 1)
        field.rescale(
            origin, np.minimum(fallback, 1e-3) if isinstance(field, DifferenceField) else fallback
        )
        found = np.zeros_like(origin)
        members = (
            np.eye(len(kinds), dtype=bool)
            if len(kinds) <= FEW_GROUPS
            else kinds == np.unique(kinds)[:, None]
        )
        at_origin = field(origin[None], batch)[0]
        for member in members:
            if np.isfinite(at_origin).all():
                is_price = kinds[member][0] == MULTIPLIER
                found += self._climb(
                    field, origin, batch, at_origin, self._spread(member) > 0, is_price
                )
        if not at_origin.any() and not isinstance(field, DifferenceField):
            found = self._first_bend(field, origin, batch)
        # True where the map gave no scale, and `natural` is only the box's width or a default.
        self.is_guessed = found == 0
        found = np.where(found > 0, found, fallback)
        return np.where(self.largest(upper - lower) == room, np.minimum(found, fallback), found)

    def _climb(
        self,
        field: Field,
        origin: Floats,
        batch: Batch,
        at_origin: Floats,
        moving: np.typing.NDArray[np.bool_],
        is_price: bool,
    ) -> Floats:
        """The first rung at which the moving groups' own entries respond; failing that, any."""
        lower, upper = field.session.bounds
        size = self.largest(np.abs(at_origin).max(axis=0))
        downhill = np.where(at_origin.mean(axis=0) > 0, -1.0, 1.0)
        blocked = np.where(downhill > 0, origin >= upper, origin <= lower)
        direction = np.where(blocked, -downhill, downhill) * moving
        # Comparing neighbouring rungs keeps a jump at the origin from passing for a scale.
        previous, own, other = None, np.zeros_like(origin), 0.0
        for rungs in np.split(LADDER, len(LADDER) // RUNGS_AT_ONCE) if size.any() else ():
            points = np.clip(origin + rungs[:, None] * direction, lower, upper)
            for rung, values in zip(
                rungs, self._on_rungs(field, points, rungs, batch), strict=True
            ):
                if not np.isfinite(values).all():
                    return np.where(own > 0, own, rung if rung > LADDER[0] else 0.0) * moving
                change = (
                    0 * size
                    if previous is None
                    else self.largest(np.abs(values - previous).max(axis=0))
                )
                responds, previous = (change > 0.3 * size) & (size > 0), values
                own = np.where((own == 0) & responds & moving, rung, own)
                other = other or float(rung * responds.any())
                if own[moving].all() or (other and (is_price or rung >= 1e4 * other)):
                    return np.where(own > 0, own, other) * moving
        return np.where(own > 0, own, other) * moving

    @staticmethod
    def _on_rungs(field: Field, points: Floats, rungs: Floats, batch: Batch) -> Iterator[Floats]:
        if not isinstance(field, DifferenceField):
            yield from field(points, batch)
            return
        # Differences must widen with the rung, or no draw would ever cross a jump.
        least = field.units
        for point, rung in zip(points, rungs, strict=True):
            field.units = np.maximum(least, rung)
            values = field(point[None], batch)[0]
            field.units = least
            yield values

    def _first_bend(self, field: Field, origin: Floats, batch: Batch) -> Floats:
        """For a map that is zero at the origin, the first rung at which it leaves a power law."""
        lower, upper = field.session.bounds
        found = np.full_like(origin, np.inf)
        for sign in (1.0, -1.0):
            points = origin + sign * LADDER[:, None] * np.linspace(1, 0.5, len(origin))
            values = field(np.clip(points, lower, upper), batch)[:, 0]
            growth = values[1:] / values[:-1]
            is_bent = np.abs(growth[1:] / growth[:-1] - 1) > 0.3
            # Near the origin a map can be all rounding, so a law must hold before it can be left.
            is_lawful = np.abs(growth[1:] / growth[:-1] - 1) < 1e-3
            is_bent &= (
                np.logical_or.accumulate(is_lawful) & (np.clip(points, lower, upper) == points)[2:]
            )
            found = np.minimum(found, np.where(is_bent, LADDER[2:, None], np.inf).min(axis=0))
        return self.largest(np.where(np.isfinite(found), found, 0.0))
