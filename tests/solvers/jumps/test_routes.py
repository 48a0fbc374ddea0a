"""Whole solves of markets whose prices jump, against closed forms, brute force and HiGHS."""

import numpy as np
import pools
import pytest
from scipy import integrate, optimize, stats

import hiergames as hg

NORMAL = stats.norm(100, 15)


def solve(game, **options):
    result = hg.solve(game, **{"rng": 0, "threads": 1} | options)
    assert result.success, result.message
    return result


def assert_covers(result, exact, slack=1e-9):
    assert (abs(result["x"] - exact) <= result.error("x") + slack).all(), (result["x"], exact)


def test_a_merit_order_is_solved_to_many_digits_from_few_evaluations():
    result = solve(pools.merit_game(lambda game: game.random("d", NORMAL)), rtol=1e-8)
    assert result["x"] == pytest.approx(pools.merit_equilibrium(NORMAL), rel=1e-8)
    assert result.samples < 100_000 and result.check == "all"


def test_the_other_inputs_are_sampled():
    class Residual:
        """Normal demand less uniform wind."""

        def sf(self, t):
            return integrate.fixed_quad(lambda w: NORMAL.sf(t[:, None] + w), 0, 12, n=12)[0] / 12

        def pdf(self, t):
            return (NORMAL.cdf(t + 12) - NORMAL.cdf(t)) / 12

    def demand(game):
        return game.random("d", NORMAL) - game.random("wind", stats.uniform(0, 12))

    result = solve(pools.merit_game(demand), rtol=1e-4)
    assert_covers(result, pools.merit_equilibrium(Residual()))
    assert "integrated" in result.message


@pytest.mark.parametrize(
    ("law", "route"), [(NORMAL, "integrated"), (stats.uniform(70, 75), "differences of expected")]
)
def test_a_jump_parallel_to_an_input_keeps_its_term(law, route):
    result = solve(pools.zonal_game(law), rtol=1e-2)
    assert_covers(result, pools.merit_equilibrium(law, 1))
    assert route in result.message


@pytest.mark.parametrize("name", pools.GRIDS)
def test_degenerate_grids(name):
    grid = pools.GRIDS[name]
    x = float(solve(grid.game())["x"])
    rivals = np.append(np.linspace(1, grid.MOST, 4), x * np.array([0.99, 1.01])).clip(0, grid.MOST)
    assert grid.profit(x) >= max(map(grid.profit, rivals))


def test_the_best_output_may_be_at_the_foot_of_a_step():
    assert 17 - 1e-2 < solve(pools.GRIDS["a parallel jump"].game())["x"] < 17


def test_cvar_of_a_jumping_price():
    """The worst tenth of profits is where the price is lowest, which is 35 at this output."""
    law = stats.uniform(60, 80)
    risk = hg.CVaR(0.9, 0.5)
    result = solve(pools.merit_game(lambda game: game.random("d", law), 1, risk=risk), rtol=1e-3)

    def loss(x):
        worst = np.clip(1 - law.cdf(x + pools.EDGES) / 0.1, 0, 1) @ pools.JUMPS
        price = (worst + law.sf(x + pools.EDGES) @ pools.JUMPS) / 2
        return pools.QUADRATIC[0] * x**2 / 2 - (price - pools.LINEAR[0]) * x

    assert_covers(result, optimize.minimize_scalar(loss, bounds=(0, 19)).x, 1e-4)


def test_a_leader_s_constraint_is_integrated_too():
    game = hg.Game()
    x = game.leader("x", lower=0)
    price = pools.pool_price(game, game.random("d", NORMAL) - x)
    game.maximize(x, (price - 25) * x - 2.2 * x**2)
    game.constrain(x, hg.expect(price) <= 100)
    exact = optimize.brentq(lambda x: NORMAL.sf(x + pools.EDGES) @ pools.JUMPS - 100, 0, 50)
    assert solve(game, rtol=1e-6)["x"] == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("firms", [1, 3])
@pytest.mark.parametrize("seed", range(3))
def test_every_firm_on_a_table_is_at_its_best_tooth(firms, seed):
    demand = np.random.default_rng(seed).normal(100, 15, 200)
    x = solve(pools.merit_game(lambda game: game.scenarios("d", demand), firms), rtol=1e-5)["x"]
    for firm, own in enumerate(x):
        best = pools.table_response(x.sum() - own, firm, demand)[1]
        assert pools.table_profit(own, x.sum() - own, firm, demand) == pytest.approx(best, rel=1e-6)


def test_verify_finds_a_better_tooth_far_away():
    demand = np.random.default_rng(5).normal(100, 15, 600)
    game = pools.merit_game(lambda game: game.scenarios("d", demand), 1)
    place, profit = pools.table_response(0, 0, demand)
    tips = np.sort(demand - pools.EDGES[-1])
    second = max(
        tips[(tips > 0) & (tips != place)], key=lambda x: pools.table_profit(x, 0, 0, demand)
    )
    report = hg.verify(game, {"x": [second - 1e-6]}, rng=0)
    assert report.gains["x"] == pytest.approx(
        profit - pools.table_profit(second, 0, 0, demand)[0], abs=1e-3
    )


def test_the_gain_left_is_reported_where_there_is_no_equilibrium():
    """One leader wants the price high and the other low, and either can tip it."""
    game = hg.Game()
    x = game.leaders("x", 2, lower=0, upper=1)
    price = pools.pool_price(game, game.scenarios("d", [40.03, 40.1]) + x[0] - x[1])
    game.maximize(x, np.array([1, -1]) * price - x)
    with pytest.warns(hg.ConvergenceWarning):
        result = hg.solve(game, rng=0)
    assert not result.success and "gain" in result.message


def test_a_firm_with_a_plant_in_each_of_two_pools():
    demand = np.random.default_rng(1).normal(100, 15, (200, 2))
    game = hg.Game()
    drawn, x = game.scenarios("d", demand), game.leader("x", 2, lower=0)
    prices = np.stack([pools.pool_price(game, drawn[k] - x[k], str(k)) for k in range(2)])
    game.maximize(x, ((prices - 25) * x - 2.2 * x**2).sum())
    assert_covers(solve(game), [pools.table_response(0, 0, column)[0] for column in demand.T])


def test_a_firm_shares_out_the_best_total_between_two_plants_in_one_pool():
    demand = np.random.default_rng(2).normal(100, 15, 200)
    game = hg.Game()
    x = game.leader("x", 2, lower=0)
    price = pools.pool_price(game, game.scenarios("d", demand) - x.sum())
    game.maximize(x, (price - 25) * x.sum() - 3.3 * x[0] ** 2 - 6.6 * x[1] ** 2)
    assert_covers(solve(game), pools.table_response(0, 0, demand)[0] * np.array([2, 1]) / 3)


@pytest.mark.parametrize(("rows", "most"), [(3, 200), (300, 200), (300, 3)])
def test_a_cost_that_is_no_polynomial_and_a_constraint(rows, most):
    demand = np.random.default_rng(3).normal(100, 15, rows)
    game = hg.Game()
    x = game.leader("x", lower=0)
    price = pools.pool_price(game, game.scenarios("d", demand) - x)
    game.maximize(x, (price - 25) * x - 2.2 * x**2 - x**2.5)
    game.constrain(x, x**2 <= most**2)

    def profit(own):
        return pools.table_profit(own, 0, 0, demand) - own**2.5

    tried = np.append(demand[:, None] - pools.EDGES, np.linspace(0, 12, 2001)).clip(0, most)
    found = np.atleast_1d(solve(game, rtol=1e-5)["x"])
    assert found <= most * (1 + 1e-5) and profit(found) >= profit(tried).max() * (1 - 1e-4)
