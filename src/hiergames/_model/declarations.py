"""From the arguments of a declaration to what it declares, with its leaves and labels."""

from __future__ import annotations

from typing import Any

from hiergames._graph.operations import FOLLOWER, LEADER, PARAMETER, RANDOM
from hiergames._model import rules
from hiergames._model.distributions.laws import distribution_law, table_law
from hiergames._model.distributions.tables import Table
from hiergames._model.expressions.alignment import broadcast_together, fitted, has_labels, recall
from hiergames._model.expressions.alignment import unlabelled as without_labels
from hiergames._model.expressions.named_graph import NamedGraph
from hiergames._model.expressions.operands import nodes_in
from hiergames._model.labels.axis import Axis, Labels, Strength, at_least, labels_or_none
from hiergames._model.labels.grouping import groups
from hiergames._model.labels.sources import read_size
from hiergames._model.spec import Floats, Parameter, RandomInput, Variable
from hiergames._util.errors import ModelError
from hiergames._util.limits import check_entries
from hiergames._util.validation import as_floats, broadcast


def variable(
    graph: NamedGraph,
    name: str,
    is_leader: bool,
    rows: tuple[int, Axis | None] | None,
    size: Any,
    bounds: tuple[Any, Any],
    owner: Any,
    integer: bool,
) -> Variable:
    """`rows` is the count of players, with their labels, if there is a row for each."""
    shape, axes = read_size(size, f"size of {name!r}")
    if rows is not None:
        shape, axes = (rows[0], *shape), (rows[1], *axes)
    graph.reserve(check_entries(shape, repr(name)), repr(name))
    labels, sides, met = labels_or_none(axes), [], []
    for side, bound in zip(("lower", "upper"), bounds, strict=True):
        what = f"The {side} bound of {name!r}"
        plain, found = fitted(bound, labels, len(shape), what)
        sides.append(broadcast(nodes_in(graph, plain, what, allow_infinite=True), shape, what))
        # An axis declared by count takes the keys of a keyed bound, unless that is broadcast.
        found = labels_or_none(
            [a if a and len(a) == n else None for a, n in zip(found or (), shape, strict=False)]
        )
        labels = at_least(Strength.KEYED, found)
        met.append((found, what))
    low, high = sides
    rules.check_bounds(graph, low, high, name, is_leader, labels)
    rules.check_whole_numbers(graph, low, high, name, is_leader, integer)
    first = labels[0] if labels else None
    count, players = (None, None) if rows is None else (rows[0], first)
    owners = None
    if owner is not None:
        what = f"The owner of {name!r}"
        if not shape:
            raise ModelError(f"{what} needs entries to own: give a size, such as plants.index.")
        players, owners, found_first = groups(first, shape[0], owner, what)
        count = len(players)
        met.append(((found_first,), what))
    nodes = graph.declare(LEADER if is_leader else FOLLOWER, name, shape, labels)
    graph.bounds[name] = low, high
    for found, what in met:
        for k, axis in enumerate(found or ()):
            recall(graph.declaration_of(int(nodes.flat[0])), k, axis, what)
    return Variable(
        name, is_leader, nodes, low, high, count, bool(integer), labels, players, owners
    )


def parameter(graph: NamedGraph, name: str, value: Any) -> Parameter:
    check_entries(getattr(value, "shape", ()), repr(name))
    plain, labels = without_labels(value)
    values = as_floats(plain, f"The value of {name!r}")
    nodes = graph.declare(PARAMETER, name, values.shape, at_least(Strength.LABELLED, labels))
    return Parameter(name, nodes, values, labels)


def random(graph: NamedGraph, name: str, distribution: Any, size: Any) -> RandomInput:
    shape, axes = read_size(size, f"size of {name!r}")
    check_entries(shape, repr(name))
    distribution, labels = _with_aligned_arguments(name, distribution, axes)
    law, drawn = distribution_law(name, distribution, None if size is None else shape)
    if type(distribution).__name__ == "multivariate_normal_frozen":
        # As in SciPy, `size` counts vectors, and axes of length one are dropped.
        kept = [axis for axis, length in zip(axes, shape, strict=True) if length != 1]
        labels = labels_or_none([*kept, None][: len(drawn)])
    elif labels is not None:
        padded = [*[None] * len(drawn), *labels][-len(drawn) :]
        labels = labels_or_none(
            [a if a and len(a) == n else None for a, n in zip(padded, drawn, strict=True)]
        )
    nodes = graph.declare(RANDOM, name, drawn, at_least(Strength.LABELLED, labels))
    return RandomInput(name, nodes, law, labels)


def scenarios(graph: NamedGraph, name: str, table: Table, weights: Floats | None) -> RandomInput:
    values = table.values
    law = table_law(values.reshape(len(values), -1), weights)
    nodes = graph.declare(RANDOM, name, values.shape[1:], at_least(Strength.NUMBERED, table.labels))
    return RandomInput(name, nodes, law, table.labels, table.rows)


def _with_aligned_arguments(
    name: str, distribution: Any, axes: tuple[Axis | None, ...]
) -> tuple[Any, Labels]:
    """A frozen SciPy distribution keeps its arguments as they were given, labels and all."""
    args, options = getattr(distribution, "args", ()), getattr(distribution, "kwds", {})
    labels, what = labels_or_none(axes), f"An argument of the distribution of {name!r}"
    if not hasattr(distribution, "dist") or not has_labels([*args, *options.values()]):
        return distribution, labels
    given = [*args, *options.values()]
    if labels is None:
        given, labels = broadcast_together(given, what)
    else:
        given = [fitted(value, labels, len(axes), what)[0] for value in given]
    given = [as_floats(value, what, allow_infinite=True)[()] for value in given]
    named = dict(zip(options, given[len(args) :], strict=True))
    return distribution.dist(*given[: len(args)], **named), labels
