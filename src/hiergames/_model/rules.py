"""What may stand where: the rules for bounds, objectives and constraints."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import cast

import numpy as np

from hiergames._graph import operations as ops
from hiergames._model.describe import formula
from hiergames._model.expressions.named_graph import NamedGraph
from hiergames._model.labels.axis import Labels, entry_subscript
from hiergames._model.spec import Model, Nodes
from hiergames._util.errors import ModelError
from hiergames._util.text import printable
from hiergames._util.validation import subscript

_EXPECT_RULE = "hg.expect is allowed only in a leader's objective or constraint"
_MULTIPLIER_RULE = (
    "Only a follower constraint's multiplier may be used, in a leader's objective or constraint."
)
_ON_FOLLOWERS = ops.ON_FOLLOWER | ops.ON_MULTIPLIER
_EXTERNAL_RULE = "Followers are solved with derivatives: hg.external is for leaders only."


def forbid(graph: NamedGraph, nodes: Nodes, marks: int, what: str, remedy: str) -> None:
    """Refuse `nodes` if they depend on any of `marks`, naming the smallest part that does."""
    depends = graph.depends
    for node in nodes.ravel().tolist():
        if depends[node] & marks:
            raise ModelError(f"{what} contains {_culprit(graph, node, marks)}. {remedy}")


def check_bounds(
    graph: NamedGraph, lower: Nodes, upper: Nodes, name: str, is_leader: bool, labels: Labels
) -> None:
    for side, nodes in (("lower", lower), ("upper", upper)):
        what = f"The {side} bound of {name!r}"
        if is_leader:
            remedy = "A leader's bounds may contain only parameters: use game.constrain."
            forbid(graph, nodes, ~(ops.ON_PARAMETER | ops.ON_KINK), what, remedy)
        else:
            remedy = "A follower's bounds may not contain followers: use game.constrain."
            forbid(graph, nodes, ops.ON_FOLLOWER, what, remedy)
            check_follower_part(graph, nodes, what)
    pairs = list(zip(lower.ravel().tolist(), upper.ravel().tolist(), strict=True))
    for pair in dict.fromkeys(pairs):
        # A bound that varies stands in as the number that crosses nothing finite.
        low = graph.data[pair[0]] if graph.is_constant(pair[0]) else -float("inf")
        high = graph.data[pair[1]] if graph.is_constant(pair[1]) else float("inf")
        if not low <= high or low == float("inf") or high == -float("inf"):
            who = printable(name) + entry_subscript(pairs.index(pair), lower.shape, labels)
            raise ModelError(
                f"The bounds of {who} are crossed: no number lies "
                f"between lower={formula(graph, pair[0])} and upper={formula(graph, pair[1])}."
            )


def check_whole_numbers(
    graph: NamedGraph, lower: Nodes, upper: Nodes, name: str, is_leader: bool, integer: object
) -> None:
    if not isinstance(integer, bool | np.bool_):
        raise ModelError(
            f"integer must be True or False, not {integer!r}. For a mixed decision, declare two "
            "variables and give them to one objective as a list."
        )
    if integer and not is_leader:
        raise ModelError(
            f"The follower {name!r} cannot take whole numbers: followers are solved by their "
            "optimality conditions, which only continuous decisions have. Leave out integer=True, "
            "or make it a leader's decision."
        )
    pairs = zip(lower.ravel().tolist(), upper.ravel().tolist(), strict=True) if integer else ()
    for entry, (low, high) in enumerate(pairs):
        who = f"{printable(name)}{subscript(entry, lower.shape)}"
        if ops.is_infinite(graph, low) or ops.is_infinite(graph, high):
            raise ModelError(
                f"The whole number {who} needs finite bounds. Give lower= and upper=, such as 0 "
                "and 1 for yes or no."
            )
        is_known = graph.is_constant(low) and graph.is_constant(high)
        if is_known and math.ceil(graph.data[low]) > graph.data[high]:
            raise ModelError(
                f"No whole number lies between the bounds of {who}, {graph.data[low]:g} and "
                f"{graph.data[high]:g}."
            )


def refuse_whole_numbers(model: Model, who: str, remedy: str) -> None:
    for variable in model.variables:
        if variable.is_integer:
            raise ModelError(
                f"{who} does not handle whole-number decisions, such as {variable.name!r}. {remedy}"
            )


def check_follower_part(graph: NamedGraph, nodes: Nodes, what: str) -> None:
    remedy = f"Followers see the draw and act scenario by scenario; {_EXPECT_RULE}."
    forbid(graph, nodes, ops.ON_EXPECTATION, what, remedy)
    forbid(graph, nodes, ops.ON_MULTIPLIER, what, _MULTIPLIER_RULE)
    forbid(graph, nodes, ops.ON_EXTERNAL, what, _EXTERNAL_RULE)


def check_asked_expectations(model: Model, nodes: Nodes, what: str) -> None:
    """A result knows the means that the objectives hold, and no others."""
    graph = cast(NamedGraph, model.graph)

    def means_in(roots: list[int]) -> set[int]:
        found = graph.reachable(roots, lambda n: graph.depends[n] & ops.ON_EXPECTATION)
        return {node for node in found if graph.op[node] is ops.EXPECT}

    asked = means_in(nodes.ravel().tolist())
    goals = [n for p in model.players if asked for n in p.vi_map or (p.loss or graph.zero,)]
    for node in sorted(asked - means_in(goals)):
        raise ModelError(
            f"{what} contains hg.{formula(graph, node)}, which is in no leader's objective. "
            "result[e] is already a mean: ask for that, and use the number in its place."
        )


def forbid_leader_multipliers(
    graph: NamedGraph, nodes: Nodes, what: str, leader_multipliers: set[int], cleared: set[int]
) -> None:
    """`cleared` gathers the nodes known to be sound, so that a shared sum is searched once."""
    found = graph.reachable(
        nodes.ravel().tolist(), lambda n: graph.depends[n] & ops.ON_MULTIPLIER and n not in cleared
    )
    for node in leader_multipliers.intersection(found):
        raise ModelError(f"{what} contains {formula(graph, node)}. {_MULTIPLIER_RULE}")
    cleared.update(found)


def check_leader_rows(graph: NamedGraph, rows: Nodes, what: str) -> None:
    """Each row must equal the mean of itself with `hg.expect` left out, as solvers sample it."""
    around, outside = _split_at_expectations(graph, rows)
    for node in graph.reachable(
        rows.ravel().tolist(), lambda n: graph.depends[n] & ops.ON_EXPECTATION
    ):
        if graph.op[node] is ops.EXPECT and graph.depends[graph.args[node][0]] & ops.ON_EXPECTATION:
            raise ModelError(
                f"{what} has one hg.expect nested in another, at {formula(graph, node)}. Only an "
                "objective may nest them: move the term there, with a penalty."
            )
    for node in around:
        op = graph.op[node]
        inside = [bool(graph.depends[arg] & ops.ON_EXPECTATION) for arg in graph.args[node]]
        is_scaled = (op is ops.MULTIPLY and not all(inside)) or (op is ops.DIVIDE and not inside[1])
        if op is not ops.LINEAR and not is_scaled:
            raise ModelError(
                f"{what} is not linear in hg.expect, at {formula(graph, node)}. Expectations may "
                "only be added, or multiplied or divided by what is not random."
            )
    for node in outside:
        if graph.depends[node] & ops.ON_RANDOM:
            raise ModelError(
                f"{what} contains the random input {_culprit(graph, node, ops.ON_RANDOM)} outside "
                "hg.expect. Leaders decide before the draw: wrap the random part in hg.expect(...)."
            )


def check_followers_in_leader_rows(model: Model) -> None:
    """Refuse a leader's constraint that is random through a follower outside `hg.expect`."""
    graph = cast(NamedGraph, model.graph)
    varying: set[int] | None = None
    for constraint in model.constraints if model.randoms else ():
        if not constraint.is_leader:
            continue
        for node in _split_at_expectations(graph, constraint.rows)[1]:
            if not graph.depends[node] & _ON_FOLLOWERS:
                continue
            varying = _varying_with_the_draw(model) if varying is None else varying
            if node in varying:
                while graph.args[node]:
                    node = next(arg for arg in graph.args[node] if arg in varying)
                raise ModelError(
                    f"C{constraint.name[1:]} contains "
                    f"{formula(graph, node)}, which reacts to the random inputs, outside "
                    "hg.expect. Leaders decide before the draw: wrap it in hg.expect(...)."
                )


def _culprit(graph: NamedGraph, node: int, marks: int) -> str:
    while not graph.op[node].marks & marks:
        node = next(arg for arg in graph.args[node] if graph.depends[arg] & marks)
    prefix = {ops.EXPECT: "hg.", ops.EXTERNAL: "the hg.external call "}.get(graph.op[node], "")
    return prefix + formula(graph, node)


def _split_at_expectations(graph: NamedGraph, rows: Nodes) -> tuple[list[int], list[int]]:
    """The nodes between the rows and their EXPECT nodes, and the largest parts free of any."""
    roots, depends = rows.ravel().tolist(), graph.depends
    around = graph.reachable(
        roots, lambda n: depends[n] & ops.ON_EXPECTATION and graph.op[n] is not ops.EXPECT
    )
    parts = roots + [arg for node in around for arg in graph.args[node]]
    return around, [node for node in parts if not depends[node] & ops.ON_EXPECTATION]


def _varying_with_the_draw(model: Model) -> set[int]:
    """The nodes that randomness reaches, directly or by way of the followers' problems.

    A follower is numbered `~index` beside the nodes. What its problem contains moves it, and it
    moves its decisions, which move one another.
    """
    graph = model.graph
    moves: defaultdict[int, list[int]] = defaultdict(list)
    roots: list[int] = []
    for index, player in enumerate(model.players):
        if not player.is_leader:
            for node in player.vi_map or (cast(int, player.loss),):
                moves[node].append(~index)
                roots.append(node)
            moves[~index] += player.decisions
            for decision in player.decisions:
                moves[decision].append(~index)
    for variable in model.variables:
        for bounds in () if variable.is_leader else (variable.lower, variable.upper):
            for bound, leaf in zip(bounds.flat, variable.nodes.flat, strict=True):
                moves[int(bound)].append(int(leaf))
                roots.append(int(bound))
    for constraint in model.constraints:
        rows = constraint.rows.ravel().tolist()
        roots += rows
        first_row: dict[int, int] = {}
        prices = constraint.multipliers.ravel().tolist()
        for row, price, bound_players in zip(rows, prices, constraint.binds, strict=True):
            if constraint.is_leader or graph.is_constant(row):
                continue
            moves[row].append(price)
            # The rows of a shared constraint reach its players through the first of them.
            hub = first_row.setdefault(id(bound_players), row)
            moves[row] += [hub] if hub != row else [~index for index in bound_players]
    nodes = graph.reachable(roots, lambda n: graph.depends[n] & (ops.ON_RANDOM | _ON_FOLLOWERS))
    for node in nodes:
        for arg in graph.args[node]:
            moves[arg].append(node)
    pending = [node for node in nodes if graph.op[node] is ops.RANDOM]
    varying = set(pending)
    while pending:
        fresh = set(moves[pending.pop()]) - varying
        varying |= fresh
        pending += fresh
    return varying
