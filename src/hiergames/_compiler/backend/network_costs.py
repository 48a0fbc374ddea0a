"""What the scheduler needs to know of the network solver in core/mcp/network/."""

from __future__ import annotations

import numpy as np

from hiergames._compiler.lower_level import Block
from hiergames._graph import operations as ops

SMALL = 32  # The kernel's NETWORK_SMALL.
# A block of scenarios is solved in sorted order, each from the one before, and the first from
# afar. Neighbours matter more than the cache does.
MIN_LANES, LANE_BYTES = 128, 2**24
# A nonlinear network's first scenario in a chunk costs as much as a hundred close neighbours,
# and a replicate of this many takes a fraction of a second.
CURVED_CHUNK = 4096
# Measured on grids and road networks: passes over the unknowns and the entries, and new factors.
NANOSECONDS_PER_UNKNOWN, NANOSECONDS_PER_ENTRY, NANOSECONDS_TO_FACTOR = 20.0, 0.125, 120.0
PASSES_PER_NEWTON_RUN = 8


def is_network(block: Block) -> bool:
    """As the kernel's `network_suits`: a third of its many unknowns have no diagonal entry."""
    size = len(block.unknowns)
    if size <= SMALL or not block.row_start:
        return False
    rows = np.repeat(np.arange(size), np.diff(block.row_start[: size + 1]))
    curved = np.count_nonzero(rows == np.asarray(block.column)[: len(rows)])
    return bool(3 * (size - curved) >= size)


def network_nanoseconds(block: Block, op: ops.Operation, *, matrix_varies: bool) -> float:
    """For one scenario of this call."""
    size = len(block.unknowns)
    one_pass = NANOSECONDS_PER_UNKNOWN * size + NANOSECONDS_PER_ENTRY * len(block.column)
    passes = PASSES_PER_NEWTON_RUN if op is ops.SOLVE_NONLINEAR else 1
    return passes * one_pass + matrix_varies * NANOSECONDS_TO_FACTOR * size
