"""`hg_game_solve`: the default method from C, against closed forms and published answers."""

import coverage_study
import embedding
import linked_coverage
import numpy as np
import problems
import pytest
from c_library import (
    BAD_ARGUMENT,
    BUDGET,
    EMPTY_SET,
    LEAST_SCALE,
    MAX_SAMPLES,
    NO_SOLUTION,
    NOT_FINITE,
    OK,
    TOLERANCE,
    UNSUPPORTED,
)
from embedding import Loaded
from games import entry_game, kink_game
from scipy import stats
from yardsticks import EntryGame, KinkGame

import hiergames as hg


def assert_solves(loaded, start, expected, rtol, seed=0):
    loaded.set(TOLERANCE, rtol)
    status, x = loaded.solve(start, seed)
    size = np.abs(expected).max()
    assert status == OK
    assert (np.abs(x - expected) <= loaded.error + 1e-7 * size).all()
    assert loaded.error.max() <= 1.01 * rtol * size
    return x


@pytest.mark.parametrize(
    "problem",
    [
        *(problems.cournot5, problems.cournot5_capped, problems.river_basin, problems.electricity),
        *(problems.henderson_quandt, problems.capacity, problems.allaz_vila, problems.newsvendor),
    ],
)
def test_reference_problems_from_afar(problem):
    game, answers = problem()
    expected, loaded = np.ravel(answers[0][1]), Loaded.of(game)
    loaded.set(TOLERANCE, 1e-4)
    status, x = loaded.solve(0.5 * loaded.start() + np.arange(len(expected)))
    assert status == OK and problems.relative_error(x, expected) < 2e-4


@pytest.mark.parametrize("name", [*coverage_study.CASES, "newsvendor", "mixed_scales"])
def test_intervals_cover(name):
    embedding.library_path()
    statuses, coverage, worst = linked_coverage.study(name, 5)
    assert statuses == {OK: 5} and coverage >= 0.8 and worst <= 1


@pytest.mark.parametrize(("money", "quantity"), [(1e-7, 1), (1e7, 1), (1, 1e-6), (1e5, 1e4)])
def test_parameters_may_change_the_scale(money, quantity):
    loaded = Loaded.of(embedding.stackelberg())
    values = {"level": 12 * money, "slope": money / quantity, "cost": money * np.array([1, 6, 20])}
    for name, value in values.items():
        loaded.set_parameter(name, value)
    assert_solves(loaded, loaded.start(), embedding.stackelberg_answer(**values), 1e-6)


def test_hundreds_of_leaders_have_a_sparse_jacobian():
    market = EntryGame.draw(300, 30)
    loaded = Loaded.of(entry_game(market))
    assert_solves(loaded, np.zeros(300), market.equilibrium(), 1e-3)
    assert loaded.samples < 300 * 2000


def test_cvar_of_a_normal_profit():
    game, level = hg.Game(), 0.9
    x = game.leader("x", lower=0)
    profit = game.random("margin", stats.norm(10, 2)) * x - x**2 / 2
    game.maximize(x, profit, risk=hg.CVaR(level, 1.0))
    expected = 10 - 2 * stats.norm.pdf(stats.norm.ppf(level)) / (1 - level)
    assert_solves(Loaded.of(game), [1.0], np.array([expected]), 1e-3)


def test_a_table_is_summed():
    game, rows = hg.Game(), np.random.default_rng(0).lognormal(size=500)
    x = game.leader("x")
    game.minimize(x, np.exp(x) - game.scenarios("rows", rows) * x)
    assert_solves(Loaded.of(game), [3.0], np.log([rows.mean()]), 1e-9)


def test_bounds_and_constraints_follow_parameters():
    game = hg.Game()
    x = game.leader("x", 2, lower=game.parameter("least", 0.0))
    game.minimize(x, ((x - [2, 3]) ** 2).sum())
    game.constrain(x, x.sum() <= game.parameter("total", 3.0))
    loaded = Loaded.of(game)
    loaded.set_parameter("least", 2)
    assert loaded.solve([0, 0])[0] == EMPTY_SET
    loaded.set_parameter("total", 4.5)
    assert_solves(loaded, [0, 0], np.array([2, 2.5]), 1e-8)


def test_a_variable_at_zero_is_judged_by_a_scale():
    game = hg.Game()
    x = game.leader("x")
    game.minimize(x, (x - game.random("noise", stats.uniform(-1, 2))) ** 4)
    loaded = Loaded.of(game)
    assert loaded.solve([2.0])[0] == OK and loaded.error < 2e-3
    loaded.set(LEAST_SCALE, 1e-3)
    status, x = loaded.solve([2.0])
    assert status == OK and abs(x) <= loaded.error <= 1e-6


def test_a_spent_budget_leaves_the_best_estimate():
    market = EntryGame.draw()
    loaded = Loaded.of(entry_game(market))
    loaded.set(TOLERANCE, 1e-9)
    loaded.set(MAX_SAMPLES, 400_000)
    status, x = loaded.solve(np.zeros(13))
    assert status == BUDGET and loaded.samples <= 400_000
    assert (abs(x - market.equilibrium()) <= loaded.error).all() and loaded.error.max() < 1e-3
    loaded.set(MAX_SAMPLES, 10)
    assert loaded.solve(x)[0] == BUDGET and np.isinf(loaded.error).all()


def test_a_failure_leaves_the_start_and_spoils_nothing():
    game = hg.Game()
    x = game.leader("x", lower=0)
    game.minimize(
        x, game.parameter("curvature", 1.0) * x**2 - x + np.sqrt(game.parameter("k", 0.0))
    )
    loaded = Loaded.of(game)
    loaded.set_parameter("curvature", 0)
    assert loaded.solve([1]) == (NO_SOLUTION, 1) and np.isinf(loaded.error)
    loaded.set_parameter("curvature", 2)
    assert loaded.solve([np.nan])[0] == NOT_FINITE
    assert_solves(loaded, [1], np.array([0.25]), 1e-8)
    loaded.set_parameter("k", -1)
    assert loaded.solve([1]) == (NOT_FINITE, 1)


def test_a_game_without_leaders_has_nothing_to_solve():
    game = hg.Game()
    y = game.follower("y")
    game.minimize(y, (y - 1) ** 2)
    assert Loaded.of(game).solve([])[0] == BAD_ARGUMENT


def test_an_answer_on_a_kink_has_a_status_of_its_own():
    loaded = Loaded.of(kink_game(KinkGame.draw()))
    assert loaded.solve(np.ones(13))[0] == UNSUPPORTED


def test_a_jump_that_a_parameter_brings_into_play_is_no_success():
    """While the cheap plant has room, the price is its cost."""
    game = hg.Game()
    x, output = game.leader("x", lower=0, upper=20), game.follower("output", 2, lower=0)
    demand = game.parameter("level", 40.0) + game.random("shock", stats.uniform(0, 10))
    game.minimize(output, [20, 60] @ output)
    game.constrain(output, output[0] <= 100)
    price = game.constrain(output, output.sum() + x == demand)
    game.maximize(x, price * x - 2 * x**2)
    loaded = Loaded.of(game)
    assert_solves(loaded, [1], np.array([5.0]), 1e-6)
    loaded.set_parameter("level", 105)
    assert loaded.solve([5])[0] == UNSUPPORTED


def test_a_seed_gives_the_same_bits_whatever_came_before():
    loaded = Loaded.of(embedding.stackelberg())
    first = loaded.solve([1, 1, 1], 7)[1]
    assert (loaded.solve([5, 0, 2], 8)[1] != first).any()
    assert (loaded.solve([1, 1, 1], 7)[1] == first).all()
