# Instructions that hand each lane to a solver or to the user's simulator.

cdef inline bint operands_vary(const int32_t* operands, int count) noexcept nogil:
    cdef int k
    for k in range(count):
        if operands[k] < 0:
            return True
    return False


cdef int call_affine(Worker* w, const Instruction* ins, int count) noexcept nogil:
    """Inputs: the matrix's entries, q, lower, upper, the barrier. Targets: z and its weights."""
    cdef const Block* block = w.program.blocks + ins.detail[0]
    cdef const int32_t* operands = w.program.operands + ins.operands
    cdef int n = block.size, entries = block.entries, lane, status, kept
    cdef bint fixed = not operands_vary(operands, entries)
    cdef double* q = w.scratch + entries
    cdef double* z = w.scratch + ins.arity
    for lane in range(count):
        kept = entries if fixed and lane else 0
        operands_read(w, operands + kept, ins.arity - kept, lane, w.scratch + kept)
        status = mcp_solve_affine(
            w.solvers + ins.detail[0], w.scratch, kept > 0, q, q + n, q + 2 * n, q[3 * n], z,
            z + n if ins.count > n else NULL)
        if status != OK:
            return worker_fail(w, ins, status, lane)
        operands_write(w, operands + ins.arity, ins.count, lane, z)
    return OK


cdef int block_map(void* worker, const double* z, double* field, double* values) noexcept nogil:
    cdef Worker* w = <Worker*>worker
    cdef const Block* block = w.block
    cdef const int32_t* results = w.program.operands + block.results
    cdef int k
    memcpy(w.locals, z, block.size * sizeof(double))
    for k in range(block.body_begin, block.body_end):
        scalar_arithmetic(w.program, w.program.instructions + k, w.locals)
    for k in range(block.size):
        field[k] = w.locals[results[k]]
    for k in range(block.entries):
        values[k] = w.locals[results[block.size + k]]
    return OK


cdef int call_nonlinear(Worker* w, const Instruction* ins, int count) noexcept nogil:
    """Inputs: lower, upper, the barrier, what the body reads. Targets: z and its weights."""
    cdef const int32_t* operands = w.program.operands + ins.operands
    w.block = w.program.blocks + ins.detail[0]
    cdef int n = w.block.size, own = 2 * n + 1, lane, status
    cdef double* z = w.scratch + own
    for lane in range(count):
        operands_read(w, operands, own, lane, w.scratch)
        operands_read(w, operands + own, ins.arity - own, lane, w.locals + n)
        status = mcp_solve_nonlinear(
            w.solvers + ins.detail[0], block_map, w, w.scratch, w.scratch + n, w.scratch[2 * n], z,
            z + n if ins.count > n else NULL)
        if status != OK:
            return worker_fail(w, ins, status, lane)
        operands_write(w, operands + ins.arity, ins.count, lane, z)
    return OK


cdef int call_linear_solve(Worker* w, const Instruction* ins, int count) noexcept nogil:
    """Inputs: the Jacobian's entries, the weights, the right-hand sides. Targets: the solutions."""
    cdef const Block* block = w.program.blocks + ins.detail[0]
    cdef const int32_t* operands = w.program.operands + ins.operands
    cdef int n = block.size, entries = block.entries, lane, status, kept
    cdef bint fixed = not operands_vary(operands, entries)
    cdef double* weights = w.scratch + entries
    cdef double* out = w.scratch + ins.arity
    for lane in range(count):
        kept = entries if fixed and lane else 0
        operands_read(w, operands + kept, ins.arity - kept, lane, w.scratch + kept)
        status = mcp_linear_solve(w.solvers + ins.detail[0], w.scratch, kept > 0, weights,
                                  ins.detail[1], ins.count // n, weights + 3 * n, out)
        if status != OK:
            return worker_fail(w, ins, status, lane)
        operands_write(w, operands + ins.arity, ins.count, lane, out)
    return OK


cdef int call_simulator(Worker* w, const Instruction* ins, int count) noexcept nogil:
    cdef const Simulator* simulator = w.simulators + ins.detail[0]
    cdef const int32_t* operands = w.program.operands + ins.operands
    cdef size_t arity = ins.arity, size = ins.count, k
    cdef double* outputs = w.scratch + arity * count
    cdef double* row
    cdef int lane, step, code = 0, status = OK
    # Register by register: they lie a power of two apart, so a row's entries evict each other.
    for k in range(arity):
        row, step = operand_at(w, operands[k]), operands[k] < 0
        for lane in range(count):
            w.scratch[lane * arity + k] = row[lane * step]
    if simulator.batch != NULL:
        code = simulator.batch(simulator.context, count, ins.arity, w.scratch, ins.count, outputs)
    for lane in range(count):
        row = outputs + lane * size
        if simulator.batch == NULL:
            if worker_should_stop(w):
                return worker_fail(w, ins, INTERRUPTED, lane)
            # An entry that the simulator leaves unset must not pass for an answer.
            for k in range(size):
                row[k] = NAN
            code = simulator.sample(w.scratch + lane * arity, row, simulator.context)
        for k in range(size):
            if not isfinite(row[k]):
                status = NOT_FINITE
        if code != 0 or status != OK:
            operands_read(w, operands, ins.arity, lane, w.scratch)
            w.failure.inputs, w.failure.input_count, w.failure.code = w.scratch, ins.arity, code
            return worker_fail(w, ins, CALLBACK_FAILED if code else status, lane)
    for k in range(size):
        row, step = operand_at(w, operands[arity + k]), operands[arity + k] < 0
        for lane in range(count):
            row[lane * step] = outputs[lane * size + k]
    return OK


cdef int call_require(Worker* w, const Instruction* ins, int count) noexcept nogil:
    """Pass on the first operand, provided that the second is not negative."""
    cdef const int32_t* operands = w.program.operands + ins.operands
    cdef double* out = operand_at(w, ins.target)
    cdef int lane
    for lane in range(count):
        if operand_value(w, operands[1], lane) < 0:
            return worker_fail(w, ins, ins.detail[1], lane)
        out[lane] = operand_value(w, operands[0], lane)
    return OK


cdef inline int run_call(Worker* w, const Instruction* ins, int count) noexcept nogil:
    if ins.op == OP_PIECEWISE:
        knots_look_up(w, ins, count)
        return OK
    elif ins.op == OP_REQUIRE:
        return call_require(w, ins, count)
    elif ins.op == OP_KNOTS:
        return knots_build(w, ins)
    elif ins.op == OP_CLIPPED_ROOT:
        return root_solve(w, ins, count)
    elif ins.op == OP_SOLVE_AFFINE:
        return call_affine(w, ins, count)
    elif ins.op == OP_SOLVE_NONLINEAR:
        return call_nonlinear(w, ins, count)
    elif ins.op == OP_LINEAR_SOLVE:
        return call_linear_solve(w, ins, count)
    return call_simulator(w, ins, count)
