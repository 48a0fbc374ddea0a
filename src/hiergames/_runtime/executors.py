"""Runs tasks on the user's executor, and gets what they share to each worker once."""

from __future__ import annotations

import concurrent.futures
import importlib
import importlib.util
import os
import pickle
import queue
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from hiergames._util.errors import ModelError

POLL_SECONDS = 0.02
KEPT_PARCELS = 16
# Dask warns of a task that is larger than about 10 MB.
PIECE_BYTES = 2**22
SENDING_ADVICE = (
    "Define simulators, schedules and callbacks at the top level of a module that the workers can "
    "import, or install cloudpickle to send them by value. A scipy.LowLevelCallable cannot leave "
    "its process: use threads= for it."
)

# A task gets a parcel's content, a dict that lasts as long as the parcel does on that worker's
# thread, and its own argument.
Task = Callable[[Any, dict[str, Any], Any], Any]

_worker = threading.local()
_unpacked: dict[bytes, Any] = {}
_unpacking = threading.Lock()


class WorkersLost(Exception):
    """The executor could not run a task."""


class Parcel(NamedTuple):
    """What tasks share. Within one process `pieces` holds the thing itself, unpickled."""

    name: bytes
    pieces: Sequence[Any]


def dumps(thing: Any) -> bytes:
    module = "cloudpickle" if importlib.util.find_spec("cloudpickle") else "pickle"
    packed: bytes = importlib.import_module(module).dumps(thing, pickle.HIGHEST_PROTOCOL)
    return packed


class Workers:
    def __init__(self, executor: Any) -> None:
        client = getattr(sys.modules.get("distributed"), "Client", None)
        self._is_dask = client is not None and isinstance(executor, client)
        if not (self._is_dask or isinstance(executor, concurrent.futures.Executor)):
            raise ModelError(
                "executor must be a concurrent.futures.Executor or a Dask Client, not "
                f"{type(executor).__name__}."
            )
        self._executor, self._sent = executor, set[bytes]()
        self.shares_memory = isinstance(executor, concurrent.futures.ThreadPoolExecutor)
        self._scratch = threading.local()

    def count(self) -> int:
        """How many tasks can run at once now; a cluster may grow."""
        if self._is_dask:
            try:
                return max(sum(self._executor.nthreads().values()), 1)
            except Exception as error:
                raise self._lost(error) from error
        return int(getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1)

    def parcel(self, content: Any, what: str) -> Parcel:
        if self.shares_memory:
            return Parcel(os.urandom(16), [content])
        try:
            packed = dumps(content)
        except Exception as error:
            raise ModelError(
                f"{what} cannot be sent to the executor's workers ({error}). {SENDING_ADVICE}"
            ) from error
        pieces: list[Any] = [
            packed[k : k + PIECE_BYTES] for k in range(0, len(packed), PIECE_BYTES)
        ]
        if self._is_dask:
            # Unlike scattered data, a task's result is made again if its worker dies.
            pieces = [self._submit(bytes, piece) for piece in pieces]
        # A function pickled by reference may have been redefined, so no name serves two calls.
        return Parcel(os.urandom(16), pieces)

    def each(
        self, task: Task, parcel: Parcel, arguments: Sequence[Any], wait: Callable[[], None]
    ) -> Generator[tuple[int, Any], None, None]:
        """Positions and results as they come; a `WorkersLost` stands for a result that cannot.

        `wait` is called meanwhile. Close the iterator to cancel what has not started.
        """
        finished: queue.SimpleQueue[int] = queue.SimpleQueue()
        running: dict[int, Any] = {}
        # Until the workers have the parcel, as many tasks as there are workers carry it.
        carriers = 0 if self._is_dask or parcel.name in self._sent else self.count()
        self._sent.add(parcel.name)
        waiting = deque((k, k < carriers) for k in range(len(arguments)))
        window = len(arguments) if self._is_dask else self.count()
        try:
            while waiting or running:
                while waiting and len(running) < window:
                    position, carries = waiting.popleft()
                    try:
                        future = self._start(task, parcel, arguments[position], carries)
                    except WorkersLost as lost:
                        yield position, lost
                        continue
                    running[position] = future
                    future.add_done_callback(lambda _, k=position: finished.put(k))
                try:
                    position = finished.get(timeout=POLL_SECONDS)
                except queue.Empty:
                    wait()
                    continue
                try:
                    outcome = running.pop(position).result()
                except ModelError:
                    raise
                except Exception as error:
                    outcome = [self._lost(error)]
                if outcome:
                    yield position, outcome[0]
                else:
                    waiting.appendleft((position, True))
        finally:
            if self._is_dask and running:
                # A closed client has nothing left to cancel, and raises if asked to.
                with suppress(Exception):
                    self._executor.cancel(list(running.values()))
            else:
                for future in running.values():
                    future.cancel()

    def _start(self, task: Task, parcel: Parcel, argument: Any, carries: bool) -> Any:
        if self.shares_memory:
            return self._submit(self._run_here, task, parcel, argument)
        # As bytes, so that Dask does not look for keys and tasks inside.
        call = pickle.dumps((task, parcel.name, argument), pickle.HIGHEST_PROTOCOL)
        return self._submit(run_task, call, *(parcel.pieces if carries or self._is_dask else ()))

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        options = {"pure": False} if self._is_dask else {}
        try:
            return self._executor.submit(function, *arguments, **options)
        except Exception as error:
            raise self._lost(error) from error

    def _lost(self, error: Exception) -> WorkersLost:
        is_closed = self._is_dask and self._executor.status in ("closing", "closed")
        reason = "the Dask client is closed" if is_closed else repr(error)
        lost = WorkersLost(
            f"The executor could not run a task: {reason}. Start it again; with checkpoint=, a run "
            "resumes where it stopped."
        )
        lost.__cause__ = error
        return lost

    def _run_here(self, task: Task, parcel: Parcel, argument: Any) -> list[Any]:
        return [
            task(parcel.pieces[0], vars(self._scratch).setdefault(parcel.name.hex(), {}), argument)
        ]


def run_task(call: bytes, *pieces: bytes) -> list[Any]:
    """On a worker: a list of the task's result, or an empty one if the parcel has yet to come."""
    task, name, argument = pickle.loads(call)
    with _unpacking:
        if name not in _unpacked:
            if not pieces:
                return []
            try:
                _unpacked[name] = pickle.loads(b"".join(pieces))
            except Exception as error:
                raise ModelError(
                    f"A worker could not load the game ({error!r}). {SENDING_ADVICE}"
                ) from error
        content = _latest(_unpacked, name, None)
    return [task(content, _latest(vars(_worker), name, {}), argument)]


def _latest(kept: dict[Any, Any], name: bytes, default: Any) -> Any:
    """An entry, marked as the most recently used; the least recently used make room."""
    kept[name] = value = kept.pop(name, default)
    while len(kept) > KEPT_PARCELS:
        del kept[next(iter(kept))]
    return value
