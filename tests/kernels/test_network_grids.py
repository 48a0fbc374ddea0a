"""Markets on small grids, however they are stated and however degenerate, against HiGHS."""

from dataclasses import replace

import complementarity_problems as problems
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from small_grids import FORMS, Grid

import hiergames as hg
from hiergames._api.solve import problem_for
from hiergames._compiler.backend.network_costs import is_network
from hiergames._kernels.status import Status
from hiergames._runtime.session import Session


def parallel_lines(grid):
    doubled = grid.with_lines(np.tile(np.arange(len(grid.rate)), 2))
    return replace(doubled, rate=doubled.rate / 2)


def equal_costs(grid):
    twins = grid.with_units(np.r_[:3, : len(grid.cost)])
    return replace(twins, cost=np.where(twins.cost < 1000, 20 + 10 * (twins.cost > 35), 1000.0))


def islands(grid):
    """Buses 0 to 3 are one, and bus 4 is one by itself."""
    group = np.r_[0, 0, 0, 0, 1, np.full(len(grid.load) - 5, 2)]
    doubled = parallel_lines(grid)
    return doubled.with_lines(doubled.ends @ group == 0)


def unlimited_lines(grid):
    rate = grid.rate.copy()
    rate[:12:4], rate[1:12:4] = np.inf, [1e9, 1e20, 1e30]
    return replace(grid, rate=rate)


def idle_parts(grid):
    """A plant with no capacity, a line with none, and free power."""
    return replace(
        grid,
        cap=np.r_[0, grid.cap[1:]],
        cost=np.r_[grid.cost[:2], 0, grid.cost[3:]],
        rate=np.r_[grid.rate[:-1], 0],
    )


KINDS = [replace, parallel_lines, equal_costs, islands, unlimited_lines, idle_parts]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("quadratic", [False, True])
def test_clears_degenerate_grids(kind, form, quadratic):
    grid = kind(Grid.meshed(KINDS.index(kind), quadratic=quadratic))
    loads, outputs, prices = grid.sampled(form)
    for k in np.argsort(loads.sum(axis=1))[[0, 13, 26, -1]]:
        grid.assert_clears(loads[k], outputs[k], prices[k])


@pytest.mark.parametrize("form", FORMS)
def test_a_larger_grid_has_the_prices_of_highs(form):
    """Enough changes of the active set for several new factorisations in a block."""
    grid = Grid.meshed(7, buses=60)
    grid.load += 1
    loads, _, prices = grid.sampled(form, 300)
    for load, price in zip(loads[::30], prices[::30], strict=True):
        assert_allclose(price, grid.least_cost(load, grid.cost).eqlin.marginals, atol=1e-7)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("power", "money"), [(1e6, 1e-3), (1e-4, 1e7)])
def test_units_do_not_matter(form, power, money):
    grid = Grid.meshed(3, quadratic=True)
    grid.load += 1
    quantities = {name: getattr(grid, name) * power for name in ("rate", "cap", "load")}
    scaled = replace(
        grid, **quantities, cost=grid.cost * money / power, slope=grid.slope * money / power**2
    )
    assert_allclose(scaled.sampled(form)[2] * power / money, grid.sampled(form)[2], atol=1e-7)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("short_of", ["plants", "lines"])
def test_demand_that_cannot_be_met_is_refused_by_name(form, short_of):
    grid = Grid.meshed(0).with_units(np.arange(6))
    if short_of == "plants":
        grid.rate, grid.cap = 10 * grid.rate, grid.cap * grid.load.sum() / grid.cap.sum()
    else:
        grid.rate, grid.cap = 0.9 * grid.rate, 10 * grid.cap
    assert grid.least_cost(0.3 * grid.load, grid.cost).status == 0
    assert grid.least_cost(1.4 * grid.load, grid.cost).status == 2
    with pytest.raises(hg.SolveError, match=r"followers .?output.* no solution.*Scenario: level"):
        grid.sampled(form)


def strategic_game(grid, form, leaders):
    """Each leader rents out a plant's capacity, marks up another's cost, and adds some load."""
    game, units = hg.Game(), np.eye(len(grid.cost))
    level = game.random("level", stats.uniform(0.5, 0.7))
    x = game.leaders("x", leaders, 3, lower=0, upper=40)
    cap = np.concatenate([x[:, 0], grid.cap[leaders:]])
    cost = grid.cost + x[:, 1] @ units[3 : 3 + leaders]
    load = level * grid.load + x[:, 2] @ np.eye(len(grid.load))[:leaders]
    output, price = grid.market(game, form, load, cost, cap)
    game.maximize(x, (price @ grid.site * output)[:leaders] + output[3 : 3 + leaders] ** 2)
    problem = problem_for(game)
    assert any(map(is_network, problem.lower.blocks))
    return problem


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("quadratic", [False, True])
def test_derivatives_match_differences_within_regimes(form, quadratic):
    grid = Grid.meshed(5, quadratic=quadratic)
    grid.load += 1
    problem = strategic_game(grid, form, 2)
    session, point = Session(problem, np.zeros(0), 0, 1), np.array([20.0, 3, 7, 35, 11, 2])
    slopes = session.draws(problem.compile_samples(problem.field_nodes()), point, 1, 50)
    losses = problem.compile_samples(problem.lagrangians)
    for k, step in enumerate(1e-4 * np.eye(6)):
        above, below = (session.draws(losses, point + s, 1, 50)[:, k // 3] for s in (step, -step))
        assert_allclose(slopes[:, k], (above - below) / 2e-4, rtol=1e-6, atol=1e-4)
    assert np.count_nonzero(slopes) > 50


@pytest.mark.parametrize("form", FORMS)
def test_bits_depend_on_neither_threads_nor_history_nor_vectors(form, monkeypatch):
    """With ties, which of the solutions is found depends on every choice along the way."""
    problem = strategic_game(equal_costs(parallel_lines(Grid.meshed(2))), form, 2)
    compiled, points = problem.field("drawn"), np.array([[20.0, 0, 7, 20, 0, 2], [1, 10, 30] * 2])

    def means(threads, chosen):
        session = Session(problem, np.zeros(0), 0, threads)
        return session.means(compiled, chosen, session.fresh_batch(6, 150))[-1]

    alone = means(1, points[1:])
    assert np.isfinite(alone).all()
    assert_array_equal(means(1, points), alone)
    assert_array_equal(means(3, points), alone)
    monkeypatch.setenv("HIERGAMES_SIMD", "portable")
    assert_array_equal(means(2, points), alone)


def test_slopes_that_vary_by_scenario():
    grid, game = Grid.meshed(4, quadratic=True), hg.Game()
    grid.load += 1
    fuel = game.random("fuel", stats.uniform(0.5, 2))
    game.minimize(idle := game.leader("idle"), idle**2)
    output, price = replace(grid, slope=fuel * grid.slope).market(game, "angles", grid.load)
    result = hg.solve(game, rng=0, check=False)
    for drawn in zip(*(result.sample(e, 6, rng=0) for e in (fuel, output, price)), strict=True):
        replace(grid, slope=drawn[0] * grid.slope).assert_clears(grid.load, *drawn[1:])


@pytest.mark.parametrize("curvature", [0, 1])
def test_a_large_network_goes_on_from_an_interior_point(curvature):
    rng = np.random.default_rng(curvature)
    problem = problems.network(rng, 17, curvature)
    solver = problem.solver()
    for _ in range(4):
        status, z = problem.solve(solver)
        assert status == Status.OK
        assert problem.error(z) < 1e-11
        problem.q = problem.q * rng.normal(1, 0.05, problem.q.size)
