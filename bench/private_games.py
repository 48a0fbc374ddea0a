"""The benchmark games of yardsticks.py, split into one private game for each leader."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats
from yardsticks import EntryGame, KinkGame

import hiergames as hg


def entry_player(market: EntryGame, i: int) -> hg.Player:
    game = hg.Game()
    demand = game.random("demand", stats.uniform(market.low, market.high - market.low))
    x = np.stack([game.leader(f"x{j}", lower=0) for j in range(market.leader_cost.size)])
    y = game.followers("y", market.entry_cost.size, lower=0)
    price = demand - market.slope * (x.sum() + y.sum())
    game.maximize(x[i], price * x[i] - market.leader_cost[i] * x[i] ** 2 / 2)
    game.maximize(y, (price - market.entry_cost) * y - market.follower_cost * y**2 / 2)
    return hg.Player(game, x[i])


def kink_player(data: KinkGame, i: int) -> hg.Player:
    game = hg.Game()
    a = game.random("a", stats.uniform(33, 4))
    x = np.stack([game.leader(f"x{j}") for j in range(data.d.size)])
    y = game.follower("y", lower=data.floor[i] * x[i])
    game.minimize(x[i], data.d[i] * x[i] ** 2 / 2 + 3 * x[i] * x.sum() + a * y)
    game.minimize(y, 3 * y**2 / 2 - data.b[i] * x[i] * y)
    return hg.Player(game, x[i])


def split(data: EntryGame | KinkGame) -> list[hg.Player]:
    if isinstance(data, EntryGame):
        return [entry_player(data, i) for i in range(data.leader_cost.size)]
    return [kink_player(data, i) for i in range(data.d.size)]


def decisions(result: hg.Result, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The values and the errors."""
    names = [f"x{i}" for i in range(count)]
    return np.array([result[n] for n in names]), np.array([result.error(n) for n in names])


class Tapped:
    """Stands for a player, and shows `listener` each call with its answer."""

    def __init__(self, player: hg.Player, listener: Callable[[str, tuple, Any], None]) -> None:
        self._player, self._listener = player, listener

    def __getattr__(self, name: str) -> Callable[..., Any]:
        method = getattr(self._player, name)

        def call(*arguments: Any) -> Any:
            answer = method(*arguments)
            self._listener(name, arguments, answer)
            return answer

        return call
