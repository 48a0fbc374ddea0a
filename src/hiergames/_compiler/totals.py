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
    size, leaves = len(block.unknowns), {*totals, *block.unknowns}
    rows: defaultdict[int, dict[int, float]] = defaultdict(dict)
    slopes: defaultdict[int, dict[int, int | None]] = defaultdict(dict)
    numbers, varying = block.matrix.numbers.tolist(), block.matrix.varying
    for row in range(size + block.aggregates if totals else 0):
        for k in range(block.row_start[row], block.row_start[row + 1]):
            column = block.column[k]
            if row >= size and column != row:
                rows[row][block.unknowns[column] if column < size else -1] = numbers[k]
            if column >= size and column != row:
                slopes[column][block.unknowns[row] if row < size else -1] = varying.get(k)
    by_parts = {frozenset(parts): aggregate for aggregate, parts in rows.items()}
    found = set()
    for total in totals:
        weights = dict(zip(g.args[total], g.data[total][0], strict=True))
        aggregate = by_parts.get(frozenset(weights))
        if aggregate is None or not _are_parallel(weights, rows[aggregate]):
            continue
        factored = {part: _factored(g, s) for part, s in slopes[aggregate].items() if s is not None}
        cores = {core for _, core in factored.values()}
        if (
            len(cores) == 1
            and len(factored) == len(slopes[aggregate])
            and _are_parallel(weights, {part: factor for part, (factor, _) in factored.items()})
            and _is_never_flat(g, cores.pop(), total, leaves)
        ):
            found.add(total)
    return found


def _factored(g: Graph, node: int) -> tuple[float, int]:
    """As a number times another node."""
    if g.op[node] is ops.LINEAR and len(g.args[node]) == 1 and g.data[node][1] == 0:
        return g.data[node][0][0], g.args[node][0]
    return 1.0, node


def _are_parallel(first: dict[int, float], second: dict[int, float]) -> bool:
    if first.keys() != second.keys():
        return False
    ratios = [second[part] / weight for part, weight in first.items()]
    return all(abs(ratio - ratios[0]) < 1e-12 * abs(ratios[0]) for ratio in ratios)


def _is_never_flat(g: Graph, slope: int, total: int, leaves: set[int]) -> bool:
    """Whether `slope` is a function of `total` that no draw or decision can zero on a range."""
    node = slope if slope == total else _factored(g, slope)[1]
    op, args = g.op[node], g.args[node]
    if node in leaves:
        return node == total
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
