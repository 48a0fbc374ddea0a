"""Six everyday markets, each a small step from the entry game, with hand-written Numba gradients.

Every baseline solves the followers in full in each scenario, from the last scenario's solution
where that helps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numba
import numpy as np
from scipy import stats

import hiergames as hg

LOW, SPAN, SLOPE, ELASTICITY = 25.0, 20.0, 7.0, 1.5


@dataclass(frozen=True)
class Market:
    game: hg.Game
    point: np.ndarray
    by_hand: Callable[[np.ndarray, int], np.ndarray]  # (leaders' decisions, samples) -> gradient


def costs(leaders: int, followers: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The leaders' curvatures, and the followers' entry costs and curvatures."""
    rng = np.random.default_rng(seed)
    entry = rng.permutation(np.linspace(1, 12, followers))
    return rng.uniform(5, 100, leaders), entry, rng.uniform(30, 70, followers)


def one_market(leaders: int, followers: int) -> tuple:
    game = hg.Game()
    level = game.random("level", stats.uniform(LOW, SPAN))
    return game, level, game.leaders("x", leaders, lower=0), game.followers("y", followers, lower=0)


@numba.njit(inline="always")
def clear(intercept, slope, entry, weight, y):
    """The price p = intercept - slope * sum(y), y = weight * max(p - entry, 0), and dp/dX."""
    price, count = intercept, -1
    while True:
        total, offset, active = 0.0, 0.0, 0
        for j in range(entry.size):
            if price > entry[j]:
                total, offset, active = total + weight[j], offset + weight[j] * entry[j], active + 1
        if active == count:
            break
        price, count = (intercept + slope * offset) / (1 + slope * total), active
    for j in range(entry.size):
        y[j] = weight[j] * max(price - entry[j], 0.0)
    return price, -slope / (1 + slope * total)


@numba.njit
def noisy_gradient(x, samples, own, entry, curvature, slope_noise, cost_noise):
    drawn, weight, y = entry.copy(), 1 / (curvature + SLOPE), np.empty_like(entry)
    supply, mean_price, mean_change, slope = x.sum(), 0.0, 0.0, SLOPE
    for _ in range(samples):
        level = LOW + SPAN * np.random.random()
        if slope_noise:
            slope = SLOPE - 1 + 2 * np.random.random()
            for j in range(entry.size):
                weight[j] = 1 / (curvature[j] + slope)
        if cost_noise:
            for j in range(entry.size):
                drawn[j] = entry[j] * (0.8 + 0.4 * np.random.random())
        price, change = clear(level - slope * supply, slope, drawn, weight, y)
        mean_price, mean_change = mean_price + price, mean_change + change
    return own * x - (mean_price + x * mean_change) / samples


def noisy(leaders: int, followers: int, seed: int, *, in_slope: bool) -> Market:
    """Linear demand whose slope is random too, or else each follower's entry cost."""
    own, entry, curvature = costs(leaders, followers, seed)
    game, level, x, y = one_market(leaders, followers)
    slope, drawn = SLOPE, entry
    if in_slope:
        slope = game.random("slope", stats.uniform(SLOPE - 1, 2))
    else:
        drawn = entry * game.random("shock", stats.uniform(0.8, 0.4), size=followers)
    price = level - slope * (x.sum() + y.sum())
    game.maximize(x, price * x - own * x**2 / 2)
    game.maximize(y, (price - drawn) * y - curvature * y**2 / 2)
    data = own, entry, curvature, in_slope, not in_slope
    return Market(game, np.full(leaders, 2.5 / leaders), lambda x, n: noisy_gradient(x, n, *data))


@numba.njit
def capped_gradient(x, samples, own, entry, curvature, cap):
    weight, y = 1 / (curvature + SLOPE), np.empty_like(entry)
    supply, mean_price, mean_change = x.sum(), 0.0, 0.0
    for _ in range(samples):
        intercept = LOW + SPAN * np.random.random() - SLOPE * supply
        price, change = clear(intercept, SLOPE, entry, weight, y)
        if y.sum() > cap:
            price, change = intercept - SLOPE * cap, -SLOPE
            clear(1e9 * cap, 1e9, entry, weight, y)  # the price net of the permit, at sum(y) = cap
        mean_price, mean_change = mean_price + price, mean_change + change
    return own * x - (mean_price + x * mean_change) / samples


def capped(leaders: int, followers: int, seed: int) -> Market:
    """The followers share a cap, which binds in about half of the scenarios."""
    own, entry, curvature = costs(leaders, followers, seed)
    game, level, x, y = one_market(leaders, followers)
    price = level - SLOPE * (x.sum() + y.sum())
    game.maximize(x, price * x - own * x**2 / 2)
    game.maximize(y, (price - entry) * y - curvature * y**2 / 2)
    game.constrain(y, y.sum() <= 0.8, shared=True)
    data = own, entry, curvature, 0.8
    return Market(game, np.full(leaders, 2.5 / leaders), lambda x, n: capped_gradient(x, n, *data))


@numba.njit
def isoelastic_gradient(x, samples, own, entry, curvature):
    power, y = 1 / ELASTICITY, np.empty_like(entry)
    supply, mean_price, mean_change = x.sum(), 0.0, 0.0
    total = supply + 1.0
    for _ in range(samples):
        level = LOW + SPAN * np.random.random()
        while True:
            price = level * total**-power
            first = -power * price / total
            second, growth = -(power + 1) * first / total, 0.0
            for j in range(entry.size):
                y[j] = max(price - entry[j], 0.0) / (curvature[j] - first)
                if y[j] > 0:
                    growth += (first + y[j] * second) / (curvature[j] - first)
            step = (supply + y.sum() - total) / (1 - growth)
            total += step
            if abs(step) < 1e-10 * total:
                break
        mean_price, mean_change = mean_price + price, mean_change + first / (1 - growth)
    return own * x - (mean_price + x * mean_change) / samples


def isoelastic(leaders: int, followers: int, seed: int) -> Market:
    """Demand of constant elasticity."""
    own, entry, curvature = costs(leaders, followers, seed)
    game, level, x, y = one_market(leaders, followers)
    price = level * (x.sum() + y.sum()) ** (-1 / ELASTICITY)
    game.maximize(x, price * x - own * x**2 / 2)
    game.maximize(y, (price - entry) * y - curvature * y**2 / 2)
    data = own, entry, curvature
    point = np.full(leaders, 4 / leaders)
    return Market(game, point, lambda x, n: isoelastic_gradient(x, n, *data))


@numba.njit
def power_cost_gradient(x, samples, own, entry, curvature):
    y, excess, weight = np.zeros_like(entry), np.empty_like(entry), np.empty_like(entry)
    supply, mean_price, mean_change = x.sum(), 0.0, 0.0
    for _ in range(samples):
        intercept = LOW + SPAN * np.random.random() - SLOPE * supply
        while True:
            price, total, pull, moved = intercept - SLOPE * y.sum(), 0.0, 0.0, 0.0
            for j in range(entry.size):
                root = np.sqrt(y[j])
                excess[j] = price - entry[j] - (SLOPE + curvature[j] * root) * y[j]
                is_free = y[j] > 0 or excess[j] > 0
                weight[j] = 1 / (SLOPE + 1.5 * curvature[j] * root) if is_free else 0.0
                total, pull = total + weight[j], pull + weight[j] * excess[j]
            fall = SLOPE * pull / (1 + SLOPE * total)
            for j in range(entry.size):
                new = max(y[j] + weight[j] * (excess[j] - fall), 0.0)
                moved, y[j] = max(moved, abs(new - y[j])), new
            if moved < 1e-10:
                break
        mean_price, mean_change = mean_price + price, mean_change - SLOPE / (1 + SLOPE * total)
    return own * x - (mean_price + x * mean_change) / samples


def power_cost(leaders: int, followers: int, seed: int) -> Market:
    """The followers' costs rise with the power 2.5 of output."""
    own, entry, curvature = costs(leaders, followers, seed)
    game, level, x, y = one_market(leaders, followers)
    price = level - SLOPE * (x.sum() + y.sum())
    game.maximize(x, price * x - own * x**2 / 2)
    game.maximize(y, (price - entry) * y - curvature * y**2.5 / 2.5)
    data = own, entry, curvature
    point = np.full(leaders, 2.5 / leaders)
    return Market(game, point, lambda x, n: power_cost_gradient(x, n, *data))


@numba.njit(inline="always")
def solve_in_place(matrix, columns):
    """Gaussian elimination without pivoting, for a positive definite matrix."""
    for i in range(len(matrix)):
        for r in range(len(matrix)):
            if r != i and matrix[r, i] != 0:
                factor = matrix[r, i] / matrix[i, i]
                for c in range(i, len(matrix)):
                    matrix[r, c] -= factor * matrix[i, c]
                for c in range(columns.shape[1]):
                    columns[r, c] -= factor * columns[i, c]
    for i in range(len(matrix)):
        for c in range(columns.shape[1]):
            columns[i, c] /= matrix[i, i]


@numba.njit
def regions_gradient(x, samples, entry, capacity):
    """Newton's method on the prices p, with y = max(p - entry - rent, 0) / 2 and rents exact."""
    regions, supply = x.shape[1], x.sum(axis=0)
    price, intercept = np.full(regions, 10.0), np.empty(regions)
    matrix, factored, inverse = np.eye(regions), np.eye(regions), np.eye(regions)
    sells, step = np.empty(regions, np.bool_), np.empty((regions, 1))
    mean_price, mean_inverse = np.zeros(regions), np.zeros((regions, regions))
    for _ in range(samples):
        for k in range(regions):
            intercept[k] = LOW + SPAN * np.random.random() - 2 * supply[k]
        for iteration in range(1000):
            matrix[:] = 0.0
            for k in range(regions):
                matrix[k, k], step[k, 0] = 1.0, intercept[k] - price[k]
            for j in range(entry.size):
                floor, count = entry[j], -1
                while True:
                    total, active = 0.0, 0
                    for k in range(regions):
                        sells[k] = price[k] > floor
                        total, active = total + sells[k] * price[k], active + sells[k]
                    if active == count or total - active * floor <= 2 * capacity:
                        break
                    floor, count = (total - 2 * capacity) / active, active
                for k in range(regions):
                    if sells[k]:
                        step[k, 0] -= price[k] - floor
                        matrix[k, k] += 1.0
                        if floor > entry[j]:
                            for other in range(regions):
                                matrix[k, other] -= sells[other] / active
            if np.abs(step).max() < 1e-9:
                break
            factored[:] = matrix
            solve_in_place(factored, step)
            for k in range(regions):
                price[k] += step[k, 0] * (1.0 if iteration < 8 else 0.5)
        inverse[:] = 0.0
        for k in range(regions):
            inverse[k, k] = 1.0
        solve_in_place(matrix, inverse)
        mean_price += price
        mean_inverse += inverse
    change = (x[:, :, None] * mean_inverse).sum(axis=1)
    return 4 * x - (mean_price - 2 * change) / samples


def regional(leaders: int, followers: int, seed: int, regions: int = 5) -> Market:
    """Every firm sells in every region, and each follower has one capacity for all of them."""
    entry, capacity = costs(leaders, followers, seed)[1], 0.8 * regions
    game = hg.Game()
    level = game.random("level", stats.uniform(LOW, SPAN), size=regions)
    x = game.leaders("x", leaders, regions, lower=0)
    y = game.followers("y", followers, regions, lower=0)
    price = level - 2 * (x.sum(axis=0) + y.sum(axis=0))
    game.maximize(x, (price * x - 2 * x**2).sum(axis=1))
    game.maximize(y, ((price - entry[:, None]) * y).sum(axis=1))
    game.constrain(y, y.sum(axis=1) <= capacity)
    point = np.full((leaders, regions), 6 / leaders)
    return Market(game, point, lambda x, n: regions_gradient(x, n, entry, capacity))


def all_markets(leaders: int = 13, followers: int = 10, seed: int = 0) -> dict[str, Market]:
    return {
        "random slope": noisy(leaders, followers, seed, in_slope=True),
        "random costs": noisy(leaders, followers, seed, in_slope=False),
        "shared cap": capped(leaders, followers, seed),
        "isoelastic": isoelastic(leaders, followers, seed),
        "power costs": power_cost(leaders, followers, seed),
        "five regions": regional(leaders, followers, seed),
    }
