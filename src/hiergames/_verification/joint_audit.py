"""Verifies one leader's point in the joint space, where ties can go its way."""

from __future__ import annotations

import numpy as np

from hiergames._model.spec import Floats
from hiergames._runtime.failures import show_values
from hiergames._runtime.session import Session
from hiergames._solvers.joint.judges import require_sound_followers
from hiergames._solvers.joint.route import judge_for, summed_space
from hiergames._solvers.joint.search import Search
from hiergames._solvers.joint.settings import SETTINGS
from hiergames._verification.leader_problem import RESOLUTION


class JointAudit:
    """The best that the leader can get near `point`, against the best that it can get anywhere."""

    def __init__(self, session: Session, point: Floats, error: Floats | float) -> None:
        self.upper, self.gains, self.best = session.problem.upper, np.zeros(1), point.copy()
        self.objections: list[str] = []
        space, count = summed_space(session), len(point)
        units, entries = space.units[:count], np.arange(count)
        centre, work = point / units, SETTINGS.proving_work
        radius = np.maximum(error / units, RESOLUTION * np.maximum(np.abs(centre), RESOLUTION))
        radius[space.whole] = 0
        start = [np.append(centre, np.zeros(space.controls - count))]
        here, near = (
            Search(
                space.aimed(space.shares, space.box.within(entries, centre - r, centre + r)),
                judge_for(session),
                work,
                work,
            )
            .run(start)
            .best
            for r in (0 * radius, radius)
        )
        anywhere = Search(space, judge_for(session), work).run(start)
        name, best = self.upper.leaders[0].player.name, anywhere.best
        if best is not None:
            require_sound_followers(space, best, may_tie=session.problem.model.is_optimistic)
            self.best = best.position[:count] * units + 0.0
        here, near = here or near, near or here
        if here is None or near is None:
            self.gains[0] = np.inf
            self.objections.append(
                "It violates a bound or a constraint, or the followers have no solution there."
            )
        elif anywhere.is_unbounded:
            self.gains[0] = np.inf
            self.objections.append(f"The cost of leader {name} falls without limit.")
        elif best is not None:
            self.gains[0] = max(here.cost - best.cost, 0.0) * space.cost_unit
            if near.cost - best.cost > SETTINGS.feasibility * best.scale:
                move = show_values(self.upper.by_name(self.best))
                self.objections.append(
                    f"Leader {name} gains {self.gains[0]:.4g} by moving to {move}."
                )
