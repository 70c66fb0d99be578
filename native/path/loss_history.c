#include "path/loss_history.h"

#define SLOT_NS (100 * MS)

static void grow(rg_loss_history_slot *slot, rg_loss_history_slot more) {
    slot->time += more.time;
    slot->weight += more.weight;
    slot->lost += more.lost;
}

/* Sums afresh, so that rounding errors do not pile up. */
static void forget(rg_loss_history *history, rg_loss_history_slot *oldest) {
    *oldest = history->total = (rg_loss_history_slot){0};
    for (unsigned i = 0; i < RG_LOSS_HISTORY_SLOTS; i++)
        grow(&history->total, history->slots[i]);
}

void rg_loss_history_add(rg_loss_history *history, int64_t until_ns, double loss, double weight) {
    history->until_ns = most(history->until_ns, (until_ns / SLOT_NS - RG_LOSS_HISTORY_SLOTS) * SLOT_NS);
    while (history->until_ns < until_ns) {
        rg_loss_history_slot *slot = &history->slots[history->until_ns / SLOT_NS % RG_LOSS_HISTORY_SLOTS];
        if (history->until_ns % SLOT_NS == 0)
            forget(history, slot);
        int64_t span_ns = least(until_ns - history->until_ns, SLOT_NS - history->until_ns % SLOT_NS);
        double time = (double)span_ns / SECOND;
        rg_loss_history_slot more = {time, time * weight, time * weight * loss};
        grow(slot, more);
        grow(&history->total, more);
        history->until_ns += span_ns;
    }
}

void rg_loss_history_add_fade(rg_loss_history *history, int64_t until_ns, double loss) {
    const rg_loss_history_slot *total = &history->total;
    rg_loss_history_add(history, until_ns, loss, total->weight > 0 ? total->weight / total->time : 1);
}

double rg_loss_history_loss(const rg_loss_history *history) {
    return history->total.weight > 0 ? clamp_real(history->total.lost / history->total.weight, 0, 1) : 0;
}
