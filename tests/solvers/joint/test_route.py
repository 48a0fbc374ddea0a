"""Feasible programs on which followers are no plain function of the leaders. Answers by hand."""

import linear_bilevel
import numpy as np
import pytest
from scipy import stats

import hiergames as hg


@pytest.mark.parametrize(
    ("seeds", "money", "unit"),
    [(range(12), 1, 1), (range(95, 100), 1e9, 1e-4), (range(5), 1e-7, 1e5)],
)
def test_linear_programs_agree_with_enumeration(seeds, money, unit):
    verdicts = {linear_bilevel.verdict(seed, money, unit) for seed in seeds}
    assert "wrong" not in verdicts and "proved optimal" in verdicts


def shrinking_set(cost=lambda x, y: 5 * x - 6 * y):
    game = hg.Game()
    x, y = game.leader("x", lower=0, upper=10), game.follower("y", lower=0, upper=10)
    game.minimize(y, 2 * y)
    game.constrain(y, np.array([1, 4, 1]) * x + np.array([-1, 3, -3]) * y <= [-2, 12, 5])
    game.minimize(x, cost(x, y))
    return game, x, y


def test_an_optimum_where_the_followers_set_is_a_point_is_proved():
    game, x, y = shrinking_set()
    result = hg.solve(game, rng=0)
    assert result.success and result.check == "proved"
    for variable, value in [(x, 6 / 7), (y, 20 / 7)]:
        assert abs(result[variable] - value) <= result.error(variable) < 1e-6
    assert hg.reaction(game, result)["y"] == pytest.approx(20 / 7)
    assert hg.verify(game, result, rng=0).is_equilibrium


def test_a_leaders_multiplier_is_its_shadow_price():
    game, x, y = shrinking_set()
    rent = game.constrain(x, 2 * y <= 5)
    result = hg.solve(game, rng=0)
    np.testing.assert_allclose([result[x], result[rent]], [0.5, 0.5], rtol=1e-6)


def test_kinks_in_a_leaders_cost_are_part_of_the_proof():
    game, x, _ = shrinking_set(lambda x, y: np.minimum(abs(x - 0.2) + 0.1, 9 * abs(y - 2.7)))
    result = hg.solve(game, rng=0)
    assert result.check == "proved" and result[x] == pytest.approx(0.7)


def test_an_infeasible_program_is_called_so():
    game, x, y = shrinking_set()
    game.constrain(x, y >= 3)
    with pytest.raises(hg.SolveError, match=r"infeasible.*constraint 2 on x"):
        hg.solve(game, rng=0)


def test_an_unbounded_program_is_called_so():
    game = hg.Game()
    x, y = game.leader("x"), game.follower("y", lower=0)
    game.minimize(y, y)
    game.constrain(y, y >= x)
    game.maximize(x, y)
    with pytest.raises(hg.SolveError, match="unbounded"):
        hg.solve(game, rng=0)


@pytest.mark.parametrize("curvature", [0, 0.1])
def test_followers_who_have_a_solution_at_one_corner_only(curvature):
    game = hg.Game()
    fleet, y = game.leader("fleet", 2, lower=0, upper=1), game.follower("y", (2, 2), lower=0)
    total = (np.array([[4, 1], [2, 6]]) * y).sum()
    game.maximize(fleet, total - curvature * fleet @ fleet)
    game.minimize(y, total)
    game.constrain(y, y.sum(axis=0) <= fleet)
    game.constrain(y, y.sum(axis=1) == 1)
    result = hg.solve(game, rng=0)
    assert result.success and result[total] == pytest.approx(3)


@pytest.mark.parametrize("table", [False, True])
@pytest.mark.parametrize("leaders", [1, 2])
def test_a_constraint_that_is_flat_at_the_start(leaders, table):
    game = hg.Game()
    level = game.scenarios("a", [46, 54]) if table else game.random("a", stats.uniform(45, 10))
    tax = game.leaders("tax", leaders, lower=0, upper=100)
    y = game.followers("y", 3, lower=0, upper=4)
    game.maximize(y, (level - y.sum() - tax.mean()) * y)
    game.minimize(tax, tax**2)
    game.constrain(tax, hg.expect(y.sum()) <= 6, shared=True)
    result = hg.solve(game, rng=0)
    assert result.success
    np.testing.assert_allclose(result[tax], 42, rtol=3e-4)


def test_a_price_cap_is_met_on_the_good_side_of_a_jump():
    game = hg.Game()
    size = game.leader("size", lower=0, upper=90)
    y = game.follower("y", 3, lower=0, upper=np.stack([size, 60, 100]))
    game.minimize(y, [10, 20, 30] @ y)
    price = game.constrain(y, y.sum() == 100)
    game.maximize(size, (price - 10) * y[0] - 14 * size)
    game.constrain(size, price <= 25)
    result = hg.solve(game, rng=0)
    assert result.success and 40 <= result[size] < 40.001
    assert result[price] == pytest.approx(20) and result.error(price) < 1e-3


def test_rivals_whose_constraints_are_steps_take_turns():
    game = hg.Game()
    subsidy = game.leaders("subsidy", 2, lower=0, upper=10)
    y = game.followers("y", 2, lower=0, upper=1)
    game.minimize(y, (np.array([3, 4]) - subsidy + subsidy[::-1] / 2) * y)
    game.minimize(subsidy, subsidy)
    game.constrain(subsidy, y >= 1, shared=False)
    result = hg.solve(game, rng=0)
    assert result.success
    np.testing.assert_allclose(result[subsidy], [20 / 3, 22 / 3], rtol=1e-4)


def test_an_optimum_at_which_no_multiplier_exists():
    game = hg.Game()
    x, y = game.leader("x", lower=0, upper=4), game.follower("y")
    game.minimize(y, (y - 3) ** 2)
    game.constrain(y, y**2 <= x)
    game.minimize(x, cost := (x - 3.5) ** 2 + (y + 4) ** 2)
    result = hg.solve(game, rng=0, start={"x": 1})
    assert result.success and result[cost] == pytest.approx(28.25, rel=1e-4)


def test_a_stationary_point_that_is_no_best_response_is_never_the_answer():
    game = hg.Game()
    x, y = game.leader("x", lower=0, upper=1), game.follower("y", lower=-1, upper=1)
    game.minimize(y, x * y - y**2)
    game.minimize(x, x + abs(y))
    for ties in (None, "optimistic"):
        with pytest.raises(hg.SolveError, match="monotone"):
            hg.solve(game, rng=0, ties=ties)


def test_a_search_that_is_cut_short_is_no_success():
    with pytest.warns(hg.ConvergenceWarning, match="max_samples"):
        assert hg.solve(shrinking_set()[0], rng=0, max_samples=3).status == "budget"


@pytest.mark.parametrize("is_bounded", [True, False])
def test_under_sampling_the_worst_scenario_sets_the_edge(is_bounded):
    game = hg.Game()
    size = game.random("size", stats.uniform(4, 2) if is_bounded else stats.norm(5, 1))
    order = game.leader("order", lower=0, upper=12)
    output = game.follower("output", 2, lower=0, upper=np.stack([3, 4 + (size - 4) * is_bounded]))
    game.minimize(output, [2, 5] @ output)
    game.constrain(output, output.sum() == order + (size - 5) * (not is_bounded))
    game.maximize(order, 9 * order)
    if is_bounded:
        result = hg.solve(game, rng=0)
        assert result.success and result[order] == pytest.approx(7, rel=1e-5)
    else:
        with pytest.raises(hg.SolveError, match="no solution"):
            hg.solve(game, rng=0)
