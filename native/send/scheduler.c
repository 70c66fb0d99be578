#include "send/scheduler.h"

void rg_scheduler_choose_mode(rg_scheduler *scheduler) {
    static const rg_mode *const by_switching[] = {&rg_soft_mode, &rg_hard_mode, &rg_arq_mode};
    const rg_settings *settings = scheduler->settings;
    scheduler->mode =
        settings->feedback == RG_FEEDBACK_NONE ? &rg_one_way_mode : by_switching[settings->switching];
    scheduler->queues.has_lanes = scheduler->mode->acked;
}

static void rewind_scans(rg_scheduler *scheduler) {
    RG_EACH_LINK(link, scheduler->paths.carriers) {
        for (rg_lane lane = 0; lane < RG_LANES; lane++)
            scheduler->scans[link][lane][0] = scheduler->scans[link][lane][1] =
                scheduler->outbox.lanes[lane].oldest;
    }
}

bool rg_scheduler_lane_has_work(const rg_scheduler *scheduler, rg_lane lane) {
    return rg_outbox_is_open(&scheduler->outbox, lane) || rg_queues_bytes(&scheduler->queues, lane);
}

bool rg_scheduler_has_bulk(const rg_scheduler *scheduler) {
    bool open = false;
    for (rg_lane lane = 0; lane < RG_LANES; lane++)
        open |= lane != RG_LANE_EXPRESS && rg_outbox_is_open(&scheduler->outbox, lane);
    return open || scheduler->queues.bulk_bytes;
}

bool rg_scheduler_has_work(const rg_scheduler *scheduler) {
    return rg_scheduler_has_bulk(scheduler) || rg_scheduler_lane_has_work(scheduler, RG_LANE_EXPRESS);
}

/* Whether one of these links has room for the lane, and would be given it. */
static bool any_would_take(const rg_scheduler *scheduler, uint8_t links, rg_lane lane, int64_t now_ns) {
    RG_EACH_LINK(i, links) {
        const rg_link *link = &scheduler->links[i];
        if (!rg_pacer_is_busy(&link->controller, now_ns) &&
            !rg_link_is_capped(link, rg_ack_delay_ns[scheduler->ack_delay]) &&
            rg_path_set_allows(&scheduler->paths, scheduler->links, i, scheduler->finish_ns[lane], now_ns))
            return true;
    }
    return false;
}

bool rg_scheduler_allows(const rg_scheduler *scheduler, uint32_t link, rg_lane lane, int64_t now_ns) {
    const rg_path_set *paths = &scheduler->paths;
    uint8_t spare = rg_overflow_spare(&paths->overflow, lane);
    if (rg_has(spare, link) &&
        (lane == RG_LANE_BACKGROUND || any_would_take(scheduler, paths->lit & ~spare, lane, now_ns)))
        return false;
    return rg_path_set_allows(paths, scheduler->links, link, scheduler->finish_ns[lane], now_ns);
}

static void find_finishes(rg_scheduler *scheduler) {
    for (rg_lane lane = 0; lane < RG_LANES; lane++) {
        scheduler->finish_ns[lane] = NEVER;
        if (lane == RG_LANE_EXPRESS || !scheduler->mode->acked ||
            !rg_scheduler_lane_has_work(scheduler, lane))
            continue;
        rg_demand demand = {rg_queues_bytes(&scheduler->queues, lane), scheduler->outbox.lanes[lane].cost,
                            rg_overflow_spare(&scheduler->paths.overflow, lane)};
        scheduler->finish_ns[lane] = rg_path_set_finish_ns(&scheduler->paths, scheduler->links, demand,
                                                           rg_ack_delay_ns[scheduler->ack_delay]);
    }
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

static void give_up_in_darkness(rg_scheduler *scheduler, int64_t now_ns, int64_t *deadline_ns) {
    const rg_path_set *paths = &scheduler->paths;
    /* Darkness is dated by what was sent, so the news of its end takes a round trip more. */
    int64_t rtt_ns = 0;
    for (unsigned place = 0; paths->dark_since_ns && place < paths->count; place++)
        rtt_ns = most(rtt_ns, rg_link_min_rtt_ns(&scheduler->links[paths->order[place]]));
    for (rg_lane lane = 0; lane < RG_LANES && scheduler->settings->framing != RG_FRAMING_STREAM; lane++) {
        bool has_no_link = lane == RG_LANE_BACKGROUND && paths->overflow.state == RG_OVERFLOW_COVERING &&
                           !(paths->lit & ~paths->overflow.links);
        int64_t since_ns = has_no_link ? paths->overflow.since_ns : paths->dark_since_ns;
        if (since_ns && has_come(since_ns + scheduler->settings->max_delay_ns + rtt_ns, now_ns, deadline_ns))
            rg_outbox_abandon_packets(&scheduler->outbox, lane);
    }
}

void rg_scheduler_prepare(rg_scheduler *scheduler, bool news, int64_t now_ns, int64_t *deadline_ns) {
    const rg_settings *settings = scheduler->settings;
    rg_path_set *paths = &scheduler->paths;
    uint8_t lit = paths->lit, carriers = paths->carriers;
    aim_links(scheduler);
    rg_link_use use = !scheduler->mode->acked  ? RG_USE_EVERY_LINK
                      : scheduler->mode->coded ? RG_USE_BEST_LINKS
                                               : RG_USE_ONE_LINK;
    rg_reserve_update(&paths->reserve, scheduler->links, now_ns, deadline_ns);
    rg_overflow_update(&paths->overflow, scheduler->links, &scheduler->queues, now_ns, deadline_ns);
    rg_path_set_update(paths, scheduler->links, settings, use, now_ns);
    find_finishes(scheduler);
    scheduler->queues.drain = paths->drain;

    rg_queues_sweep(&scheduler->queues, now_ns, deadline_ns);
    if (scheduler->mode->retire)
        scheduler->mode->retire(scheduler, now_ns, deadline_ns);
    give_up_in_darkness(scheduler, now_ns, deadline_ns);
    if (news || lit != paths->lit || carriers != paths->carriers)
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
    block->rounds += block->sent >= shape->k && block->missing < 2 && !rg_block_flying(block);
    block->flying[link]++;
    block->sent++;
    return block->next_esi++;
}
