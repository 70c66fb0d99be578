#include "send/budget.h"

#include <math.h>

#define SAVED_NS SECOND /* for about so long, earnings are kept */
/* A lane earns as if it carried this much, so that a ping can be copied. */
#define LEAST_SOURCE_RATE (2 * MBIT)
#define ACK_WORTH 4         /* ACKs earn for the data that they acknowledge, which is far more */
#define RESERVE_BYTES 12000 /* that ACKs leave to packets for which no later one stands in */
#define DISPLACING_PRICE 2  /* it costs its own bytes, and those of the data that has to wait */

void rg_budget_earn(rg_budget *budget, double source_bytes, bool only_acks, double max_overhead,
                    int64_t now_ns) {
    double span_ns = least(now_ns - budget->earned_ns, SAVED_NS);
    source_bytes = fmax(source_bytes * (only_acks ? ACK_WORTH : 1), LEAST_SOURCE_RATE * span_ns);
    budget->bytes = budget->bytes * (1 - span_ns / SAVED_NS) + max_overhead * source_bytes;
    budget->earned_ns = now_ns;
}

bool rg_budget_can_pay(const rg_budget *budget, bool only_acks) {
    return budget->bytes > (only_acks ? RESERVE_BYTES : 0);
}

void rg_budget_spend(rg_budget *budget, double bytes, bool displaces) {
    budget->bytes -= bytes * (displaces ? DISPLACING_PRICE : 1);
}
