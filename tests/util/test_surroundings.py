"""Processes that were forked or have no console, and input that would exhaust time or memory."""

import gc
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy import sparse, stats

import hiergames as hg
from hiergames._compiler.backend import jacobian_layout
from hiergames._compiler.problem import Problem

LATE_IMPORT = """
import ctypes, os, signal, sys
try:
    openmp = ctypes.CDLL("libgomp.so.1")
    openmp.GOMP_parallel(ctypes.CDLL(None).getpid, None, 2, 0)
except OSError:
    pass
if os.fork():
    sys.exit(os.wait()[1] != 0)
signal.alarm(300)
import numpy as np
import hiergames as hg
y = hg.solve_lcp(np.eye(3) + 1, -np.ones((100_000, 3)), threads=2)
os._exit(not np.allclose(y, 0.25))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_importing_after_a_fork_does_not_wait_for_the_parents_threads():
    assert subprocess.run([sys.executable, "-c", LATE_IMPORT], check=False).returncode == 0


@pytest.mark.parametrize("progress", [None, True])
def test_progress_without_a_console(progress, monkeypatch):
    game = hg.Game()
    x = game.leader("x")
    game.minimize(x, (x - game.parameter("aim", 1.0)) ** 2)
    monkeypatch.setattr(sys, "stderr", None)
    assert hg.solve(game, rng=0, progress=progress)[x] == pytest.approx(1)
    hg.sweep(game, {"aim": [1, 2]}, rng=0, progress=progress)


def lone_entry(*shape):
    return sparse.coo_array(([1.0], ([0], [0])), shape=shape)


COLUMN, ROW = np.ones((10**4, 1)), np.ones(10**4)
OVERSIZED = {
    "vectors": lambda g: g.random("w", stats.multivariate_normal(np.zeros(30)), 4_000_000),
    "location by scale": lambda g: g.random("w", stats.norm(COLUMN, ROW)),
    "shape by shape": lambda g: g.random("w", stats.beta(COLUMN, ROW)),
    "tall": lambda g: lone_entry(2 * 10**9, 3) @ g.leader("x", 3),
    "wide": lambda g: g.leader("x", 3) @ lone_entry(3, 2 * 10**9),
    "lcp": lambda g: hg.solve_lcp(lone_entry(10**8, 10**8), [1.0]),
}


@pytest.mark.parametrize("name", OVERSIZED)
def test_oversized_input_is_refused_before_memory_is_spent(name):
    tracemalloc.start()
    try:
        with pytest.raises(hg.ModelError, match=r"limit|to match M"):
            OVERSIZED[name](hg.Game())
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_too_many_dense_leaders_are_refused_before_they_are_compiled(monkeypatch):
    def market(matrix):
        game = hg.Game()
        x = game.leaders("x", 50, lower=0)
        game.vi(x, matrix @ x - 1)
        return game

    monkeypatch.setattr(jacobian_layout, "MAX_DENSE", 49)
    assert hg.solve(market(2 * np.eye(50)), rng=0)["x"] == pytest.approx(0.5)
    monkeypatch.setattr(Problem, "field", None)
    with pytest.raises(hg.ModelError, match="All 50 of the leaders'"):
        hg.solve(market(np.random.default_rng(0).random((50, 50)) + 50 * np.eye(50)), rng=0)


@pytest.mark.parametrize("kind", [stats.rv_continuous, stats.rv_discrete])
@pytest.mark.parametrize("method", ["_rvs", "_sf"])
def test_a_distribution_without_quantiles_is_refused(kind, method):
    family = type("Sampler", (kind,), {method: lambda self, *args, **options: 0.5})()
    for distribution in (family, family(loc=2)):
        with pytest.raises(hg.ModelError, match=r"'w'.*no quantiles.*game\.scenarios"):
            hg.Game().random("w", distribution)


def test_the_logarithm_of_a_density_is_enough():
    class Exponential(stats.rv_continuous):
        def _logpdf(self, x):
            return np.log(2) - 2 * x

    game = hg.Game()
    x = game.leader("x")
    game.minimize(x, (x - game.random("w", Exponential(a=0))) ** 2)
    assert hg.solve(game, rng=0)[x] == pytest.approx(0.5, rel=1e-4)


@pytest.mark.parametrize("is_on", [True, False])
def test_the_garbage_collector_is_left_as_it_was_found(is_on):
    game = hg.Game()
    x = game.leader("x")
    (gc.enable if is_on else gc.disable)()
    try:
        with pytest.raises(hg.ModelError, match="No objective"):
            hg.solve(game)
        assert gc.isenabled() == is_on
        game.minimize(x, x**2)
        hg.solve(game, rng=0)
        assert gc.isenabled() == is_on
    finally:
        gc.enable()
