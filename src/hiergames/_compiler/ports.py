"""Leaders who reach a group of followers only through a few aggregates, such as prices.

Those aggregates are the group's *ports*. The solver returns the response to each from the factors
it already has, so the leaders' derivatives take no work for each follower.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from hiergames._compiler.kkt import ON_UNKNOWN, Condition
from hiergames._graph import operations as ops
from hiergames._graph.graph import Graph
from hiergames._graph.rewrite import count_uses, rewrite

# Each port costs a linear solve wherever one sample is solved at a time.
MAX_PORTS = 16


class Ports(NamedTuple):
    """A group's solution with its aggregates held, as if they were further unknowns."""

    call: int
    numbers: list[int]  # Of the aggregates that are ports.
    held: dict[int, int]  # A stand-in for each aggregate, and the value it stands for.
    residuals: list[int]  # For each port, minus its definition in the stand-ins.

    def response(self, g: Graph, size: int, port: int, row: int) -> int:
        """How the unknown of a row moves for a unit added to the definition of a port."""
        return self._result(g, size, self.numbers[port], row)

    def returned(self, g: Graph, size: int) -> dict[int, int]:
        """For the value of each aggregate, the result in which an affine solver returns it."""
        values = enumerate(self.held.values(), size)
        return {value: self._result(g, size, len(self.held), row) for row, value in values}

    def _result(self, g: Graph, size: int, vector: int, row: int) -> int:
        return g.node(ops.OUTPUT, (self.call,), 4 * size + vector * (size + len(self.held)) + row)


def find_ports(
    g: Graph, group: Sequence[Condition], aggregates: Collection[int]
) -> list[int] | None:
    """The nodes through which leaders reach the group; None if they also reach it otherwise.

    Each is one of the `aggregates`, or a shared node above one that should become one too.
    """
    if any(g.depends[bound] & ops.ON_LEADER for c in group for bound in (c.lower, c.upper)):
        return None
    fields = [c.field for c in group]
    nodes = g.reachable(fields, on=ON_UNKNOWN)
    uses = count_uses(g, nodes, fields)
    ports, exposed, above = [], set(), set(aggregates)

    def is_exposed(node: int) -> bool:
        return node in exposed or g.depends[node] & (ON_UNKNOWN | ops.ON_LEADER) == ops.ON_LEADER

    for node in nodes:
        args = g.args[node]
        if not above.isdisjoint(args):
            above.add(node)
        if any(map(is_exposed, args)):
            if node in aggregates or (node in above and uses[node] > 2):
                ports.append(node)
            else:
                exposed.add(node)
    return None if len(ports) > MAX_PORTS or any(map(is_exposed, fields)) else ports


def hold_aggregates(
    g: Graph,
    call: int,
    solution: Mapping[int, int],
    aggregates: Sequence[int],
    ports: Collection[int],
) -> Ports:
    """`solution` maps the group's unknowns to the results of `call`."""
    stand_ins = [g.node(ops.REACTION, (call,), ~k) for k in range(len(aggregates))]
    values = rewrite(g, aggregates, dict(solution), ON_UNKNOWN)
    memo = {**solution, **dict(zip(aggregates, stand_ins, strict=True))}
    numbers = [k for k, node in enumerate(aggregates) if node in ports]
    residuals = [g.scale(definition(g, aggregates[k], memo), -1.0) for k in numbers]
    return Ports(call, numbers, dict(zip(stand_ins, values, strict=True)), residuals)


def definition(g: Graph, aggregate: int, memo: dict[int, int]) -> int:
    """An aggregate that `memo` replaces, with only the nodes beneath it replaced."""
    args = rewrite(g, g.args[aggregate], memo, ON_UNKNOWN)
    return g.apply(g.op[aggregate], *args, data=g.data[aggregate])
