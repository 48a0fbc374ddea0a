"""Retrospective sample average approximation (Pasupathy, 2010) on scrambled Sobol points.

Each sample problem is solved only as far as its sampling error warrants, and independent scrambles
give that error. The largest term of the error decides what is done next.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from hiergames._model.spec import Floats
from hiergames._operators.choice import Obstacle, can_smooth, has_sharp_kinks, operator_past
from hiergames._operators.operator import Operator
from hiergames._sampling.confidence import half_width, spread
from hiergames._sampling.plan import SamplePlan
from hiergames._solvers.estimate import FINEST, Estimate, Tolerance, Uncertainty, natural_residual
from hiergames._solvers.newton.actions import Action, Kind, Standing
from hiergames._solvers.newton.error_budget import ErrorBudget, pooled
from hiergames._solvers.newton.incumbent import Incumbent
from hiergames._solvers.newton.newton import NewtonStatus
from hiergames._solvers.newton.passes import MAX_POOLED, Passes
from hiergames._solvers.newton.space import require_bounded, space_of
from hiergames._solvers.newton.state import Settings, State
from hiergames._util.errors import Undefined

logger = logging.getLogger("hiergames")
MAX_POINTS = 2**31  # The length of a Sobol sequence.


class Stuck(Exception):
    """No operator makes progress from `point`."""

    def __init__(self, point: Floats, reason: str) -> None:
        super().__init__(reason)
        self.point = point


class SampleAverageNewton:
    """`estimates` yields ever better ones, until the tolerance is met or nothing can be gained.

    `on_step` gets the point and the route after each Newton step, also between estimates.
    """

    def __init__(
        self,
        operator: Operator,
        tolerance: Tolerance,
        settings: Settings | None = None,
        on_step: Callable[[Floats, str], None] = lambda point, route: None,
    ) -> None:
        self.session, self.settings = operator.session, settings or Settings()
        self._operator, self._on_step, self._has_goal = (
            operator,
            on_step,
            tolerance.rtol is not None,
        )
        self.tolerance = tolerance if self._has_goal else replace(tolerance, rtol=FINEST)
        self.space = space_of(self.session, tolerance.scales)
        self.passes = Passes(self.settings, self.tolerance, self.space)
        self.state: State  # The latest, for those who go on from it.

    def estimates(
        self,
        start: Floats,
        plan: SamplePlan | None = None,
        *,
        radius: float = np.inf,
        width: float | None = None,
        keeps_incumbent: bool = False,
    ) -> Iterator[Estimate]:
        """A finite `radius` limits the first steps and the first width, to keep near `start`."""
        operator, plan = self._operator, plan or self._first_plan()
        self._origin, self._room = start, self.space.room(start)
        incumbent = Incumbent(start, np.zeros_like(start)) if keeps_incumbent else None
        width = _first_width(operator, plan, radius) if width is None else width
        state = self._solved(State(start, operator, plan, width, radius, incumbent))
        while True:
            self.state, errors = state, self.passes.errors(state) if state.passes else None
            ratios = None if errors is None else self._ratios(state, errors)
            action = self.settings.policy.next_action(self._standing(state, ratios), ratios)
            _log(state, action)
            if errors is not None and action.kind not in (Kind.PROBE, Kind.RETURN):
                yield self._estimate(state, errors)
            if action.kind is Kind.STOP:
                return
            state = self._after(action, state)

    def _after(self, action: Action, state: State) -> State:
        match action.kind:
            case Kind.CONFIRM:
                return self.passes.confirmed(state)
            case Kind.PROBE:
                state, is_richer = self.passes.probed(state)
                if not is_richer:
                    return state
                points = max(state.plan.points, self.settings.policy.telling_points)
                state = _restarted(state, plan=state.plan.sized(state.plan.replicates, points))
            case Kind.GROW:
                state = self._grown(state, action)
            case Kind.NARROW:
                state = self._narrowed(state)
            case Kind.SWITCH:
                state = self._switched(state)
            case Kind.RETURN:
                state = self._returned(state)
        return self._solved(state)

    def _solved(self, state: State) -> State:
        def on_step(point: Floats) -> None:
            require_bounded(self.session, point, self._room)
            self._on_step(point, state.operator.route)

        return self.passes.solved(state, on_step)

    def _grown(self, state: State, action: Action) -> State:
        factor, slope_factor = action.factor, state.slope_factor * action.slope_factor
        if factor == 1:
            return replace(state, slope_factor=slope_factor, has_slopes=False, passes=())
        noise = spread(pooled(state.passes).errors) if state.passes else 0 * state.point
        # Noise that rose with the sample comes from draws so rare that Sobol points gain nothing.
        rate = np.where(noise > state.last_spread, 1 / 2, self.settings.best_rate)
        grown = replace(state, plan=state.plan.grown(factor), slope_factor=slope_factor, passes=())
        grown = replace(
            grown,
            last_spread=noise if factor > 2 and state.passes else np.inf,
            least_spread=noise / factor**rate,
        )
        before, after = (self.passes.slopes(each).side_plan.points for each in (state, grown))
        is_alike = after <= 2 * before and not grown.is_exact
        return replace(grown, is_probed=False, has_slopes=state.has_slopes and is_alike)

    def _narrowed(self, state: State) -> State:
        """On a kink the root moves in proportion to the width, which gives the next start."""
        operator, width, point = state.operator, self.settings.narrowing * state.width, state.point
        if state.wider is not None:
            wide, far, _ = state.wider
            ahead = self.space.clip(
                point + (point - far) * (state.width - width) / (wide - state.width)
            )
            # A longer move was to another kink, and says nothing of this one.
            is_same = (
                self.settings.narrowing * self.tolerance.scaled_norm(point, point - far) < wide
            )
            small = state.plan.sized(1, SamplePlan.points)
            if is_same and np.isfinite(operator.sampled(ahead, small, width)).all():
                point = ahead
        wider = state.width, state.point, half_width(pooled(state.passes).errors)
        has_slopes = operator.difference_step(width, self.space.units(point)) >= state.width
        return replace(
            state, point=point, width=width, wider=wider, passes=(), has_slopes=has_slopes
        )

    def _switched(self, state: State) -> State:
        assert state.solved is not None
        edge = self.session.error() if state.solved.status is NewtonStatus.AT_EDGE else None
        if edge is not None and not (isinstance(edge, Undefined) and edge.is_infeasible):
            raise edge
        point, value = state.point, state.solved.values.mean(axis=0)
        obstacle = Obstacle(state.operator, state.plan, point, value, self._origin, bool(edge))
        if choice := operator_past(obstacle, self.tolerance.scales):
            width = _first_width(choice.operator, state.plan, state.radius)
            return _restarted(state, point=choice.start, operator=choice.operator, width=width)
        if edge is not None:
            raise Stuck(
                point,
                "The leaders are pressing against the edge of where the followers have a solution. "
                f"State that edge as a leader's constraint. Beyond it: {edge}",
            )
        owner = self.session.problem.upper.owner_of(
            int(np.abs(value * self.space.units(point)).argmax())
        )
        raise Stuck(
            point,
            f"No step makes progress; {owner} is furthest from its optimum. Its problem may be "
            "unbounded, or the game have no equilibrium or be far from monotone: see hg.diagnose, "
            "or give another start.",
        )

    def _returned(self, state: State) -> State:
        assert state.preferred is not None
        distance = self.tolerance.scaled_norm(state.preferred, state.preferred - state.point)
        radius = self.settings.narrowing * min(state.radius, state.width or np.inf, distance, 1)
        width = min(state.width, _first_width(state.operator, state.plan, radius))
        state = replace(state, radius=radius, returns=state.returns + 1)
        return _restarted(state, point=state.preferred, width=width)

    def _ratios(self, state: State, errors: ErrorBudget) -> dict[str, float]:
        named, total = errors._asdict(), errors.total
        allowed = self.tolerance.allowed(state.point, total)
        table = np.array([*named.values(), total])
        ratios = np.nan_to_num(table / np.maximum(allowed, 1e-300), nan=np.inf, posinf=1e300)
        worst = ratios[:, : self.tolerance.decisions].max(axis=1)
        return dict(zip([*named, "total"], worst.tolist(), strict=True))

    def _standing(self, state: State, ratios: dict[str, float] | None) -> Standing:
        solved, plan, is_exact = state.solved, state.plan, state.is_exact
        assert solved is not None
        norm, side = (
            partial(self.tolerance.scaled_norm, solved.point),
            self.passes.slopes(state).side_plan,
        )
        noise = self.settings.newton.trusted_errors * norm(
            np.abs(solved.errors).max(axis=0, initial=0)
        )
        # Asking for the kinks compiles the smoothed game.
        is_blocked = not state.passes or (is_exact and ratios is not None and ratios["total"] > 1)
        telling = self.settings.policy.telling_points
        is_side_exact = state.operator.is_exact(side) or not state.operator.is_exact(plan)
        return Standing(
            is_exact=is_exact,
            points=plan.points,
            affordable=self._affordable(state.operator, plan),
            passes=len(state.passes),
            width=state.width,
            is_solved=solved.status is NewtonStatus.SOLVED,
            is_noisy=plan.points < telling if solved.step is None else norm(solved.step) < noise,
            is_probed=state.is_probed or is_exact,
            is_confirmed=state.is_confirmed,
            can_smooth=is_blocked and can_smooth(state.operator),
            has_sharp_kinks=not (state.passes or is_exact)
            and has_sharp_kinks(state.operator, state.point, self.space.units(state.point)),
            can_grow_slopes=not is_side_exact if is_exact else 2 * side.points < plan.draws,
            slope_cost=2 * (solved.jacobian.layout.colour.max() + 2) * side.draws / plan.draws,
            has_objector=state.preferred is not None,
        )

    def _affordable(self, operator: Operator, plan: SamplePlan) -> float:
        """The points at which the budget pays for a last few passes; or, with no goal, for many."""
        passes = self.settings.policy.max_passes if self._has_goal else MAX_POOLED
        cost = (
            passes
            * plan.replicates
            * operator.evaluations
            * (1 + len(operator.other_widths))
            * plan.strata_factor
        )
        return min((self.session.max_samples - self.session.samples) / cost, MAX_POINTS)

    def _first_plan(self) -> SamplePlan:
        """A small budget must still buy some steps."""
        plan = SamplePlan()
        room = self._affordable(self._operator, plan) / self.settings.newton.shrink
        return plan.sized(plan.replicates, 1 << int(np.log2(np.clip(room, 2, plan.points))))

    def _estimate(self, state: State, errors: ErrorBudget) -> Estimate:
        operator, point = state.operator, state.point
        spread = pooled(state.passes).errors
        uncertainty = Uncertainty(spread, errors.total - half_width(spread), np.zeros_like(point))
        route = operator.route
        if operator.program(state.plan).program.is_sampled:
            route += ", on all scenarios" if state.is_exact else ", on Sobol samples"
        return Estimate(
            point,
            state.residual,
            route,
            uncertainty,
            is_confirmed=state.is_confirmed,
            recheck=None if state.is_confirmed else partial(_fresh_residual, state),
            plan=state.plan,
        )


def _restarted(state: State, **changes: object) -> State:
    """With all forgotten that was learnt of the last root."""
    kept = State(
        state.point, state.operator, state.plan, state.width, state.radius, state.incumbent
    )
    return replace(kept, returns=state.returns, missed=state.missed, **changes)  # type: ignore[arg-type]


def _first_width(operator: Operator, plan: SamplePlan, radius: float) -> float:
    """Where a density blurs every jump, a narrower difference is only noisier."""
    return min(operator.first_width, radius if operator.bias_order(plan) == 1 else np.inf)


def _fresh_residual(state: State) -> float:
    session = state.operator.session
    values = state.operator.sampled(
        state.point, state.plan.sized(1, state.plan.points), state.width
    )
    if not np.isfinite(values).all():
        raise session.error()
    return natural_residual(state.point, values[0], session.bounds)


def _log(state: State, action: Action) -> None:
    if logger.isEnabledFor(logging.INFO):
        plan = state.plan
        sample = "exact" if state.is_exact else f"{len(state.passes) or 1} x {plan.draws:,} draws"
        sample += f", {len(plan.tails)} tails" if plan.tails else ""
        sample += f", width {state.width:.2g}" if state.width else ""
        logger.info(
            "%s (%s): %s, since %s.", state.operator.route, sample, action.kind.value, action.reason
        )
