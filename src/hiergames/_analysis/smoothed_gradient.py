"""The zeroth-order estimator as one public call."""

from __future__ import annotations

from typing import Any

import numpy as np

from hiergames._analysis.kernel_calls import Point, session_at
from hiergames._errors import ModelError
from hiergames._methods.arguments import positive_number, whole_number
from hiergames._methods.smoothed_game import LEAST_RADIUS, SmoothedGame, require_objectives
from hiergames._model.game import Game
from hiergames._model.spec import Floats


def smoothed_gradient(
    game: Game,
    point: Point,
    *,
    radius: float,
    samples: int,
    rng: Any = None,
    threads: int | None = None,
    parameters: dict[str, Any] | None = None,
) -> dict[str, Floats]:
    """Each leader's smoothed loss gradient in its own decision, from loss values alone.

    The smoothed loss is the expected loss averaged over a ball around the leader's own decision.
    Each sample takes a direction and a draw, and solves the followers at the two opposite points
    of the sphere. The estimate is unbiased, at kinks too. Constraints add nothing.

    The ball may reach outside the leader's feasible set. If the loss is undefined there, the
    nearest ball that fits inside is used instead.

    Parameters
    ----------
    game : Game
    point : Result or dict
        The leaders' decisions by name.
    radius : float
        Of the ball, which spans all the variables that a leader owns.
    samples : int
        How many independent draws, for each leader.
    rng, threads, parameters : optional
        As in `solve`.

    Returns
    -------
    dict
        An array for each leader variable, by name.
    """
    radius, count = positive_number(radius, "radius"), whole_number(samples, "samples")
    session, full = session_at(game, point, parameters, rng, threads)
    upper = session.problem.upper
    if not upper.leaders:
        raise ModelError("The game has no leaders, so it has no gradient.")
    require_objectives(session.problem, "hg.smoothed_gradient", "hg.pseudo_gradient")
    largest = np.abs(full[: upper.decisions]).max()
    if radius < LEAST_RADIUS * largest:
        raise ModelError(
            f"A radius of {radius:g} is lost in rounding beside a decision of {largest:g}. "
            "Use a larger one."
        )
    smoothed = SmoothedGame(session)
    smoothed.set_radii(radius * (np.arange(upper.size) < upper.decisions), stay_inside=False)
    gradient = smoothed.gradients(full, session.fresh_batch(1, count, quasi=False))[0]
    if np.isnan(gradient).any():
        raise session.error()
    return upper.by_name(gradient)
