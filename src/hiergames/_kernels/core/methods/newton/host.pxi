# What the method asks of whoever runs it. Python answers through a session, and so keeps its
# executors, checkpoints and simulators; the C library answers with its machines.

cdef enum:
    ASK_VALUES  # The operator.
    ASK_SLOPE_OUTPUTS  # The same at points that may pin the wide sums; then those, and their terms.
    ASK_COSTS  # Each leader's cost, with nothing smoothed; then the map's given entries.


cdef struct Request:
    int kind
    const Plan* plan
    const uint64_t* keys
    double width  # Of smoothing or differences.
    Given points
    int count
    size_t inputs, outputs  # The lengths of a point and of a row of results.
    bint is_exploring  # Far from any answer, where a failure is no news.


# Of an operator, whatever the plan. _operators/operator.py says what each means.
cdef struct Traits:
    bint has_many_outcomes, is_nonsmooth, sees_jumps
    int evaluations
    double first_width
    double other_widths[2]  # Zero if there is no such.


# Of the program that evaluates an operator under a plan.
cdef struct View:
    bint is_exact
    int bias_order
    int64_t outcomes  # Zero if they are too many to count.


# What the search for rare events needs to know of a program.
cdef struct Inputs:
    bint is_summed
    double cost  # Nanoseconds for each draw.
    int64_t outcomes, table_rows  # The joint outcomes if finite, or else the largest table's.
    const int32_t* drawn  # The dimensions that it reads.
    int count
    int levels  # A user's simulator is spared the last ones,
    bint is_frugal  # and gets few draws.
    uint64_t key


cdef enum:
    KINK_WIDTH  # From a width: over how much of a unit the narrowest kink is spread.
    DIFFERENCE_STEP  # From a width and units: the longest step for measuring slopes, in units.
    CAN_SMOOTH  # Whether another operator would round off kinks that this one leaves.
    HAS_SHARP_KINKS  # Whether, near a point, there are such that no density blurs.
    SPARE_SAMPLES  # How many evaluations the budget has left.
    STEPPED  # No question: a Newton step has reached this point.


# To end the run, a callback sets `status`. Nothing is evaluated after that, and every value is NaN.
cdef struct Host:
    void* context
    int status
    Traits traits
    # Fills a table by point, replicate and output, with NaN where the game is undefined. Returns
    # the number of replicates, which is one for an exact mean.
    int (*evaluate)(void* context, const Request* request, Vector out) noexcept nogil
    void (*draw_keys)(void* context, const Plan* plan, uint64_t* keys) noexcept nogil
    void (*view)(void* context, const Plan* plan, View* view) noexcept nogil
    void (*inputs)(void* context, const Plan* plan, Inputs* inputs) noexcept nogil
    Jacobian* (*jacobian)(void* context, const Plan* plan) noexcept nogil
    double (*ask)(void* context, int question, double width, Given vector) noexcept nogil
    # If not NULL: sets the entries of `trial` that follow from the others, given the operator's
    # `value` at the request's point.
    void (*restore)(void* context, const Request* request, Given value, Vector trial) noexcept nogil


cdef inline void host_halt(Host* host, int status) noexcept nogil:
    if host.status == OK:
        host.status = status


cdef int host_evaluate(Host* host, const Request* request, Vector out) noexcept nogil:
    cdef int rows = host.evaluate(host.context, request, out) if host.status == OK else 0
    if host.status == OK:
        return rows
    vector_fill(out, NAN, request.count * request.outputs)
    return 1


cdef inline View host_view(Host* host, const Plan* plan) noexcept nogil:
    cdef View view = View(False, 1, 0)
    if host.status == OK:
        host.view(host.context, plan, &view)
    return view


cdef inline double host_ask(Host* host, int question, double width, Given vector) noexcept nogil:
    return host.ask(host.context, question, width, vector) if host.status == OK else 0


cdef inline void host_draw_keys(Host* host, const Plan* plan, uint64_t* keys) noexcept nogil:
    if host.status == OK:
        host.draw_keys(host.context, plan, keys)


cdef inline Request values_request(
    const Plan* plan, const uint64_t* keys, double width, Given point, size_t size
) noexcept nogil:
    return Request(ASK_VALUES, plan, keys, width, point, 1, size, size, False)
