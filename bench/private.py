"""What privacy costs: rounds, bytes and time of `hg.coordinate`, beside one central solve."""

from __future__ import annotations

import pickle
import time
from typing import Any

import numpy as np
from games import entry_game
from private_games import Tapped, decisions, split
from yardsticks import EntryGame

import hiergames as hg

RTOL = 1e-3


def run(report: Any, quick: bool) -> None:
    for count in (2, 5) if quick else (2, 5, 13, 30, 100):
        market = EntryGame.draw(count)
        players, game, exact = split(market), entry_game(market), market.equilibrium()
        calls: list[tuple[str, int]] = []

        def note(*call: Any, calls: list[tuple[str, int]] = calls) -> None:
            calls.append((call[0], len(pickle.dumps(call))))

        # These first runs compile, so that neither timed run does.
        result = hg.coordinate([Tapped(player, note) for player in players], rtol=RTOL, rng=0)
        hg.solve(game, rtol=RTOL, rng=0, threads=1)
        if not result.success or np.any(np.abs(decisions(result, count)[0] - exact) > RTOL * exact):
            raise RuntimeError(f"With {count} players the answer is wrong. {result.message}")
        began = time.perf_counter()
        hg.coordinate(players, rtol=RTOL, rng=0)
        between = time.perf_counter()
        hg.solve(game, rtol=RTOL, rng=0, threads=1)
        name = f"entry game, {count} private players"
        report.ratio(name, between - began, "a central solve", time.perf_counter() - between)
        report.figure(f"{name}, rounds", sum(call == "_respond" for call, _ in calls), "")
        report.figure(f"{name}, sent", sum(size for _, size in calls) / 1e3, "kB")
