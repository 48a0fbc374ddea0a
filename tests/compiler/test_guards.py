"""Followers who have no solution limit the leaders, whether or not anyone reads them."""

import numpy as np
import pytest
from scipy import stats

import hiergames as hg


def reservoir(inflow=lambda game: 0):
    game = hg.Game()
    fill = game.leader("fill", lower=0, upper=8)
    release = game.follower("release", 2, lower=0, upper=9)
    level = fill + inflow(game) - np.tril(np.ones((3, 2)), -1) @ release
    game.minimize(release, ((release - 1.5) ** 2).sum())
    rent = game.constrain(release, level <= 5)
    game.minimize(fill, (fill - 6) ** 2 + 0.1 * release[0])
    return game, rent


@pytest.mark.parametrize("method", ["auto", "vr-spp"])
def test_an_entry_with_no_follower_limits_the_leader(method):
    game, rent = reservoir()
    result = hg.solve(game, method, rng=0)
    assert result.success and result["fill"] == pytest.approx(5, rel=2e-4)
    assert result[rent][0] == 0
    np.testing.assert_allclose(hg.reaction(game, result)["release"], 1.5)
    assert not hg.verify(game, {"fill": 6}, rng=0).is_equilibrium
    with pytest.raises(hg.SolveError, match=r"no solution: constraint 1 on release.*fill - 5 <= 0"):
        hg.reaction(game, {"fill": 5.1})


@pytest.mark.parametrize(
    ("inflow", "best"),
    [
        (lambda game: game.random("rain", stats.uniform(0, 2)), 3),
        (lambda game: game.scenarios("rain", [[1, 0], [0, 1.5], [7, 7]], [1, 1, 0]).sum(), 3.5),
        (lambda game: game.scenarios("rain", [0.5, 1.2]) ** 2, 5 - 1.44),
    ],
)
def test_it_holds_in_every_scenario(inflow, best):
    result = hg.solve(reservoir(inflow)[0], rng=0)
    assert result.success and result["fill"] == pytest.approx(best, rel=2e-4)


def test_an_entry_that_some_scenario_always_breaks_is_named():
    game, _ = reservoir(lambda game: game.random("rain", stats.norm(3, 2)))
    with pytest.raises(hg.SolveError, match=r"constraint 1 on release.*Scenario: rain"):
        hg.solve(game, rng=0)


def test_leaders_share_a_whole_constraint_that_holds_only_them():
    game = hg.Game()
    x, y = game.leaders("x", 2, lower=0), game.follower("y", lower=0)
    game.minimize(y, (y - x.sum()) ** 2)
    game.constrain(y, x.sum() <= 4)
    game.minimize(x, (x - [5, 3]) ** 2)
    np.testing.assert_allclose(hg.solve(game, rng=0)[x], [3, 1], rtol=1e-3)


@pytest.mark.parametrize("kind", ["balance", "bounds"])
def test_followers_whom_no_objective_uses_must_have_a_solution(kind):
    game = hg.Game()
    order = game.leader("order", lower=0, upper=12)
    if kind == "balance":
        output = game.follower("output", 2, lower=0, upper=[3, 4])
        game.constrain(output, output.sum() == order)
    else:
        output = game.follower("output", 2, lower=order / 2, upper=[3.5, 4])
    game.minimize(output, [2, 5] @ output**2)
    game.maximize(order, 9 * order)
    result = hg.solve(game, rng=0)
    assert result.success and result[order] == pytest.approx(7, rel=2e-4)
    assert result[output].sum() == pytest.approx(7, rel=2e-4)
    assert not hg.verify(game, {"order": 12}, rng=0).is_equilibrium
