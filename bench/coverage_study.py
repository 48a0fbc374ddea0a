"""How often the 95% intervals cover the exact answer, and how far they exceed the error."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from games import entry_game
from scipy import stats
from yardsticks import EntryGame

import hiergames as hg

Case = tuple[hg.Game, np.ndarray]


def entry() -> Case:
    market = EntryGame.draw()
    return entry_game(market), market.equilibrium()


def newsvendor(demand: Callable[[hg.Game], Any], quantile: Callable[[Any], Any]) -> Case:
    """Three sellers whose best stocks are known quantiles of demand."""
    game, fractile = hg.Game(), np.array([0.3, 0.6, 0.9])
    x = game.leaders("x", 3, lower=0)
    sales = game.followers("sales", 3, upper=x)
    game.minimize(sales, (sales - demand(game)) ** 2)
    game.maximize(x, sales - (1 - fractile) * x)
    return game, quantile(fractile)


def normal_tails() -> Case:
    law = stats.norm(50, 20)
    return newsvendor(lambda game: game.random("demand", law), law.ppf)


def lognormal_tails() -> Case:
    """Cournot competition whose intercept is the square of a lognormal input."""
    game, cost = hg.Game(), np.array([1.0, 2.0, 3.0])
    x = game.leaders("x", 3, lower=0)
    intercept = game.random("shock", stats.lognorm(0.4)) ** 2
    game.maximize(x, (intercept - x.sum()) * x - cost * x**2 / 2)
    return game, np.linalg.solve(np.diag(1 + cost) + 1, np.full(3, np.exp(2 * 0.4**2)))


def fifty_inputs() -> Case:
    weights = np.linspace(0.5, 1.5, 50)
    total = stats.norm(10 * weights.sum(), 2 * np.linalg.norm(weights))
    return newsvendor(lambda game: weights @ game.random("parts", stats.norm(10, 2), 50), total.ppf)


def binding_expectation() -> Case:
    """Each leader would sell more, but its expected overshoot of a random limit is capped."""
    game, cap = hg.Game(), np.array([0.02, 0.1, 0.3])
    limit = game.random("limit", stats.uniform(1, 2))
    x = game.leaders("x", 3, lower=0)
    game.maximize(x, (20 - x.sum()) * x)
    game.constrain(x, hg.expect(np.maximum(x - limit, 0)) <= cap)
    return game, 1 + 2 * np.sqrt(cap)


CASES = {
    "entry game": (entry, 1e-6),
    "normal tails": (normal_tails, 1e-4),
    "lognormal tails": (lognormal_tails, 1e-4),
    "50 random inputs": (fifty_inputs, 1e-3),
    "binding expectation": (binding_expectation, 1e-4),
}


def study(name: str, seeds: int, **options: Any) -> tuple[float, float, float]:
    """The least coverage of any entry, the median ratio of interval to error, and successes."""
    build, rtol = CASES[name]
    game, answer = build()
    results = [hg.solve(game, rng=seed, **{"rtol": rtol, **options}) for seed in range(seeds)]
    errors = np.array([np.abs(result["x"] - answer) for result in results])
    widths = np.array([result.error("x") for result in results])
    coverage = (errors <= widths).mean(axis=0).min()
    return coverage, np.median(widths / errors), np.mean([result.success for result in results])


def run(report: Any, quick: bool) -> None:
    seeds = 20 if quick else 200
    for name in CASES:
        coverage, ratio, successes = study(name, seeds)
        report.figure(f"{name}: covered, worst entry", 100 * coverage, f"% of {seeds} seeds")
        report.figure(f"{name}: interval over error", ratio, "median")
        report.figure(f"{name}: converged", 100 * successes, "%")
