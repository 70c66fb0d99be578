/* Shares a bottleneck with other people's TCP.
 *
 * A full buffer drops only while its queue is at its longest, and weather erases at any time. So if losses
 * keep to the moments of the longest queue, they are overflows. They then bound our rate by CUBIC's window
 * (RFC 9438), so that we take about what a TCP flow beside us takes. It backs off half as far, for a steadier
 * rate.
 */
#pragma once
#include "base/windowed_max.h"
#include "path/sample.h"

typedef struct {
    rg_windowed_max peak; /* of the transits */
    int64_t last_transit_ns;
    double time_at_peak; /* a share */
    double evidence;     /* the log of the odds that the losses are overflows */
    int64_t lost_ns;     /* when the last one that counted was reported */

    double window_bytes, peak_bytes; /* now, and before the last reduction; 0 while there is no window */
    double reno_bytes;               /* what Reno's growth would give */
    int64_t reduced_ns;
} rg_neighbours;

/* `rate` is what we send at, and `floor_ns` the transit through an empty buffer. */
void rg_neighbours_take(rg_neighbours *neighbours, const rg_sample *sample, double rate, int64_t floor_ns,
                        int64_t rtt_ns, int64_t now_ns);
