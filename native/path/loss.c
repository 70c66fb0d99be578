#include "path/loss.h"

#include <math.h>

#define FIRST_LOSS 0.03              /* until a link has shown itself clean, spare capacity insures it */
#define FEW_FRAMES 8.0               /* fewer prove nothing */
#define RECENT_FRAMES 48             /* follows the edge of a fade */
#define STEADY_FRAMES 768            /* tells 1% from 0 */
#define COUNTED_LOSSES 32.0          /* tell a loss rate to within a fifth */
#define MOST_COUNTED_FRAMES 16384    /* a few seconds of a shared link */
#define TOLERATED_LOSS 0.02          /* where there is no queue, and so no neighbour to harm; as in BBRv3 */
#define HEAVY_LOSS 0.04              /* more than TCP neighbours cause, once they are past slow start */
#define FADED_LOSS 0.85              /* a fade takes all, but its report also covers the first light */
#define FADE_NS (250 * MS)           /* for so long after a fade, loss is put down to the same weather */
#define TRANSIT_MEMORY_NS SECOND     /* spans a neighbour's sawtooth */
#define PEAK_MEMORY_NS (16 * SECOND) /* buffers keep their size, but clocks drift */

void rg_loss_init(rg_loss *loss) {
    *loss = (rg_loss){.steady = FIRST_LOSS,
                      .frames = FEW_FRAMES / 2,
                      .all.frames = FEW_FRAMES,
                      .calm.frames = FEW_FRAMES / 4};
}

static double share_of(const rg_loss_count *count) {
    return clamp_real(count->lost / count->frames, 0, 1);
}

/* A count remembers as many frames as it takes to see COUNTED_LOSSES. */
static void count(rg_loss_count *count, const rg_sample *sample, double expected_loss) {
    double memory = clamp_real(COUNTED_LOSSES / fmax(expected_loss, 1e-9), COUNTED_LOSSES * FEW_FRAMES,
                               MOST_COUNTED_FRAMES);
    double kept = fmin(1, memory / (count->frames + sample->frames));
    count->frames = count->frames * kept + sample->frames;
    count->lost = count->lost * kept + sample->frames * rg_sample_loss(sample);
}

static void follow(rg_transits *transits, const rg_sample *sample) {
    int64_t transit_ns = rg_sample_transit_ns(sample);
    if (!transits->last_ns)
        transits->mean_ns = transits->peak_ns = transit_ns;
    double span_ns = fmin(sample->span_ns, TRANSIT_MEMORY_NS / FEW_FRAMES);
    blend(&transits->mean_ns, transit_ns, span_ns / TRANSIT_MEMORY_NS);
    blend(&transits->deviation_ns, fabs(transit_ns - transits->mean_ns), span_ns / TRANSIT_MEMORY_NS);
    blend(&transits->peak_ns, transit_ns, transit_ns > transits->peak_ns ? 1 : span_ns / PEAK_MEMORY_NS);
    transits->last_ns = transit_ns;
}

static bool is_calm(const rg_loss *loss, const rg_sample *sample, rg_loss_context context) {
    const rg_transits *transits = &loss->transits;
    /* The frames lie between two transits, and may have met either. */
    int64_t transit_ns = most(rg_sample_transit_ns(sample), transits->last_ns);
    int64_t queue_ns = sample->queue_ns + transit_ns - rg_sample_transit_ns(sample);
    bool shorter_than_usual =
        transit_ns < transits->mean_ns - fmax(transits->deviation_ns / 2, context.slight_ns);
    bool buffer_holds_more = transit_ns + 4 * transits->deviation_ns + queue_ns < transits->peak_ns;
    bool slowed = !context.slowing && context.bound <= loss->safe_rate;
    bool harmless = transits->deviation_ns < context.slight_ns &&
                    share_of(&loss->all) < TOLERATED_LOSS + (sample->app_limited ? HEAVY_LOSS : 0);
    return shorter_than_usual || (queue_ns < context.slight_ns ? slowed || harmless : buffer_holds_more);
}

/* A full buffer or a policer still passes small polls, and still delivers at its rate. A fade does neither.
 */
static bool is_fade(const rg_loss *loss, const rg_sample *sample) {
    double share = rg_sample_loss(sample);
    int64_t arriving_ns = sample->span_ns + rg_sample_transit_ns(sample) - loss->transits.last_ns;
    double due_frames = loss->usual_rate * least(sample->sending_ns, arriving_ns);
    return (sample->after_silence && sample->polls > 1 && share > FADED_LOSS) ||
           (share > 0.5 && due_frames > FEW_FRAMES * (1 + sample->frames * (1 - share) / 2));
}

static double erasure_of(const rg_loss *loss) {
    return fmin(share_of(&loss->calm), share_of(&loss->all));
}

/* By twice, or where the erasure is heavy by an eighth of what it spares; and by two standard deviations. */
static bool exceeds(const rg_loss *loss, double share, double erasure) {
    double variance = erasure * (1 - erasure) * (1 / loss->all.frames + 1 / loss->calm.frames);
    return share - erasure > fmax(fmin(erasure, (1 - erasure) / 8), 2 * sqrt(variance));
}

double rg_loss_aired_share(const rg_loss *loss, double arrived_share) {
    return fmin(arrived_share / fmax(1 - erasure_of(loss), 0.01), 1);
}

static bool is_heavy(const rg_loss *loss) {
    return loss->suspect - erasure_of(loss) > HEAVY_LOSS;
}

bool rg_loss_is_under_test(const rg_loss *loss) {
    return is_heavy(loss) && loss->tested_frames < COUNTED_LOSSES;
}

static void suspect(rg_loss *loss) {
    loss->suspect = fmax(loss->suspect, share_of(&loss->all));
    loss->safe_rate = loss->delivered_rate / fmax(1 - erasure_of(loss), 0.01);
}

double rg_loss_suspect(rg_loss *loss) {
    loss->suspect = loss->tested_frames = 0;
    suspect(loss);
    return is_heavy(loss) ? loss->safe_rate : INFINITY;
}

static rg_loss_verdict judge(rg_loss *loss, const rg_sample *sample, rg_loss_context context) {
    count(&loss->all, sample, share_of(&loss->all));
    bool calm = is_calm(loss, sample, context);
    if (calm)
        count(&loss->calm, sample, share_of(&loss->all));
    if (context.slowing) {
        suspect(loss);
        return RG_NO_VERDICT;
    }
    loss->tested_frames += sample->frames;
    bool too_soon = rg_loss_is_under_test(loss) &&
                    (calm ? loss->calm.frames < FEW_FRAMES : context.bound <= loss->safe_rate);
    if (!rg_sample_has_loss(sample) || too_soon)
        return RG_NO_VERDICT;
    if (calm)
        return exceeds(loss, loss->suspect, share_of(&loss->calm)) ? RG_NO_VERDICT : RG_ERASURE;
    double sure_loss = (loss->all.lost - sample->reordering) / loss->all.frames;
    return exceeds(loss, sure_loss, erasure_of(loss)) ? RG_CONGESTION : RG_NO_VERDICT;
}

rg_loss_verdict rg_loss_take(rg_loss *loss, const rg_sample *sample, rg_loss_context context) {
    double share = rg_sample_loss(sample), frames = sample->frames, span_ns = most(sample->span_ns, 1);
    if (!sample->after_silence) {
        blend(&loss->recent, share, frames / (frames + RECENT_FRAMES));
        blend(&loss->steady, share, frames / (frames + loss->frames));
        loss->frames = fmin(loss->frames + frames, STEADY_FRAMES);
    }
    rg_loss_verdict verdict = RG_NO_VERDICT;
    if (loss->transits.last_ns && is_fade(loss, sample)) {
        loss->faded_ns = sample->sent_ns;
        verdict = RG_ERASURE;
    } else if (!loss->faded_ns || sample->sent_ns - loss->faded_ns >= FADE_NS) {
        verdict = judge(loss, sample, context);
    }
    double weight = span_ns / (span_ns + context.rtt_ns / 2);
    blend(&loss->delivered_rate, sample->arrived_bytes / span_ns, weight);
    blend(&loss->sent_rate, sample->wire_bytes / span_ns, weight);
    blend(&loss->usual_rate, frames * (1 - share) / span_ns, span_ns / (span_ns + FADE_NS));
    follow(&loss->transits, sample);
    return verdict;
}
