# Starts for a tile, interpolated between the first solutions of its chunk.
#
# The key is one input that varies by sample. Where it is the only one, as demand often is, a start
# is exact on a linear piece. Where it explains little, a start is as good as any other solution.

cdef void starts_lay_grid(Starts* s) noexcept nogil:
    """Interpolate between known solutions, taking one from each cell of the grid."""
    cdef int chosen[GRID_CELLS + 1]
    cdef int left[GRID_CELLS + 1]
    cdef double share[GRID_CELLS + 1]
    cdef double most = -INFINITY, low
    cdef const double* values
    cdef double* grid
    cdef int count = 0, place = 0, k, point
    s.least = INFINITY
    for k in range(s.known):
        s.least, most = mcp_min(s.least, s.keys[k]), mcp_max(most, s.keys[k])
    s.per_step = GRID_CELLS / (most - s.least)
    s.is_ready = 0 < s.per_step < INFINITY
    if not s.is_ready:
        return
    memset(chosen, 255, sizeof(chosen))
    for k in range(s.known):
        chosen[table_index((s.keys[k] - s.least) * s.per_step + 0.5, GRID_CELLS)] = k
    for point in range(GRID_CELLS + 1):
        chosen[count] = chosen[point]
        count += chosen[point] >= 0
    for point in range(GRID_CELLS + 1):
        while place < count - 2 and (s.keys[chosen[place + 1]] - s.least) * s.per_step < point:
            place += 1
        low, left[point] = s.keys[chosen[place]], place
        share[point] = clip(
            (s.least - low + point / s.per_step) / (s.keys[chosen[place + 1]] - low), -1, 2)
    for k in range(s.cell_count):
        values, grid = s.values + <size_t>k * KNOWN_STARTS, s.grid + <size_t>k * (GRID_CELLS + 1)
        for point in range(GRID_CELLS + 1):
            low = values[chosen[left[point]]]
            grid[point] = low + share[point] * (values[chosen[left[point] + 1]] - low)


cdef void starts_record(Starts* s, const double* keys, uint32_t solved) noexcept nogil:
    """Keep the solved lanes of a chunk's first tiles. A grid follows the first and the last."""
    cdef int lane, k
    if s.tiles * TILE == KNOWN_STARTS:
        return
    s.tiles += 1
    for lane in range(TILE):
        if (solved >> lane) & 1 and isfinite(keys[lane]):
            s.keys[s.known] = keys[lane]
            for k in range(s.cell_count):
                s.values[<size_t>k * KNOWN_STARTS + s.known] = s.cells[k][lane]
            s.known += 1
    if s.tiles == 1 or s.tiles * TILE == KNOWN_STARTS:
        starts_lay_grid(s)


cdef inline bint starts_suggest(const Tiling* t) noexcept nogil:
    """Fill the cells for this tile's keys; or return False, if too few solutions are known."""
    cdef const Starts* s = &t.starts
    if s.is_ready:
        t.kernels.interpolate(t.key, s.least, s.per_step, GRID_CELLS, s.grid, s.cell_count, s.cells)
    return s.is_ready
