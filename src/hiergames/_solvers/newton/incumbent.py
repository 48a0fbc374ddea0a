"""The best point so far, which a run does not give up for one from which a leader would go back.

Newton steps seek roots and never compare costs, so they can leave a good basin for a poor one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hiergames._model.spec import Floats
from hiergames._operators.operator import Operator
from hiergames._sampling.confidence import half_width, replicate_errors
from hiergames._sampling.plan import SamplePlan
from hiergames._solvers.newton.newton import ROUNDING


class Incumbent(NamedTuple):
    point: Floats
    error: Floats

    def distances(self, point: Floats, error: Floats, units: Floats) -> Floats:
        """By entry, how many units further from `point` it is than both errors explain."""
        return np.maximum(np.abs(point - self.point) - 2 * (error + self.error), 0) / units

    def preferred(
        self, operator: Operator, plan: SamplePlan, point: Floats, distances: Floats
    ) -> Floats | None:
        """`point` with the decision of a leader who gains by going back, if there is one.

        Those who moved furthest are asked, as many as a plan has replicates. The closing check
        asks the rest.
        """
        upper = operator.session.problem.upper
        furthest = np.argsort(-distances[: upper.decisions], kind="stable")
        ranks = {entry: k for k, entry in enumerate(furthest[distances[furthest] > 0].tolist())}
        movers = [
            (min(moved), k)
            for k, leader in enumerate(upper.leaders)
            if leader.loss is not None
            and (moved := [ranks[e] for e in leader.entries if e in ranks])
        ]
        asked = [k for _, k in sorted(movers)[: plan.replicates]]
        if not asked:
            return None
        points = np.tile(point, (len(asked) + 1, 1))
        for row, k in zip(points, asked, strict=False):
            row[upper.leaders[k].entries] = self.point[upper.leaders[k].entries]
        unpriced = points * (np.arange(len(point)) < upper.controls)
        with operator.session.exploring():
            costs = operator.costs(unpriced, plan, operator.session.keys(plan))
        rows = -costs.mean(axis=1)[:, len(upper.leaders) + upper.controls :]
        excess = np.where([row.is_equality for row in upper.rows], np.abs(rows), rows)
        is_feasible = (excess <= np.maximum(excess[-1], 0)).all(axis=1)
        for line, k in enumerate(asked):
            gains = costs[-1, :, k] - costs[line, :, k]
            doubt = half_width(replicate_errors(gains)) + ROUNDING * np.abs(costs[-1, :, k]).max()
            if is_feasible[line] and gains.mean() > doubt:
                return np.asarray(points[line])
        return None
