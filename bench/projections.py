"""Draws and projections beside NumPy and SciPy. Answers are compared before times."""

import time

import numpy as np
from scipy import optimize, special, stats

from hiergames._compiler.backend.draws import search_table
from hiergames._kernels import streams
from hiergames._kernels.projections import Region
from hiergames._kernels.status import Status
from hiergames._model.distributions.laws import distribution_law, table_law
from hiergames._sampling.sobol import sobol_directions


def run(report, quick: bool) -> None:
    def compare(
        name, ours, peer_name, peer, *, tolerance, summary=lambda answer: answer, target=None
    ):
        np.testing.assert_allclose(summary(ours()), summary(peer()), atol=tolerance, err_msg=name)
        repeats = 3 if quick else 15
        report.ratio(name, _seconds(ours, repeats), peer_name, _seconds(peer, repeats), target)

    rng = np.random.default_rng(0)
    _draws(compare, rng)
    _projections(compare, rng)


def _seconds(function, repeats):
    best = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        best = min(best, time.perf_counter() - start)
    return best


def _draws(compare, rng):
    count = 8192
    u, directions = rng.random(count), sobol_directions(8)
    compare(
        f"{count} independent uniforms",
        lambda: streams.uniforms(0, False, None, 1, 0, count),
        "NumPy PCG64",
        lambda: rng.random(count),
        tolerance=0.05,
        summary=lambda draws: np.quantile(draws, [0.1, 0.5, 0.9]),
    )
    sobol = stats.qmc.Sobol(8, seed=0)
    compare(
        f"{count} scrambled Sobol points in 8 dimensions",
        lambda: streams.uniforms(0, True, directions, 8, 0, count),
        "SciPy, linear scramble",
        lambda: sobol.random(count),
        tolerance=1 / count,
        summary=lambda draws: np.sort(draws, axis=0),
    )
    compare(
        f"{count} normal quantiles",
        lambda: streams.normal_quantiles(u),
        "SciPy ndtri",
        lambda: special.ndtri(u),
        tolerance=1e-12,
    )
    table = distribution_law("gamma", stats.gamma(2.5), None)[0].marginals[0].table
    compare(
        f"{count} gamma quantiles",
        lambda: streams.table_quantiles(table, u),
        "SciPy gammaincinv",
        lambda: special.gammaincinv(2.5, u),
        tolerance=1e-7,
    )
    weights = rng.uniform(0.1, 1, 10**6)
    search = search_table(table_law(weights[:, None], weights).rows)
    cumulative = weights.cumsum() / weights.sum()
    compare(
        f"{count} rows of a million, by weight",
        lambda: streams.table_outcomes(search, u),
        "NumPy searchsorted",
        lambda: np.searchsorted(cumulative, u, side="right"),
        tolerance=0,
    )


def _projector(kind, lower, rows, equalities, points):
    n = points.shape[1]
    numbers = np.concatenate([np.full(n, lower), np.full(n, np.inf), np.ravel(rows)])
    region = Region([n, 1, kind, n, len(rows), equalities, *range(n)], numbers)

    def project():
        status, projected = region.project(points)
        assert status == Status.OK
        return projected

    return project


def _projections(compare, rng):
    n = 50
    y = rng.normal(size=(200, n))

    def by_sorting():
        levels = (-np.sort(-y).cumsum(axis=1) - 1) / np.arange(1, n + 1)
        return np.maximum(y - levels.max(axis=1, keepdims=True), 0)

    compare(
        f"simplex, size {n}",
        _projector(0, 0.0, np.ones((1, n + 1)), 1, y),
        "NumPy sort, batched",
        by_sorting,
        tolerance=1e-12,
        target=1.0,
    )
    compare(
        f"ball, size {n}",
        _projector(1, -np.inf, [[0.0] * n + [1.0]], 0, y),
        "NumPy, batched",
        lambda: y / np.maximum(np.linalg.norm(y, axis=1, keepdims=True), 1),
        tolerance=1e-12,
        target=1.0,
    )
    # The projection on a cone is what remains after that on its polar cone.
    A = rng.normal(size=(10, n))
    polar = np.vstack([A, -np.eye(n)]).T.copy()
    compare(
        f"polyhedron, size {n}, 10 rows",
        _projector(0, 0.0, np.column_stack([A, np.zeros(10)]), 0, y),
        "SciPy nnls",
        lambda: np.array([point - polar @ optimize.nnls(polar, point)[0] for point in y]),
        tolerance=1e-9,
    )
