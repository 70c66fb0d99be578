/* Where packets wait for a block: four classes, each with fair queueing (RFC 8290), and the express lane.
 *
 * Voice, video and background each have a share of the capacity, and go before best effort while they keep to
 * it. Beyond it they get what best effort leaves. Each class has a lane, if the far end knows of classes.
 *
 * Voice and sparse best-effort flows go express within a budget. Such a flow stays in order across the lanes:
 * it leaves its class's lane only when its last block there is delivered, and when it comes back, that lane
 * waits for the express blocks that were cut before.
 *
 * Control frames are voice, with queues and a budget of their own, so that a flood of voice leaves them
 * alone.
 */
#pragma once
#include "queue/flow.h"
#include "wire/record.h"

enum { RG_RECORD_FLOWS = 1024 }; /* queues for each class */

typedef struct {
    rg_flow *head, *tail;
    uint32_t count;
} rg_round;

typedef struct {
    rg_round fresh, old;
    uint64_t bytes;
    double granted_bytes; /* so far, to a flow that has always been among the old */
    int64_t share_ns;     /* a token bucket */
} rg_class_queue;

/* Counts the flows that have sent since a moment. */
typedef struct {
    int64_t since_ns;
    uint32_t flows;
    int64_t until_ns; /* they were a crowd, and count as one until then */
} rg_crowd;

/* A lane's blocks from `first` to before `end` are cut and not yet delivered. */
typedef struct {
    uint32_t first, end;
} rg_span;

typedef struct {
    const rg_settings *settings;
    rg_drain drain;
    bool has_lanes; /* one way, all classes share the bulk lane */
    rg_statistics *statistics;
    uint64_t seed;
    bool has_crossed; /* a flow has left the express lane; the cutter of the next block clears this */
    rg_packet_pool pool;
    rg_fifo express;
    rg_crowd crowds[2]; /* of large packets and of small, so that downloads do not crowd out a ping */
    uint64_t bulk_bytes, bulk_packets; /* of all classes */
    int64_t waiting_since_ns;          /* about when the oldest of those came */
    rg_class_queue classes[RG_CLASSES];
    int64_t sparse_bucket_ns, voice_bucket_ns, control_buckets_ns[RG_CONTROL_KINDS], next_sweep_ns;
    uint64_t record_bytes; /* what those among the bulk cost; their sender bounds it */
    rg_flow flows[RG_FLOW_QUEUES], record_flows[RG_CLASSES][RG_RECORD_FLOWS];
} rg_queues;

static inline bool rg_lane_feeds_express(rg_lane lane) {
    return lane == RG_LANE_BULK || lane == RG_LANE_VOICE;
}

rg_lane rg_queues_lane_of(const rg_queues *queues, rg_traffic_class traffic_class);
/* The classes, in the order in which they are served now. */
void rg_queues_rank(const rg_queues *queues, rg_traffic_class order[RG_CLASSES], int64_t now_ns);
void rg_queues_push(rg_queues *queues, const uint8_t *data, size_t bytes, const rg_span undelivered[RG_LANES],
                    int64_t now_ns);
/* The lane's next packet, for the block of this number, unless it takes more than `room`. The caller frees
 * the packet. */
rg_packet *rg_queues_pop(rg_queues *queues, rg_lane lane, uint32_t block, uint32_t room, int64_t now_ns);
uint64_t rg_queues_bytes(const rg_queues *queues, rg_lane lane);
/* Drops what has waited too long, also while nothing is popped. */
void rg_queues_sweep(rg_queues *queues, int64_t now_ns, int64_t *deadline_ns);
rg_flow *rg_queues_record_flow(rg_queues *queues, rg_record record);
/* They mean nothing to a new run of the far end. */
void rg_queues_forget_records(rg_queues *queues);
void rg_queues_clear(rg_queues *queues);
