"""Solves and sweeps on executors give the bits of local ones."""

import ctypes
import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from games import entry_game
from problems import merit_order
from scipy import LowLevelCallable, stats
from yardsticks import EntryGame

import hiergames as hg
from hiergames._runtime.executors import Workers
from hiergames._runtime.parallel_means import Spread
from hiergames._runtime.session import open_session

pytest.importorskip("cloudpickle")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


def pool_of(kind, executor=ProcessPoolExecutor):
    if kind == "threads":
        return ThreadPoolExecutor(3)
    if kind not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this platform cannot {kind}")
    return executor(2, mp_context=multiprocessing.get_context(kind))


@pytest.fixture(scope="module", params=["threads", "fork"])
def pool(request):
    hg.pseudo_gradient(entry_game(EntryGame.draw()), {"x": 0.1}, samples=10**5, threads=2)
    with pool_of(request.param) as executor:
        yield executor


def simulated(function=lambda x, w: (x * w - 1) ** 2):
    game = hg.Game()
    x, w = game.leader("x", lower=0, upper=5), game.random("w", stats.uniform(1, 1))
    game.minimize(x, hg.external(function, x, w) + game.parameter("tax", 0.0) * x)
    return game


def bits(result):
    return [*np.ravel(result["x"]), *np.ravel(result.error("x")), result.residual, result.samples]


@pytest.mark.parametrize(
    ("game", "options"),
    [
        (entry_game(EntryGame.draw()), {}),
        (entry_game(EntryGame.draw()), {"method": "vr-spp", "rtol": 1e-2}),
        (merit_order()[0], {"rtol": 2e-2}),
        (simulated(), {}),
    ],
)
def test_solve(pool, game, options):
    spread = hg.solve(game, rng=1, executor=pool, **options)
    assert spread.success
    assert bits(spread) == bits(hg.solve(game, rng=1, **options))


@pytest.mark.parametrize(("points", "keys", "samples"), [(1, 1, 50_001), (2, 3, 9000), (7, 5, 300)])
def test_every_way_to_cut_a_batch(pool, points, keys, samples):
    session = open_session(entry_game(EntryGame.draw()), rng=0)
    at = np.random.default_rng(0).uniform(0, 0.3, (points, 13))
    request = session.problem.field("drawn"), at, session.fresh_batch(keys, samples)
    local, session.spread = session.means(*request), Spread(Workers(pool))
    assert session.means(*request).tobytes() == local.tobytes()


def test_sweep(pool):
    spread, local = (
        hg.sweep(simulated(), {"tax": [0, 1]}, runs=2, rng=0, rtol=1e-2, executor=executor)
        for executor in (pool, None)
    )
    assert list(map(bits, spread)) == list(map(bits, local))
    assert spread[2]["x"] == pytest.approx(3 / 7, rel=2e-2)


def test_failures_keep_their_messages_and_causes(pool):
    def fragile(x, w):
        if (w > 1.999).any():
            raise KeyError("no such well")
        return (x * w - 1) ** 2

    infeasible = hg.Game()
    x, w = infeasible.leader("x", lower=0, upper=1), infeasible.random("w", stats.uniform(0, 1))
    y = infeasible.follower("y", lower=w, upper=0.99)
    infeasible.minimize(y, (y - x) ** 2)
    infeasible.minimize(x, (y - 0.7) ** 2)
    games = simulated(fragile), simulated(lambda x, w: np.where(w > 1.999, np.nan, (x - w) ** 2))
    for game in (*games, infeasible):
        errors = []
        for executor in (pool, None):
            with pytest.raises(hg.SolveError) as caught:
                hg.solve(game, rng=0, executor=executor)
            errors.append((str(caught.value), repr(caught.value.__cause__)))
        assert errors[0] == errors[1]


def test_the_program_is_not_sent_with_every_task():
    sizes, table = [], np.ones(200_000)

    class Weighing(ProcessPoolExecutor):
        def submit(self, function, *arguments):
            sizes.append(sum(map(len, arguments)))
            return super().submit(function, *arguments)

    with pool_of("fork", Weighing) as executor:
        hg.solve(simulated(lambda x, w: (x * w - table[0]) ** 2), rng=0, executor=executor)
    assert 0 < sum(size > table.nbytes for size in sizes) < len(sizes) / 4


def test_compiled_simulator_cannot_be_sent():
    array = ctypes.POINTER(ctypes.c_double)
    function = ctypes.CFUNCTYPE(ctypes.c_int, array, array, ctypes.c_void_p)(lambda *_: 0)
    with pool_of("fork") as executor, pytest.raises(hg.ModelError, match="cannot be sent"):
        hg.solve(simulated(LowLevelCallable(function)), executor=executor)


def test_broken_pool_keeps_the_last_iterate_and_the_finished_cases():
    parent = os.getpid()

    def crashing(x, w):
        if os.getpid() != parent:
            os._exit(1)
        return (x * w - 1) ** 2

    with pool_of("fork") as executor:
        with pytest.raises(hg.SolveError, match="executor could not") as caught:
            hg.solve(simulated(crashing), rng=0, executor=executor)
        assert caught.value.result.status == "failed"
        with pytest.warns(hg.ConvergenceWarning, match="executor could not"):
            assert hg.sweep(simulated(), executor=executor)[0].status == "failed"


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_dask_cluster_that_loses_a_worker():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs=http, **local
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        game, victims = simulated(), list(client.run(os.getpid).values())[:1]
        spread, here = (
            hg.sweep(game, {"tax": [0, 1, 2]}, rng=0, rtol=1e-2, executor=executor)
            for executor in (client, None)
        )
        assert list(map(bits, spread)) == list(map(bits, here))

        def kill(_):
            while victims:
                os.kill(victims.pop(), signal.SIGKILL)

        result = hg.solve(game, rng=0, executor=client, callback=kill)
    assert not victims
    assert len(result.history["samples"]) > 1
    assert bits(result) == bits(hg.solve(game, rng=0))
    with pytest.raises(hg.SolveError, match="client is closed"):
        hg.solve(game, rng=0, executor=client)
    with pytest.warns(hg.ConvergenceWarning, match="client is closed"):
        assert hg.sweep(game, rng=0, executor=client)[0].status == "failed"
