"""Newton steps on a growing sequence of Sobol sample problems.

Each problem is solved only as far as its sampling error warrants, and independent scrambles give
that error. When steps stall on a kink, the kinks are smoothed and the smoothing is followed down.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from hiergames._model.spec import Floats
from hiergames._operators.operator import (
    NARROW_REACH,
    DifferenceField,
    EdgeField,
    Field,
    SmoothedField,
    is_defined,
)
from hiergames._operators.tails import CHEAP_TABLE, sample_costly_tails, usual_noise
from hiergames._solvers.estimate import Estimate, Goal, Uncertainty, half_width
from hiergames._solvers.newton.continuation import NARROWEST, WidthPath
from hiergames._solvers.newton.error_budget import natural_residual, recheck
from hiergames._solvers.newton.newton import Newton, Settled, Verdict
from hiergames._util.deadline import BudgetSpent

REPLICATES, PLANNED_REPLICATES = 16, 24
FIRST_SAMPLES = 32
# A stall with fewer samples than this may be the sample's fault rather than the game's.
TELLING_SAMPLES = 512
MOST_SAMPLES = 2**31
# Sampling a table of up to this many rows would cost more in false starts than it saves.
ENUMERATED_AT_ONCE = 2**14
MOST_POOLED, MOST_REPEATS, MOST_RESCALES = 16, 6, 40


class Stuck(Exception):
    """No route makes progress from `point`."""

    def __init__(self, point: Floats, reason: str) -> None:
        super().__init__(reason)
        self.point = point


def replicates_at(samples: int) -> int:
    """Sobol error falls faster with points than with scrambles, so large passes have fewer."""
    return REPLICATES if samples <= 8192 else REPLICATES // 2


def pulled_inside(newton: Newton, settled: Settled) -> Settled:
    """A leader's constraint may be the very edge of the followers', and be met only nearly."""
    field, upper = newton.field, newton.field.problem.upper
    point, mean = settled.point, settled.values.mean(axis=0)
    if settled.step is not None and upper.rows:
        force = newton.metric(point, mean) * newton.scales.units(point)
        force[: upper.controls] = 0
        force[upper.controls :] *= [not row.is_equality for row in upper.rows]
        for margin in field.width * np.array([1e-6, 1e-4, 1e-2]):
            steps = newton.full_steps(point, (mean - margin * force)[None])
            if steps is not None and is_defined(field, point + steps[0]):
                return settled._replace(point=point + steps[0], step=settled.step - steps[0])
    return settled._replace(verdict=Verdict.AT_EDGE, step=None)


class Refinement:
    """Iterating yields ever better estimates, until rounding leaves nothing to gain.

    `on_step` gets the point and the route after each Newton step, also between estimates.
    A `fineness` below one narrows the first smoothing, which then keeps closer to `start`.
    """

    def __init__(
        self,
        field: Field,
        goal: Goal,
        start: Floats,
        on_step: Callable[[Floats, str], None] = lambda point, route: None,
        fineness: float = 1.0,
    ) -> None:
        self.session, self.goal, self.point = field.session, goal, start
        self._on_step, self._start, self._fineness = on_step, start, fineness
        # A small budget must still buy some steps.
        room = (self.session.max_samples - self.session.samples) / field.evaluations
        self.samples = 1 << int(np.log2(np.clip(room / (40 * REPLICATES), 2, FIRST_SAMPLES)))
        self.rtol = goal.rtol or 1e-9
        self._has_retried, self._rescales = False, 0
        self._searched, self._missed = 0, np.zeros_like(start)
        field.enumerate_within(ENUMERATED_AT_ONCE)
        self._use(field)

    def __iter__(self) -> Iterator[Estimate]:
        while True:
            field = self.field
            batch = self.session.fresh_batch(replicates_at(self.samples), self.samples)
            settled = self.newton.settle(
                self.point, batch, self._enough(field), self._patience(), self._radius()
            )
            self.point = settled.point
            if isinstance(field, DifferenceField) and self._has_outgrown_units():
                self._use(field)
                continue
            if isinstance(field, SmoothedField) and not is_defined(field, settled.point):
                settled = pulled_inside(self.newton, settled)
                self.point = settled.point
            if not self._is_usable(settled):
                if self.samples < TELLING_SAMPLES or not self._finds_rare_events(settled):
                    self._recover(settled)
                continue
            assert settled.step is not None
            width_bias = self._path.bias(settled, batch)
            estimate = self._pool(settled, width_bias)
            assert estimate.uncertainty is not None
            is_close = self.goal.shortfall(estimate.point, estimate.uncertainty.error) < 4
            if (is_close or self.samples >= TELLING_SAMPLES) and self._finds_rare_events(settled):
                continue
            noise, missed = half_width(estimate.uncertainty.deviations), self._missed_shift(settled)
            yield self._widened(estimate, settled, missed)
            is_biased = self.goal.shortfall(estimate.point, width_bias) > (
                0.1 if field.is_exact else 0.4
            )
            if self._is_refuted or (
                field.is_exact and self._stairs(settled).any() and self._can_smooth()
            ):
                self._recover(settled._replace(verdict=Verdict.STALLED))
            elif self._path.is_too_wide or (
                field.width > NARROWEST and is_biased and self.weigh(width_bias) > self.weigh(noise)
            ):
                self._narrow(estimate.point)
                self._retry_unsmoothed()
            elif not field.is_exact:
                self._grow(estimate, missed)
            else:
                return

    def _use(self, field: Field) -> None:
        self.field = field
        self._units = self.goal.scales.units(self.point)
        field.rescale(self.point, self._units)
        self.newton = Newton(field, self.goal.scales, self.point)
        self.newton.on_step = lambda point: self._on_step(point, field.route)
        self._is_refuted, self._tries, self._drifts, self._last_step = False, 0, 0, np.inf
        self._passes: list[tuple[Floats, Floats]] = []
        self._noise_floor = np.zeros_like(self.point)
        self._path = WidthPath(self.newton, self.goal)

    def _has_outgrown_units(self) -> bool:
        """Differences far wider than a decision have false roots; far narrower, they miss jumps."""
        ratios = (self._units / self.goal.scales.units(self.point))[: self.goal.decisions]
        has_outgrown = bool(ratios.max() > 4 or ratios.min() < 1 / 4)
        self._rescales += has_outgrown
        return has_outgrown and self._rescales <= MOST_RESCALES

    def weigh(self, error: Floats, *, whole: bool = False) -> float:
        return self.goal.weigh(self.point, error, whole=whole)

    def _enough(self, field: Field) -> float:
        if field.width:
            return min(1e-2 * field.breadth, 1e-4) if field.is_exact else 1e-2 * field.width**2
        return 0.3 * self.rtol if not field.is_exact else min(1e-10, 1e-3 * self.rtol) + 1e-14

    def _can_smooth(self) -> bool:
        field, problem = self.field, self.field.problem
        if isinstance(field, SmoothedField):
            return bool(field.diffuse.any())
        return field.is_sharp and bool(problem.sites)

    def _radius(self) -> float:
        """Of the first step, which must not leap over a jump or the basin that a restart is in."""
        field = self.field
        is_careful = self._fineness < 1 or isinstance(field, DifferenceField)
        return field.width if is_careful and field.width else np.inf

    def _patience(self) -> int:
        return 8 if self.field.is_sharp else 40

    def _is_usable(self, settled: Settled) -> bool:
        """Whether the step that is left is within the noise, of sampling or of rounding."""
        if settled.step is None:
            return False
        if settled.verdict is Verdict.SETTLED:
            return True
        if not self.field.is_exact:
            is_short = self.weigh(np.abs(settled.step), whole=True) <= 0.03
            return is_short and self.goal.is_within(
                self.point, settled.step, half_width(settled.deviations), 0
            )
        is_rough = self.field.is_diffuse or self.field.width > 0
        slack = 0.1 * self.rtol if is_rough else min(1e-9, 0.1 * self.rtol)
        return self.goal.is_within(self.point, settled.step, self._stairs(settled) / 3, slack)

    def _recover(self, settled: Settled) -> None:
        field, self._is_refuted, self.newton.jacobian = self.field, False, None
        if settled.verdict is Verdict.AT_EDGE:
            failure = self.session.failure
            if failure is None or not failure.is_infeasible:
                raise self.session.error()
            if not self._can_smooth():
                self._follow_edge(settled)
                return
        noise = self.weigh(half_width(settled.deviations))
        is_noisy = settled.step is None or self.weigh(np.abs(settled.step)) < 10 * noise
        if (
            not field.is_exact
            and self.samples < TELLING_SAMPLES
            and (is_noisy or not self._can_smooth())
        ):
            self.samples *= 4
            self._passes = []
        elif self._can_smooth():
            smoothed = SmoothedField(
                self.session, spare_diffuse=type(field) is Field, width=0.1 * self._fineness
            )
            smoothed.averaging = field.averaging
            self._use(smoothed)
        else:
            entry = int(
                np.argmax(np.abs(settled.values.mean(axis=0)) * self.goal.scales.units(self.point))
            )
            raise Stuck(
                self.point,
                f"No step makes progress; {field.problem.upper.owner_of(entry)} is furthest from "
                "its optimum. Its problem may be unbounded, or the game have no equilibrium or be "
                "far from monotone: see hg.diagnose, or give another start.",
            )

    def _follow_edge(self, settled: Settled) -> None:
        """Under sampling there is no edge to follow: a worse draw would always move it."""
        session, field, failure = self.session, self.field, self.session.failure
        if type(field) is SmoothedField and field.is_exact:
            units = self.goal.scales.units(self.point)
            pressure = np.abs(settled.values[0] * units)[: self.goal.decisions].max()
            edge = EdgeField(session, field.averaging, 0.2 * pressure)
            edge.rescale(self.point, units)
            inside = edge.interior(self.point, self._start, units)
            if inside is not None:
                self.point = inside
                self._use(edge)
                return
        session.failure = failure
        raise Stuck(
            self.point,
            "The leaders are pressing against the edge of where the followers have a solution. "
            f"State that edge as a leader's constraint. Beyond it: {session.error()}",
        )

    def _finds_rare_events(self, settled: Settled) -> bool:
        """Once for each sample size. If true, the map now takes in more, and passes start anew."""
        field, point = self.field, settled.point
        if field.is_exact or self._searched == self.samples:
            return False
        self._searched, mean = self.samples, settled.values.mean(axis=0)
        noise = half_width((settled.values - mean) / np.sqrt(len(settled.values)))
        if self.newton.jacobian is None:
            self.newton.linearise(point, FIRST_SAMPLES, field.reach)
        force = self.newton.metric(point, mean) * self.goal.scales.units(point)
        # Steps also stall on an event that the whole batch has seen, but only a few times.
        is_settled = settled.verdict is Verdict.SETTLED
        seen = self.samples * (len(settled.values) if is_settled else 1)
        allowed = 0.02 * self.rtol * force
        if 0 < field.compiled.outcomes * field.compiled.program.header.cost <= CHEAP_TABLE:
            with field.averaged("exact"):
                exact = field(point[None], self.session.fresh_batch(1, 1))[0, 0]
            is_new = not (np.abs(exact - mean) <= 1.3 * noise + allowed).all()
            field.averaging = "exact" if is_new else field.averaging
        else:
            is_new, self._missed = sample_costly_tails(
                self.session,
                field.compiled,
                lambda batch: field(point[None], batch)[0, 0],
                seen,
                usual_noise(settled.values),
                allowed,
            )
        if is_new:
            self._has_retried = False
            self._searched, self.samples = 0, max(self.samples, TELLING_SAMPLES)
            self._use(field)
        return is_new

    def _missed_shift(self, settled: Settled) -> Floats:
        """The effect of costly events that are neither drawn nor sampled apart."""
        mean = settled.values.mean(axis=0)
        shift: Floats = np.zeros_like(mean)
        if not self.field.is_exact and self._missed.any():
            steps = self.newton.full_steps(settled.point, np.stack([mean, mean + self._missed]))
            shift += np.inf if steps is None else 2 * np.abs(steps[1] - steps[0])
        return shift

    def _widened(self, estimate: Estimate, settled: Settled, missed: Floats) -> Estimate:
        """With the error of missed events, and that of slopes which prove too steep."""
        known, field = estimate.uncertainty, self.field
        assert known is not None
        known = replace(known, bias=known.bias + missed)
        is_final = estimate.is_confirmed and self.goal.shortfall(estimate.point, known.error) <= 1
        if is_final and not field.is_exact and (field.problem.has_kinks or field.width):
            factor = self.newton.understatement(settled.point, settled.deviations)
            if factor > 1.5:
                self.newton.distrust_slopes()
                self._passes = []
                known = replace(
                    known, deviations=factor * known.deviations, bias=factor * known.bias
                )
        return replace(estimate, uncertainty=known)

    def _pool(self, settled: Settled, width_bias: Floats) -> Estimate:
        """Average the passes made at this sample size, as long as they agree."""
        assert settled.step is not None
        field, bounds, units = self.field, self.session.bounds, self.goal.scales.units(self.point)
        left = np.abs(settled.step)
        point = np.clip(settled.point + settled.step, *bounds)
        lands = (point != settled.point) & ((point == bounds[0]) | (point == bounds[1]))
        if not field.is_exact and lands.any() and not is_defined(field, point):
            point = settled.point + settled.step / 2
        if field.is_exact:
            # The last step is not taken: it could cross a kink, unseen.
            point = settled.point
            # What is left is at most a few steps' worth, even where Newton's method is slow.
            rounding = 1e-14 * units * (bounds[0] < point) * (point < bounds[1])
            # Slow convergence means vanishing slopes, which differences cannot resolve.
            unresolved = min(field.reach, NARROW_REACH) * units * (settled.correction > 0.1)
            deviations = settled.deviations
            bias = 4 * left + rounding + unresolved + self._stairs(settled)
        else:
            least = self._noise_floor / np.sqrt(len(settled.deviations))
            noise = np.maximum(half_width(settled.deviations), least)
            gap = np.abs(point - self._passes[-1][0]) if self._passes else left
            if self.weigh(gap) > 3 * self.weigh(noise) + 0.01 * self.rtol:
                self._passes = []
            self._tries += 1
            self._passes = [*self._passes[1 - MOST_POOLED :], (point, settled.deviations)]
            point = np.mean([end for end, _ in self._passes], axis=0)
            deviations = np.vstack(
                [spread + (end - point) / np.sqrt(len(spread)) for end, spread in self._passes]
            ) / np.sqrt(len(self._passes))
            # Replicates can agree by luck where the integrand jumps; the last level's did not.
            floor = self._noise_floor / np.sqrt(len(deviations))
            doubt = 0.1 if settled.verdict is Verdict.SETTLED and len(self._passes) > 1 else 1.0
            bias = doubt * left + np.maximum(floor - half_width(deviations), 0)
            # Steps that stand out from the noise and hardly shrink have far yet to go.
            ratio = min(self.weigh(left) / max(self._last_step, 1e-300), 0.9)
            if self._tries > 1 and self.weigh(left) > self.weigh(noise):
                bias += left * ratio / (1 - ratio)
                self._drifts += ratio > 0.5
            self._last_step = self.weigh(left)
        self.point = point = np.clip(point, *bounds)
        uncertainty = Uncertainty(deviations, bias + width_bias, np.zeros_like(point))
        scenarios = "Sobol samples" if not field.is_exact else "all scenarios"
        return Estimate(
            point,
            natural_residual(settled.point, settled.values.mean(axis=0), bounds),
            field.route + (f", on {scenarios}" if field.compiled.program.is_sampled else ""),
            uncertainty,
            is_confirmed=not self._path.is_too_wide if field.is_exact else len(self._passes) > 1,
            recheck=partial(self._recheck, point, uncertainty.error, self.samples),
        )

    def _stairs(self, settled: Settled) -> Floats:
        """The error of a step that stalled between two kinks of a large table."""
        return self.newton.stairs() * (settled.verdict is not Verdict.SETTLED)

    def _recheck(self, point: Floats, error: Floats, samples: int) -> tuple[float, bool]:
        residual, agrees = recheck(self.newton, self.goal, point, error, samples)
        self._is_refuted = not agrees and (self.field.is_exact or self.field.is_sharp)
        return residual, agrees

    def _narrow(self, point: Floats) -> None:
        self.point, self._passes, self._tries = self._path.narrow(point), [], 0

    def _retry_unsmoothed(self) -> None:
        """Once: a kink may have stood in the way of the answer without being where it lies."""
        field = self.field
        if type(field) is SmoothedField and field.width < 0.01 and not self._has_retried:
            self._has_retried = True
            sharp = Field(self.session)
            sharp.averaging = field.averaging
            batch = self.session.fresh_batch(REPLICATES, self.samples)
            enough = self._enough(sharp)
            settled = Newton(sharp, self.goal.scales, self.point).settle(
                self.point, batch, enough, 2
            )
            if settled.verdict is Verdict.SETTLED:
                self.point = settled.point
                self._use(sharp)

    def _grow(self, estimate: Estimate, missed: Floats) -> None:
        """Repeat this sample size if that should do; otherwise go up, within the budget."""
        assert estimate.uncertainty is not None
        session, deviations = self.session, estimate.uncertainty.deviations
        noise = half_width(deviations)
        # How far the scrambles planned for a last sample size would fall short, if of this one.
        planned = np.sqrt(len(deviations) / PLANNED_REPLICATES)
        shortfall = 1.1 * self.goal.shortfall(estimate.point, noise * planned + missed)
        if self._drifts > 1:
            self._drifts = 0
            self.newton.distrust_slopes()
        if shortfall <= 1.25 and self._tries < MOST_REPEATS:
            return
        factor = 2 ** int(np.ceil(np.log2(np.clip(shortfall, 2, 16))))
        cost = REPLICATES * self.field.evaluations * (2 if self.field.width else 1)
        affordable = (session.max_samples - session.samples) / cost / (2 if self.goal.rtol else 12)
        while factor > 1 and self.samples * factor > min(affordable, MOST_SAMPLES):
            factor //= 2
        if factor > 1:
            self._noise_floor = noise * np.sqrt(len(deviations)) * 0.4 / factor
            self.samples, self._passes, self._tries = self.samples * factor, [], 0
            self.field.enumerate_within(REPLICATES * self.samples)
        elif self._tries >= MOST_POOLED and self.goal.rtol:
            raise BudgetSpent
