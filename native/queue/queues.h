/* Where packets wait for a block: fair queueing with CoDel (RFC 8290), and the express lane beside it.
 *
 * A sparse or urgent flow goes express within its budget. It stays in order across the lanes: it leaves
 * the bulk lane only when its last bulk block is delivered, and no bulk block is delivered before the express
 * blocks that were cut before it.
 */
#pragma once
#include "queue/drain.h"
#include "wire/message.h"

typedef struct rg_packet {
    struct rg_packet *next;
    int64_t queued_ns;
    uint32_t bytes;
    bool is_ack, is_tcp_data, steadied;
    uint8_t data[];
} rg_packet;

typedef struct {
    rg_packet *head, *tail;
    uint32_t bytes; /* as in a block, with each packet's length */
} rg_fifo;

typedef struct rg_flow {
    rg_fifo fifo;
    struct rg_flow *next; /* in its round */
    bool in_round, has_block, dropping;
    uint32_t last_block;
    int32_t deficit;
    uint64_t granted_bytes; /* as the queues had it when the flow left its round */
    uint32_t drops;         /* in this spell of dropping */
    int64_t above_ns;       /* since when packets have waited longer than the target; 0 if they do not */
    int64_t next_drop_ns;
    int64_t bucket_ns;
    int64_t steadied_until_ns;
} rg_flow;

typedef struct {
    rg_flow *head, *tail;
    uint32_t count;
} rg_round;

typedef struct {
    const rg_settings *settings;
    rg_drain drain;
    bool has_express_lane;
    rg_statistics *statistics;
    uint64_t seed;
    int64_t steadying_until_ns; /* a steadied packet may be on its way until then */
    int64_t held_until_ns;      /* when the first one may go that the last pop held back */
    rg_fifo express;
    uint64_t bulk_bytes, bulk_packets;
    int64_t waiting_since_ns; /* about when the oldest bulk packet came */
    rg_round urgent, fresh, old;
    uint64_t granted_bytes; /* so far, to a flow that has always been among the old */
    int64_t sparse_bucket_ns, urgent_bucket_ns, next_sweep_ns;
    rg_flow flows[RG_FLOW_QUEUES];
} rg_queues;

/* The bulk blocks from `first` to before `end` are cut and not yet delivered. */
typedef struct {
    uint32_t first, end;
} rg_span;

void rg_queues_push(rg_queues *queues, const uint8_t *data, size_t bytes, rg_span undelivered,
                    int64_t now_ns);
/* The lane's next packet, for the block of this number, unless it takes more than `room`. The caller frees
 * it. */
rg_packet *rg_queues_pop(rg_queues *queues, rg_lane lane, uint32_t block, uint32_t room, int64_t delay_ns,
                         int64_t now_ns);
uint64_t rg_queues_bytes(const rg_queues *queues, rg_lane lane);
/* Drops what has waited too long, also while nothing is popped. */
void rg_queues_sweep(rg_queues *queues, int64_t now_ns, int64_t *deadline_ns);
void rg_queues_clear(rg_queues *queues);
