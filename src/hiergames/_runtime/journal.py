"""The results of a run's evaluations, by which a second run of it skips the work of the first.

A run is a function of its root key, so replaying it from the start reaches the very same state,
whatever the method. An entry that is missing is computed again: that costs time and never a bit.
"""

from __future__ import annotations

import hashlib
import time
from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from hiergames._compiler.problem import Compiled
from hiergames._model.spec import Floats

DIGEST_BYTES = 16
MOST_BYTES = 2**23
ENTRY_BYTES = 72  # What a file needs for an entry besides its values.

_program_digests: WeakKeyDictionary[Compiled, bytes] = WeakKeyDictionary()


def digest(*parts: Any) -> bytes:
    """Of numbers, text, arrays, programs and nested tuples of them; the same in every process."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, Compiled):
            if part not in _program_digests:
                _program_digests[part] = digest(*vars(part.program).values())
            content = b"p" + _program_digests[part]
        elif isinstance(part, np.ndarray):
            little = part.dtype.newbyteorder("<")
            content = f"a{little.str}{part.shape}".encode() + part.astype(little).tobytes()
        elif isinstance(part, tuple | list):
            content = b"t" + digest(*part)
        elif isinstance(part, bytes):
            content = b"b" + part
        else:
            plain = part.item() if isinstance(part, np.generic) else part
            if not isinstance(plain, int | float | str | None):
                raise TypeError(f"A {type(part).__name__} has no digest.")
            content = b"s" + ascii(plain).encode()
        state.update(len(content).to_bytes(8, "little") + content)
    return state.digest()[:DIGEST_BYTES]


class Entry(NamedTuple):
    stage: int
    seconds: float  # What it took to compute, and so what it saves.
    values: Floats

    @property
    def size(self) -> int:
        return self.values.nbytes + ENTRY_BYTES


class Journal:
    """`trace` is a digest of all requests so far. `on_entry` is called when one is added."""

    def __init__(self, entries: dict[bytes, Entry], on_entry: Callable[[], None]) -> None:
        self.entries, self.trace, self._on_entry = entries, b"", on_entry
        self._size = sum(entry.size for entry in entries.values())

    def recall(self, request: bytes, stage: int, compute: Callable[[], Floats]) -> Floats:
        self.trace = hashlib.sha256(self.trace + request).digest()[:DIGEST_BYTES]
        known = self.entries.get(request)
        if known is not None and known.stage >= stage:
            return known.values.copy()
        began = time.perf_counter()
        values = compute()
        # A failure is left to happen again, so that the session can explain it.
        if values.nbytes <= MOST_BYTES // 2 and np.isfinite(values).all():
            seconds = time.perf_counter() - began + (known.seconds if known else 0.0)
            self.entries[request] = entry = Entry(stage, seconds, values.copy())
            self._size += entry.size - (known.size if known else 0)
            if self._size > MOST_BYTES:
                self._thin()
            self._on_entry()
        return values

    def _thin(self) -> None:
        """Forget the entries that save the least time for their size."""
        entries = self.entries
        for request in sorted(entries, key=lambda key: entries[key].seconds / entries[key].size):
            if self._size <= 0.75 * MOST_BYTES:
                break
            self._size -= entries.pop(request).size
