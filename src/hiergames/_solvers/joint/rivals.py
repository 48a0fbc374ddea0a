"""Several leaders in the joint space: each in turn takes its best response (Gauss-Seidel)."""

from __future__ import annotations

import numpy as np

from hiergames._model.spec import Floats
from hiergames._solvers.joint.judges import as_the_solvers_react
from hiergames._solvers.joint.refinement import Solution
from hiergames._solvers.joint.search import Search
from hiergames._solvers.joint.settings import SETTINGS
from hiergames._solvers.joint.space import Box, Space


def own_space(space: Space, k: int, position: Floats) -> Space:
    """Leader k's program, with its rivals held at `position` and their own rows left out."""
    upper = space.session.problem.upper
    held = np.array(
        [e for j, one in enumerate(upper.leaders) if j != k for e in one.entries], np.intp
    )
    box = Box(space.box.lower.copy(), space.box.upper.copy())
    box.lower[held] = box.upper[held] = position[held]
    theirs = space.leader_rows[[upper.leaders[k].number not in row.binds for row in upper.rows]]
    box.lower[theirs], box.upper[theirs] = -np.inf, np.inf
    return space.aimed(np.eye(len(upper.leaders))[k], box)


def best_responses(space: Space, position: Floats) -> Solution | None:
    """A position from which no leader moves, if the rounds reach one.

    Rounds are local until they settle; then one searches everywhere, and ends it if nobody moves.
    They would not find the variational equilibrium, so a shared constraint rules them out.
    """
    upper = space.session.problem.upper
    if any(len(row.binds) > 1 for row in upper.rows) or any(
        one.loss is None for one in upper.leaders
    ):
        return None
    is_thorough, last = False, np.inf
    for _ in range(SETTINGS.rounds):
        before, found = position, []
        for k in range(len(upper.leaders)):
            own = own_space(space, k, position)
            search = Search(
                own, as_the_solvers_react, SETTINGS.confirming_work, SETTINGS.confirming_work
            )
            search.descend(position, is_local=True, walks=True)
            if is_thorough or search.best is None:
                search.run([])
                if search.refused is not None and search.would_better(search.refused):
                    search.resume()
            if search.best is None or search.is_unbounded:
                return None
            position = search.best.position
            found.append(search.best)
        move = np.abs(position - before)
        size = float((move / np.maximum(np.abs(position), 1))[: space.controls].max())
        if is_thorough and size <= SETTINGS.feasibility:
            # What is left of a geometric series, whose ratio the last two rounds give.
            left = move / (1 - min(size / max(last, 1e-300), 0.99))
            error = left + np.max([one.error for one in found], axis=0)
            multipliers = np.sum([one.multipliers for one in found], axis=0)
            residual = max(one.residual for one in found)
            return found[-1]._replace(error=error, multipliers=multipliers, residual=residual)
        is_thorough, last = size <= SETTINGS.feasibility, size
    return None
