"""A solve with an expensive Python simulator, on two worker processes against one."""

from __future__ import annotations

import multiprocessing
import os
import time
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import hiergames as hg

NAME = "expensive simulator, two workers"


def harvest(effort: np.ndarray, growth: np.ndarray, steps: int) -> np.ndarray:
    """The catch from a logistic stock over ten years, integrated scenario by scenario."""
    catches, length = [], 10 / steps
    for rate, regrowth in zip(effort.tolist(), growth.tolist(), strict=True):
        stock, catch = 1.0, 0.0
        for _ in range(steps):
            catch += length * rate * stock
            stock += length * stock * (regrowth * (1 - stock) - rate)
        catches.append(catch)
    return np.array(catches)


def fishery(steps: int) -> hg.Game:
    game = hg.Game()
    effort = game.leader("effort", lower=0, upper=2)
    growth = game.random("growth", stats.uniform(0.6, 0.8))
    game.maximize(effort, hg.external(partial(harvest, steps=steps), effort, growth) - effort)
    return game


def timed(game: hg.Game, executor: Executor) -> tuple[float, float]:
    began = time.perf_counter()
    result = hg.solve(game, rng=0, rtol=1e-3, executor=executor, progress=False)
    if not result.success:
        raise RuntimeError(result.message)
    return time.perf_counter() - began, result["effort"]


def run(report: Any, quick: bool) -> None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if (cores or 1) < 2:
        report.skip(NAME, "it needs two cores")
        return
    seconds, answers, game = {}, set(), fishery(500 if quick else 2000)
    for workers in (1, 2):
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as executor:
            # Starting the workers and importing into them is not timed.
            list(executor.map(fishery_is_ready, range(workers)))
            timed(fishery(20), executor)
            runs = [timed(game, executor) for _ in range(1 if quick else 3)]
        seconds[workers] = min(runs)[0]
        answers |= {answer for _, answer in runs}
    if len(answers) > 1:
        raise RuntimeError(f"The number of workers changed the answer: {answers}")
    report.ratio(NAME, seconds[2], "one worker", seconds[1], target=1.6)


def fishery_is_ready(_: int) -> None:
    """Holds a worker long enough for the pool to start the next."""
    time.sleep(1)
