"""How often the intervals of `hg.coordinate` cover the exact equilibrium."""

from __future__ import annotations

from typing import Any

import numpy as np
from private_games import decisions, split
from yardsticks import EntryGame, KinkGame

import hiergames as hg

RTOL = 1e-3
GAMES = {"entry game, 5 players": EntryGame.draw(5), "bilevel game, 13 players": KinkGame.draw(13)}


def run(report: Any, quick: bool) -> None:
    seeds = 2 if quick else 100
    for name, data in GAMES.items():
        players, exact = split(data), data.equilibrium()
        missed, failed, worst = 0, 0, 0.0
        for seed in range(seeds):
            result = hg.coordinate(players, rtol=RTOL, rng=seed)
            values, errors = decisions(result, len(exact))
            failed += not result.success
            missed += bool(np.any(np.abs(values - exact) > errors))
            worst = max(worst, np.abs(values - exact).max() / (RTOL * np.abs(exact).max()))
        report.figure(f"{name}, runs with no success", failed, f"of {seeds}", at_most=0)
        report.figure(f"{name}, runs in which any interval misses", 100 * missed / seeds, "%", 10)
        report.figure(f"{name}, largest error", worst, "tolerances", at_most=1)
