"""How often `hg_game_solve` is right, and how often its intervals cover, on convex games."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

import coverage_study
import market_families
import numpy as np
from c_library import BUDGET, OK, TOLERANCE, UNSUPPORTED, Loaded

FAMILIES = "newsvendor", "reserve", "mixed_scales", "cvar"
Trial = tuple[Loaded, np.ndarray, float]  # With the exact answer and a tolerance.


def trials(name: str, seeds: int) -> Iterator[Trial]:
    """One game for all seeds, or a family's game of each seed."""
    if name in coverage_study.CASES:
        build, rtol = coverage_study.CASES[name]
        game, answer = build()
        yield from [(Loaded.of(game), answer, rtol)] * seeds
        return
    for case in map(getattr(market_families, name), range(seeds)):
        yield Loaded.of(case.game), np.ravel(case.exact), case.options["rtol"]


def study(name: str, seeds: int) -> tuple[Counter[int], float, float]:
    """The statuses; and of successes, the least coverage of an entry and the most tolerances off.

    The start is a tenth off, as after a change of parameters.
    """
    statuses, covered, worst = Counter[int](), [], 0.0
    for seed, (loaded, answer, rtol) in enumerate(trials(name, seeds)):
        loaded.set(TOLERANCE, rtol)
        status, x = loaded.solve(loaded.start() * (1.1 if seed % 2 else 0.9), seed)
        statuses[status] += 1
        if status == OK:
            # The references themselves are good to about seven digits.
            covered.append(abs(x - answer) <= loaded.error + 1e-7 * abs(x))
            worst = max(worst, abs(x - answer).max() / (rtol * abs(answer).max()))
    return statuses, np.mean(covered, axis=0).min() if covered else np.nan, worst


def run(report: Any, quick: bool) -> None:
    seeds = 3 if quick else 200
    for name in (*coverage_study.CASES, *FAMILIES):
        statuses, coverage, worst = study(name, seeds)
        unit = (
            f"% of {statuses[OK]} successes in {seeds}; {statuses[BUDGET]} out of budget, "
            f"{statuses[UNSUPPORTED]} unsupported"
        )
        report.figure(f"{name}: covered", 100 * coverage, unit)
        report.figure(f"{name}: furthest success", worst, "tolerances", at_most=2)
