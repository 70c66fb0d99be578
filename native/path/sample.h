/* What one report tells of a link: the fate of the datagrams since the last report's newest. */
#pragma once
#include "base/time.h"

/* The shortest over which arrivals give a rate, for the noise in their stamps. */
#define RG_INTERVAL_NS (4 * MS)
#define RG_MOST_LOSS 0.99 /* that is reckoned with, so that nothing is divided by zero */

typedef struct {
    double wire_bytes, arrived_bytes;
    double frames;      /* the same bytes, counted in full-size frames */
    bool app_limited;   /* the link had room, and there was nothing to send */
    bool ran_empty;     /* its queue did, as far as the sender could predict */
    bool after_silence; /* it was dark: faded or stalled */
    bool after_fade;    /* it lost even the small polls, which a policer or a full buffer lets pass */
    int64_t span_ns, sending_ns; /* the time over which they were sent, with its pauses and without */
    int64_t sent_ns, arrival_ns; /* of the newest datagram; the arrival is by the far clock */
    int64_t queue_ns;            /* how long that one queued */
    int64_t predicted_ns;        /* and how long it was expected to */
} rg_sample;

static inline int64_t rg_sample_transit_ns(const rg_sample *sample) {
    return sample->arrival_ns - sample->sent_ns;
}

static inline double rg_sample_loss(const rg_sample *sample) {
    return 1 - sample->arrived_bytes / sample->wire_bytes;
}

/* Whether it lost a frame, and not just a report or an ACK. */
static inline bool rg_sample_has_loss(const rg_sample *sample) {
    return rg_sample_loss(sample) * sample->frames > 0.5;
}
