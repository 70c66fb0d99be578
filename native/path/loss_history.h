/* A link's loss of full-size frames over the last three seconds, fades included.
 *
 * Each stretch of time counts by how full its frames were, since small ones survive what large ones do not.
 */
#pragma once
#include "base/time.h"

enum { RG_LOSS_HISTORY_SLOTS = 30 };

typedef struct {
    float time, weight, lost; /* in seconds; then times the weight; then times the loss as well */
} rg_loss_history_slot;

typedef struct {
    int64_t until_ns;
    rg_loss_history_slot slots[RG_LOSS_HISTORY_SLOTS], total;
} rg_loss_history;

/* Adds the time from the last call's `until_ns` to this one's. `weight` is 1 for full-size frames. */
void rg_loss_history_add(rg_loss_history *history, int64_t until_ns, double loss, double weight);
/* Likewise for a fade, whose small probes count as much as the light around it. */
void rg_loss_history_add_fade(rg_loss_history *history, int64_t until_ns, double loss);
double rg_loss_history_loss(const rg_loss_history *history);
