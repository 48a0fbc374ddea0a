"""Newton steps and the terms of the error, on plain NumPy maps with known roots."""

import numpy as np
import pytest
from scipy import optimize, stats

from hiergames._operators.jacobian import Jacobian, JacobianLayout, measure
from hiergames._sampling.confidence import replicate_errors
from hiergames._solvers.newton import error_budget as terms
from hiergames._solvers.newton.newton import Newton, NewtonStatus, SampleProblem, Space


def problem_of(values, size, lower=-np.inf, upper=np.inf, step=1e-7, enough=1e-11, **options):
    """`values` gives a row for each replicate, or a single one."""
    bounds = np.full(size, lower, float), np.full(size, upper, float)
    units = lambda point: np.maximum(np.abs(point), 1)  # noqa: E731
    space, layout = Space(*bounds, units, units, np.zeros(size, bool)), JacobianLayout(size, None)

    def outputs(points):
        return np.array([np.atleast_2d(values(point)) for point in points])

    def linearise(point, _, reach, earlier):
        steps = step * units(point)
        sides = [measure(outputs, layout, point, s * steps, bounds, step) for s in (1, -1)]
        return Jacobian(layout, np.vstack([side[:2] for side in sides]), point, steps, 0 * point)

    return SampleProblem(space, lambda x: outputs([x])[0], linearise, enough, **options)


def first_state(problem, start):
    start = np.array(start, float)
    return Newton().init(problem, start, problem.values(start))


def solve(problem, start):
    with np.errstate(all="ignore"):
        return Newton().solve(problem, first_state(problem, start))


@pytest.mark.parametrize("seed", range(5))
def test_a_box_constrained_least_squares_problem(seed):
    matrix, aim = (np.random.default_rng(seed).normal(size=size) for size in ((9, 6), 9))
    end = solve(problem_of(lambda x: matrix.T @ (matrix @ x - aim), 6, -0.3, 0.3), np.zeros(6))
    assert end.status is NewtonStatus.SOLVED
    exact = optimize.lsq_linear(matrix, aim, (-0.3, 0.3), method="bvls").x
    np.testing.assert_allclose(end.point, exact, atol=1e-9)


@pytest.mark.parametrize(
    ("values", "start", "root"),
    [
        (lambda x: np.arctan(x - 3), [500], [3]),  # Plain Newton steps diverge.
        (lambda x: np.array([x[1] - 1, 2 - x[0]]), [9, -9], [2, 1]),  # A rotation.
        (lambda x: np.clip(x - 1e4, -1, 1), [0], [1e4]),  # Flat for long.
        (lambda x: np.log(x / 1e-3), [5], [1e-3]),  # A full step leaves its domain.
    ],
)
def test_maps_that_defeat_plain_steps(values, start, root):
    end = solve(problem_of(values, len(start)), start)
    assert end.status is NewtonStatus.SOLVED
    np.testing.assert_allclose(end.point, root, rtol=1e-7)


def test_a_jump_and_an_edge_are_told_apart():
    jump = problem_of(lambda x: np.sign(x - 2) + 0.3, 1, is_nonsmooth=True)
    edge = problem_of(lambda x: np.where(x < 2, -1, np.nan), 1)
    assert solve(jump, [0]).status is NewtonStatus.STALLED
    end = solve(edge, [0])
    assert end.status is NewtonStatus.AT_EDGE and end.point == pytest.approx(2)


def test_a_step_leaves_its_state_as_it_was():
    problem = problem_of(lambda x: x**3 - 8, 1)
    state = first_state(problem, [3])
    once, again = (Newton().step(problem, state) for _ in range(2))
    assert state.point == 3 and state.tries == 0
    assert once.point == again.point == pytest.approx(3 - 19 / 27)


def test_the_sampling_term_covers_a_mean():
    draws = np.random.default_rng(0).exponential(size=(16, 30, 4000)).mean(axis=1)
    widths = terms.sampling_error(replicate_errors(draws), 0.0)
    assert 0.985 < (np.abs(draws.mean(axis=0) - 1) <= widths).mean() < 0.999
    assert terms.sampling_error(np.zeros((16, 1)), 2.0) == pytest.approx(
        stats.t.isf(0.0025, 15) / 2
    )


@pytest.mark.parametrize("power", [1, 3, 5])
def test_the_iteration_term_covers_slow_convergence(power):
    problem = problem_of(lambda x: (x - 2) ** power + 0.1 * (x - 2) ** (power + 2), 1, enough=1e-3)
    end = solve(problem, [3])
    bound = 2 * terms.iteration_error(problem.space, end, 0, takes_step=False)
    assert abs(end.point - 2) <= bound <= 0.05


@pytest.mark.parametrize(("order", "factors"), [(1, (2, 1 / 8)), (2, (2,))])
def test_the_smoothing_term_is_exact_on_a_power_law(order, factors):
    bias = lambda width: np.array([3 * width**order])  # noqa: E731
    shifts = {factor: np.abs(bias(0.01 * factor) - bias(0.01)) for factor in factors}
    assert terms.smoothing_error(shifts, order) == pytest.approx(bias(0.01))


def test_the_tails_term_is_the_shift_of_the_root():
    matrix, change = np.array([[2.0, 1], [0, 4]]), np.array([0.1, -0.2])
    problem = problem_of(lambda x: matrix @ x - 1, 2)
    shift = terms.shift_error(problem.space, solve(problem, [0, 0]), change)
    np.testing.assert_allclose(shift, np.abs(np.linalg.solve(matrix, change)), rtol=1e-6)


def test_the_jacobians_term_covers_a_difference_across_a_jump():
    problem = problem_of(lambda x: x - 0.5 - 100 * (x < 0), 1, step=1e-3)
    state = first_state(problem, [1e-4])
    assert abs(state.step) < 1e-4
    assert terms.jacobian_error(problem.space, state) == pytest.approx(0.5, rel=1e-2)


def test_the_jacobians_term_covers_one_wild_draw_in_a_direction_that_looks_calm():
    noise = np.random.default_rng(0).normal(size=(8, 2)) * 1e-3
    steepness = np.ones((8, 2))
    steepness[0, 1] = 70
    problem = problem_of(lambda x: steepness * x + noise, 2)
    state = first_state(problem, [0, 0])
    claimed, true = (terms.sampling_error(e, 0.0) for e in (state.errors, replicate_errors(noise)))
    assert claimed[1] < true[1] / 30
    assert (claimed + terms.jacobian_error(problem.space, state) >= 0.99 * true).all()


@pytest.mark.parametrize(
    ("root", "too_steep", "changes_sign"), [(0.5, 1, True), (0.5, 17, True), (3, 77, False)]
)
def test_an_interval_is_tested_by_its_ends(root, too_steep, changes_sign):
    ends = np.array([[-1.0], [1.0]])
    found = terms.interval_test(ends, (root - ends) / too_steep, np.array([0.5]))
    assert found == (changes_sign, pytest.approx(1 / too_steep))
