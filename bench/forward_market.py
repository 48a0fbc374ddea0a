"""Five firms sell forward from twelve plants in three regions, over a year of hours.

In each hour the firms compete in quantities, and an operator moves power toward the dearer region
until prices meet or a line is full. The spot market has a potential, which gives a reference that
does not use hiergames.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from earlier_release import NAME, available, in_earlier_release

import hiergames as hg

HOURS, MAX_TIME = 8760, 29
FIRM = np.array([0, 0, 0, 1, 1, 1, 2, 2, 3, 3, 4, 4])
REGION = np.array([0, 1, 2, 0, 1, 2, 0, 1, 1, 2, 0, 2])
# By region and line: what a unit of flow brings in.
INFLOW = np.array([[-1.0, 0, 1], [1, -1, 0], [0, 1, -1]])
SITED, OWNED = np.eye(3)[:, REGION], np.eye(5)[:, FIRM]


class ForwardMarket(NamedTuple):
    level: np.ndarray  # By hour and region, the price at which nothing is bought.
    slope: np.ndarray
    cost: np.ndarray
    steepness: np.ndarray
    capacity: np.ndarray
    line: np.ndarray
    loss: float = 0.02  # A flow costs half of this times its square.

    @classmethod
    def draw(cls, seed: int = 0, hours: int = HOURS) -> ForwardMarket:
        rng, hour = np.random.default_rng(seed), np.arange(hours)[:, None]
        cycle = 18 * np.sin(2 * np.pi * hour / 24 + [0, 0.4, 0.8])
        season = 12 * np.cos(2 * np.pi * hour / hours)
        level = rng.uniform(100, 140, 3) + cycle + season + rng.normal(0, 9, (hours, 3))
        plants = rng.uniform([[15], [0.1], [60]], [[45], [0.4], [160]], (3, len(FIRM)))
        return cls(level, rng.uniform(0.15, 0.3, 3), *plants, rng.uniform(15, 40, 3))

    def game(self) -> hg.Game:
        game = hg.Game()
        level = game.scenarios("level", self.level)
        owned = [np.flatnonzero(firm == FIRM) for firm in range(5)]
        firms = [
            game.leader(f"forward{k}", len(own), lower=0, upper=self.capacity[own])
            for k, own in enumerate(owned)
        ]
        forward = np.concatenate(firms)
        output = game.followers("output", len(FIRM), lower=0, upper=self.capacity)
        flow = game.follower("flow", 3, lower=-self.line, upper=self.line)
        price = level - self.slope * (SITED @ output + INFLOW @ flow)
        paid, cost = price[REGION], self.cost * output + self.steepness * output**2 / 2
        game.maximize(output, paid * (output - forward) - cost)
        game.vi(flow, self.loss * flow - price @ INFLOW)
        for firm, own in zip(firms, owned, strict=True):
            game.maximize(firm, (paid * output - cost)[own].sum())
        return game

    def profits(self, forward: np.ndarray) -> np.ndarray:
        """By firm, with every hour's market cleared by coordinate descent and active sets."""
        brings = np.hstack([SITED, INFLOW])
        own = np.append(self.steepness + self.slope[REGION], np.full(3, self.loss))
        matrix = brings.T * self.slope @ brings + np.diag(own)
        pull = (self.level @ brings).T
        pull[: len(FIRM)] += (self.slope[REGION] * forward - self.cost)[:, None]
        lower, upper = np.append(0 * self.capacity, -self.line), np.append(self.capacity, self.line)
        z, change = np.zeros_like(pull), np.inf
        while change > 1e-9:
            is_free = ((lower < z.T) & (upper > z.T))[..., None]
            system = np.where(is_free, matrix, np.eye(len(matrix)))
            ahead = np.linalg.solve(system, np.where(is_free, pull.T[..., None], z.T[..., None]))
            # As far toward that as the bounds allow, so that the potential falls.
            step = ahead[..., 0] - z.T
            room = (np.where(step > 0, upper, lower) - z.T) / np.where(step == 0, 1, step)
            z += np.where(np.abs(step) > 1e-12, room, 1).min(axis=1).clip(0, 1) * step.T
            before = z.copy()
            for k, row in enumerate(matrix):
                z[k] = np.clip(z[k] + (pull[k] - row @ z) / row[k], lower[k], upper[k])
            change = np.abs(z - before).max()
        output, paid = z[: len(FIRM)].T, (self.level - self.slope * (brings @ z).T)[:, REGION]
        return OWNED @ ((paid - self.cost - self.steepness * output / 2) * output).mean(axis=0)

    def gain(
        self,
        forward: np.ndarray,
        shares: tuple[float, ...] = (-0.1, -0.01, 0.01, 0.1),
        plants: Sequence[int] = range(12),
    ) -> float:
        """The most that a firm gains, over its profit, by moving one sale by such shares."""
        base, best = self.profits(forward), 0.0
        for plant, firm in ((plant, FIRM[plant]) for plant in plants):
            for share in shares:
                moved = forward.copy()
                moved[plant] = np.clip(
                    moved[plant] + share * forward.max(), 0, self.capacity[plant]
                )
                best = max(best, self.profits(moved)[firm] / base[firm] - 1)
        return best


def timed_solve(seed: int) -> tuple[float, bool, list[float]]:
    game, began = ForwardMarket.draw(seed).game(), time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hg.ConvergenceWarning)
        result = hg.solve(game, rtol=1e-3, rng=0, threads=1, max_time=MAX_TIME)
    forward = np.concatenate([result[f"forward{k}"] for k in range(5)])
    return time.perf_counter() - began, result.success, forward.tolist()


def run(report: Any, quick: bool) -> None:
    runs = [timed_solve(seed) for seed in range(1 if quick else 5)]
    assert all(success for _, success, _ in runs)
    gain = ForwardMarket.draw().gain(np.array(runs[0][2]))
    report.figure("a year of forward sales: gain", gain, "", 1e-5)
    times = [seconds for seconds, _, _ in runs]
    report.figure(
        f"median of {len(runs)} markets", np.median(times), f"s; at most {max(times):.1f} s"
    )
    if not quick and available(report, "the first market"):
        seconds, success, _ = in_earlier_release(timed_solve, 0)
        report.ratio(
            "the first market", times[0], NAME + ", unconverged" * (not success), seconds, 10
        )
