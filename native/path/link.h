/* One direction of one link, as its sender knows it from the reports.
 *
 * Every datagram is a sent packet. A sent packet is acked or declared lost when a later one is reported, or
 * when it is overdue: the far end has spoken for a time by which it should have arrived. A link whose sent
 * packets go overdue is suspect, after a few it is dark, and the first one that is reported makes it lit
 * again. Carrier plays no part.
 */
#pragma once
#include "path/delay.h"
#include "path/loss_history.h"
#include "path/pacer.h"
#include "path/packet_train.h"
#include "path/pmtu.h"

/* Up to here a fade is weather: the link still counts as up, and symbols are still sent into it. */
#define RG_SHORT_FADE_NS (100 * MS)
#define RG_NEGLIGIBLE_LOSS 0.0005

typedef struct {
    int64_t sent_ns;
    uint32_t wait_us; /* in the link's queue, as predicted */
    uint32_t block;
    float arrived; /* the chance that it did, once it is reported */
    uint16_t wire_bytes;
    uint8_t lane;
    bool ends_symbol : 1, ack_eliciting : 1, after_app_limited : 1, after_gap : 1;
} rg_sent_packet;

/* How far the far end has spoken. */
typedef struct {
    int64_t drained_ns;  /* by its clock */
    int64_t back_ns;     /* the transit of its reports */
    int64_t patience_ns; /* after so long without an answer that is due, silence is the answer */
} rg_horizon;

typedef struct {
    rg_link_settings settings;
    rg_link_statistics *statistics;
    rg_pacer pacer;
    rg_delay delay;
    rg_pmtu pmtu;
    rg_packet_train train;

    rg_sent_packet *sent_packets; /* a ring that grows, by sequence number */
    uint32_t capacity;
    uint32_t first_in_flight, unacked, next; /* the first sent packet of each kind, and the next to be sent */
    uint64_t unacked_bytes, bytes_in_flight;
    rg_rate_sample forgotten; /* unreported sent packets that the ring had no room for */
    bool app_limited;         /* since the last sent packet */

    rg_link_report last;     /* the latest that told of progress */
    int64_t progress_ns;     /* when that came */
    int64_t min_rtt_ns;      /* from a departure to its report, with empty queues */
    int64_t queue_ns;        /* smoothed */
    uint32_t overdue;        /* sent packets since the last progress */
    int64_t silent_since_ns; /* when the first unreported one left */
    int64_t dark_since_ns;   /* that time, once enough are overdue; 0 while the link is lit */
    bool has_been_lit;
    int64_t opened_ns;

    double recent_loss, steady_loss; /* while lit, over tens and hundreds of datagrams */
    double lit_frames;               /* that those rest on */
    rg_loss_history history;
} rg_link;

/* Forgets what was measured, and starts dark. The sequence numbers go on. All sent packets must be acked or
 * declared lost. */
void rg_link_restart(rg_link *link, int64_t now_ns);
/* After a restart or a change. A link that nobody reports on is taken on trust: lit, and as it was typed. */
void rg_link_apply_settings(rg_link *link, bool on_trust);
/* The loss so far was for a size that did not pass, and says nothing of the weather or a policer. */
void rg_link_forget_loss(rg_link *link);
void rg_link_free(rg_link *link);

static inline bool rg_link_is_lit(const rg_link *link) {
    return !link->dark_since_ns && !link->pmtu.black_hole;
}

static inline bool rg_link_is_up(const rg_link *link, int64_t now_ns) {
    bool brief = link->has_been_lit && now_ns - link->dark_since_ns < RG_SHORT_FADE_NS + link->min_rtt_ns;
    return !link->pmtu.black_hole && (!link->dark_since_ns || brief);
}

/* Whether it has lost next to nothing in the last seconds. */
static inline bool rg_link_is_clean(const rg_link *link) {
    return !link->overdue && rg_loss_history_loss(&link->history) < RG_NEGLIGIBLE_LOSS;
}

static inline uint32_t rg_link_frame_bytes(const rg_link *link) {
    return link->pmtu.bytes + link->settings.framing_bytes;
}

/* Whether `pacer.rate` is more than the guess that every link starts with. */
static inline bool rg_link_has_rate(const rg_link *link) {
    return link->pacer.measured_ns || (link->train.done && link->train.rate) || link->settings.ceiling_bps;
}

static inline rg_train_link rg_link_for_train(const rg_link *link) {
    return (rg_train_link){rg_link_frame_bytes(link), link->min_rtt_ns};
}

/* Makes sure that a burst can be recorded. */
bool rg_link_reserve(rg_link *link, uint32_t max_packets);
/* Records a datagram under sequence number `link->next`. The caller names its block, if it has one. */
rg_sent_packet *rg_link_send(rg_link *link, uint32_t bytes, bool ack_eliciting, int64_t now_ns);
void rg_link_take_report(rg_link *link, const rg_link_report *report, const rg_horizon *horizon,
                         int64_t now_ns);
/* The next sent packet that is acked or declared lost, or NULL. Without a horizon, all are. */
const rg_sent_packet *rg_link_next_acked_or_lost(rg_link *link, const rg_horizon *horizon, int64_t now_ns,
                                                 int64_t *deadline_ns);
void rg_link_describe(const rg_link *link, rg_link_statistics *statistics, int64_t now_ns);
