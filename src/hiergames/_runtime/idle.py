"""Workspaces that wait between public kernel calls, since setting up outlasts a small batch."""

from __future__ import annotations

from collections.abc import Callable
from types import TracebackType
from typing import Any, NamedTuple, TypeVar

from hiergames._kernels.machine import simd_level, thread_total
from hiergames._runtime.session import Session

T = TypeVar("T")

# A game holds on to no more than this. Larger workspaces take longer to run than to set up.
MAX_IDLE_BYTES = 2**24


class _Idle(NamedTuple):
    session: Session
    processor: tuple[int, int]  # The threads and the vector width, which may change between calls.
    helpers: dict[str, Any]


class KernelCall:
    """A context in which a new session has the workspaces of the game's last call.

    They are taken while in use, so calls may run at once. None is put back after an error.
    """

    def __init__(self, session: Session) -> None:
        self._session, self._processor = session, (thread_total(session.threads), simd_level())
        self._idle: list[_Idle] = session.problem.kept("idle workspaces", list)
        self._helpers: dict[str, Any] = {}

    def __enter__(self) -> KernelCall:
        with self._session.problem.lock:
            last = self._idle.pop() if self._idle else None
        if last and last.processor == self._processor and self._session.take_over(last.session):
            self._helpers = last.helpers
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if kind is None and self._session.workspace_bytes <= MAX_IDLE_BYTES:
            self._idle[:] = [_Idle(self._session, self._processor, self._helpers)]

    def cached(self, name: str, build: Callable[[Session], T]) -> T:
        """What `build` makes of a session, once for as long as the parameters stay the same."""
        if name not in self._helpers:
            self._helpers[name] = build(self._session)
        helper: T = self._helpers[name]
        return helper
