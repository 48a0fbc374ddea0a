/* Leaves: where they stand, and what they add to their hubs' rows. Part of variant.h. */

HG_INLINE MASK HG_NAME(is_inside)(VEC loose, VEC lower, VEC upper) {
    return (loose >= lower) & (loose < upper);
}

HG_INLINE MASK HG_NAME(is_slope)(VEC slope) { return (slope > 0) & (slope < INFINITY); }

HG_INLINE VEC HG_NAME(loose_at)(const hg_leaf *leaf, int links, int i) {
    VEC loose = AT(leaf->offset + i);
    for (int k = 0; k < links; k++)
        loose += AT(leaf->links[k].rate + i) * AT(leaf->links[k].hub->value + i);
    return loose;
}

/* Most leaves have one or two links, and a literal number lets their pointers stay in registers. */
#define BY_LINKS(leaf, name, ...)                                   \
    ((leaf)->link_count == 1   ? HG_NAME(name)(1, __VA_ARGS__)      \
     : (leaf)->link_count == 2 ? HG_NAME(name)(2, __VA_ARGS__)      \
                               : HG_NAME(name)((leaf)->link_count, __VA_ARGS__))

HG_INLINE int HG_NAME(is_idle)(int links, const hg_leaf *leaf) {
    MASK below = ~(MASK){0};
    EACH below &= HG_NAME(loose_at)(leaf, links, i) < 0;
    return !BITS(~below);
}

/* Add the leaf to the hub's residual, and its response to the row. Returns whether it is idle.
   With `is_plain`, its bounds are zero and infinity. */
HG_INLINE int HG_NAME(add_term)(int links, int is_plain, const hg_term *term) {
    const hg_leaf *leaf = term->leaf;
    hg_hub *hub = term->hub;
    MASK below = ~(MASK){0};
    EACH {
        VEC loose = HG_NAME(loose_at)(leaf, links, i), weight = AT(term->weight + i);
        VEC lower = is_plain ? ALL(0.0) : AT(leaf->given.lower + i), held = MAX(lower, loose);
        MASK is_low = loose < lower;
        VEC response = WHERE(~is_low, weight);
        if (!is_plain) {
            response = WHERE(loose < AT(leaf->given.upper + i), response);
            held = MIN(AT(leaf->given.upper + i), held);
        }
        below &= is_low;
        VEC part = weight * held;
        for (int k = 0; k < links; k++)
            AT(CELL(hub->row, leaf->links[k].column) + i) += response * AT(leaf->links[k].rate + i);
        AT(hub->residual + i) += part;
        AT(hub->size + i) += ABS(part);
    }
    return leaf->starts_at_zero && !BITS(~below);
}

/* The same for a run of terms, a few vectors at a time. Returns whether they added nothing. */
HG_INLINE int HG_NAME(add_run)(int links, int is_capped, const hg_term *run) {
    enum { PARTS = 4 };
    const hg_link *reads = run->leaf->links;
    hg_hub *hub = run->hub;
    MASK added = {0};
    for (int first = 0; first < HG_TILE; first += PARTS * HG_WIDTH) {
        VEC total[PARTS] = {{0}}, response[2][PARTS] = {{{0}}};
        for (const hg_term *term = run; term != run + run->run; term++) {
            const hg_leaf *leaf = term->leaf;
            for (int part = 0, i = first; part < PARTS; part++, i += HG_WIDTH) {
                VEC loose = AT(leaf->offset + i);
                for (int k = 0; k < links; k++)
                    loose += AT(leaf->links[k].rate + i) * AT(reads[k].hub->value + i);
                VEC held = MAX(ALL(0.0), loose);
                MASK is_free = loose >= 0;
                if (is_capped) {
                    is_free &= loose < AT(leaf->given.upper + i);
                    held = MIN(AT(leaf->given.upper + i), held);
                }
                total[part] += held;
                for (int k = 0; k < links; k++)
                    response[k][part] += WHERE(is_free, AT(leaf->links[k].rate + i));
            }
        }
        for (int part = 0, i = first; part < PARTS; part++, i += HG_WIDTH) {
            VEC weight = AT(run->weight + i), sum = weight * total[part];
            AT(hub->residual + i) += sum;
            AT(hub->size + i) += ABS(sum);
            added |= (MASK)total[part];
            for (int k = 0; k < links; k++) {
                AT(CELL(hub->row, reads[k].column) + i) += weight * response[k][part];
                added |= (MASK)response[k][part];
            }
        }
    }
    return !BITS(added != 0);
}

#define BY_CAP(links, run) \
    ((run)->leaf->is_uncapped ? HG_NAME(add_run)(links, 0, run) : HG_NAME(add_run)(links, 1, run))

HG_TARGET static void HG_NAME(add_terms)(hg_bordered *p, const hg_term *term, const hg_term *end) {
    for (int length; term != end; term += length) {
        hg_leaf *leaf = term->leaf;
        length = term->run ? term->run : 1;
        if (length == 1 && leaf->is_idle && (!term->is_first || BY_LINKS(leaf, is_idle, leaf)))
            continue;
        int is_idle;
        if (term->run == 1 && leaf->is_uncapped) is_idle = BY_LINKS(leaf, add_term, 1, term);
        else if (length == 1) is_idle = BY_LINKS(leaf, add_term, 0, term);
        else if (leaf->link_count == 1) is_idle = BY_CAP(1, term);
        else is_idle = BY_CAP(2, term);
        for (int k = 0; k < length; k++) term[k].leaf->is_idle = is_idle;
        p->terms += length;
    }
}

/* Whether a child's leaves were all idle, and if `again`, whether they still are. */
HG_TARGET static int HG_NAME(all_idle)(const hg_node *child, int again) {
    for (int k = 0; k < child->term_count; k++) {
        const hg_leaf *leaf = child->terms[k].leaf;
        if (!leaf->is_idle) return 0;
        if (again && child->terms[k].is_first && !BY_LINKS(leaf, is_idle, leaf)) return 0;
    }
    return 1;
}

/* Divide the leaf's row by its slope. Where that is not positive the last one stands in, which
   does for an unknown that is pinned, or that a nonlinear map turns out to hold at a bound. */
HG_INLINE uint32_t HG_NAME(divide_row)(const hg_bordered *p, const hg_leaf *leaf) {
    uint32_t unusable = 0;
    if (leaf->owns_reciprocal) EACH {
        VEC slope = AT(leaf->slope + i);
        AT(leaf->reciprocal + i) =
            PICK(HG_NAME(is_slope)(slope), -1.0 / slope, AT(leaf->reciprocal + i));
    }
    EACH {
        MASK is_flat = ~HG_NAME(is_slope)(AT(leaf->slope + i));
        if (p->is_linear) is_flat &= AT(leaf->given.lower + i) < AT(leaf->given.upper + i);
        unusable |= BITS(is_flat) << i;
    }
    for (const hg_link *link = leaf->links; link != leaf->links + leaf->link_count; link++)
        if (link->owns_rate)
            EACH AT(link->rate + i) = AT(link->entry + i) * AT(leaf->reciprocal + i);
    return unusable;
}

/* Set the offset, and add zero times it to `probe`, which thus turns NaN unless it is finite. */
HG_INLINE void HG_NAME(place_leaf)(const hg_leaf *leaf, VEC *probe) {
    EACH {
        VEC offset = AT(leaf->offset + i) = AT(leaf->given.q + i) * AT(leaf->reciprocal + i);
        probe[i / HG_WIDTH] += 0.0 * offset;
    }
}

/* Both at once for a linearisation, in which aggregates are measured from the iterate's. */
HG_INLINE int HG_NAME(linearise_leaf)(int links, const hg_leaf *leaf, VEC *probe) {
    const hg_given *given = &leaf->given;
    EACH {
        VEC slope = AT(leaf->slope + i), reciprocal = -1.0 / slope;
        MASK is_usable = (reciprocal < 0) & (slope > 0);
        if (BITS(~is_usable)) reciprocal = PICK(is_usable, reciprocal, AT(leaf->reciprocal + i));
        VEC step = AT(given->q + i) * reciprocal;
        probe[i / HG_WIDTH] += 0.0 * step;
        AT(leaf->reciprocal + i) = reciprocal;
        AT(leaf->offset + i) = AT(given->iterate + i) + step;
        for (int k = 0; k < links; k++)
            AT(leaf->links[k].rate + i) = AT(leaf->links[k].entry + i) * reciprocal;
    }
    for (const hg_link *link = leaf->links; link != leaf->links + links; link++)
        if (!link->hub->is_aggregate)
            EACH AT(leaf->offset + i) -= AT(link->rate + i) * AT(link->hub->given.iterate + i);
    return 0;
}

/* Move the iterate to `target`; or, where `retreat` is not zero, that far back to the last one. */
HG_INLINE void HG_NAME(move_iterate)(const hg_given *given, const double *retreat, int i,
                                     VEC target) {
    VEC from = AT(given->iterate + i);
    if (retreat) {
        VEC share = AT(retreat + i), last = AT(given->previous + i);
        target = PICK(share > 0, from + share * (last - from), target);
        from = PICK(share > 0, last, from);
    }
    AT(given->previous + i) = from;
    AT(given->iterate + i) = target;
}

HG_INLINE int HG_NAME(move_leaf)(int links, const hg_leaf *leaf, const double *retreat) {
    const hg_given *given = &leaf->given;
    EACH HG_NAME(move_iterate)(
        given, retreat, i,
        CLIP(HG_NAME(loose_at)(leaf, links, i), AT(given->lower + i), AT(given->upper + i)));
    return 0;
}

/* The same, and return the lanes in which that step was not the last. */
HG_INLINE uint32_t HG_NAME(advance_leaf)(int links, const hg_leaf *leaf, const double *retreat) {
    const hg_given *given = &leaf->given;
    uint32_t moving = 0;
    EACH {
        VEC lower = AT(given->lower + i), upper = AT(given->upper + i);
        VEC loose = HG_NAME(loose_at)(leaf, links, i), target = CLIP(loose, lower, upper);
        VEC scale = ABS(target);
        for (int k = 0; k < links; k++)
            scale += ABS(AT(leaf->links[k].rate + i)) * AT(leaf->links[k].hub->unit + i);
        MASK is_small = ABS(target - AT(given->iterate + i)) <= HG_LAST_STEP * scale;
        MASK stays = ~HG_NAME(is_inside)(loose, lower, upper) & (target == AT(given->iterate + i));
        MASK is_sound = stays | HG_NAME(is_slope)(AT(leaf->slope + i));
        moving |= BITS(~(is_small & is_sound)) << i;
        HG_NAME(move_iterate)(given, retreat, i, target);
    }
    return moving;
}

/* 1 where an unknown is on the side that `what` names, and otherwise 0. */
HG_INLINE VEC HG_NAME(side)(int what, VEC loose, VEC lower, VEC upper) {
    MASK is_low = loose < lower, is_high = loose >= upper;
    return WHERE(what == HG_AT_LOWER ? is_low : what == HG_AT_UPPER ? is_high : ~(is_low | is_high),
                 ALL(1.0));
}

HG_INLINE int HG_NAME(leaf_value)(int links, const hg_leaf *leaf, double *out) {
    EACH AT(out + i) = CLIP(HG_NAME(loose_at)(leaf, links, i), AT(leaf->given.lower + i),
                            AT(leaf->given.upper + i));
    return 0;
}

HG_TARGET static void HG_NAME(write_leaf)(const hg_leaf *leaf, int what, double *out) {
    if (what == HG_VALUE) {
        BY_LINKS(leaf, leaf_value, leaf, out);
        return;
    }
    EACH {
        VEC loose = HG_NAME(loose_at)(leaf, leaf->link_count, i), value = {0};
        VEC lower = AT(leaf->given.lower + i), upper = AT(leaf->given.upper + i);
        if (what == HG_RESPONSE) {
            for (int k = 0; k < leaf->link_count; k++)
                value += AT(leaf->links[k].rate + i) * AT(leaf->links[k].hub->step + i);
            value = WHERE(HG_NAME(is_inside)(loose, lower, upper), value);
        } else if (what == HG_MINUS_MAP) {
            value = PICK(lower < upper, loose, -loose / AT(leaf->reciprocal + i));
        } else {
            value = HG_NAME(side)(what, loose, lower, upper);
        }
        AT(out + i) = value;
    }
}
