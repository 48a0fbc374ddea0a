"""Building, solving and checking large games, beside a build of the first release.

Each run has a process of its own and one thread, and its answer is checked there.
"""

from __future__ import annotations

from typing import Any

import earlier_release
import numpy as np
from measuring import in_new_process
from scale import many_leaders, measured

import hiergames as hg


def dense_followers(size: int) -> list[float]:
    """A leader steers followers whose map has a dense matrix. Returns seconds and megabytes."""
    rng = np.random.default_rng(size)
    matrix, push = rng.normal(size=(size, size)) + size * np.eye(size), rng.uniform(1, 2, size)

    def build() -> hg.Game:
        game = hg.Game()
        x, y = game.leader("x"), game.follower("y", size)
        game.vi(y, matrix @ y - push * x)
        game.minimize(x, ((y - 1) ** 2).sum())
        return game

    result, costs = measured(build)
    response = np.linalg.solve(matrix, push)
    np.testing.assert_allclose(result["x"], response.sum() / (response @ response), rtol=2e-4)
    return costs


def run(report: Any, quick: bool) -> None:
    if not earlier_release.available(report, "large games"):
        return
    leaders, size = (300, 50) if quick else (10_000, 300)
    cases = [
        (f"entry game, {leaders:,} leaders", many_leaders, ("entry", leaders), 4),
        (f"kink game, {leaders:,} leaders", many_leaders, ("kink", leaders), 4),
        (f"{size} followers with a dense matrix", dense_followers, (size,), None),
    ]
    for name, job, arguments, target in cases:
        ours = in_new_process(job, *arguments)
        theirs = earlier_release.in_earlier_release(job, *arguments)
        report.ratio(name, ours[0], earlier_release.NAME, theirs[0], target)
        share = ours[1] / max(theirs[1], 1.0)
        report.figure(f"{name}, memory", share, f"of {earlier_release.NAME}'s", at_most=1)
