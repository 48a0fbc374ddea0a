"""The size of each variable, found from the game so that no method depends on its units."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hiergames._compiler.backend.program import Ints
from hiergames._compiler.problem import Problem
from hiergames._compiler.upper_level import DECISION, MEAN, MULTIPLIER, THRESHOLD
from hiergames._kernels.newton import Box, Sizes, natural_scales
from hiergames._model.spec import Floats
from hiergames._operators.host import OperatorHost
from hiergames._operators.operator import Operator
from hiergames._runtime.session import Session
from hiergames._sampling.plan import SamplePlan

KINDS = DECISION, THRESHOLD, MEAN, MULTIPLIER


class Shape(NamedTuple):
    """How the entries of a point are grouped and owned."""

    starts: Ints  # Of the groups, and then the size.
    kinds: Ints
    owners: Ints  # By entry, the leader of whose cost its map is the gradient; or -1.
    is_equality: list[bool]  # By multiplier.


def shape_of(problem: Problem) -> Shape:
    def build() -> Shape:
        upper, owners = problem.upper, np.full(problem.size, -1, np.int32)
        owned = [(k, one.entries) for k, one in enumerate(upper.leaders) if one.loss is not None]
        owners[[e for _, entries in owned for e in entries]] = [k for k, es in owned for _ in es]
        return Shape(
            np.array([*(group.entries.start for group in upper.groups), problem.size], np.int32),
            np.array([KINDS.index(group.kind) for group in upper.groups], np.int32),
            owners,
            [row.is_equality for row in upper.rows],
        )

    return problem.kept("shape of a point", build)


def sizes_of(problem: Problem, natural: Floats) -> Sizes:
    return Sizes(shape_of(problem).starts, natural, problem.upper.decisions)


def box_of(session: Session, sizes: Sizes) -> Box:
    shape, leaders = shape_of(session.problem), len(session.problem.upper.leaders)
    return Box(sizes, *session.bounds, shape.owners, leaders, shape.is_equality)


class Scales:
    """`natural` is how far each entry's group moves before the map changes by its own size."""

    def __init__(self, operator: Operator, origin: Floats) -> None:
        problem = operator.session.problem
        box = box_of(operator.session, sizes_of(problem, np.ones(problem.size)))
        # `is_guessed` is true where the map gave no scale, and the box or a default did.
        self.natural, self.is_guessed = natural_scales(
            OperatorHost(operator), box, SamplePlan(), shape_of(problem).kinds, origin
        )
        self.sizes = sizes_of(problem, self.natural)

    def largest(self, values: Floats) -> Floats:
        """For each entry, the largest magnitude in its group."""
        return self.sizes.largest(values)

    def units(self, point: Floats) -> Floats:
        """What counts as a step of length one near `point`."""
        return self.sizes.units(point)

    def room(self, point: Floats) -> Floats:
        """The size of each entry's group, or the game's own scale if that is larger."""
        return self.sizes.room(point)
