"""Newton steps and the terms of the error, on plain NumPy maps with known roots."""

import numpy as np
import pytest
from scipy import optimize, stats

from hiergames._compiler.backend.jacobian_layout import jacobian_layout
from hiergames._kernels.newton import Box, Method, Sizes, student_quantile
from hiergames._operators.host import Inputs, Traits
from hiergames._sampling.confidence import half_width, replicate_errors
from hiergames._sampling.plan import SamplePlan
from hiergames._solvers.newton.controller import TERMS, Kind, Question


class Map:
    """`values` gives a row for each replicate, or a single one; perhaps from a width or a plan."""

    dimensions, has_dependent_entries = 1, False

    def __init__(self, values, size, step=1e-7, is_exact=True, order=1, **traits):
        self.values, self.step, self.traits = values, step, Traits(**traits)
        self.view = lambda plan: (is_exact, order, 0)
        self.layout = lambda plan, layout=jacobian_layout(size, None): layout  # noqa: B008
        self.keys = lambda plan: np.arange(plan.replicates)
        self.inputs = lambda plan: Inputs(False, 1.0, 0, 1, [0], 9, False, 0)

    def evaluate(self, wanted, points, plan, keys, width, is_far):
        self.plan, self.width = plan, width
        with np.errstate(all="ignore"):
            return np.array([np.atleast_2d(self.values(x))[: plan.replicates] for x in points])

    def ask(self, question, width, vector):
        answers = {Question.DIFFERENCE_STEP: self.step, Question.KINK_WIDTH: width}
        return (answers | {Question.SPARE_SAMPLES: np.inf}).get(question, 0)


def solve(host, start, lower=-np.inf, upper=np.inf, rtol=1e-9, **settings):
    """After the first sample problem. Each entry is a variable of its own, with a scale of one."""
    size = len(start)
    sizes = Sizes(np.arange(size + 1), np.full(size, 1e3), size)
    box = Box(sizes, np.full(size, lower), np.full(size, upper), -1, 0, [])
    method = Method(host, box, SamplePlan(), settings)
    method.aim(rtol, None)
    method.start(np.array(start, float), True, np.inf, None, False)
    method.decide()
    return method


def until(method, kind):
    """After the first action of this kind."""
    while list(Kind)[method.decide()[0]] is not kind:
        method.act()
    method.act()
    method.decide()
    return method


def term(method, name):
    return method.errors[TERMS.index(name)]


@pytest.mark.parametrize("seed", range(5))
def test_a_box_constrained_least_squares_problem(seed):
    matrix, aim = (np.random.default_rng(seed).normal(size=size) for size in ((9, 6), 9))
    end = solve(Map(lambda x: matrix.T @ (matrix @ x - aim), 6), np.full(6, 0.1), -0.3, 0.3)
    assert end.standing["is_solved"]
    exact = optimize.lsq_linear(matrix, aim, (-0.3, 0.3), method="bvls").x
    np.testing.assert_allclose(end.point, exact, atol=1e-9)


@pytest.mark.parametrize(
    ("values", "start", "root"),
    [
        (lambda x: np.arctan(x - 3), [500], [3]),  # Plain Newton steps diverge.
        (lambda x: np.array([x[1] - 1, 2 - x[0]]), [9, -9], [2, 1]),  # A rotation.
        (lambda x: np.clip(x - 1e4, -1, 1), [1], [1e4]),  # Flat for long.
        (lambda x: np.log(x / 1e-3), [5], [1e-3]),  # A full step leaves its domain.
    ],
)
def test_maps_that_defeat_plain_steps(values, start, root):
    end = solve(Map(values, len(start)), start)
    assert end.standing["is_solved"]
    np.testing.assert_allclose(end.point, root, rtol=1e-7)


def test_a_jump_and_an_edge_are_told_apart():
    jump = solve(Map(lambda x: np.sign(x - 2) + 0.3, 1, is_nonsmooth=True), [1])
    edge = solve(Map(lambda x: np.where(x < 2, -1, np.nan), 1), [1])
    assert not (jump.standing["is_solved"] or jump.is_at_edge)
    assert edge.is_at_edge and edge.point == pytest.approx(2)


def test_what_a_map_raises_ends_the_run():
    calls = []

    def values(x):
        calls.append(x)
        return x**3 - 8 if len(calls) < 5 else 1 / 0

    with pytest.raises(ZeroDivisionError):
        solve(Map(values, 1), [30])
    assert len(calls) == 5


@pytest.mark.parametrize("count", [2, 3, 8, 16, 17, 24, 128, 1000])
def test_students_quantile(count):
    assert student_quantile(count) == pytest.approx(stats.t.isf(0.0025, count - 1), rel=1e-5)


def test_the_sampling_term_covers_a_mean():
    draws = np.random.default_rng(0).exponential(size=(8, 60, 500)).mean(axis=1)
    ends = [solve(Map(lambda x, d=d: x - d[:, None], 1, is_exact=False), [3]) for d in draws.T]
    assert 0.98 <= np.mean([abs(end.point - 1) <= term(end, "sampling") for end in ends]) < 1
    width = stats.t.isf(0.0025, 7) * stats.sem(draws[:, 0])
    assert term(ends[0], "sampling") == pytest.approx(width, rel=1e-5)


@pytest.mark.parametrize("power", [1, 3, 5])
def test_the_iteration_term_covers_slow_convergence(power):
    def values(x):
        return (x - 2) ** power + 0.1 * (x - 2) ** (power + 2)

    end = solve(Map(values, 1, has_many_outcomes=True, is_nonsmooth=True), [3], rtol=0.02)
    assert abs(end.point - 2) <= term(end, "iteration") <= 0.05


@pytest.mark.parametrize(("order", "factors"), [(1, (2, 1 / 8)), (2, (2, 0))])
def test_the_smoothing_term_is_twice_the_bias_of_a_power_law(order, factors):
    traits = {"first_width": 0.01, "other_widths": factors, "sees_jumps": True}
    host = Map(lambda x: x - 1 - 3 * host.width**order, 1, order=order, **traits)
    end = solve(host, [1])
    assert term(end, "smoothing") == pytest.approx(2 * 3 * 0.01**order, rel=1e-5)


def test_the_tails_term_is_the_shift_that_an_unsampled_event_gives_the_root():
    """The event has a chance of 16**-5, and is too slight for strata of its own."""
    matrix, loss = np.array([[2.0, 1], [0, 4]]), np.array([1.0, -2])

    def values(x):
        window = host.plan.window
        is_rare = window is not None and window[0].sum() <= 16.0**-5
        return np.tile(matrix @ x - 10 + loss * is_rare, (8, 1))

    host = Map(values, 2, is_exact=False)
    end = until(solve(host, [1, 1], rtol=1e-3), Kind.PROBE)
    shift = np.abs(np.linalg.solve(matrix, loss * 16.0**-5))
    np.testing.assert_allclose(term(end, "tails"), 2 * shift, rtol=1e-4)


def test_the_jacobians_term_covers_a_difference_across_a_jump():
    noise = np.random.default_rng(0).normal(size=(8, 1))
    host = Map(lambda x: x - 1.5 - 100 * (x < 1) + noise, 1, step=1e-3, is_exact=False)
    end = solve(host, [1.0001])
    assert abs(end.point - 1) < 1e-3 and term(end, "total") > abs(1.5 - noise.mean() - end.point)


def test_the_jacobians_term_covers_one_wild_draw_in_a_direction_that_looks_calm():
    noise = np.random.default_rng(0).normal(size=(8, 2)) * 1e-3
    steepness = np.ones((8, 2))
    steepness[0, 1] = 70
    end = solve(Map(lambda x: steepness * (x - 1) + noise, 2, step=1e-2, is_exact=False), [1, 1])
    true = half_width(replicate_errors(noise))
    assert term(end, "sampling")[1] < true[1] / 30
    assert (term(end, "sampling") + term(end, "jacobian") >= 0.99 * true).all()


@pytest.mark.parametrize(("offset", "is_confirmed"), [(0.0, True), (0.01, False)])
def test_an_interval_is_tested_by_its_ends(offset, is_confirmed):
    """After the first pass, the draws put the root elsewhere."""
    noise, moved = np.random.default_rng(0).normal(size=(8, 1)) * 1e-4, [0.0]
    host = Map(lambda x: x - 1 + noise - moved[0], 1, is_exact=False)
    method = until(solve(host, [2], rtol=1e-2), Kind.PROBE)
    moved[0] = offset
    assert until(method, Kind.CONFIRM).standing["is_confirmed"] == is_confirmed
