#include "receive/inbox.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "base/prefetch.h"

static rg_in_block *block_at(rg_in_lane *lane, uint32_t number) {
    return &lane->ring[number % RG_RING_BLOCKS];
}

static bool is_whole(const rg_in_block *block) {
    return block->data && block->prefix == block->shape.k;
}

static void release_decoder(rg_inbox *inbox, rg_in_block *block) {
    if (block->decoder && inbox->idle_count < RG_IDLE_DECODERS)
        inbox->idle[inbox->idle_count++] = block->decoder;
    else if (block->decoder)
        rg_decoder_free(block->decoder);
    block->decoder = NULL;
}

static void release(rg_inbox *inbox, rg_in_lane *lane, rg_in_block *block) {
    if (!block->data)
        return;
    release_decoder(inbox, block);
    free(block->data);
    lane->cost -= rg_shape_cost(&block->shape);
    *block = (rg_in_block){0};
}

void rg_inbox_clear(rg_inbox *inbox) {
    for (rg_in_lane *lane = inbox->lanes; lane < inbox->lanes + RG_LANES; lane++)
        for (; lane->next != lane->end; lane->next++)
            release(inbox, lane, block_at(lane, lane->next));
    while (inbox->idle_count)
        rg_decoder_free(inbox->idle[--inbox->idle_count]);
    inbox->synced = false;
    inbox->peeked_bytes = 0;
}

static void give_up_before(rg_in_lane *lane, uint32_t number) {
    if (before(lane->given_up, number) && before(lane->next, number))
        lane->given_up = number;
}

void rg_inbox_take_oldest(rg_inbox *inbox, const uint32_t oldest[RG_LANES]) {
    for (rg_lane i = 0; i < RG_LANES; i++) {
        rg_in_lane *lane = &inbox->lanes[i];
        if (!inbox->synced) {
            lane->next = lane->end = lane->given_up = oldest[i];
            lane->offset = 0;
        }
        give_up_before(lane, oldest[i]);
    }
    inbox->synced = true;
}

/* A receiver may join late, and has then lost nothing. */
static void sync_one_way(rg_inbox *inbox, uint32_t number) {
    enum { BLOCKS_IN_FLIGHT = 16 };
    bool from_start = number - RG_FIRST_NUMBER < BLOCKS_IN_FLIGHT;
    rg_inbox_take_oldest(inbox, (uint32_t[RG_LANES]){from_start ? RG_FIRST_NUMBER : number, RG_FIRST_NUMBER});
}

/* The block being delivered always has room, so that a full window cannot wedge the lane. One way, so have
 * the next two, whose symbols interleave with its own and cannot be asked for again. */
static bool has_room(const rg_inbox *inbox, const rg_in_lane *lane, uint32_t number) {
    uint64_t cost = 0, window_bytes = inbox->settings->window_bytes;
    for (rg_lane each = 0; each < RG_LANES; each++)
        cost += inbox->lanes[each].cost;
    return number - lane->next <= (inbox->unacked ? 2 : 0) ||
           cost < window_bytes + (RG_LANES - 1) * window_bytes / RG_LANE_SHARES;
}

static bool open_block(rg_inbox *inbox, rg_in_lane *lane, const rg_fragment *symbol, int64_t now_ns) {
    const rg_shape *shape = &symbol->shape;
    rg_in_block *block = block_at(lane, symbol->block);
    uint8_t *data = malloc((size_t)shape->k * shape->symbol_bytes);
    if (!data)
        return false;
    *block = (rg_in_block){.shape = *shape, .data = data, .first_ns = now_ns};
    lane->cost += rg_shape_cost(shape);
    if (shape->k > 1) {
        block->decoder = inbox->idle_count ? inbox->idle[--inbox->idle_count] : rg_decoder_new();
        if (!block->decoder ||
            !rg_decoder_start(block->decoder, shape->code, shape->k, shape->symbol_bytes, data)) {
            release(inbox, lane, block);
            return false;
        }
    }
    if (!before(symbol->block, lane->end))
        lane->end = symbol->block + 1;
    return true;
}

static rg_decode_result decode(rg_in_block *block, const rg_fragment *symbol) {
    if (block->shape.k == 1) {
        memcpy(block->data, symbol->data, symbol->bytes);
        return RG_DECODE_DONE;
    }
    if (symbol->esi + 1 < block->shape.k)
        rg_prefetch(block->data + (symbol->esi + 1) * symbol->bytes, symbol->bytes);
    if (symbol->bytes == block->shape.symbol_bytes)
        return rg_decoder_add(block->decoder, symbol->esi, symbol->data);
    uint8_t padded[RG_MAX_SYMBOL_BYTES];
    memset(mempcpy(padded, symbol->data, symbol->bytes), 0, block->shape.symbol_bytes - symbol->bytes);
    return rg_decoder_add(block->decoder, symbol->esi, padded);
}

static void collect(rg_inbox *inbox, rg_in_block *block, const rg_fragment *symbol, int64_t now_ns) {
    rg_decode_result result = is_whole(block) ? RG_DECODE_USELESS : decode(block, symbol);
    if (result == RG_DECODE_USELESS) {
        inbox->statistics->surplus_symbols++;
        return;
    }
    block->symbols++;
    block->last_ns = now_ns;
    block->repaired |= symbol->esi >= block->shape.k;
    if (result == RG_DECODE_MORE) {
        /* The last symbol is left to the decoder's verdict, so that a full prefix means done. */
        while (block->prefix + 1 < block->shape.k && rg_decoder_has_source(block->decoder, block->prefix))
            block->prefix++;
        return;
    }
    block->prefix = block->shape.k;
    release_decoder(inbox, block);
    inbox->statistics->received_blocks++;
    inbox->statistics->repaired_blocks += block->repaired;
}

static bool same_shape(const rg_shape *a, const rg_shape *b) {
    return a->code == b->code && a->bytes == b->bytes && a->symbol_bytes == b->symbol_bytes;
}

void rg_inbox_add(rg_inbox *inbox, const rg_fragment *symbol, int64_t now_ns) {
    if (!inbox->synced && inbox->unacked)
        sync_one_way(inbox, symbol->block);
    rg_in_lane *lane = &inbox->lanes[symbol->lane];
    rg_in_block *block = block_at(lane, symbol->block);
    if (inbox->synced && before(symbol->block, lane->next)) {
        inbox->statistics->surplus_symbols++;
        return;
    }
    bool in_ring = inbox->synced && symbol->block - lane->next < RG_RING_BLOCKS;
    if (inbox->unacked && !in_ring)
        give_up_before(lane, symbol->block - RG_RING_BLOCKS / 2);
    if (!in_ring ||
        !(block->data || (has_room(inbox, lane, symbol->block) && open_block(inbox, lane, symbol, now_ns))))
        inbox->statistics->drops[RG_DROP_WINDOW]++;
    else if (!same_shape(&block->shape, &symbol->shape))
        inbox->statistics->drops[RG_DROP_MALFORMED]++;
    else
        collect(inbox, block, symbol, now_ns);
}

void rg_inbox_expire(rg_inbox *inbox, int64_t now_ns, int64_t *deadline_ns) {
    rg_in_lane *lane = &inbox->lanes[RG_LANE_BULK];
    if (!inbox->unacked || lane->next == lane->end || is_whole(block_at(lane, lane->next)) ||
        before(lane->next, lane->given_up))
        return;
    uint32_t later = lane->next + 1;
    while (later != lane->end && !block_at(lane, later)->data)
        later++;
    /* With no later block in sight, the quiet may be a fade, and nothing waits behind this one. */
    int64_t patience_ns = most(inbox->settings->max_delay_ns, inbox->far_max_delay_ns);
    int64_t quiet_ns = block_at(lane, lane->next)->last_ns;
    int64_t due_ns = later == lane->end ? quiet_ns + 4 * patience_ns
                                        : most(quiet_ns, block_at(lane, later)->first_ns) + patience_ns / 2;
    if (!has_room(inbox, lane, lane->end) || has_come(due_ns, now_ns, deadline_ns)) {
        give_up_before(lane, quiet_ns ? lane->next + 1 : later);
        *deadline_ns = now_ns;
    }
}

static uint32_t state_of(const rg_inbox *inbox, const rg_in_block *block) {
    if (is_whole(block))
        return RG_BLOCK_DONE;
    if (inbox->settings->feedback == RG_FEEDBACK_BIT)
        return RG_BLOCK_UNTOLD;
    return RG_BLOCK_UNSEEN + (block->data ? least(rg_decoder_missing(block->decoder), block->shape.k) : 0);
}

void rg_inbox_describe(rg_inbox *inbox, rg_lane which, rg_lane_report *report) {
    rg_in_lane *lane = &inbox->lanes[which];
    report->delivered = lane->next;
    report->run_count = 0;
    report->later_state = state_of(inbox, &(rg_in_block){0});
    for (uint32_t number = lane->next; number != lane->end; number++) {
        uint32_t state = state_of(inbox, block_at(lane, number)), count = report->run_count;
        if (count && report->runs[count - 1].state == state) {
            report->runs[count - 1].blocks++;
        } else if (count < rg_report_max_runs(which)) {
            report->runs[count].blocks = 1;
            report->runs[report->run_count++].state = state;
        } else {
            report->later_state = RG_BLOCK_UNTOLD;
            return;
        }
    }
}

static bool holds(const rg_in_block *block, uint32_t offset, uint32_t bytes) {
    if (!block->data || offset + bytes > block->shape.bytes)
        return false;
    uint32_t size = block->shape.symbol_bytes;
    if (offset + bytes <= block->prefix * size)
        return true;
    uint32_t last = (offset + bytes - 1) / size;
    for (uint32_t index = most(offset / size, block->prefix); index <= last; index++)
        if (!rg_decoder_has_source(block->decoder, index))
            return false;
    return true;
}

/* A flow that has left the express lane must not overtake its packets there. */
static bool is_barred(const rg_inbox *inbox, const rg_in_block *block) {
    return !inbox->unacked &&
           before(inbox->lanes[RG_LANE_EXPRESS].next, rg_load(block->data, RG_BARRIER_BYTES));
}

static void count_lost(rg_inbox *inbox, uint32_t blocks, double share) {
    inbox->statistics->lost_blocks += blocks;
    inbox->statistics->worst_block_share = fmin(inbox->statistics->worst_block_share, share);
}

static void finish_block(rg_inbox *inbox, rg_in_lane *lane) {
    if (lane->next == lane->end) {
        count_lost(inbox, lane->given_up - lane->next, 0);
        lane->next = lane->end = lane->given_up;
    } else {
        rg_in_block *block = block_at(lane, lane->next++);
        if (!is_whole(block))
            count_lost(inbox, 1, block->data ? (double)block->symbols / block->shape.k : 0);
        release(inbox, lane, block);
    }
    if (before(lane->given_up, lane->next))
        lane->given_up = lane->next;
    lane->offset = 0;
    inbox->moved = true;
}

/* The length of the lane's next packet, or 0 if it has to wait. */
static uint32_t find_packet(rg_inbox *inbox, rg_lane which) {
    for (rg_in_lane *lane = &inbox->lanes[which];; finish_block(inbox, lane)) {
        const rg_in_block *block = block_at(lane, lane->next);
        bool final = is_whole(block) || before(lane->next, lane->given_up);
        if (which != RG_LANE_EXPRESS && !lane->offset && holds(block, 0, RG_BARRIER_BYTES)) {
            if (is_barred(inbox, block))
                return 0;
            lane->offset = RG_BARRIER_BYTES;
        }
        while ((lane->offset || which == RG_LANE_EXPRESS) && holds(block, lane->offset, RG_LENGTH_BYTES)) {
            uint32_t bytes = rg_load(block->data + lane->offset, RG_LENGTH_BYTES);
            if (!bytes || bytes > RG_MAX_PACKET_BYTES)
                break;
            if (holds(block, lane->offset + RG_LENGTH_BYTES, bytes))
                return bytes;
            if (!final)
                break;
            lane->offset += RG_LENGTH_BYTES + bytes;
        }
        if (!final)
            return 0;
    }
}

const uint8_t *rg_inbox_peek(rg_inbox *inbox, size_t *bytes) {
    if (!inbox->synced)
        return NULL;
    static const rg_lane order[RG_LANES] = {RG_LANE_EXPRESS, RG_LANE_VOICE, RG_LANE_VIDEO, RG_LANE_BULK,
                                            RG_LANE_BACKGROUND};
    for (unsigned place = 0; place < RG_LANES && !inbox->peeked_bytes; place++)
        inbox->peeked_bytes = find_packet(inbox, inbox->peeked_lane = order[place]);
    if (!inbox->peeked_bytes)
        return NULL;
    rg_in_lane *lane = &inbox->lanes[inbox->peeked_lane];
    *bytes = inbox->peeked_bytes;
    return block_at(lane, lane->next)->data + lane->offset + RG_LENGTH_BYTES;
}

void rg_inbox_consume(rg_inbox *inbox) {
    if (!inbox->peeked_bytes)
        return;
    inbox->lanes[inbox->peeked_lane].offset += RG_LENGTH_BYTES + inbox->peeked_bytes;
    inbox->statistics->delivered_packets++;
    inbox->statistics->delivered_bytes += inbox->peeked_bytes;
    inbox->peeked_bytes = 0;
}
