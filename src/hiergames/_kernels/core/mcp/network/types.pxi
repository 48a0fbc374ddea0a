# The workspace of the network solver, for problems in which many unknowns have no curvature of
# their own: linear and quadratic programs with many constraints, and flows on congested links.
#
# Each unknown has a *basic* value, which is z where it is free and F where it is held. One active
# set, the *base*, has sparse factors. Any other is reached through the small tableau of the
# unknowns that have changed sides since, its *members*: the Schur-complement method of Gill,
# Murray, Saunders and Wright. Pivots look only at the *watched* unknowns, which come first in
# every vector that is said to be "by position".

cdef extern from "mcp/network/sweeps.h" nogil:
    enum:
        ABREAST "HG_ABREAST"
    ctypedef struct hg_columns:
        int n, order
        int32_t* start
        int32_t* row
        double* entry
    ctypedef struct hg_factors:
        int rank
        int32_t* row
        int32_t* column
        int32_t* lower_start
        int32_t* lower_index
        int32_t* upper_start
        int32_t* upper_index
        double* reciprocal
        double* lower
        double* upper
    int hg_basic_values(
        int level, bint abreast, const hg_columns* a, const hg_factors* f, const double* q,
        const double* held, double* z, double* work, double* out,
    ) noexcept
    int hg_evaluate_columns(
        int level, bint abreast, const hg_columns* a, const double* q, const double* z, double* F,
        double* size,
    ) noexcept
    int hg_wrong_scenarios(
        int level, bint abreast, int n, const int32_t* holds, const double* F, const double* size,
        double tolerance,
    ) noexcept
    int hg_combine_columns(
        int level, int count, const double** column, const double* weight, const double* first,
        int begin, int end, double* out,
    ) noexcept
    int hg_count_outside(
        int level, const double* x, const double* low, const double* high, int begin, int end
    ) noexcept


# Sizes are in the units of units.pxi, unless another measure is named.
cdef extern from * nogil:
    """
    #define HG_NETWORK_ROUNDING 1e-13
    #define HG_NETWORK_ACCEPTED 1e-11
    #define HG_NETWORK_CANCELLED 1e-10
    #define HG_NETWORK_FLAT 1e-7
    #define HG_NETWORK_SHIFT 1e-6
    #define HG_NETWORK_RUNAWAY 1e9
    #define HG_NETWORK_REGULARISATION 3e-6
    """
    # A limit passed by less is met: a few hundred roundings.
    const double NETWORK_ROUNDING "HG_NETWORK_ROUNDING"
    # The residual of a solution beside its row's terms, as for the other solvers.
    const double NETWORK_ACCEPTED "HG_NETWORK_ACCEPTED"
    # A difference this small beside its terms is taken for zero, and so is never a pivot.
    const double NETWORK_CANCELLED "HG_NETWORK_CANCELLED"
    # A pivot on less curvature, beside the entry that blocks it, would lose half the digits.
    const double NETWORK_FLAT "HG_NETWORK_FLAT"
    # How far inside its limits a path starts, so that no ties arise: far above the rounding.
    const double NETWORK_SHIFT "HG_NETWORK_SHIFT"
    # Beyond this a value may be the answer of a singular system, whose terms hide its residual.
    const double NETWORK_RUNAWAY "HG_NETWORK_RUNAWAY"
    # Of the general solver's factors, when it smooths in these units. Flows that can be split in
    # many ways have tiny pivots, whose rounding stalls its steps at 1e-7; 1e-6 to 1e-5 work alike.
    const double NETWORK_REGULARISATION "HG_NETWORK_REGULARISATION"


cdef enum:
    # Held between its bounds, where its F must vanish: what a redundant equality's multiplier is.
    NETWORK_PARKED = 4
    NETWORK_PATIENCE = 2  # Failures in a row, after which a run is left to the general solver.


# Markowitz's elimination at work. Rows lie in one pool, and move to its end when they outgrow
# their room. A column lists the rows that ever had an entry in it.
cdef struct Elimination:
    int room, used, links, multipliers, singles, shortest
    int32_t* begin
    int32_t* length  # Negative once the row is eliminated, or if it takes no part.
    int32_t* capacity
    int32_t* index
    double* value
    int32_t* count  # By column: its entries in the rows that remain.
    int32_t* head
    int32_t* link_row
    int32_t* link_next
    int32_t* single  # Columns whose count has fallen to 1.
    int32_t* bucket  # By length: the first of a doubly linked list of rows.
    int32_t* after
    int32_t* before
    int32_t* mark
    int32_t* step  # By row: when it was the pivot, or -1.
    int32_t* multiplier_row
    int32_t* multiplier_step
    double* multiplier


# A solution that depends on the program and its parameters alone. Every run may start from it,
# and the bits are still the same however the runs are shared out.
cdef struct Anchor:
    int64_t serial  # Differs each time that any anchor is set.
    bint is_set, is_nonlinear
    double key  # The sum of its scenario's data that vary.
    int watched
    int32_t* side
    int32_t* unknown
    double* units
    double* z


cdef struct Network:
    int n, order, simd
    hg_columns matrix
    int32_t* source  # For each of its entries, the one of `Mcp.values`.
    int64_t version  # That of `Mcp.values` when they were copied.
    double* unit_z
    double* unit_f  # Follows `unit_z` in memory.
    int64_t units_serial  # The anchor's, if they are its units; otherwise 0.

    Anchor nominal
    Anchor* near  # For a nonlinear map on the first thread: see tape/rehearsal.pxi.
    int64_t serials
    const Anchor* choices  # Some of those, or of the first thread's.
    int choice_count
    const Anchor* anchor  # The choice in use.
    double key  # As an anchor's, for the last scenario of a nonlinear map.
    bint is_warm
    bint is_waiting  # For the general solver to make its cold start.
    bint is_adopted  # The active set came from there, and has yet to be pivoted on.
    bint is_rehearsing
    bint is_descending  # Successive blocks of scenarios are swept in opposite directions.
    int failures
    int32_t* side

    Elimination elimination
    hg_factors factors
    bint is_factored
    int64_t pivots
    int64_t bases  # Counts the factorisations.
    int64_t upkeep  # Terms summed over members' columns, in this solve and since the base.
    int32_t* in_base  # Whether each unknown is free in the base; 1 for an aggregate.

    # How the base's basic values answer each unknown's other value, by position. They depend on
    # the base alone, so what the cache holds cannot change a result.
    double* columns
    int slots, filled, next_slot
    int32_t* slot
    int32_t* owner

    int members, most_members
    int32_t* member
    int32_t* place  # Among the members, or -1.
    const double** member_column
    double* table  # By columns of length `most_members`.
    double* gap
    double* weight
    double* term_weight
    const double** term

    int watched
    int32_t* position
    int32_t* unknown

    # The scenario in hand. Entry j of `q` and `held` is at [j * stride].
    const double* q
    const double* lower
    const double* upper
    double* held  # The z that `origin` assumes for those held in the base.
    int stride
    double* resting  # The z of those held now.
    int32_t* holds  # The signs of F that are allowed, as `hg_wrong_scenarios` reads them.
    int32_t* moved  # Those whose side has changed since `held` was filled.
    int32_t* has_moved
    int moves
    bint has_new_parked, has_excused
    int stuck  # The unknown at which a path ended in a ray, and how far it still had to go.
    double shortfall

    # By position, one after another in memory.
    double* origin  # The base's basic values.
    double* value  # The present active set's.
    double* now  # The same, at the point that the path has reached.
    double* direction
    double* low
    double* high
    double* unit

    double* zeros
    double* spike  # Zero between calls.
    double* lone_q
    double* lone_held
    double* room  # 3 order
    int32_t* list  # 2 (n + 1)

    bint is_curved  # Whether a program has said that the map is nonlinear.

    # For scenarios abreast. If `is_curved`, q and z serve columns, and are zero between calls.
    double* group_q
    double* group_z
    double* group_room  # 3 order ABREAST
    int32_t* group_holds
