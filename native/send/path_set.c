#include "send/path_set.h"

#include <math.h>

#define FAILING_LOSS 0.5     /* an active link that loses more does not suffice */
#define WORTHY_SHARE 0.125   /* of the quicker links' rate: a far link with less is not worth queueing for */
#define HOPE_NS (2 * SECOND) /* birds and leaves are gone by then, and fog is not */
#define HYSTERESIS 0.9       /* a link that pays goes on paying with this share of its threshold held */
#define USABLE_SHARE 0.75    /* of the window and of max_delay, for a far link's head start */
#define LEAST_CAPACITY (1 * MBIT)
#define FAR_NS (3 * MS)         /* a link is far from another if it takes this much longer */
#define SLIGHT_SHARE (1.0 / 24) /* of the fastest link */
#define STALLING_LOSS 0.01      /* its rounds of repair would keep holding up the lane */
#define MAIN_ADVANTAGE 1.125
#define LEAST_ACK_RATE (6 * MBIT) /* for a thousand ACKs a second and their margins, with room to spare */
#define TCP_WINDOW_BYTES 3e6      /* what Linux's default buffers allow */

static double goodput(const rg_link *link) {
    return link->pacer.rate * clamp_real(1 - link->recent_loss, 0.01, 1);
}

static bool stalls_often(const rg_link *link) {
    return rg_loss_history_loss(&link->history) > STALLING_LOSS;
}

static bool is_far_from(const rg_path_set *paths, unsigned link, unsigned near) {
    return paths->latency_ns[link] - paths->latency_ns[near] > FAR_NS;
}

static bool goes_before(const rg_path_set *paths, const rg_link *links, unsigned a, unsigned b) {
    bool lit = rg_link_is_lit(&links[a]);
    return lit != rg_link_is_lit(&links[b]) ? lit : paths->latency_ns[a] < paths->latency_ns[b];
}

static void sort(rg_path_set *paths, const rg_link *links) {
    paths->count = 0;
    for (unsigned i = 0; i < RG_MAX_LINKS; i++) {
        if (links[i].settings.role == RG_LINK_CLOSED)
            continue;
        paths->latency_ns[i] = links[i].delay.base_ns + links[i].pacer.frame_ns + links[i].delay.jitter_ns;
        unsigned place = paths->count++;
        for (; place && goes_before(paths, links, i, paths->order[place - 1]); place--)
            paths->order[place] = paths->order[place - 1];
        paths->order[place] = i;
    }
}

static void find_carriers(rg_path_set *paths, const rg_link *links, int64_t now_ns) {
    uint8_t active = 0, backup = 0, lit = 0;
    bool active_suffices = false;
    int64_t dark_since_ns = 0;
    for (unsigned place = 0; place < paths->count; place++) {
        unsigned i = paths->order[place];
        const rg_link *link = &links[i];
        bool is_active = link->settings.role == RG_LINK_ACTIVE;
        if (link->settings.role == RG_LINK_DRAINED)
            continue;
        if (rg_link_is_up(link, now_ns))
            *(is_active ? &active : &backup) |= 1 << i;
        lit |= rg_link_is_lit(link) << i;
        active_suffices |= is_active && rg_link_is_lit(link) && link->recent_loss < FAILING_LOSS;
    }
    /* A link that was just closed, drained or a black hole has no fade to date the darkness by. */
    for (unsigned i = 0; i < RG_MAX_LINKS; i++)
        if (rg_has(paths->lit, i))
            dark_since_ns = most(dark_since_ns, links[i].dark_since_ns ? links[i].dark_since_ns : now_ns);
    paths->carriers = active | (active_suffices ? 0 : backup);
    paths->lit = paths->carriers & lit;
    if (paths->lit)
        paths->dark_since_ns = 0;
    else if (!paths->dark_since_ns)
        paths->dark_since_ns = dark_since_ns ? dark_since_ns : now_ns;
}

/* The baselines: only the fastest link that is lit. */
static void keep_one(rg_path_set *paths, const rg_link *links) {
    uint8_t best = 0;
    double best_rate = 0;
    for (unsigned i = 0; i < RG_MAX_LINKS; i++) {
        /* A link that was never filled may be the fastest, and only using it will tell. */
        double rate = links[i].pacer.measured_ns ? goodput(&links[i]) : INFINITY;
        if (rg_has(paths->lit, i) && rate > best_rate) {
            best_rate = rate;
            best = 1 << i;
        }
    }
    paths->carriers = paths->lit = best;
}

static void find_slight(rg_path_set *paths, const rg_link *links) {
    const rg_link *fastest = NULL;
    for (unsigned i = 0; i < RG_MAX_LINKS; i++)
        if (rg_has(paths->lit, i) && (!fastest || goodput(&links[i]) > goodput(fastest)))
            fastest = &links[i];
    paths->slight = 0;
    for (unsigned i = 0; fastest && i < RG_MAX_LINKS; i++)
        if (rg_has(paths->carriers, i) && rg_link_has_rate(&links[i]) &&
            goodput(&links[i]) < SLIGHT_SHARE * goodput(fastest) &&
            (stalls_often(&links[i]) || is_far_from(paths, i, fastest - links)))
            paths->slight |= 1 << i;
}

/* How much the quicker links move before a symbol on this one would be in, and reported. */
static double head_start_bytes(const rg_path_set *paths, const rg_link *links, unsigned i) {
    double bytes = 0;
    for (unsigned place = 0; paths->order[place] != i; place++) {
        unsigned j = paths->order[place];
        if (rg_has(paths->lit & ~paths->slight, j) && paths->latency_ns[j] < paths->latency_ns[i])
            bytes += goodput(&links[j]) * (paths->latency_ns[i] - paths->latency_ns[j] +
                                           links[j].pacer.target_ns + links[j].min_rtt_ns);
    }
    return bytes;
}

/* A link in a short fade counts, since it would soon show TCP its round trip again. */
static double quicker_goodput(const rg_path_set *paths, const rg_link *links, unsigned i) {
    double rate = 0;
    for (unsigned j = 0; j < RG_MAX_LINKS; j++)
        if (rg_has(paths->carriers, j) && paths->latency_ns[j] < paths->latency_ns[i])
            rate += goodput(&links[j]);
    return rate;
}

static unsigned quickest_carrier(const rg_path_set *paths) {
    unsigned quickest = paths->order[0];
    for (unsigned i = 0; i < RG_MAX_LINKS; i++)
        if (rg_has(paths->carriers, i) &&
            (!rg_has(paths->carriers, quickest) || paths->latency_ns[i] < paths->latency_ns[quickest]))
            quickest = i;
    return quickest;
}

static void find_main(rg_path_set *paths, const rg_link *links, const rg_settings *settings) {
    unsigned quickest = quickest_carrier(paths);
    paths->main_rtt_ns = 0;
    paths->has_far_link = false;
    for (unsigned place = 0; place < paths->count; place++) {
        unsigned i = paths->order[place];
        const rg_link *link = &links[i];
        if (!rg_has(paths->lit, i))
            continue;
        bool is_far = is_far_from(paths, i, quickest);
        paths->has_far_link |= is_far || link->min_rtt_ns > 2 * FAR_NS;
        if (!is_far || rg_has(paths->slight, i))
            continue;
        double window_bytes = fmin(TCP_WINDOW_BYTES, settings->window_bytes * USABLE_SHARE);
        double tcp_rate = fmin(rg_link_has_rate(link) ? goodput(link) : INFINITY,
                               window_bytes / most(2 * link->min_rtt_ns, 1));
        double quicker_rate = quicker_goodput(paths, links, i);
        if (tcp_rate > MAIN_ADVANTAGE * quicker_rate) {
            paths->main = i;
            paths->main_rtt_ns = link->min_rtt_ns;
            paths->main_takes_acks = quicker_rate < LEAST_ACK_RATE || stalls_often(&links[quickest]);
        }
    }
}

static void find_paying(rg_path_set *paths, const rg_link *links, const rg_settings *settings,
                        rg_demand demand) {
    uint8_t paid = paths->paying;
    double fastest = 0;
    paths->paying = paths->following = 0;
    paths->capacity = 0;
    paths->extra_delay_ns = paths->slowest_rtt_ns = 0;
    for (unsigned place = 0; place < paths->count; place++) {
        unsigned i = paths->order[place];
        const rg_link *link = &links[i];
        if (!rg_has(paths->carriers & ~paths->slight, i))
            continue;

        double head_start = head_start_bytes(paths, links, i) * (rg_has(paid, i) ? HYSTERESIS : 1);
        bool fits = head_start < settings->window_bytes * USABLE_SHARE;
        bool led =
            demand.young && paths->main_rtt_ns && paths->latency_ns[i] <= paths->latency_ns[paths->main];
        if (demand.every_link || led || (fits && head_start <= demand.held_bytes)) {
            paths->following |= (led && i != paths->main) << i;
            paths->paying |= 1 << i;
            paths->capacity += goodput(link);
            paths->slowest_rtt_ns = most(paths->slowest_rtt_ns, link->min_rtt_ns);
            if (link->pacer.rate > fastest)
                paths->symbol_bytes = link->pmtu.bytes - RG_SYMBOL_OVERHEAD_BYTES;
            fastest = fmax(fastest, link->pacer.rate);
        } else if (fits && rg_has(paths->lit, i) && goodput(link) > WORTHY_SHARE * paths->capacity) {
            int64_t delay_ns =
                clamp_real(head_start / fmax(paths->capacity, MBIT), 0, settings->max_delay_ns);
            if (delay_ns < settings->max_delay_ns * USABLE_SHARE && !paths->extra_delay_ns)
                paths->extra_delay_ns = delay_ns;
        }
    }
    paths->capacity = paths->paying ? paths->capacity : LEAST_CAPACITY;
}

/* CoDel would soon shrink TCP's window to fit the links that are left, and it would take seconds to grow
 * again. So while a dark link may well come back, the queue may hold what that link will need. */
static void allow_for_return(rg_path_set *paths, const rg_link *links, const rg_settings *settings,
                             int64_t now_ns) {
    double bytes = 0;
    for (unsigned place = 0; place < paths->count; place++) {
        const rg_link *link = &links[paths->order[place]];
        if (link->settings.role == RG_LINK_ACTIVE && link->has_been_lit && link->dark_since_ns &&
            now_ns - link->dark_since_ns < HOPE_NS)
            bytes += link->pacer.rate * (link->min_rtt_ns + 3 * link->pacer.target_ns);
    }
    int64_t delay_ns = fmin(bytes / paths->capacity, settings->max_delay_ns / 10);
    paths->extra_delay_ns = most(paths->extra_delay_ns, delay_ns);
}

static void find_express(rg_path_set *paths, const rg_link *links, int64_t now_ns) {
    unsigned lit_ones = 0;
    int64_t slowest_ns = NEVER;
    paths->express = 0;
    for (unsigned place = 0; place < paths->count; place++) {
        unsigned i = paths->order[place];
        if (rg_has(paths->lit, i) && ++lit_ones <= 2)
            paths->express |= 1 << i;
        if (rg_has(paths->lit, i) && lit_ones == 2)
            slowest_ns = paths->latency_ns[i];
        if (rg_has(paths->carriers & ~paths->lit, i) && paths->latency_ns[i] < slowest_ns)
            paths->express |= 1 << i;
    }
    paths->express_capacity = paths->capacity;
    for (unsigned place = 0; place < paths->count; place++)
        if (rg_has(paths->express, paths->order[place])) {
            paths->first_choice = paths->order[place];
            if (rg_pacer_is_busy(&links[paths->first_choice].pacer, now_ns))
                paths->express_capacity = goodput(&links[paths->first_choice]);
            break;
        }
}

void rg_path_set_update(rg_path_set *paths, const rg_link *links, const rg_settings *settings,
                        rg_demand demand, int64_t now_ns) {
    sort(paths, links);
    find_carriers(paths, links, now_ns);
    if (demand.one_link)
        keep_one(paths, links);
    if (!demand.every_link) {
        find_slight(paths, links);
        find_main(paths, links, settings);
    }
    find_paying(paths, links, settings, demand);
    allow_for_return(paths, links, settings, now_ns);
    find_express(paths, links, now_ns);
    paths->quickest_rtt_ns = paths->count ? links[paths->order[0]].min_rtt_ns : 0;
}

uint8_t rg_path_set_laggards(const rg_path_set *paths, uint32_t link) {
    uint8_t set = 0;
    for (uint32_t other = 0; other < RG_MAX_LINKS; other++)
        set |= is_far_from(paths, other, link) << other;
    return rg_has(paths->lit, link) ? set & paths->lit : 0;
}
