# The elementwise operations: on scalar registers, and on a block of lanes.

from libc.math cimport atan, cos, exp, hypot, log, log1p, pow, sin, tanh


cdef inline double smooth_excess(double gap, double width) noexcept nogil:
    """How far the smoothed max(gap, 0) lies above the true one, free of cancellation."""
    return 2 * width * width / (sqrt(gap * gap + 4 * width * width) + fabs(gap))


cdef inline double smooth_step(double gap, double width) noexcept nogil:
    cdef double root = sqrt(gap * gap + 4 * width * width)
    cdef double tail = 2 * width * width / ((root + fabs(gap)) * root)
    return tail if gap < 0 else 1 - tail


cdef inline double smooth_clip(double t, double lower, double upper, double width) noexcept nogil:
    return clip(t, lower, upper) + (
        smooth_excess(t - lower, width) - smooth_excess(t - upper, width))


cdef inline double chain_product(double a, double b) noexcept nogil:
    cdef double product = a * b
    return 0.0 if isnan(product) and (a == 0 or b == 0) else product


cdef inline double operation_value(int op, const double* a) noexcept nogil:
    """An operation of up to four arguments, other than a linear one."""
    if op == OP_DIVIDE:
        return a[0] / a[1]
    elif op == OP_POWER:
        return pow(a[0], a[1])
    elif op == OP_EXP:
        return exp(a[0])
    elif op == OP_LOG:
        return log(a[0])
    elif op == OP_LOG1P:
        return log1p(a[0])
    elif op == OP_LOG_SLOPE:
        return 1 / fabs(a[0]) if a[0] >= 0 else NAN
    elif op == OP_SQRT:
        return sqrt(a[0])
    elif op == OP_TANH:
        return tanh(a[0])
    elif op == OP_SIN:
        return sin(a[0])
    elif op == OP_COS:
        return cos(a[0])
    elif op == OP_ARCTAN:
        return atan(a[0])
    elif op == OP_EXPIT:
        return 1 / (1 + exp(-a[0]))
    elif op == OP_ABS:
        return fabs(a[0])
    elif op == OP_MAXIMUM:
        return a[0] if a[0] > a[1] or isnan(a[0]) else a[1]
    elif op == OP_MINIMUM:
        return a[0] if a[0] < a[1] or isnan(a[0]) else a[1]
    elif op == OP_STEP:
        return 1.0 if a[0] > 0 else 0.0 if a[0] < 0 else a[0] + 0.5
    elif op == OP_SMOOTH_CLIP:
        return smooth_clip(a[0], a[1], a[2], a[3])
    elif op == OP_SMOOTH_STEP:
        return smooth_step(a[0], a[1])
    elif op == OP_PIN:
        return a[0] if isnan(a[1]) else a[1]
    return NAN


cdef inline void scalar_linear(
    int count, int arity, const int32_t* source, const double* real, const double* r, double* out
) noexcept nogil:
    cdef int k, j
    cdef double even, odd
    for k in range(count):
        even, odd = real[0], 0
        for j in range(arity // 2):
            even += real[2 * j + 1] * r[source[2 * j]]
            odd += real[2 * j + 2] * r[source[2 * j + 1]]
        if arity % 2:
            even += real[arity] * r[source[arity - 1]]
        out[k] = even + odd
        source += arity
        real += arity + 1


cdef inline void scalar_arithmetic(
    const Program* program, const Instruction* ins, double* r
) noexcept nogil:
    cdef const int32_t* source = program.operands + ins.operands
    cdef const double* real
    cdef double* out = r + ins.target
    cdef double arguments[4]
    cdef int k, j, count = ins.count, arity = ins.arity
    if ins.op == OP_LINEAR:
        real = program.reals + ins.detail[0]
        # Short sums are the commonest operation; a literal arity lets the compiler unroll them.
        if arity == 1:
            scalar_linear(count, 1, source, real, r, out)
        elif arity == 2:
            scalar_linear(count, 2, source, real, r, out)
        elif arity == 3:
            scalar_linear(count, 3, source, real, r, out)
        else:
            scalar_linear(count, arity, source, real, r, out)
    elif ins.op == OP_MULTIPLY:
        for k in range(count):
            out[k] = r[source[2 * k]] * r[source[2 * k + 1]]
    elif ins.op == OP_CHAIN:
        for k in range(count):
            out[k] = chain_product(r[source[2 * k]], r[source[2 * k + 1]])
    elif ins.op == OP_NORM:
        for k in range(count):
            out[k] = 0
            for j in range(arity):
                out[k] = hypot(out[k], r[source[k * arity + j]])
    else:
        for k in range(count):
            for j in range(arity):
                arguments[j] = r[source[k * arity + j]]
            out[k] = operation_value(ins.op, arguments)


cdef inline void lane_linear(Worker* w, const Instruction* ins, int count) noexcept nogil:
    """The compiler puts scalar operands first, and at least one lane operand last."""
    cdef const int32_t* source = w.program.operands + ins.operands
    cdef const double* real = w.program.reals + ins.detail[0] + 1
    cdef double* out = operand_at(w, ins.target)
    cdef double spare[8]
    cdef const double* base = spare
    cdef double offset = w.program.reals[ins.detail[0]]
    cdef int k, j = 0, step = 0
    while source[j] >= 0:
        offset += real[j] * w.scalars[source[j]]
        j += 1
    for k in range(GROUP):
        spare[k] = offset
    while j + 1 < ins.arity:
        w.kernels.add_two(count, out, base, step, operand_at(w, source[j]), real[j],
                          operand_at(w, source[j + 1]), real[j + 1])
        base, step = out, 1
        j += 2
    if j < ins.arity:
        w.kernels.add_one(count, out, base, step, operand_at(w, source[j]), real[j])


cdef inline LaneBinary lane_binary(const LaneKernels* kernels, int op) noexcept nogil:
    if op == OP_MULTIPLY:
        return kernels.multiply
    elif op == OP_CHAIN:
        return kernels.chain
    elif op == OP_DIVIDE:
        return kernels.divide
    elif op == OP_MAXIMUM:
        return kernels.maximum
    elif op == OP_MINIMUM:
        return kernels.minimum
    elif op == OP_POWER:
        return kernels.power
    return NULL


cdef inline LaneUnary lane_unary(const LaneKernels* kernels, int op) noexcept nogil:
    if op == OP_STEP:
        return kernels.step
    elif op == OP_ABS:
        return kernels.abs
    elif op == OP_SQRT:
        return kernels.sqrt
    elif op == OP_LOG_SLOPE:
        return kernels.log_slope
    elif op == OP_EXP:
        return kernels.exp
    elif op == OP_LOG:
        return kernels.log
    elif op == OP_LOG1P:
        return kernels.log1p
    elif op == OP_EXPIT:
        return kernels.expit
    return NULL


cdef inline void vector_operation(
    const LaneKernels* kernels, int op, int arity, const double** arguments, int varying, int count,
    double* out
) noexcept nogil:
    """`operation_value` on lanes. Argument j is one repeated value unless `varying` has bit j."""
    cdef LaneBinary binary = lane_binary(kernels, op)
    cdef LaneUnary unary = lane_unary(kernels, op)
    cdef double values[4]
    cdef int lane, j
    if binary != NULL:
        binary(count, out, arguments[0], varying & 1, arguments[1], (varying >> 1) & 1)
    elif unary != NULL and varying:
        unary(count, out, arguments[0])
    else:
        for lane in range(count):
            for j in range(arity):
                values[j] = arguments[j][lane * ((varying >> j) & 1)]
            out[lane] = operation_value(op, values)


cdef void lane_arithmetic(Worker* w, const Instruction* ins, int count) noexcept nogil:
    cdef const int32_t* source = w.program.operands + ins.operands
    cdef double* out = operand_at(w, ins.target)
    cdef const double* arguments[4]
    cdef double spare[4 * GROUP]
    cdef int lane, j, varying = 0
    if ins.op == OP_LINEAR:
        lane_linear(w, ins, count)
    elif ins.op == OP_NORM:
        for lane in range(count):
            out[lane] = 0
            for j in range(ins.arity):
                out[lane] = hypot(out[lane], operand_value(w, source[j], lane))
    else:
        for j in range(ins.arity):
            arguments[j] = operand_group(w, source[j], spare + j * GROUP)
            varying |= (source[j] < 0) << j
        vector_operation(w.kernels, ins.op, ins.arity, arguments, varying, count, out)


cdef void lane_draw(Worker* w, const Instruction* ins, int count) noexcept nogil:
    cdef double* out = operand_at(w, ins.target)
    cdef const double* source = NULL
    cdef const Table* table
    cdef int64_t last_row, within, digit
    cdef double start, width
    cdef int lane
    if ins.arity:
        source = operand_at(w, w.program.operands[ins.operands])
    if ins.op == OP_UNIFORM and w.paired:
        draw_uniform(&w.stream, ins.detail[0], w.first, count // 2, out)
        memcpy(out + count // 2, out, count // 2 * sizeof(double))
    elif ins.op == OP_UNIFORM:
        if w.dealt == NULL:
            draw_uniform(&w.stream, ins.detail[0], w.first, count, out)
        for lane in range(count if w.dealt != NULL else 0):
            draw_uniform(&w.stream, ins.detail[0], w.dealt[lane].sample, 1, out + lane)
        if w.window != NULL:
            start, width = w.window[2 * ins.detail[0]], w.window[2 * ins.detail[0] + 1]
            for lane in range(count if width < 1 else 0):
                out[lane] = min(start + width * out[lane], 0.9999999999999999)
    elif ins.op == OP_DIGIT:
        # Counting on from the first lane saves two divisions in each of the others.
        within, digit = w.first % ins.detail[0], w.first // ins.detail[0] % ins.detail[1]
        for lane in range(count):
            out[lane] = digit
            within += 1
            if within == ins.detail[0]:
                within, digit = 0, digit + 1 if digit + 1 < ins.detail[1] else 0
    elif ins.op == OP_NORMAL_QUANTILE:
        normal_quantile(w.stream.simd, count, source, out)
    else:
        table = w.program.tables + ins.detail[0]
        if ins.op == OP_QUANTILE:
            table_quantile(table.values, table.length, count, source, out)
        elif ins.op == OP_SEARCH:
            table_search(table.values, table.length, count, source, out)
        else:
            last_row = table.length // ins.detail[1] - 1
            for lane in range(count):
                out[lane] = table.values[
                    ins.detail[2] + ins.detail[1] * (
                        <int64_t>source[lane] if 0 <= source[lane] < last_row else last_row)]
