# Sparse L U factors of the free rows and columns, by Markowitz's rule with Zlatev's short search.
# They reveal the rank: a row that cancels to nothing is left out.


cdef enum:
    LU_ROWS_SEARCHED = 3
    LU_THRESHOLD = 10  # A pivot is at most this many times smaller than the largest of its row.


cdef inline void lu_enlist(Elimination* e, int i) noexcept nogil:
    cdef int first = e.bucket[e.length[i]]
    e.after[i], e.before[i], e.bucket[e.length[i]] = first, -1, i
    if first >= 0:
        e.before[first] = i
    e.shortest = min(e.shortest, e.length[i])


cdef inline void lu_delist(Elimination* e, int i) noexcept nogil:
    if e.before[i] >= 0:
        e.after[e.before[i]] = e.after[i]
    else:
        e.bucket[e.length[i]] = e.after[i]
    if e.after[i] >= 0:
        e.before[e.after[i]] = e.before[i]


cdef inline void lu_insert(Elimination* e, int i, int j, double value) noexcept nogil:
    e.index[e.begin[i] + e.length[i]], e.value[e.begin[i] + e.length[i]] = j, value
    e.link_row[e.links], e.link_next[e.links], e.head[j] = i, e.head[j], e.links
    e.length[i] += 1
    e.count[j] += 1
    e.links += 1


cdef int lu_list_entries(Network* t) noexcept nogil:
    """The base's entries by column, as links and in the multipliers' room. Returns how many."""
    cdef hg_columns a = t.matrix
    cdef const int32_t* in_base = t.in_base
    cdef int32_t* rows = t.elimination.link_row
    cdef int32_t* columns = t.elimination.multiplier_step
    cdef double* values = t.elimination.multiplier
    cdef int j, k, count = 0
    for j in range(a.order):
        rows[count], columns[count], values[count] = j, j, -1
        count += j >= a.n
        # No branch on an entry: which rows are in the base cannot be predicted.
        for k in range(a.start[j], a.start[j + in_base[j]]):
            rows[count], columns[count], values[count] = a.row[k], j, a.entry[k]
            count += in_base[a.row[k]] & (a.entry[k] != 0)
    return count


cdef void lu_load(Network* t) noexcept nogil:
    # A copy, whose fields no store to an array can be suspected of changing.
    cdef Elimination e = t.elimination
    cdef int order = t.order, i, j, k, place
    e.used = e.multipliers = e.singles = e.shortest = 0
    e.links = lu_list_entries(t)
    for i in range(order):
        e.capacity[i], e.length[i], e.count[i] = 2, t.in_base[i] - 1, 0
        e.head[i] = e.bucket[i] = e.mark[i] = e.step[i] = -1
    e.bucket[order] = -1
    for k in range(e.links):
        e.capacity[e.link_row[k]] += 1
    for i in range(order):
        e.begin[i] = e.used
        e.used += e.capacity[i] * t.in_base[i]
    for k in range(e.links):
        i, j = e.link_row[k], e.multiplier_step[k]
        place = e.begin[i] + e.length[i]
        e.index[place], e.value[place] = j, e.multiplier[k]
        e.link_next[k], e.head[j] = e.head[j], k
        e.length[i] += 1
        e.count[j] += 1
    for j in range(order):
        e.single[e.singles] = j
        e.singles += e.count[j] == 1
    for i in range(order):
        if t.in_base[i]:
            lu_enlist(&e, i)
    t.elimination = e


cdef int lu_choose(Network* t, int* chosen) noexcept nogil:
    """The pivot's row, or -1 at the end. `chosen` gets its place in the pool, or -1 if the row
    is all zeros."""
    cdef Elimination* e = &t.elimination
    cdef int i, j, k, link, length, best = -1, searched = 0
    cdef double largest, size, cost, least = INFINITY
    while e.singles > 0:
        e.singles -= 1
        j = e.single[e.singles]
        link = e.head[j] if e.count[j] == 1 else -1
        while link >= 0 and e.length[e.link_row[link]] < 0:
            link = e.link_next[link]
        if link >= 0:
            i = e.link_row[link]
            for k in range(e.begin[i], e.begin[i] + e.length[i]):
                if e.index[k] == j and e.value[k] != 0:
                    chosen[0] = k
                    return i
    while e.shortest < t.order and e.bucket[e.shortest] < 0:
        e.shortest += 1
    for length in range(e.shortest, min(e.shortest + LU_ROWS_SEARCHED, t.order + 1)):
        i = e.bucket[length]
        while i >= 0:
            largest = 0
            for k in range(e.begin[i], e.begin[i] + length):
                largest = mcp_max(largest, fabs(e.value[k]) * t.unit_z[e.index[k]])
            if not 0 < largest < INFINITY:
                chosen[0] = -1
                return i
            for k in range(e.begin[i], e.begin[i] + length):
                size = fabs(e.value[k]) * t.unit_z[e.index[k]]
                if LU_THRESHOLD * size >= largest:
                    # The fraction breaks ties in favour of the larger pivot.
                    cost = (length - 1.0) * (e.count[e.index[k]] - 1) - 0.5 * size / largest
                    if cost < least:
                        least, best, chosen[0] = cost, i, k
            searched += 1
            if searched == LU_ROWS_SEARCHED or least < length - 1:
                return best
            i = e.after[i]
    return best


cdef bint lu_subtract(Network* t, int i, int step) noexcept nogil:
    """Clear row i's entry under the pivot. `mark` has each column's place in the pivot's row."""
    cdef Elimination* e = &t.elimination
    cdef const hg_factors* f = &t.factors
    cdef int first = f.upper_start[step], end = f.upper_start[step + 1], fill = end - first
    cdef int k = e.begin[i], last = e.begin[i] + e.length[i] - 1, u
    cdef int32_t* seen = e.mark + t.order
    cdef double factor, term, left
    while e.index[k] != f.column[step]:
        k += 1
    factor = e.value[k] * f.reciprocal[step]
    e.index[k], e.value[k] = e.index[last], e.value[last]
    e.length[i] -= 1
    if factor == 0:
        return True
    if max(e.multipliers, e.links + fill) >= e.room:
        return False
    e.multiplier_row[e.multipliers], e.multiplier_step[e.multipliers] = i, step
    e.multiplier[e.multipliers] = factor
    e.multipliers += 1
    for k in range(e.begin[i], last if fill else 0):
        u = e.mark[e.index[k]]
        if u >= first:
            term = factor * f.upper[u]
            left = e.value[k] - term
            e.value[k] = left if fabs(left) > NETWORK_CANCELLED * fabs(term) else 0
            seen[u - first] = i
            fill -= 1
    if e.length[i] + fill > e.capacity[i]:
        e.capacity[i] = 2 * (e.length[i] + fill)
        if e.capacity[i] > 2 * e.room - e.used:
            return False
        memcpy(e.index + e.used, e.index + e.begin[i], e.length[i] * sizeof(int32_t))
        mcp_copy(e.value + e.used, e.value + e.begin[i], e.length[i])
        e.begin[i] = e.used
        e.used += e.capacity[i]
    for u in range(first, end if fill else 0):
        if seen[u - first] != i:
            lu_insert(e, i, f.upper_index[u], -factor * f.upper[u])
    return True


cdef bint lu_eliminate(Network* t, int i, int chosen) noexcept nogil:
    """Take row i out; as the next pivot's, unless `chosen` is negative. False without room."""
    cdef Elimination* e = &t.elimination
    cdef hg_factors* f = &t.factors
    cdef int step = f.rank, end = f.upper_start[step], length = e.length[i], k, j, link, other
    lu_delist(e, i)
    e.length[i] = -1
    for k in range(e.begin[i], e.begin[i] + length):
        j = e.index[k]
        e.count[j] -= 1
        if e.count[j] == 1 and e.singles < t.order and k != chosen:
            e.single[e.singles] = j
            e.singles += 1
        if chosen >= 0 and k != chosen and e.value[k] != 0:
            f.upper_index[end], f.upper[end], e.mark[j] = j, e.value[k], end
            e.mark[t.order + end - f.upper_start[step]] = -1
            end += 1
    if chosen < 0:
        return True
    j = e.index[chosen]
    f.row[step], f.column[step], f.reciprocal[step] = i, j, 1 / e.value[chosen]
    f.upper_start[step + 1], e.step[i], f.rank = end, step, step + 1
    link = e.head[j] if e.count[j] else -1
    e.count[j] = 0
    while link >= 0:
        other, link = e.link_row[link], e.link_next[link]
        if e.length[other] > 0:
            lu_delist(e, other)
            if not lu_subtract(t, other, step):
                return False
            lu_enlist(e, other)
    return True


cdef void lu_sort_multipliers(Network* t) noexcept nogil:
    cdef Elimination* e = &t.elimination
    cdef hg_factors* f = &t.factors
    cdef int k, step
    memset(f.lower_start, 0, (f.rank + 2) * sizeof(int32_t))
    for k in range(e.multipliers):
        f.lower_start[e.step[e.multiplier_row[k]] + 2] += 1
    for step in range(f.rank):
        f.lower_start[step + 2] += f.lower_start[step + 1]
    for k in range(e.multipliers):
        step = e.step[e.multiplier_row[k]] + 1
        f.lower_index[f.lower_start[step]] = e.multiplier_step[k]
        f.lower[f.lower_start[step]] = e.multiplier[k]
        f.lower_start[step] += 1


cdef int lu_factor(Network* t) noexcept nogil:
    """Factor the rows and columns of `in_base`. If SINGULAR, `step` is -1 for dependent rows."""
    cdef int i, chosen = -1, status = OK
    lu_load(t)
    t.factors.rank = t.factors.upper_start[0] = 0
    while True:
        i = lu_choose(t, &chosen)
        if i < 0:
            break
        if not lu_eliminate(t, i, chosen):
            return NO_MEMORY
        if chosen < 0:
            status = SINGULAR
    if status == OK:
        lu_sort_multipliers(t)
    return status


cdef void lu_solve_transposed(
    const hg_factors* f, double* b, double* work, double* x
) noexcept nogil:
    """Solve with the transpose: `b` is by column and is lost, and `x` gets the pivots' rows."""
    cdef int step, k
    cdef double y
    for step in range(f.rank):
        y = work[step] = b[f.column[step]] * f.reciprocal[step]
        for k in range(f.upper_start[step], f.upper_start[step + 1] if y != 0 else 0):
            b[f.upper_index[k]] -= f.upper[k] * y
    for step in range(f.rank - 1, -1, -1):
        y = x[f.row[step]] = work[step]
        for k in range(f.lower_start[step], f.lower_start[step + 1] if y != 0 else 0):
            work[f.lower_index[k]] -= f.lower[k] * y
