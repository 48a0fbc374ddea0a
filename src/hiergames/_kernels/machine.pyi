from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
_Keys = NDArray[np.uint64]

class Interruptions:
    deadline: float
    pending: BaseException | None
    def raise_pending(self) -> None: ...

class Runner:
    def __init__(
        self,
        program: Any,
        directions: NDArray[np.uint32],
        simulators: Sequence[Any],
        threads: int,
        interruptions: Interruptions,
    ) -> None: ...
    @property
    def threads(self) -> int: ...
    @property
    def failure(self) -> tuple[int, int, int, int, int, int, list[float]]: ...
    def configure(self, parameters: _Floats) -> int: ...
    def means(
        self,
        points: _Floats,
        keys: _Keys,
        quasi: bool,
        samples: int,
        out: _Floats,
        window: _Floats | None = None,
    ) -> tuple[int, int]: ...
    def chunk_sums(
        self,
        point: _Floats,
        keys: _Keys,
        quasi: bool,
        samples: int,
        first: int,
        out: _Floats,
        window: _Floats | None = None,
    ) -> int: ...
    def finish(self, point: _Floats, sums: _Floats, samples: int, out: _Floats) -> int: ...
    def samples(
        self,
        point: _Floats,
        key: int,
        quasi: bool,
        first: int,
        varying: _Floats,
        out: _Floats,
        window: _Floats | None = None,
    ) -> int: ...

class ChainRunner:
    def __init__(
        self,
        runner: Runner,
        key: int,
        is_batched: bool,
        quasi: bool,
        layout: NDArray[np.int32],
        numbers: _Floats,
        lower: _Floats,
        upper: _Floats,
    ) -> None: ...
    @property
    def last_key(self) -> int: ...
    def run(
        self,
        z: _Floats,
        strides: _Floats | None,
        centre: _Floats,
        metric: _Floats,
        prox: float,
        step: float,
        offset: float,
        slow: bool,
        lengths: _Floats | None,
        batch: int,
        batches: NDArray[np.int64] | None,
        first_sample: int,
        done: int,
        steps: int,
    ) -> tuple[int, int]: ...

def next_batch(
    batch: int, most: float, strides: _Floats, before: _Floats, after: _Floats, units: _Floats
) -> int: ...

class OuterLoop:
    def __init__(self, start: _Floats, *, may_retry: bool, has_thresholds: bool) -> None: ...
    @property
    def counter(self) -> int: ...
    @property
    def retune(self) -> bool: ...
    @property
    def sizes(self) -> tuple[int, int, float]: ...
    def next(self, left: float) -> int: ...
    def plan(
        self, units: _Floats, offset: float, steps: Sequence[float], batches: Sequence[float]
    ) -> None: ...
    def chain(self, moved: _Floats, strides: _Floats) -> None: ...
    def chain_failed(self) -> None: ...

class QuantileRunner:
    def __init__(self, runner: Runner, levels: _Floats) -> None: ...
    @property
    def evaluations(self) -> int: ...
    @property
    def stream(self) -> tuple[int, bool]: ...
    def find(self, point: _Floats, key: int, samples: int, out: _Floats) -> int: ...

class SmoothedRunner:
    def __init__(
        self,
        common: Runner,
        leaders: list[tuple[Runner, int, NDArray[np.int32], NDArray[np.int32], NDArray[np.int32]]],
        directions: NDArray[np.uint32],
        layout: NDArray[np.int32],
        numbers: _Floats,
    ) -> None: ...
    @property
    def evaluations(self) -> int: ...
    @property
    def failure(self) -> tuple[int, int, int, _Floats]: ...
    def set_balls(
        self, radii: _Floats, inner_radii: _Floats, inner_numbers: _Floats, stays_inside: bool
    ) -> int: ...
    def gradients(
        self, point: _Floats, keys: _Keys, quasi: bool, samples: int, out: _Floats
    ) -> int: ...
    def update(
        self,
        point: _Floats,
        fitted: _Floats,
        gaps: _Floats,
        key: int,
        done: int,
        settings: _Floats,
        sides: int,
        shares_draws: bool,
        batches: NDArray[np.int64],
        lengths: _Floats | None,
        metric: _Floats,
        cumulative: _Floats,
    ) -> int: ...
    def gaps(
        self,
        point: _Floats,
        fitted: _Floats,
        gaps: _Floats,
        key: int,
        weights: _Floats,
        batches: NDArray[np.int64],
        metric: _Floats,
    ) -> int: ...

def trace_lines(
    runner: Runner,
    point: _Floats,
    rows: _Floats,
    span: tuple[float, float, float, float],
    task_lines: int,
    pieces: _Floats,
    counts: NDArray[np.int64],
) -> int: ...
def thread_total(threads: int) -> int: ...
def lane_counts(runner: Runner) -> dict[str, int]: ...
def simd_level() -> int: ...
