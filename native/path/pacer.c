#include "path/pacer.h"

#include <stdlib.h>

#include "base/token_bucket.h"

#define VARIATIONS 3          /* of queue, so that the link seldom runs empty */
#define MOST_VARYING_RTT 0.6  /* of the round trip: a longer queue buys little more, and costs every ping */
#define STEADY_RTT (1.0 / 16) /* of the round trip: what an error of 6% in the rate would drain */
#define HEADROOM 1.25         /* of pacing over the rate, to refill the queue; as BBR's */

void rg_pacer_aim(rg_controller *controller, uint32_t frame_bytes, unsigned lit_links, double share) {
    const rg_delay *delay = &controller->delay;
    rg_pacer *pacer = &controller->pacer;
    pacer->frame_bytes = frame_bytes;
    pacer->burst_ns = RG_BURST_NS * most(lit_links, 2) / 2;
    int64_t excess_ns = rg_delay_excess_ns(delay);
    int64_t steady_ns = RG_WAKE_NS + STEADY_RTT * delay->min_rtt_ns;
    /* A queue in a minor link holds up as much as any, and buys little. */
    int64_t varying_ns = fmin(2 * share, 1) * fmin(VARIATIONS * delay->variation_ns,
                                                   MOST_VARYING_RTT * delay->min_rtt_ns + RG_STALL_NS);
    pacer->target_ns = pacer->burst_ns + most(steady_ns, varying_ns);
    bool is_bound = rg_controller_bound(controller) < INFINITY;
    pacer->slack_ns = pacer->burst_ns + (is_bound ? 0 : most(RG_WAKE_NS, varying_ns));

    /* A longer route stays put and drops nothing. A neighbour's queue moves, or overflows. Shares of a link
     * follow shares of its queue, so ours may then outgrow the neighbour's, and it is loss that limits us. */
    bool competing = excess_ns > pacer->target_ns / 2 + 2 * rg_controller_frame_ns(controller) &&
                     (controller->neighbours.window_bytes || llabs(delay->step_ns) > pacer->target_ns / 4);
    if (competing)
        pacer->target_ns += 2 * excess_ns;
}

static bool is_strict(const rg_pacer *pacer) {
    return pacer->slack_ns == pacer->burst_ns;
}

int64_t rg_pacer_away_ns(const rg_pacer *pacer, bool app_limited) {
    return app_limited && !is_strict(pacer) ? pacer->target_ns : pacer->slack_ns;
}

/* The link takes datagrams while this is less than the target away. */
static int64_t full_until_ns(const rg_pacer *pacer) {
    return most(pacer->empty_ns, pacer->paced_ns + pacer->target_ns - pacer->slack_ns);
}

int64_t rg_pacer_backlog_ns(const rg_controller *controller, int64_t now_ns) {
    return most(most(controller->pacer.empty_ns, controller->pacer.paced_ns) - now_ns, 0);
}

bool rg_pacer_is_busy(const rg_controller *controller, int64_t now_ns) {
    const rg_pacer *pacer = &controller->pacer;
    return pacer->empty_ns - now_ns > pacer->target_ns / 2 || pacer->paced_ns - now_ns > pacer->slack_ns / 2;
}

int64_t rg_pacer_ready_ns(const rg_controller *controller) {
    const rg_pacer *pacer = &controller->pacer;
    return full_until_ns(pacer) - pacer->target_ns + pacer->burst_ns;
}

bool rg_pacer_has_room(const rg_controller *controller, int64_t now_ns) {
    return !controller->draining && full_until_ns(&controller->pacer) - now_ns < controller->pacer.target_ns;
}

double rg_pacer_cap_bytes(const rg_controller *controller, int64_t ack_delay_ns) {
    int64_t min_rtt_ns = controller->delay.min_rtt_ns;
    return rg_controller_tried_rate(controller) *
           (most(min_rtt_ns + controller->pacer.target_ns, HEADROOM * min_rtt_ns + RG_STALL_NS) +
            ack_delay_ns);
}

void rg_pacer_send(rg_controller *controller, uint32_t wire_bytes, int64_t now_ns) {
    rg_pacer *pacer = &controller->pacer;
    double rate = rg_controller_tried_rate(controller);
    double pacing_rate = fmin(rate * HEADROOM, controller->ceiling);
    spend(&pacer->empty_ns, wire_bytes, rate, now_ns);
    /* With no queue to bridge it, a late wake-up has to be made good. */
    spend(&pacer->paced_ns, wire_bytes, fmin(pacing_rate, rg_controller_bound(controller)),
          now_ns - (is_strict(pacer) ? pacer->burst_ns : 0));
}

void rg_pacer_correct(rg_controller *controller, int64_t since_ns, uint64_t bytes, int64_t now_ns) {
    /* A link is never left waiting for long on the word of one report. */
    controller->pacer.empty_ns =
        least(since_ns + (int64_t)(bytes / rg_controller_tried_rate(controller)), now_ns + SECOND);
}
