/* Newton's method on a node's hubs. Part of variant.h.

   The linearised system is eliminated in a fixed order, aggregates first and multipliers last.
   A hub is held at a bound if its own step, with the earlier hubs following, would cross it. */

HG_INLINE void HG_NAME(clear)(double *cell) { EACH AT(cell + i) = ALL(0.0); }

HG_INLINE void HG_NAME(add_link)(hg_hub *hub, const hg_link *link) {
    EACH {
        VEC entry = AT(link->entry + i), part = entry * AT(link->hub->value + i);
        AT(CELL(hub->row, link->column) + i) += entry;
        AT(hub->residual + i) += part;
        AT(hub->size + i) += ABS(part);
    }
}

/* Begin a hub's row, with all but the leaves and the children. */
HG_INLINE void HG_NAME(open_row)(const hg_bordered *p, hg_hub *hub) {
    const double *scale = p->is_nonlinear ? hub->scale : hub->constant;
    EACH_BIT(column, hub->entries) HG_NAME(clear)(CELL(hub->row, column));
    if (!hub->is_aggregate) HG_NAME(clear)(hub->bulk);
    EACH {
        AT(hub->residual + i) = AT(hub->constant + i);
        AT(hub->size + i) = ABS(AT(scale + i));
    }
    for (int k = 0; k < hub->link_count; k++) HG_NAME(add_link)(hub, hub->links + k);
}

/* The part of the residual that no bound accounts for. */
HG_INLINE VEC HG_NAME(violation)(const hg_hub *hub, int i) {
    VEC residual = AT(hub->residual + i), value = AT(hub->value + i);
    if (hub->is_aggregate) return ABS(residual);
    MASK is_held = ((value <= AT(hub->given.lower + i)) & (residual > 0)) |
                   ((value >= AT(hub->given.upper + i)) & (residual < 0));
    return WHERE(~is_held, ABS(residual));
}

/* Add the lanes whose residual is over HG_SETTLED, over HG_STALLED, and undefined. */
HG_INLINE void HG_NAME(judge)(const hg_node *node, uint32_t *unsettled, uint32_t *far,
                              uint32_t *lost) {
    EACH {
        MASK settled = ~(MASK){0}, near = settled, finite = settled;
        for (const hg_hub *hub = node->hubs; hub != node->hubs + node->hub_count; hub++) {
            VEC violation = HG_NAME(violation)(hub, i), size = AT(hub->size + i);
            settled &= violation <= HG_SETTLED * size;
            near &= violation <= HG_STALLED * size;
            finite &= size < INFINITY;
        }
        *unsettled |= BITS(~settled) << i, *far |= BITS(~near) << i, *lost |= BITS(~finite) << i;
    }
}

/* Each pivot leaves the hub's own move in `step`, and returns the lanes where it is in doubt. */
HG_INLINE uint32_t HG_NAME(pivot_aggregate)(hg_hub *hub) {
    uint32_t doubt = 0;
    EACH {
        VEC pivot = AT(CELL(hub->row, hub->column) + i), inverse = 1.0 / pivot;
        VEC step = -AT(hub->residual + i) * inverse;
        doubt |= BITS(~HG_NAME(is_slope)(-pivot)) << i;
        AT(hub->inverse + i) = inverse;
        AT(hub->step + i) = step;
        AT(hub->loose + i) = AT(hub->value + i) + step;
    }
    hub->is_free = 1;
    return doubt;
}

/* With no slope, a hub goes to the bound that it is pushed toward. If there is none it goes by its
   last slope, and four times as far each time. Only being pushed against a bound is then sure. */
HG_INLINE uint32_t HG_NAME(pivot_unknown)(hg_hub *hub) {
    uint32_t doubt = 0;
    MASK any_free = {0};
    EACH {
        VEC pivot = AT(CELL(hub->row, hub->column) + i), residual = AT(hub->residual + i);
        VEC lower = AT(hub->given.lower + i), upper = AT(hub->given.upper + i);
        VEC value = AT(hub->value + i);
        MASK has_slope = (pivot > HG_LEAST_PIVOT * AT(hub->bulk + i)) & (pivot < INFINITY);
        VEC inverse = PICK(has_slope, 1.0 / pivot, AT(hub->guess + i));
        VEC loose = value - residual * inverse, guess = inverse;
        if (BITS(~has_slope)) {
            VEC noise = HG_STALLED * AT(hub->size + i);
            MASK down = ~has_slope & (residual > noise) & (lower > -INFINITY);
            MASK up = ~has_slope & (residual < -noise) & (upper < INFINITY);
            MASK adrift = ~(has_slope | down | up | (lower == upper));
            loose = PICK(down, ALL((double)-INFINITY), PICK(up, ALL((double)INFINITY), loose));
            guess = PICK(adrift & (ABS(residual) > noise), 4 * inverse, inverse);
            doubt |= BITS(adrift) << i;
        }
        MASK is_free = has_slope & HG_NAME(is_inside)(loose, lower, upper);
        any_free |= is_free;
        AT(hub->guess + i) = guess;
        AT(hub->inverse + i) = WHERE(is_free, inverse);
        AT(hub->loose + i) = loose;
        AT(hub->step + i) = CLIP(loose, lower, upper) - value;
    }
    hub->is_free = BITS(any_free) != 0;
    return doubt;
}

/* Subtract the multiple of a pivot's row that clears its column in the row of `other`. */
HG_INLINE void HG_NAME(reduce_row)(const hg_hub *hub, hg_hub *other) {
    VEC factor[HG_TILE / HG_WIDTH];
    EACH factor[i / HG_WIDTH] = AT(CELL(other->row, hub->column) + i) * AT(hub->inverse + i);
    EACH_BIT(column, hub->right) {
        const double *from = CELL(hub->row, column);
        double *to = CELL(other->row, column);
        if ((int)column == other->column && !other->is_aggregate)
            EACH AT(other->bulk + i) += ABS(factor[i / HG_WIDTH] * AT(from + i));
        EACH AT(to + i) -= factor[i / HG_WIDTH] * AT(from + i);
    }
}

HG_INLINE void HG_NAME(push_step)(const hg_hub *hub, hg_hub *other) {
    EACH AT(other->residual + i) += AT(CELL(other->row, hub->column) + i) * AT(hub->step + i);
}

HG_INLINE uint32_t HG_NAME(eliminate)(const hg_bordered *p, const hg_node *node) {
    uint64_t own = node == p->nodes ? root_columns(p) : ~root_columns(p);
    uint32_t doubt = 0;
    for (hg_hub *hub = node->hubs; hub != node->hubs + node->hub_count; hub++) {
        doubt |= hub->is_aggregate ? HG_NAME(pivot_aggregate)(hub) : HG_NAME(pivot_unknown)(hub);
        EACH_BIT(row, hub->below & own) {
            hg_hub *other = hub_at(p, node, row);
            HG_NAME(push_step)(hub, other);
            if (hub->is_free) HG_NAME(reduce_row)(hub, other);
        }
    }
    return doubt;
}

/* Into `total`, what the steps of the hubs in `columns` add to this one's. */
HG_INLINE void HG_NAME(follow)(const hg_bordered *p, const hg_node *node, const hg_hub *hub,
                               uint64_t columns, VEC *total) {
    EACH total[i / HG_WIDTH] = ALL(0.0);
    if (!hub->is_free || !(hub->right & columns)) return;
    EACH_BIT(column, hub->right & columns) {
        const double *step = hub_at(p, node, column)->step;
        EACH total[i / HG_WIDTH] += AT(CELL(hub->row, column) + i) * AT(step + i);
    }
    EACH total[i / HG_WIDTH] *= -AT(hub->inverse + i);
}

/* Substitute back and move the hubs, for the steps of those in `columns`. */
HG_TARGET static void HG_NAME(take_step)(const hg_bordered *p, const hg_node *node,
                                         uint64_t columns) {
    for (int k = node->hub_count - 1; k >= 0; k--) {
        hg_hub *hub = node->hubs + k;
        VEC extra[HG_TILE / HG_WIDTH];
        HG_NAME(follow)(p, node, hub, columns, extra);
        EACH {
            VEC target = CLIP(AT(hub->loose + i) + extra[i / HG_WIDTH], AT(hub->given.lower + i),
                              AT(hub->given.upper + i));
            AT(hub->step + i) = target - AT(hub->value + i);
            AT(hub->value + i) = target;
        }
    }
}

/* Shorten the step just taken: to half of the last if it turns back, and otherwise to one and a
   half times it. Where supply is a staircase this bisects; a search on the residual would stall.
   Each hub's steps are measured against its values at the first call. */
HG_TARGET static void HG_NAME(damp)(const hg_node *node, int is_first) {
    hg_hub *end = node->hubs + node->hub_count;
    EACH {
        VEC length = {0}, before = {0}, agreement = {0};
        for (hg_hub *hub = node->hubs; hub != end; hub++) {
            VEC step = AT(hub->step + i);
            if (is_first) {
                VEC size = ABS(AT(hub->value + i)) + ABS(AT(hub->value + i) - step);
                AT(hub->unit + i) = WHERE(size > 0, 1.0 / size);
                AT(hub->last + i) = ALL(0.0);
            }
            VEC now = step * AT(hub->unit + i), last = AT(hub->last + i) * AT(hub->unit + i);
            length = MAX(length, ABS(now)), before = MAX(before, ABS(last));
            agreement += now * last;
        }
        VEC allowed = before * PICK(agreement < 0, ALL(0.5), ALL(1.5));
        MASK is_cut = (length > allowed) & (before > HG_SETTLED);
        for (hg_hub *hub = node->hubs; hub != end; hub++) {
            VEC excess = WHERE(is_cut, (1.0 - allowed / length) * AT(hub->step + i));
            AT(hub->last + i) = AT(hub->step + i) -= excess;
            AT(hub->value + i) = CLIP(AT(hub->value + i) - excess, AT(hub->given.lower + i),
                                      AT(hub->given.upper + i));
        }
    }
}

/* The root's rows have one set of columns for all children in turn. */
HG_INLINE void HG_NAME(clear_column)(const hg_bordered *p, const hg_hub *hub) {
    EACH_BIT(row, hub->below & root_columns(p))
        HG_NAME(clear)(CELL(p->nodes->hubs[row].row, hub->column));
}

/* Add a solved child to the root's residuals, and its Schur complement to the root's rows. */
HG_INLINE void HG_NAME(pass_up)(hg_bordered *p, const hg_node *child) {
    const hg_hub *end = child->hubs + child->hub_count;
    for (const hg_hub *hub = child->hubs; hub != end; hub++) HG_NAME(clear_column)(p, hub);
    HG_NAME(add_terms)(p, child->terms + child->own_terms, child->terms + child->term_count);
    for (int k = 0; k < child->feed_count; k++)
        HG_NAME(add_link)(child->feeds[k].hub, &child->feeds[k].link);
    for (const hg_hub *hub = child->hubs; hub != end; hub++)
        if (hub->is_free)
            EACH_BIT(row, hub->below & root_columns(p))
                HG_NAME(reduce_row)(hub, p->nodes->hubs + row);
}

HG_INLINE int HG_NAME(has_free_hub)(const hg_node *node) {
    int found = 0;
    for (int k = 0; k < node->hub_count; k++) found |= node->hubs[k].is_free;
    return found;
}

HG_TARGET static uint32_t HG_NAME(solve_node)(hg_bordered *p, hg_node *node, uint32_t ignored);

HG_TARGET static uint32_t HG_NAME(solve_children)(hg_bordered *p, uint32_t ignored) {
    uint32_t doubt = 0;
    for (hg_node *child = p->nodes + 1; child != p->nodes + p->node_count; child++) {
        if (child->is_quiet && HG_NAME(all_idle)(child, 1)) continue;
        uint32_t unsolved = HG_NAME(solve_node)(p, child, ignored);
        HG_NAME(pass_up)(p, child);
        child->is_quiet = child->is_apart && !unsolved && HG_NAME(all_idle)(child, 0) &&
                          !HG_NAME(has_free_hub)(child);
        doubt |= unsolved;
    }
    return doubt;
}

/* On return the rows hold the factors at the hubs' values. */
HG_TARGET static uint32_t HG_NAME(solve_node)(hg_bordered *p, hg_node *node, uint32_t ignored) {
    const int is_root = node == p->nodes;
    const int first_damped = is_root && p->is_hard ? 0 : HG_FULL_STEPS - 1;
    uint32_t was_far = ALL_LANES;
    for (int turn = 0;; turn++) {
        uint32_t doubt = 0, unsettled = 0, far = 0, lost = 0;
        for (int k = 0; k < node->hub_count; k++) HG_NAME(open_row)(p, node->hubs + k);
        HG_NAME(add_terms)(p, node->terms, node->terms + node->own_terms);
        if (is_root) doubt = HG_NAME(solve_children)(p, ignored);
        HG_NAME(judge)(node, &unsettled, &far, &lost);
        unsettled &= far | was_far;
        was_far = far;
        p->pivots += node->hub_count;
        doubt |= HG_NAME(eliminate)(p, node) | lost;
        if (!p->is_linear && (!(unsettled & ~(ignored | lost)) || turn == HG_MOST_STEPS)) {
            if (is_root) p->is_hard = turn > HG_FULL_STEPS + 1;
            return doubt | unsettled;
        }
        HG_NAME(take_step)(p, node, is_root ? root_columns(p) : ~root_columns(p));
        if (turn >= first_damped && !p->is_linear) HG_NAME(damp)(node, turn == first_damped);
        for (hg_node *child = node + 1; is_root && child != p->nodes + p->node_count; child++)
            if (HG_NAME(has_free_hub)(child)) HG_NAME(take_step)(p, child, UINT64_MAX);
        if (p->is_linear) {
            for (int k = 0; !is_root && k < node->hub_count; k++) {
                hg_hub *hub = node->hubs + k;
                EACH AT(hub->loose + i) = AT(hub->value + i);
            }
            return doubt;
        }
    }
}

/* Into each hub's `step`, its change for a unit added to `port`, an aggregate of the root. */
HG_TARGET static void HG_NAME(respond)(hg_bordered *p, const hg_hub *port, int in_children) {
    const hg_node *root = p->nodes;
    for (int k = 0; k < root->hub_count; k++) {
        hg_hub *hub = root->hubs + k;
        EACH AT(hub->residual + i) = ALL(hub == port ? 1.0 : 0.0);
    }
    for (hg_hub *hub = root->hubs; hub != root->hubs + root->hub_count; hub++) {
        EACH AT(hub->step + i) = -AT(hub->residual + i) * AT(hub->inverse + i);
        if (hub >= port) EACH_BIT(row, hub->below) HG_NAME(push_step)(hub, root->hubs + row);
    }
    for (const hg_node *node = root; node != root + (in_children ? p->node_count : 1); node++)
        for (int k = node->hub_count - 1; k >= 0; k--) {
            hg_hub *hub = node->hubs + k;
            VEC extra[HG_TILE / HG_WIDTH];
            HG_NAME(follow)(p, node, hub, UINT64_MAX, extra);
            if (node != root) HG_NAME(clear)(hub->step);
            EACH AT(hub->step + i) += extra[i / HG_WIDTH];
        }
}

/* A linear solve starts from zero, so a pinned hub's reduced row gives its map at the end. */
HG_INLINE VEC HG_NAME(minus_map)(const hg_bordered *p, const hg_hub *hub, int i) {
    VEC map = AT(hub->residual + i);
    EACH_BIT(column, hub->right)
        map += AT(CELL(hub->row, column) + i) * AT(hub_at(p, hub->node, column)->value + i);
    return PICK(AT(hub->given.lower + i) < AT(hub->given.upper + i), AT(hub->value + i), -map);
}

HG_TARGET static void HG_NAME(write_hub)(const hg_bordered *p, const hg_hub *hub, int what,
                                         double *out) {
    EACH AT(out + i) = what == HG_VALUE       ? AT(hub->value + i)
                       : what == HG_RESPONSE  ? AT(hub->step + i)
                       : what == HG_MINUS_MAP ? HG_NAME(minus_map)(p, hub, i)
                                              : HG_NAME(side)(what, AT(hub->loose + i),
                                                              AT(hub->given.lower + i),
                                                              AT(hub->given.upper + i));
}
