#include "sim/cubic.h"

#include <math.h>

enum {
    LEAST_WINDOW_BYTES = 2 * RG_SEGMENT_BYTES,
    FIRST_WINDOW_BYTES = 10 * RG_SEGMENT_BYTES,
    /* The rest are Linux's. */
    BURST_NS = 1000000,
    LEAST_QUEUE_NS = 4000000,
    MOST_QUEUE_NS = 16000000,
    ROUND_SAMPLES = 8,
    FIRST_TIMEOUT_NS = 1000000000,
    LEAST_TIMEOUT_NS = 200000000,
    MOST_BACKOFF = 9,
};

static const double BETA = 0.7, GROWTH = 0.4 * RG_SEGMENT_BYTES, EARLY_GROWTH = 1.05;

void rg_cubic_init(rg_cubic *cubic, uint32_t most_bytes) {
    double most = fmax(most_bytes, LEAST_WINDOW_BYTES);
    *cubic = (rg_cubic){.window = fmin(FIRST_WINDOW_BYTES, most),
                        .threshold = most,
                        .most = most,
                        .least_rtt_ns = INT64_MAX,
                        .timeout_ns = INT64_MAX};
}

static void begin_epoch(rg_cubic *cubic, double share_kept, int64_t now_ns) {
    cubic->peak = cubic->window;
    cubic->window = cubic->threshold = cubic->reno = fmax(cubic->window * share_kept, LEAST_WINDOW_BYTES);
    cubic->epoch_ns = now_ns;
}

static void arm_timeout(rg_cubic *cubic, int64_t now_ns) {
    int64_t wait_ns = cubic->rtt_ns ? 2 * cubic->rtt_ns + LEAST_TIMEOUT_NS : FIRST_TIMEOUT_NS;
    cubic->timeout_ns = cubic->sent == cubic->confirmed ? INT64_MAX : now_ns + (wait_ns << cubic->backoff);
}

uint32_t rg_cubic_send(rg_cubic *cubic, uint32_t least_bytes, uint32_t most_bytes, int64_t now_ns) {
    if (now_ns >= cubic->timeout_ns) {
        if (!cubic->backoff)
            begin_epoch(cubic, BETA, now_ns);
        cubic->backoff += cubic->backoff < MOST_BACKOFF;
        cubic->window = LEAST_WINDOW_BYTES;
        cubic->confirmed = cubic->sent;
    }
    uint32_t in_flight = cubic->sent - cubic->confirmed;
    double burst = cubic->rtt_ns ? fmin(cubic->window * BURST_NS / cubic->rtt_ns, cubic->window / 3) : 0;
    uint32_t bytes = (uint32_t)fmax(fmin(fmax(burst, LEAST_WINDOW_BYTES), most_bytes), least_bytes);
    if (in_flight && in_flight + bytes > cubic->window)
        return 0;
    cubic->sent += bytes;
    if (!in_flight)
        arm_timeout(cubic, now_ns);
    return bytes;
}

static void grow(rg_cubic *cubic, uint32_t bytes, int64_t now_ns) {
    double share = bytes / cubic->window;
    double past_peak_s =
        (now_ns + cubic->rtt_ns - cubic->epoch_ns) * 1e-9 - cbrt((cubic->peak - cubic->threshold) / GROWTH);
    double target = fmin(cubic->peak + GROWTH * pow(past_peak_s, 3), 1.5 * cubic->window);
    if (cubic->peak == cubic->threshold) /* no loss has shown a limit yet */
        target = fmax(target, EARLY_GROWTH * cubic->window);
    cubic->reno += 3 * (1 - BETA) / (1 + BETA) * RG_SEGMENT_BYTES * share;
    cubic->window = fmax(cubic->window + fmax(target - cubic->window, 0) * fmin(share, 1), cubic->reno);
}

/* HyStart: even the quickest of a round's first replies has met a queue. */
static bool ends_slow_start(rg_cubic *cubic, int64_t rtt_ns, int64_t now_ns) {
    if (now_ns - rtt_ns >= cubic->round_began_ns) {
        cubic->round_began_ns = now_ns - 1;
        cubic->round_rtt_ns = rtt_ns;
        cubic->round_samples = 0;
    }
    cubic->round_rtt_ns = fmin(cubic->round_rtt_ns, rtt_ns);
    double queue_ns = fmin(fmax(cubic->least_rtt_ns / 8, LEAST_QUEUE_NS), MOST_QUEUE_NS);
    return ++cubic->round_samples > ROUND_SAMPLES && cubic->round_rtt_ns > cubic->least_rtt_ns + queue_ns;
}

void rg_cubic_acknowledge(rg_cubic *cubic, const rg_stamp *reply, int64_t now_ns) {
    int64_t rtt_ns = now_ns - reply->born_ns + 1;
    cubic->rtt_ns += cubic->rtt_ns ? (rtt_ns - cubic->rtt_ns) / 8 : rtt_ns;
    if (rtt_ns < cubic->least_rtt_ns)
        cubic->least_rtt_ns = rtt_ns;
    bool congested = reply->signals != cubic->signals;
    cubic->signals = reply->signals;
    int32_t bytes = (int32_t)(reply->offset - cubic->confirmed);
    if (bytes <= 0)
        return;
    cubic->confirmed = reply->offset;
    cubic->backoff = 0;
    arm_timeout(cubic, now_ns);

    if (reply->born_ns < cubic->epoch_ns) /* sent before the last cut, so it says nothing new */
        return;
    if (congested)
        begin_epoch(cubic, BETA, now_ns);
    else if (cubic->window >= cubic->threshold)
        grow(cubic, (uint32_t)bytes, now_ns);
    else if (ends_slow_start(cubic, rtt_ns, now_ns))
        begin_epoch(cubic, 1, now_ns);
    else
        cubic->window += bytes;
    cubic->window = fmin(cubic->window, cubic->most);
}
