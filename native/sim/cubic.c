#include "sim/cubic.h"

#include <math.h>

enum {
    LEAST_THRESHOLD_BYTES = 2 * RG_SEGMENT_BYTES,
    HYSTART_FROM_BYTES = 16 * RG_SEGMENT_BYTES,
    TRAIN_GAP_NS = 2000000,
    MOST_ACK_DELAY_NS = 1000000,
    LEAST_QUEUE_NS = 4000000,
    MOST_QUEUE_NS = 16000000,
    ROUND_SAMPLES = 8,
};

static const double BETA = 0.7, GROWTH = 0.4 * RG_SEGMENT_BYTES, EARLY_GROWTH = 1.05, MOST_GROWTH = 1.5;

void rg_cubic_reduce(rg_cubic *cubic, rg_congestion *path, bool timed_out) {
    /* Fast convergence: a peak below the last one means that another flow wants room. */
    double peak = path->window < cubic->peak ? path->window * (1 + BETA) / 2 : path->window;
    *cubic = (rg_cubic){.peak = timed_out ? 0 : peak};
    path->threshold = fmax(path->window * BETA, LEAST_THRESHOLD_BYTES);
}

static void grow(rg_cubic *cubic, rg_congestion *path, const rg_ack *ack) {
    if (!cubic->plateau_ns) {
        cubic->reno = path->window;
        cubic->origin = fmax(cubic->peak, path->window);
        cubic->plateau_ns = ack->now_ns + (int64_t)(1e9 * cbrt((cubic->origin - path->window) / GROWTH));
    }
    double share = fmin(ack->acked / path->window, 1);
    double past_plateau_s = (double)(ack->now_ns + path->least_rtt_ns - cubic->plateau_ns) * 1e-9;
    cubic->reno += 3 * (1 - BETA) / (1 + BETA) * RG_SEGMENT_BYTES * share;
    double target = fmax(cubic->origin + GROWTH * pow(past_plateau_s, 3), cubic->reno);
    target = fmax(target, (cubic->peak ? 1 : EARLY_GROWTH) * path->window);
    path->window += (fmin(target, MOST_GROWTH * path->window) - path->window) * share;
}

/* HyStart: acknowledgements come without a gap for half a round trip, or a round's quickest met a queue. */
static bool ends_slow_start(rg_cubic *cubic, const rg_congestion *path, const rg_ack *ack) {
    if (ack->new_round || !cubic->round_began_ns) {
        cubic->round_began_ns = cubic->train_ns = ack->now_ns;
        cubic->round_rtt_ns = ack->rtt_ns;
        cubic->round_samples = 0;
    }
    if (ack->now_ns - cubic->train_ns <= TRAIN_GAP_NS)
        cubic->train_ns = ack->now_ns;
    cubic->round_rtt_ns = fmin(cubic->round_rtt_ns, ack->rtt_ns);
    double queue_ns = fmin(fmax(path->least_rtt_ns / 8, LEAST_QUEUE_NS), MOST_QUEUE_NS);
    bool queued =
        ++cubic->round_samples > ROUND_SAMPLES && cubic->round_rtt_ns > path->least_rtt_ns + queue_ns;
    bool filled = cubic->train_ns - cubic->round_began_ns > (path->least_rtt_ns + MOST_ACK_DELAY_NS) / 2;
    return path->window >= HYSTART_FROM_BYTES && (queued || filled);
}

void rg_cubic_acknowledge(rg_cubic *cubic, rg_congestion *path, const rg_ack *ack) {
    if (path->window >= path->threshold)
        grow(cubic, path, ack);
    else if (ends_slow_start(cubic, path, ack))
        path->threshold = path->window;
    else
        path->window = fmin(path->window + ack->acked, path->threshold);
}
