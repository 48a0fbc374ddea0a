"""Scenarios of a road network that are solved together, against the same ones solved apart."""

import numpy as np
import pytest
from kernels.test_network_roads import (
    CAPACITY,
    CHARGED,
    DELAYS,
    FREE,
    HEAD,
    NODES,
    TAIL,
    TRIPS,
    toll_game,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import hiergames as hg
from hiergames._api.solve import problem_for
from hiergames._model.lookup import nodes_of
from hiergames._operators.jumps import jump_suspects
from hiergames._runtime.session import Session
from hiergames._sampling.plan import Batch

KEYS = np.array([5], np.uint64)
POWER = {"real power": lambda flow: FREE * (1 + 0.15 * (flow / CAPACITY) ** 3.5)}


def tolls_game(delay, level, tolled=1):
    """Tolls on the first links. `delay` and `level` are functions that also take the game."""
    game, eye = hg.Game(), np.eye(NODES)
    chosen = game.leader("tolls", tolled, lower=0, upper=20)
    tolls = chosen @ np.eye(tolled, len(TAIL))
    cars = game.follower("cars", (NODES, len(TAIL)), lower=0)
    flow = cars.sum(axis=0)
    game.vi(cars, np.broadcast_to(delay(game, flow) + tolls, cars.shape))
    arriving = cars @ (eye[HEAD] - eye[TAIL])
    game.constrain(cars, arriving[eye == 0] == level(game) * TRIPS[eye == 0])
    game.maximize(chosen, tolls @ flow)
    return game


def session_for(game, threads=1):
    return Session(problem_for(game), np.zeros(0), 0, threads)


@pytest.mark.parametrize("form", ["links", "paths"])
@pytest.mark.parametrize("delay", [*DELAYS, *POWER])
def test_close_scenarios_leave_no_cheaper_route(form, delay):
    delay = (DELAYS | POWER)[delay]
    game, level, flow = toll_game(form, delay)
    session = session_for(game)
    shown = nodes_of(session.problem.model, np.concatenate([level[None], flow]))
    compiled = session.problem.compile_samples(session.problem.solved(shown.tolist()))
    for drawn in session.draws(compiled, np.array([3.0]), 1, 128, window=np.array([[0.4, 0.3]])):
        trips, cost = drawn[0] * TRIPS, delay(drawn[1:]) + 3 * CHARGED
        shortest = sparse.csgraph.dijkstra(sparse.csr_matrix((cost, (TAIL, HEAD))))
        arriving = np.bincount(HEAD, drawn[1:]) - np.bincount(TAIL, drawn[1:])
        assert_allclose(arriving, trips.sum(axis=0) - trips.sum(axis=1), atol=1e-7)
        assert_allclose(cost @ drawn[1:], (shortest * trips).sum(), rtol=1e-9)


@pytest.mark.parametrize("tolled", [1, 5])
def test_slopes_over_a_sorted_table_match_differences(tolled):
    """One toll takes a forward system, and several a transposed one."""
    levels = np.linspace(0.3, 1.4, 301)
    game = tolls_game(
        lambda _, flow: DELAYS["quartic"](flow), lambda g: g.scenarios("level", levels), tolled
    )
    session, point, step = session_for(game), np.linspace(3, 1, tolled)[None], 1e-5 * np.eye(tolled)
    slopes = session.means(session.problem.field("exact"), point, Batch(KEYS, 1))[0, 0]
    above, below = (
        session.means(session.problem.values("exact"), point + move, Batch(KEYS, 1))[:, 0, 0]
        for move in (step, -step)
    )
    assert_allclose(slopes, (above - below) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize(("samples", "quasi"), [(8192, True), (4099, True), (700, False)])
def test_dealing_keeps_the_samples_of_a_mean_and_its_bits(samples, quasi):
    game = toll_game("links", DELAYS["quartic"])[0]
    sessions, point = [session_for(game, threads) for threads in (1, 3)], np.array([[3.0]])
    problem, batch = sessions[0].problem, Batch(KEYS, samples, quasi)
    # What a machine met before, and the cells that it keeps, must not matter.
    sessions[1].means(problem.field("drawn"), np.geomspace(20, 0.01, 90)[:, None], Batch(KEYS, 2))
    means = [session.means(problem.field("drawn"), point, batch) for session in sessions]
    assert_array_equal(*means)
    each = problem.compile_samples(problem.field_nodes())
    drawn = sessions[0].draws(each, point[0], int(KEYS[0]), samples, quasi=quasi)
    assert_allclose(means[0].item(), drawn.mean(), rtol=1e-8)


def test_a_short_tables_anchors_leave_the_bits_alone():
    game = toll_game("paths", DELAYS["quartic"], np.array([1.2, 0.4, 0.9]))[0]
    session, points = session_for(game), np.geomspace(0.1, 20, 60)[:, None]
    compiled = session.problem.field("exact")
    forth, back = (session.means(compiled, points[::way], Batch(KEYS, 1)) for way in (1, -1))
    assert_array_equal(forth, back[::-1])


def test_a_dealt_scenario_that_fails_is_the_one_named():
    game = tolls_game(
        lambda _, flow: DELAYS["quartic"](flow),
        lambda g: np.sqrt(g.random("level", stats.uniform(-0.02, 1))),
    )
    session = session_for(game)
    with pytest.raises(hg.SolveError, match=r"level = -0\.0"):
        session.defined_means(session.problem.field("drawn"), np.array([3.0]), Batch(KEYS, 64))


def capacity(game):
    return game.random("capacity", stats.uniform(500, 500))


def jam(game):
    return game.scenarios("jam", np.array([0.0, 1.0]))


@pytest.mark.parametrize(
    ("delay", "can_jump"),
    [
        (lambda _, flow: DELAYS["quartic"](flow), False),
        (lambda _, flow: DELAYS["exponential"](flow), False),
        (lambda _, flow: POWER["real power"](flow), False),
        (lambda g, flow: FREE * (1 + (flow / capacity(g)) ** 2), False),
        (lambda g, flow: FREE * (1 + jam(g) * (flow / CAPACITY) ** 2), True),
        (lambda _, flow: FREE * (1 + np.maximum(flow / CAPACITY - 1, 0) ** 2), True),
        (lambda _, flow: FREE * (1 + (1 - CHARGED) * (flow / CAPACITY) ** 2), True),
        (lambda _, flow: FREE + 1e-6 * (flow**2 - np.minimum(flow, CAPACITY) ** 2), True),
    ],
)
def test_a_flow_is_suspected_of_jumps_only_if_its_delay_can_be_flat(delay, can_jump):
    game = tolls_game(delay, lambda _: 1.0)
    assert bool(jump_suspects(problem_for(game))) == can_jump
