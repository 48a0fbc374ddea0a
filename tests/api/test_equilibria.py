"""`hg.equilibria` on games whose equilibria can all be listed."""

import numpy as np
import pytest
from bimatrix import bimatrix_game, by_supports, draw, matches
from scipy import stats

import hiergames as hg


@pytest.mark.parametrize(
    "seed", [seed for seed in range(12) if len(by_supports(draw(seed))) > 1][:3]
)
def test_every_equilibrium_of_a_bimatrix_game_once(seed):
    found = hg.equilibria(bimatrix_game(draw(seed)), starts=16, rng=0)
    same = matches(found, by_supports(draw(seed)))
    assert (same.sum(axis=0) == 1).all() and (same.sum(axis=1) == 1).all()


def coordination(scale=1.0):
    """Best responses are x = y^3 and y = x on average, which meet at -1, 0 and 1."""
    game = hg.Game()
    x, y = (game.leader(name, lower=-scale, upper=scale) for name in ("x", "y"))
    w = game.random("w", stats.uniform(0, 2))
    game.minimize(
        x, (x / scale - game.parameter("pull", 4.0) * w**2 * 3 / 4 * (y / scale) ** 3) ** 2
    )
    game.minimize(y, (y - x) ** 2)
    return game


@pytest.mark.parametrize("scale", [1e-4, 1e5])
def test_unstable_equilibria_under_sampling(scale):
    found = hg.equilibria(coordination(scale), starts=8, rng=0, rtol=1e-3)
    assert all(result.success for result in found)
    np.testing.assert_allclose([r["x"] / scale for r in found], [-1, -0.5, 0, 0.5, 1], atol=1e-3)


def test_roots_that_are_not_best_responses_are_left_out():
    game = hg.Game()
    x = game.leader("x")
    game.minimize(x, (x**2 - 1) ** 2 + game.parameter("tilt", 0.0) * x)
    assert [r["x"] for r in hg.equilibria(game, starts=6, rng=0)] == pytest.approx([-1, 1], 1e-4)
    (best,) = hg.equilibria(game, starts=6, rng=0, parameters={"tilt": 0.3})
    assert best["x"] == pytest.approx(np.roots([4, 0, -4, 0.3]).real.min(), 1e-4)


def test_tables_and_plots_with_and_without_equilibria():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    game = hg.Game()
    x, y = (game.leader(name, lower=0, upper=1) for name in ("x", "y"))
    game.minimize(x, (x - y) ** 2)
    game.maximize(y, (x - y) ** 2)
    none = hg.equilibria(game, starts=2, rng=0)
    assert len(none) == 0 and "No equilibrium" in repr(none)
    assert none.to_frame()[["x", "y error"]].empty
    some = hg.equilibria(
        bimatrix_game(np.array([np.diag([2.0, 1]), np.diag([1.0, 2])])), starts=4, rng=0
    )
    np.testing.assert_allclose(some.to_frame()["x[0]"], [0, 2 / 3, 1], atol=1e-6)
    assert repr(some).startswith("3 equilibria")
    figures = none.plot(), some.plot()
    np.testing.assert_allclose(
        [bar.get_height() for bar in figures[1].axes[1].patches[:3]], [0, 1 / 3, 1], atol=1e-6
    )
    for figure in figures:
        pyplot.close(figure)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"starts": 0}, hg.ModelError, "starts"),
        ({"rtol": None}, hg.ModelError, "needs rtol"),
        ({"checkpoint": "file"}, hg.ModelError, "no checkpoint"),
        ({"rtoll": 1}, TypeError, "Did you mean 'rtol'"),
    ],
)
def test_mistakes_name_the_culprit(options, error, message):
    with pytest.raises(error, match=message):
        hg.equilibria(coordination(), **options)


def test_either_of_two_firms_may_be_the_one_that_builds():
    game = hg.Game()
    build = game.leaders("build", 2, lower=0, upper=1, integer=True)
    game.maximize(build, build * (game.random("demand", stats.uniform(2, 2)) - 2 * build.sum()))
    assert [r["build"].tolist() for r in hg.equilibria(game, starts=8, rng=0)] == [[0, 1], [1, 0]]
