#include "path/delay.h"

#include <stdlib.h>

#define LONGEST_NS (10 * SECOND)       /* keeps a lying peer's times from overflowing ours */
#define FLOOR_PERIOD_NS (5 * SECOND)   /* with two periods, BBR's memory of the least round trip */
#define SMOOTHING 8                    /* as for TCP's round trip (RFC 6298) */
#define VARIATION_MEMORY_NS (500 * MS) /* several swings of a radio's rate */
#define OUTLIER 4 /* an error counts as at most so many variations: one stall is not the link's habit */

/* One probe may meet a stall, so the base rises only when two in a row say so. */
static void take_probe(rg_delay *delay, const rg_link_report *report) {
    int64_t transit_ns = report->rtt_probe_transit_ns;
    if (report->rtt_probes == delay->probes_echoed)
        return;
    delay->probes_echoed = report->rtt_probes;
    delay->step_ns = transit_ns - delay->probe_ns;
    delay->rise_ns = transit_ns - delay->base_ns;
    delay->base_ns = least(delay->probe_ns, transit_ns);
    delay->probe_ns = transit_ns;
}

static void take_error(rg_delay *delay, const rg_sample *sample) {
    double error_ns = llabs(sample->queue_ns - sample->predicted_ns);
    error_ns = fmin(error_ns, OUTLIER * delay->variation_ns + (double)delay->min_rtt_ns / SMOOTHING);
    double span_ns = least(sample->span_ns, VARIATION_MEMORY_NS / SMOOTHING);
    blend(&delay->variation_ns, error_ns, span_ns / (VARIATION_MEMORY_NS + delay->min_rtt_ns));
}

void rg_delay_take(rg_delay *delay, rg_sample *sample, const rg_link_report *report, int64_t back_ns) {
    int64_t transit_ns = rg_sample_transit_ns(sample);
    if (!delay->known)
        *delay = (rg_delay){.known = true,
                            .base_ns = transit_ns,
                            .probe_ns = transit_ns,
                            .min_rtt_ns = clamp(transit_ns + back_ns, 0, LONGEST_NS)};
    rg_windowed_max_add(&delay->floor, -transit_ns, FLOOR_PERIOD_NS, sample->sent_ns);
    take_probe(delay, report);
    delay->base_ns = least(delay->base_ns, transit_ns);
    sample->queue_ns = least(transit_ns - delay->base_ns, LONGEST_NS);
    delay->min_rtt_ns += (clamp(delay->base_ns + back_ns, 0, LONGEST_NS) - delay->min_rtt_ns) / SMOOTHING;
    delay->queue_ns += (sample->queue_ns - delay->queue_ns) / SMOOTHING;
    take_error(delay, sample);
}

int64_t rg_delay_excess_ns(const rg_delay *delay) {
    return clamp(delay->base_ns - rg_delay_floor_ns(delay), 0, LONGEST_NS);
}
