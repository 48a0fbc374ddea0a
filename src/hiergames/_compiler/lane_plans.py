"""Decides whether a group of followers is solved in vector lanes, and lays it out for that."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from hiergames._compiler.borders import MAX_HUBS, Border, Pattern, find_border
from hiergames._compiler.kkt import ON_UNKNOWN, UNKNOWN_KINDS, Condition
from hiergames._compiler.ports import definition, find_ports
from hiergames._graph import operations as ops
from hiergames._graph.derivatives import Differentials, Jacobian
from hiergames._graph.graph import Graph
from hiergames._graph.rewrite import rewrite

# A shared node of more terms than this is worth a row of its own.
LONGEST_INLINED = 3
# A nonlinear map is linearised about this many times, which with its evaluation is this much work.
LINEARISATIONS = 5


class LanePlan(NamedTuple):
    jacobian: Jacobian
    border: Border
    ports: list[int] | None


def plan_lanes(
    g: Graph, group: Sequence[Condition], differentials: Differentials, usual: Jacobian
) -> LanePlan | None:
    """None unless the group varies by sample, and lanes would beat solving one after another.

    `usual` is the layout that the scalar solver would take, which may have no aggregates.
    """
    is_random = any(g.depends[node] & ops.ON_RANDOM for c in group for node in c[1:4])
    if not is_random or len(usual.column) > 4 * MAX_HUBS * len(usual.row_start):
        return None
    fields, unknowns = [c.field for c in group], [c.unknown for c in group]
    ports = None
    lifted = (
        usual if usual.aggregates else differentials.jacobian(fields, unknowns, LONGEST_INLINED)
    )
    jacobian = lifted if _has_own_slopes(group, lifted) else usual
    if jacobian is lifted and (wanted := find_ports(g, group, {*lifted.aggregates})):
        if not {*wanted} <= {*lifted.aggregates}:
            rows = Differentials(g, fields, UNKNOWN_KINDS, ON_UNKNOWN, kept=wanted)
            jacobian = rows.jacobian(fields, unknowns, LONGEST_INLINED, wanted)
        if {*wanted} <= {*jacobian.aggregates}:
            ports = wanted
    if not _has_own_slopes(group, jacobian):
        return None
    shared = [len(group) + jacobian.aggregates.index(node) for node in ports or ()]
    border = find_border(_pattern(group, jacobian), tuple(shared))
    if border is None or border.nanoseconds > _scalar_nanoseconds(len(group), jacobian):
        return None
    if any(g.depends[entry] & ON_UNKNOWN for entry in jacobian.entries.varying.values()):
        border = border._replace(nanoseconds=LINEARISATIONS * border.nanoseconds)
    return LanePlan(jacobian, border, ports)


def lifted_constants(g: Graph, group: Sequence[Condition], aggregates: Sequence[int]) -> list[int]:
    """Each row of an affine group, and each aggregate's, with unknowns and aggregates at zero.

    Random demand then enters one row, not all; and one sample's price is near the next one's.
    """
    memo = dict.fromkeys([*(c.unknown for c in group), *aggregates], g.zero)
    found = rewrite(g, [c.field for c in group], memo, ON_UNKNOWN)
    return found + [definition(g, node, memo) for node in aggregates]


def _pattern(group: Sequence[Condition], jacobian: Jacobian) -> Pattern:
    return Pattern(len(group), tuple(jacobian.row_start), tuple(jacobian.column))


def _has_own_slopes(group: Sequence[Condition], jacobian: Jacobian) -> bool:
    """Lanes eliminate in a fixed order, so each decision needs a pivot. An LP has none."""
    pattern = _pattern(group, jacobian)
    return all(c.player is None or k in pattern.row(k) for k, c in enumerate(group))


def _scalar_nanoseconds(size: int, jacobian: Jacobian) -> float:
    """Roughly. With a constant matrix the scalar solver reuses its factors."""
    return (100.0 + size**2) * (1 if jacobian.entries.is_constant else 10)
