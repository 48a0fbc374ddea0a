"""Turns a staged graph into instructions over registers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hiergames._compiler.backend import network_costs
from hiergames._compiler.backend.program import (
    Floats,
    Header,
    Program,
)
from hiergames._compiler.backend.stages import FINISH, POINT, SAMPLE, SETUP, Staged
from hiergames._compiler.backend.writer import Writer
from hiergames._compiler.borders import Border
from hiergames._compiler.kkt import ON_UNKNOWN
from hiergames._compiler.lower_level import Block
from hiergames._graph import operations as ops
from hiergames._graph.graph import Graph

LANE_BYTES = 2**20  # Blocks shrink until their registers fit in a typical second-level cache.
CHUNK_NANOSECONDS = 4e6
GENERAL_SOLVES = (ops.SOLVE_AFFINE, ops.SOLVE_NONLINEAR, ops.LINEAR_SOLVE)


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


class _Scheduler(Writer):
    def __init__(self, staged: Staged, context: Context, accumulate: bool) -> None:
        super().__init__(staged, context.parameters, context.inputs, context.varying, accumulate)
        self.context = context
        self.solved_blocks: set[int] = set()
        self.calls_python = self.samples_networks = self.solves_in_lanes = False
        self.samples_curves = False  # Whether some network that is sampled is nonlinear.

    def program(self) -> Program:
        g, context = self.g, self.context
        by_stage, means, constants, arrays = self._place_leaves()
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
        for first, numbers in arrays.items():
            initial[first:][: len(numbers) // 8] = np.frombuffer(numbers)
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
        # A chunk starts cold, which in lanes costs as much as a hundred samples.
        longest = CHUNK_NANOSECONDS * (4 if self.solves_in_lanes else 1)
        while chunk > 8 and chunk * cost > longest:
            chunk //= 2
        room = LANE_BYTES * (16 if self.calls_python else 1)
        if self.samples_networks:
            chunk, room = max(chunk, network_costs.MIN_LANES), max(room, network_costs.LANE_BYTES)
        if self.samples_curves:
            chunk = max(chunk, network_costs.CURVED_CHUNK)
        while lanes > 8 and (lanes > chunk or 8 * lanes * self.lane_count > room):
            lanes //= 2
        return lanes, chunk, cost

    def _emit_call(self, node: int) -> list[int]:
        """Emit a call, and return the lane register, if any, that took its unused results."""
        g, op = self.g, self.g.op[node]
        detail = (g.data[node],) if op is ops.EXTERNAL else g.data[node]
        used = {g.data[result]: result for result in self.results[node]}
        inputs = self._inputs_of(node)
        count, cost = self._call_size(node, len(inputs), max(used))
        in_lanes = self.stage[node] == SAMPLE
        fresh = self._new_lane if in_lanes else lambda: self._new_scalars(1)
        border = self.context.blocks[detail[0]].border if op in GENERAL_SOLVES else None
        # Only the bordered form takes lifted constants, and has results beyond the usual ones.
        if border and (in_lanes or op is ops.SOLVE_AFFINE or max(used) >= count):
            self.register.update((result, fresh()) for result in used.values())
            self._emit_bordered(node, inputs, used, border)
            return []
        spare = [fresh()] if len(used) < count else []
        self.register.update((result, fresh()) for result in used.values())
        self._append(op.name, count, len(inputs), 0, detail)
        self.operands += inputs
        self.operands.extend(
            self.register[used[k]] if k in used else spare[0] for k in range(count)
        )
        self.sample_cost += cost if in_lanes else 0
        return spare

    def _emit_bordered(
        self, node: int, inputs: list[int], used: Mapping[int, int], border: Border
    ) -> None:
        """A general solve, with the table that lets it run in lanes and skip unwanted results."""
        op, (label, *transpose) = self.g.op[node], self.g.data[node]
        wanted, table = sorted(used), len(self.operands)
        self.operands += [*border.roles, *wanted]
        if op is ops.LINEAR_SOLVE:
            name, variant = "LINEAR_BORDERED", transpose[0]
        else:
            name, variant = "SOLVE_BORDERED", int(op is ops.SOLVE_NONLINEAR)
        self._append(name, len(wanted), len(inputs), 0, (label, table, variant))
        self.operands += inputs
        self.operands.extend(self.register[used[k]] for k in wanted)
        if self.stage[node] == SAMPLE:
            self.solves_in_lanes = True
            self.sample_cost += border.nanoseconds + 0.2 * (len(inputs) + len(wanted))

    def _call_size(self, node: int, arity: int, last_used: int) -> tuple[int, float]:
        """How many results a call has, and roughly its nanoseconds."""
        g, op = self.g, self.g.op[node]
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
        if network_costs.is_network(block):
            self.samples_networks |= self.stage[node] == SAMPLE
            self.samples_curves |= self.stage[node] == SAMPLE and op is ops.SOLVE_NONLINEAR
            depends = self.context.source.depends
            varies = any(depends[entry] & ops.ON_RANDOM for entry in block.matrix.varying.values())
            cost = network_costs.network_nanoseconds(block, op, matrix_varies=varies)
        if op is ops.LINEAR_SOLVE:
            return arity - entries - 3 * size, cost + 10 * arity
        return (size if last_used < size else 4 * size), cost

    def _describe_block(self, block: Block) -> list[int]:
        """Emit a block's pattern and body. The body has registers of its own."""
        g, pattern, begin = self.context.source, len(self.operands), len(self.instructions)
        self.operands += block.row_start + block.column
        given: Mapping[int, int] = {
            node: k for k, node in enumerate([c.unknown for c in block.conditions] + block.inputs)
        }
        self.register, self.scalars = dict(given), len(given)
        self._emit_scalars(g, g.reachable(block.body, lambda n: n not in given, on=ON_UNKNOWN))
        results = len(self.operands)
        self.operands.extend(self.register[node] for node in block.body)
        sizes = [len(block.unknowns), block.aggregates, len(block.column)]
        return [*sizes, pattern, begin, len(self.instructions), results, self.scalars]
