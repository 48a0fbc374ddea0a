"""The benchmark games of yardsticks.py, written as a user would write them."""

from __future__ import annotations

import numpy as np
from scipy import stats
from yardsticks import EntryGame, KinkGame

import hiergames as hg


def entry_game(market: EntryGame) -> hg.Game:
    """The parameter `tax`, zero unless overridden, comes off the price that everyone is paid."""
    game = hg.Game()
    demand = game.random("demand", stats.uniform(market.low, market.high - market.low))
    x = game.leaders("x", market.leader_cost.size, lower=0)
    y = game.followers("y", market.entry_cost.size, lower=0)
    price = demand - game.parameter("tax", 0.0) - market.slope * (x.sum() + y.sum())
    game.maximize(x, price * x - market.leader_cost * x**2 / 2)
    game.maximize(y, (price - market.entry_cost) * y - market.follower_cost * y**2 / 2)
    return game


def paper_cournot(leader_cost: np.ndarray, low: float = 33.0, high: float = 37.0) -> EntryGame:
    """The paper's Cournot market, which is an entry game in which entry is free."""
    return EntryGame(leader_cost, np.full(10, 50.0), np.zeros(10), low=low, high=high)


def kink_game(data: KinkGame, floor_spread: float = 0.0) -> hg.Game:
    """With `floor_spread`, each floor gains an offset uniform within that distance of zero."""
    count = data.d.size
    game = hg.Game()
    a = game.random("a", stats.uniform(33, 4), size=count)
    x = game.leaders("x", count)
    floor = data.floor * x
    if floor_spread:
        floor += game.random("offset", stats.uniform(-floor_spread, 2 * floor_spread), size=count)
    y = game.followers("y", count, lower=floor)
    game.minimize(x, data.d * x**2 / 2 + 3 * x * x.sum() + a * y)
    game.minimize(y, 3 * y**2 / 2 - data.b * x * y)
    return game
