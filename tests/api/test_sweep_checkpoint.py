"""A sweep that resumes solves only the cases that it lacks."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import hiergames as hg

DATA = Path(__file__).parents[1] / "data"


def tracking():
    """Its answer is 3 p / 7."""
    game = hg.Game()
    x, w = game.leader("x"), game.random("w", stats.uniform(1, 1))
    game.minimize(x, (x * w) ** 2 - 2 * game.parameter("p", 1.0) * x)
    return game


def test_interrupted_and_extended(tmp_path):
    seen, options = [], {"runs": 2, "checkpoint": tmp_path / "cases"}

    def interrupt(result):
        if result["p"] == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        hg.sweep(tracking(), {"p": [1, 2, 3]}, rng=5, callback=interrupt, **options)
    grid = {"p": [1, 2, 3, 4]}
    resumed = hg.sweep(tracking(), grid, callback=lambda r: seen.append(r["p"]), **options)
    assert set(seen) == {3, 4}
    assert resumed.to_frame().equals(hg.sweep(tracking(), grid, runs=2, rng=5).to_frame())
    for change in ({"rtol": 1e-2}, {"rng": 6}):
        with pytest.raises(hg.ModelError, match=f"different `{next(iter(change))}`"):
            hg.sweep(tracking(), grid, **options, **change)


def test_version_1(tmp_path):
    path, seen = shutil.copy(DATA / "sweep-1.hg", tmp_path), []
    results = hg.sweep(tracking(), {"p": [1, 2]}, rtol=1e-2, checkpoint=path, callback=seen.append)
    assert not seen
    np.testing.assert_allclose([result["x"] for result in results], [3 / 7, 6 / 7], rtol=1e-2)
