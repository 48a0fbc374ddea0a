"""How ARSPBR's radius, batch and relaxation change when they are left to us.

A run is a sequence of rounds, each of a few legs. While the legs of a round all point one way, the
leaders are still travelling, and the rounds only get longer. Once they do not, what is left is
noise or the bias of smoothing: the next stage doubles the effort and shrinks the radius.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from hiergames._model.spec import Floats

LEGS = 3
FEWEST_SWEEPS = 3.0
FIRST_WIDTH, NARROWEST = 0.05, 1e-7
USUAL_RELAXATION, LEAST_RELAXATION = 0.7, 1e-4
AT_REST = 1e-8
FIRST_BATCH, LARGEST_BATCH = 8, 2**20


class Pace:
    """`width` is the radius in each decision's units. A sweep is one update for each leader."""

    def __init__(self, widest: int, narrowing: float, *, batch_can_grow: bool) -> None:
        self.width, self.relaxation = FIRST_WIDTH, USUAL_RELAXATION
        self.batch = FIRST_BATCH << (widest - 1).bit_length()
        self._narrowing, self._batch_can_grow = narrowing, batch_can_grow
        self._sweeps, self._fewest = FEWEST_SWEEPS, FEWEST_SWEEPS
        self._wanderings: list[Floats] = []

    @property
    def sweeps(self) -> float:
        """In one leg. Shorter moves need more of them to show where they lead."""
        return self._sweeps * USUAL_RELAXATION / self.relaxation

    def is_at_rest(self, legs: Sequence[Floats], units: Floats) -> bool:
        """Whether the radius is as small as it gets, and the moves are down to rounding."""
        return self.width <= NARROWEST and bool(np.abs(np.array(legs) / units).max() < AT_REST)

    def after_round(self, legs: Sequence[Floats], units: Floats, *, is_noisy: bool) -> None:
        """`legs` holds how far the point moved in each."""
        scaled = [leg / units for leg in legs]
        lengths = [float(np.linalg.norm(leg)) for leg in scaled]
        alignment = min(
            float(a @ b) / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-300)
            for a, b in itertools.pairwise(scaled)
        )
        if lengths[-1] > max(2 * lengths[0], 0.1) and alignment < 0.9:
            # The leaders are chasing one another outward.
            self._relax(0.5)
        elif alignment > 0.3 and lengths[-1] > max(0.15 * lengths[0], 1e-11):
            self._sweeps *= 2
        else:
            self._next_stage(np.sqrt(np.mean(np.square(legs[1:]), axis=0)), units, is_noisy)

    def after_failure(self) -> None:
        """A ball or a move left the game's domain."""
        self.width /= 4
        self._relax(0.5)

    def _next_stage(self, wandering: Floats, units: Floats, is_noisy: bool) -> None:
        self._wanderings = [*self._wanderings[-2:], wandering]
        earlier, latest = (float(np.linalg.norm(self._wanderings[k] / units)) for k in (0, -1))
        if len(self._wanderings) == 3 and latest > max(earlier, 1e-11):
            # Two stages have not helped, so it is not noise: the responses go round in circles.
            self._relax(0.5)
            self._wanderings = []
            return
        self.width = max(self.width * self._narrowing, min(self.width, NARROWEST))
        if is_noisy and self._batch_can_grow and self.batch < LARGEST_BATCH:
            self.batch *= 2
        elif is_noisy:
            self._relax(0.5)
        elif self.width <= NARROWEST:
            self._fewest *= 2
        self._sweeps = max(0.7 * self._sweeps, self._fewest)

    def _relax(self, factor: float) -> None:
        self.relaxation = max(self.relaxation * factor, LEAST_RELAXATION)
