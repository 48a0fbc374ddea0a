"""The sampled gradient of seven markets, beside a Numba loop written for each.

Times are per sample and include the draws. The share of the peak counts arithmetic instructions on
one lane, as roofline.py does; loads, stores and loop counters are left out.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np
from games import entry_game
from gradients import MARKET, POINT, on_fresh_draws
from measuring import installed, least_seconds
from reporting import usable_cores
from yardsticks import Vector, numba_pair

import hiergames as hg
from hiergames._compiler.backend.program import OPCODES, Program, is_call
from hiergames._kernels.machine import lane_counts
from hiergames._runtime.session import open_session

SIZES = ((13, 10), (7, 23), (50, 100))  # Leaders and followers.
# Read from core/: the instructions in an operation, where that is not one. A term is of the kind
# that takes fewest, and a linearisation is for each unknown.
COSTS = {"UNIFORM": 13, "POWER": 85, "CHAIN": 5, "REQUIRE": 2}
TERM, PIVOT, LINEARISATION = 7, 20, 16


def gradient(market: Any, samples: int, threads: int = 1) -> Vector:
    point = {"x": market.point}
    return hg.pseudo_gradient(market.game, point, samples=samples, rng=0, threads=threads)["x"]


def samples_for(work: Callable[[int], object], seconds: float) -> int:
    """A power of two that takes about this long."""
    work(64)
    samples = 2048
    while True:
        start = time.perf_counter()
        work(samples)
        if time.perf_counter() - start > seconds / 2:
            return samples
        samples *= 2


def arithmetic(program: Program, begin: int, end: int, knots: int) -> int:
    total = 0
    for code, count, arity, _, first, *_ in program.instructions[begin:end].tolist():
        if OPCODES[code] == "LINEAR":
            in_lanes = int((program.operands[first : first + arity] < 0).sum())
            total += 2 * (in_lanes or count * arity)
        elif OPCODES[code] == "PIECEWISE":
            total += 3 * knots + 2
        elif not is_call(code):
            total += count * COSTS.get(OPCODES[code], 1)
    return total


def operations_per_sample(market: Any, followers: int, samples: int = 8192) -> float:
    """The sample section, and the Newton steps that the solver counted."""
    session = open_session(market.game, threads=1)
    compiled = session.problem.field("drawn")
    program, runner = compiled.program, session.runner(compiled)
    before, out = lane_counts(runner), np.empty((1, 1, program.header.outputs))
    runner.means(market.point.reshape(1, -1), np.zeros(1, np.uint64), False, samples, out)
    done = {name: (count - before[name]) / samples for name, count in lane_counts(runner).items()}
    body = arithmetic(program, program.header.finish_end, len(program.instructions), followers)
    return (
        arithmetic(program, program.header.point_end, program.header.sample_end, followers)
        + TERM * done["terms"]
        + PIVOT * done["pivots"]
        + (body + LINEARISATION * followers) * done["evaluations"]
    )


def vector_peak(side: int) -> float:
    """Multiply-adds a second, in BLAS's matrix product on one thread."""
    a, b, product = np.random.default_rng(0).random((3, side, side))
    return side**3 / least_seconds(partial(np.matmul, a, b, out=product), repeats=10)[0]


def compare(report: Any, name: str, market: Any, quick: bool) -> tuple[float, float]:
    """Our seconds for a sample, and Numba's."""
    works = partial(gradient, market), partial(market.by_hand, market.point)
    counts = [samples_for(work, 0.002 if quick else 0.04) for work in works]
    jobs = [partial(work, count) for work, count in zip(works, counts, strict=True)]
    # A price's deviation is at most about five.
    np.testing.assert_allclose(jobs[0](), jobs[1](), rtol=0, atol=35 / np.sqrt(min(counts)))
    ours, theirs = np.divide(least_seconds(*jobs, repeats=1 if quick else 5), counts)
    report.ratio(f"{name}, per sample", ours, "Numba", theirs, 1)
    return ours, theirs


def two_threads(report: Any, name: str, market: Any, samples: int, repeats: int) -> None:
    if usable_cores() < 2:
        report.skip(f"{name} on two threads", "there is one core")
        return
    two, one = (partial(gradient, market, samples, threads) for threads in (2, 1))
    np.testing.assert_array_equal(two(), one())
    mine, theirs = least_seconds(two, one, repeats=repeats)
    report.ratio(f"{name} on two threads", mine, "one thread", theirs, 1.6)


def seven_markets(leaders: int, followers: int) -> dict[str, Any]:
    """The entry game has one size only, that of its yardsticks."""
    from market_games import Market, all_markets

    markets = all_markets(leaders, followers)
    if (leaders, followers) == (MARKET.leader_cost.size, MARKET.entry_cost.size):
        by_hand = partial(on_fresh_draws, numba_pair(MARKET)[0])
        markets["entry game"] = Market(entry_game(MARKET), POINT, lambda _, n: by_hand(n))
    return markets


def summarise(report: Any, label: str, times: dict[str, tuple[float, float]]) -> None:
    ours, theirs = (geometric_mean(column) for column in zip(*times.values(), strict=True))
    report.ratio(f"geometric mean of {label}", ours, "Numba", theirs, 2.5)
    worst = min(times, key=lambda name: times[name][1] / times[name][0])
    report.ratio(f"worst of {label} ({worst})", times[worst][0], "Numba", times[worst][1], 1)


def run(report: Any, quick: bool) -> None:
    if not installed(report, "seven markets", "Numba"):
        return
    peak, times = vector_peak(256 if quick else 768), {}
    for leaders, followers in SIZES[: 1 if quick else None]:
        for kind, market in seven_markets(leaders, followers).items():
            name = f"{kind}, {leaders} leaders and {followers} followers"
            ours, _ = times[name] = compare(report, name, market, quick)
            share = operations_per_sample(market, followers) / ours / peak
            report.figure(f"{name}, over the vector peak", 100 * share, "%")
            if (leaders, followers) == SIZES[0]:
                samples = int((0.005 if quick else 0.1) / ours)
                two_threads(report, kind, market, samples, 1 if quick else 5)
        if (leaders, followers) == SIZES[0]:
            summarise(report, "the seven markets", times)
    if not quick:
        six = {name: pair for name, pair in times.items() if "entry game" not in name}
        summarise(report, "the six markets at three sizes", six)
