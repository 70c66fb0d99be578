#include "datapath/precoded.h"

#include <stdlib.h>
#include <string.h>

#define GATHER_NS (10 * MS)

enum { LENGTH_AT = 1, HEADER_BYTES = 3 };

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

bool rg_precoded_offer(rg_precoded *precoded, const uint8_t *batch, size_t bytes) {
    uint32_t each = bytes > HEADER_BYTES && !batch[0] ? message_bytes(batch) : 0;
    return each && each <= RG_MAX_DATAGRAM_BYTES - RG_SEAL_BYTES && (bytes - HEADER_BYTES) % each == 0 &&
           push(&precoded->outgoing, batch, bytes);
}

uint32_t rg_precoded_next_bytes(const rg_precoded *precoded) {
    return precoded->outgoing.head ? message_bytes(precoded->outgoing.head->data) : 0;
}

void rg_precoded_take(rg_precoded *precoded, uint8_t *message) {
    const rg_message_batch *batch = precoded->outgoing.head;
    uint32_t bytes = message_bytes(batch->data);
    memcpy(message, batch->data + HEADER_BYTES + precoded->taken_bytes, bytes);
    precoded->taken_bytes += bytes;
    if (HEADER_BYTES + precoded->taken_bytes == batch->bytes) {
        pop(&precoded->outgoing);
        precoded->taken_bytes = 0;
    }
}

static void end_batch(rg_precoded *precoded) {
    push(&precoded->incoming, precoded->gathered,
         precoded->gathered_bytes); /* a failure is one more erasure */
    precoded->gathered_bytes = 0;
}

void rg_precoded_gather(rg_precoded *precoded, const uint8_t *message, size_t bytes, int64_t now_ns) {
    uint8_t header[HEADER_BYTES] = {0};
    rg_store(header + LENGTH_AT, bytes, HEADER_BYTES - LENGTH_AT);
    if (precoded->gathered_bytes && (memcmp(header, precoded->gathered, HEADER_BYTES) ||
                                     precoded->gathered_bytes + bytes > RG_MAX_PACKET_BYTES))
        end_batch(precoded);
    if (!precoded->gathered_bytes) {
        memcpy(precoded->gathered, header, HEADER_BYTES);
        precoded->gathered_bytes = HEADER_BYTES;
        precoded->gathered_due_ns = now_ns + GATHER_NS;
    }
    memcpy(precoded->gathered + precoded->gathered_bytes, message, bytes);
    precoded->gathered_bytes += bytes;
}

void rg_precoded_expire(rg_precoded *precoded, int64_t now_ns, int64_t *deadline_ns) {
    if (precoded->gathered_bytes && has_come(precoded->gathered_due_ns, now_ns, deadline_ns))
        end_batch(precoded);
}

const uint8_t *rg_precoded_peek(const rg_precoded *precoded, size_t *bytes) {
    const rg_message_batch *batch = precoded->incoming.head;
    if (!batch)
        return NULL;
    *bytes = batch->bytes;
    return batch->data;
}

bool rg_precoded_consume(rg_precoded *precoded) {
    return pop(&precoded->incoming);
}

void rg_precoded_free(rg_precoded *precoded) {
    while (pop(&precoded->outgoing) || pop(&precoded->incoming))
        ;
}
