"""How a quantity varies over scenarios: its spread, and its mean in each row of a table."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from hiergames._compiler.backend.draws import enumeration, outcome_chances
from hiergames._compiler.backend.means import push_means
from hiergames._compiler.expectations import known_means
from hiergames._compiler.problem import Compiled, Problem
from hiergames._graph import operations as ops
from hiergames._graph.rewrite import rewrite
from hiergames._model.describe import unknown_name
from hiergames._model.distributions.laws import TableLaw
from hiergames._model.lookup import nodes_of
from hiergames._model.spec import Floats, Model, RandomInput
from hiergames._runtime.session import Session
from hiergames._util.errors import ModelError

SPREAD = "std", "5%", "50%", "95%"
LEVELS = 0.05, 0.5, 0.95


@dataclass(frozen=True)
class Effort:
    """What a report may spend. It is counted from the program, so a seed fixes the answer."""

    draws: int = 2**15  # Of one input, these place a quantile within 1 / 30,000 of its level.
    fewest_draws: int = 256  # With fewer, the outer twentieths would hold a handful of draws.
    simulated_draws: int = 2**12  # A Python simulator's cost is unknown.
    numbers: int = 2**23  # Held at once, at 8 bytes each.
    nanoseconds: float = 5e8  # Printing a result should not make anyone wait.
    exact_factor: int = 8  # An exact answer is worth this many times the work.
    draws_for_rows: int = 2**22  # For all the rows of a table together.
    fewest_for_a_row: int = 64

    def affordable(self, problem: Problem, compiled: Compiled) -> float:
        simulators = problem.model.simulators[: compiled.program.header.simulators]
        if any(callable(simulator.function) for simulator in simulators):
            return self.simulated_draws
        return self.nanoseconds / max(compiled.program.header.cost, 1)


EFFORT = Effort()


def spread(session: Session, nodes: tuple[int, ...], point: Floats) -> Floats:
    """A row for each of `SPREAD`, over all outcomes if they are few and else over Sobol draws."""
    problem = session.problem
    compiled, serials = _kept(problem)(nodes, None, False)
    most = min(EFFORT.numbers / len(nodes), EFFORT.affordable(problem, compiled))
    count, chances = _power_of_two(most, EFFORT.fewest_draws, EFFORT.draws), None
    if 0 < compiled.outcomes <= max(count, EFFORT.exact_factor * most):
        compiled, count = _kept(problem)(nodes, None, True)[0], compiled.outcomes
        chances = outcome_chances(problem.model, serials)
    draws = session.draws(compiled, point, session.key, count, quasi=True).T
    chances = np.full(count, 1 / count) if chances is None else chances
    found = np.empty((len(SPREAD), len(nodes)))
    is_even = chances.min() == chances.max()
    with np.errstate(invalid="ignore", over="ignore"):
        for k, line in enumerate(draws):
            order = np.arange(count) if is_even else np.argsort(line)
            values, weights = np.sort(line) if is_even else line[order], chances[order]
            shifted, below = values - values[count // 2], np.cumsum(weights)
            found[0, k] = np.sqrt(weights @ (shifted - weights @ shifted) ** 2)
            # A level that falls between two outcomes gets their mean, as a median does.
            ends = [np.searchsorted(below, np.add(LEVELS, slack)) for slack in (-1e-9, 1e-9)]
            found[1:, k] = np.nan if np.isnan(values[-1]) else values[np.array(ends)].mean(axis=0)
    return found


def unvarying(values: Floats) -> Floats:
    """The spread of what is the same in every scenario."""
    flat = np.ravel(values)
    return np.array([0 * flat, *[flat] * len(LEVELS)])


def table_named(model: Model, table: Any) -> RandomInput:
    tables = {r.name: r for r in model.randoms if isinstance(r.law, TableLaw)}
    if not tables:
        raise ModelError(
            "by_scenario needs a table from game.scenarios, and this game has none. For draws of "
            "a distribution, use result.sample."
        )
    if table is None and len(tables) > 1:
        raise ModelError(
            f"The game has the tables {', '.join(map(repr, tables))}. Choose one with table=."
        )
    if isinstance(table, str) and table not in tables:
        raise ModelError(unknown_name(table, tables, "table of scenarios"))
    for random in tables.values():
        if table is None or np.array_equal(nodes_of(model, table), random.nodes):
            return random
    raise ModelError(
        "table must be the name that was given to game.scenarios, or what it returned."
    )


def means_by_row(
    session: Session, nodes: tuple[int, ...], point: Floats, table: RandomInput
) -> Floats:
    """The means given each row of `table`, in the user's order. Each row is one of the samples."""
    problem, law = session.problem, table.law
    assert isinstance(law, TableLaw)
    rows = len(law.values)
    compiled, others = _kept(problem)(nodes, table, False)
    most = min(EFFORT.draws_for_rows, EFFORT.affordable(problem, compiled)) / rows
    count = _power_of_two(most, EFFORT.fewest_for_a_row, 2 * EFFORT.draws)
    chances = np.full(count, 1 / count)
    outcomes = enumeration(problem.model, others)
    if 0 < outcomes <= max(count, EFFORT.exact_factor * most):
        compiled, count = _kept(problem)(nodes, table, bool(others))[0], outcomes
        chances = outcome_chances(problem.model, others)
    means = np.empty((rows, len(nodes)))
    step = max(1, EFFORT.numbers // (count * (len(nodes) + law.values.shape[1])))
    for first in range(0, rows, step):
        # A row's samples are consecutive: all the outcomes, or a block of Sobol points.
        given = np.repeat(law.values[first : first + step], count, axis=0)
        draws = session.draws(
            compiled, point, session.key, len(given), quasi=True, first=first * count, varying=given
        )
        by_row = draws.reshape(-1, count, len(nodes))
        means[first : first + step] = by_row[:, 0] if count == 1 else chances @ by_row
    return means if law.order is None else means[np.argsort(law.order)]


def _kept(problem: Problem) -> Any:
    return problem.kept("reports", lambda: lru_cache(64)(partial(_compile, problem)))


def _compile(
    problem: Problem, nodes: tuple[int, ...], table: RandomInput | None, is_enumerated: bool
) -> tuple[Compiled, tuple[int, ...]]:
    """A program sample by sample, with the row of `table` given; and the inputs left to draw."""
    g = problem.g
    with problem.lock:
        roots = problem.solved(nodes)
        leaves = [] if table is None else table.nodes.ravel().tolist()
        if leaves:
            given = {leaf: g.node(ops.VARYING, (), k) for k, leaf in enumerate(leaves)}
            # Other inputs that enter linearly are replaced by their means, which is exact.
            known = {n: mean for n, mean in known_means(problem.model).items() if n not in given}
            roots = push_means(g, roots, known) if known else roots
            roots = rewrite(
                g, roots, given, ops.ON_RANDOM, lambda n, a: a[0] if g.op[n] is ops.MEAN else None
            )
        drawn = g.reachable(roots, on=ops.ON_RANDOM)
        serials = tuple(g.data[node] for node in drawn if g.op[node] is ops.RANDOM)
        enumerated = serials if is_enumerated and serials else None
        like = [*map(problem.upper.leaf, range(problem.size)), *leaves] if leaves else None
        compiled = problem.compile_samples(
            roots, varying=len(leaves), enumerated=enumerated, like=like
        )
        return compiled, serials


def _power_of_two(wanted: float, least: int, most: int) -> int:
    return 1 << (int(np.clip(wanted, least, most)).bit_length() - 1)
