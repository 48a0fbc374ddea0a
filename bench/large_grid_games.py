"""Firms on 118 buses: as in `grid_games`, and then with each bus's load varying on its own."""

from __future__ import annotations

from time import process_time
from typing import Any

import numpy as np
from grid_firms import BUS_SPREAD, HIGH, LOW, Firms
from grid_games import MAX_GAIN, compare, has_peers, timed_solve

GAMES = [
    ("case118_ieee", "lp", "quantity", [12]),
    ("case118_ieee", "qp", "bid", [12, 16]),
    ("case118_ieee", "qp", "quantity", [11, 12, 16]),
]
PEER_SOLVES, TIMED_SOLVES = 500_000, 2000


def seconds_to_clear(firms: Firms, x: Any) -> float:
    rng = np.random.default_rng(0)
    loads = rng.normal(1, BUS_SPREAD, (TIMED_SOLVES, len(firms.grid.load)))
    offers = [firms.offer(x, load * rng.uniform(LOW, HIGH)) for load in loads]
    start = process_time()
    for offer in offers:
        firms.clear(*offer)
    return (process_time() - start) / TIMED_SOLVES


def run(report: Any, quick: bool) -> None:
    if not has_peers(report):
        return
    for row in () if quick else GAMES:
        compare(report, Firms(*row))
    firms = Firms("case5_pjm", "qp", "quantity", [2, 4]) if quick else Firms(*GAMES[-1])
    result, seconds = timed_solve(firms.game(buses_vary=True), rtol=1e-2)
    name = f"{firms.name}, independent loads"
    gains, noise = firms.drawn_gains(result["x"], 256 if quick else 8192)
    assert (gains < MAX_GAIN + 3 * noise).all(), f"{name}: gains {gains} with errors {noise}"
    report.figure(f"{name}: largest gain on common draws", gains.max(), "of profit")
    budget = PEER_SOLVES * seconds_to_clear(firms, result["x"])
    report.ratio(name, seconds, f"{PEER_SOLVES:,} DAQP solves", budget, target=1)
