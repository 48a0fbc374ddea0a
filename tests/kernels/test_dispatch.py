"""Lower levels that are solved one sample after another, each starting from earlier solutions."""

import numpy as np
import pytest
from scipy import optimize, stats

import hiergames as hg


def dispatch(plants, seed, *, random_costs=False):
    """A linear program: plants run in order of cost, and the last one sets the price."""
    rng = np.random.default_rng(seed)
    capacity = rng.uniform(1, 3, plants)
    game = hg.Game()
    demand = game.random("demand", stats.uniform(1, capacity.sum() - 1))
    cost = rng.uniform(10, 50, plants)
    if random_costs:
        cost = cost + game.random("fuel", stats.uniform(0, 20), size=plants)
    x = game.leader("x", lower=0, upper=1)
    y = game.follower("y", plants, lower=0, upper=capacity)
    game.minimize(y, cost @ y)
    price = game.constrain(y, y.sum() == demand - x)
    game.maximize(x, price * x - 40 * x**2)
    return game, capacity, np.hstack([demand - x, price, y, cost + 0 * demand])


def one_step(game, **options):
    return hg.solve(game, start={"x": 0.5}, rtol=None, max_samples=1, rng=0, **options)


@pytest.mark.parametrize("random_costs", [False, True])
@pytest.mark.parametrize("plants", [2, 5, 11, 20, 40, 70])
def test_every_sample_follows_the_merit_order(plants, random_costs):
    game, capacity, outputs = dispatch(plants, plants, random_costs=random_costs)
    for load, price, *rest in one_step(game).sample(outputs, 600, rng=1):
        y, cost = np.split(np.array(rest), 2)
        order = np.argsort(cost)
        before = np.cumsum(capacity[order]) - capacity[order]
        np.testing.assert_allclose(y[order], np.clip(load - before, 0, capacity[order]), atol=1e-9)
        assert price == pytest.approx(cost[order][before < load][-1], rel=1e-10)


def isoelastic():
    game = hg.Game()
    demand = game.random("demand", stats.lognorm(0.8, scale=30))
    x, y = game.leader("x", lower=0.1), game.follower("y", 3, lower=0, upper=2)
    price = demand * (x + y.sum()) ** -0.8
    game.vi(y, np.array([3, 8, 15]) + y**2 - price)
    game.maximize(x, price * x - x**2)
    return game, np.hstack([demand, x, y])


def test_every_sample_of_a_nonlinear_market_clears():
    def supply(price):
        return np.sqrt(np.clip(price - np.array([3, 8, 15]), 0, 4))

    def excess(price, demand, x):
        return price - demand * (x + supply(price).sum()) ** -0.8

    game, outputs = isoelastic()
    for demand, x, *y in one_step(game).sample(outputs, 600, rng=1):
        price = optimize.brentq(excess, 0, 1e5, args=(demand, x), xtol=1e-14)
        np.testing.assert_allclose(y, supply(price), atol=1e-6)


@pytest.mark.parametrize("game", [dispatch(5, 0)[0], dispatch(20, 0)[0], isoelastic()[0]])
def test_warm_starts_leave_the_bits_independent_of_threads(game):
    one, two, three = (hg.solve(game, rtol=1e-3, rng=0, threads=threads) for threads in (1, 2, 3))
    assert one.success
    assert one["x"] == two["x"] == three["x"]
    assert one.samples == two.samples == three.samples


@pytest.mark.parametrize("cost", np.linspace(2, 6, 41))
def test_logit_retailers_do_not_price_themselves_out(cost):
    """Their conditions also vanish, by underflow, at enormous prices."""
    game = hg.Game()
    p = game.followers("p", 2, lower=0)
    appeal, costs = np.array([3.0, 4.0]), np.array([cost, 3.07])
    game.maximize(p, (p - costs) * np.exp(appeal - p) / (1 + np.exp(appeal - p).sum()))
    price = hg.reaction(game, {})["p"]
    share = np.exp(appeal - price) / (1 + np.exp(appeal - price).sum())
    np.testing.assert_allclose((price - costs) * (1 - share), 1, rtol=1e-8)
