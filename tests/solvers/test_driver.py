"""What every run promises: the same bits, budgets, interrupts, and failures with a name."""

import copy
import gc
import itertools
import multiprocessing
import pickle
import signal
import sys
import time
import tracemalloc
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import planted
import pytest
import threadpoolctl
from games import entry_game
from scipy import stats
from yardsticks import EntryGame

import hiergames as hg
from hiergames._runtime.session import open_session
from hiergames._util import deadline

MARKET = EntryGame.draw()
AT = {"x": MARKET.equilibrium()}
METHODS = ["auto", "vr-spp", "sg", "arspbr"]


def gradient(game, **options):
    point = {"x": np.zeros(game._snapshot().variables[0].nodes.shape)}
    return hg.pseudo_gradient(game, point, samples=30_011, rng=1, **options)["x"]


def test_the_gradient_is_the_exact_one():
    at = np.linspace(0, 0.4, 13)
    slopes = hg.pseudo_gradient(entry_game(MARKET), {"x": at}, samples=2e6, rng=0)["x"]
    assert slopes == pytest.approx(MARKET.pseudo_gradient(at), abs=0.02)


@pytest.mark.parametrize("seed", range(12))
def test_threads_and_vector_widths_change_no_bit(seed, monkeypatch):
    game = planted.plant(seed).game
    expected = gradient(game, threads=1)
    for threads, level in [(2, "portable"), (3, "avx2")]:
        monkeypatch.setenv("HIERGAMES_SIMD", level)
        assert np.array_equal(gradient(game, threads=threads), expected)


@pytest.mark.parametrize("method", METHODS)
def test_a_solve_has_the_same_bits_on_any_threads(method):
    results = [
        hg.solve(entry_game(MARKET), method, rtol=None, max_samples=4e5, rng=3, threads=threads)
        for threads in (1, 2, 3)
    ]
    for result in results[1:]:
        assert np.array_equal(result["x"], results[0]["x"])
        assert np.array_equal(result.error("y"), results[0].error("y"))


def test_python_threads_do_not_disturb_each_other():
    alone = [hg.solve(entry_game(MARKET), rng=seed)["y"] for seed in range(4)]
    game = entry_game(MARKET)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda seed: hg.solve(game, rng=seed)["y"], range(4)))
    assert np.array_equal(together, alone)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_child_does_not_hang():
    game = planted.plant(0).game
    expected = gradient(game, threads=2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*fork", (DeprecationWarning))
        with multiprocessing.get_context("fork").Pool(1) as pool:
            answer = pool.apply_async(gradient, (game,), {"threads": 2}).get(60)
    assert np.array_equal(answer, expected)


@pytest.mark.parametrize("limit", [1, 3])
def test_threadpoolctl_sets_the_default(limit):
    session = open_session(entry_game(MARKET))
    asked = open_session(entry_game(MARKET), threads=2)
    if asked.runner(asked.problem.field("drawn")).threads == 1:
        pytest.skip("built without OpenMP")
    with threadpoolctl.threadpool_limits(limit, "openmp"):
        assert session.runner(session.problem.field("drawn")).threads == limit


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_does_not_grow_with_samples():
    game = entry_game(MARKET)
    peaks = [peak_bytes(lambda n=n: hg.pseudo_gradient(game, AT, samples=n)) for n in (9, 1e3, 1e7)]
    assert peaks[2] < peaks[1] + 10_000


def test_solves_leave_nothing_behind():
    game = entry_game(MARKET)

    def objects_after(solves):
        for seed in range(solves):
            hg.solve(game, rtol=1e-2, rng=seed, parameters={"tax": seed / 10})["y"]
        gc.collect()
        return len(gc.get_objects()), len(open_session(game).problem.g)

    before, after = objects_after(5), objects_after(30)
    assert after[0] < before[0] + 25
    assert after[1] == before[1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("budget", [{"max_samples": 50_000}, {"max_time": 0.05}])
def test_a_spent_budget_warns(method, budget):
    with pytest.warns(hg.ConvergenceWarning, match=next(iter(budget))):
        result = hg.solve(entry_game(MARKET), method, rtol=1e-13, rng=0, **budget)
    assert (result.status, result.success) == ("budget", False)
    assert np.isfinite(result["x"]).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_callback_stops_the_run(method):
    seen = []
    result = hg.solve(
        entry_game(MARKET),
        method,
        rtol=1e-9,
        rng=0,
        callback=lambda r: seen.append(r) or len(seen) == 2,
    )
    assert (result.status, result.success) == ("stopped", False)
    assert np.array_equal(result["x"], seen[-1]["x"])
    assert len(result.history["samples"]) == 2


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
@pytest.mark.parametrize("method", METHODS)
def test_ctrl_c_keeps_the_last_iterate(method):
    def arm(result):
        if not signal.getitimer(signal.ITIMER_REAL)[0]:
            signal.setitimer(signal.ITIMER_REAL, 0.1)

    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            hg.solve(entry_game(MARKET), method, rtol=None, max_time=60, rng=0, callback=arm)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert caught.value.result.status == "stopped"
    assert caught.value.result["x"].max() > 0


def test_history_stays_small():
    settings = hg.VRSPP(prox=0.1, step=0.01, inner_steps=2)
    history = hg.solve(entry_game(MARKET), settings, rtol=None, max_samples=6000, rng=0).history
    assert history["decisions"].shape == (len(history["seconds"]), 13)
    assert len(history["residual"]) <= 513
    assert history["samples"][-1] == 6000


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("is_in_gradient", [True, False])
def test_a_nan_names_its_expression_and_scenario(method, is_in_gradient):
    game = hg.Game()
    x, shock = game.leader("x"), game.random("shock", stats.norm(2, 1))
    game.minimize(x, (x - 1) ** 2 + np.sqrt(shock) * (x if is_in_gradient else 1))
    with pytest.raises(hg.SolveError, match=r"sqrt\(shock\) is NaN.*leader x.*shock = -") as caught:
        hg.solve(game, method, rtol=1e-2, rng=0)
    assert caught.value.result.status == "failed"


def test_followers_with_crossed_bounds_in_some_scenarios():
    game = hg.Game()
    x = game.leader("x", lower=1, upper=2)
    y = game.follower("y", lower=game.random("floor", stats.uniform(0, 9)), upper=x)
    game.minimize(y, y**2)
    game.minimize(x, x + y)
    with pytest.raises(hg.SolveError, match=r"followers y has no solution.*x = 1.*floor = "):
        hg.solve(game, rng=0)


def test_editing_a_game_leaves_earlier_results_alone():
    game = hg.Game()
    x = game.leader("x")
    game.minimize(x, (x - game.parameter("aim", 3)) ** 2)
    first = hg.solve(game)
    game.constrain(x, x <= 1)
    assert (hg.solve(game)[x], first[x], first[2 * x]) == pytest.approx((1, 3, 6))
    assert hg.solve(game, parameters={"aim": -1})[x] == pytest.approx(-1)


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))]
)
def test_solved_games_and_results_can_be_copied(duplicate):
    game = entry_game(MARKET)
    result = hg.solve(game, rng=0)
    assert np.array_equal(duplicate(result)["y"], result["y"])
    assert np.array_equal(hg.solve(duplicate(game), rng=0)["x"], result["x"])


def test_expressions_have_means_errors_and_draws():
    game = hg.Game()
    x, shock = game.leader("x"), game.random("shock", stats.norm(1, 2))
    game.minimize(x, abs(x - shock))
    result = hg.solve(game, rng=0)
    miss = np.stack([(x - shock) ** 2, x * shock])
    assert (np.abs(result[miss] - [4, 1]) <= result.error(miss)).all()
    assert (result.error(miss) < 2e-3).all()
    draws = result.sample(miss, 4000, rng=5)
    assert np.array_equal(draws[:, 1], result[x] * result.sample("shock", 4000, rng=5))
    assert stats.kstest(draws[:, 0] / 4, stats.chi2(1).cdf).pvalue > 1e-3
    assert repr(result).startswith("Converged")


def test_small_and_degenerate_games():
    game = hg.Game()
    fixed, free = game.leader("fixed", lower=2, upper=2), game.leader("free")
    game.random("unused", stats.norm())
    twins = game.random(
        "twins", stats.multivariate_normal([1, 1], np.ones((2, 2)), allow_singular=True)
    )
    game.minimize(fixed, fixed * free)
    game.minimize(free, (free - fixed * game.scenarios("only", [3.0]) - twins[0] * twins[1]) ** 2)
    result = hg.solve(game, rng=0)
    assert (result[fixed], result[free]) == pytest.approx((2, 8), rel=1e-4)


@pytest.mark.parametrize(
    "option",
    [
        {"rtol": -1},
        {"atol": np.nan},
        {"threads": 0},
        {"max_samples": 0.5},
        {"rng": "a"},
        {"callback": 1},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises(hg.ModelError, match=next(iter(option))):
        hg.solve(entry_game(MARKET), **option)


def test_a_misspelt_method_lists_the_near_match():
    with pytest.raises(hg.ModelError, match="vr-spp"):
        hg.solve(entry_game(MARKET), "vrspp")


def test_time_that_runs_out_in_the_compiler_leaves_the_game_usable(monkeypatch):
    market = EntryGame.draw(300, 30)
    game, clock = entry_game(market), itertools.count()
    # Each look at the clock takes a second, so the deadline falls at another place each time.
    monkeypatch.setattr(deadline, "time", types.SimpleNamespace(monotonic=lambda: next(clock)))
    for looks in (5, 30, 200):
        clock = itertools.count(time.monotonic() + 1000 - looks)
        with pytest.warns(hg.ConvergenceWarning):
            assert hg.solve(game, rng=0, max_time=1000).status == "budget"
    monkeypatch.undo()
    exact = market.equilibrium()
    np.testing.assert_allclose(hg.solve(game, rng=0)["x"], exact, atol=2e-4 * exact.max())


def test_a_small_budget_still_buys_steps():
    calls = []

    def cost(x, aim):
        calls.append(len(x))
        return (x - aim) ** 2

    game = hg.Game()
    x = game.leader("x", lower=0, upper=5)
    game.minimize(x, hg.external(cost, x, game.random("aim", stats.uniform(1, 1))))
    result = hg.solve(game, rtol=None, max_samples=5000, check=False, rng=0)
    assert result["x"] == pytest.approx(1.5, abs=0.02)
    assert sum(calls) < 10_000
