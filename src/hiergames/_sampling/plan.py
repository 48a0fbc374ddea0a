"""Which scenarios a mean is taken over: all of a table, or Sobol points in strata."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hiergames._compiler.problem import Averaging, Compiled
from hiergames._model.spec import Floats

Keys = NDArray[np.uint64]
# Level j of a tail holds the tail probabilities from EDGES[j + 1] to EDGES[j].
EDGES = 16.0 ** -np.arange(1, 11)
# With more outcomes than this, a table's kinks blur into curvature, as those of a density do.
FEW_OUTCOMES = 2048


class Tail(NamedTuple):
    dimension: int
    is_upper: bool
    shares: tuple[float, ...]  # Of a batch's samples, by level; zero before the tail begins.


class Batch(NamedTuple):
    """The first `samples` draws of each of some independent streams, Sobol ones if `quasi`."""

    keys: Keys
    samples: int
    quasi: bool = True
    # If given, a row for each dimension: the start and the width of the range of its uniform.
    window: Floats | None = None
    tails: tuple[Tail, ...] = ()  # Sampled as strata of their own.


@dataclass(frozen=True, eq=False)
class SamplePlan:
    """The one place that decides whether a table is summed, and how the rest is drawn."""

    # Sobol points in each replicate. This few are enough to find the way from a start.
    points: int = 32
    # Independent scrambles. Sobol error falls faster with points than with these.
    replicates: int = 8
    # A table that takes no more nanoseconds than this to sum costs less than a false start.
    summing_work: float = 1e6
    summed: int = FEW_OUTCOMES  # Tables with up to this many outcomes are summed at any cost.
    tails: tuple[Tail, ...] = ()
    window: Floats | None = None  # If given, the mean is conditional on it.
    fixed_key: int | None = None  # If given, every evaluation has the same draws.

    @classmethod
    def single_draws(cls, count: int) -> SamplePlan:
        """Each replicate is one scenario, so that their spread is that of the scenarios."""
        return cls(1, count, summing_work=0, summed=0)

    @property
    def draws(self) -> int:
        return self.points * self.replicates

    @property
    def strata_factor(self) -> float:
        """How many evaluations it takes for each of its `draws`."""
        return 1 + sum(sum(tail.shares) for tail in self.tails)

    def sums(self, compiled: Compiled) -> bool:
        """Whether means of this program are taken with no sampling error."""
        affordable = self.summing_work / compiled.program.header.cost
        rows = self.summed and self.window is None and max(self.summed, self.draws, affordable)
        return compiled.is_exact or 0 < compiled.outcomes <= rows

    def program(self, compile_: Callable[[Averaging], Compiled]) -> Compiled:
        reduced = compile_("reduced")
        return compile_("exact") if self.sums(reduced) and not reduced.is_exact else reduced

    def keys(self, generator: np.random.Generator) -> Keys:
        source = generator if self.fixed_key is None else np.random.default_rng(self.fixed_key)
        return source.integers(2**64, size=self.replicates, dtype=np.uint64)

    def batch(self, keys: Keys) -> Batch:
        tails = self.tails if self.window is None else ()
        return Batch(keys, self.points, True, self.window, tails)

    def sized(self, replicates: int, points: int) -> SamplePlan:
        """The same strata and tables, with another number of draws."""
        return replace(self, replicates=replicates, points=points)

    def grown(self, factor: int) -> SamplePlan:
        return replace(self, points=self.points * factor)

    def with_tail(self, tail: Tail) -> SamplePlan:
        """In place of any that it has at the same end of the same input."""
        ends = {known[:2]: known for known in (*self.tails, tail)}
        return replace(self, tails=tuple(ends.values()))

    def covering(self, compiled: Compiled, rows: int) -> SamplePlan:
        """A plan in which every replicate meets each of a table's `rows`."""
        if compiled.outcomes:
            return replace(self, summed=max(self.summed, compiled.outcomes))
        return replace(self, points=max(self.points, 2 << (rows - 1).bit_length()))


def uneven(samples: float) -> int:
    """On a power of two, most scrambles put equally many points past a step, and agree."""
    return max(1, int(0.9 * samples))


def whole_window(dimensions: int) -> Floats:
    return np.tile([0.0, 1.0], (dimensions, 1))


def level_range(level: int, is_upper: bool) -> tuple[float, float]:
    start = 1 - EDGES[level] if is_upper else EDGES[level + 1]
    return start, EDGES[level] - EDGES[level + 1]


def strata(batch: Batch, dimensions: int) -> Iterator[tuple[float, Batch]]:
    """Disjoint parts with probabilities that sum to one. A draw is in the first tail it lies in."""
    rest, tails = whole_window(dimensions), batch.tails
    for number, (dimension, is_upper, shares) in enumerate(tails):
        others = rest[:, 1].prod() / rest[dimension, 1]
        first = shares.count(0.0)
        for level, share in enumerate(shares[first:], first):
            window = rest.copy()
            window[dimension] = level_range(level, is_upper)
            # The last level stands in for all that lies beyond it.
            chance = window[dimension, 1] if level + 1 < len(shares) else EDGES[level]
            keys = batch.keys + np.uint64(1 + number * len(EDGES) + level)
            samples = uneven(batch.samples * share)
            yield others * chance, Batch(keys, samples, batch.quasi, window)
        rest[dimension] += 0.0 if is_upper else EDGES[first], -EDGES[first]
    yield rest[:, 1].prod(), batch._replace(window=rest, tails=()) if tails else batch
