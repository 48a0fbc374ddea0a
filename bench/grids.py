"""Nodal prices on PGLib-OPF grids, beside warm-started HiGHS and DAQP called from Python.

Total demand varies from 0.7 to 1.1 of the case's, and each bus's by a further 5%. Our time
includes drawing the scenarios, and setting up the solver once for each call.
"""

from __future__ import annotations

import time
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from grid_market import PEERS, Array, Clearing, Grid
from measuring import installed, least_seconds
from scipy import stats

import hiergames as hg

CASES = ("case5_pjm", "case14_ieee", "case30_ieee", "case118_ieee", "case300_ieee")
FORMS = {"angle": "angles", "ptdf": "shift factors"}
PEER_SCENARIOS = 128


def first_prices(grid: Grid, form: str) -> tuple[hg.Result, Any]:
    """A solved game with an idle leader, and an expression with rows of loads and of prices."""
    game = hg.Game()
    level = game.random("level", stats.uniform(0.7, 0.4))
    load = level * game.random("bus", stats.norm(1, 0.05), len(grid.load)) * grid.load
    game.minimize(idle := game.leader("idle"), idle**2)
    both = np.stack([load, grid.market(game, form, load, grid.cost, grid.cap)[1]])
    result = hg.solve(game, rng=0, threads=1, check=False)
    result.sample(both, 1, rng=1)
    return result, both


def peer_prices(grid: Grid, clear: Clearing, loads: Array) -> Array:
    return np.array([clear(load, grid.cost, grid.cap)[1] for load in loads])


def compare(report: Any, case: str, grid: Grid, form: str, scenarios: int) -> None:
    began = time.perf_counter()
    result, both = first_prices(grid, form)
    to_first_prices = time.perf_counter() - began
    loads, prices = result.sample(both, PEER_SCENARIOS, rng=1).swapaxes(0, 1)
    peer = partial(peer_prices, grid, grid.reference(), loads)
    np.testing.assert_allclose(prices, peer(), rtol=0, atol=1e-6)
    ours, theirs = least_seconds(partial(result.sample, both, scenarios, rng=1), peer, repeats=1)
    name = f"{case}, {'quadratic' if grid.slope.any() else 'linear'} costs, {FORMS[form]}"
    report.ratio(name, ours / scenarios, grid.peer, theirs / PEER_SCENARIOS, target=2)
    if (case, form, grid.peer) == (CASES[-1], "ptdf", "HiGHS"):
        solves = to_first_prices / (theirs / PEER_SCENARIOS)
        report.figure(f"{name}, from stating it to its first prices", solves, "HiGHS solves", 1000)


def run(report: Any, quick: bool) -> None:
    if not all(installed(report, "nodal prices", peer) for peer in PEERS):
        return
    for case, quadratic in product(CASES[:3] if quick else CASES, (False, True)):
        grid = Grid(case, quadratic)
        for form in FORMS:
            compare(report, case, grid, form, 512 if quick else 8192)
