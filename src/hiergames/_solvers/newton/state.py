"""The default method's settings, and all that it knows between two actions."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from hiergames._model.spec import Floats
from hiergames._operators.operator import Operator
from hiergames._operators.tails import TailProbe
from hiergames._sampling.plan import SamplePlan
from hiergames._solvers.newton.actions import Policy
from hiergames._solvers.newton.error_budget import Pass
from hiergames._solvers.newton.incumbent import Incumbent
from hiergames._solvers.newton.newton import Newton, NewtonState


@dataclass(frozen=True)
class Settings:
    newton: Newton = field(default_factory=Newton)
    policy: Policy = field(default_factory=Policy)
    probe: TailProbe = field(default_factory=TailProbe)
    # On every term of the error but that of sampling, since each is an estimate and no bound.
    safety: float = 2.0
    # An error below this share of the tolerance, or of a kink's width, is ignored.
    negligible: float = 0.02
    # Of the width, and of the first steps after a return. The last root then lies within reach.
    narrowing: float = 0.2
    # Each return shortens the steps. After this many, the game has no root near its incumbent.
    max_returns: int = 8
    # Sobol error falls at best as the points to this power, so a faster fall is luck.
    best_rate: float = 1.5
    # In errors, how far out the interval is tested. At one, noise would often hide the sign.
    test_reach: float = 2.0
    # For a start that is a root already, of a game with several: pivoting could leap to another.
    keeps_face: bool = False


@dataclass(frozen=True, eq=False)
class State:
    point: Floats
    operator: Operator
    plan: SamplePlan
    width: float
    radius: float  # Of the first steps of each sample problem, in units.
    incumbent: Incumbent | None
    returns: int = 0
    preferred: Floats | None = None  # Where a leader would rather go back to.
    slope_factor: int = 1
    solved: NewtonState | None = None  # The last sample problem.
    has_slopes: bool = False  # Whether its Jacobian suits the next one.
    passes: tuple[Pass, ...] = ()  # Empty if it stalled far from a root.
    residual: float = 0.0
    last_spread: Floats | float = math.inf  # Of one replicate's root, at the size before.
    least_spread: Floats | float = 0.0
    smoothing: Floats | float = 0.0
    wider: tuple[float, Floats, Floats] | None = None  # The last width, its root and its noise.
    missed: Floats | None = None  # What events that are not sampled add to the operator.
    is_probed: bool = False
    slope_ratio: float = 1.0  # As the interval test found it.
    is_confirmed: bool = False

    @property
    def is_exact(self) -> bool:
        """Whether the sample problem is the very one to be solved."""
        return self.plan.fixed_key is not None or self.operator.is_exact(self.plan)
