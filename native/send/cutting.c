#include "send/cutting.h"

static uint32_t window_bytes(const rg_scheduler *scheduler) {
    return least(scheduler->settings->window_bytes, scheduler->far_window_bytes);
}

rg_cut rg_cutting_plan(const rg_scheduler *scheduler, rg_code code, uint32_t symbols) {
    uint32_t symbol_bytes = scheduler->paths.symbol_bytes;
    uint32_t bytes = least(least(symbols, rg_code_describe(code).max_k) * symbol_bytes, RG_MAX_BLOCK_BYTES);
    bytes = least(bytes, window_bytes(scheduler) / 4);
    return (rg_cut){code, symbol_bytes, .enough_bytes = bytes, .max_bytes = bytes};
}

static bool window_has_room(const rg_scheduler *scheduler, rg_lane lane) {
    const rg_out_lane *blocks = &scheduler->outbox.lanes[lane];
    uint32_t limit = window_bytes(scheduler);
    return blocks->next - blocks->delivered < RG_RING_BLOCKS &&
           (blocks->cost < limit / RG_LANE_SHARES ||
            (lane != RG_LANE_EXPRESS && rg_outbox_cost(&scheduler->outbox) < limit));
}

static void note_window(rg_scheduler *scheduler, bool full, int64_t now_ns) {
    if (scheduler->window_full_since_ns)
        scheduler->statistics->window_full_ns += now_ns - scheduler->window_full_since_ns;
    scheduler->window_full_since_ns = full ? now_ns : 0;
}

bool rg_cutting_is_possible(rg_scheduler *scheduler, rg_lane lane, int64_t now_ns) {
    const rg_queues *queues = &scheduler->queues;
    bool has_room = window_has_room(scheduler, lane), has_packets = rg_queues_bytes(queues, lane);
    if (lane == RG_LANE_BULK)
        note_window(scheduler, has_packets && !has_room, now_ns);
    /* A flow that has just left the express lane must not overtake its packets there. */
    return has_room && has_packets &&
           !(rg_lane_feeds_express(lane) && queues->has_crossed && queues->express.bytes);
}
