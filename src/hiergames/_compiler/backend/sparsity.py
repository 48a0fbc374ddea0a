"""The shape of a large game's Jacobian, so that a few evaluations can measure all of it.

Wide sums, such as the leaders' total, make the Jacobian dense. Each is given an extra input that
can pin its value. With them pinned every output depends on few inputs, and inputs that share no
output can be moved together. The sums' own rows follow from the derivatives of their terms.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hiergames._compiler.backend.stages import SAMPLE, Staged
from hiergames._graph import operations as ops
from hiergames._graph.operations import PIN

WIDE_SUM = 12
DENSE_ROW = 256


@dataclass(frozen=True)
class Sparsity:
    """For n inputs and k sums, the program takes n + k inputs and gives n + k + t outputs.

    The extra inputs pin the sums, and are NaN otherwise. The extra outputs are the sums and then
    their terms; `weights` (k by t) adds the terms up. `row` and `column` list the entries that may
    be nonzero, and columns of one `colour` share no row.
    """

    weights: sparse.csr_array
    row: NDArray[np.int64]
    column: NDArray[np.int64]
    colour: NDArray[np.int64]


def pin_wide_sums(staged: Staged, size: int) -> Sparsity | None:
    """Rewrite `staged.roots` as `Sparsity` describes; or leave them, if that would not help."""
    g, stage = staged.g, staged.stage
    nothing: frozenset[int] = frozenset()
    reads: dict[int, frozenset[int]] = {}
    new: dict[int, int] = {}
    sums: list[int] = []
    terms: dict[int, int] = {}
    weights: list[tuple[int, int, float]] = []
    for node in g.reachable(staged.roots, lambda n: g.depends[n] & ops.ON_LEADER):
        op, args = g.op[node], g.args[node]
        new[node] = g.node(op, tuple([new.get(arg, arg) for arg in args]), g.data[node])
        if op is ops.LEADER:
            reads[node] = frozenset([g.data[node]])
            continue
        parts = [reads[arg] for arg in args if arg in reads]
        reads[node] = parts[0] if len(parts) == 1 else nothing.union(*parts)
        is_wide = len(reads[node]) > WIDE_SUM and len(parts) > 1
        if op is ops.LINEAR and stage[node] != SAMPLE and is_wide:
            for arg, weight in zip(args, g.data[node][0], strict=True):
                if arg in reads:
                    weights.append((len(sums), terms.setdefault(arg, len(terms)), weight))
            reads[node] = frozenset([size + len(sums)])
            sums.append(new[node])
            new[node] = g.node(PIN, (new[node], g.node(ops.LEADER, (), size + len(sums) - 1)))
        elif len(reads[node]) > DENSE_ROW:
            return None
    outputs = [*enumerate(staged.roots), *enumerate(terms, size + len(sums))]
    entries = [(row, column) for row, node in outputs for column in sorted(reads.get(node, ()))]
    colour = _colour(entries, size + len(sums))
    if max(colour) >= size / 2:
        return None
    staged.roots = [new.get(n, n) for n in staged.roots] + sums + [new[term] for term in terms]
    row, column = np.array(entries, dtype=np.int64).reshape(-1, 2).T
    table = np.array(weights).reshape(-1, 3)
    where = table[:, 0].astype(np.int64), table[:, 1].astype(np.int64)
    matrix = sparse.csr_array((table[:, 2], where), shape=(len(sums), len(terms)))
    return Sparsity(matrix, row, column, np.array(colour))


def _colour(entries: list[tuple[int, int]], columns: int) -> list[int]:
    """Greedy colouring, with the colours already in each row kept as the bits of an integer."""
    rows_of: list[list[int]] = [[] for _ in range(columns)]
    for row, column in entries:
        rows_of[column].append(row)
    taken: dict[int, int] = {}
    colours = []
    for rows in rows_of:
        barred = 0
        for row in rows:
            barred |= taken.get(row, 0)
        lowest_free = ~barred & (barred + 1)
        for row in rows:
            taken[row] = taken.get(row, 0) | lowest_free
        colours.append(lowest_free.bit_length() - 1)
    return colours
