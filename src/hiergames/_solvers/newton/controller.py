"""Runs the default method of core/methods/newton/ on a session's operators."""

from __future__ import annotations

import enum
import logging
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from hiergames._kernels.newton import Matrix, Method
from hiergames._model.spec import Floats
from hiergames._operators.choice import Obstacle, can_smooth, has_sharp_kinks, operator_past
from hiergames._operators.host import OperatorHost
from hiergames._operators.operator import Operator
from hiergames._operators.scales import box_of
from hiergames._sampling.confidence import half_width
from hiergames._sampling.plan import SamplePlan
from hiergames._solvers.estimate import Estimate, Tolerance, Uncertainty, natural_residual
from hiergames._solvers.newton.runaway import require_bounded
from hiergames._util.errors import Undefined

logger = logging.getLogger("hiergames")
TERMS = "sampling", "iteration", "smoothing", "tails", "jacobian", "total"


class Kind(enum.Enum):
    """In the order of core/methods/newton/actions.pxi."""

    GROW = "grow the sample"
    REPEAT = "repeat on fresh draws"
    NARROW = "narrow the width"
    SWITCH = "switch to another operator"
    PROBE = "probe for rare events"
    RETURN = "return to the incumbent"
    CONFIRM = "test the interval on fresh draws"
    STOP = "stop"


class Question(enum.IntEnum):
    """As in core/methods/newton/host.pxi."""

    KINK_WIDTH = 0
    DIFFERENCE_STEP = 1
    CAN_SMOOTH = 2
    HAS_SHARP_KINKS = 3
    SPARE_SAMPLES = 4
    STEPPED = 5


class Stuck(Exception):
    """No operator makes progress from `point`."""

    def __init__(self, point: Floats, reason: str) -> None:
        super().__init__(reason)
        self.point = point


class State(NamedTuple):
    """The sample problem last solved."""

    operator: Operator
    plan: SamplePlan
    width: float


class SampleAverageNewton:
    """`estimates` yields ever better ones, until the tolerance is met or nothing can be gained.

    `settings` replace some of the core's tuning numbers. `on_step` gets the point and the route
    after each Newton step, also between estimates.
    """

    def __init__(
        self,
        operator: Operator,
        tolerance: Tolerance,
        settings: Mapping[str, float] | None = None,
        on_step: Callable[[Floats, str], None] = lambda point, route: None,
    ) -> None:
        self.session, self._operator, self._tolerance = operator.session, operator, tolerance
        self._settings, self._on_step = settings or {}, on_step
        self.box = box_of(self.session, tolerance.scales.sizes)
        self.state: State  # The latest, for those who go on from it.

    @property
    def jacobian(self) -> Matrix | None:
        return self._core.jacobian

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
        goal, operator = self._tolerance, self._operator
        host = partial(_host, goal, goal.scales.room(start), self._on_step)
        self._core = core = Method(host(operator), self.box, plan or SamplePlan(), self._settings)
        core.aim(goal.rtol, goal.atol, goal.beside, goal.sharpness)
        core.start(start, plan is not None, radius, width, keeps_incumbent)
        while True:
            number, reason, term, has_estimate = core.decide()
            kind, self.state = (
                list(Kind)[number],
                State(operator, core.plan, core.standing["width"]),
            )
            self._log(kind, reason, term)
            if has_estimate:
                yield self._estimate()
            if kind is Kind.STOP:
                return
            if kind is Kind.SWITCH:
                operator, point = self._next_operator(start)
                core.switch(host(operator), point)
            else:
                core.act()

    def _next_operator(self, origin: Floats) -> tuple[Operator, Floats]:
        core, scales = self._core, self._tolerance.scales
        edge = self.session.error() if core.is_at_edge else None
        if edge is not None and not (isinstance(edge, Undefined) and edge.is_infeasible):
            raise edge
        point, value = core.point, core.value
        obstacle = Obstacle(self.state.operator, self.state.plan, point, value, origin, bool(edge))
        if choice := operator_past(obstacle, scales):
            return choice
        if edge is not None:
            raise Stuck(
                point,
                "The leaders are pressing against the edge of where the followers have a solution. "
                f"State that edge as a leader's constraint. Beyond it: {edge}",
            )
        furthest = int(np.abs(value * scales.units(point)).argmax())
        raise Stuck(
            point,
            f"No step makes progress; {self.session.problem.upper.owner_of(furthest)} is furthest "
            "from its optimum. Its problem may be unbounded, or the game have no equilibrium or be "
            "far from monotone: see hg.diagnose, or give another start.",
        )

    def _estimate(self) -> Estimate:
        core, (operator, plan, _) = self._core, self.state
        point, spread, standing = core.point, core.replicate_errors, core.standing
        bias = np.maximum(core.errors[-1] - half_width(spread), 0)
        route = operator.route
        if operator.program(plan).program.is_sampled:
            route += ", on all scenarios" if standing["is_exact"] else ", on Sobol samples"
        is_confirmed = standing["is_confirmed"]
        return Estimate(
            point,
            core.residual,
            route,
            Uncertainty(spread, bias, np.zeros_like(point)),
            is_confirmed=is_confirmed,
            recheck=None if is_confirmed else partial(_fresh_residual, self.state, point),
            plan=plan,
        )

    def _log(self, kind: Kind, reason: str, term: int) -> None:
        if not logger.isEnabledFor(logging.INFO):
            return
        at, (operator, plan, width) = self._core.standing, self.state
        sample = "exact" if at["is_exact"] else f"{at['passes'] or 1} x {plan.draws:,} draws"
        sample += f", {len(plan.tails)} tails" if plan.tails else ""
        sample += f", width {width:.2g}" if width else ""
        reason = reason or f"{TERMS[term]} leaves an error of {at['ratios'][term]:.3g} tolerances"
        logger.info("%s (%s): %s, since %s.", operator.route, sample, kind.value, reason)


def _host(
    goal: Tolerance, room: Floats, on_step: Callable[[Floats, str], None], operator: Operator
) -> OperatorHost:
    session = operator.session

    def ask(question: int, width: float, vector: Floats) -> float:
        match question:
            case Question.KINK_WIDTH:
                return operator.kink_width(width)
            case Question.DIFFERENCE_STEP:
                return operator.difference_step(width, vector)
            case Question.CAN_SMOOTH:
                return can_smooth(operator)
            case Question.HAS_SHARP_KINKS:
                return has_sharp_kinks(operator, vector, goal.scales.units(vector))
            case Question.SPARE_SAMPLES:
                return session.max_samples - session.samples
        require_bounded(session, vector, room)
        on_step(vector, operator.route)
        return 0.0

    return OperatorHost(operator, ask)


def _fresh_residual(state: State, point: Floats) -> float:
    operator, plan, width = state
    values = operator.sampled(point, plan.sized(1, plan.points), width)
    if not np.isfinite(values).all():
        raise operator.session.error()
    return natural_residual(point, values[0], operator.session.bounds)
