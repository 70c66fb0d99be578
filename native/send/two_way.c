#include "send/two_way.h"

#include <math.h>

#include "send/cutting.h"
#include "send/redundancy.h"

#define MARGIN_MEMORY_BYTES 1e6 /* of source, whose budget may be saved up */
#define COPY_BURST_NS (10 * MS)
#define EXPRESS_BACKLOGS 4 /* the express lane may fill a link to so many times its target */

enum {
    DEFAULT_SYMBOLS = 128,
    SHORT_CODE_SYMBOLS = 512, /* its overhead falls with the length */
    EXPRESS_SYMBOLS = 16,
};

rg_cut rg_two_way_plan_cut(const rg_scheduler *scheduler, rg_lane lane, rg_code code) {
    bool systematic = rg_code_describe(code).systematic;
    uint32_t symbols = rg_cutting_symbols(scheduler, systematic ? DEFAULT_SYMBOLS : SHORT_CODE_SYMBOLS);
    rg_cut cut = rg_cutting_plan(scheduler, code,
                                 lane == RG_LANE_EXPRESS ? least(symbols, EXPRESS_SYMBOLS) : symbols, false);
    /* Far links send margins, which cost less on long blocks. */
    int64_t block_ns = (systematic ? RG_BLOCK_NS : 4 * RG_BLOCK_NS) + scheduler->paths.slowest_rtt_ns / 3;
    cut.enough_bytes = fmin(scheduler->paths.capacity * block_ns, cut.max_bytes);
    return cut;
}

static bool may_cut(rg_scheduler *scheduler, rg_lane lane, const rg_cut *cut, int64_t now_ns,
                    int64_t *deadline_ns) {
    if (rg_queues_bytes(&scheduler->queues, lane) >= cut->enough_bytes)
        return true;
    /* Small blocks are spaced so that the ring lasts for two round trips. */
    const rg_out_lane *blocks = &scheduler->outbox.lanes[lane];
    int64_t last_ns = rg_outbox_block(&scheduler->outbox, lane, blocks->next - 1)->cut_ns;
    int64_t trip_ns = scheduler->paths.slowest_rtt_ns + rg_ack_delay_ns[scheduler->ack_delay];
    return blocks->next - blocks->delivered < RG_RING_BLOCKS / 16 ||
           has_come(last_ns + 2 * trip_ns / RG_RING_BLOCKS, now_ns, deadline_ns);
}

static rg_out_block *cut_block(rg_scheduler *scheduler, rg_lane lane, int64_t now_ns, int64_t *deadline_ns) {
    if (!rg_cutting_is_possible(scheduler, lane, now_ns))
        return NULL;
    rg_cut cut = scheduler->mode->plan_cut(scheduler, lane);
    return may_cut(scheduler, lane, &cut, now_ns, deadline_ns)
               ? rg_outbox_cut(&scheduler->outbox, &scheduler->queues, lane, &cut, now_ns)
               : NULL;
}

static bool may_copy(const rg_scheduler *scheduler, uint32_t link, int64_t now_ns) {
    return scheduler->settings->max_overhead > 0 && scheduler->copy_bucket_ns[link] < now_ns + COPY_BURST_NS;
}

/* Whether another link can send a copy now, which would not come much later. */
static bool copies_suffice(const rg_scheduler *scheduler, int64_t now_ns) {
    const rg_path_set *paths = &scheduler->paths;
    uint8_t timely = paths->express & paths->lit & ~rg_path_set_laggards(paths, paths->first_choice);
    for (uint32_t link = 0; link < RG_MAX_LINKS; link++)
        if (link != paths->first_choice && rg_has(timely, link) && may_copy(scheduler, link, now_ns))
            return true;
    return false;
}

/* Looks at the blocks that were cut by `cut_by_ns`. */
static bool scan_blocks(rg_scheduler *scheduler, rg_outlook view, int64_t cut_by_ns, rg_task *task) {
    uint32_t link = view.link;
    rg_scan scan = view.scan;
    rg_lane lane = scan == RG_SCAN_EXPRESS ? RG_LANE_EXPRESS : RG_LANE_BULK;
    const rg_out_lane *blocks = &scheduler->outbox.lanes[lane];
    uint32_t *number = &scheduler->scans[link][scan];
    if (*number - blocks->oldest > blocks->next - blocks->oldest)
        *number = blocks->oldest;
    /* On a clean link, a rare round of repair costs less than a copy of every ACK. */
    uint32_t first = scheduler->paths.first_choice;
    bool spares_acks = lane == RG_LANE_EXPRESS && link != first && rg_link_is_clean(&scheduler->links[first]);
    for (; *number != blocks->next; ++*number) {
        rg_out_block *block = rg_outbox_block(&scheduler->outbox, lane, *number);
        if (!block->data)
            continue;
        if (block->cut_ns > cut_by_ns)
            return false;
        if (block->only_acks && spares_acks)
            continue;
        uint32_t count = scheduler->mode->need(scheduler, lane, *number, &view);
        if (count) {
            *task = (rg_task){lane, *number, scan == RG_SCAN_MARGIN ? 1 : count, block, scan};
            return true;
        }
    }
    return false;
}

static bool next_express(rg_scheduler *scheduler, uint32_t link, rg_task *task, int64_t now_ns,
                         int64_t *deadline_ns) {
    const rg_pacer *pacer = &scheduler->links[link].pacer;
    if (!rg_has(scheduler->paths.express, link) ||
        !(scheduler->queues.express.bytes || rg_outbox_is_open(&scheduler->outbox, RG_LANE_EXPRESS)))
        return false;
    int64_t excess_ns = rg_pacer_backlog_ns(pacer, now_ns) - EXPRESS_BACKLOGS * pacer->target_ns;
    if (!has_come(now_ns + excess_ns, now_ns, deadline_ns))
        return false;
    if (link != scheduler->paths.first_choice)
        return may_copy(scheduler, link, now_ns) &&
               scan_blocks(scheduler, rg_express_outlook(scheduler, link, false), NEVER, task);
    rg_outlook view = rg_express_outlook(scheduler, link, !copies_suffice(scheduler, now_ns));
    return scan_blocks(scheduler, view, NEVER, task) ||
           (cut_block(scheduler, RG_LANE_EXPRESS, now_ns, deadline_ns) &&
            scan_blocks(scheduler, view, NEVER, task));
}

static bool next_bulk(rg_scheduler *scheduler, uint32_t link, rg_task *task, int64_t now_ns,
                      int64_t *deadline_ns) {
    const rg_path_set *paths = &scheduler->paths;
    if (!rg_has(paths->paying, link))
        return false;
    rg_outlook view = rg_bulk_outlook(scheduler, link);
    bool follows = rg_has(paths->following, link);
    if (follows && !rg_pacer_is_busy(&scheduler->links[paths->main].pacer, now_ns)) {
        int64_t lead_ns = paths->latency_ns[paths->main] - paths->latency_ns[link];
        return scan_blocks(scheduler, view, now_ns - lead_ns, task);
    }
    if (scan_blocks(scheduler, view, NEVER, task))
        return true;
    const rg_out_block *block = cut_block(scheduler, RG_LANE_BULK, now_ns, deadline_ns);
    if (block) {
        double share = rg_need_margin_share(scheduler), *budget = &scheduler->margin_budget_bytes;
        /* A small block holds up the lane as long as a large one, and its margin costs little. */
        double earned = fmin(share * most(block->shape.bytes, paths->symbol_bytes),
                             scheduler->settings->max_overhead * block->shape.bytes);
        *budget = fmin(*budget + earned, share * MARGIN_MEMORY_BYTES);
        return scan_blocks(scheduler, view, NEVER, task);
    }
    return !follows && scheduler->margin_budget_bytes > 0 &&
           scan_blocks(scheduler, rg_margin_outlook(scheduler, link), NEVER, task);
}

bool rg_two_way_next(rg_scheduler *scheduler, uint32_t link, rg_lane lane, rg_task *task, int64_t now_ns,
                     int64_t *deadline_ns) {
    return (lane == RG_LANE_EXPRESS ? next_express : next_bulk)(scheduler, link, task, now_ns, deadline_ns);
}

static rg_cut plan_cut(const rg_scheduler *scheduler, rg_lane lane) {
    return rg_two_way_plan_cut(scheduler, lane, scheduler->settings->code);
}

const rg_mode rg_soft_mode = {
    .acked = true, .coded = true, .plan_cut = plan_cut, .next = rg_two_way_next, .need = rg_need};
