"""`verify` against deviations known in closed form or from SciPy."""

import numpy as np
import problems
import pytest
from scipy import optimize, stats

import hiergames as hg


def single(cost, size=None, **bounds):
    game = hg.Game()
    x = game.leader("x", size, **bounds)
    game.minimize(x, cost(x))
    return game, x


def test_pang_fukushima_gains_match_enumeration_of_the_corners():
    game, _ = problems.pang_fukushima()

    def losses(a, b):
        y = max(0, 1 - a - b)
        return np.array([a / 2 + y, -b / 2 - y])

    for a, b in [
        (0.5, 0.5),
        (0, 1),
        (1, 0),
        (0.25, 0.75),
        *np.random.default_rng(0).random((6, 2)),
    ]:
        best = [losses(1 - b, b)[0], min(losses(a, end)[1] for end in (0, 1))]
        report = hg.verify(game, {"x": [a, b]}, rng=0)
        assert not report.is_equilibrium and report.gains["x"].max() >= 0.125
        np.testing.assert_allclose(report.gains["x"], losses(a, b) - best, atol=1e-7)


def test_bard1_is_refuted_at_its_local_minimum_only():
    game, _ = problems.bard1()
    report = hg.verify(game, {"x": 5}, rng=0)
    assert report.deviations["x"] == pytest.approx(1) and report.gains["x"] == pytest.approx(8)
    assert "Not an equilibrium. Leader x gains 8 by moving to x = 1." in repr(report)
    assert hg.verify(game, {"x": 1}, rng=0).is_equilibrium
    assert "no solution" in repr(stranded := hg.verify(game, {"x": 0.5}, rng=0)) and not stranded


@pytest.mark.parametrize(
    ("problem", "name"),
    [
        (problems.cournot5_capped, "x"),
        (problems.river_basin, "x"),
        (problems.braess, "h"),
        (problems.muu_quy, "x"),
        (problems.desilva, "x"),
        (problems.capacity, "x"),
        (problems.newsvendor, "x"),
        (problems.merit_order, "x"),
        (problems.shut_out, "x"),
    ],
)
def test_published_answers_pass_and_nearby_points_do_not(problem, name):
    game, [(_, answer), *_] = problem()
    for factor in (1 + 5e-5, 1 - 5e-5):
        assert hg.verify(game, {name: factor * np.array(answer)}, rng=0).is_equilibrium
    assert not hg.verify(game, {name: 0.97 * np.array(answer)}, rng=0).is_equilibrium


@pytest.mark.parametrize("problem", [problems.shut_out, problems.newsvendor])
def test_a_rough_result_is_judged_by_its_own_error(problem):
    game, _ = problem()
    result = hg.solve(game, "sg", rtol=1e-2, rng=1)
    assert result.success and hg.verify(game, result, rng=2).is_equilibrium


@pytest.mark.parametrize("money", [1e-6, 1e9])
@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_a_narrow_far_basin_is_found_in_any_units(unit, money):
    def cost(u):
        return 1e4 + (u - 1) ** 2 / 100 - 2 * np.exp(-(((u - 9) / 0.05) ** 2))

    best = optimize.minimize_scalar(cost, bounds=(8.9, 9.1), options={"xatol": 1e-10})
    game, _ = single(lambda x: money * cost(x / unit), lower=0)
    report = hg.verify(game, {"x": unit}, rng=0)
    assert report.gains["x"] == pytest.approx(money * (cost(1.0) - best.fun), rel=1e-6)
    assert not report.is_equilibrium and hg.verify(game, {"x": unit * best.x}, rng=0).is_equilibrium


def test_a_saddle_with_one_shallow_direction_in_twelve_is_refuted():
    axis = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 1)))[0][:, 0]
    game, _ = single(lambda x: x @ x - 1.1 * (axis @ x) ** 2 + (axis @ x) ** 4, 12)
    report = hg.verify(game, {"x": np.zeros(12)}, rng=0)
    assert not report.is_equilibrium and report.gains["x"] == pytest.approx(0.0025, rel=1e-4)


def test_deviations_respect_curved_constraints():
    game, x = single(lambda x: x @ [3.0, 4.0], 2)
    game.constrain(x, x @ x == 1)
    report = hg.verify(game, {"x": [0.6, 0.8]}, rng=0)
    np.testing.assert_allclose(report.deviations["x"], [-0.6, -0.8], atol=1e-4)
    assert report.gains["x"] == pytest.approx(10) and not report.is_equilibrium
    assert hg.verify(game, {"x": [-0.6, -0.8]}, rng=0).is_equilibrium


def test_an_infeasible_point_is_no_equilibrium_though_nobody_gains():
    game, x = single(lambda x: (x - 3) ** 2, upper=4)
    game.constrain(x, x**2 <= 4)
    report = hg.verify(game, {"x": 3}, rng=0)
    assert not report.is_equilibrium and "violates constraint 1 on x" in repr(report)
    assert report.gains["x"] == 0 and report.deviations["x"] == pytest.approx(2)
    assert not hg.verify(single(lambda x: -x, upper=1)[0], {"x": 1.1}, rng=0).is_equilibrium


def test_each_row_of_an_unshared_constraint_binds_its_own_player():
    game = hg.Game()
    x = game.leaders("x", 2, lower=0)
    game.maximize(x, x)
    game.constrain(x, x + x[::-1] / 2 <= [3, 6], shared=False)
    np.testing.assert_allclose(hg.verify(game, {"x": [1, 2]}, rng=0).gains["x"], [1, 3.5])


def test_a_noisy_binding_constraint_gives_no_false_gain():
    game, x = single(lambda x: ((x - 5) ** 2).sum(), 2)
    noise = game.random("noise", stats.norm(), size=2)
    game.constrain(x, hg.expect(np.exp(x / 2 + noise / 2).sum()) <= 2 * np.exp(1.125))
    assert hg.verify(game, {"x": [2, 2]}, rng=0).is_equilibrium
    report = hg.verify(game, {"x": [1, 2]}, rng=0)
    assert not report.is_equilibrium and report.gains["x"] == pytest.approx(7, rel=1e-2)


def test_a_constraint_on_followers_limits_the_deviation():
    game, x = single(lambda x: -x)
    y = game.follower("y", lower=0)
    game.minimize(y, (y - 2 * x) ** 2)
    game.constrain(x, y <= 6)
    assert hg.verify(game, {"x": 1}, rng=0).deviations["x"] == pytest.approx(3)


def test_one_owner_deviates_in_all_its_variables_at_once():
    game = hg.Game()
    a, b = (game.leaders(name, 2, lower=0, upper=1) for name in "ab")
    game.minimize([a, b], (a + b) / 4 - [1, 2] * a * b)
    report = hg.verify(game, {"a": [0, 0], "b": [0, 0]}, rng=0)
    for name in "ab":
        np.testing.assert_allclose(report.gains[name], [0.5, 1.5])
        np.testing.assert_allclose(report.deviations[name], 1)


def test_cvar_takes_its_best_threshold_at_each_deviation():
    values, chances = np.array([1.0, 2.0, 6.0]), np.array([0.5, 0.4, 0.1])

    def risk(x):
        losses = (x - values) ** 2
        return min(t + chances @ np.maximum(losses - t, 0) / 0.3 for t in losses)

    game = hg.Game()
    x = game.leader("x")
    game.minimize(x, (x - game.scenarios("v", values, chances)) ** 2, risk=hg.CVaR(0.7))
    best = optimize.minimize_scalar(risk, bounds=(0, 6), options={"xatol": 1e-9})
    assert hg.verify(game, {"x": 0}, rng=0).gains["x"] == pytest.approx(risk(0) - best.fun)
    assert hg.verify(game, {"x": best.x}, rng=0).is_equilibrium


def test_cvar_of_a_continuous_law():
    game = hg.Game()
    x = game.leader("x")
    game.minimize(x, x**2 / 2 - x * game.random("r", stats.norm(3, 1)), risk=hg.CVaR(0.9))
    best = 3 - stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
    assert hg.verify(game, {"x": best}, rng=0).is_equilibrium
    assert hg.verify(game, {"x": 3}, rng=0).gains["x"] == pytest.approx((3 - best) ** 2 / 2, 1e-2)


def test_a_vi_player_gets_its_natural_residual():
    game, _ = problems.braess()
    # The map is (83, 83, 70), and the step against it projects to (0, 0, 6).
    report = hg.verify(game, {"h": [3, 3, 0]}, rng=0)
    assert not report.is_equilibrium and report.gains["h"] == pytest.approx(np.sqrt(54))


def test_a_simulator_stays_close_may_be_undefined_and_may_raise():
    seen = []

    def simulator(x):
        seen.append(np.abs(x).max())
        return np.where(x > 0, (x - 2) ** 2, np.nan)

    game, _ = single(lambda x: hg.external(simulator, x))
    assert hg.verify(game, {"x": 1}, rng=0).gains["x"] == pytest.approx(1) and max(seen) < 20

    def fragile(x):
        if (x > 3).any():
            raise KeyError("too far")
        return x**2

    with pytest.raises(hg.SolveError) as caught:
        hg.verify(single(lambda x: hg.external(fragile, x))[0], {"x": 1}, rng=0)
    assert isinstance(caught.value.__cause__, KeyError)


def test_a_result_brings_its_parameters():
    game = hg.Game()
    x = game.leader("x")
    game.minimize(x, (x - game.parameter("aim", 1.0)) ** 2)
    result = hg.solve(game, parameters={"aim": 4.0}, rng=0)
    assert hg.verify(game, result).is_equilibrium
    assert hg.verify(game, result, parameters={"aim": 1.0}).gains["x"] == pytest.approx(9)


def test_a_game_without_leaders_is_refused():
    with pytest.raises(hg.ModelError, match="no leaders"):
        hg.verify(problems.three_node()[0], {})


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_a_summit_at_the_origin_is_refuted_in_any_units(unit):
    game, x = single(lambda x: ((x / unit) ** 2 - 1) ** 2)
    for place, gain in [(0, 1), (0.5, 0.5625)]:
        report = hg.verify(game, {"x": place * unit}, rng=0)
        assert not report.is_equilibrium and report.gains["x"] == pytest.approx(gain)
    assert not hg.diagnose(game, rng=0).convex
    game, x = single(lambda x: np.minimum((x / unit) ** 2, (x / unit - 5) ** 2 - 1))
    assert hg.solve(game, rng=0)[x] == pytest.approx(5 * unit)


def test_a_loose_bound_does_not_hide_a_gain():
    assert not hg.verify(single(lambda x: x, lower=0, upper=1e6)[0], {"x": 5}).is_equilibrium
