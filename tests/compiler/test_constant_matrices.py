"""A constant matrix stays numbers from the model to the kernel, and gives NumPy's answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import hiergames as hg
from hiergames._compiler.problem import problem_of
from hiergames._graph import operations as ops
from hiergames._graph.derivatives import Differentials
from hiergames._graph.graph import Graph
from hiergames._graph.structure import NOBODY, SEVERAL, find_groups, find_owners


def dense_game(size, varying):
    """Followers with the map (M + s E) y - b x, where E is one on `varying` of the diagonal."""
    rng, game = np.random.default_rng(size), hg.Game()
    matrix, push = rng.normal(size=(size, size)) + size * np.eye(size), rng.normal(size=size)
    extra = 1.0 * np.isin(range(size), varying)
    x, y = game.leader("x"), game.follower("y", size)
    game.vi(y, matrix @ y + game.scenarios("s", [1.0, 3.0]) * extra * y - push * x)
    game.minimize(x, (y - 1) @ (y - 1))
    return game, [np.linalg.solve(matrix + s * np.diag(extra), push) for s in (1, 3)]


@pytest.mark.parametrize("varying", [(), (0,), (0, 1, 20, 39), range(40)])
def test_runs_of_numbers_between_varying_entries(varying):
    game, responses = dense_game(40, varying)
    best = np.sum(responses) / np.sum(np.square(responses))
    result = hg.solve(game, rng=0, rtol=1e-8, check=False)
    assert result["x"] == pytest.approx(best, rel=1e-7)


def test_dense_data_adds_no_node_for_each_coefficient():
    size, rng, game = 120, np.random.default_rng(0), hg.Game()
    x, y = game.leader("x"), game.follower("y", size, lower=0)
    game.minimize(y, y @ y / 2 - game.random("a", stats.uniform(1, 1)) * y.sum())
    prices = game.constrain(y, rng.uniform(size=(size, size)) @ y <= 1 + x)
    game.minimize(x, x**2 + prices.sum())
    problem = problem_of(game._stated.model())
    problem.field("drawn"), problem.field("drawn", smooth=True), problem.gauges()
    assert len(problem.lower.blocks[0].column) > 2 * size**2 > 2 * len(problem.g)


@pytest.mark.parametrize("inline", [1, 3, 32])
@pytest.mark.parametrize("seed", range(5))
def test_eliminating_the_aggregates_gives_the_product_of_the_matrices(seed, inline):
    rng, g, size = np.random.default_rng(seed), Graph(), 12
    unknowns = [g.node(ops.FOLLOWER, (), k) for k in range(size)]
    pool, rows = list(unknowns), list(np.eye(size))
    for _ in range(30):
        picks = rng.choice(len(pool), rng.integers(1, 5), replace=False)
        weights = rng.normal(size=len(picks))
        pool.append(g.linear(zip([pool[k] for k in picks], weights, strict=True), 1.0))
        rows.append(weights @ np.array(rows)[picks])
    chosen = [0, *rng.integers(size, len(pool), size - 2)]
    roots, expected = [pool[k] for k in chosen] + [g.one], [rows[k] for k in chosen] + [0 * rows[0]]
    found = Differentials(g, roots, (ops.FOLLOWER,), ops.ON_FOLLOWER).jacobian(
        roots, unknowns, inline
    )
    order = size + len(found.aggregates)
    whole = sparse.csr_array(
        (found.entries.numbers, found.column, found.row_start), (order, order)
    ).toarray()
    sums = np.linalg.solve(whole[size:, size:], whole[size:, :size])
    assert_allclose(whole[:size, :size] - whole[:size, size:] @ sums, expected, atol=1e-12)
    assert (np.diff(found.row_start)[size:] > inline + 1).all()


def test_a_kept_sum_is_an_aggregate_however_short():
    g = Graph()
    y = [g.node(ops.FOLLOWER, (), k) for k in range(2)]
    total = g.sum(y)
    roots = [g.add(total, own) for own in y]
    rows = Differentials(g, roots, (ops.FOLLOWER,), ops.ON_FOLLOWER, 5, kept=[total])
    assert rows.jacobian(roots, y, 5).aggregates == []
    assert rows.jacobian(roots, y, 5, kept=[total]).aggregates == [total]


def test_owners_and_groups():
    g = Graph()
    a, b, c, d = (g.node(ops.LEADER, (), k) for k in range(4))
    noise = g.node(ops.RANDOM, (), 0)
    roots = [g.multiply(a, noise), g.add(b, noise), g.apply(ops.EXP, g.add(a, c)), g.add(d, noise)]
    assert find_owners(g, [*roots, noise], {a: 0, b: 1, c: 2}, ops.ON_LEADER) == [
        *(0, 1, SEVERAL, NOBODY, NOBODY)
    ]
    assert find_owners(g, roots[2:3], {a: 7, c: 7}, ops.ON_LEADER) == [7]
    assert find_groups(g, [a, b, c, d], roots, ops.ON_LEADER) == [[0, 2], [1], [3]]
    assert find_groups(g, [a, b, c, d], [b, noise, noise, c], ops.ON_LEADER) == [[0, 1], [2, 3]]
