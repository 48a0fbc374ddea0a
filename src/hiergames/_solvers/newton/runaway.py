"""What it means when a game's unknowns run away."""

from __future__ import annotations

import numpy as np

from hiergames._compiler.kkt import ON_UNKNOWN
from hiergames._kernels.newton import ROUNDING
from hiergames._model.spec import Floats
from hiergames._runtime.session import Session
from hiergames._util.errors import ModelError, SolveError


def require_bounded(session: Session, point: Floats, room: Floats) -> None:
    """Raise once `point` is so large that the `room` of its start is lost in its rounding."""
    runaway = np.flatnonzero(np.abs(point) * ROUNDING > room)
    if not runaway.size:
        return
    upper, entry = session.problem.upper, int(runaway[0])
    owner, value = upper.owner_of(entry), point[entry]
    if entry >= upper.controls:
        row = upper.rows[entry - upper.controls].value
        raise (SolveError if upper.g.depends[row] & ON_UNKNOWN else ModelError)(
            f"{owner[0].upper()}{owner[1:]} grew without limit, so the leaders' constraints "
            "probably cannot all be met. Loosen one."
        )
    if any(leader.loss is None and entry in leader.entries for leader in upper.leaders):
        raise SolveError(
            f"The variational inequality of {owner} seems to have no solution: its map still "
            f"pushes outward at {value:.3g}. Give it bounds, or check the sign of the map, which "
            "is that of a marginal cost."
        )
    raise SolveError(
        f"The problem of {owner} looks unbounded: it still gains at {value:.3g}. Give it "
        "bounds or a cost that grows, and check minimize against maximize."
    )
