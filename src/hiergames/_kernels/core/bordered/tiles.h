/* What is done to a whole problem before and after its root is solved. Part of variant.h. */

#define EACH_HUB(p)                                                                  \
    for (hg_node *node = (p)->nodes; node != (p)->nodes + (p)->node_count; node++)   \
        for (hg_hub *hub = node->hubs; hub != node->hubs + node->hub_count; hub++)

HG_TARGET static void HG_NAME(copy)(double *to, const double *from) {
    EACH AT(to + i) = AT(from + i);
}

/* The lanes in which these bounds leave no finite value. */
HG_TARGET static uint32_t HG_NAME(crossed)(const double *lower, const double *upper) {
    uint32_t crossed = 0;
    EACH crossed |= BITS(~(AT(upper + i) - AT(lower + i) >= 0)) << i;
    return crossed;
}

HG_INLINE void HG_NAME(leave_out)(hg_hub *hub, const double *entry, const double *iterate) {
    if (iterate) EACH AT(hub->offset + i) -= AT(entry + i) * AT(iterate + i);
}

/* Give each hub the constant of its linearised row, and start it from the iterate. */
HG_INLINE void HG_NAME(linearise_hubs)(hg_bordered *p, VEC *probe) {
    EACH_HUB(p) {
        EACH {
            probe[i / HG_WIDTH] += 0.0 * AT(hub->given.q + i);
            AT(hub->offset + i) = AT(hub->given.q + i);
            AT(hub->value + i) = hub->is_aggregate ? ALL(0.0) : AT(hub->given.iterate + i);
        }
        for (const hg_link *link = hub->links; link != hub->links + hub->link_count; link++)
            HG_NAME(leave_out)(hub, link->entry, link->hub->given.iterate);
    }
    for (const hg_node *node = p->nodes; node != p->nodes + p->node_count; node++) {
        for (const hg_term *term = node->terms; term != node->terms + node->term_count;) {
            const hg_term *first = term;
            VEC total[HG_TILE / HG_WIDTH] = {{0}};
            do EACH total[i / HG_WIDTH] += AT(term->leaf->given.iterate + i);
            while (++term < first + first->run);
            EACH AT(first->hub->offset + i) -= AT(first->weight + i) * total[i / HG_WIDTH];
        }
        for (const hg_feed *feed = node->feeds; feed != node->feeds + node->feed_count; feed++)
            HG_NAME(leave_out)(feed->hub, feed->link.entry, feed->link.hub->given.iterate);
    }
    /* An aggregate stands at zero, but carries the rounding of all its terms. */
    EACH_HUB(p) {
        EACH AT(hub->scale + i) = ABS(AT(hub->offset + i));
        for (const hg_link *link = hub->links; link != hub->links + hub->link_count; link++)
            if (link->hub->is_aggregate && link->column < hub->column)
                EACH AT(hub->scale + i) += ABS(AT(link->entry + i)) * AT(link->hub->scale + i);
    }
}

/* Bring a nonlinear map's iterate into its box. The `cold` lanes start a little way inside it,
   at a depth that is no round number, since that is where poles lie. A huge bound is none. */
HG_TARGET static void HG_NAME(begin)(const hg_given *given, uint32_t cold) {
    const double depth = 0.7548776662466927;
    EACH_BIT(lane, cold) {
        double lower = given->lower[lane], upper = given->upper[lane];
        double inward = depth * fmax(1, fabs(lower > -1e12 ? lower : upper));
        inward = fmin(inward, depth * 0.5 * (upper - lower));
        given->iterate[lane] =
            lower > -1e12 ? lower + inward : upper < 1e12 ? upper - inward : depth;
    }
    EACH AT(given->iterate + i) =
        CLIP(AT(given->iterate + i), AT(given->lower + i), AT(given->upper + i));
}

/* Divide the leaves' rows by their slopes. Returns the lanes in which one has none. */
HG_TARGET static uint32_t HG_NAME(divide_rows)(hg_bordered *p) {
    uint32_t unusable = 0;
    for (const hg_leaf *leaf = p->leaves; leaf != p->leaves + p->leaf_count; leaf++)
        if (leaf->slope) unusable |= HG_NAME(divide_row)(p, leaf);
    return unusable;
}

/* Set the leaves' offsets and the hubs' starts. Returns the lanes in which q is undefined. */
HG_TARGET static uint32_t HG_NAME(prepare)(hg_bordered *p) {
    VEC probe[HG_TILE / HG_WIDTH] = {{0}};
    uint32_t undefined = 0;
    for (const hg_leaf *leaf = p->leaves; leaf != p->leaves + p->leaf_count; leaf++) {
        if (p->is_nonlinear) BY_LINKS(leaf, linearise_leaf, leaf, probe);
        else if (leaf->slope && !p->has_steady_leaves) HG_NAME(place_leaf)(leaf, probe);
    }
    if (p->is_nonlinear) HG_NAME(linearise_hubs)(p, probe);
    else EACH_HUB(p) EACH {
        VEC value = AT(hub->value + i);
        value = CLIP(WHERE(ABS(value) < INFINITY, value), AT(hub->given.lower + i),
                     AT(hub->given.upper + i));
        AT(hub->value + i) = p->is_linear ? ALL(0.0) : value;
    }
    EACH undefined |= BITS(probe[i / HG_WIDTH] != 0) << i;
    return undefined;
}

HG_INLINE int HG_NAME(is_multiplier)(const hg_hub *hub) {
    int has_slope = 0;
    for (int k = 0; k < hub->link_count; k++) has_slope |= hub->links[k].hub == hub;
    return !has_slope;
}

/* Eliminate a node as if no leaf were at a bound and every multiplier were. That gives each hub a
   `guess` in the problem's own units, and one that errs on the short side. */
HG_TARGET static void HG_NAME(guess_slopes)(const hg_bordered *p, hg_node *node) {
    for (hg_hub *hub = node->hubs; hub != node->hubs + node->hub_count; hub++) {
        HG_NAME(open_row)(p, hub);
        if (node != p->nodes) HG_NAME(clear_column)(p, hub);
    }
    for (int k = 1; node == p->nodes && k < p->node_count; k++) HG_NAME(guess_slopes)(p, node + k);
    for (const hg_term *term = node->terms; term != node->terms + node->term_count; term++)
        for (int k = 0; k < term->leaf->link_count; k++) {
            const hg_link *link = term->leaf->links + k;
            double *entry = CELL(term->hub->row, link->column);
            EACH AT(entry + i) += AT(term->weight + i) * AT(link->rate + i);
        }
    for (int k = 0; k < node->feed_count; k++)
        HG_NAME(add_link)(node->feeds[k].hub, &node->feeds[k].link);
    for (hg_hub *hub = node->hubs; hub != node->hubs + node->hub_count; hub++) {
        EACH {
            VEC inverse = 1.0 / AT(CELL(hub->row, hub->column) + i);
            AT(hub->inverse + i) = inverse;
            AT(hub->guess + i) = PICK(HG_NAME(is_slope)(inverse), inverse, AT(hub->guess + i));
        }
        if (!HG_NAME(is_multiplier)(hub))
            EACH_BIT(row, hub->below) HG_NAME(reduce_row)(hub, hub_at(p, node, row));
        hub->is_free = 0;
    }
    node->is_quiet = 0;
}

/* No step is taken for the sake of the `ignored` lanes. */
HG_TARGET static uint32_t HG_NAME(solve)(hg_bordered *p, uint32_t ignored) {
    for (int k = 1; k < p->node_count; k++) p->nodes[k].is_quiet &= p->nodes[k].is_steady;
    if (p->is_hard && !p->is_linear) HG_NAME(guess_slopes)(p, p->nodes);
    uint32_t unsolved = HG_NAME(solve_node)(p, p->nodes, ignored);
    p->is_hard |= (unsolved & ~ignored) != 0;
    return unsolved;
}

/* Make the linearisation's solution the iterate. Returns the lanes that are still moving; or,
   once one of the `watched` is found to be, only some of them. */
HG_TARGET static uint32_t HG_NAME(advance)(hg_bordered *p, const double *retreat,
                                           uint32_t watched) {
    uint32_t moving = 0;
    EACH_HUB(p) {
        EACH AT(hub->unit + i) = hub->is_aggregate ? AT(hub->size + i) : ABS(AT(hub->value + i));
        if (!hub->is_aggregate) EACH {
            VEC value = AT(hub->value + i), scale = ABS(value);
            scale += ABS(AT(hub->inverse + i)) * AT(hub->size + i);
            moving |= BITS(~(ABS(value - AT(hub->given.iterate + i)) <= HG_LAST_STEP * scale)) << i;
            HG_NAME(move_iterate)(&hub->given, retreat, i, value);
        }
    }
    for (const hg_leaf *leaf = p->leaves; leaf != p->leaves + p->leaf_count; leaf++)
        if (retreat || !(moving & watched)) moving |= BY_LINKS(leaf, advance_leaf, leaf, retreat);
        else BY_LINKS(leaf, move_leaf, leaf, NULL);
    return moving;
}

/* Fill `count` cells from their values on a grid of keys, going at most two steps beyond it. */
HG_TARGET static void HG_NAME(interpolate)(const double *keys, double least, double per_step,
                                           int steps, const double *grid, int count,
                                           double **cells) {
    double share[HG_TILE];
    int place[HG_TILE];
    EACH AT(share + i) = MIN(MAX((AT(keys + i) - least) * per_step, ALL(-2.0)), ALL(steps + 2.0));
    for (int lane = 0; lane < HG_TILE; lane++) {
        int below = (int)share[lane];
        place[lane] = below < 0 ? 0 : below < steps ? below : steps - 1;
        share[lane] -= place[lane];
    }
    for (int k = 0; k < count; k++, grid += steps + 1) EACH {
        VEC low, high;
        for (int lane = 0; lane < HG_WIDTH; lane++)
            low[lane] = grid[place[i + lane]], high[lane] = grid[place[i + lane] + 1];
        AT(cells[k] + i) = low + AT(share + i) * (high - low);
    }
}

/* State one row of a linear system: its own equation if it is free, and otherwise a value. */
HG_TARGET static void HG_NAME(pin)(const double *is_free, const double *side, int at_zero,
                                   double *q, double *lower, double *upper) {
    EACH {
        VEC value = at_zero ? ALL(0.0) : AT(side + i);
        MASK moves = AT(is_free + i) != 0;
        AT(q + i) = -AT(side + i);
        AT(lower + i) = PICK(moves, ALL((double)-INFINITY), value);
        AT(upper + i) = PICK(moves, ALL((double)INFINITY), value);
    }
}

/* The commonest runs of a nonlinear map's body, on the cells that stand for its registers. */
HG_TARGET static void HG_NAME(linear_run)(int count, int arity, const int32_t *source,
                                          const double *real, const double *cells, double *out) {
    for (; count > 0; count--, source += arity, real += arity + 1, out += HG_TILE) {
        VEC total[HG_TILE / HG_WIDTH];
        EACH total[i / HG_WIDTH] = ALL(real[0]);
        for (int k = 0; k < arity; k++)
            EACH total[i / HG_WIDTH] += real[k + 1] * AT(CELL(cells, source[k]) + i);
        EACH AT(out + i) = total[i / HG_WIDTH];
    }
}

HG_TARGET static void HG_NAME(product_run)(int count, int is_chain, const int32_t *source,
                                           const double *cells, double *out) {
    for (; count > 0; count--, source += 2, out += HG_TILE) {
        const double *a = CELL(cells, source[0]), *b = CELL(cells, source[1]);
        VEC total = {0};
        EACH total += AT(out + i) = AT(a + i) * AT(b + i);
        if (is_chain && BITS(total != total)) EACH {
            VEC product = AT(out + i);
            MASK has_zero = (AT(a + i) == 0) | (AT(b + i) == 0);
            AT(out + i) = WHERE(~has_zero | (product == product), product);
        }
    }
}

/* The sum of the magnitudes of these cells, where they are finite. */
HG_TARGET static void HG_NAME(total_size)(int count, const int32_t *source, const double *cells,
                                          double *out) {
    VEC total[HG_TILE / HG_WIDTH] = {{0}};
    for (int k = 0; k < count; k++) EACH {
        VEC size = ABS(AT(CELL(cells, source[k]) + i));
        total[i / HG_WIDTH] += WHERE(size < INFINITY, size);
    }
    EACH AT(out + i) = total[i / HG_WIDTH];
}
