"""Whole solves of the entry game on one thread: warm, beside other solvers, cold, and repeated.

Our times include the error estimate and the closing check, neither of which the peers make.
"""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from games import entry_game
from gradients import MARKET, check_gradient, on_fresh_draws
from measuring import in_new_process, installed, least_seconds
from nested_newton import casadi_solver, optimistix_solver
from scipy import optimize, stats
from yardsticks import EntryGame, Vector, jax_batch, numba_pair, numpy_batch

import hiergames as hg
from hiergames._runtime.session import problem_for

EXACT = MARKET.equilibrium()


def check(x: Vector, rtol: float, market: EntryGame = MARKET) -> None:
    """A tolerance is a 95% interval, so twice it is about four standard errors."""
    exact = market.equilibrium()
    np.testing.assert_allclose(x, exact, rtol=0, atol=2 * rtol * exact.max())


def solve(game: hg.Game, **options: Any) -> hg.Result:
    result = hg.solve(game, rng=0, threads=1, **options)
    assert result.success, result.message
    return result


def sobol_demand(samples: int, seed: int) -> Vector:
    uniforms = stats.qmc.Sobol(1, seed=seed).random(samples)[:, 0]
    return MARKET.low + (MARKET.high - MARKET.low) * uniforms


def fewest_sobol_points(rtol: float) -> int:
    """The least power of two that meets `rtol` in 19 scrambles of 20, found off the clock."""
    jacobian, mean = optimize.approx_fprime(EXACT, MARKET.pseudo_gradient), numpy_batch(MARKET)
    samples = 64
    while True:
        gradients = np.array([mean(sobol_demand(samples, seed), EXACT) for seed in range(20)])
        errors = np.abs(np.linalg.solve(jacobian, gradients.T)).max(axis=0)
        if (errors <= rtol * EXACT.max()).sum() >= 19:
            return samples
        samples *= 2


def warm(report: Any, game: hg.Game, repeats: int) -> None:
    name, ours = "warm solve to 1e-6", partial(solve, game, rtol=1e-6)
    check(ours()["x"], 1e-6)
    if installed(report, name, "Numba"):
        peer = partial(on_fresh_draws, numba_pair(MARKET)[0], 10**6)
        check_gradient(peer(), 10**6)
        mine, theirs = least_seconds(ours, peer, repeats=repeats)
        report.ratio(name, mine, "Numba's 1e6 samples", theirs, 1)


def other_solvers(report: Any, game: hg.Game, rtol: float, repeats: int) -> None:
    name, ours = f"warm solve to {rtol:.0e}".replace("e-0", "e-"), partial(solve, game, rtol=rtol)
    samples = fewest_sobol_points(rtol)
    demand = sobol_demand(samples, 0)
    check(ours()["x"], rtol)
    report.figure(f"{name}, our scenario evaluations", ours().samples, "")
    report.figure(f"{name}, Sobol points given to the peers", samples, "")
    for peer_name, prepare in (
        ("Optimistix", optimistix_solver),
        ("CasADi", partial(casadi_solver, samples=samples)),
    ):
        if not installed(report, name, peer_name):
            continue
        for form, by_price in (("", False), (" reduced by hand to the price", True)):
            peer = partial(prepare(MARKET, rtol, by_price), demand)
            check(peer(), rtol)
            mine, theirs = least_seconds(ours, peer, repeats=repeats)
            report.ratio(name, mine, peer_name + form, theirs, 50)


def first_solve() -> float:
    start = time.perf_counter()
    result = solve(entry_game(MARKET))
    seconds = time.perf_counter() - start
    check(result["x"], 1e-4)
    return seconds


def first_jax_call() -> float:
    """Tracing and compiling: the first call less the second, with JAX's runtime already up."""
    import jax

    baseline, times = jax_batch(MARKET), []
    jax.device_put(0.0).block_until_ready()
    for _ in range(2):
        start = time.perf_counter()
        estimate = on_fresh_draws(baseline, 2**18)
        times.append(time.perf_counter() - start)
    check_gradient(estimate, 2**18)
    return times[0] - times[1]


def cold(report: Any, repeats: int) -> None:
    name = "build, compile and first solve in a new process"
    jobs = [first_solve, first_jax_call] if installed(report, name, "JAX") else [first_solve]
    least = np.min([[in_new_process(job) for job in jobs] for _ in range(repeats)], axis=0)
    report.figure(name, 1e3 * least[0], "ms", at_most=50)
    if len(jobs) > 1:
        report.ratio(name, least[0], "JAX compiling its baseline", least[1], 1)


def parameter_change(report: Any, game: hg.Game, repeats: int) -> None:
    name, tax = "solve after a parameter change", 0.5
    taxed = replace(MARKET, low=MARKET.low - tax, high=MARKET.high - tax)
    before = solve(game)
    programs = len(problem_for(game)._kept)
    again = partial(solve, game, parameters={"tax": tax})
    jobs = partial(again, start=before), again, lambda: solve(entry_game(taxed))
    for job in jobs:
        check(job()["x"], 1e-4, taxed)
    report.figure(f"{name}, programs compiled", len(problem_for(game)._kept) - programs, "", 0)
    started, unstarted, rebuilt = least_seconds(*jobs, repeats=repeats)
    report.ratio(name, unstarted, "a game built anew", rebuilt, 1)
    report.ratio(f"{name}, from the last answer", started, "the default start", unstarted, 1)


def run(report: Any, quick: bool) -> None:
    game = entry_game(MARKET)
    warm(report, game, 2 if quick else 15)
    other_solvers(report, game, 1e-4 if quick else 1e-6, 1 if quick else 2)
    cold(report, 1 if quick else 5)
    parameter_change(report, game, 2 if quick else 15)
