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

from hiergames._compiler.backend.pinning import Pinning, colour_columns
from hiergames._compiler.backend.stages import Staged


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
    pinned = Pinning(staged.g, staged.roots, staged.stage, size)
    if pinned.is_dense:
        return None
    sums, terms, first_term = pinned.sums, pinned.terms(), size + len(pinned.sums)
    rows = [*range(len(staged.roots)), *range(first_term, first_term + len(terms))]
    row, column = pinned.pattern(rows, staged.roots + terms)
    colour = colour_columns(row, column, size + len(sums))
    if max(colour) >= size / 2:
        return None
    staged.roots = pinned.copies(staged.roots) + sums + pinned.copies(terms)
    pattern = np.array(row, np.int64), np.array(column, np.int64)
    return Sparsity(pinned.weights(), *pattern, np.array(colour))
