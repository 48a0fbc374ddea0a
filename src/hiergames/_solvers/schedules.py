"""Settings that are a number, or a function of a counter that starts at 1."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiergames._model.spec import Floats
from hiergames._util.errors import ModelError
from hiergames._util.validation import positive_number, whole_number

Schedule = float | Callable[[Any], Any]
BatchSchedule = int | Callable[[Any], Any]
# No budget reaches it, and a double counts exactly that far.
MAX_BATCH = 2**53


def check_schedule(schedule: Schedule | None, name: str) -> None:
    if schedule is not None and not callable(schedule):
        positive_number(schedule, name)


def checked_batch(batch: Any) -> BatchSchedule:
    schedule: BatchSchedule = (
        batch if callable(batch) else whole_number(batch, "batch", most=MAX_BATCH)
    )
    return schedule


def batches_at(schedule: Callable[[Any], Any], first: int, count: int) -> NDArray[np.int64]:
    """Like `values_at`, rounded up."""
    values = values_at(schedule, first, count, "batch")
    return np.ceil(np.minimum(values, MAX_BATCH)).astype(np.int64)


def value_at(schedule: Schedule, counter: int, name: str) -> float:
    if not callable(schedule):
        return float(schedule)
    return positive_number(schedule(counter), f"{name}({counter})")


def values_at(
    schedule: Callable[[Any], Any], first: int, count: int, name: str, *, allow_zero: bool = False
) -> Floats:
    """For `count` counters from `first` on: in one call, if the function takes an array."""
    counters = np.arange(first, first + count)
    try:
        with np.errstate(all="ignore"):
            # What is not a real number fails this cast, and is then shown as it was returned.
            returned = np.broadcast_to(schedule(counters.astype(np.float64)), count)
            values = returned.astype(np.float64, casting="same_kind")
    except (TypeError, ValueError, IndexError):
        values = np.array(
            [
                positive_number(schedule(counter), f"{name}({counter})", allow_zero=allow_zero)
                for counter in counters.tolist()
            ]
        )
    bad = np.flatnonzero(~((values >= 0 if allow_zero else values > 0) & np.isfinite(values)))
    if bad.size:
        raise ModelError(
            f"{name}({counters[bad[0]]}) must be a finite positive number, not {values[bad[0]]}."
        )
    return values
