"""Integrals across the followers' regimes, against closed forms and HiGHS."""

import itertools

import numpy as np
import pools
import pytest
from scipy import integrate, stats

import hiergames as hg
from hiergames._operators.directions import DirectionSearch, continuous_sources, direction_along
from hiergames._operators.jumps import JumpSearch
from hiergames._operators.line_integrals import LineIntegrals
from hiergames._runtime.session import open_session
from hiergames._sampling.plan import Batch

POINT = np.array([5.0, 6, 7])
NORMAL = stats.norm(100, 15)


def along_first(game, threads=1):
    session = open_session(game, rng=0, threads=threads)
    source = continuous_sources(session.problem)[0]
    return LineIntegrals(session, direction_along(session.problem, source))


def best_direction(game, point):
    session = open_session(game, rng=0, threads=1)
    direction = DirectionSearch(session, JumpSearch(session, None), point, point).best()
    return direction and LineIntegrals(session, direction)


def batch(replicates, samples):
    return Batch(np.arange(replicates, dtype=np.uint64), samples)


def slope(function, x, step=1e-4):
    return (function(x + step) - function(x - step)) / (2 * step)


@pytest.mark.parametrize(
    "law",
    [
        NORMAL,
        stats.uniform(70, 75),
        stats.lognorm(0.3, scale=100),
        stats.pareto(3, scale=60),
        stats.gamma(30, scale=3.5),
        stats.triang(0.3, 60, 90),
        stats.rv_histogram(([1, 0, 3], [50, 80, 90, 150]), density=False)(),
    ],
    ids=["normal", "uniform", "lognormal", "pareto", "gamma", "triangular", "histogram"],
)
def test_a_merit_order_has_its_closed_form(law):
    lines = along_first(pools.merit_game(lambda game: game.random("demand", law)))
    costs, field = lines.costs(POINT[None], None)[0, 0], lines.field(POINT[None], None)[0, 0]
    assert -costs[:3] == pytest.approx(pools.merit_profits(POINT, law), rel=1e-7, abs=1e-6)
    assert -field == pytest.approx(pools.merit_margins(POINT, law), rel=1e-6, abs=1e-6)
    assert lines.session.samples <= 10


@pytest.mark.parametrize("name", pools.GRIDS)
def test_degenerate_grids_agree_with_highs(name):
    grid = pools.GRIDS[name]
    lines, points = along_first(grid.game()), np.array([[7.3], [26.1]])
    assert -lines.costs(points, None)[:, 0, 0] == pytest.approx(
        [grid.profit(x) for x in points[:, 0]], rel=1e-8
    )
    assert -lines.field(points, None)[:, 0, 0] == pytest.approx(
        [slope(grid.profit, x, 1e-3) for x in points[:, 0]], rel=1e-6
    )


@pytest.mark.parametrize("law", [stats.beta(2, 3), stats.uniform()], ids=["beta", "uniform"])
def test_a_jump_whose_speed_depends_on_the_input(law):
    """A wind farm's size times the wind is what moves the price."""
    game = hg.Game()
    wind, x = game.random("wind", law), game.leader("x", lower=0)
    game.maximize(x, pools.pool_price(game, 130 - wind * x) * wind * x)

    def profit(x):
        ends = np.minimum((130 - pools.EDGES) / x, 1)
        return x * pools.JUMPS @ [integrate.quad(lambda w: w * law.pdf(w), 0, e)[0] for e in ends]

    lines, point = along_first(game), np.array([[97.0]])
    assert -lines.costs(point, None)[0, 0, 0] == pytest.approx(profit(97.0), rel=1e-8)
    assert -lines.field(point, None)[0, 0, 0] == pytest.approx(slope(profit, 97.0, 1e-2), rel=1e-6)


def test_kinks_and_followers_in_closed_form_end_pieces_too():
    game = hg.Game()
    demand, x = game.random("demand", NORMAL), game.leader("x", lower=0)
    fringe = game.followers("fringe", 2, lower=0, upper=[4, 30])
    game.maximize(fringe, (demand - 90 - x - fringe.sum()) * fringe)
    price = pools.pool_price(game, demand - x - fringe.sum())
    game.maximize(x, price * np.minimum(x, demand / 10) - abs(demand - 95 - x))

    def profit(x):
        def at(demand):
            room = max(demand - 90 - x, 0)
            first = min(room / 3, 4)
            residual = demand - x - first - min((room - first) / 2, 30)
            earned = (residual > pools.EDGES) @ pools.JUMPS * min(x, demand / 10)
            return (earned - abs(demand - 95 - x)) * NORMAL.pdf(demand)

        cuts = [0, 10 * x, *(x + np.array([0, 40, 65, 90, 95, 102, 154, 155])), 250]
        cuts.sort()
        return sum(integrate.quad(at, a, b)[0] for a, b in itertools.pairwise(cuts))

    lines, point = along_first(game), np.array([[9.3]])
    assert -lines.costs(point, None)[0, 0, 0] == pytest.approx(profit(9.3), rel=1e-8)
    assert -lines.field(point, None)[0, 0, 0] == pytest.approx(slope(profit, 9.3), rel=1e-6)


def test_other_inputs_are_summed_with_their_weights():
    def demand(game):
        shift = game.scenarios("shift", [-9.0, 0, 4, 20], weights=[0.3, 0, 0.69, 0.01])
        return game.random("d", NORMAL) + shift + 7 * game.random("out", stats.bernoulli(0.2))

    exact = sum(
        chance * odds * pools.merit_margins(POINT, stats.norm(100 + shift + out, 15))
        for shift, chance in [(-9, 0.3), (4, 0.69), (20, 0.01)]
        for out, odds in [(0, 0.8), (7, 0.2)]
    )
    assert -along_first(pools.merit_game(demand)).field(POINT[None], None)[0, 0] == pytest.approx(
        exact, rel=1e-9
    )


def test_correlated_normals_are_blended_into_one_direction():
    law = stats.multivariate_normal([70, 50, 20], [[90, 20, 5], [20, 60, -8], [5, -8, 40]])
    mix = np.array([1.0, 1, -1])
    lines = best_direction(pools.merit_game(lambda game: game.random("d", law) @ mix), POINT)
    found = -lines.field(POINT[None], batch(1, 256))[0, 0]
    exact = pools.merit_margins(POINT, stats.norm(100, np.sqrt(mix @ law.cov @ mix)))
    assert found == pytest.approx(exact, rel=1e-6)


def test_a_direction_that_misses_one_zone_is_passed_over():
    point = np.array([6.0, 8])
    found = -best_direction(pools.zonal_game(NORMAL), point).field(point[None], batch(16, 256))[0]
    exact = [pools.merit_margins(point[[k]], NORMAL)[0] for k in range(2)]
    # A term that was lost would be over 100.
    assert (abs(found.mean(axis=0) - exact) < 4 * stats.sem(found)).all()
    assert stats.sem(found).max() < 1
    assert best_direction(pools.zonal_game(stats.uniform(70, 75)), point) is None


@pytest.mark.parametrize(
    "demand",
    [lambda d: np.exp(d / 20), lambda d: d * d / 100],
    ids=["no polynomial", "curved regimes"],
)
def test_inputs_that_enter_otherwise_are_declined(demand):
    game = pools.merit_game(lambda game: demand(game.random("d", NORMAL)))
    assert best_direction(game, POINT) is None


def test_demand_that_cannot_be_met_is_named_unless_it_is_remote():
    game = pools.merit_game(lambda game: game.random("d", NORMAL), spill=False)
    lines = along_first(game)
    field = lines.field(np.array([POINT, 3 * POINT]), None)[:, 0]
    assert -field[0] == pytest.approx(pools.merit_margins(POINT, NORMAL), rel=1e-5)
    assert np.isnan(field[1]).all()
    assert "plant has no solution" in str(lines.session.error())
    assert "x = [15, 18, 21]" in str(lines.session.error())


def test_threads_change_no_bit():
    def demand(game):
        return game.random("d", NORMAL) - game.random("wind", stats.uniform(0, 12))

    one, three = (
        along_first(pools.merit_game(demand), threads).field(POINT[None], batch(2, 1024))
        for threads in (1, 3)
    )
    assert np.array_equal(one, three)
