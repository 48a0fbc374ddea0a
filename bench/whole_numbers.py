"""Investment games in whole numbers under random demand, against enumeration of every profile."""

from __future__ import annotations

import itertools
import time
import warnings
from collections import Counter

import numpy as np
from reporting import Report
from scipy import stats

import hiergames as hg

LOW, WIDTH = 40.0, 30.0  # Of the uniform demand.


def mean_excess(level: np.ndarray, table: np.ndarray | None = None) -> np.ndarray:
    """E max(demand - level, 0)."""
    if table is not None:
        return np.maximum(table - level[..., None], 0).mean(axis=-1)
    return np.clip(LOW + WIDTH - level, 0, WIDTH) ** 2 / (2 * WIDTH) + np.maximum(LOW - level, 0)


def investment(seed: int) -> tuple[hg.Game, set[tuple[int, ...]]]:
    """Firms build units and a fringe enters. Their effects on each other's prices are lopsided,
    so some games have no equilibrium. Returns the game and all its equilibria."""
    rng = np.random.default_rng(seed)
    firms, most = rng.integers(2, 7), rng.integers(1, 4)
    size, cost = rng.uniform(3, 12, firms) / most**0.5, rng.uniform(20, 45, firms)
    effect = rng.uniform(-1, 1, (firms, firms))
    effect = 0.6 + 2.5 * rng.random() * (effect - effect.T)
    entry, table = rng.uniform(10, 45), rng.uniform(LOW, LOW + WIDTH, 50) if seed % 2 else None

    game = hg.Game()
    if table is None:
        demand, mean = game.random("demand", stats.uniform(LOW, WIDTH)), LOW + WIDTH / 2
    else:
        demand, mean = game.scenarios("demand", table), table.mean()
    units = game.leaders("units", firms, lower=0, upper=most, integer=True)
    fringe, sold = game.follower("fringe", lower=0), size * units
    game.maximize(fringe, (demand - sold.sum() - fringe - entry) * fringe)
    game.maximize(units, (demand - effect @ sold - fringe / 2 - cost) * sold)

    profiles = np.array(list(itertools.product(range(most + 1), repeat=firms)))
    sold = size * profiles
    fringe = mean_excess(sold.sum(axis=1) + entry, table)[:, None] / 2
    profits = ((mean - sold @ effect.T - fringe / 2 - cost) * sold).T.reshape(
        firms, *[most + 1] * firms
    )
    is_best = [profit == profit.max(axis=i, keepdims=True) for i, profit in enumerate(profits)]
    return game, set(map(tuple, profiles[np.all(is_best, axis=0).ravel()].tolist()))


def investment_verdict(seed: int) -> str:
    game, equilibria = investment(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hg.ConvergenceWarning)
        result = hg.solve(game, rng=seed, threads=1)
    if not equilibria:
        return "has none, and says so" if result.status == "not_equilibrium" else "wrong"
    is_right = (
        result.success
        and result.check in ("all", "proved")
        and tuple(result["units"]) in equilibria
    )
    return "equilibrium found" if is_right else "wrong"


def portfolio(seed: int, plants: int = 20) -> tuple[hg.Game, np.ndarray]:
    """One firm chooses which plants to build and how much to sell. Returns the best choice too."""
    rng = np.random.default_rng(seed)
    size = rng.uniform(1, 6, plants)
    cost, entry = size * rng.uniform(8, 20, plants), rng.uniform(10, 30)

    game = hg.Game()
    demand = game.random("demand", stats.uniform(LOW, WIDTH))
    build = game.leader("build", plants, lower=0, upper=1, integer=True)
    sold, fringe = game.leader("sold", lower=0), game.follower("fringe", lower=0)
    price = demand - sold - fringe
    game.maximize(fringe, (price - entry) * fringe)
    game.maximize([build, sold], price * sold - cost @ build)
    game.constrain(sold, sold <= size @ build)

    sizes = costs = np.zeros(1)
    for one, paid in zip(size, cost, strict=True):
        sizes, costs = np.append(sizes, sizes + one), np.append(costs, costs + paid)
    grid = np.linspace(0, size.sum(), 200_001)
    revenue = np.maximum.accumulate((LOW + WIDTH / 2 - grid - mean_excess(grid + entry) / 2) * grid)
    best = int((np.interp(sizes, grid, revenue) - costs).argmax())
    return game, best >> np.arange(plants) & 1


def run(report: Report, quick: bool) -> None:
    began, seeds = time.perf_counter(), range(10 if quick else 200)
    verdicts = [investment_verdict(seed) for seed in seeds]
    for name, count in Counter(verdicts).items():
        report.figure(f"investment games: {name}", count, f"of {len(seeds)}")
    report.figure("a game, with its enumeration", (time.perf_counter() - began) / len(seeds), "s")
    assert "wrong" not in verdicts, f"wrong: {[s for s in seeds if verdicts[s] == 'wrong']}"
    for seed in range(1 if quick else 5):
        (game, best), began = portfolio(seed, 10 if quick else 20), time.perf_counter()
        result = hg.solve(game, rng=seed, threads=1)
        assert result.success and (result["build"] == best).all(), f"portfolio {seed} is wrong"
        report.figure(
            f"{len(best)} plants and a sale, seed {seed}", time.perf_counter() - began, "s"
        )
