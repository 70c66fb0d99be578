#include "path/controller.h"

#define FIRST_GUESS (20 * MBIT) /* a modest radio */
#define MIN_RATE (0.05 * MBIT)  /* still carries the reports */
#define MAX_RATE (100000 * MBIT)

#define QUICK_MEMORY 2.5      /* for a rate that is a guess, or far too high */
#define RATE_MEMORY 7         /* for any other; both in intervals, or in slacks where those are longer */
#define FIRST_GAIN (1.0 / 16) /* within the target of a steady link */

#define FIRST_LOSS 0.03   /* until a link has shown itself clean, spare capacity insures it */
#define FIRST_FRAMES 4    /* that this guess weighs */
#define RECENT_FRAMES 48  /* follows the edge of a fade */
#define STEADY_FRAMES 768 /* tells 1% from 0 */

#define PROBE_RTT_TARGETS 100            /* between probes, so that draining the queue costs under 1% */
#define SOONEST_PROBE_RTT_NS (400 * MS)  /* clocks drift by 0.1 ms meanwhile */
#define LATEST_PROBE_RTT_NS (4 * SECOND) /* within the memory of the floor */
#define CROWDING_SHARE (1.0 / 6)         /* of the rate: such traffic seldom leaves the link empty */
#define DOUBT_PAUSES 8      /* between such probes, so that their pauses take an eighth at most */
#define DOUBT_VARIATIONS 16 /* a radio's dip is over by then */

static double bounded(const rg_controller *controller, double rate) {
    return clamp_real(rate, fmin(MIN_RATE, controller->ceiling), controller->ceiling);
}

static int64_t rtt_ns(const rg_controller *controller) {
    return most(controller->delay.min_rtt_ns + controller->delay.queue_ns, RG_STALL_NS);
}

double rg_controller_bound(const rg_controller *controller) {
    double window_bytes = controller->neighbours.window_bytes;
    double bound = controller->policer.cap;
    return fmax(window_bytes ? fmin(bound, window_bytes / rtt_ns(controller)) : bound, MIN_RATE);
}

double rg_controller_tried_rate(const rg_controller *controller) {
    return bounded(controller, controller->rate * (1 + controller->gain));
}

double rg_controller_rate(const rg_controller *controller) {
    return fmin(controller->rate, rg_controller_bound(controller));
}

void rg_controller_init(rg_controller *controller) {
    *controller = (rg_controller){.rate = FIRST_GUESS, .ceiling = MAX_RATE};
    rg_controller_forget_loss(controller);
}

void rg_controller_set_ceiling(rg_controller *controller, double ceiling) {
    if (ceiling && ceiling != controller->ceiling)
        controller->rate = ceiling;
    controller->ceiling = ceiling ? ceiling : MAX_RATE;
}

/* The rate. */

static void try_more(rg_controller *controller, int64_t now_ns) {
    if (now_ns < controller->next_gain_ns)
        return;
    controller->next_gain_ns = now_ns + controller->delay.min_rtt_ns;
    controller->gain = controller->measured_ns ? clamp_real(2 * controller->gain, FIRST_GAIN, 1) : 1;
}

void rg_controller_take_train(rg_controller *controller, double rate, int64_t sent_ns, bool is_last) {
    controller->interval = (rg_rate_interval){0};
    if (controller->measured_ns < sent_ns || rate > controller->rate)
        controller->rate = bounded(controller, rate ? rate : FIRST_GUESS);
    if (is_last && rate)
        controller->measured_ns = most(controller->measured_ns, sent_ns);
    controller->gain = 0;
}

/* The two judgements of a queue, both against the target. */
static bool stands(const rg_controller *controller, int64_t queue_ns) {
    return queue_ns > controller->pacer.target_ns / 3 + rg_controller_frame_ns(controller);
}

static bool is_overlong(const rg_controller *controller, int64_t queue_ns) {
    return queue_ns > 2 * controller->pacer.target_ns + rg_controller_frame_ns(controller);
}

/* `queue_ns` is the queue at the end of the interval. */
static void take_rate(rg_controller *controller, const rg_rate_sample *sample, int64_t queue_ns,
                      int64_t now_ns) {
    bool queued = stands(controller, sample->queue_ns);
    /* Light traffic may be late for a stalled host or a longer route. */
    bool loaded = !sample->app_limited || !sample->ran_empty;
    /* Dropped frames take no air time, and erased ones do. */
    double aired = fmin(sample->arrived_share / (1 - controller->policer.erasure), 1);
    bool far_off = !controller->measured_ns || is_overlong(controller, least(sample->queue_ns, queue_ns));
    double memory_ns =
        (far_off ? QUICK_MEMORY : RATE_MEMORY) * most(RG_INTERVAL_NS, controller->pacer.slack_ns);

    if (queued && loaded && controller->policer.cap > controller->rate && !sample->after_silence) {
        blend(&controller->rate, sample->rate, sample->span_ns / (sample->span_ns + memory_ns));
        controller->measured_ns = now_ns;
    } else {
        controller->rate = fmax(controller->rate, sample->lower_bound * aired);
    }
    if ((queued && loaded) || sample->lower_bound > controller->rate / 2)
        controller->used_ns = now_ns;
    if (!sample->app_limited && controller->rate * (1 + FIRST_GAIN) > controller->ceiling)
        controller->measured_ns = now_ns;
    controller->rate = bounded(controller, controller->rate);
    if (queued || sample->app_limited ||
        rg_controller_bound(controller) < rg_controller_tried_rate(controller))
        controller->gain = 0;
    else if (!sample->after_silence)
        try_more(controller, now_ns);
}

/* Loss. */

void rg_controller_forget_loss(rg_controller *controller) {
    controller->loss = (rg_loss){.steady = FIRST_LOSS, .frames = FIRST_FRAMES};
    controller->neighbours = (rg_neighbours){0};
    rg_policer_init(&controller->policer);
    controller->pacer.paced_ns = 0;
}

static void take_loss(rg_controller *controller, const rg_sample *sample, int64_t now_ns) {
    rg_loss *loss = &controller->loss;
    if (!sample->after_silence) {
        blend(&loss->recent, rg_sample_loss(sample), sample->frames / (sample->frames + RECENT_FRAMES));
        blend(&loss->steady, rg_sample_loss(sample), sample->frames / (sample->frames + loss->frames));
        loss->frames = fmin(loss->frames + sample->frames, STEADY_FRAMES);
    }
    double bound = rg_controller_bound(controller);
    rg_neighbours_take(&controller->neighbours, sample, rg_controller_rate(controller),
                       rg_delay_floor_ns(&controller->delay), rtt_ns(controller), now_ns);
    controller->policer.erasure = clamp_real(2 * loss->steady, 0, controller->policer.erasure);
    /* What does not wait in a queue is what a policer drops. */
    if (!is_overlong(controller, sample->queue_ns) &&
        rg_policer_take(&controller->policer, sample, controller->rate, rtt_ns(controller), now_ns))
        loss->recent = loss->steady = controller->policer.erasure;
    /* What was sent under a bound is not paid for at that rate once the bound has gone. */
    if (bound < INFINITY && rg_controller_bound(controller) == INFINITY)
        controller->pacer.paced_ns = least(controller->pacer.paced_ns, now_ns);
}

void rg_controller_take(rg_controller *controller, const rg_sample *sample, int64_t now_ns) {
    controller->overlong_ns =
        is_overlong(controller, sample->queue_ns) ? controller->overlong_ns + sample->span_ns : 0;
    rg_rate_sample rate;
    if (rg_rate_interval_add(&controller->interval, sample,
                             most(RG_INTERVAL_NS, controller->pacer.target_ns / 2), &rate))
        take_rate(controller, &rate, sample->queue_ns, now_ns);
    take_loss(controller, sample, now_ns);
}

/* RTT probes. */

/* A queue that does not go when we slow down, or that a probe met, is a longer route or somebody else's. */
static bool doubts_base(const rg_controller *controller, int64_t since_ns) {
    const rg_delay *delay = &controller->delay;
    int64_t target_ns = controller->pacer.target_ns, round_ns = rtt_ns(controller) + target_ns;
    return (controller->overlong_ns > round_ns / 2 + DOUBT_VARIATIONS * delay->variation_ns ||
            delay->rise_ns > target_ns / 4) &&
           since_ns > round_ns + DOUBT_PAUSES * rg_delay_excess_ns(delay);
}

static void plan_rtt_probe(rg_controller *controller, bool has_report, int64_t now_ns) {
    const rg_delay *delay = &controller->delay;
    const rg_pacer *pacer = &controller->pacer;
    int64_t since_ns = now_ns - controller->probe_ns;
    int64_t empty_ns = pacer->empty_ns + pacer->burst_ns / 2 + delay->variation_ns;
    /* Reports and express symbols can fill a slow link alone. Their queue must not be taken for its delay. */
    bool crowded = controller->unpaced_bytes > CROWDING_SHARE * controller->rate * since_ns;
    bool costs_nothing = has_report && !crowded && empty_ns <= now_ns && since_ns > RG_HEARTBEAT_NS / 2;
    bool due =
        since_ns > clamp(PROBE_RTT_TARGETS * pacer->target_ns, SOONEST_PROBE_RTT_NS, LATEST_PROBE_RTT_NS);
    if (!due && !costs_nothing && !doubts_base(controller, since_ns))
        return;
    controller->draining = true;
    /* The excess may be a queue of ours that an earlier probe took for delay. */
    controller->probe_ns = most(empty_ns + rg_delay_excess_ns(delay), now_ns);
    controller->hushed = crowded;
    if (crowded) /* but never for so long that the far end takes the link for dark */
        controller->probe_ns =
            least(controller->probe_ns + 2 * most(delay->rise_ns, 0), now_ns + RG_HEARTBEAT_NS / 2);
}

bool rg_controller_probe_rtt(rg_controller *controller, bool has_report, int64_t now_ns,
                             int64_t *deadline_ns) {
    if (!controller->draining)
        plan_rtt_probe(controller, has_report, now_ns);
    if (!controller->draining || !has_come(controller->probe_ns, now_ns, deadline_ns))
        return false;
    controller->unpaced_bytes = 0;
    controller->draining = controller->hushed = false;
    return true;
}
