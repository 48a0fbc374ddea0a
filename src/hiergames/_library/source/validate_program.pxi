# Whether a program from outside is safe to run. The core trusts its programs, so everything that
# it indexes with is checked here. Floats are not: the core tolerates any value in a register.

cdef enum:
    MOST_LANES = 2048
    MOST_WORKSPACE_DOUBLES = 500000000
    # Instructions could share operands, and make a small file slow. Ours read each about once.
    MOST_READS_PER_OPERAND = 8


# What the lengths of a program's arrays are, and what has been learnt of it so far.
cdef struct Audit:
    const Program* program
    int64_t instructions, operands, reals, tables
    int64_t reads
    int64_t* body_reads  # For each block.


# The registers that the instructions of one section may name.
cdef struct Reach:
    int64_t scalars, lanes


cdef inline bint span_fits(int64_t first, int64_t count, int64_t length) noexcept nogil:
    return first >= 0 and count >= 0 and count <= length - first


cdef bint operands_fit(
    const int32_t* operands, int64_t count, int64_t scalars, int64_t lanes
) noexcept nogil:
    cdef int64_t k
    for k in range(count):
        if not -lanes <= operands[k] < scalars:
            return False
    return True


cdef bint pattern_is_sound(
    int n, int aggregates, const int32_t* row_start, const int32_t* column, int32_t* marks
) noexcept nogil:
    """Rows in order and without duplicates; each aggregate's has its diagonal and no later one.

    `column` has `row_start[n + aggregates]` entries, and `marks` room for `n + aggregates`.
    """
    cdef int order = n + aggregates, row, e
    if row_start[0] != 0:
        return False
    for row in range(order):
        marks[row] = -1
        if row_start[row + 1] < row_start[row]:
            return False
    for row in range(order):
        for e in range(row_start[row], row_start[row + 1]):
            if not 0 <= column[e] < (order if row < n else row + 1) or marks[column[e]] == row:
                return False
            marks[column[e]] = row
        if row >= n and marks[row] != row:
            return False
    return True


cdef int fixed_arity(int op) noexcept nogil:
    if op == OP_UNIFORM or op == OP_DIGIT:
        return 0
    if op == OP_SMOOTH_CLIP:
        return 4
    if op in (OP_MULTIPLY, OP_CHAIN, OP_DIVIDE, OP_POWER, OP_MAXIMUM, OP_MINIMUM, OP_SMOOTH_STEP,
              OP_PIN, OP_REQUIRE):
        return 2
    return 1


cdef bint draw_is_sound(const Audit* a, const Instruction* ins) noexcept nogil:
    if ins.op == OP_UNIFORM:
        return ins.detail[0] >= 0
    if ins.op == OP_DIGIT:
        return ins.detail[0] >= 1 and ins.detail[1] >= 1
    if ins.op == OP_NORMAL_QUANTILE:
        return True
    if not 0 <= ins.detail[0] < a.tables:
        return False
    cdef int64_t length = a.program.tables[ins.detail[0]].length
    return 0 <= ins.detail[2] < ins.detail[1] <= length if ins.op == OP_LOOKUP else length >= 1


cdef bint run_is_sound(const Audit* a, const Instruction* ins, Reach reach) noexcept nogil:
    """An instruction that is not a call, and whose operands are known to be in range."""
    cdef const int32_t* source = a.program.operands + ins.operands
    cdef int64_t count = ins.count, arity = ins.arity, k
    cdef bint in_lanes = reach.lanes > 0
    if (in_lanes or not is_arithmetic(ins.op)) and count != 1:
        return False
    if ins.op == OP_KNOTS:
        return not in_lanes and arity % 5 == 0 and span_fits(
            ins.target, 6 * (arity // 5) + 3, reach.scalars)
    if ins.op != OP_LINEAR and ins.op != OP_NORM and arity != fixed_arity(ins.op):
        return False
    if ins.op == OP_LINEAR and not span_fits(ins.detail[0], count * (arity + 1), a.reals):
        return False
    if ins.op == OP_REQUIRE and ins.detail[1] != NOT_MONOTONE and ins.detail[1] != EMPTY_SET:
        return False
    if not in_lanes:
        return (is_arithmetic(ins.op) or ins.op == OP_REQUIRE) and span_fits(
            ins.target, count, reach.scalars)
    if ins.op == OP_ACCUMULATE:
        return source[0] < 0 and 0 <= ins.target < a.program.header.means
    if not -reach.lanes <= ins.target < 0:
        return False
    if ins.op == OP_LINEAR:
        for k in range(1, arity):
            if source[k - 1] < 0 <= source[k]:
                return False
        return arity >= 1 and source[arity - 1] < 0
    if ins.op == OP_STEP:
        return source[0] < 0
    if OP_UNIFORM <= ins.op <= OP_LOOKUP:
        return draw_is_sound(a, ins) and (arity == 0 or source[0] < 0)
    return True


cdef bint solve_inputs_are_sound(Audit* a, const Instruction* ins) noexcept nogil:
    cdef const Block* block = a.program.blocks + ins.detail[0]
    cdef int64_t n = block.size
    if not solves_nonlinear(ins):
        n = 3 * n + (block.aggregates if ins.op == OP_SOLVE_BORDERED else 0)
        return ins.arity == block.entries + n + 1
    a.reads += a.body_reads[ins.detail[0]]
    return span_fits(n, ins.arity - 2 * n - 1, block.locals) and a.body_reads[ins.detail[0]] > 0


cdef bint bordered_is_sound(Audit* a, const Instruction* ins) noexcept nogil:
    """Its table is in range. Whether the roles suit the pattern is for set-up to find out."""
    cdef const Block* block = a.program.blocks + ins.detail[0]
    cdef int64_t n = block.size, order = n + block.aggregates, k
    cdef int64_t results = 4 * n + (order - n + (not solves_nonlinear(ins))) * order
    if ins.op == OP_LINEAR_BORDERED:
        results = ins.arity - block.entries - 3 * n
        if results % n != 0:
            return False
    elif not solve_inputs_are_sound(a, ins):
        return False
    a.reads += order
    if not (0 <= ins.detail[2] <= 1 and span_fits(ins.detail[1], order + ins.count, a.operands)):
        return False
    cdef const int32_t* wanted = wanted_results(a.program, ins)
    for k in range(ins.count):
        if not (wanted[k - 1] if k else -1) < wanted[k] < results:
            return False
    return operands_fit(a.program.operands + ins.detail[1], order, 2 * order, 0)


cdef bint call_is_sound(Audit* a, const Instruction* ins, Reach reach) noexcept nogil:
    cdef const int32_t* source = a.program.operands + ins.operands
    cdef int64_t count = ins.count, arity = ins.arity, n
    cdef const Block* block
    if reach.lanes and not operands_fit(source + arity, count, 0, reach.lanes):
        return False
    if ins.op == OP_PIECEWISE:
        return (arity == 2 and count == 2 and (source[0] < 0 or not reach.lanes)
                and ins.detail[1] >= 0
                and span_fits(source[1], 6 * <int64_t>ins.detail[1] + 3, reach.scalars))
    if ins.op == OP_CLIPPED_ROOT:
        return count == 2 and arity % 5 == 2
    if not 0 <= ins.detail[0] < a.program.header.blocks:
        return False
    block = a.program.blocks + ins.detail[0]
    n = block.size
    if n == 0:
        return False
    if ins.op == OP_SOLVE_BORDERED or ins.op == OP_LINEAR_BORDERED:
        return bordered_is_sound(a, ins)
    if ins.op == OP_LINEAR_SOLVE:
        return count % n == 0 and arity == block.entries + 3 * n + count and 0 <= ins.detail[1] <= 1
    return (count == n or count == 4 * n) and solve_inputs_are_sound(a, ins)


cdef bint is_allowed(int op, bint in_body) noexcept nogil:
    """A nonlinear block's body is all arithmetic, and no exported game calls a simulator."""
    return op >= 0 and (
        is_arithmetic(op) or (not in_body and (op <= OP_LINEAR_SOLVE or is_tiled(op))))


cdef bint section_is_sound(Audit* a, int begin, int end, Reach reach, bint in_body) noexcept nogil:
    cdef const Instruction* ins
    cdef int64_t span
    cdef int k
    for k in range(begin, end):
        ins = a.program.instructions + k
        if not is_allowed(ins.op, in_body) or ins.count < 1 or ins.arity < 0:
            return False
        span = ins.arity
        span = span + ins.count if is_call(ins.op) else span * ins.count
        if not span_fits(ins.operands, span, a.operands):
            return False
        a.reads += max(span, <int64_t>ins.count)
        if a.reads > MOST_READS_PER_OPERAND * (a.operands + a.instructions):
            return False
        if not operands_fit(a.program.operands + ins.operands, span, reach.scalars, reach.lanes):
            return False
        if not (call_is_sound(a, ins, reach) if is_call(ins.op)
                else run_is_sound(a, ins, reach)):
            return False
    return True


cdef bint block_is_sound(Audit* a, int label, int32_t* marks) noexcept nogil:
    cdef const Block* block = a.program.blocks + label
    cdef int64_t order = <int64_t>block.size + block.aggregates
    cdef int64_t results = <int64_t>block.size + block.entries, before
    cdef const int32_t* pattern
    if not 0 <= block.locals <= 2 * a.operands:
        return False
    if block.size == 0:
        return True
    if block.size < 0 or block.aggregates < 0 or block.entries < 0 or not span_fits(
            block.pattern, order + 1 + block.entries, a.operands):
        return False
    a.reads += order + block.entries
    pattern = a.program.operands + block.pattern
    if a.reads > MOST_READS_PER_OPERAND * a.operands or pattern[order] != block.entries:
        return False
    if not pattern_is_sound(block.size, block.aggregates, pattern, pattern + order + 1, marks):
        return False
    if not a.program.header.finish_end <= block.body_begin <= block.body_end <= a.instructions:
        return False
    before = a.reads
    if not section_is_sound(a, block.body_begin, block.body_end, Reach(block.locals, 0), True):
        return False
    # An affine block has no results. It is sound, but no nonlinear solve may name it.
    if span_fits(block.results, results, a.operands) and operands_fit(
            a.program.operands + block.results, results, block.locals, 0):
        a.body_reads[label] = a.reads - before + results
    return True


cdef bint header_is_sound(const Audit* a) noexcept nogil:
    cdef const Header* h = &a.program.header
    return (
        0 <= h.setup_end <= h.point_end <= h.sample_end <= h.finish_end <= a.instructions
        and h.parameters >= 0 and span_fits(h.parameters, h.inputs, h.scalars)
        and 0 <= h.varying <= h.registers <= h.varying + a.operands + a.instructions
        and (h.registers > 0 or h.sample_end == h.point_end)
        and h.simulators == 0 and h.cost >= 0
        and GROUP <= h.lanes <= MOST_LANES and h.lanes % GROUP == 0 and h.lanes <= h.chunk
    )


cdef double workspace_doubles(const Program* program) noexcept nogil:
    """Roughly what set-up takes beyond a multiple of the file's size. Large blocks have a limit of
    their own in the solver."""
    cdef double total = <double>program.header.registers * program.header.lanes, n
    cdef int k
    for k in range(program.header.blocks):
        n = min(program.blocks[k].size, <int>MCP_LEMKE_LIMIT)
        total += n * (14 * n + program.blocks[k].aggregates)
    for k in range(program.header.point_end, program.header.sample_end):
        if is_tiled(program.instructions[k].op):
            total += tiling_doubles(program, program.instructions + k)
    return total


cdef int program_check(Audit* a, Arena* scratch) noexcept nogil:
    """The arrays of constants, outputs, means and blocks have the lengths that the header gives."""
    cdef const Program* program = a.program
    cdef const Header* h = &program.header
    cdef Reach scalars = Reach(h.scalars, 0), both = Reach(h.scalars, h.registers)
    cdef int k
    if not header_is_sound(a):
        return HG_BAD_FILE
    cdef int32_t* marks = take_ints(scratch, a.operands)
    a.reads, a.body_reads = 0, <int64_t*>arena_take(scratch, h.blocks, sizeof(int64_t))
    if scratch.failed:
        return NO_MEMORY
    for k in range(h.blocks):
        if not block_is_sound(a, k, marks):
            return HG_BAD_FILE
    for k in range(h.means):
        if not (-h.registers <= program.means[2 * k] < 0 <= program.means[2 * k + 1] < h.scalars):
            return HG_BAD_FILE
    if not (
        section_is_sound(a, 0, h.point_end, scalars, False)
        and section_is_sound(a, h.point_end, h.sample_end, both, False)
        and section_is_sound(a, h.sample_end, h.finish_end, scalars, False)
        and operands_fit(program.outputs, h.outputs, h.scalars, h.registers)
    ):
        return HG_BAD_FILE
    return OK if workspace_doubles(program) <= MOST_WORKSPACE_DOUBLES else NO_MEMORY
