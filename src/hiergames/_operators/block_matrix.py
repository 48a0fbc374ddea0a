"""The Jacobian of a group of followers at one point, and what it shows of their problem."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import breadth_first_order

from hiergames._compiler.lower_level import Block
from hiergames._compiler.problem import Problem
from hiergames._model.spec import Floats

Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
# Dense work is done on at most this many unknowns, and on at most this many sets of them.
LARGEST_DENSE, MOST_SETS = 200, 64
TOLERANCE = 1e-8


class Layout:
    """Which of a block's unknowns are decisions, equalities' multipliers, and kinks' slopes."""

    def __init__(self, problem: Problem, block: Block) -> None:
        g, conditions = problem.g, block.conditions
        self.block, self.size = block, len(conditions)
        self.is_decision = np.array([c.player is not None for c in conditions])
        self.is_equality = np.array([c.lower != g.zero for c in conditions]) & ~self.is_decision
        self.is_kink = np.array([c.upper == g.one for c in conditions]) & ~self.is_decision
        owned = defaultdict(list)
        for k in np.flatnonzero(self.is_decision).tolist():
            owned[conditions[k].player].append(k)
        self.players = [np.array(own) for own in owned.values()]
        self.column, self.row_start = np.array(block.column, int), np.array(block.row_start)


class BlockMatrix:
    """`whole` has a further row and column for each aggregate; `part` eliminates those."""

    def __init__(self, layout: Layout, entries: Floats, lower: Floats, upper: Floats) -> None:
        self.layout, self.lower, self.upper = layout, lower, upper
        n, order = layout.size, len(layout.row_start) - 1
        self.whole = sparse.csr_array(
            (entries, layout.column, layout.row_start), (order, order), copy=True
        )
        self._dense: Floats | None = None
        if order <= 2 * LARGEST_DENSE:
            dense = self.whole.toarray()
            self._sums = -np.linalg.solve(dense[n:, n:], dense[n:, :n])
            self._dense = dense[:n, :n] + dense[:n, n:] @ self._sums
            return
        self._direct, self._through = self.whole[:n, :n], self.whole[:n, n:]
        nested = self.whole[n:, n:] + sparse.identity(order - n, format="csr")
        self._sums = term = self.whole[n:, :n]
        while (term := nested @ term).count_nonzero():
            self._sums = self._sums + term

    def part(self, rows: Indices, columns: Indices) -> Floats:
        if self._dense is not None:
            return self._dense[rows[:, None], columns]
        found = self._direct[rows][:, columns] + self._through[rows] @ self._sums[:, columns]
        dense: Floats = found.toarray()
        return dense

    def diagonal(self) -> Floats:
        if self._dense is not None:
            return np.diagonal(self._dense)
        return np.asarray(
            self._direct.diagonal() + self._through.multiply(self._sums.T).sum(axis=1)
        )

    def extended(self, values: Floats) -> Floats:
        return np.append(values, self._sums @ values)

    def falling_set(self) -> Indices | None:
        """Decisions on which, with the rest held and equalities kept, the map points backwards.

        That is a negative real eigenvalue of a principal part. No monotone matrix has one, with
        its rows scaled or not, and no P-matrix.
        """
        layout = self.layout
        is_movable = layout.is_decision & (self.lower < self.upper)
        movable = np.flatnonzero(is_movable)
        if len(movable) <= LARGEST_DENSE and _least_curvature(self.part(movable, movable)) >= 0:
            return None
        if len(movable) > LARGEST_DENSE and (self.margins()[movable] >= 0).all():
            return None
        sets = (chosen[is_movable[chosen]] for chosen in self._likely_sets(movable))
        most = MOST_SETS if self._dense is not None else MOST_SETS // 4
        return next(filter(self._falls, itertools.islice(filter(len, sets), most)), None)

    def margins(self) -> Floats:
        """Gershgorin's, for the symmetric part; minus infinity where aggregates hide it."""
        n = self.layout.size
        direct = self.whole[:n, :n] if self._dense is None else sparse.csr_array(self._dense)
        symmetric = direct + direct.T
        diagonal = symmetric.diagonal()
        margins: Floats = diagonal + np.abs(diagonal) - abs(symmetric).sum(axis=1)
        if self._dense is None and self._through.nnz:
            decisions = np.flatnonzero(self.layout.is_decision)
            # Aggregates of multipliers, or in constraints, do not touch the decisions' part.
            used = np.unique(self._through[decisions].indices)
            if self._sums[used][:, decisions].nnz:
                return np.full(n, -np.inf)
            own = symmetric[decisions][:, decisions]
            margins[decisions] = (diagonal + np.abs(diagonal))[decisions] - abs(own).sum(axis=1)
        return margins

    def surely_unique(self) -> Mask:
        """Decisions that strict monotonicity fixes, whatever the constraints do."""
        layout, found = self.layout, np.zeros(self.layout.size, dtype=bool)
        decisions = np.flatnonzero(layout.is_decision)
        if len(decisions) > LARGEST_DENSE:
            margins = self.margins()[decisions]
            found[decisions] = (margins > 0) & (margins >= 0).all()
            return found
        curved = decisions[self.diagonal()[decisions] > 0]
        if _least_curvature(self.part(decisions, decisions)) >= 0:
            found[curved] = _least_curvature(self.part(curved, curved)) > 0
        return found

    def concave_kink(self, solution: Floats, field: Floats) -> Indices | None:
        """A decision whose cost has a kink that bends the wrong way, strictly within its bounds."""
        layout = self.layout
        kinks = np.flatnonzero(layout.is_kink)[:LARGEST_DENSE]
        decisions = np.flatnonzero(layout.is_decision)
        slopes = self.part(kinks, decisions)
        place = solution[decisions] - field[kinks, None] / slopes
        room = np.minimum(place - self.lower[decisions], self.upper[decisions] - place)
        is_wrong = slopes * self.part(decisions, kinks).T > 0
        is_wrong &= room > TOLERANCE * (np.abs(place) + np.abs(solution[decisions]))
        found = decisions[is_wrong.any(axis=0)][:LARGEST_DENSE]
        found = found[~self.part(found, np.flatnonzero(layout.is_equality)).any(axis=1)]
        return found[:1] if found.size else None

    def sizes(self, solution: Floats) -> Floats:
        """For each unknown, the largest magnitude among the decisions, or among the others."""
        kind = self.layout.is_decision
        largest = [np.abs(solution[chosen]).max(initial=0) or 1.0 for chosen in (kind, ~kind)]
        return np.where(kind, *largest)

    def states(self, solution: Floats, field: Floats) -> NDArray[np.int8]:
        """0 if free; 1 or -1 at a lower or upper bound with a zero map; 2 if held at a bound."""
        near = TOLERANCE * self.sizes(solution)
        at_lower, at_upper = solution - self.lower <= near, self.upper - solution <= near
        is_zero = np.abs(field) <= TOLERANCE * self.row_sizes(solution)
        side = at_lower.astype(np.int8) - at_upper
        is_held = (at_lower & at_upper) | ((side != 0) & ~is_zero)
        return np.where(is_held, 2, side).astype(np.int8)

    def row_sizes(self, values: Floats) -> Floats:
        return np.asarray(abs(self.whole) @ np.abs(self.extended(values)))[: self.layout.size]

    def other_solutions(self, solution: Floats, field: Floats, aim: Floats) -> Iterator[Floats]:
        """Solutions of the linearised problem that differ from this one where `aim` is not zero."""
        states, sizes = self.states(solution, field), self.sizes(solution)
        n, is_edge = self.layout.size, np.abs(states) == 1
        if self._dense is not None:
            moving = np.flatnonzero(states != 2)
            rows = self.part(np.flatnonzero(states == 0), moving) * sizes[moving]
            if not (np.abs(aim[moving] @ _null_space(rows)) > TOLERANCE).any():
                return
        units = np.append(sizes, abs(self._sums) @ sizes)
        matrix = self.whole.multiply(units).tocsr()
        matrix = matrix.multiply(1 / np.maximum(abs(matrix).sum(axis=1), 1e-300)[:, None]).tocsr()
        # Of an unknown at the edge, either it or its map may move, but not both.
        choices = [(is_edge & (self.diagonal() == 0), is_edge), (is_edge, is_edge & False)]
        for sign in (1.0, -1.0):
            for may_move, may_push in [*choices, choices[1][::-1]]:
                step = _cone_vertex(matrix, states, may_move, may_push, sign * aim)
                if step is None:
                    break
                push = (matrix @ step)[:n]
                if not (is_edge & (np.abs(step[:n]) > 1e-7) & (np.abs(push) > 1e-7)).any():
                    step = np.where(np.abs(step[:n]) > 1e-9, step[:n], 0.0) * sizes
                    yield solution + self._safe_length(solution, field, states, step) * step
                    break

    def _safe_length(
        self, solution: Floats, field: Floats, states: NDArray[np.int8], step: Floats
    ) -> float:
        """Short enough that no unknown reaches a bound, and none that is held there is let go."""
        push = (self.whole @ self.extended(step))[: len(step)]
        is_let_go = (states == 2) & (self.lower < self.upper) & (field * push < 0)
        room = np.where(step > 0, self.upper - solution, solution - self.lower)
        limits = np.append((room / np.abs(step))[step != 0], -field[is_let_go] / push[is_let_go])
        return float(limits.min(initial=1.0)) / 2

    def _likely_sets(self, movable: Indices) -> Iterator[Indices]:
        diagonal = self.diagonal()
        flattest = movable[np.argsort(diagonal[movable], kind="stable")]
        concave = flattest[diagonal[flattest] < 0][:4]
        yield from concave[:, None]
        if len(movable) <= LARGEST_DENSE:
            yield movable
        else:
            for seed in flattest[:2]:
                near = breadth_first_order(self.whole, seed, False, return_predecessors=False)
                yield near[np.isin(near, movable)][:LARGEST_DENSE]
        some = flattest[:LARGEST_DENSE]
        part = self.part(some, some)
        minors = np.outer(diagonal[some], diagonal[some]) - part * part.T
        yield from some[np.argwhere(np.triu(minors, 1) < 0)[:4]]
        owned = [own for own in self.layout.players if 1 < len(own) <= LARGEST_DENSE]
        yield from sorted(owned, key=lambda own: float(diagonal[own].min()))
        for count in range(2, len(movable) if len(movable) <= 6 else 0):
            yield from map(np.array, itertools.combinations(movable, count))

    def _falls(self, chosen: Indices) -> bool:
        part, equalities = self.part(chosen, chosen), np.flatnonzero(self.layout.is_equality)
        if _least_curvature(part) >= 0:
            return False
        units = _units(part)
        pushes = self.part(chosen, equalities).T * units
        is_binding = pushes.any(axis=1)
        basis = _null_space(self.part(equalities[is_binding], chosen) * units)
        if (TOLERANCE * np.abs(pushes).sum(axis=1) < np.abs(pushes @ basis).T).any():
            return False  # The equalities bind different followers, and the test does not apply.
        part = part * units * units[:, None]
        values = np.linalg.eigvals(basis.T @ part @ basis)
        size = 1e-6 * np.abs(part).max()
        return bool(((values.real < -size) & (np.abs(values.imag) <= size)).any())


def _units(matrix: Floats) -> Floats:
    sizes = np.abs(np.diagonal(matrix))
    return 1 / np.sqrt(np.where(sizes > 0, sizes, sizes.max(initial=0) or 1.0))


def _least_curvature(matrix: Floats) -> float:
    """The least eigenvalue of the scaled symmetric part; zero if rounding could explain it."""
    units = _units(matrix)
    scaled = matrix * units * units[:, None]
    least = np.linalg.eigvalsh(scaled + scaled.T).min(initial=np.inf)
    return float(least) if abs(least) > TOLERANCE * np.abs(scaled).max(initial=0) else 0.0


def _null_space(rows: Floats) -> Floats:
    rows = rows[rows.any(axis=1)]
    if not rows.size:
        return np.eye(rows.shape[1])
    basis: Floats = linalg.null_space(rows / np.abs(rows).max(axis=1, keepdims=True), 1e-10)
    return basis


def _cone_vertex(
    matrix: sparse.csr_array, states: NDArray[np.int8], may_move: Mask, may_push: Mask, aim: Floats
) -> Floats | None:
    """The step within the unit box that goes furthest along `aim` and keeps the map's signs."""
    extra = matrix.shape[0] - len(states)
    is_level = np.append((states != 2) & ~may_push, np.ones(extra, dtype=bool))
    bounds = np.tile([-1.0, 1.0], (matrix.shape[0], 1))
    for end, side in enumerate((-1, 1)):
        bounds[: len(states), end] *= (states == 0) | (may_move & (states == side))
    pushed = np.flatnonzero(may_push)
    found = linprog(
        -np.append(aim, np.zeros(extra)),
        A_ub=matrix[pushed].multiply(-states[pushed, None]) if pushed.size else None,
        b_ub=np.zeros(len(pushed)) if pushed.size else None,
        A_eq=matrix[np.flatnonzero(is_level)],
        b_eq=np.zeros(is_level.sum()),
        bounds=bounds,
        options={"maxiter": 5000},
    )
    return found.x if found.status == 0 and found.fun < -1e-5 else None
