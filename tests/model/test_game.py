"""Declarations and objectives: what reaches the model, and what is refused."""

import copy
import ctypes
import pickle

import numpy as np
import pytest
from graph_reference import evaluate, leaves
from scipy import LowLevelCallable, stats

import hiergames as hg


def test_players_losses_and_serial_numbers():
    game = hg.Game()
    x, y = game.leaders("x", 2, 3), game.follower("y", lower=0)
    z, w = game.leaders("z", 2), game.followers("w", 2)
    game.maximize([x, z], x.sum(1) * z * y, risk=hg.CVaR(0.9, 0.5))
    game.minimize(w, (w @ w) * y)
    game.vi(y, y - 1)
    model = game._snapshot()
    assert [p.name for p in model.players] == ["(x[0], z[0])", "(x[1], z[1])", "y", "w[0]", "w[1]"]
    assert [model.graph.data[leaf] for leaf in model.players[1].decisions] == [3, 4, 5, 7]
    assert [p.risk for p in model.players] == [(0.9, 0.5)] * 2 + [None] * 3
    at = leaves((x, [[1, 2, 3], [4, 5, 6]]), (z, [1, 2]), (y, 10), (w, [3, 4]))
    goals = [p.vi_map[0] if p.loss is None else p.loss for p in model.players]
    assert evaluate(model.graph, goals, at).tolist() == [-60, -300, 9, 250, 250]


def test_vi_of_a_list_pairs_each_decision_with_its_map():
    game = hg.Game()
    x, z = game.leaders("x", 2, 2), game.leaders("z", 2)
    game.vi([z, x], [z, x])
    assert [p.vi_map == p.decisions for p in game._snapshot().players] == [True, True]


def test_snapshots_are_cached_and_outlive_edits():
    game = hg.Game()
    x = game.leader("x", lower=1, upper=1)
    game.minimize(x, x**2)
    first = game._snapshot()
    np.exp(x)
    assert game._snapshot() is first
    game.constrain(x, x <= 3)
    second = game._snapshot()
    game.parameter("unused", 1)
    models = [first, second, game._snapshot()]
    assert [(len(m.constraints), len(m.parameters)) for m in models] == [(0, 0), (1, 0), (1, 1)]


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("game.follower('x')", "'x' is already used"),
        ("game.parameter('noise', 1)", "'noise' is already used"),
        ("game.leader(3)", "nonempty string"),
        ("game.leaders('z', 0)", "count of 'z'"),
        ("game.leaders('z', 2.0)", "count of 'z'"),
        ("game.leader('z', (2, -1))", "size of 'z'"),
        ("game.leaders('z', 2, lower=[0, 3], upper=2)", r"z\[1\] are crossed"),
        ("game.leader('z', lower=np.inf)", "crossed"),
        ("game.leader('z', 2, upper=[1, 2, 3])", r"upper bound of 'z' has shape \(3,\)"),
        ("game.leader('z', lower=np.nan)", "lower bound of 'z' has a missing"),
        ("game.leader('z', upper=p + noise)", "'z' contains noise"),
        ("game.leader('z', upper=x[1])", r"'z' contains x\[1\]"),
        ("game.follower('z', upper=2 * y)", "'z' contains y"),
        ("game.follower('z', upper=hg.expect(noise))", "hg.expect"),
        ("game.follower('z', upper=hg.external(len, x))", "hg.external"),
        ("game.parameter('z', [1, np.nan])", "'z' has a missing"),
        ("game.random('z', stats.norm(0, -1))", "'z'"),
        ("game.random('z', 3)", "'z'"),
        ("game.minimize(x, x[:2])", r"'x' has shape \(2,\)"),
        ("game.minimize(y, x)", r"'y' has shape \(3,\)"),
        ("game.minimize(x, x <= 1)", "comparison"),
        ("game.minimize(done, done)", "'done' already has an objective"),
        ("game.vi(done, done)", "'done' already has an objective"),
        ("game.minimize(x[0], x[0])", "whole variable 'x'"),
        ("game.minimize(p, p)", "Expected a variable"),
        ("game.minimize([], p)", "empty"),
        ("game.minimize([x, x], x)", "'x' twice"),
        ("game.minimize([x, y], x)", "one level"),
        ("game.minimize([x, single], x)", "same owners"),
        ("game.minimize(foreign, x)", "'x' of another game"),
        ("game.minimize(x, foreign)", "'x' of another game"),
        ("game.minimize(y, hg.expect(y))", "only in a leader's objective"),
        ("game.minimize(y, y * hg.external(len, x))", "hg.external"),
        ("game.minimize(y, y, risk=hg.CVaR(0.9))", "'y' cannot take risk"),
        ("game.minimize(x, x, risk=0.9)", "hg.CVaR"),
        ("game.vi(x, x.sum())", r"'x' has shape \(\)"),
        ("game.vi([x, single], [x])", "same owners"),
        ("game._snapshot()", "No objective was given for 'x', 'y', 'single'"),
        ("hg.Game()._snapshot()", "no players"),
        ("hg.CVaR(95)", "level"),
        ("hg.CVaR(1)", "level"),
        ("hg.CVaR(0.9, 2)", "weight"),
        ("hg.CVaR([0.9])", "one number"),
        ("game.constrain(x, hg.expect(hg.expect(x) + 1) <= 1)", "nested"),
        ("hg.expect(x <= 1)", r"hg.expect\(a\) <= b"),
        ("hg.external(3, x)", "must be a function"),
        ("hg.external(len, 1.0)", "must contain an expression"),
    ],
)
def test_mistakes_name_the_culprit_and_change_nothing(statement, message):
    game = hg.Game()
    names = {
        "x": game.leaders("x", 3),
        "y": game.follower("y"),
        "single": game.leader("single"),
        "done": game.leader("done"),
        "p": game.parameter("p", 1),
        "noise": game.random("noise", stats.norm()),
        "foreign": hg.Game().leaders("x", 3),
    }
    game.minimize(names["done"], names["done"] ** 2)
    with pytest.raises(hg.ModelError, match=message):
        eval(statement, {"game": game, **names, **globals()})
    z = game.leader("z")
    assert z._graph.data[z._nodes] == 5


def test_bounds_may_mix_expressions_and_infinity():
    game = hg.Game()
    p = game.parameter("p", 2)
    x = game.leader("x", 2, lower=[abs(p), -np.inf])
    y = game.follower("y", 2, upper=np.where([True, False], x, np.inf))
    game.minimize(x, 0)
    game.minimize(y, 0)
    model, at = game._snapshot(), leaves((p, -2), (x, 7))
    assert evaluate(model.graph, model.variables[0].lower, at).tolist() == [2, -np.inf]
    assert evaluate(model.graph, model.variables[1].upper, at).tolist() == [7, np.inf]


def test_external_records_its_call():
    game = hg.Game()
    x = game.leaders("x", 2)
    output = hg.external(np.add, x, 5, [x[1]], size=2)
    game.minimize(x, output)
    model = game._snapshot()
    (simulator,) = model.simulators
    assert (simulator.input_shapes, simulator.output_shape) == (((2,), (), (1,)), (2,))
    (call,) = model.graph.args[model.players[1].loss]
    assert model.graph.data[model.players[1].loss] == 1
    assert evaluate(model.graph, model.graph.args[call], leaves((x, [1, 2]))).tolist() == [
        1,
        2,
        5,
        2,
    ]


def test_external_checks_a_compiled_signature():
    x, doubles = hg.Game().leader("x"), ctypes.POINTER(ctypes.c_double)
    right = ctypes.CFUNCTYPE(ctypes.c_int, doubles, doubles, ctypes.c_void_p)(lambda *_: 0)
    wrong = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(lambda _: 0)
    assert hg.external(LowLevelCallable(right), x).shape == ()
    with pytest.raises(hg.ModelError, match=r"not 'double \(double\)'"):
        hg.external(LowLevelCallable(wrong), x)
    with pytest.raises(hg.ModelError, match="wrapped"):
        hg.external(right, x)


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda g: pickle.loads(pickle.dumps(g))]
)
def test_a_copy_is_independent_and_takes_the_originals_expressions(duplicate):
    game = hg.Game()
    x = game.leaders("x", 2)
    game.minimize(x, (x - game.random("noise", stats.norm())) ** 2)
    other = duplicate(game)
    tax, cap = game.parameter("tax", 1), other.parameter("cap", 2)
    other.constrain(x, np.exp(x) <= cap)
    assert [p.name for p in game._snapshot().parameters] == ["tax"]
    assert not game._snapshot().constraints
    model = other._snapshot()
    rows = evaluate(model.graph, model.constraints[0].rows, leaves((x, 0), (cap, 5)))
    assert rows.tolist() == [-4, -4]
    with pytest.raises(hg.ModelError, match="'tax' of another game"):
        other.constrain(x, x <= tax)


def test_ten_thousand_terms_need_no_recursion():
    game = hg.Game()
    x = game.leaders("x", 10_000)
    total = sum(x)
    game.minimize(x, total)
    game.constrain(x, x + total <= 1, shared=False)
    assert len(repr(total)) < 100
    game, x, total = pickle.loads(pickle.dumps(copy.deepcopy((game, x, total))))
    model = game._snapshot()
    assert model.graph is total._graph
    assert model.constraints[0].binds[9_999] == (9_999,)
    assert evaluate(model.graph, model.players[-1].loss, leaves((x, 2))) == 20_000
