#include "path/controller.h"

#define FIRST_GUESS (20 * MBIT) /* a modest radio */
#define MIN_RATE (0.05 * MBIT)  /* still carries the reports */
#define MAX_RATE (100000 * MBIT)

#define INTERVAL_NS                                                                                          \
    (4 * MS)                  /* the shortest over which arrivals give a rate, for the noise in their stamps \
                               */
#define RATE_MEMORY 8         /* in intervals, or in slacks where those are longer */
#define FIRST_GAIN (1.0 / 32) /* within the target of a steady link */
#define ESTIMATE_ERROR 1.1    /* the benefit of the doubt for a rate that rests on an estimate of erasure */

#define LEAST_RTT_NS (10 * MS)         /* for the loss window: a verdict takes this long on any link */
#define ALONE_RTTS 4                   /* with no queue, after which there is no neighbour */
#define SETTLED_RTTS 16                /* from then until more is tried */
#define UNUSED_WINDOW_NS (10 * SECOND) /* longer than a neighbour's sawtooth in a deep buffer */
#define UNUSED_TEST_NS (250 * MS)      /* a test that gets no traffic proves nothing */

#define PROBE_RTT_TARGETS 100            /* between probes, so that draining the queue costs under 1% */
#define SOONEST_PROBE_RTT_NS (400 * MS)  /* clocks drift by 0.1 ms meanwhile */
#define LATEST_PROBE_RTT_NS (4 * SECOND) /* within the memory of the floor */
#define DOUBT_VARIATIONS 16              /* a radio's dip is over by then */

static double bounded(const rg_controller *controller, double rate) {
    return clamp_real(rate, fmin(MIN_RATE, controller->ceiling), controller->ceiling);
}

static int64_t rtt_ns(const rg_controller *controller) {
    return most(controller->delay.min_rtt_ns + controller->delay.queue_ns, LEAST_RTT_NS);
}

double rg_controller_window_rate(const rg_controller *controller) {
    return controller->window.bytes ? controller->window.bytes / rtt_ns(controller) : INFINITY;
}

double rg_controller_tried_rate(const rg_controller *controller) {
    return bounded(controller, controller->rate * (1 + controller->gain));
}

double rg_controller_rate(const rg_controller *controller) {
    return fmin(controller->rate, rg_controller_window_rate(controller));
}

void rg_controller_init(rg_controller *controller) {
    *controller = (rg_controller){.rate = FIRST_GUESS, .ceiling = MAX_RATE};
    rg_loss_init(&controller->loss);
}

void rg_controller_set_ceiling(rg_controller *controller, double ceiling) {
    if (ceiling && ceiling != controller->ceiling)
        controller->rate = ceiling;
    controller->ceiling = ceiling ? ceiling : MAX_RATE;
}

/* The rate. */

static rg_state sending_state(const rg_controller *controller) {
    return !controller->measured_ns ? RG_STARTUP : controller->gain ? RG_PROBE_BW : RG_CRUISE;
}

static void set_gain(rg_controller *controller, double gain) {
    controller->gain = gain;
    if (controller->state != RG_PROBE_RTT)
        controller->state = sending_state(controller);
}

static void try_more(rg_controller *controller, int64_t now_ns) {
    if (now_ns < controller->next_gain_ns)
        return;
    controller->next_gain_ns = now_ns + controller->delay.min_rtt_ns;
    set_gain(controller, controller->measured_ns ? clamp_real(2 * controller->gain, FIRST_GAIN, 1) : 1);
}

void rg_controller_take_train(rg_controller *controller, double rate, int64_t sent_ns, bool is_last) {
    controller->interval = (rg_rate_interval){0};
    if (controller->measured_ns < sent_ns || rate > controller->rate)
        controller->rate = bounded(controller, rate ? rate : FIRST_GUESS);
    if (is_last && rate)
        controller->measured_ns = most(controller->measured_ns, sent_ns);
    set_gain(controller, 0);
}

/* `queue_ns` is the queue at the end of the interval. */
static void take_rate(rg_controller *controller, const rg_rate_sample *sample, int64_t queue_ns,
                      int64_t now_ns) {
    const rg_pacer *pacer = &controller->pacer;
    int64_t frame_ns = rg_controller_frame_ns(controller), standing_ns = least(sample->queue_ns, queue_ns);
    bool queued = sample->queue_ns > pacer->target_ns / 3 + frame_ns;
    /* Light traffic may be late for a stalled host or a longer route. Only a queue that grows is the link's.
     */
    bool loaded = !sample->app_limited || !sample->ran_empty ||
                  (standing_ns > pacer->target_ns && queue_ns > sample->queue_ns &&
                   sample->wire_bytes > pacer->frame_bytes);
    /* Dropped frames take no air time. A link that holds its target drops none. */
    double aired = sample->queue_ns > pacer->target_ns * 2 / 3
                       ? 1
                       : rg_loss_aired_share(&controller->loss, sample->arrived_share);
    bool far_off = !controller->measured_ns || standing_ns > 2 * pacer->target_ns + frame_ns;
    double memory_ns = RATE_MEMORY * (far_off ? most(INTERVAL_NS / 2, pacer->slack_ns) / 2
                                              : most(INTERVAL_NS, pacer->slack_ns));
    double weight = fmin(sample->span_ns / memory_ns, 0.5);

    if (queued && loaded && !sample->after_silence) {
        blend(&controller->rate,
              fmin(sample->rate, fmax(sample->rate * aired * ESTIMATE_ERROR, controller->rate)), weight);
        controller->measured_ns = now_ns;
    } else if (sample->lower_bound * aired > controller->rate) {
        blend(&controller->rate, sample->lower_bound * aired, queued ? weight : 1);
    }
    if (!sample->app_limited && controller->rate * (1 + FIRST_GAIN) > controller->ceiling)
        controller->measured_ns = now_ns;
    controller->rate = bounded(controller, controller->rate);
    if (queued || sample->app_limited ||
        rg_controller_window_rate(controller) < rg_controller_tried_rate(controller))
        set_gain(controller, 0);
    else if (!sample->after_silence)
        try_more(controller, now_ns);
}

/* Congestion. */

static void back_off(rg_controller *controller, int64_t now_ns) {
    double rate = controller->rate, safe_rate = rg_loss_suspect(&controller->loss);
    /* What gets through is known only a round trip into the loss. It may be a fade, so the step is bounded.
     */
    if (controller->window.bytes) {
        rate = fmin(rg_controller_window_rate(controller), 1.5 * rate);
        rate = clamp_real(safe_rate * ESTIMATE_ERROR, rate / 4, rate);
    }
    rg_loss_window_reduce(&controller->window, rate * rtt_ns(controller), now_ns);
    controller->measured_ns = now_ns;
    set_gain(controller, 0);
}

static void lift_window(rg_controller *controller) {
    controller->window = (rg_loss_window){0};
    controller->pacer.paced_ns = 0;
}

void rg_controller_forget_loss(rg_controller *controller) {
    rg_loss_init(&controller->loss);
    lift_window(controller);
}

/* A policer or a tiny buffer, and no neighbour: there is little need to saw. */
static void settle_alone(rg_controller *controller, int64_t now_ns) {
    double rate = (controller->window.bytes + controller->window.peak_bytes) / 2 / rtt_ns(controller);
    controller->rate = bounded(controller, fmin(controller->rate, rate));
    controller->next_gain_ns = now_ns + SETTLED_RTTS * rtt_ns(controller);
    controller->shallow = true;
    lift_window(controller);
}

static void take_loss(rg_controller *controller, const rg_sample *sample, int64_t now_ns) {
    rg_loss_window *window = &controller->window;
    rg_loss_context context = {
        .slowing = sample->sent_ns - sample->span_ns <= window->reduced_ns,
        .bound = rg_loss_window_is_least(window) ? 0 : rg_controller_window_rate(controller),
        .slight_ns = controller->pacer.burst_ns + rg_controller_frame_ns(controller),
        .rtt_ns = rtt_ns(controller)};
    rg_loss_verdict verdict = rg_loss_take(&controller->loss, sample, context);
    bool under_test = rg_loss_is_under_test(&controller->loss);
    controller->shallow &= sample->queue_ns < context.slight_ns + RG_WAKE_NS;
    if (most(sample->queue_ns, controller->loss.transits.deviation_ns) >= context.slight_ns)
        window->queued_ns = now_ns;
    /* A trickle is not what congests a link, and has no rate worth keeping to. */
    bool pressing = window->bytes || controller->loss.sent_rate > controller->rate / 16;
    if (verdict == RG_CONGESTION && pressing)
        back_off(controller, now_ns);
    else if (!window->bytes)
        return;
    else if (verdict == RG_ERASURE ||
             now_ns - window->limiting_ns > (under_test ? UNUSED_TEST_NS : UNUSED_WINDOW_NS))
        lift_window(controller);
    else if (context.slowing || under_test)
        return;
    else if (now_ns - window->queued_ns > ALONE_RTTS * context.rtt_ns)
        settle_alone(controller, now_ns);
    else
        rg_loss_window_grow(window, context.rtt_ns, now_ns);
}

void rg_controller_take(rg_controller *controller, const rg_sample *sample, int64_t now_ns) {
    int64_t target_ns = controller->pacer.target_ns, frame_ns = rg_controller_frame_ns(controller);
    bool over_target = sample->queue_ns >= target_ns * 3 / 2 + frame_ns;
    controller->over_target_ns = over_target ? controller->over_target_ns + sample->span_ns : 0;
    /* A queue that overflows is no new route, however long it stands. */
    if (controller->competing && controller->window.bytes)
        controller->delay.floor.ends_ns += sample->span_ns;
    rg_rate_sample rate;
    if (rg_rate_interval_add(&controller->interval, sample,
                             most(most(INTERVAL_NS, 2 * frame_ns), target_ns / 2), &rate))
        take_rate(controller, &rate, sample->queue_ns, now_ns);
    take_loss(controller, sample, now_ns);
}

/* RTT probes. */

/* A queue that does not go when we slow down, or that a probe met, is a longer route or somebody else's. */
static bool doubts_base(const rg_controller *controller, int64_t since_ns) {
    const rg_delay *delay = &controller->delay;
    int64_t target_ns = controller->pacer.target_ns, round_ns = rtt_ns(controller) + target_ns;
    return (controller->over_target_ns > round_ns / 2 + DOUBT_VARIATIONS * delay->variation_ns ||
            delay->rise_ns > target_ns / 4) &&
           since_ns > round_ns + 8 * rg_delay_excess_ns(delay); /* so that pauses take an eighth at most */
}

static void plan_rtt_probe(rg_controller *controller, bool handy, int64_t now_ns) {
    const rg_delay *delay = &controller->delay;
    const rg_pacer *pacer = &controller->pacer;
    int64_t since_ns = now_ns - controller->probe_ns;
    int64_t empty_ns = pacer->empty_ns + pacer->burst_ns / 2 + delay->variation_ns;
    /* Reports and express symbols can fill a slow link alone. Their queue must not be taken for its delay. */
    bool crowded = controller->unpaced_bytes > controller->rate * since_ns / 6;
    bool costs_nothing = handy && !crowded && empty_ns <= now_ns && since_ns > RG_HEARTBEAT_NS / 2;
    bool due =
        since_ns > clamp(PROBE_RTT_TARGETS * pacer->target_ns, SOONEST_PROBE_RTT_NS, LATEST_PROBE_RTT_NS);
    if (!due && !costs_nothing && !doubts_base(controller, since_ns))
        return;
    controller->state = RG_PROBE_RTT;
    /* The excess may be a queue of ours that an earlier probe took for delay. */
    controller->probe_ns = most(empty_ns + rg_delay_excess_ns(delay), now_ns);
    controller->hushed = crowded;
    if (crowded) /* but never for so long that the far end takes the link for dark */
        controller->probe_ns =
            least(controller->probe_ns + 2 * most(delay->rise_ns, 0), now_ns + RG_HEARTBEAT_NS / 2);
}

bool rg_controller_probe_rtt(rg_controller *controller, bool handy, int64_t now_ns, int64_t *deadline_ns) {
    if (controller->state != RG_PROBE_RTT)
        plan_rtt_probe(controller, handy, now_ns);
    if (controller->state != RG_PROBE_RTT || !has_come(controller->probe_ns, now_ns, deadline_ns))
        return false;
    controller->unpaced_bytes = 0;
    controller->hushed = false;
    controller->state = sending_state(controller);
    return true;
}
