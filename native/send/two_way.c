#include "send/two_way.h"

#include <math.h>

#include "send/cutting.h"
#include "send/redundancy.h"

#define EXPRESS_BACKLOGS 3      /* the express lane may fill a link to so many times its target */
#define SMALL_BLOCKS_PER_RTT 12 /* so that gathering adds under a tenth to the round trip */
#define PROMPT_BLOCKS 4         /* small ones that may go at once */

enum {
    DEFAULT_SYMBOLS = 128,
    CLEAN_BLOCK_BYTES = 384 << 10, /* a few of these stay in the cache */
    SHORT_CODE_SYMBOLS = 512,      /* its overhead falls with the length */
    EXPRESS_SYMBOLS = 16,
};

/* A repair symbol costs a pass over its block, and each block's short end costs a system call. */
static uint32_t systematic_symbols(const rg_scheduler *scheduler) {
    RG_EACH_LINK(i, scheduler->paths.carriers) {
        if (!rg_link_is_clean(&scheduler->links[i]))
            return DEFAULT_SYMBOLS;
    }
    return CLEAN_BLOCK_BYTES / most(scheduler->paths.symbol_bytes, RG_BASE_DATAGRAM_BYTES);
}

rg_cut rg_two_way_plan_cut(const rg_scheduler *scheduler, rg_lane lane, rg_code code) {
    bool systematic = rg_code_describe(code).systematic;
    uint32_t symbols =
        rg_cutting_symbols(scheduler, systematic ? systematic_symbols(scheduler) : SHORT_CODE_SYMBOLS);
    rg_cut cut =
        rg_cutting_plan(scheduler, code, lane == RG_LANE_EXPRESS ? least(symbols, EXPRESS_SYMBOLS) : symbols);
    /* Far links send margins, which cost less on long blocks. */
    int64_t block_ns = (systematic ? RG_BLOCK_NS : 4 * RG_BLOCK_NS) + scheduler->paths.quickest_rtt_ns / 2;
    cut.enough_bytes = fmin(scheduler->paths.drain.capacity * block_ns, cut.max_bytes);
    return cut;
}

/* A small block costs as much in headers and margins as a large one. So after the first few they are spaced
 * by a small part of the round trip, and packets gather meanwhile. The ring of blocks must last for two round
 * trips as well. */
static int64_t small_block_spacing_ns(const rg_scheduler *scheduler) {
    return most(least(scheduler->paths.quickest_rtt_ns / SMALL_BLOCKS_PER_RTT, RG_BLOCK_NS),
                2 * (scheduler->paths.drain.rtt_ns + rg_ack_delay_ns[scheduler->ack_delay]) / RG_RING_BLOCKS);
}

static bool cut_block(rg_scheduler *scheduler, const rg_outlook *view, int64_t *deadline_ns) {
    if (!rg_cutting_is_possible(scheduler, view->lane, view->now_ns))
        return false;
    rg_cut cut = scheduler->mode->plan_cut(scheduler, view->lane);
    int64_t spacing_ns = small_block_spacing_ns(scheduler),
            *bucket_ns = &scheduler->small_blocks_ns[view->lane];
    bool small = rg_queues_bytes(&scheduler->queues, view->lane) < cut.enough_bytes;
    if (small && !has_come(*bucket_ns - PROMPT_BLOCKS * spacing_ns, view->now_ns, deadline_ns))
        return false;
    const rg_out_block *block =
        rg_outbox_cut(&scheduler->outbox, &scheduler->queues, view->lane, &cut, view->now_ns);
    if (block && small)
        *bucket_ns = most(*bucket_ns, view->now_ns) + spacing_ns;
    if (block)
        rg_budget_earn(&scheduler->budgets[view->lane],
                       block->shape.k * rg_scheduler_wire_bytes(scheduler, view->link, block),
                       block->only_acks, scheduler->settings->max_overhead, view->now_ns);
    return block;
}

/* Finds the oldest open block for which this link should send something. */
static bool scan_blocks(rg_scheduler *scheduler, const rg_outlook *view, rg_task *task) {
    const rg_out_lane *blocks = &scheduler->outbox.lanes[view->lane];
    uint32_t *number = &scheduler->scans[view->link][view->lane][view->eager];
    if (*number - blocks->oldest > blocks->next - blocks->oldest)
        *number = blocks->oldest;
    for (; *number != blocks->next; ++*number) {
        *task =
            (rg_task){view->lane, *number, .block = rg_outbox_block(&scheduler->outbox, view->lane, *number)};
        if (task->block->open)
            scheduler->mode->need(scheduler, view, task);
        if (task->count)
            return true;
    }
    return false;
}

static bool next_express(rg_scheduler *scheduler, uint32_t link, rg_task *task, int64_t now_ns,
                         int64_t *deadline_ns) {
    const rg_controller *controller = &scheduler->links[link].controller;
    if (!rg_has(scheduler->paths.express, link) || !rg_scheduler_lane_has_work(scheduler, RG_LANE_EXPRESS))
        return false;
    int64_t excess_ns =
        rg_pacer_backlog_ns(controller, now_ns) - EXPRESS_BACKLOGS * controller->pacer.target_ns;
    if (!has_come(now_ns + excess_ns, now_ns, deadline_ns))
        return false;
    rg_outlook view = {link, RG_LANE_EXPRESS, .eager = true, .now_ns = now_ns};
    return scan_blocks(scheduler, &view, task) ||
           (link == scheduler->paths.first_choice && cut_block(scheduler, &view, deadline_ns) &&
            scan_blocks(scheduler, &view, task));
}

static bool next_bulk(rg_scheduler *scheduler, uint32_t link, rg_task *task, int64_t now_ns,
                      int64_t *deadline_ns) {
    rg_traffic_class order[RG_CLASSES];
    rg_queues_rank(&scheduler->queues, order, now_ns);
    /* Every lane gets what it needs before any gets the spare capacity. Live traffic does not wait for that.
     */
    for (unsigned place = 0; place < 2 * RG_CLASSES; place++) {
        rg_lane lane = rg_queues_lane_of(&scheduler->queues, order[place % RG_CLASSES]);
        bool spare = place >= RG_CLASSES, live = lane == RG_LANE_VOICE || lane == RG_LANE_VIDEO;
        if (!rg_scheduler_lane_has_work(scheduler, lane) ||
            !rg_scheduler_allows(scheduler, link, lane, now_ns))
            continue;
        rg_outlook view = {link, lane, .eager = spare || live, .now_ns = now_ns};
        if (scan_blocks(scheduler, &view, task) ||
            (!spare && cut_block(scheduler, &view, deadline_ns) && scan_blocks(scheduler, &view, task)))
            return true;
    }
    return false;
}

bool rg_two_way_next(rg_scheduler *scheduler, uint32_t link, bool express, rg_task *task, int64_t now_ns,
                     int64_t *deadline_ns) {
    return (express ? next_express : next_bulk)(scheduler, link, task, now_ns, deadline_ns);
}

static rg_cut plan_cut(const rg_scheduler *scheduler, rg_lane lane) {
    return rg_two_way_plan_cut(scheduler, lane, scheduler->settings->code);
}

const rg_mode rg_soft_mode = {
    .acked = true, .coded = true, .plan_cut = plan_cut, .next = rg_two_way_next, .need = rg_need};
