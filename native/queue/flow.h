/* One flow's queue, and what keeps it short: CoDel (RFC 8289), expiry, and the thinning of TCP's ACKs. */
#pragma once
#include "queue/classify.h"
#include "queue/drain.h"
#include "queue/packet.h"

#define RG_CODEL_INTERVAL_NS (100 * MS)

typedef struct {
    rg_packet *head, *tail;
    uint32_t bytes; /* as in a block, with each packet's length */
} rg_fifo;

typedef struct rg_flow {
    rg_fifo fifo;
    struct rg_flow *next; /* in its round */
    bool in_round, has_block, was_express, dropping;
    uint32_t last_block;
    int32_t deficit;
    double granted_bytes; /* as its class had it when the flow left its round */
    int64_t above_ns;     /* since when packets have waited longer than the target; 0 if they do not */
    int64_t next_drop_ns;
    int64_t bucket_ns;
} rg_flow;

/* Whether the flow's first packet should carry a sign of congestion. */
bool rg_flow_codel_objects(rg_flow *flow, const rg_drain *drain, const rg_settings *settings, int64_t now_ns);
/* Copies the packet over the flow's last, if both are ACKs that have to wait and it says all that the last
 * does. */
bool rg_flow_thin_acks(rg_flow *flow, const rg_packet *packet, rg_framing framing);
