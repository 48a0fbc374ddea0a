"""The zeroth-order estimator and whole ARSPBR runs on the kink game, against NumPy and Numba."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import paper_games as pg
from games import entry_game, kink_game
from measuring import installed, least_seconds
from reporting import usable_cores
from yardsticks import EntryGame, KinkGame, Vector

import hiergames as hg
from hiergames._runtime.session import open_session
from hiergames._sampling.plan import Batch
from hiergames._solvers.best_response.smoothed_game import SmoothedGame

DATA, RADIUS, STEP = KinkGame.draw(), pg.RADIUS, pg.STABLE_STEP
POINT = DATA.equilibrium()
LEADERS = POINT.size
# The largest batch of the paper's schedule, in its 10,000th update and in its 1,000,000th.
PAPER_BATCHES = [int(pg.batch(pg.inner_steps(k))) for k in (1e4, 1e6)]


def estimate(v, rest, d, b, floor, a):
    """One leader's estimate, for NumPy or Numba. On a line, the direction drops out."""
    ahead, behind = v + RADIUS, v - RADIUS
    known = (d / 2 + 3) * (ahead**2 - behind**2) + 3 * rest * (ahead - behind)
    reaction = max(b * ahead / 3, floor * ahead) - max(b * behind / 3, floor * behind)
    return (known + reaction * a.mean()) / (2 * RADIUS)


def baselines(compiled: Callable[[Any], Any]) -> tuple[Any, Any]:
    """All leaders' estimates and a run of ARSPBR, with all that no draw touches hoisted by hand."""
    one, weight = compiled(estimate), pg.PROX_WEIGHT

    def gradient(rng, samples, x, d, b, floor):
        out, total = np.empty(x.size), x.sum()
        for i in range(x.size):
            out[i] = one(x[i], total - x[i], d[i], b[i], floor[i], rng.uniform(33, 37, samples))
        return out

    def arspbr(rng, steps, batches, d, b, floor):
        x = np.zeros(d.size)
        for k in range(steps.size):
            i = rng.integers(0, x.size)
            v, rest = x[i], x.sum() - x[i]
            for t in range(steps[k]):
                slope = one(v, rest, d[i], b[i], floor[i], rng.uniform(33, 37, batches[t]))
                v -= STEP * (slope + weight * (v - x[i]))
            x[i] += (k + 1) ** -0.51 * (v - x[i])
        return x

    return compiled(gradient), compiled(arspbr)


def numpy_estimate(rng: np.random.Generator, samples: int, i: int, x: float, rest: float) -> float:
    """The estimator as stated, vectorised: a direction, two reactions and two costs a sample."""
    a, u = rng.uniform(33, 37, samples), np.copysign(1.0, rng.random(samples) - 0.5)
    v = x + RADIUS * np.array([u, -u])
    y = np.maximum(DATA.b[i] / 3 * v, DATA.floor[i] * v)
    cost = v * ((DATA.d[i] / 2 + 3) * v + 3 * rest) + a * y
    return (cost[0] - cost[1]) @ u / (2 * RADIUS * samples)


def numpy_gradient(rng: np.random.Generator, samples: int) -> Vector:
    total = POINT.sum()
    return np.array([numpy_estimate(rng, samples, i, x, total - x) for i, x in enumerate(POINT)])


def check_gradient(found: Vector, samples: int) -> None:
    mean = np.array([pg.MEAN_A])
    cases = zip(POINT, POINT.sum() - POINT, DATA.d, DATA.b, DATA.floor, strict=True)
    exact = [estimate(*case, mean) for case in cases]
    np.testing.assert_allclose(found, exact, atol=6 / np.sqrt(samples))


def our_gradient(
    game: hg.Game, point: Vector, samples: int, threads: int = 1, rng: Any = 0
) -> Vector:
    options = {"radius": RADIUS, "samples": samples, "rng": rng, "threads": threads}
    return hg.smoothed_gradient(game, {"x": point}, **options)["x"]


def estimators(report: Any, game: hg.Game, peers: dict, large: int, repeats: int) -> None:
    rng, data = np.random.default_rng(0), (POINT, DATA.d, DATA.b, DATA.floor)
    for samples in (*PAPER_BATCHES, large):
        name, ours = (
            f"smoothed_gradient, {samples:,} samples",
            partial(our_gradient, game, POINT, samples, rng=rng),
        )
        jobs = {"NumPy": partial(numpy_gradient, rng, samples)}
        jobs |= {peer: partial(pair[0], rng, samples, *data) for peer, pair in peers.items()}
        for job in (ours, *jobs.values()):
            check_gradient(job(), samples)
        mine, *theirs = least_seconds(ours, *jobs.values(), repeats=repeats)
        targets = {"Numba": 1.0} if samples == large else {"NumPy": 5.0}
        for peer, seconds in zip(jobs, theirs, strict=True):
            report.ratio(name, mine, peer, seconds, targets.get(peer))


def kernel_alone(report: Any, game: hg.Game, repeats: int) -> None:
    """The estimator as ARSPBR meets it, without a public call's checks on its arguments."""
    smoothed, rng = SmoothedGame(open_session(game, threads=1)), np.random.default_rng(0)
    smoothed.set_radii(np.full(LEADERS, RADIUS), stay_inside=False)
    for samples in PAPER_BATCHES:
        ours = partial(smoothed.gradients, POINT, Batch(np.ones(1, np.uint64), samples, False))
        check_gradient(ours()[0], samples)
        mine, theirs = least_seconds(ours, partial(numpy_gradient, rng, samples), repeats=repeats)
        report.ratio(f"the estimator's kernel, {samples:,} samples", mine, "NumPy", theirs, 5.0)


def whole_runs(report: Any, game: hg.Game, peers: dict, updates: int, repeats: int) -> None:
    steps = pg.inner_steps(np.arange(1, updates + 1)).astype(int)
    batches = pg.batch(np.arange(1, steps.max() + 1)).astype(int)
    method, budget = pg.paper_arspbr(STEP, RADIUS, relaxed=True), pg.evaluations(updates)
    rng, data = np.random.default_rng(0), (steps, batches, DATA.d, DATA.b, DATA.floor)

    last_updates = []

    def ours() -> Vector:
        result = hg.solve(game, method, rng=0, max_samples=budget, **pg.PLAIN)
        last_updates.append(result.history["seconds"][-1])
        return result["x"]

    jobs = {peer: partial(pair[1], rng, *data) for peer, pair in peers.items()}
    jobs["NumPy"] = partial(numpy_run, rng, steps, batches)
    for job in (ours, *jobs.values()):
        # What is left of the first residual depends on which leaders were picked early.
        np.testing.assert_array_less(pg.bilevel_residual(DATA, job(), RADIUS), 100 / updates)
    mine, *theirs = least_seconds(ours, *jobs.values(), repeats=repeats)
    for peer, seconds in zip(jobs, theirs, strict=True):
        target = {"NumPy": 30.0, "Numba": 1.0}.get(peer)
        report.ratio(f"ARSPBR, {updates:,} updates", mine, peer, seconds, target)
        if peer == "Numba":
            report.ratio("the same, before the error bars", min(last_updates), peer, seconds)


def numpy_run(rng: np.random.Generator, steps: Vector, batches: Vector) -> Vector:
    x = np.zeros(LEADERS)
    for k, count in enumerate(steps, 1):
        i = rng.integers(LEADERS)
        v, rest = x[i], x.sum() - x[i]
        for samples in batches[:count]:
            v -= STEP * (numpy_estimate(rng, samples, i, v, rest) + pg.PROX_WEIGHT * (v - x[i]))
        x[i] += k**-0.51 * (v - x[i])
    return x


def two_threads(report: Any, game: hg.Game, samples: int, repeats: int) -> None:
    if usable_cores() < 2:
        report.skip("smoothed_gradient on two threads", "there is one core")
        return
    market = EntryGame.draw()
    cases = {"kink": (game, POINT), "entry": (entry_game(market), market.equilibrium())}
    for name, case in cases.items():
        two, one = (partial(our_gradient, *case, samples, threads) for threads in (2, 1))
        np.testing.assert_array_equal(two(), one())
        mine, theirs = least_seconds(two, one, repeats=repeats)
        report.ratio(
            f"smoothed_gradient, {name} game, two threads", mine, "one thread", theirs, 1.6
        )


def run(report: Any, quick: bool) -> None:
    game, repeats = kink_game(DATA), 2 if quick else 7
    peers = {"NumPy, hoisted by hand": baselines(lambda function: function)}
    if installed(report, "zeroth-order methods against Numba", "Numba"):
        import numba

        peers["Numba"] = baselines(numba.njit(fastmath=True, error_model="numpy"))
    estimators(report, game, peers, 2**16 if quick else 2**18, repeats)
    kernel_alone(report, game, repeats)
    whole_runs(report, game, peers, 5_000 if quick else 20_000, 1 if quick else 3)
    two_threads(report, game, 2**18 if quick else 2**21, repeats)
