"""VR-SPP, SG and the resolvent chain, beside a one-sample chain written for the entry game."""

from __future__ import annotations

import itertools
from functools import partial
from typing import Any

import numpy as np
import paper_games as pg
from games import entry_game
from gradients import MARKET, POINT, on_fresh_draws
from measuring import installed, least_seconds
from reporting import usable_cores
from yardsticks import EntryGame, Vector, numba_averaging_chain, numba_pair, numpy_chain

import hiergames as hg

ANSWER = MARKET.equilibrium()


def resolvent(game: hg.Game, steps: int, batch: int = 1, threads: int = 1) -> Vector:
    options = {"steps": steps, "batch": batch, "threads": threads, "rng": 0}
    return hg.resolvent(game, {"x": POINT}, prox=0.1, step=0.01, **options)["x"]


def per_sample(report: Any, game: hg.Game, samples: int, repeats: int) -> None:
    # Short steps never forget the first draws, so chains are compared where demand is certain.
    costs = MARKET.leader_cost, MARKET.follower_cost, MARKET.entry_cost
    certain = entry_game(EntryGame(*costs, 7, 35, 35 + 1e-9))
    for peer_name, prepare, peer_samples, targets in (
        ("Numba", lambda market: numba_pair(market)[1], samples, {1: 0.5, 256: 4}),
        ("NumPy", numpy_chain, samples // 128, {1: 100}),
    ):
        if not installed(report, "resolvent chain", peer_name):
            continue
        chain = prepare(MARKET)
        for batch, target in targets.items():
            expected = chain(np.full(500, 35.0), POINT)
            np.testing.assert_allclose(resolvent(certain, 500, batch), expected, rtol=1e-7)
            ours = partial(resolvent, game, samples // batch, batch)
            peer = partial(on_fresh_draws, chain, peer_samples)
            mine, theirs = least_seconds(ours, peer, repeats=repeats)
            name = f"resolvent chain with batch={batch}, per sample"
            report.ratio(name, mine / samples, peer_name, theirs / peer_samples, target)


def two_threads(report: Any, game: hg.Game, steps: int, repeats: int) -> None:
    name = "resolvent chain with batch=131,072 on two threads"
    if usable_cores() < 2:
        report.skip(name, "there is one core")
        return
    two, one = (partial(resolvent, game, steps, 2**17, threads) for threads in (2, 1))
    np.testing.assert_array_equal(two(), one())
    mine, theirs = least_seconds(two, one, repeats=repeats)
    report.ratio(name, mine, "one thread", theirs, 1.6)


def error_of(x: Vector) -> float:
    return float(np.abs(x - ANSWER).max() / ANSWER.max())


def to_an_error(report: Any, game: hg.Game, error: float, repeats: int) -> None:
    """Ours stops by its own error bars. The peer is tuned on the known answer, and told to stop.

    Its error falls as the root of the samples, so short runs of each setting show how many it needs
    for a root mean square of `error`.
    """
    name = f"default VR-SPP to a relative error of {error:g}"
    if not installed(report, name, "Numba"):
        return
    chain, rng, pilot = numba_averaging_chain(MARKET), np.random.default_rng(0), 2**16

    def peer(samples: int, gain: float, is_averaged: bool) -> Vector:
        return chain(rng, samples, gain, is_averaged)

    spreads = {
        setting: np.sqrt(np.mean([error_of(peer(pilot, *setting)) ** 2 for _ in range(24)]))
        for setting in itertools.product((0.25, 0.5, 1.0, 2.0), (False, True))
    }
    best = min(spreads, key=spreads.get)
    needed = int(pilot * (spreads[best] / error) ** 2)
    seeds = itertools.count()

    def ours() -> None:
        result = hg.solve(game, "vr-spp", rtol=error, rng=next(seeds), threads=1)
        assert result.success and error_of(result["x"]) <= error

    mine, theirs = least_seconds(ours, partial(peer, needed, *best), repeats=repeats)
    report.ratio(name, mine, "Numba", theirs, 3)


def binding_cap(report: Any, runs: int) -> None:
    """The last row of the paper's table 2."""
    case = pg.Cournot(step=None, cap=0.2)
    for name, method, target in ("VR-SPP", hg.VRSPP(), 1e-2), ("SG", hg.SG(), 5e-2):
        residuals = [pg.run_cournot(case, method, seed, 250_000)[2] for seed in range(runs)]
        report.figure(
            f"default {name} under a binding cap, residual", np.mean(residuals), "", target
        )


def run(report: Any, quick: bool) -> None:
    game, repeats = entry_game(MARKET), 2 if quick else 15
    per_sample(report, game, 2**15 if quick else 2**19, repeats)
    two_threads(report, game, 4 if quick else 128, repeats)
    to_an_error(report, game, 1e-3 if quick else 1e-4, 1 if quick else 3)
    binding_cap(report, 2 if quick else 20)
