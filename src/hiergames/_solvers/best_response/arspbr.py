"""ARSPBR: asynchronous, relaxed, smoothed proximal best responses, from values of costs alone."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from hiergames._model.spec import Floats
from hiergames._operators.choice import choose_operator
from hiergames._operators.jumps import jump_suspects
from hiergames._operators.operator import Operator
from hiergames._runtime.failures import listing
from hiergames._runtime.projector import region_program
from hiergames._runtime.session import Session
from hiergames._solvers.assessment import assess
from hiergames._solvers.best_response.pace import LEGS, Pace
from hiergames._solvers.best_response.responses import Responses, Updates
from hiergames._solvers.best_response.smoothed_game import (
    LEAST_RADIUS,
    BallOperator,
    SmoothedGame,
    require_objectives,
)
from hiergames._solvers.driver import Run
from hiergames._solvers.estimate import Estimate
from hiergames._solvers.newton.controller import Stuck
from hiergames._solvers.schedules import Schedule, check_schedule, value_at, values_at
from hiergames._util.errors import ModelError, SolveError, Undefined
from hiergames._util.validation import as_floats

SIDES = {"two-point": 2, "one-point": 1}
SCHEDULES = ("prox_weight", "radius", "step", "relaxation", "inner_steps", "batch")
INNER_STEPS, MOST_INNER_STEPS = 3, 2**20
MOST_RETRIES = 8
WEIGHT_SHARE = 0.1  # As in core/methods/zeroth_response.pxi.


@dataclass(frozen=True, kw_only=True)
class ARSPBR:
    """Settings of the asynchronous relaxed smoothed proximal best-response method.

    In update k one leader, picked at random, moves toward its best response. That is found by
    projected steps t = 1, 2, ... along gradients estimated from values of its cost alone. The
    method suits potential games in which each leader has a convex cost and a feasible set of its
    own. A setting left out is chosen from the game. Counters start at 1.

    Parameters
    ----------
    prox_weight : float or callable, optional
        A response pays this times half its squared distance from the leader's decision. It may be
        a function of k.
    radius : float or callable, optional
        Of the ball over which a cost is averaged, or a function of k. With a number, the answer
        and its tolerance are those of the smoothed game. By default it shrinks toward zero.
    step : float or callable, optional
        The length of every inner step, or a function of t. By default each leader's follows the
        curvature of its smoothed cost.
    relaxation : float or callable, optional
        The share of the way to its response that a leader moves, at most 1; or a function of k.
    inner_steps : float or callable, optional
        The steps of a response, or a function of k; rounded up.
    batch : float or callable, optional
        The independent draws in an inner step, or a function of t; rounded up. By default a
        response uses one batch of Sobol points, which grows as the run goes.
    probabilities : sequence of float, optional
        How likely each leader is to be picked, in the order of their declaration. They must be
        positive, and are normalised. By default they are equal.
    estimator : {"two-point", "one-point"}, optional
        Whether a draw is evaluated at two opposite points, or at one, which is far noisier.
    """

    __module__ = "hiergames"
    prox_weight: Schedule | None = None
    radius: Schedule | None = None
    step: Schedule | None = None
    relaxation: Schedule | None = None
    inner_steps: Schedule | None = None
    batch: Schedule | None = None
    probabilities: Sequence[float] | None = None
    estimator: Literal["two-point", "one-point"] = "two-point"

    def __post_init__(self) -> None:
        for name in SCHEDULES:
            check_schedule(getattr(self, name), name)
        if self.relaxation is not None and not callable(self.relaxation):
            _relaxations(self.relaxation, 1, 1)
        if not isinstance(self.estimator, str) or self.estimator not in SIDES:
            raise ModelError(
                f'estimator must be "two-point" or "one-point", not {self.estimator!r}.'
            )
        if self.probabilities is not None:
            chances = as_floats(self.probabilities, "probabilities")
            if chances.ndim != 1 or not ((chances > 0).all() and 0 < chances.sum() < math.inf):
                raise ModelError(
                    "probabilities must list a finite positive number for each leader, not "
                    f"{self.probabilities!r}."
                )
            object.__setattr__(self, "probabilities", tuple(chances.tolist()))

    @property
    def _fixed_radius(self) -> float | None:
        return None if self.radius is None or callable(self.radius) else float(self.radius)

    def _operator(self, session: Session) -> Operator:
        problem = session.problem
        require_objectives(problem, "ARSPBR", 'method="auto" or "vr-spp"')
        _require_private_sets(session)
        if self._fixed_radius is not None:
            return BallOperator(session, self._fixed_radius)
        return choose_operator(session, has_jumps=bool(jump_suspects(problem)))

    def _iterate(self, run: Run, start: Floats) -> Iterator[Estimate]:
        session, scales = run.session, run.goal.scales
        game = SmoothedGame(session, two_point=SIDES[self.estimator] == 2)
        responses = Responses(game, self._chances(len(session.problem.upper.leaders)))
        pace = Pace(game.widest, self._narrowing(session), batch_can_grow=self.batch is None)
        latest, retries = self._blank(start, game), 0
        while True:
            units, metric = game.balanced(scales.units(latest.point))
            if self.step is not None or self.prox_weight is not None:
                metric = np.ones_like(metric)
            marks = [latest.point]
            try:
                for _ in range(LEGS):
                    for estimate in self._leg(responses, pace, units, metric, latest):
                        yield (latest := estimate)
                    marks.append(latest.point)
            except Undefined:
                # What we chose may have left the game's domain; the user's choices are kept.
                retries += 1
                is_ours = self.radius is None or self.relaxation is None
                if retries > MOST_RETRIES or not is_ours:
                    raise
                pace.after_failure()
                continue
            legs = list(np.diff(marks, axis=0))
            latest = dataclasses.replace(latest, movement=np.ptp(marks[1:], axis=0))
            if run.rtol is not None and not game.is_noisy and pace.is_at_rest(legs, units):
                yield _last_word(run, latest)
                return
            pace.after_round(legs, units, is_noisy=game.is_noisy)

    def _leg(
        self, responses: Responses, pace: Pace, units: Floats, metric: Floats, latest: Estimate
    ) -> Iterator[Estimate]:
        """An estimate after each segment of some sweeps over the leaders."""
        game, point = responses.game, latest.point
        end = responses.done + math.ceil(pace.sweeps * responses.sweep)
        while responses.done < end:
            k, count = responses.done + 1, min(end - responses.done, responses.appetite)
            shrinks = self._set_radii(game, k, count, pace.width * units)
            point = responses.advance(point, self._updates(k, shrinks, pace, game.is_noisy), metric)
            _require_resolved(point, self._fixed_radius)
            distances = responses.residual_check(point, self._weight(responses), metric)
            yield dataclasses.replace(
                latest,
                point=point,
                residual=responses.running_residual,
                recheck=partial(_residual, distances),
            )

    def _blank(self, start: Floats, game: SmoothedGame) -> Estimate:
        """What all the estimates of a run have in common."""
        unpriced, radius = game.region.is_projected, self._fixed_radius or 0.0
        note = f"The answer and its error refer to the game smoothed with radius {radius:g}."
        return Estimate(
            start * ~unpriced,
            math.nan,
            "ARSPBR",
            unpriced=unpriced,
            radius=radius,
            note=note if radius else "",
        )

    def _chances(self, count: int) -> Floats:
        chances = np.ones(count) if self.probabilities is None else np.array(self.probabilities)
        if len(chances) != count:
            raise ModelError(
                f"probabilities has {len(chances)} entries, and the game has {count} leaders."
            )
        normalised: Floats = chances / chances.sum()
        return normalised

    def _narrowing(self, session: Session) -> float:
        """The factor on the radius as the effort doubles.

        Two values of a continuous cost give a quotient whose noise does not grow as the radius
        shrinks. With one value, or across a jump, it does; and a simulator may jump.
        """
        problem = session.problem
        if SIDES[self.estimator] == 1 or jump_suspects(problem):
            return 0.8
        return 0.5 if problem.has_derivatives else 0.6

    def _set_radii(self, game: SmoothedGame, k: int, count: int, chosen: Floats) -> Floats:
        """Set the largest radii of updates k onward, and return each update's share of them."""
        if self.radius is None:
            game.set_radii(chosen, stay_inside=True)
            return np.ones(count)
        radii = _listed(self.radius, k, count, "radius")
        game.set_radii(np.full_like(chosen, radii.max()), stay_inside=False)
        shares: Floats = radii / radii.max()
        return shares

    def _updates(self, k: int, shrinks: Floats, pace: Pace, is_noisy: bool) -> Updates:
        count = len(shrinks)
        steps = _listed(self.inner_steps or INNER_STEPS, k, count, "inner_steps", allow_zero=True)
        steps = np.maximum(np.ceil(steps), 1)
        if steps[0] > MOST_INNER_STEPS:
            raise ModelError(
                f"inner_steps is {steps[0]:g} in update {k}, over the limit {MOST_INNER_STEPS:,}."
            )
        # Later updates may never be reached, so their schedules are not asked for more than needed.
        count = int(np.argmax(steps > 2 * steps[0] + 2)) or count
        steps, longest = steps[:count], int(steps[:count].max())
        batches = _listed(self.batch or (pace.batch if is_noisy else 1), 1, longest, "batch")
        return Updates(
            steps,
            _listed(self.prox_weight or 0.0, k, count, "prox_weight"),
            shrinks[:count],
            _relaxations(self.relaxation or pace.relaxation, k, count),
            np.ceil(np.minimum(batches, 2.0**53)).astype(np.int64),
            None if self.step is None else _listed(self.step, 1, longest, "step"),
            SIDES[self.estimator],
            shares_draws=self.batch is None,
        )

    def _weight(self, responses: Responses) -> float:
        """The proximal weight of the latest update; zero if each leader has its own."""
        if self.prox_weight is not None:
            return value_at(self.prox_weight, responses.done, "prox_weight")
        return 0.0 if self.step is None else WEIGHT_SHARE / value_at(self.step, 1, "step")


def _last_word(run: Run, estimate: Estimate) -> Estimate:
    """The assessment of a point from which no response moves any further."""
    assessed = assess(run, run.session, estimate, 0)
    assert assessed.uncertainty is not None
    if not np.isfinite(assessed.uncertainty.error).all():
        raise Stuck(
            estimate.point,
            "The best responses have come to rest, but no equilibrium could be confirmed there. "
            "If this is the edge of where the game is defined, state it as a bound.",
        )
    return assessed


def _require_resolved(point: Floats, radius: float | None) -> None:
    largest = np.abs(point).max()
    if radius is not None and radius < LEAST_RADIUS * largest:
        raise SolveError(
            f"A decision has reached {largest:.3g}, beside which a radius of {radius:g} is lost in "
            "rounding. If the run diverged, try smaller steps or bounds; if not, a larger radius."
        )


def _residual(distances: Callable[[], Floats]) -> float:
    return float(distances().mean())


def _listed(
    schedule: Schedule, first: int, count: int, name: str, *, allow_zero: bool = False
) -> Floats:
    if callable(schedule):
        return values_at(schedule, first, count, name, allow_zero=allow_zero)
    return np.full(count, float(schedule))


def _relaxations(schedule: Schedule, first: int, count: int) -> Floats:
    values = _listed(schedule, first, count, "relaxation")
    if values.max() > 1:
        where = f"({first + int(values.argmax())})" if callable(schedule) else ""
        raise ModelError(f"relaxation{where} must be at most 1, not {values.max():g}.")
    return values


def _require_private_sets(session: Session) -> None:
    upper = session.problem.upper
    enforced = region_program(session.problem, private_only=True)[0].rows
    pairs = zip(upper.rows, upper.multiplier_serials, strict=True)
    names = dict.fromkeys(row.name for row, serial in pairs if serial not in enforced)
    if names:
        raise ModelError(
            f"ARSPBR cannot honour {listing(names)}. It projects each leader on a set of its own, "
            "made of bounds, linear rows or a ball, with no rivals, followers or randomness in "
            'them. Use method="auto" or "vr-spp".'
        )
