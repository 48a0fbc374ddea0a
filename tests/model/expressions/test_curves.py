"""Waves, sigmoids, entropy and curves inside games, against derivatives and optima by hand."""

import numpy as np
import pytest
from c_library import OK
from embedding import Loaded
from scipy import optimize, special, stats

import hiergames as hg

KNOTS, COSTS = [0, 2, 5, 10], [0, 4, 13, 38]  # The slopes are 2, 3 and 5.
SLOPES = {
    np.sin: np.cos,
    np.cos: lambda a: -np.sin(a),
    np.arctan: lambda a: 1 / (1 + a * a),
    special.expit: lambda a: np.exp(-a) / (1 + np.exp(-a)) ** 2,
    lambda a: special.xlogy(a, a): lambda a: 1 + np.log(a),
    lambda a: np.polyval([1, 0, -2, 0, 3, 1], a): lambda a: 5 * a**4 - 6 * a**2 + 3,
    lambda a: np.interp(a, KNOTS, COSTS): lambda a: np.array([2, 3, 0]),
}


@pytest.mark.parametrize("function", SLOPES)
def test_slopes_in_python_and_in_c(function, tmp_path):
    game, at = hg.Game(), np.array([0.3, 2.5, 40.0])
    x = game.leaders("x", 3)
    # Two equal rows are drawn like any table, so the lanes run, and yet the mean is known.
    game.minimize(x, function(x) + function(x * game.scenarios("one", [1.0, 1.0])))
    expected = pytest.approx(2 * SLOPES[function](at), rel=1e-12, abs=0)
    assert hg.pseudo_gradient(game, {"x": at}, samples=141, rng=0)["x"] == expected
    hg.export(game, tmp_path / "game")
    assert Loaded(tmp_path / "game").pseudo_gradient(at, 141) == (OK, expected)


def test_followers_with_the_new_functions(tmp_path):
    game = hg.Game()
    y = game.follower("y")
    field = lambda y: 3 * y + np.sin(y) + np.cos(y) + np.arctan(y) + special.expit(y) - 5  # noqa: E731
    game.vi(y, field(y))
    expected = pytest.approx(optimize.brentq(field, -9, 9))
    assert hg.reaction(game, {})["y"] == expected
    hg.export(game, tmp_path / "game")
    status, (found,) = Loaded(tmp_path / "game").reaction([], [])
    assert (status, found) == (OK, expected)


@pytest.mark.parametrize(
    ("cost", "lower", "upper", "is_convex"),
    [
        (np.sin, 3.2, 6.2, True),
        (np.sin, 3.0, 6.2, False),
        (np.cos, -4.7, -1.6, True),
        (np.cos, -4.7, 4.7, False),
        (np.arctan, -9, 0, True),
        (special.expit, -9, 0, True),
        (special.expit, -9, 0.1, False),
        (lambda x: special.xlogy(x, x / 2), 0, 9, True),
        (lambda x: np.polyval([1, 0, 2, -1, 0], x), -np.inf, np.inf, True),
        (lambda x: np.interp(x, KNOTS, COSTS), 0, 10, True),
        (lambda x: np.interp(x, KNOTS, COSTS), 0, 11, False),
    ],
)
def test_convexity_is_proved_where_it_holds(cost, lower, upper, is_convex):
    game = hg.Game()
    x = game.leader("x", lower=lower, upper=upper)
    game.minimize(x, cost(x))
    assert (hg.solve(game, rng=0).check == "proved") == is_convex


@pytest.mark.parametrize("level", ["leaders", "followers"])
def test_supply_from_a_cost_curve(level):
    game = hg.Game()
    q = getattr(game, level)("q", 4, lower=0, upper=10)
    game.maximize(q, [1.5, 2.5, 4, 6] * q - np.interp(q, KNOTS, COSTS))
    found = hg.solve(game, rng=0) if level == "leaders" else hg.reaction(game, {})
    np.testing.assert_allclose(found["q"], [0, 2, 5, 10], atol=2e-3)


def test_a_power_curve_is_a_valid_bound():
    speeds, power = [3, 7, 12, 15, 15.1], [0, 0.1, 0.3, 0.3, 0]
    game = hg.Game()
    wind = game.random("wind", stats.uniform(0, 20))
    y = game.follower("y", lower=0, upper=np.interp(wind, speeds, power))
    x = game.leader("x")
    game.maximize(y, y - y**2 / 10)
    game.minimize(x, (x - y) ** 2)
    assert hg.solve(game, rng=0)["x"] == pytest.approx((0.2 + 1 + 0.9 + 0.015) / 20, rel=3e-4)
