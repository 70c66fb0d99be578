#include "queue/queues.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "base/token_bucket.h"
#include "queue/classify.h"

#define CODEL_TARGET_NS (5 * MS)
#define CODEL_INTERVAL_NS (100 * MS)
#define BUCKET_DEPTH_NS (10 * MS) /* how far ahead of its rate a token bucket may be spent */
#define SPARSE_RATE (2 * MBIT)
#define SPARSE_SMALL_RATE (16 * MBIT) /* the ACKs of a few gigabits */
#define EXPRESS_SHARE 0.25            /* of the capacity: once for sparse flows, and once for urgent ones */
#define EXPRESS_LINK_SHARE 0.3        /* likewise, of the one link that carries the lane */
#define LEAST_EXPRESS_RATE (1 * MBIT) /* below that, the lane turns to another link anyway */
#define THINNING_WAIT_NS (500 * US)   /* ACKs that only came in a batch are not waiting */
#define PAUSE_NS SECOND /* that a flow may be quiet, from its SYN or in bulk, and still be steadied */

enum {
    QUANTUM_BYTES = 4096,
    SMALL_BYTES = 256,          /* ACKs, voice, DNS */
    MAX_EXPRESS_BYTES = 9100,   /* a jumbo frame */
    PACKET_OVERHEAD_BYTES = 48, /* its header here, and malloc's */
    OVERFLOW_DROPS = 64,        /* from one flow at a time */
};

static void append(rg_fifo *fifo, rg_packet *packet) {
    packet->next = NULL;
    *(fifo->head ? &fifo->tail->next : &fifo->head) = packet;
    fifo->tail = packet;
    fifo->bytes += RG_LENGTH_BYTES + packet->bytes;
}

static rg_packet *take_head(rg_queues *queues, rg_fifo *fifo) {
    rg_packet *packet = fifo->head;
    fifo->head = packet->next;
    fifo->bytes -= RG_LENGTH_BYTES + packet->bytes;
    if (fifo != &queues->express) {
        queues->bulk_bytes -= RG_LENGTH_BYTES + packet->bytes;
        queues->bulk_packets--;
    }
    return packet;
}

static void drop_head(rg_queues *queues, rg_fifo *fifo, rg_drop_reason reason) {
    free(take_head(queues, fifo));
    queues->statistics->drops[reason]++;
}

static void join(rg_round *round, rg_flow *flow) {
    flow->next = NULL;
    flow->in_round = true;
    *(round->head ? &round->tail->next : &round->head) = flow;
    round->tail = flow;
    round->count++;
}

static void leave(rg_round *round) {
    round->head->in_round = false;
    round->head = round->head->next;
    round->count--;
}

/* While it is away, a flow earns what the waiting ones are granted, up to a quantum. So one that keeps under
 * its fair share is always fresh, and does not wait out a round of a thousand others. */
static void enter(rg_queues *queues, rg_flow *flow, bool urgent) {
    flow->deficit =
        least(flow->deficit + (int64_t)(queues->granted_bytes - flow->granted_bytes), QUANTUM_BYTES);
    join(urgent ? &queues->urgent : flow->deficit > 0 ? &queues->fresh : &queues->old, flow);
}

#define EACH_WAITING_FLOW(flow, queues)                                                                      \
    for (int round_ = 0; round_ < 3; round_++)                                                               \
        for (rg_flow *flow = (rg_round[]){queues->urgent, queues->fresh, queues->old}[round_].head; flow;    \
             flow = flow->next)

static bool may_drop(const rg_queues *queues) {
    return queues->settings->framing != RG_FRAMING_STREAM;
}

static bool is_overfull(const rg_queues *queues) {
    return queues->bulk_bytes + queues->bulk_packets * PACKET_OVERHEAD_BYTES >
           queues->settings->window_bytes / 2;
}

/* Trims all flows that are nearly the fattest, so that the more there are to search, the rarer the search. */
static void shed(rg_queues *queues) {
    uint32_t fattest_bytes = 0;
    EACH_WAITING_FLOW(flow, queues) {
        fattest_bytes = most(fattest_bytes, flow->fifo.bytes);
    }
    uint32_t keep_bytes = fattest_bytes - fattest_bytes / 8 - 1;
    EACH_WAITING_FLOW(flow, queues) {
        for (unsigned i = 0; i < OVERFLOW_DROPS && flow->fifo.bytes > keep_bytes; i++)
            drop_head(queues, &flow->fifo, RG_DROP_OVERFLOW);
    }
}

static double express_rate(const rg_queues *queues) {
    return fmin(queues->drain.capacity * EXPRESS_SHARE,
                fmax(queues->drain.express_capacity * EXPRESS_LINK_SHARE, LEAST_EXPRESS_RATE));
}

/* Charges the flow for every packet, so that a busy one stays out of the express lane. */
static bool is_sparse(const rg_queues *queues, rg_flow *flow, size_t bytes, int64_t now_ns) {
    bool sparse = flow->bucket_ns < now_ns + BUCKET_DEPTH_NS;
    double rate = bytes <= SMALL_BYTES ? fmin(express_rate(queues) / 2, SPARSE_SMALL_RATE)
                                       : fmin(express_rate(queues) / 8, SPARSE_RATE);
    spend(&flow->bucket_ns, bytes, rate, now_ns);
    flow->bucket_ns = least(flow->bucket_ns, now_ns + CODEL_INTERVAL_NS);
    return sparse;
}

static bool goes_express(rg_queues *queues, rg_flow *flow, bool urgent, bool sparse, const rg_packet *packet,
                         rg_span undelivered, int64_t now_ns) {
    const rg_settings *settings = queues->settings;
    size_t bytes = packet->bytes;
    if (!may_drop(queues) || !queues->has_express_lane)
        return false;
    flow->has_block &= flow->last_block - undelivered.first < undelivered.end - undelivered.first;
    if (flow->fifo.head || flow->has_block || !(sparse || urgent) || bytes > MAX_EXPRESS_BYTES ||
        queues->express.bytes > settings->window_bytes / 64)
        return false;
    /* Large packets and ACKs leave half of the budget to the others. */
    int64_t *bucket_ns = urgent ? &queues->urgent_bucket_ns : &queues->sparse_bucket_ns;
    if (*bucket_ns >
        now_ns + (bytes <= SMALL_BYTES && !packet->is_ack ? BUCKET_DEPTH_NS : BUCKET_DEPTH_NS / 2))
        return false;
    spend(bucket_ns, bytes, express_rate(queues), now_ns);
    return true;
}

static bool is_steadied(rg_queues *queues, rg_flow *flow, rg_class class, bool sparse, int64_t now_ns) {
    if (!queues->drain.lead_ns || class.urgent ||
        !(class.has_data || class.opens || (class.is_tcp && queues->drain.steadies_acks)))
        return false;
    if (class.opens || !sparse)
        flow->steadied_until_ns = now_ns + PAUSE_NS + 2 * queues->drain.rtt_ns;
    if (now_ns >= flow->steadied_until_ns)
        return false;
    queues->steadying_until_ns = now_ns + queues->drain.rtt_ns;
    return true;
}

/* Where ACKs have to wait, the latest takes the place of the one before it, as with CAKE's ack-filter. */
static bool thin_acks(rg_queues *queues, rg_fifo *fifo, rg_packet *packet) {
    rg_packet *last = fifo->head ? fifo->tail : NULL;
    if (!last || !last->is_ack || !packet->is_ack || last->bytes != packet->bytes || last->steadied ||
        packet->queued_ns - fifo->head->queued_ns < THINNING_WAIT_NS ||
        !rg_ack_supersedes(queues->settings->framing, packet->data, last->data, packet->bytes))
        return false;
    memcpy(last->data, packet->data, packet->bytes);
    free(packet);
    queues->statistics->drops[RG_DROP_THINNED]++;
    return true;
}

void rg_queues_push(rg_queues *queues, const uint8_t *data, size_t bytes, rg_span undelivered,
                    int64_t now_ns) {
    rg_packet *packet = malloc(sizeof *packet + bytes);
    if (!packet) {
        queues->statistics->drops[RG_DROP_OVERFLOW]++;
        return;
    }
    packet->queued_ns = now_ns;
    packet->bytes = bytes;
    memcpy(packet->data, data, bytes);
    rg_class class = rg_classify(queues->settings->framing, data, bytes, queues->seed);
    packet->is_tcp_data = class.has_data;
    packet->is_ack = class.is_tcp && !class.has_data && !class.opens;
    rg_flow *flow = &queues->flows[class.flow % RG_FLOW_QUEUES];
    bool sparse = is_sparse(queues, flow, bytes, now_ns);
    packet->steadied = is_steadied(queues, flow, class, sparse, now_ns);
    if (!packet->steadied && goes_express(queues, flow, class.urgent, sparse, packet, undelivered, now_ns)) {
        append(&queues->express, packet);
        queues->statistics->express_packets++;
        return;
    }
    if (thin_acks(queues, &flow->fifo, packet))
        return;
    append(&flow->fifo, packet);
    if (!queues->bulk_bytes)
        queues->waiting_since_ns = now_ns;
    queues->bulk_bytes += RG_LENGTH_BYTES + bytes;
    queues->bulk_packets++;
    if (!flow->in_round)
        enter(queues, flow, class.urgent);
    while (may_drop(queues) && is_overfull(queues))
        shed(queues);
}

static void drop_expired(rg_queues *queues, rg_fifo *fifo, int64_t now_ns) {
    while (may_drop(queues) && fifo->head && now_ns - fifo->head->queued_ns > queues->settings->max_delay_ns)
        drop_head(queues, fifo, RG_DROP_EXPIRED);
}

/* RFC 8289: whether the flow's first packet should carry a sign of congestion. */
static bool codel_objects(const rg_queues *queues, rg_flow *flow, int64_t now_ns) {
    const rg_packet *packet = flow->fifo.head;
    int64_t interval_ns = CODEL_INTERVAL_NS + 2 * queues->drain.rtt_ns;
    if (now_ns - packet->queued_ns < most(CODEL_TARGET_NS, queues->drain.room_ns) || !packet->next) {
        flow->above_ns = 0;
        flow->dropping = false;
        return false;
    }
    if (!flow->above_ns)
        flow->above_ns = now_ns;
    /* One drop now is better than the many that would soon expire. */
    bool expiring =
        now_ns - packet->queued_ns > queues->settings->max_delay_ns * 15 / 16 && packet->is_tcp_data;
    if (now_ns < (flow->dropping ? flow->next_drop_ns : expiring ? 0 : flow->above_ns + interval_ns))
        return false;
    if (flow->dropping) {
        flow->drops++;
    } else {
        /* Soon after a spell, go on near the pace that ended it. */
        bool relapse = flow->drops > 2 && now_ns - flow->next_drop_ns < 4 * interval_ns;
        flow->drops = relapse ? flow->drops - 2 : 1;
        flow->next_drop_ns = now_ns;
        flow->dropping = true;
    }
    flow->next_drop_ns += interval_ns / sqrt(flow->drops);
    /* TCP takes a round trip, this queue included, to hear of a drop, and another to drain it. */
    if (packet->is_tcp_data)
        flow->next_drop_ns =
            most(flow->next_drop_ns, now_ns + 2 * (now_ns - packet->queued_ns + queues->drain.rtt_ns));
    return true;
}

static void control_delay(rg_queues *queues, rg_flow *flow, int64_t now_ns) {
    drop_expired(queues, &flow->fifo, now_ns);
    while (may_drop(queues) && flow->fifo.head && codel_objects(queues, flow, now_ns)) {
        if (rg_mark_congestion(queues->settings->framing, flow->fifo.head->data, flow->fifo.head->bytes)) {
            queues->statistics->marked_packets++;
            return;
        }
        drop_head(queues, &flow->fifo, RG_DROP_CODEL);
    }
}

/* Urgent flows go first while their budget lasts, and last after that. */
static rg_round *next_round(rg_queues *queues, int64_t now_ns) {
    if (queues->urgent.head && queues->urgent_bucket_ns <= now_ns)
        return &queues->urgent;
    return queues->fresh.head ? &queues->fresh : queues->old.head ? &queues->old : &queues->urgent;
}

static bool fits(const rg_fifo *fifo, uint32_t room) {
    return fifo->head && RG_LENGTH_BYTES + fifo->head->bytes <= room;
}

static rg_packet *pop_bulk(rg_queues *queues, uint32_t block, uint32_t room, int64_t delay_ns,
                           int64_t now_ns) {
    queues->held_until_ns = 0;
    uint32_t held_flows = 0;
    for (rg_round *round; (round = next_round(queues, now_ns))->head;) {
        rg_flow *flow = round->head;
        if (flow->deficit <= 0) {
            flow->deficit += QUANTUM_BYTES;
            if (round == &queues->old)
                queues->granted_bytes += most(QUANTUM_BYTES / round->count, 1);
            leave(round);
            join(round == &queues->urgent ? round : &queues->old, flow);
            continue;
        }
        control_delay(queues, flow, now_ns);
        if (!flow->fifo.head) {
            leave(round);
            flow->granted_bytes = queues->granted_bytes;
            continue;
        }
        int64_t release_ns = flow->fifo.head->queued_ns + queues->drain.lead_ns - delay_ns;
        if (flow->fifo.head->steadied && release_ns > now_ns) {
            queues->held_until_ns = held_flows ? least(queues->held_until_ns, release_ns) : release_ns;
            leave(round);
            join(&queues->old, flow);
            if (++held_flows >= queues->old.count + queues->fresh.count + queues->urgent.count)
                return NULL;
            continue;
        }
        if (!fits(&flow->fifo, room))
            return NULL;
        rg_packet *packet = take_head(queues, &flow->fifo);
        queues->waiting_since_ns = most(queues->waiting_since_ns, packet->queued_ns);
        flow->deficit -= packet->bytes;
        flow->has_block = true;
        flow->last_block = block;
        if (round == &queues->urgent && queues->urgent_bucket_ns <= now_ns)
            spend(&queues->urgent_bucket_ns, packet->bytes, queues->drain.capacity * EXPRESS_SHARE,
                  now_ns - BUCKET_DEPTH_NS);
        return packet;
    }
    return NULL;
}

rg_packet *rg_queues_pop(rg_queues *queues, rg_lane lane, uint32_t block, uint32_t room, int64_t delay_ns,
                         int64_t now_ns) {
    if (lane == RG_LANE_BULK)
        return pop_bulk(queues, block, room, delay_ns, now_ns);
    drop_expired(queues, &queues->express, now_ns);
    return fits(&queues->express, room) ? take_head(queues, &queues->express) : NULL;
}

uint64_t rg_queues_bytes(const rg_queues *queues, rg_lane lane) {
    return lane == RG_LANE_BULK ? queues->bulk_bytes : queues->express.bytes;
}

void rg_queues_sweep(rg_queues *queues, int64_t now_ns, int64_t *deadline_ns) {
    if (!(queues->bulk_bytes || queues->express.bytes) ||
        !has_come(queues->next_sweep_ns, now_ns, deadline_ns))
        return;
    drop_expired(queues, &queues->express, now_ns);
    EACH_WAITING_FLOW(flow, queues) {
        drop_expired(queues, &flow->fifo, now_ns);
    }
    queues->next_sweep_ns = now_ns + CODEL_INTERVAL_NS;
    *deadline_ns = least(*deadline_ns, queues->next_sweep_ns);
}

void rg_queues_clear(rg_queues *queues) {
    while (queues->express.head)
        free(take_head(queues, &queues->express));
    EACH_WAITING_FLOW(flow, queues) {
        while (flow->fifo.head)
            free(take_head(queues, &flow->fifo));
    }
}
