#include "send/scheduler.h"

#include "base/token_bucket.h"

#define COPY_SHARE 0.125 /* of a link, for second copies of express blocks */

void rg_scheduler_choose_mode(rg_scheduler *scheduler) {
    static const rg_mode *const by_switching[] = {&rg_soft_mode, &rg_hard_mode, &rg_arq_mode};
    const rg_settings *settings = scheduler->settings;
    scheduler->mode =
        settings->feedback == RG_FEEDBACK_NONE ? &rg_one_way_mode : by_switching[settings->switching];
    scheduler->queues.has_express_lane = scheduler->mode->acked;
}

static void rewind_scans(rg_scheduler *scheduler) {
    for (unsigned link = 0; link < RG_MAX_LINKS; link++) {
        scheduler->scans[link][RG_SCAN_EXPRESS] = scheduler->outbox.lanes[RG_LANE_EXPRESS].oldest;
        scheduler->scans[link][RG_SCAN_BULK] = scheduler->outbox.lanes[RG_LANE_BULK].oldest;
        scheduler->scans[link][RG_SCAN_MARGIN] = scheduler->outbox.lanes[RG_LANE_BULK].oldest;
    }
}

bool rg_scheduler_has_work(const rg_scheduler *scheduler) {
    return scheduler->queues.bulk_bytes || scheduler->queues.express.bytes ||
           rg_outbox_is_open(&scheduler->outbox, RG_LANE_BULK) ||
           rg_outbox_is_open(&scheduler->outbox, RG_LANE_EXPRESS);
}

void rg_scheduler_prepare(rg_scheduler *scheduler, bool news, int64_t now_ns, int64_t *deadline_ns) {
    const rg_settings *settings = scheduler->settings;
    rg_path_set *paths = &scheduler->paths;
    uint8_t lit = paths->lit, paying = paths->paying;
    uint64_t held_bytes = scheduler->queues.bulk_bytes + scheduler->outbox.lanes[RG_LANE_BULK].cost;
    rg_demand demand = {held_bytes, .young = now_ns < scheduler->queues.lead_until_ns,
                        .one_link = !scheduler->mode->coded, .every_link = !scheduler->mode->acked};
    rg_path_set_update(paths, scheduler->links, settings, demand, now_ns);
    scheduler->queues.drain =
        (rg_drain){paths->capacity,       paths->express_capacity, paths->extra_delay_ns,
                   paths->slowest_rtt_ns, paths->main_rtt_ns,      paths->main_takes_acks};
    unsigned lit_links = __builtin_popcount(paths->lit);
    for (unsigned link = 0; link < RG_MAX_LINKS; link++)
        rg_pacer_take_turns(&scheduler->links[link].pacer, lit_links);

    rg_queues_sweep(&scheduler->queues, now_ns, deadline_ns);
    if (scheduler->mode->retire)
        scheduler->mode->retire(scheduler, now_ns, deadline_ns);
    if (paths->dark_since_ns && settings->framing != RG_FRAMING_STREAM &&
        has_come(paths->dark_since_ns + settings->max_delay_ns, now_ns, deadline_ns))
        rg_outbox_abandon_all(&scheduler->outbox);
    if (news || lit != paths->lit || paying != paths->paying)
        rewind_scans(scheduler);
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
        scheduler->margin_budget_bytes -= shape->symbol_bytes;
    if (task->scan == RG_SCAN_EXPRESS && link != scheduler->paths.first_choice)
        spend(&scheduler->copy_bucket_ns[link], shape->symbol_bytes + RG_SYMBOL_OVERHEAD_BYTES,
              COPY_SHARE * scheduler->links[link].pacer.rate, now_ns);
    block->rounds += block->sent >= shape->k && block->missing < 2 && !rg_block_flying(block);
    block->flying[link]++;
    block->sent++;
    return block->next_esi++;
}
