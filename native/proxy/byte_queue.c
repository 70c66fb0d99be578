#include "proxy/byte_queue.h"

#include <stdlib.h>

#include "base/numbers.h"

enum { LEAST_CHUNK_BYTES = 4096 }; /* so that tiny records cost no more than their bytes */

typedef struct rg_chunk {
    struct rg_chunk *next;
    uint32_t first, end, size;
    uint8_t data[];
} rg_chunk;

bool rg_byte_queue_add(rg_byte_queue *queue, const uint8_t *data, size_t bytes) {
    while (bytes) {
        if (!queue->head || queue->tail->end == queue->tail->size) {
            size_t size = most(bytes, LEAST_CHUNK_BYTES);
            rg_chunk *chunk = malloc(sizeof *chunk + size);
            if (!chunk)
                return false;
            *chunk = (rg_chunk){.size = size};
            *(queue->head ? &queue->tail->next : &queue->head) = chunk;
            queue->tail = chunk;
        }
        size_t taken = least(bytes, queue->tail->size - queue->tail->end);
        memcpy(queue->tail->data + queue->tail->end, data, taken);
        queue->tail->end += taken;
        queue->bytes += taken;
        data += taken;
        bytes -= taken;
    }
    return true;
}

const uint8_t *rg_byte_queue_peek(const rg_byte_queue *queue, size_t *bytes) {
    *bytes = queue->head->end - queue->head->first;
    return queue->head->data + queue->head->first;
}

void rg_byte_queue_drop(rg_byte_queue *queue, size_t bytes) {
    for (queue->bytes -= bytes; bytes;) {
        rg_chunk *chunk = queue->head;
        size_t dropped = least(bytes, chunk->end - chunk->first);
        bytes -= dropped;
        if ((chunk->first += dropped) == chunk->end) {
            queue->head = chunk->next;
            free(chunk);
        }
    }
}
