"""Derivatives of expected values as the equilibrium moves with a parameter.

The game is solved again on either side of the parameter's value, on common draws. Differentiating
the conditions sample by sample would miss the jumps where a follower enters or a price steps, and
would fail on a kink. The step is chosen from the response, so the parameter's units do not matter.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hiergames._graph import operations as ops
from hiergames._kernels.newton import FEW_OUTCOMES, WIDE_STEP
from hiergames._model.describe import leaf_name, unknown_name
from hiergames._model.lookup import nodes_of
from hiergames._model.spec import Floats, Model, Nodes
from hiergames._operators.choice import choose_operator
from hiergames._operators.directions import DirectionSearch
from hiergames._operators.jumps import JumpSearch
from hiergames._operators.operator import Operator
from hiergames._operators.preintegrated import Preintegrated
from hiergames._operators.scales import Scales
from hiergames._operators.start import find_start
from hiergames._operators.tails import plan_for
from hiergames._results.expectations import compiled_expression
from hiergames._runtime.pieces import TooManyPieces
from hiergames._runtime.session import Session
from hiergames._sampling.plan import SamplePlan
from hiergames._solvers.estimate import Tolerance
from hiergames._solvers.newton.controller import SampleAverageNewton, Stuck
from hiergames._util.deadline import BudgetSpent
from hiergames._util.errors import ModelError, SolveError, Undefined

FIRST_SAMPLES, MOST_SAMPLES, MOST_NANOSECONDS = 512, 2**15, 5e7
MOST_RUNGS, MOST_REFINEMENTS, MOST_PASSES = 16, 10, 40
# Two successive estimates that differ by more than this share are reported as unreliable.
DOUBTFUL = 0.05
REPLICATES = 16


class Precision(NamedTuple):
    response: float  # The relative change that the first step should cause.
    rtol: float  # Of each solve.
    agreement: float  # Between successive estimates of a derivative.
    shrinkage: float  # Of the step, from one estimate to the next.


# A sampled map is a fine staircase, and a step must cross many stairs.
SAMPLED, EXACT = Precision(2e-2, 1e-6, 2e-3, 2), Precision(1e-3, 1e-10, 1e-5, 8)
ACROSS_JUMPS = Precision(0.1, 1e-5, 1e-2, 1.25)


def parameter_leaves(model: Model, parameter: Any) -> Nodes:
    """The leaves of a parameter given by name or expression, or of some of its entries."""
    names = [declared.name for declared in model.parameters]
    if isinstance(parameter, str) and parameter not in names:
        raise ModelError(unknown_name(parameter, names, "parameter"))
    leaves = nodes_of(model, parameter)
    if not all(model.graph.op[leaf] is ops.PARAMETER for leaf in leaves.ravel().tolist()):
        raise ModelError(
            "A sensitivity is taken in a parameter: give what game.parameter returned, some of its "
            "entries, or its name."
        )
    return leaves


def _integrated(jumps: JumpSearch, point: Floats) -> Preintegrated | None:
    """The operator with the jumps' terms, if one serves and `point` is on no kink or step of it."""
    session, scales = jumps.session, jumps.scales
    with suppress(Stuck, Undefined, TooManyPieces):
        search = DirectionSearch(session, jumps, point, scales.units(point))
        operator = None if search.has_steps else Preintegrated.near(search, point)
        if operator is not None:
            goal = Tolerance(ACROSS_JUMPS.rtol, None, scales, session.problem.upper.decisions)
            plan = SamplePlan(FIRST_SAMPLES, REPLICATES, fixed_key=session.key)
            steps = SampleAverageNewton(operator, goal).estimates(point, plan, radius=WIDE_STEP)
            next(steps)
            return operator
    return None


class Slopes(NamedTuple):
    """Difference quotients of the point and then the expression, over `step` each way."""

    step: float
    forward: Floats
    backward: Floats

    @property
    def central(self) -> Floats:
        return (self.forward + self.backward) / 2


class Sensitivity:
    """A *state* is an equilibrium point followed by the means of `nodes` there."""

    def __init__(self, session: Session, nodes: tuple[int, ...], point: Floats) -> None:
        self.session, self.nodes, self.point = session, nodes, point
        problem = session.problem
        operator = choose_operator(session)
        session.simulators_must_be_finite = False
        origin = find_start(operator, np.full(problem.upper.decisions, np.nan), otherwise=point)
        scales = Scales(operator, origin)
        jumps = JumpSearch(session, scales, in_tails=True)
        has_jumps = not operator.sees_jumps and jumps.near(point)
        self._operator: Callable[[Session], Operator]
        self._operator = partial(choose_operator, scales=scales, has_jumps=has_jumps)
        if has_jumps and (integrated := _integrated(jumps, point)):
            self._operator = integrated.on
        operator = self._operator(session)
        self._compile = partial(compiled_expression, problem, nodes)
        # Both sides must have the same draws and strata, so these are chosen beforehand.
        plan = SamplePlan(FIRST_SAMPLES, REPLICATES, fixed_key=session.key)
        for compile_ in (problem.values if operator.sees_jumps else problem.field, self._compile):
            plan = plan_for(session, plan, compile_, point)
        self._plan, programs = plan, (operator.program(plan), plan.program(self._compile))
        self._is_exact = all(p.is_exact and p.outcomes <= FEW_OUTCOMES for p in programs)
        self._precision = EXACT if self._is_exact else ACROSS_JUMPS if has_jumps else SAMPLED
        self._goal = Tolerance(self._precision.rtol, None, scales, problem.upper.decisions)
        cost = REPLICATES * operator.evaluations * max(p.program.header.cost for p in programs)
        cost *= 1 + int(4 * sum(sum(tail.shares) for tail in plan.tails))
        self._most_samples = np.clip(MOST_NANOSECONDS / cost, 4 * FIRST_SAMPLES, MOST_SAMPLES)
        if any(callable(simulator.function) for simulator in problem.model.simulators):
            self._most_samples = 4 * FIRST_SAMPLES
        elif has_jumps:
            self._most_samples = min(self._most_samples, 16 * FIRST_SAMPLES)
        self._units, self._trouble = scales.units(point), ""
        self._centres: dict[int, Floats] = {}
        self._weights = self._state_weights()

    def derivative(self, leaf: int) -> tuple[Floats, bool]:
        """In one entry of a parameter; and whether successive estimates bear it out."""
        model, size = self.session.problem.model, len(self.point)
        serial = model.graph.data[leaf]
        slopes, samples = self._first_slopes(serial), FIRST_SAMPLES
        if slopes is None:
            raise SolveError(
                f"The game could not be solved on either side of {leaf_name(model, leaf)} = "
                f"{self.session.parameters[serial]:g}, so there is no sensitivity. {self._trouble}"
            )
        # A derivative far below this is as good as zero beside the response of the whole state.
        scale = self._weights[size:].max()
        response = max(self._response(slopes), 1e-2 * self._precision.response)
        floor = 0.05 * response / slopes.step / scale if scale else 0.0
        straight = max(0.02, 1.5 * self._precision.response)
        best, least = slopes.central[size:], math.inf
        for _ in range(MOST_REFINEMENTS):
            unit = max(np.abs(slopes.central[size:]).max(), floor, 1e-300)
            is_bent = np.abs(slopes.forward - slopes.backward)[size:].max() > straight * unit
            can_grow = not self._is_exact and 4 * samples <= self._most_samples
            if not (self._is_exact or can_grow or is_bent) and least < math.inf:
                break
            samples *= 4 if can_grow else 1
            finer = self._slopes(serial, slopes.step / self._precision.shrinkage, samples)
            if finer is None:
                break
            change = np.abs(finer.central - slopes.central)[size:].max() / unit
            bend = np.abs(finer.forward - finer.backward)[size:].max() / unit
            # A kink within the step shifts the mean of the two sides by up to half their gap.
            doubt = change + (bend / 2 if bend > straight else 0.0)
            if doubt < least or can_grow:
                best, least, settled = finer.central[size:], doubt, change <= DOUBTFUL
            slopes = finer
            is_spent = finer.step * floor * scale < 5 * self._precision.rtol
            if doubt <= self._precision.agreement or is_spent:
                break
        return best, least < math.inf and settled

    def _first_slopes(self, serial: int) -> Slopes | None:
        """Over a step that moves the state by about the wanted response, if linear that far."""
        wanted, value = self._precision.response, abs(self.session.parameters[serial])
        step, slopes = wanted * (value or 1.0), None
        for attempt in range(MOST_RUNGS):
            slopes = self._slopes(serial, step, FIRST_SAMPLES)
            response = math.inf if slopes is None else self._response(slopes)
            if slopes is not None and (response <= 3 * wanted or step <= 1e-7 * value):
                return self._widened(serial, slopes) if attempt == 0 else slopes
            step = max(step * max(wanted / response, 1e-2), 1e-7 * value)
        return slopes

    def _widened(self, serial: int, first: Slopes) -> Slopes:
        best = last = first
        for _ in range(MOST_RUNGS):
            if self._response(last) >= self._precision.response / 5:
                break
            wider = self._slopes(serial, 10 * last.step, FIRST_SAMPLES)
            if wider is None:
                break
            size = self._weigh(wider.central)
            is_straight = self._weigh(wider.forward - wider.backward) < 0.25 * size
            is_resolved = self._response(last) > 1e3 * self._precision.rtol
            is_steeper = self._weigh(last.central) < size and not is_resolved
            if is_straight and (is_steeper or self._weigh(wider.central - last.central) < size / 5):
                best = wider
            last = wider
        return best

    def _slopes(self, serial: int, step: float, samples: int) -> Slopes | None:
        centre = self._centre(samples)

        def quotient(shift: float) -> Floats | None:
            parameters = self.session.parameters.copy()
            parameters[serial] += shift
            shift = parameters[serial] - self.session.parameters[serial]
            try:
                state = self._state(parameters, samples, centre[: len(self.point)])
            except (ModelError, SolveError, Stuck) as trouble:
                self._trouble = str(trouble)
                return None
            return (state - centre) / shift if shift else None

        forward, backward = quotient(step), quotient(-step)
        if forward is not None and backward is not None:
            return Slopes(step, forward, backward)
        # At the edge of the parameter's domain, two steps to one side give the same order.
        far, sign = (backward, -1) if forward is None else (forward, 1)
        near = None if far is None else quotient(sign * step / 2)
        if far is None or near is None:
            return None
        return Slopes(step, 3 * near - 2 * far, near)

    def _centre(self, samples: int) -> Floats:
        if samples not in self._centres:
            try:
                self._centres[samples] = self._state(self.session.parameters, samples, self.point)
            except Stuck as stuck:
                raise SolveError(f"There is no equilibrium near this result. {stuck}") from None
        return self._centres[samples]

    def _state(self, parameters: Floats, samples: int, start: Floats) -> Floats:
        like = self.session
        session = Session(like.problem, parameters, like.key, like.threads)
        plan = self._plan.sized(REPLICATES, max(samples, self._plan.points))
        point = self._root(session, np.clip(start, *session.bounds), plan)
        return np.append(point, self._means(session, point, plan))

    def _root(self, session: Session, start: Floats, plan: SamplePlan) -> Floats:
        """Of one sample problem, whose operator may be a staircase with no exact root."""
        operator, point, bias = self._operator(session), start, math.inf
        # Under sampling, differences keep one width, so that its bias cancels between the sides.
        keeps_width = bool(operator.first_width) and operator.has_many_outcomes
        method = SampleAverageNewton(operator, self._goal)
        estimates = method.estimates(
            start, plan, width=self._precision.response if keeps_width else None
        )
        try:
            for estimate in itertools.islice(estimates, MOST_PASSES):
                assert estimate.uncertainty is not None
                point = estimate.point
                bias = self._goal.scaled_norm(point, estimate.uncertainty.bias)
                # Under sampling, an error that is small beside the response will do.
                is_close = (
                    not self._is_exact
                    and bias <= self._precision.agreement * self._precision.response
                )
                on_stairs = not method.state.width and bias <= self._precision.response / 10
                if keeps_width or is_close or (on_stairs and not self._is_exact):
                    break
        except (BudgetSpent, Stuck):
            # Smoothing can stall once it is nearly as narrow as rounding allows.
            if bias > 1e-3 * self._precision.response:
                raise
        return point

    def _means(self, session: Session, point: Floats, plan: SamplePlan) -> Floats:
        compiled, batch = plan.program(self._compile), plan.batch(session.keys(plan))
        means: Floats = session.defined_means(compiled, point, batch).mean(axis=0)
        return means

    def _state_weights(self) -> Floats:
        """One over the size of each decision and of the expression; zero for hidden entries."""
        point, values = np.split(self._centre(FIRST_SAMPLES), [len(self.point)])
        session = self.session
        # An expression that happens to be near zero is measured by how much the point moves it.
        shares = 1e-2 * session.generator.uniform(0.5, 1, len(point))
        try:
            moved = np.clip(point + shares * self._units, *session.bounds)
            swing = 1e2 * np.abs(self._means(session, moved, self._plan) - values).max()
        except SolveError:
            swing = 0.0
        size = max(np.abs(values).max(), swing) or math.inf
        is_decision = np.arange(len(point)) < self._goal.decisions
        largest = np.maximum(self._goal.scales.largest(point), self._units)
        return np.append(is_decision / largest, np.full(len(values), 1 / size))

    def _weigh(self, change: Floats) -> float:
        return float(np.abs(change * self._weights).max())

    def _response(self, slopes: Slopes) -> float:
        return slopes.step * max(self._weigh(slopes.forward), self._weigh(slopes.backward))
