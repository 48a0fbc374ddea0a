"""`hg.verify`: each leader's best deviation from a point."""

from __future__ import annotations

from typing import Any

import numpy as np

from hiergames._analysis.deviation_search import Effort, Search
from hiergames._analysis.gains import (
    REPLICATES,
    SAFETY,
    SIGNIFICANT,
    Finding,
    Judge,
    standard_error,
)
from hiergames._analysis.joint_gains import joint_objection
from hiergames._analysis.kernel_calls import session_at
from hiergames._analysis.own_constraints import Tangent
from hiergames._analysis.own_problems import Cohort, Costs, cohorts
from hiergames._analysis.result import Result
from hiergames._analysis.sizes import decision_sizes, largest_magnitudes, natural_sizes
from hiergames._errors import ModelError
from hiergames._methods.failures import listing, show_values
from hiergames._methods.fields import FEW_OUTCOMES
from hiergames._methods.rare_events import sample_tails_of
from hiergames._methods.session import Session
from hiergames._methods.start import with_thresholds
from hiergames._model.game import Game
from hiergames._model.spec import Floats

# A point that comes with no error bars is taken to be this accurate, relative to its size.
RESOLUTION = 1e-4
# Work for each of searching, polishing and confirming, in the nanoseconds of `Costs.price`.
WORK = 1.5e8
FEWEST_MOVES, MOST_MOVES = 48, 6000
LARGEST_SWARM = 512
# How many gains that noise leaves in doubt are measured again, on a larger sample.
MOST_SECOND_LOOKS = 4


class Verification:
    """What `verify` found.

    Attributes
    ----------
    is_equilibrium : bool
        Whether the point is feasible and nobody was found to gain by deviating.
    gains : dict of arrays
        By variable, what each of its owners gains by its best deviation; for a `vi` player, its
        residual. Gains too small to count are reported too.
    deviations : dict of arrays
        By variable, each owner's best deviation while the others stay.
    """

    def __init__(
        self, gains: dict[str, Any], deviations: dict[str, Any], objections: list[str]
    ) -> None:
        self.is_equilibrium, self.gains, self.deviations = not objections, gains, deviations
        self._objections = objections

    def __bool__(self) -> bool:
        return self.is_equilibrium

    def __repr__(self) -> str:
        verdict = "An equilibrium: no deviation was found that gains more than error and noise."
        if self._objections:
            verdict = " ".join(["Not an equilibrium.", *self._objections])
        gains, deviations = show_values(self.gains), show_values(self.deviations)
        return f"{verdict}\nGains: {gains}\nDeviations: {deviations}"


def verify(
    game: Game,
    point: Result | dict[str, Any],
    *,
    rng: Any = None,
    threads: int | None = None,
    parameters: dict[str, Any] | None = None,
) -> Verification:
    """Search each leader's whole feasible set for a better decision, while its rivals stay.

    A gain counts if it stands out from sampling noise on fresh draws, and if the point's own error
    cannot explain it. That error is taken from a successful `Result`, and is at least 1e-4 of each
    variable's largest magnitude. A search can refute an equilibrium, but never prove one.

    Parameters
    ----------
    game : Game
    point : Result or dict
        The leaders' decisions by name.
    rng, threads, parameters : optional
        As in `solve`. A `Result` of this game brings its own parameters.

    Returns
    -------
    Verification
        With `is_equilibrium`, and `gains` and `deviations` by variable name.
    """
    session, full = session_at(game, point, parameters, rng, threads)
    given = full[: session.problem.upper.decisions]
    if not given.size:
        raise ModelError("The game has no leaders, so nobody can deviate. Use hg.reaction.")
    with np.errstate(all="ignore"):
        inside = np.clip(given, *(bound[: len(given)] for bound in session.bounds))
        session.simulators_must_be_finite = False
        sizes = decision_sizes(session, inside, *natural_sizes(session, inside))
        # A variable near zero is taken to be off by no more than its distance from zero.
        doubt = np.clip(largest_magnitudes(session, inside), 1e-7 * sizes, RESOLUTION * sizes)
        error = np.maximum(doubt, _known_error(session, point))
        _sample_rare_events(session, inside)
        audit = Audit(Judge(Costs(session), inside, error, sizes))
        audit.check_feasibility(given)
        audit.search_deviations()
        audit.measure_residuals()
    return audit.verification()


def _sample_rare_events(session: Session, decisions: Floats) -> None:
    problem, point = session.problem, np.zeros(session.problem.size)
    point[: len(decisions)] = decisions
    values = problem.values("reduced")
    if values.is_exact or 0 < values.outcomes <= FEW_OUTCOMES:
        return
    if np.isfinite(session.means(values, point[None], session.fresh_batch(1, 512))).all():
        point = with_thresholds(session, point)
    sample_tails_of(session, values, point, 64)
    if problem.has_derivatives:
        sample_tails_of(session, problem.field("reduced"), point, 64)


def _known_error(session: Session, point: Any) -> Floats | float:
    if not (isinstance(point, Result) and point.success):
        return 0.0
    names = [variable.name for variable in session.problem.model.variables if variable.is_leader]
    return np.concatenate([np.ravel(point.error(name)) for name in names])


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

    def verification(self) -> Verification:
        by_entry = np.empty(len(self.best))
        for gain, leader in zip(self.gains, self.upper.leaders, strict=True):
            by_entry[leader.entries[: len(leader.player.decisions)]] = gain
        counts = {variable.name: variable.count for variable in self.upper.model.variables}
        gains = {
            name: values.flat[0] if counts[name] is None else values.reshape(len(values), -1)[:, 0]
            for name, values in self.upper.by_name(by_entry).items()
        }
        deviations = {name: values[()] for name, values in self.upper.by_name(self.best).items()}
        return Verification(gains, deviations, self.objections)
