"""The zeroth-order estimator against smoothed gradients that are known in closed form."""

import numpy as np
import problems
import pytest
from games import entry_game, kink_game
from scipy import stats
from yardsticks import EntryGame, KinkGame

import hiergames as hg
from hiergames._compiler import leader_costs
from hiergames._runtime.session import problem_for


def estimate(game, point, radius, samples=200_000, **options):
    options = {"rng": 0, **options}
    return hg.smoothed_gradient(game, {"x": point}, radius=radius, samples=samples, **options)["x"]


def one_leader(cost, size=None, **bounds):
    game = hg.Game()
    x = game.leader("x", size, **bounds)
    game.minimize(x, cost(x, game))
    return game


@pytest.mark.parametrize("at", [-2.0, -0.2, 0.0, 0.3])
def test_a_kink_becomes_a_ramp(at):
    game = one_leader(lambda x, game: abs(x))
    assert estimate(game, at, 0.5, 1) == pytest.approx(np.clip(at / 0.5, -1, 1), abs=1e-14)


def test_a_kink_that_moves_with_the_draw():
    game = one_leader(lambda x, game: abs(x - game.random("a", stats.uniform(-1, 2))))
    # E|x - a| is (1 + x^2) / 2 within [-1, 1], and |x| beyond.
    assert estimate(game, 0.8, 0.5) == pytest.approx(1.3 - (1 + 0.3**2) / 2, abs=5e-3)


@pytest.mark.parametrize("size", [2, 3, 9])
def test_a_cubic_in_several_dimensions(size):
    point = np.linspace(-1, 1, size)
    game = one_leader(lambda x, game: game.random("a", stats.norm(1, 0.5)) * (x**3).sum(), size)
    np.testing.assert_allclose(
        estimate(game, point, 2.0), 3 * point**2 + 12 / (size + 2), atol=0.15
    )


def test_a_kink_in_three_dimensions():
    # One coordinate of the unit ball has the density 3 (1 - t^2) / 4.
    found = estimate(one_leader(lambda x, game: abs(x[0]) + 2 * x[1], 3), [0.4, 1, 1], 1.0)
    np.testing.assert_allclose(found, [1.5 * 0.4 - 0.5 * 0.4**3, 2, 0], atol=0.02)


def test_small_batches_are_unbiased():
    game = one_leader(lambda x, game: abs(x[0]) + 2 * x[1], 3)
    found = [estimate(game, [0.4, 1, 1], 1.0, 3, rng=seed) for seed in range(1000)]
    np.testing.assert_allclose(np.mean(found, axis=0), [0.568, 2, 0], atol=0.15)


@pytest.mark.parametrize("leaders", [3, 40])
def test_the_kink_game(leaders):
    data = KinkGame.draw(leaders)
    x = data.equilibrium()
    ahead, behind = (np.maximum(data.b * v / 3, data.floor * v) for v in (x + 0.1, x - 0.1))
    exact = (data.d + 3) * x + 3 * x.sum() + 35 * (ahead - behind) / 0.2
    np.testing.assert_allclose(estimate(kink_game(data), x, 0.1), exact, atol=0.012)


def test_followers_are_solved_at_each_point():
    market, x = EntryGame.draw(), np.linspace(0.1, 0.3, 13)
    found = estimate(entry_game(market), x, 1e-3)
    np.testing.assert_allclose(found, market.pseudo_gradient(x), atol=0.05)


def test_nested_and_chained_sums_over_vector_leaders():
    game, rng = hg.Game(), np.random.default_rng(1)
    x, weights = game.leaders("x", 12, 2), rng.uniform(0, 1, 12)
    total = sum(w * row[0] ** 2 for w, row in zip(weights, x, strict=True))
    outer = total + x[:, 1].sum()
    game.minimize(x, np.tanh(outer / 9) + x[:, 1] * total)
    at = rng.uniform(0, 1, (12, 2))
    level = weights @ at[:, 0] ** 2
    slope = (1 - np.tanh((level + at[:, 1].sum()) / 9) ** 2) / 9
    exact = np.c_[(slope + at[:, 1]) * 2 * weights * at[:, 0], np.full(12, slope + level)]
    np.testing.assert_allclose(estimate(game, at, 1e-3, 50_000), exact, atol=0.04)


def test_programs_do_not_grow_with_the_market():
    costs = [leader_costs.leader_costs(problem_for(kink_game(KinkGame.draw(n)))) for n in (10, 90)]
    assert len({one.leaders[0].compiled.program.operands.size for one in costs}) == 1


def test_too_large_a_game_is_refused(monkeypatch):
    monkeypatch.setattr(leader_costs, "MOST_OPERANDS", 300)
    with pytest.raises(hg.ModelError, match=r"limit.*auto"):
        estimate(kink_game(KinkGame.draw(40)), np.zeros(40), 0.1)


@pytest.mark.parametrize("size", [1, 3])
def test_threads_and_earlier_calls_change_no_bit(size):
    def cost(x, game):
        return np.exp(game.parameter("p", 1.0) * game.random("a", stats.norm()) * x.sum())

    game, point = one_leader(cost, size), np.full(size, 0.1)
    first = estimate(game, point, 0.1, 100_001, threads=1)
    other = estimate(game, point, 0.1, 100_001, threads=1, parameters={"p": 2.0})
    assert (other > 2 * first).all()
    for threads in (1, 1, 3):
        np.testing.assert_array_equal(estimate(game, point, 0.1, 100_001, threads=threads), first)


def test_the_ball_leaves_the_feasible_set_only_where_the_cost_is_defined():
    assert estimate(one_leader(lambda x, game: x**2, lower=0), 0, 0.5) == 0
    rooted = one_leader(lambda x, game: np.sqrt(x) ** 4, lower=0)
    assert estimate(rooted, 0, 0.5) == pytest.approx(1, abs=2e-3)


def test_the_ball_stays_where_the_followers_have_a_solution():
    # Just above x = 1 the follower's y is 3x - 3, so the cost rises from 17 to 19.28 at 1.2.
    assert estimate(problems.bard1()[0], 1, 0.1) == pytest.approx(11.4)
    with pytest.raises(hg.SolveError, match="followers y"):
        estimate(problems.bard1()[0], 0.5, 0.1)


@pytest.mark.parametrize("size", [1, 2])
def test_an_undefined_cost_names_the_scenario(size):
    game = one_leader(lambda x, game: np.log(x.sum() + game.random("a", stats.norm())), size)
    with pytest.raises(hg.SolveError, match=r"log.* is NaN.*Scenario: a = -"):
        estimate(game, np.full(size, 3 / size), 0.1)


@pytest.mark.parametrize(
    ("radius", "samples"), [(0, 1), (np.nan, 1), ("1", 1), (1e-20, 1), (1, 0), (1, 1.5)]
)
def test_bad_arguments(radius, samples):
    with pytest.raises(hg.ModelError, match=r"radius|samples"):
        estimate(one_leader(lambda x, game: x**2), 1, radius, samples)


def test_a_map_has_no_smoothed_gradient():
    with pytest.raises(hg.ModelError, match="pseudo_gradient"):
        hg.smoothed_gradient(problems.capacity()[0], {"x": 1}, radius=1, samples=1)
