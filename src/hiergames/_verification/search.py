"""The search for a leader's best deviation on one sample: a wide scan, then local descents."""

from __future__ import annotations

import warnings
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from hiergames._model.spec import Floats
from hiergames._verification.leader_problem import Cohort, Tangent, View
from hiergames._verification.multistart import descend_together, moves_per_descent

# An infeasible move is scored by its violation times this, so that it ranks after all others.
INFEASIBLE = 1e150
ROW_SLACK = 1e-9
# Powers of ten, relative to a decision's size, at the quantiles of the scan's distances.
QUANTILES = (0.0, 0.2, 0.8, 1.0)
DECADES, SIMULATOR_DECADES = (-4.0, -1.0, 2.0, 6.0), (-4.0, -1.5, 0.5, 1.0)
# A quasi-Newton descent moves at most this many decisions at a time.
MOST_DESCENDING = 100
# Fewer descents side by side than this are not worth their overhead.
SMALLEST_SWARM, WIDEST_SWARM = 8, 30


class Effort(NamedTuple):
    scan: int  # Moves in the first, wide scan.
    starts: int  # How many of them are refined.
    rounds: int  # Of the pattern search, with `pattern` moves each.
    pattern: int
    descent: int  # Quasi-Newton iterations from each start, for a leader with several decisions.
    swarm: int = 0  # Short descents made side by side, the best of which become the starts.

    @classmethod
    def within(cls, moves: float, size: int) -> Effort:
        """The best use of about this many moves for a leader with `size` decisions."""
        starts = int(np.clip(np.sqrt(moves / 30), 2, 8 if size <= MOST_DESCENDING else 2))
        each = moves / 2 / starts
        if size == 1:
            return cls(int(moves / 2), starts, int(np.clip(each / 10, 2, 18)), 10, 30)
        pattern = min(4 * size + 8, 64)
        descent = np.clip(each / (2 * min(size, MOST_DESCENDING) + 3), 3, 100 + size)
        rounds = np.clip(each / 2 / pattern, 1, 80)
        return cls(int(moves / 4), starts, int(rounds), pattern, int(descent))

    def with_swarm(self, moves: float, size: int, most: int) -> Effort:
        """With about this many moves more, for a cost that is exact."""
        count = int(min(moves / moves_per_descent(size), most))
        is_useful = 1 < size <= WIDEST_SWARM and count >= SMALLEST_SWARM
        return self._replace(scan=max(self.scan, 4 * count), swarm=count) if is_useful else self


class Search:
    """Arrays of moves are indexed by leader, move and decision."""

    def __init__(self, view: View, cohort: Cohort, sizes: Floats, effort: Effort) -> None:
        self.view, self.cohort, self.effort = view, cohort, effort
        session = view.costs.session
        self._generator = session.generator
        self.base, self.units, self.lower, self.upper = (
            values[cohort.entries][:, None] for values in (view.base, sizes, *session.bounds)
        )
        self._size, self._line = cohort.entries.shape[1], np.arange(len(cohort))[:, None]
        self._decades = DECADES if session.problem.has_derivatives else SIMULATOR_DECADES
        self.horizon = 10 ** self._decades[-1] * self.units
        # A finite bound is within reach, however far away it is.
        self._least = np.where(np.isfinite(self.lower), self.lower, self.base - self.horizon)
        self._most = np.where(np.isfinite(self.upper), self.upper, self.base + self.horizon)
        self._is_equality = view.costs.is_equality[cohort.rows]
        self._tangents = [
            Tangent(view, cohort[k : k + 1], self.base[k, 0], self.units[k, 0])
            for k in range(len(cohort) if cohort.rows.size else 0)
        ]
        self.row_units = np.array([tangent.row_units for tangent in self._tangents])

    def run(self) -> Floats:
        """A few locally best moves for each leader, the best first."""
        moves = self._admitted(self._scan())
        if self._size == 1:
            return self._refine(*self._valleys(moves))
        if not self.effort.swarm:
            return self._refine(*self._scattered_bests(moves, self._scores(moves), 1.0))
        ends, scores = zip(*(self._swarm(k, scan) for k, scan in enumerate(moves)), strict=True)
        return self._refine(*self._scattered_bests(np.array(ends), np.array(scores), 0.1))

    def polish(self, view: View, moves: Floats) -> Floats:
        """`moves` adapted to a larger sample, and a move near the point that a small one hid."""
        self.view = view
        radii = np.tile([0.02] * moves.shape[1] + [0.1], (len(moves), 1))
        return self._refine(np.concatenate([moves, self.base], axis=1), radii)

    def _scores(self, moves: Floats, chosen: slice = slice(None)) -> Floats:
        rise, rows = self.view(self.cohort[chosen], moves)
        scores = rise[..., 0]
        if rows.size:
            rows = rows[..., 0] / self.row_units[chosen, None]
            excess = np.where(self._is_equality[chosen, None], np.abs(rows), rows).max(axis=2)
            scores = np.where(excess <= ROW_SLACK, scores, INFEASIBLE * excess + 0 * scores)
        return np.where(np.isfinite(scores), scores, np.inf)

    def _admitted(self, moves: Floats, members: slice = slice(None)) -> Floats:
        """Moves within the bounds, most of them projected on the linearised constraints.

        The rest stay, since a curved set can reach beyond its tangents.
        """
        chosen = np.arange(moves.shape[1]) % 4 > 0
        for k, tangent in enumerate(self._tangents[members]):
            moves[k, chosen] = tangent.project(moves[k, chosen])
        return np.minimum(np.maximum(moves, self._least[members]), self._most[members])

    def _swarm(self, k: int, scan: Floats) -> tuple[Floats, Floats]:
        """Descents from the best moves of one leader's scan, and from others taken at random."""
        member, count = slice(k, k + 1), self.effort.swarm

        def cost(moves: Floats) -> Floats:
            return self.view(self.cohort[member], moves[None])[0][0, :, 0]

        def trial(moves: Floats) -> tuple[Floats, Floats]:
            admitted = self._admitted(moves[None], member)
            return admitted[0], self._scores(admitted, member)[0]

        scores = self._scores(scan[None], member)[0]
        # Moves next to the point lead back to it, and undefined ones nowhere.
        is_idle = (np.abs(scan - self.base[k]) < 0.1 * self.units[k]).all(axis=1) | np.isinf(scores)
        luck = self._generator.random(len(scan)) + is_idle
        luck[np.lexsort((scores, is_idle))[: count // 4]] = -1
        luck[scores.argmin()] = -2
        bounds = self._least[k, 0], self._most[k, 0]
        return descend_together(cost, trial, scan[luck.argsort()[:count]], self.units[k, 0], bounds)

    def _scan(self) -> Floats:
        """Moves spread evenly over the box, evenly nearby, and over all orders of magnitude."""
        size, generator, third = self._size, self._generator, max(self.effort.scan // 3, 4)
        shares = (np.arange(third)[:, None] + generator.random(size)) / third
        shares = generator.permuted(shares, axis=0) if size > 1 else shares
        wide, near = (min(reach, 10 ** self._decades[-1]) * self.units for reach in (20, 2))
        low = np.where(np.isfinite(self.lower), self.lower, self.base - wide)
        high = np.where(np.isfinite(self.upper), self.upper, self.base + wide)
        first, last = np.maximum(low, self.base - near), np.minimum(high, self.base + near)
        rungs = (np.arange(third) + generator.random()) / third
        rays = 10 ** np.interp(rungs, QUANTILES, self._decades)[:, None] * self._directions(third)
        parts = [low + shares * (high - low), first + (1 - shares) * (last - first)]
        parts.append(self.base + rays * self.units)
        if size > 1:
            # Concave costs are least at corners, and a change of one decision alone is common.
            corners = np.where(shares[::4] < 0.5, low, high)
            is_alone = np.arange(third)[:, None] % size == np.arange(size)
            parts += [corners, np.where(is_alone, parts[0], self.base)]
        return np.concatenate([self.base, low, high, *parts], axis=1)

    def _directions(self, count: int) -> Floats:
        """Opposite pairs: half along axes and half oblique."""
        size, pairs = self._size, (count + 1) // 2
        directions = np.ones((pairs, size))
        if size > 1:
            directions = self._generator.standard_normal((pairs, size))
            axes = np.resize(self._generator.permutation(size), len(directions[::2]))
            directions[::2] = axes[:, None] == np.arange(size)
            directions /= np.abs(directions).max(axis=1, keepdims=True)
        return np.stack([directions, -directions], axis=1).reshape(-1, size)[:count]

    def _valleys(self, moves: Floats) -> tuple[Floats, Floats]:
        """On a line, the lowest local minima of the scan, and the distances to their neighbours."""
        moves = np.sort(moves, axis=1)
        scores, places = self._scores(moves), moves[..., 0]
        is_valley = np.ones(scores.shape, dtype=bool)
        is_valley[:, 1:] = scores[:, 1:] < scores[:, :-1]
        # Repeated moves and plateaus count once, and only if the cost rises after them.
        rises = np.sign(np.diff(scores, axis=1, append=np.inf))
        ahead = np.where(rises != 0, np.arange(scores.shape[1]), scores.shape[1] - 1)
        ahead = np.minimum.accumulate(ahead[:, ::-1], axis=1)[:, ::-1]
        is_valley &= ~(rises[self._line, ahead] < 0)
        best = np.lexsort((scores, ~is_valley), axis=1)[:, : self.effort.starts]
        before = places[self._line, np.maximum(best - 1, 0)]
        after = places[self._line, np.minimum(ahead[self._line, best] + 1, scores.shape[1] - 1)]
        centres = places[self._line, best]
        return centres[..., None], np.maximum(centres - before, after - centres) / self.units[
            ..., 0
        ]

    def _scattered_bests(
        self, moves: Floats, scores: Floats, reach: float
    ) -> tuple[Floats, Floats]:
        """The best moves that are not close to a better one, and the distances that they claim."""
        centres, radii = [], []
        for _ in range(self.effort.starts):
            centre = moves[self._line, scores.argmin(axis=1)[:, None]]
            radius = reach * (0.1 + 0.4 * np.abs((centre - self.base) / self.units).max(axis=2))
            scores[np.abs((moves - centre) / self.units).max(axis=2) <= radius] = np.inf
            centres.append(centre)
            radii.append(radius)
        return np.concatenate(centres, axis=1), np.concatenate(radii, axis=1) / 4

    def _refine(self, centres: Floats, radii: Floats) -> Floats:
        centres, scores = centres.copy(), self._scores(centres)
        if self._size > 1 or self._is_equality.any():
            for k, j in np.ndindex(*scores.shape):
                if np.isfinite(scores[k, j]):
                    centres[k, j], scores[k, j] = self._descend(k, centres[k, j], scores.item(k, j))
        count, starts = self.effort.pattern, np.arange(centres.shape[1])
        for _ in range(self.effort.rounds):
            # A pattern search, which kinks, jumps and undefined places do not mislead.
            lengths = _pattern_lengths(count, self._size == 1)
            steps = radii[..., None, None] * lengths[:, None] * self._directions(count)
            moves = centres[:, :, None] + steps * self.units[:, None]
            moves = self._admitted(moves.reshape(len(centres), -1, self._size))
            found = self._scores(moves)
            best = found.reshape(*scores.shape, count).argmin(axis=2)
            where = self._line, starts * count + best
            is_better = found[where] < scores
            centres[is_better], scores[is_better] = moves[where][is_better], found[where][is_better]
            if self._size == 1:
                radii = radii * np.where(is_better & (lengths[best] == 1), 1.0, 2 / count)
            else:
                radii = radii * np.where(is_better, 2 * np.sqrt(lengths[best]), 0.3)
            if radii.max() < 1e-11:
                break
        ranked: Floats = centres[self._line, scores.argsort(axis=1, kind="stable")]
        return ranked

    def _descend(self, k: int, centre: Floats, score: float) -> tuple[Floats, float]:
        blocks = -(-self._size // MOST_DESCENDING)
        rounds = max(1, min(self.effort.descent // 8, 3 * blocks)) if blocks > 1 else 1
        order = np.concatenate([self._generator.permutation(self._size) for _ in range(4)])
        for first in range(0, rounds * MOST_DESCENDING, MOST_DESCENDING):
            chosen = np.unique(order[first : first + min(MOST_DESCENDING, self._size)])
            end = self._quasi_newton(k, centre, chosen, self.effort.descent // rounds)
            found = self._scores(end[None, None], slice(k, k + 1))[0, 0]
            if found < score:
                centre, score = end, found
        return centre, score

    def _quasi_newton(
        self, k: int, centre: Floats, chosen: np.typing.NDArray[np.intp], iterations: int
    ) -> Floats:
        """Sequential quadratic programming in the `chosen` decisions, with everything scaled."""
        one, view = self.cohort[k : k + 1], self.view
        least, most = self._least[k, 0], self._most[k, 0]
        units = np.maximum(self.units[k, 0], np.abs(centre - self.base[k, 0]))
        # A sample's cost is ragged where prices jump, and a longer step sees through that.
        steps = units * (1e-6 if view.costs.is_exact else 1e-4)

        def place(z: bytes) -> Floats:
            move = centre.copy()
            move[chosen] += np.nan_to_num(np.frombuffer(z)) * units[chosen]
            return np.asarray(np.clip(move, least, most))

        @lru_cache(1)
        def values(z: bytes) -> Floats:
            rise, rows = view(one, place(z)[None, None])
            found = np.append(rise, rows)
            return np.where(np.isfinite(found), found / scale, 1e6)

        @lru_cache(1)
        def slopes(z: bytes) -> Floats:
            return np.asarray(view.slopes(one, place(z), steps, chosen) * units[chosen])

        origin = np.zeros(len(chosen))
        steepest = np.abs(slopes(origin.tobytes())[0]).max()
        scale = np.append(3 * steepest or 1.0, self.row_units[k] if self._tangents else [])
        moves = np.append(False, slopes(origin.tobytes())[1:].any(axis=1))
        is_equality = np.append(False, self._is_equality[k])
        kinds = {"eq": moves & is_equality, "ineq": np.append(False, ~self._is_equality[k])}
        constraints = [
            {
                "type": kind,
                "fun": lambda z, rows=rows: -values(z.tobytes())[rows],
                "jac": lambda z, rows=rows: -slopes(z.tobytes())[rows] / scale[rows, None],
            }
            for kind, rows in kinds.items()
            if rows.any()
        ]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            end = minimize(
                lambda z: values(z.tobytes())[0],
                origin,
                jac=lambda z: slopes(z.tobytes())[0] / scale[0],
                method="SLSQP",
                bounds=np.column_stack(
                    [(b - centre)[chosen] / units[chosen] for b in (least, most)]
                ),
                constraints=constraints,
                options={"maxiter": iterations, "ftol": 1e-12},
            )
        return place(end.x.tobytes())


@lru_cache
def _pattern_lengths(count: int, is_line: bool) -> Floats:
    pairs = count // 2
    lengths = np.arange(1, pairs + 1) / pairs if is_line else 0.3 ** (np.arange(pairs) % 3)
    return np.repeat(lengths, 2)
