"""Saved results, and the envelope that checkpoints share with them."""

import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from problems import shut_out

import hiergames as hg
from hiergames._io import container

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def solved():
    game, _ = shut_out()
    game.parameter("unused", [[1.0, 2.0]])
    return game, hg.solve(game, rng=0, rtol=1e-3)


def test_round_trip(solved, tmp_path):
    game, result = solved
    result.save(tmp_path / "first")
    hg.load(tmp_path / "first").save(tmp_path / "second")
    assert (tmp_path / "first").read_bytes() == (tmp_path / "second").read_bytes()
    loaded = pickle.loads(pickle.dumps(hg.load(str(tmp_path / "second"))))
    assert isinstance(loaded, hg.Result)
    assert loaded.success
    assert str(loaded) == str(result)
    for name in ("x", "y", "unused"):
        np.testing.assert_array_equal(loaded[name], result[name], strict=True)
        np.testing.assert_array_equal(loaded.error(name), result.error(name), strict=True)
    np.testing.assert_equal(loaded.history, result.history)
    np.testing.assert_equal(*(hg.reaction(game, p, {"a": 140}) for p in (loaded, result)))


def test_what_needs_the_game_says_so():
    loaded, x = hg.load(DATA / "result-1.hg"), hg.Game().leader("x")
    for use in (
        lambda: loaded[x],
        lambda: loaded.sample("x", 3),
        lambda: loaded.sensitivity("x", "p"),
    ):
        with pytest.raises(hg.ModelError, match="need the game"):
            use()
    with pytest.raises(hg.ModelError, match="Did you mean 'x'"):
        loaded["X"]


def test_version_1():
    loaded = hg.load(DATA / "result-1.hg")
    np.testing.assert_allclose(loaded["x"], [np.roots([3, -24, -580]).max()] * 3, rtol=1e-3)
    assert loaded.status == "converged"
    assert loaded["y"].shape == loaded.error("y").shape == (4,)


def test_version_2():
    loaded = hg.load(DATA / "result-2.hg")
    assert loaded.to_pandas("x").to_dict() == pytest.approx({"Alder": 40, "Birch": 30})
    assert loaded.to_pandas("cost").to_dict() == {"Alder": 10, "Birch": 20}
    assert loaded.describe("profit").loc["Birch"].tolist() == pytest.approx(
        [450, 0, 300, 150, 450, 750], abs=1e-6
    )


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["a", 2, 2.5, np.inf], name="mixed"),
        pd.date_range("2025-10-26 01:00", periods=4, freq="h", tz="Europe/Berlin", name="time"),
        pd.date_range("2025-01-01", periods=2),
        pd.Index(pd.date_range("2025-01-01", periods=2).date),
        pd.period_range("2025", periods=2, freq="Q"),
        pd.timedelta_range(0, periods=2, freq="h"),
        pd.interval_range(0, 2),
        pd.MultiIndex.from_product([["a", "b"], [2030]], names=["plant", "year"]),
    ],
)
def test_labels_come_back_and_place_a_point(index, tmp_path):
    def stated(aim):
        game = hg.Game()
        x = game.leaders("x", aim.index)
        game.minimize(x, (x - game.parameter("aim", aim)) ** 2)
        return game

    aim = pd.Series(np.arange(len(index), dtype=float), index)
    hg.solve(stated(aim), parameters={"aim": 2 * aim}, rng=0).save(tmp_path / "result")
    loaded = hg.load(tmp_path / "result")
    assert list(map(str, loaded.to_pandas("x").index)) == list(map(str, index))
    assert loaded.to_pandas("x").index.names == index.names
    slope = hg.pseudo_gradient(stated(aim.iloc[::-1]), loaded, samples=1)["x"]
    np.testing.assert_allclose(slope, 0, atol=1e-9)


def test_a_spreadsheet_is_never_replaced(solved, tmp_path):
    for name in ("data.csv", "Data.XLSX"):
        (tmp_path / name).write_text("gas,coal")
        with pytest.raises(hg.ModelError, match="to_frame"):
            solved[1].save(tmp_path / name)
        assert (tmp_path / name).read_text() == "gas,coal"
    for _ in range(2):
        with pytest.warns(UserWarning, match="to_frame"):
            solved[1].save(tmp_path / "new.csv")
    assert hg.load(tmp_path / "new.csv").success


def test_any_damage_is_refused_by_name(tmp_path):
    good, path = (DATA / "result-1.hg").read_bytes(), tmp_path / "mine.hg"
    places = [*range(40), *range(40, len(good), 29)]
    flipped = [good[:k] + bytes([good[k] ^ 0x81]) + good[k + 1 :] for k in places]
    for content in [*flipped, *(good[:k] for k in places), good + b"\0", pickle.dumps({})]:
        path.write_bytes(content)
        with pytest.raises(hg.ModelError, match=r"mine\.hg"):
            hg.load(path)


@pytest.mark.parametrize(
    "change",
    [
        {"status": "fine"},
        {"variables": [["x", True]] * 3},
        {"variables": 3},
        {"samples": "many"},
        {"outputs": ["more"]},
        {"labels": {"x": [{"names": [None], "strength": "keyed", "labels": [1, 1, 2]}]}},
        {"labels": {"x": [{"names": [None], "strength": "keyed", "labels": [1]}]}},
    ],
)
def test_content_that_does_not_fit_is_refused(change, tmp_path):
    fields, arrays = container.read(str(DATA / "result-1.hg"), container.RESULT, 1)
    container.write(str(tmp_path / "odd"), container.RESULT, 1, fields | change, arrays)
    with pytest.raises(hg.ModelError, match="damaged"):
        hg.load(tmp_path / "odd")


def test_newer_version_and_other_kind(tmp_path):
    container.write(str(tmp_path / "new"), container.RESULT, 3, {}, {})
    with pytest.raises(hg.ModelError, match="newer hiergames"):
        hg.load(tmp_path / "new")
    container.write(str(tmp_path / "other"), container.SWEEP, 1, {}, {})
    with pytest.raises(hg.ModelError, match="sweep's checkpoint"):
        hg.load(tmp_path / "other")


def test_failed_write_keeps_the_previous_file(solved, tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left")

    (tmp_path / "kept").write_text("before")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        solved[1].save(tmp_path / "kept")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["before"]


def test_an_exported_game_is_recognised(solved, tmp_path):
    hg.export(solved[0], tmp_path / "game")
    with pytest.raises(hg.ModelError, match=r"a game that hg\.export wrote"):
        hg.load(tmp_path / "game")
