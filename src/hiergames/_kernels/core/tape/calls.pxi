# Instructions that hand each lane to a solver or to the user's simulator.
#
# In whatever order the lanes are solved, a failure names the lowest lane that fails.

cdef inline bint operands_vary(const int32_t* operands, int count) noexcept nogil:
    cdef int k
    for k in range(count):
        if operands[k] < 0:
            return True
    return False


cdef enum:
    SORTED_LANES = 256  # Lanes are ordered this many at a time.
    MOST_EXTRAPOLATED = 64


cdef const double* first_varying(Worker* w, const int32_t* operands, int count) noexcept nogil:
    cdef int k
    for k in range(count):
        if operands[k] < 0:
            return operand_at(w, operands[k])
    return NULL


cdef void lanes_order(const double* keys, int first, int count, int* order) noexcept nogil:
    """List `count` lanes from `first`, roughly by rising key unless `keys` is NULL.

    Each solve starts from the one before, so neighbours should have like data.
    """
    cdef int starts[SORTED_LANES + 1]
    cdef int buckets[SORTED_LANES]
    cdef int i
    cdef double least = INFINITY, most = -INFINITY, scale
    for i in range(count):
        order[i] = first + i
    if keys == NULL or count < 8:
        return
    keys += first
    for i in range(count):
        least, most = mcp_min(least, keys[i]), mcp_max(most, keys[i])
    scale = (SORTED_LANES - 1) / (most - least)
    if not (0 < scale < INFINITY and mcp_all_finite(keys, count)):
        return
    memset(starts, 0, sizeof(starts))
    for i in range(count):
        buckets[i] = <int>((keys[i] - least) * scale)
        starts[buckets[i] + 1] += 1
    for i in range(SORTED_LANES):
        starts[i + 1] += starts[i]
    for i in range(count):
        order[starts[buckets[i]]] = first + i
        starts[buckets[i]] += 1


cdef int call_affine(Worker* w, const Instruction* ins, int count) noexcept nogil:
    """Inputs: the matrix's entries, q, lower, upper, the barrier. Targets: z and its weights."""
    cdef const Block* block = w.program.blocks + ins.detail[0]
    cdef const int32_t* operands = w.program.operands + ins.operands
    cdef int n = block.size, entries = block.entries, lane, status, kept
    cdef bint fixed = not operands_vary(operands, entries)
    cdef double* q = w.scratch + entries
    cdef double* z = w.scratch + ins.arity
    cdef double* lower = z - 2 * n - 1
    cdef Mcp* solver = w.solvers + ins.detail[0]
    cdef const double* keys = NULL
    cdef int order[SORTED_LANES]
    cdef int turn, failed = count, failure = OK, end = ins.arity
    cdef const uint32_t* left = lanes_left(w, ins)
    cdef bint has_read = False
    if solver.regime_count > 0 or operand_value(w, operands[ins.arity - 1], 0) > 0:
        keys = first_varying(w, operands + entries, ins.arity - entries)
    while end > entries and operands[end - 1] >= 0:
        end -= 1
    for turn in range(count):
        if turn % SORTED_LANES == 0:
            lanes_order(keys, turn, min(count - turn, <int>SORTED_LANES), order)
        lane = order[turn % SORTED_LANES]
        if lane > failed or not has_lane(left, lane):
            continue
        kept = entries if fixed and has_read else 0
        operands_read(
            w, operands + kept, (end if has_read else ins.arity) - kept, lane, w.scratch + kept)
        has_read = True
        if ins.op == OP_SOLVE_BORDERED:
            q = constants_at_zero(solver, w.scratch, w.scratch + entries, z + 4 * n)
        status = mcp_solve_affine(solver, w.scratch, kept > 0, q, lower, lower + n, lower[2 * n], z,
                                  z + n if wants_weights(w, ins) else NULL)
        if status == OK:
            status = solution_write(w, ins, lane, z)
        if status == INTERRUPTED:
            return worker_fail(w, ins, status, lane)
        elif status != OK:
            failed, failure = lane, status
    return OK if failure == OK else worker_fail(w, ins, failure, failed)


include "network_call.pxi"


cdef void block_slopes(void* worker, double* values) noexcept nogil:
    cdef const Worker* w = <Worker*>worker
    cdef const int32_t* results = w.program.operands + w.block.results + w.block.size
    cdef const double* registers = w.locals
    cdef int k
    for k in range(w.block.entries):
        values[k] = registers[results[k]]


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
    if values != NULL:
        block_slopes(worker, values)
    return OK


include "curved_call.pxi"


# The line through two earlier solutions, as a function of the key that orders the lanes.
cdef struct Secant:
    int known  # Solutions seen, up to 2.
    bint trusted  # Whether it last came much closer than the previous solution did.
    double key
    double point[MOST_EXTRAPOLATED]
    double slope[MOST_EXTRAPOLATED]


cdef inline void secant_update(Secant* line, int n, double key, const double* z) noexcept nogil:
    cdef int j
    cdef double run = key - line.key, miss = 0, move = 0, size
    if line.known > 0 and run == 0:
        return
    for j in range(n if line.known == 2 else 0):
        size = 1 / (fabs(z[j]) + fabs(line.point[j]) + 1e-300)
        move += fabs(z[j] - line.point[j]) * size
        miss += fabs(z[j] - line.point[j] - run * line.slope[j]) * size
    for j in range(n):
        line.slope[j] = (z[j] - line.point[j]) / run if line.known > 0 else 0
        line.point[j] = z[j]
    line.key, line.known, line.trusted = key, min(line.known + 1, 2), miss < 0.25 * move


cdef int call_nonlinear(Worker* w, const Instruction* ins, int count) noexcept nogil:
    """Inputs: lower, upper, the barrier, what the body reads. Targets: z and its weights."""
    cdef const int32_t* operands = w.program.operands + ins.operands
    w.block = w.program.blocks + ins.detail[0]
    cdef int n = w.block.size, own = 2 * n + 1, lane, status
    cdef double* z = w.scratch + own
    cdef Mcp* solver = w.solvers + ins.detail[0]
    cdef const double* keys = first_varying(w, operands + own, ins.arity - own)
    cdef int order[SORTED_LANES]
    cdef int turn, j, failed = count, failure = OK
    cdef double key = 0
    cdef const uint32_t* left = lanes_left(w, ins)
    cdef Secant line
    line.known, line.trusted, line.key = 0, False, 0
    if keys == NULL:
        keys = first_varying(w, operands, own)
    for turn in range(count):
        if turn % SORTED_LANES == 0:
            lanes_order(keys, turn, min(count - turn, <int>SORTED_LANES), order)
        lane = order[turn % SORTED_LANES]
        if lane > failed or not has_lane(left, lane):
            continue
        if keys != NULL:
            key = keys[lane]
        if line.trusted:
            for j in range(n):
                z[j] = line.point[j] + (key - line.key) * line.slope[j]
            if mcp_all_finite(z, n):
                mcp_suggest(solver, z)
        operands_read(w, operands, own, lane, w.scratch)
        operands_read(w, operands + own, ins.arity - own, lane, w.locals + n)
        status = mcp_solve_nonlinear(solver, block_map, w, w.scratch, w.scratch + n,
                                     w.scratch[2 * n], z, z + n if wants_weights(w, ins) else NULL)
        if status == OK:
            status = solution_write(w, ins, lane, z)
        if status == OK:
            if keys != NULL and n <= MOST_EXTRAPOLATED:
                secant_update(&line, n, key, solver.iterate)
        elif status == INTERRUPTED:
            return worker_fail(w, ins, status, lane)
        else:
            failed, failure = lane, status
    return OK if failure == OK else worker_fail(w, ins, failure, failed)


cdef int call_linear_solve(Worker* w, const Instruction* ins, int count) noexcept nogil:
    """Inputs: the Jacobian's entries, the weights, the right-hand sides. Targets: the solutions."""
    cdef const Block* block = w.program.blocks + ins.detail[0]
    cdef const int32_t* operands = w.program.operands + ins.operands
    cdef int n = block.size, entries = block.entries, lane, status, kept, k
    cdef bint fixed = not operands_vary(operands, entries)
    cdef double* weights = w.scratch + entries
    cdef double* out = w.scratch + ins.arity
    cdef const uint32_t* left = lanes_left(w, ins)
    cdef const int32_t* wanted = NULL
    cdef bint transpose = ins.detail[1], has_read = False
    if ins.op == OP_LINEAR_BORDERED:
        wanted, transpose = wanted_results(w.program, ins), ins.detail[2]
    for lane in range(count):
        if not has_lane(left, lane):
            continue
        kept, has_read = entries if fixed and has_read else 0, True
        operands_read(w, operands + kept, ins.arity - kept, lane, w.scratch + kept)
        status = mcp_linear_solve(w.solvers + ins.detail[0], w.scratch, kept > 0, weights,
                                  transpose, (ins.arity - entries) // n - 3, weights + 3 * n, out)
        if status != OK:
            return worker_fail(w, ins, status, lane)
        for k in range(ins.count if wanted != NULL else 0):
            out[k] = out[wanted[k]]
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
    if operands[0] < 0 and operands[1] < 0 and w.kernels.pass_unless_negative(
            count, out, operand_at(w, operands[0]), operand_at(w, operands[1])):
        return OK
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
    elif tiling_solves_all(w, ins, count):
        return OK
    elif ins.op == OP_CLIPPED_ROOT:
        return root_solve(w, ins, count)
    elif ins.op == OP_SOLVE_AFFINE and w.solvers[ins.detail[0]].network != NULL:
        return call_network(w, ins, count)
    elif ins.op == OP_SOLVE_NONLINEAR and is_curved_network(w, ins.detail[0]):
        return call_curved(w, ins, count)
    elif ins.op == OP_LINEAR_SOLVE and is_curved_network(w, ins.detail[0]):
        return call_curved_systems(w, ins, count)
    elif solves_nonlinear(ins):
        return call_nonlinear(w, ins, count)
    elif ins.op == OP_SOLVE_AFFINE or ins.op == OP_SOLVE_BORDERED:
        return call_affine(w, ins, count)
    elif ins.op == OP_LINEAR_SOLVE or ins.op == OP_LINEAR_BORDERED:
        return call_linear_solve(w, ins, count)
    return call_simulator(w, ins, count)
