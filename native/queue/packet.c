#include "queue/packet.h"

#include <stdlib.h>
#include <string.h>

enum { MOST_SPARE_BYTES = 512 << 10 }; /* what a pump offers in one turn */

static size_t steps_of(size_t bytes) {
    return (bytes + RG_POOL_STEP_BYTES - 1) / RG_POOL_STEP_BYTES;
}

static size_t memory_of(size_t steps) {
    return sizeof(rg_packet) + steps * RG_POOL_STEP_BYTES;
}

uint8_t *rg_packet_space(rg_packet_pool *pool) {
    if (!pool->offered)
        pool->offered = malloc(sizeof(rg_packet) + RG_MAX_PACKET_BYTES + 1);
    return pool->offered ? pool->offered->data : NULL;
}

static rg_packet *allocate(rg_packet_pool *pool, size_t steps) {
    rg_packet *packet = steps < RG_POOL_SIZES ? pool->spare[steps] : NULL;
    if (!packet)
        return malloc(memory_of(steps));
    pool->spare[steps] = packet->next;
    pool->spare_bytes -= memory_of(steps);
    return packet;
}

rg_packet *rg_packet_new(rg_packet_pool *pool, const uint8_t *data, size_t bytes) {
    rg_packet *packet;
    if (bytes >= RG_LARGE_PACKET_BYTES && pool->offered && data == pool->offered->data) {
        if ((packet = realloc(pool->offered, sizeof *packet + bytes)))
            pool->offered = NULL;
    } else if ((packet = allocate(pool, steps_of(bytes)))) {
        memcpy(packet->data, data, bytes);
    }
    if (packet) {
        packet->next = NULL;
        packet->bytes = bytes;
    }
    return packet;
}

void rg_packet_free(rg_packet_pool *pool, rg_packet *packet) {
    size_t steps = steps_of(packet->bytes);
    if (steps >= RG_POOL_SIZES || pool->spare_bytes >= MOST_SPARE_BYTES) {
        free(packet);
        return;
    }
    packet->next = pool->spare[steps];
    pool->spare[steps] = packet;
    pool->spare_bytes += memory_of(steps);
}

void rg_packet_pool_clear(rg_packet_pool *pool) {
    for (size_t steps = 0; steps < RG_POOL_SIZES; steps++)
        while (pool->spare[steps])
            free(allocate(pool, steps));
    free(pool->offered);
    pool->offered = NULL;
}
