"""How near the batch kernel comes to the vector peak of one core, on the entry game.

The unit is one arithmetic instruction on one lane. Loads, stores and loop counters are not counted.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from games import entry_game
from gradients import MARKET, check_gradient, gradient
from measuring import least_seconds

from hiergames._compiler.backend.program import OPCODES, Program
from hiergames._runtime.session import problem_for

# Read from core/random.h and core/lanes_variant.h. A uniform takes a counter step, a mask, three
# shifts, three xors and two products to mix, and three operations to become a double.
FIXED_COSTS = {"UNIFORM": 13, "ACCUMULATE": 1, "MULTIPLY": 1, "DIVIDE": 1}


def operations_per_sample(program: Program, knots: int) -> int:
    """Of the sample section. Its piecewise linear tables have `knots` knots."""
    total = 0
    section = program.instructions[program.header.point_end : program.header.sample_end]
    for code, _, arity, _, first, *_ in section.tolist():
        if OPCODES[code] == "LINEAR":
            # A product and a sum for each operand that varies by sample.
            total += 2 * int((program.operands[first : first + arity] < 0).sum())
        elif OPCODES[code] == "PIECEWISE":
            # A comparison and two selections for each knot, then one line.
            total += 3 * knots + 2
        else:
            total += FIXED_COSTS[OPCODES[code]]
    return total


def run(report: Any, quick: bool) -> None:
    game = entry_game(MARKET)
    samples, side = (2**18, 256) if quick else (2**22, 768)
    kernel = partial(gradient, game, samples)
    check_gradient(kernel(), samples)
    # The peak is that of BLAS's matrix product on one thread: side^3 fused multiply-adds.
    a, b, product = np.random.default_rng(0).random((3, side, side))
    blas = partial(np.matmul, a, b, out=product)
    kernel_seconds, blas_seconds = least_seconds(kernel, blas, repeats=3 if quick else 25)
    program = problem_for(game).field("drawn").program
    operations = operations_per_sample(program, knots=MARKET.entry_cost.size)
    reached, peak = operations * samples / kernel_seconds, side**3 / blas_seconds
    report.figure("arithmetic in the batch kernel", operations, "operations a sample")
    report.figure("batch kernel", reached / 1e9, "operations a nanosecond")
    report.figure("vector peak (BLAS, a multiply-add counted once)", peak / 1e9, "a nanosecond")
    report.figure("batch kernel over the peak", 100 * reached / peak, "%")
