#include "path/policer.h"

#include <math.h>

#define STEP_FRAMES 16.0      /* fewer prove nothing */
#define LASTING_STEPS 4       /* in a row, which random loss seldom gives */
#define LASTING_NS (60 * MS)  /* a flickering beam has a clear moment within this */
#define WEATHER_NS (250 * MS) /* for so long after a fade, loss is put down to the same weather */
#define TOLERATED_LOSS 0.02   /* as in BBRv3 */
#define DEVIATIONS 2 /* that end a test. It takes twice as many to begin one, from steps that were picked */
#define MOST_TEST_FRAMES 400 /* a test that is still open then ends as it stands */
#define FIRST_GAIN 0.01      /* under the tolerated loss */
#define SLOWED 0.85          /* of what passed: leaves room for the error in measuring that */

void rg_policer_init(rg_policer *policer) {
    *policer = (rg_policer){.cap = INFINITY};
}

static void add(rg_loss_tally *sum, rg_loss_tally more) {
    sum->steps += more.steps;
    sum->frames += more.frames;
    sum->lost_frames += more.lost_frames;
    sum->arrived_bytes += more.arrived_bytes;
    sum->span_ns += more.span_ns;
}

static double loss_of(const rg_loss_tally *tally) {
    return clamp_real(tally->lost_frames / tally->frames, 0, RG_MOST_LOSS);
}

/* By how many standard deviations the tally's loss is above this share. */
static double deviations_above(const rg_loss_tally *tally, double loss) {
    return (loss_of(tally) - loss) / sqrt(loss * (1 - loss) / tally->frames);
}

/* Halfway between the loss that a test expects of erasure, and of a policer. */
static double dividing_loss(const rg_policer *policer) {
    return (policer->erasure + policer->suspect_loss) / 2;
}

static void lift(rg_policer *policer) {
    *policer = (rg_policer){.cap = INFINITY, .erasure = policer->erasure};
}

static void begin_test(rg_policer *policer, int64_t now_ns) {
    policer->suspect_loss = loss_of(&policer->run);
    policer->suspect_rate = policer->run.arrived_bytes / policer->run.span_ns;
    policer->cap = SLOWED * policer->suspect_rate / (1 - policer->erasure);
    policer->slowed_ns = now_ns;
    policer->run = (rg_loss_tally){0};
}

static bool end_test(rg_policer *policer) {
    double loss = loss_of(&policer->run), rate = policer->suspect_rate / (1 - loss);
    bool cured = loss < dividing_loss(policer);
    policer->erasure = loss;
    if (!cured) {
        lift(policer);
        return false;
    }
    policer->confirmed = fmin(rate, policer->found_rate) > SLOWED * fmax(rate, policer->found_rate);
    policer->cap = policer->found_rate = rate;
    /* A spell of loss may have ended just then, so one test alone does not hold for long. */
    policer->gain = policer->confirmed ? FIRST_GAIN : 1;
    policer->slowed_ns = 0;
    policer->run = (rg_loss_tally){0};
    return true;
}

static void raise_cap(rg_policer *policer, const rg_loss_tally *step, double rate, int64_t rtt_ns) {
    policer->clean_frames += step->frames;
    policer->clean_ns += step->span_ns;
    if (!policer->found_rate || policer->clean_frames < LASTING_STEPS * STEP_FRAMES ||
        policer->clean_ns < most(rtt_ns, LASTING_NS))
        return;
    policer->clean_frames = policer->clean_ns = 0;
    policer->cap *= 1 + policer->gain;
    policer->gain *= 2;
    if (policer->cap > 2 * fmax(rate, policer->found_rate))
        lift(policer);
}

bool rg_policer_take(rg_policer *policer, const rg_sample *sample, double rate, int64_t rtt_ns,
                     int64_t now_ns) {
    if (sample->after_fade)
        *policer = (rg_policer){.cap = INFINITY, .erasure = policer->erasure, .faded_ns = now_ns};
    if (sample->sent_ns - sample->span_ns < policer->slowed_ns ||
        (policer->faded_ns && now_ns - policer->faded_ns < WEATHER_NS))
        return false;
    add(&policer->step,
        (rg_loss_tally){0, sample->frames, sample->frames * rg_sample_loss(sample), sample->arrived_bytes,
                        least(sample->span_ns, sample->sending_ns + rtt_ns)});
    rg_loss_tally step = policer->step;
    if (step.frames < STEP_FRAMES || step.span_ns < RG_INTERVAL_NS)
        return false;
    policer->step = (rg_loss_tally){0};
    if (!policer->slowed_ns && loss_of(&step) < policer->erasure + TOLERATED_LOSS) {
        policer->run = (rg_loss_tally){0};
        raise_cap(policer, &step, rate, rtt_ns);
        return false;
    }
    /* The step in which loss begins holds the burst that a policer's bucket let through. */
    if (!policer->slowed_ns && !policer->run.steps)
        step = (rg_loss_tally){0};
    step.steps = 1;
    add(&policer->run, step);
    if (policer->run.steps < LASTING_STEPS)
        return false;
    if (policer->slowed_ns)
        return (fabs(deviations_above(&policer->run, dividing_loss(policer))) > DEVIATIONS ||
                policer->run.frames > MOST_TEST_FRAMES) &&
               end_test(policer);
    if (policer->run.span_ns >= LASTING_NS &&
        deviations_above(&policer->run, fmin(policer->erasure + TOLERATED_LOSS, RG_MOST_LOSS)) >
            2 * DEVIATIONS)
        begin_test(policer, now_ns);
    return false;
}
