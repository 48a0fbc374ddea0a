"""The default method's search for rare, costly events, for any vector of means."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hiergames._compiler.problem import Averaging, Compiled
from hiergames._kernels.newton import LEVELS, enriched_plan
from hiergames._model.spec import Floats
from hiergames._operators.host import Inputs, Traits, inputs_of, unremarked
from hiergames._runtime.session import Session
from hiergames._sampling.plan import Keys, SamplePlan


class Enriched(NamedTuple):
    plan: SamplePlan
    is_richer: bool  # Whether it takes in events that the plan before it did not.
    missed: Floats  # What the tails add that there was no room to sample.
    has_seen_tables: bool  # False if one was too costly to visit in full.


class Means:
    """`means` gives them by replicate, and runs `compiled` so many times for each draw."""

    traits, has_dependent_entries = Traits(), False

    def __init__(
        self,
        session: Session,
        compiled: Compiled,
        means: Callable[[SamplePlan, Keys], Floats],
        runs: int = 1,
    ) -> None:
        self._session, self._compiled, self._means, self._runs = session, compiled, means, runs
        self.dimensions = session.problem.dimensions

    def enriched(
        self, plan: SamplePlan, values: Floats, allowed: Floats, levels: int = LEVELS
    ) -> Enriched:
        """Take in each event that changes a mean by more than its noise and what is `allowed`.

        `values` are the means under `plan`.
        """
        values = np.ascontiguousarray(values)
        with unremarked(self._session):
            return Enriched(*enriched_plan(self, plan, {"levels": levels}, values, allowed))

    def evaluate(self, _: int, point: Floats, plan: SamplePlan, keys: Keys, *rest: float) -> Floats:
        return self._means(plan, keys)[None]

    def inputs(self, plan: SamplePlan) -> Inputs:
        return inputs_of(self._session, plan, self._compiled, self._runs)


def plan_for(
    session: Session, plan: SamplePlan, compile_: Callable[[Averaging], Compiled], point: Floats
) -> SamplePlan:
    """`plan` with the events that matter to any output of a program at `point`."""
    if plan.sums(compiled := compile_("reduced")):
        return plan

    def means(plan: SamplePlan, keys: Keys) -> Floats:
        return np.asarray(session.means(plan.program(compile_), point[None], plan.batch(keys))[0])

    values = means(plan, plan.keys(np.random.default_rng(session.key)))
    rounding = 1e-9 * np.abs(values).max(axis=0)
    return Means(session, compiled, means).enriched(plan, values, rounding).plan
