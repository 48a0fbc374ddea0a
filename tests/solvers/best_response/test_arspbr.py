"""ARSPBR against exact equilibria, of true games and of smoothed ones."""

import numpy as np
import paper_games
import problems
import pytest
from games import entry_game, kink_game
from scipy import stats
from yardsticks import EntryGame, KinkGame

import hiergames as hg

DATA = KinkGame.draw()


def spend(game, method, samples, **options):
    return hg.solve(game, method, rtol=None, max_samples=samples, rng=0, check=False, **options)


def assert_solves(game, answer, method="arspbr", rtol=1e-3):
    result = hg.solve(game, method, rtol=rtol, rng=0)
    assert result.success
    np.testing.assert_allclose(result["x"], answer, atol=1.5 * rtol * np.abs(answer).max())
    return result


def parabola(**bounds):
    game = hg.Game()
    x = game.leader("x", **bounds)
    game.minimize(x, (x - 1) ** 2)
    return game


def test_the_kink_game_within_its_budget():
    found = spend(kink_game(DATA), "arspbr", 10**7)["x"]
    assert problems.relative_error(found, DATA.equilibrium()) < 1e-3


def test_the_entry_game():
    market = EntryGame.draw()
    assert_solves(entry_game(market), market.equilibrium())


@pytest.mark.parametrize(
    "problem",
    [
        problems.cournot5,
        problems.electricity,
        problems.gauvin,
        problems.muu_quy,
        problems.gnash,
        problems.desilva,
        problems.allaz_vila,
        problems.newsvendor,
        problems.shut_out,
    ],
)
def test_reference_problems(problem):
    game, answers = problem()
    result = hg.solve(game, "arspbr", rtol=1e-3, rng=0)
    assert result.success
    assert problems.relative_error(result[answers[0][0]], answers[0][1]) < 1.5e-3


def test_a_price_that_jumps():
    assert spend(problems.merit_order()[0], "arspbr", 100_000)["x"] == pytest.approx(
        2 / 3, abs=0.03
    )


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(unit):
    game = hg.Game()
    x, a = game.leaders("x", 3), game.random("a", stats.norm(8, 1))
    game.maximize(x, (a - x.sum() / unit) * x)
    assert_solves(game, np.full(3, 2 * unit))


def test_responses_that_circle_are_relaxed():
    game = hg.Game()
    x = game.leaders("x", 2)
    game.minimize(x, x**2 / 2 + np.array([4, -4]) * x * x[::-1] - np.array([5, -3]) * x)
    assert_solves(game, np.ones(2))


def test_an_entropy_on_a_simplex():
    game, c = hg.Game(), np.array([0.0, 1.0, 2.0])
    x = game.leader("x", 3, lower=0)
    game.minimize(x, c @ x + (x * np.log(x)).sum())
    game.constrain(x, x.sum() == 1)
    assert_solves(game, np.exp(-c) / np.exp(-c).sum(), rtol=1e-2)


@pytest.mark.parametrize("radius", [None, 0.3])
def test_a_ball_for_each_leader(radius):
    game, targets = hg.Game(), np.array([[3.0, 4.0], [0.1, -0.2]])
    x = game.leaders("x", 2, 2)
    game.minimize(x, ((x - targets - game.random("a", stats.norm(), (2, 2))) ** 2).sum(axis=1))
    price = game.constrain(x, (x**2).sum(axis=1) <= 1)
    result = assert_solves(game, [[0.6, 0.8], [0.1, -0.2]], hg.ARSPBR(radius=radius), 1e-2)
    np.testing.assert_allclose(result[price], [4, 0], atol=0.1)


def test_a_cost_that_is_undefined_beyond_a_row():
    game = hg.Game()
    x = game.leader("x", 2, lower=0)
    game.minimize(x, ((x - [2, 1.5]) ** 2).sum() + (1 + 1e-9 - x.sum()) ** 2.5)
    game.constrain(x, x.sum() <= 1)
    np.testing.assert_allclose(spend(game, "arspbr", 10**6)["x"], [0.75, 0.25], atol=5e-3)


def test_a_risk_averse_newsvendor():
    # With CVaR at level b, the order is the quantile at (1 - b) times the critical ratio.
    game = problems.newsvendor(hg.CVaR(0.5))[0]
    assert_solves(game, stats.norm(50, 20).ppf(1 / 7), rtol=1e-2)


def test_a_fixed_radius_solves_the_smoothed_game_and_says_so():
    data = KinkGame.draw(4)
    smoothed = paper_games.smoothed_equilibrium(data, 0.2)
    assert problems.relative_error(smoothed, data.equilibrium()) > 1e-2
    result = assert_solves(kink_game(data), smoothed, hg.ARSPBR(radius=0.2))
    assert "smoothed with radius 0.2" in result.message


def test_the_gain_left_in_the_true_game():
    # The smoothed slope 0.5 + x vanishes at -0.5, where the true cost is 0.25 above its least.
    game = hg.Game()
    x = game.leader("x")
    game.minimize(x, np.maximum(1.5 * x, -0.5 * x) + 1e-9 * np.tanh(x))
    result = assert_solves(game, -0.5, hg.ARSPBR(radius=1))
    assert "true game is 0.25" in result.message


@pytest.mark.parametrize("radius", [None, 0.05])
def test_a_local_minimum_is_left(radius):
    game = hg.Game()
    x = game.leader("x", lower=-3, upper=3)
    game.minimize(x, np.minimum((x - 1) ** 2, (x + 2) ** 2 - 1))
    result = hg.solve(game, hg.ARSPBR(radius=radius), start={"x": 1.2}, rng=0)
    assert result.success
    assert result[x] == pytest.approx(-2, abs=1e-3)


def test_no_equilibrium_is_no_success():
    with pytest.warns(hg.ConvergenceWarning):
        assert not hg.solve(problems.pang_fukushima()[0], "arspbr", rng=0, max_samples=1e5).success


def test_an_unstated_edge_is_reached():
    result = spend(problems.bard1()[0], "arspbr", 20_000, start={"x": 2})
    assert result["x"] == pytest.approx(1, abs=1e-4)


def test_updates_follow_the_stated_recurrence():
    method = hg.ARSPBR(
        prox_weight=lambda k: 1 + k,
        radius=0.1,
        step=lambda t: 0.1 / t,
        relaxation=lambda k: 0.9 / k,
        inner_steps=lambda k: k + 0.5,
        batch=1,
    )
    history = spend(parabola(), method, 1000, start={"x": 5}).history
    x = 5.0
    for k in (1, 2, 3):
        v = x
        for t in range(1, k + 2):
            v -= 0.1 / t * (2 * (v - 1) + (1 + k) * (v - x))
        x += 0.9 / k * (v - x)
    assert history["decisions"][0, 0] == pytest.approx(x, rel=1e-12)
    assert history["samples"][1] - history["samples"][0] == 2 * (5 + 6 + 7)


def test_the_residual_is_the_distance_to_the_smoothed_response():
    result = spend(kink_game(DATA), paper_games.paper_arspbr(0.005, 0.1, True), 200_000)
    exact = paper_games.bilevel_residual(DATA, result["x"], 0.1)
    assert result.residual == pytest.approx(exact, rel=0.01)


def test_relaxation_wins_in_the_long_run():
    data = KinkGame.draw(3)
    methods = (paper_games.paper_arspbr(0.005, 0.1, relaxed) for relaxed in (False, True))
    plain, relaxed = (
        np.mean([paper_games.bilevel_residual(data, x, 0.1) for x in history["decisions"][-8:]])
        for history in (spend(kink_game(data), method, 3e7).history for method in methods)
    )
    assert relaxed < plain / 3


def test_leaders_are_picked_with_their_probabilities():
    game = hg.Game()
    x = game.leaders("x", 3)
    game.maximize(x, x)
    settings = {"radius": 1, "step": 1, "inner_steps": 1, "relaxation": 1}
    turns = spend(game, hg.ARSPBR(probabilities=[1, 3, 6], **settings), 40_000)["x"]
    np.testing.assert_allclose(turns / turns.sum(), [0.1, 0.3, 0.6], atol=0.02)


@pytest.mark.parametrize(
    "method",
    [
        hg.ARSPBR(estimator="one-point"),
        hg.ARSPBR(batch=8),
        hg.ARSPBR(radius=lambda k: 0.1 / k**0.5),
        hg.ARSPBR(prox_weight=5),
    ],
)
def test_one_setting_leaves_the_rest_to_the_method(method):
    data = KinkGame.draw(4)
    assert (
        problems.relative_error(spend(kink_game(data), method, 1e6)["x"], data.equilibrium()) < 0.02
    )


def test_threads_change_no_bit():
    game, method = entry_game(EntryGame.draw(3)), hg.ARSPBR(batch=30_000)
    one, three = (spend(game, method, 4e6, threads=threads) for threads in (1, 3))
    np.testing.assert_array_equal(one["x"], three["x"])
    assert (one.residual, one.samples) == (three.residual, three.samples)


def test_the_budget_is_kept():
    assert 9e4 < spend(kink_game(DATA), "arspbr", 1e5).history["samples"][-1] <= 1e5


def test_the_deadline_ends_an_endless_batch():
    result = hg.solve(kink_game(DATA), hg.ARSPBR(batch=1e14), rtol=None, max_time=0.3, rng=0)
    assert "time ran out" in result.message


def test_divergence_is_an_error():
    with pytest.raises(hg.SolveError, match="diverged") as caught:
        hg.solve(parabola(), hg.ARSPBR(step=5, radius=0.1, relaxation=1), rng=0)
    assert np.isfinite(caught.value.result["x"])


@pytest.mark.parametrize("problem", [problems.river_basin, problems.braess])
def test_what_it_cannot_honour_is_refused(problem):
    with pytest.raises(hg.ModelError, match='"auto" or "vr-spp"'):
        hg.solve(problem()[0], "arspbr")


@pytest.mark.parametrize(
    "settings",
    [
        {"radius": 0},
        {"step": "small"},
        {"relaxation": 1.5},
        {"relaxation": lambda k: k},
        {"batch": lambda t: -t},
        {"inner_steps": 1e12},
        {"estimator": "central"},
        {"probabilities": [0.0]},
        {"probabilities": [0.5, 0.5]},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(hg.ModelError, match=next(iter(settings))):
        hg.solve(parabola(), hg.ARSPBR(**settings))
