"""A resumed run gives the bits of one that was left alone, and skips the work already done."""

import multiprocessing
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import hiergames as hg
from hiergames._api import checkpoint
from hiergames._io import container
from hiergames._runtime import journal
from hiergames._solvers.proximal import chain

DATA = Path(__file__).parents[1] / "data"


def newsvendor(price=7.0, spread=10.0, aside=False):
    """Its answer is the quantile 2/7 of demand."""
    game = hg.Game()
    cost, demand = game.parameter("cost", 5.0), game.random("demand", stats.norm(50, spread))
    x = game.leader("x", lower=0, upper=100)
    if aside:
        _ = cost * x + np.exp(demand)
    game.maximize(x, price * np.minimum(x, demand) - cost * x)
    return game


ANSWER = stats.norm(50, 10).ppf(2 / 7)


def simulated(rows, shift=1.0):
    def simulator(x, w):
        rows.append(len(x))
        return (x * w - shift) ** 2

    game = hg.Game()
    x, w = game.leader("x", lower=0, upper=5), game.random("w", stats.uniform(1, 1))
    game.minimize(x, hg.external(simulator, x, w) + game.parameter("tax", 0.0) * x)
    return game


def bits(result):
    return result["x"], result.error("x"), result.samples, result.history["decisions"].tobytes()


def after(steps, action=lambda: True):
    seen = []
    return lambda result: seen.append(result) or (len(seen) == steps and action())


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("method", ["auto", "vr-spp", "sg", "arspbr"])
def test_killed_outright(method, tmp_path):
    options = {"rtol": None, "max_samples": 300_000}
    path, kill = tmp_path / "run", after(2, lambda: os.kill(os.getpid(), signal.SIGKILL))
    child = multiprocessing.get_context("fork").Process(
        target=lambda: hg.solve(
            newsvendor(), method, rng=3, checkpoint=path, callback=kill, **options
        )
    )
    child.start()
    child.join()
    assert child.exitcode == -signal.SIGKILL
    alone = bits(hg.solve(newsvendor(), method, rng=3, **options))
    for _ in range(2):
        assert bits(hg.solve(newsvendor(), method, checkpoint=path, **options)) == alone


def test_finished_work_is_skipped(tmp_path):
    rows, path, seen = [], tmp_path / "run", []
    alone = hg.solve(simulated(rows), rng=0)
    whole = sum(rows)
    hg.solve(simulated([]), rng=0, checkpoint=path, callback=after(2))
    rows.clear()
    resumed = hg.solve(simulated(rows), rng=0, checkpoint=path, callback=seen.append)
    assert sum(rows) <= whole - alone.history["samples"][1] + 100
    assert len(seen) == len(alone.history["samples"]) - 2
    assert bits(resumed) == bits(alone)


def test_a_chain_resumes_in_its_middle_and_keeps_one_entry(tmp_path, monkeypatch):
    original, calls, path = chain.Chain._segment, [], tmp_path / "run"

    def segment(*arguments):
        calls.append(None)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return original(*arguments)

    method = hg.VRSPP(prox=10.0, step=5.0, inner_steps=6 * chain.SEGMENT)
    options = {"rtol": None, "max_samples": 7 * chain.SEGMENT, "rng": 0}
    alone = hg.solve(newsvendor(), method, **options)
    monkeypatch.setattr(chain.Chain, "_segment", segment)
    with pytest.raises(KeyboardInterrupt):
        hg.solve(newsvendor(), method, checkpoint=path, **options)
    assert bits(hg.solve(newsvendor(), method, checkpoint=path, **options)) == bits(alone)
    assert len(calls) == 8
    assert np.count_nonzero(container.read(str(path), container.SOLVE, 1)[1]["stages"]) == 1


def test_a_full_journal_stays_small_and_exact(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "MOST_BYTES", 1000)
    hg.solve(newsvendor(), rng=0, checkpoint=tmp_path / "run", callback=after(3))
    assert (tmp_path / "run").stat().st_size < 2500
    resumed = hg.solve(newsvendor(), checkpoint=tmp_path / "run")
    assert bits(resumed) == bits(hg.solve(newsvendor(), rng=0))


def test_a_tighter_tolerance_and_an_unused_expression_are_the_same_game(tmp_path):
    hg.solve(newsvendor(), rng=0, rtol=1e-2, checkpoint=tmp_path / "run")
    resumed = hg.solve(newsvendor(aside=True), checkpoint=tmp_path / "run")
    assert bits(resumed) == bits(hg.solve(newsvendor(aside=True), rng=0))


def test_a_changed_computation_resumes_from_the_iterate(tmp_path, monkeypatch):
    options = {"rtol": None, "max_samples": 10**6, "checkpoint": tmp_path / "run"}
    first = hg.solve(newsvendor(), "sg", rng=0, callback=after(15), **options)
    monkeypatch.setattr("hiergames._solvers.proximal.sg.GROWTH", 2.0)
    resumed = hg.solve(newsvendor(), "sg", **options)
    assert resumed.history["samples"][0] > first.history["samples"][-1]
    assert resumed["x"] == pytest.approx(ANSWER, rel=0.05)
    assert bits(hg.solve(newsvendor(), "sg", rng=0, **options)) == bits(resumed)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"game": newsvendor(price=7.0001)}, "different game"),
        ({"game": newsvendor(spread=11)}, "different game"),
        ({"parameters": {"cost": 4}}, "parameters"),
        ({"method": "sg"}, "method"),
        ({"rng": 1}, "rng"),
        ({"start": {"x": 3}}, "start"),
    ],
)
def test_another_run_is_refused_and_left_untouched(change, message, tmp_path):
    options = {"game": newsvendor(), "rng": 0, "rtol": 1e-2, "checkpoint": tmp_path / "mine.ck"}
    hg.solve(**options)
    before = options["checkpoint"].read_bytes()
    with pytest.raises(hg.ModelError, match=rf"mine\.ck.*{message}"):
        hg.solve(**options | change)
    assert options["checkpoint"].read_bytes() == before


@pytest.mark.parametrize("run", [hg.solve, hg.sweep])
def test_changed_simulator_and_damage_are_refused(run, tmp_path):
    path = tmp_path / "mine.ck"
    run(simulated([]), rng=0, rtol=1e-2, checkpoint=path)
    with pytest.raises(hg.ModelError, match="simulator no longer"):
        run(simulated([], shift=2.0), rng=0, rtol=1e-2, checkpoint=path)
    path.write_bytes(damaged := path.read_bytes()[:-1])
    with pytest.raises(hg.ModelError, match=r"mine\.ck' is damaged"):
        run(simulated([]), rng=0, rtol=1e-2, checkpoint=path)
    assert path.read_bytes() == damaged
    with pytest.raises(FileNotFoundError, match=r"lost\.ck"):
        run(simulated([]), checkpoint=tmp_path / "nowhere" / "lost.ck")


def test_a_failed_write_keeps_the_file_and_the_run(tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left")

    hg.solve(newsvendor(), rng=0, checkpoint=tmp_path / "run", callback=after(1))
    before = (tmp_path / "run").read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(RuntimeWarning, match="No space"):
        assert hg.solve(newsvendor(), checkpoint=tmp_path / "run").success
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_version_1_of_a_solve(tmp_path):
    path = shutil.copy(DATA / "solve-1.hg", tmp_path)
    assert container.read(path, container.SOLVE, checkpoint.VERSION)[0]["marks"]
    result = hg.solve(newsvendor(), rng=0, checkpoint=path)
    assert result.success
    assert result["x"] == pytest.approx(ANSWER, rel=3e-4)
