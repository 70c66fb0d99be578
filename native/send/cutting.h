/* When a block may be cut, and how large it may be, in any mode. */
#pragma once
#include "send/scheduler.h"

#define RG_BLOCK_NS (2 * MS) /* of the links' time: fair queueing ends where a block begins */

/* The user's choice of the largest block, or else the mode's. */
static inline uint32_t rg_cutting_symbols(const rg_scheduler *scheduler, uint32_t by_default) {
    return scheduler->settings->block_symbols ? scheduler->settings->block_symbols : by_default;
}

rg_cut rg_cutting_plan(const rg_scheduler *scheduler, rg_code code, uint32_t symbols);
/* Whether the lane has packets, and the window has room for them. */
bool rg_cutting_is_possible(rg_scheduler *scheduler, rg_lane lane, int64_t now_ns);
