"""Adapts users' simulators to what the kernels call."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hiergames._model.spec import Floats, Simulator


class WrongOutput(Exception):
    """A simulator returned something other than an array of real numbers of the agreed shape."""


def split_inputs(simulator: Simulator, rows: Floats) -> list[Floats]:
    """One array per input, samples along the first axis, from rows of inputs laid end to end."""
    arrays, first = [], 0
    for shape in simulator.input_shapes:
        size = math.prod(shape)
        arrays.append(
            np.ascontiguousarray(rows[:, first : first + size]).reshape(len(rows), *shape)
        )
        first += size
    return arrays


def kernel_callable(simulator: Simulator) -> Any:
    """The capsule of a `LowLevelCallable`, or a function from rows of inputs to rows of outputs."""
    if not callable(simulator.function):
        # SciPy keeps the capsule first in the tuple, and hides it from ordinary indexing.
        return tuple.__getitem__(simulator.function, 0)

    def call(rows: Floats) -> Floats:
        returned = simulator.function(*split_inputs(simulator, rows))
        if np.ma.is_masked(returned):
            raise WrongOutput("returned masked values")
        expected = len(rows), *simulator.output_shape
        try:
            outputs = np.asarray(returned)
        except ValueError:
            raise WrongOutput(
                f"returned rows of unequal length, where shape {expected} was expected"
            ) from None
        if outputs.dtype.kind not in "fiub":
            raise WrongOutput(
                f"returned {type(returned).__name__} of {outputs.dtype}, not real numbers"
            )
        if outputs.shape != expected:
            raise WrongOutput(
                f"returned shape {outputs.shape} for {len(rows)} samples, where {expected} was "
                "expected. Keep samples along the first axis, and give hg.external a `size` for "
                "more than one value a sample"
            )
        return np.ascontiguousarray(outputs, np.float64)

    return call
