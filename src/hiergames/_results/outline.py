"""What a table, a plot or a file needs to know of a variable or an output."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

from hiergames._model.labels.axis import Labels, Strength, at_least, each_axis
from hiergames._model.spec import Model


class Outline(NamedTuple):
    name: str
    is_leader: bool
    shape: tuple[int, ...]
    axes: Labels = None
    is_output: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def level(self) -> str:
        return "output" if self.is_output else "leader" if self.is_leader else "follower"

    def texts(self) -> list[list[str]]:
        """For each axis, its labels or else its positions."""
        axes = each_axis(at_least(Strength.NUMBERED, self.axes), len(self.shape))
        return [
            list(map(str, range(length))) if axis is None else axis.texts
            for axis, length in zip(axes, self.shape, strict=True)
        ]

    def labels(self) -> list[str]:
        """A name for each entry, such as `sold[Alder, 3]`."""
        if not self.shape:
            return [self.name]
        return [f"{self.name}[{', '.join(at)}]" for at in itertools.product(*self.texts())]


def layout_of(model: Model) -> list[Outline]:
    """The leaders' variables, then the followers', then the outputs."""
    variables = [Outline(v.name, v.is_leader, v.nodes.shape, v.labels) for v in model.variables]
    outputs = [Outline(o.name, False, o.nodes.shape, o.labels, True) for o in model.outputs]
    return sorted(variables, key=lambda variable: not variable.is_leader) + outputs
