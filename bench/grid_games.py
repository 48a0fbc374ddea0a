"""Checked solves of firms on small grids, beside the brute force that merely judges the answer.

Each time includes compiling. The target is a third: three times as long as the judge.
"""

from __future__ import annotations

from time import process_time
from typing import Any

from grid_firms import Firms
from grid_market import PEERS
from market_families import merit_oligopoly
from measuring import installed

import hiergames as hg

MAX_GAIN = 1e-3
GAMES = [
    ("case5_pjm", "qp", "quantity", [4]),
    ("case5_pjm", "lp", "capacity", [4]),
    ("case5_pjm", "lp", "quantity", [2, 4]),
    ("case5_pjm", "qp", "bid", [2, 4]),
    ("case14_ieee", "qp", "quantity", [0]),
    ("case30_ieee", "lp", "capacity", [0]),
    ("case30_ieee", "lp", "quantity", [0], 365),
]


def has_peers(report: Any) -> bool:
    return all(installed(report, "firms on grids", peer) for peer in PEERS)


def timed_solve(game: hg.Game, **options: Any) -> tuple[hg.Result, float]:
    start, result = process_time(), hg.solve(game, rng=0, threads=1, **options)
    assert result.success, result.message
    return result, process_time() - start


def compare(report: Any, firms: Firms) -> None:
    result, seconds = timed_solve(firms.game())
    start, gain = process_time(), firms.gain(result["x"])
    judged = process_time() - start
    assert gain < MAX_GAIN, f"{firms.name}: a firm gains {gain:.2g} of its profit"
    report.ratio(firms.name, seconds, f"brute force in {firms.grid.peer}", judged, target=1 / 3)


def count_evaluations(report: Any, seeds: int) -> None:
    """On a single bus, where the answer has a closed form."""
    counts = []
    for seed in range(seeds):
        case = merit_oligopoly(seed)
        result = timed_solve(case.game, rtol=1e-6)[0]
        assert abs(result["x"] - case.exact).max() <= 1e-6 * case.exact.max()
        counts.append(result.samples)
    report.figure("merit order of 3 to 1e-6", max(counts), "evaluations", at_most=100_000)


def run(report: Any, quick: bool) -> None:
    count_evaluations(report, 1 if quick else 10)
    if has_peers(report):
        for row in GAMES[: 1 if quick else None]:
            compare(report, Firms(*row))
