"""The affine solve, its smoothed form and its linearisation, against their defining conditions."""

from dataclasses import replace

import complementarity_problems as problems
import numpy as np
import pytest
from complementarity_problems import Problem
from scipy import sparse
from scipy.optimize import brentq, linprog

from hiergames._kernels.complementarity import AffineSolver
from hiergames._kernels.status import Status

FAMILIES = [problems.definite, problems.semidefinite, problems.triangular, problems.programme]
INF = np.inf


def small(matrix, q, lower, upper):
    vectors = (np.array(vector, float) for vector in (q, lower, upper))
    return Problem(sparse.csr_array(np.array(matrix, float)), *vectors)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("n", "seeds"), [(1, 10), (3, 40), (6, 40), (12, 30), (35, 10), (90, 4)])
def test_solves_degenerate_and_badly_scaled_problems(family, n, seeds):
    for seed in range(seeds):
        rng = np.random.default_rng([n, seed])
        problem = family(rng, n)
        rows, columns = problems.random_scales(rng, problem)
        solver = problem.scaled(rows, columns).solver()
        for _ in range(3):
            scaled = problem.scaled(rows, columns)
            status, z = scaled.solve(solver)
            assert status == Status.OK
            assert (scaled.lower <= z).all() and (z <= scaled.upper).all()
            assert problem.error(z * columns) < 1e-9
            problem = problem.replanted(rng)


@pytest.mark.parametrize("curvature", [0, 1])
@pytest.mark.parametrize("seed", range(3))
def test_large_network(curvature, seed):
    rng = np.random.default_rng(seed)
    problem = problems.network(rng, 23, curvature)
    rows, columns = problems.random_scales(rng, problem)
    status, z = problem.scaled(rows, columns).solve()
    assert status == Status.OK
    assert problem.error(z * columns) < 1e-11


@pytest.mark.parametrize("n", [5, 40, 20_000])
def test_chained_aggregates(n):
    """F = d z + q + t, where s = sum(z) and t = s / 2; a dense matrix would take 3 GB."""
    rng = np.random.default_rng(n)
    d, q, ones = rng.uniform(1, 2, n) * n, rng.normal(size=n) * n, np.ones((1, n))
    blocks = [[sparse.diags_array(d), None, ones.T], [ones, [[-1]], None], [None, [[0.5]], [[-1]]]]
    lifted = sparse.csr_array(sparse.block_array(blocks))
    solver, weights = AffineSolver(n, 2, lifted.indptr, lifted.indices), np.empty(3 * n)
    status, z = solver.solve(lifted.data, q, np.zeros(n), np.ones(n), weights=weights)
    total = brentq(lambda s: np.clip(-(q + s / 2) / d, 0, 1).sum() - s, 0, n, xtol=1e-13)
    assert status == Status.OK
    np.testing.assert_allclose(z, np.clip(-(q + total / 2) / d, 0, 1), atol=1e-11)

    free, rhs = weights[:n], rng.normal(size=(1, n))
    x = solver.solve_linearised(lifted.data, weights, rhs)[1][0]
    np.testing.assert_allclose(free * (d * x + x.sum() / 2) + (1 - free) * x, rhs[0], atol=1e-9)
    x = solver.solve_linearised(lifted.data, weights, rhs, True)[1][0]
    np.testing.assert_allclose(free * d * x + free @ x / 2 + (1 - free) * x, rhs[0], atol=1e-9)


@pytest.mark.parametrize("family", [problems.programme, problems.semidefinite])
@pytest.mark.parametrize(("n", "seeds"), [(3, 40), (10, 40), (100, 6)])
def test_succeeds_exactly_when_feasible(family, n, seeds):
    for seed in range(seeds):
        rng = np.random.default_rng([n, seed])
        problem = family(rng, n)
        problem.q += rng.normal(size=n) * (rng.random(n) < min(0.5, 5 / n))
        matrix, low, high = (
            problem.matrix.toarray(),
            np.isinf(problem.lower),
            np.isinf(problem.upper),
        )
        feasible = linprog(
            np.zeros(n),
            np.r_[-matrix[high], matrix[low]],
            np.r_[problem.q[high], -problem.q[low]],
            bounds=np.c_[problem.lower, problem.upper],
        ).success
        assert problem.solve()[0] == (Status.OK if feasible else Status.NO_SOLUTION)
        scaled = problem.scaled(*problems.random_scales(rng, problem))
        assert (scaled.solve()[0] == Status.OK) == feasible


@pytest.mark.parametrize("excess", [1e-3, 100])
def test_overloaded_network_has_no_solution(excess):
    problem = problems.network(np.random.default_rng(0), 16)
    problem.q[-256:] = -4
    problem.q[-1] -= excess
    assert problem.solve()[0] == Status.NO_SOLUTION


@pytest.mark.parametrize(
    ("problem", "status"),
    [
        (small([[1]], [np.nan], [0], [1]), Status.NOT_FINITE),
        (small([[INF]], [1], [0], [1]), Status.NOT_FINITE),
        (small([[1]], [1], [np.nan], [1]), Status.NOT_FINITE),
        (small([[1]], [1], [2], [1]), Status.EMPTY_SET),
        (small([[1]], [1], [INF], [INF]), Status.EMPTY_SET),
        (small([[0]], [-1], [0], [INF]), Status.NO_SOLUTION),
        (small([[-1]], [-1], [0], [INF]), Status.NO_SOLUTION),
    ],
)
def test_failures_have_names(problem, status):
    assert problem.solve()[0] == status


@pytest.mark.parametrize("n", [4, 12, 30, 120])
def test_forgetting_restores_the_bits(n):
    rng = np.random.default_rng(n)
    problem = problems.programme(rng, n)
    solver = problem.solver()
    for _ in range(5):
        problem.replanted(rng).solve(solver, barrier=1e-3)
        solver.forget()
        np.testing.assert_array_equal(problem.solve(solver)[1], problem.solve()[1])


@pytest.mark.parametrize("n", [7, 50])
def test_portable_code_gives_the_same_bits(n, monkeypatch):
    problem = problems.definite(np.random.default_rng(n), n)
    fastest = problem.solve()[1]
    monkeypatch.setenv("HIERGAMES_SIMD", "portable")
    np.testing.assert_array_equal(problem.solve()[1], fastest)


def test_fixed_unknown_takes_the_side_that_holds_it():
    weights = np.empty(6)
    small(np.eye(2), [-1, 1], [0, 0], [0, 0]).solve(weights=weights)
    np.testing.assert_array_equal(weights, [0, 0, 0, 1, 1, 0])


def test_zero_demand_is_priced_by_the_cheapest_supplier():
    problem = small([[0, 0, -1], [0, 0, -1], [1, 1, 0]], [3, 2, 0], [0, 0, -INF], [5, 5, INF])
    solver, weights = problem.solver(), np.empty(9)
    np.testing.assert_array_equal(problem.solve(solver, weights=weights)[1], [0, 0, 2])
    response = solver.solve_linearised(problem.matrix.data, weights, np.array([[0, 0, 1.0]]))[1]
    np.testing.assert_array_equal(response, [[0, 1, 0]])


def smooth_cases():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        yield from (problems.definite(rng, n) for n in (2, 9, 25))
        yield from (problems.network(rng, side, seed % 2) for side in (2, 7))


@pytest.mark.parametrize("problem", list(smooth_cases()))
def test_smoothed_solution_balances_the_barrier(problem):
    movable = problem.lower < problem.upper
    for barrier in (1, 1e-3, 1e-7, 1e-12, 1e-15):
        status, z = problem.solve(barrier=barrier)
        assert status == Status.OK
        force = (problem.matrix @ z + problem.q)[movable]
        distances = np.array([z - problem.lower, problem.upper - z])[:, movable]
        below, above = np.maximum(distances, 1e-16)
        rounding = 1e-14 * barrier * (below**-2 + above**-2)
        assert (np.abs(force - barrier / below + barrier / above) < 1e-10 + rounding).all()


@pytest.mark.parametrize("barrier", [1e-2, 1e-6, 1e-14])
def test_smoothing_without_an_interior_stays_near(barrier):
    """y0 + y1 <= 0 pins two unknowns; the third must still be smoothed."""
    matrix = [[1, 0, 0, 1], [0, 1, 0, 1], [0, 0, 1, 0], [-1, -1, 0, 0]]
    status, z = small(matrix, [-1, -2, 0, 0], [0] * 4, [INF] * 4).solve(barrier=barrier)
    assert status == Status.OK
    assert z[:2].max() < 10 * barrier
    assert z[2] == pytest.approx(barrier**0.5, rel=0.05)
    assert 2 <= z[3] < 20


@pytest.mark.parametrize("barrier", [0, 1e-2])
@pytest.mark.parametrize("problem", list(smooth_cases()))
def test_linearisation_matches_finite_differences(problem, barrier):
    rng, n = np.random.default_rng(0), problem.q.size
    problem = replace(problem, q=problem.q + 0.01 * rng.normal(size=n))
    solver, weights = problem.solver(), np.empty(3 * n)
    problem.solve(solver, barrier=barrier, weights=weights)
    free, at_lower, at_upper = weights.reshape(3, n)
    dq, dbound, probe = rng.normal(size=(3, n))

    def moved(h):
        shifted = problem.q + h * dq, problem.lower + h * dbound, problem.upper + h * dbound
        return Problem(problem.matrix, *shifted).solve(solver, barrier=barrier)[1]

    slope = (moved(1e-6) - moved(-1e-6)) / 2e-6
    rhs = (at_lower + at_upper) * dbound - free * dq
    status, forward = solver.solve_linearised(problem.matrix.data, weights, rhs[None])
    assert status == Status.OK
    np.testing.assert_allclose(forward[0], slope, atol=1e-5 * np.abs(slope).max())
    adjoint = solver.solve_linearised(problem.matrix.data, weights, probe[None], True)[1]
    assert adjoint[0] @ rhs == pytest.approx(probe @ forward[0], rel=1e-8)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("n", [6, 20, 150])
def test_consistent_singular_systems_are_solved(n, transpose):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        problem, free = problems.programme(rng, n), 1.0 * (rng.random(n) < 0.8)
        system = free[:, None] * problem.matrix.toarray() + np.diag(1 - free)
        system = system.T if transpose else system
        rhs, weights = rng.normal(size=(2, n)) @ system.T, np.r_[free, 1 - free, np.zeros(n)]
        status, x = problem.solver().solve_linearised(problem.matrix.data, weights, rhs, transpose)
        assert status == Status.OK
        np.testing.assert_allclose(x @ system.T, rhs, atol=1e-9)


def test_malformed_patterns_and_lengths_are_refused():
    with pytest.raises(ValueError, match="out of range"):
        AffineSolver(1, 0, [0, 1], [1])
    with pytest.raises(ValueError, match="length 1"):
        AffineSolver(1, 0, [0, 1], [0]).solve(*np.ones((4, 2)))


@pytest.mark.parametrize("far", [1e20, 1e300])
@pytest.mark.parametrize("n", [20, 100])
def test_huge_bounds_cost_no_precision(n, far):
    for seed in range(10):
        problem = problems.programme(np.random.default_rng(seed), n)
        box = np.clip([problem.lower, problem.upper], -far, far)
        status, z = Problem(problem.matrix, problem.q, *box).solve()
        assert status == Status.OK
        assert problem.error(z) < 1e-9


def test_a_huge_bound_still_binds():
    problem = small([[0, 0, 0], [0, 2, 1], [0, 1, 2]], [-1, -4, -5], [0] * 3, [1e20] * 3)
    np.testing.assert_allclose(problem.solve()[1], [1e20, 1, 2], rtol=1e-14)


@pytest.mark.parametrize("curvature", [1e-6, 1e-12])
def test_nearly_linear_network(curvature):
    problem = problems.network(np.random.default_rng(0), 12, curvature)
    status, z = problem.solve()
    assert status == Status.OK
    assert problem.error(z) < 1e-10
