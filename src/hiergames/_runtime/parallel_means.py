"""A program's means, computed by several workers with the bits that one process would give.

A *unit* is one key at one point or, if those are too few to go round, one chunk of its samples.
Workers take runs of consecutive units. How the runs are cut changes no sum and no order of sums.
"""

from __future__ import annotations

import itertools
import math
import pickle
import time
import traceback
from collections.abc import Callable
from contextlib import closing
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hiergames._compiler.backend.program import Program
from hiergames._compiler.problem import Compiled
from hiergames._kernels.machine import Interruptions, Runner
from hiergames._kernels.status import Status
from hiergames._model.spec import Floats, Simulator
from hiergames._runtime.executors import Parcel, Workers, WorkersLost, dumps
from hiergames._runtime.simulators import kernel_callable
from hiergames._sampling.sobol import sobol_directions

if TYPE_CHECKING:
    from hiergames._runtime.session import Session
    from hiergames._sampling.plan import Batch

# Smaller requests stay in the caller's process, unless they call a simulator.
LEAST_SAMPLES = 4096
TASK_SECONDS, MOST_TASKS_A_WORKER = 0.5, 256


class Order(NamedTuple):
    """Units `first` to `last` - 1, counted from the first of `points`, which each have `units`."""

    settings: Floats
    points: Floats
    batch: Batch
    in_chunks: bool
    units: int
    first: int
    last: int
    seconds: float  # Until the deadline.


class Mishap(NamedTuple):
    """A worker's failure. `failure` is as in a `Runner`, and `exception` is a simulator's."""

    failure: tuple[int, int, int, int, int, int, list[float]]
    exception: BaseException | None

    def __reduce__(self) -> tuple[Any, ...]:
        if self.exception is None:
            return Mishap, (self.failure, None)
        try:
            packed = dumps(self.exception)
        except Exception:
            packed = b""
        trace = "".join(traceback.format_exception(self.exception))
        return _received, (self.failure, packed, repr(self.exception), trace)


def _received(failure: Any, packed: bytes, text: str, trace: str) -> Mishap:
    try:
        exception = pickle.loads(packed)
    except Exception:
        exception = RuntimeError(text)
    exception.add_note(f"On a worker:\n{trace}")
    return Mishap(failure, exception)


class Spread:
    def __init__(self, workers: Workers) -> None:
        self._workers, self._count, self._counted_at = workers, 1, -math.inf
        self._parcels: dict[Compiled, Parcel] = {}
        self._sample_seconds: dict[Compiled, float] = {}

    @staticmethod
    def is_worthwhile(compiled: Compiled, points: Floats, batch: Batch) -> bool:
        header, samples = compiled.program.header, len(points) * len(batch.keys) * batch.samples
        if header.simulators:
            return samples > 0
        return samples >= LEAST_SAMPLES if header.means else len(points) * header.cost > 1e7

    def means(
        self,
        session: Session,
        compiled: Compiled,
        points: Floats,
        batch: Batch,
        widths: Floats,
        wait: Callable[[], None],
    ) -> tuple[Floats, dict[int, Mishap]]:
        """Outputs by point and key, and the earliest failure at each point that has one."""
        header, keys, count = compiled.program.header, len(batch.keys), self._worker_count()
        if not header.means:
            batch = batch._replace(keys=batch.keys[:1], samples=1)
        chunks = -(-batch.samples // header.chunk)
        in_chunks = chunks > 1 and len(points) * keys < 4 * count
        units = len(batch.keys) * (chunks if in_chunks else 1)
        total, samples = len(points) * units, len(points) * len(batch.keys) * batch.samples
        seconds = samples * self._sample_seconds.get(compiled, 1e-9 * header.cost) / count
        tasks = min(total, count * int(np.clip(seconds / TASK_SECONDS, 1, MOST_TASKS_A_WORKER)))
        cuts = [total * k // tasks for k in range(tasks + 1)]
        settings, began = np.concatenate([session.parameters, widths]), time.monotonic()
        orders = [
            Order(
                *(settings, points[first // units : -(-last // units)], batch, in_chunks, units),
                *(first % units, first % units + last - first),
                session.interruptions.deadline - began,
            )
            for first, last in itertools.pairwise(cuts)
        ]
        rows = np.empty((total, header.means if in_chunks else header.outputs))
        found: dict[int, Mishap] = {}
        parcel = self._parcel(session, compiled)
        with closing(self._workers.each(fill_order, parcel, orders, wait)) as outcomes:
            for k, outcome in outcomes:
                if isinstance(outcome, WorkersLost):
                    raise outcome
                rows[cuts[k] : cuts[k + 1]], mishaps = outcome
                found.update({cuts[k] - orders[k].first + u: m for u, m in mishaps.items()})
        self._sample_seconds[compiled] = (time.monotonic() - began) * min(count, tasks) / samples
        failed = {unit // units: found[unit] for unit in sorted(found, reverse=True)}
        out = np.empty((len(points), keys, header.outputs))
        if not in_chunks:
            out[:] = rows.reshape(len(points), len(batch.keys), header.outputs)
            return out, failed
        # A cumulative sum adds in order, as the kernel does; `sum` adds in pairs.
        sums = np.cumsum(rows.reshape(len(points), keys, chunks, -1), axis=2)[:, :, -1] + 0.0
        runner = session.runner(compiled, widths)
        for p, key in np.ndindex(len(points), keys):
            if p not in failed and runner.finish(
                points[p], sums[p, key], batch.samples, out[p, key]
            ):
                failed[p] = Mishap(runner.failure, session.interruptions.pending)
        return out, failed

    def _worker_count(self) -> int:
        if time.monotonic() > self._counted_at + 1:
            self._count, self._counted_at = self._workers.count(), time.monotonic()
        return self._count

    def _parcel(self, session: Session, compiled: Compiled) -> Parcel:
        if compiled not in self._parcels:
            simulators = session.problem.model.simulators[: compiled.program.header.simulators]
            what = "The simulator " + " or ".join(dict.fromkeys(s.name for s in simulators))
            self._parcels[compiled] = self._workers.parcel((compiled.program, simulators), what)
        return self._parcels[compiled]


def fill_order(
    content: tuple[Program, list[Simulator]], kept: dict[str, Any], order: Order
) -> tuple[Floats, dict[int, Mishap]]:
    """On a worker: a row for each unit, and the failures by the first unit of their run."""
    program, simulators = content
    if not kept:
        calls, watch = [kernel_callable(simulator) for simulator in simulators], Interruptions()
        runner = Runner(program, sobol_directions(program.dimensions), calls, 1, watch)
        kept.update(runner=runner, watch=watch, settings=None)
    runner, watch, (keys, samples, quasi, window, _) = kept["runner"], kept["watch"], order.batch
    watch.deadline = time.monotonic() + order.seconds
    width = program.header.means if order.in_chunks else program.header.outputs
    rows, mishaps = np.zeros((order.last - order.first, width)), {}
    status: int = Status.OK
    if not np.array_equal(kept["settings"], order.settings):
        status = runner.configure(order.settings)
        kept["settings"] = None if status else order.settings
    for p, point in enumerate(order.points):
        base = p * order.units
        first, last = max(order.first - base, 0), min(order.last - base, order.units)
        out, skipped = rows[base + first - order.first : base + last - order.first], 0
        if kept["settings"] is not None and order.in_chunks:
            status = runner.chunk_sums(point, keys, quasi, samples, first, out, window)
        elif kept["settings"] is not None:
            status, _ = runner.means(
                point[None], keys[first:last], quasi, samples, out[None], window
            )
            skipped = first
        if status != Status.OK:
            _, op, label, sample, replicate, code, inputs = runner.failure
            failure = status, op, label, sample, replicate + skipped * (sample >= 0), code, inputs
            mishaps[base + first], watch.pending = Mishap(failure, watch.pending), None
            if status == Status.INTERRUPTED or mishaps[base + first].exception is not None:
                break
    return rows, mishaps
