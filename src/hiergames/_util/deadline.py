"""Lets `max_time` cut short the compilation of a large game, which can take seconds."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


class BudgetSpent(Exception):
    """The deadline has passed, or the next evaluation would pass the budget of samples."""


@contextmanager
def until(deadline: float) -> Iterator[None]:
    """Within this, and on this thread, `check_time` raises once the monotonic clock is past."""
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


def check_time() -> None:
    if time.monotonic() > _deadline.get():
        raise BudgetSpent
