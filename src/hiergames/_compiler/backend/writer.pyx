"""The emitter's loops over every node: their order, their registers and their operands."""

from hiergames._compiler.backend.flatten import SAMPLE
from hiergames._compiler.backend.program import OPCODE, is_arithmetic, is_call
from hiergames._graph import operations as ops
from hiergames._util.deadline import check_time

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


cdef class Writer:
    """Writes every instruction but the calls, for which a subclass supplies `_emit_call`.

    A register r >= 0 is a scalar, and r < 0 is lane register ~r.
    """

    cdef readonly Graph g
    cdef public list roots, stage, instructions, operands, reals, free_lanes
    cdef public dict register, results
    cdef public int scalars, lane_count
    cdef public double sample_cost
    cdef readonly bint accumulate
    cdef int _parameters, _varying
    cdef dict _kinds

    def __init__(self, staged, int parameters, int inputs, int varying, bint accumulate):
        self.g, self.roots, self.stage = staged.g, list(staged.roots), staged.stage
        self.instructions, self.operands, self.reals, self.free_lanes = [], [], [], []
        self.register, self.results, self._kinds = {}, {}, {}
        self.scalars, self.lane_count, self.sample_cost = parameters + inputs, varying, 1.0
        self._parameters, self._varying, self.accumulate = parameters, varying, accumulate

    def _place_leaves(self):
        """Give registers to the nodes that no instruction computes.

        Returns the other nodes by stage, the MEAN nodes, and by register the constants and the
        contents of NUMBERS nodes.
        """
        cdef Terms order = self.g.below(self.roots, EVERYTHING, None, None)
        cdef list by_stage = [[], [], [], []], means = []
        cdef dict constants = {}, arrays = {}
        cdef Node found
        for node in order.nodes():
            found = self.g.nodes[<int>node]
            if found.op == IS_PARAMETER:
                self.register[node] = <int>found.value
            elif found.op == IS_LEADER:
                self.register[node] = self._parameters + <int>found.value
            elif found.op == IS_VARYING:
                self.register[node] = ~<int>found.value
            elif found.op == IS_CONSTANT:
                self.register[node] = first = self._new_scalars(1)
                constants[first] = found.value
            elif found.op == IS_NUMBERS:
                numbers = self.g.data_of(node)
                self.register[node] = first = self._new_scalars(len(numbers) // sizeof(double))
                arrays[first] = numbers
            elif found.op == IS_MEAN:
                self.register[node] = self._new_scalars(1)
                means.append(node)
            else:
                (<list>by_stage[self.stage[node]]).append(node)
                if is_result(found):
                    self.results.setdefault(self.g.edges.items[found.first].node, []).append(node)
        return by_stage, means, constants, arrays

    def _inputs_of(self, int call):
        """The registers that a call reads. A NUMBERS node stands for one for each number."""
        cdef Node node = self.g.at(call)
        cdef list inputs = []
        cdef int k, arg
        for k in range(node.first, node.first + node.count):
            arg = self.g.edges.items[k].node
            first = self.register[arg]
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
        row = [OPCODE[op], count, arity, target, len(self.operands), *detail, 0, 0, 0]
        self.instructions.append(row[:8])

    cpdef _emit_run(self, Graph g, list nodes, int target):
        """Operations of one kind and arity, none of which reads another."""
        cdef Node node = g.at(nodes[0])
        cdef int k
        op = operation_of(node.op)
        if node.op == IS_LINEAR:
            detail = (len(self.reals),)
        else:
            detail = (g.data_of(nodes[0]),) if op is ops.UNIFORM else g.data_of(nodes[0]) or ()
        self._append(op.name, len(nodes), node.count, target, detail)
        for k in range(len(nodes)):
            node = g.at(nodes[k])
            if node.op == IS_LINEAR:
                self.reals.append(node.value)
            if node.op == IS_LINEAR and target < 0:
                # The kernel adds up a sum's scalars once for all lanes, so they come first.
                self._add_operands(g, node, True, False)
                self._add_operands(g, node, False, True)
            else:
                self._add_operands(g, node, True, True)
            self.register[nodes[k]] = target + k

    cdef int _add_operands(self, Graph g, Node node, bint scalars, bint lanes) except -1:
        cdef int k
        for k in range(node.first, node.first + node.count):
            source = self.register[g.edges.items[k].node]
            if lanes if <int>source < 0 else scalars:
                self.operands.append(source)
                if node.op == IS_LINEAR:
                    self.reals.append(g.edges.items[k].weight)
        return 0

    def _emit_scalars(self, Graph g not None, nodes):
        """Level by level, so that like operations of different players form one run."""
        cdef NodeTable levels = NodeTable()
        cdef dict runs = {}
        cdef Node found
        cdef int k, level, position
        for node in nodes:
            found, level = g.at(node), 0
            for k in range(found.first, found.first + found.count):
                position = levels.find(g.edges.items[k].node)
                if position >= 0:
                    level = max(level, levels.items[position].tag)
            position = levels.place(node)
            levels.items[position].tag = level + 1
            if not is_result(found):
                code, forms_runs, _ = self._kind(found.op)
                key = level, code, found.count, 0 if forms_runs else node
                run = runs.get(key)
                if run is None:
                    run = runs[key] = []
                (<list>run).append(node)
        for (_, code, arity, _), run in sorted(runs.items()):
            if is_call(code):
                self._emit_call(run[0])
            else:
                size = 6 * (arity // 5) + 3 if code == OPCODE["KNOTS"] else len(run)
                self._emit_run(g, run, self._new_scalars(size))

    def _emit_samples(self, means):
        """Depth first, reusing each register after its last reader, to stay in cache."""
        cdef Graph g = self.g
        cdef dict slots = {g.args_of(mean)[0]: slot for slot, mean in enumerate(means)}
        cdef set kept = {*self.roots, *(() if self.accumulate else slots)}
        cdef Terms order = self._depth_first([*slots, *self.roots])
        cdef NodeTable readers = NodeTable()  # A tag is the last reader of a lane register.
        cdef Node found
        cdef int k, j, node, done, position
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
                self.operands.append(self.register[node])
            for j in range(found.count + 1):
                done = g.edges.items[found.first + j].node if j < found.count else node
                position = readers.find(done)
                if position >= 0 and readers.items[position].tag == node:
                    readers.items[position].tag = -1
                    if done not in kept and self.register.get(done, 0) < -self._varying:
                        self.free_lanes.append(self.register[done])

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
