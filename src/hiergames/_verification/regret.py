"""The search for a leader who gains by deviating."""

from __future__ import annotations

import dataclasses
from functools import cache

import numpy as np

from hiergames._compiler.proofs.curvature import unproved_leaders
from hiergames._model.spec import Floats
from hiergames._runtime.failures import listing
from hiergames._solvers.driver import Check, Run, SolveStatus
from hiergames._util.deadline import BudgetSpent
from hiergames._verification.gain_test import (
    REPLICATES,
    SAFETY,
    SIGNIFICANT,
    Finding,
    Judge,
    joint_objection,
    standard_error,
)
from hiergames._verification.leader_problem import Cohort, Costs, Tangent, cohorts
from hiergames._verification.search import Effort, Search
from hiergames._verification.sizes import decision_sizes

# A point that comes with no error bars is taken to be this accurate, relative to its size.
RESOLUTION = 1e-4
# Work for each of searching, polishing and confirming, in the nanoseconds of `Costs.price`.
WORK = 1.5e8
FEWEST_MOVES, MOST_MOVES = 48, 6000
LARGEST_SWARM = 512
# How many gains that noise leaves in doubt are measured again, on a larger sample.
MOST_SECOND_LOOKS = 4


class Audit:
    def __init__(self, judge: Judge) -> None:
        self.judge, self.costs, self.upper = judge, judge.costs, judge.costs.problem.upper
        self.gains, self.best = np.zeros(len(self.upper.leaders)), judge.point.copy()
        self.objections: list[str] = []
        self._many = self.costs.affordable_samples(WORK / 4 / REPLICATES, 64, 2**14)
        batch = self.costs.batch(REPLICATES, self._many)
        self._at_point = self.costs.at(judge.point[None], batch)[0].T
        self._is_defined = bool(np.isfinite(self._at_point).all())
        if not self._is_defined:
            self.objections.append(f"The game is undefined there. {self.costs.session.error()}")

    def check_feasibility(self, given: Floats) -> None:
        judge = self.judge
        outside = np.flatnonzero(np.abs(given - judge.point) > SAFETY * judge.error)
        if outside.size:
            self.objections.append(f"The bounds of {self.upper.owner_of(outside[0])} are violated.")
        judge.weigh_constraints(self._many)
        excess = np.where(self.costs.is_equality, np.abs(judge.standing), judge.standing)
        if excess.max(initial=0) > 0:
            names = dict.fromkeys(self.upper.rows[k].name for k in np.flatnonzero(excess > 0))
            self.objections.append(f"It violates {listing(names)} by up to {excess.max():.4g}.")

    def search_deviations(self) -> None:
        judge, costs = self.judge, self.costs
        leaders = [k for k, leader in enumerate(self.upper.leaders) if leader.loss is not None]
        if not leaders:
            return
        work = WORK / len(leaders)
        few = costs.affordable_samples(work / MOST_MOVES, 64, 1024)
        widest = max(len(self.upper.leaders[k].player.decisions) for k in leaders)
        more = costs.affordable_samples(work / (100 if widest == 1 else 1000), few, 2**13)
        common, larger = (judge.view(costs.batch(1, samples)) for samples in (few, more))
        fresh = judge.view(costs.batch(REPLICATES, more))
        found: list[tuple[Finding, Search]] = []
        for cohort in cohorts(costs.problem, leaders):
            size = cohort.entries.shape[1]
            moves = np.clip(work / costs.price(few), FEWEST_MOVES * size, MOST_MOVES * min(size, 8))
            effort = Effort.within(moves, size)
            if costs.is_cheap:
                effort = effort.with_swarm(work / costs.price(few), size, LARGEST_SWARM)
            step = max(1, int(2**20 / moves / size))
            for first in range(0, len(cohort), step):
                search = Search(common, cohort[first : first + step], judge.sizes, effort)
                best = search.run()
                if more > few and not costs.is_exact:
                    search.effort = Effort.within(200 * min(size, 8), size)
                    best = search.polish(larger, best[:, :3])
                found += [(finding, search) for finding in judge.findings(search, best, fresh)]
        self._record(self._settled(found, more))

    def _settled(self, found: list[tuple[Finding, Search]], samples: int) -> list[Finding]:
        judge, findings = self.judge, [finding for finding, _ in found]
        doubtful = [k for k, f in enumerate(findings) if 0 < f.gain < 2 * SIGNIFICANT * f.noise]
        doubtful.sort(key=lambda k: -findings[k].gain / findings[k].noise)
        doubtful = doubtful[:MOST_SECOND_LOOKS]
        work = 2 * WORK / REPLICATES / (len(doubtful) + 1)
        many = self.costs.affordable_samples(work, samples, 16 * samples)
        if doubtful and many > samples:
            view = judge.view(self.costs.batch(REPLICATES, many))
            for k in doubtful:
                findings[k] = judge.remeasured(found[k][1], findings[k], view)
        return findings

    def _record(self, found: list[Finding]) -> None:
        judge = self.judge
        for finding in found:
            one = finding.one
            is_stranded = not np.isfinite(self._at_point[one.leaders[0]]).all()
            is_forced = is_stranded or judge.standing[one.rows[0]].any()
            if finding.gain > 0 or (is_forced and np.isfinite(finding.gain) and self.objections):
                self.gains[one.leaders] = np.inf if is_stranded else max(finding.gain, 0.0)
                self.best[one.entries[0]] = finding.move
        if self._is_defined:
            ranked = sorted(found, key=lambda finding: -finding.gain)
            worst = next(filter(judge.counts, ranked), None)
            worst = worst or joint_objection(judge, ranked, self._many)
            self.objections += [] if worst is None else [judge.sentence(worst)]

    def measure_residuals(self) -> None:
        """The natural residual of each `vi` player, judged in units set by the point's error."""
        judge, costs = self.judge, self.costs
        leaders = [k for k, leader in enumerate(self.upper.leaders) if leader.loss is None]
        if not self._is_defined:
            self.gains[leaders] = np.inf
        if not (leaders and self._is_defined):
            return
        part = slice(costs.first_map, costs.first_map + len(judge.point))
        field = self._at_point[part].mean(axis=1)
        doubt = judge.variation()[part] + SIGNIFICANT / SAFETY * standard_error(
            self._at_point[part]
        )
        # These steps turn a map that is within doubt of zero into a move within the error.
        steps = judge.error / np.maximum(doubt, np.maximum(1e-6 * np.abs(field), 1e-150))
        failing = []
        for cohort in cohorts(costs.problem, leaders):
            entries = cohort.entries
            ends, scaled_ends = self._projected_steps(cohort, field, steps)
            self.best[entries] = ends
            self.gains[cohort.leaders] = np.linalg.norm(ends - judge.point[entries], axis=1)
            moved, allowed = np.abs(scaled_ends - judge.point[entries]), judge.error[entries]
            if cohort.rows.size:
                moved, allowed = (
                    np.linalg.norm(length / np.sqrt(steps[entries]), axis=1, keepdims=True)
                    for length in (moved, allowed)
                )
            failing += cohort.leaders[~(moved <= SAFETY * allowed).all(axis=1)].tolist()
        if failing:
            worst = max(failing, key=lambda k: float(self.gains[k]))
            self.objections.append(
                f"Leader {self.upper.leaders[worst].player.name} does not solve its variational "
                f"inequality: its residual is {self.gains[worst]:.4g}."
            )

    def _projected_steps(self, cohort: Cohort, field: Floats, steps: Floats) -> list[Floats]:
        """Where a step of length one against the map ends, and where one of length `steps` does."""
        judge, entries = self.judge, cohort.entries
        point, lengths = judge.point[entries], [np.ones(entries.shape), steps[entries]]
        ends = [point - length * field[entries] for length in lengths]
        if not cohort.rows.size:
            return [np.clip(end, *(b[entries] for b in self.costs.session.bounds)) for end in ends]
        view = judge.view(self.costs.batch(1, min(self._many, 1024)))
        for k in range(len(cohort)):
            tangent = Tangent(view, cohort[k : k + 1], point[k], judge.sizes[entries[k]])
            for end, length in zip(ends, lengths, strict=True):
                end[k] = tangent.project(end[k], np.sqrt(length[k]))
        return ends


# Opposite pairs of points in a ball, and draws at each.
PAIRS, DRAWS = 64, 64
STANDARD_ERRORS = 4


def gains_when_smoothed(run: Run, deviation: Floats) -> bool:
    """Whether the leader that gains by `deviation` in the true game gains when smoothed too."""
    session, upper = run.session, run.session.problem.upper
    point, moved = (full[: upper.decisions] for full in (run.estimate.point, deviation))
    changed = int(np.argmax(point != moved))
    i, leader = next((i, one) for i, one in enumerate(upper.leaders) if changed in one.entries)
    entries = leader.entries[: len(leader.player.decisions)]
    # Dropping two coordinates of a point on a sphere leaves a uniform point of a ball.
    normal = session.generator.standard_normal((PAIRS, len(entries) + 2))
    offsets = np.zeros((PAIRS, upper.decisions))
    offsets[:, entries] = (normal / np.linalg.norm(normal, axis=1, keepdims=True))[:, :-2]
    offsets = run.estimate.radius * np.vstack([offsets, -offsets])
    costs = Costs(session)
    batch = costs.batch(REPLICATES, DRAWS)

    def around(centre: Floats) -> Floats:
        values = costs.at(centre + offsets, batch)[..., i]
        is_defined = np.isfinite(values).all()
        return values if is_defined else costs.at(centre + 0 * offsets, batch)[..., i]

    gains = (around(point) - around(moved)).reshape(2, PAIRS, -1).mean(axis=0)
    variance = sum(gains.mean(axis=axis).var() / gains.shape[1 - axis] for axis in (0, 1))
    return bool(gains.mean() > STANDARD_ERRORS * np.sqrt(variance))


def report_true_gain(run: Run) -> None:
    """Add to the run's note the most that a leader gains by deviating, with nothing smoothed."""
    session, estimate = run.session, run.estimate
    point = estimate.point[: session.problem.upper.decisions]
    scales = run.goal.scales
    try:
        with session.off_budget(), session.exploring():
            sizes = decision_sizes(session, point, scales.natural, scales.is_guessed)
            audit = Audit(Judge(Costs(session), point, RESOLUTION * sizes, sizes))
            audit.check_feasibility(point)
            audit.search_deviations()
    except BudgetSpent:
        finding = "No time was left to measure the gains in the true game: use hg.verify."
    else:
        name = session.problem.upper.leaders[int(audit.gains.argmax())].player.name
        who = f", for leader {name}" if audit.gains.any() else ""
        finding = f"The largest gain found in the true game is {audit.gains.max():.3g}{who}."
    run.estimate = dataclasses.replace(estimate, note=f"{estimate.note} {finding}")


# Work, in the nanoseconds of `Costs.price`: what a small game gets, and the most that any does.
USUAL_WORK, MOST_WORK = 2e6, 6e7
# With no noise to hide it, any better basin that a search enters refutes the point.
EXACT_WORK, MOST_EXACT_MOVES, CLOSING_LARGEST_SWARM = 4e7, 4000, 192
# What the interpreter adds for a leader that needs a quasi-Newton descent or projections.
LEADER_WORK = 4e6
SEARCH_SAMPLES, FIRST_LOOK_SAMPLES = 32, 32
MOVES, CLOSING_FEWEST_MOVES, CLOSING_MOST_MOVES = 160, 40, 1000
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
    samples = costs.affordable_samples(
        USUAL_WORK / len(chosen) / CLOSING_MOST_MOVES, SEARCH_SAMPLES, 128
    )
    common = judge.view(costs.batch(1, samples))
    first_look = judge.view(costs.batch(REPLICATES // 2, max(samples, FIRST_LOOK_SAMPLES)))
    suspects = []
    for cohort in cohorts(costs.problem, chosen):
        size = cohort.entries.shape[1]
        spare = min(USUAL_WORK / len(chosen) / costs.price(samples), CLOSING_MOST_MOVES)
        moves = max(share * _moves_for(size), spare, CLOSING_FEWEST_MOVES)
        extra = EXACT_WORK / len(chosen) / costs.price(samples) if costs.is_cheap else 0.0
        if size == 1:
            moves = max(moves, min(extra / 4, MOST_EXACT_MOVES))
        effort = Effort.within(moves, size).with_swarm(extra, size, CLOSING_LARGEST_SWARM)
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
