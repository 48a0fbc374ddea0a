"""The sampled gradient on the entry game, beside hand-written code.

Times are per sample and include the draws. JAX may use every core; the rest use one unless stated.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from games import entry_game
from measuring import installed, least_seconds
from reporting import usable_cores
from yardsticks import Baseline, EntryGame, Vector, jax_batch, numba_pair, numpy_batch

import hiergames as hg

MARKET = EntryGame.draw()
# Near the equilibrium, so that followers enter and leave, but where the gradient is not zero.
POINT = 0.9 * MARKET.equilibrium()
RNG = np.random.default_rng(0)


def on_fresh_draws(baseline: Baseline, samples: int) -> Vector:
    return baseline(RNG.uniform(MARKET.low, MARKET.high, samples), POINT)


def gradient(game: hg.Game, samples: int, threads: int = 1) -> Vector:
    return hg.pseudo_gradient(game, {"x": POINT}, samples=samples, rng=0, threads=threads)["x"]


def check_gradient(estimate: Vector, samples: int) -> None:
    """Five standard errors, bounding the price's deviation by that of demand."""
    allowed = 5 * (MARKET.high - MARKET.low) / np.sqrt(12 * samples)
    np.testing.assert_allclose(estimate, MARKET.pseudo_gradient(POINT), rtol=0, atol=allowed)


def batches(report: Any, game: hg.Game, samples: int, repeats: int) -> None:
    name = "pseudo_gradient, per sample"
    ours = partial(gradient, game, samples)
    check_gradient(ours(), samples)
    for peer_name, prepare, target in (
        ("Numba", lambda market: numba_pair(market)[0], 2),
        ("NumPy", numpy_batch, 5),
        ("JAX", jax_batch, 8),
    ):
        if installed(report, name, peer_name):
            peer = partial(on_fresh_draws, prepare(MARKET), samples)
            check_gradient(peer(), samples)
            mine, theirs = least_seconds(ours, peer, repeats=repeats)
            report.ratio(name, mine / samples, peer_name, theirs / samples, target)


def two_threads(report: Any, game: hg.Game, large: int, repeats: int) -> None:
    if usable_cores() < 2:
        report.skip("pseudo_gradient on two threads", "there is one core")
        return
    # A small batch should take no longer with threads on offer; 0.9 leaves room for noise.
    for samples, target in ((large, 1.6), (2**16, 0.9), (2**12, 0.9), (2**8, 0.9)):
        two, one = (partial(gradient, game, samples, threads) for threads in (2, 1))
        np.testing.assert_array_equal(two(), one())
        mine, theirs = least_seconds(two, one, repeats=repeats * (1 if samples == large else 20))
        name = f"pseudo_gradient, {samples:,} samples on two threads"
        report.ratio(name, mine, "one thread", theirs, target)


def run(report: Any, quick: bool) -> None:
    game, repeats = entry_game(MARKET), 2 if quick else 15
    batches(report, game, 2**16 if quick else 2**18, repeats)
    two_threads(report, game, 2**20 if quick else 2**24, repeats)
