/* The papers' baselines, which use no code: hard switching sends each source symbol once, and stop-and-wait
 * sends one and waits for the answer. The path set leaves them one link. */
#include <math.h>

#include "send/two_way.h"

#define ARQ_TRIES 8 /* for each symbol of a block, on average */

/* A block of the short code, from before a change of mode, has no source symbols to repeat. */
static bool is_coded(const rg_out_block *block) {
    return !rg_shape_is_source(&block->shape, 0);
}

/* Any systematic code leaves source symbols as they are. */
static rg_cut plan_plain_cut(const rg_scheduler *scheduler, rg_lane lane) {
    return rg_two_way_plan_cut(scheduler, lane, RG_CODE_RAPTORQ);
}

/* Without repair, one lost symbol spoils the rest of its block. */
static rg_cut plan_small_cut(const rg_scheduler *scheduler, rg_lane lane) {
    rg_cut cut = plan_plain_cut(scheduler, lane);
    cut.enough_bytes = least(cut.enough_bytes, cut.symbol_bytes / 2);
    return cut;
}

static uint32_t hard_count(rg_scheduler *scheduler, const rg_task *task) {
    rg_out_block *block = task->block;
    if (is_coded(block))
        return !rg_block_flying(block);
    if (block->sent < block->shape.k || rg_block_flying(block))
        return block->shape.k - least(block->sent, block->shape.k);
    if (scheduler->settings->framing != RG_FRAMING_STREAM) {
        rg_outbox_abandon(&scheduler->outbox, task->lane, task->number);
        scheduler->gave_up = true;
        return 0;
    }
    block->sent = block->next_esi = 0;
    return block->shape.k;
}

static void hard_need(rg_scheduler *scheduler, const rg_outlook *view, rg_task *task) {
    (void)view;
    task->count = hard_count(scheduler, task);
}

static uint32_t arq_count(rg_out_block *block) {
    if (is_coded(block))
        return !rg_block_flying(block);
    /* With one bit there is no count, and a wrong guess starts the block again. */
    block->missing = block->missing < 0.5 ? block->shape.k : block->missing;
    block->next_esi = block->shape.k - clamp(lround(block->missing), 1, block->shape.k);
    /* A count does not say which are missing. If it is not the last ones, try each in turn. */
    if (block->sent > ARQ_TRIES * block->shape.k)
        block->next_esi = block->sent % block->shape.k;
    return 1;
}

static void arq_need(rg_scheduler *scheduler, const rg_outlook *view, rg_task *task) {
    (void)scheduler, (void)view;
    task->count = arq_count(task->block);
}

static bool arq_next(rg_scheduler *scheduler, uint32_t link, bool express, rg_task *task, int64_t now_ns,
                     int64_t *deadline_ns) {
    for (const rg_out_lane *blocks = scheduler->outbox.lanes; blocks < scheduler->outbox.lanes + RG_LANES;
         blocks++)
        for (uint32_t number = blocks->oldest; number != blocks->next; number++)
            if (blocks->ring[number % RG_RING_BLOCKS].open &&
                rg_block_flying(&blocks->ring[number % RG_RING_BLOCKS]))
                return false;
    return rg_two_way_next(scheduler, link, express, task, now_ns, deadline_ns);
}

const rg_mode rg_hard_mode = {.acked = true,
                              .probes_lit_links = true,
                              .plan_cut = plan_small_cut,
                              .next = rg_two_way_next,
                              .need = hard_need};
const rg_mode rg_arq_mode = {
    .acked = true, .acks_at_once = true, .plan_cut = plan_plain_cut, .next = arq_next, .need = arq_need};
