"""Leaders with CVaR, against closed forms and quadrature."""

import numpy as np
import pytest
from scipy import optimize, stats

import hiergames as hg


def normal_factor(level, weight):
    """A normal loss's risk-adjusted value is its mean plus this many deviations."""
    return weight * stats.norm.pdf(stats.norm.ppf(level)) / (1 - level)


@pytest.mark.parametrize(("level", "weight"), [(0.9, 1.0), (0.95, 0.4)])
def test_portfolio_of_normal_returns(level, weight):
    mean, covariance = np.array([0.05, 0.12]), np.array([[0.01, 0.002], [0.002, 0.04]])
    game = hg.Game()
    returns = game.random("returns", stats.multivariate_normal(mean, covariance))
    x = game.leader("x", 2, lower=0)
    game.constrain(x, x.sum() == 1)
    game.maximize(x, returns @ x, risk=hg.CVaR(level, weight))

    def risk(share):
        held = np.array([share, 1 - share])
        return normal_factor(level, weight) * np.sqrt(held @ covariance @ held) - mean @ held

    best = optimize.minimize_scalar(risk, bounds=(0, 1), options={"xatol": 1e-9}).x
    result = hg.solve(game, rng=0, rtol=2e-3)
    assert result.success
    np.testing.assert_allclose(result[x], [best, 1 - best], atol=3e-3)


def test_rivals_and_the_sensitivity_of_their_equilibrium():
    game = hg.Game()
    spread, x = game.parameter("spread", 2.0), game.leaders("x", 3, lower=0)
    price = 20 + spread * game.random("shock", stats.norm()) - x.sum()
    game.maximize(x, price * x, risk=hg.CVaR(0.9, 0.5))
    result, factor = hg.solve(game, rng=0, rtol=1e-3), normal_factor(0.9, 0.5)
    np.testing.assert_allclose(result[x], (20 - 2 * factor) / 4, rtol=2e-3)
    np.testing.assert_allclose(result.sensitivity(x, spread), -factor / 4, rtol=1e-2)
    assert result.history["decisions"].shape[1] == 3
    assert "threshold" not in str(result)


@pytest.mark.parametrize(("level", "weight"), [(0.8, 1.0), (0.5, 0.5)])
def test_newsvendor(level, weight):
    """While the order is within the worst tail, each unit of that tail counts for more."""
    game = hg.Game()
    demand, x = game.random("demand", stats.norm(50, 10)), game.leader("x", lower=0)
    game.maximize(x, 7 * np.minimum(x, demand) - 5 * x, risk=hg.CVaR(level, weight))
    quantile = 2 / 7 / (1 - weight + weight / (1 - level))
    result = hg.solve(game, rng=0, rtol=1e-3)
    assert result.success
    assert result[x] == pytest.approx(stats.norm(50, 10).ppf(quantile), rel=2e-3)


@pytest.mark.parametrize("level", [0.9, 0.999])
def test_pseudo_gradient_of_a_normal_loss(level):
    game = hg.Game()
    w, x = game.random("w", stats.norm()), game.leader("x")
    game.minimize(x, w * x, risk=hg.CVaR(level))
    found = hg.pseudo_gradient(game, {"x": 1}, samples=2**21, rng=0)["x"]
    assert isinstance(found, float)
    assert found == pytest.approx(normal_factor(level, 1), rel=3 / np.sqrt(2**21 * (1 - level)))


def test_pseudo_gradient_takes_part_of_an_atom_into_the_tail():
    game = hg.Game()
    w, x = game.scenarios("w", [1, 2, 5], [0.5, 0.4, 0.1]), game.leaders("x", 2)
    game.minimize(x, w * x, risk=hg.CVaR(0.8))
    found = hg.pseudo_gradient(game, {"x": [1, -1]}, samples=10**5, rng=0)["x"]
    np.testing.assert_allclose(found, [(2 + 5) / 2, 1], rtol=2e-2)


@pytest.mark.parametrize(("centre", "step"), [(1, None), (0, None), (1, 1.0)])
def test_resolvent_has_no_proximal_term_on_the_threshold(centre, step):
    game = hg.Game()
    w, x = game.random("w", stats.norm()), game.leader("x", lower=0)
    game.maximize(x, (5 + w) * x - x**2 / 2, risk=hg.CVaR(0.9))
    found = hg.resolvent(game, {"x": centre}, prox=1, steps=200_000, step=step, rng=0)["x"]
    assert found == pytest.approx((centre + 5 - normal_factor(0.9, 1)) / 2, rel=1e-2)


def test_resolvent_with_an_atom_at_the_quantile():
    game = hg.Game()
    w, x = game.scenarios("w", [1, 2, 5], [0.5, 0.4, 0.1]), game.leader("x")
    game.minimize(x, w * x, risk=hg.CVaR(0.8))
    found = hg.resolvent(game, {"x": 10}, prox=1, steps=10**5, rng=0)["x"]
    assert found == pytest.approx(10 - (2 + 5) / 2, rel=2e-2)


def test_smoothed_gradient_far_in_a_tail():
    game = hg.Game()
    w, x = game.random("w", stats.norm()), game.leader("x")
    game.minimize(x, w * x, risk=hg.CVaR(0.999))
    found = hg.smoothed_gradient(game, {"x": 1}, radius=1e-3, samples=2**21, rng=0)["x"]
    assert found == pytest.approx(normal_factor(0.999, 1), rel=0.07)
