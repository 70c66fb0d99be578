#include "path/pacer.h"

#include <math.h>

#include "base/token_bucket.h"

#define FIRST_GUESS (20 * MBIT)
#define MIN_RATE (0.05 * MBIT)
#define MAX_RATE (100000 * MBIT)
#define STANDING_NS (1500 * US) /* bridges the time that a busy host takes to wake us */
#define BURST_NS (500 * US)
#define SAMPLE_NS (4 * MS)
#define HEADROOM 1.25 /* reports may release this much more than the rate, to refill the queue */
#define SURVIVING_BYTES 300e3
#define FLOOD_BYTES 1200
#define FIRST_PROBE_GAIN (1.0 / 32)
#define PROBE_GAIN_SURVIVAL 0.8 /* of the usual share must arrive, for a probe to go on */
#define QUICK_GAIN 0.5          /* the weight of a first sample, or one from a flooded link */
#define STEADY_GAIN 0.125
#define FULL_QUEUE 0.7 /* of the target */
#define NEAR_CEILING 0.97
#define POLICED_SHARE 4 /* of the standing queue and the burst, for a link that has no room for them */

static double bounded(const rg_pacer *pacer, double rate) {
    return clamp_real(rate, fmin(MIN_RATE, pacer->ceiling), pacer->ceiling);
}

void rg_pacer_set_ceiling(rg_pacer *pacer, double ceiling) {
    if (ceiling && ceiling != pacer->ceiling)
        pacer->rate = ceiling;
    pacer->ceiling = ceiling ? ceiling : MAX_RATE;
}

void rg_pacer_init(rg_pacer *pacer) {
    *pacer = (rg_pacer){.rate = FIRST_GUESS, .ceiling = MAX_RATE, .surviving = 1, .turn_ns = BURST_NS};
}

void rg_pacer_guess(rg_pacer *pacer, double rate) {
    if (!pacer->measured_ns)
        pacer->rate = bounded(pacer, rate ? rate : FIRST_GUESS);
}

void rg_pacer_take_turns(rg_pacer *pacer, unsigned lit_links) {
    pacer->turn_ns = BURST_NS * most(lit_links, 2) / 2;
}

static int64_t standing_ns(const rg_pacer *pacer) {
    return STANDING_NS - BURST_NS + pacer->turn_ns + pacer->min_rtt_ns / 16;
}

void rg_pacer_aim(rg_pacer *pacer, uint32_t frame_bytes, int64_t jitter_ns, int64_t min_rtt_ns) {
    pacer->frame_ns = frame_bytes / pacer->rate;
    pacer->noise_ns = 2 * jitter_ns;
    pacer->min_rtt_ns = min_rtt_ns;
    pacer->target_ns = standing_ns(pacer) + pacer->noise_ns + pacer->frame_ns / 2;
    pacer->burst_ns = pacer->turn_ns;
    if (rg_policer_limits(&pacer->policer)) {
        pacer->target_ns = STANDING_NS / POLICED_SHARE + pacer->frame_ns / 2;
        pacer->burst_ns = BURST_NS / POLICED_SHARE;
    }
}

int64_t rg_pacer_backlog_ns(const rg_pacer *pacer, int64_t now_ns) {
    return most(most(pacer->empty_ns, pacer->paced_ns) - now_ns, 0);
}

bool rg_pacer_is_busy(const rg_pacer *pacer, int64_t now_ns) {
    return rg_pacer_backlog_ns(pacer, now_ns) > pacer->target_ns / 2;
}

int64_t rg_pacer_ready_ns(const rg_pacer *pacer) {
    return most(pacer->empty_ns, pacer->paced_ns) - pacer->target_ns + pacer->burst_ns;
}

static double assumed_rate(const rg_pacer *pacer) {
    return bounded(pacer, rg_policer_limits(&pacer->policer) ? pacer->policer.limit
                                                             : pacer->rate * (1 + pacer->probe_gain));
}

void rg_pacer_send(rg_pacer *pacer, uint32_t wire_bytes, int64_t now_ns) {
    double rate = assumed_rate(pacer);
    spend(&pacer->empty_ns, wire_bytes, rate, now_ns);
    bool policed = rg_policer_limits(&pacer->policer);
    spend(&pacer->paced_ns, wire_bytes, policed ? rate : bounded(pacer, rate * HEADROOM), now_ns);
}

static void extend(rg_rate_sample *rate_sample, const rg_rate_sample *more) {
    rate_sample->wire_bytes += more->wire_bytes;
    rate_sample->datagrams += more->datagrams;
    rate_sample->arrived_bytes += more->arrived_bytes;
    rate_sample->app_limited |= more->app_limited;
    rate_sample->gap |= more->gap;
    rate_sample->faded |= more->faded;
}

static void heed_policer(rg_pacer *pacer, int64_t span_ns, int64_t now_ns) {
    rg_policer *policer = &pacer->policer;
    const rg_rate_sample *rate_sample = &pacer->sample.rate_sample;
    bool pressed = rg_policer_limits(policer) || rate_sample->wire_bytes > pacer->rate * span_ns / 8;
    if (pressed && !rate_sample->faded)
        rg_policer_take(policer, (rg_rates){rate_sample->wire_bytes, rate_sample->arrived_bytes},
                        rate_sample->datagrams, pacer->sample.sent_ns, span_ns, now_ns);
    if (policer->state != RG_POLICER_HOLDING)
        return;
    pacer->rate = policer->limit;
    pacer->probe_gain = 0;
    pacer->measured_ns = now_ns;
}

static void try_more(rg_pacer *pacer, int64_t now_ns) {
    if (now_ns < pacer->next_probe_gain_ns)
        return;
    pacer->probe_gain = pacer->measured_ns ? clamp_real(2 * pacer->probe_gain, FIRST_PROBE_GAIN, 1) : 1;
    pacer->next_probe_gain_ns = now_ns + pacer->min_rtt_ns;
}

static void take_sample(rg_pacer *pacer, const rg_progress *last, int64_t now_ns) {
    const rg_sample_window *sample = &pacer->sample;
    const rg_rate_sample *rate_sample = &sample->rate_sample;
    int64_t span_ns = last->arrival_ns - sample->arrival_ns,
            queue_ns = sample->queue_sum_ns / sample->reports;
    /* Arrivals may bunch up, but no faster than they were sent. */
    int64_t cautious_span_ns = most(span_ns, last->sent_ns - sample->sent_ns);
    bool queued = queue_ns > pacer->frame_ns + pacer->noise_ns * 3 / 4 + standing_ns(pacer) / 3;
    bool flooded =
        least(queue_ns, last->queue_ns) > 2 * (standing_ns(pacer) + pacer->noise_ns) + pacer->frame_ns;

    /* Light traffic may be late for a stalled host or a longer route. Only a queue that grows is the link's.
     */
    flooded &= !rate_sample->app_limited ||
               (rate_sample->wire_bytes > FLOOD_BYTES && sample->queue_ns > standing_ns(pacer) &&
                last->queue_ns - sample->queue_ns > span_ns / 8);

    /* Loss beyond the usual may be a full buffer's or a policer's, and what they drop takes no air time. */
    double sent_bytes = rate_sample->wire_bytes;
    double aired_bytes = rate_sample->faded ? sent_bytes
                                            : clamp_real(rate_sample->arrived_bytes / pacer->surviving,
                                                         sent_bytes / 4, sent_bytes);
    if (!flooded && !rate_sample->faded)
        blend(&pacer->surviving, clamp_real(rate_sample->arrived_bytes / sent_bytes, 0.01, 1),
              sent_bytes / (sent_bytes + SURVIVING_BYTES));

    if (flooded || (queued && !rate_sample->gap && !rate_sample->app_limited)) {
        blend(&pacer->rate, (flooded ? aired_bytes : sent_bytes) / span_ns,
              flooded || !pacer->measured_ns ? QUICK_GAIN : STEADY_GAIN);
        pacer->measured_ns = now_ns;
        pacer->probe_gain = 0;
        if (queue_ns > pacer->target_ns * FULL_QUEUE && !rg_policer_limits(&pacer->policer))
            pacer->policer.queued_rate = pacer->rate;
    } else if (!rg_policer_limits(&pacer->policer)) {
        pacer->rate = fmax(pacer->rate, aired_bytes / cautious_span_ns);
        if (queued || rate_sample->app_limited || aired_bytes < PROBE_GAIN_SURVIVAL * sent_bytes)
            pacer->probe_gain = queued || pacer->probe_gain < FIRST_PROBE_GAIN ? 0 : pacer->probe_gain / 2;
        else if (!rate_sample->faded)
            try_more(pacer, now_ns);
        if (!rate_sample->app_limited && pacer->rate > NEAR_CEILING * pacer->ceiling)
            pacer->measured_ns = now_ns;
    }
    heed_policer(pacer, cautious_span_ns, now_ns);
    pacer->rate = bounded(pacer, pacer->rate);
}

void rg_pacer_take_progress(rg_pacer *pacer, const rg_progress *progress, int64_t now_ns) {
    rg_sample_window *sample = &pacer->sample;
    extend(&sample->rate_sample, &progress->rate_sample);
    sample->queue_sum_ns += progress->queue_ns;
    sample->reports++;
    int64_t enough_ns = most(most(SAMPLE_NS, 4 * pacer->noise_ns), pacer->min_rtt_ns / 8);
    if (!sample->sent_ns || progress->arrival_ns - sample->arrival_ns >= enough_ns) {
        if (sample->sent_ns)
            take_sample(pacer, progress, now_ns);
        *sample = (rg_sample_window){.sent_ns = progress->sent_ns,
                                     .arrival_ns = progress->arrival_ns,
                                     .queue_ns = progress->queue_ns,
                                     .queue_sum_ns = progress->queue_ns,
                                     .reports = 1};
    }
    /* A link is never left waiting for long on the word of one report. */
    int64_t empty_ns =
        progress->sent_ns + progress->queue_ns + (int64_t)(progress->later_bytes / assumed_rate(pacer));
    pacer->empty_ns = least(empty_ns, now_ns + SECOND);
}
