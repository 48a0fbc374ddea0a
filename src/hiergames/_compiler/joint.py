"""The game as one program in decisions, followers and multipliers, with nothing solved for."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hiergames._compiler.backend.draws import enumeration
from hiergames._compiler.kkt import ON_UNKNOWN, UNKNOWN_KINDS, Condition
from hiergames._graph import operations as ops
from hiergames._graph.derivatives import Differentials
from hiergames._graph.rewrite import rewrite

if TYPE_CHECKING:
    from hiergames._compiler.problem import Compiled, Problem

ON_VARIABLE = ops.ON_LEADER | ON_UNKNOWN
# The most variables: of one scenario, whose Jacobian is written out entry by entry; of all, for
# sparse linear programs; and of all, for dense quasi-Newton steps.
MAX_IN_SCENARIO, MAX_LINEAR, MAX_NONLINEAR = 500, 4000, 200


def joint_form(problem: Problem, scenarios: int) -> JointForm | None:
    """None if the game has a simulator, or is too large on this many scenarios."""
    unknowns = len(problem.stated_conditions)
    if (
        problem.model.simulators
        or problem.upper.controls + unknowns > MAX_IN_SCENARIO
        or problem.upper.controls + scenarios * max(unknowns, 1) > MAX_LINEAR
    ):
        return None
    form = problem.kept("joint form", lambda: JointForm(problem))
    return (
        form if form.size(scenarios) <= (MAX_LINEAR if form.is_linear else MAX_NONLINEAR) else None
    )


def outcome_count(problem: Problem) -> int:
    """How many joint outcomes the random inputs have: 1 if there are none, 0 if no end of them."""
    return problem.kept("outcomes", lambda: enumeration(problem.model, range(len(problem.randoms))))


def is_summed_jointly(problem: Problem) -> bool:
    """Whether the game is one leader's program, which fits the joint space with every outcome."""
    leaders = problem.upper.leaders
    if len(leaders) != 1 or leaders[0].loss is None or not outcome_count(problem):
        return False
    return joint_form(problem, outcome_count(problem)) is not None


class JointForm:
    """Its programs take a point, and for each scenario the random inputs and then the unknowns.

    Their *outputs* are each leader's loss, the leaders' rows, each condition's field, and then
    the distance of an unknown above each bound in `moving`. Every kink is one more condition.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, g, upper = problem, problem.g, problem.upper
        unpriced = {upper.leaf(k): g.zero for k in range(upper.controls, upper.size)}
        losses = rewrite(g, [one.lagrangian for one in upper.leaders], unpriced, ops.ON_LEADER)
        self._memo: dict[int, int] = {}
        self._kinks: dict[int, Condition] = {}
        means = self._without_kinks(losses + [row.value for row in upper.rows])
        self.conditions = []
        for c in problem.stated_conditions:
            field, low, high = self._without_kinks([c.field, c.lower, c.upper])
            self.conditions.append(c._replace(field=field, lower=low, upper=high))
        self.stated = len(self.conditions)
        self.conditions += self._kinks.values()
        self.means = len(means)
        # Bounds that variables move, each as the number of its condition and whether it is upper.
        self.moving = [
            (k, is_upper)
            for k, c in enumerate(self.conditions)
            for is_upper, bound in enumerate((c.lower, c.upper))
            if g.depends[bound] & ON_VARIABLE
        ]
        moved = [(self.conditions[k], is_upper) for k, is_upper in self.moving]
        gaps = [g.subtract(c.unknown, c.upper if is_upper else c.lower) for c, is_upper in moved]
        self._outputs = means + [c.field for c in self.conditions] + gaps
        self._differentiate()

    def size(self, scenarios: int) -> int:
        return self.problem.upper.controls + scenarios * len(self.conditions)

    @property
    def is_linear(self) -> bool:
        return not self.is_curved.any()

    @cached_property
    def values(self) -> Compiled:
        return self._compile(self._outputs)

    @cached_property
    def slopes(self) -> Compiled:
        """The Jacobian's entries, at `rows` and `columns`. Columns are controls, then unknowns."""
        return self._compile(self._entries or [self.problem.g.zero])

    @cached_property
    def bounds(self) -> Compiled:
        """The unknowns' lower bounds and then their upper ones; infinite for those that move."""
        g = self.problem.g
        return self._compile(
            [
                g.constant(end) if g.depends[bound] & ON_VARIABLE else bound
                for side, end in ((0, -math.inf), (1, math.inf))
                for bound in ((c.lower, c.upper)[side] for c in self.conditions)
            ]
            or [g.zero]
        )

    @cached_property
    def reaction(self) -> Compiled:
        """The unknowns as the followers' solvers find them."""
        nodes = [c.unknown for c in self.conditions[: self.stated]] + list(self._kinks)
        with self.problem.lock:
            return self._compile(self.problem.lower.solved(nodes) or [self.problem.g.zero])

    def _compile(self, roots: list[int]) -> Compiled:
        problem, g = self.problem, self.problem.g
        given = problem.randoms + [c.unknown for c in self.conditions]
        with problem.lock:
            memo = {leaf: g.node(ops.VARYING, (), k) for k, leaf in enumerate(given)}
            roots = rewrite(g, roots, memo, ops.ON_RANDOM | ON_UNKNOWN)
            return problem.compile_samples(roots, varying=len(given))

    def _without_kinks(self, roots: list[int]) -> list[int]:
        """max(a, b) is the w >= a that is complementary to w - b."""
        g = self.problem.g
        below, above = g.constant(-math.inf), g.constant(math.inf)

        def replace(node: int, args: list[int]) -> int | None:
            op = g.op[node]
            if op not in (ops.MAXIMUM, ops.MINIMUM, ops.ABS) or not g.depends[node] & ON_VARIABLE:
                return None
            pair = [args[0], g.scale(args[0], -1.0)] if op is ops.ABS else args
            bound, other = sorted(pair, key=lambda arg: bool(g.depends[arg] & ON_VARIABLE))
            if ops.is_infinite(g, bound):
                return other
            unknown = g.node(ops.MULTIPLIER, (), ("joint", node))
            limits = (below, bound) if op is ops.MINIMUM else (bound, above)
            self._kinks[node] = Condition(unknown, g.subtract(unknown, other), *limits, None)
            return unknown

        return rewrite(g, roots, self._memo, ops.ON_KINK, replace)

    def _differentiate(self) -> None:
        g, upper = self.problem.g, self.problem.upper
        variables = [upper.leaf(k) for k in range(upper.controls)]
        column = {
            leaf: k for k, leaf in enumerate(variables + [c.unknown for c in self.conditions])
        }
        jacobian = Differentials(g, self._outputs, (ops.LEADER, *UNKNOWN_KINDS), ON_VARIABLE)
        found = [
            (row, column[leaf], slope)
            for row, output in enumerate(self._outputs)
            for leaf, slope in jacobian.gradient(output).items()
        ]
        self.rows, self.columns, slopes = np.array(found, dtype=np.intp).reshape(-1, 3).T
        self._entries: list[int] = slopes.tolist()
        # An output is linear if it is built by sums, and by products with what no variable moves.
        curved: set[int] = set()
        for node in g.reachable(self._outputs, lambda n: g.depends[n] & ON_VARIABLE):
            op, args = g.op[node], g.args[node]
            moves = [bool(g.depends[arg] & ON_VARIABLE) for arg in args]
            is_scaling = op in (ops.MULTIPLY, ops.CHAIN) and not all(moves)
            is_scaling |= op is ops.DIVIDE and not moves[1]
            if args and not ((op is ops.LINEAR or is_scaling) and curved.isdisjoint(args)):
                curved.add(node)
        self.is_curved = np.array([output in curved for output in self._outputs])
