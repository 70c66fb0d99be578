/* The ring of receive buffers: collects symbols, decodes, and yields packets once and in order.
 *
 * A packet leaves as soon as it and all before it are whole, which with a systematic code may be before its
 * block is. A block that the far end has given up yields its whole packets and is counted as lost. One way,
 * nobody says so, and a block is given up when it has been quiet for too long or its room is needed.
 */
#pragma once
#include "wire/report.h"
#include "wire/symbol.h"

enum { RG_IDLE_DECODERS = 16 };

typedef struct {
    rg_shape shape;
    uint8_t *data;       /* NULL until its first symbol comes */
    rg_decoder *decoder; /* NULL once it is whole */
    uint32_t symbols;    /* taken so far */
    uint32_t prefix;     /* source symbols in place, from the first on without a gap */
    bool repaired;
    int64_t first_ns, last_ns;
} rg_in_block;

typedef struct {
    uint32_t next, end; /* the blocks from the one being delivered to the newest seen */
    uint32_t given_up;  /* no more will come for blocks before this */
    uint32_t offset;    /* of the next packet in block `next` */
    uint64_t cost;
    rg_in_block ring[RG_RING_BLOCKS];
} rg_in_lane;

typedef struct {
    const rg_settings *settings;
    rg_statistics *statistics;
    int64_t far_max_delay_ns; /* one way: the sender spreads its blocks by this */
    bool unacked;             /* one way: no report says where the blocks start, or which are given up */
    bool synced;              /* the far end's block numbers are known */
    bool moved;               /* blocks have been delivered; the caller clears this */
    rg_in_lane lanes[RG_LANES];
    rg_lane peeked_lane;
    uint32_t peeked_bytes;
    rg_decoder *idle[RG_IDLE_DECODERS];
    uint32_t idle_count;
} rg_inbox;

/* Drops all that it holds, and frees its memory. */
void rg_inbox_clear(rg_inbox *inbox);
/* Takes a whole symbol. */
void rg_inbox_add(rg_inbox *inbox, const rg_fragment *symbol, int64_t now_ns);
/* The far end is finished with the blocks before these. */
void rg_inbox_take_oldest(rg_inbox *inbox, const uint32_t oldest[RG_LANES]);
/* One way: gives up blocks by the clock. */
void rg_inbox_expire(rg_inbox *inbox, int64_t now_ns, int64_t *deadline_ns);
void rg_inbox_describe(rg_inbox *inbox, rg_lane lane, rg_lane_report *report);

const uint8_t *rg_inbox_peek(rg_inbox *inbox, size_t *bytes);
void rg_inbox_consume(rg_inbox *inbox);

/* Leaves the packet for later, so that the next peek may find a more urgent one. */
static inline void rg_inbox_put_back(rg_inbox *inbox) {
    inbox->peeked_bytes = 0;
}
