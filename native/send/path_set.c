#include "send/path_set.h"

#define LEAST_CAPACITY (1 * MBIT) /* assumed while no link is lit */

int64_t rg_arrival_ns(const rg_link *link, int64_t now_ns) {
    const rg_controller *controller = &link->controller;
    double repair_ns = clamp_real(controller->loss.steady, 0, 1) * controller->delay.min_rtt_ns;
    /* A silence is expected to last as long again. */
    int64_t silence_ns = link->dark_since_ns ? now_ns - link->dark_since_ns : link->late_ns;
    return rg_link_transit_ns(link) + silence_ns + rg_pacer_backlog_ns(controller, now_ns) +
           (int64_t)(repair_ns + controller->delay.variation_ns);
}

static bool goes_before(const rg_path_set *paths, const rg_link *links, unsigned a, unsigned b) {
    bool lit = rg_link_is_lit(&links[a]);
    return lit != rg_link_is_lit(&links[b]) ? lit : paths->arrival_ns[a] < paths->arrival_ns[b];
}

static void sort(rg_path_set *paths, const rg_link *links, int64_t now_ns) {
    paths->count = 0;
    for (unsigned i = 0; i < RG_MAX_LINKS; i++) {
        if (links[i].settings.role == RG_LINK_CLOSED || rg_has(rg_path_set_resting(paths), i))
            continue;
        paths->arrival_ns[i] = rg_arrival_ns(&links[i], now_ns);
        unsigned place = paths->count++;
        for (; place && goes_before(paths, links, i, paths->order[place - 1]); place--)
            paths->order[place] = paths->order[place - 1];
        paths->order[place] = i;
    }
}

static void find_carriers(rg_path_set *paths, const rg_link *links, int64_t now_ns) {
    uint8_t active = 0, backup = 0, lit = 0, stalled = 0;
    bool active_suffices = false;
    for (unsigned place = 0; place < paths->count; place++) {
        unsigned i = paths->order[place];
        const rg_link *link = &links[i];
        bool is_active = link->settings.role == RG_LINK_ACTIVE;
        if (link->settings.role == RG_LINK_DRAINED || rg_has(rg_overflow_idle(&paths->overflow), i))
            continue;
        stalled |= rg_link_is_stalled(link, now_ns) << i;
        if (rg_link_is_up(link, now_ns) || rg_has(stalled, i))
            *(is_active ? &active : &backup) |= 1 << i;
        lit |= rg_link_is_lit(link) << i;
        active_suffices |=
            is_active && rg_link_is_lit(link) && link->controller.loss.recent < RG_FAILING_LOSS;
    }
    /* A link that was just closed, drained or a black hole has no fade to date the darkness by. */
    int64_t dark_since_ns = 0;
    RG_EACH_LINK(i, paths->lit) {
        dark_since_ns = most(dark_since_ns, links[i].dark_since_ns ? links[i].dark_since_ns : now_ns);
    }
    paths->carriers = active | (active_suffices ? backup & paths->overflow.links : backup);
    paths->lit = paths->carriers & lit;
    if (paths->lit)
        paths->carriers &= ~stalled;
    if (paths->lit || paths->reserve.ready || paths->overflow.ready)
        paths->dark_since_ns = 0;
    else if (!paths->dark_since_ns)
        paths->dark_since_ns = dark_since_ns ? dark_since_ns : now_ns;
}

/* The baselines: only the fastest link that is lit. */
static void keep_one(rg_path_set *paths, const rg_link *links) {
    uint8_t best = 0;
    double best_rate = 0;
    RG_EACH_LINK(i, paths->lit) {
        /* A link that was never filled may be the fastest, and only using it will tell. */
        double rate = links[i].controller.measured_ns ? rg_link_goodput(&links[i]) : INFINITY;
        if (rate > best_rate) {
            best_rate = rate;
            best = 1 << i;
        }
    }
    paths->carriers = paths->lit = best;
}

int64_t rg_path_set_finish_ns(const rg_path_set *paths, const rg_link *links, rg_demand demand,
                              int64_t ack_delay_ns) {
    /* What has arrived and waits for an earlier symbol counts too: it is why the queue here is short. */
    double open_bytes = demand.open_bytes;
    RG_EACH_LINK(i, paths->lit) {
        open_bytes -= links[i].bytes_in_flight;
    }
    double bytes = demand.queued_bytes + fmax(open_bytes, 0);
    /* Each link lowers the finish if it arrives before it. One that does not, only raises it, and is left
     * out. */
    uint8_t taking = 0;
    RG_EACH_LINK(i, paths->carriers & ~paths->fit.slight & ~demand.spare_links) {
        taking |= (!rg_link_is_capped(&links[i], ack_delay_ns) || links[i].dark_since_ns) << i;
    }
    int64_t finish_ns = NEVER;
    for (uint8_t last = 0; taking && taking != last;) {
        int64_t first_ns = paths->arrival_ns[__builtin_ctz(last = taking)];
        double rate = 0, ahead_bytes = 0;
        RG_EACH_LINK(i, taking) {
            rate += rg_link_mean_goodput(&links[i]);
            ahead_bytes += rg_link_mean_goodput(&links[i]) * (paths->arrival_ns[i] - first_ns);
        }
        finish_ns = first_ns + (int64_t)ceil(clamp_real((bytes + ahead_bytes) / rate, -(double)NEVER / 4,
                                                        (double)NEVER / 4));
        RG_EACH_LINK(i, last) {
            taking &= ~((paths->arrival_ns[i] > finish_ns) << i);
        }
    }
    return finish_ns;
}

static void find_capacity(rg_path_set *paths, const rg_link *links) {
    double fastest = 0;
    paths->drain.capacity = paths->carriers ? 0 : LEAST_CAPACITY;
    RG_EACH_LINK(i, paths->carriers) {
        paths->drain.capacity += rg_link_goodput(&links[i]);
        if (links[i].controller.rate > fastest) {
            fastest = links[i].controller.rate;
            paths->symbol_bytes = links[i].pmtu.bytes - RG_SYMBOL_OVERHEAD_BYTES;
        }
    }
}

static void find_express(rg_path_set *paths, const rg_link *links, int64_t now_ns) {
    unsigned lit_ones = 0;
    int64_t slowest_ns = NEVER;
    paths->express = 0;
    for (unsigned place = 0; place < paths->count; place++) {
        unsigned i = paths->order[place];
        if (rg_has(rg_overflow_spare(&paths->overflow, RG_LANE_EXPRESS), i))
            continue;
        if (rg_has(paths->lit, i) && ++lit_ones <= 2)
            paths->express |= 1 << i;
        if (rg_has(paths->lit, i) && lit_ones == 2)
            slowest_ns = paths->arrival_ns[i];
        if (rg_has(paths->carriers & ~paths->lit, i) && paths->arrival_ns[i] < slowest_ns)
            paths->express |= 1 << i;
    }
    paths->drain.express_capacity = paths->drain.capacity;
    for (unsigned place = 0; place < paths->count; place++)
        if (rg_has(paths->express, paths->order[place])) {
            const rg_link *first = &links[paths->first_choice = paths->order[place]];
            if (rg_pacer_is_busy(&first->controller, now_ns))
                paths->drain.express_capacity = rg_link_goodput(first);
            break;
        }
}

void rg_path_set_update(rg_path_set *paths, const rg_link *links, const rg_settings *settings,
                        rg_link_use use, int64_t now_ns) {
    sort(paths, links, now_ns);
    find_carriers(paths, links, now_ns);
    if (use == RG_USE_ONE_LINK)
        keep_one(paths, links);
    find_capacity(paths, links);
    paths->fit.spare_rate = 0;
    RG_EACH_LINK(i, rg_overflow_idle(&paths->overflow)) {
        paths->fit.spare_rate += rg_link_is_lit(&links[i]) * rg_link_goodput(&links[i]);
    }
    if (use != RG_USE_EVERY_LINK) {
        rg_tcp_fit_round_trip(&paths->fit, &paths->drain, links, paths->carriers, settings);
        rg_tcp_fit_room(&paths->fit, &paths->drain, settings, now_ns);
    }
    find_express(paths, links, now_ns);
    paths->quickest_rtt_ns = paths->count ? rg_link_min_rtt_ns(&links[paths->order[0]]) : 0;
}

/* A link in a fade takes symbols all the same, since no other counts on them. */
bool rg_path_set_allows(const rg_path_set *paths, const rg_link *links, unsigned link, int64_t finish_ns,
                        int64_t now_ns) {
    return rg_has(paths->carriers & ~paths->fit.slight, link) &&
           (!rg_has(paths->lit, link) ||
            rg_arrival_ns(&links[link], now_ns) - links[link].controller.pacer.burst_ns <= finish_ns);
}
