"""Compiled values and derivatives against NumPy and finite differences."""

import numpy as np
import pytest
from scipy import optimize, stats

import hiergames as hg

UNARY = [
    lambda a: np.exp(a / 4),
    lambda a: np.log(1 + a**2),
    lambda a: np.log1p(np.square(a)),
    lambda a: np.sqrt(2 + a * a),
    np.tanh,
    abs,
    lambda a: (1.5 + np.tanh(a)) ** 1.7,
    lambda a: 2.0 ** np.tanh(a),
    lambda a: a.sum() * np.ones(3) / 3,
    lambda a: a[::-1] - 0.3,
    lambda a: np.linalg.norm(a) * np.array([1, -0.5, 0.2]),
    lambda a: np.array([[1, 2, 0], [0, -1, 1], [0.5, 0, 1]]) @ a,
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - 2 * b,
    lambda a, b: a * b,
    lambda a, b: a / (1 + b**2),
    lambda a, b: np.maximum(a, b + 0.1),
    lambda a, b: np.minimum(a, b - 0.1),
    lambda a, b: (2 + np.tanh(a)) ** np.tanh(b),
]


def random_formula(seed):
    """A function of two 3-vectors that works on expressions and on arrays, with shared parts."""

    def formula(*inputs):
        rng, pool = np.random.default_rng(seed), list(inputs)
        for _ in range(10):
            a, b = (pool[k] for k in rng.integers(len(pool), size=2))
            if rng.random() < 0.5:
                pool.append(UNARY[rng.integers(len(UNARY))](a))
            else:
                pool.append(BINARY[rng.integers(len(BINARY))](a, b))
        return pool[-1] + pool[-2] * pool[-3] + inputs[0]

    return formula


def own_slopes(losses, x, step=1e-6):
    moves = step * np.eye(len(x))
    return np.array(
        [(losses(x + d)[i] - losses(x - d)[i]) / (2 * step) for i, d in enumerate(moves)]
    )


@pytest.mark.parametrize("level", ["portable", "avx2", "best"])
@pytest.mark.parametrize("seed", range(25))
def test_random_expressions(seed, level, monkeypatch):
    monkeypatch.setenv("HIERGAMES_SIMD", level)
    rng, formula = np.random.default_rng(seed), random_formula(seed)
    at, row = rng.normal(size=(2, 3))
    game = hg.Game()
    x = game.leaders("x", 3)
    # Two equal rows are drawn like any table, so the lanes run, and yet the mean is known.
    game.minimize(x, formula(x, game.scenarios("row", [row, row])))
    slopes = hg.pseudo_gradient(game, {"x": at}, samples=141, rng=0)["x"]
    assert slopes == pytest.approx(own_slopes(lambda v: formula(v, row), at), rel=1e-5, abs=1e-7)
    stepped = hg.resolvent(game, {"x": at}, prox=1, steps=1, step=0.01, rng=0)["x"]
    assert stepped == pytest.approx(at - 0.01 * slopes, rel=1e-10)


def test_maximising_is_minimising_the_negative():
    answers = []
    for sign, optimise in [(1, hg.Game.maximize), (-1, hg.Game.minimize)]:
        game = hg.Game()
        a = game.random("a", stats.uniform(5, 10))
        x, y = game.leaders("x", 2, lower=0), game.followers("y", 2, lower=0)
        price = a - x.sum() - y.sum()
        optimise(game, x, sign * (price * x - x**2))
        optimise(game, y, sign * (price - 4) * y)
        answers.append(hg.solve(game, rng=0)["x"])
    assert answers[0] == pytest.approx(answers[1], rel=1e-9)


def box_solution(field, lower, upper):
    """Projected steps, then a root of the natural residual."""
    y = np.clip(0.0, lower, upper)
    for _ in range(300):
        y = np.clip(y - 0.05 * field(y), lower, upper)
    return optimize.root(lambda v: v - np.clip(v - field(v), lower, upper), y, tol=1e-14).x


def follower_map(form, rng, size):
    own, push = rng.uniform(1, 3, size), rng.normal(size=(size, 3))
    weights, other = rng.uniform(0.2, 1, (2, size))
    skew = np.triu(rng.normal(size=(size, size))) / size

    def field(y, x, a):
        base = own * (1 + a * x[0] ** 2 / 9) * y - push @ x - a
        if form == "diagonal":
            return base
        if form == "aggregate":
            return base + other * (a * (weights @ y) + x.sum())
        if form == "rank two":
            return base + weights * (weights @ y) + other * (other @ y)
        dense = base + (skew - skew.T) @ y + 0.1 * x[1] * y[::-1]
        return dense if form == "dense" else dense + np.exp(y / 2)

    return field


@pytest.mark.parametrize("form", ["diagonal", "aggregate", "rank two", "dense", "nonlinear"])
@pytest.mark.parametrize("is_one_leader", [False, True], ids=["tangents", "adjoint"])
@pytest.mark.parametrize("size", [2, 12, 40])
def test_anticipation_of_each_form_of_lower_level(form, is_one_leader, size):
    rng = np.random.default_rng(size)
    field, at, value = (
        follower_map(form, rng, size),
        rng.uniform(0.3, 1, 3),
        rng.normal(size=(3, size)),
    )

    def bounds(x):
        return -0.2 * x[2] * np.ones(size), (0.3 + 0.2 * x[1]) * np.ones(size)

    def losses(x, y):
        each = x * (value @ y) + (y**2).sum()
        return each.sum() if is_one_leader else each

    game = hg.Game()
    x = game.leader("x", 3) if is_one_leader else game.leaders("x", 3)
    lower, upper = bounds(x)
    y = game.followers("y", size, lower=lower, upper=upper)
    game.vi(y, field(y, x, game.scenarios("a", [0.7, 0.7])))
    game.minimize(x, losses(x, y))

    def react(v):
        return box_solution(lambda y: field(y, v, 0.7), *bounds(v))

    assert hg.reaction(game, {"x": at}, {"a": 0.7})["y"] == pytest.approx(react(at), abs=1e-10)
    expected = own_slopes(lambda v: np.broadcast_to(losses(v, react(v)), 3), at)
    slopes = hg.pseudo_gradient(game, {"x": at}, samples=19, rng=0)["x"]
    assert slopes == pytest.approx(expected, rel=1e-5, abs=1e-6)


def test_a_branch_not_taken_does_not_poison_the_gradient():
    game = hg.Game()
    x = game.leader("x")
    game.minimize(x, x**2 + np.sqrt(np.maximum(x, 0)))
    assert hg.pseudo_gradient(game, {"x": -1}, samples=1)["x"] == -2


@pytest.mark.parametrize(("target", "expected"), [(0.2, 0.2), (3, 1.5), (-2, -0.5)])
def test_a_follower_whose_cost_has_a_kink(target, expected):
    game = hg.Game()
    x, y = game.leader("x"), game.follower("y")
    game.minimize(y, (y - 0.5) ** 2 / 2 + abs(y - x))
    game.minimize(x, 3 * y)
    assert hg.reaction(game, {"x": target})["y"] == pytest.approx(expected)
    slope = hg.pseudo_gradient(game, {"x": target}, samples=1)["x"]
    assert slope == pytest.approx(3 * (target == expected))


def test_a_squared_kink_is_smooth():
    game = hg.Game()
    y = game.follower("y")
    game.minimize(y, (y - 3) ** 2 + np.maximum(y - 1, 0) ** 2)
    assert hg.reaction(game, {})["y"] == pytest.approx(2)
