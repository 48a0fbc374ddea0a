"""The checkpoint of a solve: its root key, its journal and its last iterate.

Resuming replays the run against the journal. *Marks* are digests of the run at some of its steps.
If a replay misses one, the computation has changed, and a new run starts from the last iterate.
"""

from __future__ import annotations

import math
import os
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from hiergames._api.job import Job, Options
from hiergames._api.progress import Progress
from hiergames._compiler.problem import Problem
from hiergames._io import container
from hiergames._io.container import is_count, require
from hiergames._io.fingerprint import game_fingerprint, method_fingerprint
from hiergames._model.spec import Floats
from hiergames._results.result import Result
from hiergames._runtime.executors import Workers
from hiergames._runtime.journal import DIGEST_BYTES, Entry, Journal, digest
from hiergames._runtime.session import NOTHING, Session
from hiergames._solvers.driver import Run
from hiergames._util.errors import ModelError, SolveError
from hiergames._util.version import RELEASE

VERSION = 1
# Writes come this far apart, or further if they would take more than this share of the run.
LEAST_SECONDS, WRITING_SHARE = 0.25, 0.03
PROBED_SCENARIOS = 4


class Writer:
    """Writes a checkpoint often enough to lose little, and seldom enough to cost little."""

    def __init__(self, path: str, write: Callable[[], None]) -> None:
        self._path, self._write, self._due, self._has_warned = path, write, 0.0, False

    def now(self) -> None:
        """A failure is only warned of, since the run is worth more than its checkpoint."""
        began = time.monotonic()
        try:
            self._write()
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                message = f"The checkpoint '{self._path}' keeps its earlier content: {error}"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
        ended = time.monotonic()
        self._due = ended + max(LEAST_SECONDS, (ended - began) / WRITING_SHARE)

    def if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.now()


def refuse_others(path: str, stored: dict[str, Any], identity: dict[str, Any]) -> None:
    for name, value in identity.items():
        if stored[name] != value:
            what = "a different game" if name == "game" else f"a run with a different `{name}`"
            raise ModelError(
                f"The checkpoint '{path}' is of {what}. Give another path, or remove the file to "
                "start afresh."
            )


def simulated_values(problem: Problem, parameters: Floats, decisions: Floats) -> Floats:
    """Leaders' costs and maps in a few fixed scenarios: all that can be known of a simulator."""
    if not problem.values("reduced").program.header.simulators:
        return np.empty(0)
    session, point = Session(problem, parameters, 0, 1), np.ones(problem.size)
    point[: len(decisions)] = decisions
    try:
        batch = session.fresh_batch(1, PROBED_SCENARIOS)
        return session.defined_means(problem.values("reduced"), point, batch).ravel()
    except SolveError:
        return np.empty(0)


def probe_basis(problem: Problem, parameters: Floats) -> str:
    """All that `simulated_values` depends on but the simulators; empty if there are none."""
    values = problem.values("reduced")
    if not values.program.header.simulators:
        return ""
    session = Session(problem, parameters, 0, 1)
    inputs = problem.kept("inputs", lambda: problem.compile_samples(problem.randoms, inputs=0))
    key = int(session.fresh_batch(1, 1).keys[0])
    return digest(values, session.draws(inputs, NOTHING, key, PROBED_SCENARIOS, quasi=True)).hex()


def refuse_other_simulator(path: str, stored: Floats, found: Floats) -> None:
    size = np.abs(stored).max()
    if stored.shape != found.shape or not np.abs(found - stored).max() <= 1e-9 * size:
        raise ModelError(
            f"The checkpoint '{path}' is of a different game: a simulator no longer gives the "
            "values that it gave. Give another path, or remove the file to start afresh."
        )


class Diverged(Exception):
    """A replay has left the path of the stored run."""


class Checkpoint:
    """`_origin` and `_earlier` are where the journal's run began, and the samples spent by then."""

    def __init__(self, path: Any, job: Job, *, is_seeded: bool) -> None:
        self._path, self._job = container.as_path(path, "checkpoint"), job
        options, session = job.options, job.run.session
        self._problem, self._parameters = session.problem, session.parameters
        self._game = game_fingerprint(self._problem.model)
        self._identity: dict[str, Any] = {
            "game": self._game.digest,
            "parameters": digest(self._parameters).hex(),
            "method": method_fingerprint(options.method),
            "rng": session.key,
            "start": digest(np.nan_to_num(options.start, nan=math.inf)).hex(),
        }
        self._limits = digest(options.rtol, options.atol, options.max_samples, options.check).hex()
        self._limits += "" if options.max_time is None else " timed"
        self._key, self._origin, self._earlier = session.key, options.start, 0
        self._iterate, self._samples = options.start, 0
        self._probe = self._probed_at = np.empty(0)
        self._basis, self._run = probe_basis(self._problem, self._parameters), job.run
        self._marks: dict[int, str] = {}
        self._steps = self._last_step = 0
        self._writer = Writer(self._path, self._write)
        self._journal = Journal({}, self._writer.if_due)
        if os.path.exists(self._path):
            self._read(is_seeded)
        else:
            self._write()

    def solve(self, progress: Progress, workers: Workers | None) -> Result:
        try:
            try:
                return self._resumed().solve(progress, workers, self._is_repeat)
            except Diverged:
                self._begin_at_iterate()
                return self._resumed().solve(progress, workers, self._is_repeat)
        finally:
            self._writer.now()

    def _resumed(self) -> Job:
        options: Options = self._job.options._replace(start=self._origin)
        job = Job(self._problem, options, self._parameters, self._key)
        job.began, self._run = self._job.began, job.run
        job.run.session.journal, job.run.session.samples = self._journal, self._earlier
        return job

    def _begin_at_iterate(self) -> None:
        # New draws, since an error bar must not rest on those that led to the iterate.
        self._key = int.from_bytes(digest(self._key, self._samples)[:8], "little")
        self._origin, self._earlier = self._iterate, self._samples
        self._journal, self._marks = Journal({}, self._writer.if_due), {}
        self._steps = self._last_step = 0

    def _is_repeat(self, run: Run) -> bool:
        self._steps = step = self._steps + 1
        mark = digest(self._journal.trace, run.estimate.point).hex()
        if step <= self._last_step:
            if self._marks.get(step, mark) != mark:
                raise Diverged
            return True
        # Steps that are kept have three significant bits, so there are few however long the run.
        last = self._last_step
        if last % (1 << max(last.bit_length() - 3, 0)):
            del self._marks[last]
        self._marks[step], self._last_step = mark, step
        decisions = run.estimate.point[: len(self._origin)]
        if run.session.samples >= self._samples and np.isfinite(decisions).all():
            self._iterate, self._samples = decisions, run.session.samples
            if step & (step - 1) == 0:
                self._probe_simulators(decisions)
        if step == 1:
            self._writer.now()
        self._writer.if_due()
        return False

    def _probe_simulators(self, decisions: Floats) -> None:
        if self._basis and np.isfinite(decisions).all():
            self._probe = simulated_values(self._problem, self._parameters, decisions)
            self._probed_at = decisions

    def _write(self) -> None:
        if not self._probe.size:
            self._probe_simulators(self._run.estimate.point[: len(self._origin)])
        entries = self._journal.entries
        shapes = [entry.values.shape for entry in entries.values()]
        fields = {
            **self._identity,
            **self._game.fields,
            **{"release": RELEASE, "limits": self._limits, "key": self._key},
            **{"earlier": self._earlier, "samples": self._samples},
            "probe basis": self._basis,
            "marks": list(self._marks.items()),
        }
        flat = [entry.values.ravel() for entry in entries.values()]
        arrays = {
            **{"origin": self._origin, "iterate": self._iterate},
            **{"probe": self._probe, "probed at": self._probed_at},
            "requests": np.frombuffer(b"".join(entries), np.uint8).reshape(-1, DIGEST_BYTES),
            "stages": np.array([entry.stage for entry in entries.values()], dtype=np.int64),
            "seconds": np.array([entry.seconds for entry in entries.values()], dtype=np.float64),
            "ranks": np.array(list(map(len, shapes)), dtype=np.int64),
            "shapes": np.array([n for shape in shapes for n in shape], dtype=np.int64),
            "values": np.concatenate([np.empty(0), *flat]),
        }
        container.write(self._path, container.SOLVE, VERSION, fields, arrays)

    def _read(self, is_seeded: bool) -> None:
        path, size = self._path, len(self._origin)
        fields, arrays = container.read(path, container.SOLVE, VERSION)
        with container.interpreting(path):
            if not is_seeded:
                self._identity["rng"] = fields["rng"]
            if np.isnan(self._origin).all():
                self._identity["start"] = fields["start"]
            self._identity["game"] = self._game.as_stored(fields)
            refuse_others(path, fields, self._identity)
            self._key, self._earlier = fields["key"], fields["earlier"]
            self._samples = fields["samples"]
            self._origin, self._iterate, self._probe, self._probed_at = (
                arrays[name].astype(np.float64)
                for name in ("origin", "iterate", "probe", "probed at")
            )
            marks = dict(fields["marks"])
            require(all(map(is_count, (self._key, self._earlier, self._samples, *marks))))
            require(self._origin.shape == self._iterate.shape == (size,))
            require(not self._probe.size or self._probed_at.shape == (size,))
            self._journal = Journal(_entries(arrays), self._writer.if_due)
            has_same_limits, release = fields["limits"] == self._limits, fields["release"]
            is_comparable = self._probe.size and fields["probe basis"] == self._basis
        if self._basis and not is_comparable:
            # Nothing vouches for the simulators, so their stored values are not used.
            self._journal, self._probe = Journal({}, self._writer.if_due), np.empty(0)
        elif self._basis:
            found = simulated_values(self._problem, self._parameters, self._probed_at)
            refuse_other_simulator(path, self._probe, found)
        # With other limits a run may rightly take another path, so the marks say nothing.
        if has_same_limits:
            self._marks, self._last_step = marks, max(marks, default=0)
        elif release != RELEASE and marks:
            self._begin_at_iterate()


def _entries(arrays: container.Arrays) -> dict[bytes, Entry]:
    entries, lengths, values = {}, arrays["shapes"].tolist(), arrays["values"].astype(np.float64)
    columns = (arrays[name].tolist() for name in ("stages", "seconds", "ranks"))
    at_length = at_value = 0
    for request, stage, seconds, rank in zip(arrays["requests"], *columns, strict=True):
        shape = lengths[at_length : at_length + rank]
        require(0 <= rank == len(shape) <= 32 and all(map(is_count, shape)))
        stored = values[at_value : at_value + math.prod(shape)].reshape(shape)
        entries[request.tobytes()] = Entry(stage, seconds, stored)
        at_length, at_value = at_length + rank, at_value + stored.size
    return entries
