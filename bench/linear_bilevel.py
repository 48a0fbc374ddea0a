"""Random linear bilevel programs with whole-number data, against enumeration of active sets."""

from __future__ import annotations

import itertools
import time
from collections import Counter
from typing import NamedTuple

import numpy as np
from reporting import Report
from scipy import optimize

import hiergames as hg

LIMIT = 10  # The upper bound of every variable.


class Program(NamedTuple):
    """Minimise `leader @ (x, y)` within `own`, where y minimises `follower @ y` within `rows`.

    Each row of the two matrices is (coefficients of x and y, right-hand side).
    """

    leader: np.ndarray
    follower: np.ndarray
    rows: np.ndarray
    own: np.ndarray


def random_program(seed: int) -> Program:
    """Small whole numbers and many zeros, so that ties and degenerate vertices are common."""
    rng = np.random.default_rng(seed)
    leaders, followers, rows = rng.integers(1, 6, 3)

    def numbers(*shape: int) -> np.ndarray:
        return rng.integers(-4, 5, shape) * (rng.random(shape) < 0.8)

    def constraints(count: int) -> np.ndarray:
        matrix = numbers(count, leaders + followers)
        return np.column_stack([matrix, rng.integers(-8, 16, count)])[matrix.any(axis=1)]

    costs = numbers(leaders + followers), numbers(followers)
    return Program(*costs, constraints(rows), constraints(rng.integers(3)))


def game_of(
    program: Program, money: float = 1.0, unit: float = 1.0
) -> tuple[hg.Game, hg.Expression]:
    """The game and its leader's cost. Other units must not change the answer."""
    game, followers = hg.Game(), len(program.follower)
    x = game.leader("x", len(program.leader) - followers, lower=0, upper=LIMIT * unit)
    y = game.follower("y", followers, lower=0, upper=LIMIT * unit)
    both = np.concatenate([x, y]) / unit
    game.minimize(x, money * program.leader @ both)
    game.minimize(y, money * program.follower @ y / unit)
    for who, rows in ((y, program.rows), (x, program.own)):
        if len(rows):
            game.constrain(who, rows[:, :-1] @ both <= rows[:, -1])
    return game, program.leader @ both


def enumerated(program: Program) -> float:
    """The optimum, or infinity: one linear program for each set of rows that can hold y."""
    size, followers = len(program.leader), len(program.follower)
    box = np.eye(size + 1)[size - followers : size]
    rows = np.vstack([program.rows, -box, box + LIMIT * np.eye(size + 1)[size]])
    bases = np.array(list(itertools.combinations(range(len(rows)), followers)))
    normals = rows[bases, size - followers : size].transpose(0, 2, 1)
    is_regular = np.abs(np.linalg.det(normals)) > 0.5
    prices = np.linalg.solve(normals[is_regular], -program.follower[None, :, None])[..., 0]
    supports = {
        tuple(basis[price > 1e-9])
        for basis, price in zip(bases[is_regular], prices, strict=True)
        if price.min() > -1e-9
    }
    every, best = np.vstack([rows, program.own]), np.inf
    for support in supports:
        floor = np.where(np.isin(np.arange(len(every)), support), every[:, -1], -np.inf)
        found = optimize.milp(
            program.leader,
            constraints=optimize.LinearConstraint(every[:, :-1], floor, every[:, -1]),
            bounds=optimize.Bounds(0, LIMIT),
        )
        best = min(best, found.fun) if found.success else best
    return best


def verdict(seed: int, money: float = 1.0, unit: float = 1.0) -> str:
    program = random_program(seed)
    best = enumerated(program)
    game, cost = game_of(program, money, unit)
    try:
        result = hg.solve(game, ties="optimistic", rng=0, threads=1)
    except (hg.SolveError, hg.ModelError) as error:
        return "called infeasible" if best == np.inf and "infeasible" in str(error) else "wrong"
    is_right = result.success and result.check == "proved" and abs(result[cost] - best) < 1e-6
    return "proved optimal" if is_right else "wrong"


def run(report: Report, quick: bool) -> None:
    began, seeds = time.perf_counter(), range(20 if quick else 500)
    verdicts = [verdict(seed) for seed in seeds]
    for name, count in Counter(verdicts).items():
        report.figure(name, count, f"of {len(seeds)}")
    report.figure(
        "a program, with its enumeration", (time.perf_counter() - began) / len(seeds), "s"
    )
    assert "wrong" not in verdicts, f"wrong: {[s for s in seeds if verdicts[s] == 'wrong']}"
