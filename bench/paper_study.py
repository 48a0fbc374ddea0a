"""The runs behind the paper's tables. Each cell is run once, however many tables show it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import paper_games as pg
from paper_games import Bilevel, Cournot
from yardsticks import KinkGame, Vector

import hiergames as hg

GRID_POINTS = 40


@dataclass(frozen=True)
class Budget:
    runs: int
    samples: int  # Of a run on the Cournot game.
    updates: int  # Of a run on the bilevel game.
    smoothing_samples: int  # Of a run for the table on smoothing.


class Trace(NamedTuple):
    """A measure of error in each run, a row each, against a common `grid` of effort."""

    grid: Vector
    errors: Vector

    def slope(self, last_share: float = 0.5) -> float:
        """Of the mean error, on logarithmic axes, over the last part of the grid."""
        tail = slice(int(len(self.grid) * (1 - last_share)), None)
        return fitted_slope(np.log(self.grid[tail]), np.log(self.errors.mean(axis=0)[tail]))


def fitted_slope(x: Vector, y: Vector) -> float:
    return float(np.polyfit(x, y, 1)[0])


def on_grid(efforts: list[Vector], errors: list[Vector]) -> Trace:
    grid = np.geomspace(max(e[0] for e in efforts), min(e[-1] for e in efforts), GRID_POINTS)
    rows = [
        np.exp(np.interp(np.log(grid), np.log(effort), np.log(error)))
        for effort, error in zip(efforts, errors, strict=True)
    ]
    return Trace(grid, np.array(rows))


@cache
def cournot_runs(case: Cournot, method: str, budget: Budget) -> list[tuple]:
    settings = hg.SG(step=case.step) if method == "SG" else pg.paper_vrspp(case.step)
    if case.step is None:
        settings = type(settings)()
    runs = (pg.run_cournot(case, settings, seed, budget.samples) for seed in range(budget.runs))
    return [(market, result.history, residual) for market, result, residual in runs]


def cournot_cell(case: Cournot, method: str, budget: Budget) -> float:
    return float(np.mean([residual for *_, residual in cournot_runs(case, method, budget)]))


def _residuals(market: pg.EntryGame, history: dict) -> Vector:
    return np.array([pg.cournot_residual(market, x, None, 0 * x) for x in history["decisions"]])


def cournot_trace(case: Cournot, method: str, budget: Budget) -> Trace:
    runs = cournot_runs(case, method, budget)
    errors = [_residuals(market, history) for market, history, _ in runs]
    return on_grid([history["samples"] for _, history, _ in runs], errors)


def geometric_rate(budget: Budget) -> float:
    """The factor on VR-SPP's mean squared distance to the equilibrium, in an outer iteration."""
    runs = cournot_runs(Cournot(), "VR-SPP", budget)
    count = min(len(history["decisions"]) for _, history, _ in runs) - 1
    squares = [
        np.square(history["decisions"][count // 2 : count] - market.equilibrium()).sum(axis=1)
        for market, history, _ in runs
    ]
    return float(np.exp(fitted_slope(np.arange(count // 2, count), np.log(np.mean(squares, 0)))))


def polynomial_rate(budget: Budget) -> float:
    """The slope of VR-SPP's mean squared residual in k, when chain k has (k + 1)^3 steps."""
    method = hg.VRSPP(prox=pg.PROX, step=0.1, inner_steps=lambda k: (k + 1) ** 3)
    runs = [pg.run_cournot(Cournot(), method, seed, budget.samples) for seed in range(budget.runs)]
    errors = [_residuals(market, result.history)[:-1] ** 2 for market, result, _ in runs]
    return on_grid([np.arange(1.0, len(row) + 1) for row in errors], errors).slope(0.4)


@cache
def bilevel_runs(case: Bilevel, relaxed: bool, budget: Budget) -> list[tuple[KinkGame, dict]]:
    runs = (pg.run_bilevel(case, relaxed, seed, budget.updates) for seed in range(budget.runs))
    return [(data, result.history) for data, result in runs]


def bilevel_residuals(case: Bilevel, relaxed: bool, budget: Budget) -> Vector:
    runs = bilevel_runs(case, relaxed, budget)
    return np.array([pg.bilevel_residual(d, h["decisions"][-1], case.radius) for d, h in runs])


def bilevel_trace(case: Bilevel, relaxed: bool, budget: Budget) -> Trace:
    runs = bilevel_runs(case, relaxed, budget)
    errors = [
        np.array([pg.bilevel_residual(data, x, case.radius) for x in history["decisions"]])
        for data, history in runs
    ]
    return on_grid([history["samples"] for _, history in runs], errors)


def unstable_share(case: Bilevel, budget: Budget) -> float:
    """Of the instances, those in which some leader's step overshoots at the equilibrium."""
    shares = []
    for seed in range(budget.runs):
        data = pg.bilevel_data(case, seed)
        on_ramp = np.abs(pg.smoothed_equilibrium(data, case.radius)) < case.radius
        ramp = pg.MEAN_A * np.abs(data.b / 3 - data.floor) / (2 * case.radius)
        shares.append((case.step * (data.d + 6 + pg.PROX_WEIGHT + on_ramp * ramp)).max() > 2)
    return float(np.mean(shares))


def true_game_errors(ends: list[tuple[KinkGame, Vector]]) -> tuple[float, float]:
    """Mean distances to the true game's best response, and to its equilibrium."""
    to_response = [np.linalg.norm(x - pg.best_response(data, x, 0.0)) for data, x in ends]
    to_answer = [np.linalg.norm(x - data.equilibrium()) for data, x in ends]
    return float(np.mean(to_response)), float(np.mean(to_answer))


@cache
def smoothed_ends(case: Bilevel, budget: Budget) -> list[tuple[KinkGame, Vector]]:
    """No fixed step suits every radius, so all settings but the radius are left to the method."""
    ends, method = [], hg.ARSPBR(radius=case.radius)
    for seed in range(budget.runs):
        data = pg.bilevel_data(case, seed)
        result = pg.solve_bilevel(data, method, rng=seed, max_samples=budget.smoothing_samples)
        ends.append((data, result["x"]))
    return ends


def response_rate(budget: Budget) -> float:
    """The factor on the mean squared error of one response, in an inner step of ZSOL."""
    data = KinkGame(np.array([50.0]), np.array([2.0]), np.array([0.5]))
    start, counts = np.ones(1), np.arange(12, 25, 2)
    exact, squares = pg.best_response(data, start, pg.RADIUS)[0], []
    for count in counts.tolist():
        # Only the first update moves, and the callback ends the run soon after it.
        method = hg.ARSPBR(
            prox_weight=pg.PROX_WEIGHT,
            radius=pg.RADIUS,
            step=0.01,
            relaxation=lambda k: np.where(k == 1, 1.0, 1e-300),
            inner_steps=count,
            batch=pg.batch,
        )
        options = {"start": {"x": start}, "callback": lambda _: True}
        runs = (
            pg.solve_bilevel(data, method, rng=[count, s], **options) for s in range(budget.runs)
        )
        ends = [result["x"][0] for result in runs]
        squares.append(np.mean(np.square(np.array(ends) - exact)))
    return float(np.exp(fitted_slope(counts, np.log(squares))))
