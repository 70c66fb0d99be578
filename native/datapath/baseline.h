/* The papers' baselines, which use no code: hard switching sends each source symbol once, and stop-and-wait
 * sends one and waits for the answer. The survey leaves them one link. */
#pragma once
#include "datapath/scheduler.h"

/* Stands in for rg_need. May give the block up. */
uint32_t rg_baseline_need(rg_scheduler *scheduler, rg_lane lane, uint32_t number, rg_out_block *block);
bool rg_baseline_awaits_answer(const rg_scheduler *scheduler);
