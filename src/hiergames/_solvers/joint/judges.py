"""Whether an optimum of a piece is a solution of the game: will the followers really do that?"""

from __future__ import annotations

from functools import cache

import numpy as np

from hiergames._kernels.status import Status
from hiergames._model.spec import Floats
from hiergames._operators.follower_checks import require_determined, require_monotone
from hiergames._operators.follower_optimality import better_response
from hiergames._solvers.joint.refinement import Solution, inward
from hiergames._solvers.joint.settings import SETTINGS
from hiergames._solvers.joint.space import Box, Space


def as_it_stands(space: Space, solution: Solution, piece: Box) -> Solution:
    return solution


def as_the_leader_likes(space: Space, solution: Solution, piece: Box) -> Solution | None:
    """Any solution of the followers' conditions will do, provided that it is a best response."""
    return None if complaint(space, solution) else solution


def as_the_solvers_react(space: Space, solution: Solution, piece: Box) -> Solution | None:
    """The nearest position at which the followers, left to themselves, do as well by the leader."""
    direction = cache(lambda: inward(space, solution.position, piece))
    lower, upper = (bound[: space.size] for bound in piece)
    for nudge in (0.0, *SETTINGS.nudges):
        move = nudge * direction() if nudge else np.zeros(space.size)
        position = space.reacting(np.clip(solution.position + move, lower, upper)[: space.controls])
        if position is None:
            continue
        cost, entries = space.values(position)
        is_within = (space.box.excess(entries)[space.leader_rows] <= SETTINGS.feasibility).all()
        if (
            is_within
            and cost <= solution.cost + (SETTINGS.stationarity + 2 * nudge) * solution.scale
        ):
            return solution._replace(cost=cost, position=position, error=solution.error + abs(move))
    return None


def complaint(space: Space, solution: Solution) -> str | None:
    """Who can do better than the solution has it, if any follower can."""
    unknowns = space.controls + np.arange(space.fields.size).reshape(space.fields.shape)
    # Conditions that hold to the tolerance leave a gain of this much, in a follower's own money.
    slack = 10 * SETTINGS.feasibility * (space.units[space.fields] * space.units[unknowns])
    return better_response(
        space.session,
        point_of(space, solution),
        space.table(solution.position),
        slack.max(initial=0),
    )


def require_sound_followers(space: Space, solution: Solution, *, may_tie: bool) -> None:
    """The checks that the default method makes at its answer."""
    session, point = space.session, point_of(space, solution)
    require_monotone(session, point)
    failure = (
        None if space.reacting(solution.position[: space.controls]) is not None else session.failure
    )
    if failure is not None and failure.status == Status.NOT_MONOTONE:
        # A closed form also fails for a flat cost, which is only a tie.
        jacobian = space.sparse_slopes(solution.position)[1]
        own = jacobian[space.fields.ravel() - space.size, np.arange(space.controls, space.size)]
        if own.min() < -SETTINGS.feasibility:
            session.failure = failure._replace(sample=-1)
            raise session.error()
    if not may_tie:
        reach = np.zeros(len(point))
        reach[: space.controls] = (
            1e-3 * np.maximum(np.abs(solution.position), 1) * space.units[: space.size]
        )[: space.controls]
        reach[space.whole] = 0
        require_determined(session, point, reach)


def point_of(space: Space, solution: Solution) -> Floats:
    controls = (solution.position * space.units[: space.size])[: space.controls]
    return np.append(controls, solution.multipliers) + 0.0
