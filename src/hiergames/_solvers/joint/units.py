"""Units in which a program's numbers are near 1, so that fixed tolerances suit any data."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from hiergames._model.spec import Floats

# Rounds that weigh down outliers, such as a bound of 1e9 that stands for none.
ROUNDS = 4
# What no number determines is drawn toward 1 by so little.
PRIOR = 1e-6


def fitted_units(matrix: sparse.coo_array, hints: Floats) -> Floats:
    """A power of two for each column, then for each row (Curtis and Reid, 1972).

    `hints` has rows of typical sizes in that order; zero and infinity mean that there is none.
    The fit is to logarithms, so the same program in other units gets the same scaled numbers.
    """
    rows, columns = matrix.shape
    is_entry, is_hint = (np.isfinite(a) & (a != 0) for a in (matrix.data, hints))
    identity = sparse.identity(columns + rows, format="csr")
    design = sparse.vstack(
        [
            identity[columns + matrix.row[is_entry]] - identity[matrix.col[is_entry]],
            identity[np.nonzero(is_hint)[1]],
        ],
        format="csr",
    )
    sizes = np.log2(np.abs(np.append(matrix.data[is_entry], hints[is_hint])))
    weights = np.ones(len(sizes))
    for _ in range(ROUNDS):
        weighted = design.T.multiply(weights).tocsr()
        logs = np.atleast_1d(spsolve(weighted @ design + PRIOR * identity, weighted @ sizes))
        weights = 1 / (1 + (np.abs(design @ logs - sizes) / 4) ** 2)
    units: Floats = np.exp2(np.round(logs))
    return units
