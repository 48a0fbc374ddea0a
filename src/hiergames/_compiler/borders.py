"""Finds a bordered block-diagonal form of a Jacobian, for core/bordered/ to solve in lanes.

Rows that meet only a few others are its leaves. The rest, the hubs, go to the root if many rows
meet them, and otherwise fall into small children that meet only the root.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import NamedTuple

MAX_HUBS = 24  # In one node: HG_MOST_HUBS.
# Measured: a sample takes this many nanoseconds for each vector operation in one Newton step.
NANOSECONDS_PER_OPERATION = 0.25
# A step only guesses at the sides of bounded hubs, so each of them adds this share of steps.
STEPS_PER_BOUND = 0.25


class Pattern(NamedTuple):
    """A lifted Jacobian: a row for each of `size` unknowns, then one for each aggregate."""

    size: int
    row_start: tuple[int, ...]
    column: tuple[int, ...]

    def row(self, number: int) -> tuple[int, ...]:
        return self.column[self.row_start[number] : self.row_start[number + 1]]


class Border(NamedTuple):
    roles: tuple[int, ...]  # For each row: twice its node's number, plus one for a leaf.
    nanoseconds: float  # Roughly, to solve one linear problem.


@lru_cache(maxsize=16)
def find_border(pattern: Pattern, shared: tuple[int, ...]) -> Border | None:
    """The cheapest form whose root has the `shared` rows; None if some node would be too large."""
    return _Search(pattern).best(shared)


class _Search:
    """Hubs are joined into children, the least connected first. Those left over are the root."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        order = len(pattern.row_start) - 1
        self.neighbours: list[set[int]] = [set() for _ in range(order)]
        readers = Counter(pattern.column)
        for row in range(order):
            for column in pattern.row(row):
                if column != row:
                    self.neighbours[row].add(column)
                    self.neighbours[column].add(row)
        self.flat = {row for row in range(pattern.size) if row not in pattern.row(row)}
        self.leaves: dict[int, float] = {}  # Each one's operations in a step.
        for row in sorted(range(pattern.size), key=self._degree):
            if row not in self.flat and self.leaves.keys().isdisjoint(self.neighbours[row]):
                self.leaves[row] = (readers[row] - 1) * (2 + 2 * len(pattern.row(row)))
        self.parent = {row: row for row in self.leaves}

    def best(self, shared: Collection[int]) -> Border | None:
        hubs = [row for row in range(len(self.neighbours)) if row not in self.leaves]
        hubs.sort(key=lambda row: (row in shared, self._degree(row), row))
        found = None
        for joined in range(len(hubs) - len(shared) + 1):
            if joined:
                self._join(hubs[joined - 1])
            if len(hubs) - joined <= MAX_HUBS:
                border = self._border(hubs[joined:], hubs[:joined])
                if border and (found is None or border.nanoseconds < found.nanoseconds):
                    found = border
        return found

    def _degree(self, row: int) -> int:
        return len(self.neighbours[row])

    def _find(self, row: int) -> int:
        parent = self.parent
        while parent[row] != row:
            parent[row] = parent[parent[row]]
            row = parent[row]
        return row

    def _join(self, hub: int) -> None:
        self.parent[hub] = hub
        for other in self.neighbours[hub]:
            if other in self.parent:
                self.parent[self._find(other)] = hub

    def _border(self, root: Sequence[int], private: Sequence[int]) -> Border | None:
        sizes = Counter(map(self._find, private))
        if max(sizes.values(), default=0) > MAX_HUBS:
            return None
        # A multiplier takes its slope from the unknowns that are eliminated before it.
        if any(self.parent.keys().isdisjoint(self.pattern.row(r)) for r in self.flat & {*private}):
            return None
        number = {child: k for k, child in enumerate(sizes, 1)}
        roles = [0] * len(self.neighbours)
        for row in self.parent:
            roles[row] = 2 * number.get(self._find(row), 0) + (row in self.leaves)
        bounded = Counter(roles[r] for r in (*root, *private) if r < self.pattern.size)
        steps = {role: 1 + STEPS_PER_BOUND * count for role, count in bounded.items()}
        # A child takes about two steps for each of the root's.
        work = _elimination(len(root)) + sum(
            cost * (2 if roles[row] > 1 else 1) for row, cost in self.leaves.items()
        )
        for child, size in sizes.items():
            work += 2 * steps.get(2 * number[child], 1) * _elimination(size)
            work += size * len(root) * (size + len(root)) / 2
        return Border(tuple(roles), NANOSECONDS_PER_OPERATION * steps.get(0, 1) * work)


def _elimination(hubs: int) -> float:
    return hubs**3 / 3 + 12 * hubs
