"""Sums of followers' unknowns on which a nonlinear map's slopes depend, such as links' flows.

The parts of such a total may not be unique, and may then leap from one solution to another while
it does not.
"""

from __future__ import annotations

from collections import defaultdict

from hiergames._compiler.lower_level import Block
from hiergames._graph import operations as ops
from hiergames._graph.graph import Graph

# A formula in these alone is zero either everywhere or at isolated points.
ANALYTIC = (ops.LINEAR, ops.MULTIPLY, ops.CHAIN, ops.DIVIDE, ops.EXP)
ROUNDING = 1e-12  # Of products of a model's numbers that differ only in their order.

# Entries by unknown, or by -1 for an aggregate, each as a number times a node.
Line = dict[int, tuple[float, int]]


def curved_totals(g: Graph, block: Block) -> list[int]:
    own = set(block.unknowns)
    beneath = g.reachable(block.matrix.varying.values(), lambda n: n not in own, on=ops.ON_REACTION)
    return [n for n in beneath if g.op[n] is ops.LINEAR and own.issuperset(g.args[n])]


def unique_totals(g: Graph, block: Block, totals: list[int]) -> set[int]:
    """Those that all solutions share, and that therefore move continuously with the data.

    A total T = a'z is one if the Jacobian has the term s(T) a a', with s zero at isolated points
    at most. Between two solutions of a monotone problem the Jacobian's symmetric part vanishes
    along their difference, which it could not if T moved.
    """
    if not totals:
        return set()
    leaves, found = {*totals, *block.unknowns}, set()
    by_parts: defaultdict[frozenset[int], list[tuple[Line, Line]]] = defaultdict(list)
    for row, column in _aggregates(g, block):
        by_parts[frozenset(row)].append((row, column))
    for total in totals:
        weights = dict(zip(g.args[total], g.data[total][0], strict=True))
        # A second term in the same total could cancel the first.
        terms = by_parts[frozenset(weights)]
        slopes = [_common_factor(line, weights) for line in terms[0]] if len(terms) == 1 else [None]
        if all(slope is not None and _is_never_flat(g, slope, total, leaves) for slope in slopes):
            found.add(total)
    return found


def _aggregates(g: Graph, block: Block) -> list[tuple[Line, Line]]:
    """Each one's row and column in the Jacobian."""
    size, varying, numbers = (
        len(block.unknowns),
        block.matrix.varying,
        block.matrix.numbers.tolist(),
    )
    lines: list[tuple[Line, Line]] = [({}, {}) for _ in range(block.aggregates)]
    names = block.unknowns + [-1] * block.aggregates
    for row in range(len(names)):
        for k in range(block.row_start[row], block.row_start[row + 1]):
            column = block.column[k]
            entry = _factored(g, varying[k]) if k in varying else (numbers[k], g.one)
            if column != row and row >= size:
                lines[row - size][0][names[column]] = entry
            if column != row and column >= size:
                lines[column - size][1][names[row]] = entry
    return lines


def _common_factor(line: Line, weights: dict[int, float]) -> int | None:
    """The node of which the entries are multiples, if they are in proportion to `weights`."""
    nodes = {node for _, node in line.values()}
    if line.keys() != weights.keys() or len(nodes) != 1:
        return None
    ratios = [line[part][0] / weight for part, weight in weights.items()]
    is_parallel = all(abs(ratio - ratios[0]) < ROUNDING * abs(ratios[0]) for ratio in ratios)
    return nodes.pop() if is_parallel else None


def _factored(g: Graph, node: int) -> tuple[float, int]:
    """As a number times another node."""
    if g.op[node] is ops.LINEAR and len(g.args[node]) == 1 and g.data[node][1] == 0:
        return g.data[node][0][0], g.args[node][0]
    return 1.0, node


def _is_never_flat(g: Graph, slope: int, total: int, leaves: set[int]) -> bool:
    """Whether `slope` is a function of `total` that no draw or decision can zero on a range."""
    node = slope if slope == total else _factored(g, slope)[1]
    op, args = g.op[node], g.args[node]
    if node in leaves:
        return node == total
    if g.is_constant(node):
        return bool(g.data[node] != 0)
    if op is ops.MULTIPLY or op is ops.CHAIN:
        return all(_is_never_flat(g, arg, total, leaves) for arg in args)
    if op is ops.DIVIDE or op is ops.POWER or op is ops.SQRT:
        # A divisor or an exponent, such as a random capacity, makes no zeros.
        others = g.reachable(args[1:], lambda n: n not in leaves, on=ops.ON_REACTION)
        return leaves.intersection(others) <= {total} and _is_never_flat(g, args[0], total, leaves)
    return all(
        n == total or g.is_constant(n) or (n not in leaves and g.op[n] in ANALYTIC)
        for n in g.reachable([node], lambda n: n not in leaves)
    )
