/* The one budget for symbols that are sent ahead of need, in bytes on the wire. Each lane has its own, and
 * earns max_overhead for each byte of its source symbols. */
#pragma once
#include "base/time.h"

typedef struct {
    double bytes;
    int64_t earned_ns;
} rg_budget;

void rg_budget_earn(rg_budget *budget, double source_bytes, bool only_acks, double max_overhead,
                    int64_t now_ns);
bool rg_budget_can_pay(const rg_budget *budget, bool only_acks);
/* `displaces`: the symbol takes the place of data that is waiting. */
void rg_budget_spend(rg_budget *budget, double bytes, bool displaces);
