#include "path/delay.h"

#include <stdlib.h>

#define RTT_PROBE_INTERVAL_NS (400 * MS)
#define DOUBT_INTERVAL_NS (20 * MS)
#define DOUBTFUL_RISE_NS (500 * US)
#define LONGEST_QUEUE_NS (10 * SECOND)

int64_t rg_delay_take_transit(rg_delay *delay, int64_t transit_ns) {
    if (!delay->known) {
        *delay = (rg_delay){.known = true, .base_ns = transit_ns};
        for (unsigned i = 0; i < RG_RTT_PROBES; i++)
            delay->rtt_probes_ns[i] = transit_ns;
    }
    delay->base_ns = least(delay->base_ns, transit_ns);
    return least(transit_ns - delay->base_ns, LONGEST_QUEUE_NS);
}

void rg_delay_take_echo(rg_delay *delay, const rg_link_report *report, int64_t min_rtt_ns) {
    if (!delay->known || report->rtt_probes == delay->rtt_probes_echoed)
        return;
    delay->rtt_probes_echoed = report->rtt_probes;
    /* One step is a new route or a stalled host. Only many are jitter, which the link's delay bounds. */
    int64_t step_ns = llabs(report->rtt_probe_transit_ns - delay->rtt_probes_ns[0]);
    int64_t change_ns = least((step_ns - delay->jitter_ns) / 4, delay->jitter_ns / 4 + min_rtt_ns / 200);
    delay->jitter_ns = least(delay->jitter_ns + change_ns, min_rtt_ns / 2);

    delay->base_ns = report->rtt_probe_transit_ns;
    for (unsigned i = RG_RTT_PROBES - 1; i > 0; i--) {
        delay->rtt_probes_ns[i] = delay->rtt_probes_ns[i - 1];
        delay->base_ns = least(delay->base_ns, delay->rtt_probes_ns[i]);
    }
    delay->rtt_probes_ns[0] = report->rtt_probe_transit_ns;
    delay->doubted = report->rtt_probe_transit_ns - delay->base_ns > DOUBTFUL_RISE_NS + 2 * delay->jitter_ns;
}

int64_t rg_delay_rtt_probe_interval_ns(const rg_delay *delay, int64_t min_rtt_ns) {
    return delay->doubted ? DOUBT_INTERVAL_NS + min_rtt_ns : RTT_PROBE_INTERVAL_NS + 2 * min_rtt_ns;
}
