/* Sending with feedback.
 *
 * A link with room sends what the open blocks need (redundancy.h), oldest block first.
 * When no open block needs a symbol, a new one is cut from what is queued at that moment. When nothing is
 * queued either, the spare capacity buys latency: margins on lossy links, and symbols that overtake those on
 * slow ones.
 */
#pragma once
#include "send/scheduler.h"

/* The operations that the baselines share. */
rg_cut rg_two_way_plan_cut(const rg_scheduler *scheduler, rg_lane lane, rg_code code);
bool rg_two_way_next(rg_scheduler *scheduler, uint32_t link, bool express, rg_task *task, int64_t now_ns,
                     int64_t *deadline_ns);
