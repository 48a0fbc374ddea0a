"""Finding expressions, names and values in a model and in its copies."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from graph_reference import evaluate, leaves
from scipy import stats

import hiergames as hg
from hiergames._model import lookup
from hiergames._model.describe import describe, leaf_name


@pytest.fixture
def stated():
    game = hg.Game()
    game.parameter("tax", 1)
    game.parameter("costs", [2, 3])
    game.random("demand", stats.norm(), 2)
    game.scenarios("weather", pd.DataFrame({"sun": [1, 2], "wind": [3, 4]}))
    x, y, z = game.leaders("x", 2), game.follower("y"), game.leader("z")
    for variable in (x, y, z):
        game.minimize(variable, variable**2)
    return game, game._snapshot(), x


def test_vectors_are_in_serial_order(stated):
    _, model, _ = stated
    assert lookup.parameter_vector(model, None).tolist() == [1, 2, 3]
    assert lookup.parameter_vector(model, {"costs": 9}).tolist() == [1, 9, 9]
    assert lookup.leader_vector(model, {"z": 3, "x": [1, 2]}).tolist() == [1, 2, 3]
    partial = lookup.leader_vector(model, {"z": 3}, partial=True)
    np.testing.assert_array_equal(partial, [np.nan, np.nan, 3])
    for row in ([6, 7], {"wind": 7, "sun": 6}, pd.Series({"wind": 7, "sun": 6})):
        assert lookup.scenario_vector(model, {"weather": row, "demand": 5}).tolist() == [5, 5, 6, 7]


@pytest.mark.parametrize(
    ("function", "argument", "message"),
    [
        (lookup.nodes_of, "Demnd", "Did you mean 'demand'"),
        (lookup.nodes_of, hg.Game().leaders("x", 2), "'x' of another game"),
        (lookup.parameter_vector, {"cost": 1}, "Did you mean 'costs'"),
        (lookup.parameter_vector, {"costs": [1, 2, 3]}, r"'costs' has shape \(3,\)"),
        (lookup.parameter_vector, {"tax": np.nan}, "'tax' has a missing"),
        (lookup.parameter_vector, [1, 2, 3], "Expected a dict"),
        (lookup.leader_vector, {"x": 1}, "no value for 'z'"),
        (lookup.leader_vector, {"x": 1, "y": 1, "z": 1}, "no leader variable named 'y'"),
        (lookup.scenario_vector, None, "no value for 'demand', 'weather'"),
        (lookup.scenario_vector, {"demand": 1, "weather": {"sun": 1}}, r"weather\['wind'\]"),
    ],
)
def test_refusals(function, argument, message, stated):
    with pytest.raises(hg.ModelError, match=message):
        function(stated[1], argument)


def test_later_declarations_are_not_in_an_earlier_model(stated):
    game, model, x = stated
    for later in (game.parameter("later", 1), game.constrain(x, x <= 1)):
        with pytest.raises(hg.ModelError, match="after this solve"):
            lookup.nodes_of(model, x + later)
    assert evaluate(model.graph, lookup.nodes_of(model, x.sum()), leaves((x, [1, 2]))) == 3


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_expressions_cross_to_copies_that_have_grown_apart(duplicate, stated):
    game, model, x = stated
    copied, twin = duplicate((model, x))
    assert copied.simulators is copied.graph.simulators is not model.simulators
    at = leaves((x, [1, 4]))
    here, there = np.sqrt(x) + 1, np.maximum(twin, 2) * 3
    assert evaluate(copied.graph, lookup.nodes_of(copied, here), at).tolist() == [2, 3]
    assert evaluate(model.graph, lookup.nodes_of(model, there), at).tolist() == [6, 12]
    simulated = hg.external(np.cos, x)
    assert lookup.nodes_of(copied, simulated) == lookup.nodes_of(copied, simulated)
    assert [simulator.function for simulator in copied.simulators] == [np.cos]
    with pytest.raises(hg.ModelError, match="'later'"):
        lookup.nodes_of(copied, game.parameter("later", 1))


def test_descriptions(stated):
    _, model, x = stated
    assert leaf_name(model, lookup.nodes_of(model, "weather")[1]) == "weather['wind']"
    assert describe(model, np.log(3 * x[1] - 1)._nodes) == "log(3 * x[1] - 1)"
    assert describe(model, hg.external(np.cos, x, size=2)._nodes[1]) == "cos(x[0], x[1])[1]"
    assert describe(model, np.log(3 * x[1] - 1)._nodes, limit=8) == "log(3..."
