from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

_Array = NDArray[np.float64]

class AffineSolver:
    def __init__(self, n: int, k: int, row_start: ArrayLike, column: ArrayLike) -> None: ...
    def forget(self) -> None: ...
    def solve(
        self,
        values: _Array,
        q: _Array,
        lower: _Array,
        upper: _Array,
        barrier: float = ...,
        weights: _Array | None = ...,
    ) -> tuple[int, _Array]: ...
    def solve_map(
        self,
        function: Callable[[_Array], tuple[_Array, _Array]],
        lower: _Array,
        upper: _Array,
        barrier: float = ...,
        weights: _Array | None = ...,
    ) -> tuple[int, _Array]: ...
    def solve_linearised(
        self, values: _Array, weights: _Array, rhs: _Array, transpose: bool = ...
    ) -> tuple[int, _Array]: ...
    def solve_batch(
        self, values: _Array, q: _Array, lower: _Array, upper: _Array, threads: int
    ) -> tuple[int, int, _Array]: ...
