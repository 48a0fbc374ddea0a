"""All that `hg.verify` holds against a point: infeasibility, gains and `vi` players' residuals."""

from __future__ import annotations

import numpy as np

from hiergames._kernels.newton import NARROW_STEP
from hiergames._model.spec import Floats
from hiergames._operators.operator import Operator
from hiergames._runtime.failures import listing
from hiergames._sampling.confidence import standard_error
from hiergames._verification.gain_test import REPLICATES, SAFETY, SIGNIFICANT
from hiergames._verification.leader_problem import LeaderBatch, Tangent, leader_batches
from hiergames._verification.regret import THOROUGH, Claim, Regret, regret


class Audit:
    """`given` is the point as it came, and `claim` has it within its bounds."""

    def __init__(self, operator: Operator, claim: Claim, given: Floats) -> None:
        self.upper = upper = operator.session.problem.upper
        minimising = [k for k, leader in enumerate(upper.leaders) if leader.loss is not None]
        found = regret(operator, claim, minimising, THOROUGH)
        self.test, self.costs = found.test, found.test.costs
        self.gains, self.best = np.zeros(len(upper.leaders)), claim.point.copy()
        self.objections: list[str] = []
        small = found.test.small.plan
        points = self.costs.work.affordable(THOROUGH.work / REPLICATES**2, 1, 2**14)
        sample = self.costs.sample(small.sized(REPLICATES, max(points, small.points)))
        self._at_point = self.costs.at(claim.point[None], sample)[0].T
        self._is_defined = bool(np.isfinite(self._at_point).all())
        if not self._is_defined:
            self.objections.append(f"The game is undefined there. {operator.session.error()}")
        self._check_feasibility(given)
        self._record(found)
        self._measure_residuals()

    def _check_feasibility(self, given: Floats) -> None:
        test = self.test
        outside = np.flatnonzero(np.abs(given - test.point) > SAFETY * test.error)
        if outside.size:
            self.objections.append(f"The bounds of {self.upper.owner_of(outside[0])} are violated.")
        excess = np.where(
            self.costs.is_equality, np.abs(test.constraint_values), test.constraint_values
        )
        if excess.max(initial=0) > 0:
            names = dict.fromkeys(self.upper.rows[k].name for k in np.flatnonzero(excess > 0))
            self.objections.append(f"It violates {listing(names)} by up to {excess.max():.4g}.")

    def _record(self, found: Regret) -> None:
        for one, move, gain, *_ in found.deviations:
            is_stranded = not np.isfinite(self._at_point[one.leaders[0]]).all()
            is_forced = is_stranded or self.test.constraint_values[one.rows[0]].any()
            if gain > 0 or (is_forced and np.isfinite(gain) and self.objections):
                self.gains[one.leaders] = np.inf if is_stranded else max(gain, 0.0)
                self.best[one.entries[0]] = move
        if self._is_defined and found.objection is not None:
            self.objections.append(self.test.sentence(found.objection))

    def _measure_residuals(self) -> None:
        """The natural residual of each `vi` player, judged in units set by the point's error."""
        test, costs = self.test, self.costs
        leaders = [k for k, leader in enumerate(self.upper.leaders) if leader.loss is None]
        if not self._is_defined:
            self.gains[leaders] = np.inf
        if not (leaders and self._is_defined):
            return
        part = slice(costs.first_map, costs.first_map + len(test.point))
        field = self._at_point[part].mean(axis=1)
        doubt = test.variation()[part] + SIGNIFICANT / SAFETY * standard_error(self._at_point[part])
        # These steps turn a map that is within doubt of zero into a move within the error.
        steps = test.error / np.maximum(doubt, np.maximum(NARROW_STEP * np.abs(field), 1e-150))
        failing = []
        for batch in leader_batches(costs.problem, leaders):
            entries = batch.entries
            ends, scaled_ends = self._projected_steps(batch, field, steps)
            self.best[entries] = ends
            self.gains[batch.leaders] = np.linalg.norm(ends - test.point[entries], axis=1)
            moved, allowed = np.abs(scaled_ends - test.point[entries]), test.error[entries]
            if batch.rows.size:
                moved, allowed = (
                    np.linalg.norm(length / np.sqrt(steps[entries]), axis=1, keepdims=True)
                    for length in (moved, allowed)
                )
            failing += batch.leaders[~(moved <= SAFETY * allowed).all(axis=1)].tolist()
        if failing:
            worst = max(failing, key=lambda k: float(self.gains[k]))
            self.objections.append(
                f"Leader {self.upper.leaders[worst].player.name} does not solve its variational "
                f"inequality: its residual is {self.gains[worst]:.4g}."
            )

    def _projected_steps(self, batch: LeaderBatch, field: Floats, steps: Floats) -> list[Floats]:
        """Where a step of length one against the map ends, and where one of length `steps` does."""
        test, entries = self.test, batch.entries
        point, lengths = test.point[entries], [np.ones(entries.shape), steps[entries]]
        ends = [point - length * field[entries] for length in lengths]
        if not batch.rows.size:
            return [np.clip(end, *(b[entries] for b in self.costs.session.bounds)) for end in ends]
        view = test.view(test.small.plan)
        for k in range(len(batch)):
            tangent = Tangent(view, batch[k : k + 1], point[k], test.sizes[entries[k]])
            for end, length in zip(ends, lengths, strict=True):
                end[k] = tangent.project(end[k], np.sqrt(length[k]))
        return ends
