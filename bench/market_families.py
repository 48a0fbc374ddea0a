"""Seeded families of market models with price spikes, rare outages and prices that jump.

Each draws its data from the seed, and has one leaders' variable, "x". No reference calls hiergames.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats
from scipy.special import ndtr

import hiergames as hg

MAX_GAIN, HOURS = 1e-3, 8760


@dataclass(frozen=True)
class Case:
    game: hg.Game
    options: dict  # For `hg.solve`; always has "rtol".
    gain: Callable[[np.ndarray], float]  # The most that a leader gains, over its best profit.
    exact: np.ndarray | None  # None if equilibria are several, or tie to within `MAX_GAIN`.


def density(z):
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def excess(z):
    """E max(Z + z, 0) for a standard normal Z."""
    return z * ndtr(z) + density(z)


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def share(best, actual):
    return float(max(best - actual, 0) / max(abs(best), abs(actual), 1e-300))


def peaks(profit, upper):
    """The local maxima of a smooth function on [0, upper] as (value, place), the highest first."""
    grid = np.linspace(0, upper, 4001)
    values = np.pad(profit(grid), 1, constant_values=-np.inf)
    found = []
    for k in np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:])):
        ends = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
        inner = optimize.minimize_scalar(
            lambda x: -profit(x), bounds=ends, method="bounded", options={"xatol": 1e-12}
        )
        found.append(max((float(profit(x)), float(x)) for x in (*ends, inner.x)))
    return sorted(found, reverse=True)


def lone_leader(game, options, profit, candidates):
    """The case of one scalar leader whose best decision is among `candidates`."""
    candidates = np.asarray(candidates, dtype=float)
    values = profit(candidates)
    place, best = candidates[values.argmax()], values.max()
    is_tie = (values > best - MAX_GAIN * abs(best)) & (abs(candidates - place) > 0.1 * place)
    exact = None if is_tie.any() else np.array([place])
    return Case(game, options, lambda x: share(best, profit(np.ravel(x))[0]), exact)


class MeritOrder:
    """Leaders sell into a pool of three blocks of plant, with spill and lost load."""

    def __init__(self, rng, leaders):
        self.mean, self.spread = 100.0, rng.uniform(10, 18)
        capacity = self.mean + rng.uniform(1.0, 2.5) * self.spread
        self.blocks = capacity * rng.dirichlet([12, 8, 16])
        self.offers = np.append(rng.uniform([15, 30, 50], [25, 45, 80]), log_uniform(rng, 1e3, 1e4))
        self.linear, self.quadratic = rng.uniform(15, 45, leaders), rng.uniform(2, 8, leaders)
        # The price rises by `jumps[k]` where the residual demand passes `edges[k]`.
        self.edges = np.append(0, self.blocks.cumsum())
        self.jumps = np.diff(self.offers, prepend=0)

    def game(self, declare_demand):
        game = hg.Game()
        demand = declare_demand(game)
        x = game.leaders("x", len(self.linear), lower=0)
        plant = game.follower("plant", 4, lower=0, upper=np.append(self.blocks, np.inf))
        spill = game.follower("spill", lower=0)
        game.minimize([plant, spill], self.offers @ plant)
        price = game.constrain([plant, spill], plant.sum() - spill == demand - x.sum())
        game.maximize(x, (price - self.linear) * x - self.quadratic * x**2 / 2)
        return game

    def price(self, total):
        """Its mean under normal demand, and the slope of that."""
        z = (self.mean - np.asarray(total)[..., None] - self.edges) / self.spread
        return ndtr(z) @ self.jumps, -density(z) @ self.jumps / self.spread

    def gain(self, x):
        gains = []
        for own, a, b in zip(x, self.linear, self.quadratic, strict=True):
            others = x.sum() - own

            def profit(q, rivals=others, a=a, b=b):
                return (self.price(q + rivals)[0] - a) * q - b * q**2 / 2

            gains.append(share(peaks(profit, 200)[0][0], profit(own)))
        return max(gains)

    def equilibria(self):
        """All of them: a total fixes each leader's stationary output, and these must add up."""

        def outputs(total):
            price, slope = (part[..., None] for part in self.price(total))
            return np.maximum(price - self.linear, 0) / (self.quadratic - slope)

        grid = np.linspace(0, 200, 4001)
        crossings = np.flatnonzero(np.diff(outputs(grid).sum(axis=1) > grid))
        totals = [
            optimize.brentq(lambda q: outputs(q).sum() - q, *grid[k : k + 2], xtol=1e-14)
            for k in crossings
        ]
        return [x for x in map(outputs, totals) if self.gain(x) < 1e-9]


def normal_merit_order(seed, leaders):
    market = MeritOrder(np.random.default_rng([leaders, seed]), leaders)
    game = market.game(lambda g: g.random("demand", stats.norm(market.mean, market.spread)))
    found = market.equilibria()
    options = {"rtol": (1e-2, 1e-3)[seed % 2]}
    return Case(game, options, market.gain, found[0] if len(found) == 1 else None)


def merit_monopoly(seed):
    """One leader, normal demand and a lost-load price. A best output always exists."""
    return normal_merit_order(seed, 1)


def merit_oligopoly(seed):
    """The same with three leaders. Seeds 0 to 999 each have exactly one equilibrium."""
    return normal_merit_order(seed, 3)


def merit_table(seed):
    """One leader and a year of hourly demand, so that its profit is a sawtooth.

    The best output is usually a tooth's tip, where the pool is taken to pay the higher price.
    """
    rng = np.random.default_rng([4, seed])
    market = MeritOrder(rng, 1)
    demand = rng.normal(market.mean, market.spread, HOURS)
    game = market.game(lambda g: g.scenarios("demand", demand))
    tips = (demand[:, None] - market.edges).ravel()
    order = tips.argsort()
    tips, drops = tips[order], np.tile(market.jumps, HOURS)[order] / HOURS
    prices = np.append(drops[::-1].cumsum()[::-1], 0)
    (a,), (b,) = market.linear, market.quadratic

    def profit(x):
        return (prices[np.searchsorted(tips, x)] - a) * x - b * x**2 / 2

    best_on_tooth = np.clip((prices - a) / b, np.append(-np.inf, tips), np.append(tips, np.inf))
    return lone_leader(game, {"rtol": 1e-3}, profit, np.maximum(best_on_tooth, 0))


def rare_outage(seed):
    """A leader may withhold so that a rare outage brings scarcity prices, which do not jump.

    Withholding pays for most seeds. Odd seeds start from full output.
    """
    rng = np.random.default_rng([5, seed])
    chance, spread, cost = log_uniform(rng, 1e-3, 2e-2), rng.uniform(1, 3), rng.uniform(15, 25)
    capacity, margin, slope = 50.0, rng.uniform(8, 15), rng.uniform(0.02, 0.08)
    short = rng.uniform(20, 32)  # The mean shortfall in an outage, were the leader to sell nothing.
    ramp = rng.uniform(2, 5)  # The shortfall at which the scarcity adder is full.
    adder = margin * log_uniform(rng, 0.7, 8) / chance
    game = hg.Game()
    outage = game.random("outage", stats.bernoulli(chance))
    surprise = game.random("surprise", stats.norm(0, spread))
    x = game.leader("x", lower=0, upper=capacity)
    shortfall = short - 60 * (1 - outage) + surprise - x
    price = cost + margin + slope * (surprise - x) + adder * np.clip(shortfall / ramp, 0, 1)
    game.maximize(x, (price - cost) * x)

    def scarcity(mean):
        return spread / ramp * (excess(mean / spread) - excess((mean - ramp) / spread))

    def profit(q):
        scarce = chance * scarcity(short - q) + (1 - chance) * scarcity(short - 60 - q)
        return (margin - slope * q + adder * scarce) * q

    options = {"rtol": 1e-3} | ({"start": {"x": capacity}} if seed % 2 else {})
    return lone_leader(game, options, profit, [place for _, place in peaks(profit, capacity)])


def spike_offer(seed):
    """A leader posts one offer price for a year of which 3 to 30 hours are price spikes.

    For most seeds it does best to offer near the cap and sell in those hours alone.
    """
    rng = np.random.default_rng([6, seed])
    worth = rng.lognormal(np.log(rng.uniform(35, 50)), rng.uniform(0.2, 0.35), HOURS)
    spikes, cap = rng.integers(3, 31), log_uniform(rng, 3e3, 1.5e4)
    worth[rng.choice(HOURS, spikes, replace=False)] = cap * rng.uniform(0.8, 1.3, spikes)
    cost, ramp = rng.uniform(35, 50), rng.uniform(5, 15)
    game = hg.Game()
    value = game.scenarios("worth", worth)
    x = game.leader("x", lower=0, upper=cap)
    bought = game.follower("bought", lower=0, upper=1)
    game.maximize(bought, (value - x) * bought - ramp * bought**2 / 2)
    game.maximize(x, (x - cost) * bought)
    ordered = np.sort(worth)
    sums = np.append(ordered[::-1].cumsum()[::-1], 0)

    def above(level):
        k = np.searchsorted(ordered, level)
        return (sums[k] - (HOURS - k) * level) / HOURS

    def profit(offer):
        return (offer - cost) * (above(offer) - above(offer + ramp)) / ramp

    # Between kinks the profit is a parabola, whose top follows from three values.
    kinks = np.unique(np.clip(np.concatenate([[0, cap], worth, worth - ramp]), 0, cap))
    middle, half = (kinks[1:] + kinks[:-1]) / 2, np.diff(kinks) / 2
    left, centre, right = profit(kinks[:-1]), profit(middle), profit(kinks[1:])
    bend = np.maximum(2 * centre - left - right, 1e-300)
    tops = middle + half * np.clip(right - left, -2 * bend, 2 * bend) / (2 * bend)
    return lone_leader(game, {"rtol": 1e-3}, profit, np.append(kinks, tops))


def newsvendor(seed):
    """Capacity at a fractile of 0.99 to 0.9999 of a lognormal, Student or Pareto peak. Convex."""
    rng = np.random.default_rng([7, seed])
    tail, scale = log_uniform(rng, 1e-4, 1e-2), log_uniform(rng, 1, 1e3)
    sigma, freedom, power = rng.uniform([0.5, 2.5, 2.1], [1.2, 5, 3.5])

    def lognormal(u):
        z = -np.log(np.maximum(u, 1e-300)) / sigma
        return np.exp(sigma**2 / 2) * ndtr(z + sigma) - u * ndtr(z)

    def student(u):
        t, standard = u - 10, stats.t(freedom)
        return (freedom + t * t) / (freedom - 1) * standard.pdf(t) - t * standard.sf(t)

    def pareto(u):
        return np.maximum(u, 1) ** (1 - power) / (power - 1) + np.maximum(1 - u, 0)

    law, unserved = [
        (stats.lognorm(sigma, scale=scale), lognormal),
        (stats.t(freedom, 10 * scale, scale), student),
        (stats.pareto(power, scale=scale), pareto),
    ][seed % 3]
    game = hg.Game()
    peak = game.random("peak", law)
    x = game.leader("x", lower=0)
    game.minimize(x, x + np.maximum(peak - x, 0) / tail)
    return lone_leader(
        game, {"rtol": 1e-3}, lambda q: -q - scale * unserved(q / scale) / tail, [law.isf(tail)]
    )


def reserve(seed):
    """Reserve against four to eight independent outages and a normal load error. Convex."""
    rng = np.random.default_rng([8, seed])
    count = rng.integers(4, 9)
    sizes, chances = rng.uniform(200, 1000, count), log_uniform(rng, 5e-3, 4e-2, count)
    spread, cost, lost_load = rng.uniform(50, 150), rng.uniform(3, 15), log_uniform(rng, 3e3, 2e4)
    game = hg.Game()
    out = game.random("out", stats.bernoulli(chances))
    load_error = game.random("load_error", stats.norm(0, spread))
    x = game.leader("x", lower=0)
    game.minimize(x, cost * x + lost_load * np.maximum(sizes @ out + load_error - x, 0))
    states = np.array(list(itertools.product([0, 1], repeat=count)))
    lost, weights = states @ sizes, np.where(states, chances, 1 - chances).prod(axis=1)

    def profit(q):
        return -cost * q - lost_load * spread * excess((lost - q[:, None]) / spread) @ weights

    best = optimize.brentq(lambda q: lost_load * ndtr((lost - q) / spread) @ weights - cost, 0, 1e4)
    return lone_leader(game, {"rtol": (1e-2, 1e-3)[seed % 2]}, profit, [best])


def mixed_scales(seed):
    """Three firms build capacity for regions whose sizes are as 1, 100 and 10,000.

    Each region's cover lowers the price in all. Best responses contract, so the equilibrium is
    unique. The tolerance follows the largest entry, so only `gain` tests the smallest firm.
    """
    rng = np.random.default_rng([9, seed])
    sizes = rng.permutation([1.0, 1e2, 1e4]) * log_uniform(rng, 0.1, 10)
    sigma, cost = rng.uniform(0.2, 0.6, 3), rng.uniform(10, 40, 3)
    top, slope = rng.uniform(80, 120), rng.uniform(2, 8)
    game = hg.Game()
    demand = game.random("demand", stats.lognorm(sigma, scale=sizes))
    x = game.leaders("x", 3, lower=0)
    game.maximize(x, (top - slope * (x / sizes).sum()) * np.minimum(x, demand) - cost * x)

    def profit_of(i, cover):
        rivals = cover.sum() - cover[i]

        def profit(u):
            z = np.log(np.maximum(u, 1e-300)) / sigma[i]
            sales = np.exp(sigma[i] ** 2 / 2) * ndtr(z - sigma[i]) + u * ndtr(-z)
            return (top - slope * (u + rivals)) * sales - cost[i] * u

        return profit

    def gain(x):
        profits = [profit_of(i, x / sizes) for i in range(3)]
        return max(share(peaks(f, 20)[0][0], f(u)) for f, u in zip(profits, x / sizes, strict=True))

    cover = np.ones(3)
    for i in list(range(3)) * 12:
        cover[i] = peaks(profit_of(i, cover), 20)[0][1]
    return Case(game, {"rtol": (1e-4, 1e-3)[seed % 2]}, gain, cover * sizes)


def cvar(seed):
    """Three risk-averse firms with a gas and a coal plant face a fringe and four normal inputs.

    Profits are normal, so CVaR has a closed form. A strictly concave potential gives uniqueness.
    """
    rng = np.random.default_rng([10, seed])
    level, weight = rng.choice([0.95, 0.99, 0.995]), rng.uniform(0.3, 1)
    means = np.array([rng.uniform(180, 240), 20, 10, 25])  # Demand, gas, coal and carbon.
    spreads = rng.uniform([8, 2, 1, 3], [20, 5, 3, 8])
    heat, steepness = rng.uniform([1.7, 2.3], [2.3, 3.0], (3, 2)), rng.uniform(0.5, 2, (3, 2))
    emitted = heat * [0.2, 0.34]
    game = hg.Game()
    shock = game.random("shock", stats.norm(means, spreads))
    x = game.leaders("x", 3, 2, lower=0)
    fringe = game.follower("fringe")
    price = shock[0] - x.sum() - fringe
    game.maximize(fringe, (price - 30) * fringe - fringe**2)
    margin = price - heat * shock[1:3] - emitted * shock[3]
    game.maximize(x, (margin * x - steepness * x**2 / 2).sum(axis=1), risk=hg.CVaR(level, weight))
    # The fringe sells (demand - total - 30) / 4, which leaves 3/4 (demand - total) + 7.5.
    loads = np.stack([0 * heat + 0.75, -heat * [1, 0], -heat * [0, 1], -emitted], axis=-1)
    aversion = weight * density(stats.norm.ppf(level)) / (1 - level)

    def loss(own, i, rivals):
        margin = loads[i] @ means + 7.5 - 0.75 * (rivals + own.sum())
        exposure = own @ loads[i] * spreads
        risk = np.sqrt(exposure @ exposure + 1e-300)
        value = aversion * risk - (margin - steepness[i] * own / 2) @ own
        slope = aversion * loads[i] @ (spreads * exposure) / risk
        return value, slope - margin + steepness[i] * own + 0.75 * own.sum()

    def respond(i, x):
        arguments, options = (i, x.sum() - x[i].sum()), {"ftol": 1e-16, "gtol": 1e-10}
        found = optimize.minimize(
            loss, x[i] + 1, arguments, jac=True, bounds=[(0, None)] * 2, options=options
        )
        return found.x, share(-found.fun, -loss(x[i], *arguments)[0])

    exact = np.ones((3, 2))
    for i in list(range(3)) * 20:
        exact[i] = respond(i, exact)[0]
    return Case(game, {"rtol": 1e-3}, lambda x: max(respond(i, x)[1] for i in range(3)), exact)


FAMILIES = (
    *(merit_monopoly, merit_oligopoly, merit_table, rare_outage, spike_offer),
    *(newsvendor, reserve, mixed_scales, cvar),
)
