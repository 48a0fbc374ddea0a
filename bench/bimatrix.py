"""`hg.equilibria` on random bimatrix games, against enumeration of their supports."""

from __future__ import annotations

import itertools
import time
from typing import Any

import numpy as np

import hiergames as hg


def draw(seed: int, size: int = 3) -> np.ndarray:
    """Both players' payoffs. With a density, the game is almost surely nondegenerate."""
    return np.random.default_rng(seed).normal(size=(2, size, size))


def bimatrix_game(payoffs: np.ndarray) -> hg.Game:
    game = hg.Game()
    x, y = game.leader("x", payoffs.shape[1], lower=0), game.leader("y", payoffs.shape[2], lower=0)
    for mixture, payoff in zip((x, y), payoffs, strict=True):
        game.constrain(mixture, mixture.sum() == 1)
        game.maximize(mixture, x @ payoff @ y)
    return game


def by_supports(payoffs: np.ndarray) -> list[np.ndarray]:
    """Every equilibrium, as both mixtures end to end."""

    def mixture(payoff: np.ndarray, rows: list[int], columns: list[int]) -> np.ndarray | None:
        """Over `columns`, that which makes all of `rows` best replies."""
        ones = np.ones((len(rows), 1))
        system = np.block([[payoff[np.ix_(rows, columns)], -ones], [ones.T, np.zeros((1, 1))]])
        *weights, value = np.linalg.solve(system, np.eye(len(system))[-1])
        full = np.zeros(payoff.shape[1])
        full[columns] = weights
        return full if full.min() >= 0 and (payoff @ full).max() <= value + 1e-12 else None

    found, (first, second) = [], payoffs
    for count in range(1, min(first.shape) + 1):
        choices = (map(list, itertools.combinations(range(n), count)) for n in first.shape)
        for rows, columns in itertools.product(*choices):
            x, y = mixture(second.T, columns, rows), mixture(first, rows, columns)
            if x is not None and y is not None:
                found.append(np.concatenate([x, y]))
    return found


def matches(results: Any, exact: list[np.ndarray]) -> np.ndarray:
    """By result and exact equilibrium, whether they are the same point."""
    points = np.reshape([np.append(r["x"], r["y"]) for r in results], (-1, 1, len(exact[0])))
    return np.abs(points - exact).max(axis=2) < 3e-4


def run(report: Any, quick: bool) -> None:
    count = 2 if quick else 100
    incomplete, wrong, repeated, began = 0, 0, 0, time.perf_counter()
    for seed in range(count):
        payoffs = draw(seed)
        results = hg.equilibria(bimatrix_game(payoffs), rng=seed, threads=1)
        same = matches(results, by_supports(payoffs))
        incomplete += not same.any(axis=0).all()
        wrong += int((~same.any(axis=1)).sum())
        repeated += int((same.sum(axis=0) > 1).sum())
    name = f"{count} random 3 by 3 games"
    report.figure(f"{name}, with an equilibrium missed", 100 * incomplete / count, "%", at_most=5)
    report.figure(f"{name}, points that are no equilibrium", wrong, "", at_most=0)
    report.figure(f"{name}, points returned twice", repeated, "", at_most=0)
    report.figure(f"{name}, time for each", (time.perf_counter() - began) / count, "s")
