/* A link's bare delay, without ever comparing two clocks.
 *
 * A transit is an arrival by the far clock less a departure by ours, so it holds an unknown offset. That
 * cancels wherever transits are used: between two on a link (the queue), between two links (which is
 * quicker), and between there and back (the round trip).
 *
 * Under load the queue never empties by itself, and clocks drift and routes change. So now and then the link
 * is left to run empty, and an RTT probe is sent: a report whose transit is echoed.
 */
#pragma once
#include "wire/report.h"

enum { RG_RTT_PROBES = 3 };

typedef struct {
    bool known;
    int64_t base_ns; /* the transit of an empty link */
    int64_t jitter_ns;
    int64_t rtt_probes_ns[RG_RTT_PROBES]; /* the latest first */
    uint8_t rtt_probes_echoed;
    bool doubted; /* the latest RTT probe was far above the base */
} rg_delay;

/* Returns how long this datagram queued. */
int64_t rg_delay_take_transit(rg_delay *delay, int64_t transit_ns);
void rg_delay_take_echo(rg_delay *delay, const rg_link_report *report, int64_t min_rtt_ns);
int64_t rg_delay_rtt_probe_interval_ns(const rg_delay *delay, int64_t min_rtt_ns);
