/* Finds a link's rate, and keeps a short queue standing in it.
 *
 * Loss is not congestion: an erased frame still used its air time. So the rate is bytes *sent* over the
 * spacing of their arrivals, and the only brake is delay. The pacer predicts when the link's queue will be
 * empty, each report corrects that, and the link takes datagrams while the prediction is under the target.
 * While a queue stands, the arrivals show the rate. While none does, the pacer tries more, ever faster.
 */
#pragma once
#include "path/policer.h"

/* The datagrams from one report's newest to a later one's. */
typedef struct {
    uint64_t wire_bytes, datagrams;
    double arrived_bytes;
    bool app_limited; /* the link had room, and there was nothing to send */
    bool gap;         /* its queue ran empty */
    bool faded;       /* it was dark */
} rg_rate_sample;

typedef struct {
    rg_rate_sample rate_sample;
    int64_t sent_ns, arrival_ns, queue_ns; /* of the datagram before its first */
    int64_t queue_sum_ns, reports;
} rg_sample_window;

typedef struct {
    double rate, ceiling;
    double probe_gain;   /* the share by which it is sending faster than `rate`, to see if that works */
    int64_t measured_ns; /* when a queue or a policer last showed the rate; 0 for never */
    int64_t next_probe_gain_ns;
    double surviving; /* the share that arrives while the buffer cannot be overflowing */
    int64_t empty_ns; /* when the link's queue will be empty */
    int64_t paced_ns; /* likewise, but deaf to reports, which bounds what they can release */
    int64_t turn_ns;  /* its burst, unless a policer cuts that short */
    int64_t frame_ns, noise_ns, min_rtt_ns, target_ns, burst_ns;
    rg_sample_window sample;
    rg_policer policer;
} rg_pacer;

void rg_pacer_init(rg_pacer *pacer);
/* 0 for none. A new ceiling is also a new guess. */
void rg_pacer_set_ceiling(rg_pacer *pacer, double ceiling);
/* Replaces the guess, unless the rate is measured by now. 0 for the first guess again. */
void rg_pacer_guess(rg_pacer *pacer, double rate);
/* Each burst costs a system call at both ends, so many links take turns with longer ones. */
void rg_pacer_take_turns(rg_pacer *pacer, unsigned lit_links);
/* Sets the target from the largest frame, the link's jitter and the time that its feedback takes. */
void rg_pacer_aim(rg_pacer *pacer, uint32_t frame_bytes, int64_t jitter_ns, int64_t min_rtt_ns);

int64_t rg_pacer_backlog_ns(const rg_pacer *pacer, int64_t now_ns);
/* Whether a queue stands. While none does, `rate` may be far too low, and is no reason to hold anything back.
 */
bool rg_pacer_is_busy(const rg_pacer *pacer, int64_t now_ns);
/* When there is room for a burst. */
int64_t rg_pacer_ready_ns(const rg_pacer *pacer);
void rg_pacer_send(rg_pacer *pacer, uint32_t wire_bytes, int64_t now_ns);

typedef struct {
    rg_rate_sample rate_sample;
    int64_t sent_ns, arrival_ns, queue_ns; /* of its last datagram; the arrival is by the far clock */
    uint64_t later_bytes;                  /* sent after that */
} rg_progress;

void rg_pacer_take_progress(rg_pacer *pacer, const rg_progress *progress, int64_t now_ns);
