"""Grids, replications and failed cases."""

import numpy as np
import pytest
from scipy import stats

import hiergames as hg


def newsvendor():
    game = hg.Game()
    cost, cap = game.parameter("cost", 5.0), game.parameter("cap", 100.0)
    x = game.leader("x", lower=0, upper=cap)
    sold = np.minimum(x, game.random("demand", stats.norm(50, 10)))
    game.maximize(x, 7 * sold - cost * x)
    return game, x


def test_grid_order_values_and_frame():
    game, x = newsvendor()
    results = hg.sweep(game, {"cap": [48, 90], "cost": range(2, 5)}, runs=2, rng=0, rtol=1e-3)
    frame = results.to_frame()
    assert frame["cap"].tolist() == [48] * 6 + [90] * 6
    assert frame["cost"].tolist() == [2, 2, 3, 3, 4, 4] * 2
    assert frame["run"].tolist() == [0, 1] * 6
    expected = np.minimum(stats.norm(50, 10).ppf(1 - frame["cost"] / 7), frame["cap"])
    np.testing.assert_allclose(frame["x"], expected, rtol=2e-3)
    assert [result[x] for result in results] == frame["x"].tolist()
    assert results[-1][x] != results[-2][x]
    assert results[-1][2 * x] == pytest.approx(2 * expected.iloc[-1], rel=2e-3)


def test_a_case_is_the_solve_with_that_seed():
    game, x = newsvendor()
    results, rng = hg.sweep(game, {"cost": [1, 3]}, runs=2, rng=7), np.random.default_rng(7)
    for result in results[2:]:
        alone = hg.solve(game, parameters={"cost": 3}, rng=rng)
        assert (result[x], result.error(x)) == (alone[x], alone.error(x))


def test_failed_cases_lose_no_others():
    game = hg.Game()
    p = game.parameter("p", 1.0)
    x = game.leader("x", lower=0, upper=p + 2)
    game.minimize(x, (x - np.sqrt(p)) ** 2)
    with pytest.warns(hg.ConvergenceWarning, match="2 of 4") as caught:
        results = hg.sweep(game, {"p": [4, -1, -3, 9]}, rng=0)
    assert len(caught) == 1
    assert [result.status for result in results] == ["converged", "failed", "failed", "converged"]
    assert "sqrt(p)" in results[1].message
    assert "no value is feasible" in str(results[2])
    np.testing.assert_allclose(results.to_frame()["x"], [2, np.nan, np.nan, 3])


def test_array_parameters_and_names_that_clash_with_columns():
    game = hg.Game()
    x = game.leader("status", 2)
    game.minimize(x, ((x - game.parameter("run", [0.0, 0.0])) ** 2).sum())
    frame = hg.sweep(game, {"run": np.array([[1.0, 2.0], [3.0, 4.0]])}, rng=0).to_frame()
    np.testing.assert_allclose(frame[["status[0]", "status[1]"]], np.stack(frame["run"]))
    assert frame["run_"].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": {"costs": [1]}}, "Did you mean 'cost'"),
        ({"parameters": {"cost": 3}}, "list of one or more"),
        ({"parameters": {"cost": []}}, "list of one or more"),
        ({"parameters": {"cost": [1, np.nan]}}, "cost"),
        ({"parameters": [1]}, "must be a dict"),
        ({"parameters": {"cost": range(2000), "cap": range(2000)}}, "more than 1,000,000"),
        ({"runs": 0}, "runs"),
        ({"rtol": -1}, "rtol"),
        ({"executor": 2}, "executor"),
    ],
)
def test_bad_arguments_raise_before_any_case(arguments, message):
    with pytest.raises(hg.ModelError, match=message):
        hg.sweep(newsvendor()[0], **arguments)


def test_unknown_option():
    with pytest.raises(TypeError, match="Did you mean 'rtol'"):
        hg.sweep(newsvendor()[0], rtoll=1)
