/* Scheduling without feedback. A block's symbols are spread over a quarter of max_delay, so that the blocks
 * in flight interleave and a fade takes a little of each. */
#include <math.h>

#include "base/token_bucket.h"
#include "send/cutting.h"

#define TICK_NS (500 * US) /* symbols that fall due within this go in one burst */

enum {
    DEFAULT_SYMBOLS = 1024,
    LEAST_CUTS = 16,   /* per max_delay */
    SPARE_SYMBOLS = 3, /* a share of a small block is too few to be safe */
};

static int64_t span_ns(const rg_scheduler *scheduler) {
    return scheduler->settings->max_delay_ns / 4;
}

static uint32_t quota_of(const rg_settings *settings, const rg_out_block *block) {
    return least(ceil(block->shape.k * (1 + settings->overhead)), RG_MAX_ESI - SPARE_SYMBOLS);
}

static rg_cut plan_cut(const rg_scheduler *scheduler, rg_lane lane) {
    (void)lane;
    rg_cut cut =
        rg_cutting_plan(scheduler, scheduler->settings->code, rg_cutting_symbols(scheduler, DEFAULT_SYMBOLS));
    /* What outlasts its span would wait in the block, where classes and fairness no longer reach it. */
    cut.enough_bytes = fmin(cut.enough_bytes, scheduler->paths.drain.capacity * span_ns(scheduler));
    return cut;
}

/* A full block goes when the links have had time for the last one; a part of one waits for company. */
static int64_t cut_due_ns(const rg_scheduler *scheduler, const rg_cut *cut) {
    const rg_queues *queues = &scheduler->queues;
    if (queues->bulk_bytes >= cut->max_bytes)
        return scheduler->next_cut_ns;
    int64_t wait_ns = scheduler->settings->max_delay_ns / LEAST_CUTS;
    return most(scheduler->next_cut_ns, queues->waiting_since_ns + wait_ns);
}

static void cut_block(rg_scheduler *scheduler, int64_t now_ns, int64_t *deadline_ns) {
    rg_cut cut = plan_cut(scheduler, RG_LANE_BULK);
    if (!rg_cutting_is_possible(scheduler, RG_LANE_BULK, now_ns) ||
        !has_come(cut_due_ns(scheduler, &cut), now_ns, deadline_ns))
        return;
    const rg_out_block *block =
        rg_outbox_cut(&scheduler->outbox, &scheduler->queues, RG_LANE_BULK, &cut, now_ns);
    if (!block)
        return;
    /* No faster than the links drain, or late blocks would go in one burst that spans no fade. */
    double frame_bytes = block->shape.symbol_bytes + RG_SYMBOL_OVERHEAD_BYTES +
                         scheduler->links[scheduler->paths.order[0]].settings.framing_bytes;
    spend(&scheduler->next_cut_ns, quota_of(scheduler->settings, block) * frame_bytes,
          scheduler->paths.drain.capacity, now_ns - RG_BLOCK_NS);
}

/* How many of `quota` symbols should have left by now, beyond the `sent` that have. */
static uint32_t due(const rg_scheduler *scheduler, const rg_out_block *block, uint32_t quota, uint32_t sent,
                    int64_t now_ns, int64_t *deadline_ns) {
    int64_t span = span_ns(scheduler), elapsed_ns = least(now_ns - block->cut_ns, span);
    uint32_t released = least(1 + (double)quota * elapsed_ns / span, quota);
    if (released <= sent && sent < quota)
        *deadline_ns =
            least(*deadline_ns, most(block->cut_ns + (double)span * sent / quota, now_ns + TICK_NS));
    return released > sent ? released - sent : 0;
}

/* The quota goes on whichever link has room. After that, each link with nothing better to do
 * sends a whole quota by itself, so that light traffic outlives a dark link that nobody can report. */
static bool find(rg_scheduler *scheduler, uint32_t link, bool spare, rg_task *task, int64_t now_ns,
                 int64_t *deadline_ns) {
    const rg_out_lane *blocks = &scheduler->outbox.lanes[RG_LANE_BULK];
    for (uint32_t number = blocks->oldest; number != blocks->next; number++) {
        rg_out_block *block = rg_outbox_block(&scheduler->outbox, RG_LANE_BULK, number);
        if (!block->open)
            continue;
        uint32_t quota = quota_of(scheduler->settings, block) + (spare ? SPARE_SYMBOLS : 0);
        uint32_t count =
            due(scheduler, block, quota, spare ? block->flying[link] : block->sent, now_ns, deadline_ns);
        if (count) {
            *task = (rg_task){RG_LANE_BULK, number, count, block, false};
            return true;
        }
    }
    return false;
}

static bool sends_spares(const rg_scheduler *scheduler) {
    return scheduler->settings->max_overhead > 0;
}

static bool next(rg_scheduler *scheduler, uint32_t link, bool express, rg_task *task, int64_t now_ns,
                 int64_t *deadline_ns) {
    if (express || !rg_has(scheduler->paths.carriers, link))
        return false;
    cut_block(scheduler, now_ns, deadline_ns);
    return find(scheduler, link, false, task, now_ns, deadline_ns) ||
           (sends_spares(scheduler) && find(scheduler, link, true, task, now_ns, deadline_ns));
}

static void retire(rg_scheduler *scheduler, int64_t now_ns, int64_t *deadline_ns) {
    rg_outbox *outbox = &scheduler->outbox;
    while (rg_outbox_is_open(outbox, RG_LANE_BULK)) {
        uint32_t number = outbox->lanes[RG_LANE_BULK].oldest;
        const rg_out_block *block = rg_outbox_block(outbox, RG_LANE_BULK, number);
        if (block->sent < quota_of(scheduler->settings, block) ||
            (sends_spares(scheduler) && !has_come(block->cut_ns + span_ns(scheduler), now_ns, deadline_ns)))
            break;
        rg_outbox_close(outbox, RG_LANE_BULK, number);
    }
    rg_outbox_forget_closed(outbox);
}

const rg_mode rg_one_way_mode = {.coded = true, .plan_cut = plan_cut, .next = next, .retire = retire};
