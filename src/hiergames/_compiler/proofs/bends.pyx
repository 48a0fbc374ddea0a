"""Interval rules for the first two derivatives of each operation along a line.

A kink has an infinite second derivative. With slopes of either sign these are the composition
rules of disciplined convex programming; for a single decision they also weigh one term's
curvature against another's.
"""

from hiergames._graph import operations as ops
from hiergames._graph.structure import NOBODY, SEVERAL

from libc.math cimport INFINITY, NAN, fmod, log

from hiergames._compiler.proofs.intervals cimport (
    Interval, Ranges, cosine, image, logistic, plus, positive_part, power, scaled, sine, squared,
    times,
)
from hiergames._graph.buffers cimport NodeTable, Term, Terms
from hiergames._graph.graph cimport Graph
from hiergames._graph.nodes cimport IS_CHAIN, IS_LINEAR, IS_MULTIPLY, Node, code_of, operation_of

# A sum with more terms than this is indexed by who owns them.
cdef enum:
    WIDE_SUM = 8


# The slope and the second derivative, on a domain that is convex.
cdef struct Bend:
    Interval slope, second

cdef Interval ZERO = Interval(0.0, 0.0), ONE = Interval(1.0, 1.0)
cdef Bend LEVEL = Bend(ZERO, ZERO), UNKNOWN = Bend(Interval(NAN, NAN), Interval(NAN, NAN))
cdef int IS_LEADER = code_of(ops.LEADER), IS_LOG = code_of(ops.LOG)

FLAT = (0.0, 0.0), (0.0, 0.0)


cdef class Bends:
    """`owner` is as `find_owners` leaves it. `steps` counts the work done so far."""

    cdef readonly long long steps
    cdef Graph g
    cdef Ranges values
    cdef dict _owner, _by_owner
    # The nodes that the line moves, in order, and the four ends of each one's bend in `_ends`.
    cdef NodeTable _moved
    cdef Terms _ends

    def __init__(self, Graph g not None, Ranges values not None, dict owner not None):
        self.g, self.values, self._owner, self._by_owner = g, values, owner, {}
        self._moved, self._ends = NodeTable(), Terms()

    def along(self, int root, int player, bint is_scalar):
        """The bounds on the slope of `root`, and on its second derivative; None if unknown.

        They hold along any line in the decisions of `player`.
        """
        cdef Terms order = self._moved_by(root, player), terms = Terms()
        cdef Bend bend = LEVEL
        cdef Node node
        cdef int k, j
        self._moved.clear()
        self._ends.size = 0
        for k in range(order.size):
            node, bend = self.g.nodes[order.items[k].node], LEVEL
            self._own_terms(order.items[k].node, player, terms)
            if node.op == IS_LEADER:
                bend.slope = Interval(1.0 if is_scalar else -1.0, 1.0)
            for j in range(terms.size):
                if self._moved.find(terms.items[j].node) < 0:
                    continue
                if node.op != IS_LINEAR:
                    bend = self._bend_of(order.items[k].node)
                    break
                bend = added(bend, self._found(terms.items[j].node), terms.items[j].weight)
            if not (bend.slope.low <= bend.slope.high and bend.second.low <= bend.second.high):
                return None
            if not is_level(bend):
                for end in (bend.slope.low, bend.slope.high, bend.second.low, bend.second.high):
                    self._ends.push(0, 0, end)
                self._moved.place(order.items[k].node)
        return (bend.slope.low, bend.slope.high), (bend.second.low, bend.second.high)

    cdef Terms _moved_by(self, int root, int player):
        """The nodes beneath `root` that the player moves, alone or not, in order."""
        cdef NodeTable seen = NodeTable()
        cdef Terms order = Terms()
        cdef int k, done = 0
        mine = player, SEVERAL
        self.steps += 1
        if self._owner.get(root) in mine:
            seen.place(root)
        while done < seen.size:
            self._own_terms(seen.items[done].node, player, order)
            self.steps += order.size
            for k in range(order.size):
                if self._owner.get(order.items[k].node) in mine:
                    seen.place(order.items[k].node)
            done += 1
        order.size = 0
        order.extend(seen.items, seen.size)
        order.sort()
        return order

    cdef int _own_terms(self, int number, int player, Terms out) except -1:
        """A node's arguments, less some or all of those that the player cannot move."""
        cdef Node node = self.g.at(number)
        cdef int k
        out.size = 0
        if node.op != IS_LINEAR or node.count <= WIDE_SUM:
            return out.extend(self.g.edges.items + node.first, node.count)
        cdef dict edges = self._by_owner.get(number)
        if edges is None:
            edges = self._by_owner[number] = {}
            for k in range(node.first, node.first + node.count):
                edges.setdefault(self._owner.get(self.g.edges.items[k].node, NOBODY), []).append(k)
        for owner in (player, SEVERAL):
            for k in edges.get(owner, ()):
                out.extend(self.g.edges.items + k, 1)
        return 0

    cdef Bend _found(self, int node) noexcept:
        cdef int position = self._moved.find(node)
        if position < 0:
            return LEVEL
        cdef Term* ends = self._ends.items + 4 * position
        return Bend(
            Interval(ends[0].weight, ends[1].weight), Interval(ends[2].weight, ends[3].weight))

    cdef inline int _argument(self, int node, int k) noexcept:
        return self.g.edges.items[self.g.nodes[node].first + k].node

    cdef Bend _bend_of(self, int number) except *:
        """For any node but a sum, given its arguments' bends."""
        cdef Node node = self.g.nodes[number]
        cdef int k, first = self._argument(number, 0), last = self._argument(number, node.count - 1)
        cdef Interval a = self.values.of(first), b = self.values.of(last)
        cdef Bend da = self._found(first), db = self._found(last)
        if node.op == IS_MULTIPLY or node.op == IS_CHAIN:
            if first == last:
                return composed(da, scaled(a, 2.0), Interval(2.0, 2.0))
            if self._is_square(last, first):
                return raised(a, da, 3.0)
            if self._is_log_of_multiple(last, first) and stays_positive(a, da):
                return composed(da, plus(b, ONE), power(positive_part(a), -1.0))
            return product(a, da, b, db)
        if operation_of(node.op) is ops.NORM:
            for k in range(node.count):
                first = self._argument(number, k)
                if not times(self.values.of(first), self._found(first).second).low >= 0:
                    return UNKNOWN
            return Bend(Interval(-INFINITY, INFINITY), Interval(0.0, INFINITY))
        return bend_of(operation_of(node.op), self.values.of(number), a, da, b, db)

    cdef bint _is_square(self, int node, int base) noexcept:
        return (
            self.g.nodes[node].op == IS_MULTIPLY
            and self._argument(node, 0) == base == self._argument(node, 1))

    cdef bint _is_log_of_multiple(self, int node, int base) noexcept:
        """Whether `node` is log(c base) for a positive number c."""
        if self.g.nodes[node].op != IS_LOG:
            return False
        cdef int argument = self._argument(node, 0)
        cdef Node inner = self.g.nodes[argument]
        if inner.op == IS_LINEAR and inner.count == 1 and self._argument(argument, 0) == base:
            return self.g.edges.items[inner.first].weight > 0 and inner.value == 0
        return argument == base


cdef Bend bend_of(op, Interval value, Interval a, Bend da, Interval b, Bend db) except *:
    """Of an operation with this range, whose first argument is `a` and whose last is `b`."""
    cdef Interval slope
    if op is ops.MAXIMUM:
        return larger(a, da, b, db)
    if op is ops.MINIMUM:
        return negated(larger(scaled(a, -1.0), negated(da), scaled(b, -1.0), negated(db)))
    if op is ops.ABS:
        return larger(a, da, scaled(a, -1.0), negated(da))
    if op is ops.DIVIDE:
        if not is_level(db):
            if not can_raise(b, db, -1.0):
                return UNKNOWN
            db = raised(b, db, -1.0)
        return product(a, da, power(b, -1.0), db)
    if op is ops.SQRT:
        return raised(a, da, 0.5)
    if op is ops.POWER and b.low == b.high:
        return raised(a, da, b.low)
    if op is ops.POWER and is_level(da) and a.low > 0:
        slope = image(log, a)
        return composed(db, times(value, slope), times(value, squared(slope)))
    if op is ops.EXP:
        return composed(da, value, value)
    if op is ops.TANH:
        slope = Interval(0.0, 1.0)
        return composed(da, slope, times(scaled(value, -2.0), slope))
    if op is ops.SIN or op is ops.COS:
        slope = cosine(a) if op is ops.SIN else scaled(sine(a), -1.0)
        return composed(da, slope, scaled(value, -1.0))
    if op is ops.ARCTAN:
        slope = power(plus(ONE, squared(a)), -1.0)
        return composed(da, slope, times(scaled(a, -2.0), squared(slope)))
    if op is ops.EXPIT:
        slope = times(value, image(logistic, scaled(a, -1.0)))
        return composed(da, slope, times(slope, plus(ONE, scaled(value, -2.0))))
    if op is ops.LOG or op is ops.LOG1P:
        if op is ops.LOG1P:
            a = plus(a, ONE)
        slope = power(positive_part(a), -1.0)
        if stays_positive(a, da):
            return composed(da, slope, scaled(squared(slope), -1.0))
    return da if op is ops.REQUIRE and stays_positive(b, db) else UNKNOWN


cdef inline bint is_level(Bend bend) noexcept:
    return bend.slope.low == bend.slope.high == bend.second.low == bend.second.high == 0


cdef inline bint stays_positive(Interval a, Bend da) noexcept:
    """Whether the set on which `a` is nonnegative is convex."""
    return a.low >= 0 or da.second.high <= 0


cdef Bend added(Bend total, Bend term, double weight) noexcept:
    return Bend(
        plus(total.slope, scaled(term.slope, weight)),
        plus(total.second, scaled(term.second, weight)))


cdef Bend negated(Bend bend) noexcept:
    return added(LEVEL, bend, -1.0)


cdef Bend composed(Bend inner, Interval slope, Interval curvature) noexcept:
    cdef Interval second = plus(times(curvature, squared(inner.slope)), times(slope, inner.second))
    return Bend(times(slope, inner.slope), second)


cdef Bend product(Interval a, Bend da, Interval b, Bend db) noexcept:
    if is_level(da):
        return Bend(times(a, db.slope), times(a, db.second))
    cdef Interval second = plus(times(da.second, b), times(a, db.second))
    return Bend(
        plus(times(da.slope, b), times(a, db.slope)),
        plus(second, scaled(times(da.slope, db.slope), 2.0)))


cdef bint can_raise(Interval a, Bend da, double exponent) noexcept:
    """Whether the set on which the power is defined is convex."""
    if fmod(exponent, 1) != 0:
        if not stays_positive(a, da):
            return False
        a = positive_part(a)
    elif exponent < 0 and a.low < 0 < a.high:
        return False
    # A pole that the argument only touches would cut the domain in two.
    if exponent < 0 and a.low <= 0 <= a.high:
        return not (da.second.high > 0 if a.high > 0 else da.second.low < 0)
    return True


cdef Bend raised(Interval a, Bend da, double exponent) noexcept:
    if not can_raise(a, da, exponent):
        return UNKNOWN
    if fmod(exponent, 1) != 0:
        a = positive_part(a)
    cdef Interval slope = scaled(power(a, exponent - 1), exponent)
    return composed(da, slope, scaled(power(a, exponent - 2), exponent * (exponent - 1)))


cdef Bend larger(Interval a, Bend da, Interval b, Bend db) noexcept:
    if a.low >= b.high:
        return da
    if b.low >= a.high:
        return db
    return Bend(
        Interval(min(da.slope.low, db.slope.low), max(da.slope.high, db.slope.high)),
        Interval(min(da.second.low, db.second.low), INFINITY))
