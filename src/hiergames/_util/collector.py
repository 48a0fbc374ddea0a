"""Pausing Python's garbage collector, which would search a large game's objects again and again."""

from __future__ import annotations

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager

_is_paused = False


@contextmanager
def collector_paused() -> Iterator[None]:
    """Reference counts still free all but cycles. Whoever finds the collector on restarts it."""
    global _is_paused
    if not gc.isenabled():
        yield
        return
    try:
        _is_paused = True
        gc.disable()
        yield
    finally:
        _restart()


def _restart() -> None:
    global _is_paused
    if _is_paused:
        _is_paused = False
        gc.enable()


# A child has no copy of the thread that would have restarted it.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restart)
