"""What labels and reports cost: keyed against plain games, and `by_scenario` against a mean."""

from __future__ import annotations

from typing import Any

import numpy as np
from measuring import installed, least_seconds

import hiergames as hg


def run(report: Any, quick: bool) -> None:
    if installed(report, "labels", "pandas"):
        _building(report, 300 if quick else 10_000, 1 if quick else 5)
        _by_scenario(report, 240 if quick else 8_760, 1 if quick else 20)


def _building(report: Any, count: int, repeats: int) -> None:
    """Up to the checked model, since the compiler never sees a label."""
    import pandas as pd

    rng = np.random.default_rng(0)
    names = pd.Index([f"plant {k}" for k in range(count)], name="plant")
    cost, capacity = (pd.Series(rng.uniform(1, 9, count), names) for _ in range(2))
    shuffled = capacity.sample(frac=1, random_state=0)

    def build(players: Any, cost: Any, capacity: Any) -> hg.Game:
        game = hg.Game()
        x = game.leaders("x", players, lower=0, upper=capacity)
        price = game.scenarios("level", [90, 110]) - x.sum() / count
        game.maximize(x, (price - cost) * x - cost * x**2)
        game._snapshot()
        return game

    arguments = (names, cost, shuffled), (count, cost.to_numpy(), capacity.to_numpy())
    keyed, plain = (hg.solve(build(*each), rng=0, check=False)["x"] for each in arguments)
    np.testing.assert_array_equal(keyed, plain)
    keyed, plain = least_seconds(*(lambda a=a: build(*a) for a in arguments), repeats=repeats)
    report.figure(f"Building {count:,} keyed leaders", keyed / plain, "times the plain game", 1.2)


def _by_scenario(report: Any, rows: int, repeats: int) -> None:
    import pandas as pd

    hours = pd.date_range("2025-01-01", periods=rows, freq="h")
    load = pd.DataFrame(np.random.default_rng(0).uniform(40, 120, (rows, 2)), hours, ["N", "S"])
    game = hg.Game()
    hour, x = game.scenarios("hour", load), game.leader("x", lower=0)
    y = game.follower("y", (load.columns, 4), lower=0, upper=35)
    game.minimize(y, (np.arange(1, 5) * 10 * y + y**2).sum())
    price = game.constrain(y, y.sum(axis=1) == hour)
    game.maximize(x, price.sum() * x - x**2)
    result = hg.solve(game, rng=0, threads=1)
    np.testing.assert_allclose(result.by_scenario(price).mean(), result[price])

    def mean() -> None:
        result._expectations.clear()
        result[price]

    ours, one_pass = least_seconds(lambda: result.by_scenario(price), mean, repeats=repeats)
    report.figure(f"by_scenario on {rows:,} rows", ours / one_pass, "times their exact mean", 1.5)
