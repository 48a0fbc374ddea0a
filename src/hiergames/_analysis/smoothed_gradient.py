"""The zeroth-order estimator as one public call."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from hiergames._analysis.kernel_calls import Point, by_name, mean_gradient, session_at
from hiergames._compiler.leader_costs import leader_costs
from hiergames._errors import ModelError
from hiergames._methods.arguments import positive_number, whole_number
from hiergames._methods.session import Session
from hiergames._methods.smoothed_game import LEAST_RADIUS, SmoothedGame, require_objectives
from hiergames._methods.strata import Batch
from hiergames._model.game import Game
from hiergames._model.spec import Floats

LONE_NANOSECONDS = 1e5  # Less work than this for a leader wakes no threads.
MOST_IDLE_BYTES = 2**24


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
    radii = np.where(np.arange(upper.size) < upper.decisions, radius, 0.0)
    with _workspace(session, count) as smoothed:
        smoothed.set_radii(radii, stay_inside=False)
        batch = Batch(np.array([session.key], np.uint64), count, quasi=False)
        gradient = mean_gradient(session, full, count, lambda at: smoothed.gradients(at, batch)[0])
        if np.isnan(gradient).any():
            raise smoothed.session.error()
    return by_name(session, gradient)


@contextmanager
def _workspace(session: Session, samples: int) -> Iterator[SmoothedGame]:
    """Setting up outlasts a small batch, so one idle workspace is kept with the game."""
    problem, costs = session.problem, leader_costs(session.problem)
    if samples * costs.most_nanoseconds < LONE_NANOSECONDS:
        session.threads = 1
    idle: list[SmoothedGame] = problem.kept("idle smoothed game", list)
    with problem.lock:
        smoothed = idle.pop() if idle else None
    if (
        smoothed is None
        or smoothed.session.threads != session.threads
        or not np.array_equal(smoothed.session.parameters, session.parameters)
    ):
        smoothed = SmoothedGame(session)
    yield smoothed
    # The default number of threads may change from one call to the next.
    if session.threads and session.threads * costs.workspace_bytes < MOST_IDLE_BYTES:
        idle[:] = [smoothed]
