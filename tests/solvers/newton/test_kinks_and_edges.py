"""Answers on a kink between flat stretches, on a jump, and on the edge of feasibility."""

import numpy as np
import pytest
from scipy import optimize, stats

import hiergames as hg


def newsvendor(add_demand, cost):
    game = hg.Game()
    x = game.leader("x", lower=0)
    game.maximize(x, 7 * np.minimum(x, add_demand(game)) - game.parameter("cost", cost) * x)
    return game


def assert_found(result, name, exact):
    assert result.success
    assert (np.abs(result[name] - exact) <= result.error(name) + 1e-12).all()


@pytest.mark.parametrize("rtol", [1e-2, 1e-3, 1e-4])
def test_newsvendors_on_small_tables(rtol):
    rng = np.random.default_rng(0)
    for _ in range(12):
        table, cost = rng.integers(10, 200, rng.integers(2, 30)), rng.uniform(0.5, 6.5)
        game = newsvendor(lambda game, table=table: game.scenarios("demand", table), cost)
        exact = np.quantile(table, 1 - cost / 7, method="inverted_cdf")
        assert_found(hg.solve(game, rtol=rtol, rng=0), "x", exact)


def test_a_slight_slope_between_two_kinks():
    game = newsvendor(lambda game: game.scenarios("demand", [10, 20, 30], [0.29, 0.41, 0.3]), 5)
    assert_found(hg.solve(game, rtol=1e-2, rng=0), "x", 10)


@pytest.mark.parametrize("method", ["auto", "vr-spp", "sg"])
@pytest.mark.filterwarnings("ignore::hiergames.ConvergenceWarning")
def test_intervals_on_a_sampled_lattice(method):
    game = newsvendor(lambda game: game.random("demand", stats.poisson(20)), 5)
    for seed in range(3):
        result = hg.solve(game, method, rtol=1e-2, rng=seed, max_samples=10**6)
        assert abs(result["x"] - 17) <= result.error("x") < 0.5


def test_an_answer_on_an_atom_does_not_move():
    result = hg.solve(newsvendor(lambda game: game.random("demand", stats.poisson(20)), 5), rng=0)
    assert result.sensitivity("x", "cost") == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_optimum_where_the_followers_set_shrinks_to_a_point(seed):
    game = hg.Game()
    x, y = game.leader("x", lower=0), game.follower("y", lower=0)
    game.minimize(x, x - 4 * y)
    game.minimize(y, y)
    game.constrain(y, np.stack([3 - x - y, y - 2 * x, 2 * x + y - 12, 3 * x - 2 * y - 4]) <= 0)
    assert_found(hg.solve(game, rng=seed), "x", 4)


def test_optimum_on_a_curved_edge():
    game = hg.Game()
    x, y = game.leader("x", 2), game.follower("y")
    game.maximize(x, [3, 4] @ x - y**2 / 100)
    game.minimize(y, y**2)
    game.constrain(y, (x**2).sum() + y**2 <= 1)
    assert_found(hg.solve(game, rng=0, check=False), "x", [0.6, 0.8])


def test_capacity_that_just_meets_the_highest_demand():
    """A two-stage linear program, beside its extensive form."""
    build, run = np.array([10, 7, 16, 6]), np.outer([40, 45, 32, 55], [1, 0.6, 0.1])
    peaks, chances = [3, 5, 7], [0.3, 0.4, 0.3]
    game = hg.Game()
    x, y = game.leader("x", 4, lower=0), game.follower("y", (4, 3), lower=0)
    game.constrain(x, x.sum() >= 12)
    game.constrain(x, build @ x <= 120)
    game.minimize(y, (run * y).sum())
    game.constrain(y, y.sum(axis=1) <= x)
    game.constrain(y, y.sum(axis=0) >= np.stack([game.scenarios("peak", peaks, chances), 3, 2]))
    game.minimize(x, build @ x + (run * y).sum())
    used, served = np.kron(np.eye(12), np.ones(3)), np.kron(np.eye(3), np.tile(np.eye(3), 4))
    rows = np.block(
        [[-np.tile(np.eye(4), (3, 1)), used], [np.zeros((9, 4)), -served], [build, np.zeros(36)]]
    )
    limits = np.concatenate([np.zeros(12), -np.ravel([[p, 3, 2] for p in peaks]), [120]])
    exact = optimize.linprog(np.append(build, np.kron(chances, run.ravel())), rows, limits).x[:4]
    assert_found(hg.solve(game, rng=0), "x", exact)


def test_hotellings_duopoly():
    game = hg.Game()
    place = game.random("place", stats.uniform())
    price, share = game.leaders("price", 2, lower=0), game.follower("share", 2, lower=0)
    game.constrain(share, share.sum() == 1)
    game.minimize(share, share @ (price + 3 * np.stack([place, 1 - place])))
    game.maximize(price, (price - [1, 2]) * share)
    assert_found(hg.solve(game, rtol=1e-3, rng=0), "price", [13 / 3, 14 / 3])


def test_posted_price_is_just_below_the_best_valuation():
    game = hg.Game()
    value = game.scenarios("value", [3, 5, 9], [3, 4, 3])
    price, buys = game.leader("price", lower=0), game.follower("buys", lower=0, upper=1)
    game.maximize(buys, (value - price) * buys)
    game.maximize(price, price * buys)
    result = hg.solve(game, rng=0)
    assert_found(result, "price", 5)
    assert result[price * buys] == pytest.approx(3.5, rel=1e-3)


def test_a_lottery_drawn_by_a_simulator():
    def winner(effort, luck):
        first = luck * effort.sum(axis=1) < effort[:, 0]
        return np.column_stack([first, ~first]).astype(float)

    game = hg.Game()
    x, luck = game.leaders("x", 2, lower=0, upper=10), game.random("luck", stats.uniform())
    game.maximize(x, 4 * hg.external(winner, x, luck, size=2) - x)
    assert_found(hg.solve(game, rtol=1e-2, rng=0), "x", 1)


@pytest.mark.parametrize("seed", range(4))
def test_no_step_ends_on_a_bound_where_the_game_is_undefined(seed):
    game = hg.Game()
    x, a = game.leader("x", 2, lower=0), game.random("a", stats.uniform(0.5, 1))
    game.maximize(x, 1e3 * np.sqrt(x[0]) * a - x[0] + np.log(x[1]) - 1e4 * x[1] * a * a)
    result = hg.solve(game, rng=seed)
    assert result.success
    np.testing.assert_allclose(result[x], [250_000, 12 / 13e4], atol=25)
