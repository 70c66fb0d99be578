#include "datapath/bypass.h"

#include <stdlib.h>
#include <string.h>

#include "wire/symbol.h"

#define GATHER_NS (10 * MS)

enum { PEER_AT = 1, LENGTH_AT = 9, HEADER_BYTES = 11 };

static uint32_t message_bytes(const uint8_t *batch) {
    return rg_load(batch + LENGTH_AT, HEADER_BYTES - LENGTH_AT);
}

static bool push(rg_batch_queue *queue, const uint8_t *data, size_t bytes) {
    rg_message_batch *batch = malloc(sizeof *batch + bytes);
    if (!batch)
        return false;
    batch->next = NULL;
    batch->bytes = bytes;
    memcpy(batch->data, data, bytes);
    *(queue->head ? &queue->tail->next : &queue->head) = batch;
    queue->tail = batch;
    queue->bytes += bytes;
    return true;
}

static bool pop(rg_batch_queue *queue) {
    rg_message_batch *batch = queue->head;
    if (!batch)
        return false;
    queue->head = batch->next;
    queue->bytes -= batch->bytes;
    free(batch);
    return true;
}

bool rg_bypass_is_source(const uint8_t *message, size_t bytes) {
    rg_fragment symbol;
    return rg_lead_kind(message[0]) == RG_KIND_SYMBOL && rg_fragment_read(&symbol, message, bytes) &&
           symbol.esi < symbol.shape.k;
}

bool rg_bypass_offer(rg_bypass *bypass, const uint8_t *batch, size_t bytes) {
    uint32_t each = bytes > HEADER_BYTES && !batch[0] ? message_bytes(batch) : 0;
    return each && each <= RG_MAX_DATAGRAM_BYTES - RG_SEAL_BYTES && (bytes - HEADER_BYTES) % each == 0 &&
           push(&bypass->outgoing, batch, bytes);
}

uint32_t rg_bypass_next_bytes(const rg_bypass *bypass) {
    return bypass->outgoing.head ? message_bytes(bypass->outgoing.head->data) : 0;
}

void rg_bypass_take(rg_bypass *bypass, uint8_t *message) {
    const rg_message_batch *batch = bypass->outgoing.head;
    uint32_t bytes = message_bytes(batch->data);
    memcpy(message, batch->data + HEADER_BYTES + bypass->taken_bytes, bytes);
    bypass->taken_bytes += bytes;
    if (HEADER_BYTES + bypass->taken_bytes == batch->bytes) {
        pop(&bypass->outgoing);
        bypass->taken_bytes = 0;
    }
}

static void end_batch(rg_bypass *bypass) {
    push(&bypass->incoming, bypass->gathered, bypass->gathered_bytes); /* a failure is one more erasure */
    bypass->gathered_bytes = 0;
}

void rg_bypass_gather(rg_bypass *bypass, uint64_t peer, const uint8_t *message, size_t bytes,
                      int64_t now_ns) {
    uint8_t header[HEADER_BYTES] = {0};
    rg_store(header + PEER_AT, peer, 4);
    rg_store(header + PEER_AT + 4, peer >> 32, 4);
    rg_store(header + LENGTH_AT, bytes, HEADER_BYTES - LENGTH_AT);
    if (bypass->gathered_bytes && (memcmp(header, bypass->gathered, HEADER_BYTES) ||
                                   bypass->gathered_bytes + bytes > RG_MAX_PACKET_BYTES))
        end_batch(bypass);
    if (!bypass->gathered_bytes) {
        memcpy(bypass->gathered, header, HEADER_BYTES);
        bypass->gathered_bytes = HEADER_BYTES;
        bypass->gathered_due_ns = now_ns + GATHER_NS;
    }
    memcpy(bypass->gathered + bypass->gathered_bytes, message, bytes);
    bypass->gathered_bytes += bytes;
}

void rg_bypass_expire(rg_bypass *bypass, int64_t now_ns, int64_t *deadline_ns) {
    if (bypass->gathered_bytes && has_come(bypass->gathered_due_ns, now_ns, deadline_ns))
        end_batch(bypass);
}

const uint8_t *rg_bypass_peek(const rg_bypass *bypass, size_t *bytes) {
    const rg_message_batch *batch = bypass->incoming.head;
    if (!batch)
        return NULL;
    *bytes = batch->bytes;
    return batch->data;
}

bool rg_bypass_consume(rg_bypass *bypass) {
    return pop(&bypass->incoming);
}

void rg_bypass_free(rg_bypass *bypass) {
    while (pop(&bypass->outgoing) || pop(&bypass->incoming))
        ;
}
