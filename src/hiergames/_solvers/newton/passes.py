"""The default method's measurements: a sample problem solved, an interval tested, the errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hiergames._model.spec import Floats
from hiergames._operators.choice import can_smooth
from hiergames._operators.jacobian import Jacobian
from hiergames._operators.operator import NARROW_STEP, WIDE_STEP
from hiergames._operators.slopes import Slopes
from hiergames._sampling.confidence import half_width
from hiergames._sampling.plan import Keys
from hiergames._solvers.estimate import FINEST, Tolerance, natural_residual
from hiergames._solvers.newton import error_budget as terms
from hiergames._solvers.newton.error_budget import ErrorBudget, Pass
from hiergames._solvers.newton.incumbent import Incumbent
from hiergames._solvers.newton.newton import (
    ROUNDING,
    NewtonState,
    NewtonStatus,
    SampleProblem,
    Space,
)
from hiergames._solvers.newton.state import Settings, State

MAX_POOLED = 16


@dataclass(frozen=True)
class Passes:
    settings: Settings
    tolerance: Tolerance
    space: Space

    def slopes(self, state: State) -> Slopes:
        scales = self.tolerance.scales
        return Slopes(state.operator, scales, state.plan, state.width, state.slope_factor)

    def solved(self, state: State, on_step: Callable[[Floats], None]) -> State:
        """After solving one sample problem on fresh draws."""
        session, newton = state.operator.session, self.settings.newton
        keys = session.keys(state.plan)
        problem = self._problem(state, keys)
        values = problem.values(state.point)
        if not np.isfinite(values).all():
            raise session.error()
        jacobian = state.solved.jacobian if state.solved and state.has_slopes else None
        # A first step must not leap over a jump, or out of the basin that it is meant to stay in.
        is_careful = state.width and (state.operator.sees_jumps or state.radius < np.inf)
        radius = min(state.radius, state.width) if is_careful else state.radius
        solved = newton.solve(
            problem, newton.init(problem, state.point, values, jacobian, radius), on_step
        )
        if state.width and not state.operator.sees_jumps:
            solved = self._pulled_inside(state, solved)
        residual = natural_residual(solved.point, solved.values.mean(axis=0), session.bounds)
        state = replace(state, solved=solved, has_slopes=True, residual=residual)
        state = replace(state, slope_ratio=1.0, is_confirmed=False, preferred=None)
        if not self._is_near_root(state, solved):
            return replace(state, point=solved.point, passes=(), has_slopes=False)
        state = self._with_pass(state, self._pass(state, solved))
        if state.width:
            state = replace(state, smoothing=self._smoothing(state, solved, keys))
        return self._beside_incumbent(state)

    def confirmed(self, state: State) -> State:
        """After asking, on fresh draws, that the operator change sign across the interval."""
        solved, space = state.solved, self.space
        assert solved is not None and solved.step is not None
        if state.is_exact and solved.status is NewtonStatus.SOLVED:
            # Its slopes on either side have already been compared.
            return replace(state, is_confirmed=True)
        budget, centre = self.errors(state), state.point
        error = budget.sampling + budget.iteration + budget.jacobian
        error[self.tolerance.decisions :] = 0
        lines = np.vstack([terms.pooled(state.passes).errors, solved.step * state.is_exact])
        sizes = np.abs(lines / np.where(error > 0, error, np.inf)).max(axis=1)
        line = self.settings.test_reach * lines[sizes.argmax()] / (sizes.max() or np.inf)
        ends = space.clip(centre + np.outer([-1, 1], line))
        problem = self._problem(state, state.operator.session.keys(state.plan))
        values = [problem.values(end) for end in ends]
        for k in (0, 1):
            if not np.isfinite(values[k]).all():
                ends[k], values[k] = centre, problem.values(centre)
            if not np.isfinite(values[k]).all():
                raise state.operator.session.error()
        # The mean of both ends is one more pass.
        middle = replace(solved, point=ends.mean(axis=0), values=np.mean(values, axis=0))
        step, errors = space.step_and_errors(solved.jacobian, middle.point, middle.values)
        steps = [
            space.step_and_errors(solved.jacobian, *end)[0]
            for end in zip(ends, values, strict=True)
        ]
        if step is None or steps[0] is None or steps[1] is None:
            return replace(state, slope_ratio=0.0)
        changes_sign, ratio = terms.interval_test(ends, np.array(steps), error)
        if state.is_exact:
            return replace(state, slope_ratio=ratio * changes_sign, is_confirmed=changes_sign)
        middle = replace(middle, step=step, errors=errors, status=NewtonStatus.SOLVED)
        bounds = state.operator.session.bounds
        return replace(
            self._with_pass(state, self._pass(state, middle)),
            solved=middle,
            residual=natural_residual(middle.point, middle.values.mean(axis=0), bounds),
            slope_ratio=ratio,
            is_confirmed=changes_sign,
        )

    def probed(self, state: State) -> tuple[State, bool]:
        """After a search for rare events; and whether the plan now takes in more."""
        operator, plan, solved = state.operator, state.plan, state.solved
        assert solved is not None
        point, value = solved.point, solved.values.mean(axis=0)
        force = self.space.metric(solved.jacobian, point, value) * self.space.units(point)
        # Steps also stall on an event that the whole batch has seen, but only a few times.
        plan = (
            plan
            if state.passes
            else plan.sized(plan.replicates, plan.points // plan.replicates or 1)
        )
        plan, is_richer, missed, _ = self.settings.probe(
            operator.session,
            plan,
            operator.program(plan),
            lambda plan, keys: operator.evaluate(point[None], plan, keys, state.width)[0],
            solved.values,
            self._negligible * force,
            operator.evaluations,
        )
        plan = plan.sized(plan.replicates, max(plan.points, state.plan.points))
        return replace(state, plan=plan, missed=missed, is_probed=True), is_richer

    def errors(self, state: State) -> ErrorBudget:
        assert state.solved is not None
        pooled, safety = terms.pooled(state.passes), self.settings.safety
        nothing = np.zeros_like(state.point)
        sampling = terms.sampling_error(pooled.errors, state.least_spread)
        iteration, jacobian = safety * pooled.iteration, safety * pooled.jacobian
        if state.slope_ratio < 1:
            jacobian = jacobian + (sampling + iteration) * (
                1 / max(state.slope_ratio, ROUNDING) - 1
            )
        missed = nothing if state.missed is None or state.is_exact else state.missed
        tails = safety * terms.shift_error(self.space, state.solved, missed)
        return ErrorBudget(sampling, iteration, nothing + state.smoothing, tails, jacobian)

    @property
    def _negligible(self) -> float:
        return self.settings.negligible * (self.tolerance.rtol or FINEST)

    def _problem(self, state: State, keys: Keys) -> SampleProblem:
        operator, plan, width = state.operator, state.plan, state.width

        def values(point: Floats) -> Floats:
            found: Floats = operator.evaluate(point[None], plan, keys, width)[0]
            return found if plan.fixed_key is None else found.mean(axis=0, keepdims=True)

        enough, kink = self._negligible, operator.kink_width(width)
        if width:
            # Under sampling the last step is taken, and leaves only its square.
            enough = self.settings.negligible * kink * (1 if state.is_exact else width)
        elif not (state.is_exact and operator.has_many_outcomes and operator.is_nonsmooth):
            # Convergence is quadratic, so all the digits cost only a step more; and a step that is
            # short only because its slopes are wrong gets tested.
            enough = min(enough, self.settings.negligible * FINEST) + ROUNDING
        linear_range = self.settings.narrowing / 2 * kink
        slopes = self.slopes(state)

        def on_face(point: Floats, at: Floats, reach: float, earlier: Jacobian | None) -> Jacobian:
            return replace(slopes(point, at, reach, earlier), keeps_face=True)

        return SampleProblem(
            self.space,
            values,
            on_face if self.settings.keeps_face else slopes,
            enough,
            linear_range,
            operator.is_nonsmooth,
            plan.fixed_key is not None,
            restore=partial(operator.with_means_moved, plan, keys),
        )

    def _is_near_root(self, state: State, solved: NewtonState) -> bool:
        """After a stall, whether the step that is left is within noise, stairs or rounding."""
        if solved.step is None or solved.status is NewtonStatus.SOLVED:
            return solved.step is not None
        step, operator = np.abs(solved.step), state.operator

        def is_within(bound: Floats) -> bool:
            # Decisions alone are not enough: they may rest on a threshold or price that is wrong.
            norm = self.tolerance.scaled_norm
            return all(
                norm(solved.point, step, whole=whole) <= norm(solved.point, bound, whole=whole)
                for whole in (False, True)
            )

        units = self.space.units(solved.point)
        if not state.is_exact:
            return is_within(np.minimum(2 * half_width(solved.errors), WIDE_STEP * units))
        if can_smooth(operator) and not operator.has_many_outcomes:
            return is_within(FINEST * units)
        linear = np.maximum(solved.jacobian.lengths, operator.kink_width(state.width) * units)
        slight = self.settings.narrowing / 2 * linear
        return is_within(np.maximum(slight, solved.jacobian.kink_spacing))

    def _pass(self, state: State, solved: NewtonState) -> Pass:
        assert solved.step is not None
        space, root, is_exact = self.space, solved.point, state.operator.is_exact(state.plan)
        kink = state.operator.kink_width(state.width)
        # On an exact problem the last step is not taken: it could cross a kink, unseen.
        iteration = terms.iteration_error(space, solved, kink, takes_step=not is_exact)
        if not is_exact:
            root = space.clip(root + solved.step)
            lands = (root != solved.point) & ((root == space.lower) | (root == space.upper))
            if lands.any() and not state.operator.is_defined(root, state.plan):
                root, iteration = solved.point + solved.step / 2, iteration + np.abs(solved.step)
        elif not state.width:
            # Slow convergence means vanishing slopes, which differences cannot resolve.
            iteration = iteration + solved.correction * NARROW_STEP * space.units(root)
        # On exact values, slopes within a width are true, and may differ by side.
        is_trusted = bool(state.width) and state.operator.is_exact(self.slopes(state).side_plan)
        jacobian = np.zeros_like(root) if is_trusted else terms.jacobian_error(space, solved)
        return Pass(root, solved.errors, iteration, jacobian)

    def _with_pass(self, state: State, new: Pass) -> State:
        passes = (new,) if state.is_exact else (*state.passes[1 - MAX_POOLED :], new)
        return replace(state, passes=passes, point=self.space.clip(terms.pooled(passes).root))

    def _smoothing(self, state: State, solved: NewtonState, keys: Keys) -> Floats:
        operator, width, space = state.operator, state.width, self.space
        order, units = operator.bias_order(state.plan), space.units(state.point)
        shifts = {}
        for factor in operator.other_widths:
            other = operator.evaluate(solved.point[None], state.plan, keys, factor * width)[0]
            change = other.mean(axis=0) - solved.values.mean(axis=0)
            shifts[factor] = terms.shift_error(space, solved, change)
        if state.wider is not None:
            # A kink that moves with the width by more than its own breadth defeats those.
            wide, root, noise = state.wider
            moved = np.abs(state.point - root) - noise - half_width(solved.errors)
            shifts[wide / width] = np.maximum(moved, 0)
        error = self.settings.safety * terms.smoothing_error(shifts, order)
        if state.wider is None:
            return np.maximum(error, width**order * units * (space.lower < space.upper))
        # While the width is large, an answer held at a bound can hide how much it matters.
        assert solved.step is not None
        end = solved.point + solved.step
        is_held = (space.lower < space.upper) & ((end <= space.lower) | (end >= space.upper))
        return np.asarray(error + width**2 * units * is_held)

    def _beside_incumbent(self, state: State) -> State:
        if state.incumbent is None:
            return state
        point, error = state.point, self.errors(state).total
        distances = state.incumbent.distances(point, error, self.space.units(point))
        if not distances[: self.tolerance.decisions].any():
            return state
        preferred = state.incumbent.preferred(state.operator, state.plan, point, distances)
        if preferred is None or state.returns >= self.settings.max_returns:
            return replace(state, incumbent=Incumbent(point, error))
        return replace(state, preferred=preferred)

    def _pulled_inside(self, state: State, solved: NewtonState) -> NewtonState:
        """Smoothing gives the followers room. A leader's constraint may be their very edge."""
        operator, point, value = state.operator, solved.point, solved.values.mean(axis=0)
        upper, space = operator.session.problem.upper, self.space
        if operator.is_defined(point, state.plan):
            return solved
        if solved.step is not None and upper.rows:
            force = space.metric(solved.jacobian, point, value) * space.units(point)
            force[: upper.controls] = 0
            force[upper.controls :] *= [not row.is_equality for row in upper.rows]
            for margin in state.width * self.settings.negligible ** np.arange(3, 0, -1):
                steps = space.full_steps(solved.jacobian, point, (value - margin * force)[None])
                if steps is not None and operator.is_defined(point + steps[0], state.plan):
                    return replace(solved, point=point + steps[0], step=solved.step - steps[0])
        return replace(solved, status=NewtonStatus.AT_EDGE, step=None)
