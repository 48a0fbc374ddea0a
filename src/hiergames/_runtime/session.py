"""One caller's use of a problem: its parameters, random keys, workspaces and budget."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from hiergames._compiler.backend.program import Program
from hiergames._compiler.problem import Compiled, Problem, problem_of
from hiergames._kernels.machine import Interruptions, Runner
from hiergames._kernels.status import Status
from hiergames._model.game import Game
from hiergames._model.lookup import parameter_vector
from hiergames._model.spec import Floats
from hiergames._runtime.failures import Failure, explain
from hiergames._runtime.journal import Journal, digest
from hiergames._runtime.parallel_means import Mishap, Spread
from hiergames._runtime.simulators import kernel_callable
from hiergames._sampling.plan import Batch, Keys, SamplePlan, strata
from hiergames._sampling.sobol import sobol_directions
from hiergames._util.deadline import BudgetSpent
from hiergames._util.errors import ModelError, SolveError
from hiergames._util.validation import root_key, thread_count

NOTHING = np.empty(0)


def workspace_bytes(program: Program, threads: int) -> int:
    """Roughly: the registers, the sums in flight, and a few dense matrices for each solver."""
    header, sizes = program.header, program.blocks[:, 0].tolist()
    own = header.registers * header.lanes + 8 * sum(size**2 for size in sizes)
    return 8 * (header.scalars + min(512 * (header.means + 1), 2**18) + threads * own)


def problem_for(game: Any) -> Problem:
    if not isinstance(game, Game):
        raise ModelError(f"Expected an hg.Game, not {type(game).__name__}.")
    return problem_of(game._snapshot())


def open_session(
    game: Any, parameters: Any = None, rng: Any = None, threads: Any = None
) -> Session:
    """A session from the arguments of a public function, checked."""
    problem = problem_for(game)
    values = parameter_vector(problem.model, parameters)
    return Session(problem, values, root_key(rng), thread_count(threads))


class Session:
    """Every evaluation of a program goes through here, and is counted in `samples`."""

    def __init__(self, problem: Problem, parameters: Floats, key: int, threads: int = 0) -> None:
        self.problem, self.parameters, self.key, self.threads = problem, parameters, key, threads
        self.samples = 0
        self.max_samples: float = math.inf
        self.interruptions = Interruptions()
        self.failure: Failure | None = None
        # Off while searching far from any answer, where a simulator may well overflow.
        self.simulators_must_be_finite = True
        self.journal: Journal | None = None
        self.spread: Spread | None = None
        self._runners: dict[Compiled, tuple[Runner, Floats | None]] = {}
        self.workspace_bytes = 0  # Roughly, of all that have been set up.

    @cached_property
    def generator(self) -> np.random.Generator:
        return np.random.default_rng(self.key)

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The box that holds a point."""
        values = self.draws(self.problem.bounds(), NOTHING, 0, 1, counted=False)[0]
        lower, upper = values[: self.problem.size], values[self.problem.size :]
        bad = np.flatnonzero(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf)))
        if bad.size:
            raise ModelError(
                f"With these parameters, {self.problem.upper.owner_of(bad[0])} has lower bound "
                f"{lower[bad[0]]:g} and upper bound {upper[bad[0]]:g}: no value is feasible."
            )
        return lower, upper

    def branch(self, purpose: int) -> Session:
        """A session with its own count and keys, which leaves this one's results as they were."""
        key = int(np.random.SeedSequence([self.key, purpose]).generate_state(1, np.uint64)[0])
        branch = Session(self.problem, self.parameters, key, self.threads)
        branch.journal, branch.spread = self.journal, self.spread
        return branch

    def take_over(self, last: Session) -> bool:
        """Use the workspaces of a finished session. Says whether its parameters were the same."""
        self.interruptions, self.workspace_bytes = last.interruptions, last.workspace_bytes
        if last.parameters.tobytes() != self.parameters.tobytes():
            self._runners = {key: (runner, None) for key, (runner, _) in last._runners.items()}
            return False
        self._runners = last._runners
        if "bounds" in vars(last):
            self.bounds = last.bounds
        return True

    def remembered(
        self, request: tuple[Any, ...], compute: Callable[[], Floats], stage: int = 0
    ) -> Floats:
        """What `compute` returns, or what it returned before the run was checkpointed.

        `request` holds all that the result depends on besides the parameters, in the types that
        `digest` takes. `compute` may be skipped, so it must neither spend samples nor draw keys.
        Work done in stages, each feeding only the next, repeats one request with a rising `stage`;
        just the latest is stored, and it is returned for the earlier stages too.
        """
        if self.journal is None:
            return compute()
        return self.journal.recall(digest(self.parameters, *request), stage, compute)

    def keys(self, plan: SamplePlan) -> Keys:
        return plan.keys(self.generator)

    def fresh_batch(self, replicates: int, samples: int, *, quasi: bool = True) -> Batch:
        return Batch(
            self.generator.integers(2**64, size=replicates, dtype=np.uint64), samples, quasi
        )

    @contextmanager
    def off_budget(self) -> Iterator[None]:
        """Evaluations made here are counted, but `max_samples` does not stop them."""
        budget, self.max_samples = self.max_samples, math.inf
        try:
            yield
        finally:
            self.max_samples = budget

    @contextmanager
    def exploring(self) -> Iterator[None]:
        """Here a simulator's NaN only marks a place where the game is undefined."""
        usual, self.simulators_must_be_finite = self.simulators_must_be_finite, False
        try:
            yield
        finally:
            self.simulators_must_be_finite = usual

    def spend(self, samples: int) -> None:
        if self.samples + samples > self.max_samples:
            raise BudgetSpent
        if time.monotonic() > self.interruptions.deadline:
            raise BudgetSpent
        self.samples += samples

    def runner(self, compiled: Compiled, widths: Floats = NOTHING) -> Runner:
        """The program's workspace, set up for the parameters and these smoothing widths."""
        if compiled not in self._runners:
            program = compiled.program
            simulators = self.problem.model.simulators[: program.header.simulators]
            calls = [kernel_callable(simulator) for simulator in simulators]
            # A Python function is called once per batch, and the GIL would make threads queue.
            threads = 1 if any(map(callable, calls)) else self.threads
            directions = sobol_directions(program.dimensions)
            runner = Runner(program, directions, calls, threads, self.interruptions)
            self._runners[compiled] = runner, None
            self.workspace_bytes += workspace_bytes(program, runner.threads)
        runner, configured = self._runners[compiled]
        if configured is None or not (configured is widths or np.array_equal(configured, widths)):
            self._runners[compiled] = runner, None
            status = runner.configure(np.concatenate([self.parameters, widths]))
            if not self.succeeded(status, runner, compiled, NOTHING, None):
                raise self.error()
            self._runners[compiled] = runner, widths
        return runner

    def release(self, compiled: Compiled) -> None:
        """Free the workspace of a program that will not run again."""
        self._runners.pop(compiled, None)

    def means(
        self, compiled: Compiled, points: Floats, batch: Batch, widths: Floats = NOTHING
    ) -> Floats:
        """Outputs by point and key. An exact program ignores `batch`, and has a single key.

        A point at which the game is undefined gets NaN, and `error` then explains the last such.
        """
        if compiled.is_exact:
            batch = Batch(np.zeros(1, np.uint64), compiled.outcomes)
        header = compiled.program.header
        if points.shape[1] < header.inputs:
            unpinned = np.full((len(points), header.inputs - points.shape[1]), np.nan)
            points = np.hstack([points, unpinned])
        points = np.ascontiguousarray(points)

        def part_means(part: Batch) -> Floats:
            self.spend(len(points) * len(part.keys) * part.samples)
            request = compiled, points, part[: 3 if part.window is None else 4], widths
            return self.remembered(request, lambda: self._means(compiled, points, part, widths))

        if not batch.tails:
            return part_means(batch)
        parts = strata(batch, self.problem.dimensions)
        return np.asarray(sum(chance * part_means(part) for chance, part in parts))

    def _means(self, compiled: Compiled, points: Floats, batch: Batch, widths: Floats) -> Floats:
        runner = self.runner(compiled, widths)
        out = np.empty((len(points), len(batch.keys), compiled.program.header.outputs))
        first, explained = 0, -1
        if self.spread is not None and self.spread.is_worthwhile(compiled, points, batch):
            out, mishaps = self.spread.means(
                self, compiled, points, batch, widths, wait=lambda: self.spend(0)
            )
            for explained, mishap in sorted(mishaps.items()):
                self.interruptions.pending = mishap.exception
                self.succeeded(mishap.failure[0], mishap, compiled, points[explained], batch)
                out[explained] = np.nan
            first = len(points)
        while first < len(points):
            status, done = runner.means(
                points[first:], batch.keys, batch.quasi, batch.samples, out[first:], batch.window
            )
            first += done
            if status != Status.OK:
                self.succeeded(status, runner, compiled, points[first], batch)
                out[first], explained = np.nan, first
                first += 1
        if not np.isfinite(out).all():
            last = np.flatnonzero(~np.isfinite(out).all(axis=(1, 2)))[-1]
            if last != explained:
                self.failure = Failure(compiled, points[last], batch)
        return out

    def defined_means(self, compiled: Compiled, point: Floats, batch: Batch) -> Floats:
        """Outputs by key at one point, at which the game must be defined."""
        out: Floats = self.means(compiled, point[None], batch)[0]
        if not np.isfinite(out).all():
            raise self.error()
        return out

    def draws(
        self,
        compiled: Compiled,
        point: Floats,
        key: int,
        count: int,
        *,
        quasi: bool = False,
        first: int = 0,
        varying: Floats | None = None,
        window: Floats | None = None,
        counted: bool = True,
    ) -> Floats:
        """Outputs sample by sample. A solver's failure raises; a NaN is returned as it is."""
        if counted:
            self.spend(count)
        runner = self.runner(compiled)
        out = np.empty((count, compiled.program.header.outputs))
        given = np.empty((count, 0)) if varying is None else np.ascontiguousarray(varying)
        status = runner.samples(np.ascontiguousarray(point), key, quasi, first, given, out, window)
        batch = Batch(np.array([key], np.uint64), first + count, quasi, window)
        if not self.succeeded(status, runner, compiled, point, batch):
            raise self.error()
        return out

    def succeeded(
        self,
        status: int,
        runner: Runner | Mishap,
        compiled: Compiled,
        point: Floats,
        batch: Batch | None,
    ) -> bool:
        """Record a kernel's failure. Raise at once unless another point might fare better."""
        if status == Status.OK:
            return True
        self.failure = failure = Failure(compiled, point, batch, status, *runner.failure[1:])
        pending, self.interruptions.pending = self.interruptions.pending, None
        is_fault = isinstance(pending, Exception | None) and not isinstance(pending, BudgetSpent)
        if status == Status.CALLBACK_FAILED and is_fault:
            raise explain(self, failure._replace(exception=pending)) from pending
        if pending is not None:
            raise pending
        if status == Status.INTERRUPTED:
            raise BudgetSpent
        if failure.is_simulators and self.simulators_must_be_finite:
            raise self.error()
        return False

    def error(self) -> SolveError:
        """The last failure, in the user's terms."""
        assert self.failure is not None
        return explain(self, self.failure)
