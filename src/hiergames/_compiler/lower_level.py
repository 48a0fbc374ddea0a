"""Gives each independent group of followers the cheapest exact solver that fits it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hiergames._compiler.bodies import simplify_body
from hiergames._compiler.borders import Border
from hiergames._compiler.kkt import (
    ON_UNKNOWN,
    UNKNOWN_KINDS,
    Condition,
    independent_groups,
)
from hiergames._compiler.lane_plans import LONGEST_INLINED, lifted_constants, plan_lanes
from hiergames._compiler.ports import Ports, hold_aggregates
from hiergames._compiler.smoothing import Site, Smoother
from hiergames._graph import operations as ops
from hiergames._graph.coefficients import Coefficients
from hiergames._graph.derivatives import Differentials, Jacobian
from hiergames._graph.graph import Graph
from hiergames._graph.rewrite import rewrite

# Up to this many unknowns, carrying aggregates costs more than filling in the matrix.
SMALL_GROUP = 8
NO_MATRIX = Coefficients(Graph(), np.empty(0), {})


@dataclass
class Block:
    """One group of followers, and what implicit differentiation needs to know of its solver."""

    conditions: list[Condition]
    form: str = "diagonal"  # Or "aggregate", "affine", "nonlinear".
    unknowns: list[int] = field(default_factory=list)  # REACTION nodes.
    # With the unknowns held, their change is minus the inverse matrix times that of these.
    residuals: list[int] = field(default_factory=list)
    inverse: int = 0  # For the aggregate form, that inverse: a scalar.
    # For the general forms: the Jacobian by rows, with a row and a column for each aggregate.
    aggregates: int = 0
    row_start: list[int] = field(default_factory=list)
    column: list[int] = field(default_factory=list)
    matrix: Coefficients = NO_MATRIX  # Its entries at the solution.
    weights: list[int] = field(default_factory=list)
    # For the nonlinear form: the map and the entries, in the leaves of `conditions` and `inputs`.
    body: list[int] = field(default_factory=list)
    inputs: list[int] = field(default_factory=list)
    # For a general form that is solved in lanes; and if leaders reach it through aggregates alone.
    border: Border | None = None
    ports: Ports | None = None

    @property
    def entries(self) -> list[int]:
        return self.matrix.nodes

    @property
    def players(self) -> list[str]:
        return list(dict.fromkeys(c.player for c in self.conditions if c.player is not None))


class _ClosedForm(NamedTuple):
    terms: list[list[int]]  # For each follower: an offset, a rate in the aggregate, two bounds.
    aggregate: int | None


class LowerLevel:
    """The followers' equilibrium as nodes. `solved` puts it in place of their variables.

    What `exact` derived is used again if smoothing changes none of the conditions.
    """

    def __init__(
        self,
        g: Graph,
        conditions: list[Condition],
        smoother: Smoother | None,
        exact: LowerLevel | None = None,
    ) -> None:
        self.g, self._smoother = g, smoother
        self.blocks: list[Block] = []
        self._solution: dict[int, int] = {}
        if smoother is not None:
            given = [node for c in conditions for node in c[1:4]]
            if (flat := smoother.smoothed(given)) != given:
                exact, conditions = (
                    None,
                    [
                        Condition(
                            c.unknown, flat[3 * k], flat[3 * k + 1], flat[3 * k + 2], c.player
                        )
                        for k, c in enumerate(conditions)
                    ],
                )
        self._at_zero = {c.unknown: g.zero for c in conditions}
        self._forms: list[_ClosedForm | None] = []
        self._jacobian: Differentials
        if exact is None:
            self._jacobian = Differentials(
                g, [c.field for c in conditions], UNKNOWN_KINDS, ON_UNKNOWN
            )
            groups = independent_groups(g, conditions)
        else:
            self._jacobian, groups = exact._jacobian, [block.conditions for block in exact.blocks]
        for label, group in enumerate(groups):
            self.blocks.append(block := Block(group))
            form = self._closed_form(group) if exact is None else exact._forms[label]
            self._forms.append(form)
            if form is None:
                self._solve_generally(block, self._jacobian)
            else:
                self._solve_in_closed_form(block, form)

    def solved(self, roots: Sequence[int]) -> list[int]:
        return rewrite(self.g, roots, self._solution, ON_UNKNOWN)

    def with_aggregates_returned(self, roots: Sequence[int]) -> list[int]:
        """`roots` with the aggregates that a solver knows taken from it, and not summed again."""
        known: dict[int, int] = {}
        for block in self.blocks:
            if block.ports and block.form == "affine":
                known.update(block.ports.returned(self.g, len(block.unknowns)))
        return rewrite(self.g, roots, known, ops.ON_REACTION) if known else list(roots)

    def is_smoothed(self, block: Block) -> bool:
        g = self.g
        return (
            self._smoother is not None
            and any(g.depends[node] & ops.ON_LEADER for c in block.conditions for node in c[1:4])
            and any(not ops.is_infinite(g, node) for c in block.conditions for node in c[2:4])
        )

    def _closed_form(self, group: list[Condition]) -> _ClosedForm | None:
        """Of an affine map that is diagonal, or diagonal but for one aggregate."""
        g, jacobian = self.g, self._jacobian
        rows = []
        for c in group:
            rows.append(jacobian.row(c.field))
            if rows[-1].variables.keys() != {c.unknown}:
                return None
        shared = {aggregate for row in rows for aggregate in row.aggregates}
        if len(shared) != (len(group) > 1):
            return None
        inner = [jacobian.row(aggregate) for aggregate in shared]
        slopes = [slope for row in rows + inner for part in row for slope in part.values()]
        if any(row.aggregates for row in inner) or any(g.depends[s] & ON_UNKNOWN for s in slopes):
            return None
        curvatures = [row.variables[c.unknown] for c, row in zip(group, rows, strict=True)]
        if shared and any(g.is_constant(d) and g.data[d] < 0 for d in curvatures):
            return None
        memo = {node: g.zero for node in [*shared, *(c.unknown for c in group)]}
        constants = rewrite(g, [c.field for c in group], memo, ON_UNKNOWN)
        terms = []
        for c, row, curvature, constant in zip(group, rows, curvatures, constants, strict=True):
            slope, parts = self._positive(curvature), [constant, g.sum([*row.aggregates.values()])]
            if shared and g.depends[slope] & ops.ON_RANDOM:
                # One division for each sample in place of two.
                parts = [g.multiply(g.scale(part, -1.0), g.divide(g.one, slope)) for part in parts]
            else:
                parts = [g.divide(part, g.scale(slope, -1.0)) for part in parts]
            terms.append([*parts, c.lower, self._upper(c)])
        return _ClosedForm(terms, shared.pop() if shared else None)

    def _solve_in_closed_form(self, block: Block, form: _ClosedForm) -> None:
        if form.aggregate is None:
            offset, _, lower, upper = form.terms[0]
            clip = self._smoother.clip if self._smoother and self.is_smoothed(block) else self._clip
            self._solution[block.conditions[0].unknown] = clip(offset, lower, upper)
        else:
            weights = self._jacobian.row(form.aggregate).variables
            self._solve_aggregate(block, form.aggregate, list(map(list, form.terms)), weights)

    def _solve_aggregate(
        self, block: Block, aggregate: int, terms: list[list[int]], weights: dict[int, int]
    ) -> None:
        g, smoother = self.g, self._smoother if self.is_smoothed(block) else None
        (base,) = rewrite(g, [aggregate], self._at_zero, ON_UNKNOWN)
        for c, term in zip(block.conditions, terms, strict=True):
            term.append(weights.get(c.unknown, g.zero))
        width = smoother.next_width() if smoother else g.zero
        fields = [node for term in terms for node in term]
        call = g.node(ops.CLIPPED_ROOT, (base, width, *fields), (len(self.blocks) - 1,))
        root = self._solution[aggregate] = g.node(ops.REACTION, (call,), 0)
        parts, distances = [base], []
        for c, (offset, rate, lower, upper, weight) in zip(block.conditions, terms, strict=True):
            loose = g.add(offset, g.multiply(rate, root))
            if smoother:
                held = g.node(ops.SMOOTH_CLIP, (loose, lower, upper, width))
                distances.append((smoother.distance(loose, lower, upper), 1 / len(terms)))
            else:
                held = self._clip(loose, lower, upper)
            self._solution[c.unknown] = held
            parts.append(g.multiply(weight, held))
        if smoother:
            smoother.sites.append(Site(g.linear(distances), 1))
        block.form, block.unknowns = "aggregate", [root]
        block.residuals = [g.linear([(part, -1.0) for part in parts])]
        block.inverse = g.node(ops.OUTPUT, (call,), 1)

    def _solve_generally(self, block: Block, jacobian: Differentials) -> None:
        smoother = self._smoother if self.is_smoothed(block) else None
        first_site = len(smoother.sites) if smoother else 0
        # Loosening adds only constants to the map, so the Jacobian is that of the map as given.
        layout, ports = self._lay_out_jacobian(block, jacobian, is_exact=smoother is None)
        matrix = layout.entries
        if smoother:
            block.conditions = [self._loosened(c, smoother) for c in block.conditions]
        g, group = self.g, block.conditions
        size, fields = len(group), [c.field for c in group]
        limits = [c.lower for c in group] + [c.upper for c in group]
        limits.append(smoother.next_width() if smoother else g.zero)
        label = (len(self.blocks) - 1,)
        if any(g.depends[entry] & ON_UNKNOWN for entry in matrix.varying.values()):
            block.form, block.body = (
                "nonlinear",
                simplify_body(g, fields + matrix.nodes, ON_UNKNOWN),
            )
            inner = g.reachable(block.body, on=ON_UNKNOWN)
            read = block.body + [arg for node in inner for arg in g.args[node]]
            block.inputs = sorted({node for node in read if not g.depends[node] & ON_UNKNOWN})
            call = g.node(ops.SOLVE_NONLINEAR, (*limits, *block.inputs), label)
        else:
            block.form = "affine"
            constants = rewrite(g, fields, self._at_zero, ON_UNKNOWN)
            if block.border:
                # `Staged` puts the leading arguments in place of `constants`. Equal entries stay
                # one node, since each distinct operand is spread over a tile.
                lifted = lifted_constants(g, group, layout.aggregates)
                args = (*lifted, *matrix.nodes, *constants, *limits)
                call = g.node(ops.SOLVE_AFFINE, args, (*label, size, len(lifted)))
            else:
                call = g.node(ops.SOLVE_AFFINE, (*matrix.operands, *constants, *limits), label)
        block.unknowns = [g.node(ops.REACTION, (call,), k) for k in range(size)]
        block.weights = [g.node(ops.OUTPUT, (call,), k) for k in range(size, 4 * size)]
        if block.form == "nonlinear" and not block.border:
            self._settle_weights(block)
        solution = dict(zip((c.unknown for c in group), block.unknowns, strict=True))
        self._solution.update(solution)
        if ports:
            block.ports = hold_aggregates(g, call, solution, layout.aggregates, ports)
        block.matrix = matrix.with_varying(self.solved(list(matrix.varying.values())))
        moved = [
            [node if g.depends[node] & ops.ON_LEADER else g.zero for node in c[1:4]] for c in group
        ]
        for k, value in enumerate(self.solved([nodes[0] for nodes in moved])):
            free, at_lower, at_upper = block.weights[k::size]
            held = g.add(g.chain(at_lower, moved[k][1]), g.chain(at_upper, moved[k][2]))
            block.residuals.append(g.subtract(g.chain(free, value), held))
        if smoother:
            sites = smoother.sites
            sites[first_site:] = [s._replace(serves=len(sites)) for s in sites[first_site:]]
            rows = np.repeat(np.arange(len(block.row_start) - 1), np.diff(block.row_start))
            # A nonlinear map's curvature may all lie in its aggregates, as a road's does.
            is_curved = block.form == "nonlinear" or ((rows == block.column) & (rows < size)).any()
            sites.append(Site(self._typical_product(block), 2, not is_curved))

    def _settle_weights(self, block: Block) -> None:
        """Numbers for the weights of bounds that are absent, to spare their registers.

        The first weight stands for the call elsewhere, and so stays.
        """
        g, size = self.g, len(block.conditions)
        for k, c in enumerate(block.conditions):
            bounds = enumerate((c.lower, c.upper), 1)
            absent = [side for side, bound in bounds if ops.is_infinite(g, bound)]
            for side in absent:
                block.weights[side * size + k] = g.zero
            if len(absent) == 2 and k > 0:
                block.weights[k] = g.one

    def _loosened(self, c: Condition, smoother: Smoother) -> Condition:
        """With room added to the limits that leaders move.

        A barrier needs an interior, and a capacity of zero or one that just meets demand has none.
        """
        g = self.g

        def loose(limit: int, sign: float) -> int:
            if not g.depends[limit] & ops.ON_LEADER:
                return limit
            room = smoother.next_width()
            smoother.sites.append(Site(g.scale(self._size_of_terms(limit), 0.25), 1))
            return g.linear([(limit, 1.0), (room, sign)])

        if c.lower == c.upper:
            return c
        if g.op[c.unknown] is not ops.MULTIPLIER:
            return c._replace(lower=loose(c.lower, -1.0), upper=loose(c.upper, 1.0))
        return c if ops.is_infinite(g, c.lower) else c._replace(field=loose(c.field, 1.0))

    def _size_of_terms(self, node: int) -> int:
        """The sum of the magnitudes that make up a sum, which unlike its value is rarely zero."""
        g, total = self.g, 0.0
        sizes, pending = [], [(node, 1.0, 0)]
        while pending:
            term, factor, depth = pending.pop()
            # Long inner sums are shared between rows, and opening them would be quadratic.
            if g.op[term] is not ops.LINEAR or depth > 3 or (depth and len(g.args[term]) > 16):
                sizes.append((g.apply(ops.ABS, term), factor))
                continue
            weights, offset = g.data[term]
            total += factor * abs(offset)
            parts = zip(g.args[term], weights, strict=True)
            pending += [(part, factor * abs(weight), depth + 1) for part, weight in parts]
        return g.linear(sizes, total)

    def _lay_out_jacobian(
        self, block: Block, jacobian: Differentials, *, is_exact: bool
    ) -> tuple[Jacobian, list[int] | None]:
        """Record the pattern and any border in `block`. Returns the layout, and any ports."""
        group, ports = block.conditions, None
        inline = 4 * SMALL_GROUP if len(group) <= SMALL_GROUP else LONGEST_INLINED
        layout = jacobian.jacobian([c.field for c in group], [c.unknown for c in group], inline)
        if is_exact and (plan := plan_lanes(self.g, group, jacobian, layout)):
            layout, block.border, ports = plan
        block.aggregates = len(layout.aggregates)
        block.row_start, block.column = layout.row_start, layout.column
        return layout, ports

    def _typical_product(self, block: Block) -> int:
        """The size of an unknown times its map, which is the unit of a barrier."""
        g, z, varying = self.g, block.unknowns, block.matrix.varying
        sizes, numbers = [g.apply(ops.ABS, node) for node in z], abs(block.matrix.numbers).tolist()
        terms = []
        for row in range(len(z)):
            parts = []
            for k in range(block.row_start[row], block.row_start[row + 1]):
                column = block.column[k]
                if column < len(z) and k in varying:
                    parts.append((g.apply(ops.ABS, g.chain(varying[k], z[column])), 1.0))
                elif column < len(z):
                    parts.append((sizes[column], numbers[k]))
                if column == row and k not in varying:
                    # Small beside the rest, but all there is when every follower stays at zero.
                    (value,) = self.solved([block.conditions[row].field])
                    terms.append((g.multiply(value, value), 1e-6 / numbers[k] / len(z)))
            terms.append((g.chain(sizes[row], g.linear(parts)), 1 / len(z)))
        return g.linear(terms)

    def _clip(self, value: int, lower: int, upper: int) -> int:
        g = self.g
        if not ops.is_infinite(g, lower):
            value = g.apply(ops.MAXIMUM, value, lower)
        return value if ops.is_infinite(g, upper) else g.apply(ops.MINIMUM, value, upper)

    def _require(self, value: int, condition: int, status: int) -> int:
        g = self.g
        if g.is_constant(condition) and g.data[condition] >= 0:
            return value
        return g.node(ops.REQUIRE, (value, condition), (len(self.blocks) - 1, status))

    def _positive(self, curvature: int) -> int:
        margin = self.g.linear([(curvature, 1.0)], -1e-300)
        return self._require(curvature, margin, ops.NOT_MONOTONE)

    def _upper(self, c: Condition) -> int:
        """The upper bound, checked to be no further below the lower one than rounding explains."""
        g = self.g
        if ops.is_infinite(g, c.lower) or ops.is_infinite(g, c.upper):
            return c.upper
        sizes = [(self._size_of_terms(bound), 1e-12) for bound in (c.lower, c.upper)]
        margin = g.linear([(g.subtract(c.upper, c.lower), 1.0), *sizes])
        return self._require(c.upper, margin, ops.EMPTY_SET)
