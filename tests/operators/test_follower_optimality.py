"""A follower in a well that is not its deepest is refused; one with a single well is not."""

import numpy as np
import pytest
from scipy import stats

import hiergames as hg

REFUSAL = r"follower y is not convex.*does better at y"


def two_wells(tilt, unit=1.0, upper=4.0):
    game = hg.Game()
    x, y = game.leader("x", lower=0.2, upper=1), game.follower("y", lower=-unit, upper=upper * unit)
    game.minimize(y, (y / unit * (y / unit - 3)) ** 2 - tilt(x) * y / unit)
    game.minimize(x, (x - 0.5) ** 2 - 0.1 * y / unit)
    return game


@pytest.mark.parametrize(("unit", "upper"), [(1, 4), (1e-3, 4), (1e3, 4), (1, np.inf)])
@pytest.mark.parametrize("slope", [1, 0.01])
def test_a_deeper_well_is_found(slope, unit, upper):
    with pytest.raises(hg.SolveError, match=REFUSAL):
        hg.reaction(two_wells(lambda x: slope * x, unit, upper), {"x": 0.5})


def test_a_well_that_is_deeper_only_after_a_deviation_is_found():
    game = two_wells(lambda x: x - 0.8)
    assert hg.reaction(game, {"x": 0.5})["y"] == pytest.approx(-0.3 / 18, rel=0.05)
    with pytest.raises(hg.SolveError, match=REFUSAL):
        hg.solve(game, rng=0)


def test_wells_along_an_equality_are_found():
    game = hg.Game()
    y = game.follower("y", 2, lower=[-1, -4], upper=[4, 1])
    game.minimize(y, (y[0] * (y[0] - 3)) ** 2 + 0.5 * y[1])
    game.constrain(y, y.sum() == 0)
    with pytest.raises(hg.SolveError, match=REFUSAL):
        hg.reaction(game, {})


def test_a_profit_with_one_peak_need_not_be_concave():
    game = hg.Game()
    cost = game.leader("cost", lower=0, upper=3)
    price = game.follower("price", lower=cost, upper=9)
    sold = game.random("size", stats.uniform(1, 1)) * np.exp(-price)
    game.maximize(price, (price - cost) * sold)
    game.maximize(cost, cost * sold)
    result = hg.solve(game, rng=0)
    assert result.success and result[price] == pytest.approx(2, rel=1e-3)
