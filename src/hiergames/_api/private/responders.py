"""The two ways in which a player finds a relaxed, inexact proximal best response."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

import numpy as np

from hiergames._api.job import Job, Options
from hiergames._api.private.messages import Effort
from hiergames._api.progress import Progress
from hiergames._api.sweep import with_defaults
from hiergames._compiler.problem import Problem
from hiergames._model.spec import Floats
from hiergames._operators.jumps import jump_suspects
from hiergames._operators.operator import Operator
from hiergames._operators.start import with_thresholds
from hiergames._results.result import Result
from hiergames._runtime.projector import FeasibleRegion
from hiergames._runtime.session import NOTHING, Session
from hiergames._sampling.plan import SamplePlan
from hiergames._solvers.best_response.pace import FIRST_BATCH
from hiergames._solvers.best_response.smoothed_game import LEAST_RADIUS, SmoothedGame


@dataclass(frozen=True)
class ResponseSettings:
    # Any share up to one converges in a potential game. Nearly all the way is fastest, and does
    # not damp a game whose best responses circle into looking settled.
    relaxation: float = 0.9
    # A step length at most doubles from one to the next, so these can cross 2^8 times the first.
    inner_steps: int = 8
    # A row whose steps were this many times the first row's is on another curvature.
    apart: float = 4.0
    # Of the game's own scale, which is rounded up to a power of ten.
    first_radius: float = 0.01
    # The proximal weight over the cost's curvature. A small one slows no flat direction much.
    weight_share: float = 0.02
    # A response need be no closer than this at first, however loose the tolerance.
    loosest_rtol: float = 1e-3


SETTINGS = ResponseSettings()
SOLVE_DEFAULTS = with_defaults({}, "hg.solve")


@dataclass(frozen=True, eq=False)
class OwnProblem:
    """The compiled form of an `OwnGame`, with the values of the parameters that it declared."""

    problem: Problem
    declared: Floats

    @property
    def size(self) -> int:
        return self.problem.upper.decisions

    def parameters(self, profile: Floats, weights: Floats | None = None) -> Floats:
        own, rivals = profile[: self.size], profile[self.size :]
        return np.concatenate([self.declared, rivals, own, 0 * own if weights is None else weights])

    def solve(
        self, profile: Floats, key: int, rtol: float, deadline: float | None, weights: Floats | None
    ) -> Result:
        """The proximal response; with no `weights`, the best one, after a search for deviations."""
        start = self.problem.upper.by_name(profile)
        seconds = None if deadline is None else max(deadline - time.monotonic(), math.ulp(1.0))
        given = {"rtol": rtol, "start": start, "max_time": seconds, "check": weights is None}
        options = Options.checked(self.problem.model, **SOLVE_DEFAULTS | given)
        job = Job(self.problem, options, self.parameters(profile, weights), key)
        return job.solve(Progress(False))

    def whole_point(self, session: Session, profile: Floats) -> Floats:
        point = np.zeros(self.problem.size)
        point[: self.size] = profile[: self.size]
        return with_thresholds(session, point)

    def proximal_weights(self, profile: Floats, natural: Floats, key: int) -> Floats:
        """From how the cost changes over the size of each variable, so that units do not matter."""
        session = Session(self.problem, self.parameters(profile), key)
        centre, weights = self.whole_point(session, profile), np.zeros(self.size)
        groups = [g.entries for g in self.problem.upper.groups if g.entries.stop <= self.size]
        plan = SamplePlan(replicates=1)
        for entries in groups:
            # The signs alternate, since a cost may be flat along the sum of a variable's entries.
            size = max(np.abs(centre[entries]).max(), natural[entries].max() / 10)
            points = np.tile(centre, (3, 1))
            signs = (-1.0) ** np.arange(entries.stop - entries.start)
            points[:2, entries] += np.outer([-size, size], signs)
            points = np.clip(points, *session.bounds)
            with session.exploring():
                costs = Operator(session).costs(points, plan, session.keys(plan))[:, 0, 0]
            rises = np.nan_to_num(np.abs(costs[:2] - costs[2]), posinf=0)
            weights[entries] = SETTINGS.weight_share * rises.sum() / (size**2 * len(signs))
        return weights


def suits_the_kernel(session: Session) -> bool:
    """Whether zeroth-order steps are the cheaper way, or the only one that needs no differences.

    With one decision the estimator is a central difference, and adds no noise of its own.
    """
    problem, upper = session.problem, session.problem.upper
    if upper.leaders[0].loss is None or jump_suspects(problem):
        return False
    is_projected = FeasibleRegion(session, private_only=True).is_projected[upper.controls :].all()
    return bool(is_projected) and (upper.controls == 1 or not problem.has_derivatives)


class KernelResponder(SmoothedGame):
    """ARSPBR's own update, for a game with one leader whose parameters change at every call."""

    def __init__(self, own: OwnProblem, session: Session, natural: Floats, start: Floats) -> None:
        super().__init__(session)
        self._own, self._fitted = own, np.zeros((1, 1))
        self._units, self._metric = self.balanced(natural)
        self._hidden = start[own.size :]

    def respond(
        self, profiles: Floats, keys: list[int], effort: Effort
    ) -> tuple[Floats, int] | None:
        """The decisions and the count of samples; None if a step left the game's domain."""
        size, samples = self._own.size, 0
        radii = SETTINGS.first_radius * 0.5**effort.narrowings * self._units
        least = math.sqrt(LEAST_RADIUS) * np.abs(profiles[:, :size]).max() * effort.rtol
        self.set_radii(np.maximum(radii, least * self._units / self._units[0]), stay_inside=True)
        batch = FIRST_BATCH << (self.widest - 1).bit_length() + effort.doublings
        batches = np.full(SETTINGS.inner_steps, batch if self.is_noisy else 1, dtype=np.int64)
        settings = np.array([[SETTINGS.inner_steps], [0.0], [1.0], [SETTINGS.relaxation]])
        # All rows start from one step length and threshold, so that equal keys mean equal maps.
        points = np.hstack([profiles[:, :size], np.tile(self._hidden, (len(keys), 1))])
        # But a row that is off the first one's kink would crawl at the length that suits the kink.
        lengths = np.resize(self._fitted, (len(keys), 1))
        lengths[lengths <= SETTINGS.apart * lengths[0]] = lengths[0]
        for profile, point, fitted, key in zip(profiles, points, lengths, keys, strict=True):
            self._face(profile)
            status = self.kernel.update(
                *(point, fitted, np.zeros(1), key, 0, settings, 2, True),
                *(batches, None, self._metric, np.ones(1)),
            )
            samples += self.kernel.evaluations
            if not self.succeeded(status, quasi=True):
                return None
        self._fitted, self._hidden = lengths, points[0, size:]
        return points[:, :size], samples

    def _face(self, profile: Floats) -> None:
        session = self.session
        session.parameters = self._own.parameters(profile)
        for compiled, runner in zip(self.programs, self._runners, strict=True):
            status = runner.configure(session.parameters)
            if not session.succeeded(status, runner, compiled, NOTHING, None):
                raise session.error()
