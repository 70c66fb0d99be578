/* Recognises a bottleneck that has no queue to speak of: a policer, or a tiny buffer.
 *
 * It shows when sending faster delivers no more. So does the onset of random loss, and a test tells them
 * apart: at the rate that was delivered, a policer's loss goes away. If it does, that rate is held for a
 * while.
 */
#pragma once
#include "base/time.h"

typedef struct {
    double sent, delivered;
} rg_rates;

typedef struct {
    enum { RG_POLICER_WATCHING, RG_POLICER_TESTING, RG_POLICER_HOLDING } state;
    rg_rates bytes; /* since the last judgement */
    uint64_t datagrams;
    int64_t span_ns;
    int64_t judging_ns; /* how long the last took */
    rg_rates mark;      /* the latest rate that delivered in proportion */
    rg_rates suspect;   /* the one that did not */
    uint32_t strikes;
    double limit;       /* while testing or holding */
    double queued_rate; /* at which the link last kept a full queue, which a policer cannot */
    int64_t changed_ns; /* when the state last did */
    int64_t hold_ns;
} rg_policer;

static inline bool rg_policer_limits(const rg_policer *policer) {
    return policer->state != RG_POLICER_WATCHING;
}

/* Takes the bytes of some datagrams that left from `sent_ns` on, over `span_ns`. */
void rg_policer_take(rg_policer *policer, rg_rates bytes, uint64_t datagrams, int64_t sent_ns,
                     int64_t span_ns, int64_t now_ns);
