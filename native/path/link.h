/* One direction of one link, as its sender knows it from the reports: its sent packets, and loss detection.
 *
 * As in RACK (RFC 8985), a packet is acked or declared lost when a later one is reported, or when it is
 * overdue: the far end has spoken for a time by which it should have arrived. After a few overdue packets the
 * link is dark, and the first that is reported makes it lit again. Carrier plays no part.
 *
 * A laser that goes dark erases what it is given, and a modem keeps it for later. Only the end of a silence
 * tells which, so each link is expected to do what it did last time.
 */
#pragma once
#include "path/loss_history.h"
#include "path/pacer.h"
#include "path/packet_train.h"
#include "path/pmtu.h"

/* Up to here a silence is weather, and the link still counts as up. */
#define RG_SHORT_FADE_NS (100 * MS)
#define RG_NEGLIGIBLE_LOSS 0.0005
#define RG_FAILING_LOSS 0.5              /* a link that loses more does not suffice */
#define RG_FADE_MEMORY_NS (120 * SECOND) /* a link that has gone dark is expected to do so again */

typedef struct {
    int64_t sent_ns;
    uint32_t wait_us; /* in the link's queue, as predicted */
    uint32_t block;
    float arrived; /* the chance that it did, once it is reported */
    uint16_t wire_bytes;
    uint8_t lane;
    uint8_t ack_delay : 3; /* that it asks for */
    bool ends_symbol : 1, after_app_limited : 1, into_empty : 1;
} rg_sent_packet;

/* How far the far end has spoken. */
typedef struct {
    int64_t drained_ns;  /* by its clock */
    int64_t back_ns;     /* the transit of its reports */
    int64_t patience_ns; /* after so long without an answer that is due, silence is the answer */
} rg_horizon;

/* Sent packets that no report has covered yet. */
typedef struct {
    uint64_t wire_bytes, datagrams, polls;
    int64_t sending_ns, last_sent_ns;
    bool app_limited, ran_empty;
    bool oversize; /* one of them tried a size that may not pass */
} rg_unreported;

typedef struct {
    rg_link_settings settings;
    rg_link_statistics *statistics;
    rg_controller controller;
    rg_pmtu pmtu;
    rg_packet_train train;
    rg_loss_history history;

    rg_sent_packet *sent_packets; /* a ring that grows, by sequence number */
    uint32_t capacity;
    uint32_t first_in_flight, unacked, next; /* the first sent packet of each kind, and the next to be sent */
    uint64_t unacked_bytes, bytes_in_flight;
    rg_unreported forgotten; /* those that the ring had no room for */
    bool app_limited;        /* since the last sent packet */

    rg_link_report last;      /* the latest that told of progress */
    int64_t reported_ns;      /* when its newest datagram left */
    int64_t progress_ns;      /* when that came, or one that had nothing left to tell */
    int64_t late_ns;          /* how late the first unreported packet is, beyond the usual variation */
    uint32_t overdue;         /* sent packets since the last progress */
    int64_t silent_since_ns;  /* when the first unreported one left */
    int64_t dark_since_ns;    /* that time, once enough are overdue; 0 while the link is lit */
    int64_t suspect_until_ns; /* a while after it was last dark */
    bool erases;              /* its last silence was a fade, and not a stall */
    bool has_been_lit;
    /* Full frames have arrived. Before that, only a broadcast may get through, while the far end's address is
     * sought: what is lost then is no weather. */
    bool has_carried;
    int64_t opened_ns;
} rg_link;

/* A set of links has a bit for each. */
static inline bool rg_has(uint8_t set, unsigned link) {
    return set >> link & 1;
}

#define RG_EACH_LINK(i, set)                                                                                 \
    for (unsigned i = 0; i < RG_MAX_LINKS; i++)                                                              \
        if (rg_has(set, i))

/* Forgets what was measured, and starts dark. The sequence numbers go on. All sent packets must be acked or
 * declared lost. */
void rg_link_restart(rg_link *link, int64_t now_ns);
/* After a restart or a change. A link that nobody reports on is taken on trust: lit, and as it was typed. */
void rg_link_apply_settings(rg_link *link, bool on_trust);
void rg_link_free(rg_link *link);

static inline int64_t rg_link_min_rtt_ns(const rg_link *link) {
    return link->controller.delay.min_rtt_ns;
}

static inline bool rg_link_is_lit(const rg_link *link) {
    return !link->dark_since_ns && !link->pmtu.black_hole;
}

static inline bool rg_link_is_up(const rg_link *link, int64_t now_ns) {
    bool brief =
        link->has_been_lit && now_ns - link->dark_since_ns < RG_SHORT_FADE_NS + rg_link_min_rtt_ns(link);
    return !link->pmtu.black_hole && (!link->dark_since_ns || brief);
}

/* Whether it is dark, and likely still holds what it was given. */
bool rg_link_is_stalled(const rg_link *link, int64_t now_ns);

/* Whether it has lost next to nothing in the last seconds. */
static inline bool rg_link_is_clean(const rg_link *link) {
    return !link->overdue && rg_loss_history_loss(&link->history) < RG_NEGLIGIBLE_LOSS;
}

/* Whether nothing that was measured speaks for sending the same on another link too. */
static inline bool rg_link_is_reliable(const rg_link *link, int64_t now_ns) {
    return rg_link_is_clean(link) && now_ns >= link->suspect_until_ns;
}

static inline uint32_t rg_link_frame_bytes(const rg_link *link) {
    return link->pmtu.bytes + link->settings.framing_bytes;
}

/* The transit of a full frame, with nothing of ours queued. */
static inline int64_t rg_link_transit_ns(const rg_link *link) {
    return link->controller.delay.base_ns + rg_controller_frame_ns(&link->controller);
}

/* What arrives of its rate right now, and over the last seconds with their fades. Neither is ever zero. */
static inline double rg_link_goodput(const rg_link *link) {
    return rg_controller_rate(&link->controller) *
           (1 - clamp_real(link->controller.loss.recent, 0, RG_MOST_LOSS));
}

static inline double rg_link_mean_goodput(const rg_link *link) {
    return rg_controller_rate(&link->controller) *
           (1 - fmin(rg_loss_history_loss(&link->history), RG_MOST_LOSS));
}

/* What a stalled link or far host holds is out of the fair queue's reach, and of the other links'. */
static inline bool rg_link_is_capped(const rg_link *link, int64_t ack_delay_ns) {
    return ack_delay_ns != NEVER &&
           link->bytes_in_flight >= rg_pacer_cap_bytes(&link->controller, ack_delay_ns);
}

/* Whether its rate is more than the guess that every link starts with. */
static inline bool rg_link_has_rate(const rg_link *link) {
    return link->controller.measured_ns || (link->train.done && link->train.rate) ||
           link->settings.ceiling_bps;
}

static inline rg_train_link rg_link_for_train(const rg_link *link) {
    return (rg_train_link){rg_link_frame_bytes(link), rg_link_min_rtt_ns(link)};
}

/* Makes sure that a burst can be recorded. */
bool rg_link_reserve(rg_link *link, uint32_t max_packets);
/* Records a datagram under sequence number `link->next`. The caller names its block, if it has one. */
rg_sent_packet *rg_link_send(rg_link *link, uint32_t bytes, unsigned ack_delay, int64_t now_ns);
void rg_link_take_report(rg_link *link, const rg_link_report *report, const rg_horizon *horizon,
                         int64_t now_ns);
/* The next sent packet that is acked or declared lost, or NULL. Without a horizon, all are. */
const rg_sent_packet *rg_link_next_acked_or_lost(rg_link *link, const rg_horizon *horizon, int64_t now_ns,
                                                 int64_t *deadline_ns);
void rg_link_describe(const rg_link *link, rg_link_statistics *statistics, int64_t now_ns);
