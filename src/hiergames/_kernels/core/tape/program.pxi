# The layout of a compiled program, and of the memory that runs it.
# _compiler/backend/program.py writes it.
#
# An operand r >= 0 is scalar register r; r < 0 is lane register ~r. Scalar registers begin with
# the parameters, then the point's inputs. Lane registers begin with the inputs that vary by sample.

cdef extern from "tape/lanes.h" nogil:
    enum:
        GROUP "HG_GROUP"
    ctypedef void (*LaneBinary "hg_binary")(
        int, double*, const double*, int, const double*, int) noexcept
    ctypedef void (*LaneUnary "hg_unary")(int, double*, const double*) noexcept
    ctypedef struct LaneKernels "hg_lanes":
        LaneBinary multiply, chain, divide, maximum, minimum, power
        LaneUnary step, abs, sqrt, log_slope, exp, log, log1p, expit
        void (*add_one)(int, double*, const double*, int, const double*, double) noexcept nogil
        void (*add_two)(
            int, double*, const double*, int, const double*, double, const double*, double
        ) noexcept nogil
        double (*sum)(int, const double*) noexcept nogil
        void (*piecewise)(
            int, const double*, int, const double*, const double*, const double*, double*, double*
        ) noexcept nogil
        bint (*pass_unless_negative)(int, double*, const double*, const double*) noexcept nogil
    const LaneKernels* lane_kernels "hg_lanes_for" (int level) noexcept nogil
    int lane_level "hg_simd_level" () noexcept


# Stored in exported games: never renumber.
cdef enum:
    OP_LINEAR = 0
    OP_MULTIPLY = 1
    OP_CHAIN = 2
    OP_DIVIDE = 3
    OP_POWER = 4
    OP_EXP = 5
    OP_LOG = 6
    OP_LOG1P = 7
    OP_LOG_SLOPE = 8
    OP_SQRT = 9
    OP_TANH = 10
    OP_ABS = 11
    OP_MAXIMUM = 12
    OP_MINIMUM = 13
    OP_STEP = 14
    OP_NORM = 15
    OP_SMOOTH_CLIP = 16
    OP_SMOOTH_STEP = 17
    OP_PIN = 18
    OP_REQUIRE = 19  # detail: block, status.
    OP_UNIFORM = 20  # detail: dimension.
    OP_DIGIT = 21  # detail: stride, base.
    OP_NORMAL_QUANTILE = 22
    OP_QUANTILE = 23  # detail: table.
    OP_SEARCH = 24  # detail: table.
    OP_LOOKUP = 25  # detail: table, stride, column.
    OP_ACCUMULATE = 26  # Adds its operand's lanes to sum number `target`.
    OP_KNOTS = 27  # detail: block. Fills a table of scalars from `target` on.
    # Calls: `arity` inputs are followed in the operand pool by `count` targets. detail[0] is the
    # block, or the simulator.
    OP_PIECEWISE = 28  # detail: block, terms.
    OP_CLIPPED_ROOT = 29
    OP_SOLVE_AFFINE = 30
    OP_SOLVE_NONLINEAR = 31
    OP_LINEAR_SOLVE = 32  # detail: block, transpose.
    OP_EXTERNAL = 33
    # Elementwise, like those before OP_REQUIRE.
    OP_SIN = 34
    OP_COS = 35
    OP_ARCTAN = 36
    OP_EXPIT = 37
    # Like OP_SOLVE_AFFINE or OP_SOLVE_NONLINEAR, and like OP_LINEAR_SOLVE, for a block that can be
    # solved in lanes. detail[1] points into the operand pool: at a role for each row, as in
    # bordered/layout.pxi, and then at the number of the result that each target wants. After a
    # solution and its weights come, for each aggregate, the responses of all rows' unknowns to it.
    # An affine solve takes a q for the aggregates' rows too, and last returns all rows' values.
    OP_SOLVE_BORDERED = 38  # detail: block, table, whether nonlinear.
    OP_LINEAR_BORDERED = 39  # detail: block, table, transpose.


cdef inline bint is_arithmetic(int op) noexcept nogil:
    return op < OP_REQUIRE or OP_SIN <= op <= OP_EXPIT


cdef inline bint is_call(int op) noexcept nogil:
    return op >= OP_PIECEWISE and not is_arithmetic(op)


# Outside the sample section, an instruction that is not a call is a run of `count` operations
# with consecutive targets. A linear one takes an offset and `arity` coefficients from `reals`,
# starting at detail[0].
cdef struct Instruction:
    int32_t op, count, arity, target, operands
    int32_t detail[3]


# A group of followers that the complementarity solver handles; `size` is 0 for any other group.
# `pattern` points into the operand pool, at the row starts and then the columns. A nonlinear
# block's body runs on local registers that begin with its unknowns and then its inputs, and
# `results` lists those that end up holding the map and the Jacobian's entries.
cdef struct Block:
    int32_t size, aggregates, entries, pattern, body_begin, body_end, results, locals


# Sections run when parameters change, at each point, on each block of samples, and on the means.
cdef struct Header:
    int32_t setup_end, point_end, sample_end, finish_end
    int32_t parameters, inputs, varying, outputs, means
    int32_t scalars, registers, blocks, simulators
    int32_t lanes, chunk  # Samples in a block; and in the unit of summation and of warm starts.
    int32_t cost  # Roughly, nanoseconds a sample.


cdef struct Table:
    const double* values
    int64_t length


cdef struct Program:
    Header header
    const Instruction* instructions
    const int32_t* operands
    const double* reals
    const double* constants  # The scalar registers before anything has run.
    const int32_t* outputs
    const int32_t* means  # Pairs: a lane operand, and the scalar that receives its mean.
    const Block* blocks
    const Table* tables
    const uint32_t* directions
    int64_t sobol_dimensions


# One of the two functions is set. `batch` gets a row of inputs for each sample.
cdef struct Simulator:
    int (*sample)(double* inputs, double* outputs, void* context) noexcept nogil
    int (*batch)(void* context, int count, int arity, const double* inputs, int size,
                 double* outputs) noexcept nogil
    void* context


# Asks the caller, at most every POLL_MILLISECONDS and on its own thread, whether to stop.
cdef enum:
    POLL_MILLISECONDS = 20

cdef struct Watch:
    int (*should_stop)(void* context) noexcept nogil
    void* context
    double due
    int stopped


cdef struct Failure:
    int status, op, label, code  # `code` is what a simulator returned.
    int64_t sample  # Negative where the failure does not depend on the draw.
    int64_t task
    const double* inputs  # A simulator's, valid until the next run.
    int input_count


cdef struct Dealt:
    double uniform
    int64_t sample


# Copies of the factors that solved a block of lanes, which its derivatives take up again.
cdef struct Shelf:
    int block
    size_t room, used  # In doubles.
    double* memory
    hg_factors* by_lane  # The rank is zero where there are none.


# What one thread needs. Only `scalars` is shared, and it is not written while samples run.
cdef struct Worker:
    const Program* program
    const LaneKernels* kernels
    const Simulator* simulators
    Watch* watch
    bint is_caller
    double* scalars
    double* lanes
    double* locals
    double* scratch
    Mcp* solvers
    Tiling** tilings  # For each instruction of the sample section; NULL for most.
    int64_t epoch  # Counts the times that warm starts were dropped.
    double* sums
    Stream stream
    const double* window  # NULL, or the start and the width of each dimension's uniforms.
    bint paired  # The second half of the lanes repeats the draws of the first.
    int64_t first  # The sample in lane 0; negative outside the sample section.
    Dealt* hand  # Room for the samples of a chunk; see dealing.pxi.
    const Dealt* dealt  # If not NULL, the sample in each lane, in place of those from `first`.
    const Block* block  # The nonlinear block being solved.
    # If a network is nonlinear: its locals for scenarios abreast, and what orders the lanes.
    double* group_locals
    double* keys
    Shelf shelf
    Failure failure


cdef inline bint solves_nonlinear(const Instruction* ins) noexcept nogil:
    return ins.op == OP_SOLVE_NONLINEAR or (ins.op == OP_SOLVE_BORDERED and ins.detail[2])


cdef inline const int32_t* wanted_results(
    const Program* program, const Instruction* ins
) noexcept nogil:
    cdef const Block* block = program.blocks + ins.detail[0]
    return program.operands + ins.detail[1] + block.size + block.aggregates


cdef inline double* operand_at(const Worker* w, int32_t operand) noexcept nogil:
    if operand >= 0:
        return w.scalars + operand
    return w.lanes + <size_t>(~operand) * w.program.header.lanes


cdef inline double operand_value(const Worker* w, int32_t operand, int lane) noexcept nogil:
    return operand_at(w, operand)[lane if operand < 0 else 0]


cdef inline void operands_read(
    const Worker* w, const int32_t* operands, int count, int lane, double* out
) noexcept nogil:
    cdef int k
    for k in range(count):
        out[k] = operand_value(w, operands[k], lane)


cdef inline void operands_write(
    const Worker* w, const int32_t* targets, int count, int lane, const double* values
) noexcept nogil:
    cdef int k
    for k in range(count):
        operand_at(w, targets[k])[lane if targets[k] < 0 else 0] = values[k]


cdef inline const double* operand_group(
    const Worker* w, int32_t operand, double* spare
) noexcept nogil:
    """The operand as a vector primitive reads it: a scalar is repeated in `spare`."""
    cdef int k
    if operand < 0:
        return operand_at(w, operand)
    for k in range(GROUP):
        spare[k] = w.scalars[operand]
    return spare


cdef int worker_fail(Worker* w, const Instruction* ins, int status, int lane) noexcept nogil:
    w.failure.status, w.failure.op, w.failure.label = status, ins.op, ins.detail[0]
    w.failure.sample = w.first + lane if w.first >= 0 else -1
    if w.dealt != NULL:
        w.failure.sample = w.dealt[lane].sample
    return status


cdef int watch_poll(Watch* watch) noexcept nogil:
    cdef double now
    if watch.should_stop != NULL:
        now = clock_seconds()
        if now >= watch.due:
            watch.due = now + 1e-3 * POLL_MILLISECONDS
            if watch.should_stop(watch.context):
                flag_write(&watch.stopped, 1)
    return flag_read(&watch.stopped)


cdef int worker_should_stop(void* worker) noexcept nogil:
    cdef Worker* w = <Worker*>worker
    return watch_poll(w.watch) if w.is_caller else flag_read(&w.watch.stopped)
