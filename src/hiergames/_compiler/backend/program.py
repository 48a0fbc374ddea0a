"""A compiled program: integer and float arrays, laid out as core/tape/program.pxi reads them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int32]
Floats = NDArray[np.float64]

# Operation names in the order of the kernels' codes.
OPCODES = (
    "LINEAR", "MULTIPLY", "CHAIN", "DIVIDE", "POWER", "EXP", "LOG", "LOG1P", "LOG_SLOPE", "SQRT",
    "TANH", "ABS", "MAXIMUM", "MINIMUM", "STEP", "NORM", "SMOOTH_CLIP", "SMOOTH_STEP", "PIN",
    "REQUIRE", "UNIFORM", "DIGIT", "NORMAL_QUANTILE", "QUANTILE", "SEARCH", "LOOKUP", "ACCUMULATE",
    "KNOTS", "PIECEWISE", "CLIPPED_ROOT", "SOLVE_AFFINE", "SOLVE_NONLINEAR", "LINEAR_SOLVE",
    "EXTERNAL", "SIN", "COS", "ARCTAN", "EXPIT", "SOLVE_BORDERED", "LINEAR_BORDERED",
)  # fmt: skip
OPCODE = {name: code for code, name in enumerate(OPCODES)}


def is_arithmetic(code: int) -> bool:
    """Whether an operation is elementwise and cannot fail, so that it may form runs."""
    return code < OPCODE["REQUIRE"] or OPCODE["SIN"] <= code <= OPCODE["EXPIT"]


def is_call(code: int) -> bool:
    """Whether an operation lists its targets in the operand pool, after its inputs."""
    return code >= OPCODE["PIECEWISE"] and not is_arithmetic(code)


class Header(NamedTuple):
    setup_end: int
    point_end: int
    sample_end: int
    finish_end: int
    parameters: int
    inputs: int
    varying: int
    outputs: int
    means: int
    scalars: int
    registers: int
    blocks: int
    simulators: int
    lanes: int
    chunk: int
    cost: int


@dataclass(frozen=True, eq=False)
class Program:
    header: Header
    instructions: Ints  # Rows: operation, count, arity, target, first operand, three details.
    operands: Ints
    reals: Floats
    constants: Floats
    outputs: Ints
    means: Ints
    blocks: Ints
    tables: tuple[Floats, ...]
    # Typical values of the inputs that vary by sample, if known. Those of the point's inputs are
    # in `constants`. Network solvers start from their solution there.
    nominal_row: Floats | None = None

    def with_nominal_inputs(self, values: Sequence[float]) -> Program:
        """From values for the point's inputs, but for those that pin sums, then the varying."""
        header, constants = self.header, self.constants.copy()
        point, row = np.split(np.array(values, float), [len(values) - header.varying])
        inputs = constants[header.parameters : header.parameters + header.inputs]
        inputs[: len(point)], inputs[len(point) :] = point, np.nan
        return replace(self, constants=constants, nominal_row=row)

    @property
    def drawn_dimensions(self) -> list[int]:
        """The dimensions of the random stream that it reads."""
        return sorted(self.instructions[self.instructions[:, 0] == OPCODE["UNIFORM"], 5].tolist())

    @property
    def dimensions(self) -> int:
        """One more than the highest of them."""
        return max(self.drawn_dimensions, default=-1) + 1

    @property
    def is_sampled(self) -> bool:
        return self.header.sample_end > self.header.point_end

    def __str__(self) -> str:
        """A listing for debugging: s3 is a scalar register, v3 a register of lanes."""
        lines = []
        for k, (op, count, arity, target, first, *detail) in enumerate(self.instructions.tolist()):
            lines += [f"{name}:" for name, start in zip(
                ("setup", "point", "sample", "finish", "bodies"), (0, *self.header[:4]), strict=True
            ) if start == k]  # fmt: skip
            length = arity + count if is_call(op) else arity * count
            names = [
                f"s{r}" if r >= 0 else f"v{~r}" for r in (target, *self.operands[first:][:length])
            ]
            lines.append(f"  {names[0]} = {OPCODES[op]} x{count} {' '.join(names[1:])} {detail}")
        return "\n".join(lines)
