"""Published and closed-form problems, with answers that were computed without hiergames.

Each function returns a game and a list of (expression, expected value) pairs.
"""

import numpy as np
from scipy import stats

import hiergames as hg


def cournot5(cap=None):
    """Murphy, Sherali and Soyster's oligopoly. The price is undefined at zero output."""
    c, b = np.array([10, 8, 6, 4, 2]), np.array([1.2, 1.1, 1, 0.9, 0.8])
    game = hg.Game()
    x = game.leaders("x", 5, lower=0)
    price = (5000 / x.sum()) ** (1 / 1.1)
    game.minimize(x, c * x + b / (b + 1) * 5 ** (-1 / b) * x ** ((b + 1) / b) - x * price)
    if cap is None:
        return game, [(x, [36.93251082, 41.81814166, 43.70657852, 42.65923974, 39.17895252])]
    toll = game.constrain(x, x.sum() <= cap, shared=True)
    answer = [10.40384808, 13.03588333, 15.40739053, 17.38154966, 18.77132840]
    return game, [(x, answer), (toll, 27.92856495)]


def cournot5_capped():
    return cournot5(75)


def river_basin():
    """Krawczyk and Uryasev's pollution game."""
    game = hg.Game()
    x = game.leaders("x", 3, lower=0)
    u, v = np.array([0.10, 0.12, 0.15]), np.array([0.01, 0.05, 0.01])
    game.minimize(x, x * (u + v * x - 3 + 0.01 * x.sum()))
    emissions = np.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]])
    tax = game.constrain(x, emissions @ x <= 100, shared=True)
    return game, [(x, [21.144796015, 16.027853447, 2.725962701]), (tax, [0.574359999, 0])]


def electricity():
    """Problem A15 of the GNEProblems collection; its condition number is 610."""
    c = np.array([0.04, 0.035, 0.125, 0.0166, 0.05, 0.05])
    d, top = np.array([2, 1.75, 1, 3.25, 3, 3]), np.array([80, 80, 50, 55, 30, 40])
    game, owned = hg.Game(), [slice(0, 1), slice(1, 3), slice(3, 6)]
    firms = [game.leader(f"x{k}", len(top[s]), lower=0, upper=top[s]) for k, s in enumerate(owned)]
    x = np.concatenate(firms)
    costs = (2 * x.sum() - 378.4) * x + c * x**2 / 2 + d * x
    for firm, plants in zip(firms, owned, strict=True):
        game.minimize(firm, costs[plants].sum())
    answer = [46.661621973, 32.154030376, 15.003128505, 22.107190344, 12.339587194, 12.339587194]
    return game, [(x, answer)]


def braess():
    game = hg.Game()
    h = game.leader("h", 3, lower=0)
    time = np.array([[11, 0, 10], [0, 11, 10], [10, 10, 21]]) @ h + [50, 50, 10]
    game.vi(h, time)
    price = game.constrain(h, h.sum() == 6)
    return game, [(h, [2, 2, 2]), (time, [92, 92, 92]), (price, 92)]


def henderson_quandt():
    game = hg.Game()
    x, y = game.leader("x", lower=0, upper=200), game.follower("y", lower=0)
    game.minimize(x, x**2 / 2 + x * y / 2 - 95 * x)
    game.minimize(y, y**2 + (x / 2 - 100) * y)
    return game, [(x, 280 / 3), (y, 80 / 3)]


def gauvin():
    game = hg.Game()
    x = game.leader("x", lower=0, upper=15)
    y = game.follower("y", lower=0, upper=20 - x)
    game.minimize(x, x**2 + (y - 10) ** 2)
    game.minimize(y, (x + 2 * y - 30) ** 2)
    return game, [(x, 2), (y, 14)]


def muu_quy():
    game = hg.Game()
    x, y = game.leader("x", 2, lower=0), game.follower("y", 3, lower=0)
    game.minimize(x, y[0] ** 2 + y[2] ** 2 - y[0] * y[2] - 4 * y[1] - 7 * x[0] + 4 * x[1])
    game.constrain(x, x.sum() <= 1)
    squares = y[0] ** 2 + y[1] ** 2 / 2 + y[2] ** 2 / 2 + y[0] * y[1]
    game.minimize(y, squares + (1 - 3 * x[0]) * y[0] + (1 + x[1]) * y[1])
    game.constrain(y, 2 * y[0] + y[1] - y[2] + x[0] - 2 * x[1] + 2 <= 0)
    return game, [(x, [11 / 18, 7 / 18]), (y, [0, 0, 11 / 6])]


def gnash(elasticity=1.0):
    game = hg.Game()
    x, y = game.leader("x", lower=0, upper=150), game.followers("y", 4, lower=0, upper=150)
    total = x + y.sum()
    price = (5000 / total) ** (1 / elasticity)
    loss = 10 * x + 6 / 11 * 5 ** (-5 / 6) * x ** (11 / 6) - x * price
    game.minimize(x, loss)
    c, b = np.array([8, 6, 4, 2]), np.array([1.1, 1, 0.9, 0.8])
    game.vi(y, c + 5 ** (-1 / b) * y - price + y * price / (elasticity * total))
    best, value = {1.0: (47.03595455, -230.8232067), 1.1: (34.99419992, -129.9119235)}[elasticity]
    return game, [(x, best), (loss, value)]


def gnash_elastic():
    return gnash(1.1)


def desilva():
    """The optimum is exactly on a kink."""
    game = hg.Game()
    x, y = game.leader("x", 2, lower=0, upper=2), game.follower("y", 2, lower=0.5, upper=1.5)
    game.minimize(x, (x**2 - 2 * x + y**2).sum())
    game.minimize(y, ((y - x) ** 2).sum())
    return game, [(x, [0.5, 0.5]), (y, [0.5, 0.5])]


def capacity():
    game = hg.Game()
    a = game.scenarios("a", [300, 350, 400, 450, 500])
    x = game.leader("x", lower=0)
    y = game.follower("y", lower=0, upper=x)
    game.minimize(y, y**2 / 2 - (a - 60) * y)
    game.vi(x, 90000 - 8760 * (a - y - 60))
    return game, [(x, 440 - 3700 / 73)]


def newsvendor(risk=None):
    game = hg.Game()
    demand = np.maximum(0, game.random("w", stats.norm(50, 20)))
    x = game.leader("x", lower=0)
    y = game.follower("y", lower=0, upper=x)
    game.minimize(y, (y - demand) ** 2)
    game.maximize(x, 7 * y - 5 * x, risk=risk)
    return game, [(x, 38.681023561), (7 * y - 5 * x, 52.693805710)]


def merit_order():
    """The price jumps, so the mean of adjoints gives 6/7."""
    game = hg.Game()
    demand = game.random("demand", stats.uniform(1, 2))
    x, y = game.leader("x", lower=0, upper=1), game.follower("y", 2, lower=0, upper=[1, np.inf])
    game.minimize(y, y[0] ** 2 / 2 + 5 * y[1] + y[1] ** 2 / 2)
    price = game.constrain(y, y.sum() == demand - x)
    game.maximize(x, price * x - 1.5 * x**2)
    return game, [(x, 2 / 3), (price, 4)]


def three_node():
    """It has no leader."""
    game = hg.Game()
    g, f = game.follower("g", 2, lower=0), game.follower("f", 3)
    game.minimize([g, f], 10 * g[0] + 20 * g[1] + (g**2).sum() / 20)
    f12, f13, f23 = f
    injections = np.stack([g[0] - f12 - f13, g[1] + f12 - f23, f13 + f23])
    prices = game.constrain([g, f], injections == [0, 0, 150])
    game.constrain([g, f], f12 + f23 - f13 == 0)
    congestion = game.constrain([g, f], f13 <= 80)
    return game, [(g, [90, 60]), (prices, [19, 26, 33]), (congestion, 21)]


def allaz_vila():
    game = hg.Game()
    x, y = game.leaders("x", 2, lower=0, upper=90), game.followers("y", 2, lower=0)
    price = 100 - y.sum()
    game.maximize(x, (price - 10) * y)
    game.vi(y, 10 - price + y - x)
    return game, [(x, [18, 18]), (y, [36, 36])]


def shut_out():
    game = hg.Game()
    a = game.random("a", stats.uniform(50, 100))
    x, y = game.leaders("x", 3, lower=0, upper=50), game.followers("y", 4, lower=0)
    price = a - x.sum() - y.sum()
    game.maximize(x, (price - 10) * x)
    game.maximize(y, (price - 10) * y)
    return game, [(x, [np.roots([3, -24, -580]).max()] * 3)]


def pang_fukushima():
    """It has no equilibrium, though every point with x1 + x2 = 1 is stationary."""
    game = hg.Game()
    x, y = game.leaders("x", 2, lower=0, upper=1), game.follower("y", lower=0)
    game.minimize(y, y**2 / 2 + (x.sum() - 1) * y)
    game.minimize(x, np.stack([x[0] / 2 + y, -x[1] / 2 - y]))
    return game, []


def bard1():
    """The followers are feasible only for x in [1, 5], and x = 5 is a local minimum."""
    game = hg.Game()
    x, y = game.leader("x", lower=0), game.follower("y", lower=0)
    game.minimize(x, (x - 5) ** 2 + (2 * y + 1) ** 2)
    game.minimize(y, (y - 1) ** 2 - 1.5 * x * y)
    game.constrain(y, np.stack([y - 3 * x + 3, 2 * x - 8 - y, y - 7 + x]) <= 0)
    return game, [(x, 1)]


DETERMINISTIC = [
    *(cournot5, cournot5_capped, river_basin, electricity, braess, henderson_quandt, gauvin),
    *(muu_quy, gnash, gnash_elastic, desilva, capacity, allaz_vila),
]
STOCHASTIC = [newsvendor, merit_order, shut_out]


def relative_error(value, expected):
    """The largest error, relative to the largest entry."""
    expected = np.asarray(expected, dtype=float)
    return np.abs(value - expected).max() / np.abs(expected).max()
