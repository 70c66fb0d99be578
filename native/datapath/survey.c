#include "datapath/survey.h"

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
    return rg_history_loss(&link->history) > STALLING_LOSS;
}

static bool is_far_from(const rg_survey *survey, unsigned link, unsigned near) {
    return survey->latency_ns[link] - survey->latency_ns[near] > FAR_NS;
}

static bool goes_before(const rg_survey *survey, const rg_link *links, unsigned a, unsigned b) {
    bool lit = rg_link_is_lit(&links[a]);
    return lit != rg_link_is_lit(&links[b]) ? lit : survey->latency_ns[a] < survey->latency_ns[b];
}

static void sort(rg_survey *survey, const rg_link *links) {
    survey->count = 0;
    for (unsigned i = 0; i < RG_MAX_LINKS; i++) {
        if (links[i].settings.role == RG_LINK_CLOSED)
            continue;
        survey->latency_ns[i] = links[i].delay.base_ns + links[i].pacer.frame_ns + links[i].delay.jitter_ns;
        unsigned place = survey->count++;
        for (; place && goes_before(survey, links, i, survey->order[place - 1]); place--)
            survey->order[place] = survey->order[place - 1];
        survey->order[place] = i;
    }
}

static void find_carriers(rg_survey *survey, const rg_link *links, int64_t now_ns) {
    uint8_t active = 0, backup = 0, lit = 0;
    bool active_suffices = false;
    int64_t dark_since_ns = 0;
    for (unsigned place = 0; place < survey->count; place++) {
        unsigned i = survey->order[place];
        const rg_link *link = &links[i];
        bool is_active = link->settings.role == RG_LINK_ACTIVE;
        if (link->settings.role == RG_LINK_DRAINED)
            continue;
        if (rg_link_is_up(link, now_ns))
            *(is_active ? &active : &backup) |= 1 << i;
        lit |= rg_link_is_lit(link) << i;
        active_suffices |= is_active && rg_link_is_lit(link) && link->recent_loss < FAILING_LOSS;
    }
    /* A link that was just closed, drained or stunted has no fade to date the darkness by. */
    for (unsigned i = 0; i < RG_MAX_LINKS; i++)
        if (rg_has(survey->lit, i))
            dark_since_ns = most(dark_since_ns, links[i].dark_since_ns ? links[i].dark_since_ns : now_ns);
    survey->carriers = active | (active_suffices ? 0 : backup);
    survey->lit = survey->carriers & lit;
    if (survey->lit)
        survey->dark_since_ns = 0;
    else if (!survey->dark_since_ns)
        survey->dark_since_ns = dark_since_ns ? dark_since_ns : now_ns;
}

/* The baselines: only the fastest link that is lit. */
static void keep_one(rg_survey *survey, const rg_link *links) {
    uint8_t best = 0;
    double best_rate = 0;
    for (unsigned i = 0; i < RG_MAX_LINKS; i++) {
        /* A link that was never filled may be the fastest, and only using it will tell. */
        double rate = links[i].pacer.measured_ns ? goodput(&links[i]) : INFINITY;
        if (rg_has(survey->lit, i) && rate > best_rate) {
            best_rate = rate;
            best = 1 << i;
        }
    }
    survey->carriers = survey->lit = best;
}

static void find_slight(rg_survey *survey, const rg_link *links) {
    const rg_link *fastest = NULL;
    for (unsigned i = 0; i < RG_MAX_LINKS; i++)
        if (rg_has(survey->lit, i) && (!fastest || goodput(&links[i]) > goodput(fastest)))
            fastest = &links[i];
    survey->slight = 0;
    for (unsigned i = 0; fastest && i < RG_MAX_LINKS; i++)
        if (rg_has(survey->carriers, i) && rg_link_has_rate(&links[i]) &&
            goodput(&links[i]) < SLIGHT_SHARE * goodput(fastest) &&
            (stalls_often(&links[i]) || is_far_from(survey, i, fastest - links)))
            survey->slight |= 1 << i;
}

/* How much the quicker links move before a symbol on this one would be in, and reported. */
static double head_start_bytes(const rg_survey *survey, const rg_link *links, unsigned i) {
    double bytes = 0;
    for (unsigned place = 0; survey->order[place] != i; place++) {
        unsigned j = survey->order[place];
        if (rg_has(survey->lit & ~survey->slight, j) && survey->latency_ns[j] < survey->latency_ns[i])
            bytes += goodput(&links[j]) * (survey->latency_ns[i] - survey->latency_ns[j] +
                                           links[j].pacer.target_ns + links[j].loop_ns);
    }
    return bytes;
}

/* A link in a short fade counts, since it would soon show TCP its round trip again. */
static double quicker_goodput(const rg_survey *survey, const rg_link *links, unsigned i) {
    double rate = 0;
    for (unsigned j = 0; j < RG_MAX_LINKS; j++)
        if (rg_has(survey->carriers, j) && survey->latency_ns[j] < survey->latency_ns[i])
            rate += goodput(&links[j]);
    return rate;
}

static unsigned quickest_carrier(const rg_survey *survey) {
    unsigned quickest = survey->order[0];
    for (unsigned i = 0; i < RG_MAX_LINKS; i++)
        if (rg_has(survey->carriers, i) &&
            (!rg_has(survey->carriers, quickest) || survey->latency_ns[i] < survey->latency_ns[quickest]))
            quickest = i;
    return quickest;
}

static void find_main(rg_survey *survey, const rg_link *links, const rg_settings *settings) {
    unsigned quickest = quickest_carrier(survey);
    survey->main_loop_ns = 0;
    survey->has_far_link = false;
    for (unsigned place = 0; place < survey->count; place++) {
        unsigned i = survey->order[place];
        const rg_link *link = &links[i];
        if (!rg_has(survey->lit, i))
            continue;
        bool is_far = is_far_from(survey, i, quickest);
        survey->has_far_link |= is_far || link->loop_ns > 2 * FAR_NS;
        if (!is_far || rg_has(survey->slight, i))
            continue;
        double window_bytes = fmin(TCP_WINDOW_BYTES, settings->window_bytes * USABLE_SHARE);
        double tcp_rate = fmin(rg_link_has_rate(link) ? goodput(link) : INFINITY,
                               window_bytes / most(2 * link->loop_ns, 1));
        double quicker_rate = quicker_goodput(survey, links, i);
        if (tcp_rate > MAIN_ADVANTAGE * quicker_rate) {
            survey->main = i;
            survey->main_loop_ns = link->loop_ns;
            survey->main_takes_acks = quicker_rate < LEAST_ACK_RATE || stalls_often(&links[quickest]);
        }
    }
}

static void find_paying(rg_survey *survey, const rg_link *links, const rg_settings *settings,
                        rg_demand demand) {
    uint8_t paid = survey->paying;
    double fastest = 0;
    survey->paying = survey->following = 0;
    survey->capacity = 0;
    survey->extra_delay_ns = survey->slowest_loop_ns = 0;
    for (unsigned place = 0; place < survey->count; place++) {
        unsigned i = survey->order[place];
        const rg_link *link = &links[i];
        if (!rg_has(survey->carriers & ~survey->slight, i))
            continue;

        double head_start = head_start_bytes(survey, links, i) * (rg_has(paid, i) ? HYSTERESIS : 1);
        bool fits = head_start < settings->window_bytes * USABLE_SHARE;
        bool led =
            demand.young && survey->main_loop_ns && survey->latency_ns[i] <= survey->latency_ns[survey->main];
        if (rg_is_one_way(settings) || led || (fits && head_start <= demand.held_bytes)) {
            survey->following |= (led && i != survey->main) << i;
            survey->paying |= 1 << i;
            survey->capacity += goodput(link);
            survey->slowest_loop_ns = most(survey->slowest_loop_ns, link->loop_ns);
            if (link->pacer.rate > fastest)
                survey->symbol_bytes = link->sizing.bytes - RG_SYMBOL_OVERHEAD_BYTES;
            fastest = fmax(fastest, link->pacer.rate);
        } else if (fits && rg_has(survey->lit, i) && goodput(link) > WORTHY_SHARE * survey->capacity) {
            int64_t delay_ns =
                clamp_real(head_start / fmax(survey->capacity, MBIT), 0, settings->max_delay_ns);
            if (delay_ns < settings->max_delay_ns * USABLE_SHARE && !survey->extra_delay_ns)
                survey->extra_delay_ns = delay_ns;
        }
    }
    survey->capacity = survey->paying ? survey->capacity : LEAST_CAPACITY;
}

/* CoDel would soon shrink TCP's window to fit the links that are left, and it would take seconds to grow
 * again. So while a dark link may well come back, the queue may hold what that link will need. */
static void allow_for_return(rg_survey *survey, const rg_link *links, const rg_settings *settings,
                             int64_t now_ns) {
    double bytes = 0;
    for (unsigned place = 0; place < survey->count; place++) {
        const rg_link *link = &links[survey->order[place]];
        if (link->settings.role == RG_LINK_ACTIVE && link->has_been_lit && link->dark_since_ns &&
            now_ns - link->dark_since_ns < HOPE_NS)
            bytes += link->pacer.rate * (link->loop_ns + 3 * link->pacer.target_ns);
    }
    int64_t delay_ns = fmin(bytes / survey->capacity, settings->max_delay_ns / 10);
    survey->extra_delay_ns = most(survey->extra_delay_ns, delay_ns);
}

static void find_express(rg_survey *survey, const rg_link *links, int64_t now_ns) {
    unsigned lit_ones = 0;
    int64_t slowest_ns = NEVER;
    survey->express = 0;
    for (unsigned place = 0; place < survey->count; place++) {
        unsigned i = survey->order[place];
        if (rg_has(survey->lit, i) && ++lit_ones <= 2)
            survey->express |= 1 << i;
        if (rg_has(survey->lit, i) && lit_ones == 2)
            slowest_ns = survey->latency_ns[i];
        if (rg_has(survey->carriers & ~survey->lit, i) && survey->latency_ns[i] < slowest_ns)
            survey->express |= 1 << i;
    }
    survey->express_capacity = survey->capacity;
    for (unsigned place = 0; place < survey->count; place++)
        if (rg_has(survey->express, survey->order[place])) {
            survey->first_choice = survey->order[place];
            if (rg_pacer_is_busy(&links[survey->first_choice].pacer, now_ns))
                survey->express_capacity = goodput(&links[survey->first_choice]);
            break;
        }
}

void rg_survey_update(rg_survey *survey, const rg_link *links, const rg_settings *settings, rg_demand demand,
                      int64_t now_ns) {
    sort(survey, links);
    find_carriers(survey, links, now_ns);
    if (settings->switching != RG_SWITCHING_SOFT)
        keep_one(survey, links);
    if (!rg_is_one_way(settings)) {
        find_slight(survey, links);
        find_main(survey, links, settings);
    }
    find_paying(survey, links, settings, demand);
    allow_for_return(survey, links, settings, now_ns);
    find_express(survey, links, now_ns);
    survey->quickest_loop_ns = survey->count ? links[survey->order[0]].loop_ns : 0;
}

uint8_t rg_survey_laggards(const rg_survey *survey, uint32_t link) {
    uint8_t set = 0;
    for (uint32_t other = 0; other < RG_MAX_LINKS; other++)
        set |= is_far_from(survey, other, link) << other;
    return rg_has(survey->lit, link) ? set & survey->lit : 0;
}
