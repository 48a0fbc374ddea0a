"""The search for a leader's best deviation on one sample: a wide scan, then local descents."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from hiergames._kernels.newton import NARROW_STEP
from hiergames._model.spec import Floats
from hiergames._verification.leader_problem import RESOLUTION, DeviationCosts, LeaderBatch, Tangent
from hiergames._verification.multistart import descend_together, moves_per_descent
from hiergames._verification.scan import Reach

# An infeasible move is scored by its violation times this, so that it ranks after all others.
INFEASIBLE = 1e150
ROW_SLACK = 1e-9
# A move within this share of a decision's size of another lies in the same basin.
BASIN = 0.1


@dataclass(frozen=True)
class Effort:
    """How about so many `moves` are spent on a leader with `size` decisions."""

    moves: float
    size: int
    swarm_moves: float = 0.0  # For short descents side by side, which need an exact cost.

    # Each of the best moves of the scan is refined, up to this many.
    max_starts: int = 8
    # Moves in a round of the pattern search on a line, whose bracket shrinks by half as many.
    pattern: int = 10
    # A quasi-Newton descent moves at most this many decisions at a time, as its work is cubic.
    max_descending: int = 100
    # More descents side by side than this seldom find another basin.
    max_swarm: int = 256

    @property
    def starts(self) -> int:
        most = self.max_starts if self.size <= self.max_descending else 2
        return int(np.clip(np.sqrt(self.moves / 3 / self.pattern), 2, most))

    @property
    def swarm(self) -> int:
        count = int(min(self.swarm_moves / moves_per_descent(self.size), self.max_swarm))
        return count if self.size > 1 and count >= max(self.max_starts, self.size) else 0

    @property
    def scan(self) -> int:
        """Half of the moves on a line. Otherwise descents take their share."""
        return max(int(self.moves / 2 / min(self.size, 2)), 4 * self.swarm)

    @property
    def round(self) -> int:
        return self.pattern * min(self.size, self.max_starts)

    @property
    def rounds(self) -> int:
        each = self.moves / 2 / min(self.size, 2) / self.starts
        return int(np.clip(each / self.round, 2, self.max_descending))

    @property
    def iterations(self) -> int:
        each = self.moves / 4 / self.starts / (min(self.size, self.max_descending) + 1)
        return int(np.clip(each, 3, self.max_descending + self.size))


class Search:
    """Arrays of moves are indexed by leader, move and decision."""

    def __init__(
        self, view: DeviationCosts, batch: LeaderBatch, sizes: Floats, effort: Effort
    ) -> None:
        self.view, self.batch, self.effort = view, batch, effort
        self.reach = reach = Reach(view.costs.session, batch, view.base, sizes)
        self.base, self.units = reach.base, reach.units
        self._least, self._most = reach.least, reach.most
        self._generator = view.costs.session.generator
        self._size, self._line = batch.entries.shape[1], np.arange(len(batch))[:, None]
        self._is_equality = view.costs.is_equality[batch.rows]
        self._tangents = [
            Tangent(view, batch[k : k + 1], self.base[k, 0], self.units[k, 0])
            for k in range(len(batch) if batch.rows.size else 0)
        ]
        self.row_units = np.array([tangent.row_units for tangent in self._tangents])

    def run(self, proposals: Floats) -> Floats:
        """A few locally best moves for each leader, those of the best basins first.

        The scan takes in each leader's part of the points that are the rows of `proposals`.
        """
        proposed = proposals[:, self.batch.entries].swapaxes(0, 1)
        moves = self._admitted(np.hstack([self.reach.scan(self.effort.scan), proposed]))
        if self._size == 1:
            return self._refine(*self._valleys(moves))
        if not self.effort.swarm:
            return self._refine(*self._scattered_bests(moves, self._scores(moves), 1.0))
        ends, scores = zip(*(self._swarm(k, scan) for k, scan in enumerate(moves)), strict=True)
        return self._refine(*self._scattered_bests(np.array(ends), np.array(scores), BASIN))

    def polish(self, view: DeviationCosts, effort: Effort, moves: Floats) -> Floats:
        """`moves` adapted to a larger sample, and a move near the point that a small one hid."""
        self.view, self.effort = view, effort
        centres = np.hstack([moves[:, : effort.starts], self.base])
        return self._refine(centres, np.full(centres.shape[:2], BASIN))

    def _scores(self, moves: Floats, chosen: slice = slice(None)) -> Floats:
        rise, rows = self.view(self.batch[chosen], moves)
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
            return self.view(self.batch[member], moves[None])[0][0, :, 0]

        def trial(moves: Floats) -> tuple[Floats, Floats]:
            admitted = self._admitted(moves[None], member)
            return admitted[0], self._scores(admitted, member)[0]

        scores = self._scores(scan[None], member)[0]
        # Moves next to the point lead back to it, and undefined ones nowhere.
        is_idle = (np.abs(scan - self.base[k]) < BASIN * self.units[k]).all(axis=1) | np.isinf(
            scores
        )
        luck = self._generator.random(len(scan)) + is_idle
        luck[np.lexsort((scores, is_idle))[: count // 4]] = -1
        luck[scores.argmin()] = -2
        bounds = self._least[k, 0], self._most[k, 0]
        return descend_together(cost, trial, scan[luck.argsort()[:count]], self.units[k, 0], bounds)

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
            radius = reach * (BASIN + np.abs((centre - self.base) / self.units).max(axis=2) / 2)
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
        count, starts = self.effort.round, np.arange(centres.shape[1])
        for _ in range(self.effort.rounds):
            # A pattern search, which kinks, jumps and undefined places do not mislead.
            lengths = _pattern_lengths(count, self._size == 1)
            steps = radii[..., None, None] * lengths[:, None] * self.reach.directions(count)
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
                radii = radii * np.where(is_better, 2 * np.sqrt(lengths[best]), 1 / 3)
            if radii.max() < NARROW_STEP * RESOLUTION:
                break
        return self._distinct_first(centres[self._line, scores.argsort(axis=1, kind="stable")])

    def _distinct_first(self, ranked: Floats) -> Floats:
        """Moves in the basin of a better one go last: a larger sample may favour another basin."""
        gaps = np.abs(ranked[:, :, None] - ranked[:, None]) / self.units[:, None]
        is_repeat = np.tril(gaps.max(axis=3) < BASIN, -1).any(axis=2)
        return np.asarray(ranked[self._line, is_repeat.argsort(axis=1, kind="stable")])

    def _descend(self, k: int, centre: Floats, score: float) -> tuple[Floats, float]:
        most, iterations = self.effort.max_descending, self.effort.iterations
        rounds = 1 if self._size <= most else max(1, iterations // self.effort.max_starts)
        order = np.resize(self._generator.permutation(self._size), (rounds, min(most, self._size)))
        for chosen in np.sort(order):
            end = self._quasi_newton(k, centre, chosen, iterations // rounds)
            found = self._scores(end[None, None], slice(k, k + 1))[0, 0]
            if found < score:
                centre, score = end, found
        return centre, score

    def _quasi_newton(
        self, k: int, centre: Floats, chosen: np.typing.NDArray[np.intp], iterations: int
    ) -> Floats:
        """Sequential quadratic programming in the `chosen` decisions, with everything scaled."""
        one, view = self.batch[k : k + 1], self.view
        least, most = self._least[k, 0], self._most[k, 0]
        units = np.maximum(self.units[k, 0], np.abs(centre - self.base[k, 0]))
        steps = units * (NARROW_STEP if view.costs.is_exact(view.sample.plan) else RESOLUTION)

        def place(z: bytes) -> Floats:
            move = centre.copy()
            move[chosen] += np.nan_to_num(np.frombuffer(z)) * units[chosen]
            return np.asarray(np.clip(move, least, most))

        @lru_cache(1)
        def values(z: bytes) -> Floats:
            rise, rows = view(one, place(z)[None, None])
            found = np.append(rise, rows)
            return np.where(np.isfinite(found), found / scale, 1 / NARROW_STEP)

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
                options={"maxiter": iterations, "ftol": NARROW_STEP**2},
            )
        return place(end.x.tobytes())


@lru_cache
def _pattern_lengths(count: int, is_line: bool) -> Floats:
    pairs = count // 2
    lengths = np.arange(1, pairs + 1) / pairs if is_line else 3.0 ** -(np.arange(pairs) % 3)
    return np.repeat(lengths, 2)
