"""An append-only graph of scalar operations, in which equal subexpressions are one node."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from hiergames._graph.operations import (
    CHAIN,
    CONSTANT,
    DIVIDE,
    LINEAR,
    MULTIPLY,
    POWER,
    SQRT,
    Operation,
)
from hiergames._util.deadline import check_time


class Graph:
    """Nodes are integers that index the four lists; arguments always precede their users."""

    def __init__(self) -> None:
        self.op: list[Operation] = []
        self.args: list[tuple[int, ...]] = []
        self.data: list[Any] = []
        self.depends: list[int] = []
        # Keyed by name, so that the garbage collector can stop tracking the keys.
        self._known: dict[tuple[str, tuple[int, ...], Any], int] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def __len__(self) -> int:
        return len(self.op)

    def fork(self) -> Graph:
        """A graph that starts with these nodes and then grows apart."""
        twin = Graph.__new__(Graph)
        size = len(self.depends)
        twin.op, twin.args, twin.data = self.op[:size], self.args[:size], self.data[:size]
        twin.depends, twin.zero, twin.one = self.depends[:size], self.zero, self.one
        twin._known = dict(
            zip(
                zip([op.name for op in twin.op], twin.args, twin.data, strict=True),
                range(size),
                strict=True,
            )
        )
        return twin

    def node(self, op: Operation, args: tuple[int, ...] = (), data: Any = None) -> int:
        """The node with exactly this content, with no simplification."""
        key = (op.name, args, data)
        node = self._known.get(key)
        if node is None:
            depends, marks = self.depends, op.marks
            for arg in args:
                marks |= depends[arg]
            node = len(depends)
            if not node & 255:
                check_time()
            try:
                self.op.append(op)
                self.args.append(args)
                self.data.append(data)
                depends.append(marks)
            except BaseException:
                # Ctrl-C must not leave the lists out of step.
                del self.op[node:], self.args[node:], self.data[node:], depends[node:]
                raise
            self._known[key] = node
        return node

    def constant(self, value: float) -> int:
        return self.node(CONSTANT, (), float(value) + 0.0)

    def is_constant(self, node: int) -> bool:
        return self.op[node] is CONSTANT

    def linear(self, terms: Iterable[tuple[int, float]], offset: float = 0.0) -> int:
        """`offset` plus the sum of coefficient times node.

        Sums within the sum are kept as they are: they are the aggregates that players share.
        """
        ops = self.op
        merged: dict[int, float] = {}
        for node, weight in terms:
            if weight == 0.0:
                continue
            op = ops[node]
            if op is CONSTANT:
                offset += weight * self.data[node]
                continue
            if op is LINEAR and len(self.args[node]) == 1:
                (factor,), shift = self.data[node]
                offset += weight * shift
                node, weight = self.args[node][0], weight * factor
            merged[node] = merged.get(node, 0.0) + weight
        args = tuple(sorted([node for node, weight in merged.items() if weight != 0.0]))
        if not args:
            return self.constant(offset)
        if len(args) == 1 and offset == 0.0 and merged[args[0]] == 1.0:
            return args[0]
        return self.node(LINEAR, args, (tuple([merged[node] for node in args]), offset))

    def add(self, a: int, b: int) -> int:
        return self.linear(((a, 1.0), (b, 1.0)))

    def subtract(self, a: int, b: int) -> int:
        return self.linear(((a, 1.0), (b, -1.0)))

    def scale(self, a: int, factor: float) -> int:
        if factor == 1.0:
            return a
        if factor and self.op[a] is not LINEAR and self.op[a] is not CONSTANT:
            return self.node(LINEAR, (a,), ((factor,), 0.0))
        return self.linear(((a, factor),))

    def sum(self, nodes: Sequence[int]) -> int:
        return nodes[0] if len(nodes) == 1 else self.linear([(node, 1.0) for node in nodes])

    def multiply(self, a: int, b: int, op: Operation = MULTIPLY) -> int:
        if a == self.one or b == self.one:
            return b if a == self.one else a
        if self.op[a] is CONSTANT:
            return self.scale(b, self.data[a])
        if self.op[b] is CONSTANT:
            return self.scale(a, self.data[b])
        (a, left), (b, right) = self._unscaled(a), self._unscaled(b)
        return self.scale(self.node(op, (a, b) if a < b else (b, a)), left * right)

    def chain(self, a: int, b: int) -> int:
        """The product of two derivatives."""
        return self.multiply(a, b, CHAIN)

    def divide(self, a: int, b: int) -> int:
        if self.op[b] is CONSTANT and self.data[b] != 0.0:
            return self.scale(a, 1.0 / self.data[b])
        return self._folded(DIVIDE, (a, b))

    def power(self, base: int, exponent: int) -> int:
        if self.op[exponent] is CONSTANT:
            value = self.data[exponent]
            if value in (0.0, 1.0):
                return base if value else self.one
            if value in (2.0, 3.0, 4.0):
                square = self.multiply(base, base)
                return self.multiply(square, {2: self.one, 3: base, 4: square}[value])
            if value == 0.5:
                return self._folded(SQRT, (base,))
            if value == -1.0:
                return self.divide(self.one, base)
        return self._folded(POWER, (base, exponent))

    def apply(self, op: Operation, *args: int, data: Any = None) -> int:
        """Any operation on any arguments, simplified where that is exact."""
        if op is LINEAR:
            return self.linear(zip(args, data[0], strict=True), data[1])
        if op is MULTIPLY or op is CHAIN:
            return self.multiply(args[0], args[1], op)
        if op is DIVIDE:
            return self.divide(*args)
        if op is POWER:
            return self.power(*args)
        return self._folded(op, args, data)

    def reachable(
        self, roots: Iterable[int], enter: Callable[[int], object] | None = None
    ) -> list[int]:
        """The nodes that `roots` need, arguments first, through those that `enter` accepts."""
        check_time()
        seen = set(roots) if enter is None else set(filter(enter, roots))
        pending, args = list(seen), self.args
        while pending:
            for arg in args[pending.pop()]:
                if arg not in seen and (enter is None or enter(arg)):
                    seen.add(arg)
                    pending.append(arg)
        return sorted(seen)

    def _unscaled(self, node: int) -> tuple[int, float]:
        if self.op[node] is LINEAR and len(self.args[node]) == 1 and self.data[node][1] == 0.0:
            return self.args[node][0], self.data[node][0][0]
        return node, 1.0

    def _folded(self, op: Operation, args: tuple[int, ...], data: Any = None) -> int:
        if op.value is not None and all(self.op[arg] is CONSTANT for arg in args):
            with np.errstate(all="ignore"):
                return self.constant(op.value(*[self.data[arg] for arg in args]))
        return self.node(op, args, data)
