"""What the default method does next: a pure function of where it stands and of its errors."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass
from typing import NamedTuple

from hiergames._solvers.estimate import FINEST


class Kind(enum.Enum):
    GROW = "grow the sample"
    REPEAT = "repeat on fresh draws"
    NARROW = "narrow the width"
    SWITCH = "switch to another operator"
    PROBE = "probe for rare events"
    RETURN = "return to the incumbent"
    CONFIRM = "test the interval on fresh draws"
    STOP = "stop"


class Action(NamedTuple):
    kind: Kind
    reason: str
    factor: int = 1  # On the points of the sample,
    slope_factor: int = 1  # and on those from which slopes are measured.


class Standing(NamedTuple):
    """What `next_action` needs to know of a run."""

    is_exact: bool
    points: int  # In each replicate.
    affordable: float  # The most points that the budget leaves room for.
    passes: int  # Pooled at this size.
    width: float
    is_solved: bool  # Whether the last sample problem was.
    is_noisy: bool  # Whether its noise may be why it was not.
    is_probed: bool
    is_confirmed: bool
    can_smooth: bool
    has_sharp_kinks: bool
    can_grow_slopes: bool
    slope_cost: float  # Of a Jacobian, in passes.
    has_objector: bool  # Whether a leader would rather go back to the incumbent.


@dataclass(frozen=True)
class Policy:
    # A stall or a calm tail says little of the game until a replicate has this many points.
    telling_points: int = 512
    # After a stall, and for slopes: it halves even the error of independent draws.
    usual_factor: int = 4
    # The root of each sample must lie within a Newton step of the next one's.
    max_factor: int = 16
    # Passes of one size are pooled up to this many; beyond that a larger size costs less.
    max_passes: int = 4
    # A slope below the square of the width is lost in smoothing, whatever the tolerance.
    widest: float = 1e-3

    def next_action(self, at: Standing, ratios: dict[str, float] | None) -> Action:
        """`ratios` gives each term of the error, and their "total", over the tolerance.

        It is None if the steps stalled too far from a root for any error to be known.
        """
        is_telling = at.is_exact or at.points >= self.telling_points
        slopes = self.usual_factor if at.can_grow_slopes else 1
        if ratios is None:
            if is_telling and not at.is_probed:
                return Action(Kind.PROBE, "the steps stalled, perhaps on a rare event")
            # A small sample, the noise, and the lack of a kink to blame each speak for growth.
            if not at.is_exact and (not is_telling) + at.is_noisy + (not at.has_sharp_kinks) >= 2:
                reason = "the steps stalled, perhaps on so small a sample"
                return Action(Kind.GROW, reason, self.usual_factor, slopes)
            if at.is_exact and at.can_grow_slopes:
                return Action(Kind.GROW, "the steps stalled, perhaps on poor slopes", 1, slopes)
            return Action(Kind.SWITCH, "the steps stalled")
        if at.has_objector:
            return Action(Kind.RETURN, "a leader would rather go back")
        if at.is_confirmed and ratios["total"] <= 1:
            return Action(Kind.STOP, "the tolerance is met")
        is_wide = at.is_exact and at.width > self.widest
        # The test's own draws are pooled with the rest.
        spared = ratios["sampling"] * (1 - math.sqrt(at.passes / (at.passes + 1)))
        is_close = ratios["total"] - spared <= 1 and not is_wide
        if not at.is_probed and (is_close or is_telling):
            return Action(Kind.PROBE, "the draws may all have missed a costly event")
        if is_close:
            return Action(Kind.CONFIRM, "the error seems within the tolerance")
        if is_wide:
            return Action(Kind.NARROW, "so wide a smoothing can hide a slope")
        term = max((name for name in ratios if name != "total"), key=ratios.__getitem__)
        reason = f"{term} leaves an error of {ratios[term]:.3g} tolerances"
        if term == "smoothing" and at.width > FINEST:
            return Action(Kind.NARROW, reason)
        if term == "jacobian" and at.can_grow_slopes:
            return Action(Kind.GROW, reason, 1, slopes)
        if not at.is_exact:
            return self._grown(at, ratios, reason)
        if at.can_smooth and (term == "jacobian" or not at.is_solved):
            return Action(Kind.SWITCH, reason)
        return Action(Kind.NARROW if at.width > FINEST else Kind.STOP, reason)

    def _grown(self, at: Standing, ratios: dict[str, float], reason: str) -> Action:
        """To the size at which pooled passes would do, if the error falls as the points grow."""
        others = ratios["iteration"] + ratios["jacobian"] + ratios["tails"]
        needed = ratios["sampling"] * math.sqrt(at.passes / self.max_passes) + others
        needed /= max(1 - ratios["smoothing"], 1 / 2)
        if needed <= 1 and at.passes < self.max_passes:
            return Action(Kind.REPEAT, reason)
        wanted = 2 ** math.ceil(math.log2(min(max(needed, 2), self.max_factor)))
        factor = min(wanted, 2 ** math.floor(math.log2(max(at.affordable / at.points, 1))))
        if factor == 1:
            return Action(Kind.REPEAT, reason)
        # The slopes' term is a share of the sampling error that only their own sample lessens.
        is_felt = at.can_grow_slopes and self.usual_factor * ratios["jacobian"] > ratios["sampling"]
        is_cheap = self.usual_factor * at.slope_cost <= 2 * factor
        return Action(Kind.GROW, reason, factor, self.usual_factor if is_felt and is_cheap else 1)
