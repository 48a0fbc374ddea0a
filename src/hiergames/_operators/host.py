"""What the default method in the core asks of an operator: see core/methods/newton/host.pxi."""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from hiergames._compiler.backend.jacobian_layout import JacobianLayout, jacobian_layout
from hiergames._compiler.problem import Compiled, Problem
from hiergames._kernels.newton import LEVELS
from hiergames._model.distributions.laws import TableLaw
from hiergames._model.spec import Floats
from hiergames._operators.operator import Operator
from hiergames._runtime.session import Session
from hiergames._sampling.plan import Keys, SamplePlan

# A user's simulator is spared the levels of a tail beyond six standard deviations of a normal.
SIMULATOR_LEVELS = 6


class Wanted(enum.IntEnum):
    VALUES = 0
    SLOPE_OUTPUTS = 1
    COSTS = 2


class Traits(NamedTuple):
    has_many_outcomes: bool = False
    is_nonsmooth: bool = False
    sees_jumps: bool = False
    evaluations: int = 1
    first_width: float = 0.0
    other_widths: tuple[float, ...] = (0.0, 0.0)


class Inputs(NamedTuple):
    is_summed: bool
    cost: float
    outcomes: int
    table_rows: int
    drawn: list[int]
    levels: int
    is_frugal: bool
    key: int


def largest_table(problem: Problem) -> int:
    laws = [random.law for random in problem.model.randoms]
    return max((law.rows.outcomes for law in laws if isinstance(law, TableLaw)), default=1)


def inputs_of(session: Session, plan: SamplePlan, compiled: Compiled, runs: int) -> Inputs:
    """Of a program that is run so many times for each draw."""
    model = session.problem.model
    return Inputs(
        plan.sums(compiled),
        runs * compiled.program.header.cost,
        compiled.outcomes,
        compiled.outcomes or largest_table(session.problem),
        compiled.program.drawn_dimensions,
        SIMULATOR_LEVELS if model.simulators else LEVELS,
        bool(model.simulators),
        session.key,
    )


def layout_of(problem: Problem, operator: Operator, plan: SamplePlan) -> JacobianLayout:
    sparsity = operator.sparsity(plan)
    key = "Jacobian layout", None if sparsity is None else operator.program(plan)
    return problem.kept(key, lambda: jacobian_layout(problem.size, sparsity))


@contextmanager
def unremarked(session: Session) -> Iterator[None]:
    """A failure met here is not the one that a later error should explain."""
    failure = session.failure
    with session.exploring():
        yield
    session.failure = failure


class OperatorHost:
    """`ask` answers the questions of a whole run; the method's parts put none."""

    def __init__(
        self, operator: Operator, ask: Callable[[int, float, Floats], float] | None = None
    ) -> None:
        self.operator, self.session, self.ask = operator, operator.session, ask
        problem = self.session.problem
        self.dimensions, self.has_dependent_entries = problem.dimensions, bool(problem.upper.means)
        self.keys, self.restore = self.session.keys, operator.with_means_moved
        self.undefined = self.session.error

    @property
    def traits(self) -> Traits:
        operator = self.operator
        if self.ask is None:
            return Traits(sees_jumps=operator.sees_jumps, first_width=operator.first_width)
        return Traits(
            operator.has_many_outcomes,
            operator.is_nonsmooth,
            operator.sees_jumps,
            operator.evaluations,
            operator.first_width,
            (*operator.other_widths, 0.0, 0.0)[:2],
        )

    def evaluate(
        self, wanted: int, points: Floats, plan: SamplePlan, keys: Keys, width: float, is_far: bool
    ) -> Floats:
        if is_far:
            with unremarked(self.session):
                return self.evaluate(wanted, points, plan, keys, width, False)
        if wanted == Wanted.COSTS:
            return self.operator.costs(points, plan, keys)
        if wanted == Wanted.SLOPE_OUTPUTS:
            return self.operator.slope_outputs(points, plan, keys, width)
        return self.operator.evaluate(points, plan, keys, width)

    def view(self, plan: SamplePlan) -> tuple[bool, int, int]:
        operator = self.operator
        return operator.is_exact(plan), operator.bias_order(plan), operator.program(plan).outcomes

    def inputs(self, plan: SamplePlan) -> Inputs:
        return inputs_of(self.session, plan, self.operator.program(plan), self.operator.evaluations)

    def layout(self, plan: SamplePlan) -> JacobianLayout:
        return layout_of(self.session.problem, self.operator, plan)
