"""Checks on the arguments that several public functions share."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

from hiergames._errors import ModelError

MOST_THREADS = 1024


def positive_number(value: Any, name: str, *, allow_zero: bool = False) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and math.isfinite(value) and (value > 0 or (allow_zero and value == 0))):
        kind = "a finite number, zero or more" if allow_zero else "a finite positive number"
        raise ModelError(f"{name} must be {kind}, not {value!r}.")
    return float(value)


def whole_number(value: Any, name: str, *, most: int = 2**62) -> int:
    """A count from 1 to `most`; whole floats such as 1e6 are counts too."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and 1 <= value <= most and value == int(value)):
        span = "1 or more" if most == 2**62 else f"from 1 to {most:,}"
        raise ModelError(f"{name} must be a whole number, {span}, not {value!r}.")
    return int(value)


def thread_count(threads: Any) -> int:
    """The count that kernels take, in which 0 stands for the default."""
    return 0 if threads is None else whole_number(threads, "threads", most=MOST_THREADS)


def as_generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"rng must be None, a seed (an integer, zero or more) or a Generator, not {rng!r}."
        ) from error


def root_key(rng: Any) -> int:
    """The 64-bit key from which all of one call's draws are addressed."""
    return int(as_generator(rng).integers(2**64, dtype=np.uint64))
