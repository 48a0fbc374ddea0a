"""Where a leader's deviations are looked for: over its box, nearby, and at every magnitude."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from hiergames._model.spec import Floats
from hiergames._runtime.session import Session
from hiergames._verification.leader_problem import LeaderBatch

# Distances in powers of ten of a decision's size, between each two of which equally many moves lie.
# A user's simulator is kept from the absurd.
DECADES, SIMULATOR_DECADES = (-4.0, -1.0, 0.0, 1.0, 2.0, 6.0), (-4.0, -1.5, -0.5, 0.0, 0.5, 1.0)
# In sizes, the reach of the two even scans, where no bound gives one.
NEAR, WIDE = 2.0, 20.0


class Reach:
    """Arrays are indexed by leader, move and decision."""

    def __init__(self, session: Session, batch: LeaderBatch, point: Floats, sizes: Floats) -> None:
        self.base, self.units, self._lower, self._upper = (
            values[batch.entries][:, None] for values in (point, sizes, *session.bounds)
        )
        self._generator, self._size = session.generator, batch.entries.shape[1]
        self._decades = DECADES if session.problem.has_derivatives else SIMULATOR_DECADES
        self._horizon = 10 ** self._decades[-1] * self.units
        self.least, self.most = self._box(self._horizon)

    def is_at_horizon(self, moves: Floats) -> NDArray[np.bool_]:
        is_open = np.where(moves > self.base, self._upper, -self._lower) == np.inf
        return np.asarray((is_open & (np.abs(moves - self.base) > self._horizon / 2)).any(axis=2))

    def scan(self, count: int) -> Floats:
        """About so many moves for each leader, the point itself first."""
        size, generator, third = self._size, self._generator, max(count // 3, 2)
        shares = (np.arange(third)[:, None] + generator.random(size)) / third
        shares = generator.permuted(shares, axis=0) if size > 1 else shares
        low, high = self._box(np.minimum(WIDE * self.units, self._horizon))
        first = np.maximum(low, self.base - NEAR * self.units)
        last = np.minimum(high, self.base + NEAR * self.units)
        rungs = (np.arange(third) + generator.random()) / third * (len(self._decades) - 1)
        lengths = 10 ** np.interp(rungs, np.arange(len(self._decades)), self._decades)
        parts = [low + shares * (high - low), first + (1 - shares) * (last - first)]
        parts.append(self.base + lengths[:, None] * self.directions(third) * self.units)
        if size > 1:
            # Concave costs are least at corners, and a change of one decision alone is common.
            corners = np.where(shares[::4] < 1 / 2, low, high)
            is_alone = np.arange(third)[:, None] % size == np.arange(size)
            parts += [corners, np.where(is_alone, parts[0], self.base)]
        return np.asarray(np.clip(np.hstack([self.base, low, high, *parts]), self.least, self.most))

    def directions(self, count: int) -> Floats:
        """Opposite pairs: half along axes and half oblique."""
        size, pairs = self._size, (count + 1) // 2
        directions = np.ones((pairs, size))
        if size > 1:
            directions = self._generator.standard_normal((pairs, size))
            axes = np.resize(self._generator.permutation(size), len(directions[::2]))
            directions[::2] = axes[:, None] == np.arange(size)
            directions /= np.abs(directions).max(axis=1, keepdims=True)
        return np.stack([directions, -directions], axis=1).reshape(-1, size)[:count]

    def _box(self, reach: Floats) -> tuple[Floats, Floats]:
        """A finite bound is within reach, however far away it is."""
        return (
            np.where(np.isfinite(self._lower), self._lower, self.base - reach),
            np.where(np.isfinite(self._upper), self._upper, self.base + reach),
        )
