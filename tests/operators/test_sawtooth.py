"""The sweep along a leader's decision, against brute force on the table."""

import numpy as np
import pools
import pytest

import hiergames as hg
from hiergames._compiler.line_programs import sweep_program
from hiergames._operators.sawtooth import Way, sweep
from hiergames._runtime.session import open_session


def best_of(game, point, entry=0):
    way = Way(entry, (entry,), (1.0,))
    teeth = sweep(open_session(game, rng=0, threads=1), np.array(point, float), way, 10.0)
    places, costs = teeth.lowest(1e-9)
    return teeth, point[entry] + places[costs.argmin()], -costs.min()


@pytest.mark.parametrize("seed", range(4))
def test_it_finds_the_best_tooth(seed):
    rng = np.random.default_rng(seed)
    # Whole numbers make many rows change regime at the same place.
    demand = rng.normal(100, 15, 150).round(3 * (seed % 2))
    weights = rng.dirichlet(np.ones(150)) if seed > 1 else None
    game = pools.merit_game(lambda game: game.scenarios("d", demand, weights=weights), 2)
    teeth, place, profit = best_of(game, [4, 3], entry=1)
    assert (place, profit) == pytest.approx(pools.table_response(4, 1, demand, weights), rel=1e-8)
    tried = rng.uniform(0, 200, 50)
    assert -teeth.costs(tried - 3) == pytest.approx(
        pools.table_profit(tried, 4, 1, demand, weights)
    )


def test_a_top_within_a_tooth_of_higher_degree():
    game = hg.Game()
    worth, x = game.scenarios("worth", [3.0, 5, 9]), game.leader("x", lower=0, upper=20)
    game.maximize(x, x**2 * np.maximum(worth - x, 0))
    assert best_of(game, [5])[1:] == pytest.approx((6, 36), rel=1e-12)


def test_it_stops_where_the_followers_have_no_solution():
    game = hg.Game()
    demand, x = game.scenarios("d", [30.0, 70, 100]), game.leader("x", lower=0)
    game.maximize(x, pools.pool_price(game, demand - x, spill=False) * x)
    teeth, place, profit = best_of(game, [1])
    assert 30 - 1e-6 < place < 30 and profit == pytest.approx(30 * (20 + 35 + 60) / 3)
    assert np.isinf(teeth.costs(np.array([30.001, 500]) - 1)).all()


def test_costs_that_are_no_polynomials_are_declined():
    game = hg.Game()
    demand, x = game.scenarios("d", [30.0, 70]), game.leader("x", lower=0)
    game.maximize(x, np.log1p(pools.pool_price(game, demand - x) * x))
    assert sweep_program(open_session(game).problem) is None


@pytest.mark.parametrize("edge", [1.0, 5.0])
def test_it_begins_on_either_edge_of_the_followers_feasibility(edge):
    game = hg.Game()
    x, y = game.leader("x"), game.follower("y")
    game.minimize(y, y**2)
    game.constrain(y, y >= np.stack([x - 3, 3 - x]))
    game.constrain(y, y <= 2)
    game.maximize(x, y - (x - 3) ** 2)
    assert best_of(game, [edge])[2] == pytest.approx(0.25)
