"""More seeded families, of other kinds than those of market_families.py, in the same form."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from market_families import Case, log_uniform, lone_leader, peaks, share
from scipy import optimize, stats
from scipy.special import gamma, roots_hermitenorm

import hiergames as hg


def gain_by_scan(profits: Callable[[np.ndarray], np.ndarray], upper: float) -> Callable:
    """For scalar leaders, whose `profits` takes decisions along its last axis."""

    def gain(x: np.ndarray) -> float:
        def own(q: np.ndarray, i: int) -> np.ndarray:
            return profits(np.where(np.arange(len(x)) == i, np.asarray(q)[..., None], x))[..., i]

        best = [peaks(lambda q, i=i: own(q, i), upper)[0][0] for i in range(len(x))]
        return max(map(share, best, profits(x)))

    return gain


def permit_cap(seed: int) -> Case:
    """Cournot firms share a cap on their expected emissions above a random free allocation."""
    rng = np.random.default_rng([21, seed])
    count = rng.integers(3, 7)
    cost, steepness, rate = rng.uniform([[10], [0.5], [0.4]], [[30], [2], [1.2]], (3, count))
    top, sigma = rng.uniform(90, 140), rng.uniform(0.2, 0.6)
    matrix = np.diag(1 + steepness) + 1
    free = np.linalg.solve(matrix, top - cost)
    median = rate @ free * rng.uniform(0.7, 1.2)

    def outputs(price: float) -> np.ndarray:
        """At a price on emissions, by the potential's least squares form."""
        root = np.linalg.cholesky(matrix)
        return optimize.nnls(root.T, np.linalg.solve(root, top - cost - price * rate))[0]

    def overshoot(total: float) -> float:
        z = np.log(max(total, 1e-300) / median) / sigma
        below = median * np.exp(sigma**2 / 2) * stats.norm.cdf(z - sigma)
        return total * stats.norm.cdf(z) - below

    cap = overshoot(rate @ outputs(0)) * log_uniform(rng, 0.01, 0.6)
    exact = outputs(optimize.brentq(lambda p: overshoot(rate @ outputs(p)) - cap, 0, 400))
    game = hg.Game()
    allocation = game.random("allocation", stats.lognorm(sigma, scale=median))
    x = game.leaders("x", count, lower=0)
    game.maximize(x, (top - x.sum() - cost - steepness * x / 2) * x)
    game.constrain(x, hg.expect(np.maximum(rate @ x - allocation, 0)) <= cap, shared=True)
    # The variational equilibrium is unique, so its distance is the whole test.
    return Case(game, {"rtol": (1e-4, 1e-3)[seed % 2]}, lambda x: 0.0, exact)


def entry_deterrence(seed: int) -> Case:
    """An incumbent commits to an output, and entrants come in or stay out in each of a few states.

    Its profit has a kink wherever an entrant leaves, and its best output is often on one.
    """
    rng = np.random.default_rng([22, seed])
    states, rivals = rng.integers(2, 9), rng.integers(1, 5)
    tops, chances = rng.uniform(70, 130, states), rng.dirichlet(np.ones(states))
    cost, entry = rng.uniform(5, 30), np.sort(rng.uniform(35, 60, rivals))
    game = hg.Game()
    top = game.scenarios("top", tops, chances)
    x, y = game.leader("x", lower=0), game.followers("y", rivals, lower=0)
    price = top - x - y.sum()
    game.maximize(y, (price - entry) * y)
    game.maximize(x, (price - cost) * x)
    paid = np.append(0, entry.cumsum())

    def profit(q: np.ndarray) -> np.ndarray:
        """With k entrants the price is an average, and the true one is the least of those."""
        prices = (tops[:, None] - np.asarray(q)[..., None, None] + paid) / (
            np.arange(rivals + 1) + 1
        )
        return (prices.min(axis=-1) @ chances - cost) * q

    kinks = (tops[:, None] + paid[:-1] - (np.arange(rivals) + 1) * entry).ravel()
    candidates = [*kinks[kinks > 0], *(place for _, place in peaks(profit, 130))]
    return lone_leader(game, {"rtol": (1e-5, 1e-3)[seed % 2]}, profit, candidates)


def logit_pricing(seed: int) -> Case:
    """Firms set prices under logit demand, with a normal shock to the price sensitivity."""
    rng = np.random.default_rng([23, seed])
    count, unit = rng.integers(2, 7), log_uniform(rng, 0.1, 100)
    quality, cost, sigma = (
        rng.uniform(1, 4, count),
        rng.uniform(0.5, 2, count),
        rng.uniform(0.1, 0.3),
    )
    game = hg.Game()
    sensitivity = np.exp(game.random("shock", stats.norm(0, sigma)))
    x = game.leaders("x", count, lower=cost * unit, upper=20 * unit)
    appeal = np.exp(quality - sensitivity * x / unit)
    game.maximize(x, (x - cost * unit) * appeal / (1 + appeal.sum()))
    nodes, weights = roots_hermitenorm(40)
    levels, weights = np.exp(sigma * nodes)[:, None], weights / weights.sum()

    def shares(prices: np.ndarray) -> np.ndarray:
        appeals = np.exp(quality - levels * prices[..., None, :])
        return appeals / (1 + appeals.sum(axis=-1, keepdims=True))

    def slopes(prices: np.ndarray) -> np.ndarray:
        sold = shares(prices)
        return 1 - (prices - cost) * (weights @ (levels * sold * (1 - sold))) / (weights @ sold)

    exact = optimize.root(slopes, cost + 1.5, tol=1e-13).x * unit
    gain = gain_by_scan(lambda prices: (prices - cost) * (weights @ shares(prices)), 20)
    return Case(game, {"rtol": 1e-4}, lambda x: gain(x / unit), exact)


def congestion_toll(seed: int) -> Case:
    """A toll road beside a free one, with quartic delays and gamma-distributed trips."""
    rng = np.random.default_rng([24, seed])
    shape, worth = rng.uniform(15, 40), rng.uniform(0.2, 0.5)
    quiet, room = rng.uniform([10, 18], [15, 30]), rng.uniform(0.3, 0.6, 2)
    game = hg.Game()
    trips = game.random("trips", stats.gamma(shape, scale=1 / shape))
    x, flow = game.leader("x", lower=0, upper=60), game.follower("flow", 2, lower=0)
    game.constrain(flow, flow.sum() == trips)
    game.vi(flow, quiet * (1 + 0.15 * (flow / room) ** 4) + np.array([1, 0]) * x / worth)
    game.maximize(x, x * flow[0])
    cells = 2000
    totals = stats.gamma(shape, scale=1 / shape).ppf((np.arange(cells) + 0.5) / cells)

    def revenue(toll: float) -> float:
        low, high = np.zeros(cells), totals
        for _ in range(45):
            used = (low + high) / 2
            times = quiet * (1 + 0.15 * (np.stack([used, totals - used], axis=1) / room) ** 4)
            is_full = times[:, 0] + toll / worth > times[:, 1]
            low, high = np.where(is_full, low, used), np.where(is_full, used, high)
        return toll * used.mean()

    grid = np.linspace(0, 60, 61)
    k = int(np.argmax([revenue(toll) for toll in grid]))
    ends = grid[max(k - 1, 0)], grid[min(k + 1, 60)]
    found = optimize.minimize_scalar(
        lambda toll: -revenue(toll), bounds=ends, options={"xatol": 1e-7}
    )
    gain = lambda x: share(-found.fun, revenue(x.item()))  # noqa: E731
    return Case(game, {"rtol": 1e-2}, gain, np.array([found.x]))


def take_or_pay(seed: int) -> Case:
    """A gas buyer contracts for a winter of a Poisson number of cold spells, and tops up at a
    gamma-distributed spot price. The best volume is on a kink of the lattice, or between two."""
    rng = np.random.default_rng([25, seed])
    spells, base, each = rng.uniform(2, 12), rng.uniform(200, 500), rng.uniform(15, 60)
    contract, markup, shape = rng.uniform(20, 30), rng.uniform(1.3, 6), rng.uniform(2, 6)
    impact = log_uniform(rng, 0.01, 1)
    game = hg.Game()
    need = base + each * game.random("spells", stats.poisson(spells))
    spot = game.random("spot", stats.gamma(shape, scale=markup * contract / shape))
    x = game.leader("x", lower=0)
    short = np.maximum(need - x, 0)
    game.minimize(x, contract * x + (spot + impact * np.sqrt(spot) * short / 10) * short)
    needs = base + each * np.arange(80)
    chances = stats.poisson(spells).pmf(np.arange(80))
    root_mean = np.sqrt(markup * contract / shape) * gamma(shape + 0.5) / gamma(shape)

    def profit(q: np.ndarray) -> np.ndarray:
        lacking = np.maximum(needs - np.asarray(q)[..., None], 0)
        topping = (markup * contract + impact * root_mean * lacking / 10) * lacking
        return -contract * q - topping @ chances

    candidates = [*needs, peaks(profit, needs[40])[0][1]]
    case = lone_leader(game, {"rtol": (1e-4, 1e-3)[seed % 2]}, profit, candidates)
    # The cost is convex, so its least point is unique however flat it is there.
    exact = np.array([candidates[int(profit(np.array(candidates)).argmax())]])
    return Case(game, case.options, case.gain, exact)


FAMILIES = (permit_cap, entry_deterrence, logit_pricing, congestion_toll, take_or_pay)
