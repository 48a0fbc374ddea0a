"""What a point's own error does and does not explain, where costs are steep or jump."""

import numpy as np
import pytest
from scipy import stats

import hiergames as hg
from hiergames._runtime.session import open_session
from hiergames._solvers.driver import Run
from hiergames._solvers.estimate import Estimate
from hiergames._verification.closing_check import closing_check


def hotelling(money=(1, 1), cap=None):
    """Shop 0 sells to a share (3 + p[1] - p[0]) / 6. The equilibrium is (13/3, 14/3)."""
    game = hg.Game()
    place = game.random("place", stats.uniform(0, 1))
    p, f = game.leaders("p", 2, lower=0), game.follower("f", 2, lower=0)
    game.constrain(f, f.sum() == 1)
    game.minimize(f, f @ (p + 3 * np.stack([place, 1 - place])))
    game.maximize(p, money * (p - [1, 2]) * f)
    if cap is not None:
        game.constrain(p, p <= cap)
    return game


def posted_price(values, weights):
    game = hg.Game()
    value = game.scenarios("value", values, weights)
    t, f = game.leader("t", lower=0), game.follower("f", lower=0, upper=1)
    game.maximize(f, (value - t) * f)
    game.maximize(t, t * f)
    return game


def closing_objection(game, point):
    run = Run(open_session(game, rng=0), hg.SG(), 1e-4, None)
    run._prepare(np.full(len(point), np.nan))
    run.estimate = Estimate(np.array(point, dtype=float), 0.0, "given")
    return closing_check(run).message


def test_hotelling_passes_at_its_equilibrium_and_has_the_right_gains_elsewhere():
    game = hotelling()
    assert hg.verify(game, {"p": [13 / 3, 14 / 3]}, rng=0).is_equilibrium
    assert not closing_objection(game, [13 / 3, 14 / 3])
    report = hg.verify(game, {"p": [6, 6]}, rng=0)
    assert not report.is_equilibrium
    np.testing.assert_allclose(report.gains["p"], [1 / 6, 1 / 24], atol=3e-3)


@pytest.mark.parametrize("point", [[100, 100], [1e4, 1e4], [1e5, 1e5 + 12], [4.6e9, 4.6e9 + 1]])
def test_undercutting_counts_though_it_lies_within_the_error(point):
    game = hotelling(money=(1, 1e3))
    assert not hg.verify(game, {"p": point}, rng=0).is_equilibrium
    assert "gains" in closing_objection(game, point)


def test_undercutting_counts_at_a_price_cap():
    assert not hg.verify(hotelling(cap=1e5), {"p": [1e5, 1e5]}, rng=0).is_equilibrium


@pytest.mark.parametrize(
    ("price", "passes"),
    [(4.9996, True), (5.0004, True), (4.99, False), (5.01, False), (10.18, False), (2.9999, False)],
)
def test_an_optimum_on_a_jump_passes_within_the_error_only(price, passes):
    game = posted_price([3, 5, 9.0], [3, 4, 3])  # Revenues 3, 3.5 and 2.7.
    assert hg.verify(game, {"t": price}, rng=0).is_equilibrium == passes
    assert bool(closing_objection(game, [price])) != passes


def test_the_bad_side_of_a_jump_explains_only_its_height():
    game = posted_price([3, 5, 9.0], [3, 4, 3])
    report = hg.verify(game, {"t": 3.0002}, rng=0)
    assert not report.is_equilibrium and report.gains["t"] == pytest.approx(1.4, rel=1e-3)


def test_a_kink_that_no_single_decision_reaches_is_within_the_error():
    game = hg.Game()
    x = game.leader("x", 2)
    game.minimize(x, np.maximum(np.maximum(x[0], x[1]), 3 - x.sum()))
    assert hg.verify(game, {"x": [1.00009, 1.00009]}, rng=0).is_equilibrium
    assert not hg.verify(game, {"x": [1.002, 1.002]}, rng=0).is_equilibrium
