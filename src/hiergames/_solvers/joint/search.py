"""The search for the best piece: by branching, and for a nonlinear program by descents too."""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hiergames._model.spec import Floats
from hiergames._solvers.joint.refinement import Solution, refined
from hiergames._solvers.joint.relaxations import LinearRelaxation, SmoothRelaxation
from hiergames._solvers.joint.settings import SETTINGS
from hiergames._solvers.joint.space import Box, Space, inside
from hiergames._solvers.tree import Relaxed, branch_and_bound

# Given an optimum of a piece, the solution that the game makes of it; None if it makes none.
Judge = Callable[[Space, Solution, Box], Solution | None]


class _Offer(enum.Enum):
    DONE = enum.auto()  # Accepted, or no better than what is known.
    REFUSED = enum.auto()
    INEXACT = enum.auto()  # It misses its own piece by more than the tolerance.


class Search:
    """`best` is the best solution that `judge` has accepted, and `refused` the best it has not."""

    def __init__(
        self, space: Space, judge: Judge, work: float, patience: float = SETTINGS.finding_work
    ) -> None:
        """It stops after `work`, or after `patience` if it has found nothing."""
        self.space, self.judge, self.work, self.patience = space, judge, work, patience
        self.best: Solution | None = None
        self.refused: Solution | None = None
        self._wants_second_best, self._splits, self._lowest = False, 0, np.inf
        # Whether every piece was ruled out, which only a linear program can show.
        self.is_complete = self.is_unbounded = False
        self._is_doubtful, self._cutoff = False, np.inf
        self.relax = LinearRelaxation(space) if space.is_linear else SmoothRelaxation(space)

    @property
    def cutoff(self) -> float:
        if self.refused is None or self._wants_second_best:
            return -np.inf if self.is_unbounded else self._cutoff
        return min(self._cutoff, self.refused.cost + SETTINGS.feasibility * self.refused.scale)

    @property
    def answer(self) -> Solution | None:
        """`best`; but with no claim to be an optimum if a mere start was cheaper, as one is from
        which descents run away."""
        best = self.best
        if best is None or self._lowest >= best.cost - 10 * SETTINGS.stationarity * best.scale:
            return best
        return best._replace(error=np.full_like(best.error, np.inf))

    def would_better(self, solution: Solution) -> bool:
        return solution.cost < self._cutoff

    @property
    def is_spent(self) -> bool:
        return self.space.work > (self.patience if self.best is None else self.work)

    def run(self, starts: Sequence[Floats]) -> Search:
        """From these controls, and then everywhere."""
        space = self.space
        for controls in starts:
            self.descend(space.completed(controls), is_local=True)
        if space.is_linear:
            if len(space.pairs.sign) > SETTINGS.few_pairs:
                self._scanned()
            is_exhausted = branch_and_bound(self, space.box, np.zeros(space.size))
            self.is_complete = is_exhausted and not self._is_doubtful
            if not is_exhausted and self.best is not None:
                self.work *= 2
                self.descend(self.best.position, is_local=True, walks=True)
            return self
        others = self._scanned()
        for k, start in enumerate([*map(space.completed, starts[:1]), *others]):
            if self.is_spent:
                break
            self.descend(start, is_local=False)
            if k == 1:
                branch_and_bound(self, space.box, start)
        if self.best is None:
            self._from_any_feasible_piece()
        return self

    def resume(self) -> None:
        """Look for the best that the judge accepts, though it is worse than `refused`.

        That can take a solve for every piece, so the caller first sees whether the game is sound.
        """
        self._wants_second_best, space = True, self.space
        self.work, self.patience = (space.work + SETTINGS.proving_work,) * 2
        start = np.zeros(space.size) if self.refused is None else self.refused.position
        self.is_complete &= branch_and_bound(self, space.box, start) and not self._is_doubtful

    def descend(self, start: Floats, *, is_local: bool, walks: bool = False) -> None:
        """To the optimum of a piece, and on to neighbouring pieces while they are better.

        The piece is the one at the start if `is_local`, or the one that relaxations lead to. A
        linear program leaves the neighbours to its tree, unless it `walks`.
        """
        space, pairs = self.space, self.space.pairs
        self._score(start)
        if isinstance(self.relax, SmoothRelaxation) and not is_local:
            for relaxation in SETTINGS.relaxations:
                start = self.relax.solve(space.box, start, relaxation)
                if (pairs.sides(space.values(start)[1]).min(axis=1) <= SETTINGS.feasibility).all():
                    break
        piece = space.piece(start, space.box)
        found = self.relax(piece, start)
        while found.position is not None:
            self._offer(found.position, piece)
            if space.is_linear and not walks:
                return
            moves = (
                (self.relax(other, found.position), other)
                for other in self._neighbours(found.position, piece)
            )
            limit = found.cost - SETTINGS.feasibility * (1 + abs(found.cost))
            better = next((move for move in moves if move[0].cost < limit), None)
            if better is None:
                return
            found, piece = better
        self.is_unbounded |= found.is_unbounded

    def split(self, box: Box, relaxed: Relaxed) -> Sequence[Box]:
        space, pairs, position = self.space, self.space.pairs, relaxed.position
        is_open = pairs.open_in(box)
        if position is None:
            if is_open.any():
                return [pairs.closed(box, is_open.argmax(), j) for j in (0, 1)]
            # Whole numbers are bounded, so any of them that fit make the program unbounded.
            loose = space.whole[box.lower[space.whole] < box.upper[space.whole]]
            if loose.size:
                return self._halves(
                    box, int(loose[0]), (box.lower + box.upper)[loose[0]] / 2 + 1e-9
                )
            self.is_unbounded |= relaxed.is_unbounded
            self._is_doubtful |= not relaxed.is_unbounded
            return []
        numbers = position[space.whole] * space.units[space.whole]
        fractions = np.abs(numbers - np.round(numbers))
        if fractions.max(initial=0) > SETTINGS.feasibility:
            entry = int(space.whole[fractions.argmax()])
            return self._halves(box, entry, position[entry])
        sides = pairs.sides(space.values(position)[1])
        is_broken = is_open & (sides.min(axis=1) > 1e-2 * SETTINGS.feasibility)
        if is_broken.any():
            self._splits += 1
            # Now and then, see what the followers would really make of the relaxed decisions.
            if is_broken.sum() > SETTINGS.few_pairs / 4 and not self._splits & (self._splits - 1):
                self.descend(space.completed(position[: space.controls]), is_local=True)
            worst = np.where(is_broken, sides.prod(axis=1), -1).argmax()
            return [pairs.closed(box, worst, side) for side in sides[worst].argsort()]
        outcome = self._offer(position, space.piece(position, box))
        if outcome is _Offer.DONE or (outcome is _Offer.REFUSED and not self._wants_second_best):
            return []
        if is_open.any():
            nearest = np.where(is_open, sides.max(axis=1), np.inf).argmin()
            return [pairs.closed(box, nearest, j) for j in (0, 1)]
        self._is_doubtful |= outcome is _Offer.INEXACT
        return []

    def _halves(self, box: Box, entry: int, at: float) -> list[Box]:
        index, unit = np.array([entry]), self.space.units[entry]
        floor = np.floor(at * unit)
        halves = [
            box.within(index, -np.inf, floor / unit),
            box.within(index, (floor + 1) / unit, np.inf),
        ]
        return halves[:: 1 if at * unit - floor < 0.5 else -1]

    def _offer(self, position: Floats, piece: Box) -> _Offer:
        space = self.space
        position = np.clip(position, piece.lower[: space.size], piece.upper[: space.size])
        if not space.is_feasible(position, piece):
            return _Offer.INEXACT
        if space.values(position)[0] >= self.cutoff:
            return _Offer.DONE
        solution = refined(space, position, piece)
        if solution is None:
            return _Offer.INEXACT
        accepted = self.judge(space, solution, piece)
        if accepted is None:
            if self.refused is None or solution.cost < self.refused.cost:
                self.refused = solution
            return _Offer.REFUSED
        self.best = accepted
        gap = 1e-2 * SETTINGS.feasibility if space.is_linear else SETTINGS.feasibility
        # A position that is not stationary gives way to one that is as good.
        self._cutoff = solution.cost - gap * solution.scale * (
            2 * np.isfinite(solution.error[0]) - 1
        )
        return _Offer.DONE

    def _neighbours(self, position: Floats, piece: Box) -> Iterator[Box]:
        """Pieces that differ in one pair, of which both sides are zero at the position."""
        space, pairs = self.space, self.space.pairs
        sides, whole = pairs.sides(space.values(position)[1]), space.whole
        is_tied = (sides <= SETTINGS.feasibility).all(axis=1) & pairs.open_in(space.box)
        ends = np.where(pairs.sign > 0, piece.upper[pairs.index_], piece.lower[pairs.index_])
        is_closed = pairs.sign * (ends - pairs.level) <= 0
        chosen = np.where(is_tied, is_closed.argmax(axis=1), sides.argmin(axis=1))
        base, every = (
            space.box.within(whole, position[whole], position[whole]),
            np.arange(len(sides)),
        )
        for pair in np.flatnonzero(is_tied):
            if self.is_spent:
                return
            yield pairs.closed(base, every, chosen ^ (every == pair))

    def _scanned(self) -> list[Floats]:
        """Descend from the best of a scan, and return starts: by turns, a good one and any one."""
        space, generator = self.space, np.random.default_rng(self.space.session.key)
        lower, upper = (bound[: space.controls] for bound in space.box)
        shape = SETTINGS.scanned, space.controls
        reach = 10 ** generator.uniform(-1, 2, (shape[0], 1))
        centre = np.clip(0, lower, upper)
        low, high = np.maximum(lower, centre - reach), np.minimum(upper, centre + reach)
        low[::2], high[::2] = (
            np.where(np.isfinite(b), b, e[::2]) for b, e in ((lower, low), (upper, high))
        )
        # Optima are often on a bound, so a share of the scan is.
        shares = np.clip(generator.uniform(-0.1, 1.1, shape), 0, 1)
        scan = [space.completed(c) for c in (inside(lower, upper), *(low + shares * (high - low)))]
        scores = [self._score(position) for position in scan]
        ranked = sorted(range(len(scan)), key=scores.__getitem__)
        for k in ranked[:2]:
            self.descend(scan[k], is_local=True)
        pairs = zip(range(len(scan)), ranked, strict=True)
        return [scan[k] for k in dict.fromkeys(k for pair in pairs for k in pair)][
            : SETTINGS.starts
        ]

    def _score(self, position: Floats) -> tuple[float, float]:
        """By how much it misses a constraint or a pair, and its cost. A feasible one is noted."""
        space = self.space
        cost, entries = space.values(position)
        misses = np.append(space.box.excess(entries), space.pairs.sides(entries).min(axis=1))
        miss, numbers = misses.max(initial=0), position[space.whole] * space.units[space.whole]
        if not np.isfinite(cost + miss):
            return np.inf, 0.0
        if miss <= SETTINGS.feasibility and (numbers == np.round(numbers)).all():
            self._lowest = min(self._lowest, cost)
        return max(miss, SETTINGS.feasibility), cost

    def _from_any_feasible_piece(self) -> None:
        """If only the cost is nonlinear, branching finds a feasible piece, if there is one."""
        plain = self.space.aimed(0 * self.space.shares, self.space.box)
        if plain.is_linear:
            found = Search(plain, lambda _, solution, __: solution, 0).run([])
            if found.best is not None:
                self.descend(found.best.position, is_local=True)
            self.is_complete = found.is_complete and found.best is None
