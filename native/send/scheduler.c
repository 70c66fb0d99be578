#include "send/scheduler.h"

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
        scheduler->scans[link][RG_SCAN_SPARE] = scheduler->outbox.lanes[RG_LANE_BULK].oldest;
    }
}

bool rg_scheduler_has_work(const rg_scheduler *scheduler) {
    return scheduler->queues.bulk_bytes || scheduler->queues.express.bytes ||
           rg_outbox_is_open(&scheduler->outbox, RG_LANE_BULK) ||
           rg_outbox_is_open(&scheduler->outbox, RG_LANE_EXPRESS);
}

static void aim_links(rg_scheduler *scheduler) {
    for (rg_link *link = scheduler->links; link < scheduler->links + RG_MAX_LINKS; link++) {
        if (link->settings.role == RG_LINK_CLOSED)
            continue;
        /* With no code, nothing can stand in for what a stalled link holds, so it has to count as lost. */
        link->erases |= !scheduler->mode->coded;
        rg_pacer_aim(&link->controller, rg_link_frame_bytes(link), __builtin_popcount(scheduler->paths.lit),
                     rg_controller_rate(&link->controller) / scheduler->paths.drain.capacity);
    }
}

void rg_scheduler_prepare(rg_scheduler *scheduler, bool news, int64_t now_ns, int64_t *deadline_ns) {
    const rg_settings *settings = scheduler->settings;
    rg_path_set *paths = &scheduler->paths;
    uint8_t lit = paths->lit;
    aim_links(scheduler);
    rg_demand demand = {.queued_bytes = scheduler->queues.bulk_bytes,
                        .open_bytes = scheduler->outbox.lanes[RG_LANE_BULK].cost,
                        .steadied = now_ns < scheduler->queues.steadying_until_ns,
                        .one_link = !scheduler->mode->coded,
                        .every_link = !scheduler->mode->acked,
                        .ack_delay_ns = rg_ack_delay_ns[scheduler->ack_delay]};
    rg_path_set_update(paths, scheduler->links, settings, demand, now_ns);
    scheduler->queues.drain = paths->drain;

    rg_queues_sweep(&scheduler->queues, now_ns, deadline_ns);
    if (scheduler->mode->retire)
        scheduler->mode->retire(scheduler, now_ns, deadline_ns);
    if (paths->dark_since_ns && settings->framing != RG_FRAMING_STREAM &&
        has_come(paths->dark_since_ns + settings->max_delay_ns, now_ns, deadline_ns))
        rg_outbox_abandon_all(&scheduler->outbox);
    if (news || lit != paths->lit)
        rewind_scans(scheduler);
}

uint32_t rg_scheduler_wire_bytes(const rg_scheduler *scheduler, uint32_t link, const rg_out_block *block) {
    return block->shape.symbol_bytes + RG_SYMBOL_OVERHEAD_BYTES +
           scheduler->links[link].settings.framing_bytes;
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
    if (task->ahead_of_need)
        rg_budget_spend(&scheduler->budgets[task->lane], rg_scheduler_wire_bytes(scheduler, link, block),
                        scheduler->queues.bulk_bytes &&
                            rg_pacer_is_busy(&scheduler->links[link].controller, now_ns));
    block->due_ns[link] = now_ns + rg_arrival_ns(&scheduler->links[link], now_ns);
    if (task->lane == RG_LANE_BULK && link == scheduler->paths.fit.main)
        scheduler->main_used_ns = now_ns;
    block->rounds += block->sent >= shape->k && block->missing < 2 && !rg_block_flying(block);
    block->flying[link]++;
    block->sent++;
    return block->next_esi++;
}
