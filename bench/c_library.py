"""An exported game through ctypes, for the benchmarks and tests of the C library."""

from __future__ import annotations

import ctypes
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import hiergames as hg

OK, NOT_FINITE, NO_SOLUTION, EMPTY_SET, BUDGET, BAD_ARGUMENT = 0, 2, 3, 7, 20, 21
BAD_FILE, NEWER_FILE, OLDER_FILE, UNSUPPORTED, STALLED = range(24, 29)
TOLERANCE, MAX_SAMPLES, LEAST_SCALE = 3, 4, 5
LEADERS, FOLLOWERS = 0, 1

Found = tuple[int, np.ndarray]  # A status first.


def _pointer(array: np.ndarray) -> ctypes.c_void_p:
    return array.ctypes.data_as(ctypes.c_void_p)


class Loaded:
    def __init__(self, path: Path) -> None:
        self.handle = ctypes.c_void_p()
        self.c = ctypes.CDLL(hg.get_library())
        assert self.c.hg_game_load(ctypes.byref(self.handle), os.fsencode(path)) == OK

    @classmethod
    def of(cls, game: hg.Game) -> Loaded:
        with tempfile.TemporaryDirectory() as folder:
            hg.export(game, path := Path(folder, "game"))
            return cls(path)

    def __del__(self) -> None:
        if self.handle:
            self.c.hg_game_free(self.handle)

    def empty(self, kind: int) -> np.ndarray:
        return np.full(self.c.hg_game_size(self.handle, kind), np.nan)

    def set(self, setting: int, value: float) -> None:
        assert self.c.hg_game_set(self.handle, setting, ctypes.c_double(value)) == OK

    def set_parameter(self, name: str, values: Any) -> None:
        values = np.array(values, float)
        status = self.c.hg_game_set_parameter(
            self.handle, name.encode(), _pointer(values), values.size
        )
        assert status == OK

    def start(self) -> np.ndarray:
        x = self.empty(LEADERS)
        assert self.c.hg_game_start(self.handle, _pointer(x)) == OK
        return x

    def reaction(self, x: Any, scenario: Any) -> Found:
        x, scenario, y = np.array(x, float), np.array(scenario, float), self.empty(FOLLOWERS)
        return self.c.hg_game_reaction(self.handle, *map(_pointer, (x, scenario, y))), y

    def pseudo_gradient(self, x: Any, samples: int, seed: int = 0) -> Found:
        x, gradient = np.array(x, float), self.empty(LEADERS)
        counts = ctypes.c_int64(samples), ctypes.c_uint64(seed)
        status = self.c.hg_game_pseudo_gradient(
            self.handle, _pointer(x), *counts, _pointer(gradient)
        )
        return status, gradient

    def vrspp(self, start: Any, seed: int = 0) -> Found:
        """It leaves `residual` and `samples`."""
        status, x, residual = self._run(self.c.hg_game_vrspp, start, seed)
        self.residual = residual[0]
        return status, x

    def solve(self, start: Any, seed: int = 0) -> Found:
        """It leaves `error` and `samples`."""
        status, x, error = self._run(self.c.hg_game_solve, start, seed)
        self.error = error[: x.size]
        return status, x

    def _run(self, method: Any, start: Any, seed: int) -> tuple[int, np.ndarray, np.ndarray]:
        x, samples = np.array(start, float), ctypes.c_int64()
        found = np.full(x.size + 1, np.nan)
        status = method(
            self.handle, ctypes.c_uint64(seed), _pointer(x), _pointer(found), ctypes.byref(samples)
        )
        self.samples = samples.value
        return status, x, found
