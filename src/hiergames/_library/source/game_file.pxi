# Reads the file that _api/export.py writes; docs/embedding.md lists its arrays. A `GameFile`
# points into the file's bytes, and is complete and checked before any of it runs.

from libc.string cimport memchr, memcmp


cdef enum:
    FILE_VERSION = 2
    FILE_HEADER_BYTES = 24
    FILE_MOST_BYTES = 2147483640
    KINDS = 4
    MOST_AXES = 64


cdef enum:
    PROGRAM_REGION, PROGRAM_REACTION, PROGRAM_LOSSES, PROGRAM_FIELD, PROGRAM_CHAIN
    # For the default method. A file has only those that `route_has_program` names.
    PROGRAM_BOUNDS, PROGRAM_MAP, PROGRAM_SUMMED_MAP, PROGRAM_COSTS, PROGRAM_SUMMED_COSTS
    PROGRAM_PRICES, PROGRAM_SCENARIOS, PROGRAMS


cdef struct NamedArray:
    const char* name
    int kind, first, count, axes
    const int32_t* shape


cdef struct GameFile:
    NamedArray* names
    int64_t name_count
    int sizes[4]  # By kind.
    int size  # Of a point: the decisions, then CVaR thresholds, then multipliers.
    const double* parameters
    const double* start
    const double* metric
    const double* floors
    const double* units
    const int32_t* variables
    const double* settings  # prox, step, offset.
    const double* levels  # Of the CVaR thresholds.
    int thresholds
    const int32_t* layout
    int64_t layout_length
    RouteFile route
    Program programs[<int>PROGRAMS]


# After a failure every read gives an empty array, so callers need to look only now and then.
cdef struct Reader:
    const unsigned char* at
    int64_t left
    int64_t count  # Of the array just read.
    bint failed


cdef uint32_t file_checksum(const unsigned char* data, size_t length) noexcept nogil:
    """CRC-32, as zlib computes it."""
    cdef uint32_t table[256]
    cdef uint32_t entry, crc = 0xFFFFFFFFU
    cdef size_t k
    for k in range(256):
        entry = k
        for _ in range(8):
            entry = (entry >> 1) ^ (0xEDB88320U if entry & 1 else 0U)
        table[k] = entry
    for k in range(length):
        crc = table[(crc ^ data[k]) & 255] ^ (crc >> 8)
    return ~crc


cdef int file_check_header(const unsigned char* header, uint64_t length) noexcept nogil:
    cdef uint32_t version = 0
    cdef uint64_t stated = 0
    cdef const char* magic = b"\x89HGAME\r\n"
    if length < FILE_HEADER_BYTES or memcmp(header, magic, 8):
        return HG_BAD_FILE
    memcpy(&version, header + 8, 4)
    memcpy(&stated, header + 16, 8)
    if version > FILE_VERSION:
        return HG_NEWER_FILE
    if version == 0 or stated != length or length % 8 or length > FILE_MOST_BYTES:
        return HG_BAD_FILE
    return OK


cdef const void* read_array(Reader* r, int item_bytes, int64_t expected) noexcept nogil:
    """The next array, which must have `expected` items unless that is -1."""
    cdef const unsigned char* data = r.at
    cdef uint64_t count = 0
    cdef int64_t padded
    r.count = 0
    if not r.failed and r.left >= 8:
        memcpy(&count, r.at, 8)
        if count <= <uint64_t>(r.left - 8) // item_bytes and expected in (-1, <int64_t>count):
            padded = 8 + (count * item_bytes + 7) // 8 * 8
            r.at, r.left, r.count = r.at + padded, r.left - padded, count
            return data + 8
    r.failed = True
    return data


cdef inline const double* read_doubles(Reader* r, int64_t expected) noexcept nogil:
    return <const double*>read_array(r, 8, expected)


cdef inline const int32_t* read_ints(Reader* r, int64_t expected) noexcept nogil:
    return <const int32_t*>read_array(r, 4, expected)


cdef const int32_t* read_rows(Reader* r, int width, int64_t* rows) noexcept nogil:
    cdef const int32_t* data = read_ints(r, -1)
    r.failed |= r.count % width != 0
    rows[0] = r.count // width
    return data


cdef int file_read_names(GameFile* f, Reader* r, Arena* arena) noexcept nogil:
    cdef const char* text = <const char*>read_array(r, 1, -1)
    cdef int64_t text_left = r.count, count
    cdef const int32_t* shapes = read_ints(r, -1)
    cdef int64_t shapes_left = r.count
    cdef const char* end
    cdef NamedArray* item
    cdef int axis
    f.names = <NamedArray*>arena_take(arena, shapes_left // 2, sizeof(NamedArray))
    if arena.failed:
        return NO_MEMORY
    while shapes_left >= 2:
        item, end = f.names + f.name_count, <const char*>memchr(text, 0, text_left)
        item.name, item.kind, item.axes, item.shape = text, shapes[0], shapes[1], shapes + 2
        if end == NULL or not (0 <= item.kind < KINDS
                               and 0 <= item.axes <= min(shapes_left - 2, <int64_t>MOST_AXES)):
            return HG_BAD_FILE
        count = 1
        for axis in range(item.axes):
            count *= item.shape[axis]
            if item.shape[axis] < 0 or count > FILE_MOST_BYTES // 8:
                return HG_BAD_FILE
        if count + f.sizes[item.kind] > FILE_MOST_BYTES // 8:
            return HG_BAD_FILE
        item.first, item.count = f.sizes[item.kind], count
        f.sizes[item.kind] += count
        f.name_count += 1
        text_left, text = text_left - (end + 1 - text), end + 1
        shapes_left, shapes = shapes_left - 2 - item.axes, shapes + 2 + item.axes
    return HG_BAD_FILE if r.failed or shapes_left or text_left else OK


cdef bint file_read_point(GameFile* f, Reader* r) noexcept nogil:
    """What the file says of each entry of a point, and the other settings of VR-SPP."""
    cdef int k
    f.parameters = read_doubles(r, f.sizes[<int>HG_PARAMETERS])
    f.start = read_doubles(r, -1)
    f.size = r.count
    f.metric = read_doubles(r, f.size)
    f.floors = read_doubles(r, f.size)
    f.units = read_doubles(r, f.size)
    f.variables = read_ints(r, f.size)
    f.settings = read_doubles(r, 3)
    f.levels = read_doubles(r, -1)
    f.thresholds = r.count
    f.layout = read_ints(r, -1)
    f.layout_length = r.count
    if r.failed or f.layout_length < 2 or f.layout[0] != f.size or not span_fits(
            f.sizes[<int>HG_LEADERS], f.thresholds, f.size):
        return False
    for k in range(f.size):
        if not (isfinite(f.start[k]) and 0 < f.metric[k] < INFINITY
                and 0 <= f.floors[k] < INFINITY and 0 <= f.units[k] < INFINITY):
            return False
    for k in range(f.thresholds):
        if not 0 <= f.levels[k] <= 1:
            return False
    return (all_finite(f.settings, 3) and f.settings[0] > 0 and f.settings[1] > 0
            and f.settings[2] >= 0)


cdef int file_read_program(
    Program* p, Reader* r, Arena* arena, const Table* shared, int64_t shared_count
) noexcept nogil:
    cdef Audit audit
    cdef Arena scratch = Arena(NULL, False)
    cdef int64_t means = 0, blocks = 0, k
    cdef const int32_t* header = read_ints(r, sizeof(Header) // 4)
    if r.failed:
        return HG_BAD_FILE
    memcpy(&p.header, header, sizeof(Header))
    if p.header.scalars < 0 or p.header.outputs < 0:
        return HG_BAD_FILE
    p.instructions = <const Instruction*>read_rows(r, 8, &audit.instructions)
    p.operands = read_ints(r, -1)
    audit.operands = r.count
    p.reals = read_doubles(r, -1)
    audit.reals = r.count
    p.constants = read_doubles(r, p.header.scalars)
    p.outputs = read_ints(r, p.header.outputs)
    p.means = read_rows(r, 2, &means)
    p.blocks = <const Block*>read_rows(r, 8, &blocks)
    cdef const int32_t* numbers = read_rows(r, 1, &audit.tables)
    if r.failed or means != p.header.means or blocks != p.header.blocks:
        return HG_BAD_FILE
    cdef Table* tables = <Table*>arena_take(arena, audit.tables, sizeof(Table))
    if arena.failed:
        return NO_MEMORY
    for k in range(audit.tables):
        if not 0 <= numbers[k] < shared_count:
            return HG_BAD_FILE
        tables[k] = shared[numbers[k]]
    p.tables, audit.program = tables, p
    cdef int status = program_check(&audit, &scratch)
    arena_release(&scratch)
    return status


cdef inline bint file_has_program(const GameFile* f, int role) noexcept nogil:
    return role < PROGRAM_BOUNDS or route_has_program(&f.route, role)


cdef bint file_program_fits(const GameFile* f, int role) noexcept nogil:
    """Whether a program takes and gives what its caller expects. The region's outputs are counted
    once its layout has been read."""
    cdef const Program* p = &f.programs[role]
    cdef const Header* h = &p.header
    if h.parameters != f.sizes[<int>HG_PARAMETERS]:
        return False
    if role >= PROGRAM_BOUNDS:
        return route_program_fits(&f.route, p, role, f.sizes[<int>HG_RANDOM_INPUTS])
    if (h.inputs != (0 if role == PROGRAM_REGION else f.size)
            or h.varying != (f.sizes[<int>HG_RANDOM_INPUTS] if role == PROGRAM_REACTION else 0)):
        return False
    if role == PROGRAM_REACTION:
        return h.outputs == f.sizes[<int>HG_FOLLOWERS]
    if role == PROGRAM_LOSSES:
        return h.outputs == f.thresholds
    return role == PROGRAM_REGION or (
        h.outputs == f.size and operands_fit(p.outputs, h.outputs, h.scalars, 0))


cdef int file_read(
    GameFile* f, Arena* arena, const unsigned char* data, size_t length
) noexcept nogil:
    """`data` is aligned for doubles, and has passed `file_check_header`."""
    cdef Reader r = Reader(data + FILE_HEADER_BYTES, length - FILE_HEADER_BYTES, 0, False)
    cdef int64_t dimensions = 0, k
    cdef int role
    if (<const uint32_t*>data)[3] != file_checksum(data + 16, length - 16):
        return HG_BAD_FILE
    cdef int status = file_read_names(f, &r, arena)
    if status != OK:
        return status
    if not file_read_point(f, &r):
        return HG_BAD_FILE
    if (<const uint32_t*>data)[2] >= 2:
        status = route_read(
            &f.route, &r, f.size, f.sizes[<int>HG_LEADERS], f.sizes[<int>HG_RANDOM_INPUTS])
        if status != OK:
            return status
    cdef const uint32_t* directions = <const uint32_t*>read_rows(&r, 32, &dimensions)
    cdef const int32_t* table_count = read_ints(&r, 1)
    if r.failed or not 0 <= table_count[0] <= r.left // 8:
        return HG_BAD_FILE
    cdef Table* tables = <Table*>arena_take(arena, table_count[0], sizeof(Table))
    if arena.failed:
        return NO_MEMORY
    for k in range(table_count[0]):
        tables[k].values = read_doubles(&r, -1)
        tables[k].length = r.count
    for role in range(PROGRAMS):
        if not file_has_program(f, role):
            continue
        f.programs[role].directions, f.programs[role].sobol_dimensions = directions, dimensions
        status = file_read_program(&f.programs[role], &r, arena, tables, table_count[0])
        if status != OK:
            return status
        if not file_program_fits(f, role):
            return HG_BAD_FILE
    return OK if r.left == 0 and file_layout_fits(f) else HG_BAD_FILE


cdef bint file_layout_fits(const GameFile* f) noexcept nogil:
    """Whether the region's program gives as many numbers as its pieces take, which also bounds
    their memory. `region_setup` checks the rest."""
    cdef int64_t at = 2, left = f.programs[<int>PROGRAM_REGION].header.outputs - 2 * <int64_t>f.size
    while at + 4 <= f.layout_length and left >= 0:
        if f.layout[at + 1] < 1 or f.layout[at + 2] < 1:
            return False
        left -= f.layout[at + 2] * (<int64_t>f.layout[at + 1] + 1)
        at += 4 + <int64_t>f.layout[at + 1]
    return left == 0 and at == f.layout_length
