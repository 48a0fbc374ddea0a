"""The emitter's loops over every node: their order, their registers and their operands."""

import numpy as np

from hiergames._compiler.backend.flatten import SAMPLE
from hiergames._compiler.backend.program import OPCODE, is_arithmetic, is_call
from hiergames._graph import operations as ops
from hiergames._util.deadline import check_time

cimport cython
from libc.stdint cimport int32_t

from hiergames._graph.buffers cimport NodeTable, Term, Terms
from hiergames._graph.graph cimport Graph
from hiergames._graph.nodes cimport (
    EVERYTHING, IS_CONSTANT, IS_LINEAR, Node, code_of, operation_of,
)

cdef int IS_PARAMETER = code_of(ops.PARAMETER), IS_LEADER = code_of(ops.LEADER)
cdef int IS_VARYING = code_of(ops.VARYING), IS_MEAN = code_of(ops.MEAN)
cdef int IS_OUTPUT = code_of(ops.OUTPUT), IS_REACTION = code_of(ops.REACTION)
cdef int IS_NUMBERS = code_of(ops.NUMBERS)

CHEAP = ops.LINEAR, ops.MULTIPLY, ops.CHAIN, ops.MAXIMUM, ops.MINIMUM


@cython.final
cdef class Operands:
    """A list of integers, kept as the nodes of `terms`."""

    cdef Terms terms

    def __cinit__(self):
        self.terms = Terms()

    def __len__(self):
        return self.terms.size

    def __iadd__(self, numbers):
        for number in numbers:
            self.terms.push(number)
        return self

    def __array__(self, dtype=None, copy=None):
        cdef bytearray numbers = bytearray(self.terms.size * sizeof(int32_t))
        cdef int32_t* out = <int32_t*><char*>numbers
        cdef int k
        for k in range(self.terms.size):
            out[k] = self.terms.items[k].node
        return np.asarray(np.frombuffer(numbers, np.int32), dtype)

    def extend(self, numbers):
        self.__iadd__(numbers)


@cython.final
cdef class Registers(NodeTable):
    """Maps nodes to their registers, which are the tags."""

    def __getitem__(self, int node):
        return self.of(node)

    def update(self, pairs):
        for node, register in pairs:
            self.assign(node, register)

    cdef int of(self, int node) except? -1:
        cdef int position = self.find(node)
        if position < 0:
            raise KeyError(node)
        return self.items[position].tag

    cdef int assign(self, int node, int register) except -1:
        cdef int position = self.place(node)
        self.items[position].tag = register
        return 0


cdef class Writer:
    """Writes every instruction but the calls, for which a subclass supplies `_emit_call`.

    A register r >= 0 is a scalar, and r < 0 is lane register ~r.
    """

    cdef readonly Graph g
    cdef public list roots, stage, instructions, free_lanes
    cdef Operands _operands
    cdef public dict results
    cdef public int scalars, lane_count
    cdef public double sample_cost
    cdef readonly bint accumulate
    cdef int _parameters, _varying
    cdef dict _kinds
    cdef Registers _registers
    cdef Terms _reals  # In the weights.

    def __init__(self, staged, int parameters, int inputs, int varying, bint accumulate):
        self.g, self.roots, self.stage = staged.g, list(staged.roots), staged.stage
        self.instructions, self._operands, self.free_lanes = [], Operands(), []
        self._registers, self._reals, self.results, self._kinds = Registers(), Terms(), {}, {}
        self.scalars, self.lane_count, self.sample_cost = parameters + inputs, varying, 1.0
        self._parameters, self._varying, self.accumulate = parameters, varying, accumulate

    @property
    def operands(self):
        return self._operands

    @operands.setter
    def operands(self, Operands operands not None):
        self._operands = operands

    @property
    def register(self):
        return self._registers

    @register.setter
    def register(self, given):
        self._registers = Registers()
        self._registers.update(given.items())

    @property
    def reals(self):
        cdef bytearray numbers = bytearray(self._reals.size * sizeof(double))
        cdef double* out = <double*><char*>numbers
        cdef int k
        for k in range(self._reals.size):
            out[k] = self._reals.items[k].weight
        return np.frombuffer(numbers)

    def _place_leaves(self):
        """Give registers to the nodes that no instruction computes.

        Returns the other nodes by stage, the MEAN nodes, and by register the constants and the
        contents of NUMBERS nodes.
        """
        cdef Terms order = self.g.below(self.roots, EVERYTHING, None, None)
        cdef list by_stage = [[], [], [], []], means = []
        cdef dict constants = {}, arrays = {}
        cdef Node found
        cdef int k, node, first
        for k in range(order.size):
            node = order.items[k].node
            found = self.g.nodes[node]
            if found.op == IS_PARAMETER:
                first = <int>found.value
            elif found.op == IS_LEADER:
                first = self._parameters + <int>found.value
            elif found.op == IS_VARYING:
                first = ~<int>found.value
            elif found.op == IS_CONSTANT:
                first = self._new_scalars(1)
                constants[first] = found.value
            elif found.op == IS_NUMBERS:
                first = self._new_scalars(len(self.g.data_of(node)) // sizeof(double))
                arrays[first] = self.g.data_of(node)
            elif found.op == IS_MEAN:
                first = self._new_scalars(1)
                means.append(node)
            else:
                (<list>by_stage[self.stage[node]]).append(node)
                if is_result(found):
                    self.results.setdefault(self.g.edges.items[found.first].node, []).append(node)
                continue
            self._registers.assign(node, first)
        return by_stage, means, constants, arrays

    def _inputs_of(self, int call):
        """The registers that a call reads. A NUMBERS node stands for one for each number."""
        cdef Node node = self.g.at(call)
        cdef list inputs = []
        cdef int k, arg
        for k in range(node.first, node.first + node.count):
            arg = self.g.edges.items[k].node
            first = self._registers.of(arg)
            if self.g.nodes[arg].op == IS_NUMBERS:
                inputs.extend(range(first, first + len(self.g.data_of(arg)) // sizeof(double)))
            else:
                inputs.append(first)
        return inputs

    cpdef int _new_scalars(self, int count) except -1:
        self.scalars += count
        return self.scalars - count

    cpdef int _new_lane(self) except 0:
        if self.free_lanes:
            return self.free_lanes.pop()
        self.lane_count += 1
        return -self.lane_count

    cpdef _append(self, str op, int count, int arity, int target, detail):
        """Start an instruction; its operands are whatever is added to the pool next."""
        check_time()
        row = [OPCODE[op], count, arity, target, len(self._operands), *detail, 0, 0, 0]
        self.instructions.append(row[:8])

    cpdef _emit_run(self, Graph g, list nodes, int target):
        """Operations of one kind and arity, none of which reads another."""
        cdef Node node = g.at(nodes[0])
        cdef int k
        op = operation_of(node.op)
        if node.op == IS_LINEAR:
            detail = (self._reals.size,)
        else:
            detail = (g.data_of(nodes[0]),) if op is ops.UNIFORM else g.data_of(nodes[0]) or ()
        self._append(op.name, len(nodes), node.count, target, detail)
        for k in range(len(nodes)):
            node = g.at(nodes[k])
            if node.op == IS_LINEAR:
                self._reals.push(0, 0, node.value)
            if node.op == IS_LINEAR and target < 0:
                # The kernel adds up a sum's scalars once for all lanes, so they come first.
                self._add_operands(g, node, True, False)
                self._add_operands(g, node, False, True)
            else:
                self._add_operands(g, node, True, True)
            self._registers.assign(nodes[k], target + k)

    cdef int _add_operands(self, Graph g, Node node, bint scalars, bint lanes) except -1:
        cdef int k, source
        for k in range(node.first, node.first + node.count):
            source = self._registers.of(g.edges.items[k].node)
            if lanes if source < 0 else scalars:
                self._operands.terms.push(source)
                if node.op == IS_LINEAR:
                    self._reals.push(0, 0, g.edges.items[k].weight)
        return 0

    def _emit_scalars(self, Graph g not None, nodes):
        """Level by level, so that like operations of different players form one run."""
        cdef Terms order = self._by_level(g, nodes)
        cdef Node node
        cdef int begin = 0, end, k
        while begin < order.size:
            node, end = g.nodes[order.items[begin].tag], begin + 1
            code, forms_runs, calls = self._kind(node.op)
            while (
                forms_runs and end < order.size and order.items[end].node == order.items[begin].node
                and g.nodes[order.items[end].tag].op == node.op
                and g.nodes[order.items[end].tag].count == node.count
            ):
                end += 1
            if calls:
                self._emit_call(order.items[begin].tag)
            else:
                size = 6 * (node.count // 5) + 3 if code == OPCODE["KNOTS"] else end - begin
                run = [order.items[k].tag for k in range(begin, end)]
                self._emit_run(g, run, self._new_scalars(size))
            begin = end

    cdef Terms _by_level(self, Graph g, nodes):
        """Levels, tagged with the nodes that need an instruction; by level, code and arity."""
        cdef NodeTable levels = NodeTable()
        cdef Terms order = Terms()
        cdef Node found
        cdef int k, node, level, position
        for node in nodes:
            found, level = g.at(node), 0
            for k in range(found.first, found.first + found.count):
                position = levels.find(g.edges.items[k].node)
                if position >= 0:
                    level = max(level, levels.items[position].tag)
            position = levels.place(node)
            levels.items[position].tag = level + 1
            if not is_result(found):
                order.push(found.count, node, level)
        # Each sort keeps the order of the one before among equals.
        order.sort()
        for k in range(order.size):
            order.items[k].node = self._kind(g.nodes[order.items[k].tag].op)[0]
        order.sort()
        for k in range(order.size):
            order.items[k].node = <int>order.items[k].weight
        order.sort()
        return order

    def _emit_samples(self, means):
        """Depth first, reusing each register after its last reader, to stay in cache."""
        cdef Graph g = self.g
        cdef dict slots = {g.args_of(mean)[0]: slot for slot, mean in enumerate(means)}
        cdef set kept = {*self.roots, *(() if self.accumulate else slots)}
        cdef Terms order = self._depth_first([*slots, *self.roots])
        cdef NodeTable readers = NodeTable()  # A tag is the last reader of a lane register.
        cdef Node found
        cdef int k, j, node, done, position, register
        for k in range(order.size):
            node, found = order.items[k].node, g.nodes[order.items[k].node]
            position = readers.place(node)
            readers.items[position].tag = node
            for j in range(found.first, found.first + found.count):
                position = readers.find(g.edges.items[j].node)
                if position >= 0:
                    readers.items[position].tag = node
        for k in range(order.size):
            node, found = order.items[k].node, g.nodes[order.items[k].node]
            if is_result(found) or found.op == IS_VARYING:
                pass
            elif self._kind(found.op)[2]:
                self.free_lanes += self._emit_call(node)
            else:
                self._emit_run(g, [node], self._new_lane())
                self.sample_cost += 0.2 * found.count if operation_of(found.op) in CHEAP else 3
            if self.accumulate and node in slots:
                self._append("ACCUMULATE", 1, 1, slots[node], ())
                self._operands.terms.push(self._registers.of(node))
            for j in range(found.count + 1):
                done = g.edges.items[found.first + j].node if j < found.count else node
                position = readers.find(done)
                if position >= 0 and readers.items[position].tag == node:
                    readers.items[position].tag = -1
                    position = self._registers.find(done)
                    register = self._registers.items[position].tag if position >= 0 else 0
                    if register < -self._varying and done not in kept:
                        self.free_lanes.append(register)

    cdef Terms _depth_first(self, list roots):
        cdef Terms order = Terms(), pending = Terms()  # Tagged once the arguments are done.
        cdef NodeTable seen = NodeTable()
        cdef Term item
        cdef Node node
        cdef int k, sample = SAMPLE
        for root in reversed(roots):
            pending.push(root)
        while pending.size:
            pending.size -= 1
            item = pending.items[pending.size]
            if item.tag:
                order.push(item.node)
            elif <int>self.stage[item.node] == sample and seen.find(item.node) < 0:
                seen.place(item.node)
                pending.push(item.node, True)
                node = self.g.nodes[item.node]
                for k in reversed(range(node.first, node.first + node.count)):
                    pending.push(self.g.edges.items[k].node)
        return order

    cdef tuple _kind(self, int op):
        """An operation's code in the kernels, whether it forms runs, and whether it is a call."""
        kind = self._kinds.get(op)
        if kind is None:
            code = OPCODE[operation_of(op).name]
            kind = self._kinds[op] = code, is_arithmetic(code), is_call(code)
        return kind


cdef inline bint is_result(Node node) noexcept:
    return node.op == IS_OUTPUT or node.op == IS_REACTION
