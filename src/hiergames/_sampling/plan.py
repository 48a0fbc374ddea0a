"""Which scenarios a mean is taken over: all of a table, or Sobol points in strata."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hiergames._compiler.problem import Averaging, Compiled
from hiergames._kernels import newton
from hiergames._model.spec import Floats

Keys = NDArray[np.uint64]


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

    points: int = newton.FIRST_POINTS  # Sobol points in each replicate.
    replicates: int = newton.SCRAMBLES
    summing_work: float = newton.SUMMING_WORK  # Tables that take no more nanoseconds are summed,
    summed: int = newton.FEW_OUTCOMES  # and those with up to this many outcomes at any cost.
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

    def sums(self, compiled: Compiled) -> bool:
        """Whether means of this program are taken with no sampling error."""
        summed, cost = self.summed * (self.window is None), compiled.program.header.cost
        rows = newton.most_summed(summed, self.draws, self.summing_work, cost)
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

    def rebuilt(
        self,
        points: int,
        replicates: int,
        summing_work: float,
        summed: int,
        tails: tuple[tuple[int, bool, tuple[float, ...]], ...],
        is_fixed: bool,
        window: Floats | None,
    ) -> SamplePlan:
        """From the fields of the core's plan, which knows only whether the key is fixed."""
        key, named = self.fixed_key if is_fixed else None, tuple(map(Tail._make, tails))
        return SamplePlan(points, replicates, summing_work, summed, named, window, key)

    def covering(self, compiled: Compiled) -> SamplePlan:
        """A plan that sums all of a program's outcomes, if they are finitely many."""
        return replace(self, summed=max(self.summed, compiled.outcomes))


def whole_window(dimensions: int) -> Floats:
    return np.tile([0.0, 1.0], (dimensions, 1))


def strata(batch: Batch, dimensions: int) -> Iterator[tuple[float, Batch]]:
    """Disjoint parts with probabilities that sum to one. A draw is in the first tail it lies in."""
    if not batch.tails:
        yield 1.0, batch
        return
    for chance, offset, samples, window in newton.strata(batch.tails, batch.samples, dimensions):
        yield chance, Batch(batch.keys + np.uint64(offset), samples, batch.quasi, window)
