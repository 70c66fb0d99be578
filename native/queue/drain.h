/* What the queues need to know of the links that drain them. send/tcp_fit.h explains the words. */
#pragma once
#include "base/time.h"
#include "wire/settings.h"

typedef struct {
    double capacity;         /* of the links that carry data */
    double express_capacity; /* of the one that carries the express lane, while it is busy */
    int64_t rtt_ns;          /* that a flow sees when it fills the links */
    int64_t room_ns;         /* how long a queue such a flow needs in front of them */
} rg_drain;

/* CoDel has to act before packets expire. */
static inline int64_t rg_most_room_ns(const rg_settings *settings) {
    return settings->max_delay_ns * 3 / 4;
}
