#include "queue/queues.h"

#include <math.h>
#include <string.h>

#include "base/token_bucket.h"

#define BUCKET_DEPTH_NS (10 * MS) /* how far ahead of its rate an express bucket may be spent */
#define SPARSE_RATE (2 * MBIT)
#define SPARSE_SMALL_RATE (16 * MBIT) /* the ACKs of a few gigabits */
#define CROWD_SILENCE_NS (400 * MS)   /* in a crowd, a flow is sparse only after this: a ping, DNS, a SYN */
#define EXPRESS_SHARE 0.25            /* of the capacity: once for sparse flows, and once for voice */
#define EXPRESS_LINK_SHARE 0.3        /* likewise, of the one link that carries the lane */
#define CONTROL_SHARE 0.25            /* of the rate that those give, for each kind of control frame */
#define LEAST_EXPRESS_RATE (1 * MBIT) /* below that, the lane turns to another link anyway */

enum {
    QUANTUM_BYTES = 4096,
    LEAST_QUANTUM_BYTES = 256,
    ROUND_BYTES = 256 << 10,
    LATE_QUANTA = 32,
    SMALL_BYTES = 256,          /* ACKs, voice, DNS */
    MAX_EXPRESS_BYTES = 9100,   /* a jumbo frame */
    PACKET_OVERHEAD_BYTES = 48, /* its header here, and malloc's */
    OVERFLOW_DROPS = 64,        /* from one flow at a time */
    CROWD_FLOWS = 512,          /* that send within a tenth of a second */
    CONTROL_FLOWS = 64,         /* queues for each kind of control frame */
    MARKED_FLOWS = 1024,        /* queues for each class but best effort, which has the rest */
    FIRST_CONTROL_FLOW = RG_FLOW_QUEUES - (RG_CONTROL_KINDS - 1) * CONTROL_FLOWS,
};

/* The shares are CAKE's. A burst may run so far ahead of its share: for video, a key frame. */
static const struct {
    rg_lane lane;
    double share;
    int64_t burst_ns;
    uint32_t first_flow, flows;
} traits[RG_CLASSES] = {
    [RG_CLASS_VOICE] = {RG_LANE_VOICE, 1.0 / 4, BUCKET_DEPTH_NS, 0, MARKED_FLOWS},
    [RG_CLASS_VIDEO] = {RG_LANE_VIDEO, 1.0 / 2, RG_CODEL_INTERVAL_NS, MARKED_FLOWS, MARKED_FLOWS},
    [RG_CLASS_BACKGROUND] = {RG_LANE_BACKGROUND, 1.0 / 16, BUCKET_DEPTH_NS, 2 * MARKED_FLOWS, MARKED_FLOWS},
    [RG_CLASS_BEST_EFFORT] = {RG_LANE_BULK, 0, 0, 3 * MARKED_FLOWS, FIRST_CONTROL_FLOW - 3 * MARKED_FLOWS},
};

static rg_flow *find_flow(rg_queues *queues, rg_class class) {
    uint32_t first = class.control ? FIRST_CONTROL_FLOW + (class.control - 1) * CONTROL_FLOWS
                                   : traits[class.traffic_class].first_flow;
    uint64_t flows = class.control ? CONTROL_FLOWS : traits[class.traffic_class].flows;
    return &queues->flows[first + (class.flow * flows >> 32)];
}

rg_flow *rg_queues_record_flow(rg_queues *queues, rg_record record) {
    uint32_t flow = record.stream + rg_record_is_answer(record) * (RG_RECORD_FLOWS / 2);
    return &queues->record_flows[record.traffic_class][flow % RG_RECORD_FLOWS];
}

rg_lane rg_queues_lane_of(const rg_queues *queues, rg_traffic_class traffic_class) {
    return queues->has_lanes ? traits[traffic_class].lane : RG_LANE_BULK;
}

/* Shares. */

/* A class that has used its share ranks after best effort, by when it will have some again. */
static int64_t rank_of(const rg_queues *queues, rg_traffic_class traffic_class, int64_t now_ns) {
    int64_t over_ns = queues->classes[traffic_class].share_ns - traits[traffic_class].burst_ns - now_ns;
    return traffic_class == RG_CLASS_BEST_EFFORT ? 0
           : over_ns > 0                         ? over_ns
                                                 : (int)traffic_class - RG_CLASSES;
}

void rg_queues_rank(const rg_queues *queues, rg_traffic_class order[RG_CLASSES], int64_t now_ns) {
    for (rg_traffic_class each = 0; each < RG_CLASSES; each++) {
        unsigned place = each;
        for (; place && rank_of(queues, each, now_ns) < rank_of(queues, order[place - 1], now_ns); place--)
            order[place] = order[place - 1];
        order[place] = each;
    }
}

/* What a class borrows beyond its share is held against it for about one block. */
static void charge(rg_queues *queues, const rg_packet *packet, int64_t now_ns) {
    rg_class_statistics *statistics = &queues->statistics->classes[packet->traffic_class];
    statistics->sent_packets++;
    statistics->sent_bytes += packet->bytes;
    statistics->waited_ns += now_ns - packet->queued_ns;
    int64_t *share_ns = &queues->classes[packet->traffic_class].share_ns;
    double overhead = queues->settings->feedback == RG_FEEDBACK_NONE ? queues->settings->overhead : 0;
    double rate =
        traits[packet->traffic_class].share * queues->drain.capacity * RG_PAYLOAD_SHARE / (1 + overhead);
    if (rate) {
        *share_ns = least(
            *share_ns,
            now_ns + traits[packet->traffic_class].burst_ns +
                (int64_t)((queues->drain.rtt_ns * queues->drain.capacity + RG_MAX_PACKET_BYTES) / rate));
        /* A packet that waited has earned its share meanwhile. */
        spend(share_ns, packet->bytes, rate, packet->queued_ns);
    }
}

/* Packets and flows. */

static uint32_t record_cost(const rg_packet *packet) {
    return packet->is_record ? RG_LENGTH_BYTES + packet->bytes + PACKET_OVERHEAD_BYTES : 0;
}

static void append(rg_queues *queues, rg_fifo *fifo, rg_packet *packet) {
    packet->next = NULL;
    *(fifo->head ? &fifo->tail->next : &fifo->head) = packet;
    fifo->tail = packet;
    fifo->bytes += RG_LENGTH_BYTES + packet->bytes;
    if (fifo != &queues->express) {
        queues->classes[packet->traffic_class].bytes += RG_LENGTH_BYTES + packet->bytes;
        queues->bulk_bytes += RG_LENGTH_BYTES + packet->bytes;
        queues->bulk_packets++;
        queues->record_bytes += record_cost(packet);
    }
}

static rg_packet *take_head(rg_queues *queues, rg_fifo *fifo) {
    rg_packet *packet = fifo->head;
    fifo->head = packet->next;
    fifo->bytes -= RG_LENGTH_BYTES + packet->bytes;
    if (fifo != &queues->express) {
        queues->classes[packet->traffic_class].bytes -= RG_LENGTH_BYTES + packet->bytes;
        queues->bulk_bytes -= RG_LENGTH_BYTES + packet->bytes;
        queues->bulk_packets--;
        queues->record_bytes -= record_cost(packet);
    }
    return packet;
}

static void drop_head(rg_queues *queues, rg_fifo *fifo, rg_drop_reason reason) {
    queues->statistics->classes[fifo->head->traffic_class].dropped_packets++;
    queues->statistics->drops[reason]++;
    rg_packet_free(&queues->pool, take_head(queues, fifo));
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

/* Among thousands of flows, a round of full quanta would outlast the time that a packet may wait. */
static int32_t quantum_of(const rg_class_queue *queue) {
    return queue->old.count <= ROUND_BYTES / QUANTUM_BYTES
               ? QUANTUM_BYTES
               : most(ROUND_BYTES / queue->old.count, LEAST_QUANTUM_BYTES);
}

/* While it is away, a flow earns what the waiting ones are granted, up to a quantum. So one that keeps under
 * its fair share is always fresh, and does not wait out a round of a thousand others. */
static void enter(rg_class_queue *queue, rg_flow *flow) {
    flow->deficit =
        least(flow->deficit + (int64_t)(queue->granted_bytes - flow->granted_bytes), quantum_of(queue));
    join(flow->deficit > 0 ? &queue->fresh : &queue->old, flow);
}

#define EACH_WAITING_FLOW(flow, queues)                                                                      \
    for (int round_ = 0; round_ < 2 * RG_CLASSES; round_++)                                                  \
        for (rg_flow *flow = round_ % 2 ? queues->classes[round_ / 2].old.head                               \
                                        : queues->classes[round_ / 2].fresh.head;                            \
             flow; flow = flow->next)

static bool may_drop(const rg_queues *queues) {
    return queues->settings->framing != RG_FRAMING_STREAM;
}

static bool may_drop_head(const rg_queues *queues, const rg_fifo *fifo) {
    return may_drop(queues) && fifo->head && !fifo->head->is_record;
}

static bool is_overfull(const rg_queues *queues) {
    return queues->bulk_bytes + queues->bulk_packets * PACKET_OVERHEAD_BYTES - queues->record_bytes >
           queues->settings->window_bytes / 2;
}

/* Trims the fullest class, so that a flood of small flows in one cannot push out a large flow in another. It
 * trims all flows that are nearly its fattest, so that the more there are to search, the rarer the search. */
static void shed(rg_queues *queues) {
    uint64_t bytes[RG_CLASSES] = {0};
    uint32_t fattest_bytes[RG_CLASSES] = {0};
    EACH_WAITING_FLOW(flow, queues) {
        if (may_drop_head(queues, &flow->fifo)) {
            rg_traffic_class its = flow->fifo.head->traffic_class;
            bytes[its] += flow->fifo.bytes;
            fattest_bytes[its] = most(fattest_bytes[its], flow->fifo.bytes);
        }
    }
    rg_traffic_class fullest = 0;
    for (rg_traffic_class each = 0; each < RG_CLASSES; each++)
        fullest = bytes[each] > bytes[fullest] ? each : fullest;
    uint32_t keep_bytes = fattest_bytes[fullest] - fattest_bytes[fullest] / 8 - 1;
    EACH_WAITING_FLOW(flow, queues) {
        for (unsigned i = 0; i < OVERFLOW_DROPS && flow->fifo.bytes > keep_bytes &&
                             may_drop_head(queues, &flow->fifo) && flow->fifo.head->traffic_class == fullest;
             i++)
            drop_head(queues, &flow->fifo, RG_DROP_OVERFLOW);
    }
}

/* Coming in. */

static double express_rate(const rg_queues *queues) {
    return fmin(queues->drain.capacity * EXPRESS_SHARE,
                fmax(queues->drain.express_capacity * EXPRESS_LINK_SHARE, LEAST_EXPRESS_RATE));
}

/* On a trunk nearly every flow is light. Were they all sent twice, that would fill the second link, and voice
 * would have the lane no more to itself than it has the others. */
static bool is_in_crowd(rg_crowd *crowd, const rg_flow *flow, int64_t now_ns) {
    if (now_ns - crowd->since_ns > RG_CODEL_INTERVAL_NS)
        *crowd = (rg_crowd){.since_ns = now_ns, .until_ns = crowd->until_ns};
    if (flow->bucket_ns < crowd->since_ns && ++crowd->flows >= CROWD_FLOWS)
        crowd->until_ns = now_ns + SECOND;
    return now_ns < crowd->until_ns && now_ns - flow->bucket_ns < CROWD_SILENCE_NS;
}

/* Charges the flow for every packet, so that a busy one stays out of the express lane. */
static bool is_sparse(const rg_queues *queues, rg_flow *flow, size_t bytes, int64_t now_ns) {
    bool sparse = flow->bucket_ns < now_ns + BUCKET_DEPTH_NS;
    double rate = bytes <= SMALL_BYTES ? fmin(express_rate(queues) / 2, SPARSE_SMALL_RATE)
                                       : fmin(express_rate(queues) / 8, SPARSE_RATE);
    spend(&flow->bucket_ns, bytes, rate, now_ns);
    flow->bucket_ns = least(flow->bucket_ns, now_ns + RG_CODEL_INTERVAL_NS);
    return sparse;
}

static bool is_vital(rg_queues *queues, rg_control_kind kind, size_t bytes, bool sparse, int64_t now_ns) {
    if (!kind || !sparse || queues->control_buckets_ns[kind] > now_ns + BUCKET_DEPTH_NS)
        return false;
    spend(&queues->control_buckets_ns[kind], bytes, CONTROL_SHARE * express_rate(queues), now_ns);
    return true;
}

static bool goes_express(rg_queues *queues, rg_flow *flow, const rg_packet *packet, bool sparse,
                         rg_span undelivered) {
    bool is_voice = packet->traffic_class == RG_CLASS_VOICE;
    flow->has_block &= flow->last_block - undelivered.first < undelivered.end - undelivered.first;
    if (!may_drop(queues) || !queues->has_lanes || flow->fifo.head || flow->has_block ||
        !(is_voice || (sparse && packet->traffic_class == RG_CLASS_BEST_EFFORT)) ||
        packet->bytes > MAX_EXPRESS_BYTES || queues->express.bytes > queues->settings->window_bytes / 64)
        return false;
    if (packet->is_vital)
        return true;
    /* Large packets and ACKs leave half of the budget to the others. */
    int64_t *bucket_ns = is_voice ? &queues->voice_bucket_ns : &queues->sparse_bucket_ns;
    if (*bucket_ns >
        packet->queued_ns + BUCKET_DEPTH_NS / (packet->bytes <= SMALL_BYTES && !packet->is_ack ? 1 : 2))
        return false;
    spend(bucket_ns, packet->bytes, express_rate(queues), packet->queued_ns);
    return true;
}

static void enqueue(rg_queues *queues, rg_flow *flow, rg_packet *packet) {
    queues->has_crossed |= flow->was_express;
    flow->was_express = false;
    if (rg_flow_thin_acks(flow, packet, queues->settings->framing)) {
        queues->statistics->drops[RG_DROP_THINNED]++;
        rg_packet_free(&queues->pool, packet);
        return;
    }
    if (!queues->bulk_bytes)
        queues->waiting_since_ns = packet->queued_ns;
    append(queues, &flow->fifo, packet);
    if (!flow->in_round)
        enter(&queues->classes[packet->traffic_class], flow);
    while (may_drop(queues) && is_overfull(queues))
        shed(queues);
}

void rg_queues_push(rg_queues *queues, const uint8_t *data, size_t bytes, const rg_span undelivered[RG_LANES],
                    int64_t now_ns) {
    bool is_record = queues->settings->framing == RG_FRAMING_IP && rg_is_record(data, bytes);
    rg_class class = is_record ? (rg_class){.traffic_class = rg_record_read(data).traffic_class}
                               : rg_classify(queues->settings, data, bytes, queues->seed);
    rg_flow *flow =
        is_record ? rg_queues_record_flow(queues, rg_record_read(data)) : find_flow(queues, class);
    __builtin_prefetch(&flow->bucket_ns); /* it comes while the packet is copied */
    rg_class_statistics *statistics = &queues->statistics->classes[class.traffic_class];
    statistics->offered_packets++;
    statistics->offered_bytes += bytes;
    rg_packet *packet = rg_packet_new(&queues->pool, data, bytes);
    if (!packet) {
        statistics->dropped_packets++;
        queues->statistics->drops[RG_DROP_OVERFLOW]++;
        return;
    }
    packet->is_record = is_record;
    bool in_crowd = class.traffic_class == RG_CLASS_BEST_EFFORT &&
                    is_in_crowd(&queues->crowds[bytes <= SMALL_BYTES], flow, now_ns);
    bool sparse = is_sparse(queues, flow, bytes, now_ns) && !in_crowd;
    packet->queued_ns = now_ns;
    packet->traffic_class = class.traffic_class;
    packet->is_ack = class.is_tcp && !class.has_data && !class.opens;
    packet->is_tcp_data = class.has_data;
    packet->is_ecn_capable = class.is_ecn_capable;
    packet->is_vital = is_vital(queues, class.control, bytes, sparse, now_ns);
    if (goes_express(queues, flow, packet, sparse,
                     undelivered[rg_queues_lane_of(queues, class.traffic_class)])) {
        append(queues, &queues->express, packet);
        flow->was_express = true;
        queues->statistics->express_packets++;
    } else {
        enqueue(queues, flow, packet);
    }
}

/* Going out. */

static void drop_expired(rg_queues *queues, rg_fifo *fifo, int64_t now_ns) {
    while (may_drop_head(queues, fifo) &&
           now_ns - fifo->head->queued_ns > rg_most_wait_ns(&queues->drain, queues->settings))
        drop_head(queues, fifo, RG_DROP_EXPIRED);
}

static void control_delay(rg_queues *queues, rg_flow *flow, int64_t now_ns) {
    drop_expired(queues, &flow->fifo, now_ns);
    while (may_drop_head(queues, &flow->fifo) &&
           rg_flow_codel_objects(flow, &queues->drain, queues->settings, now_ns)) {
        if (rg_mark_congestion(queues->settings->framing, flow->fifo.head->data, flow->fifo.head->bytes)) {
            queues->statistics->marked_packets++;
            return;
        }
        drop_head(queues, &flow->fifo, RG_DROP_CODEL);
    }
}

/* In a crowd, the backlog of a long fade would all fall to the heavier flows, and expire there while the
 * others wait for nothing. A flood gains little by this: a few shares among hundreds. */
static int32_t quanta_for(const rg_queues *queues, const rg_flow *flow, int64_t now_ns) {
    bool is_late = now_ns < most(queues->crowds[0].until_ns, queues->crowds[1].until_ns) && flow->fifo.head &&
                   now_ns - flow->fifo.head->queued_ns > queues->settings->max_delay_ns / 2;
    return is_late ? LATE_QUANTA : 1;
}

/* The flow whose turn it is, if any has a packet. */
static rg_flow *next_flow(rg_queues *queues, rg_class_queue *queue, int64_t now_ns) {
    for (rg_round *round; (round = queue->fresh.head ? &queue->fresh : &queue->old)->head;) {
        rg_flow *flow = round->head;
        if (flow->deficit <= 0) {
            flow->deficit += quantum_of(queue) * quanta_for(queues, flow, now_ns);
            if (round == &queue->old)
                queue->granted_bytes += (double)quantum_of(queue) / round->count;
            leave(round);
            join(&queue->old, flow);
            continue;
        }
        control_delay(queues, flow, now_ns);
        if (flow->fifo.head)
            return flow;
        leave(round);
        flow->granted_bytes = queue->granted_bytes;
    }
    return NULL;
}

static rg_packet *pop_from(rg_queues *queues, rg_fifo *fifo, uint32_t room, int64_t now_ns) {
    if (!fifo->head || RG_LENGTH_BYTES + fifo->head->bytes > room)
        return NULL;
    charge(queues, fifo->head, now_ns);
    return take_head(queues, fifo);
}

rg_packet *rg_queues_pop(rg_queues *queues, rg_lane lane, uint32_t block, uint32_t room, int64_t now_ns) {
    if (lane == RG_LANE_EXPRESS) {
        drop_expired(queues, &queues->express, now_ns);
        return pop_from(queues, &queues->express, room, now_ns);
    }
    rg_traffic_class order[RG_CLASSES] = {RG_CLASS_BEST_EFFORT};
    bool only_best_effort = queues->classes[RG_CLASS_BEST_EFFORT].bytes == queues->bulk_bytes;
    if (!only_best_effort)
        rg_queues_rank(queues, order, now_ns);
    rg_flow *flow = NULL;
    for (unsigned place = 0; !flow && place < (only_best_effort ? 1 : RG_CLASSES); place++)
        if (rg_queues_lane_of(queues, order[place]) == lane)
            flow = next_flow(queues, &queues->classes[order[place]], now_ns);
    rg_packet *packet = flow ? pop_from(queues, &flow->fifo, room, now_ns) : NULL;
    if (packet) {
        queues->waiting_since_ns = most(queues->waiting_since_ns, packet->queued_ns);
        flow->deficit -= packet->is_vital ? 0 : packet->bytes;
        flow->has_block = true;
        flow->last_block = block;
    }
    return packet;
}

uint64_t rg_queues_bytes(const rg_queues *queues, rg_lane lane) {
    uint64_t bytes = lane == RG_LANE_EXPRESS ? queues->express.bytes : 0;
    for (rg_traffic_class each = 0; each < RG_CLASSES; each++)
        bytes += rg_queues_lane_of(queues, each) == lane ? queues->classes[each].bytes : 0;
    return bytes;
}

void rg_queues_sweep(rg_queues *queues, int64_t now_ns, int64_t *deadline_ns) {
    if (!(queues->bulk_bytes || queues->express.bytes) ||
        !has_come(queues->next_sweep_ns, now_ns, deadline_ns))
        return;
    drop_expired(queues, &queues->express, now_ns);
    EACH_WAITING_FLOW(flow, queues) {
        drop_expired(queues, &flow->fifo, now_ns);
    }
    queues->next_sweep_ns = now_ns + RG_CODEL_INTERVAL_NS;
    *deadline_ns = least(*deadline_ns, queues->next_sweep_ns);
}

static void forget_records(rg_queues *queues, rg_fifo *fifo) {
    for (const rg_packet *last = fifo->head ? fifo->tail : NULL; last;) {
        rg_packet *packet = take_head(queues, fifo);
        last = packet == last ? NULL : last;
        if (packet->is_record)
            rg_packet_free(&queues->pool, packet);
        else
            append(queues, fifo, packet);
    }
}

void rg_queues_forget_records(rg_queues *queues) {
    forget_records(queues, &queues->express);
    EACH_WAITING_FLOW(flow, queues) {
        forget_records(queues, &flow->fifo);
    }
}

void rg_queues_clear(rg_queues *queues) {
    while (queues->express.head)
        rg_packet_free(&queues->pool, take_head(queues, &queues->express));
    EACH_WAITING_FLOW(flow, queues) {
        while (flow->fifo.head)
            rg_packet_free(&queues->pool, take_head(queues, &flow->fifo));
    }
    rg_packet_pool_clear(&queues->pool);
}
