"""Estimates each leader's regret at a point: what it would gain by its best deviation.

Proposers suggest moves on one common sample, and one test judges them on fresh draws. The test's
plan is the solver's or a richer one. `solve` and `verify` differ only in their `Budget`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from hiergames._model.spec import Floats
from hiergames._operators.operator import Operator
from hiergames._operators.tails import Means
from hiergames._sampling.plan import Keys, SamplePlan
from hiergames._verification.gain_test import REPLICATES, SIGNIFICANT, Deviation, GainTest
from hiergames._verification.joint_gains import joint_objection
from hiergames._verification.leader_problem import (
    NUMBERS_AT_ONCE,
    RESOLUTION,
    Costs,
    Sample,
    leader_batches,
)
from hiergames._verification.scan import Reach
from hiergames._verification.search import Effort, Search
from hiergames._verification.swept import is_swept_in_full, sweepable, swept_moves


@dataclass(frozen=True)
class Budget:
    """Work is in estimated nanoseconds, and is shared among the leaders."""

    # For searching, and again for polishing: small beside the solve of a small game.
    work: float = 2e6
    # With no noise to hide it, any better basin that a search enters refutes the point.
    exact_work: float = 4e7
    # Beyond this, leaders are left out. It also pays for a second look at a doubtful gain.
    max_work: float = 6e7
    # Moves at which nonlinear followers have no solution, each of which takes milliseconds.
    max_failures: float = 500
    # Each look at a move has this many times the draws of the one before.
    growth: int = 8
    # For each decision of a leader: what finds a basin of a tenth of its size, and what is enough.
    min_moves: int = 128
    max_moves: int = 4000
    # A rare event that changes what a move costs by less than this share cannot make it pay.
    decisive_share: float = 0.1
    # Far moves are probed for rare events down to a probability of about 1e-7.
    tail_levels: int = 5


THOROUGH = Budget(1.5e8, 1.5e8, np.inf, np.inf)


class Claim(NamedTuple):
    """Leaders' decisions, how well they are known, and on which scenarios."""

    point: Floats
    error: Floats
    sizes: Floats
    plan: SamplePlan


class Regret(NamedTuple):
    test: GainTest
    deviations: list[Deviation]  # The best of each leader that was searched.
    objection: Deviation | None  # One whose gain counts.
    is_complete: bool  # Whether every leader was searched in full, and every doubt settled.


def regret(
    operator: Operator,
    claim: Claim,
    leaders: Sequence[int],
    budget: Budget,
    proposals: Sequence[Floats] = (),
) -> Regret:
    """Of these leaders. `proposals` are whole points, of which each tries its own part."""
    return RegretSearch(Costs(operator, budget.max_failures), claim, budget).run(leaders, proposals)


class RegretSearch:
    def __init__(self, costs: Costs, claim: Claim, budget: Budget) -> None:
        self.costs, self.claim, self.budget = costs, claim, budget
        self._is_complete, self._swept = True, set[int]()

    def run(self, leaders: Sequence[int], proposals: Sequence[Floats]) -> Regret:
        costs, claim, budget = self.costs, self.claim, self.budget
        # A table that is costly to sum is ranked on a part, unless the probe finds that misleading.
        share = budget.work / max(len(leaders), 1)
        points = costs.work.affordable(
            share / budget.growth / budget.min_moves, SamplePlan.points, SamplePlan.points**2
        )
        sizes = (len(costs.problem.upper.leaders[k].player.decisions) for k in leaders)
        each = budget.max_work / budget.growth / max(sum(map(self._least_moves, sizes)), 1)
        ranking = SamplePlan(points, 1, min(each, SamplePlan.summing_work), tails=claim.plan.tails)
        self._swept = sweepable(costs.session, leaders, budget.exact_work)
        if len(self._swept) == len(leaders) > 0 and all(
            is_swept_in_full(costs.problem, one) for one in leader_batches(costs.problem, leaders)
        ):
            ranking, chosen = ranking.covering(costs.compiled), list(leaders)
        else:
            ranking = self._enriched(ranking, self._affordable(leaders, ranking))
            chosen = self._affordable(leaders, ranking)
        share = budget.work / max(len(chosen), 1)
        points = costs.work.affordable(
            share / budget.min_moves, ranking.points, budget.growth * ranking.points
        )
        summed = max(ranking.summed, claim.plan.summed, claim.plan.draws)
        judging = replace(ranking, summed=summed, summing_work=claim.plan.summing_work)
        judging = judging.covering(costs.compiled) if self._swept else judging
        judging = judging.sized(SamplePlan.replicates, points)
        test = GainTest(costs, *claim[:3], ranking)
        test.weigh_constraints(judging)
        offered = np.reshape(proposals, (len(proposals), len(claim.point)))
        found = list(self._proposed(test, chosen, ranking, judging, offered))
        deviations, objection = self._judged(test, found, judging)
        is_complete = self._is_complete and len(chosen) == len(leaders) and costs.failures_left > 0
        return Regret(test, deviations, objection, is_complete)

    def _least_moves(self, size: int) -> int:
        return self.budget.min_moves * min(2 * size - 1, 2 * Effort.max_descending)

    def _affordable(self, leaders: Sequence[int], plan: SamplePlan) -> list[int]:
        """As many as the work allows, taken at random, and at least one."""
        upper, chosen, work = self.costs.problem.upper, list[int](), 0.0
        price = self.costs.nanoseconds(plan)
        for position in self.costs.session.generator.permutation(len(leaders)).tolist():
            leader = upper.leaders[leaders[position]]
            size = len(leader.player.decisions)
            # The interpreter's part in a descent or a projection costs about a usual search.
            is_plain = size == 1 and not upper.rows_binding[leader.number]
            work += self._least_moves(size) * price + (0 if is_plain else 2 * Budget.work)
            if work > self.budget.max_work and chosen:
                break
            chosen.append(leaders[position])
        return sorted(chosen)

    def _enriched(self, plan: SamplePlan, leaders: list[int]) -> SamplePlan:
        """A deviation often pays in just the scenarios that do not matter at the point."""
        costs, claim, budget = self.costs, self.claim, self.budget
        if costs.is_exact(plan) or not leaders:
            return plan
        leaders, generator = leaders[:REPLICATES], costs.session.generator
        # Most of so many small replicates miss an event that the search may miss, so it passes
        # neither for noise nor for a usual part of the rise.
        few = plan.sized(REPLICATES, SamplePlan.replicates)
        # The levels of the tails take about as many draws again, for each side.
        count = min(budget.max_work / (3 * costs.work.nanoseconds(few.draws)), SamplePlan.points)
        each = max(int(count) // len(leaders), plan.replicates * REPLICATES // 2)
        points, owners = [claim.point], []
        for batch in leader_batches(costs.problem, leaders):
            scans = Reach(costs.session, batch, claim.point, claim.sizes).scan(each)[:, 1:]
            for leader, own, moves in zip(batch.leaders, batch.entries, scans, strict=True):
                for move in generator.permutation(moves)[:each]:
                    points.append(claim.point.copy())
                    points[-1][own] = move
                    owners.append(leader)
        moved, line = np.array(points), np.arange(1, len(points))

        def rises(plan: SamplePlan, keys: Keys) -> Floats:
            values = costs.at(moved, Sample(plan, keys), with_risk=False)
            return np.asarray((values[line, :, owners] - values[0][:, owners].T).T)

        values = np.nan_to_num(rises(few, costs.session.keys(few)), posinf=0, neginf=0)
        usual = values.mean(axis=0)

        def defined_rises(plan: SamplePlan, keys: Keys) -> Floats:
            found = rises(plan, keys)
            return np.where(np.isfinite(found), found, usual)

        allowed = budget.decisive_share * np.abs(np.median(values, axis=0))
        means = Means(costs.session, costs.compiled, defined_rises, len(moved))
        found = means.enriched(few, values, allowed, budget.tail_levels)
        self._is_complete &= found.has_seen_tables or not costs.is_exact(claim.plan)
        return found.plan.sized(1, max(plan.points, found.plan.points))

    def _proposed(
        self,
        test: GainTest,
        leaders: list[int],
        ranking: SamplePlan,
        judging: SamplePlan,
        proposals: Floats,
    ) -> Iterator[tuple[Deviation, Search]]:
        costs, budget = self.costs, self.budget
        if not leaders:
            return
        common, fresh = test.view(ranking), test.view(judging)
        is_exact, larger = costs.is_exact(ranking), judging.sized(1, judging.points)
        is_polished = not is_exact and judging.points >= budget.growth * ranking.points
        price = costs.nanoseconds(ranking) * len(leaders)
        # A simulator's time is unknown.
        extra = budget.exact_work / price * (is_exact and not costs.problem.model.simulators)
        for batch in leader_batches(costs.problem, leaders):
            size = batch.entries.shape[1]
            is_swept = self._swept.issuperset(batch.leaders.tolist())
            tops = swept_moves(costs.session, batch, test.point, test.sizes) if is_swept else None
            if tops is not None:
                search = Search(common, batch, test.sizes, Effort(budget.min_moves, size))
                yield from ((each, search) for each in test.measured(search, tops, fresh))
                if is_swept_in_full(costs.problem, batch):
                    continue
            least = min(self._least_moves(size), max(budget.max_work / price, budget.min_moves))
            self._is_complete &= size <= Effort.max_descending and least == self._least_moves(size)
            most = budget.max_moves * min(size, Effort.max_starts)
            moves = max(min(max(budget.work / price, extra * (size == 1)), most), least)
            step = max(1, int(NUMBERS_AT_ONCE / moves / size))
            for first in range(0, len(batch), step):
                part, effort = batch[first : first + step], Effort(moves, size, extra)
                search = Search(common, part, test.sizes, effort)
                best = search.run(proposals)
                if is_polished:
                    best = search.polish(test.view(larger), Effort(least, size), best)
                yield from ((each, search) for each in test.measured(search, best, fresh))

    def _judged(
        self, test: GainTest, found: list[tuple[Deviation, Search]], plan: SamplePlan
    ) -> tuple[list[Deviation], Deviation | None]:
        """Each gain in doubt is measured on ever more draws. Only a large sample may convict."""
        costs, claim = self.costs, self.claim
        work = min(self.budget.max_work, Budget.max_work) / REPLICATES**2
        most = max(
            costs.work.affordable(work, plan.points, plan.points * REPLICATES**2), claim.plan.points
        )
        view = cache(lambda points: test.view(plan.sized(REPLICATES, points)))
        slight = RESOLUTION * np.abs(np.nan_to_num(costs.at(test.point[None], test.small)[0, 0]))
        is_exact, steps = costs.is_exact(plan), self.budget.growth ** np.arange(1, REPLICATES // 2)
        sizes = [*(n for n in (plan.points * steps).tolist() if n < most and not is_exact), most]
        objection, looks, best = None, 0, dict[int, Deviation]()

        def is_open(one: Deviation) -> bool:
            could_matter = one.gain + 2 * one.noise > max(slight[one.one.leaders[0]], one.noise)
            return (one.noise > 0 and could_matter and one.gain <= one.noise) or test.counts(one, 1)

        for one, search in sorted(found, key=lambda pair: -pair[0].gain):
            if objection is None and is_open(one):
                looks += not is_exact
                self._is_complete &= looks <= REPLICATES
                for points in sizes if looks <= REPLICATES else ():
                    one = one if is_exact else test.remeasured(search, one, view(points))
                    # Fewer draws than the solver's may have missed a rare loss.
                    bar = SIGNIFICANT * (1 if points == most else 2)
                    if points >= claim.plan.points and test.counts(one, bar):
                        objection = one
                    if objection is not None or not is_open(one):
                        break
            leader = int(one.one.leaders[0])
            if leader not in best or one is objection or _sure(one) > _sure(best[leader]):
                best[leader] = one
        deviations = list(best.values())
        return deviations, objection or joint_objection(
            test, deviations, plan.sized(REPLICATES, most)
        )


def _sure(deviation: Deviation) -> float:
    return deviation.gain - 2 * deviation.noise
