#include "datapath/baseline.h"

#include <math.h>

#define ARQ_TRIES 8 /* for each symbol of a block, on average */

uint32_t rg_baseline_need(rg_scheduler *scheduler, rg_lane lane, uint32_t number, rg_out_block *block) {
    /* A block of the short code, from before a change of mode, has no source symbols to repeat. */
    if (!rg_shape_is_source(&block->shape, 0))
        return !rg_block_flying(block);
    if (scheduler->settings->switching == RG_SWITCHING_ARQ) {
        /* With one bit there is no count, and a wrong guess starts the block again. */
        block->missing = block->missing < 0.5 ? block->shape.k : block->missing;
        block->next_esi = block->shape.k - clamp(lround(block->missing), 1, block->shape.k);
        /* A count does not say which are missing. If it is not the last ones, try each in turn. */
        if (block->sent > ARQ_TRIES * block->shape.k)
            block->next_esi = block->sent % block->shape.k;
        return 1;
    }
    if (block->sent < block->shape.k || rg_block_flying(block))
        return block->shape.k - least(block->sent, block->shape.k);
    if (scheduler->settings->framing != RG_FRAMING_STREAM) {
        rg_outbox_abandon(&scheduler->outbox, lane, number);
        scheduler->gave_up = true;
        return 0;
    }
    block->sent = block->next_esi = 0;
    return block->shape.k;
}

bool rg_baseline_awaits_answer(const rg_scheduler *scheduler) {
    uint32_t flying = 0;
    for (rg_lane lane = 0; lane < RG_LANES; lane++) {
        const rg_out_lane *blocks = &scheduler->outbox.lanes[lane];
        for (uint32_t number = blocks->oldest; number != blocks->next; number++)
            if (blocks->ring[number % RG_RING_BLOCKS].data)
                flying += rg_block_flying(&blocks->ring[number % RG_RING_BLOCKS]);
    }
    return flying;
}
