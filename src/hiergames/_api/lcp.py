"""Linear complementarity problems on a box, one or a batch at a time."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hiergames._kernels.complementarity import AffineSolver
from hiergames._kernels.status import Status
from hiergames._util.errors import ModelError, SolveError
from hiergames._util.limits import MAX_DATA, check_entries
from hiergames._util.validation import as_floats, is_sparse, thread_count

Array = NDArray[np.float64]


def solve_lcp(
    M: Any,
    q: ArrayLike,
    *,
    lower: ArrayLike = 0,
    upper: ArrayLike = math.inf,
    threads: int | None = None,
) -> Array:
    """Find the `y` in a box to which ``M @ y + q`` is complementary.

    Each entry of ``M @ y + q`` is zero where `y` is strictly between its bounds, nonnegative
    where `y` is at its lower bound, and nonpositive where it is at its upper bound.

    Parameters
    ----------
    M : array_like or SciPy sparse matrix, shape (m, m)
        It need not be symmetric. The methods are made for positive semidefinite matrices and
        P-matrices; others are attempted. A large sparse matrix is never made dense.
    q : array_like or SciPy sparse matrix, shape (m,) or (samples, m)
        One right-hand side, or one in each row. A batch is fastest when neighbouring rows are
        alike.
    lower, upper : float or array_like of shape (m,)
        The bounds, which may be infinite or equal.
    threads : int, optional
        The most threads for a batch. It does not change the result.

    Returns
    -------
    ndarray
        The solutions, in the shape of `q`, each checked against the conditions above. If a
        problem has several solutions, this is one of them.

    Raises
    ------
    ModelError
        If a shape is wrong, an entry is not a finite real number, or the bounds cross.
    SolveError
        If a problem has no solution, or none was found.

    Examples
    --------
    >>> import hiergames as hg
    >>> hg.solve_lcp([[2, 1], [1, 2]], [-4, 1])
    array([2., 0.])
    """
    threads = thread_count(threads)
    matrix = _square(M)
    size, offsets = matrix.shape[0], _real_array(q, "q")
    if offsets.ndim not in (1, 2) or offsets.shape[-1] != size:
        raise ModelError(
            f"q must have shape ({size},) or (samples, {size}) to match M, not {offsets.shape}."
        )
    # Only now, since compressed rows take memory by the order of M, however few its entries.
    check_entries((size,), "A row of M", MAX_DATA)
    row_start, column, values = _compress(matrix)
    _require_finite(offsets, "q")
    low, high = _box(lower, upper, size)
    if offsets.size == 0:
        return np.empty(offsets.shape)
    try:
        solver = AffineSolver(size, 0, row_start, column)
        status, sample, y = solver.solve_batch(values, np.atleast_2d(offsets), low, high, threads)
    except MemoryError as error:
        raise SolveError(
            f"There is not enough memory to factor M, of order {size:,} with {values.size:,} "
            "nonzero entries. Split the problem, or use fewer threads."
        ) from error
    if status != Status.OK:
        raise SolveError(_failure(status, f" for sample {sample}" if offsets.ndim == 2 else ""))
    return y.reshape(offsets.shape)


def _failure(status: int, where: str) -> str:
    if status == Status.NO_SOLUTION:
        return (
            f"The complementarity problem has no solution{where}: it is infeasible or unbounded. "
            "Check the signs of M and q, or give finite bounds."
        )
    return (
        f"No solution of the complementarity problem was found{where}. There may be none, or M "
        "may be nearly singular, or neither positive semidefinite nor a P-matrix. Check the signs "
        "of M, or give finite bounds."
    )


def _real_array(value: Any, name: str, *, is_bound: bool = False) -> Array:
    # A large batch is not copied.
    if type(value) is np.ndarray and value.dtype.kind in "biuf":
        check_entries(value.shape, name, MAX_DATA)
        return np.require(value, np.float64, ["C", "A"])
    return as_floats(value, name, allow_infinite=is_bound)


def _require_finite(array: Array, name: str) -> None:
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ModelError(f"{name} must be finite, but {name}{place} is {array[tuple(place)]}.")


def _square(matrix: Any) -> Any:
    if not is_sparse(matrix):
        matrix = _real_array(matrix, "M")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ModelError(f"M must be a square matrix, not of shape {matrix.shape}.")
    return matrix


def _compress(matrix: Any) -> tuple[NDArray[Any], NDArray[Any], Array]:
    """The CSR arrays of a dense or sparse matrix."""
    size = matrix.shape[0]
    if is_sparse(matrix):
        if matrix.dtype.kind == "c":
            raise ModelError("M is complex. Give real numbers.")
        rows = matrix.tocsr(copy=True)
        rows.data = _real_array(rows.data, "M")
        rows.sum_duplicates()
        rows.eliminate_zeros()
        row_start, column, values = rows.indptr, rows.indices, rows.data
    else:
        row, column = np.nonzero(matrix)
        row_start, values = np.searchsorted(row, np.arange(size + 1)), matrix[row, column]
    if not np.isfinite(values).all():
        entry = np.flatnonzero(~np.isfinite(values))[0]
        place = f"{np.searchsorted(row_start, entry, side='right') - 1}, {column[entry]}"
        raise ModelError(f"M must be finite, but M[{place}] is {values[entry]}.")
    return row_start, column, values


def _box(lower: ArrayLike, upper: ArrayLike, size: int) -> tuple[Array, Array]:
    sides = []
    for name, bound in (("lower", lower), ("upper", upper)):
        side = _real_array(bound, name, is_bound=True)
        if side.shape not in ((), (1,), (size,)):
            raise ModelError(f"{name} must be a number or have shape ({size},), not {side.shape}.")
        if np.isnan(side).any():
            raise ModelError(f"{name} holds NaN. Use inf or -inf where there is no bound.")
        sides.append(np.full(size, side))
    low, high = sides
    empty = (low > high) | (low == math.inf) | (high == -math.inf)
    if empty.any():
        j = np.flatnonzero(empty)[0]
        raise ModelError(
            f"No number lies between lower = {low[j]} and upper = {high[j]} for entry {j}. "
            "Check these bounds; lower is 0 unless given."
        )
    return low, high
