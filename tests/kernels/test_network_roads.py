"""Congested roads as a lower level, against Wardrop's conditions and a search for the toll."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse, stats

import hiergames as hg
from hiergames._api.solve import problem_for
from hiergames._compiler.backend.network_costs import is_network
from hiergames._model.lookup import nodes_of
from hiergames._runtime.session import Session

NODES = 6
STREETS = [(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)]
TAIL, HEAD = np.array(STREETS + [street[::-1] for street in STREETS]).T
RNG = np.random.default_rng(0)
FREE, CAPACITY = RNG.uniform(2, 6, len(TAIL)), RNG.uniform(500, 1500, len(TAIL))
TRIPS = RNG.uniform(100, 500, (NODES, NODES)) * (RNG.random((NODES, NODES)) < 0.9)
TRIPS *= 1 - np.eye(NODES)
CHARGED = 1.0 * (np.arange(len(TAIL)) == 0)
DELAYS = {
    "quartic": lambda flow: FREE * (1 + 0.15 * (flow / CAPACITY) ** 4),
    "exponential": lambda flow: FREE * np.exp(0.5 * flow / CAPACITY),
    # Oncoming cars also slow a street, but not symmetrically, so there is no potential.
    "two-way": lambda flow: FREE * (1 + ((flow + 0.2 * np.roll(flow, 7)) / CAPACITY) ** 2),
}


def routes():
    """Every simple path, as its pair and a column of the links that it uses."""
    link = {ends: k for k, ends in enumerate(zip(TAIL, HEAD, strict=True))}
    for length in range(2, NODES + 1):
        for nodes in itertools.permutations(range(NODES), length):
            steps = list(itertools.pairwise(nodes))
            if all(step in link for step in steps):
                used = np.isin(np.arange(len(TAIL)), [link[step] for step in steps])
                yield nodes[0] * NODES + nodes[-1], 1.0 * used


def toll_game(form, delay, levels=None):
    game = hg.Game()
    toll = game.leader("toll", lower=0, upper=20)
    law = stats.uniform(0.2, 1.3)
    level = game.random("level", law) if levels is None else game.scenarios("level", levels)
    if form == "links":
        cars, eye = game.follower("cars", (NODES, len(TAIL)), lower=0), np.eye(NODES)
        flow = cars.sum(axis=0)
        game.vi(cars, np.broadcast_to(delay(flow) + toll * CHARGED, cars.shape))
        # Each origin's own row is implied by the others, and is stated all the same.
        arriving = level * (TRIPS - np.diag(TRIPS.sum(axis=1)))
        game.constrain(cars, cars @ (eye[HEAD] - eye[TAIL]) == arriving)
    else:
        pairs, uses = map(np.array, zip(*routes(), strict=True))
        cars = game.follower("cars", len(pairs), lower=0)
        flow, served = cars @ uses, np.unique(pairs)
        game.vi(cars, uses @ (delay(flow) + toll * CHARGED))
        game.constrain(cars, (served[:, None] == pairs) @ cars == level * TRIPS.ravel()[served])
    game.maximize(toll, toll * flow[0])
    return game, level, flow


def at_toll(game, expression, toll, count):
    problem = problem_for(game)
    assert any(map(is_network, problem.lower.blocks))
    nodes = problem.solved(nodes_of(problem.model, expression).ravel().tolist())
    session = Session(problem, np.zeros(0), 0, 1)
    return session.draws(problem.compile_samples(nodes), np.array([toll]), 1, count)


@pytest.mark.parametrize("form", ["links", "paths"])
@pytest.mark.parametrize("delay", DELAYS)
def test_no_driver_has_a_cheaper_route(form, delay):
    game, level, flow = toll_game(form, DELAYS[delay])
    for toll in (0.0, 3.0, 20.0):
        for drawn in at_toll(game, np.concatenate([level[None], flow]), toll, 20):
            trips, cost = drawn[0] * TRIPS, DELAYS[delay](drawn[1:]) + toll * CHARGED
            shortest = sparse.csgraph.dijkstra(sparse.csr_matrix((cost, (TAIL, HEAD))))
            arriving = np.bincount(HEAD, drawn[1:]) - np.bincount(TAIL, drawn[1:])
            assert_allclose(arriving, trips.sum(axis=0) - trips.sum(axis=1), atol=1e-7)
            assert_allclose(cost @ drawn[1:], (shortest * trips).sum(), rtol=1e-9)


@pytest.mark.parametrize("form", ["links", "paths"])
def test_the_revenues_slope_matches_differences_with_the_same_bits_on_threads(form):
    game, _, flow = toll_game(form, DELAYS["quartic"])
    problem, point = problem_for(game), np.array([3.0])
    slopes = Session(problem, np.zeros(0), 0, 1).draws(
        problem.compile_samples(problem.field_nodes()), point, 1, 30
    )
    above, below = (toll * at_toll(game, flow[0], toll, 30) for toll in (3.0001, 2.9999))
    assert_allclose(-slopes, (above - below) / 2e-4, rtol=1e-5, atol=1e-3)
    sessions = [Session(problem, np.zeros(0), 0, threads) for threads in (1, 3)]
    compiled, points = problem.field("drawn"), np.array([[9.0], [3.0]])
    assert_array_equal(*(s.means(compiled, points, s.fresh_batch(5, 40)) for s in sessions))


def test_links_and_paths_give_the_toll_that_a_search_finds():
    pairs, uses = map(np.array, zip(*routes(), strict=True))
    serves, levels = 1.0 * (np.unique(pairs)[:, None] == pairs), np.array([0.9, 1.2])
    trips = TRIPS.ravel()[np.unique(pairs)] / 1e3

    def revenue(toll, level):
        """From the least of Beckmann's potential, in thousands of cars."""

        def potential(cars):
            flow = 1e3 * cars @ uses
            area = FREE * flow * (1 + 0.03 * (flow / CAPACITY) ** 4) + toll * CHARGED * flow
            return area.sum() / 1e3, uses @ (DELAYS["quartic"](flow) + toll * CHARGED)

        start = (level * trips / serves.sum(axis=1)) @ serves
        found = optimize.minimize(
            potential,
            start,
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(0),
            constraints=optimize.LinearConstraint(serves, level * trips, level * trips),
            options={"ftol": 1e-12, "maxiter": 300},
        )
        return 1e3 * toll * (found.x @ uses)[0]

    results = [
        hg.solve(toll_game(form, DELAYS["quartic"], levels)[0], rng=0)
        for form in ("links", "paths")
    ]
    assert all(result.success for result in results)
    toll = float(results[0]["toll"])
    assert_allclose(results[1]["toll"], toll, rtol=2e-3)
    tolls = np.clip([toll, 0.97 * toll, 1.03 * toll, 0.5 * toll, 20], 0, 20)
    revenues = [sum(revenue(x, level) for level in levels) for x in tolls]
    assert revenues[0] >= max(revenues) * (1 - 1e-5)
