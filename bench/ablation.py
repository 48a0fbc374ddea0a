"""Switches each rule of the default method and its check off in turn, and counts what is lost.

A rule whose row equals the first one's, in every count, has no reason to stay.
"""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

import coverage_study
import families
import numpy as np
import planted
from games import kink_game
from yardsticks import KinkGame

import hiergames as hg
from hiergames._kernels.newton import default_settings

MAX_SAMPLES = 2 * 10**7
FAMILIES = ("rare_outage", "spike_offer", "newsvendor", "reserve", "entry_deterrence")


def settings(**changes: float) -> AbstractContextManager[Any]:
    changed = default_settings() | changes
    return patch("hiergames._solvers.newton.auto.default_settings", lambda: changed)


RULES = {
    "all rules": nullcontext(),
    "no incumbent": settings(max_returns=0),
    "no interval test": settings(test_reach=0.0),
    "no safety factor": settings(safety=1.0),
    "no floor under the noise": settings(best_rate=100.0),
    "no suspicion of close agreement": settings(lucky_share=0.0),
    "no limit on an exact problem's width": settings(widest=1.0),
    "no pooled passes": settings(max_passes=1),
    "no probe of tails": settings(levels=1),
    "no untested steps": settings(trusted_errors=1e-3),
    "no reuse of slopes": settings(reuse_correction=0.0),
    "no differences fitted to the noise": settings(span_share=1e9),
    "no least count of stairs": settings(least_stairs=0),
    "no Jacobian's term": settings(has_jacobian_term=False),
    "no joint outcomes": patch("hiergames._compiler.backend.joint_outcomes.USUAL", 2),
    "no probe at far moves": patch(
        "hiergames._verification.regret.RegretSearch._enriched", lambda _, plan, leaders: plan
    ),
}


def cases(seeds: int) -> Iterator[tuple[hg.Game, np.ndarray | None, dict[str, Any]]]:
    """Each with its answer, if that is unique."""
    for seed in range(seeds):
        for name in FAMILIES:
            case = families.FAMILIES[name](seed)
            yield case.game, case.exact, case.options | {"rng": seed}
        for build, _ in coverage_study.CASES.values():
            yield *build(), {"rtol": 2e-3, "rng": seed}
        for game, answer, _ in map(planted.plant, range(4 * seed, 4 * seed + 4)):
            yield game, answer, {"rtol": 1e-4, "rng": seed}
        data = KinkGame.draw(13 + seed)
        yield kink_game(data), data.equilibrium(), {"rtol": 1e-2, "rng": seed}


def outcomes(seeds: int) -> tuple[Counter[str], np.ndarray]:
    counts, samples = Counter[str](), []
    for game, answer, options in cases(seeds):
        try:
            result = hg.solve(game, threads=1, max_samples=MAX_SAMPLES, **options)
        except hg.SolveError as error:
            result = error.result
        samples.append(result.samples)
        counts["unsolved"] += not result.success
        if result.success and answer is not None:
            distance, size = np.abs(result["x"] - answer), np.abs(answer).max()
            counts["false"] += distance.max() > 2 * options["rtol"] * size
            counts["missed"] += (distance > result.error("x") + 1e-7 * size).any()
    return counts, np.array(samples)


def run(report: Any, quick: bool) -> None:
    usual = None
    for name, switch in RULES.items():
        with switch, warnings.catch_warnings():
            warnings.simplefilter("ignore", hg.ConvergenceWarning)
            counts, samples = outcomes(1 if quick else 6)
        usual = samples if usual is None else usual
        unit = (
            f"false successes in {len(samples)}; {counts['unsolved']} unsolved; bars miss in "
            f"{counts['missed']}; {np.exp(np.log(samples / usual).mean()):.2f} of the evaluations"
        )
        report.figure(name, counts["false"], unit)
