/* How many more symbols a link should send for a block:
 *
 *     need = missing - sum over links of (symbols in flight x chance of arriving) + margin
 *
 * What a block is expected to need is always sent. A margin against bad luck, a copy on a second link, and a
 * symbol that overtakes one on a slower link only buy time, and each lane pays for its own from its budget.
 */
#pragma once
#include "send/scheduler.h"

/* What one link expects of the symbols in flight on each. */
struct rg_outlook {
    uint32_t link;
    rg_lane lane;
    bool eager; /* it buys all the time that it can: the lane is urgent, or the link has nothing else to do */
    int64_t now_ns;
};

/* Sets the task's count, and whether the budget pays. */
void rg_need(rg_scheduler *scheduler, const rg_outlook *view, rg_task *task);
