"""Turns a kernel's failure into a message that names the player, the point and the scenario."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hiergames._compiler.backend.program import OPCODE
from hiergames._compiler.problem import Compiled
from hiergames._graph import operations as ops
from hiergames._kernels.status import Status
from hiergames._model.describe import describe
from hiergames._model.spec import Floats, Model
from hiergames._runtime.simulators import WrongOutput, split_inputs
from hiergames._util.errors import SimulatorError, SolveError, Undefined
from hiergames._util.text import listing as listing
from hiergames._util.text import printable

if TYPE_CHECKING:
    from hiergames._runtime.session import Session
    from hiergames._sampling.plan import Batch

LOWER_LEVEL_TROUBLE = {
    Status.NOT_FINITE: "is not defined: a cost, map or bound is NaN or infinite. Add bounds that "
    "keep logarithms, roots and divisions in their domains",
    Status.EMPTY_SET: "has no solution: a lower bound exceeds its upper bound. Constrain the "
    "leaders so that the followers always have a feasible choice",
    Status.NO_SOLUTION: "has no solution: it is infeasible or unbounded. Constrain the leaders, "
    "add a costly slack variable, or give the followers a strictly convex cost or finite bounds",
    Status.NOT_MONOTONE: "is not strongly monotone. Each follower's cost must be strictly convex "
    "in its own decision (a profit, strictly concave): check the signs, and minimize against "
    "maximize",
}
UNSOLVED = (
    "could not be solved: it may be infeasible, unbounded or not monotone. Check that each "
    "follower's cost is convex, and that its constraints can be met"
)


class Failure(NamedTuple):
    """Where a program failed. With no `op`, every solver succeeded but an output is not finite."""

    compiled: Compiled
    point: Floats
    batch: Batch | None
    status: int = Status.NOT_FINITE
    op: int = -1
    label: int = 0
    sample: int = -1
    replicate: int = 0
    code: int = 0
    inputs: list[float] | None = None
    exception: BaseException | None = None

    @property
    def is_simulators(self) -> bool:
        return self.op == OPCODE["EXTERNAL"]

    @property
    def is_infeasible(self) -> bool:
        """Whether the followers have no solution, as opposed to a formula having no value."""
        return self.status in (Status.EMPTY_SET, Status.NO_SOLUTION, Status.NOT_SOLVED)


def show_values(values: Mapping[str, Floats]) -> str:
    def show(value: Floats) -> str:
        entries = listing((f"{entry:.6g}" for entry in value.ravel()[:10_000]), 8)
        return f"[{entries}]" if value.ndim else entries

    return listing(
        f"{printable(name)} = {show(np.asarray(value))}" for name, value in values.items()
    )


def explain(session: Session, failure: Failure) -> SolveError:
    if failure.is_simulators:
        return SimulatorError(_simulator_message(session, failure))
    inquiry = session.branch(0)
    if failure.op < 0:
        what, failure = _undefined_expression(inquiry, failure)
    else:
        block = session.problem.lower.blocks[failure.label]
        trouble = LOWER_LEVEL_TROUBLE.get(Status(failure.status), UNSOLVED)
        what = f"The problem of followers {listing(block.players)} {trouble}."
        if not block.players:
            what = _unmet_row(session.problem.model, block.conditions[0].unknown)
    error = Undefined(what + _circumstances(inquiry, failure))
    error.is_infeasible = failure.is_infeasible
    return error


def _unmet_row(model: Model, multiplier: int) -> str:
    constraint = next(c for c in model.constraints if multiplier in c.multipliers)
    row = int(constraint.rows[constraint.multipliers == multiplier].item())
    return (
        f"The problem of the followers has no solution: {constraint.name} asks for "
        f"{describe(model, row)} {'==' if constraint.is_equality else '<='} 0, which fails, and "
        "which no follower can change. Constrain the leaders, or add a costly slack variable."
    )


def _simulator_message(session: Session, failure: Failure) -> str:
    simulator = session.problem.model.simulators[failure.label]
    arrays = split_inputs(simulator, np.array([failure.inputs]))
    inputs = show_values({f"input {k + 1}": array[0] for k, array in enumerate(arrays)})
    if isinstance(failure.exception, WrongOutput):
        return f"The simulator {simulator.name} {failure.exception}. Its first sample had {inputs}."
    if failure.exception is not None:
        return (
            f"The simulator {simulator.name} raised {failure.exception!r}. "
            f"Its batch began with {inputs}."
        )
    what = f"the failure code {failure.code}" if failure.code else "NaN or an infinity"
    return (
        f"The simulator {simulator.name} returned {what} for {inputs}. Bound the decisions to "
        "where it works, or mend it there."
    )


def _values_in_scenario(
    session: Session, failure: Failure, nodes: list[int], count: int = 1
) -> Floats:
    problem, batch = session.problem, failure.batch
    compiled = problem.compile_samples(nodes, enumerated=failure.compiled.enumerated)
    key, quasi = (int(batch.keys[failure.replicate]), batch.quasi) if batch else (0, False)
    point = np.resize(np.append(failure.point, np.zeros(problem.size)), problem.size)
    first, window = max(failure.sample, 0), batch.window if batch else None
    return session.draws(compiled, point, key, count, quasi=quasi, first=first, window=window)


def _circumstances(session: Session, failure: Failure) -> str:
    problem, text = session.problem, ""
    if failure.point.size >= problem.size > 0:
        text = f" Leaders' point: {show_values(problem.upper.by_name(failure.point))}."
    if failure.sample >= 0 and problem.randoms and not failure.compiled.program.header.varying:
        flat = _values_in_scenario(session, failure, problem.randoms)[0]
        ends = np.cumsum([random.nodes.size for random in problem.model.randoms])
        scenario = {
            random.name: values.reshape(random.nodes.shape)
            for random, values in zip(problem.model.randoms, np.split(flat, ends), strict=False)
        }
        text += f" Scenario: {show_values(scenario)}."
    return text


def _undefined_expression(session: Session, failure: Failure) -> tuple[str, Failure]:
    """Search the failed batch for the first draw, and then the innermost formula, with no value."""
    problem, model = session.problem, session.problem.model
    owners = [
        (
            f"the {'map' if leader.loss is None else 'objective'} of leader {leader.player.name}",
            node,
        )
        for leader in problem.upper.leaders
        for node in leader.player.vi_map or (leader.loss or 0,)
    ]
    owners += [(c.name, node) for c in model.leader_constraints for node in c.rows.ravel().tolist()]
    owners += [
        (f"follower {p.name}", n) for p in model.players if not p.is_leader for n in p.decisions
    ]
    watched = problem.solved([node for _, node in owners])
    watched += problem.field_nodes() if problem.has_derivatives else []
    found = _first_undefined(session, failure, watched)
    if found is None:
        return "The run diverged: values overflowed. Try smaller steps, or bounds.", failure
    failure, position = found
    remedy = "Add bounds that keep it in its domain, or give another start."
    if position >= len(owners):
        owner = problem.upper.owner_of(position - len(owners))
        return f"The derivative of the objective of {owner} is NaN or infinite. {remedy}", failure
    owner, root = owners[position]
    graph = model.graph
    nodes = [node for node in graph.reachable([root]) if graph.op[node] is not ops.EXTERNAL]
    nodes = [node for node in nodes if not graph.is_constant(node)] or [root]
    values = _values_in_scenario(session, failure, problem.solved(nodes))[0]
    first = int(np.argmin(np.isfinite(values)))
    value = "NaN" if np.isnan(values[first]) else "infinite"
    return f"{describe(model, nodes[first])} is {value} in {owner}. {remedy}", failure


def _first_undefined(
    session: Session, failure: Failure, nodes: list[int]
) -> tuple[Failure, int] | None:
    problem, batch = session.problem, failure.batch
    if batch is None or not np.isfinite(failure.point[: problem.size]).all():
        return None
    compiled = problem.compile_samples(nodes, enumerated=failure.compiled.enumerated)
    rows = max(1, 2**20 // len(nodes))
    begin, end = (failure.sample, failure.sample + 1) if failure.sample >= 0 else (0, batch.samples)
    for replicate, key in enumerate(batch.keys.tolist()):
        for first in range(begin, end, rows):
            count = min(rows, end - first)
            point = failure.point[: problem.size]
            values = session.draws(
                compiled, point, key, count, quasi=batch.quasi, first=first, window=batch.window
            )
            bad = np.argwhere(~np.isfinite(values))
            if bad.size:
                located = failure._replace(replicate=replicate, sample=first + int(bad[0, 0]))
                return located, int(bad[0, 1])
    return None
