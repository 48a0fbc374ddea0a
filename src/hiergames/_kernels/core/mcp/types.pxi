# The workspace of the complementarity solver.
#
# The Jacobian arrives lifted, as a CSR matrix [[A, B], [C, E]] of order n + k. The last k rows
# define aggregates, E is lower triangular with a diagonal of -1, and J = A + B (-E)^-1 C.

from libc.stdlib cimport realloc
from libc.string cimport memcmp


cdef extern from "mcp/tiny.h" nogil:
    enum: HG_TINY_MOST
    ctypedef struct hg_tiny:
        int n
        int slots
        int64_t version
        double* matrix
        double* inverses
        int64_t* tags
    int hg_tiny_solve(
        hg_tiny* t, int turns, const double* q, const double* lower, const double* upper,
        int32_t* side, double* z, double* F,
    ) noexcept
    bint hg_tiny_linear(
        hg_tiny* t, unsigned free, bint transpose, int count, const double* rhs, double* out
    ) noexcept


cdef extern from "mcp/rows.h" nogil:
    enum:
        HG_ROWS_INEXACT
        HG_ROWS_LOST
    int mcp_simd_level "hg_simd_level" () noexcept
    int hg_rows_evaluate(
        int level, int n, const double* matrix, const double* q, const double* z, int32_t* room,
        double* F, double* magnitude,
    ) noexcept
    bint hg_rows_place(
        int level, int n, const int32_t* side, const double* lower, const double* upper, double* z,
        double* shift, uint64_t* key,
    ) noexcept
    int hg_rows_substitute(int level, int rank, int size, const double* lu, double* x) noexcept
    int hg_rows_judge(
        int level, int n, const int32_t* side, const double* q, const double* z, const double* F,
        const double* magnitude, const double* lower, const double* upper, int32_t* next_side,
    ) noexcept


# Fills F and the lifted Jacobian's values at z, with NaN where they are undefined.
ctypedef int (*McpMap)(void* context, const double* z, double* F, double* values) noexcept nogil
# Fills the values of the map's last call. A map that has one takes NULL for them.
ctypedef void (*McpSlopes)(void* context, double* values) noexcept nogil


cdef enum:
    MCP_FREE = 0
    MCP_LOWER = 1
    MCP_UPPER = 2


cdef enum:
    MCP_ALWAYS_DENSE = 64  # Also the number of bits in a factor's key.
    MCP_LEMKE_LIMIT = 200
    MCP_FULL_CREDIT = 32
    MCP_MOST_BYTES = 2000000000


# L U of the submatrix on rows[:rank] and columns[:rank], by columns of length `size`. The
# diagonal holds the reciprocals of the pivots.
cdef struct McpFactor:
    uint64_t key  # One bit for each free unknown.
    int64_t version  # That of the matrix; 0 marks an empty slot.
    int size
    int rank
    bint pivoted
    int32_t* rows
    int32_t* columns
    double* lu


# L U with pivots fixed at set-up. Column p of L and row p of U share `index[start[p]:start[p+1]]`.
cdef struct McpSparse:
    int32_t* node  # The unknown or aggregate eliminated p-th.
    int32_t* entry_start  # Matrix entries, grouped by the later of their two pivots.
    int32_t* entry_other  # 2 * the earlier pivot, plus 1 above the diagonal.
    int32_t* entry_source
    int32_t* start
    int32_t* index
    int32_t* reach_start  # The transposed pattern: the earlier pivots that touch p, ascending.
    int32_t* reach
    int32_t* filled
    double* below
    double* above
    double* inverse_pivot
    double* work  # 2 (n + k), zero between calls.
    double* diagonal  # What was added to the diagonal of the factor in store.
    int64_t version


# The sides of an earlier solution, with one bit for each unknown.
cdef struct McpRegime:
    uint64_t low
    uint64_t high
    uint64_t key  # The free unknowns.
    int64_t uses


cdef struct McpProblem:
    const double* q  # Under a map, that of its latest linearisation.
    const double* lower
    const double* upper
    McpMap map
    void* context


cdef struct Mcp:
    int n
    int k
    const int32_t* row_start
    const int32_t* column
    int (*poll)(void*) noexcept nogil
    void* poll_context
    McpSlopes slopes  # May be NULL.
    Network* network  # Tried before all else; NULL unless it suits the pattern.

    double* values
    int64_t version  # Counts the changes of `values`.
    bint finite  # Whether `values` is the caller's matrix, with no entry replaced.
    bint dense
    int simd
    double* matrix  # J by columns, when it is dense or small enough for Lemke's method.
    double* aggregate_rows

    McpFactor* factors  # `slots` for active sets, one for shifted matrices, the regimes' own.
    McpFactor* factor  # The latest; NULL after a solve by `tiny`.
    hg_tiny tiny  # Its n is 0 if the problem is too large for it.
    int slots
    double* error_bounds
    McpSparse sparse
    double regularisation  # Of the sparse factor's diagonal, in natural units.
    double shifted_share  # The part of it that goes to an entry which already has a shift.
    double* shift  # Systems are J + diag(shift), without the unknowns whose shift is infinite.

    bint have_box
    bint has_far_bound
    double* box  # The last bounds that passed their check, then the same without the far ones.
    int32_t* allowed  # Masks of sides.
    int32_t* required

    bint warm
    int32_t* side
    int32_t* next_side
    int32_t* nonzero
    double* previous

    McpRegime* regimes
    int regime_room
    int regime_count
    int latest_regime
    int regime_credit  # Falls with each miss that pivoting mends. At zero no regimes are kept.
    int64_t regime_version  # That of the matrix when they were last tried.
    unsigned char* links  # By regime and fault: the regime to try next.
    unsigned char* open_link  # That of the last fault, until its cure is known.

    double* F
    double* magnitude  # The sum of the absolute terms of each F_j.
    double* step
    double* residual
    double* correction
    double* target
    double* lifted  # 2 (n + k)

    bint have_units
    int64_t units_version  # That of the matrix; 0 unless q and the bounds took part in the fit.
    double* anchors  # 3 n: the logarithms of that q and those bounds.
    double data_size
    double* unit_z  # n + k
    double* unit_f  # n + k
    double* logs  # 10 (n + k), for the least-squares fit of the units.

    double* tableau
    int32_t* labels

    # The interior point. Entries j and n + j belong to the lower and the upper bound of z_j, and
    # `force` is zero where there is no such bound.
    int negative_pivots  # Factors met on the path that no monotone matrix or P-matrix has.
    double* point
    double* slack
    double* force
    double* force_step
    double* aim
    double* weight
    double* centre
    double* pull

    # The last smoothed solution, if `smoothed_barrier` is not zero.
    double smoothed_barrier
    int32_t* smoothed_side  # Of its exact solution.
    double* smoothed_move  # From its exact solution; for an unknown held there, the slack.

    bint warm_nonlinear
    bint smooths_network  # While a nonlinear network's solution is smoothed, or differentiated so.
    double* iterate
    double* trial
    double* trial_F
    double* trial_values
    double* offset
    double* newton
    double* iterate_F
    double* last_magnitude
    double* origin  # Where the current run of Newton steps began.


cdef inline double mcp_max(double a, double b) noexcept nogil:
    return a if a > b else b


cdef inline double mcp_min(double a, double b) noexcept nogil:
    return a if a < b else b


cdef inline void mcp_copy(double* to, const double* source, int count) noexcept nogil:
    memcpy(to, source, count * sizeof(double))


cdef inline bint mcp_all_finite(const double* x, int count) noexcept nogil:
    cdef int j
    cdef uint64_t bits = 0, carries = 0
    for j in range(count):
        # Only an exponent of all ones carries into the top bit. Integer sums vectorise.
        memcpy(&bits, x + j, 8)
        carries |= (bits & 0x7FF0000000000000ULL) + 0x0010000000000000ULL
    return carries >> 63 == 0


cdef inline bint mcp_interrupted(Mcp* s) noexcept nogil:
    return s.n > MCP_ALWAYS_DENSE and s.poll != NULL and s.poll(s.poll_context) != 0
