"""Each leader's regret where some decisions are whole numbers, and the profiles worth a look."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hiergames._compiler.proofs.curvature import unproved_leaders
from hiergames._kernels.newton import uneven_count
from hiergames._model.spec import Floats
from hiergames._operators.operator import Operator
from hiergames._operators.tails import plan_for
from hiergames._runtime.failures import listing, show_values
from hiergames._runtime.session import Session
from hiergames._sampling.confidence import standard_error
from hiergames._sampling.plan import SamplePlan
from hiergames._solvers.whole.equilibrium import Verdict
from hiergames._solvers.whole.lattice import Lattice
from hiergames._util.errors import ModelError
from hiergames._verification.gain_test import REPLICATES, SIGNIFICANT
from hiergames._verification.leader_problem import NUMBERS_AT_ONCE, RESOLUTION, Costs, Sample
from hiergames._verification.sizes import natural_sizes
from hiergames._verification.whole_responses import EFFORT, OwnProblem, Responses

# A race grows its sample up to this many seconds for each point, and this many Sobol points.
RACE_WORK, MAX_POINTS = 0.2, 2**16
# The most costs in a table of all profiles, and rounds of best responses that lead to the first.
MAX_TABLE, MAX_ROUNDS = 2**24, 30


class WholeChoices:
    """`rtol` is the share of a leader's cost by which two choices may differ and count as tied,
    if no affordable sample tells them apart. With `is_own_settled`, a leader's continuous
    decisions are known to be best for its present whole numbers."""

    def __init__(self, session: Session, rtol: float, *, is_own_settled: bool) -> None:
        self.session, self.upper, self.rtol = session, session.problem.upper, rtol
        self.costs, self.lattice = Costs(Operator(session)), Lattice.of(session)
        self.is_own_settled, self.work, self.has_listed_all = is_own_settled, 0.0, False
        self.leaders = [k for k, one in enumerate(self.upper.leaders) if one.loss is not None]
        points, may_jump = (
            2 * SamplePlan.points,
            any(b.weights for b in session.problem.lower.blocks),
        )
        self.plan = SamplePlan(uneven_count(points) if may_jump else points)
        self._sample: Sample | None = None
        self._natural: Floats | None = None
        self._known: dict[tuple[int, bytes], tuple[OwnProblem, Responses]] = {}

    @property
    def is_spent(self) -> bool:
        return self.work > EFFORT.total

    def approach(self, point: Floats) -> Floats:
        lattice, seen, corner = self.lattice, set[bytes](), point.copy()
        for end in (lattice.lower, lattice.upper):
            corner[lattice.entries] = end
            self._take_in_rare_events(corner)
        while (key := point[lattice.entries].tobytes()) not in seen and len(seen) < MAX_ROUNDS:
            seen.add(key)
            for k in self.leaders:
                if self.is_spent:
                    return point
                own, found = self._responses(k, point)
                both = np.vstack([point, found.points[:1]])
                point = both[own.scores(own.at(both)).argmin()]
        return point

    def verdict(self, point: Floats, error: Floats) -> Verdict:
        self._take_in_rare_events(point)
        gains, best = np.zeros(len(self.upper.leaders)), point.copy()
        objections, deviation, levels = [], None, []
        is_feasible = is_settled = True
        for k in self.leaders:
            if (
                self.is_own_settled
                and not self.lattice.among(self.upper.leaders[k].entries).entries.size
            ):
                continue
            own, found = self._responses(k, point)
            moves, began = found.points, own.work
            if self.is_own_settled:
                moves = moves[(moves != point)[:, own.lattice.entries].any(axis=1)]
            race = _Race(own, point, error, moves)
            race.run(self.plan, self.rtol)
            self.work += own.work - began
            gains[k], best[own.own] = race.gain, race.move[own.own]
            levels.append(self._level(k, own, found))
            is_feasible, is_settled = (
                is_feasible and race.is_feasible,
                is_settled and race.is_settled,
            )
            if race.pays or not race.is_feasible:
                objections.append(self._sentence(k, race))
                deviation = race.move if deviation is None and race.pays else deviation
                if self.is_own_settled and not race.is_feasible:
                    break
        level = min(levels, key=["partial", "all", "proved"].index, default="proved")
        return Verdict(level, gains, best, objections[:1], deviation, is_feasible, is_settled)

    def profiles(self, point: Floats) -> Iterator[Floats]:
        lattice, count = self.lattice, self.lattice.choices
        seconds = 1e-9 * self.costs.nanoseconds(self.plan)
        if (
            len(lattice.entries) == len(point)
            and count * len(self.leaders) <= MAX_TABLE
            and count * seconds <= EFFORT.total / 2
        ):
            numbers = self._unrefuted(point)
        elif count <= EFFORT.total / EFFORT.call / EFFORT.calls_in_a_descent:
            numbers = np.random.default_rng(self.session.key).permutation(count)
        else:
            # One leader's best response does not depend on where it starts.
            while len(self.leaders) > 1 and not self.is_spent:
                point = point.copy()
                point[lattice.entries] = np.floor(
                    self.session.generator.uniform(lattice.lower, lattice.upper + 1)
                )
                self.work += EFFORT.call
                yield self.approach(point)
            return
        for number in numbers:
            point = lattice.points(point, number[None])[0]
            for k in self.leaders if len(lattice.entries) < len(point) else ():
                own = self._own_problem(k, point)
                point = own.completed(point)
                self.work += own.work
            yield point
        self.has_listed_all = True

    def _unrefuted(self, base: Floats) -> np.typing.NDArray[np.intp]:
        """From a table of all profiles, those at which no leader plainly gains; the best first."""
        lattice, owns = self.lattice, [self._responses(k, base)[0] for k in self.leaders]
        count, sample = lattice.choices, owns[0].sample
        low, high = np.empty((2, len(owns), count))
        step = NUMBERS_AT_ONCE // self.costs.compiled.program.header.outputs // len(sample.keys) + 1
        for first in range(0, count, step):
            part = np.arange(first, min(first + step, count))
            outputs = self.costs.at(lattice.points(base, part), sample)
            for j, own in enumerate(owns):
                values = outputs[..., own.columns] * np.append(1, -np.ones(len(own.columns) - 1))
                scores, is_sure = own.scores(values), own.is_surely_feasible(values)
                noise = SIGNIFICANT * np.nan_to_num(standard_error(values[..., 0]))
                margin = noise + EFFORT.rounding * own.sizes[0]
                low[j, part], high[j, part] = (
                    scores - margin,
                    np.where(is_sure, scores + margin, np.inf),
                )
        self.work += count * owns[0].seconds
        regrets = np.full(lattice.shape, -np.inf)
        for j, own in enumerate(owns):
            axes = tuple(np.flatnonzero(np.isin(lattice.entries, own.own)).tolist())
            least = high[j].reshape(lattice.shape).min(axis=axes, keepdims=True)
            gains = np.nan_to_num(low[j].reshape(lattice.shape) - least, nan=np.inf, posinf=np.inf)
            regrets = np.maximum(regrets, gains)
        order = np.argsort(regrets.ravel(), kind="stable")
        # If none is left, the nearest miss is what the run should report.
        return order[: max(int((regrets <= 0).sum()), int(regrets.min() < np.inf))]

    def _take_in_rare_events(self, decisions: Floats) -> None:
        problem = self.session.problem
        point = np.append(decisions, np.zeros(problem.size - len(decisions)))
        if not self.costs.is_exact(self.plan) and Operator(self.session).is_defined(
            point, self.plan
        ):
            plan = plan_for(self.session, self.plan, problem.values, point)
            self.work += EFFORT.calls_in_a_descent * EFFORT.call
            if (len(plan.tails), plan.summed, plan.points) != (
                len(self.plan.tails),
                self.plan.summed,
                self.plan.points,
            ):
                self.plan, self._sample, self._known = plan, None, {}

    def _own_problem(self, k: int, point: Floats) -> OwnProblem:
        if self._natural is None:
            is_pure = len(self.lattice.entries) == len(point)
            self._natural = (
                1 + 0 * point if is_pure else natural_sizes(self.session, point)[0].copy()
            )
            self._natural[self.lattice.entries] = 1
        self._sample = self._sample or self.costs.sample(self.plan)
        return OwnProblem(self.costs, self.lattice, self._natural, k, point, self._sample)

    def _responses(self, k: int, point: Floats) -> tuple[OwnProblem, Responses]:
        """Kept by what the rivals do, which is all that they depend on."""
        rivals = np.delete(point, [e for e in self.upper.leaders[k].entries if e < len(point)])
        if (key := (k, rivals.tobytes())) not in self._known:
            own = self._own_problem(k, point)
            self._known[key] = own, own.responses()
            self.work += own.work
        self.work += EFFORT.call
        return self._known[key]

    def _level(self, k: int, own: OwnProblem, found: Responses) -> str:
        is_convex = k not in unproved_leaders(self.session.problem, self.session.parameters)
        if not (found.is_listed or (found.is_exhausted and is_convex)) or (
            len(found.points) == EFFORT.finalists and not self.costs.is_exact(self.plan)
        ):
            return "partial"
        return (
            "proved"
            if self.costs.is_exact(self.plan) and (is_convex or not own.free.size)
            else "all"
        )

    def _sentence(self, k: int, race: _Race) -> str:
        leader = self.upper.leaders[k]
        if not race.is_defined:
            return f"The game is undefined there. {self.session.error()}"
        if not race.is_feasible:
            rows = race.own.columns[1:][race.is_broken] - self.costs.first_row
            return f"It violates {listing(dict.fromkeys(self.upper.rows[j].name for j in rows))}."
        is_own = self.upper.by_name(np.isin(np.arange(len(race.move)), race.own.own).astype(float))
        moved = self.upper.by_name(race.move)
        shown = {
            name: moved[name][mask > 0].squeeze() for name, mask in is_own.items() if mask.any()
        }
        return (
            f"Leader {leader.player.name} gains {race.gain:.4g} by moving to {show_values(shown)}."
        )


class WholeAudit:
    """What `verify` reports of a point."""

    def __init__(self, session: Session, given: Floats, error: Floats) -> None:
        choices = WholeChoices(session, RESOLUTION, is_own_settled=False)
        self.upper, error = choices.upper, error.copy()
        error[choices.lattice.entries] = 0
        point = choices.lattice.rounded(np.clip(given, *(b[: len(given)] for b in session.bounds)))
        verdict = choices.verdict(point, error)
        self.gains, self.best, self.objections = verdict.gains, verdict.best, verdict.objections
        if any(leader.loss is None for leader in self.upper.leaders):
            raise ModelError(
                "hg.verify cannot judge a variational inequality beside whole numbers. Declare "
                "those as parameters, and verify the rest."
            )
        for entry in np.flatnonzero(np.abs(given - point) > 2 * error)[:1]:
            self.objections.insert(
                0, f"A decision of {self.upper.owner_of(entry)} is out of bounds, or not whole."
            )


class _Race:
    """Measures moves against the point on ever more fresh draws, until each is told from it."""

    def __init__(self, own: OwnProblem, point: Floats, error: Floats, moves: Floats) -> None:
        self.own, self.point, self.error, self.moves = own, point, error, moves
        self.gain, self.move, self.pays = 0.0, point, False
        self.is_defined = self.is_settled = True
        self.is_broken = np.zeros(len(own.is_equality), dtype=bool)

    @property
    def is_feasible(self) -> bool:
        return self.is_defined and not self.is_broken.any()

    def run(self, plan: SamplePlan, rtol: float) -> None:
        own, costs, moves = self.own, self.own.costs, self.moves
        explained, row_doubt = self._explained()
        plan = plan.sized(REPLICATES, plan.points)
        while True:
            values = own.at(np.vstack([self.point, moves]), costs.sample(plan))
            plan = replace(plan, points=4 * plan.points)
            is_last = plan.points > MAX_POINTS or 1e-9 * costs.nanoseconds(plan) > RACE_WORK
            excess = own.excess(values[..., 1:].mean(axis=1))
            excess[0] -= row_doubt
            row_noise = SIGNIFICANT * standard_error(values[..., 1:], axis=1)
            # Continuous decisions were fitted to a sampled row, and are only as exact as that.
            if own.free.size:
                excess, row_noise = excess - 2 * row_noise, 0 * row_noise
            self.is_defined, self.is_broken = (
                bool(np.isfinite(values[0]).all()),
                excess[0] > row_noise[0] * (not is_last),
            )
            is_open = (excess <= row_noise)[1:].all(axis=1) & np.isfinite(values[1:]).all(
                axis=(1, 2)
            )
            is_sure = np.asarray((excess + row_noise * (not is_last) <= 0).all(axis=1))
            if not self.is_feasible:
                self._leave(moves[is_open], values[1:][is_open])
                return
            gains = values[0, :, 0] - values[1:, :, 0]
            gain, noise = gains.mean(axis=1), SIGNIFICANT * standard_error(gains)
            size = np.abs(values[..., 0].mean(axis=1))
            size = np.maximum(size[0], size[1:])
            floor = explained + size * (EFFORT.feasibility if own.free.size else EFFORT.rounding)
            pays = is_open & is_sure[1:] & (gain - noise > floor)
            shown = np.where(pays if pays.any() else is_open & is_sure[1:], gain, 0)
            if shown.max(initial=0) > 0:
                self.gain, self.move, self.pays = (
                    float(shown.max()),
                    moves[shown.argmax()],
                    bool(pays.any()),
                )
            is_open &= gain + noise > floor
            if self.pays or (is_sure[0] and not is_open.any()) or is_last or len(values[0]) == 1:
                self.is_settled = self.pays or bool(
                    (gain + noise <= floor + rtol * np.maximum(size, own.sizes[0]))[is_open].all()
                )
                return
            moves, explained = moves[is_open], explained[is_open]

    def _leave(self, moves: Floats, values: Floats) -> None:
        """Any feasible move is better than a point that is not."""
        if len(moves):
            self.gain, self.move, self.pays = (
                np.inf,
                moves[values[..., 0].mean(axis=1).argmin()],
                True,
            )

    def _explained(self) -> tuple[Floats, Floats]:
        """How much of each gain, and of each row at the point, its error could account for."""
        own, count = self.own, len(self.moves)
        if not self.error.any():
            return np.zeros(count), np.zeros(len(own.is_equality))
        points = np.vstack([self.point, self.moves])
        base, change = own.at(points).mean(axis=1), np.zeros((count + 1, len(own.columns)))
        uncertain = np.flatnonzero(self.error)
        for entries in np.array_split(uncertain, min(len(uncertain), REPLICATES)):
            shifts = np.zeros((2, *points.shape))
            shifts[:, :, entries] = np.outer([2, -2], self.error[entries])[:, None]
            shifts[:, 1:, own.own] = 0
            shifted = np.clip(points + shifts, own.lower, own.upper).reshape(-1, len(self.point))
            steps = own.at(shifted).mean(axis=1).reshape(2, *base.shape) - base
            steps[:, 1:, 0] -= steps[:, :1, 0]
            # The smaller side, so that a jump beside the point excuses nothing.
            sizes = np.abs(steps)
            change += np.nan_to_num(np.fmin(sizes[0], np.where(sizes[1] > 0, sizes[1], np.nan)))
        return change[1:, 0], change[0, 1:]
