"""The bounded search for a profitable deviation with which `solve` ends."""

from __future__ import annotations

from functools import cache

import numpy as np

from hiergames._analysis.deviation_search import Effort, Search
from hiergames._analysis.gains import REPLICATES, Finding, Judge
from hiergames._analysis.joint_gains import joint_objection
from hiergames._analysis.own_problems import Costs, cohorts
from hiergames._analysis.sizes import decision_sizes
from hiergames._analysis.smoothed_check import gains_when_smoothed
from hiergames._analysis.verify import RESOLUTION
from hiergames._compiler.curvature import unproved_leaders
from hiergames._methods.driver import Check, Run, SolveStatus
from hiergames._model.spec import Floats

# Work, in the nanoseconds of `Costs.price`: what a small game gets, and the most that any does.
USUAL_WORK, MOST_WORK = 2e6, 6e7
# With no noise to hide it, any better basin that a search enters refutes the point.
EXACT_WORK, MOST_EXACT_MOVES, LARGEST_SWARM = 4e7, 4000, 192
# What the interpreter adds for a leader that needs a quasi-Newton descent or projections.
LEADER_WORK = 4e6
SEARCH_SAMPLES, FIRST_LOOK_SAMPLES = 32, 32
MOVES, FEWEST_MOVES, MOST_MOVES = 160, 40, 1000
MOST_SUSPECTS, MOST_FAILURES = 16, 500


def closing_check(run: Run) -> Check:
    session, estimate = run.session, run.estimate
    unproved = unproved_leaders(session.problem, session.parameters)
    if not unproved:
        return Check("proved" if run.status is SolveStatus.CONVERGED else "skipped")
    point = estimate.point[: session.problem.upper.decisions]
    if not np.isfinite(point).all():
        return Check("skipped")
    with session.exploring():
        sizes = decision_sizes(session, point, run.goal.scales.natural, run.goal.scales.is_guessed)
        error = RESOLUTION * sizes
        if estimate.uncertainty is not None:
            error = np.maximum(estimate.uncertainty.error[: len(point)], 1e-7 * sizes)
        # Smoothing moves an equilibrium by about its radius, and that is no objection to it.
        error = error + estimate.radius
        costs = Costs(session, MOST_FAILURES)
        check = _search(Judge(costs, point, error, sizes), unproved, estimate.point)
        check = check if costs.failures_left > 0 else check._replace(level="partial")
        if check.deviation is None or not estimate.radius:
            return check
        return check if gains_when_smoothed(run, check.deviation) else Check("partial")


def _search(judge: Judge, unproved: list[int], full_point: Floats) -> Check:
    costs = judge.costs
    chosen, share, is_complete = _plan(costs, unproved)
    level = "all" if is_complete else "partial"
    many = costs.affordable_samples(MOST_WORK / 8 / REPLICATES, 2 * FIRST_LOOK_SAMPLES, 2048)
    judge.weigh_constraints(min(many, 256))
    samples = costs.affordable_samples(USUAL_WORK / len(chosen) / MOST_MOVES, SEARCH_SAMPLES, 128)
    common = judge.view(costs.batch(1, samples))
    first_look = judge.view(costs.batch(REPLICATES // 2, max(samples, FIRST_LOOK_SAMPLES)))
    suspects = []
    for cohort in cohorts(costs.problem, chosen):
        size = cohort.entries.shape[1]
        spare = min(USUAL_WORK / len(chosen) / costs.price(samples), MOST_MOVES)
        moves = max(share * _moves_for(size), spare, FEWEST_MOVES)
        extra = EXACT_WORK / len(chosen) / costs.price(samples) if costs.is_cheap else 0.0
        if size == 1:
            moves = max(moves, min(extra / 4, MOST_EXACT_MOVES))
        effort = Effort.within(moves, size).with_swarm(extra, size, LARGEST_SWARM)
        search = Search(common, cohort, judge.sizes, effort)
        found = judge.findings(search, search.run(), first_look)
        suspects += [(finding, search) for finding in found if finding.gain > finding.noise]
    suspects.sort(key=lambda suspect: -suspect[0].gain)
    look = cache(lambda count: judge.view(costs.batch(REPLICATES, count)))
    looks = 0
    for finding, search in suspects:
        if not judge.counts(finding, 1.0):
            continue
        if not costs.is_exact:
            if (looks := looks + 1) > MOST_SUSPECTS:
                return Check("partial")
            # A small sample can miss a rare loss altogether, so only a large one may convict.
            finding = judge.remeasured(search, finding, look(max(many // 16, samples)))
            if not judge.counts(finding, 1.0):
                continue
            finding = judge.remeasured(search, finding, look(many))
            if not judge.counts(finding):
                continue
        return _refuted(judge, finding, level, full_point)
    objection = joint_objection(judge, [finding for finding, _ in suspects], many)
    return Check(level) if objection is None else _refuted(judge, objection, level, full_point)


def _refuted(judge: Judge, finding: Finding, level: str, full_point: Floats) -> Check:
    better = full_point.copy()
    better[finding.one.entries[0]] = finding.move
    return Check(level, better, judge.sentence(finding))


def _moves_for(size: int) -> int:
    return MOVES * min(size, 100) * (1 if size == 1 else 2)


def _plan(costs: Costs, unproved: list[int]) -> tuple[list[int], float, bool]:
    """Whom the work allows to search, with what share of the usual moves, and if that is all."""
    upper, price = costs.problem.upper, costs.price(SEARCH_SAMPLES)
    chosen: list[int] = []
    work, is_complete = 0.0, True
    for position in costs.session.generator.permutation(len(unproved)).tolist():
        leader = upper.leaders[unproved[position]]
        size = len(leader.player.decisions)
        is_plain = size == 1 and not upper.rows_binding[leader.number]
        work += _moves_for(size) * price + (0 if is_plain else LEADER_WORK)
        if work > MOST_WORK:
            share = 1.0 if chosen else MOST_WORK / work
            return sorted(chosen) or [unproved[position]], share, False
        chosen.append(unproved[position])
        is_complete &= size <= 100
    return sorted(chosen), 1.0, is_complete
