#include "send/outbox.h"

#include <stdlib.h>
#include <string.h>

#include "base/prefetch.h"

enum { MOST_LOOSE_PACKETS = 32 }; /* each symbol walks the list */

void rg_outbox_init(rg_outbox *outbox, rg_statistics *statistics, rg_packet_pool *pool) {
    outbox->pool = pool;
    outbox->statistics = statistics;
    outbox->barrier = RG_FIRST_NUMBER;
    for (rg_out_lane *lane = outbox->lanes; lane < outbox->lanes + RG_LANES; lane++)
        lane->delivered = lane->oldest = lane->next = RG_FIRST_NUMBER;
}

void rg_outbox_free(rg_outbox *outbox) {
    rg_outbox_abandon_all(outbox);
    while (outbox->idle_count)
        rg_encoder_free(outbox->idle[--outbox->idle_count]);
}

static void free_loose(rg_outbox *outbox, rg_out_block *block) {
    for (rg_packet *next; block->loose; block->loose = next) {
        next = block->loose->next;
        rg_packet_free(outbox->pool, block->loose);
    }
}

/* A stretch of a block that is being copied out, piece by piece. */
typedef struct {
    size_t skip, left;
    uint8_t *out;
} stretch;

static void copy_piece(stretch *wanted, const uint8_t *piece, size_t bytes) {
    size_t skipped = least(wanted->skip, bytes), taken = least(bytes - skipped, wanted->left);
    wanted->out = mempcpy(wanted->out, piece + skipped, taken);
    wanted->skip -= skipped;
    wanted->left -= taken;
}

static void copy_number(stretch *wanted, uint32_t number, unsigned bytes) {
    uint8_t field[sizeof number];
    rg_store(field, number, bytes);
    copy_piece(wanted, field, bytes);
}

/* Copies out what `joined` would hold. */
static void gather(const rg_out_block *block, stretch wanted) {
    copy_number(&wanted, block->barrier, block->barrier_bytes);
    for (const rg_packet *packet = block->loose; packet && wanted.left; packet = packet->next) {
        if (wanted.skip >= RG_LENGTH_BYTES + packet->bytes) {
            wanted.skip -= RG_LENGTH_BYTES + packet->bytes;
            continue;
        }
        copy_number(&wanted, packet->bytes, RG_LENGTH_BYTES);
        size_t end = least(wanted.skip + wanted.left, packet->bytes);
        copy_piece(&wanted, packet->data, packet->bytes);
        rg_prefetch(packet->data + end, packet->bytes - end); /* the next symbol */
    }
    memset(wanted.out, 0, wanted.left);
}

/* If memory ran out, the packets stay loose. */
static void join(rg_outbox *outbox, rg_out_block *block) {
    size_t bytes = (size_t)block->shape.k * block->shape.symbol_bytes;
    if ((block->joined = malloc(bytes))) {
        gather(block, (stretch){.left = bytes, .out = block->joined});
        free_loose(outbox, block);
    }
}

/* Finds each source symbol of a loose block. One that is not within a packet is copied, behind the list. */
static bool locate_symbols(rg_out_block *block) {
    size_t k = block->shape.k, bytes = block->shape.symbol_bytes;
    size_t filled_bytes = block->barrier_bytes;
    for (const rg_packet *packet = block->loose; packet; packet = packet->next)
        filled_bytes += RG_LENGTH_BYTES + packet->bytes;
    /* A length may straddle two symbols, and the rest is padding. */
    size_t most_copies = 2 * block->packets + k - filled_bytes / bytes;
    if (!(block->symbols = malloc(k * sizeof *block->symbols + most_copies * bytes)))
        return false;
    uint8_t *copy = (uint8_t *)(block->symbols + k);
    const rg_packet *packet = block->loose;
    size_t start = block->barrier_bytes + RG_LENGTH_BYTES; /* of that packet's data, in the block */
    for (size_t i = 0, at = 0; i < k; i++, at += bytes) {
        for (; packet && start + packet->bytes <= at; packet = packet->next)
            start += packet->bytes + RG_LENGTH_BYTES;
        if (packet && start <= at && at + bytes <= start + packet->bytes) {
            block->symbols[i] = packet->data + (at - start);
        } else {
            gather(block, (stretch){at, bytes, copy});
            block->symbols[i] = copy;
            copy += bytes;
        }
    }
    return true;
}

static uint32_t find_barrier(rg_outbox *outbox, rg_queues *queues, rg_lane lane) {
    const rg_out_lane *express = &outbox->lanes[RG_LANE_EXPRESS];
    if (!rg_lane_feeds_express(lane))
        return express->delivered;
    if (queues->has_crossed)
        outbox->barrier = express->next;
    else if (outbox->barrier - express->delivered > express->next - express->delivered)
        outbox->barrier = express->delivered;
    queues->has_crossed = false;
    return outbox->barrier;
}

rg_out_block *rg_outbox_cut(rg_outbox *outbox, rg_queues *queues, rg_lane lane, const rg_cut *cut,
                            int64_t now_ns) {
    uint32_t number = outbox->lanes[lane].next, head_bytes = lane == RG_LANE_EXPRESS ? 0 : RG_BARRIER_BYTES;
    uint32_t bytes = head_bytes, count = 0;
    bool only_acks = true, only_tcp = true;
    rg_packet *packets = NULL, **end = &packets;
    for (uint32_t room = UINT32_MAX; (*end = rg_queues_pop(queues, lane, number, room, now_ns));) {
        bytes += RG_LENGTH_BYTES + (*end)->bytes;
        count++;
        only_acks &= (*end)->is_ack;
        only_tcp &= (*end)->is_ack || (*end)->is_tcp_data || (*end)->is_record;
        end = &(*end)->next;
        *end = NULL;
        if (bytes >= least(cut->enough_bytes, cut->max_bytes))
            break;
        room = cut->max_bytes - bytes;
    }
    if (!count)
        return NULL;

    rg_shape shape = rg_shape_of(cut->code, bytes, cut->symbol_bytes);
    rg_out_block *block = rg_outbox_block(outbox, lane, number);
    *block = (rg_out_block){.shape = shape,
                            .open = true,
                            .loose = packets,
                            .barrier = find_barrier(outbox, queues, lane),
                            .barrier_bytes = head_bytes,
                            .cut_ns = now_ns,
                            .offset = outbox->lanes[lane].offset + outbox->lanes[lane].cost,
                            .packets = count,
                            .only_acks = only_acks,
                            .only_tcp = only_tcp,
                            .missing = shape.k};
    for (const rg_packet *packet = packets; packet; packet = packet->next)
        block->has_records |= packet->is_record;
    if (count > MOST_LOOSE_PACKETS || bytes / count < RG_LARGE_PACKET_BYTES)
        join(outbox, block);
    outbox->lanes[lane].next++;
    outbox->lanes[lane].cost += rg_shape_cost(&shape);
    outbox->statistics->sent_blocks++;
    return block;
}

static void release_encoder(rg_outbox *outbox, rg_out_block *block) {
    if (block->encoder && outbox->idle_count < RG_IDLE_ENCODERS)
        outbox->idle[outbox->idle_count++] = block->encoder;
    else if (block->encoder)
        rg_encoder_free(block->encoder);
    block->encoder = NULL;
}

static bool start_encoder(rg_outbox *outbox, rg_out_block *block) {
    const rg_shape *shape = &block->shape;
    if (block->loose && !block->symbols && !locate_symbols(block))
        return false;
    block->encoder = outbox->idle_count ? outbox->idle[--outbox->idle_count] : rg_encoder_new();
    if (block->encoder && !(block->loose ? rg_encoder_start_scattered(block->encoder, shape->code, shape->k,
                                                                      shape->symbol_bytes, block->symbols)
                                         : rg_encoder_start(block->encoder, shape->code, shape->k,
                                                            shape->symbol_bytes, block->joined)))
        release_encoder(outbox, block);
    return block->encoder;
}

bool rg_outbox_symbol(rg_outbox *outbox, rg_out_block *block, uint32_t esi, uint8_t *out) {
    const rg_shape *shape = &block->shape;
    if (!rg_shape_is_source(shape, esi))
        return (block->encoder || start_encoder(outbox, block)) &&
               rg_encoder_symbol(block->encoder, esi, out);
    stretch wanted = {(size_t)(esi % shape->k) * shape->symbol_bytes, rg_shape_sent_bytes(shape, esi), out};
    if (block->joined)
        memcpy(out, block->joined + wanted.skip, wanted.left);
    else
        gather(block, wanted);
    return true;
}

/* The block of this number if it is open, else NULL. */
static rg_out_block *find_open(rg_outbox *outbox, rg_lane lane, uint32_t number) {
    const rg_out_lane *blocks = &outbox->lanes[lane];
    rg_out_block *block = rg_outbox_block(outbox, lane, number);
    return number - blocks->oldest < blocks->next - blocks->oldest && block->open ? block : NULL;
}

void rg_outbox_land(rg_outbox *outbox, rg_lane lane, uint32_t number, uint32_t link, float arrived) {
    rg_out_block *block = find_open(outbox, lane, number);
    if (block && block->flying[link]) {
        block->flying[link]--;
        block->missing -= arrived;
    }
}

void rg_outbox_close(rg_outbox *outbox, rg_lane lane, uint32_t number) {
    rg_out_block *block = rg_outbox_block(outbox, lane, number);
    release_encoder(outbox, block);
    free(block->joined);
    free(block->symbols);
    block->joined = NULL;
    block->symbols = NULL;
    free_loose(outbox, block);
    block->open = false;
    rg_out_lane *blocks = &outbox->lanes[lane];
    while (blocks->oldest != blocks->next && !rg_outbox_block(outbox, lane, blocks->oldest)->open)
        blocks->oldest++;
}

void rg_outbox_abandon(rg_outbox *outbox, rg_lane lane, uint32_t number) {
    outbox->statistics->drops[RG_DROP_ABANDONED] += rg_outbox_block(outbox, lane, number)->packets;
    rg_outbox_close(outbox, lane, number);
}

void rg_outbox_abandon_all(rg_outbox *outbox) {
    for (rg_lane lane = 0; lane < RG_LANES; lane++)
        while (rg_outbox_is_open(outbox, lane))
            rg_outbox_abandon(outbox, lane, outbox->lanes[lane].oldest);
}

void rg_outbox_abandon_packets(rg_outbox *outbox, rg_lane lane) {
    for (uint32_t number = outbox->lanes[lane].oldest; number != outbox->lanes[lane].next; number++) {
        const rg_out_block *block = rg_outbox_block(outbox, lane, number);
        if (block->open && !block->has_records)
            rg_outbox_abandon(outbox, lane, number);
    }
}

static void forget_before(rg_outbox *outbox, rg_lane lane, uint32_t end) {
    for (rg_out_lane *blocks = &outbox->lanes[lane]; blocks->delivered != end; blocks->delivered++) {
        if (find_open(outbox, lane, blocks->delivered))
            rg_outbox_close(outbox, lane, blocks->delivered);
        uint32_t cost = rg_shape_cost(&rg_outbox_block(outbox, lane, blocks->delivered)->shape);
        blocks->cost -= cost;
        blocks->offset += cost;
    }
}

void rg_outbox_forget_closed(rg_outbox *outbox) {
    for (rg_lane lane = 0; lane < RG_LANES; lane++)
        forget_before(outbox, lane, outbox->lanes[lane].oldest);
}

static void take_state(rg_outbox *outbox, rg_lane lane, uint32_t number, uint32_t state) {
    rg_out_block *block = find_open(outbox, lane, number);
    if (!block || state == RG_BLOCK_UNTOLD)
        return;
    if (state == RG_BLOCK_DONE)
        rg_outbox_close(outbox, lane, number);
    else
        block->missing =
            state == RG_BLOCK_UNSEEN ? block->shape.k : least(state - RG_BLOCK_UNSEEN, block->shape.k);
}

void rg_outbox_take_report(rg_outbox *outbox, rg_lane lane, const rg_lane_report *report) {
    rg_out_lane *blocks = &outbox->lanes[lane];
    if (report->delivered - blocks->delivered > blocks->next - blocks->delivered)
        return;
    forget_before(outbox, lane, report->delivered);
    uint32_t number = report->delivered;
    for (uint32_t run = 0; run < report->run_count; run++)
        for (uint32_t i = 0; i < report->runs[run].blocks && number != blocks->next; i++)
            take_state(outbox, lane, number++, report->runs[run].state);
    while (number != blocks->next)
        take_state(outbox, lane, number++, report->later_state);
}
