#include "datapath/scheduler.h"

#include <math.h>

#include "datapath/baseline.h"
#include "datapath/need.h"

#define MARGIN_MEMORY_BYTES 1e6 /* of source, whose allowance may be saved up */
#define COPY_SHARE 0.125        /* of a link, for second copies of express blocks */
#define COPY_BURST_NS (10 * MS)
#define EXPRESS_BACKLOGS 4 /* the express lane may fill a link to so many times its target */

static void rewind_scans(rg_scheduler *scheduler) {
    for (unsigned link = 0; link < RG_MAX_LINKS; link++) {
        scheduler->scans[link][RG_SCAN_EXPRESS] = scheduler->outbox.lanes[RG_LANE_EXPRESS].oldest;
        scheduler->scans[link][RG_SCAN_BULK] = scheduler->outbox.lanes[RG_LANE_BULK].oldest;
        scheduler->scans[link][RG_SCAN_MARGIN] = scheduler->outbox.lanes[RG_LANE_BULK].oldest;
    }
}

static bool may_copy(const rg_scheduler *scheduler, uint32_t link, int64_t now_ns) {
    return scheduler->settings->max_overhead > 0 &&
           scheduler->copy_allowance_ns[link] < now_ns + COPY_BURST_NS;
}

/* Whether another link can send a copy now, which would not come much later. */
static bool copies_suffice(const rg_scheduler *scheduler, int64_t now_ns) {
    const rg_survey *survey = &scheduler->survey;
    uint8_t timely = survey->express & survey->lit & ~rg_survey_laggards(survey, survey->first_choice);
    for (uint32_t link = 0; link < RG_MAX_LINKS; link++)
        if (link != survey->first_choice && rg_has(timely, link) && may_copy(scheduler, link, now_ns))
            return true;
    return false;
}

bool rg_scheduler_has_work(const rg_scheduler *scheduler) {
    return scheduler->queues.bulk_bytes || scheduler->queues.express.bytes ||
           rg_outbox_is_open(&scheduler->outbox, RG_LANE_BULK) ||
           rg_outbox_is_open(&scheduler->outbox, RG_LANE_EXPRESS);
}

void rg_scheduler_prepare(rg_scheduler *scheduler, bool news, int64_t now_ns, int64_t *deadline_ns) {
    const rg_settings *settings = scheduler->settings;
    rg_survey *survey = &scheduler->survey;
    uint8_t lit = survey->lit, paying = survey->paying;
    uint64_t held_bytes = scheduler->queues.bulk_bytes + scheduler->outbox.lanes[RG_LANE_BULK].cost;
    rg_demand demand = {held_bytes, .young = now_ns < scheduler->queues.lead_until_ns};
    rg_survey_update(survey, scheduler->links, settings, demand, now_ns);
    unsigned lit_links = __builtin_popcount(survey->lit);
    for (unsigned link = 0; link < RG_MAX_LINKS; link++)
        rg_pacer_take_turns(&scheduler->links[link].pacer, lit_links);

    rg_queues_sweep(&scheduler->queues, now_ns, deadline_ns);
    if (rg_is_one_way(settings))
        rg_oneway_retire(scheduler, now_ns, deadline_ns);
    if (survey->dark_since_ns && settings->framing != RG_FRAMING_STREAM &&
        has_come(survey->dark_since_ns + settings->max_delay_ns, now_ns, deadline_ns))
        rg_outbox_abandon_all(&scheduler->outbox);
    if (news || lit != survey->lit || paying != survey->paying)
        rewind_scans(scheduler);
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
    uint32_t first = scheduler->survey.first_choice;
    bool spares_acks = lane == RG_LANE_EXPRESS && link != first && rg_link_is_clean(&scheduler->links[first]);
    for (; *number != blocks->next; ++*number) {
        rg_out_block *block = rg_outbox_block(&scheduler->outbox, lane, *number);
        if (!block->data)
            continue;
        if (block->cut_ns > cut_by_ns)
            return false;
        if (block->only_acks && spares_acks)
            continue;
        uint32_t count = scheduler->settings->switching == RG_SWITCHING_SOFT
                             ? rg_need(scheduler, block, &view)
                             : rg_baseline_need(scheduler, lane, *number, block);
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
    if (!rg_has(scheduler->survey.express, link) ||
        !(scheduler->queues.express.bytes || rg_outbox_is_open(&scheduler->outbox, RG_LANE_EXPRESS)))
        return false;
    int64_t excess_ns = rg_pacer_backlog_ns(pacer, now_ns) - EXPRESS_BACKLOGS * pacer->target_ns;
    if (!has_come(now_ns + excess_ns, now_ns, deadline_ns))
        return false;
    if (link != scheduler->survey.first_choice)
        return may_copy(scheduler, link, now_ns) &&
               scan_blocks(scheduler, rg_express_outlook(scheduler, link, false), NEVER, task);
    rg_outlook view = rg_express_outlook(scheduler, link, !copies_suffice(scheduler, now_ns));
    return scan_blocks(scheduler, view, NEVER, task) ||
           (rg_scheduler_cut(scheduler, RG_LANE_EXPRESS, now_ns, deadline_ns) &&
            scan_blocks(scheduler, view, NEVER, task));
}

static bool next_bulk(rg_scheduler *scheduler, uint32_t link, rg_task *task, int64_t now_ns,
                      int64_t *deadline_ns) {
    const rg_survey *survey = &scheduler->survey;
    if (!rg_has(survey->paying, link))
        return false;
    rg_outlook view = rg_bulk_outlook(scheduler, link);
    bool follows = rg_has(survey->following, link);
    if (follows && !rg_pacer_is_busy(&scheduler->links[survey->main].pacer, now_ns)) {
        int64_t lead_ns = survey->latency_ns[survey->main] - survey->latency_ns[link];
        return scan_blocks(scheduler, view, now_ns - lead_ns, task);
    }
    if (scan_blocks(scheduler, view, NEVER, task))
        return true;
    const rg_out_block *block = rg_scheduler_cut(scheduler, RG_LANE_BULK, now_ns, deadline_ns);
    if (block) {
        double share = rg_need_margin_share(scheduler), *allowance = &scheduler->margin_allowance_bytes;
        /* A small block holds up the lane as long as a large one, and its margin costs little. */
        double earned = fmin(share * most(block->shape.bytes, survey->symbol_bytes),
                             scheduler->settings->max_overhead * block->shape.bytes);
        *allowance = fmin(*allowance + earned, share * MARGIN_MEMORY_BYTES);
        return scan_blocks(scheduler, view, NEVER, task);
    }
    return !follows && scheduler->margin_allowance_bytes > 0 &&
           scan_blocks(scheduler, rg_margin_outlook(scheduler, link), NEVER, task);
}

bool rg_scheduler_next(rg_scheduler *scheduler, uint32_t link, rg_lane lane, rg_task *task, int64_t now_ns,
                       int64_t *deadline_ns) {
    if (rg_is_one_way(scheduler->settings))
        return lane == RG_LANE_BULK && rg_has(scheduler->survey.carriers, link) &&
               rg_oneway_next(scheduler, link, task, now_ns, deadline_ns);
    if (scheduler->settings->switching == RG_SWITCHING_ARQ && rg_baseline_awaits_answer(scheduler))
        return false;
    return (lane == RG_LANE_EXPRESS ? next_express : next_bulk)(scheduler, link, task, now_ns, deadline_ns);
}

uint32_t rg_scheduler_take(rg_scheduler *scheduler, uint32_t link, const rg_task *task, int64_t now_ns) {
    rg_out_block *block = task->block;
    const rg_shape *shape = &block->shape;
    /* Source symbols cost no arithmetic, so a block of which nothing came through starts again. */
    if (block->missing >= shape->k && !rg_block_flying(block) && block->sent < 2 * shape->k &&
        rg_shape_is_source(shape, 0))
        block->next_esi = 0;
    if (shape->k == 1 || block->next_esi > least(rg_code_last_esi(shape->code, shape->k), RG_MAX_ESI))
        block->next_esi = 0;
    if (task->scan == RG_SCAN_MARGIN)
        scheduler->margin_allowance_bytes -= shape->symbol_bytes;
    if (task->scan == RG_SCAN_EXPRESS && link != scheduler->survey.first_choice)
        spend(&scheduler->copy_allowance_ns[link], shape->symbol_bytes + RG_SYMBOL_OVERHEAD_BYTES,
              COPY_SHARE * scheduler->links[link].pacer.rate, now_ns);
    block->rounds += block->sent >= shape->k && block->missing < 2 && !rg_block_flying(block);
    block->flying[link]++;
    block->sent++;
    return block->next_esi++;
}
