/* BBR version 1 with Linux's constants, but without its model of policers.
 *
 * STARTUP doubles the rate each round until it stops growing, and DRAIN empties the queue that this made.
 * PROBE_BW then paces at the largest rate of ten rounds, a quarter above and below it once in eight. Whenever
 * the least round trip is ten seconds old, PROBE_RTT all but empties the path to measure it again.
 */
#pragma once
#include "sim/congestion.h"

enum { RG_BBR_RATE_ROUNDS = 10 };

typedef struct {
    enum { RG_BBR_STARTUP, RG_BBR_DRAIN, RG_BBR_PROBE_BW, RG_BBR_PROBE_RTT } mode;
    uint64_t random;
    uint32_t round;
    double rates[RG_BBR_RATE_ROUNDS]; /* the largest of each round */
    int64_t min_rtt_ns, min_rtt_seen_ns;
    double full_rate; /* the last that was a quarter above the one before */
    int flat_rounds;
    int phase; /* of PROBE_BW's cycle */
    int64_t phase_began_ns;
    int64_t probe_ends_ns; /* of PROBE_RTT; 0 until the path has emptied */
    double probe_delivered;
    int64_t epoch_ns; /* since when acknowledgements have come faster than the rate */
    double epoch_acked, extra_acked[2];
    double saved_window;
    bool conserving; /* in a recovery's first round: one packet out for each one in */
} rg_bbr;

void rg_bbr_reduce(rg_bbr *bbr, const rg_congestion *path, bool timed_out);
void rg_bbr_acknowledge(rg_bbr *bbr, rg_congestion *path, const rg_ack *ack);
