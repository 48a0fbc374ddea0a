"""`hg.solve_lcp` beside DAQP and QuantEcon's Lemke, and on a large sparse network."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from yardsticks import Vector, best_seconds

import hiergames as hg

# A peer takes the matrix, does its set-up, and returns a function of all the right-hand sides.
Solver = Callable[[Vector], Vector]


def daqp_solver(matrix: Vector) -> Solver:
    """One workspace, whose factor and active set carry over from one solve to the next."""
    import daqp

    size = len(matrix)
    model = daqp.Model()
    model.setup(matrix, np.zeros(size), np.zeros((0, size)), np.full(size, 1e30), np.zeros(size))

    def solve(offsets: Vector) -> Vector:
        answers = np.empty_like(offsets)
        for i, q in enumerate(offsets):
            model.update(f=q)
            answers[i] = model.solve()[0]
        return answers

    return solve


def lemke_solver(matrix: Vector) -> Solver:
    """With its work arrays allocated once."""
    from quantecon.optimize import lcp_lemke

    size = len(matrix)
    cover, tableau, basis = np.ones(size), np.empty((size, 2 * size + 2)), np.empty(size, np.int_)

    def solve(offsets: Vector) -> Vector:
        answers = np.empty_like(offsets)
        for q, answer in zip(offsets, answers, strict=True):
            lcp_lemke(matrix, q, cover, 10**6, tableau=tableau, basis=basis, z=answer)
        return answers

    return solve


def dense(report: Any, size: int, samples: int) -> None:
    rng = np.random.default_rng(size)
    root = rng.normal(size=(size, size))
    matrix = root @ root.T / size + 0.1 * np.eye(size)
    unrelated = rng.normal(size=(samples, size))
    close = rng.normal(size=size) + 0.01 * unrelated
    for kind, offsets, target in (("close", close, 5), ("unrelated", unrelated, 1)):
        name = f"solve_lcp, size {size}, {kind} right-hand sides"
        ours = partial(hg.solve_lcp, matrix, offsets, threads=1)
        for peer_name, prepare in (("DAQP", daqp_solver), ("QuantEcon Lemke", lemke_solver)):
            try:
                peer = partial(prepare(matrix), offsets)
            except ImportError:
                report.skip(name, f"{peer_name} is not installed")
                continue
            # DAQP stops at a primal tolerance of 1e-6.
            np.testing.assert_allclose(ours(), peer(), atol=1e-4)
            ours_seconds, peer_seconds = best_seconds(ours) / samples, best_seconds(peer) / samples
            report.ratio(name, ours_seconds, peer_name, peer_seconds, target=target)


def network(report: Any, side: int) -> None:
    """Dispatch on a square grid: outputs, flows without cost, and a price at each node."""
    rng, nodes = np.random.default_rng(side), side * side
    path = sparse.eye_array(side, side - 1) - sparse.eye_array(side, side - 1, k=-1)
    same = sparse.eye_array(side)
    a = sparse.hstack([sparse.eye_array(nodes), sparse.kron(path, same), sparse.kron(same, path)])
    lines = a.shape[1] - nodes
    cost = sparse.diags_array(np.r_[rng.uniform(0.5, 2, nodes), np.zeros(lines)])
    matrix = sparse.csr_array(sparse.block_array([[cost, -a.T], [a, None]]))
    limit, free = rng.uniform(0.2, 2, lines), np.full(nodes, np.inf)
    lower, upper = np.r_[np.zeros(nodes), -limit, -free], np.r_[np.full(nodes, 4), limit, free]
    q = np.r_[rng.uniform(1, 10, nodes), np.zeros(lines), -rng.uniform(0, 2, nodes)]
    solve = partial(hg.solve_lcp, matrix, q, lower=lower, upper=upper, threads=1)
    y = solve()
    np.testing.assert_allclose(y, np.clip(y - matrix @ y - q, lower, upper), atol=1e-9)
    name = f"solve_lcp, sparse network of {q.size:,} unknowns, from cold"
    report.figure(name, 1e3 * best_seconds(solve, 3), "ms")


def run(report: Any, quick: bool) -> None:
    dense(report, 10, 2048 if quick else 16384)
    dense(report, 50, 1024 if quick else 4096)
    for side in (23,) if quick else (23, 39):
        network(report, side)
