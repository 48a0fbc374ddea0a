"""A plain evaluator of the expression graph, written apart from the operations' own rules."""

import numpy as np
from scipy import special

_RULES = {
    "MULTIPLY": np.multiply,
    "CHAIN": lambda a, b: 0.0 if a == 0 or b == 0 else a * b,
    "DIVIDE": np.divide,
    "POWER": np.power,
    "EXP": np.exp,
    "LOG": np.log,
    "LOG1P": np.log1p,
    "LOG_SLOPE": lambda a: np.divide(1.0, abs(a)) if a >= 0 else np.nan,
    "SQRT": np.sqrt,
    "TANH": np.tanh,
    "SIN": np.sin,
    "COS": np.cos,
    "ARCTAN": np.arctan,
    "EXPIT": special.expit,
    "ABS": abs,
    "MAXIMUM": np.maximum,
    "MINIMUM": np.minimum,
    "NORM": lambda *entries: np.sqrt(np.sum(np.square(entries))),
    "STEP": lambda a: np.heaviside(a, 0.5),
    "EXPECT": lambda a: a,
}


def evaluate(graph, nodes, leaf_values):
    """The values of `nodes`, in their shape, in one scenario.

    `leaf_values` maps nodes to floats. A node in it is not looked into, which is how the output of
    a simulator is given.
    """
    roots = np.ravel(nodes).tolist()
    values = dict(leaf_values)
    for node in graph.reachable(roots, lambda node: node not in leaf_values):
        name, data = graph.op[node].name, graph.data[node]
        args = [values[arg] for arg in graph.args[node]]
        if name == "CONSTANT":
            values[node] = data
        elif name == "LINEAR":
            values[node] = np.dot(data[0], args) + data[1]
        else:
            values[node] = _RULES[name](*args)
    return np.reshape([values[root] for root in roots], np.shape(nodes)).astype(float)


def leaves(*pairs):
    """`leaf_values` from pairs of a declared expression and its values."""
    return {
        int(node): float(value)
        for expression, values in pairs
        for node, value in np.broadcast(expression._nodes, values)
    }


def value_of(expression, *pairs):
    return evaluate(expression._graph, expression._nodes, leaves(*pairs))
