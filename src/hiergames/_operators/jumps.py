"""Finds where a price that leaders are paid jumps as they move.

Followers' decisions are continuous, but their multipliers need not be, as in a merit order. The
mean of per-sample adjoints misses such a jump, and is then not the derivative of the mean.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hiergames._compiler.lower_level import Block
from hiergames._compiler.problem import Compiled, Problem
from hiergames._compiler.totals import curved_totals, unique_totals
from hiergames._graph import operations as ops
from hiergames._graph.operations import VARYING
from hiergames._graph.rewrite import rewrite
from hiergames._kernels.newton import tail_range
from hiergames._model.spec import Floats
from hiergames._operators.scales import Scales
from hiergames._runtime.failures import listing
from hiergames._runtime.session import NOTHING, Session
from hiergames._sampling.plan import whole_window
from hiergames._util.errors import Undefined

NEIGHBOURHOOD = 0.1  # In units.
HALVINGS, FINE_HALVINGS, TAIL_LEVEL = 22, 28, 4
SEARCH_NANOSECONDS = 2e7
SMALLEST_JUMP = 1e-4  # Of a price's size. A bend falls below this within the halvings.


class Jumps(NamedTuple):
    """Places where a price jumps and leaders can cross. The rest have a column for each suspect."""

    rows: Floats  # A point, then a scenario.
    levels: Floats  # Halfway up.
    heights: Floats  # Zero for a price that does not jump there.
    size: Floats  # The largest magnitude seen.

    def sides(self, prices: Floats) -> NDArray[np.bool_]:
        """On which side of each jump a row with these prices lies."""
        along = (prices - self.levels) / self.size * (self.heights / self.size)
        return np.asarray(along.sum(axis=1) > 0)


class JumpSearch:
    """Bisects segments between pairs of (decisions, scenario), following the larger change.

    The ends have different draws, so a rare regime is crossed into if any draw lies in it.
    """

    def __init__(self, session: Session, scales: Scales, *, in_tails: bool = False) -> None:
        self.session, self.scales, self._in_tails = session, scales, in_tails
        self.suspects = jump_suspects(session.problem)
        self.followers = ""
        self._cleared: Floats | None = None

    def near(self, point: Floats) -> bool:
        units = self.scales.units(point)
        if not self.suspects or (
            self._cleared is not None and (np.abs(point - self._cleared) <= 0.03 * units).all()
        ):
            return False
        self._cleared = point
        with self.session.off_budget():
            return self._widest_search(point, units, in_tails=False) or (
                self._in_tails
                and bool(self.session.problem.dimensions)
                and self._widest_search(point, units, in_tails=True)
            )

    def _widest_search(self, point: Floats, units: Floats, *, in_tails: bool) -> bool:
        """Narrower searches follow if the followers have no solution somewhere in a wide one."""
        for reach in (NEIGHBOURHOOD, 1e-2, 1e-4):
            try:
                return self._search(point, reach * units, in_tails)
            except Undefined:
                continue
        return False

    def _tail_scenarios(self, key: int) -> Floats:
        """Some with an input, or one in each few, at a tail probability near 1e-5."""
        scenarios, dimensions, rows = self._programs[1], self.session.problem.dimensions, []
        for first, is_upper in itertools.product(range(min(dimensions, 8)), (False, True)):
            window = whole_window(dimensions)
            window[first::8] = tail_range(TAIL_LEVEL, is_upper)
            rows.append(self.session.draws(scenarios, NOTHING, key, 16, quasi=True, window=window))
        return np.vstack(rows)

    def _search(self, point: Floats, reach: Floats, in_tails: bool) -> bool:
        count = self._affordable(8, 4096)
        key = int(self.session.fresh_batch(1, 1).keys[0])
        far_ends = [self._tail_scenarios(key)] if in_tails else []
        count = len(far_ends[0]) if in_tails else count
        drawn = np.vstack([self.scenarios(key, count * (2 - in_tails)), *far_ends])
        jumps = self._bisect(point, reach, drawn, HALVINGS, 16)
        jumped = np.asarray(jumps.heights.any(axis=0))
        blocks = [b for b, found in zip(self.suspects.values(), jumped, strict=True) if found]
        self.followers = listing(dict.fromkeys(name for block in blocks for name in block.players))
        return bool(blocks)

    def survey(self, point: Floats, units: Floats) -> Jumps:
        """Jumps of all sizes near `point`, each placed to about eight digits."""
        count = self._affordable(FINE_HALVINGS, 256)
        key = int(self.session.fresh_batch(1, 1).keys[0])
        drawn = self.scenarios(key, 2 * count)
        # A segment within one scenario is short, so no greater jump hides a lesser one on it.
        drawn[count::2] = drawn[:count:2]
        tails = self._tail_scenarios(key)[::4][: count // 4]
        drawn[count + 1 :: 2][: len(tails)] = tails
        return self._bisect(point, NEIGHBOURHOOD * units, drawn, FINE_HALVINGS, count)

    def scenarios(self, key: int, count: int) -> Floats:
        return self.session.draws(self._programs[1], NOTHING, key, count, quasi=True, counted=False)

    def prices(self, rows: Floats) -> Floats:
        """The suspects, for rows that each hold a point and then a scenario."""
        return self.session.draws(self._programs[0], NOTHING, 0, len(rows), varying=rows)

    def _affordable(self, rounds: int, most: int) -> int:
        cost = self._programs[0].program.header.cost
        count = int(np.clip(SEARCH_NANOSECONDS / rounds / cost, 16, most))
        return count if self.session.problem.randoms else min(count, 64)

    def _bisect(
        self, point: Floats, reach: Floats, drawn: Floats, halvings: int, fewest: int
    ) -> Jumps:
        """From the first half of `drawn` to the second. The most bent segments are followed."""
        session = self.session
        moved = point + reach * session.generator.uniform(-1, 1, (len(drawn), len(point)))
        ends = np.hstack([np.clip(moved, *session.bounds), drawn])
        values = self.prices(ends)
        size = np.maximum(np.abs(values).max(axis=0), 1e-300)
        (near, far), (at_near, at_far) = np.split(ends, 2), np.split(values / size, 2)
        for _ in range(halvings):
            middle = (near + far) / 2
            at_middle = self.prices(middle) / size
            first, second = np.abs(at_middle - at_near).max(1), np.abs(at_far - at_middle).max(1)
            # The bend of a continuous function fades as the segment shrinks; a jump's does not.
            bend = np.abs(at_near + at_far - 2 * at_middle).max(axis=1)
            kept = np.argsort(-bend, kind="stable")[: max(fewest, len(bend) // 2)]
            kept = kept[bend[kept] > SMALLEST_JUMP]
            if not kept.size:
                return Jumps(ends[:0], values[:0], values[:0], size)
            is_first = (first > second)[:, None]
            near, at_near = (
                np.where(is_first, near, middle)[kept],
                np.where(is_first, at_near, at_middle)[kept],
            )
            far, at_far = (
                np.where(is_first, middle, far)[kept],
                np.where(is_first, at_middle, at_far)[kept],
            )
        # It matters only if leaders can cross it: hold the scenario, and move them a little.
        nudge = np.zeros_like(near)
        nudge[:, : len(point)] = (
            1e-3 * reach * session.generator.choice([-1, 1], (len(near), len(point)))
        )
        sides = np.vstack([near + nudge, near - nudge])
        sides[:, : len(point)] = np.clip(sides[:, : len(point)], *session.bounds)
        crossed = np.abs(np.subtract(*np.split(self.prices(sides) / size, 2)))
        heights = at_far - at_near
        heights *= (crossed > 0.5 * np.abs(heights)) & (np.abs(heights) > SMALLEST_JUMP)
        kept = np.flatnonzero(heights.any(axis=1))
        levels = size * (at_near + at_far) / 2
        return Jumps((near + far)[kept] / 2, levels[kept], size * heights[kept], size)

    @property
    def _programs(self) -> tuple[Compiled, Compiled]:
        return jump_programs(self.session.problem)


def jump_programs(problem: Problem) -> tuple[Compiled, Compiled]:
    """The suspects as functions of a point and a scenario given row by row; and the draws."""

    def build() -> tuple[Compiled, Compiled]:
        leaves = [problem.upper.leaf(entry) for entry in range(problem.size)] + problem.randoms
        memo = {leaf: problem.g.node(VARYING, (), k) for k, leaf in enumerate(leaves)}
        suspects = list(jump_suspects(problem))
        nodes = rewrite(problem.g, suspects, memo, ops.ON_LEADER | ops.ON_RANDOM)
        return (
            problem.compile_samples(nodes, inputs=0, varying=len(leaves), like=leaves),
            problem.compile_samples(problem.randoms, inputs=0),
        )

    return problem.kept("jump programs", build)


def jump_suspects(problem: Problem) -> dict[int, Block]:
    """The unknowns, or their totals, that leaders use and move and that have no curvature."""
    return problem.kept("jump suspects", lambda: _find_suspects(problem))


def _find_suspects(problem: Problem) -> dict[int, Block]:
    g = problem.g
    general = [block for block in problem.lower.blocks if block.weights]
    if not general:
        return {}
    flat = {
        unknown: block
        for block in general
        for k, unknown in enumerate(block.unknowns)
        if g.depends[unknown] & ops.ON_LEADER
        and k not in block.column[block.row_start[k] : block.row_start[k + 1]]
    }
    totals = {total: block for block in general for total in curved_totals(g, block)}
    used = set(g.reachable(problem.lagrangians, lambda n: n not in totals, on=ops.ON_REACTION))
    read = {arg for node in used for arg in g.args[node]}.union(problem.lagrangians)
    found = {node: block for node, block in flat.items() if node in used}
    doubted = [t for t in totals if t in read and any(arg in flat for arg in g.args[t])]
    for block in general:
        own = [total for total in doubted if totals[total] is block]
        unique = unique_totals(g, block, own)
        found.update((total, block) for total in own if total not in unique)
    return found
