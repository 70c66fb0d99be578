/* Test packets. Each ends in a stamp from which all its other bytes follow, so a sink needs no copy. */
#pragma once
#include "sim/sim.h"

enum {
    RG_SEGMENT_BYTES = 1500,
    RG_FILLER_BYTES = 1 << 17, /* any packet's body, from any of 65536 starts */
};

typedef struct {
    uint16_t flow : 15, reply : 1;
    uint16_t marks; /* in an acknowledgement: congestion marks so far */
    uint32_t bytes, sequence;
    uint32_t acknowledged; /* in an acknowledgement: the sequence number that it answers */
    int64_t born_ns;       /* a reply repeats it */
} rg_stamp;

typedef struct {
    rg_framing framing;
    uint8_t filler[RG_FILLER_BYTES];
} rg_packet_maker;

void rg_packet_maker_init(rg_packet_maker *maker, rg_framing framing, uint64_t seed);
/* The smallest size that holds the headers and the stamp. */
uint32_t rg_packet_least_bytes(const rg_packet_maker *maker, const rg_traffic *traffic);
/* Returns the length with the framing, which is at most RG_MAX_PACKET_BYTES. */
size_t rg_packet_make(const rg_packet_maker *maker, const rg_traffic *traffic, const rg_stamp *stamp,
                      uint8_t *packet);
/* Whether this is the packet that the stamp describes, but for a congestion mark where ECN allows one. */
bool rg_packet_check(const rg_packet_maker *maker, const rg_traffic *traffic, const rg_stamp *stamp,
                     const uint8_t *packet, size_t bytes, bool *marked);
