"""Searches the inputs for events too rare to have been drawn, and too costly to miss.

Replicates that have all missed such an event agree with each other, so no error bar can show it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hiergames._compiler.problem import Averaging, Compiled
from hiergames._model.distributions.laws import TableLaw
from hiergames._model.spec import Floats
from hiergames._runtime.session import Session
from hiergames._sampling.confidence import half_width, replicate_errors, usual_noise
from hiergames._sampling.plan import EDGES, Keys, SamplePlan, Tail, level_range, whole_window

Ends = list[tuple[int, bool]]  # Dimensions, each with whether its upper tail is meant.
# A vector of means by replicate.
Evaluate = Callable[[SamplePlan, Keys], Floats]


class Enriched(NamedTuple):
    plan: SamplePlan
    is_richer: bool  # Whether it takes in events that the plan before it did not.
    missed: Floats  # What the tails add that there was no room to sample.
    has_seen_tables: bool = True  # False if one was too costly to visit in full.


@dataclass(frozen=True)
class TailProbe:
    levels: int = len(EDGES) - 1
    # A user's simulator is spared the last levels, beyond six standard deviations of a normal.
    simulator_levels: int = 6
    # Nanoseconds for each level, since an event may also need the other inputs to be unusual.
    level_work: float = 1e4
    # A table's rare row lies in no tail, so all rows are visited once if that takes no longer.
    table_work: float = 1e9
    # Inputs are probed in this many groups, and a group that responds is halved.
    groups: int = 8
    # Each tail adds a kernel call for each of its levels to every evaluation.
    max_tails: int = 24
    # A level that weighs less than this share of the heaviest gets this share of the samples.
    light_share: float = 1 / 32

    def __call__(
        self,
        session: Session,
        plan: SamplePlan,
        compiled: Compiled,
        evaluate: Evaluate,
        values: Floats,
        allowed: Floats,
        programs: int = 1,
    ) -> Enriched:
        """Take in each event that changes a mean by more than its noise and what is `allowed`.

        `values` is what `evaluate` gave under `plan`; it runs `compiled` this many times a draw.
        """
        if plan.sums(compiled):
            return Enriched(plan, False, np.zeros_like(allowed))
        cost = programs * compiled.program.header.cost
        failure = session.failure
        with session.exploring():
            search = _Search(self, session, plan, evaluate, values, allowed, cost)
            rows = _table_rows(session, compiled)
            is_affordable = rows * cost <= self.table_work
            found = search.in_tables(compiled, rows) if is_affordable else None
            found = found or search.in_tails(compiled.program.drawn_dimensions)
        session.failure = failure
        return found._replace(has_seen_tables=is_affordable)


def plan_for(
    session: Session, plan: SamplePlan, compile_: Callable[[Averaging], Compiled], point: Floats
) -> SamplePlan:
    """`plan` with the events that matter to any output of a program at `point`."""
    if plan.sums(compiled := compile_("reduced")):
        return plan

    def evaluate(plan: SamplePlan, keys: Keys) -> Floats:
        return np.asarray(session.means(plan.program(compile_), point[None], plan.batch(keys))[0])

    values = evaluate(plan, plan.keys(np.random.default_rng(session.key)))
    rounding = 1e-9 * np.abs(values).max(axis=0)
    return TailProbe()(session, plan, compiled, evaluate, values, rounding).plan


def _table_rows(session: Session, compiled: Compiled) -> int:
    """All the joint outcomes, if they are finitely many; otherwise those of the largest table."""
    laws = [random.law for random in session.problem.model.randoms]
    largest = max([law.rows.outcomes for law in laws if isinstance(law, TableLaw)], default=1)
    return compiled.outcomes or largest


class _Search:
    def __init__(
        self,
        settings: TailProbe,
        session: Session,
        plan: SamplePlan,
        evaluate: Evaluate,
        values: Floats,
        allowed: Floats,
        cost: float,
    ) -> None:
        self.settings, self.session, self.plan, self.evaluate = settings, session, plan, evaluate
        self.values, self.allowed, self.cost = values, allowed, cost
        self.lost = usual_noise(values)
        self.negligible = self.lost + allowed
        # Not from the session's generator, so that a search that finds nothing changes nothing.
        self.generator = np.random.default_rng([session.key, plan.draws])
        self.keys = plan.sized(1, 1).keys(self.generator)
        # The deepest level that each replicate has drawn.
        self.last_seen = max(int((1 / plan.points <= EDGES).sum()) - 1, 0)
        draws, self.levels = max(settings.level_work / cost, SamplePlan.points), settings.levels
        if session.problem.model.simulators:
            draws, self.levels = SamplePlan.points, min(self.levels, settings.simulator_levels)
        self.draws = 1 << int(np.log2(min(draws, plan.draws)))

    def in_tables(self, compiled: Compiled, rows: int) -> Enriched | None:
        if rows <= self.plan.points // 2:
            return None
        covering = self.plan.covering(compiled, rows)
        # The plan's draws estimate the same mean, whether the program sums or samples it.
        whole = self.evaluate(covering.sized(1, covering.points), self.keys)[0]
        noise = half_width(replicate_errors(self.values))
        if (np.abs(whole - self.values.mean(axis=0)) > 2 * noise + self.allowed).any():
            return Enriched(covering, True, np.zeros_like(whole))
        return None

    def in_tails(self, dimensions: list[int]) -> Enriched:
        settings, plan, missed = self.settings, self.plan, np.zeros_like(self.negligible)
        known = {tail[:2] for tail in plan.tails}
        # The point may have moved since, and the event with it.
        for tail in plan.tails:
            if tail.dimension in dimensions and (shares := self._shares([tail[:2]])):
                plan = plan.with_tail(tail._replace(shares=shares))
        sides = self.generator.random(len(dimensions)) < 1 / 2
        ends = list(zip(dimensions, sides.tolist(), strict=True))
        pending = [
            [
                end
                for k, side in ends[first :: settings.groups]
                if (end := (k, side ^ flip)) not in known
            ]
            for first in range(settings.groups)
            for flip in (False, True)
        ]
        probes = 0
        while pending:
            group, probes = pending.pop(), probes + 1
            unseen, is_heavy = self._unseen(group) if group else (0 * missed, False)
            if not (is_heavy or (np.abs(unseen) > self.negligible).any()):
                missed += np.where(np.abs(unseen) > self.lost, unseen, 0)
            elif max(probes / settings.groups, len(plan.tails)) >= settings.max_tails:
                missed += unseen
            elif len(group) > 1:
                pending += [group[::2], group[1::2]]
            elif shares := self._shares(group):
                plan = plan.with_tail(Tail(*group[0], shares))
        plain = sorted(set(dimensions) - {tail.dimension for tail in plan.tails})
        for rest in [*map(self._beyond, plan.tails), self._in_corners(plain)]:
            missed += np.where(np.abs(rest) > self.lost, rest, 0)
        return Enriched(plan, len(plan.tails) > len(known), missed)

    def _beyond(self, tail: Tail) -> Floats:
        """What lies past a sampled tail's last level, if the levels go on shrinking as they do."""
        first = max(len(tail.shares) - 3, 0)
        means = self._by_level([tail[:2]], first)
        if len(means) < 3:
            return 0 * self.negligible
        before, last = np.diff(means[:3], axis=0) * EDGES[first + 1 : first + 3, None]
        ratio = np.minimum(np.abs(last) / np.maximum(np.abs(before), 1e-300), 1 - EDGES[1])
        beyond: Floats = last * ratio / (1 - ratio)
        return beyond

    def _in_corners(self, dimensions: list[int]) -> Floats:
        """About what is added by events for which all inputs must be high, or all low."""
        total, count = 0 * self.negligible, len(dimensions)
        if not 1 < count <= self.settings.groups**2:
            return total
        chances = EDGES[max(self.last_seen - 1, 0) : self.levels]
        for is_upper in (False, True):
            windows = [whole_window(self.session.problem.dimensions) for _ in chances]
            for window, width in zip(windows, chances ** (1 / count), strict=True):
                window[dimensions] = (1 - width) * is_upper, width
            means = self._while_defined(windows)
            steps = np.abs(np.diff(means, axis=0))
            # A steady trend is what the draws already show. A corner holds only a small part of
            # the outcomes in which a sum is as large.
            onsets = np.maximum(steps[1:] - 2 * steps[:-1], 0)
            total += count**2 / 2 * chances[2 : len(means)] @ onsets
        return total

    def _by_level(self, ends: Ends, first: int) -> Floats:
        windows = [whole_window(self.session.problem.dimensions) for _ in range(first, self.levels)]
        for level, window in enumerate(windows, first):
            for is_upper in (False, True):
                window[[k for k, side in ends if side == is_upper]] = level_range(level, is_upper)
        return self._while_defined(windows)

    def _while_defined(self, windows: list[Floats]) -> Floats:
        rows, plan = [], self.plan.sized(1, self.draws)
        for window in windows:
            means = self.evaluate(replace(plan, window=window), self.keys)[0]
            if not np.isfinite(means).all():
                break
            rows.append(means)
        return np.reshape(rows, (len(rows), len(self.negligible)))

    def _unseen(self, ends: Ends) -> tuple[Floats, bool]:
        """What sets in beyond the levels that are drawn; and whether the tail is a heavy one.

        A steady trend is what the draws already show. In a heavy tail the later levels add more
        than the first, and strata remove most of the noise.
        """
        means = self._by_level(ends, 0)
        steps = np.diff(means, axis=0, prepend=self.values.mean(axis=0, keepdims=True))
        onsets = np.sign(steps[1:]) * np.maximum(np.diff(np.abs(steps), axis=0), 0)
        unseen = EDGES[self.last_seen + 1 : len(means)] @ onsets[self.last_seen :]
        later, first = np.abs(EDGES[1 : len(means)] @ steps[1:]), np.abs(steps[:1]).sum(axis=0)
        return unseen, bool((later > EDGES[0] * first + self.negligible).any())

    def _shares(self, ends: Ends) -> tuple[float, ...]:
        """Most samples go to the levels that weigh most."""
        means, light = self._by_level(ends, 0), self.settings.light_share
        steps = np.abs(np.diff(means, axis=0, prepend=means[:1])) * EDGES[: len(means), None]
        weights = (steps / np.maximum(self.negligible, 1e-300)).max(axis=1, initial=0)
        if not weights.any():
            return ()
        # A step between two levels may lie in either.
        is_heavy = weights > light * weights.max()
        is_heavy[:-1] |= is_heavy[1:].copy()
        # Within one input's strata the others are drawn plainly, so those should be no wider
        # than they must.
        has_begun = np.logical_or.accumulate(is_heavy)
        return tuple((np.where(is_heavy, 1 / 2, light) * has_begun).tolist())
