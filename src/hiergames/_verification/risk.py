"""The cost of a leader with CVaR at any decisions, each with its own best threshold."""

from __future__ import annotations

from functools import partial

import numpy as np

from hiergames._compiler.backend.draws import Draws
from hiergames._compiler.problem import Compiled
from hiergames._model.spec import Floats
from hiergames._operators.means import with_means
from hiergames._runtime.session import Session
from hiergames._runtime.work import Work
from hiergames._sampling.plan import Batch, Keys, SamplePlan, strata
from hiergames._util.errors import Undefined

# A tail mean needs about this many draws beyond its quantile.
TAIL_DRAWS = 16


class Risks:
    """Its scenarios have weights, from strata or a table, which the core's quantiles do not."""

    def __init__(self, session: Session) -> None:
        self.session, leaders = session, session.problem.upper.leaders
        self.leaders = [k for k, leader in enumerate(leaders) if leader.threshold is not None]
        risks = np.array([leaders[k].player.risk for k in self.leaders]).reshape(-1, 2)
        self._levels, self._weights = risks.T
        fewest = int(TAIL_DRAWS / (1 - self._levels.max())) if self.leaders else 1
        self.fewest_points = 1 << min((fewest - 1).bit_length(), 18)

    def work(self, usual: Work) -> Work:
        """With what the interpreter and the sorting add."""
        return Work(usual.point + 1e5 * bool(self.leaders), usual.sample + 100 * len(self.leaders))

    def at(self, point: Floats, plan: SamplePlan, keys: Keys) -> Floats:
        """Rockafellar and Uryasev's form, by replicate and averse leader."""
        problem = self.session.problem
        if problem.upper.means and len(keys) > 1:
            return np.vstack([self.at(point, plan, key) for key in keys[:, None]])
        point = with_means(self.session, point[None], plan, keys)[0]
        values = plan.program(problem.values)
        compiled = problem.kept(("losses and weights", values), partial(self._losses, values))
        batch = Batch(keys, values.outcomes) if values.is_exact else plan.batch(keys)
        try:
            parts = strata(batch, problem.dimensions)
            drawn = np.hstack([self._weighed(compiled, point, *part) for part in parts])
        except Undefined:
            return np.full((len(keys), len(self.leaders)), np.nan)
        chances, losses = drawn[..., :1], drawn[..., 1:]
        pooled = losses.reshape(-1, losses.shape[2])
        order, each = pooled.argsort(axis=0), np.arange(pooled.shape[1])
        below = chances.ravel()[order].cumsum(axis=0) < self._levels * len(keys)
        threshold = pooled[order[np.minimum(below.sum(axis=0), len(order) - 1), each], each]
        excess = (chances * np.maximum(losses - threshold, 0)).sum(axis=1)
        tail = threshold + excess / (1 - self._levels)
        risks: Floats = (1 - self._weights) * (chances * losses).sum(axis=1) + self._weights * tail
        return risks

    def _weighed(self, compiled: Compiled, point: Floats, chance: float, part: Batch) -> Floats:
        """By replicate and sample, its probability and then the losses."""
        draw = partial(self.session.draws, compiled, point, quasi=True, window=part.window)
        drawn = np.stack([draw(key, part.samples) for key in part.keys.tolist()])
        drawn[..., 0] *= chance / part.samples
        return drawn

    def _losses(self, values: Compiled) -> Compiled:
        problem = self.session.problem
        losses = problem.solved([problem.upper.leaders[k].loss or 0 for k in self.leaders])
        weight = Draws(problem.g, problem.model, values.enumerated).weight()
        return problem.compile_samples([weight, *losses], enumerated=values.enumerated)
