"""ties="optimistic": followers who are indifferent choose as the leader likes."""

import pickle

import numpy as np
import pytest
from scipy import stats

import hiergames as hg

OPTIMISTIC = {"ties": "optimistic", "rng": 0}


def two_plants(load, leaders=1, money=1.0):
    """An operator is indifferent between two plants. The owner of the first sets its size."""
    game = hg.Game()
    rent = game.parameter("rent", 1.0)
    size = game.leaders("size", leaders, lower=0, upper=10)
    y = game.follower("y", 2, lower=0, upper=np.stack([size[0], 20]))
    game.minimize(y, money * 3 * y.sum())
    game.constrain(y, y.sum() == load(game))
    return game, size, y, rent


def owned(load, money=1.0):
    game, size, y, rent = two_plants(load, money=money)
    game.maximize(size, (4 * y[0] - rent * size) / money)
    return game, size, y


def table(game):
    return game.scenarios("load", [2, 5, 8, 5], weights=[1, 1, 0.5, 1.5])


@pytest.mark.parametrize(
    ("load", "best", "sold"),
    [
        (lambda game: 6, 6, 6),
        (table, 5, 4.25),
        (lambda game: game.random("load", stats.randint(1, 7)), 5, 10 / 3),
        (lambda game: game.random("load", stats.uniform(0, 8)), 6, 3.75),
    ],
)
def test_a_tie_goes_to_the_leader(load, best, sold):
    game, size, y = owned(load, money=1e3)
    with pytest.raises(hg.SolveError, match=r'undetermined.*ties="optimistic"'):
        hg.solve(game, rng=0)
    result = hg.solve(game, **OPTIMISTIC)
    assert result.success
    np.testing.assert_allclose([result[size][0], result[y][0]], [best, sold], rtol=3e-4)
    assert hg.verify(game, result, **OPTIMISTIC).is_equilibrium
    report = hg.verify(game, {"size": 1}, **OPTIMISTIC)
    assert not report.is_equilibrium and report.deviations["size"] == pytest.approx(best, rel=0.02)


def test_the_chosen_responses_stay_with_the_result(tmp_path):
    game, _, y = owned(table)
    result = pickle.loads(pickle.dumps(hg.solve(game, **OPTIMISTIC)))
    drawn = result.sample(np.stack([y[0], y.sum()]), 50, rng=0)
    np.testing.assert_allclose(drawn[:, 0], np.minimum(drawn[:, 1], 5))
    assert set(drawn[:, 1].round(9)) == {2, 5, 8}
    result.save(tmp_path / "result.hg")
    np.testing.assert_allclose(hg.load(tmp_path / "result.hg")["y"], [4.25, 0.375])


def test_a_sweep_keeps_them_in_its_checkpoint(tmp_path):
    game, path = owned(table)[0], tmp_path / "sweep.hg"
    for _ in range(2):
        results = hg.sweep(game, {"rent": [0.1, 3.5]}, checkpoint=path, **OPTIMISTIC)
        np.testing.assert_allclose([result["y"][0] for result in results], [4.625, 2])
    with pytest.raises(hg.ModelError, match="different game"):
        hg.sweep(game, {"rent": [0.1]}, checkpoint=path, rng=0)


def test_a_tie_at_one_point_is_taken_only_if_asked_for():
    game = hg.Game()
    x, y = game.leader("x", lower=0, upper=1), game.follower("y", lower=0, upper=1)
    game.minimize(y, x * y)
    game.minimize(x, x - y)
    assert hg.solve(game, **OPTIMISTIC)[y] == 1
    plain = hg.solve(game, rng=0)
    assert plain[y] == hg.reaction(game, plain)["y"]
    assert plain[y] == 1 or (plain.check != "proved" and "optimistic" in plain.message)


@pytest.mark.parametrize("both_care", [False, True])
def test_only_one_leader_may_care_about_a_tie(both_care):
    game, size, y, _ = two_plants(lambda game: 6, leaders=2)
    profits = [4 * y[0] - size[0] ** 2 / 2, both_care * y[1] - (size[1] - size[0] / 2) ** 2]
    game.maximize(size, np.stack(profits))
    if both_care:
        with pytest.raises(hg.ModelError, match=r"size\[0\], size\[1\].*same tie"):
            hg.solve(game, **OPTIMISTIC)
    else:
        result = hg.solve(game, **OPTIMISTIC)
        np.testing.assert_allclose([*result[size], result[y][0]], [4, 2, 4], rtol=3e-4)


def test_bad_options_are_refused():
    game = owned(table)[0]
    with pytest.raises(hg.ModelError, match='None or "optimistic"'):
        hg.solve(game, ties="pessimistic")
    with pytest.raises(hg.ModelError, match='method="auto"'):
        hg.solve(game, "sg", ties="optimistic")
