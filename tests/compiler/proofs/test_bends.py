"""Proved bounds on values, slopes and curvatures hold for NumPy's values and their differences."""

import numpy as np
import pytest
from scipy import special

import hiergames as hg
from hiergames._compiler.problem import problem_of
from hiergames._compiler.proofs.curvature import Curvature

UNARY = [
    *(np.exp, np.log, np.log1p, np.sqrt, np.tanh, abs, np.sin, np.cos, np.arctan, special.expit),
    *(lambda a, power=power: a**power for power in (2, 3, 1.7, -1, -1.5, -2, -3)),
    *(lambda a: 2.0**a, lambda a: 1 - a, lambda a: a * np.log(2 * a)),
]
BINARY = [
    *(np.add, np.multiply, np.maximum, np.minimum),
    lambda a, b: a - 0.7 * b,
    lambda a, b: a / (b - 0.3),
    lambda a, b: np.linalg.norm(np.stack([a, b]), axis=0),
]
LOWER, UPPER = np.array([-2, -2, -1, 0, 0.5, 2]), np.array([-0.5, 0, 3, 1, 2, 9])


def formula(seed, x):
    rng, pool = np.random.default_rng(seed), [x, x + 1.5]
    for _ in range(3):
        a, b = pool[-1], pool[rng.integers(len(pool))]
        pool.append(rng.choice(UNARY)(a) if rng.random() < 0.6 else rng.choice(BINARY)(a, b))
    return pool[-1] + x


def proofs(loss):
    game = hg.Game()
    x = game.leaders("x", len(LOWER), lower=LOWER, upper=UPPER)
    game.minimize(x, loss(x))
    return Curvature(problem_of(game._stated.model()), np.empty(0))


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_the_bounds_hold(first):
    grid, step, finite = np.linspace(LOWER, UPPER, 103)[1:-1], (UPPER - LOWER) / 102, 0
    for seed in range(first, first + 50):
        proved = proofs(lambda x, seed=seed: formula(seed, x))
        with np.errstate(all="ignore"):
            values = formula(seed, grid)
            values[~(abs(values) < 1e6)] = np.nan
        for k, loss in enumerate(proved.losses):
            for order, (low, high) in enumerate(
                [proved.values[loss], *(proved.bend(loss, k) or ())]
            ):
                found = np.diff(values[:, k], order) / step[k] ** order
                assert not ((found < low - 1e-4) | (found > high + 1e-4)).any(), (seed, k, order)
                finite += order == 2 and np.isfinite([low, high]).any()
    assert finite > 50


def test_a_cube_is_convex_only_where_it_is_not_negative():
    assert proofs(lambda x: x**3).unproved() == [0, 1, 2]
