/* Reads the headers in front of a packet's IP: Ethernet, VLAN tags, PPPoE, MPLS, and the frames that MPLS and
 * 802.1ah carry. Any bytes are safe. */
#pragma once
#include "base/numbers.h"
#include "wire/settings.h"

/* Frames by which switches and routers learn that a link lives. Each kind has queues of its own, so that a
 * flood of one does not silence another. */
typedef enum {
    RG_CONTROL_NONE,
    RG_CONTROL_LINK, /* LACP, STP, LLDP, 802.1X, IS-IS */
    RG_CONTROL_OAM,  /* CFM, ring protection, and MPLS's associated channel */
    RG_CONTROL_BFD,
    RG_CONTROL_KINDS,
} rg_control_kind;

typedef struct {
    uint64_t hash;      /* of the tags, sessions and labels; with no IP, of all that tells flows apart */
    uint32_t ip;        /* where a whole IP header starts, or 0 */
    uint8_t priority;   /* the outermost priority bits that are set */
    uint8_t control;    /* an rg_control_kind */
    bool is_subscriber; /* the packet is inside a PPPoE session, so it is not the network's own */
    bool is_guessed;    /* MPLS does not say what it carries */
} rg_headers;

rg_headers rg_headers_read(rg_framing framing, const uint8_t *packet, size_t bytes, uint64_t seed);

static inline uint64_t rg_hash_word(uint64_t hash, uint64_t word) {
    hash ^= word;
    return (hash ^ hash >> 32) * 0x9e3779b97f4a7c15;
}

/* Without a last round, neighbouring ports would collide in whole runs. */
static inline uint32_t rg_hash_finish(uint64_t hash) {
    return rg_hash_word(hash, 0) >> 32;
}

/* `bytes` is a multiple of four. */
static inline uint64_t rg_hash_bytes(uint64_t hash, const uint8_t *data, size_t bytes) {
    for (size_t at = 0; at < bytes; at += 8)
        hash = rg_hash_word(hash, rg_load(data + at, 4) |
                                      (at + 4 < bytes ? (uint64_t)rg_load(data + at + 4, 4) << 32 : 0));
    return hash;
}
