"""Symbolic derivatives of many outputs in time linear in the graph.

A sweep per player through a shared sum would be quadratic. Instead, a shared node that depends on
several variables becomes an *aggregate*: it is differentiated once, and the rows that use it name
it rather than its variables. The Jacobian comes out as a sparse part plus low-rank terms.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from hiergames._graph.graph import Graph
from hiergames._graph.operations import LINEAR, STEP, Operation
from hiergames._graph.rewrite import count_uses
from hiergames._util.deadline import check_time

Terms = defaultdict[int, list[tuple[int, float]]]


class Row(NamedTuple):
    """A differential: coefficients on those of variables, and on those of earlier aggregates."""

    variables: dict[int, int]
    aggregates: dict[int, int]


class Differentials:
    """The rows of `roots`, for variables that are the nodes whose operation is in `kinds`.

    `mask` holds their dependency bits. A shared node of at most `inline` terms is no aggregate.
    """

    def __init__(
        self,
        g: Graph,
        roots: Sequence[int],
        kinds: tuple[Operation, ...],
        mask: int,
        inline: int = 1,
    ) -> None:
        self.g, self._inline = g, inline
        ops, depends = g.op, g.depends

        def carries_derivative(node: int) -> bool:
            op = ops[node]
            return bool(depends[node] & mask) and (
                op is LINEAR or op in kinds or (op.partials is not None and op is not STEP)
            )

        self.variables: set[int] = set()
        active: dict[int, None] = {}
        for node in g.reachable(roots, carries_derivative):
            if ops[node] in kinds:
                self.variables.add(node)
            elif any(arg in active or arg in self.variables for arg in g.args[node]):
                active[node] = None
        self._active = active
        self._rows: dict[int, Row] = {}
        self._sweeps: dict[int, dict[int, int]] = {}
        uses = count_uses(g, active, roots)
        for node in active:
            if uses[node] > 1:
                self._rows[node] = self._differentiate(node)

    def row(self, node: int) -> Row:
        """The row of a root, an aggregate or a variable."""
        if node in self._rows:
            return self._rows[node]
        return Row({node: self.g.one} if node in self.variables else {}, {})

    def sweep(self, root: int) -> dict[int, int]:
        """The derivative of `root` in itself and in every aggregate beneath it."""
        if root not in self._sweeps:
            g, pending, below = self.g, [root], {root}
            while pending:
                fresh = self.row(pending.pop()).aggregates.keys() - below
                below |= fresh
                pending.extend(fresh)
            parts: defaultdict[int, list[int]] = defaultdict(list, {root: [g.one]})
            adjoints = self._sweeps[root] = {}
            for node in sorted(below, reverse=True):
                adjoints[node] = g.sum(parts[node])
                for aggregate, slope in self.row(node).aggregates.items():
                    parts[aggregate].append(g.chain(adjoints[node], slope))
        return self._sweeps[root]

    def gradient(self, root: int, wanted: Collection[int] | None = None) -> dict[int, int]:
        """The derivatives of `root` in the `wanted` variables (a set or dict), zeros left out."""
        parts: defaultdict[int, list[int]] = defaultdict(list)
        for node, adjoint in self.sweep(root).items():
            slopes = self.row(node).variables
            for variable in slopes if wanted is None else common_keys(slopes, wanted):
                parts[variable].append(self.g.chain(adjoint, slopes[variable]))
        return {variable: self.g.sum(terms) for variable, terms in parts.items()}

    def _differentiate(self, top: int) -> Row:
        """One reverse sweep through the tree of nodes that only `top` uses."""
        check_time()
        g = self.g
        variables: Terms = defaultdict(list)
        aggregates: Terms = defaultdict(list)
        pending = [(top, g.one, 1.0)]
        while pending:
            for arg, slope, factor in self._pull_back(*pending.pop()):
                row = self._rows.get(arg)
                if arg in self.variables:
                    variables[arg].append((slope, factor))
                elif row is None:
                    pending.append((arg, slope, factor))
                elif len(row.variables) + len(row.aggregates) > self._inline:
                    aggregates[arg].append((slope, factor))
                else:
                    for terms, inner in zip((variables, aggregates), row, strict=True):
                        for key, inner_slope in inner.items():
                            terms[key].append((g.chain(slope, inner_slope), factor))
        return Row(self._collect(variables), self._collect(aggregates))

    def _pull_back(
        self, node: int, adjoint: int, factor: float
    ) -> Iterator[tuple[int, int, float]]:
        g = self.g
        op, args = g.op[node], g.args[node]
        if op is LINEAR:
            for arg, weight in zip(args, g.data[node][0], strict=True):
                if arg in self._active or arg in self.variables:
                    yield arg, adjoint, factor * weight
            return
        assert op.partials is not None
        for arg, partial in zip(args, op.partials(g, node, *args), strict=True):
            if partial != g.zero and (arg in self._active or arg in self.variables):
                yield arg, g.chain(adjoint, partial), factor

    def _collect(self, terms: Terms) -> dict[int, int]:
        g = self.g
        sums = (
            (key, g.scale(*parts[0]) if len(parts) == 1 else g.linear(parts))
            for key, parts in terms.items()
        )
        return {key: total for key, total in sums if total != g.zero}


def common_keys(first: Mapping[int, int], second: Collection[int]) -> list[int]:
    """The shared keys, at a cost set by the smaller side."""
    if len(first) <= len(second):
        return [key for key in first if key in second]
    return [key for key in second if key in first]
