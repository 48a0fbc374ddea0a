"""The typed graph against plain Python: sets, dicts and lists that do the same job."""

import copy
import math
import pickle
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from graph_reference import evaluate

from hiergames._graph import operations as ops
from hiergames._graph.graph import Graph
from hiergames._graph.rewrite import count_uses, rewrite, transcribe
from hiergames._util.deadline import BudgetSpent, until


def tangle(seed, size=1500):
    """A graph with sums of every length, long enough for each table to grow several times."""
    rng, g = np.random.default_rng(seed), Graph()
    leaves = [g.node(kind, (), k) for kind in (ops.LEADER, ops.RANDOM) for k in range(5)]
    pool = list(leaves)
    for _ in range(size):
        picks = [pool[k] for k in rng.integers(len(pool), size=rng.choice([2, 3, 9, 70]))]
        if len(picks) == 2:
            pool.append(g.multiply(*(g.apply(ops.TANH, node) for node in picks)))
        else:
            weights = rng.normal(size=len(picks)) / len(picks)
            pool.append(g.linear(zip(picks, weights, strict=True), rng.normal()))
    return g, dict(zip(leaves, rng.normal(size=10), strict=True)), pool[-5:]


def content(g):
    return list(zip(g.op, g.args, g.data, g.depends, strict=True))


def test_each_content_is_one_node():
    g, _, _ = tangle(0)
    nodes = content(g)
    assert len(set(nodes)) == len(nodes) == len(g)
    assert [g.node(op, args, data) for op, args, data, _ in nodes] == list(range(len(nodes)))


@pytest.mark.parametrize("length", [3, 48, 49, 2000])
def test_a_sum_adds_repeated_terms_in_the_order_given(length):
    rng, g = np.random.default_rng(length), Graph()
    leaves = [g.node(ops.LEADER, (), k) for k in range(70_000)]
    nodes = rng.choice(rng.choice(leaves, length // 2 + 1), length).tolist()
    terms = list(zip(nodes, rng.normal(size=length) * 10 ** rng.uniform(0, 9, length), strict=True))
    expected = dict.fromkeys(sorted(nodes), 0.0)
    for node, weight in terms:
        expected[node] += weight
    total = g.linear(terms, 2.0)
    assert (g.args[total], g.data[total]) == (tuple(expected), (tuple(expected.values()), 2.0))


def test_data_comes_back_as_it_was_given():
    g = Graph()
    given = [None, 0, 1, 2**53 + 1, 2**70, -1, -2, (1,), ("kink", 1), b"\0", 0.5]
    nodes = [g.node(ops.MULTIPLIER, (), data) for data in given]
    assert [g.data[node] for node in nodes] == given
    assert g.node(ops.MULTIPLIER, (), np.int64(1)) == nodes[2]
    assert g.constant(-0.0) == g.zero and math.isnan(g.data[g.constant(math.nan)])
    assert g.infinities == {g.scale(g.constant(1e300), -1e300): -math.inf}


def test_searches_find_what_a_walk_over_sets_finds():
    g, _, roots = tangle(1)

    def walk(enter):
        seen = fresh = set(filter(enter, roots))
        while fresh := {arg for node in fresh for arg in g.args[node] if enter(arg)} - seen:
            seen |= fresh
        return sorted(seen)

    assert g.reachable(roots) == walk(lambda node: True)
    assert g.reachable(roots, on=ops.ON_RANDOM) == walk(lambda n: g.depends[n] & ops.ON_RANDOM)
    # A test may itself grow the graph, which moves the arrays under the search.
    assert g.reachable(roots, lambda n: g.scale(n, 1.5) and n % 7) == walk(lambda n: n % 7)
    nodes = g.reachable(roots)
    read = [arg for node in nodes for arg in g.args[node]] + 2 * roots
    assert count_uses(g, nodes, roots) == Counter(read)


def test_rewriting_and_transcribing_keep_values():
    g, values, roots = tangle(2, 300)
    expected = evaluate(g, roots, values)
    folded = rewrite(g, roots, {leaf: g.constant(v) for leaf, v in values.items()}, ~0)
    np.testing.assert_allclose([g.data[node] for node in folded], expected, rtol=1e-12)
    other, moved = Graph(), {}
    other.node(ops.DIGIT, (), (3, 4))
    *copies, digit = transcribe(g, other, [*roots, g.node(ops.DIGIT, (), (1, 2))], moved)
    found = evaluate(other, copies, {moved[leaf]: value for leaf, value in values.items()})
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    assert other.data[digit] == (1, 2)


@pytest.mark.parametrize(
    "twin", [Graph.fork, copy.deepcopy, lambda g: pickle.loads(pickle.dumps(g))]
)
def test_copies_grow_apart(twin):
    g, _, roots = tangle(3, 200)
    g.node(ops.DIGIT, (), (1, 2)), g.constant(math.inf)
    before, other = content(g), twin(g)
    assert content(other) == before and other.infinities == g.infinities
    assert other.node(g.op[roots[0]], g.args[roots[0]], g.data[roots[0]]) == roots[0]
    assert other.node(ops.DIGIT, (), (3, 4)) == g.node(ops.DIGIT, (), (5, 6)) == len(before)
    assert (other.data[-1], g.data[-1]) == ((3, 4), (5, 6))


def test_a_pickle_opens_where_operations_were_met_in_another_order():
    g = Graph()
    g.apply(ops.EXP, g.apply(ops.TANH, g.node(ops.LEADER, (), 0)))
    program = (
        "import pickle, sys; from hiergames._graph import graph, operations as ops; "
        "[graph.Graph().node(op) for op in (ops.PIN, ops.KNOTS, ops.EXP, ops.RANDOM)]; "
        "print(list(pickle.load(sys.stdin.buffer).op))"
    )
    run = subprocess.run(
        [sys.executable, "-c", program], input=pickle.dumps(g), stdout=subprocess.PIPE
    )
    assert run.stdout.decode().strip() == "[CONSTANT, CONSTANT, LEADER, TANH, EXP]"


def test_a_missing_node_is_an_error_and_changes_nothing():
    g = Graph()
    for use in (g.args.__getitem__, g.is_constant, lambda n: g.node(ops.EXP, (n,))):
        with pytest.raises(IndexError, match="no node 2"):
            use(2)
    assert len(g) == 2


def test_the_graph_is_whole_after_a_deadline():
    g = Graph()
    with until(-math.inf), pytest.raises(BudgetSpent):
        for k in range(1000):
            g.node(ops.LEADER, (), k)
    assert [g.node(ops.LEADER, (), k) for k in range(1000)] == list(range(2, 1002))
