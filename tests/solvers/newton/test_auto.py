"""The default method, with no setting but the tolerance."""

import warnings

import coverage_study
import distributed_simulator
import numpy as np
import planted
import problems
import pytest
from games import entry_game, kink_game
from problems import relative_error
from scipy import optimize, stats
from yardsticks import EntryGame, KinkGame

import hiergames as hg


def assert_solves(game, answer, rtol=1e-4, **options):
    result = hg.solve(game, rtol=rtol, **{"rng": 0, **options})
    assert result.success
    assert relative_error(result["x"], answer) <= rtol
    return result


@pytest.mark.parametrize("build", problems.DETERMINISTIC + problems.STOCHASTIC)
def test_reference_problems(build):
    game, answers = build()
    rtol = 1e-4 if build in problems.STOCHASTIC else 1e-6
    result = hg.solve(game, rtol=rtol, rng=0)
    assert result.success
    for expression, expected in answers:
        assert relative_error(result[expression], expected) <= rtol


@pytest.mark.parametrize(("seed", "sizes"), list(enumerate([(13, 10), (13, 10), (2, 5), (60, 40)])))
def test_entry_game(seed, sizes):
    market = EntryGame.draw(*sizes, seed)
    assert assert_solves(entry_game(market), market.equilibrium(), 1e-6, rng=seed).samples <= 4e6


@pytest.mark.parametrize("leaders", [13, 80])
def test_kink_game(leaders):
    data = KinkGame.draw(leaders)
    assert (data.equilibrium() == 0).any()
    assert "smoothed" in assert_solves(kink_game(data), data.equilibrium(), 1e-6).message


@pytest.mark.parametrize("spread", [0.5, 0.01])
def test_kink_game_with_random_floors(spread):
    data = KinkGame.draw()

    def gradient(x):
        free = np.clip(((data.b / 3 - data.floor) * x + spread) / (2 * spread), 0, 1)
        return (data.d + 3) * x + 3 * x.sum() + 35 * (free * data.b / 3 + (1 - free) * data.floor)

    assert_solves(kink_game(data, spread), optimize.root(gradient, data.equilibrium(), tol=1e-13).x)


@pytest.mark.parametrize(("quantity", "money"), [(1e-6, 1), (1e9, 1), (1e-6, 1e9), (1e9, 1e-6)])
def test_units_do_not_matter(quantity, money):
    market, price = EntryGame.draw(), money / quantity
    scaled = EntryGame(
        market.leader_cost * price / quantity,
        market.follower_cost * price / quantity,
        market.entry_cost * price,
        *(market.slope * price / quantity, market.low * price, market.high * price),
    )
    assert_solves(entry_game(scaled), market.equilibrium() * quantity, 1e-6)


def test_a_far_off_start():
    market = EntryGame.draw()
    assert_solves(entry_game(market), market.equilibrium(), 1e-6, start={"x": np.full(13, 1e9)})


@pytest.mark.parametrize("start", [None, {"x": 1e4}])
def test_a_noisy_equilibrium_at_zero(start):
    game = hg.Game()
    x = game.leader("x")
    game.minimize(x, np.sqrt(1 + (x - game.random("e", stats.norm())) ** 2))
    result = hg.solve(game, rng=0, start=start)
    assert result.success
    assert abs(result[x]) < 1e-3


@pytest.mark.parametrize(("method", "rtol"), [("auto", 1e-4), ("vr-spp", 1e-2)])
def test_a_noisy_bilinear_zero_sum_game(method, rtol):
    game = hg.Game()
    x, z = game.leader("x"), game.leader("z")
    a, b, c = game.random("e", stats.uniform(0, np.sqrt(3)), 3) ** 2
    payment = a * x * z - b * x - 2 * c * z
    game.minimize(x, payment)
    game.maximize(z, payment)
    assert assert_solves(game, 2, rtol, method=method)[z] == pytest.approx(1, rel=rtol)


@pytest.mark.parametrize("profit", [lambda x: x, np.log1p, lambda x: x**2 + x])
def test_an_unbounded_leader_is_named(profit):
    game = hg.Game()
    greedy = game.leader("greedy", lower=0)
    game.maximize(greedy, profit(greedy))
    with pytest.raises(hg.SolveError, match=r"leader greedy looks unbounded"):
        hg.solve(game, rng=0)


@pytest.mark.parametrize(
    ("law", "rtol"),
    [(stats.norm(1e6, 10), 1e-7), (stats.poisson(20), 1e-4), (stats.gamma(2), 1e-4)],
)
def test_stock_is_a_quantile_of_demand(law, rtol):
    game = hg.Game()
    x = game.leader("x", lower=0)
    game.maximize(x, 7 * np.minimum(x, game.random("demand", law)) - 5 * x)
    assert_solves(game, law.ppf(2 / 7), rtol)


@pytest.mark.parametrize("rows", [51, 5001])
def test_a_table_is_summed_exactly(rows):
    table, game = np.random.default_rng(0).normal(50, 20, rows), hg.Game()
    x = game.leader("x", lower=0)
    game.maximize(x, 7 * np.minimum(x, game.scenarios("demand", table)) - 5 * x)
    assert "all scenarios" in assert_solves(game, np.sort(table)[2 * rows // 7], 1e-6).message


@pytest.mark.parametrize("pull", [1.001, 3])
def test_starting_on_a_kink_is_not_convergence(pull):
    game = hg.Game()
    x, shock = game.leader("x", 2), game.random("e", stats.uniform(0, np.sqrt(3))) ** 2
    game.minimize(x, abs(x[0]) + (x[0] - pull - 1e-3 * (shock - 1)) ** 2 / 2 + (x[1] - shock) ** 2)
    assert_solves(game, [pull - 1, 1], start={"x": [0, 1]}, check=False)


def test_a_decision_at_its_bound_waits_for_its_cvar_threshold():
    prices, weights = np.array([10.0, 14, 20, 30]), np.array([0.2, 0.4, 0.3, 0.1])
    game = hg.Game()
    x = game.leader("x", lower=0, upper=12)
    game.maximize(x, game.scenarios("p", prices, weights) * x - x**2 / 2, risk=hg.CVaR(0.8))
    assert_solves(game, 10, check=False)


def test_a_vanishing_slope_widens_the_error():
    game = hg.Game()
    x = game.leader("x")
    game.minimize(x, (x - 2) ** 4)
    result = assert_solves(game, 2, 1e-6)
    assert abs(result[x] - 2) <= result.error(x)


def test_bard1_leaves_its_local_minimum():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hg.ConvergenceWarning)
        result = hg.solve(problems.bard1()[0], start={"x": 4.5}, rng=0)
    assert result["x"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("name", coverage_study.CASES)
def test_intervals_cover_the_answer(name):
    coverage, ratio, successes = coverage_study.study(name, 20, rtol=2e-3)
    assert coverage >= 0.95
    assert ratio <= 10
    assert successes == 1


@pytest.mark.parametrize("method", planted.METHODS)
def test_planted_equilibria(method):
    outcomes = [planted.outcome(seed, method) for seed in range(14)]
    assert "false success" not in outcomes
    assert outcomes.count("found") >= (14 if method == "auto" else 4)


@pytest.mark.parametrize(("answer", "rtol"), [(20.06 / 32, 1e-4), (320.06 / 512, 1e-5)])
def test_scrambles_that_agree_on_a_step_do_not_end_the_run(answer, rtol):
    """Of 32 Sobol points, nearly always just 20 lie below the answer, where 20.06 should."""
    game = hg.Game()
    x = game.leader("x", lower=0, upper=1)
    sold = np.minimum(x, game.random("demand", stats.uniform()))
    game.maximize(x, sold - (1 - answer) * x - 5 * (x - answer) ** 2 / 2)
    for seed in range(10):
        result = hg.solve(game, rtol=rtol, rng=seed, check=False)
        assert result.success and abs(result[x] - answer) <= rtol * answer


def test_nor_do_those_that_agree_on_a_discrete_input():
    game, chance = hg.Game(), 20.06 / 32
    x, level = game.leader("x"), game.random("level", stats.uniform(0.9999, 0.0002))
    game.minimize(x, (x - game.random("wind", stats.bernoulli(chance)) * level**2) ** 2)
    for seed in range(10):
        result = hg.solve(game, rtol=1e-3, rng=seed, check=False)
        assert result.success and abs(result[x] - chance) <= result.error(x)


@pytest.mark.parametrize("seed", [349, 390])
def test_a_spared_kink_that_lies_on_a_bound_is_smoothed_after_all(seed):
    game, answer, _ = planted.plant(seed)
    result = hg.solve(game, rtol=1e-4, rng=seed, max_samples=10**7)
    assert result.success and abs(result["x"] - answer).max() <= 1e-4 * abs(answer).max()


def test_the_check_spares_a_simulator():
    game = distributed_simulator.fishery(2)
    checked, unchecked = (hg.solve(game, rtol=1e-3, rng=0, check=c) for c in (True, False))
    assert checked.check == "all" and checked.samples - unchecked.samples < 40_000
