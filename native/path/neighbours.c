#include "path/neighbours.h"

#define PEAK_PERIOD_NS (5 * SECOND) /* spans a neighbour's sawtooth */
#define NEAR_PEAK 0.75              /* of the longest queue */
#define STRAY_SHARE 0.1             /* of a buffer's overflows are not seen at its peak */
#define PROOF 4.0                   /* as a log of odds */

#define SEGMENT_BYTES 1538.0
#define BETA 0.85
/* It grows as so many flows would that back off as far. That makes good its pauses for RTT probes, and the
 * TCP inside the tunnel backing off as well. */
#define FLOWS 1.1
#define CUBIC_GROWTH (FLOWS * 0.4 * (1 - BETA) / (1 - 0.7) * SEGMENT_BYTES) /* from RFC 9438's C and beta */
#define RENO_GROWTH (FLOWS * 3 * (1 - BETA) / (1 + BETA) * SEGMENT_BYTES)   /* its section 4.3 */

static bool is_at_peak(rg_neighbours *neighbours, const rg_sample *sample, int64_t floor_ns) {
    int64_t transit_ns = rg_sample_transit_ns(sample);
    rg_windowed_max_add(&neighbours->peak, transit_ns, PEAK_PERIOD_NS, sample->sent_ns);
    /* The frames lie between two transits, and may have met either. */
    int64_t queue_ns = most(transit_ns, neighbours->last_transit_ns) - floor_ns;
    neighbours->last_transit_ns = transit_ns;
    return queue_ns >= NEAR_PEAK * (rg_windowed_max_value(&neighbours->peak) - floor_ns);
}

static void reduce(rg_neighbours *neighbours, double bytes, int64_t now_ns) {
    neighbours->peak_bytes = fmax(bytes, SEGMENT_BYTES);
    neighbours->window_bytes = neighbours->reno_bytes = BETA * neighbours->peak_bytes;
    neighbours->reduced_ns = now_ns;
}

static void grow(rg_neighbours *neighbours, double round_trips, int64_t now_ns) {
    neighbours->reno_bytes += RENO_GROWTH * round_trips;
    double past_peak_s = (double)(now_ns - neighbours->reduced_ns) / SECOND -
                         cbrt((1 - BETA) * neighbours->peak_bytes / CUBIC_GROWTH);
    neighbours->window_bytes =
        fmax(neighbours->peak_bytes + CUBIC_GROWTH * pow(past_peak_s, 3), neighbours->reno_bytes);
}

void rg_neighbours_take(rg_neighbours *neighbours, const rg_sample *sample, double rate, int64_t floor_ns,
                        int64_t rtt_ns, int64_t now_ns) {
    bool at_peak = is_at_peak(neighbours, sample, floor_ns);
    /* The losses of one round trip are one event. */
    bool lost = rg_sample_has_loss(sample) && sample->sent_ns - sample->span_ns > neighbours->lost_ns;
    blend(&neighbours->time_at_peak, at_peak,
          sample->span_ns / (double)(sample->span_ns + PEAK_PERIOD_NS / 4));
    if (lost) {
        double chance = clamp_real(neighbours->time_at_peak, STRAY_SHARE, 1 - STRAY_SHARE);
        double odds =
            at_peak && !sample->after_silence ? (1 - STRAY_SHARE) / chance : STRAY_SHARE / (1 - chance);
        neighbours->evidence =
            sample->after_fade ? 0 : clamp_real(neighbours->evidence + log(odds), 0, 2 * PROOF);
        neighbours->lost_ns = now_ns;
    }
    if (neighbours->evidence < PROOF || now_ns - neighbours->lost_ns > 2 * PEAK_PERIOD_NS)
        neighbours->window_bytes = 0;
    else if (lost && at_peak)
        reduce(neighbours, rate * rtt_ns, now_ns);
    else if (neighbours->window_bytes)
        grow(neighbours, (double)sample->span_ns / rtt_ns, now_ns);
}
