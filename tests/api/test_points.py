"""What the kernel calls take as a point and as a scenario."""

import copy
import pickle

import pandas as pd
import pytest

import hiergames as hg
from hiergames._io import container


def taxed(default=0.0):
    game = hg.Game()
    tax = game.parameter("tax", default)
    x, y = game.leaders("x", 2, lower=0), game.follower("y")
    game.maximize(x, (12 - tax - x.sum()) * x)
    game.minimize(y, (y - tax) ** 2)
    return game


def test_a_result_keeps_its_parameters_in_every_form(tmp_path):
    game = taxed()
    result = hg.solve(game, parameters={"tax": 6}, rng=0)
    result.save(tmp_path / "r")
    forms = (
        result,
        pickle.loads(pickle.dumps(result)),
        copy.deepcopy(result),
        hg.load(tmp_path / "r"),
    )
    edited = copy.copy(game)
    edited.parameter("unused", 1.0)
    for point in forms:
        for same in (game, edited, taxed()):
            assert hg.reaction(same, point)["y"] == pytest.approx(6)
        assert hg.verify(edited, point, rng=0).is_equilibrium
        assert hg.reaction(game, point, parameters={})["y"] == pytest.approx(0)
        assert hg.reaction(taxed(3.0), point)["y"] == pytest.approx(3)


def test_a_file_without_declared_values_matches_by_name(tmp_path):
    path = str(tmp_path / "r")
    hg.solve(taxed(), parameters={"tax": 6}, rng=0).save(path)
    fields, arrays = container.read(path, container.RESULT, 2)
    del arrays["declared 0"]
    container.write(path, container.RESULT, 1, fields, arrays)
    assert hg.reaction(taxed(), hg.load(path))["y"] == pytest.approx(6)


def test_a_scenario_may_be_a_series_or_given_by_column():
    game = hg.Game()
    d, y = game.scenarios("d", [1, 2]), game.follower("y")
    row = game.scenarios("row", pd.DataFrame({"a": [1, 2], "b": [3, 4]}))
    game.minimize(y, (y - d - row["b"]) ** 2)
    assert hg.reaction(game, {}, pd.Series({"d": 3.0, "row": 1.0}))["y"] == pytest.approx(4)
    assert hg.reaction(game, {}, {"d": 3, "row": {"b": 5, "a": 0}})["y"] == pytest.approx(8)
