"""Which differences measure the leaders' Jacobian, and which cells of the matrix each adds to.

The matrix is sparse, with an extra row and column for each wide sum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hiergames._compiler.backend.program import Ints
from hiergames._compiler.backend.sparsity import Sparsity
from hiergames._model.spec import Floats
from hiergames._util.errors import ModelError

MAX_DENSE = 4000


class JacobianLayout(NamedTuple):
    """As the structure of that name in core/methods/newton/jacobian.pxi."""

    size: int
    sums: int
    terms: int
    colours: int
    row_start: Ints
    column: Ints
    diagonal: Ints
    colour: Ints
    part_start: Ints
    parts: Ints
    weight_start: Ints
    weight_term: Ints
    factors: Floats
    weights: Floats

    def dense(self, values: Floats) -> Floats:
        """The matrix with these cells, with the sums eliminated."""
        size, order = self.size, self.size + self.sums
        full = np.zeros((order, order))
        full[np.repeat(np.arange(order), np.diff(self.row_start)), self.column] = values
        through_sums = full[:size, size:] @ np.linalg.solve(-full[size:, size:], full[size:, :size])
        matrix: Floats = full[:size, :size] + through_sums
        return matrix


def limit_dense(size: int) -> None:
    if size > MAX_DENSE:
        raise ModelError(
            f"All {size:,} of the leaders' decisions and multipliers interact directly, "
            f"and the limit for that is {MAX_DENSE:,}. Let leaders interact through sums "
            "whose weights are not random, such as x.sum()."
        )


def jacobian_layout(size: int, sparsity: Sparsity | None) -> JacobianLayout:
    if sparsity is None:
        return _dense_layout(size)
    weights, colour = sparsity.weights, sparsity.colour
    sums, terms = weights.shape
    order = size + sums
    source = np.flatnonzero(sparsity.row < size)
    of_terms = np.flatnonzero(sparsity.row >= order)
    spread = weights.tocsc()[:, sparsity.row[of_terms] - order].tocoo()
    rows = np.append(sparsity.row[source], size + spread.row)
    factors = np.append(np.ones(len(source)), spread.data)
    source = np.append(source, of_terms[spread.col])
    outputs, inputs = sparsity.row[source], sparsity.column[source]
    cells = np.append(rows * order + inputs, np.arange(order) * (order + 1))
    cells, where = np.unique(cells, return_inverse=True)
    colours, by_colour = int(colour.max()) + 1, np.argsort(colour[inputs], kind="stable")
    indices = (
        np.searchsorted(cells // order, np.arange(order + 1)),
        cells % order,
        where[len(rows) :],
        colour,
        np.searchsorted(colour[inputs][by_colour], np.arange(colours + 1)),
        np.column_stack([outputs, inputs, where[: len(rows)]])[by_colour].ravel(),
        weights.indptr,
        weights.indices,
    )
    arrays = *(array.astype(np.int32) for array in indices), factors[by_colour], abs(weights.data)
    return JacobianLayout._make((size, sums, terms, colours, *arrays))


def _dense_layout(size: int) -> JacobianLayout:
    limit_dense(size)
    each, starts = np.arange(size, dtype=np.int32), np.arange(size + 1, dtype=np.int32) * size
    parts = np.empty((size, size, 3), np.int32)
    parts[..., 0], parts[..., 1], parts[..., 2] = each, each[:, None], size * each + each[:, None]
    pattern = starts, np.tile(each, size), each * np.int32(size + 1)
    differences = each, starts, parts.ravel()
    no_sums = starts[:1], each[:0], np.ones(size * size), np.empty(0)
    return JacobianLayout._make((size, 0, 0, size, *pattern, *differences, *no_sums))
