from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hiergames._compiler.backend.jacobian_layout import JacobianLayout

_Array = NDArray[np.float64]
_Plan = TypeVar("_Plan")

WIDE_STEP: float
NARROW_STEP: float
FINEST: float
ROUNDING: float
SUMMING_WORK: float
NATURAL_FLOOR: float
RESPONSE: float
SLIGHT_WEIGHT: float
FIRST_POINTS: int
SCRAMBLES: int
FEW_OUTCOMES: int
LEVELS: int

def default_settings() -> dict[str, float]: ...
def strata(
    tails: Sequence[tuple[int, bool, tuple[float, ...]]], samples: int, dimensions: int
) -> list[tuple[float, int, int, _Array]]: ...
def tail_range(level: int, is_upper: bool) -> tuple[float, float]: ...
def most_summed(summed: int, draws: int, summing_work: float, cost: float) -> float: ...
def uneven_count(samples: float) -> int: ...
def student_quantile(count: int) -> float: ...

class Sizes:
    def __init__(self, starts: ArrayLike, natural: _Array, decisions: int) -> None: ...
    def largest(self, values: ArrayLike) -> _Array: ...
    def units(self, point: _Array) -> _Array: ...
    def own_sizes(self, point: _Array) -> _Array: ...
    def room(self, point: _Array) -> _Array: ...
    def scaled_norm(self, point: _Array, error: _Array) -> float: ...
    def allowed(self, point: _Array, error: _Array, rtol: float, atol: float | None) -> _Array: ...

class Box:
    def __init__(
        self,
        sizes: Sizes,
        lower: _Array,
        upper: _Array,
        owners: ArrayLike,
        leaders: int,
        is_equality: Sequence[bool],
    ) -> None: ...

class Matrix:
    layout: JacobianLayout
    values: _Array
    def times(self, vector: _Array, *, magnitudes: bool = ...) -> _Array: ...
    def metric(self, units: _Array, value: _Array) -> _Array: ...
    def step(self, box: Box, point: _Array, value: _Array, shift: _Array) -> _Array | None: ...

class Method:
    standing: dict[str, Any]
    point: _Array
    value: _Array
    is_at_edge: bool
    residual: float
    plan: Any
    errors: _Array
    replicate_errors: _Array
    jacobian: Matrix | None
    def __init__(self, host: Any, box: Box, like: Any, settings: Mapping[str, float]) -> None: ...
    def aim(
        self,
        rtol: float | None,
        atol: float | None,
        beside: _Array | None = ...,
        sharpness: float = ...,
    ) -> None: ...
    def start(
        self,
        point: _Array,
        has_plan: bool,
        radius: float,
        width: float | None,
        keeps_incumbent: bool,
    ) -> None: ...
    def decide(self) -> tuple[int, str, int, bool]: ...
    def act(self) -> None: ...
    def switch(self, host: Any, point: _Array) -> None: ...

def choose_action(standing: Mapping[str, Any]) -> tuple[int, int, int]: ...
def measure_jacobian(host: Any, box: Box, plan: Any, point: _Array, step: float) -> Matrix: ...
def natural_scales(
    host: Any, box: Box, like: Any, kinds: NDArray[np.int32], origin: _Array
) -> tuple[_Array, NDArray[np.bool_]]: ...
def enriched_plan(
    host: Any, plan: _Plan, settings: Mapping[str, float], values: _Array, allowed: _Array
) -> tuple[_Plan, bool, _Array, bool]: ...
