"""Bounds on the value of every node, from the leaders' bounds, the laws and the parameters."""

from hiergames._graph import operations as ops

from libc.math cimport (
    INFINITY, M_PI, atan, ceil, cos, exp, floor, fmod, hypot, isnan, log, pow, sin, tanh,
)

from hiergames._graph.buffers cimport Term
from hiergames._graph.nodes cimport (
    EVERYTHING, IS_CHAIN, IS_CONSTANT, IS_LINEAR, IS_MULTIPLY, Node, code_of, operation_of,
)

cdef Interval ANY = Interval(-INFINITY, INFINITY)


cdef Interval plus(Interval a, Interval b) noexcept:
    return Interval(a.low + b.low, a.high + b.high)


cdef Interval scaled(Interval a, double factor) noexcept:
    if factor > 0:
        return Interval(a.low * factor, a.high * factor)
    if factor == 0:
        return Interval(0.0, 0.0)
    return Interval(a.high * factor, a.low * factor)


cdef Interval times(Interval a, Interval b) noexcept:
    """An infinite end is never reached, so zero times it is zero."""
    if a.low == a.high:
        return scaled(b, a.low)
    if b.low == b.high:
        return scaled(a, b.low)
    cdef double p = end_product(a.low, b.low), q = end_product(a.low, b.high)
    cdef double r = end_product(a.high, b.low), s = end_product(a.high, b.high)
    return Interval(min(p, q, r, s), max(p, q, r, s))


cdef inline double end_product(double x, double y) noexcept:
    return x * y if x != 0 and y != 0 else 0.0


cdef Interval magnitude(Interval a) noexcept:
    return Interval(max(a.low, -a.high, 0.0), max(-a.low, a.high))


cdef Interval squared(Interval a) noexcept:
    a = magnitude(a)
    return Interval(a.low * a.low, a.high * a.high)


cdef Interval between(double first, double last) noexcept:
    """From the values of a monotone function at the two ends."""
    if isnan(first) or isnan(last):
        return ANY
    # Overflow must not make a finite end infinite.
    return Interval(min(first, last, 1e300), max(first, last, -1e300))


cdef Interval image(Function function, Interval a) noexcept:
    """Under a function that is monotone on `a`."""
    return between(function(a.low), function(a.high))


cdef Interval positive_part(Interval a) noexcept:
    return Interval(max(0.0, a.low), max(0.0, a.high))


cdef Interval power(Interval a, double exponent) noexcept:
    """Over the part of `a` where the power is defined."""
    if exponent == 0:
        return Interval(1.0, 1.0)
    if fmod(exponent, 2) == 0:
        a = magnitude(a)
    elif fmod(exponent, 1) != 0 or a.low >= 0:
        a = positive_part(a)
    elif a.high <= 0:
        return scaled(power(positive_part(magnitude(a)), exponent), -1.0)
    elif exponent < 0:
        return ANY
    return between(pow(a.low, exponent), pow(a.high, exponent))


cdef double logistic(double x) noexcept nogil:
    return 1 / (1 + exp(-x))


cdef Interval sine(Interval a) noexcept:
    return wave(sin, M_PI / 2, a)


cdef Interval cosine(Interval a) noexcept:
    return wave(cos, 0.0, a)


cdef Interval wave(Function function, double crest, Interval a) noexcept:
    # Far out, rounding hides where the crests are.
    if not magnitude(a).high < 1e6:
        return Interval(-1.0, 1.0)
    cdef Interval ends = image(function, a)
    return Interval(
        -1.0 if reaches(a, crest + M_PI) else ends.low, 1.0 if reaches(a, crest) else ends.high)


cdef inline bint reaches(Interval a, double phase) noexcept:
    return ceil((a.low - phase) / (2 * M_PI)) <= floor((a.high - phase) / (2 * M_PI))


cdef class Ranges:
    """Maps each node beneath `roots` to its least and greatest value.

    `leaves` has those of the PARAMETER and RANDOM leaves, as two sequences by serial number for
    each kind. `lower` and `upper` are the nodes that bound the LEADER leaves.
    """

    def __init__(self, Graph g not None, roots, dict leaves not None, lower, upper):
        self._g, self._lows, self._highs = g, NodeTable(), Terms()
        cdef Terms order = g.below(roots, EVERYTHING, None, None)
        cdef int k, position, leader = code_of(ops.LEADER), on_leader = ops.ON_LEADER, moved
        cdef Interval found
        cdef Node node
        # A leader's bounds may be newer nodes than the leader, so what has no leader goes first.
        for moved in (0, on_leader):
            for k in range(order.size):
                node = g.nodes[order.items[k].node]
                if node.depends & on_leader != moved:
                    continue
                if node.op == IS_CONSTANT:
                    found = Interval(node.value, node.value)
                elif node.count:
                    found = self._from_arguments(order.items[k].node)
                elif node.op == leader:
                    found.low = self.of(lower[g.decode(node.value)]).low
                    found.high = self.of(upper[g.decode(node.value)]).high
                elif operation_of(node.op) in leaves:
                    lows, highs = leaves[operation_of(node.op)]
                    found = Interval(lows[g.decode(node.value)], highs[g.decode(node.value)])
                else:
                    found = ANY
                if not found.low <= found.high:
                    found = ANY
                self._highs.push(0, 0, found.high)
                position = self._lows.place(order.items[k].node)
                self._lows.items[position].weight = found.low

    def __len__(self):
        return self._lows.size

    def __contains__(self, int node):
        return self._lows.find(node) >= 0

    def __getitem__(self, int node):
        cdef Interval found = self.of(node)
        return found.low, found.high

    cdef Interval of(self, int node) except *:
        cdef int position = self._lows.find(node)
        if position < 0:
            raise KeyError(node)
        return Interval(self._lows.items[position].weight, self._highs.items[position].weight)

    cdef Interval _from_arguments(self, int number) except *:
        cdef Node node = self._g.nodes[number]
        cdef Terms edges = self._g.edges
        cdef Term edge
        cdef int k, first = edges.items[node.first].node
        cdef int last = edges.items[node.first + node.count - 1].node
        cdef Interval a = self.of(first), b = self.of(last)
        if node.op == IS_LINEAR:
            a = Interval(node.value, node.value)
            for k in range(node.first, node.first + node.count):
                edge = edges.items[k]
                a = plus(a, scaled(self.of(edge.node), edge.weight))
            return a
        if node.op == IS_MULTIPLY or node.op == IS_CHAIN:
            return squared(a) if first == last else times(a, b)
        op = operation_of(node.op)
        if op is ops.ABS or op is ops.NORM:
            a = Interval(0.0, 0.0)
            for k in range(node.first, node.first + node.count):
                b = magnitude(self.of(edges.items[k].node))
                a = Interval(hypot(a.low, b.low), hypot(a.high, b.high))
            return a
        return range_of(op, a, b)


cdef Interval range_of(op, Interval a, Interval b) except *:
    """Of an operation whose first argument lies in `a`, and whose last in `b`."""
    if op is ops.MAXIMUM:
        return Interval(max(a.low, b.low), max(a.high, b.high))
    if op is ops.MINIMUM:
        return Interval(min(a.low, b.low), min(a.high, b.high))
    if op is ops.DIVIDE:
        return times(a, power(b, -1.0))
    if op is ops.POWER:
        if b.low == b.high:
            return power(a, b.low)
        return Interval(0.0 if a.low >= 0 else -INFINITY, INFINITY)
    if op is ops.SQRT or op is ops.LOG_SLOPE:
        return power(positive_part(a), 0.5 if op is ops.SQRT else -1.0)
    if op is ops.LOG or op is ops.LOG1P:
        return image(log, positive_part(a if op is ops.LOG else plus(a, Interval(1.0, 1.0))))
    if op is ops.EXP:
        return image(exp, a)
    if op is ops.TANH:
        return image(tanh, a)
    if op is ops.ARCTAN:
        return image(atan, a)
    if op is ops.EXPIT:
        return image(logistic, a)
    if op is ops.SIN or op is ops.COS:
        return sine(a) if op is ops.SIN else cosine(a)
    if op is ops.STEP:
        return Interval(0.0, 1.0)
    return a if op is ops.REQUIRE else ANY
