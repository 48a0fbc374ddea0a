"""The size of each variable, found from the game so that no method depends on its units."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from hiergames._compiler.upper_level import MULTIPLIER, UpperLevel
from hiergames._model.spec import Floats
from hiergames._operators.operator import Operator
from hiergames._sampling.plan import SamplePlan

LADDER = 10.0 ** np.arange(-14, 16)
RUNGS_AT_ONCE = 3
# With more groups than this, all of a kind are probed together.
FEW_GROUPS = 12
# The least size of an entry, relative to the largest in its group and to the game's own scale.
GROUP_FLOOR, NATURAL_FLOOR = 0.1, 1e-3
# A change by this share of the operator's size, or of its rate of growth, is a response.
RESPONSE = 0.3

Evaluate = Callable[[Floats], Floats]


def own_sizes(upper: UpperLevel, point: Floats, natural: Floats) -> Floats:
    """The size of each entry of `point`. Unlike `Scales.units`, it is continuous at zero."""
    starts = [group.entries.start for group in upper.groups]
    largest = np.repeat(np.maximum.reduceat(np.abs(point), starts), np.diff([*starts, len(point)]))
    return _floored(point, largest, natural)


def _floored(point: Floats, largest: Floats, natural: Floats) -> Floats:
    return np.maximum(np.abs(point), np.maximum(GROUP_FLOOR * largest, NATURAL_FLOOR * natural))


class Scales:
    """`natural` is how far each entry's group moves before the map changes by its own size."""

    def __init__(self, operator: Operator, origin: Floats) -> None:
        groups, self._bounds = operator.session.problem.upper.groups, operator.session.bounds
        self._starts = np.array([group.entries.start for group in groups])
        self._sizes = np.diff(np.append(self._starts, len(origin)))
        kinds = np.array([group.kind for group in groups])
        self.natural = self._probe(operator, origin, kinds)

    def largest(self, values: Floats) -> Floats:
        """For each entry, the largest magnitude in its group."""
        return self._spread(np.maximum.reduceat(np.abs(values), self._starts))

    def units(self, point: Floats) -> Floats:
        """What counts as a step of length one near `point`."""
        largest = self.largest(point)
        return np.where(largest > 0, _floored(point, largest, self.natural), self.natural)

    def room(self, point: Floats) -> Floats:
        """The size of each entry's group, or the game's own scale if that is larger."""
        return np.maximum(self.largest(point), self.natural)

    def _spread(self, by_group: np.typing.NDArray[np.generic]) -> Floats:
        return np.repeat(by_group.astype(np.float64), self._sizes)

    def _probe(
        self, operator: Operator, origin: Floats, kinds: np.typing.NDArray[np.str_]
    ) -> Floats:
        lower, upper = self._bounds
        room = self.largest(np.where(np.isfinite(upper - lower), upper - lower, 0.0))
        fallback = np.where(
            room > 0, room, np.where(self.largest(origin) > 0, self.largest(origin), 1)
        )
        # Single draws, so that noise gives a scale to a game whose equilibrium is at the origin.
        plan = SamplePlan(points=1)
        evaluate = partial(operator.evaluate, plan=plan, keys=operator.session.keys(plan))
        found = np.zeros_like(origin)
        members = (
            np.eye(len(kinds), dtype=bool)
            if len(kinds) <= FEW_GROUPS
            else kinds == np.unique(kinds)[:, None]
        )
        at_origin = evaluate(origin[None])[0]
        for member in members:
            if np.isfinite(at_origin).all():
                is_price = kinds[member][0] == MULTIPLIER
                found += self._climb(
                    evaluate, origin, at_origin, self._spread(member) > 0, is_price
                )
        if not at_origin.any() and not operator.sees_jumps:
            found = self._first_bend(evaluate, origin)
        # True where the map gave no scale, and `natural` is only the box's width or a default.
        self.is_guessed = found == 0
        found = np.where(found > 0, found, fallback)
        return np.where(self.largest(upper - lower) == room, np.minimum(found, fallback), found)

    def _climb(
        self,
        evaluate: Evaluate,
        origin: Floats,
        at_origin: Floats,
        moving: np.typing.NDArray[np.bool_],
        is_price: bool,
    ) -> Floats:
        """The first rung at which the moving groups' own entries respond; failing that, any."""
        lower, upper = self._bounds
        size = self.largest(np.abs(at_origin).max(axis=0))
        downhill = np.where(at_origin.mean(axis=0) > 0, -1.0, 1.0)
        blocked = np.where(downhill > 0, origin >= upper, origin <= lower)
        direction = np.where(blocked, -downhill, downhill) * moving
        # Comparing neighbouring rungs keeps a jump at the origin from passing for a scale.
        previous, own, other = None, np.zeros_like(origin), 0.0
        for rungs in np.split(LADDER, len(LADDER) // RUNGS_AT_ONCE) if size.any() else ():
            points = np.clip(origin + rungs[:, None] * direction, lower, upper)
            for rung, values in zip(rungs, evaluate(points), strict=True):
                if not np.isfinite(values).all():
                    return np.where(own > 0, own, rung if rung > LADDER[0] else 0.0) * moving
                change = (
                    0 * size
                    if previous is None
                    else self.largest(np.abs(values - previous).max(axis=0))
                )
                responds, previous = (change > RESPONSE * size) & (size > 0), values
                own = np.where((own == 0) & responds & moving, rung, own)
                other = other or float(rung * responds.any())
                if own[moving].all() or (other and (is_price or rung >= 1e4 * other)):
                    return np.where(own > 0, own, other) * moving
        return np.where(own > 0, own, other) * moving

    def _first_bend(self, evaluate: Evaluate, origin: Floats) -> Floats:
        """For a map that is zero at the origin, the first rung at which it leaves a power law."""
        lower, upper = self._bounds
        found = np.full_like(origin, np.inf)
        for sign in (1.0, -1.0):
            points = origin + sign * LADDER[:, None] * np.linspace(1, 0.5, len(origin))
            values = evaluate(np.clip(points, lower, upper))[:, 0]
            growth = values[1:] / values[:-1]
            is_bent = np.abs(growth[1:] / growth[:-1] - 1) > RESPONSE
            # Near the origin a map can be all rounding, so a law must hold before it can be left.
            is_lawful = np.abs(growth[1:] / growth[:-1] - 1) < 1e-3
            is_bent &= (
                np.logical_or.accumulate(is_lawful) & (np.clip(points, lower, upper) == points)[2:]
            )
            found = np.minimum(found, np.where(is_bent, LADDER[2:, None], np.inf).min(axis=0))
        return self.largest(np.where(np.isfinite(found), found, 0.0))
