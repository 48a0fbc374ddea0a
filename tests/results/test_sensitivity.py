"""Sensitivities against derivatives of exact equilibria."""

import dataclasses

import numpy as np
import pytest
from games import entry_game
from problems import relative_error
from scipy import stats
from yardsticks import EntryGame

import hiergames as hg


@pytest.mark.parametrize(("seed", "tax"), [(0, 0.0), (1, 3.0), (2, 1e-9)])
def test_entry_game_agrees_with_differences_of_the_exact_equilibrium(seed, tax):
    market = EntryGame.draw(seed=seed)

    def exact(t):
        return dataclasses.replace(market, low=market.low - t, high=market.high - t).equilibrium()

    result = hg.solve(entry_game(market), parameters={"tax": tax}, rng=seed)
    expected = (exact(tax + 1e-5) - exact(tax - 1e-5)) / 2e-5
    np.testing.assert_allclose(result.sensitivity("x", "tax"), expected, rtol=5e-3)


def capped_duopoly(cap, scale=1.0):
    game = hg.Game()
    cost, limit = game.parameter("cost", np.array([1.0, 2.0]) * scale), game.parameter("cap", cap)
    x = game.leaders("x", 2, lower=0)
    game.maximize(x, (12 - x.sum() - cost / scale) * x)
    return game, x, cost, limit


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_binding_constraint_and_its_multiplier_at_any_scale(scale):
    game, x, cost, cap = capped_duopoly(4.0, scale)
    toll = game.constrain(x, x.sum() <= cap, shared=True)
    result = hg.solve(game, rng=0)
    np.testing.assert_allclose(result.sensitivity(x, cap), [0.5, 0.5], rtol=1e-6)
    assert result.sensitivity(toll, "cap") == pytest.approx(-1.5, rel=1e-6)
    by_cost = result.sensitivity(x, cost) * scale
    np.testing.assert_allclose(by_cost, [[-0.5, 0.5], [0.5, -0.5]], rtol=1e-6)
    assert result.sensitivity(x[0], cost[1]) * scale == pytest.approx(0.5, rel=1e-6)


@pytest.mark.parametrize(("value", "slope"), [(7.0001, 0), (6.9999, 0.5), (7, 0.25), (50, 0)])
def test_constraint_that_is_about_to_bind(value, slope):
    game, x, _, cap = capped_duopoly(value)
    game.constrain(x, x.sum() <= cap, shared=True)
    np.testing.assert_allclose(hg.solve(game, rng=0).sensitivity(x, cap), slope, atol=1e-4)


@pytest.mark.parametrize("top", [0.0, 2.0])
def test_parameter_in_a_bound_and_in_the_expression(top):
    game = hg.Game()
    cap = game.parameter("cap", top)
    x = game.leader("x", lower=0, upper=cap)
    game.minimize(x, (x - 5) ** 2)
    found = hg.solve(game, rng=0).sensitivity(np.stack([x, cap * x + 3 * cap]), cap)
    np.testing.assert_allclose(found, [1, 2 * top + 3], rtol=1e-5)


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_newsvendor_whose_parameter_is_zero(scale):
    game = hg.Game()
    tax = game.parameter("tax", 0.0)
    demand = game.random("demand", stats.norm(50, 10))
    x = game.leader("x", lower=0)
    sold = np.minimum(x, demand)
    game.maximize(x, 7 * sold - (5 + tax / scale) * x)
    found = hg.solve(game, rng=0).sensitivity(np.stack([x, sold]), tax) * scale
    slope = -10 / 7 / stats.norm.pdf(stats.norm.ppf(2 / 7))
    np.testing.assert_allclose(found, [slope, slope * 5 / 7], rtol=1e-2)


def test_equilibrium_held_on_a_kink():
    game = hg.Game()
    floor = game.parameter("floor", 0.5)
    x, y = game.leader("x"), game.follower("y", lower=floor)
    game.minimize(x, (x - 0.8) ** 2 + y**2)
    game.minimize(y, (y - x) ** 2)
    assert hg.solve(game, rng=0).sensitivity(x, floor) == pytest.approx(1, rel=1e-4)


def test_price_that_jumps():
    """The mean price is 6 - 3x, so x = 6 / (6 + c)."""
    game = hg.Game()
    c, demand = game.parameter("c", 3.0), game.random("demand", stats.uniform(1, 2))
    x, y = game.leader("x", lower=0, upper=1), game.follower("y", 2, lower=0, upper=[1, np.inf])
    game.minimize(y, y[0] ** 2 / 2 + 5 * y[1] + y[1] ** 2 / 2)
    price = game.constrain(y, y.sum() == demand - x)
    game.maximize(x, price * x - c * x**2 / 2)
    found = hg.solve(game, rng=0, rtol=1e-3).sensitivity(np.stack([x, price]), c)
    assert relative_error(found, [-6 / 81, 18 / 81]) < 1e-2


def test_weak_dependence_that_saturates_and_no_dependence():
    game = hg.Game()
    p = game.parameter("p", [0.0, 1.0, 2.0])
    x = game.leader("x")
    game.minimize(x, (x - 1 - 1e-4 * np.tanh(p[:2]).sum()) ** 2)
    expected = [1e-4, 1e-4 / np.cosh(1) ** 2, 0]
    np.testing.assert_allclose(hg.solve(game, rng=0).sensitivity(x, p), expected, 1e-3, 1e-12)


def test_simulator():
    game = hg.Game()
    p, w = game.parameter("p", 2.0), game.random("w", stats.norm(1, 0.2))
    x = game.leader("x", lower=0, upper=9)
    game.minimize(x, hg.external(lambda x, w: (x * w) ** 2, x, w) - p * x)
    assert hg.solve(game, rng=0).sensitivity(x, p) == pytest.approx(1 / 2.08, rel=5e-3)


def test_only_parameters_are_accepted():
    game, x, cost, _ = capped_duopoly(1.0)
    result = hg.solve(game, rng=0)
    with pytest.raises(hg.ModelError, match="Did you mean 'cost'"):
        result.sensitivity(x, "costs")
    for wrong in (x, 2 * cost, 3.0):
        with pytest.raises(hg.ModelError, match="in a parameter"):
            result.sensitivity(x, wrong)
