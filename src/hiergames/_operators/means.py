"""The hidden entries for `hg.expect` in objectives, set to match given decisions."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from hiergames._compiler.problem import Averaging, Compiled, Problem
from hiergames._model.spec import Floats
from hiergames._runtime.session import Session
from hiergames._sampling.plan import Keys, SamplePlan
from hiergames._util.errors import ModelError


def with_means(
    session: Session, points: Floats, plan: SamplePlan, keys: Keys | None = None
) -> Floats:
    """`points` with each mean taken on these draws, or fresh ones; NaN where it is undefined."""
    problem, means = session.problem, session.problem.upper.means
    if not means:
        return points
    points, batch = points.copy(), plan.batch(session.keys(plan) if keys is None else keys)
    for depth in range(1, _depth(problem) + 1):
        compiled = plan.program(partial(_quantities, problem, depth))
        entries = [mean.entry for mean in means if mean.depth == depth]
        points[:, entries] = session.means(compiled, points, batch).mean(axis=1)
    return points


def through_means(problem: Problem, point: Floats, gradient: Callable[[Floats], Floats]) -> Floats:
    """`gradient` once the means' multipliers pass on all that the means do to the costs."""
    entries = [mean.entry for mean in problem.upper.means]
    point = point.copy()
    for _ in range(_depth(problem)):
        point[problem.size - len(entries) :] -= gradient(point)[entries]
    return gradient(point)


def refuse_means(problem: Problem, who: str, remedy: str) -> None:
    for mean in problem.upper.means[:1]:
        raise ModelError(
            f"{who} does not handle the hg.expect in the objective of "
            f"{problem.model.players[mean.player].name}, which has no closed form. {remedy}"
        )


def _depth(problem: Problem) -> int:
    return max((mean.depth for mean in problem.upper.means), default=0)


def _quantities(problem: Problem, depth: int, averaging: Averaging) -> Compiled:
    def build() -> Compiled:
        nodes = [mean.quantity for mean in problem.upper.means if mean.depth == depth]
        return problem.compile_means(problem.lower.solved(nodes), averaging)

    return problem.kept(("quantities of means", depth, averaging), build)
