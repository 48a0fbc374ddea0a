"""Time and memory as games grow. Each case has a process of its own.

A time covers building the game, the default solve and the closing check. Memory is the peak above
what the imports and the input data took.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from games import entry_game, kink_game
from measuring import in_new_process, peak_megabytes
from scipy import optimize, sparse
from yardsticks import EntryGame, KinkGame

import hiergames as hg


def measured(build: Callable[[], hg.Game], threads: int = 1) -> tuple[hg.Result, list[float]]:
    """The result, then seconds and megabytes."""
    held, start = peak_megabytes(), time.perf_counter()
    result = hg.solve(build(), rng=0, threads=threads)
    costs = [time.perf_counter() - start, peak_megabytes() - held]
    assert result.success, result.message
    return result, costs


def many_leaders(kind: str, leaders: int) -> list[float]:
    if kind == "entry":
        data, build = EntryGame.draw(leaders, leaders // 10), entry_game
    else:
        data, build = KinkGame.draw(leaders), kink_game
    result, costs = measured(lambda: build(data))
    exact = data.equilibrium()
    np.testing.assert_allclose(result["x"], exact, rtol=0, atol=2e-4 * np.abs(exact).max())
    # Small errors of one sign could pass the test above and still add up.
    np.testing.assert_allclose(result["x"].sum(), exact.sum(), rtol=1e-3)
    return costs


def long_table(rows: int, threads: int) -> float:
    """Eight newsvendors share a table of demands. Returns the memory taken, in tables."""
    table = np.random.default_rng(0).gamma(9, 5, size=(rows, 8))

    def build() -> hg.Game:
        game = hg.Game()
        demand, stock = game.scenarios("demand", table), game.leaders("stock", 8, lower=0)
        game.maximize(stock, 7 * np.minimum(stock, demand) - 5 * stock)
        return game

    result, (_, megabytes) = measured(build, threads)
    np.testing.assert_allclose(result["stock"], np.quantile(table, 2 / 7, axis=0), rtol=1e-3)
    return megabytes * 1e6 / table.nbytes


def network(side: int) -> list[float]:
    """A leader sells at the middle of a square grid, at the nodal price of a dispatch."""
    rng, nodes = np.random.default_rng(side), side * side
    path = sparse.eye_array(side, side - 1) - sparse.eye_array(side, side - 1, k=-1)
    same = sparse.eye_array(side)
    inflow = sparse.csr_array(sparse.hstack([sparse.kron(path, same), sparse.kron(same, path)]))
    cost, load = rng.uniform(1, 3, nodes), rng.uniform(1, 3, nodes)
    limit, levels = rng.uniform(0.2, 2, inflow.shape[1]), [0.8, 0.9, 1.1, 1.3]
    site = np.arange(nodes) == nodes // 2

    def build() -> hg.Game:
        game = hg.Game()
        level, x = game.scenarios("level", levels), game.leader("x", lower=0, upper=2)
        output = game.follower("output", nodes, lower=0)
        flow = game.follower("flow", limit.size, lower=-limit, upper=limit)
        game.minimize([output, flow], (cost * output + output**2 / 2).sum() + (flow**2).sum() / 2)
        price = game.constrain([output, flow], output + inflow @ flow == level * load - site * x)
        game.maximize(x, price[nodes // 2] * x - x**2)
        return game

    def dual(price: np.ndarray, demand: np.ndarray) -> tuple[float, np.ndarray]:
        output, spread = np.maximum(0, price - cost), price @ inflow
        flow = np.clip(spread, -limit, limit)
        value = output @ output / 2 + flow @ (spread - flow / 2) - price @ demand
        return value, output + inflow @ flow - demand

    def profit(x: float) -> float:
        tight = {"jac": True, "method": "L-BFGS-B", "options": {"ftol": 0, "gtol": 1e-9}}
        prices = [optimize.minimize(dual, cost, (s * load - site * x,), **tight).x for s in levels]
        return np.mean(prices, axis=0)[nodes // 2] * x - x**2

    result, costs = measured(build)
    best = float(result["x"])
    assert profit(best) > max(profit(0.99 * best), profit(1.01 * best)), best
    return [2 * nodes + limit.size, *costs]


def run(report: Any, quick: bool) -> None:
    counts, repeats = ((100, 1000), 1) if quick else ((100, 1000, 10000), 2)
    for kind in ("entry", "kink"):
        runs = [[in_new_process(many_leaders, kind, n) for n in counts] for _ in range(repeats)]
        costs = dict(zip(counts, np.min(runs, axis=0), strict=True))
        for k, (what, unit) in enumerate((("time", "s"), ("memory", "MB"))):
            for n in counts:
                report.figure(f"{kind} game, {n:,} leaders, {what}", costs[n][k], unit)
            for few, many in pairwise(counts):
                name = f"{kind} game, {what} from {few:,} to {many:,} leaders"
                report.figure(name, costs[many][k] / costs[few][k], "times", at_most=15)

    rows = 10**5 if quick else 10**6
    one, four = (in_new_process(long_table, rows, threads) for threads in (1, 4))
    name = f"table of {rows:,} scenarios"
    report.figure(f"{name}, peak memory on one thread", one, "tables")
    report.figure(f"{name}, added by three more threads", max(0, four - one), "tables", 0.25)

    for side in (23,) if quick else (23, 46):
        unknowns, seconds, megabytes = in_new_process(network, side)
        name = f"game over a sparse network of {unknowns:,} unknowns"
        report.figure(f"{name}, time", seconds, "s")
        report.figure(f"{name}, memory", megabytes, "MB")
        report.figure(f"{name}, one dense matrix for comparison", 8 * unknowns**2 / 1e6, "MB")
