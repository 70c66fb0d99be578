/* How many more symbols a link should send for a block:
 *
 *     need = missing - sum over links of (symbols in flight x chance of arriving) + margin
 */
#pragma once
#include "send/scheduler.h"

/* What one link expects of the symbols in flight on each. */
struct rg_outlook {
    uint32_t link;
    rg_scan scan;
    uint8_t counted; /* the links whose symbols it counts on */
    double margin;
    double farness; /* from 0 to 1: how long another round would hold up the lane */
};

rg_outlook rg_bulk_outlook(const rg_scheduler *scheduler, uint32_t link);
/* With capacity to spare. */
rg_outlook rg_margin_outlook(const rg_scheduler *scheduler, uint32_t link);
/* Each express link carries the whole block by itself. Two are margin enough; one that is `alone` adds some.
 */
rg_outlook rg_express_outlook(const rg_scheduler *scheduler, uint32_t link, bool alone);

uint32_t rg_need(rg_scheduler *scheduler, rg_lane lane, uint32_t number, const rg_outlook *view);
/* What margins from spare capacity may cost, over the source. */
double rg_need_margin_share(const rg_scheduler *scheduler);
