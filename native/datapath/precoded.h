/* Ready-made messages, which pass a one-way datapath without entering its blocks.
 *
 * Files without feedback are coded over seconds and over several passes, which takes a disk. So the caller
 * makes and reads their symbols, and the datapath only paces, seals and opens them. They cross its boundary
 * in batches: a zero byte, the length of one message (2 bytes), then messages of that length. On the wire
 * they are known by an ack delay, which has no other use one way.
 */
#pragma once
#include "wire/message.h"

typedef struct rg_message_batch {
    struct rg_message_batch *next;
    uint32_t bytes;
    uint8_t data[];
} rg_message_batch;

typedef struct {
    rg_message_batch *head, *tail;
    uint64_t bytes;
} rg_batch_queue;

typedef struct {
    rg_batch_queue outgoing, incoming;
    uint32_t taken_bytes; /* of the messages in the first outgoing batch */
    int64_t gathered_due_ns;
    uint32_t gathered_bytes;
    uint8_t gathered[RG_MAX_PACKET_BYTES]; /* the next incoming batch */
} rg_precoded;

static inline bool rg_precoded_claims(uint8_t lead) {
    return rg_lead_kind(lead) != RG_KIND_REPORT && rg_lead_ack_delay(lead) != RG_ACK_NONE;
}

/* For the counters: all else is repair. */
static inline bool rg_precoded_is_source(uint8_t lead) {
    return rg_lead_kind(lead) == RG_KIND_SYMBOL;
}

/* False if it is no batch, or memory ran out. */
bool rg_precoded_offer(rg_precoded *precoded, const uint8_t *batch, size_t bytes);
/* The length of the next message to send, or 0. */
uint32_t rg_precoded_next_bytes(const rg_precoded *precoded);
void rg_precoded_take(rg_precoded *precoded, uint8_t *message);

void rg_precoded_gather(rg_precoded *precoded, const uint8_t *message, size_t bytes, int64_t now_ns);
/* Ends a batch that has waited long enough for more messages. */
void rg_precoded_expire(rg_precoded *precoded, int64_t now_ns, int64_t *deadline_ns);
/* The first incoming batch, or NULL. */
const uint8_t *rg_precoded_peek(const rg_precoded *precoded, size_t *bytes);
/* False if there was none. */
bool rg_precoded_consume(rg_precoded *precoded);

void rg_precoded_free(rg_precoded *precoded);
