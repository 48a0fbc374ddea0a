"""A record of a run that stays small however long the run is."""

from __future__ import annotations

import time

import numpy as np
from numpy.typing import NDArray

from hiergames._model.spec import Floats
from hiergames._solvers.estimate import Estimate

MOST_ROWS = 512
MOST_NUMBERS = 2**19


class History:
    """Keeps every step, then every second one, then every fourth; and always the latest."""

    def __init__(self, decisions: int) -> None:
        self._decisions, self._began = decisions, time.perf_counter()
        self._most = min(MOST_ROWS, max(16, MOST_NUMBERS // max(decisions, 1)))
        self._rows: list[tuple[int, float, float, Floats]] = []
        self._steps, self._stride, self._has_extra = 0, 1, False

    def record(self, samples: int, estimate: Estimate) -> None:
        if self._has_extra:
            self._rows.pop()
        if len(self._rows) >= self._most:
            self._rows, self._stride = self._rows[::2], 2 * self._stride
        seconds = time.perf_counter() - self._began
        self._rows.append((samples, seconds, estimate.residual, estimate.point[: self._decisions]))
        self._has_extra = self._steps % self._stride > 0
        self._steps += 1

    def arrays(self) -> dict[str, NDArray[np.generic]]:
        rows = self._rows
        return {
            "samples": np.array([row[0] for row in rows], dtype=np.int64),
            "seconds": np.array([row[1] for row in rows]),
            "residual": np.array([row[2] for row in rows]),
            "decisions": np.array([row[3] for row in rows]).reshape(len(rows), self._decisions),
        }
