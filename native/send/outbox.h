/* The blocks that this end has cut, and what it knows of each.
 *
 * Per lane, in order: delivered <= oldest <= next. Blocks before `delivered` are forgotten. Those before
 * `oldest` are closed (done or given up) but still fill the far end's window. Later ones may be open.
 */
#pragma once
#include "queue/queues.h"
#include "wire/report.h"
#include "wire/symbol.h"

enum { RG_IDLE_ENCODERS = 16 };

typedef struct {
    rg_shape shape;
    bool open;
    bool has_records; /* so it is never given up */
    /* An open block has one of these. Large packets are left loose. */
    uint8_t *joined;
    rg_packet *loose;
    const uint8_t **symbols; /* where those of a loose block are, once the code needs them */
    uint32_t barrier, barrier_bytes;
    rg_encoder *encoder;
    int64_t cut_ns;
    uint64_t offset; /* the cost of all the lane's blocks before it */
    uint32_t packets;
    bool only_acks, only_tcp;
    uint32_t next_esi, sent;
    uint32_t rounds; /* times that all its symbols were acked or declared lost, and it was not done */
    float missing; /* as reported, or else as estimated from the links' losses; an estimate may go below 0 */
    uint16_t flying[RG_MAX_LINKS];
    int64_t due_ns[RG_MAX_LINKS]; /* when the latest of those should arrive, by the far clock */
} rg_out_block;

typedef struct {
    uint32_t delivered, oldest, next;
    uint64_t cost;   /* of the blocks from `delivered` on */
    uint64_t offset; /* and of those before */
    rg_out_block ring[RG_RING_BLOCKS];
} rg_out_lane;

typedef struct {
    rg_statistics *statistics;
    rg_packet_pool *pool;
    rg_out_lane lanes[RG_LANES];
    uint32_t
        barrier; /* the express blocks before this hold the last packets of flows that have left that lane */
    rg_encoder *idle[RG_IDLE_ENCODERS];
    uint32_t idle_count;
} rg_outbox;

typedef struct {
    rg_code code;
    uint32_t symbol_bytes;
    uint32_t enough_bytes; /* take no more packets after this */
    uint32_t max_bytes;    /* only a lone packet may exceed this */
} rg_cut;

void rg_outbox_init(rg_outbox *outbox, rg_statistics *statistics, rg_packet_pool *pool);
void rg_outbox_free(rg_outbox *outbox);

static inline rg_out_block *rg_outbox_block(rg_outbox *outbox, rg_lane lane, uint32_t number) {
    return &outbox->lanes[lane].ring[number % RG_RING_BLOCKS];
}

static inline uint32_t rg_block_flying(const rg_out_block *block) {
    uint32_t flying = 0;
    for (unsigned link = 0; link < RG_MAX_LINKS; link++)
        flying += block->flying[link];
    return flying;
}

static inline bool rg_outbox_is_open(const rg_outbox *outbox, rg_lane lane) {
    return outbox->lanes[lane].oldest != outbox->lanes[lane].next;
}

/* Of all blocks that are not yet delivered. */
static inline uint64_t rg_outbox_cost(const rg_outbox *outbox) {
    uint64_t cost = 0;
    for (rg_lane lane = 0; lane < RG_LANES; lane++)
        cost += outbox->lanes[lane].cost;
    return cost;
}

/* Makes the lane's next block from what is queued. NULL if that is nothing. The ring must have room. */
rg_out_block *rg_outbox_cut(rg_outbox *outbox, rg_queues *queues, rg_lane lane, const rg_cut *cut,
                            int64_t now_ns);
/* Writes one symbol, as it is sent. False if memory ran out. */
bool rg_outbox_symbol(rg_outbox *outbox, rg_out_block *block, uint32_t esi, uint8_t *out);
/* A symbol is no longer in flight; it arrived with the given chance. */
void rg_outbox_land(rg_outbox *outbox, rg_lane lane, uint32_t number, uint32_t link, float arrived);
void rg_outbox_take_report(rg_outbox *outbox, rg_lane lane, const rg_lane_report *report);

void rg_outbox_close(rg_outbox *outbox, rg_lane lane, uint32_t number);
void rg_outbox_abandon(rg_outbox *outbox, rg_lane lane, uint32_t number);
void rg_outbox_abandon_all(rg_outbox *outbox);
/* All but those that hold records. */
void rg_outbox_abandon_packets(rg_outbox *outbox, rg_lane lane);
/* Frees the window of closed blocks, where no report will say that they were delivered. */
void rg_outbox_forget_closed(rg_outbox *outbox);
