"""Random games built around a known equilibrium: does each method find it, or say that it did not?

The point is chosen first. Each leader's cost then gets the linear term that makes its optimality
conditions hold there, worked out here in plain NumPy. Leaders' own curvature dominates every
interaction, so there is no other equilibrium.
"""

from __future__ import annotations

import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import hiergames as hg

SETS = ("free", "box", "plane", "ball", "polyhedron", "quartic", "shared", "expectation")
LOWER_LEVELS = ("none", "diagonal", "aggregate", "dense", "polyhedron", "nonlinear")
NOISES = ("none", "table", "curvature", "shortfall")
METHODS = {
    "auto": {"rtol": 1e-4, "max_samples": 10**7},
    "vr-spp": {"rtol": 1e-2, "max_samples": 100_000},
    "sg": {"rtol": 1e-2, "max_samples": 50_000},
    "arspbr": {"rtol": 3e-2, "max_samples": 200_000},
}


class Planted(NamedTuple):
    game: hg.Game
    answer: np.ndarray
    kinds: tuple[str, ...]


def plant(seed: int) -> Planted:
    rng = np.random.default_rng(seed)
    region, lower_level, noise = (str(rng.choice(k)) for k in (SETS, LOWER_LEVELS, NOISES))
    shape = (int(rng.integers(1, 5)), int(rng.integers(1, 4)))
    quantity, money = 10.0 ** rng.uniform(-4, 6, 2)
    best = rng.uniform(0.5, 2, shape) * rng.choice([-1, 1, 1], shape)
    game = hg.Game()
    # `slope` gathers the gradient at `best` of everything but the planted linear term.
    lower, upper, slope = _bounds(rng, best, region)
    x = game.leaders("x", *shape, lower=lower * quantity, upper=upper * quantity)
    gap = x / quantity - best
    slope += _constrain(rng, game, x, gap, region)
    coupling = rng.uniform(-0.5, 0.5, (best.size, best.size)) / best.size
    cost = rng.uniform(2, 10, shape) * gap**2
    cost += gap * (coupling @ gap.reshape(-1)).reshape(shape)
    for term, gradient in (_noise(rng, game, gap, noise), _followers(rng, game, gap, lower_level)):
        cost, slope = cost + term, slope + gradient
    has_kinks = rng.random() < 0.25
    if has_kinks:
        weight = rng.uniform(0.5, 2, shape) * (rng.random(shape) < 0.5)
        cost, slope = cost + weight * abs(gap), slope + weight * rng.uniform(-0.8, 0.8, shape)
    game.minimize(x, money * (cost - slope * gap).sum(axis=1))
    return Planted(game, best * quantity, (region, lower_level, noise, "kinks" * has_kinks))


def _bounds(rng: np.random.Generator, best: np.ndarray, region: str) -> tuple[np.ndarray, ...]:
    if region in ("free", "ball"):
        return best - np.inf, best + np.inf, 0 * best
    side = rng.choice([-1, 0, 0, 1], best.shape)
    if region != "box":
        side[:, 0] = 0  # Leaves the constraints room to be met strictly.
    room = rng.uniform(1, 3, (2, *best.shape))
    price = side * rng.uniform(0, 2, best.shape)
    return best - room[0] * (side >= 0), best + room[1] * (side <= 0), price


def _constrain(rng: np.random.Generator, game: hg.Game, x: Any, gap: Any, region: str) -> Any:
    """Add constraints that bind at the planted point; return their share of its gradient."""
    normal, price = rng.uniform(0.5, 1.5, gap.shape), rng.uniform(0.2, 2, (len(gap), 1))
    along = (normal * gap).sum(axis=1)
    if region in ("free", "box"):
        return 0.0
    if region == "plane":
        game.constrain(x, along == 0)
    elif region == "ball":
        radius = np.linalg.norm(normal, axis=1)
        game.constrain(x, np.linalg.norm(gap + normal, axis=1) <= radius)
    elif region == "quartic":
        game.constrain(x, along + (gap**4).sum(axis=1) <= 0)
    elif region == "shared":
        game.constrain(x, along.sum() <= 0, shared=True)
        price = price[0]
    elif region == "expectation":
        factor = game.random("factor", stats.uniform(0, np.sqrt(3)))
        game.constrain(x, hg.expect(factor**2 * (along + 1)) <= 1)
    else:
        game.constrain(x, along <= 0)
        game.constrain(x, (rng.normal(size=gap.shape) * gap).sum(axis=1) <= 0.5)
    return price * normal


def _noise(rng: np.random.Generator, game: hg.Game, gap: Any, noise: str) -> tuple[Any, Any]:
    if noise == "table":
        rows, weights = rng.uniform(0, 1, 7), rng.dirichlet(np.ones(7))
        row = game.scenarios("row", rows, weights)
        return np.exp(0.3 * row * np.tanh(gap)), 0.3 * rows @ weights
    if noise == "curvature":
        shock = game.random("shock", stats.lognorm(0.3))
        return (gap - shock**2) ** 2, -2 * np.exp(2 * 0.3**2)
    if noise == "shortfall":
        centre = rng.uniform(-1, 1, gap.shape)
        need = game.random("need", stats.norm(centre, 1))
        return np.maximum(need - gap, 0), -stats.norm.cdf(centre)
    return 0.0, 0.0


def _followers(rng: np.random.Generator, game: hg.Game, gap: Any, kind: str) -> tuple[Any, Any]:
    """Followers who rest at zero when the leaders are at the planted point, some held there."""
    if kind == "none":
        return 0.0, 0.0
    size = int(rng.integers(3, 7))
    is_held = np.arange(size) >= rng.integers(2, size + 1)
    scale = 10.0 ** rng.uniform(-3, 3)
    decision = game.follower("y", size, lower=np.where(is_held, 0, -3) * scale, upper=4 * scale)
    y, curvature = decision / scale, rng.uniform(1, 2, size)
    matrix, field = np.diag(curvature), curvature * y
    if kind == "aggregate":
        matrix, field = matrix + 0.7, field + 0.7 * y.sum()
    elif kind != "diagonal":
        root, skew = rng.normal(size=(2, size, size))
        matrix = matrix + root @ root.T / size + skew - skew.T
        field = matrix @ y
    if kind == "nonlinear":
        matrix, field = matrix + np.eye(size), field + np.exp(y) - 1
    else:
        field = field + game.random("jitter", stats.uniform(-0.01, 0.02))
    push = rng.uniform(-1, 1, (size, gap.size)) / gap.size
    field = field - push @ gap.reshape(-1) + is_held * rng.uniform(1, 2, size)
    tight = np.eye(size)[is_held]
    if kind == "polyhedron":
        row = rng.uniform(0.5, 1.5, size)
        game.constrain(decision, row @ y <= 0)
        field, tight = field - row, np.vstack([tight, row])
    game.vi(decision, field)
    system = np.block([[matrix, tight.T], [tight, np.zeros((len(tight), len(tight)))]])
    response = np.linalg.solve(system, np.vstack([push, np.zeros((len(tight), gap.size))]))[:size]
    value = rng.uniform(-0.3, 0.3, (len(gap), size))
    owners = np.repeat(np.arange(len(gap)), gap.shape[1])
    gradient = (value @ response)[owners, np.arange(gap.size)].reshape(gap.shape)
    return (value @ y)[:, None] / gap.shape[1], gradient


def outcome(seed: int, method: str) -> str:
    """One of "found", "not found", "refused" and "false success"."""
    game, answer, _ = plant(seed)
    settings = METHODS[method]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hg.ConvergenceWarning)
            result = hg.solve(game, method, rng=seed, threads=1, **settings)
    except (hg.SolveError, hg.ModelError):
        return "refused"
    if not result.success:
        return "not found"
    # An interval may miss now and then, but not by its own width again.
    is_right = np.abs(result["x"] - answer).max() <= 2 * settings["rtol"] * np.abs(answer).max()
    return "found" if is_right else "false success"


def run(report: Any, quick: bool) -> None:
    games = 30 if quick else 1000
    for method in METHODS:
        counts = Counter(outcome(seed, method) for seed in range(games))
        for name in ("found", "not found", "refused", "false success"):
            report.figure(f"{method}: {name}", counts[name], f"of {games} games")
