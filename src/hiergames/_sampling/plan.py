"""Batches of draws, and their division into strata that sample the far tails of some inputs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hiergames._model.spec import Floats

# Level j of a tail holds the tail probabilities from EDGES[j + 1] to EDGES[j].
EDGES = 16.0 ** -np.arange(1, 11)


class Batch(NamedTuple):
    """The first `samples` draws of each of some independent streams, Sobol ones if `quasi`."""

    keys: NDArray[np.uint64]
    samples: int
    quasi: bool = True
    # If given, a row for each dimension: the start and the width of the range of its uniform.
    window: Floats | None = None


class Tail(NamedTuple):
    dimension: int
    is_upper: bool
    shares: tuple[float, ...]  # Of a batch's samples, by level; zero before the tail begins.


def whole_window(dimensions: int) -> Floats:
    return np.tile([0.0, 1.0], (dimensions, 1))


def level_range(level: int, is_upper: bool) -> tuple[float, float]:
    start = 1 - EDGES[level] if is_upper else EDGES[level + 1]
    return start, EDGES[level] - EDGES[level + 1]


def strata(batch: Batch, tails: Sequence[Tail], dimensions: int) -> Iterator[tuple[float, Batch]]:
    """Disjoint parts with probabilities that sum to one. A draw is in the first tail it lies in."""
    rest = whole_window(dimensions)
    for number, (dimension, is_upper, shares) in enumerate(tails):
        others = rest[:, 1].prod() / rest[dimension, 1]
        first = shares.count(0.0)
        for level, share in enumerate(shares[first:], first):
            window = rest.copy()
            window[dimension] = level_range(level, is_upper)
            # The last level stands in for all that lies beyond it.
            chance = window[dimension, 1] if level + 1 < len(shares) else EDGES[level]
            keys = batch.keys + np.uint64(1 + number * len(EDGES) + level)
            # On a power of two, most scrambles put equally many points past a step, and agree.
            samples = max(1, int(0.9 * batch.samples * share))
            yield others * chance, Batch(keys, samples, batch.quasi, window)
        rest[dimension] += 0.0 if is_upper else EDGES[first], -EDGES[first]
    yield rest[:, 1].prod(), batch._replace(window=rest) if tails else batch
