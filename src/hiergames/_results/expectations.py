"""The expected value of any expression at an estimated equilibrium, and its error."""

from __future__ import annotations

from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from hiergames._compiler.problem import Averaging, Compiled, Problem
from hiergames._graph import operations as ops
from hiergames._kernels.newton import uneven_count
from hiergames._model.spec import Floats
from hiergames._operators.tails import Means
from hiergames._runtime.session import Session
from hiergames._sampling.confidence import half_width, replicate_errors
from hiergames._sampling.plan import Keys, SamplePlan
from hiergames._solvers.estimate import Uncertainty

REPLICATES = 16
# Sampling stops at the run's relative tolerance, or after about this much work.
MOST_NANOSECONDS, MOST_SAMPLES = 2e9, 2**18
BIAS_PATTERNS = 4
# A mean is taken once, so a table is summed if that takes up to this many nanoseconds.
SUMMING_WORK = 2e8


def compiled_expression(
    problem: Problem, nodes: tuple[int, ...], averaging: Averaging | None
) -> Compiled:
    """The program for these nodes of the model's graph; sample by sample if `averaging` is None."""

    def build(nodes: tuple[int, ...], averaging: Averaging | None) -> Compiled:
        solved = problem.solved(nodes)
        if averaging is None:
            return problem.compile_samples(solved)
        return problem.compile_means(solved, averaging)

    return problem.kept("expressions", lambda: lru_cache(64)(build))(nodes, averaging)


def entries_of(problem: Problem, nodes: tuple[int, ...]) -> list[int] | None:
    """Where these nodes stand in a point, if each is a leader's decision or multiplier."""
    graph = problem.model.graph
    if not all(graph.op[node] in (ops.LEADER, ops.MULTIPLIER) for node in nodes):
        return None
    solved = problem.solved(nodes)
    if all(problem.g.op[node] is ops.LEADER for node in solved):
        return [problem.g.data[node] for node in solved]
    return None


def _indicators(problem: Problem, nodes: tuple[int, ...]) -> NDArray[np.bool_]:
    """Which entries are those of a relation. Nothing else that a user writes has a STEP in it."""
    g = problem.model.graph
    return np.array([any(g.op[n] is ops.STEP for n in (node, *g.args[node][:2])) for node in nodes])


def _may_jump(problem: Problem, compiled: Compiled) -> bool:
    header, laws = compiled.program.header, [random.law for random in problem.model.randoms]
    return bool(header.blocks or header.simulators) or any(law.atomic for law in laws)


class Expectation:
    def __init__(
        self, session: Session, nodes: tuple[int, ...], point: Floats, rtol: float
    ) -> None:
        self.session, self.point = session, point
        problem = session.problem
        self._compile = partial(compiled_expression, problem, nodes)
        reduced, plan = self._compile("reduced"), SamplePlan(256, REPLICATES, SUMMING_WORK)
        most = min(MOST_SAMPLES, MOST_NANOSECONDS / REPLICATES / reduced.program.header.cost)
        if any(callable(simulator.function) for simulator in problem.model.simulators):
            most = min(most, 2**12)
        is_indicator = _indicators(problem, nodes)
        may_jump = is_indicator.any() or _may_jump(problem, reduced)
        while True:
            points = uneven_count(plan.points) if may_jump else plan.points
            self._plan = plan.sized(REPLICATES, points)
            self._keys = session.keys(self._plan)
            values = self._means(point[None], self._plan, self._keys)[0]
            if not np.isfinite(values).all() and session.failure and session.failure.op >= 0:
                raise session.error()
            with np.errstate(invalid="ignore"):
                self.value: Floats = values.mean(axis=0)
                self._errors = replicate_errors(values)
            noise, allowed = half_width(self._errors), rtol * np.abs(self.value).max()
            # Where all replicates count alike, a probability is known only by the rule of three.
            is_tied = is_indicator & (np.ptp(values, axis=0) == 0)
            is_sampled = not self._plan.program(self._compile).is_exact
            self._unresolved = is_tied * is_sampled * 3 / (REPLICATES * points)
            if (noise + self._unresolved > allowed).any() and 4 * plan.points <= most:
                plan = plan.grown(4)
                continue
            means = Means(session, reduced, lambda *sample: self._means(point[None], *sample)[0])
            slack = np.full_like(noise, 0.1 * allowed)
            plan, is_richer, self._missed, _ = means.enriched(plan, values, slack)
            if not is_richer:
                break
            if plan.tails != self._plan.tails:
                most = max(most / 16, 1024)
                plan = plan.sized(REPLICATES, min(plan.points, 1024))

    def _means(self, points: Floats, plan: SamplePlan, keys: Keys) -> Floats:
        return self.session.means(plan.program(self._compile), points, plan.batch(keys))

    def error(self, uncertainty: Uncertainty) -> Floats:
        """Its own sampling error, and what the point's error does to it on common draws."""
        if not np.isfinite(uncertainty.bias).all():
            return np.full_like(self.value, np.inf)
        session, errors = self.session, uncertainty.replicate_errors
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (BIAS_PATTERNS, len(self.point)))
        signs[0], signs[1] = 1, -1
        moves = np.vstack([0 * self.point, uncertainty.offset, signs * uncertainty.bias, errors])
        compiled = self._plan.program(self._compile)
        samples, header = min(self._plan.points, 1024), compiled.program.header
        if header.blocks and not header.simulators:
            # Enough draws for some to cross a jump of a price within so short a move.
            samples = int(np.clip(MOST_NANOSECONDS / 4 / len(moves) / header.cost, samples, 2**16))
        batch = self._plan.sized(1, samples).batch(self._keys[:1])
        values = session.means(compiled, np.clip(self.point + moves, *session.bounds), batch)
        with np.errstate(invalid="ignore"):
            shifts = np.nan_to_num(values[1:, 0] - values[0, 0], posinf=0, neginf=0)
        offset, biases, spread = np.split(shifts, [1, 1 + BIAS_PATTERNS])
        random = np.hypot(half_width(self._errors), half_width(spread))
        error: Floats = random + np.abs(offset[0]) + np.abs(biases).max(axis=0)
        error += 2 * np.abs(self._missed) + self._unresolved
        return error
