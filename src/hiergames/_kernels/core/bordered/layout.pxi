# Sorts a lifted Jacobian's entries into the leaves and nodes of bordered.h.
#
# The compiler proposes a role for each row: twice its node's number, plus one for a leaf. Here it
# is only trusted to be below twice the order. A proposal that does not fit the pattern is refused.

cdef struct TileLayout:
    Tiling* tiling
    const int32_t* row_start
    const int32_t* column
    const int32_t* roles
    const double** entries
    const hg_given* given
    bint transpose
    bint is_divided  # Leaves have no slopes: q is their offset, and their entries are rates.
    double* spare  # The cells not yet given out.


cdef inline double* layout_cells(TileLayout* plan, size_t count) noexcept nogil:
    plan.spare += count * TILE
    return plan.spare - count * TILE


cdef inline uint64_t column_bit(int column) noexcept nogil:
    return (<uint64_t>1) << column


cdef const double* layout_diagonal(const TileLayout* plan, int row) noexcept nogil:
    cdef int e
    for e in range(plan.row_start[row], plan.row_start[row + 1]):
        if plan.column[e] == row:
            return plan.entries[e]
    return NULL


cdef bint layout_members(TileLayout* plan, Arena* arena) noexcept nogil:
    """Make each row a leaf or a hub. A node lists aggregates first, and multipliers last."""
    cdef Tiling* t = plan.tiling
    cdef hg_bordered* p = &t.problem
    cdef hg_node* node
    cdef hg_hub* hub
    cdef int row, rank, widest = 0
    for row in range(t.order):
        p.node_count = max(p.node_count, plan.roles[row] // 2 + 1)
        p.leaf_count += plan.roles[row] % 2
    p.nodes = <hg_node*>arena_take(arena, p.node_count, sizeof(hg_node))
    p.leaves = <hg_leaf*>arena_take(arena, p.leaf_count, sizeof(hg_leaf))
    hub = <hg_hub*>arena_take(arena, t.order - p.leaf_count, sizeof(hg_hub))
    t.members = <Member*>arena_take(arena, t.order, sizeof(Member))
    if arena.failed:
        return False
    p.leaf_count = 0
    for row in range(t.order):
        if plan.roles[row] % 2 == 0:
            p.nodes[plan.roles[row] // 2].hub_count += 1
        elif row >= t.size or not (plan.is_divided or layout_diagonal(plan, row) != NULL):
            return False
        else:
            t.members[row].leaf = p.leaves + p.leaf_count
            p.leaves[p.leaf_count].given = plan.given[row]
            p.leaves[p.leaf_count].slope = layout_diagonal(plan, row)
            p.leaf_count += 1
    for rank in range(p.node_count):
        node = p.nodes + rank
        if node.hub_count > MOST_HUBS:
            return False
        node.hubs, hub = hub, hub + node.hub_count
        node.hub_count, node.is_apart, node.is_steady = 0, True, True
    for rank in range(3):
        for row in range(t.order):
            if t.members[row].leaf == NULL and rank == (
                    0 if row >= t.size else 1 if layout_diagonal(plan, row) != NULL else 2):
                node = p.nodes + plan.roles[row] // 2
                hub = t.members[row].hub = node.hubs + node.hub_count
                hub.node, hub.given, hub.is_aggregate = node, plan.given[row], rank == 0
                hub.constant = <const double*>hub.offset if p.is_nonlinear else hub.given.q
                node.hub_count += 1
                widest = max(widest, node.hub_count if node != p.nodes else 0)
    return layout_rows(plan, arena, widest)


cdef bint layout_rows(TileLayout* plan, Arena* arena, int widest) noexcept nogil:
    """Number the columns, and take the cells. A root's row has room for the widest child."""
    cdef Tiling* t = plan.tiling
    cdef hg_bordered* p = &t.problem
    cdef int shared = p.nodes.hub_count, row
    cdef hg_hub* hub
    cdef size_t cells = <size_t>(t.order - p.leaf_count) * (shared + widest)
    if not plan.is_divided:
        cells += <size_t>p.leaf_count + plan.row_start[t.order]
    plan.spare = take_doubles(arena, cells * TILE)
    for row in range(t.order if plan.spare != NULL else 0):
        hub = t.members[row].hub
        if hub != NULL and hub.node == p.nodes:
            hub.column, hub.row = <int>(hub - hub.node.hubs), layout_cells(plan, shared + widest)
        elif hub != NULL:
            hub.column = shared + <int>(hub - hub.node.hubs)
            hub.row = layout_cells(plan, shared + hub.node.hub_count)
    return plan.spare != NULL


cdef bint layout_entry(
    TileLayout* plan, int i, int j, const double* entry, bint store
) noexcept nogil:
    """Count the entry in row i and column j, and `store` it. False if the roles forbid it."""
    cdef Tiling* t = plan.tiling
    cdef hg_node* root = t.problem.nodes
    cdef hg_node* node = root + max(plan.roles[i], plan.roles[j]) // 2
    cdef hg_leaf* leaf = t.members[i].leaf
    cdef hg_hub* hub = t.members[i].hub
    cdef hg_hub* other = t.members[j].hub
    cdef hg_link link
    cdef hg_term* term
    if i == j and leaf != NULL:
        return True
    if (leaf != NULL and other == NULL) or (plan.roles[i] // 2 != plan.roles[j] // 2
                                            and plan.roles[i] != 0 and plan.roles[j] != 0):
        return False
    if other == NULL:
        if store:
            term = node.terms + node.term_count
            term.leaf, term.weight, term.hub = t.members[j].leaf, entry, hub
            if hub.node == node:
                term[0], node.terms[node.own_terms] = node.terms[node.own_terms], term[0]
        node.own_terms += hub.node == node
        node.term_count += 1
        return True
    link.entry, link.hub, link.column = entry, other, other.column
    link.rate, link.owns_rate = NULL, False
    if leaf != NULL:
        if store:
            leaf.links[leaf.link_count] = link
        leaf.link_count += 1
    elif hub.node == node:
        if store:
            hub.links[hub.link_count] = link
        hub.link_count += 1
        node.is_apart &= other.node == node
        node.is_steady &= tiling_is_uniform(t, entry)
    else:
        if store:
            node.feeds[node.feed_count].hub, node.feeds[node.feed_count].link = hub, link
        node.feed_count += 1
        node.is_apart = False
    return True


cdef bint layout_entries(TileLayout* plan, bint store) noexcept nogil:
    cdef int row, e, i, j
    for row in range(plan.tiling.order):
        for e in range(plan.row_start[row], plan.row_start[row + 1]):
            i, j = row, plan.column[e]
            if plan.transpose:
                i, j = j, i
            if not layout_entry(plan, i, j, plan.entries[e], store):
                return False
    return True


cdef bint layout_lists(TileLayout* plan, Arena* arena) noexcept nogil:
    """Give each list the room that was counted for it, and empty it."""
    cdef Tiling* t = plan.tiling
    cdef size_t terms = 0, feeds = 0
    cdef hg_node* node
    cdef Member* member
    cdef int k
    for k in range(t.problem.node_count):
        terms += t.problem.nodes[k].term_count
        feeds += t.problem.nodes[k].feed_count
    cdef hg_term* term = <hg_term*>arena_take(arena, terms, sizeof(hg_term))
    cdef hg_feed* feed = <hg_feed*>arena_take(arena, feeds, sizeof(hg_feed))
    cdef hg_link* link = <hg_link*>arena_take(
        arena, plan.row_start[t.order] - terms - feeds, sizeof(hg_link))
    if arena.failed:
        return False
    for k in range(t.problem.node_count):
        node = t.problem.nodes + k
        node.terms, term = term, term + node.term_count
        node.feeds, feed = feed, feed + node.feed_count
        node.own_terms = node.term_count = node.feed_count = 0
    for k in range(t.order):
        member = t.members + k
        if member.leaf != NULL:
            member.leaf.links, link = link, link + member.leaf.link_count
            member.leaf.link_count = 0
        else:
            member.hub.links, link = link, link + member.hub.link_count
            member.hub.link_count = 0
    return True


cdef void layout_leaf(TileLayout* plan, hg_leaf* leaf, const hg_leaf* before) noexcept nogil:
    """Give a leaf its cells. It shares the quotients that it has in common with the one before."""
    cdef bint is_alike = before != NULL and before.slope == leaf.slope
    cdef hg_link* link
    cdef int k
    if plan.is_divided:
        leaf.offset = <double*>leaf.given.q
    else:
        leaf.offset, leaf.owns_reciprocal = layout_cells(plan, 1), not is_alike
        leaf.reciprocal = before.reciprocal if is_alike else layout_cells(plan, 1)
    for k in range(leaf.link_count):
        link = leaf.links + k
        if plan.is_divided:
            link.rate = <double*>link.entry
        elif is_alike and k < before.link_count and before.links[k].entry == link.entry:
            link.rate = before.links[k].rate
        else:
            link.rate, link.owns_rate = layout_cells(plan, 1), True


cdef void layout_fill_in(hg_bordered* p, hg_node* node) noexcept nogil:
    """Eliminate a node symbolically. The children must come before the root."""
    cdef uint64_t rows[2 * MOST_HUBS]
    cdef int shared = p.nodes.hub_count, k, j
    cdef uint64_t of_root = column_bit(shared) - 1, later
    cdef hg_hub* hub
    cdef hg_term* term
    memset(rows, 0, sizeof(rows))
    for k in range(node.term_count):
        term = node.terms + k
        # Between calls `is_idle` is reset, so here it can mark the leaves that have been seen.
        term.is_first, term.leaf.is_idle = not term.leaf.is_idle, True
        for j in range(term.leaf.link_count):
            rows[term.hub.column] |= column_bit(term.leaf.links[j].column)
    for k in range(node.feed_count):
        rows[node.feeds[k].hub.column] |= column_bit(node.feeds[k].link.column)
    for k in range(node.hub_count):
        hub = node.hubs + k
        rows[hub.column] |= hub.entries | column_bit(hub.column)
        for j in range(hub.link_count):
            rows[hub.column] |= column_bit(hub.links[j].column)
    for k in range(node.hub_count):
        hub = node.hubs + k
        later = ~(column_bit(hub.column + 1) - 1) | (of_root if node != p.nodes else 0)
        hub.entries = rows[hub.column]
        hub.right = hub.entries & later
        for j in range(2 * MOST_HUBS):
            if later & column_bit(j) and rows[j] & column_bit(hub.column):
                hub.below |= column_bit(j)
                rows[j] |= hub.right
    for k in range(shared):
        p.nodes.hubs[k].entries |= rows[k] & of_root


cdef bint terms_are_alike(const hg_term* first, const hg_term* second) noexcept nogil:
    cdef const hg_leaf* leaf = first.leaf
    cdef const hg_leaf* other = second.leaf
    if not (first.hub == second.hub and first.weight == second.weight
            and leaf.link_count == other.link_count and leaf.is_uncapped == other.is_uncapped):
        return False
    cdef int k
    for k in range(leaf.link_count):
        if leaf.links[k].hub != other.links[k].hub:
            return False
    return True


cdef void layout_runs(hg_node* node) noexcept nogil:
    """Find the runs among a node's terms. They depend on the values of the bounds."""
    cdef hg_term* term
    cdef int k
    for k in range(node.term_count - 1, -1, -1):
        term = node.terms + k
        term.run = term.leaf.starts_at_zero and 1 <= term.leaf.link_count <= 2
        if term.run and k + 1 < node.term_count and terms_are_alike(term, term + 1):
            term.run += term[1].run


cdef bint layout_problem(TileLayout* plan, Arena* arena) noexcept nogil:
    """False if the roles are refused, or if `arena.failed`."""
    cdef Tiling* t = plan.tiling
    cdef hg_bordered* p = &t.problem
    cdef hg_hub* hub
    cdef int k
    if not (layout_members(plan, arena) and layout_entries(plan, False)
            and layout_lists(plan, arena) and layout_entries(plan, True)):
        return False
    for k in range(p.leaf_count):
        layout_leaf(plan, p.leaves + k, p.leaves + (k - 1) if k else NULL)
    for k in range(p.node_count - 1, -1, -1):
        layout_fill_in(p, p.nodes + k)
    for k in range(t.order):
        hub = t.members[k].hub
        if hub != NULL:
            hub.node.is_steady &= (
                tiling_is_uniform(t, hub.constant) and tiling_is_uniform(t, hub.given.lower)
                and tiling_is_uniform(t, hub.given.upper))
    return True
