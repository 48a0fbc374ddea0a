"""Firms that face an operator on a PGLib-OPF grid, and their gains by brute force in its peer."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from grid_market import Array, Grid
from scipy import stats

import hiergames as hg

LOW, HIGH = 0.7, 1.1  # Of total demand, relative to the case's.
SPILL, RENT, BUS_SPREAD = 10.0, 3.0, 0.05


class Firms:
    """Firm i sets plant owners[i]'s "quantity", which can be spilt, its "bid" or its "capacity".

    Demand is uniform, or a table of so many `rows`.
    """

    def __init__(self, case: str, costs: str, kind: str, owners: list[int], rows: int = 0) -> None:
        self.grid = grid = Grid(case, costs == "qp")
        self.kind, self.owners = kind, owners
        self.name = f"{case}, {costs}, {kind} of {len(owners)}" + f", {rows} rows" * bool(rows)
        self.levels = np.linspace(LOW, HIGH, 2 * rows + 1)[1::2]
        self.cost, self.slope, self.site = (
            grid.cost[owners],
            grid.slope[owners],
            grid.site[:, owners],
        )
        is_bid = kind == "bid"
        self.lower = self.cost if is_bid else 0 * self.cost
        self.upper = 3 * self.cost + 20 if is_bid else grid.cap[owners]
        self.place = np.eye(len(grid.cost))[:, owners]
        if kind == "quantity":
            grid.site[:, owners], grid.cost[owners], grid.cap[owners] = -self.site, SPILL, np.inf
        self.clear = grid.reference()

    def game(self, *, buses_vary: bool = False) -> hg.Game:
        game = hg.Game()
        x = game.leaders("x", len(self.owners), lower=self.lower, upper=self.upper)
        if len(self.levels):
            level = game.scenarios("level", self.levels)
        else:
            level = game.random("level", stats.uniform(LOW, HIGH - LOW))
        if buses_vary:
            level = level * game.random("bus", stats.norm(1, BUS_SPREAD), len(self.grid.load))
        cleared = self.grid.market(game, "angle", *self.offer(x, level))
        game.maximize(x, self.earned(x, self.sales(x, *cleared)))
        return game

    def offer(self, x: Any, level: Any) -> tuple[Any, Any, Any]:
        """The loads, costs and capacities that the operator sees."""
        grid, place, kind = self.grid, self.place, self.kind
        return (
            grid.load * level - (self.site @ x if kind == "quantity" else 0),
            grid.cost + (place @ (x - self.cost) if kind == "bid" else 0),
            np.where(place.any(1), place @ x, grid.cap) if kind == "capacity" else grid.cap,
        )

    def sales(self, x: Any, output: Any, price: Any) -> Any:
        return np.stack([x if self.kind == "quantity" else output[self.owners], price @ self.site])

    def earned(self, x: Any, sales: Any) -> Any:
        sold, price = sales[0], sales[1]
        rent = RENT * (self.kind == "capacity")
        return (price - self.cost - self.slope * sold / 2) * sold - rent * x

    def cleared_sales(self, x: Array, level: Any) -> Array:
        return np.asarray(self.sales(x, *self.clear(*self.offer(x, level))))

    def profits(self, x: Array) -> Array:
        state = cache(partial(self.cleared_sales, x))
        if len(self.levels):
            return np.mean([self.earned(x, state(level)) for level in self.levels], axis=0)
        return _integral(state, partial(self.earned, x), LOW, HIGH) / (HIGH - LOW)

    def gain(self, x: Array) -> float:
        """The largest, as a share of the better profit: a grid, then halvings about two peaks."""

        def tried(i: int, own: float) -> tuple[float, float]:
            moved = np.r_[x[:i], np.clip(own, self.lower[i], self.upper[i]), x[i + 1 :]]
            return self.profits(moved)[i], own

        now = self.profits(x)
        best = now.copy()
        for i, axis in enumerate(
            np.linspace(self.lower, self.upper, 101 if len(self.levels) else 41).T
        ):
            seen = [tried(i, own) for own in axis]
            peaks = sorted(v for k, v in enumerate(seen) if v == max(seen[max(k - 1, 0) : k + 2]))[
                -2:
            ]
            for step in (axis[1] - axis[0]) / 2.0 ** np.arange(1, 10):
                peaks = [max(v, tried(i, v[1] - step), tried(i, v[1] + step)) for v in peaks]
            best[i] = max(best[i], max(peaks)[0])
        return float(((best - now) / np.maximum(abs(best), 1)).max())

    def drawn_gains(self, x: Array, draws: int) -> tuple[Array, Array]:
        """With each bus varying: gains and their standard errors on common draws, as shares."""
        rng = np.random.default_rng(0)
        levels = LOW + (HIGH - LOW) * (np.arange(draws) + rng.random(draws)) / draws
        loads = levels[:, None] * rng.normal(1, BUS_SPREAD, (draws, len(self.grid.load)))

        def profits(x: Array) -> Array:
            return np.array([self.earned(x, self.cleared_sales(x, load)) for load in loads])

        now, gains = profits(x), []
        for i, own in enumerate(np.eye(len(x))):
            for change in (-0.5, -0.15, -0.05, 0.05, 0.15, 0.5):
                moved = np.clip(x + change * own * x, self.lower, self.upper)
                gains.append((profits(moved) - now)[:, i] / now[:, i].mean())
        return np.mean(gains, axis=1), stats.sem(gains, axis=1)


def _integral(state: Callable, value: Callable, a: float, b: float) -> Array:
    """Of a quadratic in a piecewise affine state: Simpson's rule, bisecting toward each bend."""
    left, middle, right = state(a), state(c := (a + b) / 2), state(b)
    if b - a < 0.06 and (b - a < 2e-5 or abs(left + right - 2 * middle).max() < 1e-4):
        return (b - a) * (value(left) + 4 * value(middle) + value(right)) / 6
    return _integral(state, value, a, c) + _integral(state, value, c, b)
