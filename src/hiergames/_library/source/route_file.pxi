# What a file of version 2 adds for the default method, and whether that is safe to run.

cdef enum:
    FACT_LEADERS, FACT_CONTROLS, FACT_DIMENSIONS, FACT_TABLE_ROWS, FACT_HAS_KINKS, FACT_SUSPECTS
    FACT_MAP_OUTCOMES, FACT_COST_OUTCOMES  # Zero if the mean cannot be summed, or needs no sum.
    FACTS


cdef struct RouteFile:
    const int32_t* facts
    Space space  # Without its bounds and scales, which depend on the parameters.
    const int32_t* kinds
    const int32_t* is_equality
    const double* origin  # Where the scales are measured.
    JacobianLayout layouts[2]  # Of the map that is drawn, and of the one that is summed.


cdef bint rises_to(const int32_t* starts, int64_t count, int64_t total) noexcept nogil:
    """Whether `count` runs begin at these places, one after the other, and end at `total`."""
    cdef int64_t k
    for k in range(count):
        if starts[k + 1] < starts[k]:
            return False
    return starts[0] == 0 and starts[count] == total


cdef bint layout_indices_fit(const JacobianLayout* j, int64_t parts, int32_t* marks) noexcept nogil:
    cdef int64_t order = <int64_t>j.size + j.sums, cells = j.row_start[order], k
    if not pattern_is_sound(j.size, j.sums, j.row_start, j.column, marks):
        return False
    for k in range(order):
        if not (j.row_start[k] <= j.diagonal[k] < j.row_start[k + 1]
                and j.column[j.diagonal[k]] == k):
            return False
    for k in range(parts):
        if not (0 <= j.parts[3 * k] < order + j.terms and 0 <= j.parts[3 * k + 1] < order
                and 0 <= j.parts[3 * k + 2] < cells):
            return False
    return True


cdef int read_layout(JacobianLayout* j, Reader* r, int size) noexcept nogil:
    cdef const int32_t* counts = read_ints(r, 3)
    cdef Arena scratch = Arena(NULL, False)
    cdef int64_t parts = 0, order, cells, weights
    if r.failed or not (0 <= counts[0] <= r.left and 0 <= counts[1] <= r.left
                        and 1 <= counts[2] <= <int64_t>size + counts[0]):
        return HG_BAD_FILE
    j.size, j.sums, j.terms, j.colours = size, counts[0], counts[1], counts[2]
    order = <int64_t>size + j.sums
    j.row_start = read_ints(r, order + 1)
    j.column = read_ints(r, -1)
    cells = r.count
    j.diagonal = read_ints(r, order)
    j.colour = read_ints(r, order)
    j.part_start = read_ints(r, j.colours + <int64_t>1)
    j.parts = read_rows(r, 3, &parts)
    j.weight_start = read_ints(r, j.sums + <int64_t>1)
    j.weight_term = read_ints(r, -1)
    weights = r.count
    j.factors = read_doubles(r, parts)
    j.weights = read_doubles(r, weights)
    if r.failed or not (
            rises_to(j.row_start, order, cells) and rises_to(j.part_start, j.colours, parts)
            and rises_to(j.weight_start, j.sums, weights)
            and operands_fit(j.weight_term, weights, j.terms, 0)
            and operands_fit(j.colour, order, j.colours, 0)):
        return HG_BAD_FILE
    cdef int32_t* marks = take_ints(&scratch, order)
    cdef int status = NO_MEMORY
    if not scratch.failed:
        status = OK if layout_indices_fit(j, parts, marks) else HG_BAD_FILE
    arena_release(&scratch)
    return status


cdef bint read_groups(RouteFile* f, Reader* r) noexcept nogil:
    cdef Space* s = &f.space
    cdef int g
    f.kinds = read_ints(r, -1)
    s.groups = r.count
    s.starts = read_ints(r, s.groups + <int64_t>1)
    s.owners = read_ints(r, s.size)
    f.is_equality = read_ints(r, s.size - s.controls)
    if r.failed or not rises_to(s.starts, s.groups, s.size):
        return False
    for g in range(s.groups):
        if s.starts[g] == s.starts[g + 1]:
            return False
    return operands_fit(s.owners, s.size, s.leaders, 1)


cdef int route_read(RouteFile* f, Reader* r, int size, int decisions, int randoms) noexcept nogil:
    """It leaves `facts` NULL for a game that has no leaders."""
    cdef const int32_t* facts = read_ints(r, FACTS if size else 0)
    cdef int status
    if r.failed or size == 0:
        return HG_BAD_FILE if r.failed else OK
    if not (operands_fit(facts, FACTS, FILE_MOST_BYTES, 0) and facts[<int>FACT_LEADERS] <= size
            and 1 <= decisions <= facts[<int>FACT_CONTROLS] <= size
            and facts[<int>FACT_DIMENSIONS] <= randoms):
        return HG_BAD_FILE
    f.facts, f.space.size, f.space.decisions = facts, size, decisions
    f.space.controls, f.space.leaders = facts[<int>FACT_CONTROLS], facts[<int>FACT_LEADERS]
    f.origin = read_doubles(r, size)
    if not (read_groups(f, r) and all_finite(f.origin, size)):
        return HG_BAD_FILE
    status = read_layout(&f.layouts[0], r, size)
    if status == OK and facts[<int>FACT_MAP_OUTCOMES]:
        status = read_layout(&f.layouts[1], r, size)
    return status


cdef bint route_has_program(const RouteFile* f, int role) noexcept nogil:
    if f.facts == NULL:
        return False
    if role == PROGRAM_SUMMED_MAP or role == PROGRAM_SUMMED_COSTS:
        return f.facts[<int>(FACT_MAP_OUTCOMES if role == PROGRAM_SUMMED_MAP
                             else FACT_COST_OUTCOMES)] != 0
    return role < PROGRAM_PRICES or f.facts[<int>FACT_SUSPECTS] != 0


cdef bint draws_fit(const Program* p, int dimensions) noexcept nogil:
    cdef int k, count = 0
    for k in range(p.header.point_end, p.header.sample_end):
        if p.instructions[k].op == OP_UNIFORM:
            count += 1
            if p.instructions[k].detail[0] >= dimensions or count > dimensions:
                return False
    return True


cdef bint route_program_fits(
    const RouteFile* f, const Program* p, int role, int randoms
) noexcept nogil:
    """Whether a program takes and gives what the method expects."""
    cdef const Header* h = &p.header
    cdef const JacobianLayout* j = &f.layouts[<int>(role == PROGRAM_SUMMED_MAP)]
    cdef int64_t size = f.space.size, inputs = size, outputs = size + f.space.leaders
    if not draws_fit(p, f.facts[<int>FACT_DIMENSIONS]):
        return False
    if role == PROGRAM_BOUNDS or role >= PROGRAM_PRICES:
        outputs = 2 * size if role == PROGRAM_BOUNDS else randoms
        if role == PROGRAM_PRICES:
            outputs = f.facts[<int>FACT_SUSPECTS]
        return (h.inputs == 0 and h.outputs == outputs
                and h.varying == (size + randoms if role == PROGRAM_PRICES else 0))
    if role == PROGRAM_MAP or role == PROGRAM_SUMMED_MAP:
        inputs, outputs = size + j.sums, size + j.sums + j.terms
    return (h.inputs == inputs and h.outputs == outputs and h.varying == 0
            and operands_fit(p.outputs, h.outputs, h.scalars, 0))
