"""The closing check on small QPECs, against enumeration of their pieces."""

import itertools

import numpy as np
import pytest
from scipy import optimize

import hiergames as hg


def least_on_piece(is_basic, matrix, shift, aims):
    size = shift.shape[1] - 1
    reaction = np.zeros_like(shift)
    reaction[is_basic] = -np.linalg.solve(matrix[is_basic][:, is_basic], shift[is_basic])
    rows = np.where(is_basic[:, None], reaction, matrix @ reaction + shift)
    found = optimize.minimize(
        lambda x: cost(x, reaction @ np.append(x, 1), aims),
        np.zeros(size),
        method="SLSQP",
        bounds=[(-5, 5)] * size,
        constraints=optimize.LinearConstraint(rows[:, :-1], -rows[:, -1]),
    )
    return found.fun if found.success else np.inf


def cost(x, y, aims):
    return 0.2 * ((x - aims[0]) ** 2).sum() + ((y - aims[1]) ** 2).sum()


@pytest.mark.parametrize(("seed", "size", "followers"), [(7, 3, 5), (120, 2, 4), (129, 6, 5)])
def test_a_success_is_the_global_minimum(seed, size, followers):
    normal = np.random.default_rng(seed).normal
    root = normal(size=(followers, followers))
    matrix = root @ root.T / followers + 0.3 * np.eye(followers) + (root - root.T) / 2
    shift = np.column_stack([normal(size=(followers, size)), normal(size=followers)])
    aims = normal(size=size), 2 * normal(size=followers)
    pieces = itertools.product([False, True], repeat=followers)
    least = min(least_on_piece(np.array(piece), matrix, shift, aims) for piece in pieces)
    game = hg.Game()
    x, y = game.leader("x", size, lower=-5, upper=5), game.follower("y", followers, lower=0)
    game.vi(y, matrix @ y + shift[:, :-1] @ x + shift[:, -1])
    game.minimize(x, cost(x, y, aims))
    result = hg.solve(game, rng=0)
    assert result.success
    assert result[cost(x, y, aims)] == pytest.approx(least, abs=1e-3)
