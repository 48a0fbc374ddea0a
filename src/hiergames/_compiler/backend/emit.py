"""Turns a staged graph into instructions over registers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hiergames._compiler.backend.program import (
    OPCODE,
    Floats,
    Header,
    Program,
    is_arithmetic,
    is_call,
)
from hiergames._compiler.backend.stages import FINISH, POINT, SAMPLE, SETUP, Staged
from hiergames._compiler.kkt import ON_UNKNOWN
from hiergames._compiler.lower_level import Block
from hiergames._graph import operations as ops
from hiergames._graph.graph import Graph
from hiergames._util.deadline import check_time

RESULTS = (ops.OUTPUT, ops.REACTION)
LANE_BYTES = 2**20  # Blocks shrink until their registers fit in a typical second-level cache.
CHUNK_NANOSECONDS = 4e6


class Context(NamedTuple):
    """What a program needs beside its graph."""

    parameters: int
    inputs: int
    varying: int
    source: Graph  # Holds the bodies of nonlinear blocks.
    blocks: Sequence[Block]
    tables: Sequence[Floats]
    # By simulator: how many values it returns, and whether it is a Python function.
    simulators: Sequence[tuple[int, bool]]


def schedule(staged: Staged, context: Context, *, accumulate: bool) -> Program:
    """With `accumulate`, MEAN nodes are summed over the lanes; without, a chain reads them."""
    return _Scheduler(staged, context, accumulate).program()


class _Scheduler:
    def __init__(self, staged: Staged, context: Context, accumulate: bool) -> None:
        self.g, self.roots, self.stage = staged.g, staged.roots, staged.stage
        self.context, self.accumulate = context, accumulate
        self.instructions: list[list[int]] = []
        self.operands: list[int] = []
        self.reals: list[float] = []
        self.register: dict[int, int] = {}
        self.scalars = context.parameters + context.inputs
        self.lane_count = context.varying
        self.free_lanes: list[int] = []
        self.results: defaultdict[int, list[int]] = defaultdict(list)
        self.solved_blocks: set[int] = set()
        self.sample_cost, self.calls_python = 1.0, False

    def program(self) -> Program:
        g, context = self.g, self.context
        by_stage: list[list[int]] = [[], [], [], []]
        constants, means = {}, []
        for node in g.reachable(self.roots):
            op = g.op[node]
            if op is ops.PARAMETER:
                self.register[node] = g.data[node]
            elif op is ops.LEADER:
                self.register[node] = context.parameters + g.data[node]
            elif op is ops.VARYING:
                self.register[node] = ~g.data[node]
            elif op is ops.CONSTANT:
                self.register[node] = self._new_scalars(1)
                constants[self.register[node]] = g.data[node]
            elif op is ops.MEAN:
                self.register[node] = self._new_scalars(1)
                means.append(node)
            else:
                by_stage[self.stage[node]].append(node)
                if op in RESULTS:
                    self.results[g.args[node][0]].append(node)
        ends = []
        for stage in (SETUP, POINT, SAMPLE, FINISH):
            if stage == SAMPLE:
                self._emit_samples(means)
            else:
                self._emit_scalars(g, by_stage[stage])
            ends.append(len(self.instructions))
        outputs = [self.register[root] for root in self.roots]
        carried = [(self.register[g.args[mean][0]], self.register[mean]) for mean in means]
        initial = np.zeros(self.scalars)
        initial[list(constants)] = list(constants.values())
        blocks = np.zeros((max(self.solved_blocks, default=-1) + 1, 8), np.int32)
        for label in sorted(self.solved_blocks):
            blocks[label] = self._describe_block(context.blocks[label])
        header = Header(
            *(ends[0], ends[1], ends[2], ends[3]),
            *(context.parameters, context.inputs, context.varying, len(outputs), len(means)),
            *(len(initial), self.lane_count, len(blocks), len(context.simulators)),
            *self._block_sizes(),
        )
        return Program(
            header,
            np.array(self.instructions, np.int32).reshape(-1, 8),
            np.array(self.operands, np.int32),
            np.array(self.reals, np.float64),
            initial,
            np.array(outputs, np.int32),
            np.array(carried, np.int32).reshape(-1, 2),
            blocks,
            tuple(context.tables),
        )

    def _block_sizes(self) -> tuple[int, int, int]:
        """Lanes, chunk and cost. They depend on the program alone, as the bits must."""
        cost = int(min(self.sample_cost, 1e9))
        lanes, chunk = (2048 if self.calls_python else 128), 2048
        while chunk > 8 and chunk * cost > CHUNK_NANOSECONDS:
            chunk //= 2
        room = LANE_BYTES * (16 if self.calls_python else 1)
        while lanes > 8 and (lanes > chunk or 8 * lanes * self.lane_count > room):
            lanes //= 2
        return lanes, chunk, cost

    def _new_scalars(self, count: int) -> int:
        self.scalars += count
        return self.scalars - count

    def _new_lane(self) -> int:
        if self.free_lanes:
            return self.free_lanes.pop()
        self.lane_count += 1
        return -self.lane_count

    def _append(self, op: str, count: int, arity: int, target: int, detail: Sequence[int]) -> None:
        """Start an instruction; its operands are whatever is added to the pool next."""
        check_time()
        row = [OPCODE[op], count, arity, target, len(self.operands), *detail, 0, 0, 0]
        self.instructions.append(row[:8])

    def _emit_run(self, g: Graph, nodes: Sequence[int], target: int) -> None:
        """Operations of one kind and arity, none of which reads another."""
        op, register = g.op[nodes[0]], self.register
        detail = (len(self.reals),) if op is ops.LINEAR else g.data[nodes[0]] or ()
        if op.name == "UNIFORM":
            detail = (g.data[nodes[0]],)
        self._append(op.name, len(nodes), len(g.args[nodes[0]]), target, detail)
        for k, node in enumerate(nodes):
            sources = [register[arg] for arg in g.args[node]]
            if op is ops.LINEAR:
                weights, offset = g.data[node]
                if target < 0:
                    pairs = sorted(zip(sources, weights, strict=True), key=lambda pair: pair[0] < 0)
                    sources, weights = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
                self.reals.append(offset)
                self.reals.extend(weights)
            self.operands.extend(sources)
            register[node] = target + k

    def _emit_call(self, node: int) -> list[int]:
        """Emit a call, and return the lane register, if any, that took its unused results."""
        g, op = self.g, self.g.op[node]
        detail = (g.data[node],) if op is ops.EXTERNAL else g.data[node]
        used = {g.data[result]: result for result in self.results[node]}
        count, cost = self._call_size(node, max(used))
        in_lanes = self.stage[node] == SAMPLE
        fresh = self._new_lane if in_lanes else lambda: self._new_scalars(1)
        spare = [fresh()] if len(used) < count else []
        self.register.update((result, fresh()) for result in used.values())
        self._append(op.name, count, len(g.args[node]), 0, detail)
        self.operands.extend(self.register[arg] for arg in g.args[node])
        self.operands.extend(
            self.register[used[k]] if k in used else spare[0] for k in range(count)
        )
        self.sample_cost += cost if in_lanes else 0
        return spare

    def _call_size(self, node: int, last_used: int) -> tuple[int, float]:
        """How many results a call has, and roughly its nanoseconds."""
        g, op = self.g, self.g.op[node]
        arity = len(g.args[node])
        if op is ops.EXTERNAL:
            size, is_python = self.context.simulators[g.data[node]]
            self.calls_python |= is_python
            # A compiled simulator may be slow, so it gets short chunks and threads at once.
            return size, 10.0 if is_python else 5e4
        if op is ops.PIECEWISE:
            return 2, 3.0
        if op is ops.CLIPPED_ROOT:
            return 2, float(arity)
        self.solved_blocks.add(g.data[node][0])
        block = self.context.blocks[g.data[node][0]]
        size, entries = len(block.unknowns), len(block.column)
        cost = (400.0 + entries * min(size, 100)) * (5 if op is ops.SOLVE_NONLINEAR else 1)
        if op is ops.LINEAR_SOLVE:
            return arity - entries - 3 * size, cost + 10 * arity
        return (size if last_used < size else 4 * size), cost

    def _emit_scalars(self, g: Graph, nodes: Sequence[int]) -> None:
        """Level by level, so that like operations of different players form one run."""
        level: dict[int, int] = {}
        runs: defaultdict[tuple[int, int, int, int], list[int]] = defaultdict(list)
        for node in nodes:
            args = g.args[node]
            level[node] = 1 + max([level.get(arg, 0) for arg in args], default=0)
            if g.op[node] not in RESULTS:
                code = OPCODE[g.op[node].name]
                alone = 0 if is_arithmetic(code) else node
                runs[level[node], code, len(args), alone].append(node)
        for (_, code, arity, _), run in sorted(runs.items()):
            if is_call(code):
                self._emit_call(run[0])
            else:
                size = 6 * (arity // 5) + 3 if code == OPCODE["KNOTS"] else len(run)
                self._emit_run(g, run, self._new_scalars(size))

    def _emit_samples(self, means: Sequence[int]) -> None:
        """Depth first, reusing each register after its last reader, to stay in cache."""
        g = self.g
        slots = {g.args[mean][0]: k for k, mean in enumerate(means)}
        order = self._depth_first([*slots, *self.roots])
        last_reader = {arg: node for node in order for arg in g.args[node]}
        kept = {*self.roots, *(() if self.accumulate else slots)}
        for node in order:
            op = g.op[node]
            if op in RESULTS or op is ops.VARYING:
                pass
            elif is_call(OPCODE[op.name]):
                self.free_lanes += self._emit_call(node)
            else:
                self._emit_run(g, [node], self._new_lane())
                is_cheap = op in (ops.LINEAR, ops.MULTIPLY, ops.CHAIN, ops.MAXIMUM, ops.MINIMUM)
                self.sample_cost += 0.2 * len(g.args[node]) if is_cheap else 3
            if self.accumulate and node in slots:
                self._append("ACCUMULATE", 1, 1, slots[node], ())
                self.operands.append(self.register[node])
            for done in dict.fromkeys((*g.args[node], node)):
                is_dead = last_reader.get(done, node) == node and done not in kept
                if is_dead and self.register.get(done, 0) < -self.context.varying:
                    self.free_lanes.append(self.register[done])

    def _depth_first(self, roots: Sequence[int]) -> list[int]:
        order, seen, pending = [], set(), [(root, False) for root in reversed(roots)]
        while pending:
            node, is_ready = pending.pop()
            if is_ready:
                order.append(node)
            elif node not in seen and self.stage[node] == SAMPLE:
                seen.add(node)
                pending.append((node, True))
                pending.extend((arg, False) for arg in reversed(self.g.args[node]))
        return order

    def _describe_block(self, block: Block) -> list[int]:
        """Emit a block's pattern and body. The body has registers of its own."""
        g, pattern, begin = self.context.source, len(self.operands), len(self.instructions)
        self.operands += block.row_start + block.column
        given: Mapping[int, int] = {
            node: k for k, node in enumerate([c.unknown for c in block.conditions] + block.inputs)
        }
        self.register, self.scalars = dict(given), len(given)
        self._emit_scalars(
            g, g.reachable(block.body, lambda n: g.depends[n] & ON_UNKNOWN and n not in given)
        )
        results = len(self.operands)
        self.operands.extend(self.register[node] for node in block.body)
        sizes = [len(block.unknowns), block.aggregates, len(block.column)]
        return [*sizes, pattern, begin, len(self.instructions), results, self.scalars]
