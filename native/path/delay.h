/* A link's least delay and its delay variation, found without comparing two clocks.
 *
 * A transit is an arrival by the far clock less a departure by ours, so it holds an unknown offset. That
 * cancels wherever transits are used: between two on a link (the queue), between two links (which is
 * quicker), and between there and back (the round trip).
 *
 * Under load the queue never empties by itself, while clocks drift and routes change. So now and then the
 * link is left to run empty, and an RTT probe is sent: a report whose transit is echoed.
 */
#pragma once
#include "base/windowed_max.h"
#include "path/sample.h"
#include "wire/report.h"

typedef struct {
    bool known;
    int64_t base_ns;          /* the transit when nothing of ours is queued */
    rg_windowed_max floor;    /* the least transit of the last seconds, negated */
    int64_t probe_ns;         /* the transit of the latest RTT probe */
    int64_t rise_ns, step_ns; /* how far that was above the base, and above the probe before it */
    uint8_t probes_echoed;
    int64_t min_rtt_ns;  /* from a departure to its report, at the base */
    int64_t queue_ns;    /* smoothed */
    double variation_ns; /* the usual error in predicting a datagram's wait */
} rg_delay;

/* Fills in the sample's queue. `back_ns` is the transit of the report. */
void rg_delay_take(rg_delay *delay, rg_sample *sample, const rg_link_report *report, int64_t back_ns);
static inline int64_t rg_delay_floor_ns(const rg_delay *delay) {
    return -rg_windowed_max_value(&delay->floor);
}

/* How far the base is above the floor: somebody else's queue, or a longer route that is still new. */
int64_t rg_delay_excess_ns(const rg_delay *delay);
