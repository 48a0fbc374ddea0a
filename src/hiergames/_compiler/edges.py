"""A barrier for the set of leaders' decisions at which the followers have a solution."""

from __future__ import annotations

from hiergames._compiler.kernel_operations import is_infinite
from hiergames._compiler.lower_level import LowerLevel
from hiergames._model import operations as ops


def edge_barrier(lower: LowerLevel) -> int:
    """Minus the logarithms of the slacks of smoothed followers.

    Smoothing keeps them strictly inside their set, so the slacks vanish only where that set does.
    """
    g, terms = lower.g, []

    def log_of(larger: int, smaller: int, sign: float = -1.0) -> None:
        if not (is_infinite(g, larger) or is_infinite(g, smaller)):
            terms.append((g.apply(ops.LOG, g.subtract(larger, smaller)), sign))

    for block in filter(lower.is_smoothed, lower.blocks):
        for c in block.conditions:
            if c.lower == c.upper:
                continue
            if not block.weights:
                log_of(c.upper, c.lower)
            elif g.op[c.unknown] is ops.MULTIPLIER:
                # The slack of its row is in inverse proportion to it.
                log_of(c.unknown, c.lower, 1.0)
            else:
                log_of(c.unknown, c.lower)
                log_of(c.upper, c.unknown)
    return lower.solved([g.linear(terms)])[0]
