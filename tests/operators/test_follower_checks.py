"""Lower levels that are not monotone, not determined, empty or unbounded; and sound ones."""

import numpy as np
import problems
import pytest
from scipy import sparse, stats

import hiergames as hg


def followers_with_map(matrix):
    game = hg.Game()
    y = game.followers("y", len(matrix), lower=0, upper=5)
    game.vi(y, np.array(matrix, dtype=float) @ y - 1)
    return game, y


def market(money=1.0):
    game = hg.Game()
    x = game.leader("x", lower=0, upper=1)
    y = game.follower("y", 2, lower=0)
    demand = game.random("demand", stats.uniform(2, 1))
    price = game.constrain(y, y.sum() == demand - x)
    game.minimize(y, money * y.sum())
    return game, x, y, price


def test_a_concave_cost_along_a_feasible_direction_is_refused():
    game = hg.Game()
    x, y = game.leader("x", lower=1, upper=2), game.follower("y", 2, lower=0)
    game.minimize(x, (x - y[0]) ** 2)
    game.minimize(y, y[0] ** 2 - 2 * y[1] ** 2)
    game.constrain(y, y.sum() == x)
    for call in (lambda: hg.solve(game), lambda: hg.reaction(game, {"x": 1})):
        with pytest.raises(hg.SolveError, match=r"followers y is not monotone.*concave.*signs"):
            call()


def test_curvature_off_the_feasible_directions_does_not_matter():
    game = hg.Game()
    y = game.follower("y", 2, lower=-9, upper=9)
    game.minimize(y, 2 * y[0] ** 2 - y[1] ** 2)
    game.constrain(y, y.sum() == 1)
    np.testing.assert_allclose(hg.reaction(game, {})["y"], [-1, 2])


@pytest.mark.parametrize("matrix", [[[1, 10], [0, 1]], [[100, 90], [0.9, 1]]])
def test_p_matrices_and_scaled_rows_are_accepted(matrix):
    y = hg.reaction(followers_with_map(matrix)[0], {})["y"]
    np.testing.assert_allclose(y, np.clip(y - (matrix @ y - 1), 0, 5), atol=1e-9)


def test_followers_who_outweigh_themselves_are_refused():
    with pytest.raises(hg.SolveError, match=r"y\[0\], y\[1\] is not monotone"):
        hg.reaction(followers_with_map([[1, 2], [3, 1]])[0], {})


def test_concavity_in_some_scenarios_names_one():
    game = hg.Game()
    x, y = game.leader("x", lower=1, upper=2), game.follower("y", 2, lower=0, upper=3)
    game.minimize(x, (x - y[0]) ** 2)
    game.minimize(y, game.random("a", stats.uniform(-0.2, 1)) * y[0] ** 2 + y[1] ** 2 + y[0])
    game.constrain(y, y.sum() >= x)
    with pytest.raises(hg.SolveError, match=r"not monotone.*x = 1.*Scenario: a = -0\."):
        hg.solve(game, rng=0)
    with pytest.raises(hg.SolveError, match="not monotone"):
        hg.reaction(game, {"x": 1}, {"a": -0.1})
    np.testing.assert_allclose(hg.reaction(game, {"x": 1}, {"a": 1})["y"], [0.25, 0.75])


def test_a_concave_kink_is_refused_and_a_convex_one_is_not():
    def reaction(sign):
        game = hg.Game()
        y = game.follower("y", lower=-3, upper=3)
        game.minimize(y, (y - 2) ** 2 + sign * abs(y))
        return hg.reaction(game, {})["y"]

    assert reaction(1) == pytest.approx(1.5)
    with pytest.raises(hg.SolveError, match="not monotone"):
        reaction(-1)


@pytest.mark.parametrize("money", [1e-6, 1.0, 1e9])
def test_a_tie_matters_only_if_a_leader_cares(money):
    game, x, y, _ = market(money)
    game.minimize(x, money * (x**2 + y[0] ** 2))
    with pytest.raises(hg.SolveError, match=r"y\[0\] undetermined.*leader x.*strictly convex"):
        hg.solve(game, rng=0)
    assert hg.reaction(game, {"x": 0.5}, {"demand": 2})["y"].sum() == pytest.approx(1.5)
    game, x, y, price = market(money)
    game.minimize(x, money * (2 * x**2 + y.sum()) - price * x)
    assert hg.solve(game, rng=0)[x] == pytest.approx(0.5, 1e-3)


@pytest.mark.parametrize("uses_a_level", [False, True])
def test_redundant_balances_fix_differences_of_prices_only(uses_a_level):
    game = hg.Game()
    x, f = game.leader("x", lower=0, upper=3), game.follower("f")
    game.minimize(f, f**2 / 2)
    prices = game.constrain(f, np.stack([f - 4 + x, 4 - x - f]) == 0)
    game.maximize(x, x * (prices[0] - (0 if uses_a_level else prices[1])))
    if uses_a_level:
        with pytest.raises(hg.SolveError, match=r"undetermined.*redundant"):
            hg.solve(game, rng=0)
    else:
        assert hg.solve(game, rng=0)[x] == pytest.approx(2, 1e-3)


def test_starting_on_a_price_jump_is_not_indeterminacy():
    game = hg.Game()
    x, y = game.leader("x", lower=0, upper=1.5), game.follower("y", 2, lower=0, upper=[1, 9])
    game.minimize(y, y[0] + 2 * y[1] + (y**2).sum() / 2)
    price = game.constrain(y, y.sum() == 2 - x)
    game.maximize(x, price * x - 4 * x**2)
    assert hg.solve(game, start={"x": 1}, rng=0)[x] == pytest.approx(0.3, 1e-3)


def test_flows_fixed_by_equalities_are_sound():
    np.testing.assert_allclose(hg.reaction(problems.three_node()[0], {})["g"], [90, 60])


@pytest.mark.parametrize(
    ("curvature", "fault"), [(1.0, None), (0.0, "undetermined"), (-1.0, "not monotone")]
)
def test_one_bad_pair_of_arcs_in_a_large_network_is_found(curvature, fault):
    links, game = 300, hg.Game()
    x, flow = game.leader("x", lower=1, upper=3), game.follower("flow", 2 * links, lower=0)
    weights = np.ones(2 * links)
    weights[100:102] = curvature
    game.minimize(flow, (weights * flow**2 + flow).sum())
    carried = sparse.kron(sparse.identity(links), np.ones((1, 2))).tocsr() @ flow
    game.constrain(flow, carried == np.concatenate([x.reshape(1), carried[:-1]]))
    game.minimize(x, (flow[100] - 1) ** 2)
    if fault is None:
        assert hg.solve(game, rng=0)[x] == pytest.approx(2, 1e-3)
    else:
        with pytest.raises(hg.SolveError, match=fault):
            hg.solve(game, rng=0)


@pytest.mark.parametrize("kind", ["crossed bounds", "empty", "unbounded"])
def test_no_solution_names_followers_point_and_scenario(kind):
    game = hg.Game()
    x, a = game.leader("x", lower=2, upper=2), game.random("a", stats.uniform(3, 1))
    y = game.follower("y", 2, lower=0, upper=x - a if kind == "crossed bounds" else np.inf)
    game.minimize(x, (x - y[0]) ** 2)
    game.minimize(y, y[0] ** 2 + (-a * y[1] if kind == "unbounded" else y[1] ** 2))
    if kind != "crossed bounds":
        game.constrain(y, y[0] - y[1] <= x if kind == "unbounded" else y.sum() <= x - a)
    with pytest.raises(hg.SolveError, match=r"followers y has no solution.*x = 2.*a = 3\."):
        hg.solve(game, rng=0)


def test_a_contest_starts_where_the_follower_is_well_posed():
    game = hg.Game()
    prize = game.random("prize", stats.uniform(0.5, 1))
    x, y = game.leader("x", lower=0), game.follower("y", lower=0)
    game.maximize(y, prize * y / (x + y) - y)
    game.maximize(x, x / (x + y) - x)
    result = hg.solve(game, rng=0)
    assert result.success and result[x] == pytest.approx((1.5**0.5 - 0.5**0.5) ** 2, rel=2e-4)
