/* The memory of packets, from the moment that they are offered until their block no longer needs them. */
#pragma once
#include "wire/message.h"

enum {
    RG_LARGE_PACKET_BYTES = 16384, /* from here on, a copy is worth avoiding */
    RG_POOL_STEP_BYTES = 32,
    RG_POOL_SIZES = 64, /* up to an ordinary MTU and more */
};

typedef struct rg_packet {
    struct rg_packet *next;
    int64_t queued_ns;
    uint32_t bytes;
    uint8_t traffic_class;
    bool is_record : 1; /* never dropped: see wire/record.h */
    bool is_ack : 1, is_tcp_data : 1, is_ecn_capable : 1;
    bool is_vital : 1; /* a control frame within its budget, which waits for no other flow */
    uint8_t data[];
} rg_packet;

/* Keeps some freed packets of each small size, since malloc costs such a packet more than all else here. */
typedef struct {
    rg_packet *spare[RG_POOL_SIZES];
    size_t spare_bytes;
    rg_packet *offered; /* holds the space that rg_packet_space gave */
} rg_packet_pool;

/* Room for RG_MAX_PACKET_BYTES and one more, the same until a packet is made of it. NULL without memory. */
uint8_t *rg_packet_space(rg_packet_pool *pool);
/* A packet with these bytes. A large one that begins that space takes it over, and any other is a copy. NULL
 * without memory. */
rg_packet *rg_packet_new(rg_packet_pool *pool, const uint8_t *data, size_t bytes);
void rg_packet_free(rg_packet_pool *pool, rg_packet *packet);
void rg_packet_pool_clear(rg_packet_pool *pool);
