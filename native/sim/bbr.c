#include "sim/bbr.h"

#include <math.h>

#include "emulator/random.h"

enum {
    LEAST_WINDOW_BYTES = 4 * RG_SEGMENT_BYTES,
    FULL_ROUNDS = 3,
    PHASES = 8,
    EXTRA_ROUNDS = 5,
    MOST_EXTRA_NS = 100000000,
    PROBE_RTT_NS = 200000000,
    BURSTS_IN_HOSTS = 3,
};

static const int64_t MIN_RTT_LIFE_NS = 10000000000;
static const double STARTUP_GAIN = 2.885, WINDOW_GAIN = 2, FULL_GROWTH = 1.25, PACING_MARGIN = 0.99;
static const double PHASE_GAINS[PHASES] = {1.25, 0.75, 1, 1, 1, 1, 1, 1};

static double rate_of(const rg_bbr *bbr) {
    double rate = 0;
    for (int i = 0; i < RG_BBR_RATE_ROUNDS; i++)
        rate = fmax(rate, bbr->rates[i]);
    return rate;
}

static bool is_full(const rg_bbr *bbr) {
    return bbr->flat_rounds >= FULL_ROUNDS;
}

static double window_for(const rg_bbr *bbr, const rg_congestion *path, double gain) {
    return gain * rate_of(bbr) * (double)bbr->min_rtt_ns + BURSTS_IN_HOSTS * path->burst;
}

static double pacing_gain(const rg_bbr *bbr) {
    const double gains[] = {[RG_BBR_STARTUP] = STARTUP_GAIN,
                            [RG_BBR_DRAIN] = 1 / STARTUP_GAIN,
                            [RG_BBR_PROBE_BW] = PHASE_GAINS[bbr->phase],
                            [RG_BBR_PROBE_RTT] = 1};
    return gains[bbr->mode];
}

static void save_window(rg_bbr *bbr, const rg_congestion *path) {
    bool held_down = path->state != RG_TCP_OPEN || bbr->mode == RG_BBR_PROBE_RTT;
    bbr->saved_window = fmax(path->window, held_down ? bbr->saved_window : 0);
}

static void measure_rate(rg_bbr *bbr, const rg_ack *ack) {
    /* The slow rounds of PROBE_RTT say nothing of the path, and so push no rate out. */
    bool counts = ack->new_round && bbr->mode != RG_BBR_PROBE_RTT;
    if (counts) {
        bbr->rates[++bbr->round % RG_BBR_RATE_ROUNDS] = 0;
        if (bbr->round % EXTRA_ROUNDS == 0)
            bbr->extra_acked[bbr->round / EXTRA_ROUNDS % 2] = 0;
    }
    double *rate = &bbr->rates[bbr->round % RG_BBR_RATE_ROUNDS];
    *rate = fmax(*rate, ack->rate);
    if (counts && !is_full(bbr) && rate_of(bbr) >= FULL_GROWTH * bbr->full_rate) {
        bbr->full_rate = rate_of(bbr);
        bbr->flat_rounds = 0;
    } else if (counts && !is_full(bbr)) {
        bbr->flat_rounds++;
    }
}

/* Acknowledgements that come in a heap were held up before, and the window must last through the next wait.
 */
static void measure_aggregation(rg_bbr *bbr, const rg_congestion *path, const rg_ack *ack) {
    double expected = rate_of(bbr) * (double)(ack->now_ns - bbr->epoch_ns);
    if (bbr->epoch_acked <= expected) {
        bbr->epoch_ns = ack->now_ns;
        bbr->epoch_acked = expected = 0;
    }
    bbr->epoch_acked += ack->acked;
    double *extra = &bbr->extra_acked[bbr->round / EXTRA_ROUNDS % 2];
    *extra = fmax(*extra, fmin(bbr->epoch_acked - expected, path->window));
}

static void begin_cycle(rg_bbr *bbr, int64_t now_ns) {
    bbr->mode = RG_BBR_PROBE_BW;
    bbr->phase = (2 + rg_random_next(&bbr->random) % (PHASES - 1)) % PHASES; /* any but the slow one */
    bbr->phase_began_ns = now_ns;
}

static bool ends_phase(const rg_bbr *bbr, const rg_congestion *path, const rg_ack *ack) {
    double gain = pacing_gain(bbr), in_flight = path->in_flight + ack->acked + ack->lost;
    bool lasted = ack->now_ns - bbr->phase_began_ns > bbr->min_rtt_ns;
    if (gain > 1)
        return lasted && (ack->lost || in_flight >= window_for(bbr, path, gain));
    return lasted || (gain < 1 && in_flight <= window_for(bbr, path, 1));
}

static void probe_rtt(rg_bbr *bbr, rg_congestion *path, int64_t now_ns) {
    if (!bbr->probe_ends_ns && path->in_flight <= LEAST_WINDOW_BYTES) {
        bbr->probe_ends_ns = now_ns + PROBE_RTT_NS;
        bbr->probe_delivered = path->delivered + path->in_flight;
    } else if (bbr->probe_ends_ns && now_ns > bbr->probe_ends_ns && path->delivered > bbr->probe_delivered) {
        bbr->min_rtt_seen_ns = now_ns;
        path->window = fmax(path->window, bbr->saved_window);
        if (is_full(bbr))
            begin_cycle(bbr, now_ns);
        else
            bbr->mode = RG_BBR_STARTUP;
    }
}

static void change_mode(rg_bbr *bbr, rg_congestion *path, const rg_ack *ack) {
    if (bbr->mode == RG_BBR_PROBE_BW && ends_phase(bbr, path, ack)) {
        bbr->phase = (bbr->phase + 1) % PHASES;
        bbr->phase_began_ns = ack->now_ns;
    }
    if (bbr->mode == RG_BBR_STARTUP && is_full(bbr))
        bbr->mode = RG_BBR_DRAIN;
    if (bbr->mode == RG_BBR_DRAIN && path->in_flight <= window_for(bbr, path, 1))
        begin_cycle(bbr, ack->now_ns);

    bool expired = bbr->min_rtt_ns && ack->now_ns - bbr->min_rtt_seen_ns > MIN_RTT_LIFE_NS;
    if (!bbr->min_rtt_ns || ack->rtt_ns < bbr->min_rtt_ns || expired) {
        bbr->min_rtt_ns = ack->rtt_ns;
        bbr->min_rtt_seen_ns = ack->now_ns;
    }
    if (expired && bbr->mode != RG_BBR_PROBE_RTT) {
        save_window(bbr, path);
        bbr->mode = RG_BBR_PROBE_RTT;
        bbr->probe_ends_ns = 0;
    }
    if (bbr->mode == RG_BBR_PROBE_RTT)
        probe_rtt(bbr, path, ack->now_ns);
}

static void set_window(rg_bbr *bbr, rg_congestion *path, const rg_ack *ack) {
    double window = fmax(path->window - ack->lost, RG_SEGMENT_BYTES);
    bool begins_recovery = path->state == RG_TCP_RECOVERY && !ack->recovering;
    bbr->conserving = begins_recovery || (bbr->conserving && !ack->new_round && path->state != RG_TCP_OPEN);
    if (ack->recovering && path->state == RG_TCP_OPEN)
        window = fmax(window, bbr->saved_window);

    double target = window_for(bbr, path, bbr->mode < RG_BBR_PROBE_BW ? STARTUP_GAIN : WINDOW_GAIN);
    double extra = fmin(fmax(bbr->extra_acked[0], bbr->extra_acked[1]), rate_of(bbr) * MOST_EXTRA_NS);
    if (bbr->conserving)
        window = fmax(begins_recovery ? 0 : window, path->in_flight + ack->acked);
    else if (is_full(bbr))
        window = fmin(window + ack->acked, target + extra);
    else if (window < target || path->delivered < RG_FIRST_WINDOW_BYTES)
        window += ack->acked;
    path->window = bbr->mode == RG_BBR_PROBE_RTT ? LEAST_WINDOW_BYTES : fmax(window, LEAST_WINDOW_BYTES);
}

void rg_bbr_reduce(rg_bbr *bbr, const rg_congestion *path, bool timed_out) {
    save_window(bbr, path);
    if (timed_out)
        bbr->full_rate = 0;
}

void rg_bbr_acknowledge(rg_bbr *bbr, rg_congestion *path, const rg_ack *ack) {
    if (!path->pacing_rate)
        path->pacing_rate = STARTUP_GAIN * path->window / (double)ack->rtt_ns;
    measure_rate(bbr, ack);
    measure_aggregation(bbr, path, ack);
    change_mode(bbr, path, ack);
    double rate = pacing_gain(bbr) * rate_of(bbr) * PACING_MARGIN;
    if (rate > (is_full(bbr) ? 0 : path->pacing_rate))
        path->pacing_rate = rate;
    set_window(bbr, path, ack);
}
