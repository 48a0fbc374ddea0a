"""The game in which each leader's cost is averaged over a ball around its own decision."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from hiergames._compiler.feasible_sets import BALL
from hiergames._compiler.leader_costs import MOST_BYTES, leader_costs
from hiergames._compiler.problem import Compiled, Problem
from hiergames._kernels.machine import Runner, SmoothedRunner
from hiergames._kernels.newton import NARROW_STEP, WIDE_STEP
from hiergames._kernels.status import Status
from hiergames._model.spec import Floats
from hiergames._operators.operator import Operator
from hiergames._runtime.failures import listing
from hiergames._runtime.projector import FeasibleRegion
from hiergames._runtime.session import NOTHING, Session, workspace_bytes
from hiergames._runtime.simulators import kernel_callable
from hiergames._sampling.plan import Batch, Keys, SamplePlan
from hiergames._sampling.sobol import sobol_directions
from hiergames._util.errors import ModelError

# A ball that is moved inside keeps clear of the boundary, where a logarithm may be undefined.
CLEARANCE = 1.001
# Below this share of a decision, its neighbours differ from it by little more than rounding.
LEAST_RADIUS = 1e-13


def require_objectives(problem: Problem, who: str, remedy: str) -> None:
    names = [leader.player.name for leader in problem.upper.leaders if leader.loss is None]
    if names:
        raise ModelError(
            f"{who} works from the values of objectives, and leader {listing(names)} has a map "
            f"from game.vi in place of one. Use {remedy}."
        )


def _largest_by(labels: NDArray[np.intp], values: Floats) -> Floats:
    largest = np.zeros(labels.max() + 1)
    np.maximum.at(largest, labels, values)
    return largest[labels]


class SmoothedGame:
    """Call `set_radii` before anything is evaluated."""

    def __init__(self, session: Session, *, two_point: bool = True) -> None:
        problem = session.problem
        self.session, self.costs = session, leader_costs(problem, two_point=two_point)
        self.region = region = FeasibleRegion(session, private_only=True)
        region.project(np.zeros(problem.upper.decisions))
        self.programs = [cost.compiled for cost in self.costs.leaders] + [self.costs.common]
        self._runners = self._configured_runners()
        piece_from = {piece[0]: k for k, piece in enumerate(region.plan.pieces)}
        leaders = []
        for cost, runner in zip(self.costs.leaders, self._runners, strict=False):
            pieces = [piece_from[entry] for entry in cost.entries.tolist() if entry in piece_from]
            dimensions = cost.compiled.program.dimensions
            leaders.append(
                (runner, dimensions, cost.entries, cost.sources, np.array(pieces, np.int32))
            )
        self.widest = max(len(cost.entries) for cost in self.costs.leaders)
        self.is_noisy = any(leader[1] for leader in leaders) or self.widest > 1 or not two_point
        directions = sobol_directions(max(leader[1] for leader in leaders) + self.widest)
        self.kernel = SmoothedRunner(
            self._runners[-1], leaders, directions, region.plan.layout, region.numbers
        )
        self.balls = NOTHING, False

    @property
    def identity(self) -> tuple[object, ...]:
        """What a result of the kernel depends on besides its arguments; for a journal."""
        if self.session.journal is None:
            return ()
        return self.programs, self.region.numbers, self.balls

    def set_radii(self, radii: Floats, *, stay_inside: bool) -> None:
        """Unless told to stay inside, a ball may leave the feasible set where costs are defined."""
        if stay_inside == self.balls[1] and radii.tobytes() == self.balls[0].tobytes():
            return
        self.balls = radii, stay_inside
        for inner_radii, numbers in self._inner_regions(radii):
            if self.kernel.set_balls(radii, inner_radii, numbers, stay_inside) == Status.OK:
                return

    def balanced(self, units: Floats) -> tuple[Floats, Floats]:
        """`units` made equal within a leader's variable, and within a set that is projected on.

        Also each entry's share of its leader's step length, which is the squared ratio of units.
        """
        owners, families = self._families
        units = _largest_by(families, units)
        for piece in self.region.plan.pieces:
            units[list(piece)] = units[list(piece)].max()
        return units, (units / _largest_by(owners, units)) ** 2

    @cached_property
    def _families(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """For each entry of a point, a label for its leader; and one for its variable as well."""
        upper = self.session.problem.upper
        owners, groups = np.full(upper.size, len(upper.leaders)), np.zeros(upper.size, np.intp)
        for i, leader in enumerate(upper.leaders):
            owners[leader.entries] = i
        for k, group in enumerate(upper.groups):
            groups[group.entries] = k
        return owners, np.unique(owners * len(upper.groups) + groups, return_inverse=True)[1]

    def gradients(self, point: Floats, batch: Batch) -> Floats:
        """By key; NaN if a cost is undefined, and then `session.error` explains."""
        self.session.spend(2 * len(self.costs.leaders) * len(batch.keys) * batch.samples)
        point = np.ascontiguousarray(point)
        return self.session.remembered(
            (self.identity, point, batch), partial(self._gradients, point, batch)
        )

    def succeeded(self, status: int, quasi: bool) -> bool:
        """Like `Session.succeeded`, for the latest call of the kernel."""
        if status == Status.OK:
            return True
        leader, key, samples, point = self.kernel.failure
        runner = self._runners[leader]
        batch = Batch(np.array([key], np.uint64), samples, quasi)
        # The failure is explained in terms of a whole point, which a leader's program lacks.
        return self.session.succeeded(status, runner, self.costs.common, point, batch)

    def _gradients(self, point: Floats, batch: Batch) -> Floats:
        out = np.zeros((len(batch.keys), len(point)))
        status = self.kernel.gradients(point, batch.keys, batch.quasi, batch.samples, out)
        return out if self.succeeded(status, batch.quasi) else out * np.nan

    def _configured_runners(self) -> list[Runner]:
        session = self.session
        calls = [kernel_callable(simulator) for simulator in session.problem.model.simulators]
        # A Python function is called once per batch, and the GIL would make threads queue.
        threads = 1 if any(map(callable, calls)) else session.threads
        runners: list[Runner] = []
        for compiled in self.programs:
            needed = calls[: compiled.program.header.simulators]
            directions = sobol_directions(compiled.program.dimensions)
            runner = Runner(compiled.program, directions, needed, threads, session.interruptions)
            threads = min(runner.threads, max(1, MOST_BYTES // self.costs.workspace_bytes))
            status = runner.configure(session.parameters)
            if not session.succeeded(status, runner, compiled, NOTHING, None):
                raise session.error()
            runners.append(runner)
            session.workspace_bytes += workspace_bytes(compiled.program, runner.threads)
        return runners

    def _inner_regions(self, radii: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Radii, and the numbers of the set of centres whose balls are feasible; best first.

        No ball fits within an equality, so those stay as they are.
        """
        numbers, size = self.region.numbers, self.session.problem.upper.decisions
        room = np.maximum(numbers[size : 2 * size] - numbers[:size], 0)
        fitting = radii.copy()
        fitting[:size] = np.minimum(radii[:size], room / (2 * CLEARANCE**2))
        for share in (1, 1 / 4, 1 / 16, 1 / 256):
            margins, inner = CLEARANCE * share * fitting[:size], numbers.copy()
            inner[: 2 * size] += np.concatenate([margins, -margins])
            layout, at, first = self.region.plan.layout, 2, 2 * size
            for piece in self.region.plan.pieces:
                kind, width, count, equalities = layout[at : at + 4].tolist()
                rows = inner[first : first + count * (width + 1)].reshape(count, width + 1)
                reach = margins[list(piece)]
                if kind == BALL:
                    left = np.sqrt(max(rows[0, -1], 0)) - reach.max()
                    rows[0, -1] = left * abs(left)
                else:
                    rows[equalities:, -1] -= np.linalg.norm(rows[equalities:, :-1] * reach, axis=1)
                at, first = at + 4 + width, first + rows.size
            yield share * fitting, inner
        yield fitting, numbers


@dataclass(frozen=True, eq=False)
class BallOperator(Operator):
    """The pseudo-gradient of the smoothed game, when that game is the one to be solved."""

    radius: float

    route: ClassVar[str] = "Newton steps on smoothed gradients"

    @cached_property
    def game(self) -> SmoothedGame:
        game = SmoothedGame(self.session)
        game.set_radii(np.full(self.session.problem.size, self.radius), stay_inside=False)
        return game

    def program(self, plan: SamplePlan) -> Compiled:
        return self.session.problem.values("drawn")

    def is_exact(self, plan: SamplePlan) -> bool:
        return not self.game.is_noisy

    @property
    def has_many_outcomes(self) -> bool:
        return self.game.is_noisy

    @property
    def is_nonsmooth(self) -> bool:
        return False

    @property
    def evaluations(self) -> int:
        return 2 * len(self.session.problem.upper.leaders)

    def difference_step(self, width: float, units: Floats) -> float:
        """A difference quotient must not step over the zone into which a kink was spread."""
        zone = self.radius / units[: self.session.problem.upper.decisions].max()
        return float(np.clip(0.05 * zone, NARROW_STEP, WIDE_STEP))

    def outputs(self, points: Floats, plan: SamplePlan, keys: Keys, width: float) -> Floats:
        problem, one = self.session.problem, Batch(keys[:1], 1)
        # The estimator draws its own scenarios, in no strata.
        batch = one if self.is_exact(plan) else Batch(keys, plan.points)
        values = np.stack([self.game.gradients(point, batch) for point in points])
        if priced := problem.size - problem.upper.controls:
            # The constraints that ARSPBR accepts are not random, so one draw gives their values.
            values[..., -priced:] += self.session.means(self.program(plan), points, one)[
                ..., -priced:
            ]
        return values
