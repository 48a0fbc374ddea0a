"""How often a success is true, on seeded families of market models with exact references.

A success is false if a leader gains over `MAX_GAIN` of its best profit, or if the answer is over
twice the tolerance from the unique equilibrium. `python bench/families.py FIRST COUNT [FAMILY ...]`
runs other seeds.
"""

from __future__ import annotations

import sys
import time
import warnings
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import further_families
import market_families
import numpy as np
from market_families import MAX_GAIN

import hiergames as hg

MAX_TIME = 10
FAMILIES = {f.__name__: f for f in (*market_families.FAMILIES, *further_families.FAMILIES)}


class Trial(NamedTuple):
    verdict: str  # "right", "false success" or "honest failure".
    bars_miss: bool
    seconds: float
    detail: str


def trial(name: str, seed: int, **options: Any) -> Trial:
    case = FAMILIES[name](seed)
    began = time.process_time()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hg.ConvergenceWarning)
            result = hg.solve(case.game, rng=seed, threads=1, **case.options | options)
    except hg.SolveError as error:
        return Trial("honest failure", False, time.process_time() - began, str(error))
    seconds, x = time.process_time() - began, np.atleast_1d(result["x"])
    gain, exact = case.gain(x), x if case.exact is None else case.exact
    distance = abs(x - exact)
    off = distance.max() / (case.options["rtol"] * abs(exact).max())
    detail = f"{result.status}, check {result.check}, gain {gain:.2g}, {off:.3g} tolerances off"
    if not result.success:
        return Trial("honest failure", False, seconds, detail)
    # The references themselves are good to about seven digits.
    misses = bool((distance > result.error("x") + 1e-7 * abs(x)).any())
    return Trial(
        "false success" if gain > MAX_GAIN or off > 2 else "right", misses, seconds, detail
    )


def study(report: Any, names: Iterable[str], seeds: range) -> None:
    for name in names:
        trials = [trial(name, seed, max_time=MAX_TIME) for seed in seeds]
        for seed, one in zip(seeds, trials, strict=True):
            if one.verdict != "right" or one.bars_miss:
                print(f"  {name}({seed}): {one.verdict}; {one.detail}", file=sys.stderr)
        verdicts, seconds = Counter(one.verdict for one in trials), [one.seconds for one in trials]
        unit = (
            f"of {len(seeds)}; {verdicts['right']} right, bars miss in "
            f"{sum(one.bars_miss for one in trials)}; CPU {np.median(seconds):.2f} s at the "
            f"median, {max(seconds):.1f} s at most"
        )
        report.figure(f"{name}: false successes", verdicts["false success"], unit, at_most=0)


def run(report: Any, quick: bool) -> None:
    study(report, FAMILIES, range(2 if quick else 40))


if __name__ == "__main__":
    from reporting import Report

    first, count = map(int, sys.argv[1:3])
    study(Report(sys.stdout, False), sys.argv[3:] or FAMILIES, range(first, first + count))
