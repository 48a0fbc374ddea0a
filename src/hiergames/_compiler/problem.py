"""A model's programs, each compiled when first asked for and then kept."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from hiergames._compiler.anticipation import own_gradients
from hiergames._compiler.backend.draws import Draws, enumeration
from hiergames._compiler.backend.emit import Context, schedule
from hiergames._compiler.backend.means import carry_draws, push_means
from hiergames._compiler.backend.program import Program
from hiergames._compiler.backend.sparsity import Sparsity, pin_wide_sums
from hiergames._compiler.backend.stages import Staged
from hiergames._compiler.expectations import known_means
from hiergames._compiler.guards import guarded_field, missing_guards
from hiergames._compiler.joint import is_summed_jointly
from hiergames._compiler.kkt import Condition, follower_conditions
from hiergames._compiler.lower_level import LowerLevel
from hiergames._compiler.smoothing import Site, Smoother, edge_barrier
from hiergames._compiler.ties import favouring_leaders, tabulated
from hiergames._compiler.upper_level import UpperLevel
from hiergames._graph import operations as ops
from hiergames._graph.operations import MEAN
from hiergames._graph.rewrite import rewrite
from hiergames._model.spec import Model
from hiergames._util.collector import collector_paused

T = TypeVar("T")

# How a mean is taken. "drawn": over draws of every input. "reduced": inputs that enter linearly
# are replaced by their exact means, and the rest are drawn. "exact": the rest are enumerated.
Averaging = Literal["drawn", "reduced", "exact"]

# Smaller games have their Jacobian measured column by column.
SPARSE_FROM = 32
# Enumerating more joint outcomes than this is never the cheaper way.
MOST_OUTCOMES = 2**30


@dataclass(frozen=True, eq=False)
class Compiled:
    program: Program
    # The joint outcomes of the inputs it draws: 1 if it draws none, 0 if there are too many.
    outcomes: int
    # The RANDOM serials that it enumerates rather than draws, if it does.
    enumerated: tuple[int, ...] | None = None
    sparsity: Sparsity | None = None

    @property
    def is_exact(self) -> bool:
        """Whether a mean over samples 0 to `outcomes` - 1 has no sampling error."""
        return self.enumerated is not None or not self.program.is_sampled


def problem_of(model: Model) -> Problem:
    if "problem" not in model.cache:
        model.cache.setdefault("problem", Problem(model))
    problem: Problem = model.cache["problem"]
    return problem


class Problem:
    """Hold `lock` while adding to `g`: several threads may solve one game."""

    @collector_paused()
    def __init__(self, model: Model) -> None:
        self.model = model
        self.upper = UpperLevel(model)
        self.g, self.size = self.upper.g, self.upper.size
        self.lock = threading.RLock()
        self.parameters = sum(parameter.nodes.size for parameter in model.parameters)
        self.randoms = [leaf for random in model.randoms for leaf in random.nodes.ravel().tolist()]
        self.dimensions = sum(random.law.dimensions for random in model.randoms)
        self._known_means = known_means(model)
        self._kept: dict[Hashable, Any] = {}

    def kept(self, key: Hashable, build: Callable[[], T]) -> T:
        """What `build` returns, computed once for this model."""
        with self.lock:
            if key not in self._kept:
                with collector_paused():
                    self._kept[key] = build()
            value: T = self._kept[key]
            return value

    @property
    def stated_conditions(self) -> list[Condition]:
        return self.kept("stated conditions", lambda: follower_conditions(self.g, self.model))

    @property
    def conditions(self) -> list[Condition]:
        """Those that the followers' solvers get: the stated ones, with any ties settled."""

        def settle() -> list[Condition]:
            if self.model.responses is not None:
                return tabulated(self, self.model.responses)
            if self.model.is_optimistic and not is_summed_jointly(self):
                return favouring_leaders(self)
            return self.stated_conditions

        return self.kept("conditions", settle)

    @property
    def lower(self) -> LowerLevel:
        return self.kept("lower level", lambda: LowerLevel(self.g, self.conditions, None))

    def solved(self, nodes: Sequence[int]) -> list[int]:
        """Nodes of the model's graph as nodes of `g`, with the followers' reaction put in."""
        with self.lock:
            return self.lower.solved(self.upper.adopt(list(nodes)))

    @property
    def lagrangians(self) -> list[int]:
        """Each is undefined wherever any followers have no solution."""

        def build() -> list[int]:
            guard = self.g.sum(self.guards)
            solved = self.lower.solved([leader.lagrangian for leader in self.upper.leaders])
            return [self.g.add(node, guard) for node in solved] if self.guards else solved

        return self.kept("lagrangians", build)

    @property
    def guards(self) -> list[int]:
        """For the followers who may have no solution, though no leader's Lagrangian reads them."""

        def find() -> list[int]:
            lagrangians = [leader.lagrangian for leader in self.upper.leaders]
            return missing_guards(self.lower, self.lower.solved(lagrangians))

        return self.kept("guards", find)

    @property
    def has_derivatives(self) -> bool:
        """False if a leader's cost or constraint feeds decisions to a simulator."""
        g = self.g

        def find() -> bool:
            calls = g.reachable(self.lagrangians, lambda n: g.depends[n] & ops.ON_EXTERNAL)
            return not any(g.op[n] is ops.EXTERNAL and g.depends[n] & ops.ON_LEADER for n in calls)

        return self.kept("has derivatives", find)

    @property
    def has_kinks(self) -> bool:
        def find() -> bool:
            # A linear cost's slope reads the followers' active set, and none of their values.
            depends, nodes = self.g.depends, self.field_nodes()
            return (
                any(depends[n] & (ops.ON_KINK | ops.ON_REACTION) for n in nodes)
                or any(depends[n] & ops.ON_REACTION for n in self.lagrangians)
                or any(depends[n] & ops.ON_LEADER for n in self.guards)
            )

        return self.kept("has kinks", find)

    def field_nodes(self, *, smooth: bool = False) -> list[int]:
        """The map of the leaders' inclusion under one draw: an entry for each of a point."""
        if smooth:
            return self._smoothed()[0]
        return self.kept("field", lambda: self._differentiate(self.lower, None))

    @property
    def sites(self) -> list[Site]:
        """The kinks of the smoothed field, whose widths follow the parameters."""
        return self._smoothed()[1]

    def field(self, averaging: Averaging, *, smooth: bool = False) -> Compiled:
        """The mean of the field; with `Compiled.sparsity` where a Newton method could use it."""
        return self.kept(
            ("field", averaging, smooth),
            lambda: self.compile_means(
                self.field_nodes(smooth=smooth),
                averaging,
                widths=len(self.sites) if smooth else 0,
                pin=averaging != "drawn" and self.size >= SPARSE_FROM,
            ),
        )

    def values(self, averaging: Averaging) -> Compiled:
        """The means of each leader's Lagrangian, then of `UpperLevel.given_map`."""
        return self.kept(
            ("values", averaging),
            lambda: self.compile_means(
                self.lagrangians + self.lower.solved(self.upper.given_map), averaging
            ),
        )

    def edge_forces(self, averaging: Averaging) -> Compiled:
        """The gradient of `edge_barrier`, with an entry for each of a point."""

        def build() -> Compiled:
            widths, g, lower = len(self.sites), self.g, self._smooth_lower
            leaves = [self.upper.leaf(entry) for entry in range(self.size)]
            slopes = own_gradients(g, [(edge_barrier(lower), leaves)], lower.blocks)
            roots = [slopes.get(leaf, g.zero) for leaf in leaves]
            return self.compile_means(roots, averaging, widths=widths)

        return self.kept(("edge forces", averaging), build)

    def gauges(self) -> Compiled:
        return self.kept(
            "gauges",
            lambda: self.compile_means(
                [s.gauge for s in self.sites], "drawn", widths=len(self.sites)
            ),
        )

    def bounds(self) -> Compiled:
        """The lower bounds of a point, then the upper ones."""
        return self.kept(
            "bounds", lambda: self.compile_samples(self.upper.lower + self.upper.upper, inputs=0)
        )

    def chain(self) -> Compiled:
        """The field, arranged for one sample at a time."""
        return self.kept(
            "chain", lambda: self._compile(carry_draws(self.g, self.field_nodes()), self.size)
        )

    def compile_means(
        self,
        roots: Sequence[int],
        averaging: Averaging,
        *,
        inputs: int | None = None,
        widths: int = 0,
        pin: bool = False,
    ) -> Compiled:
        """A program for the means of nodes of `g` in which the followers are solved."""
        with self.lock:
            roots = self.lower.with_aggregates_returned(roots)
            pushed = push_means(self.g, roots, {} if averaging == "drawn" else self._known_means)
            exact = self._serials_in(pushed) if averaging == "exact" else None
            size = self.size if inputs is None else inputs
            return self._compile(pushed, size, 0, widths, exact, accumulate=True, pin=pin)

    def compile_samples(
        self,
        roots: Sequence[int],
        *,
        inputs: int | None = None,
        varying: int = 0,
        enumerated: tuple[int, ...] | None = None,
        like: Sequence[int] | None = None,
    ) -> Compiled:
        """A program for their values sample by sample. Its point has `inputs` entries.

        `like` has the leaves or constants that those, and then the varying inputs, stand for.
        """
        with self.lock:
            size = self.size if inputs is None else inputs
            return self._compile(roots, size, varying, 0, enumerated, like=like)

    def _smoothed(self) -> tuple[list[int], list[Site]]:
        def build() -> tuple[list[int], list[Site]]:
            smoother = Smoother(self.g, self.parameters)
            lower = LowerLevel(self.g, self.conditions, smoother, self.lower)
            field = self._differentiate(lower, smoother)
            gauges = lower.solved([site.gauge for site in smoother.sites])
            self._smooth_lower = lower
            return field, [s._replace(gauge=n) for s, n in zip(smoother.sites, gauges, strict=True)]

        return self.kept("smoothed", build)

    def _differentiate(self, lower: LowerLevel, smoother: Smoother | None) -> list[int]:
        g, upper = self.g, self.upper
        roots = upper.given_map + [leader.lagrangian for leader in upper.leaders]
        roots = lower.solved(smoother.smoothed(roots) if smoother else roots)
        field = roots[: self.size]
        owners = [
            (loss, [upper.leaf(entry) for entry in leader.entries])
            for leader, loss in zip(upper.leaders, roots[self.size :], strict=True)
        ]
        for leaf, slope in own_gradients(g, owners, lower.blocks).items():
            field[g.data[leaf]] = g.add(field[g.data[leaf]], slope)
        return guarded_field(lower, field)

    def _nominal(self, node: int) -> float:
        """A typical value: an input's mean, or the decision from which a solve would start."""
        g = self.g
        if g.op[node] is not ops.LEADER:
            return float(g.data[node]) if g.is_constant(node) else self._known_means.get(node, 0.0)
        bounds = self.upper.lower[g.data[node]], self.upper.upper[g.data[node]]
        lower, upper = (float(g.data[bound]) if g.is_constant(bound) else 0.0 for bound in bounds)
        return max(lower, min(0.0, upper))

    def _serials_in(self, roots: Sequence[int]) -> tuple[int, ...]:
        g = self.g
        drawn = g.reachable(roots, on=ops.ON_RANDOM, only=[ops.RANDOM])
        return tuple(g.data[node] for node in drawn)

    @collector_paused()
    def _compile(
        self,
        roots: Sequence[int],
        inputs: int,
        varying: int = 0,
        widths: int = 0,
        enumerated: tuple[int, ...] | None = None,
        *,
        accumulate: bool = False,
        pin: bool = False,
        like: Sequence[int] | None = None,
    ) -> Compiled:
        g, serials = self.g, self._serials_in(roots)
        draws = Draws(g, self.model, enumerated)
        weight = g.one if enumerated is None else draws.weight()

        def mean_of(node: int) -> int:
            """An input's location and scale are applied to its mean, and not to every draw."""
            if accumulate and g.op[node] is ops.LINEAR and len(g.args[node]) == 1:
                (scale,), location = g.data[node]
                return g.linear([(g.node(MEAN, g.args[node]), scale)], location)
            return g.node(MEAN, (node,))

        def lower_draw(node: int, args: list[int]) -> int | None:
            if g.op[node] is ops.RANDOM:
                return draws.node(g.data[node])
            if g.op[node] is MEAN:
                return mean_of(g.chain(weight, args[0]))
            return None

        staged = Staged(
            g, rewrite(g, roots, {}, ops.ON_RANDOM, lower_draw, only=(ops.RANDOM, MEAN))
        )
        sparsity = pin_wide_sums(staged, inputs) if pin else None
        context = Context(
            self.parameters + widths,
            inputs + (sparsity.weights.shape[0] if sparsity else 0),
            varying,
            g,
            (self._smooth_lower if widths else self.lower).blocks,
            draws.tables,
            [(math.prod(s.output_shape), callable(s.function)) for s in self.model.simulators],
        )
        outcomes = enumeration(self.model, enumerated or serials) if enumerated or serials else 1
        program = schedule(staged, context, accumulate=accumulate)
        if like is None and not varying and inputs == self.size and program.header.blocks:
            like = [self.upper.leaf(entry) for entry in range(inputs)]
        if like is not None:
            program = program.with_nominal_inputs([self._nominal(node) for node in like])
        return Compiled(program, outcomes if outcomes <= MOST_OUTCOMES else 0, enumerated, sparsity)
