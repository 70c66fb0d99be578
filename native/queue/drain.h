/* What the queues need to know of the links that drain them. send/tcp_fit.h explains the words. */
#pragma once
#include <math.h>

#include "base/time.h"
#include "wire/settings.h"

typedef struct {
    double capacity;         /* of the links that carry data */
    double express_capacity; /* of the one that carries the express lane, while it is busy */
    int64_t rtt_ns;          /* that a flow sees when it fills the links */
    int64_t room_ns;         /* how long a queue such a flow needs in front of them */
} rg_drain;

#define RG_PAYLOAD_SHARE 0.92       /* of the capacity: headers and reports take the rest */
#define RG_FIRST_FLIGHT_BYTES 16000 /* what a new TCP connection sends at once */

/* How long a packet may wait. Links that are too slow for a connection's first two flights get their time. */
static inline int64_t rg_most_wait_ns(const rg_drain *drain, const rg_settings *settings) {
    return fmax(settings->max_delay_ns, drain->capacity ? 2 * RG_FIRST_FLIGHT_BYTES / drain->capacity : 0);
}

/* CoDel has to act before packets expire. */
static inline int64_t rg_most_room_ns(const rg_drain *drain, const rg_settings *settings) {
    return rg_most_wait_ns(drain, settings) * 3 / 4;
}
