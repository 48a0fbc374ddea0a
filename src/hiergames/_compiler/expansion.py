"""Nodes as polynomials in a step along a line, for as long as no regime changes.

In one regime, affine followers respond affinely to data that move affinely, and every `maximum`
keeps its branch. So sums and products of them are polynomials, with a finite Taylor series.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from hiergames._compiler.lower_level import Block, LowerLevel
from hiergames._graph import operations as ops

# The coefficients of 1, s, s**2, ... for a step s. The first is the node itself.
Series = list[int]

MAX_DEGREE = 6  # Past this, powers of the step lose too many digits.


class NotPolynomial(Exception):
    """A cost is no polynomial along the line, or a regime's limit is not affine along it."""


class Expansion:
    """`rates` holds a node for how fast each moving leaf changes.

    `limits` collects nodes that are not negative, and that reach zero where the regime ends.
    """

    def __init__(self, lower: LowerLevel, rates: Mapping[int, int]) -> None:
        self.g, self._lower = lower.g, lower
        self._series = {leaf: [leaf, rate] for leaf, rate in rates.items()}
        self._rates = rates
        self._mask = 0
        for leaf in rates:
            self._mask |= self.g.depends[leaf]
        # For each call that moves, the later coefficients of its results.
        self._results: dict[int, list[Series]] = {}
        self._unexpanded: list[int] = []
        self.limits: dict[int, Series] = {}

    def hold(self, nodes: Iterable[int]) -> None:
        """Treat these nodes as constants."""
        self._series.update((node, [node]) for node in nodes)

    def __call__(self, roots: Sequence[int]) -> list[Series]:
        found = self._expand(roots)
        while self._unexpanded:
            limits, self._unexpanded = self._unexpanded, []
            for limit, series in zip(limits, self._expand(limits), strict=True):
                if len(series) > 2:
                    raise NotPolynomial
                if len(series) == 2:
                    self.limits[limit] = series
        return found

    def _expand(self, roots: Sequence[int]) -> list[Series]:
        g, known, mask = self.g, self._series, self._mask
        for node in g.reachable(roots, lambda n: g.depends[n] & mask and n not in known):
            later = self._later_terms(node, [known.get(arg, [arg]) for arg in g.args[node]])
            while later and later[-1] == g.zero:
                later = later[:-1]
            if len(later) > MAX_DEGREE:
                raise NotPolynomial
            known[node] = [node, *later]
        return [known.get(root, [root]) for root in roots]

    def _later_terms(self, node: int, args: list[Series]) -> Series:
        g, op = self.g, self.g.op[node]
        if op is ops.REACTION or op is ops.OUTPUT:
            results, index = self._results.get(args[0][0], []), g.data[node]
            return results[index] if index < len(results) else []
        degree = max(map(len, args), default=1) - 1
        if not degree:
            return []
        if op is ops.LINEAR:
            terms = list(zip(args, g.data[node][0], strict=True))
            return [
                g.linear([(arg[k], weight) for arg, weight in terms if k < len(arg)])
                for k in range(1, degree + 1)
            ]
        if op is ops.MULTIPLY or op is ops.CHAIN:
            a, b = args
            return [
                g.sum([g.chain(a[i], b[k - i]) for i in range(len(a)) if 0 <= k - i < len(b)])
                for k in range(1, len(a) + len(b) - 1)
            ]
        if op is ops.DIVIDE and len(args[1]) == 1:
            return [g.divide(term, args[1][0]) for term in args[0][1:]]
        if op is ops.REQUIRE:
            self._unexpanded.append(args[1][0])
            return args[0][1:]
        if op in (ops.ABS, ops.STEP, ops.MAXIMUM, ops.MINIMUM):
            return self._branch(node, args)
        if op is ops.SOLVE_AFFINE:
            self._results[node] = self._affine_response(node, args)
        elif op is ops.CLIPPED_ROOT:
            self._results[node] = self._aggregate_response(node, args)
        elif op is ops.LINEAR_SOLVE:
            self._results[node] = self._solved_terms(node, args)
        else:
            raise NotPolynomial
        return []

    def _branch(self, node: int, args: list[Series]) -> Series:
        g, op = self.g, self.g.op[node]
        a, b = args if len(args) == 2 else (args[0], [g.zero])
        gap = g.subtract(b[0], a[0]) if op is ops.MINIMUM else g.subtract(a[0], b[0])
        self._unexpanded.append(g.apply(ops.ABS, gap))
        if op is ops.STEP:
            return []
        first = g.apply(ops.STEP, gap)
        if op is ops.ABS:
            # It is its own limit, and is expanded already by the time that is asked for.
            return [g.chain(g.linear([(first, 2.0)], -1.0), term) for term in a[1:]]
        second = g.subtract(g.one, first)
        return [
            g.add(g.chain(first, self._term(a, k)), g.chain(second, self._term(b, k)))
            for k in range(1, max(len(a), len(b)))
        ]

    def _term(self, series: Series, power: int) -> int:
        return series[power] if power < len(series) else self.g.zero

    def _affine_response(self, call: int, args: list[Series]) -> list[Series]:
        """The call's arguments end with the map at zero, both bounds, and a barrier."""
        g, label = self.g, self.g.data[call][0]
        block = self._lower.blocks[label]
        size = len(block.unknowns)
        first = size + block.aggregates if block.border else 0
        matrix, data = args[first : -3 * size - 1], args[-3 * size - 1 : -1]
        if any(len(entry) > 1 for entry in matrix) or any(len(datum) > 2 for datum in data):
            raise NotPolynomial
        side = []
        for k in range(size):
            free, at_lower, at_upper = block.weights[k::size]
            field, lower, upper = (self._term(datum, 1) for datum in data[k::size])
            held = g.add(g.chain(at_lower, lower), g.chain(at_upper, upper))
            side.append(g.subtract(held, g.chain(free, field)))
        entries = [entry[0] for entry in matrix]
        solve = g.node(ops.LINEAR_SOLVE, (*entries, *block.weights, *side), (label, 0))
        self._unexpanded += self._limits_of(block)
        return [
            [g.node(ops.OUTPUT, (solve,), k)] if moves else []
            for k, moves in enumerate(self._movers(block, data))
        ]

    def _movers(self, block: Block, data: list[Series]) -> list[bool]:
        """In one regime of a linear program, costs move only prices, and limits only quantities."""
        g, size = self.g, len(block.unknowns)
        kinds = [g.op[c.unknown] for c in block.conditions]
        if any(
            g.depends[c.field] & kind.marks for c, kind in zip(block.conditions, kinds, strict=True)
        ):
            return [True] * size
        moved = set()
        for k, kind in enumerate(kinds):
            field, lower, upper = data[k::size]
            if len(field) > 1:
                moved.add(ops.FOLLOWER if kind is ops.MULTIPLIER else ops.MULTIPLIER)
            if len(lower) > 1 or len(upper) > 1:
                moved.add(kind)
        return [kind in moved for kind in kinds]

    def _limits_of(self, block: Block) -> list[int]:
        """For each bound: an unknown's distance from it, or the force that holds it there."""
        g, size, limits = self.g, len(block.unknowns), []
        bounded = [
            (k, c)
            for k, c in enumerate(block.conditions)
            if not (ops.is_infinite(g, c.lower) and ops.is_infinite(g, c.upper))
        ]
        fields = self._lower.solved([c.field for _, c in bounded])
        for (k, c), field in zip(bounded, fields, strict=True):
            _, at_lower, at_upper = block.weights[k::size]
            sides = (c.lower, c.upper, at_lower, 1.0), (c.upper, c.lower, at_upper, -1.0)
            for bound, other, is_held, sign in sides:
                if not ops.is_infinite(g, bound):
                    force = field if ops.is_infinite(g, other) else g.chain(is_held, field)
                    terms = (block.unknowns[k], sign), (bound, -sign), (force, sign)
                    limits.append(g.linear(terms))
        return limits

    def _aggregate_response(self, call: int, args: list[Series]) -> list[Series]:
        """After a base and a width, each term has an offset, a rate, two bounds and a weight."""
        g, block = self.g, self._lower.blocks[self.g.data[call][0]]
        if any(len(arg) > 1 for arg in args[3::5] + args[6::5]):
            raise NotPolynomial
        with_root_held = Expansion(self._lower, self._rates)
        with_root_held.hold(block.unknowns)
        (residual,) = with_root_held._expand(block.residuals)
        if len(residual) > 2:
            raise NotPolynomial
        clips = g.reachable(block.residuals, lambda n: n > block.unknowns[0])
        self._unexpanded += [
            g.apply(ops.ABS, g.subtract(*g.args[clip]))
            for clip in clips
            if g.op[clip] in (ops.MAXIMUM, ops.MINIMUM)
        ]
        return [[g.scale(g.chain(self._term(residual, 1), block.inverse), -1.0)]]

    def _solved_terms(self, call: int, args: list[Series]) -> list[Series]:
        """Within a regime the matrix stands still, so each coefficient is solved for apart."""
        g, block = self.g, self._lower.blocks[self.g.data[call][0]]
        nodes, size = list(g.args[call]), len(block.unknowns)
        first = nodes.index(block.weights[0]) + len(block.weights)
        if any(len(entry) > 1 for entry in args[:first]):
            raise NotPolynomial
        results: list[Series] = []
        for start in range(first, len(args), size):
            side = args[start : start + size]
            solves = [
                g.node(
                    ops.LINEAR_SOLVE,
                    (*nodes[:first], *(self._term(entry, power) for entry in side)),
                    g.data[call],
                )
                for power in range(1, max(map(len, side)))
            ]
            results += [[g.node(ops.OUTPUT, (solve,), k) for solve in solves] for k in range(size)]
        return results
