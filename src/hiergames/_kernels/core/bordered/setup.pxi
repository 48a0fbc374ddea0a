# Gives each instruction that solves followers side by side its cells.

cdef inline bint is_tiled(int op) noexcept nogil:
    return op == OP_CLIPPED_ROOT or op == OP_SOLVE_BORDERED or op == OP_LINEAR_BORDERED


cdef inline Tiling* tiling_of(const Worker* w, const Instruction* ins) noexcept nogil:
    """NULL unless the instruction is in the sample section and has been laid out."""
    cdef int64_t k = ins - w.program.instructions
    if not w.program.header.point_end <= k < w.program.header.sample_end:
        return NULL
    return w.tilings[k - w.program.header.point_end]


cdef inline const uint32_t* lanes_left(const Worker* w, const Instruction* ins) noexcept nogil:
    """The lanes that `tiling_run` has just left to a scalar solver, as `has_lane` reads them."""
    cdef const Tiling* t = tiling_of(w, ins)
    return NULL if t == NULL else t.unsolved


cdef bint tiling_take_sources(
    Tiling* t, Arena* arena, const int32_t* operands, int count, int32_t* marks
) noexcept nogil:
    """A cell for each distinct one of the first `count` operands, after three for 0, -inf and inf
    and one for -1. `marks` can be indexed by any operand, and is zero before and after."""
    cdef int k, varying
    cdef double* cells
    for varying in range(2):
        t.uniform_count = t.source_count
        for k in range(count):
            if (operands[k] < 0) == varying and marks[operands[k]] == 0:
                t.sources[t.source_count].operand = operands[k]
                t.source_count += 1
                marks[operands[k]] = t.source_count
    cells = take_doubles(arena, (<size_t>t.source_count + 4) * TILE)
    if cells != NULL:
        t.uniform_begin, t.uniform_end = cells, cells + (<size_t>t.uniform_count + 4) * TILE
        cell_fill(cells + TILE, -INFINITY)
        cell_fill(cells + 2 * TILE, INFINITY)
        cell_fill(cells + 3 * TILE, -1)
        for k in range(t.source_count):
            t.sources[k].cell = cells + (<size_t>k + 4) * TILE
        for k in range(count):
            t.inputs[k] = t.sources[marks[operands[k]] - 1].cell
    for k in range(count):
        marks[operands[k]] = 0
    return cells != NULL


cdef void tiling_add_body_inputs(Tiling* t, const int32_t* operands, int count) noexcept nogil:
    """A body's inputs go to the cells after its unknowns'."""
    cdef CellSource* source
    cdef int k
    for k in range(count):
        source = t.sources + t.source_count
        source.operand, source.cell = operands[k], t.cells + (<size_t>t.size + k) * TILE
        t.source_count += 1
        if operands[k] >= 0:
            source[0], t.sources[t.uniform_count] = t.sources[t.uniform_count], source[0]
            t.uniform_count += 1


cdef bint describe_root(TileLayout* plan, Arena* arena, hg_given* given) noexcept nogil:
    """The scalar equation of tape/aggregate.pxi: a leaf for each term, and one hub."""
    cdef Tiling* t = plan.tiling
    cdef int n = t.size, j
    cdef int32_t* row_start = take_ints(arena, 4 * <size_t>n + 4)
    if row_start == NULL:
        return False
    cdef int32_t* column = row_start + n + 2
    cdef int32_t* roles = column + 2 * n + 1
    cdef const double** fields
    for j in range(n):
        fields = t.inputs + 2 + 5 * j
        given[j].q, given[j].lower, given[j].upper = fields[0], fields[2], fields[3]
        plan.entries[j], plan.entries[n + j] = fields[1], fields[4]
        row_start[j + 1], column[j], column[n + j], roles[j] = j + 1, n, j, 1
    given[n].q, plan.entries[2 * n] = t.inputs[0], t.uniform_begin + 3 * TILE
    row_start[n + 1], column[2 * n] = 2 * n + 1, n
    # Offsets and rates are most of the data. Sources lie in the order of their cells.
    for j in range(t.source_count):
        t.sources[j].is_read_in_place = True
    for j in range(5 * n + 2):
        if j < 2 or (j - 2) % 5 >= 2:
            t.sources[(t.inputs[j] - t.sources.cell) // TILE].is_read_in_place = False
    plan.row_start, plan.column, plan.roles, plan.is_divided = row_start, column, roles, True
    return True


cdef bint describe_block(
    TileLayout* plan, Arena* arena, hg_given* given, const Program* program, const Instruction* ins
) noexcept nogil:
    cdef Tiling* t = plan.tiling
    cdef const Block* block = program.blocks + ins.detail[0]
    cdef const int32_t* results
    cdef size_t n = t.size, j
    cdef const double** vectors = t.inputs + (0 if t.problem.is_nonlinear else block.entries)
    plan.row_start = program.operands + block.pattern
    plan.column, plan.roles = plan.row_start + t.order + 1, program.operands + ins.detail[1]
    plan.transpose = t.problem.is_linear and ins.detail[2]
    t.cells = take_doubles(arena, TILE * (
        n + block.locals if t.problem.is_nonlinear else 3 * n if t.problem.is_linear else 0))
    if t.cells == NULL:
        return False
    if t.problem.is_nonlinear:
        results = program.operands + block.results
        tiling_add_body_inputs(
            t, program.operands + ins.operands + 2 * n + 1, ins.arity - 2 * t.size - 1)
        for j in range(<size_t>block.entries):
            plan.entries[j] = t.cells + <size_t>results[n + j] * TILE
        for j in range(n):
            given[j].q = t.cells + <size_t>results[j] * TILE
            given[j].lower, given[j].upper = vectors[j], vectors[n + j]
            given[j].iterate = t.cells + j * TILE
            given[j].previous = t.cells + (block.locals + j) * TILE
        return True
    plan.entries = t.inputs
    for j in range(n):
        if t.problem.is_linear:
            given[j].q = t.cells + 3 * j * TILE
            given[j].lower, given[j].upper = given[j].q + TILE, given[j].q + 2 * TILE
        else:
            given[j].lower, given[j].upper = vectors[t.order + j], vectors[t.order + n + j]
    for j in range(<size_t>(0 if t.problem.is_linear else t.order)):
        given[j].q = vectors[j]
    return True


cdef bint tiling_take_starts(Tiling* t, Arena* arena) noexcept nogil:
    """A nonlinear map starts from its unknowns, and an affine one from its root's hubs."""
    cdef Starts* s = &t.starts
    cdef hg_bordered* p = &t.problem
    cdef int k
    s.cell_count = t.size if p.is_nonlinear else 0 if p.is_linear else p.nodes.hub_count
    s.cells = <double**>arena_take(arena, s.cell_count, sizeof(double*))
    s.values = take_doubles(arena, <size_t>s.cell_count * KNOWN_STARTS)
    s.grid = take_doubles(arena, <size_t>s.cell_count * (GRID_CELLS + 1))
    for k in range(0 if arena.failed else s.cell_count):
        s.cells[k] = t.cells + <size_t>k * TILE if p.is_nonlinear else p.nodes.hubs[k].value
    return not arena.failed


cdef void tiling_choose_key(
    Tiling* t, const int32_t* operands, int count, int preferred
) noexcept nogil:
    """The first operand that varies, counting from the `preferred` one and then round."""
    cdef int32_t operand = 0
    cdef int k
    # An affine problem's children keep their values, and fit only the root's that went with them.
    if t.problem.node_count > 1 and not t.problem.is_nonlinear and (
            t.source_count - t.uniform_count > 1):
        return
    for k in range(count):
        operand = operands[(preferred + k) % count]
        if operand < 0:
            break
    for k in range(t.uniform_count, t.source_count):
        if t.sources[k].operand == operand:
            t.key, t.sources[k].is_read_in_place = t.sources[k].cell, False


cdef bint tiling_has_ports(
    Tiling* t, const Program* program, const Instruction* ins
) noexcept nogil:
    """Whether every aggregate that the instruction asks for a response to is the root's."""
    cdef const int32_t* wanted = wanted_results(program, ins)
    cdef int k, place
    for k in range(ins.count):
        place = wanted[k] - 4 * t.size
        if place >= 0 and place // t.order < t.order - t.size:
            if t.members[t.size + place // t.order].hub.node != t.problem.nodes:
                return False
            t.responds_in_children |= program.operands[ins.detail[1] + place % t.order] > 1
    return True


cdef Tiling* tiling_new(
    const Worker* w, Arena* arena, const Instruction* ins, int32_t* marks
) noexcept nogil:
    """NULL if the instruction's roles are refused, or if `arena.failed`."""
    cdef const Program* program = w.program
    cdef Tiling* t = <Tiling*>arena_take(arena, 1, sizeof(Tiling))
    cdef const Block* block
    cdef TileLayout plan
    cdef hg_given* given
    cdef int entries, copied = ins.arity, k
    if t == NULL:
        return NULL
    if ins.op == OP_CLIPPED_ROOT:
        t.size = ins.arity // 5
        t.order, entries = t.size + 1, 2 * t.size + 1
    else:
        block = program.blocks + ins.detail[0]
        t.size, t.order, entries = block.size, block.size + block.aggregates, block.entries
        t.problem.is_linear = ins.op == OP_LINEAR_BORDERED
        t.problem.is_nonlinear = solves_nonlinear(ins)
        copied = 2 * t.size if t.problem.is_nonlinear else copied
    memset(&plan, 0, sizeof(plan))
    plan.tiling, t.kernels, t.epoch = t, hg_tiles_for(w.stream.simd), -1
    plan.given = given = <hg_given*>arena_take(arena, t.order, sizeof(hg_given))
    plan.entries = <const double**>arena_take(arena, entries, sizeof(double*))
    t.inputs = <const double**>arena_take(arena, copied, sizeof(double*))
    t.sources = <CellSource*>arena_take(arena, ins.arity, sizeof(CellSource))
    t.unsolved = <uint32_t*>take_ints(arena, program.header.lanes // TILE + 1)
    if arena.failed or not tiling_take_sources(
            t, arena, program.operands + ins.operands, copied, marks):
        return NULL
    for k in range(t.size, t.order):
        given[k].q = t.uniform_begin
        given[k].lower, given[k].upper = t.uniform_begin + TILE, t.uniform_begin + 2 * TILE
    if not (describe_root(&plan, arena, given) if ins.op == OP_CLIPPED_ROOT
            else describe_block(&plan, arena, given, program, ins)):
        return NULL
    if not (layout_problem(&plan, arena) and tiling_take_starts(t, arena)):
        return NULL
    tiling_choose_key(t, program.operands + ins.operands, ins.arity, (
        0 if ins.op == OP_CLIPPED_ROOT else 2 * t.size if t.problem.is_nonlinear else entries))
    for k in range(entries):
        t.has_varying_matrix |= not tiling_is_uniform(t, plan.entries[k])
    for k in range(t.problem.leaf_count):
        t.has_varying_leaves |= not tiling_is_uniform(t, t.problem.leaves[k].given.q)
    for k in range(t.size):
        t.has_varying_bounds |= not (
            tiling_is_uniform(t, given[k].lower) and tiling_is_uniform(t, given[k].upper))
    return t if ins.op != OP_SOLVE_BORDERED or tiling_has_ports(t, program, ins) else NULL


cdef double tiling_doubles(const Program* program, const Instruction* ins) noexcept nogil:
    """A bound on what `tiling_new` takes."""
    cdef double cells = 24 + 2 * MOST_HUBS + 2.0 * ins.arity
    cdef const Block* block
    if ins.op != OP_CLIPPED_ROOT:
        block = program.blocks + ins.detail[0]
        cells += (24.0 + 2 * MOST_HUBS) * (block.size + block.aggregates)
        cells += 2.0 * block.entries + block.locals
    return cells * TILE


cdef void worker_take_tilings(Worker* w, Arena* arena) noexcept nogil:
    cdef const Header* header = &w.program.header
    cdef const Instruction* section = w.program.instructions + header.point_end
    cdef int count = header.sample_end - header.point_end, k
    cdef int32_t* marks = NULL
    cdef Tiling** latest = NULL  # By block, its last solve so far.
    cdef Tiling* t
    w.tilings = <Tiling**>arena_take(arena, count, sizeof(Tiling*))
    for k in range(count):
        if not is_tiled(section[k].op):
            continue
        if marks == NULL:
            marks = take_ints(arena, <size_t>header.registers + header.scalars)
            latest = <Tiling**>arena_take(arena, header.blocks, sizeof(Tiling*))
        if arena.failed:
            return
        # A linear solve goes without a check, so it keeps to the lanes that passed one.
        if section[k].op == OP_LINEAR_BORDERED and latest[section[k].detail[0]] == NULL:
            continue
        t = w.tilings[k] = tiling_new(w, arena, section + k, marks + header.registers)
        if section[k].op == OP_SOLVE_BORDERED:
            latest[section[k].detail[0]] = t
        elif section[k].op == OP_LINEAR_BORDERED and t != NULL:
            t.solved_by = latest[section[k].detail[0]]
