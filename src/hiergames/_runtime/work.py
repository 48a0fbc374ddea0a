"""What an evaluation costs, judged from its program. No clock is read, so a seed fixes a run."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hiergames._compiler.problem import Compiled, Problem


class Work(NamedTuple):
    """Rough nanoseconds. The coefficients are measurements of the kernels."""

    point: float
    sample: float

    @classmethod
    def of(cls, problem: Problem, compiled: Compiled) -> Work:
        header, blocks = compiled.program.header, problem.lower.blocks
        # `header.cost` assumes that a general solver keeps its active set from draw to draw.
        # A small block has few of them, and meets the same ones again.
        size = max((len(block.conditions) for block in blocks if block.weights), default=9)
        pivoting = min(3.0 * size**3, 2000.0) * header.blocks * compiled.program.is_sampled
        # It also leaves out solvers and simulators that run once for a point.
        point = 500.0 + 2 * header.scalars + 2 * header.outputs
        for block in blocks if header.blocks else ():
            solving = len(block.column) * min(len(block.conditions), 100)
            point += solving * (20 if block.form == "nonlinear" else 1)
        # A simulator's own time is unknown, but one written in Python is seldom cheap.
        calls_python = any(callable(s.function) for s in problem.model.simulators)
        return cls(point + 3e4 * calls_python, header.cost + pivoting + 1e3 * calls_python)

    def nanoseconds(self, samples: int) -> float:
        return self.point + samples * self.sample

    def affordable(self, nanoseconds: float, least: int, most: int) -> int:
        """The power of two within these limits that one point can have for so much work."""
        return 1 << int(np.log2(np.clip(nanoseconds / self.sample, least, most)))
