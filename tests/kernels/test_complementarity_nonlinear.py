"""The nonlinear solve, from a cold start at any scale, against its defining conditions."""

import numpy as np
import pytest
from complementarity_problems import random_box

from hiergames._kernels.complementarity import AffineSolver
from hiergames._kernels.status import Status


def dense_solver(n):
    return AffineSolver(n, 0, np.arange(n + 1) * n, np.tile(np.arange(n), n))


def solve(function, lower, upper, barrier=0, solver=None):
    def checked(z):
        assert (lower <= z).all() and (z <= upper).all()
        with np.errstate(all="ignore"):
            force, jacobian = function(z)
        return force, jacobian.ravel()

    return (solver or dense_solver(lower.size)).solve_map(checked, lower, upper, barrier)


def isoelastic_cournot(rng, n):
    """Undefined at zero output, with infinite cost slopes at zero."""
    cost, power, elasticity = rng.uniform(1, 60, n), rng.uniform(0.7, 1.6, n), rng.uniform(1.1, 2)

    def function(y):
        price = (5000 / y.sum()) ** (1 / elasticity)
        slope = -price / elasticity / y.sum()
        bend = -slope * (1 / elasticity + 1) / y.sum()
        own = power * (y / 5) ** (power - 1) / 5 - slope
        force = cost + (y / 5) ** power - price - y * slope
        return force, np.diag(own) - (slope + y * bend)[:, None]

    return function, np.zeros(n), np.full(n, rng.choice([np.inf, 30]))


def bordered(diagonal, gradient):
    return np.block([[np.diag(diagonal), gradient[:, None]], [-gradient, 0]])


def ball(rng, n):
    """A linear or quadratic objective on the unit ball."""
    target, curvature = 3 * rng.normal(size=n), rng.choice([0, 1])

    def function(z):
        y, slope = z[:-1], curvature + 2 * z[-1]
        return np.r_[slope * y - target, 1 - y @ y], bordered(np.full(n, slope), 2 * y)

    return function, np.r_[np.full(n, -np.inf), 0], np.full(n + 1, np.inf)


def entropy(rng, n):
    cost = 4 * rng.normal(size=n)

    def function(z):
        y = z[:-1]
        return np.r_[np.log(y) + cost + z[-1], 1 - y.sum()], bordered(1 / y, np.ones(n))

    return function, np.r_[np.zeros(n), -np.inf], np.full(n + 1, np.inf)


def congestion(rng, n):
    """Defined only while the total is below a capacity that the box does not show."""
    worth = rng.uniform(1, 5, n)

    def function(y):
        delay = 1 / (1 - y.sum()) if y.sum() < 1 else np.nan
        return delay - worth / y, np.diag(worth / y**2) + delay**2

    return function, np.zeros(n), np.full(n, np.inf)


def undefined_at_the_answer(rng, n):
    cost = rng.normal(size=n)

    def function(y):
        return y**1.5 / y + cost + 0.1 * y.sum(), np.diag(0.5 / np.sqrt(y)) + 0.1

    return function, np.zeros(n), np.full(n, np.inf)


def separable(value, slope):
    def family(rng, n):
        root, (lower, upper) = rng.normal(size=(n, n)), random_box(rng, n)
        matrix = 0.03 * (root @ root.T / n + root - root.T + 0.1 * np.eye(n))
        z = np.clip(3 * rng.normal(size=n), lower, upper)
        q = rng.random(n) * (z == lower) - matrix @ z - value(z)
        return lambda z: (matrix @ z + q + value(z), matrix + np.diag(slope(z))), lower, upper

    return family


FAMILIES = {
    "cournot": isoelastic_cournot,
    "ball": ball,
    "entropy": entropy,
    "congestion": congestion,
    "undefined": undefined_at_the_answer,
    "flat": separable(np.arctan, lambda z: 1 / (1 + z * z)),
    "cubic": separable(lambda z: z**3, lambda z: 3 * z * z),
    "kinked": separable(lambda z: np.clip(5 * z, -1, 1), lambda z: 5.0 * (np.abs(z) < 0.2)),
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", range(12))
def test_exact_and_smoothed_solutions(family, seed):
    rng, n = np.random.default_rng(seed), (1, 2, 5, 14)[seed % 4]
    function, lower, upper = FAMILIES[family](rng, n)
    quantity, money = 10 ** rng.uniform(-6, 9, 2) if seed % 3 else (1, 1)
    units = np.where(np.arange(lower.size) < n, quantity, money / quantity)

    def rescaled(z):
        force, jacobian = function(z / units)
        return force * money / units, jacobian * money / np.outer(units, units)

    solver = dense_solver(lower.size)
    for barrier in (0, 1e-2):
        status, z = solve(rescaled, lower * units, upper * units, barrier * money, solver)
        assert status == Status.OK
        z /= units
        with np.errstate(all="ignore"):
            force = function(z)[0]
            if barrier:
                force = force - barrier / (z - lower) + barrier / (upper - z)
        residual = z - np.clip(z - force, lower, upper)
        assert np.abs(residual[lower < upper]).max(initial=0) < 1e-8


@pytest.mark.parametrize(
    ("function", "status"),
    [
        (lambda z: (-1 / (1 + z), 1 / (1 + z) ** 2), Status.NOT_SOLVED),
        (lambda z: (-1 - np.exp(-z), np.exp(-z)), Status.NOT_SOLVED),
        (lambda z: (-2 - 1 / (1 + z), (1 + z) ** -2), Status.NOT_SOLVED),
        (lambda z: (-np.exp(-z), np.exp(-z)), Status.NOT_SOLVED),
        (lambda z: (np.where(z < 2, z - 3, z), np.ones(1)), Status.NOT_SOLVED),
        (lambda z: (np.sqrt(-1 - z), np.ones(1)), Status.NOT_FINITE),
    ],
)
def test_no_solution_is_never_a_success(function, status):
    assert solve(function, np.zeros(1), np.full(1, np.inf))[0] == status


def test_an_error_in_the_map_ends_the_solve():
    with pytest.raises(ZeroDivisionError):
        solve(lambda z: 1 / 0, np.zeros(1), np.ones(1))


def test_a_warm_start_beside_a_pole_is_not_taken_for_the_answer():
    solver, box = dense_solver(1), (np.zeros(1), np.full(1, np.inf))
    solve(lambda z: (z - (1 - 1e-12), np.ones(1)), *box, solver=solver)
    status, z = solve(lambda z: (1 / np.sqrt(1 - z) - 2, (1 - z) ** -1.5 / 2), *box, 0, solver)
    assert status == Status.OK
    assert z[0] == pytest.approx(0.75)


@pytest.mark.parametrize("shift", [0, 1e-17, 3e-13, 1e-10, -1e-8])
def test_terms_that_cancel_inside_the_map(shift):
    def function(z):
        return np.exp(z) - 1 + z - shift, np.diag(np.exp(z) + 1)

    status, z = solve(function, np.array([-3.0]), np.array([4.0]))
    assert status == Status.OK
    assert z[0] == pytest.approx(shift / 2, abs=1e-14)
