"""ARSPBR among private players, with error bars that are measured from decisions alone.

Nobody holds the game's Jacobian, so its effect is observed. Several copies of the decisions go
through the same rounds, and a *leg* is some sweeps, each of which asks every player once.

- Copies on independent draws spread as far as the game magnifies the noise of responses.
- A *twin* of the first copy has its draws, but starts each leg displaced. How much of that is left
  is how much of any error the leg has left. The displacement is kept from leg to leg, so it turns
  toward the slowest direction, as in the power method.
- Each leg halves the radius of smoothing, so its move is at least the bias that remains.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hiergames._api.private.messages import Effort
from hiergames._api.private.responders import SETTINGS as RESPONSES
from hiergames._api.private.roster import Roster
from hiergames._model.spec import Floats
from hiergames._sampling.confidence import half_width, replicate_errors

TWIN = -1  # Its row among the copies.


@dataclass(frozen=True)
class RoundSettings:
    replicates: int = 8  # As in the default method.
    first_sweeps: int = 2
    # A leg has settled if it leaves no more of the twin's displacement than this. Even a direction
    # that makes up only half of the displacement has then shrunk.
    settled: float = 0.3
    # The displacement, in tolerances: clear of the responses' own errors, and yet local.
    displacement: float = 10.0
    # Shares of the last leg's move and of a random direction that join it, lest the twin have lost
    # a direction at a bound that has since come free.
    toward_move: float = 0.5
    at_random: float = 0.3
    # On the bounds for iteration and smoothing, which are exact only if the rates hold steady.
    safety: float = 2.0
    # A direction that does not shrink in so many legs, each twice as long, never will. A run that
    # passes a saddle leaves it sooner.
    most_growing_legs: int = 4
    # Legs in a row that bring the error no closer, as when they double up to 256 sweeps.
    most_idle_legs: int = 8
    most_doublings: int = 18  # Some millions of draws in a response.


SETTINGS = RoundSettings()


class Errors(NamedTuple):
    """By decision."""

    replicates: Floats  # Each copy's distance from their mean, at the scale of that mean's error.
    responses: Floats  # What players report of their own responses, as the game magnifies it.
    iteration: Floats
    smoothing: Floats

    @property
    def bias(self) -> Floats:
        return self.responses + self.iteration + self.smoothing

    @property
    def total(self) -> Floats:
        return half_width(self.replicates) + self.bias


class Rounds:
    """`point` and `errors` describe the run at every moment; `errors` is None while unknown."""

    def __init__(
        self, roster: Roster, start: Floats, natural: Floats, rtol: float, rng: np.random.Generator
    ) -> None:
        self.roster, self.rng, self.effort = roster, rng, Effort(rtol)
        self.point, self.residual = start, math.nan
        self.errors: Errors | None = None
        self._natural, self._starts = natural, [at[0] for at in roster.places.values()]
        self._copies, self._sweeps = np.array([start, start]), SETTINGS.first_sweeps
        self._direction, self._move = np.zeros_like(start), np.zeros_like(start)
        self._reported = np.zeros_like(start)
        self._is_drawn = self._was_settled = False
        self._growing = self._idle = 0
        self._least_ratio = math.inf

    def allowed(self, errors: Floats) -> Floats:
        """As in `solve`: only a variable that cannot be told from zero is judged by a scale."""
        size = self._largest(self.point)
        is_zero = size <= 3 * self._largest(errors)
        scale = np.minimum(self._natural, size[~is_zero].max(initial=0) or np.inf)
        return np.asarray(self.effort.rtol * (size + is_zero * scale))

    @property
    def error_ratio(self) -> float:
        if self.errors is None:
            return math.inf
        return float((self.errors.total / self.allowed(self.errors.total)).max())

    @property
    def is_circling(self) -> bool:
        return self._growing >= SETTINGS.most_growing_legs

    @property
    def is_spent(self) -> bool:
        is_idle = self._idle >= SETTINGS.most_idle_legs
        return is_idle or self.effort.doublings > SETTINGS.most_doublings

    def restart(self, point: Floats) -> None:
        self._copies[:], self.point, self.errors = point, point, None
        self._was_settled, self._idle, self._least_ratio = False, 0, math.inf

    def leg(self) -> Iterator[None]:
        """Yields after each sweep; at the last, `errors` is what the leg has shown."""
        before, units = self.point, self._units()
        displaced = self._displace(units)
        self.errors, swing = None, np.zeros_like(before)
        for sweep in range(self._sweeps):
            previous = self.point
            self._sweep()
            # A cycle may be back where it began at the end of a leg, so the last sweep counts too.
            swing = np.abs(self.point - previous)
            self.residual = float(np.linalg.norm(swing))
            if sweep + 1 < self._sweeps:
                yield
        self._direction, self._move = self._copies[TWIN] - self._copies[0], self.point - before
        left = np.linalg.norm(self._direction / units) / (displaced or 1.0)
        self._assess(float(left), np.maximum(np.abs(self._move), swing))
        yield

    def _sweep(self) -> None:
        roster, copies = self.roster, self._copies
        self._is_drawn = False
        for number in self.rng.permutation(len(roster.seats)).tolist():
            seat = roster.seats[number]
            keys = self.rng.integers(2**63, size=len(copies) - 1).tolist()
            asked = copies[:, seat.profile], [*keys, keys[0]], self.effort, roster.seconds_left
            reply = roster.ask(seat, "_respond", *asked)
            roster.rounds += 1
            copies[:, seat.own] = reply.decisions
            self._reported[seat.own] = 0.0 if reply.errors is None else reply.errors
            self._is_drawn |= reply.errors is None
        self.point = copies[:TWIN].mean(axis=0)

    def _displace(self, units: Floats) -> float:
        """Move the twin away from the first copy, as far as its owners allow; say how far."""
        kept, move, random = (
            part / (np.linalg.norm(part) or 1.0)
            for part in (
                self._direction / units,
                self._move / units,
                self.rng.normal(size=len(units)),
            )
        )
        along = math.copysign(SETTINGS.toward_move, kept @ move)
        direction = kept + along * move + SETTINGS.at_random * random
        length = SETTINGS.displacement * min(self.effort.rtol, RESPONSES.loosest_rtol)
        twin = self._copies[0] + length * units * direction / np.abs(direction).max()
        for seat in self.roster.seats:
            twin[seat.own] = self.roster.ask(seat, "_project", twin[seat.own]).decisions[0]
        self._copies[TWIN] = twin
        return float(np.linalg.norm((twin - self._copies[0]) / units))

    def _assess(self, left: float, move: Floats) -> None:
        """Bound the errors if that can be done, and aim the next leg at the largest."""
        is_settled = left <= SETTINGS.settled
        self._growing = self._growing + 1 if left >= 1 else 0
        self._idle += 1
        has_replicates = len(self._copies) > 2 or not self._is_drawn
        if is_settled and self._was_settled and has_replicates:
            self.errors = self._errors(left, move)
        self._was_settled = is_settled
        if not is_settled:
            self._sweeps *= 2
            return
        if not has_replicates:
            self._copies = np.tile(self._copies[0], (SETTINGS.replicates + 1, 1))
        doublings = int(self._is_drawn)
        if self.errors is not None:
            allowed, errors = self.allowed(self.errors.total), self.errors
            noise, responses, iteration, smoothing = (
                (term / allowed).max() for term in (half_width(errors.replicates), *errors[1:])
            )
            doublings += bool(noise + responses > max(smoothing, 1) / 2)
            if iteration > max(noise + responses, smoothing):
                self._sweeps *= 2
            if self._largest(errors.total / self._natural).max() < self._least_ratio:
                self._idle = 0
                self._least_ratio = self._largest(errors.total / self._natural).max() * 0.8
        rtol, narrowings, doubled = self.effort
        self.effort = Effort(rtol, narrowings + 1, doubled + doublings)

    def _errors(self, left: float, move: Floats) -> Errors:
        copies, units = self._copies[:TWIN], self._units()
        # An error made in every response builds up over the sweeps that it takes to forget one.
        memory = 1 + (self._sweeps / -math.log(left) if left else 0.0)
        return Errors(
            replicate_errors(copies),
            memory * self._reported + (memory - 1) * (self._reported / units).max() * units,
            SETTINGS.safety * left / (1 - left) * (move / units).max() * units,
            SETTINGS.safety * move,
        )

    def _units(self) -> Floats:
        """Sizes that do not vanish as a variable does."""
        size = self._largest(self.point)
        return np.maximum(size, np.minimum(self._natural, size.max() or np.inf))

    def _largest(self, values: Floats) -> Floats:
        """For each decision, the largest magnitude in its variable."""
        largest = np.maximum.reduceat(np.abs(values), self._starts)
        return np.repeat(largest, np.diff([*self._starts, len(values)]))
