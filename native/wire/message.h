/* What all sealed datagrams share. docs/dev/protocol.md is the specification. */
#pragma once
#include "base/time.h"
#include "wire/settings.h"
#include "wire/statistics.h"

enum {
    RG_OUTER_BYTES = 6, /* link, key id and sequence number: in the clear, and the nonce */
    RG_TAG_BYTES = 16,
    RG_SEAL_BYTES = RG_OUTER_BYTES + RG_TAG_BYTES,
    RG_SYMBOL_HEADER_BYTES = 12,
    RG_FRAGMENT_HEADER_BYTES = 14,
    RG_SYMBOL_OVERHEAD_BYTES = RG_SEAL_BYTES + RG_SYMBOL_HEADER_BYTES,
    RG_MIN_SYMBOL_BYTES = 16,
    RG_MAX_SYMBOL_BYTES = RG_MAX_DATAGRAM_BYTES - RG_SYMBOL_OVERHEAD_BYTES,
    RG_MAX_BLOCK_BYTES = 0xffffff,
    RG_MAX_ESI = 0xffff,
    RG_BARRIER_BYTES =
        4, /* other blocks start with the number of the first express block that they need not wait for */
    RG_LENGTH_BYTES = 3,    /* before each packet in a block; zero ends the block */
    RG_RING_BLOCKS = 4096,  /* per lane, from the oldest that is not yet delivered */
    RG_LANE_SHARES = 16,    /* the lanes share the window, but each may always have one such part of it */
    RG_MAX_RUNS = 64,       /* for each of the first lanes, so that any report fits a base datagram */
    RG_MAX_LATER_RUNS = 20, /* likewise, for each of the others */
};

/* Counters start just short of their wrap, so that every run and every test crosses it. */
#define RG_FIRST_NUMBER 0xffffff00u

typedef enum { RG_KIND_SYMBOL, RG_KIND_FRAGMENT, RG_KIND_REPORT, RG_KIND_CONTROL } rg_kind;
/* Each lane is a sequence of blocks that is delivered in order. A report has the first two in fixed places.
 */
typedef enum {
    RG_LANE_BULK,
    RG_LANE_EXPRESS,
    RG_LANE_VOICE,
    RG_LANE_VIDEO,
    RG_LANE_BACKGROUND,
    RG_LANES
} rg_lane;
enum { RG_FIRST_LANES = RG_LANE_VOICE };

/* Each datagram says how long after its last report the far end may wait with the next. These are
 * places in rg_ack delay_ns. */
enum {
    RG_ACK_NONE,
    RG_ACK_AT_ONCE,
    RG_ACK_QUICK,
    RG_ACK_BRISK,
    RG_ACK_AFTER_LOSS,
    RG_ACK_SLOW = 6,
    RG_ACK_LEISURELY,
    RG_ACK_DELAYS,
};
static const int64_t rg_ack_delay_ns[RG_ACK_DELAYS] = {NEVER,  0,       600 * US, 1600 * US,
                                                       4 * MS, 12 * MS, 40 * MS,  200 * MS};

/* A report may go so much sooner or later than it is due, to share a datagram with a symbol. */
static inline int64_t rg_ack_leeway_ns(unsigned ack_delay) {
    return rg_ack_delay_ns[ack_delay] / 4;
}

static inline int64_t rg_longest_ack_delay_ns(unsigned ack_delay) {
    return rg_ack_delay_ns[ack_delay] + rg_ack_leeway_ns(ack_delay);
}

static inline uint8_t rg_lead_byte(rg_kind kind, unsigned ack_delay) {
    return kind << 6 | ack_delay << 3;
}

static inline rg_kind rg_lead_kind(uint8_t lead) {
    return lead >> 6;
}

static inline unsigned rg_lead_ack_delay(uint8_t lead) {
    return lead >> 3 & 7;
}
