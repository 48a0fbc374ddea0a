"""Checks that the followers' problem is monotone, and that it determines what the leaders use.

A solver returns some solution of the optimality conditions. If the problem is not monotone that
need not be an optimum, and if there are several, the leaders' game is not defined. Followers with
closed-form solutions are checked by their kernels, and cost nothing here.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hiergames._compiler.lower_level import Block
from hiergames._compiler.problem import Compiled, Problem, problem_of
from hiergames._graph import operations as ops
from hiergames._graph.operations import VARYING
from hiergames._graph.rewrite import rewrite
from hiergames._model.describe import leaf_name
from hiergames._model.spec import Floats
from hiergames._operators.block_matrix import LARGEST_DENSE, BlockMatrix, Indices, Layout
from hiergames._runtime.failures import listing, show_values
from hiergames._runtime.session import Session
from hiergames._util.errors import ModelError, SolveError

MOST_CONSTANT_BLOCKS, MOST_VARYING_BLOCKS = 64, 8
SCENARIOS, LARGE_SCENARIOS = 64, 4
# How many of their matrices are tested for monotonicity, and of their active sets for uniqueness.
MOST_MATRICES, MOST_ACTIVE_SETS, LARGE_TESTS = 6, 8, 2
_OPTION = 'To let them choose as the leader likes, pass ties="optimistic". '


def require_monotone_matrices(problem: Problem) -> None:
    """The part of the check that needs no point: blocks whose Jacobian is made of numbers."""
    for group in _groups(problem):
        if group.constant is not None and group.constant_fault is not None:
            raise SolveError(group.not_monotone(group.constant_fault))


def require_monotone(session: Session, point: Floats, scenario: Floats | None = None) -> None:
    """At this point, in the given scenario or else in a few drawn ones."""
    if message := monotonicity_fault(session, point, scenario):
        raise SolveError(message)


def monotonicity_fault(
    session: Session, point: Floats, scenario: Floats | None = None
) -> str | None:
    for group in _groups(session.problem):
        if group.constant is not None and not group.layout.is_kink.any():
            continue
        reading = _Reading(session, group, point, scenario)
        for k in reading.distinct_matrices()[: LARGE_TESTS if group.is_large else MOST_MATRICES]:
            matrix = reading.matrix(k)
            fault = matrix.falling_set()
            if fault is None and group.layout.is_kink.any() and reading.is_solved(k):
                fault = matrix.concave_kink(*reading.solution(k))
            if fault is not None:
                return group.not_monotone(fault) + reading.circumstances(k)
    return None


def require_determined(session: Session, point: Floats, reach: Floats) -> None:
    """Raise if, on both sides of the point, the choice among solutions changes a leader's cost.

    At the point itself a price may be in the middle of a jump, which does no harm.
    """
    for tie in _ties(session, point, reach):
        raise SolveError(tie.message)


def require_unshared_ties(session: Session, point: Floats | None = None) -> None:
    """Optimism needs one leader to favour. With no `point`, look well inside the bounds."""
    model = session.problem.model
    if not model.is_optimistic or len(session.problem.upper.leaders) == 1:
        return
    stated = model.cache.setdefault(
        "stated", dataclasses.replace(model, is_optimistic=False, cache={})
    )
    plain = Session(problem_of(stated), session.parameters, session.key, session.threads)
    if point is None:
        lower, upper = session.bounds
        point = np.where(np.isfinite(upper - lower), (lower + upper) / 2, np.clip(1, lower, upper))
    for tie in _ties(plain, point, 1e-3 * np.abs(point) + 1e-6 * np.abs(point).max()):
        if len(tie.leaders) > 1:
            raise ModelError(
                f"Leaders {listing(model.players[i].name for i in sorted(tie.leaders))} care about "
                'the same tie, so ties="optimistic" does not say whom the followers favour. '
                f"{tie.message.replace(_OPTION, '')}"
            )


class _Tie(NamedTuple):
    message: str
    leaders: set[int]  # The players whose cost, map or constraints the choice changes.


def _ties(session: Session, point: Floats, reach: Floats) -> Iterator[_Tie]:
    groups = [group for group in _groups(session.problem) if group.doubtful.any()]
    if not groups:
        return
    lower, upper = session.bounds
    shift = reach * np.random.default_rng(session.key).uniform(0.5, 1.0, len(point))
    shift = np.minimum(shift, (upper - lower) / 3)
    sides = [
        np.where((side < lower) | (side > upper), 1.7 * point - 0.7 * side, side)
        for side in (point + shift, point - shift)
    ]
    for group in groups:
        tie = _Reading(session, group, sides[0]).ambiguity()
        if tie and _Reading(session, group, sides[1]).ambiguity():
            yield tie


def _groups(problem: Problem) -> list[_Group]:
    """The blocks to check: one of each kind, and at most a fixed number, evenly spread."""

    def choose() -> list[_Group]:
        general = [block for block in problem.lower.blocks if block.weights]
        kinds: tuple[list[Block], list[Block]] = [], []
        for block in general:
            kinds[block.matrix.is_constant].append(block)
        return [
            _Group(problem, block)
            for blocks, most in zip(kinds, (MOST_VARYING_BLOCKS, MOST_CONSTANT_BLOCKS), strict=True)
            for block in blocks[:: -(-len(blocks) // most) or 1]
        ]

    return problem.kept("checked blocks", choose)


def _leaders_quantities(problem: Problem) -> tuple[list[str], list[int], set[int]]:
    """What each is called, its node, and all nodes beneath them that depend on a solver."""

    def find() -> tuple[list[str], list[int], set[int]]:
        upper, g = problem.upper, problem.g
        named = [
            (f"the {'map' if p.loss is None else 'objective'} of leader {p.player.name}", node)
            for p in upper.leaders
            for node in upper.adopt(list(p.player.vi_map or (p.loss or g.zero,)))
        ]
        named += [(row.name, row.value) for row in upper.rows]
        roots = problem.lower.solved([node for _, node in named])
        used = g.reachable(roots, lambda node: g.depends[node] & ops.ON_REACTION)
        return [name for name, _ in named], roots, set(used)

    return problem.kept("leaders' quantities", find)


class _Group:
    """A block, with the programs that read it, each compiled when first needed."""

    def __init__(self, problem: Problem, block: Block) -> None:
        self.problem, self.block, self.layout = problem, block, Layout(problem, block)
        self.is_large = self.layout.size > LARGEST_DENSE
        self.bounds = [c.lower for c in block.conditions] + [c.upper for c in block.conditions]

    @cached_property
    def constant(self) -> BlockMatrix | None:
        entries = self.block.matrix.numbers
        if not np.isfinite(entries).all():
            return None
        is_fixed = np.array([c.lower == c.upper for c in self.block.conditions])
        return BlockMatrix(self.layout, entries, 0.0 * is_fixed, 1.0 - is_fixed)

    @cached_property
    def constant_fault(self) -> Indices | None:
        return self.constant.falling_set() if self.constant else None

    @cached_property
    def doubtful(self) -> np.typing.NDArray[np.bool_]:
        """The unknowns that leaders use, less those known to be unique."""
        used = _leaders_quantities(self.problem)[2]
        is_used = np.array([unknown in used for unknown in self.block.unknowns])
        return is_used & ~self.constant.surely_unique() if self.constant else is_used

    def program(self, what: str, has_scenario: bool) -> Compiled:
        return self.problem.kept(
            (self, what, has_scenario), lambda: self._compile(what, has_scenario)
        )

    def not_monotone(self, fault: Indices) -> str:
        conditions = [self.block.conditions[k] for k in fault]
        players = dict.fromkeys(str(c.player) for c in conditions)
        names = listing(leaf_name(self.problem.model, c.unknown) for c in conditions)
        cause = (
            f"the cost of {listing(players)} is concave (or its map falls) along a feasible "
            f"direction in {names}, so a solution of its optimality conditions need not be optimal"
            if len(players) == 1
            else f"in {names} they respond more to each other than to themselves, so they may "
            "have several equilibria"
        )
        return (
            f"The problem of followers {listing(self.block.players)} is not monotone: {cause}. "
            "Each follower's cost must be convex in its own decision (a profit, concave), and "
            "curved enough to outweigh the cross terms: check the signs, and minimize against "
            "maximize."
        )

    def _compile(self, what: str, has_scenario: bool) -> Compiled:
        problem, block = self.problem, self.block
        given, mask = (problem.randoms if has_scenario else []), ops.ON_RANDOM
        if what == "matrix":
            nodes = [*block.matrix.varying.values(), *self.bounds]
        else:
            nodes = problem.lower.solved([c.field for c in block.conditions])
            if what == "solution":
                nodes = block.unknowns + nodes
            else:
                nodes += _leaders_quantities(problem)[1]
                given, mask = block.unknowns, ops.ON_REACTION
        if given:
            memo = {leaf: problem.g.node(VARYING, (), k) for k, leaf in enumerate(given)}
            nodes = rewrite(problem.g, nodes, memo, mask)
        return problem.compile_samples(nodes, varying=len(given))


class _Reading:
    """A block's numbers at one point, in a few scenarios. They are NaN if they cannot be had."""

    def __init__(
        self, session: Session, group: _Group, point: Floats, scenario: Floats | None = None
    ) -> None:
        self.session, self.group, self.point, self.scenario = session, group, point, scenario
        self.count = LARGE_SCENARIOS if group.is_large else SCENARIOS
        if scenario is not None or not session.problem.randoms:
            self.count = 1
        # The entries that vary, then the bounds.
        self._matrices, self._varying = self._read("matrix"), list(group.block.matrix.varying)

    def distinct_matrices(self) -> list[int]:
        """Scenarios, beginning with those in which the entries are least and greatest."""
        entries = self._matrices[:, : len(self._varying)]
        usable = np.flatnonzero([self._has_matrix(k) for k in range(len(entries))])
        if not usable.size:
            return []
        relative = entries[usable] / np.maximum(np.abs(entries[usable]).max(axis=0), 1e-300)
        order = np.argsort(-np.abs(relative - relative.mean(axis=0)).max(axis=1, initial=0))
        ends = [relative.sum(axis=1).argmin(), relative.sum(axis=1).argmax()]
        first: dict[bytes, int] = {}
        for k in usable[[*ends, *order]].tolist():
            first.setdefault(entries[k].tobytes(), k)
        return list(first.values())

    def matrix(self, k: int) -> BlockMatrix:
        count, size = len(self._varying), self.group.layout.size
        bounds = np.split(self._matrices[k, count:], [size])
        return BlockMatrix(self.group.layout, self._entries(k), *bounds)

    def is_solved(self, k: int) -> bool:
        return bool(np.isfinite(self._solutions[k]).all()) and self._has_matrix(k)

    def _entries(self, k: int) -> Floats:
        entries = self.group.block.matrix.numbers.copy()
        entries[self._varying] = self._matrices[k, : len(self._varying)]
        return entries

    def _has_matrix(self, k: int) -> bool:
        return bool(np.isfinite(self._entries(k)).all() and not np.isnan(self._matrices[k]).all())

    def solution(self, k: int) -> Sequence[Floats]:
        """The unknowns, and the map there."""
        return np.split(self._solutions[k], 2)

    def ambiguity(self) -> _Tie | None:
        """What another solution changes for the leaders, if there is one that does."""
        group, generator = self.group, np.random.default_rng(self.session.key)
        for k in self._distinct_active_sets():
            matrix, (solution, field) = self.matrix(k), self.solution(k)
            doubtful = group.doubtful & ~matrix.surely_unique()
            aim = (
                doubtful
                * generator.uniform(0.2, 1, len(field))
                * generator.choice([-1, 1], len(field))
            )
            for other in matrix.other_solutions(solution, field, aim) if doubtful.any() else ():
                # An arbitrary change of the same size shows what counts as no effect.
                step, sizes = other - solution, matrix.sizes(solution)
                arbitrary = solution + np.abs(step / sizes).max() * sizes * generator.random(
                    len(step)
                )
                before, after, loose = (self._effects(k, z) for z in (solution, other, arbitrary))
                change, n = np.abs(after - before), len(step)
                linear = (matrix.whole @ matrix.extended(step))[:n]
                bent = np.abs(after[:n] - before[:n] - linear)
                rounding = 1e-4 * np.nan_to_num(np.abs(loose - before)) + 1e-11 * np.abs(before)
                is_solution = bent <= 1e-9 * (matrix.row_sizes(sizes) + np.abs(field))
                changed = np.flatnonzero((change > rounding)[n:])
                if is_solution.all() and changed.size:
                    return self._undetermined(k, np.flatnonzero(doubtful * step), changed)
        return None

    def circumstances(self, k: int) -> str:
        problem, text = self.session.problem, ""
        if problem.upper.decisions:
            text = f" Leaders' point: {show_values(problem.upper.by_name(self.point))}."
        if problem.randoms and self.scenario is None:
            compiled = problem.kept("scenario", lambda: problem.compile_samples(problem.randoms))
            flat, scenario = self._draws(compiled, k, None)[0], {}
            for random in problem.model.randoms:
                values, flat = np.split(flat, [random.nodes.size])
                scenario[random.name] = values.reshape(random.nodes.shape)
            text += f" Scenario: {show_values(scenario)}."
        return text

    @cached_property
    def _solutions(self) -> Floats:
        return self._read("solution")

    def _distinct_active_sets(self) -> Iterator[int]:
        size, seen = self.group.layout.size, set()
        solutions, bounds = self._solutions[:, :size], np.hsplit(self._matrices[:, -2 * size :], 2)
        near = 1e-9 * np.abs(solutions)
        sets = np.hstack([solutions - bounds[0] <= near, bounds[1] - solutions <= near])
        is_flat = self._matrices[:, : -2 * size] == 0
        for k in range(self.count):
            key = sets[k].tobytes() + is_flat[k].tobytes()
            if key not in seen and self.is_solved(k):
                seen.add(key)
                yield k
            if len(seen) == (LARGE_TESTS if self.group.is_large else MOST_ACTIVE_SETS):
                return

    def _undetermined(self, k: int, moved: Indices, quantities: Indices) -> _Tie:
        problem, block = self.session.problem, self.group.block
        names = listing(leaf_name(problem.model, block.conditions[j].unknown) for j in moved)
        option = "" if problem.model.is_optimistic else _OPTION
        message = (
            f"The problem of followers {listing(block.players)} leaves {names} undetermined: its "
            f"solution is not unique, and the choice changes "
            f"{_leaders_quantities(problem)[0][quantities[0]]}. {option}Break ties between "
            "decisions with a small strictly convex cost; for a multiplier, drop redundant "
            f"constraints or add a costly slack variable.{self.circumstances(k)}"
        )
        owners = [(p.number,) for p in problem.upper.leaders for _ in p.player.vi_map or (0,)]
        concerned = [*owners, *(row.binds for row in problem.upper.rows)]
        return _Tie(message, {player for j in quantities for player in concerned[j]})

    def _effects(self, k: int, unknowns: Floats) -> Floats:
        """The block's map and then the leaders' quantities, with these unknowns put in."""
        return self._draws(self.group.program("effects", False), k, unknowns[None]).ravel()

    def _read(self, what: str) -> Floats:
        has_scenario = self.scenario is not None
        given = None if self.scenario is None else self.scenario[None]
        return self._draws(self.group.program(what, has_scenario), 0, given, self.count)

    def _draws(
        self, compiled: Compiled, first: int, given: Floats | None, count: int = 1
    ) -> Floats:
        session = self.session
        try:
            return session.draws(
                compiled, self.point, session.key, count, quasi=True, first=first, varying=given
            )
        except SolveError as error:
            # Where the followers have no solution, the method meets that itself and reports it.
            if error.__cause__ is not None:
                raise
            return np.full((count, compiled.program.header.outputs), np.nan)
        finally:
            session.release(compiled)
