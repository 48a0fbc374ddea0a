"""Searches the inputs' tails for events too rare to have been drawn, and too costly to miss.

Replicates that have all missed such an event agree with each other, so no error bar can show it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hiergames._compiler.problem import Compiled
from hiergames._model.spec import Floats
from hiergames._runtime.session import Session
from hiergames._sampling.plan import EDGES, Batch, Tail, level_range, whole_window

# Tables that take no more nanoseconds than this are summed, since a row lies in no tail.
CHEAP_TABLE = 2e8
# For each level of a tail. An event may also need the other inputs to be somewhat unusual.
FEWEST_DRAWS, MOST_DRAWS, LEVEL_NANOSECONDS = 32, 1024, 5e4
GROUPS, MOST_PROBES, MOST_TAILS = 8, 128, 24
# A user's simulator is spared the last levels, beyond six standard deviations of a normal input.
SIMULATOR_LEVELS = 6

Ends = list[tuple[int, bool]]  # Dimensions, each with whether its upper tail is meant.


class Finding(NamedTuple):
    is_new: bool  # Whether the session samples more tails from now on.
    missed: Floats  # What the tails add that there was no room to sample.


def sample_costly_tails(
    session: Session,
    compiled: Compiled,
    evaluate: Callable[[Batch], Floats],
    seen: int,
    noise: Floats,
    allowed: Floats | float,
) -> Finding:
    """Sample apart each tail whose part beyond `seen` draws stands out from the
    `usual_noise`, by more than is `allowed`. A part that stands out by less is counted as missed.

    `evaluate` gives a vector of means under `compiled` on a batch with one key.
    """
    probe = _Probe(session, evaluate, seen, 0.3 * noise, allowed)
    spare = (session.max_samples - session.samples) / 4000
    affordable = min(LEVEL_NANOSECONDS / compiled.program.header.cost, spare)
    if not session.problem.model.simulators:
        probe.draws = 1 << int(np.log2(np.clip(affordable, probe.draws, MOST_DRAWS)))
    failure = session.failure
    with session.exploring():
        finding = probe.search([] if compiled.is_exact else compiled.program.drawn_dimensions)
    session.failure = failure
    return finding


def usual_noise(replicates: Floats) -> Floats:
    """About the half-width of their mean's interval, had none of them met a rare event."""
    gaps = np.abs(replicates - np.median(replicates, axis=0))
    noise: Floats = 6 * np.median(gaps, axis=0) / np.sqrt(len(replicates))
    return noise


def sample_tails_of(session: Session, compiled: Compiled, point: Floats, samples: int) -> None:
    """The same for a program's outputs, beside the noise of 16 replicates of `samples` draws."""
    if compiled.is_exact:
        return
    keys = np.random.SeedSequence(session.key).generate_state(16, np.uint64).astype(np.uint64)
    values = session.means(compiled, point[None], Batch(keys, samples))[0]
    sample_costly_tails(
        session,
        compiled,
        lambda batch: session.means(compiled, point[None], batch)[0, 0],
        len(keys) * samples,
        usual_noise(values),
        1e-9 * np.abs(values).max(axis=0),
    )


class _Probe:
    def __init__(
        self,
        session: Session,
        evaluate: Callable[[Batch], Floats],
        seen: int,
        lost: Floats,
        allowed: Floats | float,
    ) -> None:
        self.session, self.evaluate = session, evaluate
        self.lost, self.negligible = lost, lost + allowed
        # Not from the session's generator, so that a search that finds nothing changes nothing.
        self.generator = np.random.default_rng([session.key, seen])
        self.draws = FEWEST_DRAWS * (8 if session.tails else 1)
        self.keys = self.generator.integers(2**64, size=1, dtype=np.uint64)
        self.last_seen = max(int((4 / seen < EDGES).sum()) - 1, 0)
        self.levels = SIMULATOR_LEVELS if session.problem.model.simulators else len(EDGES) - 1

    def search(self, dimensions: list[int]) -> Finding:
        """Many inputs are probed in groups, and a group that responds is halved."""
        session, missed = self.session, np.zeros_like(self.negligible)
        known = {tail[:2] for tail in session.tails}
        # The point may have moved since, and the event with it.
        session.tails = tuple(
            tail._replace(shares=self._shares([tail[:2]]) or tail.shares)
            if tail.dimension in dimensions
            else tail
            for tail in session.tails
        )
        sides = self.generator.random(len(dimensions)) < 0.5
        ends = list(zip(dimensions, sides.tolist(), strict=True))
        pending = [
            [(k, side ^ flip) for k, side in ends[first::GROUPS] if (k, side ^ flip) not in known]
            for first in range(GROUPS)
            for flip in (False, True)
        ]
        probes = 0
        while pending:
            group, probes = pending.pop(), probes + 1
            unseen = self._unseen(group) if group else 0 * missed
            if not (np.abs(unseen) > self.negligible).any():
                missed += np.where(np.abs(unseen) > self.lost, unseen, 0)
            elif probes > MOST_PROBES or len(session.tails) >= MOST_TAILS:
                missed += unseen
            elif len(group) > 1:
                pending += [group[::2], group[1::2]]
            elif shares := self._shares(group):
                session.tails = (*session.tails, Tail(*group[0], shares))
        plain = sorted(set(dimensions) - {tail.dimension for tail in session.tails})
        for rest in [*map(self._beyond, session.tails), self._in_corners(plain)]:
            missed += np.where(np.abs(rest) > self.lost, rest, 0)
        return Finding(len(session.tails) > len(known), missed)

    def _beyond(self, tail: Tail) -> Floats:
        """What lies past a sampled tail's last level, if the levels go on shrinking as they do."""
        first = max(len(tail.shares) - 3, 0)
        means = self._by_level([tail[:2]], first)
        if len(means) < 3:
            return 0 * self.negligible
        before, last = np.diff(means[:3], axis=0) * EDGES[first + 1 : first + 3, None]
        ratio = np.minimum(np.abs(last) / np.maximum(np.abs(before), 1e-300), 0.99)
        beyond: Floats = last * ratio / (1 - ratio)
        return beyond

    def _in_corners(self, dimensions: list[int]) -> Floats:
        """About what is added by events for which all inputs must be high, or all low."""
        total, count = 0 * self.negligible, len(dimensions)
        chances = EDGES[max(self.last_seen - 1, 0) : self.levels] if 1 < count <= 64 else EDGES[:0]
        for is_upper in (False, True):
            rows = []
            for chance in chances:
                window, width = whole_window(self.session.problem.dimensions), chance ** (1 / count)
                window[dimensions] = (1 - width) * is_upper, width
                rows.append(self.evaluate(Batch(self.keys, self.draws, True, window)))
                if not np.isfinite(rows[-1]).all():
                    rows.pop()
                    break
            steps = np.abs(np.diff(np.reshape(rows, (len(rows), len(total))), axis=0))
            # A steady trend is what the draws already show. A corner holds only a small part of
            # the outcomes in which a sum is as large.
            onsets = np.maximum(steps[1:] - 2 * steps[:-1], 0)
            total += count**2 / 2 * chances[2 : len(rows)] @ onsets
        return total

    def _by_level(self, ends: Ends, first: int) -> Floats:
        """The means on each level from `first`, for as long as the game is defined."""
        rows = []
        for level in range(first, self.levels):
            window = whole_window(self.session.problem.dimensions)
            for is_upper in (False, True):
                window[[k for k, side in ends if side == is_upper]] = level_range(level, is_upper)
            means = self.evaluate(Batch(self.keys, self.draws, True, window))
            if not np.isfinite(means).all():
                break
            rows.append(means)
        return np.reshape(rows, (len(rows), len(self.negligible)))

    def _unseen(self, ends: Ends) -> Floats:
        means = self._by_level(ends, self.last_seen)
        unseen: Floats = EDGES[self.last_seen :][: len(means)] @ (means - means[:1])
        return unseen

    def _shares(self, ends: Ends) -> tuple[float, ...]:
        """Most samples go to the levels that weigh most."""
        means = self._by_level(ends, 0)
        steps = np.abs(np.diff(means, axis=0, prepend=means[:1])) * EDGES[: len(means), None]
        weights = (steps / np.maximum(self.negligible, 1e-300)).max(axis=1, initial=0)
        # A step between two levels may lie in either.
        if not weights.any():
            return ()
        is_heavy = weights > 0.01 * weights.max()
        is_heavy[:-1] |= is_heavy[1:].copy()
        # Within one input's strata the others are drawn plainly, so those should be no wider
        # than they must.
        has_begun = np.logical_or.accumulate(is_heavy)
        return tuple((np.where(is_heavy, 1 / 2, 1 / 32) * has_begun).tolist())
