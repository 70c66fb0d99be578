#include "send/overflow.h"

#include "base/token_bucket.h"

/* What a user notices. A backlog spills once that would have saved so much time, and it stops
 * within as long after the demand has fallen. */
#define NOTICED_NS (500 * MS)

static bool is_regular(const rg_link *link) {
    return link->settings.role == RG_LINK_ACTIVE || link->settings.role == RG_LINK_BACKUP;
}

/* It need not be known to be dark: a copy that was not needed costs little, and waiting costs a call a word.
 */
static bool has_failed(const rg_link *link, int64_t way_round_ns, int64_t now_ns, int64_t *deadline_ns) {
    if (!link->has_been_lit || link->pmtu.black_hole || link->controller.loss.recent >= RG_FAILING_LOSS)
        return true;
    return (link->overdue || link->dark_since_ns) &&
           has_come(link->silent_since_ns + way_round_ns, now_ns, deadline_ns);
}

/* `rate` is the regular links', and `more_rate` what the overflow links would add. */
static bool backlog_lasts(rg_overflow *overflow, const rg_queues *queues, double rate, double more_rate,
                          int64_t now_ns) {
    uint64_t sent_bytes = 0, waiting_bytes = queues->bulk_bytes - queues->classes[RG_CLASS_BACKGROUND].bytes;
    for (rg_traffic_class each = 0; each < RG_CLASSES; each++)
        sent_bytes += each == RG_CLASS_BACKGROUND ? 0 : queues->statistics->classes[each].sent_bytes;
    /* They may have run out of work since the last call, however briefly. */
    bool ran_out = !overflow->waiting_bytes && overflow->busy_until_ns <= now_ns;
    overflow->waiting_bytes = waiting_bytes;
    spend(&overflow->busy_until_ns, sent_bytes - overflow->sent_bytes, rate, now_ns);
    overflow->busy_until_ns = least(overflow->busy_until_ns, now_ns + NOTICED_NS);
    overflow->sent_bytes = sent_bytes;
    if (ran_out)
        overflow->busy_since_ns = now_ns;
    double wait_ns = waiting_bytes / rate, busy_ns = now_ns - overflow->busy_since_ns + wait_ns;
    return (overflow->state == RG_OVERFLOW_SPILLING && !ran_out) ||
           busy_ns * more_rate / (rate + more_rate) > NOTICED_NS ||
           wait_ns > rg_most_room_ns(&queues->drain, queues->settings);
}

static rg_overflow_state choose_state(rg_overflow *overflow, const rg_link *links, const rg_queues *queues,
                                      int64_t now_ns, int64_t *deadline_ns) {
    int64_t way_round_ns = RG_SHORT_FADE_NS;
    double rate = 0, more_rate = 0;
    RG_EACH_LINK(i, overflow->links) {
        way_round_ns = least(way_round_ns, rg_link_min_rtt_ns(&links[i]));
        more_rate += rg_link_goodput(&links[i]);
    }
    for (const rg_link *link = links; link < links + RG_MAX_LINKS; link++)
        if (is_regular(link) && !has_failed(link, way_round_ns, now_ns, deadline_ns))
            rate += RG_PAYLOAD_SHARE * rg_link_goodput(link);
    if (!rate) {
        overflow->busy_since_ns = now_ns;
        return RG_OVERFLOW_COVERING;
    }
    return backlog_lasts(overflow, queues, rate, more_rate, now_ns) ? RG_OVERFLOW_SPILLING
                                                                    : RG_OVERFLOW_RESTING;
}

void rg_overflow_update(rg_overflow *overflow, const rg_link *links, const rg_queues *queues, int64_t now_ns,
                        int64_t *deadline_ns) {
    uint8_t heard = 0, lit = 0;
    overflow->links = 0;
    for (unsigned i = 0; i < RG_MAX_LINKS; i++) {
        overflow->links |= (links[i].settings.role == RG_LINK_OVERFLOW) << i;
        lit |= rg_link_is_lit(&links[i]) << i;
        heard |= (now_ns < overflow->heard_until_ns[i]) << i;
    }
    rg_overflow_state state =
        overflow->links ? choose_state(overflow, links, queues, now_ns, deadline_ns) : RG_OVERFLOW_RESTING;
    if (state != overflow->state)
        overflow->since_ns = now_ns;
    overflow->state = state;
    overflow->resting = rg_overflow_idle(overflow) & ~heard;
    overflow->ready = rg_overflow_idle(overflow) & lit;
}

void rg_overflow_note_heard(rg_overflow *overflow, uint32_t link, int64_t now_ns) {
    overflow->heard_until_ns[link] = now_ns + NOTICED_NS;
}
