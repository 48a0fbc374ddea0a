"""The time of a solve that compiles nothing, in this release or an earlier one."""

from __future__ import annotations

import time

import numpy as np
from games import entry_game, kink_game
from yardsticks import EntryGame, KinkGame

import hiergames as hg

SEEDS = 20


def warm_seconds(name: str, rtol: float) -> float:
    """With the closing check, averaged over seeds."""
    data = EntryGame.draw() if name == "entry" else KinkGame.draw()
    game = entry_game(data) if isinstance(data, EntryGame) else kink_game(data)
    hg.solve(game, rtol=rtol, rng=SEEDS, threads=1)
    began = time.perf_counter()
    results = [hg.solve(game, rtol=rtol, rng=seed, threads=1) for seed in range(SEEDS)]
    seconds, exact = time.perf_counter() - began, data.equilibrium()
    for result in results:
        assert result.success and np.abs(result["x"] - exact).max() <= 2 * rtol * abs(exact).max()
    return seconds / SEEDS
