"""Markets whose prices jump, with references that do not use the package."""

import numpy as np
from scipy import optimize, stats

import hiergames as hg

OFFERS, BLOCKS = np.array([20.0, 35, 60, 3000]), np.array([40.0, 25, 56])
EDGES, JUMPS = np.append(0, BLOCKS.cumsum()), np.diff(OFFERS, prepend=0)
LINEAR, QUADRATIC = np.array([25.0, 31, 43]), np.array([4.4, 7.2, 7.5])


def pool_price(game, residual, name="", *, spill=True):
    """The price of a merit order with lost load."""
    plant = game.follower(f"plant{name}", 4, lower=0, upper=np.append(BLOCKS, np.inf))
    who = [plant] + ([game.follower(f"spill{name}", lower=0)] if spill else [])
    game.minimize(who, OFFERS @ plant)
    return game.constrain(who, plant.sum() - sum(who[1:]) == residual)


def merit_game(demand, firms=3, *, spill=True, **risk):
    """Firms sell into one pool. `demand` declares it, given the game."""
    game = hg.Game()
    x = game.leaders("x", firms, lower=0)
    price = pool_price(game, demand(game) - x.sum(), spill=spill)
    game.maximize(x, (price - LINEAR[:firms]) * x - QUADRATIC[:firms] * x**2 / 2, **risk)
    return game


def merit_profits(x, law):
    price = law.sf(x.sum() + EDGES) @ JUMPS
    return (price - LINEAR[: len(x)]) * x - QUADRATIC[: len(x)] * x**2 / 2


def merit_margins(x, law):
    price, slope = law.sf(x.sum() + EDGES) @ JUMPS, -law.pdf(x.sum() + EDGES) @ JUMPS
    return price + slope * x - LINEAR[: len(x)] - QUADRATIC[: len(x)] * x


def merit_equilibrium(law, firms=3):
    return optimize.root(merit_margins, np.full(firms, 6.0), (law,), tol=1e-13).x


def table_profit(own, rivals, firm, demand, weights=None):
    """For each of `own`. At a tooth's tip the pool is taken to pay the higher price."""
    own = np.atleast_1d(own)
    prices = (demand[:, None] - rivals - own[:, None, None] >= EDGES - 1e-11) @ JUMPS
    price = np.average(prices, axis=1, weights=weights)
    return (price - LINEAR[firm]) * own - QUADRATIC[firm] * own**2 / 2


def table_response(rivals, firm, demand, weights=None):
    """The best output and its profit, from every tip and the top of every tooth's parabola."""
    tips = np.unique(np.append((demand[:, None] - rivals - EDGES).clip(0), 0))
    prices = np.average(
        (demand[:, None] - rivals - tips[:, None, None] > EDGES + 1e-9) @ JUMPS, 1, weights
    )
    places = np.append(tips, ((prices - LINEAR[firm]) / QUADRATIC[firm]).clip(0))
    profits = table_profit(places, rivals, firm, demand, weights)
    return places[profits.argmax()], profits.max()


def zonal_game(law):
    """Two firms in zones with demands of their own, so each zone's jumps ignore the other's."""
    game = hg.Game()
    demand, x = game.random("demand", law, 2), game.leaders("x", 2, lower=0)
    prices = np.stack([pool_price(game, demand[k] - x[k], str(k)) for k in range(2)])
    game.maximize(x, (prices - LINEAR[0]) * x - QUADRATIC[0] * x**2 / 2)
    return game


class Grid:
    """A DC network. A line is (from, to, limit); a plant is (bus, offer, capacity).

    A firm injects at bus 0, where power can be spilt. Loads are `loads` times a uniform level.
    """

    LEVEL, LOST_LOAD, SPILL, COST, MOST = stats.uniform(0.5, 1), 200.0, 1.0, 5.0, 60.0

    def __init__(self, lines, plants, loads):
        self.loads, buses = np.array(loads, float), np.eye(len(loads))
        self.ends = np.array([buses[a] - buses[b] for a, b, _ in lines])
        self.limits = np.array([limit for *_, limit in lines], float)
        self.site = np.column_stack([*(buses[bus] for bus, *_ in plants), *buses, -buses[0]])
        lost = np.ones(len(loads))
        self.offers = np.r_[[p[1] for p in plants], self.LOST_LOAD * lost, self.SPILL]
        self.capacity = np.r_[[p[2] for p in plants], np.inf * lost, np.inf]

    def game(self):
        game = hg.Game()
        level, x = game.random("level", self.LEVEL), game.leader("x", lower=0, upper=self.MOST)
        output = game.follower("output", len(self.offers), lower=0, upper=self.capacity)
        angle = game.follower("angle", len(self.loads) - 1)
        who, flow, is_limited = [output, angle], self.ends[:, 1:] @ angle, self.limits < np.inf
        game.minimize(who, self.offers @ output)
        game.constrain(who, flow[is_limited] <= self.limits[is_limited])
        game.constrain(who, flow[is_limited] >= -self.limits[is_limited])
        load = level * self.loads - x * np.eye(len(self.loads))[0]
        price = game.constrain(who, self.site @ output - self.ends.T @ flow == load)
        game.maximize(x, (price[0] - self.COST) * x)
        return game

    def clear(self, x, level):
        """The least cost, its slope in the level, and the firm's price, by HiGHS."""
        flow, is_limited = self.ends[:, 1:], self.limits < np.inf
        rows = np.hstack([np.zeros((len(flow), len(self.offers))), flow])[is_limited]
        found = optimize.linprog(
            np.r_[self.offers, 0 * flow[0]],
            np.vstack([rows, -rows]),
            np.tile(self.limits[is_limited], 2),
            np.hstack([self.site, -self.ends.T @ flow]),
            level * self.loads - x * np.eye(len(self.loads))[0],
            [(0, most) for most in self.capacity] + [(None, None)] * len(flow[0]),
        )
        return found.fun, found.eqlin.marginals @ self.loads, found.eqlin.marginals[0]

    def profit(self, x):
        """The least cost is convex and piecewise linear, so its tangents meet at its bends."""

        def integral(a, b, at_a, at_b):
            if at_b[1] - at_a[1] < 1e-7:
                return (b - a) * at_a[2]
            c = (at_b[0] - at_a[0] + at_a[1] * a - at_b[1] * b) / (at_a[1] - at_b[1])
            at_c = self.clear(x, c)
            if at_c[0] < at_a[0] + at_a[1] * (c - a) + 1e-7:
                return (c - a) * at_a[2] + (b - c) * at_b[2]
            return integral(a, c, at_a, at_c) + integral(c, b, at_c, at_b)

        return (integral(0.5, 1.5, self.clear(x, 0.5), self.clear(x, 1.5)) - self.COST) * x


_PLANTS, _LOADS = [(0, 10, 21), (1, 24, 33), (2, 47, 29)], [13, 31, 58]
GRIDS = {
    "triangle": Grid([(0, 1, 19), (1, 2, 23), (0, 2, 27)], _PLANTS, _LOADS),
    "parallel lines": Grid([(0, 1, 11), (0, 1, 11), (1, 2, 23), (0, 2, 27)], _PLANTS, _LOADS),
    "equal costs": Grid(
        [(0, 1, 19), (1, 2, 23), (0, 2, 27)], [*_PLANTS, (1, 24, 9), (2, 24, 12)], _LOADS
    ),
    "an island": Grid([(0, 1, 19), (2, 3, 14)], [*_PLANTS, (3, 15, 40)], [*_LOADS, 7]),
    "no limit": Grid([(0, 1, np.inf), (1, 2, 23), (0, 2, 27)], _PLANTS, _LOADS),
    # The firm's bus has no load, so its line fills at one output, whatever the level.
    "a parallel jump": Grid([(0, 1, 17), (1, 2, 43)], _PLANTS[1:], [0, 31, 58]),
}
