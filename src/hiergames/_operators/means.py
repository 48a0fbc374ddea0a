"""The hidden entries for `hg.expect` in objectives, set to match given decisions."""

from __future__ import annotations

from collections.abc import Callable

from hiergames._compiler.problem import Averaging, Compiled, Problem
from hiergames._model.spec import Floats
from hiergames._runtime.session import Session
from hiergames._sampling.plan import Batch
from hiergames._util.errors import ModelError


def with_means(session: Session, points: Floats, batch: Batch) -> Floats:
    """`points` with each mean taken on `batch`; NaN where the game is undefined."""
    problem, means = session.problem, session.problem.upper.means
    points = points.copy() if means else points
    for depth in range(1, _depth(problem) + 1):
        compiled = _quantities(problem, depth, "reduced")
        if not compiled.is_exact and 0 < compiled.outcomes <= batch.samples:
            compiled = _quantities(problem, depth, "exact")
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
