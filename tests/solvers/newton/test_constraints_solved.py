"""Constraints of both levels, from the game to the reported multiplier."""

import numpy as np
import problems
import pytest
from scipy import stats

import hiergames as hg

METHODS = [("auto", 1e-6), ("vr-spp", 1e-3), ("sg", 1e-2)]


def test_three_node_prices():
    game, answers = problems.three_node()
    reaction = hg.reaction(game, {})
    assert reaction["g"] == pytest.approx([90, 60])
    assert reaction["f"] == pytest.approx([10, 80, 70])
    idle = game.leader("idle")
    game.minimize(idle, (idle - 1) ** 2)
    result = hg.solve(game, rng=0)
    for expression, expected in answers:
        assert result[expression] == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["leader", "parameter", "random", "number"])
@pytest.mark.parametrize("is_swapped", [False, True])
def test_the_sign_of_an_equalitys_multiplier(kind, is_swapped):
    game = hg.Game()
    x, y = game.leader("x"), game.follower("y")
    game.minimize(x, (x - 3) ** 2)
    game.minimize(y, y**2)
    other = {
        "leader": x,
        "parameter": game.parameter("p", 3),
        "random": game.random("r", stats.uniform(2, 2)),
        "number": 3,
    }[kind]
    price = game.constrain(y, other == y if is_swapped else y == other)
    expected = -6 if is_swapped and kind != "number" else 6
    assert hg.solve(game, rng=0)[price] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("method", "rtol"), METHODS)
def test_a_leader_paid_a_continuous_price(method, rtol):
    game = hg.Game()
    x, y = game.leader("x", lower=0), game.follower("y", 2)
    game.minimize(y, (y**2).sum())
    price = game.constrain(y, y.sum() == 10 - x)
    game.maximize(x, (price - 2) * x)
    result = hg.solve(game, method, rtol=rtol, rng=0)
    assert (result[x], result[price]) == pytest.approx((4, 6), rel=rtol)


@pytest.mark.parametrize(("method", "rtol"), METHODS)
def test_a_leaders_constraint_on_its_followers(method, rtol):
    game = hg.Game()
    x, y = game.leader("x"), game.follower("y")
    game.minimize(y, (y - 2 * x - game.scenarios("a", [0.9, 1.1])) ** 2)
    game.minimize(x, (x - 5) ** 2)
    price = game.constrain(x, hg.expect(y) <= 7)
    result = hg.solve(game, method, rtol=rtol, rng=0)
    assert result[x] == pytest.approx(3, rel=rtol)
    assert result[price] == pytest.approx(2, rel=20 * rtol)


@pytest.mark.parametrize(("method", "rtol"), METHODS)
def test_coupled_rows_that_each_bind_one_leader(method, rtol):
    game = hg.Game()
    x = game.leaders("x", 2)
    game.minimize(x, (x - 5) ** 2)
    prices = game.constrain(x, x + x[::-1] / 2 <= [3, 4.5], shared=False)
    result = hg.solve(game, method, rtol=rtol, rng=0)
    assert result[x] == pytest.approx([1, 4], abs=4 * rtol)
    assert result[prices] == pytest.approx([8, 2], abs=80 * rtol)


@pytest.mark.parametrize(("method", "rtol"), METHODS)
@pytest.mark.parametrize("power", [2, 4])
def test_curved_leader_sets(power, method, rtol):
    game = hg.Game()
    x = game.leader("x", 2)
    game.minimize(x, ((x - 3) ** 2).sum())
    price = game.constrain(x, (x**power).sum() <= 2)
    result = hg.solve(game, method, rtol=rtol, rng=0)
    assert result[x] == pytest.approx([1, 1], rel=rtol)
    assert result[price] == pytest.approx(4 / power, rel=20 * rtol)


def test_a_follower_on_a_ball():
    game = hg.Game()
    x, y = game.leader("x", 2), game.follower("y", 2)
    game.minimize(y, ((y - x) ** 2).sum())
    game.constrain(y, y @ y <= 1)
    game.minimize(x, y[0])
    assert hg.reaction(game, {"x": [3, 4]})["y"] == pytest.approx([0.6, 0.8])
    slopes = hg.pseudo_gradient(game, {"x": [3, 4]}, samples=1)["x"]
    assert slopes == pytest.approx(np.array([16, -12]) / 125)


@pytest.mark.parametrize("method", ["auto", "vr-spp", "sg"])
def test_an_empty_leader_set(method):
    game = hg.Game()
    x = game.leader("x", 2, lower=0)
    game.minimize(x, x @ x)
    game.constrain(x, x.sum() <= -1)
    with pytest.raises(hg.ModelError, match=r"constraint 1 on x.*empty"):
        hg.solve(game, method)


def test_a_curved_constraint_that_cannot_be_met():
    game = hg.Game()
    x = game.leader("x")
    game.minimize(x, x**2)
    game.constrain(x, np.exp(x) + 1 <= 0.5)
    with pytest.raises(hg.ModelError, match="constraint 1 on x"):
        hg.solve(game, rng=0)


def test_bounds_that_parameters_cross():
    game = hg.Game()
    x = game.leader("x", lower=1, upper=game.parameter("cap", 2))
    game.minimize(x, x**2)
    with pytest.raises(hg.ModelError, match="leader x has lower bound 1 and upper bound 0"):
        hg.solve(game, parameters={"cap": 0})
