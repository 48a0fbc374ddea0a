# Followers solved side by side: the structures of bordered.h, and what ties them to an instruction.

from libc.stdint cimport UINT32_MAX


cdef extern from "bordered/bordered.h" nogil:
    enum:
        TILE "HG_TILE"
        MOST_HUBS "HG_MOST_HUBS"
        HG_VALUE
        HG_RESPONSE
        HG_MINUS_MAP
    ctypedef struct hg_node
    ctypedef struct hg_hub
    ctypedef struct hg_link:
        const double* entry
        hg_hub* hub
        double* rate
        int column, owns_rate
    ctypedef struct hg_given:
        const double* q
        const double* lower
        const double* upper
        double* iterate
        double* previous
    ctypedef struct hg_hub:
        double* value
        double* guess
        double* offset
        double* row
        const double* constant
        hg_given given
        hg_link* links
        hg_node* node
        uint64_t entries, right, below
        int link_count, column, is_aggregate
    ctypedef struct hg_leaf:
        double* offset
        hg_link* links
        int link_count, is_idle
        hg_given given
        const double* slope
        double* reciprocal
        int owns_reciprocal, starts_at_zero, is_uncapped
    ctypedef struct hg_term:
        hg_leaf* leaf
        const double* weight
        hg_hub* hub
        int is_first, run
    ctypedef struct hg_feed:
        hg_hub* hub
        hg_link link
    ctypedef struct hg_node:
        hg_hub* hubs
        hg_term* terms
        hg_feed* feeds
        int hub_count, own_terms, term_count, feed_count
        int is_apart, is_steady, is_quiet
    ctypedef struct hg_bordered:
        hg_node* nodes
        hg_leaf* leaves
        int node_count, leaf_count, is_linear, is_nonlinear, is_hard, has_steady_leaves
        int64_t terms, pivots
    ctypedef struct hg_tiles:
        void (*copy)(double*, const double*) noexcept nogil
        uint32_t (*crossed)(const double*, const double*) noexcept nogil
        uint32_t (*divide_rows)(hg_bordered*) noexcept nogil
        uint32_t (*prepare)(hg_bordered*) noexcept nogil
        uint32_t (*solve)(hg_bordered*, uint32_t) noexcept nogil
        uint32_t (*advance)(hg_bordered*, const double*, uint32_t) noexcept nogil
        void (*respond)(hg_bordered*, const hg_hub*, int) noexcept nogil
        void (*write_leaf)(const hg_leaf*, int, double*) noexcept nogil
        void (*write_hub)(const hg_bordered*, const hg_hub*, int, double*) noexcept nogil
        void (*pin)(const double*, const double*, int, double*, double*, double*) noexcept nogil
        void (*linear_run)(
            int, int, const int32_t*, const double*, const double*, double*) noexcept nogil
        void (*product_run)(int, int, const int32_t*, const double*, double*) noexcept nogil
        void (*total_size)(int, const int32_t*, const double*, double*) noexcept nogil
        void (*begin)(const hg_given*, uint32_t) noexcept nogil
        void (*interpolate)(
            const double*, double, double, int, const double*, int, double**) noexcept nogil
    const hg_tiles* hg_tiles_for(int level) noexcept


cdef enum:
    KNOWN_STARTS = 128  # Solutions kept to start from.
    GRID_CELLS = 128


# An operand, and the cell that it is copied to.
cdef struct CellSource:
    int32_t operand
    bint is_read_in_place  # Except in a short tile.
    double* cell


# A row of the lifted Jacobian: one of the two is set.
cdef struct Member:
    hg_leaf* leaf
    hg_hub* hub


# Earlier solutions, as a function of a key that varies by sample.
cdef struct Starts:
    double** cells  # Those whose values make up a start.
    double* values  # KNOWN_STARTS for each cell, in the order in which they came.
    double* grid  # GRID_CELLS + 1 for each cell: at the key `least`, and at even steps from there.
    int cell_count, known, tiles
    bint is_ready
    double least, per_step
    double keys[KNOWN_STARTS]


# One instruction's problem, laid out in cells.
cdef struct Tiling:
    hg_bordered problem
    const hg_tiles* kernels
    int size, order  # Unknowns; and rows, with the aggregates.
    Member* members
    # Operands that are the same in every lane come first. Their cells lie in one stretch.
    CellSource* sources
    int uniform_count, source_count
    const double* uniform_begin
    const double* uniform_end
    double* cells  # A nonlinear body's registers; or q, lower and upper of a linear solve.
    const double** inputs  # The cell of each of the instruction's inputs.
    bint has_varying_matrix, has_varying_bounds, has_varying_leaves
    bint responds_in_children
    const double* key  # The cell that orders `starts`, if any input varies.
    Starts starts
    int64_t epoch  # The worker's, when this was last used.
    # The lanes that the last tile left unsolved; and of those, the ones given a start since.
    uint32_t cold, adopted
    uint32_t crossed, flat  # Those in which a box is empty; and in which a leaf is unusable.
    int strikes  # Calls in a row that left most lanes unsolved.
    double steepness[TILE]  # The size of a nonlinear map's Jacobian at an earlier point.
    int64_t lanes, left, evaluations  # Totals, for the benchmarks.
    uint32_t* unsolved  # For each tile of the last call, the lanes left to the scalar solver.
    const Tiling* solved_by  # For a linear solve, the solve whose solution it differentiates.


cdef inline hg_given* member_given(const Member* member) noexcept nogil:
    return &member.leaf.given if member.leaf != NULL else &member.hub.given


cdef inline bint tiling_is_uniform(const Tiling* t, const double* cell) noexcept nogil:
    return <size_t>t.uniform_begin <= <size_t>cell < <size_t>t.uniform_end


cdef inline void cell_fill(double* cell, double value) noexcept nogil:
    cdef int lane
    for lane in range(TILE):
        cell[lane] = value


cdef inline bint has_lane(const uint32_t* lanes, int lane) noexcept nogil:
    """`lanes` has a word for each tile, or is NULL for all lanes."""
    return lanes == NULL or (lanes[lane // TILE] >> (lane % TILE)) & 1
